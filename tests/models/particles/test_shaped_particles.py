"""Particles of their true shape, against radial ones and an exact solution."""

from dataclasses import replace

import numpy as np
import pytest
from lone_particle import Alone

import fem_battery as fb
from fem_battery.models.particles.shaped import TrueShape
from fem_battery.parameters.constants import FARADAY
from fem_battery.studies.compare.measures import difference

KOKAM = fb.load_cell("kokam")
FEW_NODES = fb.Resolution(elements=(1, 1, 1), degree=1)


def with_particles(name, cell=KOKAM, **changes):
    electrode = cell.electrodes[name]
    particles = [replace(electrode.particles[0], **changes)]
    return replace(cell, **{name: replace(electrode, particles=particles)})


def run(cell, step="Discharge at 1C"):
    return fb.simulate(cell, step, resolution=FEW_NODES)


def test_a_true_shape_sphere_matches_the_radial_particle():
    shape = TrueShape(fb.Lattice("sc", solid_fraction=0.3, radius=1e-6), mesh_resolution=10)
    shaped = run(with_particles("positive", model=shape))
    assert difference(shaped, run(KOKAM)).voltage_max_error < 2e-4
    assert shaped.lithium_drift < 1e-9


def test_a_true_shape_circle_matches_the_radial_cylinder_through_graphites_front():
    cylinders = with_particles("negative", shape="cylinder", radius=9.1e-6)
    shape = TrueShape(fb.Lattice("square", solid_fraction=0.3, radius=1e-6))
    shaped, radial = run(with_particles("negative", cylinders, model=shape)), run(cylinders)
    assert difference(shaped, radial).voltage_max_error < 2e-4
    ours, theirs = (
        each.profiles.particles[0].stoichiometry[-1, :, -1] for each in (shaped, radial)
    )
    assert ours == pytest.approx(theirs, abs=1e-4)  # the stepper's tolerance


def test_an_anisotropic_slab_has_the_exact_lag_of_its_slow_direction():
    """Under a steady flux q, a slab's surface leads its mean by q R / 3D, with D across it."""
    slab = fb.UnitCell([8e-6, 8e-6], [fb.Particle.slab([0, 0], 3e-6, "y")])
    material = replace(KOKAM.positive.particles[0].material, diffusivity=2e-12)
    material = replace(material, diffusivity_activation_energy=0)
    model = TrueShape(slab, anisotropy=(5, 0.3), mesh_resolution=8, degree=2)
    cell = with_particles("positive", shape="slab", radius=2e-6, material=material, model=model)
    solution = run(cell, "Discharge at 2C for 2 minutes")
    surface = solution.profiles.particles[1].stoichiometry[-1, :, -1].mean()
    area = cell.area * cell.positive.thickness * cell.positive.particles[0].surface_area
    flux = solution.current[-1] / (area * FARADAY * material.max_concentration)
    lag = surface - solution["Positive electrode SOC"][-1]
    # The flux at each of the two nodes still drifts a little.
    assert lag == pytest.approx(flux * 2e-6 / (3 * 0.3 * 2e-12), rel=1e-3)


def test_a_rank_may_hold_none_of_the_particles():
    circle = TrueShape(fb.Lattice("square", solid_fraction=0.3, radius=1e-6), degree=2)
    alone = Alone(circle, KOKAM.positive.particles[0].material, 1e-6, "sphere", count=0)
    none = alone.at_rest(0.5)
    alone.residual(0, none, none, none)
    alone.linearise(0, none, 1.0)
    alone.solve(none)
    assert none.size == 0 and not alone.nodal.reaction.any()


def test_the_two_scale_model_takes_its_shapes_from_the_geometry():
    circles = fb.Lattice("square", solid_fraction=0.39, radius=5e-6)
    options = {"positive": circles, "resolution": FEW_NODES}
    slow = fb.TwoScale(anisotropy=(0.02, 0.02))
    material = KOKAM.positive.particles[0].material
    slowed = replace(material, diffusivity=lambda y: 0.02 * material.diffusivity(y))
    step = "Discharge at 1C for 20 minutes"
    shaped = fb.simulate(KOKAM, step, model=slow, **options)
    radial = fb.simulate(with_particles("positive", material=slowed), step, **options)
    unchanged = fb.simulate(KOKAM, step, **options)
    gap = difference(unchanged, radial).voltage_rms_error
    assert difference(shaped, radial).voltage_rms_error < 0.02 * gap


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"geometry": np.ones(3)}, "expected a cell"),
        ({"geometry": "meshes/sc.toml", "degree": 9}, "at most 5"),
    ],
)
def test_a_bad_shape_is_refused(arguments, message):
    with pytest.raises(fb.InputError, match=message):
        TrueShape(**arguments)


def test_the_two_scale_model_refuses_another_particle_model():
    cell = fb.load_cell("kokam")
    core = replace(cell.positive.particles[0], model=fb.ShrinkingCore(poor=0.05, rich=0.95))
    cell = replace(cell, positive=replace(cell.positive, particles=core))
    discs = fb.Lattice("square", solid_fraction=0.4, radius=5e-6)
    with pytest.raises(fb.InputError, match="remove the particle model"):
        fb.simulate(cell, "Rest for 1 s", model="two-scale", positive=discs)
