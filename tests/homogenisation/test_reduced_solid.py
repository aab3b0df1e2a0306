"""The particle that is made from an image's own solid."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from image_cases import BASE, VOXEL, particle_ids

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.studies.compare.measures import difference

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
SMALL = BASE[:16, :16, :16]


def solid_of(image, voxel_size=VOXEL, **options):
    return fb.homogenise(image, voxel_size=voxel_size, particles="solid", axis=0, **options)


def ball(shape, centre, radius):
    axes = zip(np.indices(shape, sparse=True), centre, strict=True)
    return sum((i + 0.5 - at) ** 2 for i, at in axes) < radius**2


def lag(solid):
    """How far the surface leads the mean under a steady, even flux, in units of flux L / D."""
    volumes = np.array(solid.volumes)
    load = np.pad(solid.areas, (0, volumes.size - len(solid.areas))) - volumes
    return load @ np.linalg.lstsq(solid.stiffness, load, rcond=1e-10)[0]


@pytest.mark.parametrize(
    ("image", "options", "exact"),
    [
        (np.indices((4, 50, 3))[1] >= 10, {"boundary": "periodic"}, 1 / 3),
        (np.indices((4, 50, 3))[1] >= 10, {"voxel_size": (3e-6, 1e-6, 2e-6)}, 1 / 3),
        (ball((70, 70), (35.2, 34.9), 30), {}, 2 / 4),
        (ball((30, 30, 30), (0, 0, 0), 26), {}, 3 / 5),
    ],
    ids=["slab", "mirrored slab of long voxels", "cylinder", "sphere"],
)
def test_simple_shapes_have_their_exact_steady_profile(image, options, exact):
    # R/3, R/4 and R/5. Eight knots of depth leave a few per cent. A sphere's staircase reaches up
    # to 0.87 voxels inside it, and the lag goes as the fourth power of the radius that is left.
    tolerance = 4 * 0.87 / 26 if exact == 3 / 5 else 0.04
    assert lag(solid_of(image, **options).solid) == pytest.approx(exact, rel=tolerance)


def test_bodies_that_do_not_touch_exchange_no_lithium():
    large, small = ball((70, 44), (22, 22), 20), ball((70, 44), (58, 22), 7)
    solid = solid_of(large | small).solid
    root = np.sqrt(solid.volumes)
    rates, modes = np.linalg.eigh(solid.stiffness / np.outer(root, root))
    # Lithium that enters by area, and then rests, leaves each disc at a level of its own.
    still = modes[:, rates < 1e-3]
    entered = np.pad(solid.areas, (0, root.size - len(solid.areas))) / root
    levels = still @ (still.T @ entered) / root
    variance = solid.volumes @ (levels - 1) ** 2
    assert variance == pytest.approx(2 * (20**2 + 7**2) / (20 + 7) ** 2 - 1, rel=0.1)


def test_separate_particles_stay_size_classes_by_default():
    separate = np.pad(particle_ids()[:8, :8, :8], 1)
    assert fb.homogenise(separate, voxel_size=VOXEL).solid is None
    assert fb.homogenise(SMALL, voxel_size=VOXEL).solid is not None
    assert fb.homogenise(SMALL, voxel_size=VOXEL, particles="classes").solid is None


def test_buried_active_material_holds_lithium_but_passes_none():
    image = np.repeat([0, 1, 2, 1], [2, 6, 1, 3])[None] * np.ones((5, 1), int)
    solid = solid_of(image, active=1).solid
    assert solid.volumes[-1] == pytest.approx(3 / 9) and not any(solid.stiffness[-1])


def test_p2d_with_the_solid_follows_the_resolved_model_where_size_classes_do_not():
    # Thin fins on a thick wall, which fill first and then pass their lithium on.
    x, y = np.indices((16, 24))
    image = ((y < 10) | ((y < 20) & (x % 4 < 2))).astype("u1")
    kokam, options = fb.load_cell("kokam"), {"voxel_size": 1e-6}
    cell = replace(kokam, positive=replace(kokam.positive, thickness=16e-6))
    step = "Discharge at 0.5C until 3.5 V"
    resolved = fb.simulate(cell, step, positive=image, model=fb.Resolved(image=options))
    solid, classes = (
        fb.simulate(cell, step, positive=fb.homogenise(image, particles=kind, **options))
        for kind in (None, "classes")
    )
    ours, theirs = difference(solid, resolved), difference(classes, resolved)
    assert ours.voltage_rms_error < 5e-3 < theirs.voltage_rms_error / 2
    assert abs(ours.capacity_error) < abs(theirs.capacity_error) / 2
    assert solid.lithium_drift < 1e-11


def test_a_graphite_solid_in_layers_conserves_lithium_and_stays_in_range():
    layers = [
        solid_of(SMALL, 2e-6, electrode="negative"),
        fb.homogenise(SMALL, voxel_size=1e-6, particles="classes"),
    ]
    cell = fb.with_microstructure("kokam", negative=layers)
    position = np.array([0.25, 0.75])
    areas = sum(cell.negative.surface_area_at(each, position) for each in cell.negative.particles)
    open_ = layers[0].open_to["last"].area, layers[1].open_to["either"].area
    assert areas == pytest.approx(np.multiply(open_, [each.surface_area for each in layers]))
    run = fb.simulate(cell, ["Discharge at 4C", "Charge at 2C for 200 s"])
    assert run.lithium_drift < 1e-11
    low, high = np.array([ends for name, ends in run.ranges.items() if "stoich" in name]).T
    assert low.min() > -1e-3 and high.max() < 1 + 1e-3  # inner nodes may overshoot a little
    profile = run.profiles.particles[0]
    assert (np.diff(profile.r) > 0).all() and profile.r[-1] == 1


def test_the_solid_is_saved_and_may_be_passed_over(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = solid_of(SMALL, output="saved", fields=False)
    assert fb.homogenise("saved").solid.stiffness == found.solid.stiffness
    run = ["simulate", "kokam", "--positive", "saved", "--step", "Rest for 1 s", "--no-fields"]
    for flags in ([], ["--particles", "classes"]):
        assert main([*run, *flags, "-o", "out"]) == 0
        solution = fb.load_solution("out")
        assert any("own solid" in note for note in solution.notes) == (not flags)
        assert len(solution.profiles.particles) == 1 + (len(found.particles) if flags else 1)
    record = json.loads(Path("saved/properties.json").read_text())
    record["solid"]["stiffness"][0][0] *= 2
    Path("edited.json").write_text(json.dumps(record))
    with pytest.raises(fb.InputError, match="solid: stiffness must be"):
        fb.homogenise("edited.json")


def test_a_cell_with_a_solid_is_exported_and_takes_another_geometry(tmp_path):
    found = solid_of(SMALL)
    cell = fb.with_microstructure("kokam", positive=found)
    with pytest.warns(fb.ModelWarning, match="solid becomes a sphere"):
        fb.write_bpx(cell, tmp_path / "cell.json")
    (sphere,) = fb.load_cell(tmp_path / "cell.json").positive.particles
    assert sphere.surface_area == pytest.approx(found.surface_area)
    assert sphere.radius == pytest.approx(3 * found.active_fraction / found.surface_area)
    again = fb.with_microstructure(cell, positive=replace(found, solid=None))
    assert all(each.model is None for each in again.positive.particles)


def test_a_material_with_a_model_of_its_own_keeps_it():
    kokam, core = fb.load_cell("kokam"), fb.ShrinkingCore(poor=0.3, rich=0.9)
    particles = replace(kokam.positive.particles[0], model=core)
    cell = replace(kokam, positive=replace(kokam.positive, particles=particles))
    built = fb.with_microstructure(cell, positive=solid_of(SMALL)).positive
    assert all(each.model is core for each in built.particles)
    assert not any("own solid" in note for note in built.notes)


ON_RANKS = """
import sys, warnings
sys.path.insert(0, "tests")
from fem_battery.support.parallel import MPI
import numpy as np
from image_cases import BASE, particle_ids
from fem_battery import homogenise

warnings.simplefilter("ignore")
half_empty = np.concatenate([BASE[:8, :16, :16], np.zeros((10, 16, 16), "u1")])
periodic = np.roll(np.pad(BASE[:9, :9, :9], (0, 9), "symmetric"), 4, (0, 1, 2))
images = BASE[:17, :16, :18], half_empty, periodic, particle_ids()[4:20, :16, :16]
for image, boundary in zip(images, ["mirror", "mirror", "periodic", "periodic"]):
    options = {"boundary": boundary, "particles": "solid", "estimate": image is images[0]}
    options["sizes"] = image is periodic
    two, one = (
        homogenise(image, voxel_size=1e-6, axis=0, comm=comm, **options)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert two.solid == one.solid and two.sizes == one.sizes
    np.testing.assert_allclose(*([*each.interface_areas.values()] for each in (two, one)))
    np.testing.assert_allclose(*([s.area for s in each.open_to.values()] for each in (two, one)))
    for name in "volumes", "areas", "stiffness":  # the coordinates are solved to about 1e-3
        ours, theirs = (np.array(getattr(each.solid, name)) for each in (two, one))
        np.testing.assert_allclose(ours, theirs, atol=5e-3 * theirs.max())
    for name, value in vars(one.estimate).items() if one.estimate else ():
        np.testing.assert_allclose(getattr(two.estimate, name), value, rtol=1e-3, atol=1e-6)
"""


def test_two_ranks_find_the_solid_the_sizes_and_the_estimate_that_one_does(python):
    done = python("-c", ON_RANKS, ranks=2, timeout=200)
    assert done.returncode == 0, done.stderr


def test_a_stored_result_with_a_solid_and_an_estimate_still_makes_a_cell():
    path = Path(__file__).parents[1] / "data" / "properties_image_v1.json"
    saved = fb.homogenise(path)
    assert saved.provenance["source"] == "fins.npy"
    (particles,) = fb.with_microstructure("kokam", positive=saved.estimated()).positive.particles
    assert particles.model.volumes == tuple(json.loads(path.read_text())["solid"]["volumes"])
    assert particles.surface_area == pytest.approx(saved.estimate.surface_area)
