"""The cell model with a temperature field, as one DAE.

The unknowns are those of ``PorousEquations``, then the temperature's, ghosts included, and last the
heat that has been removed. The circuit's T is the mean temperature, and is algebraic.

Newton's matrix is block triangular, as in the lumped model: the heat's slopes are weak, and are
left out. The temperature is solved for first, and the rest feel its change node by node.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, cast

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.models import budget, circuit
from fem_battery.models.porous.distributed import DistributedModel
from fem_battery.models.porous.energy import EnergyEquation
from fem_battery.models.porous.equations import PorousEquations
from fem_battery.models.porous.fields import packed
from fem_battery.models.porous.heat_solver import HeatSolver
from fem_battery.models.porous.heat_sources import HeatSources
from fem_battery.models.porous.local_laws import LocalForm, find_factors
from fem_battery.models.porous.meter import BUDGET
from fem_battery.models.porous.petsc_solver import PetscSolver
from fem_battery.parameters.cell import Cell
from fem_battery.results import columns
from fem_battery.stepping.dae import Meter, Output, Watched
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.pointers import pin

_NUDGE = 0.01  # K
_LEAST = BUDGET + len(budget.READINGS)  # the first of our readings
_NAMES = 2**62  # past those of every other unknown


class HeatedModel(DistributedModel):
    """``comm`` has the mesh's ranks, and outlives it. The rest is as for ``MacroModel``."""

    def __init__(
        self, energy: EnergyEquation, comm: MPI.Intracomm, *arguments: Any, **keywords: Any
    ) -> None:
        super().__init__(*arguments, **keywords)
        space, extent = self.domain.space, self.domain.extent
        multigrid = cast(PetscSolver, self.solver).preset == "multigrid"
        self.energy, self.heat_solver = energy, HeatSolver(energy, comm, multigrid)
        volume = comm.allreduce(space.weights.sum())
        self._sources = HeatSources(space, energy.space, extent * volume)
        self._mean = self._sources.tested(space.weights / volume)
        self._rest, self.field = slice(self.size), slice(self.size, self.size + energy.size)
        self._node_of = self._nodes_of_equations()
        self._by_warming = np.zeros(self.size)
        self.size += energy.size + 1
        self.differential = np.append(self.differential, np.ones(energy.size + 1, bool))
        self._share = float(comm.rank == 0)

        unknowns = np.arange(self.field.start, self.field.stop)
        stored = extent * self.heat_solver.capacities
        at_first = comm.allreduce(stored.sum()) * self.cell.temperature
        self.watched = {**self.watched, columns.TEMPERATURE: Watched(unknowns)}
        self.outputs = {
            **self.outputs,
            columns.LEAST_TEMPERATURE: Output(reading=_LEAST),
            columns.GREATEST_TEMPERATURE: Output(reading=_LEAST + 1),
            columns.HEAT_STORED: Output(unknowns, stored, -at_first),
            columns.HEAT_REMOVED: Output([self.size - 1], self._share),
        }
        self.temperature_space = energy.space
        self.fields = self._fields(np.zeros(0), [])

    def initial_state(self, start: Cell | None = None) -> Array:
        u = super().initial_state(start)
        u[self.field] = u[self.layout.temperature]
        return u

    @cached_property
    def _pinned(self) -> PorousEquations:
        equations = _LocallyWarm(*self.equations.pinned())
        sources, field = self._sources, self.field
        equations.temperatures = lambda u: sources.at_nodes(u[field])
        if self.cell.electrolyte.family:
            form = self.equations.layers.form
            equations.factors = np.ones((4, form.volumes.size))
            vars(equations.layers)["form"] = pin(LocalForm._make([*form, equations.factors]))
        return equations

    @cached_property
    def meter(self) -> Meter:
        return _Thermometer(super().meter, self.field, self.comm)

    def residual(self, t: float, u: Array, rate: Array, out: Array) -> None:
        energy, temperature, mean = self.energy, u[self.field], u[self.layout.temperature]
        super().residual(t, u, rate, out)
        lost = energy.losses(t, temperature, self.load.ambient or self.cell.ambient)
        # Less the mean, since conduction through a thin foil would magnify T's rounding.
        gained = energy.mass @ rate[self.field] + energy.stiffness @ (temperature - mean)
        out[self.field] = gained + lost - self._sources.find(self._pinned, u)
        out[self.layout.temperature] = self._share * mean - self._mean @ temperature
        out[-1] = self._share * rate[-1] - self.domain.extent * lost.sum()

    def linearise(self, t: float, u: Array, shift: float) -> None:
        """The slopes in the temperature are by a difference, since it enters every law."""
        warmer, no_rate, before = u.copy(), np.zeros(u.size), np.zeros_like(self._by_warming)
        warmer[self.field] += _NUDGE
        super().residual(t, warmer, no_rate, self._by_warming)
        super().residual(t, u, no_rate, before)
        self._by_warming -= before
        self._by_warming /= _NUDGE
        super().linearise(t, u, shift)
        slopes = self.energy.slopes(t, u[self.field])
        self.heat_solver.factor(shift, slopes)
        self._removal = self.domain.extent * slopes.sum(axis=0), shift

    def solve(self, rhs: Array) -> None:
        change, (slopes, shift) = rhs[self.field], self._removal
        self.heat_solver.solve(change)
        rhs[-1] = (rhs[-1] + slopes @ change) / shift
        self.comm.Allreduce(MPI.IN_PLACE, rhs[-1:])
        at_nodes = np.append(self._sources.at_nodes(change), 0.0)
        rhs[self._rest] -= self._by_warming * at_nodes[self._node_of]
        rhs[self.layout.temperature] += self._mean @ change
        super().solve(rhs[self._rest])

    def weigh(self, u: Array, out: Array) -> None:
        """The field takes the place of the lumped temperature, by its RMS over the volume."""
        super().weigh(u[self._rest], out[self._rest])
        share = circuit.error_shares(self.cell)[circuit.TEMPERATURE]
        out[self.field] = share * np.sqrt(np.abs(self._mean))
        out[self.layout.temperature] = out[-1] = 0.0

    def temperature_rows(self, u: Array) -> Array:
        return packed(u[self.field][self._sources.dofs], self.domain.space.weights.shape[1])

    def identity(self) -> tuple[Indices, Array]:
        """An unknown of the temperature is named after the last element that has it."""
        names, signs = super().identity()
        dofs, mesh = self._sources.dofs, self.energy.space.mesh
        cells = np.asarray(mesh.topology.original_cell_index[: len(dofs)], dtype=float)
        labels = np.zeros(self.energy.size)
        np.maximum.at(labels, dofs, 1 + cells[:, None] * dofs.shape[1] + np.arange(dofs.shape[1]))
        self.heat_solver.greatest(labels)
        ours = _NAMES + np.append(labels, 0).astype(np.int64)
        return np.append(names, ours), np.append(signs, np.ones(ours.size))

    def _nodes_of_equations(self) -> NDArray[np.int32]:
        """The node whose temperature each equation feels; for a flux, one of those that it does."""
        layout, space = self.layout, self.domain.space
        nodes, (node, flux) = np.full(self.size, -1, np.int32), space.reference.links
        nodes[layout.scalars] = np.arange(space.weights.size)
        first = space.weights.shape[1] * np.arange(len(space.dofs))[:, None]
        nodes[layout.fluxes[:, space.dofs[:, flux]]] = first + node
        for kind in self.kinds:
            nodes[kind.at] = np.resize(kind.nodes, kind.at.stop - kind.at.start)
        return nodes


class _LocallyWarm(PorousEquations):
    """Each node has a temperature of its own."""

    temperatures: Callable[[Array], Array]
    factors: Array | None = None  # of the electrolyte's laws, if they have T in them

    def surround(self, u: Array) -> None:
        super().surround(u)
        nodal, mean = self.layers.nodal, u[self.first + circuit.TEMPERATURE]
        nodal.temperature[:] = self.temperatures(u)
        if self.factors is not None:
            find_factors(self.layers.form.electrolyte, nodal, mean, self.factors)


class _Thermometer(NamedTuple):
    """A meter that also reads the least and the greatest temperature."""

    others: Meter
    field: slice
    comm: MPI.Comm

    def read(self, u: Array, out: Array) -> None:
        self.others.read(u, out)
        ends = np.array([-u[self.field].min(initial=math.inf), u[self.field].max(initial=0)])
        self.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        out[_LEAST], out[_LEAST + 1] = -ends[0], ends[1]
