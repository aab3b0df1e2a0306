"""Size distributions, and the area between each pair of labels."""

import json
from pathlib import Path

import numpy as np
import pytest
from image_cases import BASE, VOXEL, particle_ids
from scipy.spatial.distance import cdist

import fem_battery as fb
from fem_battery.cli.main import main

STEP = 0.005  # diameters are rounded to steps of 1%


def measured(image, voxel_size=VOXEL, **options):
    options |= {"sizes": True, "axis": 0, "particles": "classes"}
    return fb.homogenise(image, voxel_size=voxel_size, **options)


def test_layers_have_their_thickness_and_area_even_across_a_periodic_face():
    layers = np.repeat([0, 1, 2, 1, 0], [2, 12, 4, 6, 6])[:, None, None] * np.ones((1, 3, 2), int)
    found = measured(layers, (2e-6, 1e-6, 1e-6), active=1, boundary="periodic")
    pore, active, inert = (found.sizes[name] for name in ("pore", "active", "inert"))
    assert [pore["D50"], inert["D50"]] == pytest.approx([16e-6, 8e-6], rel=STEP)
    # A third of the active material is in the thinner layer.
    assert [active["D33"], active["D34"]] == pytest.approx([12e-6, 24e-6], rel=STEP)
    assert found.interface_areas == pytest.approx({"0/1": 2 / 60e-6, "0/2": 0, "1/2": 2 / 60e-6})


def test_two_spheres_have_their_diameters_and_areas():
    points = np.moveaxis(np.indices((36, 22, 22)), 0, -1) + 0.3
    large, small = (np.linalg.norm(points - [at, 11, 11], axis=-1) for at in (11, 28))
    found = measured((large < 9) + 2 * (small < 6))
    sizes = found.sizes["active"]  # the small one has 23% of the volume
    # The ball's centre is a voxel's, which is up to 0.87 from the sphere's.
    assert [sizes["D15"], sizes["D60"]] == pytest.approx([12 * VOXEL, 18 * VOXEL], abs=1.74 * VOXEL)
    areas = 4 * np.pi * np.array([81, 36, 0]) / large.size / VOXEL
    assert list(found.interface_areas.values()) == pytest.approx(areas, rel=0.02)


def test_local_thickness_is_that_of_the_largest_ball_over_each_voxel():
    image, sides = BASE[:12, :10, :9], np.array([1.5, 1, 2]) * VOXEL
    pores, solid = (np.argwhere(image == label) * sides for label in (0, 1))
    radii = cdist(pores, solid).min(axis=1)
    exact = 2 * np.where(cdist(pores, pores) < 0.999999 * radii, radii, 0).max(axis=1)
    expected = np.percentile(exact, range(1, 100), method="inverted_cdf")
    assert list(measured(image, sides).sizes["pore"].values()) == pytest.approx(expected, rel=STEP)


def test_labelled_particles_have_their_diameters_in_every_output(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    image = particle_ids()[:18]  # which cuts 16 of 48
    np.save("a.npy", image)
    flags = ["--voxel-size", "4e-7", "--axis", "0", "--no-fields", "--particles", "classes"]
    assert main(["homogenise", "a.npy", *flags, "--sizes", "-o", "out"]) == 0
    exact = np.cbrt(6 / np.pi * np.count_nonzero(image == 1)) * VOXEL
    for text in (capsys.readouterr().out, Path("out/report.html").read_text()):
        assert "16 of the 48 particles touch" in text and f"{1e6 * exact:.3g}" in text
    assert fb.homogenise("out").sizes["particles"]["D1"] == pytest.approx(exact)
    rows = Path("out/particle_diameters.csv").read_text().splitlines()[1:]
    assert [row.endswith("True") for row in rows] == [False] * 32 + [True] * 16
    table = np.loadtxt("out/size_distributions.csv", delimiter=",", skiprows=1)
    assert table[49, [0, -1]] == pytest.approx([50, exact])


def test_sizes_need_a_voxel_size():
    with pytest.raises(fb.InputError, match="Give --voxel-size"):
        fb.homogenise(BASE, sizes=True)


def test_a_stored_result_keeps_its_sizes_and_its_faces():
    path = Path(__file__).parents[1] / "data" / "properties_sizes_v1.json"
    stored, again = json.loads(path.read_text()), json.loads(fb.homogenise(path).to_json())
    assert all(again[key] == stored[key] for key in ("sizes", "interface_areas", "open_to"))


def test_particles_keep_their_sizes_where_periodic_faces_do_not_match(monkeypatch):
    cells, within = np.divmod(np.indices((24, 24, 24)), 6)
    image = (1 + np.ravel_multi_index(cells, (4, 4, 4))) * (within % 5 > 0).all(axis=0)
    monkeypatch.setattr("fem_battery.homogenisation.voxels.image.unmatched_axes", lambda _: [0])
    options = {"voxel_size": 1e-6, "sizes": True, "axis": 1, "particles": "classes"}
    with pytest.warns(fb.ModelWarning, match="do not match"):
        found = fb.homogenise(image, boundary="periodic", **options)
    assert found.sizes["particles"]["D50"] == pytest.approx(1e-6 * np.cbrt(6 / np.pi * 64))
