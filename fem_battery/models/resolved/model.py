"""The resolved model as one DAE. Its equations are in ``terms``.

Each rank has a box of every resolved layer. Rank 0 also has the homogenised layers.
"""

from collections.abc import Mapping, Sequence
from functools import partial

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.circuit import (
    CHARGE,
    CURRENT,
    TEMPERATURE,
    VOLTAGE,
    Circuit,
    error_shares,
    surge_weight,
)
from fem_battery.models.request import Request
from fem_battery.models.resolved.averages import Averages, SlabMeans
from fem_battery.models.resolved.charging import RESISTANCE, ChargingSurface, tolerance_for
from fem_battery.models.resolved.equations import Equations, jacobian_solver
from fem_battery.models.resolved.films import with_open_pores
from fem_battery.models.resolved.frames import Reel
from fem_battery.models.resolved.layers import Layer
from fem_battery.models.resolved.numbering import ELECTRONS, IONIC, LITHIUM, SALT, Numbering
from fem_battery.models.resolved.observer import ResolvedMeter
from fem_battery.models.resolved.specimens import check_together
from fem_battery.models.resolved.terms import junction_potential
from fem_battery.models.safeguards import node_weights, salt_excess, salt_weight, solid_excess
from fem_battery.parameters.cell import Cell
from fem_battery.physics.double_layer import initial_states, starting_drop
from fem_battery.results.solution import Profiles
from fem_battery.stepping.dae import Frames, Output, Watched
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError


class ResolvedModel:
    """``preset`` is the solver of each field's block: "direct" or "multigrid"."""

    def __init__(self, cell: Cell, layers: Sequence[Layer], request: Request, preset: str) -> None:
        self.cell = cell
        self.comm: MPI.Comm = request.comm
        salt = cell.electrolyte.concentration
        law = partial(request.kinetics.law, concentration=salt, least_resistance=RESISTANCE)
        foils = [] if "negative" in cell.electrodes else [cell.negative]
        on_foil = [state for each in foils for state in law(each).states]
        self.numbering = numbering = Numbering(
            layers, lambda p: law(with_open_pores(p)), self.comm, len(on_foil)
        )
        shares = [
            (p.layer.share, sum(f.part.graph.owned for kind in p.actives for f in kind.states))
            for p in numbering.placed
            if p.layer.share
        ]
        check_together(shares, self.comm)
        for placed in numbering.placed:
            for state in (s for kind in placed.actives for s in kind.law.states if s.volume):
                raise InputError(
                    f"the resolved model's pores are fixed, and {state.name} fills them."
                )
        circuit = Circuit.of(cell, lumped=request.lumped, rank=self.comm.rank)
        self.load, self.load_row = circuit.load, VOLTAGE if self.comm.rank == 0 else None
        self.equations = Equations(
            numbering, cell, request.kinetics, circuit, request.heat_of_mixing
        )
        self.solver, self.slots = jacobian_solver(numbering, preset), numbering.slots
        # The solver's own work space is free between its solves.
        (self._x, self._sums), self._rates = self.solver.work, np.zeros(self.slots.count)
        self.meter = ResolvedMeter(numbering, self.equations, cell, self._x)
        self.outputs: Mapping[str, Output] = self.meter.outputs
        self.watched: Mapping[str, Watched] = self.meter.watched
        self.averages, self.reel = Averages(numbering, self.equations, cell), Reel()
        self._states = [
            pair
            for _, kind, *_ in self.equations.kinds
            for pair in zip(kind.states, kind.law.states, strict=True)
        ]
        self._states += zip(numbering.foil_states, on_foil, strict=True)
        self._charging = [s for s in self.equations.surfaces if isinstance(s, ChargingSurface)]
        kinds = (kind.numbered.active.particles for kind in self.equations.kinds)
        self._capacitance = max(each.double_layer_capacitance for each in kinds)
        self.differential = self._differential(lumped=request.lumped)
        self._salt, self._lithium = (self.slots.runs(*numbering.named(n)) for n in (SALT, LITHIUM))
        self._shares = self._error_shares()
        self._surfaces = [numbering.exposure(kind.numbered) for kind in self.equations.kinds]
        self._weights = self._shares.astype(float)

    def initial_state(self) -> Array:
        cell, numbering = self.cell, self.numbering
        x, potentials = np.zeros(self.slots.count), {"negative": 0.0}
        for placed in (each for each in numbering.placed if each.actives):
            name, surfaces = placed.layer.name, []
            for active, law, lithium, _ in placed.actives:
                x[lithium.slots] = y = cell.initial_stoichiometry(name, active.particles.material)
                surfaces.append((law, self.comm.allreduce(active.surface.areas.sum()), y))
            potentials[name] = starting_drop(surfaces, cell.temperature)
            for _, law, _, states in placed.actives:
                for field, value in zip(states, initial_states(law, potentials[name]), strict=True):
                    x[field.slots] = value
        self.equations.electrolyte.follow(cell.temperature)
        offset, _ = junction_potential(self.equations.electrolyte, cell.temperature, np.ones(1))
        for placed in numbering.placed:
            x[placed.salt.slots], x[placed.ionic.slots] = 1, -potentials["negative"] - offset
        x[VOLTAGE], x[TEMPERATURE] = (
            potentials["positive"] - potentials["negative"],
            cell.temperature,
        )
        x[numbering.named(ELECTRONS)[-1].slots] = x[VOLTAGE]
        return self.slots.extract(x)

    @np.errstate(all="ignore")  # a wild Newton iterate overflows, and is then thrown away
    def residual(self, t: float, u: Array, rate: Array, out: Array) -> None:
        x, rates = self.slots.spread(u, self._x), self.slots.spread(rate, self._rates)
        self.equations.residual(t, x, rates, self._sums)
        self.slots.collect(self._sums, out)

    @np.errstate(all="ignore")
    def linearise(self, t: float, u: Array, shift: float) -> None:
        self.solver.pieces = []  # so that two Jacobians are never held at once
        pieces = self.equations.jacobian(self.slots.spread(u, self._x), shift)
        self.solver.update(pieces, shift, tolerance_for(self._capacitance, shift))

    @np.errstate(all="ignore")
    def solve(self, rhs: Array) -> None:
        if self._charging:
            self._sums.fill(0.0)
            for each in self._charging:
                each.eliminate(rhs, self.slots, self._sums)
            rhs += self.slots.collect(self._sums)
        self.solver.solve(rhs, self._weights)
        if self._charging:
            changes = self.slots.spread(rhs, self._x)
            for each in self._charging:
                each.substitute(changes, self.slots, rhs)

    def damping(self, u: Array, step: Array) -> float:
        excess = [salt_excess(u[each], step[each]) for each in self._salt]
        excess += [solid_excess(u[each], step[each]) for each in self._lithium]
        changes = self.slots.spread(step, self._x)
        excess += [each.excess(changes) for each in self.equations.surfaces]
        return 1 / self.comm.allreduce(max(excess), MPI.MAX)

    def weigh(self, u: Array, out: Array) -> None:
        """As in the P2D model, each group of unknowns counts once, however many it has."""
        weights = self._weights
        weights[:] = self._shares
        for each in self._salt:
            weights[each] *= salt_weight(u[each])
        for nodes, shares in self._surfaces:
            weights[nodes] += shares * node_weights(u[nodes])
        for field, state in self._states:  # past its scale, a state's error counts relatively
            span = self.slots.spans[field]
            weights[span] /= np.maximum(abs(u[span]), state.scale)
        if self._capacitance and self.comm.rank == 0:
            weights[CURRENT] = surge_weight(weights[CURRENT], u[CURRENT])
        out[:] = weights

    def identity(self) -> tuple[Indices, Array]:
        return self.numbering.ids(), np.broadcast_to(1.0, self.slots.size)

    def counted_identity(self) -> Indices:
        """The names in checkpoints of format 1, which count the unknowns of all the ranks."""
        ids = self.slots.ids()
        return np.sort(np.concatenate(self.comm.allgather(ids))).searchsorted(ids)

    def frames(self) -> Frames:
        values = np.array(self.reel.states, np.float32).reshape(
            len(self.reel.times), self.slots.size
        )
        return Frames(np.array(self.reel.times), self.slots.ids(), values)

    def restore_frames(self, time: Array, values: NDArray[np.float32]) -> None:
        for t, u in zip(time.tolist(), values, strict=True):
            self.reel.offer(t, u)

    def offer_frame(self, time: float, u: Array) -> None:
        self.reel.offer(time, u)

    def snapshot(self, u: Array) -> SlabMeans:
        return self.averages.snapshot(self.slots.spread(u, self._x))

    def profiles(self, time: Array, step: NDArray[np.int64], snapshots: list) -> Profiles:
        self.averages.taken = dict(zip(time.tolist(), snapshots, strict=True))
        return self.averages.profiles(time, step, snapshots)

    def _differential(self, *, lumped: bool) -> NDArray[np.bool_]:
        """An image's tied face holds no salt."""
        stored = np.zeros(self.slots.count)
        for field in self.numbering.fields:
            if field.name not in (IONIC, ELECTRONS):
                stored[field.rows] = abs(field.part.self_masses())
        for field, state in self._states:
            stored[field.rows] = state.differential
        stored[CHARGE], stored[TEMPERATURE] = 1, lumped
        return self.slots.collect(stored) > 0

    def _error_shares(self) -> NDArray:
        """Each unknown's share of its field in the 2-norm."""
        numbering, shares = self.numbering, np.zeros(self.slots.count, np.float32)
        shares[:4] = error_shares(self.cell)
        # GMRES works in weighted unknowns, so none may be without a weight.
        shares[CHARGE] = 1e-3
        groups = [(numbering.named(n), s) for n, s in ((SALT, 1.0), (IONIC, 0.1), (ELECTRONS, 0.1))]
        for _, kind, *_ in self.equations.kinds:
            groups += [([field], 1.0) for field in (kind.lithium, *kind.states)]
        groups += [([field], 1.0) for field in numbering.foil_states]
        for fields, share in groups:
            count = self.comm.allreduce(self.slots.unknowns(*fields).size)
            for field in fields:
                shares[field.slots] = share / np.sqrt(count)
        return self.slots.extract(shares)
