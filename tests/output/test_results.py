import json
import re
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from vtk_files import read_vtu

import fem_battery as fb
from fem_battery import InputError, ModelWarning
from fem_battery.output.charts import Chart, Line, Panel
from fem_battery.output.folder import staged
from fem_battery.output.page import new_figure
from fem_battery.output.plots import plot_through_cell
from fem_battery.results.solution import Measurement

SAMPLE = Path(__file__).parents[1] / "data" / "solution_v1"


@pytest.fixture
def solution():
    return fb.load_solution(SAMPLE)


def test_the_first_stored_format_still_opens(solution):
    assert [step.duration for step in solution.steps] == [601, 60]
    assert solution.time[-1] == 661
    assert solution.measurements[0].measured.tolist() == [4.153, 4.087, 3.912, 4.02]
    assert list(solution.profiles.regions) == ["negative", "separator", "positive"]


def test_a_solution_comes_back_bit_for_bit(tmp_path):
    before = fb.simulate("kokam", ["Discharge at 3C for 1 minute", "Rest for 10 s"])
    before.save(tmp_path, report=False)
    after = fb.load_solution(tmp_path)
    assert (after.steps, after.ranges) == (before.steps, before.ranges)
    np.testing.assert_equal(after.series, before.series)
    for old, new in zip(before.profiles.particles, after.profiles.particles, strict=True):
        np.testing.assert_equal(vars(new), vars(old))
    np.testing.assert_equal(*(vars(replace(s.profiles, particles=())) for s in (before, after)))


def test_a_newer_format_or_a_damaged_file_is_refused(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    (folder / "profiles.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(InputError, match="incomplete"):
        fb.load_solution(folder)
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"format_version": 2}))
    with pytest.raises(InputError, match="format_version is 2"):
        fb.load_solution(folder)


@pytest.mark.parametrize("key", ["steps", "ranges", "inputs", "measurements", "notes", "files"])
def test_a_summary_that_was_edited_badly_is_refused(key, tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {key: 1}))
    with pytest.raises(InputError, match="incomplete"):
        fb.load_solution(folder)


def test_a_key_that_a_later_release_adds_to_a_step_does_no_harm(solution, tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    summary = json.loads((folder / "summary.json").read_text())
    summary["steps"][0]["energy"] = 1.0
    (folder / "summary.json").write_text(json.dumps(summary))
    assert fb.load_solution(folder).steps == solution.steps


def test_a_solution_prints_as_a_few_lines(solution):
    assert "2 steps" in repr(solution) and len(repr(solution)) < 300
    assert "Final voltage" in str(solution)


def test_a_skipped_step_adds_no_curve_to_the_profiles():
    solution = fb.simulate("kokam", ["Discharge at 1C for 60 s", "Discharge at 1C until 4.5 V"])
    labels = [line.label for line in plot_through_cell(solution.profiles).rows[0][0].lines]
    assert solution.steps[1].ended_by == "skipped" and len(set(labels)) == len(labels)


@pytest.mark.parametrize(
    "wrong", [{"steps": None}, {"nernstian": "no"}, {"resolution": 5}, {"checkpoint": True}]
)
def test_an_argument_of_the_wrong_kind_is_named(wrong):
    with pytest.raises(InputError, match=f"{next(iter(wrong))} is"):
        fb.simulate(**{"cell": "kokam", "steps": "Rest for 1 s"} | wrong)


def test_paraview_files_hold_the_profiles(solution, tmp_path):
    solution.save(tmp_path, report=False)
    profiles = solution.profiles
    stoichiometry = np.concatenate([each.stoichiometry[-1].ravel() for each in profiles.particles])
    for part, name, expected in (
        ("cell", "Electrolyte potential [V]", profiles.electrolyte_potential[-1]),
        ("particles", "Stoichiometry", stoichiometry),
    ):
        frames = ElementTree.parse(tmp_path / f"{part}.pvd").findall(".//DataSet")
        assert [float(frame.get("timestep")) for frame in frames] == [0, 601, 661]
        found = read_vtu(tmp_path / frames[-1].get("file"))[name]
        np.testing.assert_array_equal(found[:, 0], expected)


def test_earlier_results_are_replaced_aloud_and_other_files_are_kept(solution, tmp_path):
    solution.save(tmp_path, report=False)
    (tmp_path / "profiles" / "mine.txt").write_text("mine")
    (tmp_path / "report.html").write_text("mine too")
    with pytest.warns(ModelWarning) as caught:
        replace(solution, profiles=None, measurements=()).save(tmp_path)
    assert "earlier run" in str(caught[0].message)
    assert "kept as report.old.html" in str(caught[1].message)
    left = {path.name for path in tmp_path.rglob("*.*")}
    assert left == {"mine.txt", "report.old.html", "report.html", "summary.json", "timeseries.csv"}
    assert (tmp_path / "report.old.html").read_text() == "mine too"


def test_a_save_that_fails_changes_nothing(solution, tmp_path):
    solution.save(tmp_path, report=False)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(ZeroDivisionError):
        replace(solution, figures={"A picture that fails": lambda: 1 / 0}).save(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_added_files_join_the_result_and_go_with_it(solution, tmp_path):
    solution.save(tmp_path, report=False)
    (tmp_path / "fields.pvd").write_text("mine")
    with pytest.warns(ModelWarning, match="kept as fields.old.pvd") as caught:
        for text in ("first", "second"):
            with staged(tmp_path, adding=True) as stage:
                (stage / "fields.pvd").write_text(text)
    assert len(caught) == 1 and (tmp_path / "fields.pvd").read_text() == "second"
    with pytest.warns(ModelWarning, match="earlier run"):
        solution.save(tmp_path, report=False)
    assert [path.read_text() for path in tmp_path.glob("fields*")] == ["mine"]


def test_a_summary_cannot_claim_a_file_outside_its_folder(solution, tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    (tmp_path / "thesis.tex").write_text("mine")
    summary = json.loads((folder / "summary.json").read_text())
    summary["files"].append("../thesis.tex")
    (folder / "summary.json").write_text(json.dumps(summary))
    with pytest.warns(ModelWarning, match="earlier run"):
        solution.save(folder, report=False)
    assert (tmp_path / "thesis.tex").exists()


def test_the_report_has_every_picture_and_keeps_names_as_text(solution, tmp_path):
    name = r"<b>$\nonsense{$</b>"
    particles = tuple(replace(each, name=name) for each in solution.profiles.particles)
    replace(
        solution,
        inputs={"cell": name},
        notes=(name,),
        profiles=replace(solution.profiles, particles=particles),
        figures={"A model's own picture": lambda: new_figure(1, 1)},
    ).save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;" in page
    # The series, the measurement, the cell, the particles and the model's own.
    assert page.count("<figure>") == 5


def test_a_chart_thins_a_long_line_but_keeps_its_spikes_and_gaps():
    x, y = np.linspace(0, 1, 200_001), np.zeros(200_001)
    y[70_001], y[150_000] = 1, np.nan
    drawn = Chart([[Panel([Line(x, y, "red")], "y")]], [110]).html("")
    (path,) = [each for each in ElementTree.fromstring(drawn).iter() if each.get("stroke") == "red"]
    heights = re.findall(r",([\d.]+)", path.get("d"))
    # The panel has a margin of 5% above and below the line.
    assert (set(heights), path.get("d").count("M")) == ({"5.0", "105.0"}, 2)
    assert len(heights) < 8000


def test_a_solution_is_plotted_with_matplotlib_too(solution, tmp_path):
    voltage, _ = solution.plot(tmp_path / "run.png").axes
    np.testing.assert_array_equal(voltage.lines[0].get_ydata(), solution.voltage)
    assert (tmp_path / "run.png").exists()


def test_gaps_in_a_measurement_do_not_count_as_errors():
    measured = np.array([4.0, np.nan, 3.0])
    errors = Measurement(name="", time=np.arange(3.0), measured=measured, simulated=np.full(3, 4.0))
    assert (errors.rms_error, errors.max_error) == (np.sqrt(0.5), 1)
