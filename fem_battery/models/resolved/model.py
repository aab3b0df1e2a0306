"""The microscopic model (section ``micro``) as one DAE. Its equations are in ``terms``.

Every rank describes the whole cell, then keeps the unknowns, edges and facets of one slab across x.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.particles.shaped_physics import rest_potential, surface_weights, wall_shares
from fem_battery.models.resolved.assembly import Assembly
from fem_battery.models.resolved.averages import Averages
from fem_battery.models.resolved.fields import FRAMES, spread_evenly
from fem_battery.models.resolved.layers import Layer
from fem_battery.models.resolved.numbering import (
    CHARGE,
    CURRENT,
    ELECTRONS,
    IONIC,
    LITHIUM,
    SALT,
    TEMPERATURE,
    VOLTAGE,
    Numbering,
)
from fem_battery.models.resolved.terms import (
    Conductor,
    Foil,
    Pores,
    Solid,
    Term,
    Terminals,
    Wall,
    junction_potential,
)
from fem_battery.numerics.networks import Edges
from fem_battery.numerics.solvers import SMALL, BlockSolver
from fem_battery.parameters.cell import Cell, LithiumMetal
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.electrolyte import DEPLETED
from fem_battery.physics.kinetics import Kinetics
from fem_battery.results.solution import Profiles
from fem_battery.stepping.dae import MAX_DEPLETION, MAX_VOLTS, Frames, Load, Output, Watched
from fem_battery.support.arrays import Array, Indices

_BLOCKS = {"salt": SALT, "ionic": IONIC, "lithium": LITHIUM, "electrons": ELECTRONS}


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
        self.cell, self.kinetics, self.comm, self.load = cell, kinetics, comm, Load()
        self.numbering = numbering = Numbering(layers)
        self._heat_capacity = cell.heat_balance()[0] if lumped else None
        owners = numbering.owners(comm.size)
        self._mine = owners == comm.rank
        self._local = np.cumsum(self._mine) - 1
        self.assembly = Assembly(list(self._terms(lumped)), owners, comm)
        self.load_row = VOLTAGE if comm.rank == 0 else None

        field = numbering.field[self._mine]
        self._salt, sizes = np.flatnonzero(field == SALT), np.bincount(numbering.field)
        self.differential = field == LITHIUM
        self.differential[self._here([CHARGE, TEMPERATURE])] = True
        for placed in numbering.placed:
            storing = placed.layer.pores.mass.diagonal() > 0  # an image's face holds no salt
            self.differential[self._here(placed.salt[storing])] = True
        blocks = {
            name: ("direct" if sizes[f] < SMALL else preset, np.flatnonzero(field == f))
            for name, f in _BLOCKS.items()
        }
        coarse = numbering.coarse_functions()[self.assembly.owned]
        self.solver = BlockSolver(self.assembly.matrix, blocks, coarse, "fem_battery_resolved_")
        self._shares, surface = self._error_shares()
        self._weights, self._surface = self._shares, np.flatnonzero(surface)
        self._surface_shares = surface[self._surface]
        self.outputs: Mapping[str, Output] = self._outputs()
        self.watched: Mapping[str, Watched] = self._watched()
        self.averages = Averages(numbering, cell, kinetics)
        # Those of the profiles, once the run is over.
        self.times: Array = np.zeros(0)
        self.states: list[Array] = []
        self._earlier = self.times, self.states  # from before a checkpoint

    def initial_state(self) -> Array:
        cell, numbering = self.cell, self.numbering
        state, potentials = np.zeros(numbering.size), {"negative": 0.0}
        for placed in numbering.placed:
            name = placed.layer.name
            for active, lithium in placed.actives:
                state[lithium] = y = cell.initial_stoichiometry(name, active.material)
                potentials[name] = rest_potential(active.material, self.kinetics, y)
        offset = junction_potential(cell.electrolyte, cell.temperature, np.ones(1))
        state[numbering.field == SALT] = 1
        state[numbering.field == IONIC] = -potentials["negative"] - offset
        state[VOLTAGE] = potentials["positive"] - potentials["negative"]
        state[numbering.placed[-1].electrons] = state[VOLTAGE]
        state[TEMPERATURE] = cell.temperature
        return state[self._mine]

    @np.errstate(all="ignore")  # a wild Newton iterate overflows, and is then thrown away
    def residual(self, t: float, u: Array, rate: Array, out: Array) -> None:
        self.assembly.residual(t, self._temperature(u), u, rate, out)
        if self._heat_capacity:
            walls = (term for term in self.assembly.terms if isinstance(term, Wall))
            power = self.cell.total_area * self.comm.allreduce(sum(wall.power for wall in walls))
            out[self._here([TEMPERATURE])] += power / self._heat_capacity

    @np.errstate(all="ignore")
    def linearise(self, t: float, u: Array, shift: float) -> None:
        self.assembly.jacobian(self._temperature(u), u, shift)
        self.solver.update(shift)

    @np.errstate(all="ignore")
    def solve(self, rhs: Array) -> None:
        self.solver.solve(rhs, self._weights)

    def damping(self, u: Array, step: Array) -> float:
        salt = self._salt
        excess = [step[salt] / (MAX_DEPLETION * (abs(u[salt]) + DEPLETED))]
        given = zip(self.assembly.terms, *map(self.assembly.spread, (u, step)), strict=True)
        for term, values, change in given:
            if isinstance(term, Wall):
                _, ionic, lithium, electrons = term.traces
                y, fall = lithium.of(values), lithium.of(change)
                room = abs(np.where(fall > 0, y, 1 - y))
                excess.append(abs(fall) / (MAX_DEPLETION * room + 1e-5))
                excess.append(abs(electrons.of(change) - ionic.of(change)) / MAX_VOLTS)
        return 1 / self.comm.allreduce(max(each.max(initial=1.0) for each in excess), MPI.MAX)

    def weigh(self, u: Array, out: Array) -> None:
        """As in the P2D model, each group of unknowns counts once, however many it has."""
        out[:] = self._shares
        out[self._salt] *= 0.1 / (abs(u[self._salt]) + DEPLETED)
        out[self._surface] += self._surface_shares * surface_weights(u[self._surface])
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

    def _terms(self, lumped: bool) -> Iterator[Term]:
        cell, mine, numbering = self.cell, self._mine, self.numbering
        for placed in numbering.placed:
            layer = placed.layer
            edges = Edges(layer.pores, mine[placed.salt])
            yield Pores(edges, placed.salt, placed.ionic, cell.electrolyte)
            if layer.conductor:
                yield Conductor(Edges(layer.conductor, mine[placed.electrons]), placed.electrons)
            for active, lithium in placed.actives:
                yield Solid(Edges(active.solid, mine[lithium]), lithium, active.material)
                ours = mine[lithium[active.solid.wall.nodes[:, 0]]]
                traces = [each.facets(ours) for each in placed.traces(active, lithium)]
                areas = active.areas[ours]
                yield Wall(traces, areas, active.material, cell.electrolyte, self.kinetics)
        if self.comm.rank == 0:
            unknowns = np.array([*numbering.terminals, CURRENT, VOLTAGE, CHARGE, TEMPERATURE])
            yield Terminals(unknowns, cell, self.load, lumped)
            if isinstance(cell.negative, LithiumMetal):
                first = numbering.placed[0]
                unknowns = np.array([first.salt[0], first.ionic[0], numbering.terminals[0]])
                yield Foil(unknowns, cell.negative, cell.electrolyte, self.kinetics)

    def _temperature(self, u: Array) -> float:
        if not self._heat_capacity:
            return self.cell.temperature
        return self.comm.bcast(u.item(TEMPERATURE) if self.comm.rank == 0 else None)

    def _here(self, unknowns: Any) -> Indices:
        """Where this rank keeps those of the unknowns that it owns."""
        return self._local[unknowns][self._mine[unknowns]]

    def _error_shares(self) -> tuple[Array, Array]:
        """Each unknown's share of its field, and of its wall, in the 2-norm."""
        numbering = self.numbering
        shares, surface = np.zeros((2, numbering.size))
        shares[[CURRENT, VOLTAGE, CHARGE, TEMPERATURE]] = 0.1 / self.cell.capacity, 1, 1e-3, 0.01
        for field, share in ((SALT, 1.0), (IONIC, 0.1), (ELECTRONS, 0.1)):
            chosen = numbering.field == field
            shares[chosen] = share / np.sqrt(chosen.sum())
        for placed in numbering.placed:
            for active, lithium in placed.actives:
                shares[lithium] = 1 / np.sqrt(lithium.size)
                surface[lithium] = np.sqrt(
                    wall_shares(active.solid.wall, active.areas, lithium.size)
                )
        return shares[self._mine], surface[self._mine]

    def _outputs(self) -> dict[str, Output]:
        """The same columns as the P2D model's."""
        cell, size = self.cell, self.numbering.size

        def output(weights: Array, offset: float = 0.0) -> Output:
            indices = np.flatnonzero(weights[self._mine])
            return Output(indices, weights[self._mine][indices], offset)

        outputs = {
            "Current [A]": Output(self._here([CURRENT])),
            "Voltage [V]": Output(self._here([VOLTAGE])),
            "Temperature [K]": Output(self._here([TEMPERATURE])),
            "Discharge capacity [A.h]": Output(self._here([CHARGE])),
        }
        total, charges = np.zeros(size), {}
        if isinstance(cell.negative, LithiumMetal):
            total[CHARGE] = -3600 / FARADAY
        for placed in self.numbering.placed:
            volumes = cell.total_area * placed.layer.pores.volumes
            total[placed.salt] += cell.electrolyte.concentration * volumes
            held, least, most = np.zeros(size), 0.0, 0.0
            for active, lithium in placed.actives:
                material = active.material
                held[lithium] = cell.total_area * material.max_concentration * active.solid.volumes
                least += material.min_stoichiometry * held[lithium].sum()
                most += material.max_stoichiometry * held[lithium].sum()
            if placed.actives:
                total += held
                charges[f"{placed.layer.name.capitalize()} electrode SOC"] = output(
                    held / held.sum()
                )
        charges["SOC"] = output(-held / (most - least), most / (most - least))
        return {**outputs, "Total lithium [mol]": output(total), **charges}

    def _watched(self) -> dict[str, Watched]:
        c_0 = self.cell.electrolyte.concentration
        watched = {"Electrolyte concentration [mol/m3]": Watched(self._salt, c_0)}
        for placed in self.numbering.placed:
            for active, lithium in placed.actives:
                surface = lithium[np.unique(active.solid.wall.nodes)]
                watched[f"{active.name} stoichiometry"] = Watched(self._here(lithium))
                watched[f"{active.name} surface stoichiometry"] = Watched(self._here(surface))
        return watched
