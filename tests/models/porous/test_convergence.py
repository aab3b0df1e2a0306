"""Manufactured solutions converge at the design order in x, r and t.

No coefficient is 1, since a 1 hides a dropped factor. Rates are bounded on both sides: half an
order allows for meshes that are not yet asymptotic.
"""

from fem_battery.support.parallel import MPI

import numpy as np
import pytest
from lone_particle import Alone
from numpy.polynomial import Chebyshev, Polynomial

import fem_battery as fb
from fem_battery.models.porous.domain import region_bounds, through_thickness
from fem_battery.models.porous.model import MacroModel
from fem_battery.parameters.cell import SHAPES
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.physics.kinetics import Kinetics
from fem_battery.stepping.bdf import BDF, STEPPED
from fem_battery.stepping.newton import Newton

T, C_0, RATE, OCP, ALPHAS = 310.0, 1200.0, 2e-5, 0.02, (0.4, 0.7)
THERMAL = GAS_CONSTANT * T / FARADAY
LAWS = {
    "diffusivity": lambda c: 4e-10 * np.exp(-5e-4 * c),
    "conductivity": lambda c: 1.7e-3 * c / (1 + (c / 1500) ** 2),
    "transference_number": lambda c: 0.45 - 0.2 * np.tanh(c / 2000),
    "thermodynamic_factor": lambda c: 1 + c / 900,
}


def order(errors):
    return np.log2(errors[-2] / errors[-1])


def material(**laws):
    defaults = {"max_concentration": 3e4, "ocp": OCP, "diffusivity": 2e-14, "rate_constant": RATE}
    alphas = dict(zip(("alpha_anodic", "alpha_cathodic"), ALPHAS, strict=True))
    return fb.Material(**defaults | alphas | laws, reference_temperature=T)


def butler_volmer(c, y, eta):
    exchange = FARADAY * RATE * (c / C_0 * (1 - y)) ** ALPHAS[0] * y ** ALPHAS[1]
    return exchange * (np.exp(ALPHAS[0] * eta / THERMAL) - np.exp(-ALPHAS[1] * eta / THERMAL))


def derivative(function, span):
    return Chebyshev.interpolate(function, 40, span).deriv()


class ManufacturedCell:
    """c and phi are smooth in s = the integral of dx/B, so no flux jumps where B does."""

    current_density, voltage, y = 23.0, 0.03, 0.5

    def __init__(self):
        # The particles hold so much that they stay as they are.
        still = fb.Particles(
            material=material(max_concentration=1e18), radius=4e-6, surface_area=3e5
        )
        self.cell = fb.Cell(
            negative=fb.Electrode(
                thickness=7e-5, porosity=0.3, transport=0.15, conductivity=0.4, particles=still
            ),
            separator=fb.Separator(thickness=3e-5, porosity=0.5, transport=0.35),
            positive=fb.Electrode(
                thickness=5e-5, porosity=0.25, transport=0.09, conductivity=0.7, particles=still
            ),
            electrolyte=fb.Electrolyte(concentration=C_0, reference_temperature=T, **LAWS),
            **{"area": 0.02, "capacity": 1, "min_voltage": -1, "max_voltage": 1},
            **{"soc": self.y, "temperature": T},
        )
        self.bounds = region_bounds(self.cell)
        self.edges = [0, *(last for _, last in self.bounds.values())]
        s = np.cumsum([0, *(r.thickness / r.transport for r in self.cell.regions.values())])
        self.angles = np.pi * s / s[-1]

    def c(self, x):
        return C_0 * (1 + 0.4 * np.cos(np.interp(x, self.edges, self.angles)))

    def phi(self, x):
        return 0.01 * np.cos(2 * np.interp(x, self.edges, self.angles))

    def phi_s(self, name):
        """Flat at the separator, and carrying the whole current at the collector."""
        first, last = self.bounds[name]
        size = (
            2
            * self.current_density
            * (last - first)
            / (np.pi * self.cell.regions[name].conductivity)
        )
        if name == "negative":
            return lambda x: -size * np.sin(np.pi / 2 * x / last)
        return lambda x: self.voltage + size * np.cos(np.pi / 2 * (x - first) / (last - first))

    def sources(self, name, x):
        """What the exact fields leave of the lithium, charge and electron balances, in A/m³."""
        span, region = self.bounds[name], self.cell.regions[name]
        dc, dphi = derivative(self.c, span), derivative(self.phi, span)

        def j(x):
            c = self.c(x)
            junction = 2 * THERMAL * (1 - LAWS["transference_number"](c)) * dc(x) / c
            drive = dphi(x) - junction * LAWS["thermodynamic_factor"](c)
            return -LAWS["conductivity"](c) * region.transport * drive

        def lithium_flux(x):
            diffusion = FARADAY * LAWS["diffusivity"](self.c(x)) * region.transport * dc(x)
            return LAWS["transference_number"](self.c(x)) * j(x) - diffusion

        reaction = solid = 0 * x
        if name != "separator":
            phi_s = self.phi_s(name)
            reaction = 3e5 * butler_volmer(self.c(x), self.y, phi_s(x) - self.phi(x) - OCP)
            solid = reaction - region.conductivity * derivative(phi_s, span).deriv()(x)
        return (
            derivative(lithium_flux, span)(x) - reaction,
            derivative(j, span)(x) - reaction,
            solid,
        )

    def errors(self, elements, degree):
        """Of c between the nodes, and of the voltage, after one implicit step from the solution."""
        resolution = fb.Resolution(elements=[elements] * 3, degree=degree, radial_elements=1)
        domain = through_thickness(self.cell, resolution)
        model = MacroModel(self.cell, domain, resolution, Kinetics(), lumped=False)
        model.load.value = self.current_density * self.cell.area
        x, weights = domain.space.points.ravel(), domain.space.weights.ravel()
        forcing, before = np.zeros(model.size), model.initial_state()
        for name in self.bounds:
            nodes = domain.nodes(name)
            lithium, charge, solid = weights[nodes] * self.sources(name, x[nodes])
            forcing[model.layout.scalars[:, nodes]] = lithium - charge, charge, solid
        before[model.layout.scalars[0]] = self.c(x) / C_0

        u, step, shift = before.copy(), np.zeros(model.size), 0.05
        for _ in range(12):
            model.linearise(0, u, shift)
            model.residual(0, u, shift * (u - before), step)
            step -= forcing
            model.solve(step)
            u -= step
        squares = 0
        by_element = (np.reshape(each, (-1, degree + 1)) for each in (x, u[: x.size], weights))
        for nodes, values, volumes in zip(*by_element, strict=True):
            points = nodes.mean() + volumes.sum() * np.linspace(-0.5, 0.5, 7)
            error = Polynomial.fit(nodes, values, degree)(points) - self.c(points) / C_0
            squares += volumes.sum() * np.mean(error**2)
        return np.sqrt(squares), abs(u[model.layout.voltage] - self.voltage)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_fields_converge_at_order_k_plus_1_in_x(degree):
    errors = [ManufacturedCell().errors(n, degree)[0] for n in (4, 8, 16)]
    assert order(errors) == pytest.approx(degree + 1, abs=0.5)


def test_voltage_converges_at_order_2k_plus_2_in_x():
    """With k = 1. Higher degrees reach the splines' nine digits before their rate settles."""
    errors = [ManufacturedCell().errors(n, 1)[1] for n in (8, 16)]
    assert order(errors) == pytest.approx(4, abs=0.5)
    assert ManufacturedCell().errors(8, 2)[1] < 1e-9


def particle_error(shape, elements, degree):
    """One implicit step from y(r), with a source, and the drop that gives its surface flux."""
    radius, m = 5e-6, SHAPES[shape]
    solid = material(diffusivity=lambda y: 3e-14 * np.exp(-2 * y))
    alone = Alone(None, solid, radius, shape, temperature=T, elements=elements, degree=degree)
    r = alone.particle.body.r

    def exact(r):
        return 0.5 + 0.2 * np.cos(2.5 * r)

    def flux(r):
        return solid.diffusivity(exact(r)) * 0.5 * np.sin(2.5 * r) / radius**2

    spread = np.where(r > 0, flux(r) / np.maximum(r, 1e-30), derivative(flux, (0, 1))(0))
    source = derivative(flux, (0, 1))(r) + (m - 1) * spread
    etas = np.linspace(0, 0.2, 2001)
    j = FARADAY * solid.max_concentration * radius * flux(1.0)
    roots = (Chebyshev.fit(etas, butler_volmer(C_0, exact(1.0), etas), 30) - j).roots()
    alone.drop = OCP + next(x.real for x in roots if abs(x.imag) < 1e-12 and 0 < x.real < 0.2)

    y, step, shift = exact(r), np.zeros(r.size), 2e-3
    for _ in range(8):
        alone.linearise(0, y, shift)
        alone.residual(0, y, shift * (y - exact(r)) - source, step)
        alone.solve(step)
        y = y - step
    squares = 0
    for first in range(0, r.size - 1, degree):
        nodes = slice(first, first + degree + 1)
        points = np.linspace(r[first], r[first + degree], 11)
        error = Polynomial.fit(r[nodes], y[nodes], degree)(points) - exact(points)
        squares += np.ptp(points) * np.mean(points ** (m - 1) * error**2)
    return np.sqrt(squares)


@pytest.mark.parametrize(
    ("shape", "degree"), [("sphere", 2), ("sphere", 4), ("cylinder", 3), ("slab", 1)]
)
def test_particles_converge_at_order_p_plus_1_in_r(shape, degree):
    errors = [particle_error(shape, n, degree) for n in (32, 64)]
    assert order(errors) == pytest.approx(degree + 1, abs=0.5)


class ManufacturedDAE:
    """y' = -3 y z + f(t), 0 = z³ + 2 z - y - g(t), with y = exp(sin t) and z = cos 2t / 2."""

    comm, differential = MPI.COMM_SELF, np.array([True, False])

    @staticmethod
    def exact(t):
        return np.array([np.exp(np.sin(t)), np.cos(2 * t) / 2])

    def residual(self, t, u, rate, out):
        def terms(y, z, dy):
            return np.array([dy + 3 * y * z, z**3 + 2 * z - y])

        out[:] = terms(*u, rate[0]) - terms(*self.exact(t), np.cos(t) * self.exact(t)[0])

    def linearise(self, t, u, shift):
        self.jacobian = np.array([[shift + 3 * u[1], 3 * u[0]], [-1, 3 * u[1] ** 2 + 2]])

    def solve(self, rhs):
        rhs[:] = np.linalg.solve(self.jacobian, rhs)

    def damping(self, u, step):
        return 1.0

    def weigh(self, u, out):
        out[:] = 1


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5])
def test_bdf_converges_at_its_order_in_t(k, monkeypatch):
    # Fixed steps: Newton's method runs to the end, and every step is accepted as it is.
    solve = Newton.solve

    def solve_exactly(newton, t, shift, exact):
        newton.weights.fill(1e13)
        solved = solve(newton, t, shift, 20)
        newton.weights.fill(0)
        return solved

    monkeypatch.setattr(Newton, "solve", solve_exactly)
    monkeypatch.setattr(BDF, "_plan", lambda stepper, error: None)

    def error(steps):
        dae, h = ManufacturedDAE(), 2 / steps
        stepper = BDF.of(dae, dae.exact(0), tolerance=1e-13)
        past = np.array([dae.exact(-i * h) for i in range(k, -1, -1)])
        stepper.differences[: k + 1] = [np.diff(past, j, axis=0)[-1] for j in range(k + 1)]
        stepper.state.order, stepper.state.h, stepper.state.wanted = k, h, h
        errors = []
        for _ in range(steps):
            stepper.advance(2.0)
            errors.append(np.abs(stepper.u - dae.exact(stepper.state.t)).max())
        assert stepper.state.t == 2 and not stepper.state.rejections
        return max(errors)

    assert order([error(80), error(160)]) == pytest.approx(k, abs=0.5)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8])
def test_adaptive_steps_and_their_interpolant_follow_the_tolerance(tolerance):
    dae = ManufacturedDAE()
    stepper = BDF.of(dae, dae.exact(0) * [1, -3], tolerance)  # z starts wrong
    assert stepper.start(0)
    errors, orders, state, u = [], set(), stepper.state, np.zeros(2)
    while state.t < 6:
        assert stepper.advance(6.0) == STEPPED
        stepper.interpolate(between := state.t - 0.4 * state.h, u)
        errors.append(np.abs(u - dae.exact(between)).max())
        orders.add(state.degree)
    # Each of some hundred steps may add the tolerance, and the problem amplifies them a little.
    assert tolerance / 10 < max(errors) < 200 * tolerance
    assert 5 in orders
