"""The resolved model as one DAE. Its equations are in ``terms``.

Every rank describes the whole cell, then keeps the unknowns, edges and facets of one slab across x.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.circuit import CHARGE, TEMPERATURE, VOLTAGE, Circuit, error_shares
from fem_battery.models.outputs import ActiveLithium, cell_outputs, cell_ranges
from fem_battery.models.particles.solid import surface_shares
from fem_battery.models.resolved.assembly import Assembly
from fem_battery.models.resolved.averages import Averages
from fem_battery.models.resolved.fields import FRAMES, spread_evenly
from fem_battery.models.resolved.layers import Layer
from fem_battery.models.resolved.numbering import (
    ELECTRONS,
    IONIC,
    LITHIUM,
    SALT,
    STATES,
    Numbered,
    Numbering,
)
from fem_battery.models.resolved.terms import (
    Conductor,
    Pores,
    ReactingSurface,
    Solid,
    Term,
    Terminals,
    junction_potential,
)
from fem_battery.models.safeguards import node_weights, salt_excess, salt_weight, solid_excess
from fem_battery.numerics.networks import Edges, Trace
from fem_battery.numerics.solvers import SMALL, BlockSolver
from fem_battery.parameters.cell import Cell, LithiumMetal
from fem_battery.physics.kinetics import Kinetics
from fem_battery.results.solution import Profiles
from fem_battery.stepping.dae import Frames, Output, Watched
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

_BLOCKS = {
    "salt": SALT,
    "ionic": IONIC,
    "lithium": LITHIUM,
    "electrons": ELECTRONS,
    "states": STATES,
}


class ResolvedModel:
    """``preset`` is the solver of each field's block: "direct" or "multigrid"."""

    def __init__(
        self,
        cell: Cell,
        layers: Sequence[Layer],
        kinetics: Kinetics,
        *,
        lumped: bool,
        preset: str,
        comm: MPI.Comm,
    ) -> None:
        self.cell, self.comm = cell, comm
        self.numbering = numbering = Numbering(layers, kinetics)
        self.circuit = Circuit.of(cell, lumped=lumped, rank=comm.rank)
        self.averages = Averages(numbering, cell)
        self._kinds = [(p.layer.name, kind) for p in numbering.placed for kind in p.actives]
        for state in (
            state for _, kind in self._kinds for state in kind.law.states if state.volume
        ):
            raise InputError(f"the resolved model's pores are fixed, and {state.name} fills them.")
        owners = numbering.owners(comm.size)
        self._mine = owners == comm.rank
        self._local = np.cumsum(self._mine) - 1
        self.assembly = Assembly(list(self._terms(kinetics)), owners, comm)
        self.load, self.load_row = self.circuit.load, VOLTAGE if comm.rank == 0 else None

        field = numbering.field[self._mine]
        self._salt, sizes = np.flatnonzero(field == SALT), np.bincount(numbering.field)
        self._lithium = np.flatnonzero(field == LITHIUM)
        self.differential = (field == LITHIUM) | (field == STATES)
        self.differential[self._here([CHARGE, TEMPERATURE])] = True
        for placed in numbering.placed:
            storing = placed.layer.pores.mass.diagonal() > 0  # an image's face holds no salt
            self.differential[self._here(placed.salt[storing])] = True
        blocks = {
            name: ("direct" if sizes[f] < SMALL else preset, np.flatnonzero(field == f))
            for name, f in _BLOCKS.items()
            if f < sizes.size
        }
        coarse = numbering.coarse_functions()[self.assembly.owned]
        self.solver = BlockSolver(self.assembly.matrix, blocks, coarse, "fem_battery_resolved_")
        self._shares, surface = self._error_shares()
        self._weights, self._surface = self._shares, np.flatnonzero(surface)
        self._surface_shares = surface[self._surface]
        kinds = [self._active(*each) for each in self._kinds]
        circuit, salt = self._here(np.arange(4)), self._salt_amounts()
        self.outputs: Mapping[str, Output] = cell_outputs(cell, circuit, salt, kinds, comm)
        self.watched: Mapping[str, Watched] = cell_ranges(cell, self._salt, kinds)
        # Those of the profiles, once the run is over.
        self.times: Array = np.zeros(0)
        self.states: list[Array] = []
        self._earlier = self.times, self.states  # from before a checkpoint

    def initial_state(self) -> Array:
        cell, numbering = self.cell, self.numbering
        state, potentials = np.zeros(numbering.size), {"negative": 0.0}
        for name, (active, law, lithium, states) in self._kinds:
            state[lithium] = y = cell.initial_stoichiometry(name, active.particles.material)
            state[states.T] = [each.initial for each in law.states]
            potentials[name] = law.rest_potential(y, cell.temperature)
        offset, _ = junction_potential(self.averages.electrolyte, cell.temperature, np.ones(1))
        state[numbering.field == SALT] = 1
        state[numbering.field == IONIC] = -potentials["negative"] - offset
        state[VOLTAGE] = potentials["positive"] - potentials["negative"]
        state[numbering.placed[-1].electrons] = state[VOLTAGE]
        state[TEMPERATURE] = cell.temperature
        return state[self._mine]

    @np.errstate(all="ignore")  # a wild Newton iterate overflows, and is then thrown away
    def residual(self, t: float, u: Array, rate: Array, out: Array) -> None:
        self.assembly.residual(t, self._temperature(u), u, rate, out)
        if self.circuit.warming:
            own = (
                each.power() for each in self.assembly.terms if isinstance(each, ReactingSurface)
            )
            power = self.cell.total_area * self.comm.allreduce(sum(own))
            out[self._here([TEMPERATURE])] += self.circuit.warming * power

    @np.errstate(all="ignore")
    def linearise(self, t: float, u: Array, shift: float) -> None:
        self.assembly.jacobian(self._temperature(u), u, shift)
        self.solver.update(shift)

    @np.errstate(all="ignore")
    def solve(self, rhs: Array) -> None:
        self.solver.solve(rhs, self._weights)

    def damping(self, u: Array, step: Array) -> float:
        salt, lithium = self._salt, self._lithium
        excess = [salt_excess(u[salt], step[salt]), solid_excess(u[lithium], step[lithium])]
        for term, change in zip(self.assembly.terms, self.assembly.spread(step), strict=True):
            if isinstance(term, ReactingSurface):
                excess.append(term.excess(change))
        return 1 / self.comm.allreduce(max(excess), MPI.MAX)

    def weigh(self, u: Array, out: Array) -> None:
        """As in the P2D model, each group of unknowns counts once, however many it has."""
        out[:] = self._shares
        out[self._salt] *= salt_weight(u[self._salt])
        out[self._surface] += self._surface_shares * node_weights(u[self._surface])
        self._weights = out.copy()

    def identity(self) -> tuple[Indices, Array]:
        """gmsh need not make the same mesh twice, and a state must not be put on another."""
        owned = self.assembly.owned
        return owned + (self.numbering.fingerprint() << 31), np.ones(owned.size)

    def frames(self) -> Frames:
        """Whole states, on rank 0: enough of them for the fields to be at nearly even intervals."""
        names = np.arange(self.numbering.size if self.comm.rank == 0 else 0)
        kept = spread_evenly(self.times, 3 * FRAMES)
        values = [self.states[i] if names.size else () for i in kept]
        shape = kept.size, names.size
        return Frames(self.times[kept], names, np.array(values, np.float32).reshape(shape))

    def restore_frames(self, time: Array, values: NDArray[np.float32]) -> None:
        self._earlier = time, list(values.astype(float))

    def snapshot(self, u: Array) -> Array | None:
        """The whole state, on rank 0."""
        parts = self.comm.gather((self.assembly.owned, u))
        if parts is None:
            return None
        state = np.empty(self.numbering.size)
        for owned, values in parts:
            state[owned] = values
        return state

    def profiles(self, time: Array, step: NDArray[np.int64], snapshots: list) -> Profiles:
        self.times, self.states = np.append(self._earlier[0], time), self._earlier[1] + snapshots
        root = self.comm.rank == 0
        return self.comm.bcast(self.averages.profiles(time, step, snapshots) if root else None)

    def _terms(self, kinetics: Kinetics) -> Iterator[Term]:
        cell, mine, numbering = self.cell, self._mine, self.numbering
        electrolyte = self.averages.electrolyte
        for placed in numbering.placed:
            layer = placed.layer
            yield Pores(
                Edges(layer.pores, mine[placed.salt]), placed.salt, placed.ionic, electrolyte
            )
            if layer.conductor:
                yield Conductor(Edges(layer.conductor, mine[placed.electrons]), placed.electrons)
            for kind in placed.actives:
                active, lithium = kind.active, kind.lithium
                yield Solid(Edges(active.solid, mine[lithium]), lithium, active.particles.material)
                ours = mine[lithium[active.solid.wall.nodes[:, 0]]]
                traces = [each.facets(ours) for each in placed.traces(kind)]
                yield ReactingSurface(traces, active.areas[ours], kind.law, electrolyte)
        if self.comm.rank == 0:
            unknowns = np.array([*range(4), *numbering.terminals])
            yield Terminals(unknowns, self.circuit, cell.total_area)
            if isinstance(cell.negative, LithiumMetal):
                first, one = numbering.placed[0], np.ones((1, 1))
                unknowns = np.array([first.salt[0], first.ionic[0], numbering.terminals[0]])
                traces = [Trace(each, one[None]) for each in unknowns.reshape(3, 1, 1)]
                yield ReactingSurface(traces, one, kinetics.law(cell.negative), electrolyte)

    def _temperature(self, u: Array) -> float:
        if not self.circuit.warming:
            return self.cell.temperature
        return self.comm.bcast(u.item(TEMPERATURE) if self.comm.rank == 0 else None)

    def _here(self, unknowns: Any) -> Indices:
        """Where this rank keeps those of the unknowns that it owns."""
        return self._local[unknowns][self._mine[unknowns]]

    def _error_shares(self) -> tuple[Array, Array]:
        """Each unknown's share of its field, and of its surface, in the 2-norm."""
        numbering = self.numbering
        shares, surface = np.zeros((2, numbering.size))
        shares[:4] = error_shares(self.cell)
        # GMRES works in weighted unknowns, so none may be without a weight.
        shares[CHARGE] = 1e-3
        for field, share in ((SALT, 1.0), (IONIC, 0.1), (ELECTRONS, 0.1)):
            chosen = numbering.field == field
            shares[chosen] = share / np.sqrt(chosen.sum())
        for _, (active, law, lithium, states) in self._kinds:
            shares[lithium] = 1 / np.sqrt(lithium.size)
            surface[lithium] = np.sqrt(
                surface_shares(active.solid.wall, active.areas, lithium.size)
            )
            shares[states.T] = [
                1 / (each.scale * np.sqrt(active.areas.size)) for each in law.states
            ]
        return shares[self._mine], surface[self._mine]

    def _amounts(self, unknowns: Indices, per_area: Array) -> Output:
        """This rank's part of a total over the whole cell."""
        return Output(self._here(unknowns), self.cell.total_area * per_area[self._mine[unknowns]])

    def _salt_amounts(self) -> Output:
        """Neighbouring layers share a node, which is then listed twice."""
        placed = self.numbering.placed
        volumes = np.concatenate([each.layer.pores.volumes for each in placed])
        unknowns = np.concatenate([each.salt for each in placed])
        return self._amounts(unknowns, self.cell.electrolyte.concentration * volumes)

    def _active(self, electrode: str, kind: Numbered) -> ActiveLithium:
        active, law, lithium, states = kind
        material = active.particles.material
        solid = self._amounts(lithium, material.max_concentration * active.solid.volumes)
        films = self._amounts(
            states, np.multiply.outer([s.lithium for s in law.states], active.areas)
        )
        surface = self._here(lithium[np.unique(active.solid.wall.nodes)])
        sites = solid.weights.sum()
        return ActiveLithium(
            electrode, active.name, material, sites, solid, films, solid.indices, surface
        )
