"""B and the area of the shape behind the voxels."""

import json

import numpy as np
import pytest
from image_cases import BASE, VOXEL
from scipy.ndimage import gaussian_filter, zoom

import fem_battery as fb
from fem_battery.cli.main import main

QUICK = {"voxel_size": VOXEL, "axis": 0, "estimate": True, "particles": "classes"}


def test_the_estimate_for_a_lattice_of_spheres_is_nearer_the_published_value_than_the_voxels():
    side = 32
    radius = side * (3 * 0.4 / (4 * np.pi)) ** (1 / 3)
    offsets = (np.indices((side,) * 3).T + np.array([0.21, 0.43, 0.37])) % side - side / 2
    image = (np.linalg.norm(offsets, axis=-1) < radius).astype("u1")
    found = fb.homogenise(image, boundary="periodic", axis=0, estimate=True)
    own, best = found.transport_tensor[0, 0], found.estimate.transport_tensor[0, 0]
    exact = 0.490  # Kushch 2013, to three digits
    assert abs(best - exact) < found.estimate.transport_error[0, 0] < (exact - own)
    assert best == pytest.approx(exact, rel=0.005)
    assert found.estimate.surface_area is None


@pytest.mark.parametrize("offsets", [(0.5, 0.5, 0.5), (0.21, 0.43, 0.37)])
def test_the_areas_error_bar_holds_where_spheres_overlap_alike_on_the_grid(offsets):
    image = (((np.indices((16,) * 3).T + np.array(offsets) - 8) ** 2).sum(axis=-1) < 100) * 1
    exact = (4 * np.pi * 10**2 - 6 * 2 * np.pi * 10 * 2) / 16**3 / VOXEL  # less six caps 2 high
    best = fb.homogenise(image, boundary="periodic", **QUICK).estimate
    miss = abs(best.surface_area - exact)
    assert miss < best.surface_area_error < 3 * miss


def test_gaps_that_are_narrower_than_a_voxel_conduct():
    side, fraction = 22, 0.65  # of a bcc lattice: the radius is 9.4 voxels, and the gaps 0.3
    radius = side * (3 * fraction / (8 * np.pi)) ** (1 / 3)
    points = np.indices((side,) * 3).T + np.array([0.21, 0.43, 0.37])
    image = sum(
        np.linalg.norm((points + shift) % side - side / 2, axis=-1) < radius
        for shift in (0, side / 2)
    )
    found = fb.homogenise(image, boundary="periodic", **QUICK)
    assert found.transport_tensor[0, 0] < 0.85 * 0.248  # Kushch 2013
    assert found.estimate.transport_tensor[0, 0] == pytest.approx(0.248, rel=0.02)


def test_stray_pore_voxels_react_if_they_lead_on_from_an_open_pore():
    near, far = np.ones((2, 16, 24), int)
    near[:, :4] = far[:, :4] = near[8, 6:13:3] = far[8, 10:17:3] = 0
    joined, closed = (fb.homogenise(each, boundary="periodic", **QUICK) for each in (near, far))
    assert joined.surface_area == pytest.approx(closed.surface_area, rel=0.01)
    # They have 12 faces, beside the slot's 32.
    assert joined.estimate.surface_area > 1.25 * closed.estimate.surface_area


def test_apertures_conduct_in_series_and_in_parallel_between_mirrors():
    layers = np.repeat([0, 1], [6, 10])[:, None] * np.ones((1, 16), int)
    options = {"porous": {1: (0.5, 0.1)}, "voxel_size": (2e-6, 1e-6), "estimate": True}
    best = fb.homogenise(layers, **options).estimate
    exact = 16 / (6 + 10 / 0.1), (6 + 10 * 0.1) / 16
    assert np.diag(best.transport_tensor) == pytest.approx(exact, rel=1e-4)


def test_the_estimate_restores_the_area_that_a_cubes_edges_lose():
    image = np.pad(np.ones((24,) * 3, "u1"), 8)
    exact = 6 * 24**2 / 40**3 / VOXEL
    found = fb.homogenise(image, boundary="periodic", **QUICK)
    miss = abs(found.estimate.surface_area - exact)
    assert miss < found.estimate.surface_area_error and miss < (exact - found.surface_area) / 3


def test_a_thin_coat_of_binder_does_not_upset_the_estimate_of_the_area():
    image = np.tile(np.repeat([0, 1, 2], [8, 7, 1]), (16, 2))  # every second wall is coated
    found = fb.homogenise(image, active=1, voxel_size=VOXEL, boundary="periodic", estimate=True)
    assert found.estimate.surface_area == pytest.approx(1 / (16 * VOXEL))


def test_a_porous_coat_of_one_voxel_does_not_turn_the_estimate_downwards():
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(32,) * 3), 2.5)
    labels = np.digitize(noise, np.quantile(noise, [0.4, 0.5]))
    options = {"active": 2, "porous": {1: (0.5, 0.1)}, "axis": 2}
    found = fb.homogenise(labels, estimate=True, **options)
    fine = np.digitize(
        zoom(noise, 2, grid_mode=True, mode="reflect"), np.quantile(noise, [0.4, 0.5])
    )
    own, finer = (each.transport_tensor[2, 2] for each in (found, fb.homogenise(fine, **options)))
    assert own < finer
    assert found.estimate.transport_tensor[2, 2] == pytest.approx(2 * finer - own, abs=finer - own)


def test_straight_slots_need_no_correction_and_their_scatter_is_in_the_error_bar():
    image = np.ones((16, 32), "u1")
    image[:, 4:8] = image[:, 16:28] = 0
    best = fb.homogenise(image, estimate=True).estimate
    assert best.transport_tensor == pytest.approx(np.diag([0.5, 0]))
    # Two quarters have B = 1/4 and two have 3/4.
    assert best.transport_error[0, 0] == pytest.approx(3.182 * np.std([0.25, 0.75] * 2, ddof=1) / 2)


def test_a_cell_is_built_from_the_voxels_unless_the_estimate_is_asked_for(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", BASE[:24, :24, :24])
    flags = ["--voxel-size", "4e-7", "--axis", "0", "--no-fields", "--estimate"]
    assert main(["homogenise", "a.npy", *flags, "-o", "saved"]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "saved/report.html").read_text()):
        assert "The shape behind the voxels" in text and "usually low" in text
    saved = fb.homogenise("saved")
    assert saved.transport_tensor[0, 0] == fb.homogenise("a.npy", axis=0).transport_tensor[0, 0]
    for source, flag in ((saved, []), (saved.estimate, ["--estimate"])):
        assert (
            main(["simulate", "kokam", "--positive", "saved", *flag, "--export-bpx", "a.json"]) == 0
        )
        written = json.loads((tmp_path / "a.json").read_text())["Parameterisation"]
        electrode = written["Positive electrode"]
        area = electrode["Surface area per unit volume [m-1]"]
        assert electrode["Transport efficiency"] == pytest.approx(source.transport_tensor[0, 0])
        assert area == pytest.approx(source.surface_area * saved.open_to["first"].area)
        assert area * electrode["Particle radius [m]"] / 3 == pytest.approx(saved.active_fraction)


def test_an_estimate_that_cannot_be_made_is_refused():
    with pytest.raises(fb.InputError, match="at least 16 voxels"):
        fb.homogenise(BASE[:8], estimate=True)
    with pytest.raises(fb.InputError, match="Choose one"):
        fb.homogenise(BASE, estimate=True, gap=0.1)
    with pytest.raises(fb.InputError, match="no estimate"):
        fb.homogenise(BASE[:8], axis=0).estimated()
