"""What ``homogenise`` finds or assumes of an image reaches the user, the cell and its export."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from image_cases import BASE, VOXEL, blind_and_linked, three_phase

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.homogenisation.voxels import image as analysis

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("base.npy", BASE)
    return tmp_path


def test_the_computed_conductivity_reaches_the_cell_and_its_export(tmp_path):
    found = fb.homogenise(BASE, voxel_size=VOXEL, conductivity={1: 1e-3}, particles="classes")
    run = fb.simulate("kokam", "Discharge at 2C for 60 s", positive=found)
    # Kokam's own conductivity gives 4.052 V. Pores that open on a face add a millivolt or two.
    assert run.voltage[-1] == pytest.approx(3.656, abs=3e-3)
    assert f"→ {found.electronic_conductivity[0, 0]:.4g}" in run.notes[0]
    fb.write_bpx(fb.with_microstructure("kokam", positive=found), tmp_path / "cell.json")
    exported = fb.load_cell(tmp_path / "cell.json").positive.conductivity
    assert exported == pytest.approx(found.electronic_conductivity[0, 0])


def test_conductors_that_do_not_cross_leave_the_cells_own_value_with_a_warning():
    image = BASE[:16, :16, :16].copy()
    image[5, 5, 5] = 2
    found = fb.homogenise(image, voxel_size=VOXEL, conductivity={2: 100})
    with pytest.warns(fb.ModelWarning, match="own electronic conductivity is kept"):
        cell = fb.with_microstructure("kokam", positive=found)
    assert cell.positive.conductivity == fb.load_cell("kokam").positive.conductivity


def test_a_seam_is_no_surface_and_gets_a_warning():
    with pytest.warns(fb.ModelWarning, match="do not match across axis 0 or 1 or 2"):
        wrapped = fb.homogenise(BASE, voxel_size=VOXEL, boundary="periodic")
    assert wrapped.surface_area == pytest.approx(4.05e5, rel=5e-3)  # 4.80e5 with the seams
    periodic = np.pad(BASE[:12, :12, :12], (0, 12), "symmetric")
    shifted = fb.homogenise(np.roll(periodic, 5, (0, 1, 2)), boundary="periodic")
    assert not any("do not match" in note for note in shifted.notes)


def test_every_note_reaches_the_run_its_report_and_the_export(here, capsys):
    np.save("three_phase.npy", three_phase())
    (here / "case.toml").write_text(
        'cell = "kokam"\nsteps = "Rest for 1 s"\npositive = "three_phase.npy"\n'
        "[image]\nvoxel_size = 0.4e-6"
    )
    assert main(["simulate", "case.toml", "-o", "out", "--export-bpx", "cell.json"]) == 0
    texts = [(here / name).read_text() for name in ("out/report.html", "out/summary.json")]
    for text in (capsys.readouterr().out, *texts, (here / "cell.json").read_text()):
        assert "Labels 1, 2 are all taken as active" in text
        assert "0 as pore (35.0%)" in text


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_the_terminal_says_which_label_is_pore_and_warns_of_true(here, capsys, flags):
    np.save("true_is_pore.npy", BASE == 0)
    assert main(["homogenise", "true_is_pore.npy", "--axis", "0", *flags]) == 0
    out, err = capsys.readouterr()
    assert "0 as pore (65.0%), 1 as active material (35.0%)" in (err if flags else out)
    assert "PoreSpy and TauFactor mean pore by True, which gives 0.35" in err
    assert main(["homogenise", "true_is_pore.npy", "--axis", "0", "--pore", "0"]) == 0
    assert not capsys.readouterr().err


@pytest.mark.parametrize("size", [VOXEL, [1e-6, VOXEL, VOXEL]])
def test_a_file_of_one_slice_is_a_2d_image(here, size):
    tifffile.imwrite("one_slice.tif", BASE[:1])
    with pytest.warns(fb.ModelWarning, match="section's B is not the electrode's"):
        found = fb.homogenise("one_slice.tif", voxel_size=size)
    flat = fb.homogenise(BASE[0], voxel_size=VOXEL)
    assert np.array_equal(found.transport_tensor, flat.transport_tensor)
    assert found.surface_area == flat.surface_area
    with pytest.raises(fb.InputError, match="one voxel thick along x"):
        fb.with_microstructure("kokam", positive=fb.homogenise(BASE[:1], voxel_size=VOXEL))


def test_only_periodic_boundaries_give_principal_axes(tmp_path):
    tilted = (np.indices((128, 128)).sum(0) % 32 < 16).astype("u1")
    mirrored = fb.homogenise(tilted, porous={1: (0.5, 0.1)}, output=tmp_path, fields=False)
    assert "Principal value" not in (tmp_path / "report.html").read_text()
    with pytest.raises(fb.InputError, match="periodic boundaries"):
        _ = mirrored.principal_axes
    values, axes = fb.homogenise(tilted, porous={1: (0.5, 0.1)}, boundary="periodic").principal_axes
    assert values == pytest.approx([2 / 11, 0.55], rel=1 / 16)  # a staircase of 16 voxels a layer
    assert abs(axes) == pytest.approx(np.full((2, 2), 0.5**0.5))


@pytest.mark.parametrize("model", ["p2d", "resolved"])
def test_a_pore_that_opens_on_the_separator_reacts(model):
    options, volts, areas = {"voxel_size": 2e-6}, [], []
    for image in blind_and_linked():
        found = fb.homogenise(image, axis=0, **options)
        given = {"positive": found}
        if model == "resolved":
            given = {"positive": image, "model": fb.Resolved(image=options)}
        volts.append(fb.simulate("kokam", "Discharge at 2C for 120 s", **given).voltage[-1])
        areas.append(found.surface_area)
    # Without the blind pore they are 67 mV and a factor of 3 apart.
    assert areas[0] == pytest.approx(areas[1], rel=0.01)
    assert volts[0] == pytest.approx(volts[1], abs=5e-3)


def test_a_pore_that_opens_only_on_the_collector_is_no_part_of_a_region(here):
    x, y = np.indices((16, 24))
    open_ = ((y < 14) | ((y < 20) & (x % 4 < 2))).astype("u1")
    image = open_.copy()
    image[:7, 4:7] = 0
    np.save("blind.npy", image)
    for name, flip in (("negative", False), ("positive", True)):
        options = {"voxel_size": 1e-6, "flip": flip, "electrode": name}
        Path("saved.json").write_text(fb.homogenise(image, **options).to_json())
        ours, exact = (
            getattr(fb.with_microstructure("kokam", **{name: each}), name)
            for each in (
                "saved.json",
                fb.homogenise(np.where(image < open_, 2, open_), active=1, **options),
            )
        )
        (particles,), (expected,) = ours.particles, exact.particles
        assert ours.porosity == pytest.approx(exact.porosity)
        assert particles.surface_area == pytest.approx(expected.surface_area)
        assert np.allclose(particles.model.stiffness, expected.model.stiffness)
        assert any("is left out: it is not open to" in note for note in ours.notes)
    both = fb.with_microstructure("kokam", separator="saved.json", positive=["saved.json"] * 2)
    whole = (image == 0).mean()
    assert both.separator.porosity == pytest.approx(whole)
    assert both.positive.porosity.values == pytest.approx((whole, exact.porosity))

    with pytest.warns(fb.ModelWarning, match="found for a positive electrode"):
        fb.with_microstructure("kokam", negative="saved.json")
    older = replace(fb.homogenise("saved.json"), open_to={})
    assert "count too" in fb.with_microstructure("kokam", positive=older).positive.notes[-1]
    Path("case.toml").write_text('cell = "kokam"\nnegative = "blind.npy"\nimage.voxel_size = 1e-6')
    notes = " ".join(fb.read_case("case.toml").simulated_cell().negative.notes)
    assert "not open to the last slice" in notes and "found for" not in notes


def test_b_from_another_porosity_is_reported_and_may_keep_its_tortuosity(here):
    found = fb.homogenise(BASE, output="saved", fields=False)
    kokam = fb.load_cell("kokam").positive

    def case(keep):
        (here / "case.toml").write_text(
            f'[cell]\nbase = "kokam"\npositive.transport = {{ file = "saved"{keep} }}'
        )
        return fb.read_case("case.toml")

    with pytest.warns(fb.ModelWarning, match='tortuosity changes from.*keep = "tortuosity"'):
        cell = case("").cell
    assert np.array_equal(cell.positive.transport, found.transport_tensor)
    notes = " ".join(fb.simulate(cell, "Rest for 1 s").notes)
    before, after = kokam.transport, found.transport_tensor[0, 0]
    assert f"B_00 {before:.4g} → {after:.4g}" in notes and "0 as pore" in notes
    assert f"tortuosity {kokam.porosity / before:.4g} → {kokam.porosity / after:.4g}" in notes
    kept = case(', keep = "tortuosity"').cell.positive
    assert kept.porosity / np.diag(kept.transport) == pytest.approx(found.tortuosity)


def test_compare_says_that_a_crop_is_narrower_than_a_particle():
    x, y = np.indices((24, 4))
    image = ((x % 12 - 5.5) ** 2 + (y + 2) ** 2 < 22).astype("u1")  # the caps of large discs
    image[:, 0] = 1
    image = np.pad(image, [(0, 0), (2, 0)], constant_values=1)
    model = fb.Resolved(image={"voxel_size": 2e-6})
    comparison = fb.compare("kokam", "Discharge at 1C for 5 s", positive=image, model=model)
    assert "12 µm wide, which is narrower than a particle" in comparison.verdict
    assert "Take a width of at least" in comparison.verdict
    assert "for this microstructure" not in comparison.verdict
    # A long, thin image fills its picture.
    thin = fb.simulate("kokam", "Rest for 1 s", positive=image, model=model)
    heights = [draw().axes[0].get_ylim() for draw in thin.figures.values()]
    assert heights == [pytest.approx((0, 12))] * 2


def test_a_saved_result_records_how_it_was_made(here):
    options = {"crop": "4:24,:16,-12:", "voxel_size": VOXEL, "conductivity": {1: 2.0}}
    found = fb.homogenise("base.npy", output="out", fields=False, **options)
    assert json.loads((here / "out/properties.json").read_text())["provenance"] == {
        "source": "base.npy",
        "version": fb.__version__,
        "crop": "4:24,0:16,28:40",
        "through": 0,
        "flip": False,
        "shape": [20, 16, 12],
        "voxel_size": [VOXEL] * 3,
        "labels": {"0": "pore", "1": "active"},
        "conductivity": [[1, 2.0]],
        "boundary": "mirror",
    }
    assert fb.homogenise("out").provenance == found.provenance
    disc = fb.homogenise(fb.Lattice("square", solid_fraction=0.2, radius=1e-6), degree=2)
    assert disc.provenance.items() >= {"source": "a Lattice", "degree": 2}.items()


def test_chi_has_the_papers_sign_and_the_file_says_so(tmp_path):
    image = np.repeat([0, 1], 4)[:, None] * np.ones((1, 3), int)
    fb.homogenise(image, porous={1: (0.5, 0.25)}, axis=0, output=tmp_path)
    header, _, body = (tmp_path / "fields_axis0_piece0.vti").read_bytes().partition(b'"raw">_')
    chi = np.frombuffer(body, "f4", 8, 8 + image.size + 8)
    # The flux, k (1 - chi'), is B = 0.4 throughout.
    assert np.diff(chi)[[0, -1]] == pytest.approx([1 - 0.4, 1 - 0.4 / 0.25], abs=2e-3)
    assert b"k grad(x_j - chi_j)" in header


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "positive: the geometry has no size"),
        (["--voxel-size", "4e-7", "--axis", "1"], "needs B along axis 0"),
        (["--voxel-size", "4e-7", "--electrode", "negative"], "a cell knows which"),
        (["--voxel-size", "4e-7", "--through", "3"], "through is 3"),
    ],
)
def test_bad_input_is_told_before_any_solve(here, capsys, monkeypatch, flags, message):
    monkeypatch.setattr(analysis, "conduct", None)
    regions = ["--separator", "base.npy", "--positive", "base.npy"]
    assert main(["simulate", "kokam", *regions, *flags, "-o", "out"]) == 2
    assert message in capsys.readouterr().err
    with pytest.raises(fb.InputError, match="no size"):
        fb.simulate("kokam", "Rest for 1 s", separator=BASE, positive=BASE)


def test_notes_do_not_make_two_regions_differ():
    separator = fb.load_cell("kokam").separator
    assert replace(separator, notes=["From a data sheet."]) == separator
