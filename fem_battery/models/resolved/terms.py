"""The microscopic equations (``mcon4`` to ``mcon8``, ``nixon``, ``spiro``), term by term.

The unknowns are u = c/c_0 and P = phi - (2RT/F) psi(u) in the pores, y in the active material, and
phi_s. With Theta and psi the electrolyte's two integrals, the ionic current is i = -kappa B grad P.
The transfer current j is positive when lithium leaves the solid, and the same j enters all four
balances. For each test function w, with <.,.> the integral over the reacting wall,

    lithium    F c_0 [(eps du/dt, w) + (B grad Theta, grad w)] - (t+ i, grad w) - <j, w> = 0
    charge     -(i, grad w) - <j, w> = 0
    solid      F c_max [(dy/dt, w) + (A grad Theta_s, grad w)] + <j, w> = 0
    electrons  (sigma grad phi_s, grad w) + <j, w> = 0

all in A per m² of cell. eps and B are 1 in open pores. The rows of u hold the first line less
t+(c_0) times the second: they then hardly depend on P, which suits a block preconditioner.

Each term holds one rank's share of the edges or facets. It names the unknowns that it touches, is
given their values, and returns what it adds to their rows.
"""

import typing
from collections.abc import Sequence

import numpy as np

from fem_battery.models.particles.shaped_physics import (
    Transfer,
    diffusion,
    diffusion_slopes,
    look_up,
    transfer,
)
from fem_battery.numerics.networks import Edges, Trace
from fem_battery.numerics.splines import Spline, lookup
from fem_battery.parameters.cell import Cell, LithiumMetal
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.parameters.electrolyte import Electrolyte, kirchhoff_with_barrier
from fem_battery.parameters.material import Material
from fem_battery.physics.kinetics import Kinetics, held_positive, metal_current
from fem_battery.stepping.dae import Load
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import kernel

type Pattern = list[tuple[Indices, Indices]]

# The balances of charge add up to this times the negative terminal's potential, which is therefore
# zero whatever the value.
_GROUND = 1e6  # S/m²


class Term(typing.Protocol):
    unknowns: Indices

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array: ...

    def pattern(self) -> Pattern:
        """The rows and columns of each array that ``jacobian`` returns."""

    def jacobian(self, temperature: float, values: Array, shift: float) -> list[Array]: ...


class Pores:
    """Transport in the electrolyte. ``salt`` and ``ionic`` number the u and P of each node."""

    def __init__(self, edges: Edges, salt: Indices, ionic: Indices, electrolyte: Electrolyte):
        self.edges, self.electrolyte = edges, electrolyte
        self.unknowns = np.array([salt[edges.nodes], ionic[edges.nodes]])
        self._varies = callable(electrolyte.transference_number)

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array:
        edges, (u, potential) = self.edges, values
        (theta, _), (kappa, _), (drift, _) = self._laws(temperature, u)
        field = edges.conductance * edges.fall(potential)
        salt = edges.conductance * edges.fall(theta)
        if self._varies:
            salt += edges.mean(drift) * field
        storage = FARADAY * self.electrolyte.concentration * rates[0]
        return np.array([edges.balance(salt, storage), edges.balance(edges.mean(kappa) * field)])

    def pattern(self) -> Pattern:
        blocks = [(0, 0), (1, 0), (1, 1), *[(0, 1)] * self._varies]
        return [self.edges.pattern(self.unknowns[i], self.unknowns[j]) for i, j in blocks]

    def jacobian(self, temperature: float, values: Array, shift: float) -> list[Array]:
        edges, (u, potential) = self.edges, values
        (_, d_theta), (kappa, d_kappa), (drift, d_drift) = self._laws(temperature, u)
        k, first, second = edges.conductance, edges.first, edges.second
        half_field = k * edges.fall(potential) / 2
        by_first, by_second = k * d_theta[first], -k * d_theta[second]
        if self._varies:
            by_first += half_field * d_drift[first]
            by_second += half_field * d_drift[second]
        blocks = [
            edges.slopes(by_first, by_second, FARADAY * self.electrolyte.concentration * shift),
            edges.slopes(half_field * d_kappa[first], half_field * d_kappa[second]),
        ]
        for coefficient in [kappa, *[drift] * self._varies]:
            conductance = k * edges.mean(coefficient)
            blocks.append(edges.slopes(conductance, -conductance))
        return blocks

    def _laws(self, temperature: float, u: Array) -> Array:
        """F c_0 Theta, kappa and (t+ - t+(c_0)) kappa, each with its slope."""
        laws, (diffusivity, conductivity) = (
            self.electrolyte.splines,
            self.electrolyte.factors(temperature),
        )
        values = _pore_laws(laws.kirchhoff, laws.resistivity, laws.transference, u)
        values[0] *= FARADAY * self.electrolyte.concentration * diffusivity
        values[1:] *= conductivity
        return values


class Solid:
    """Diffusion in the active material."""

    def __init__(self, edges: Edges, numbers: Indices, material: Material) -> None:
        self.edges, self.unknowns, self.material = edges, numbers[edges.nodes], material

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array:
        return diffusion(self.edges, self.material, temperature, values, rates)

    def pattern(self) -> Pattern:
        return [self.edges.pattern(self.unknowns, self.unknowns)]

    def jacobian(self, temperature: float, values: Array, shift: float) -> list[Array]:
        return [diffusion_slopes(self.edges, self.material, temperature, values, shift)]


class Conductor:
    """Ohm's law for the electrons (``ohm-solid``)."""

    def __init__(self, edges: Edges, numbers: Indices) -> None:
        self.edges, self.unknowns = edges, numbers[edges.nodes]

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array:
        return self.edges.balance(self.edges.conductance * self.edges.fall(values))

    def pattern(self) -> Pattern:
        return [self.edges.pattern(self.unknowns, self.unknowns)]

    def jacobian(self, temperature: float, values: Array, shift: float) -> list[Array]:
        return [self.edges.slopes(self.edges.conductance, -self.edges.conductance)]


class Wall:
    """The reaction. ``traces`` are those of u, P, y and phi_s, with unknowns' numbers as nodes.

    ``power`` is the integral of j (U - T dU/dT) at the last residual, in W/m².
    """

    def __init__(
        self,
        traces: Sequence[Trace],
        areas: Array,
        material: Material,
        electrolyte: Electrolyte,
        kinetics: Kinetics,
    ) -> None:
        self.areas, self.material, self.kinetics = areas, material, kinetics
        self.electrolyte, self.power = electrolyte, 0.0
        self._numbers = np.hstack([each.nodes for each in traces])
        self.unknowns, local = np.unique(self._numbers, return_inverse=True)
        widths = np.cumsum([each.nodes.shape[1] for each in traces])[:-1]
        nodes = np.split(local, widths, axis=1)
        self.traces = [Trace(n, each.basis) for n, each in zip(nodes, traces, strict=True)]
        shares = -_anion_share(electrolyte), -1.0, 1.0, 1.0
        tests = [share * each.basis for share, each in zip(shares, traces, strict=True)]
        self._test = Trace(local, np.concatenate(tests, axis=2))

    def state(self, temperature: float, values: Array) -> tuple[Array, Transfer]:
        """y and the reaction at each [facet, point]. The slope in u is at constant P."""
        u, potential, y, solid = (each.of(values) for each in self.traces)
        psi, d_psi = _thermal(temperature) * look_up(self.electrolyte.splines.junction, u)
        found = transfer(self.material, self.kinetics, temperature, y, u, solid - potential - psi)
        return y, found._replace(by_u=found.by_u - found.by_drop * d_psi)

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array:
        reaction = self.state(temperature, values)[1]
        current = self.areas * reaction.j
        self.power = float(np.vdot(current, reaction.thermoneutral))
        return self._test.tested(current, values.size)

    def pattern(self) -> Pattern:
        rows, columns = np.broadcast_arrays(self._numbers[:, :, None], self._numbers[:, None, :])
        return [(rows, columns)]

    def jacobian(self, temperature: float, values: Array, shift: float) -> list[Array]:
        reaction = self.state(temperature, values)[1]
        slopes = reaction.by_u, -reaction.by_drop, reaction.by_y, reaction.by_drop
        trials = [
            (self.areas * slope)[..., None] * each.basis
            for slope, each in zip(slopes, self.traces, strict=True)
        ]
        return [self._test.basis.mT @ np.concatenate(trials, axis=2)]


class Foil:
    """A half cell's lithium: j = 2 i0 sinh(F (phi_s - phi) / 2RT). Unknowns: u, P and phi_s."""

    def __init__(
        self, unknowns: Indices, metal: LithiumMetal, electrolyte: Electrolyte, kinetics: Kinetics
    ) -> None:
        self.unknowns, self.metal, self.electrolyte = unknowns, metal, electrolyte
        self._margin, self._test = kinetics.margin, np.array([-_anion_share(electrolyte), -1, 1])

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array:
        return self._test * self._current(temperature, values)[0]

    def pattern(self) -> Pattern:
        return [(np.repeat(self.unknowns, 3), np.tile(self.unknowns, 3))]

    def jacobian(self, temperature: float, values: Array, shift: float) -> list[Array]:
        return [np.outer(self._test, self._current(temperature, values)[1])]

    def _current(self, temperature: float, values: Array) -> tuple[float, list[float]]:
        (u, potential, solid), thermal = values.tolist(), _thermal(temperature)
        psi, d_psi = lookup(self.electrolyte.splines.junction, u)
        positive, d_positive = held_positive(u, self._margin)
        drive = (solid - potential) / thermal - psi
        j, by_u, slope = metal_current(self.metal.exchange_current_density, positive, drive)
        return j, [by_u * d_positive - slope * d_psi, -slope / thermal, slope / thermal]


class Terminals:
    """The circuit. Unknowns: the two collectors' potentials, I, V, the charge in A h, and T.

    The heat that the reactions set free is added to T's row by the model, which sums it over ranks.
    """

    def __init__(self, unknowns: Indices, cell: Cell, load: Load, lumped: bool) -> None:
        self.unknowns, self.load = unknowns, load
        self._ambient, area = cell.ambient, cell.total_area
        capacity, cooling = cell.heat_balance() if lumped else (np.inf, 0.0)
        self._linear = np.array(
            [
                [_GROUND, 0, -1 / area, 0, 0, 0],
                [0, 0, 1 / area, 0, 0, 0],
                [-1, 1, -cell.resistance / area, -1, 0, 0],
                [0, 0, 0, 0, 0, 0],
                [0, 0, -1 / 3600, 0, 0, 0],
                [0, 0, 0, 0, 0, cooling / capacity],
            ]
        )
        self._capacity = capacity

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array:
        current, voltage = values[2:4].tolist()
        rows = self._linear @ (values - [0, 0, 0, 0, 0, self._ambient])
        rows[3] = self.load.equation(t, current, voltage)
        rows[4:] += rates[4:]
        rows[5] += current * voltage / self._capacity
        return rows

    def pattern(self) -> Pattern:
        return [(np.repeat(self.unknowns, 6), np.tile(self.unknowns, 6))]

    def jacobian(self, temperature: float, values: Array, shift: float) -> list[Array]:
        slopes = self._linear + np.diag([0, 0, 0, 0, shift, shift])
        slopes[3, 2:4] = self.load.slopes(*values[2:4].tolist())
        return [slopes]


def junction_potential(electrolyte: Electrolyte, temperature: float, u: Array) -> Array:
    """phi - P."""
    return _thermal(temperature) * look_up(electrolyte.splines.junction, u)[0]


def _thermal(temperature: float) -> float:
    return 2 * GAS_CONSTANT * temperature / FARADAY


def _anion_share(electrolyte: Electrolyte) -> float:
    return 1 - lookup(electrolyte.splines.transference, 1.0)[0]


@kernel
def _pore_laws(kirchhoff: Spline, resistivity: Spline, transference: Spline, u: Array) -> Array:
    out, initial = np.empty((3, 2, u.size)), lookup(transference, 1.0)[0]
    for i in range(u.size):
        out[0, 0, i], out[0, 1, i] = kirchhoff_with_barrier(kirchhoff, u[i])
        rho, d_rho = lookup(resistivity, u[i])
        t_plus, d_t_plus = lookup(transference, u[i])
        kappa, d_kappa = 1 / rho, -d_rho / rho**2
        out[1, 0, i], out[1, 1, i] = kappa, d_kappa
        out[2, 0, i] = (t_plus - initial) * kappa
        out[2, 1, i] = (t_plus - initial) * d_kappa + d_t_plus * kappa
    return out
