"""Particles that are solved as an image."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.geometry.files import read_bed_or_mesh
from fem_battery.geometry.spheres.bed import Bed
from fem_battery.geometry.spheres.voxels import voxelise
from fem_battery.microstructure import homogenise as entry
from fem_battery.studies.case import Case

UM = 1e-6


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dump(spheres, sides, flags="pp pp pp"):
    lines = ["ITEM: UNITS", "micro", "ITEM: TIMESTEP", 0, "ITEM: NUMBER OF ATOMS", len(spheres)]
    lines += [f"ITEM: BOX BOUNDS {flags}", *(f"0 {side}" for side in sides)]
    lines += ["ITEM: ATOMS x y z radius", *(" ".join(map(str, each)) for each in spheres)]
    Path("bed.dump").write_text("\n".join(map(str, lines)))
    return "bed.dump"


def labels(bed, shape):
    return np.array(list(voxelise(bed, shape).slices(range(shape[0]))))


@pytest.mark.parametrize("dim", [2, 3])
def test_each_voxel_has_the_phase_at_its_centre_for_every_shape(dim):
    at = UM * np.random.default_rng(0).uniform(-5, 15, (4, dim))
    particles = [
        fb.Particle.slab(at[0], UM, [5, 6, 0][:dim], phase="binder"),
        fb.Particle.ellipsoid(at[1], UM * np.array([7, 2, 3])[:dim], [0, 0, 30]),
    ]
    if dim == 3:
        particles += [
            fb.Particle.flake(at[2], 4 * UM, 2 * UM, [1, 2, 3], phase="binder"),
            fb.Particle.cylinder(at[3], UM, [0, 10, 8]),
        ]
    cell, shape = fb.UnitCell(UM * np.array([12, 10, 8])[:dim], particles), (23, 21, 17)[:dim]
    points = (np.indices(shape).reshape(dim, -1).T + 0.5) * cell.size / shape
    expected = 2 - cell.phase_at(points).reshape(shape)
    np.testing.assert_array_equal(labels(Bed(cell, cell.size), shape), expected)


def test_a_window_wraps_the_spheres_along_periodic_axes_only():
    spheres = np.random.default_rng(1).uniform([0, 0, 0, 1.5], [10, 10, 20, 2.5], (30, 4))
    file = dump(spheres, [10, 10, 20], "pp pp ff")
    Path("bed.toml").write_text(
        f'[spheres]\nfile = "{file}"\nwindow = {{ x = [0, 4], z = [0, 12] }}'
    )
    points = (np.indices((8, 20, 24)).reshape(3, -1).T + 0.5) / 2
    joins = points[:, None] - spheres[:, :3]
    joins[..., :2] = (joins[..., :2] + 5) % 10 - 5
    expected = (np.linalg.norm(joins, axis=-1) < spheres[:, 3]).any(axis=1)
    found = labels(read_bed_or_mesh(Path("bed.toml")), (8, 20, 24))
    np.testing.assert_array_equal(found.ravel(), expected)


def test_a_list_of_too_many_to_mesh_gives_the_lattices_known_values(monkeypatch):
    monkeypatch.setattr(entry, "_MESHED_SPHERES", 0)
    radius = 10 * (0.3 * 3 / 4 / np.pi) ** (1 / 3)
    file = dump([[1.23, 4.56, 7.89, radius]], [10] * 3)
    result = fb.homogenise(file, voxel_size=UM * 10 / 32, estimate=True, axis=0)
    assert "there are over 0" in " ".join(result.notes)
    assert result.porosity == pytest.approx(0.7, abs=2e-3)  # a count of 10,000 voxels
    # Rayleigh's series for insulating spheres on a cubic lattice. The aim for estimates is 2%.
    known = 1 - 3 * 0.3 / (2 + 0.3 - 0.978 * 0.3 ** (10 / 3))
    assert result.estimate.transport_tensor[0, 0] == pytest.approx(known, rel=0.02)
    assert result.transport_tensor[0, 0] < known
    assert result.estimate.surface_area == pytest.approx(0.9 / (UM * radius), rel=0.02)
    Path("saved.json").write_text(result.to_json())
    made = fb.homogenise("saved.json").provenance
    assert made == result.provenance and made["boundary"] == "periodic"
    assert made["spheres"]["unit"] == UM and made["spheres"]["box"]["z"] == [0, 10]


def test_a_cell_is_built_from_the_estimate_and_the_true_radii():
    # Chords through the voxels would join two sizes that are this close.
    sites = itertools.product((2.6, 7.6), repeat=3)
    file = dump([[*at, (2, 2.4)[n % 2]] for n, at in enumerate(sites)], [10] * 3, "pp pp ff")
    options = ["--voxel-size", "0.4e-6", "--axis", "0", "--estimate"]
    assert main(["simulate", "kokam", "--positive", file, *options, "--export-bpx", "a.json"]) == 0
    written = json.loads(Path("a.json").read_text())
    small, large = written["Parameterisation"]["Positive electrode"]["Particle"].values()
    assert large["Particle radius [m]"] / small["Particle radius [m]"] == pytest.approx(1.2)
    for words in ("Every face is a mirror", "true radii", "are the estimates"):
        assert words in written["Header"]["Description"]


def test_phases_reach_the_voxels():
    phases = [fb.Phase("binder", porosity=0.5, transport=0.2), fb.Phase("active", conductivity=8)]
    layers = [
        fb.Particle.slab([UM, 0], 2 * UM),
        fb.Particle.slab([3 * UM, 0], 2 * UM, phase="binder"),
    ]
    result = fb.homogenise(fb.UnitCell([8 * UM] * 2, layers, phases=phases), voxel_size=UM / 4)
    assert result.porosity == pytest.approx(0.5 + 0.25 * 0.5)
    np.testing.assert_allclose(np.diag(result.transport_tensor), [0, 0.5 + 0.25 * 0.2], atol=1e-6)
    assert result.electronic_conductivity[1, 1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"voxel_size": 1e-10}, "GB of memory.*--voxel-size above"),
        ({"voxel_size": UM, "degree": 2}, "voxelised, as a voxel size is given"),
        ({"voxel_size": UM, "pore": 1}, "only be for images"),
        ({"axis": 0}, "give --voxel-size"),
    ],
)
def test_an_option_that_cannot_be_met_is_refused(options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.homogenise(fb.Lattice("sc", solid_fraction=0.3, radius=5 * UM), **options)


def exported(*arguments):
    assert main(["simulate", "kokam", *arguments, "--export-bpx", "a.json"]) == 0
    return json.loads(Path("a.json").read_text())["Header"]["Description"]


def small_bed():
    sites = itertools.product((2.6, 7.6), repeat=3)
    file = dump([[*at, 2.7] for at in sites], [10] * 3, "pp pp ff")
    Path("bed.toml").write_text(f'voxel_size = 0.6e-6\n[spheres]\nfile = "{file}"')
    return "bed.toml"


def test_a_cell_says_when_it_passes_over_a_saved_estimate():
    Path("saved.json").write_text(fb.homogenise(small_bed(), estimate=True, axis=0).to_json())
    assert "not their estimates" in exported("--positive", "saved.json")
    assert "not their estimates" not in exported("--positive", "saved.json", "--estimate")


def test_particles_beside_an_image_say_which_options_were_not_theirs():
    np.save("image.npy", np.indices((6, 6, 6))[1] % 3 > 0)
    options = "--pore", "0", "--voxel-size", "2e-6", "--particles", "solid"
    words = exported("--negative", small_bed(), "--positive", "image.npy", *options)
    assert "Negative: Only the run's images take pore, voxel_size" in words


def test_a_negative_beds_solid_is_found_for_its_own_face():
    case = Case(
        cell=fb.load_cell("kokam"),
        options={"negative": small_bed()},
        image_options={"particles": "solid"},
    )
    (made,) = case.homogenised({}).options["negative"]
    assert made.solid and made.provenance["electrode"] == "negative"


def test_an_option_of_images_is_refused_for_a_later_list_before_any_solve(monkeypatch, capsys):
    np.save("image.npy", np.eye(4, dtype=int))
    monkeypatch.setattr("fem_battery.microstructure.batch.homogenise", None)
    assert main(["homogenise", "image.npy", small_bed(), "--pore", "1"]) == 2
    assert "only be for images" in capsys.readouterr().err
