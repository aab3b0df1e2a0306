"""The resolved model's equations and Jacobian, on a manufactured solution."""

from dataclasses import replace

import basix
import numpy as np
import pytest
from resolved_cases import COARSE, HALF, build

import fem_battery as fb
from fem_battery.geometry.meshing.cell_mesh import lagrange
from fem_battery.geometry.stacks.share import PORES, SOLID
from fem_battery.models.circuit import TEMPERATURE
from fem_battery.models.resolved.description import Resolved
from fem_battery.numerics.fluxes import storage
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT


class Manufactured:
    """Smooth fields round one circle, and the sources that the paper's equations then need.

    The laws are written out here, in the paper's own variables c, phi and c_s, and differentiated
    numerically. The fields are flat at the faces across x, so the rest of the cell is at rest.
    """

    L, R, SIGMA, C_MAX, K, FACTORS = 12e-6, 3.7e-6, 3e-4, 41e3, 6e-4, np.array([0.6, 1.7])
    T, C_0, RATE = 298.15, 900.0, 0.3  # the time derivatives are RATE times the fields
    D, KAPPA, T_PLUS = "4e-12 * exp(-x / 1300)", "2e-3 + 3e-6 * x", "0.2 + 1.3e-4 * x"
    D_S, OCP = "7e-13 * (1 + 1.9 * x)", "3.9 - 0.31 * x"

    def __init__(self):
        material = fb.Material(
            max_concentration=self.C_MAX, ocp=self.OCP, diffusivity=self.D_S, rate_constant=self.K
        )
        particles = fb.Particles(material=material, radius=self.R)
        self.cell = replace(
            HALF,
            positive=fb.Electrode(
                thickness=self.L, porosity=0.5, conductivity=self.SIGMA, particles=particles
            ),
            electrolyte=fb.Electrolyte(
                concentration=self.C_0,
                diffusivity=self.D,
                conductivity=self.KAPPA,
                transference_number=self.T_PLUS,
            ),
        )
        circle = fb.Particle.sphere([self.L / 2] * 2, self.R)
        self.geometry = fb.UnitCell([self.L] * 2, [circle])

    def law(self, text, x):
        return eval(text, {"exp": np.exp, "x": x})

    def bump(self, p, phase):
        x, y = np.moveaxis(p, -1, 0) * np.pi / self.L
        return np.sin(x) ** 4 * (1 + 0.5 * np.cos(2 * y + phase))

    def c(self, p):
        return self.C_0 * (1 + 0.3 * self.bump(p, 0.4))

    def phi(self, p):
        return 0.02 * self.bump(p, 1.9)

    def y(self, p):
        return 0.4 + 0.15 * self.bump(p, 3.0)

    def phi_s(self, p):
        return 3.77 + 0.01 * np.cos(np.pi * p[..., 0] / self.L)

    def grad(self, f, p):
        h = 2e-4 * self.L
        return np.stack([(f(p + h * e) - f(p - h * e)) / (2 * h) for e in np.eye(2)], axis=-1)

    def div(self, flux, p):
        return np.trace(self.grad(flux, p), axis1=-2, axis2=-1)

    def current(self, p):
        c = self.c(p)[..., None]
        junction = 2 * (1 - self.law(self.T_PLUS, c)) * GAS_CONSTANT * self.T / (FARADAY * c)
        return -self.law(self.KAPPA, c) * (self.grad(self.phi, p) - junction * self.grad(self.c, p))

    def cations(self, p):
        c = self.c(p)[..., None]
        diffusion = FARADAY * self.law(self.D, c) * self.grad(self.c, p)
        return self.law(self.T_PLUS, c) * self.current(p) - diffusion

    def lithium(self, p):
        diffusivity = self.law(self.D_S, self.y(p))[..., None] * self.FACTORS
        return -FARADAY * self.C_MAX * diffusivity * self.grad(self.y, p)

    def transfer(self, p):
        y = self.y(p)
        eta = self.phi_s(p) - self.phi(p) - self.law(self.OCP, y)
        i_0 = FARADAY * self.K * np.sqrt(self.c(p) / self.C_0 * y * (1 - y))
        return 2 * i_0 * np.sinh(FARADAY * eta / (2 * GAS_CONSTANT * self.T))

    def errors(self, degree, resolution):
        """The L2 errors in c, phi and y after one implicit step, and the elements of each."""
        meshing = {"mesh_resolution": resolution, "degree": degree, "particle_degree": degree}
        dae = build(
            self.cell, Resolved(anisotropy=list(self.FACTORS), **meshing), positive=self.geometry
        )
        separator, placed = dae.numbering.placed
        ((active, _, lithium, _),), stack = placed.actives, placed.layer.share.source
        salt, ionic, lithium = (_by_key(each) for each in (placed.salt, placed.ionic, lithium))
        pores = _network(stack, PORES, placed.salt)
        solid = _network(stack, SOLID, placed.actives[0].lithium)
        electrons, line = placed.electrons.slots, placed.electrons.part.x[:, None]
        exact = dae.slots.spread(dae.initial_state())
        exact[separator.ionic.slots] = exact[ionic] = 0
        exact[salt], exact[lithium] = self.c(pores.points) / self.C_0, self.y(solid.points)
        exact[electrons] = self.phi_s(line)
        for each in (separator, placed):
            exact[each.ionic.slots] -= dae.averages.potential(each, exact)
        exact[ionic] += self.phi(pores.points)

        p = stack.block.wall_points
        areas = active.surface.areas.reshape(p.shape[:2])
        normal = (p - self.L / 2) / np.linalg.norm(p - self.L / 2, axis=-1, keepdims=True)
        j, source = self.transfer(p), np.zeros_like(exact)

        def load(network, flux, sign, storage=0.0):
            inside = network.mass @ (storage + self.div(flux, network.points))
            mismatch = sign * (np.vecdot(flux(p), normal) - j)
            return inside + network.wall.tested(areas * mismatch, network.size)

        source[ionic] = load(pores, self.current, 1)
        # No current crosses the separator, so the quadrature must not leave one over.
        left_over = source[ionic].sum() + np.vdot(areas, j)
        source[ionic] -= left_over * pores.volumes / pores.volumes.sum()
        stored = FARADAY * self.RATE * (self.c(pores.points) - self.C_0)
        source[salt] = load(pores, self.cations, 1, stored)
        source[salt] -= self.law(self.T_PLUS, self.C_0) * source[ionic]
        stored = FARADAY * self.RATE * self.C_MAX * self.y(solid.points)
        source[lithium] = load(solid, self.lithium, -1, stored)
        for piece in storage(placed.electrons, self.SIGMA * (np.pi / self.L) ** 2):
            piece.add_product(exact - 3.77, source)
        active.surface.conductor.add_tested((areas * j).ravel(), 1.0, source[electrons])

        rest = np.zeros_like(exact)
        rest[separator.salt.slots] = rest[salt] = 1
        rest[TEMPERATURE] = self.T
        rest, state = dae.slots.extract(rest), dae.slots.extract(exact)
        source, step = dae.slots.collect(source), np.empty_like(state)
        for _ in range(8):
            dae.linearise(0, state, self.RATE)
            dae.residual(0, state, self.RATE * (state - rest), step)
            step -= source
            dae.solve(step)
            state -= step
        assert abs(step).max() < 1e-10
        x = dae.slots.spread(state)
        found = [
            (PORES, self.C_0 * x[salt], self.c),
            (PORES, dae.averages.potential(placed, x)[ionic - placed.ionic.first], self.phi),
            (SOLID, x[lithium], self.y),
        ]
        return np.array([l2_error(stack, *each) for each in found]).T


def _by_key(field):
    """Its slots, in the order of the stack's nodes."""
    return field.first + field.part.graph.keys.argsort()


def _network(stack, name, field):
    """The stack's whole network, with the field's volume."""
    network = stack.block.network(name).renumbered(stack.numbers[name][0])
    return network.scaled(mass=field.part.volumes.sum() / network.volumes.sum())


def l2_error(stack, name, values, exact):
    """By quadrature on the curved elements; and their number."""
    mesh, layout = stack.block.mesh, stack.block.spaces[name]
    rule, weights = basix.make_quadrature(basix.CellType.triangle, 8)
    basis = lagrange(2, layout.medium.degree).tabulate(0, rule)[0, :, :, 0]
    computed = values[stack.numbers[name][0][layout.nodes]] @ basis.T
    squares = (computed - exact(mesh.at(rule, layout.elements))) ** 2
    return np.sqrt(mesh.volumes[layout.elements] @ squares @ weights), len(layout.elements)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_manufactured_solution_converges_at_the_elements_order(degree):
    (coarse, few), (fine, many) = (Manufactured().errors(degree, n) for n in (40, 120))
    orders = np.log(coarse / fine) / np.log(many / few) * 2
    print(f"degree {degree}: orders in c, phi and y {orders.round(2)}")
    # The meshes are not nested, and their counts of elements give h only roughly.
    assert (orders > degree + 0.8).all() and (orders < degree + 1.5).all()


def test_the_jacobian_is_the_residuals_derivative():
    problem = Manufactured()
    dae = build(problem.cell, Resolved(**COARSE), positive=problem.geometry)
    random = np.random.default_rng(0)
    state = dae.initial_state()
    state += 0.01 * random.random(state.size)
    direction, sides = random.normal(size=state.size), np.empty((2, state.size))
    direction[TEMPERATURE] = 0
    for sign, out in zip((1, -1), sides, strict=True):
        dae.residual(0, state + sign * 1e-7 * direction, sign * 0.7e-7 * direction, out)
    dae.linearise(0, state, 0.7)
    product = dae.solver.multiply(dae.slots.spread(direction), np.empty(dae.slots.count))
    # Central differences of a step 1e-7 keep about seven digits.
    assert dae.slots.collect(product) == pytest.approx(
        (sides[0] - sides[1]) / 2e-7, rel=1e-5, abs=1e-5
    )
