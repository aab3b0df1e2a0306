"""The equations in the pores and the particles, term by term.

The unknowns are u = c/c_0 and P = phi - (2RT/F) psi(u) in the pores, y in the active material,
phi_s, and any states of the surface. With Theta and psi the integrals of ``physics.transport``, the
ionic current is i = -kappa B grad P. The surface law gives the whole current j, and the part j_in
that comes out of the solid. For each test function w, with <.,.> the integral over the surface,

    lithium    F c_0 (eps du/dt, w) + (B grad Theta, grad w) - (t+ i, grad w) - <j, w> = 0
    charge     -(i, grad w) - <j, w> = 0
    solid      F c_max [(dy/dt, w) + (A grad Theta_s, grad w)] + <j_in, w> = 0
    electrons  (sigma grad phi_s, grad w) + <j, w> = 0

all in A per m² of cell. eps and B are 1 in open pores. The rows of u hold the first line less
t+(c_0) times the second: they then hardly depend on P, which suits a block preconditioner.

Each term holds one rank's share of the edges or facets. It names the unknowns that it touches, is
given their values, and returns what it adds to their rows.
"""

import typing
from collections.abc import Sequence

import numpy as np

from fem_battery.models import circuit
from fem_battery.models.circuit import Circuit
from fem_battery.models.particles.solid import SolidDiffusion
from fem_battery.models.safeguards import surface_excess
from fem_battery.numerics.networks import Edges, Trace
from fem_battery.numerics.splines import look_up
from fem_battery.parameters.material import Material
from fem_battery.physics import surface as law
from fem_battery.physics.surface import SurfaceLaw
from fem_battery.physics.transport import SaltTransport, junction_voltage
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel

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

    def __init__(self, edges: Edges, salt: Indices, ionic: Indices, electrolyte: SaltTransport):
        self.edges, self.electrolyte = edges, electrolyte
        self.unknowns = np.array([salt[edges.nodes], ionic[edges.nodes]])
        self._varies = bool(np.ptp(electrolyte.laws.transference[:, 1]))

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array:
        edges, (u, potential) = self.edges, values
        (theta, _), (kappa, _), (drift, _) = self._laws(temperature, u)
        field = edges.conductance * edges.fall(potential)
        salt = edges.conductance * edges.fall(theta)
        if self._varies:
            salt += edges.mean(drift) * field
        storage = self.electrolyte.charge * rates[0]
        return np.array([edges.balance(salt, storage), edges.balance(edges.mean(kappa) * field)])

    def pattern(self) -> Pattern:
        blocks = [(0, 0), (1, 0), (1, 1), (0, 1)][: 4 if self._varies else 3]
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
            edges.slopes(by_first, by_second, self.electrolyte.charge * shift),
            edges.slopes(half_field * d_kappa[first], half_field * d_kappa[second]),
        ]
        for coefficient in (kappa, drift) if self._varies else (kappa,):
            conductance = k * edges.mean(coefficient)
            blocks.append(edges.slopes(conductance, -conductance))
        return blocks

    def _laws(self, temperature: float, u: Array) -> Array:
        """Theta, kappa and (t+ - t+(c_0)) kappa, each with its slope."""
        _pore_laws(self.electrolyte, temperature, u, values := np.empty((3, 2, u.size)))
        return values


class Solid:
    """Diffusion in the active material."""

    def __init__(self, edges: Edges, numbers: Indices, material: Material) -> None:
        self.diffusion, self.unknowns = SolidDiffusion(edges, material), numbers[edges.nodes]

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array:
        return self.diffusion.residual(temperature, values, rates)

    def pattern(self) -> Pattern:
        return [self.diffusion.edges.pattern(self.unknowns, self.unknowns)]

    def jacobian(self, temperature: float, values: Array, shift: float) -> list[Array]:
        return [self.diffusion.slopes(temperature, values, shift)]


class Conductor:
    """Ohm's law for the electrons."""

    def __init__(self, edges: Edges, numbers: Indices) -> None:
        self.edges, self.unknowns = edges, numbers[edges.nodes]

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array:
        return self.edges.balance(self.edges.conductance * self.edges.fall(values))

    def pattern(self) -> Pattern:
        return [self.edges.pattern(self.unknowns, self.unknowns)]

    def jacobian(self, temperature: float, values: Array, shift: float) -> list[Array]:
        return [self.edges.slopes(self.edges.conductance, -self.edges.conductance)]


class ReactingSurface:
    """The surface law on the particles, or on a half cell's foil.

    ``traces`` read u, P and phi_s, and then any solid's y and each state. Their nodes are the
    unknowns' numbers.
    """

    def __init__(
        self, traces: Sequence[Trace], areas: Array, terms: SurfaceLaw, electrolyte: SaltTransport
    ) -> None:
        self.areas, self.electrolyte, self.surface = areas, electrolyte, terms.at(areas.size)
        self._numbers = np.hstack([each.nodes for each in traces])
        self.unknowns, local = np.unique(self._numbers, return_inverse=True)
        widths = np.cumsum([each.nodes.shape[1] for each in traces])[:-1]
        nodes = np.split(local, widths, axis=1)
        self.traces = [Trace(n, each.basis) for n, each in zip(nodes, traces, strict=True)]

        # The current enters the first three balances; the other unknowns have an equation each.
        shares = electrolyte.transference(1.0)[0] - 1, -1.0, 1.0
        tests = [share * each.basis for share, each in zip(shares, traces, strict=False)]
        fields = Trace(np.hstack(nodes[:3]), np.concatenate(tests, axis=2))
        states = range(len(terms.states))
        rows = law.CURRENT, law.INTERCALATION, *(law.RATES + k for k in states)
        self._tests = list(zip(rows, [fields, *self.traces[3:]], strict=False))
        rows = law.STOICHIOMETRY, *(law.STATES + k for k in states)
        self._reads = list(zip(rows, self.traces[3:], strict=False))

    def evaluate(self, temperature: float, values: Array) -> None:
        self._surround(temperature, values)
        self.surface.evaluate()

    def power(self) -> float:
        """The integral of j (U - T dU/dT) at the last residual, in W/m²."""
        return float(np.vdot(self.areas, self.surface.values[law.POWER]))

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array:
        self.evaluate(temperature, values)
        out = np.zeros(values.size)
        for row, test in self._tests:
            found = self.surface.values[row].reshape(self.areas.shape)
            found = found - test.of(rates) if row >= law.RATES else found
            out += test.tested(self.areas * found, values.size)
        return out

    def pattern(self) -> Pattern:
        rows = (self.unknowns[test.nodes][:, :, None] for _, test in self._tests)
        pairs = (np.broadcast_arrays(each, self._numbers[:, None, :]) for each in rows)
        return [(rows, columns) for rows, columns in pairs]

    def jacobian(self, temperature: float, values: Array, shift: float) -> list[Array]:
        d_psi, blocks = self._surround(temperature, values), []
        self.surface.differentiate()
        for row, test in self._tests:
            by = self.surface.slopes[row]
            if row >= law.RATES:
                by[row - law.RATES + law.STATES] -= shift
            slopes = [by[law.SALT] - by[law.DROP] * d_psi, -by[law.DROP], by[law.DROP]]
            slopes += [by[column] for column, _ in self._reads]
            trials = [
                (self.areas * slope.reshape(self.areas.shape))[..., None] * each.basis
                for slope, each in zip(slopes, self.traces, strict=True)
            ]
            blocks.append(test.basis.mT @ np.concatenate(trials, axis=2))
        return blocks

    def excess(self, step: Array) -> float:
        """By the rule of ``safeguards``, for the state of the last residual."""
        change = np.empty_like(self.surface.given)
        change[law.STOICHIOMETRY] = 0
        self._read(step, change)
        return surface_excess(self.surface, change)

    def _read(self, values: Array, given: Array) -> None:
        salt, ionic, solid = (each.of(values).ravel() for each in self.traces[:3])
        given[law.SALT], given[law.DROP] = salt, solid - ionic
        for row, trace in self._reads:
            given[row] = trace.of(values).ravel()

    def _surround(self, temperature: float, values: Array) -> Array:
        """Write what the law is given, and return the slope of phi in u at constant P."""
        given = self.surface.given
        self._read(values, given)
        psi, d_psi = junction_potential(self.electrolyte, temperature, given[law.SALT])
        given[law.DROP] -= psi
        given[law.TEMPERATURE] = temperature
        return d_psi


class Terminals:
    """The circuit, and its current through the collectors. Unknowns: its own, and their potentials.

    The heat of the reactions is added by the model, which sums it over the ranks.
    """

    def __init__(self, unknowns: Indices, outside: Circuit, area: float) -> None:
        self.unknowns, self.circuit = unknowns, outside
        self._linear = np.zeros((6, 6))
        self._linear[circuit.CURRENT] = -outside.resistance, -1, 0, 0, -1, 1
        self._linear[4:, circuit.CURRENT], self._linear[4, 4] = (-1 / area, 1 / area), _GROUND

    def residual(self, t: float, temperature: float, values: Array, rates: Array) -> Array:
        rows, heat = self._linear @ values, -values[circuit.CURRENT] * values[circuit.VOLTAGE]
        self.circuit.residual(t, values, rates, heat, rows)
        return rows

    def pattern(self) -> Pattern:
        return [(np.repeat(self.unknowns, 6), np.tile(self.unknowns, 6))]

    def jacobian(self, temperature: float, values: Array, shift: float) -> list[Array]:
        slopes, entries = self._linear.copy(), np.empty(len(circuit.PATTERN))
        self.circuit.linearise(values, shift, entries)
        slopes[*np.transpose(circuit.PATTERN)] = entries
        return [slopes]


def junction_potential(electrolyte: SaltTransport, temperature: float, u: Array) -> Array:
    """phi - P, and its slope in u."""
    return junction_voltage(temperature) * look_up(electrolyte.laws.junction, u)


@lean_kernel
def _pore_laws(electrolyte: SaltTransport, temperature: float, u: Array, out: Array) -> None:
    initial, faster = electrolyte.transference(1.0)[0], electrolyte.diffusion.factor(temperature)
    conduction = electrolyte.conduction.factor(temperature)
    for i in range(u.size):
        theta, d_theta = electrolyte.theta(u[i])
        rho, d_rho = electrolyte.resistivity(u[i])
        t_plus, d_t_plus = electrolyte.transference(u[i])
        kappa, d_kappa = conduction / rho, -conduction * d_rho / rho**2
        out[0, 0, i], out[0, 1, i] = faster * theta, faster * d_theta
        out[1, 0, i], out[1, 1, i] = kappa, d_kappa
        out[2, 0, i] = (t_plus - initial) * kappa
        out[2, 1, i] = (t_plus - initial) * d_kappa + d_t_plus * kappa
