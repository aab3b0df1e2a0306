"""The resolved model against exact solutions, conservation, the P2D model and other rank counts."""

import json
from dataclasses import replace

from fem_battery._parallel import MPI

import basix
import numpy as np
import pytest

import fem_battery as fb
from fem_battery.geometry.cellmesh import lagrange
from fem_battery.geometry.meshing import mesh_cell
from fem_battery.geometry.msh import write_msh
from fem_battery.geometry.stack_block import PORES, SOLID
from fem_battery.geometry.stack_elements import Meshing, meshed_block
from fem_battery.geometry.stack_voxels import voxel_block
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.parameters.kinetics import Kinetics
from fem_battery.resolved.layers import homogenised_layer
from fem_battery.resolved.model import ResolvedModel
from fem_battery.resolved.numbering import TEMPERATURE
from fem_battery.simulation.checkpoints import Checkpoints
from fem_battery.simulation.models import Built, Request
from fem_battery.simulation.resolved import Resolved
from fem_battery.validation.comparison_measures import difference

KOKAM = fb.load_cell("kokam")
HALF = replace(KOKAM, negative=fb.LithiumMetal(exchange_current_density=17), min_voltage=3.0)
COARSE = {"mesh_resolution": 10, "particle_degree": 2}
CIRCLES = fb.Lattice("square", solid_fraction=0.39, radius=5e-6)
SPHERES = fb.Lattice("sc", solid_fraction=0.39, radius=5e-6)


def build(cell, model, **geometries):
    options = {
        "resolution": fb.Resolution(elements=(4, 2, 12)),
        "kinetics": Kinetics(),
        "lumped": False,
    }
    return model.build(Request(cell=cell, geometries=geometries, comm=MPI.COMM_SELF, **options)).dae


def blobs(side=10):
    """A small image: overlapping balls of active material (1), with a fleck of binder (2)."""
    points = np.moveaxis(np.indices((side,) * 3) + 0.5, 0, -1) / side
    centres = [(0.2, 0.3, 0.3), (0.55, 0.4, 0.5), (0.9, 0.7, 0.6)]
    labels = sum(np.linalg.norm(points - centre, axis=-1) < 0.33 for centre in centres).clip(max=1)
    return np.where((labels == 0) & (points[..., 2] > 0.85), 2, labels).astype(np.uint8)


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
        placed = dae.numbering.placed[-1]
        ((active, lithium),), layer = placed.actives, placed.layer
        pores, solid = layer.pores, active.solid
        exact = dae.initial_state()
        exact[dae.numbering.placed[0].ionic] = exact[placed.ionic] = 0
        exact[placed.salt], exact[lithium] = self.c(pores.points) / self.C_0, self.y(solid.points)
        exact[placed.electrons] = self.phi_s(layer.conductor.points)
        for each in dae.numbering.placed:
            exact[each.ionic] -= dae.averages.potential(each, exact)
        exact[placed.ionic] += self.phi(pores.points)

        p, areas = layer.stack.block.wall_points, active.areas
        normal = (p - self.L / 2) / np.linalg.norm(p - self.L / 2, axis=-1, keepdims=True)
        j, source = self.transfer(p), np.zeros_like(exact)

        def load(network, flux, sign, storage=0.0):
            inside = network.mass @ (storage + self.div(flux, network.points))
            mismatch = sign * (np.vecdot(flux(p), normal) - j)
            return inside + network.wall.tested(areas * mismatch, network.size)

        source[placed.ionic] = load(pores, self.current, 1)
        # No current crosses the separator, so the quadrature must not leave one over.
        left_over = source[placed.ionic].sum() + np.vdot(areas, j)
        source[placed.ionic] -= left_over * pores.volumes / pores.volumes.sum()
        stored = FARADAY * self.RATE * (self.c(pores.points) - self.C_0)
        source[placed.salt] = load(pores, self.cations, 1, stored)
        source[placed.salt] -= self.law(self.T_PLUS, self.C_0) * source[placed.ionic]
        stored = FARADAY * self.RATE * self.C_MAX * self.y(solid.points)
        source[lithium] = load(solid, self.lithium, -1, stored)
        bend = self.SIGMA * (np.pi / self.L) ** 2 * (exact[placed.electrons] - 3.77)
        source[placed.electrons] = layer.conductor.mass @ bend
        source[placed.electrons] += active.conductor.tested(areas * j, layer.conductor.size)

        rest, state, step = np.zeros_like(exact), exact.copy(), np.empty_like(exact)
        rest[dae.numbering.placed[0].salt] = rest[placed.salt] = 1
        rest[TEMPERATURE] = self.T
        for _ in range(6):
            dae.linearise(0, state, self.RATE)
            dae.residual(0, state, self.RATE * (state - rest), step)
            step -= source
            dae.solve(step)
            state -= step
        assert abs(step).max() < 1e-10
        found = [
            (PORES, self.C_0 * state[placed.salt], self.c),
            (PORES, dae.averages.potential(placed, state), self.phi),
            (SOLID, state[lithium], self.y),
        ]
        return np.array([l2_error(layer.stack, *each) for each in found]).T


def l2_error(stack, name, values, exact):
    """By quadrature on the curved elements; and their number."""
    mesh, layout = stack.block.source, stack.block.layouts[name]
    rule, weights = basix.make_quadrature(basix.CellType.triangle, 8)
    basis = lagrange(2, layout.degree).tabulate(0, rule)[0, :, :, 0]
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
    x, product = dae.assembly.matrix.createVecs()
    x.array[:] = direction
    dae.assembly.matrix.mult(x, product)
    # Central differences of a step 1e-7 keep about seven digits.
    assert product.array == pytest.approx((sides[0] - sides[1]) / 2e-7, rel=1e-5, abs=1e-5)


class Lines:
    """The resolved model's equations on homogenised layers, which should be the P2D model."""

    name = "lines"

    def build(self, request):
        cell = request.cell
        layers = [homogenised_layer(*each, request.resolution) for each in cell.regions.items()]
        options = {"lumped": request.lumped, "preset": "direct", "comm": request.comm}
        return Built(ResolvedModel(cell, layers, request.kinetics, **options), cell)


@pytest.mark.parametrize("cell", [KOKAM, HALF], ids=["full", "half"])
def test_homogenised_layers_give_the_p2d_model_under_every_kind_of_load(cell):
    thermal = fb.Thermal(
        density=2e3, specific_heat=1e3, volume=2e-6, surface_area=0.02, heat_transfer_coefficient=3
    )
    electrolyte = replace(cell.electrolyte, transference_number="0.2 + 1e-4 * x")
    cell = replace(cell, thermal=thermal, electrolyte=electrolyte, resistance=1e-3)
    steps = ["Discharge at 4C for 1 minute", "Discharge at 1 W for 20 s", "Hold at 4 V for 20 s"]
    ours, theirs = (fb.simulate(cell, steps, model=m, thermal="lumped") for m in (Lines(), "p2d"))
    # Two discretisations in x, each with time steps good to about 0.02 mV.
    assert difference(ours, theirs).voltage_max_error < 1e-4
    assert ours.series.keys() == theirs.series.keys()
    for column in ours.series.keys() - {"Temperature [K]"}:
        assert ours[column][-1] == pytest.approx(theirs[column][-1], rel=2e-3), column
    warming = theirs["Temperature [K]"][-1] - cell.temperature
    assert ours["Temperature [K]"][-1] - cell.temperature == pytest.approx(warming, rel=2e-3)
    assert warming > 0.5 and ours.lithium_drift < 1e-9


def test_homogenised_layers_follow_the_front_where_the_salt_runs_out():
    ours = fb.simulate(KOKAM, "Discharge at 20C", model=Lines())
    fine = fb.simulate(KOKAM, "Discharge at 20C", resolution=fb.Resolution(elements=(24, 8, 24)))
    # P2D's own default mesh is 1.7 mV away.
    assert ours.min_electrolyte_concentration < 1
    assert difference(ours, fine).voltage_rms_error < 5e-4


def test_an_image_of_slots_is_the_p2d_model_with_slab_particles():
    """Straight slots have B = porosity exactly, and are thin enough to be homogenised."""
    labels = np.zeros((12, 12), np.uint8)
    labels[:, :8] = 1
    model = Resolved(image={"voxel_size": [4.5e-6, 0.25e-6]})
    slabs = replace(KOKAM.positive.particles[0], shape="slab", radius=2e-6, surface_area=1 / 3e-6)
    positive = replace(KOKAM.positive, porosity=1 / 3, transport=1 / 3, particles=[slabs])
    step = "Discharge at 8C for 5 minutes"
    ours = fb.simulate(HALF, step, model=model, positive=labels)
    theirs = fb.simulate(replace(HALF, positive=positive), step)
    # Second-order errors on 12 voxels; halving B would move the voltage by 10 mV.
    assert difference(ours, theirs).voltage_rms_error < 2e-4
    assert ours.lithium_drift < 1e-9


def test_a_separator_may_be_an_image_or_a_cell(tmp_path):
    """Straight slots in either form are a separator with B = porosity."""
    slots = np.tile(np.array([0, 1, 1], np.uint8), (10, 1))
    slab = fb.Particle.slab([0, 3e-6], 4e-6, "y", phase="binder")
    step, plain = (
        "Discharge at 4C for 20 s",
        fb.Separator(thickness=20e-6, porosity=1 / 3, transport=1 / 3),
    )
    expected = fb.simulate(replace(HALF, separator=plain), step)
    for model, geometry in (
        (Resolved(image={"voxel_size": 2e-6}), slots),
        (Resolved(**COARSE), fb.UnitCell([10e-6, 6e-6], [slab])),
    ):
        run = fb.simulate(HALF, step, model=model, separator=geometry)
        # Kokam's own separator is 0.5 mV away.
        assert difference(run, expected).voltage_rms_error < 1e-4
        run.save(tmp_path / str(type(geometry).__name__))
    assert len(list(tmp_path.glob("*/separator_pores.pvd"))) == 2


def test_resolved_conduction_along_slots_is_the_effective_conductivity():
    labels = np.zeros((12, 3), np.uint8)
    labels[:, :2] = 1
    model = Resolved(image={"voxel_size": [4.5e-6, 0.5e-6], "conductivity": {1: 0.06}})
    poor = replace(HALF, positive=replace(HALF.positive, conductivity=0.04))
    runs = [(HALF, replace(model, conduction="resolved")), (poor, model), (HALF, model)]
    resolved, effective, good = (
        fb.simulate(cell, "Discharge at 2C for 1 minute", model=m, positive=labels)
        for cell, m in runs
    )
    drop = difference(good, effective).voltage_rms_error
    assert drop > 0.01
    assert difference(resolved, effective).voltage_rms_error < 0.01 * drop  # (1/12)², for 12 voxels


def test_meshed_conductors_carry_the_current_from_the_collector():
    phases = [fb.Phase("active", conductivity=0.06)]
    slab = fb.UnitCell([13.5e-6, 6e-6], [fb.Particle.slab([0, 3e-6], 4e-6, "y")], phases=phases)
    poor = replace(HALF, positive=replace(HALF.positive, conductivity=0.04))
    resolved, effective = (
        fb.simulate(
            cell, "Discharge at 2C for 10 s", model=Resolved(conduction=c, **COARSE), positive=slab
        )
        for cell, c in ((HALF, "resolved"), (poor, "effective"))
    )
    # Of a drop of 15 mV along the slab; the rest is the drop across it.
    assert difference(resolved, effective).voltage_rms_error < 1e-4


def test_a_stack_ends_on_the_cells_own_faces_however_near_a_particle_is():
    tight = fb.Lattice("square", solid_fraction=0.7, radius=5e-6)  # homogenise cuts this elsewhere
    assert meshed_block(tight, Meshing(12, 2, 2)).source.origin[0] == 0


def test_anisotropy_turns_with_the_particle():
    ellipse = fb.Particle.ellipsoid([5e-6, 5e-6], [1.5e-6, 3e-6], 30)
    block = meshed_block(fb.UnitCell([1e-5, 1e-5], [ellipse]), Meshing(12, 2, 2), (0.1, 3))
    solid = block.networks[SOLID]
    tensor = solid.points.T @ solid.stiffness @ solid.points / solid.volumes.sum()
    assert ellipse.axes.T @ tensor @ ellipse.axes == pytest.approx(np.diag([0.1, 3]), abs=1e-9)


def test_a_voxel_solid_has_the_images_volume_faces_and_anisotropy():
    labels, spacing = blobs(), np.array([1e-6, 2e-6, 3e-6])
    wet = {"porosity": {0: 1.0}, "transport": {0: 1.0}, "conductivity": {}}
    block = voxel_block(labels, spacing, active=[1], anisotropy=(2, 3, 5), **wet)
    solid, volume = block.networks[SOLID], spacing.prod() * (labels == 1).sum()
    coded = np.array([0, 1, 9])[labels]
    faces = [(abs(np.diff(coded, axis=i)) == 1).sum() for i in range(3)]
    assert block.areas.sum() == pytest.approx(faces @ (spacing.prod() / spacing))
    assert solid.volumes.sum() / volume == pytest.approx(1)
    tensor = solid.points.T @ solid.stiffness @ solid.points / volume
    assert tensor == pytest.approx(np.diag([2, 3, 5]), abs=1e-9)


def test_the_salt_can_run_out_and_a_surface_can_fill():
    binder = {"matrix": "binder", "phases": [fb.Phase("binder", porosity=0.15)]}
    geometry = fb.Lattice("square", solid_fraction=0.39, radius=5e-6, **binder)
    options = {"model": Resolved(cells=3, **COARSE), "positive": geometry}
    starved = fb.simulate(HALF, "Discharge at 12C", **options)
    filled = fb.simulate(HALF, "Discharge at 1C", soc=0.05, **options)
    assert abs(starved.min_electrolyte_concentration) < 1
    assert filled.ranges["Positive surface stoichiometry"][1] > 0.99
    for run in (starved, filled):
        assert run.steps[0].ended_by == "lower cut-off" and run.lithium_drift < 1e-9


RANKS = """
import json, sys
import numpy as np
import fem_battery as fb
from fem_battery._parallel import MPI
from fem_battery.simulation.resolved import Resolved

class Listing(Resolved):
    def build(self, request):
        built = super().build(request)
        ids.extend(MPI.COMM_WORLD.allreduce(built.dae.identity()[0].tolist()))
        return built

ids, labels = [], np.load(sys.argv[1])
model = Listing(image={"voxel_size": 3e-6, "active": 1, "porous": {2: (0.5, 0.2)}})
run = fb.simulate("kokam", "Discharge at 2C for 0.2 s", model=model, positive=labels, period=0.02)
if MPI.COMM_WORLD.rank == 0:
    salt = run.profiles.electrolyte_concentration[-1]
    print(json.dumps([list(run.voltage), list(salt), run.lithium_drift, sorted(ids)]))
"""


def test_one_two_and_three_ranks_agree(python, tmp_path):
    np.save(tmp_path / "image.npy", blobs(15))  # large enough for multigrid
    runs = [python("-c", RANKS, tmp_path / "image.npy", ranks=ranks) for ranks in (1, 2, 3)]
    assert [run.returncode for run in runs] == [0, 0, 0], [run.stderr for run in runs]
    voltages, salts, drifts, ids = zip(*(json.loads(run.stdout) for run in runs), strict=True)
    print(np.ptp(voltages, axis=0).max(), drifts)
    assert np.ptp(voltages, axis=0).max() < 1e-5
    assert np.ptp(salts, axis=0).max() < 0.1  # the stepper's tolerance, of 1000 mol/m³
    assert max(drifts) < 1e-9
    assert ids[0] == ids[1] == ids[2] == sorted(set(ids[0]))


RESUMING = """
import sys
import fem_battery as fb
from fem_battery._parallel import MPI

circles = fb.Lattice("square", solid_fraction=0.39, radius=5e-6)
model = fb.Resolved(cells=2, mesh_resolution=10, particle_degree=2)
options = {"model": model, "positive": circles, "checkpoint": sys.argv[1], "period": 1}
run = fb.simulate("kokam", "Discharge at 2C for 20 s", resume=True, **options)
if MPI.COMM_WORLD.rank == 0:
    print(run.fields.time[0], run.statistics["linear_solves"], run.lithium_drift, *run.voltage)
"""


def test_a_run_resumes_from_its_checkpoint_on_other_ranks(python, tmp_path, monkeypatch):
    consider = Checkpoints.consider
    monkeypatch.setattr(Checkpoints, "consider", lambda *a: 1 < a[1].time < 5 and consider(*a))
    options = {"model": Resolved(cells=2, **COARSE), "positive": CIRCLES, "period": 1}
    step = "Discharge at 2C for 20 s"
    whole = fb.simulate(KOKAM, step, checkpoint=tmp_path, checkpoint_interval=0, **options)
    resumed = python("-c", RESUMING, tmp_path, ranks=2)
    assert resumed.returncode == 0, resumed.stderr
    first_frame, solves, drift, *voltage = map(float, resumed.stdout.split())
    assert voltage == pytest.approx(whole.voltage, abs=1e-5)  # the promise, 0.01 mV
    assert 0 < solves < whole.statistics["linear_solves"] / 2 and drift < 1e-9
    assert first_frame == 0


def test_a_checkpoint_is_refused_on_another_mesh_of_the_same_properties(tmp_path):
    labels = np.zeros((6, 4), np.uint8)
    labels[1:3, :2] = 1
    options = {"model": Resolved(image={"voxel_size": 9e-6}), "checkpoint": tmp_path}
    fb.simulate(HALF, "Rest for 1 s", positive=labels, checkpoint_interval=0, **options)
    with pytest.raises(fb.InputError, match="another mesh"):
        fb.simulate(HALF, "Rest for 1 s", positive=labels[::-1], resume=True, **options)


def test_a_mesh_file_is_resolved_like_the_geometry_that_it_was_made_from(tmp_path):
    mesh = mesh_cell(CIRCLES, degree=3, resolution=16, solid=True, keep_x=True)
    write_msh(tmp_path / "cell.msh", mesh)
    step = "Discharge at 4C for 10 s"
    theirs = fb.simulate(HALF, step, model=Resolved(mesh_resolution=16), positive=CIRCLES)
    ours = fb.simulate(HALF, step, model="resolved", positive=tmp_path / "cell.msh")
    # The same elements and fields' degrees, with walls of degree 3 in place of 2. Each run's time
    # steps are good to about 0.02 mV.
    assert ours.statistics["unknowns"] == theirs.statistics["unknowns"]
    assert difference(ours, theirs).voltage_max_error < 5e-5


@pytest.mark.parametrize(
    ("settings", "geometries", "message"),
    [
        ({}, {}, "needs a geometry"),
        ({"cells": 2.5}, {}, "whole number"),
        ({"cells": {"postive": 2}}, {}, "Did you mean 'positive'"),
        ({"cells": {"negative": 2}}, {"positive": CIRCLES}, "given for the negative"),
        ({"anisotropy": [1, -1]}, {}, "anisotropy is -1"),
        ({"anisotropy": [1, 1, 1]}, {"positive": CIRCLES}, "the geometry is 2D"),
        ({"conduction": "resolved"}, {"positive": CIRCLES}, "no path of conductors"),
        ({"cells": 1000, "mesh_resolution": 90}, {"positive": CIRCLES}, "the limit is"),
        ({"mesh_resolution": 600}, {"positive": SPHERES}, "the limit is 8,000,000"),
        ({}, {"positive": fb.Lattice("sc", solid_fraction=0.4, radius=5e-9)}, "copies would lie"),
        ({}, {"positive": "tests/data/cell_v1.msh"}, "--solid"),
        ({"image": {"pore": 1}}, {"positive": CIRCLES}, "no geometry is an image"),
        ({"cells": 2}, {"positive": blobs()}, "only a periodic cell"),
        ({}, {"positive": blobs()}, "voxel size is unknown"),
        ({}, {"positive": np.broadcast_to(np.uint8(0), (900,) * 3)}, "Take a part"),
        ({}, {"positive": [CIRCLES, CIRCLES]}, "takes one"),
        ({}, {"positive": "tests/data/properties_v1.json"}, "saved result"),
    ],
)
def test_what_cannot_be_resolved_is_refused_with_its_cause(settings, geometries, message):
    with pytest.raises(fb.InputError, match=message):
        fb.simulate(KOKAM, "Rest for 1 s", model=Resolved(**settings), **geometries)
