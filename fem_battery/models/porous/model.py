"""The cell model (``pstd-1`` to ``pstd-14``) as one DAE: fields, particles, terminals and heat.

On a 1D mesh it is P2D; on a 2D or 3D mesh, P3D or P4D. The negative terminal is grounded and the
positive one is at V + R_f I/A. The current I, positive on discharge, is what leaves through it. The
lumped heat balance is

    C dT/dt = -I V - integral of b_et j (U - T dU/dT) - h A (T - T_ambient),

in which the first two terms are the ohmic, reaction and entropic heats, integrated by parts.

Under MPI the residual is left as each rank's share of it; the linear solver adds the shares up.
"""

import math
import typing
from collections.abc import Callable, Mapping
from itertools import accumulate

from fem_battery.support.parallel import MPI, collectively

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.particles.interface import (
    CONCENTRATION,
    DROP,
    POWER,
    REACTION,
    ROWS,
    Population,
    Site,
)
from fem_battery.models.particles.radial import RadialParticles
from fem_battery.models.porous.domain import Domain
from fem_battery.models.porous.foil import Foil
from fem_battery.models.porous.identity import identify
from fem_battery.models.porous.layout import Layout, layout_of
from fem_battery.models.porous.observer import Kind, Observer
from fem_battery.models.porous.weak_form import IONIC, SALT, SOLID, WeakForm, is_skew, metric
from fem_battery.numerics.resolution import Resolution
from fem_battery.numerics.splines import Spline, lookup
from fem_battery.parameters.cell import Cell, LithiumMetal, Particles
from fem_battery.parameters.electrolyte import DEPLETED
from fem_battery.parameters.grading import sample
from fem_battery.physics.kinetics import Kinetics
from fem_battery.results.solution import Profiles
from fem_battery.stepping.dae import MAX_DEPLETION, MAX_VOLTS, Load, Output, Watched
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel

# On the side of an exponential or a pole, Newton's steps are short however far off the root is:
# about RT/F in a potential, or a fixed share of what is left. A last step must be well below those.
_LAST_VOLTS, _LAST_SHARE = 5e-3, 0.05


class FieldSolver(typing.Protocol):
    def factor(self, entries: Array) -> None: ...

    def solve(self, rhs: Array) -> None: ...


class MacroModel:
    """The unknowns are those of ``Layout``, and then each kind of particle's."""

    def __init__(
        self,
        cell: Cell,
        domain: Domain,
        resolution: Resolution,
        kinetics: Kinetics,
        lumped: bool,
        solver: Callable[[Layout], FieldSolver] = lambda layout: layout.banded.twin(),
    ) -> None:
        self.cell, self.domain, space = cell, domain, domain.space
        self.comm = space.function_space.mesh.comm
        self._parallel, self._first = self.comm.size > 1, self.comm.rank == 0
        self.load = Load()
        self._heat = cell.heat_balance() if lumped else None
        with collectively(self.comm):
            medium = domain.medium(cell)
        metrics = metric(space, np.array(medium[1:]))
        metal = cell.negative if isinstance(cell.negative, LithiumMetal) else None
        skew = metrics.shape[-1] > 1 and self.comm.allreduce(is_skew(metrics), MPI.LOR)
        layout = self.layout = layout_of(domain, skew=skew, foil=metal is not None)
        self.form = WeakForm(layout.stencil, medium.porosity, metrics, cell.electrolyte)
        self._foil = Foil(metal, self.form, kinetics, *layout.foil) if metal else None
        self.load_row = layout.voltage if self._first else None

        wanted = [(name, p) for name, each in cell.electrodes.items() for p in each.particles]
        with collectively(self.comm):
            built = [self._populate(*each, resolution, kinetics) for each in wanted]
        ends = list(accumulate((each.size for each in built), initial=layout.size))
        self.kinds = [
            Kind(*each, built[i], slice(*ends[i : i + 2])) for i, each in enumerate(wanted)
        ]
        self._populations = [(kind.population, kind.at) for kind in self.kinds]
        self._surfaces = np.concatenate([at.start + each.surface for each, at in self._populations])
        self._ranged = np.concatenate([at.start + p.stoichiometries for p, at in self._populations])
        self._steepness = np.zeros(self._surfaces.size)  # |dU/dy| where the Jacobian was taken
        parts = np.split(self._steepness, np.cumsum([each.surface.size for each in built])[:-1])
        self._curves = [
            (kind.particles.material.ocp_spline, kind.at.start + kind.population.surface, part)
            for kind, part in zip(self.kinds, parts, strict=True)
        ]
        self.size = ends[-1]
        self.differential = np.zeros(self.size, dtype=bool)
        self.differential[layout.scalars[SALT, layout.porous]] = True
        self.differential[[layout.charge, layout.temperature]] = True
        for population, at in self._populations:
            self.differential[at] = population.differential

        self.observer = Observer(cell, domain, layout, medium.porosity, self.kinds)
        self.outputs: Mapping[str, Output] = self.observer.outputs()
        self.watched: Mapping[str, Watched] = self.observer.watched()
        self._shares = self._error_shares()

        self._weights = space.weights.ravel()
        self._local = np.zeros((ROWS, self._weights.size))
        self._series = cell.resistance / cell.total_area
        # Terms that belong to no element are the first rank's share.
        outflow, own = layout.outflow, float(self._first)
        fixed = outflow, self._series * outflow, domain.extent * outflow, [-own, -own / 3600]
        self._entries = np.concatenate(
            [np.zeros(layout.stencil.size), *fixed, np.zeros(8 if metal else 4)]
        )
        self._blocks = layout.stencil.blocks(self._entries)
        self.solver = solver(layout)

    def initial_state(self) -> Array:
        u, cell, layout = np.zeros(self.size), self.cell, self.layout
        potentials = {"negative": 0.0}
        for name, particles, population, at in self.kinds:
            stoichiometry = cell.initial_stoichiometry(name, particles.material)
            u[at] = population.initial_state(stoichiometry)
            potentials[name] = population.rest_potential(stoichiometry, cell.temperature)
        u[layout.scalars[SALT]] = u[list(layout.foil[2:])] = 1
        u[layout.scalars[IONIC]] = -potentials["negative"]
        u[layout.voltage] = potentials["positive"] - potentials["negative"]
        u[layout.scalars[SOLID, layout.positive]] = u[layout.voltage]
        u[layout.temperature] = cell.temperature
        return u

    def residual(self, t: float, u: Array, rate: Array, out: Array) -> None:
        layout, local = self.layout, self._local
        terminals = slice(layout.current, layout.current + 4)
        current, voltage, _, temperature = u[terminals].tolist()
        _offer(u, local)
        for population, at in self._populations:
            population.residual(u[at], rate[at], local, temperature, out[at])
        self.form.residual(temperature, u, rate, local, out)
        if self._foil:
            self._foil.residual(u, temperature, out)

        potential = voltage + self._series * current
        leaving = self.domain.extent * _connect(layout.terminal, layout.outflow, potential, u, out)
        warming = 0.0
        if self._heat:
            capacity, cooling = self._heat
            heat = self.domain.extent * _heat(self._weights, layout.positive, voltage, local)
            warming = (heat - self._first * cooling * (temperature - self.cell.ambient)) / capacity
        if self._first:
            out[terminals] = (
                leaving - current,
                self.load.equation(t, current, voltage),
                rate.item(layout.charge) - current / 3600,
                rate.item(layout.temperature) - warming,
            )
        else:
            out[terminals] = leaving, 0, 0, -warming

    def linearise(self, t: float, u: Array, shift: float) -> None:
        layout, local = self.layout, self._local
        current, voltage, _, temperature = u[layout.current : layout.current + 4].tolist()
        if self._heat:
            self._linearise_in_temperature(t, u)
        _offer(u, local)
        for population, at in self._populations:
            population.linearise(u[at], local, temperature, shift)
        for ocp, surface, steepness in self._curves:
            _measure_steepness(ocp, surface, u, steepness)
        self.form.jacobian(temperature, u, shift, local, self._blocks)
        self._thermal_shift = shift + (self._heat[1] / self._heat[0] if self._heat else 0)
        if self._first:
            varying = [*self.load.slopes(current, voltage), shift, self._thermal_shift]
            if self._foil:
                varying += self._foil.jacobian(u, temperature)
            self._entries[-len(varying) :] = varying
        self.solver.factor(self._entries)

    def solve(self, rhs: Array) -> None:
        local = self._local
        if self._heat:
            warming = rhs.item(self.layout.temperature) / self._thermal_shift
            rhs -= (self.comm.allreduce(warming) if self._parallel else warming) * self._by_warming
        local.fill(0)
        for population, at in self._populations:
            population.eliminate(rhs[at], local)
        _condense(self._weights, local, rhs)
        self.solver.solve(rhs[: self.layout.size])
        _offer(rhs, local)
        for population, at in self._populations:
            population.substitute(rhs[at], local)

    def damping(self, u: Array, step: Array) -> float:
        nodes, reacting = self._weights.size, self.layout.reacting
        fraction = _damping(nodes, reacting, self._surfaces, self._steepness, self._ranged, u, step)
        return self.comm.allreduce(fraction, MPI.MIN) if self._parallel else fraction

    def weigh(self, u: Array, out: Array) -> None:
        if self._parallel:
            with collectively(self.comm):  # a particle model may refuse the state
                self._weigh_particles(u, out)
        else:
            self._weigh_particles(u, out)
        _weigh(self._shares, self._weights.size, self.layout.size, u, out)

    def identity(self) -> tuple[Indices, Array]:
        return identify(self.layout, self.kinds)

    def snapshot(self, u: Array) -> typing.Any:
        return self.observer.snapshot(u)

    def profiles(self, time: Array, step: NDArray[np.int64], snapshots: list) -> Profiles:
        return self.observer.profiles(time, step, snapshots)

    def _weigh_particles(self, u: Array, out: Array) -> None:
        for population, at in self._populations:
            population.weigh(u[at], out[at])

    def _linearise_in_temperature(self, t: float, u: Array) -> None:
        """dF/dT, by a difference. The heat's own slopes are weak, and are left out."""
        warmer, (rate, before, after) = u.copy(), np.zeros((3, u.size))
        warmer[self.layout.temperature] += 0.01
        self.residual(t, warmer, rate, after)
        self.residual(t, u, rate, before)
        self._by_warming = (after - before) / 0.01
        self._by_warming[self.layout.temperature] = 0

    def _populate(
        self, name: str, particles: Particles, resolution: Resolution, kinetics: Kinetics
    ) -> Population:
        nodes = self.domain.nodes(name)
        position = self.domain.position.ravel()[nodes]
        area = self.cell.electrodes[name].surface_area_at(particles, position)
        present = area > 0
        site = Site(
            nodes=nodes[present],
            radius=sample(particles.radius, position)[present],
            surface_area=area[present],
            shape=particles.shape,
            material=particles.material,
            kinetics=kinetics,
            radial_elements=resolution.radial_elements,
            radial_degree=resolution.radial_degree,
        )
        return particles.model.discretise(site) if particles.model else RadialParticles(site)

    def _error_shares(self) -> Array:
        """Each group of unknowns counts once in the error norm, however many members it has."""
        layout, shares = self.layout, np.zeros(self.size)
        counts = np.array([layout.porous.size, *(k.nodes.size for k in self.kinds)])
        nodes, *particles = np.maximum(self.comm.allreduce(counts) if self._parallel else counts, 1)
        shares[layout.scalars[:, layout.porous]] = np.array([[1], [0.1], [0.1]]) / math.sqrt(nodes)
        if self._first:
            shares[layout.current] = 0.1 / self.cell.capacity
            shares[layout.voltage], shares[layout.temperature] = 1.0, 0.03
        for kind, count in zip(self.kinds, particles, strict=True):
            shares[kind.at] = 1 / math.sqrt(count)
        return shares


@lean_kernel
def _offer(u: Array, local: Array) -> None:
    """Give the particles their surroundings, or the changes in them, and clear what they add to."""
    nodes = local.shape[1]
    local.fill(0.0)
    for node in range(nodes):
        local[CONCENTRATION, node] = u[SALT * nodes + node]
        local[DROP, node] = u[SOLID * nodes + node] - u[IONIC * nodes + node]


@lean_kernel
def _condense(weights: Array, local: Array, rhs: Array) -> None:
    """Move the eliminated particles' part of the reaction to the right-hand side."""
    for node in range(weights.size):
        rhs[IONIC * weights.size + node] += weights[node] * local[REACTION, node]
        rhs[SOLID * weights.size + node] -= weights[node] * local[REACTION, node]


@lean_kernel
def _connect(terminal: Indices, outflow: Array, potential: float, u: Array, out: Array) -> float:
    """Add the terminal's boundary term to the solid's Ohm's law, and return the flux through it."""
    leaving = 0.0
    for i in range(terminal.size):
        out[terminal[i]] += potential * outflow[i]
        leaving += outflow[i] * u[terminal[i]]
    return leaving


@lean_kernel
def _heat(weights: Array, positive: Indices, voltage: float, local: Array) -> float:
    """I is taken from the reaction itself, so that the two large terms cancel in every iterate."""
    heat = 0.0
    for node in range(weights.size):
        heat -= weights[node] * local[POWER, node]
    for node in positive:
        heat += weights[node] * local[REACTION, node] * voltage
    return heat


@lean_kernel
def _measure_steepness(ocp: Spline, surface: Indices, u: Array, out: Array) -> None:
    for k, i in enumerate(surface):
        out[k] = abs(lookup(ocp, min(max(u[i], 1e-5), 1 - 1e-5))[1])


@lean_kernel
def _damping(
    nodes: int,
    reacting: Indices,
    surfaces: Indices,
    steepness: Array,
    ranged: Indices,
    u: Array,
    step: Array,
) -> float:
    """Newton's method never stops on a damped step, so one that cannot be the last is trimmed."""
    excess, unsettled = 1.0, False
    for node in reacting:
        volts = abs(step[SOLID * nodes + node] - step[IONIC * nodes + node])
        excess = max(excess, volts / MAX_VOLTS)
        unsettled |= volts > _LAST_VOLTS
    for node in range(nodes):
        room = abs(u[node]) + DEPLETED
        excess = max(excess, step[node] / (MAX_DEPLETION * room))
        unsettled |= abs(step[node]) > _LAST_SHARE * room
    for k, i in enumerate(surfaces):
        room = u[i] if step[i] > 0 else 1 - u[i]
        excess = max(excess, abs(step[i]) / (MAX_DEPLETION * abs(room) + 1e-5))
        unsettled |= abs(step[i]) * steepness[k] > _LAST_VOLTS
    for i in ranged:
        # The laws turn a corner at the ends of the range, so a step across it cannot be the last.
        if abs(u[i] - 0.5) <= 0.5 + 1e-7 and abs(u[i] - step[i] - 0.5) > 0.5 + 5e-7:
            unsettled = True
    return 1 / max(excess, 1.001 if unsettled else 1.0)


@lean_kernel
def _weigh(shares: Array, nodes: int, fields: int, u: Array, out: Array) -> None:
    """The concentration's error counts relatively, since the potentials go as its logarithm."""
    for i in range(fields):
        out[i] = shares[i]
    for node in range(nodes):
        out[node] *= 0.1 / (abs(u[node]) + DEPLETED)
    for i in range(fields, u.size):
        out[i] *= shares[i]
