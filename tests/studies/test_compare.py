"""The homogenised model is the resolved one's limit, and ``compare`` says how near it is."""

import html
import json
import re
import runpy
import xml.etree.ElementTree as ET
from dataclasses import replace
from pathlib import Path

from fem_battery.support.parallel import MPI

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.models.resolved.description import Resolved
from fem_battery.output import page
from fem_battery.output.comparison import FORMAT_VERSION
from fem_battery.output.folder import COMPARISON_FORMAT, read_summary
from fem_battery.output.solution import Solution
from fem_battery.results.differences import Difference
from fem_battery.results.solution import StepResult
from fem_battery.studies.checkpoints import AlreadyFinished, Checkpoints, mark_finished
from fem_battery.studies.compare import comparison
from fem_battery.studies.compare.comparison import compare, with_bruggeman
from fem_battery.studies.compare.cost import plan
from fem_battery.studies.compare.measures import causes, difference
from fem_battery.studies.compare.verdict import Remedy, verdict
from fem_battery.studies.compare.windows import choose_window, narrowness

ROOT = Path(__file__).parents[2]
SCALING = runpy.run_path(Path(__file__).parents[2] / "benchmarks/smaller_particles.py")
KOKAM = fb.load_cell("kokam")
STEP = "Discharge at 4C for 100 s"


def errors_as_cells_shrink(model, counts, homogenise, **geometries):
    """RMS voltage differences as [count, homogenised cell]."""
    specimens = model.specimens(KOKAM, geometries, MPI.COMM_SELF)
    cells = homogenise(model.homogenised(KOKAM, specimens), specimens)
    references = [fb.simulate(each, STEP) for each in cells]
    errors = []
    for count in counts:
        cell = SCALING["for_smaller_particles"](KOKAM, specimens, model.cells / count)
        run = fb.simulate(cell, STEP, model=replace(model, cells=count), **specimens)
        assert run.lithium_drift < 1e-9
        errors.append([difference(each, run).voltage_rms_error for each in references])
    return np.array(errors)


def test_circles_converge_to_the_p2d_model():
    binder = {"matrix": "binder", "phases": [fb.Phase("binder", porosity=0.5)]}
    circles = fb.Lattice("square", solid_fraction=0.39, radius=6e-6, **binder)
    model = Resolved(cells=4, mesh_resolution=14, particle_degree=3)
    errors = errors_as_cells_shrink(model, (2, 4, 8), lambda cell, _: [cell], positive=circles)[
        :, 0
    ]
    orders = np.log2(errors[:-1] / errors[1:])
    print(errors, orders)
    # The theory gives order 1; a cell that is its own mirror image gains one more.
    assert (orders > 0.9).all() and (orders < 2.3).all() and errors[-1] < 1e-3


def test_flakes_converge_with_the_computed_b_and_not_with_bruggemans():
    model = Resolved(cells=4, anisotropy=(0.1, 1), mesh_resolution=10, particle_degree=2)

    def homogenise(cell, specimens):
        shaped = model.with_true_shapes(cell, specimens)
        return shaped, with_bruggeman(shaped, specimens)

    flakes = ROOT / "demos" / "compare_geometry" / "flakes_2d.toml"
    computed, bruggeman = errors_as_cells_shrink(model, (4, 8), homogenise, negative=flakes).T
    print(computed, bruggeman)
    assert 0.9 < np.log2(computed[0] / computed[1]) < 1.3
    assert bruggeman[1] > bruggeman[0] > 4 * computed[0]


def test_each_step_is_compared_from_its_own_start():
    def solution(first, offset):
        steps = tuple(
            StepResult(text="", start=start, duration=duration, ended_by="time", charge=charge)
            for start, duration, charge in ((0, first, first), (first, 30, -10))
        )
        series = {
            "Time [s]": np.array([0, first, first, first + 30.0]),
            "Voltage [V]": np.array([4, 4 - 0.01 * first, 3 + offset, 3.5 + offset]),
            "Step": np.array([1, 1, 2, 2]),
        }
        return Solution(series=series, steps=steps, inputs={"capacity": 1.0})

    found = difference(solution(12, 0.004), solution(10, 0))
    assert found.voltage_max_error == pytest.approx(0.004)
    assert found.voltage_rms_error == pytest.approx(0.004 * (30 / 40) ** 0.5)
    assert found.capacity_error == pytest.approx(0.1)


def files_of(collection):
    return [collection.parent / each.get("file") for each in ET.parse(collection).iter("DataSet")]


def test_the_command_gives_errors_a_verdict_a_page_and_fields(tmp_path, capsys):
    case = ROOT / "demos" / "compare_flakes.toml"
    flags = ["--cells", "2", "--step", "Discharge at 3C for 20 s", "--json", "-o", str(tmp_path)]
    assert main(["compare", str(case), *flags]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["voltage_max_error"] >= summary["voltage_rms_error"] > 0
    assert (
        summary["bruggeman"]["voltage_rms_error"] > 2 * summary["true_shape"]["voltage_rms_error"]
    )
    assert 0 < summary["discretisation"]["voltage_rms_error"] < summary["voltage_rms_error"]
    assert summary["spread"]["negative"]["current"] > 0.1
    assert summary["verdict"].startswith("At 3C, P2D with the computed B")
    assert '"Discharge at 3C for 20 s", which lasted 20 s' in summary["verdict"]
    assert "particles are scaled by" in summary["verdict"]
    assert sum(each["share"] for each in summary["causes"].values()) == pytest.approx(1)
    assert html.escape(summary["verdict"]) in (tmp_path / "report.html").read_text()

    runs = [fb.load_solution(tmp_path / name) for name in ("resolved", "computed", "bruggeman")]
    lithium = [run["Total lithium [mol]"][0] for run in runs]
    assert lithium == pytest.approx([lithium[0]] * 3, rel=1e-4)  # the pores' volume is the mesh's
    frames = files_of(tmp_path / "resolved" / "negative_solid.pvd")
    assert len(frames) > 2 and all(ET.parse(each).getroot().tag == "VTKFile" for each in frames)

    stored = read_summary(
        ROOT / "tests" / "data" / "comparison_v1", COMPARISON_FORMAT, FORMAT_VERSION
    )
    assert set(stored) - {"versions", "files"} <= summary.keys()


def test_an_image_is_compared_with_its_own_size_classes(tmp_path):
    x, y = np.indices((24, 16)) % 8 - 3.5
    model = Resolved(image={"voxel_size": 2.25e-6})
    steps = ["Discharge at 1C for 30 s", "Rest for 10 s"]
    found = compare(KOKAM, steps, model=model, positive=(np.hypot(x, y) < 3).astype(np.uint8))
    # A staircase of 3 voxels' radius is within a few percent of its circle, and the overpotential
    # is 30 mV. With the staircase's own area the error would be 4 mV.
    assert found.errors["computed"].voltage_rms_error < 1e-3
    assert "can be trusted" in found.verdict
    found.save(tmp_path)
    assert all(each.is_file() for each in files_of(tmp_path / "resolved" / "positive_pores.pvd"))


def test_one_size_mends_a_connected_solid_and_the_verdict_gives_its_table(tmp_path, monkeypatch):
    """A comb's teeth are thin, but share their lithium with its back, as size classes cannot."""
    labels = np.zeros((8, 24), np.uint8)
    labels[:, :14] = labels[::4, 14:20] = 1
    material = replace(KOKAM.positive.particles[0].material, diffusivity=1e-9)
    particles = replace(KOKAM.positive.particles[0], material=material)
    positive = replace(KOKAM.positive, particles=[particles])
    cell, step = replace(KOKAM, name="<b>", positive=positive), "Discharge at 0.5C for 10 minutes"
    model = Resolved(image={"voxel_size": 2e-6, "particles": "classes"})
    found = compare(cell, step, model=model, positive=labels)
    classes, one = (found.errors[name].voltage_rms_error for name in ("computed", "one_size"))
    assert classes > 5e-3 and one < classes / 20  # with fast diffusion, one size is exact
    assert found.causes["solid"].share > 0.9 and abs(found.causes["electrolyte"].share) < 0.05
    assert "as thick as its image, 16 µm" in found.verdict
    assert "With one particle size" in found.verdict and "The positive holds only" in found.verdict

    table = re.search(r"(\[cell.positive]) (.*?)\.( |$)", found.verdict)
    keys = table[2].replace(", ", "\n") + "\nthickness = 16e-6\nparticles.diffusivity = 1e-9"
    (tmp_path / "case.toml").write_text(f'cell.base = "kokam"\n{table[1]}\n{keys}')
    followed = fb.simulate(fb.read_case(tmp_path / "case.toml").cell, step)
    assert difference(followed, found.solutions["one_size"]).voltage_max_error < 1e-4  # 4 digits

    monkeypatch.setattr(page, "picture", lambda *_: "")  # drawing is slow
    found.save(tmp_path / "out")
    assert "<b>" not in (tmp_path / "out/report.html").read_text()
    fewer = {name: each for name, each in found.solutions.items() if name != "one_size"}
    with pytest.warns(fb.ModelWarning, match="Replacing") as said:
        replace(found, solutions=fewer).save(tmp_path / "out", fields=False)
    assert len(said) == 1 and not (tmp_path / "out/one_size").exists()


@pytest.mark.parametrize(
    ("millivolts", "said", "unsaid"),
    [
        ({"computed": 4, "true_shape": 1, "coarse": 0.5}, ["can be trusted"], ["use", "change"]),
        ({"computed": 4, "coarse": 2}, ["could change this verdict: refine"], ["use"]),
        ({"computed": 16, "true_shape": 1.4}, ["rough guide", "1.4 mV away"], ['"resolved"']),
        ({"computed": 40, "true_shape": 30}, ["should not be", '"resolved"'], ["true shapes"]),
    ],
)
def test_the_verdict_says_what_to_do(millivolts, said, unsaid):
    errors = {k: Difference(v / 1e3, 1, 0) for k, v in (millivolts | {"bruggeman": 50}).items()}
    remedies = {"true_shape": Remedy("true shapes", "use them")}
    words = verdict(fb.simulate(KOKAM, "Discharge at 1C for 1 s"), errors, remedies, {}, "refine")
    assert all(each in words for each in said), words
    assert not any(each in words for each in [*unsaid, "capacity"]), words


def test_an_error_of_b_is_laid_to_the_electrolyte():
    guessed = replace(KOKAM, positive=replace(KOKAM.positive, transport=0.05))
    found = causes(*(fb.simulate(each, "Discharge at 2C for 60 s") for each in (guessed, KOKAM)))
    assert found["electrolyte"].share > 0.85 and abs(found["solid"].share) < 0.1


def patchy():
    """Circles in a lattice, which are larger on the left and smaller on the right."""
    x, y = np.indices((16, 240))
    radius = np.select([y < 80, y < 160], [3.5, 2.6], 1.7)
    return (np.hypot(x % 8 - 3.5, y % 8 - 3.5) < radius).astype(np.uint8)


def test_a_budget_picks_a_window_that_is_like_the_whole_and_says_so(capsys):
    model, step = Resolved(image={"voxel_size": 3e-6}), "Discharge at 1C for 1 s"
    shapes = model.shapes(KOKAM, {"positive": patchy()}, MPI.COMM_SELF)
    count = fb.simulate(KOKAM, step, resolution=fb.Resolution()).statistics["time_steps"]
    whole = plan(model, KOKAM, shapes, count, None, MPI.COMM_SELF).seconds
    found = compare(KOKAM, step, budget=whole / 10, progress=True, model=model, positive=patchy())
    first, last = map(int, re.search(r'crop = "0:16,(\d+):(\d+)"', found.verdict).groups())
    assert last - first in (23, 24) and 60 < first < 160
    assert abs(patchy()[:, first:last].mean() - patchy().mean()) < 0.05
    said = capsys.readouterr().err
    assert said.index("should take about") < said.index("Running")
    with pytest.raises(fb.InputError, match="a window 8 voxels wide would take"):
        compare(KOKAM, step, budget=whole / 100, model=model, positive=patchy())


def test_a_small_image_is_left_whole_while_a_large_one_is_cut():
    model = Resolved(image={"voxel_size": 3e-6})
    images = {"separator": patchy()[:8, 160:169], "positive": patchy()}
    shapes = model.shapes(KOKAM, images, MPI.COMM_SELF)
    budget = plan(model, KOKAM, shapes, 1, None, MPI.COMM_SELF).seconds / 5
    found = plan(model, KOKAM, shapes, 1, budget, MPI.COMM_SELF)
    assert found.model.image.keys() == {"voxel_size", "positive"}
    assert 0.95 * budget < found.seconds <= budget


def test_a_resumed_comparison_keeps_its_window_and_ends_early_if_it_can(tmp_path, capsys):
    model, step = Resolved(image={"voxel_size": 3e-6}), "Discharge at 1C for 1 s"
    shapes = model.shapes(KOKAM, {"positive": patchy()}, MPI.COMM_SELF)
    count = fb.simulate(KOKAM, step, resolution=fb.Resolution()).statistics["time_steps"]
    budget = plan(model, KOKAM, shapes, count, None, MPI.COMM_SELF).seconds / 20
    options = {"model": model, "positive": patchy(), "checkpoint": tmp_path, "resume": True}
    with pytest.MonkeyPatch.context() as patch, pytest.warns(fb.ModelWarning, match="no checkp"):
        # The first run had two ranks, and so a wider window than this one would choose.
        patch.setattr(comparison, "_first_ranks", lambda *_: 2)
        compare(KOKAM, step, budget=budget, **options)
    mark_finished(tmp_path)
    with pytest.raises(AlreadyFinished):
        compare(KOKAM, step, budget=budget, progress=True, **options)
    with pytest.raises(fb.InputError, match="the windows follow from the budget"):
        compare(KOKAM, step, progress=True, **options)
    assert "Running" not in capsys.readouterr().err


def test_a_budget_whose_windows_are_all_blocked_is_named():
    """The one pore winds across more than a window's width."""
    x, y = np.indices((16, 64))
    winding = (abs(y - 4 * x) > 4).astype(np.uint8)
    model = Resolved(image={"voxel_size": 3e-6})
    (shape,) = model.shapes(KOKAM, {"positive": winding}, MPI.COMM_SELF).values()
    with pytest.raises(fb.InputError, match="the budget allows a window 48 µm wide, and none"):
        choose_window("positive", shape, [16], MPI.COMM_SELF)


def test_a_crop_narrower_than_a_particle_is_named():
    x, y = np.indices((24, 6))
    model, ball = Resolved(image={"voxel_size": 2e-6}), np.hypot(x - 11.5, y + 1) < 5.5
    (specimen,) = model.specimens(
        KOKAM, {"positive": ball.astype(np.uint8)}, MPI.COMM_SELF
    ).values()
    assert "12 µm wide, which is narrower" in narrowness("positive", specimen.shape, MPI.COMM_SELF)


def test_a_comparison_resumes_its_resolved_run(tmp_path, monkeypatch):
    consider = Checkpoints.consider
    monkeypatch.setattr(Checkpoints, "consider", lambda *a: 8 < a[1].time < 16 and consider(*a))
    options = {"model": Resolved(image={"voxel_size": 3e-6}), "positive": patchy()[:, 80:96]}
    options |= {"checkpoint": tmp_path / "checkpoint", "checkpoint_interval": 0}
    whole, resumed = (
        compare(KOKAM, "Discharge at 2C for 20 s", resume=each, **options) for each in (False, True)
    )
    solves = [each.solutions["resolved"].statistics["linear_solves"] for each in (whole, resumed)]
    assert solves[1] < solves[0] / 2 and resumed.verdict == whole.verdict
    spreads = [each.spreads["positive"].summary() for each in (whole, resumed)]
    assert spreads[1] == pytest.approx(spreads[0], rel=0.1)  # it has fewer of the early times


def test_a_coarser_run_that_fails_is_left_out_and_a_rest_is_refused():
    options = {"model": Resolved(image={"voxel_size": 9e-6}), "positive": np.tile([0, 1], (6, 2))}
    found = compare(KOKAM, "Discharge at 1C for 1 s", **options)  # every second voxel is a pore
    assert "coarse" not in found.errors and "no active material" in found.notes[-1]
    with pytest.raises(fb.InputError, match="nothing to compare"):
        compare(KOKAM, "Rest for 1 s", **options)


@pytest.mark.parametrize("name", ["lattice", "packing"])
def test_the_demos_are_read(name):
    case = fb.read_case(ROOT / "demos" / f"compare_{name}.toml")
    assert isinstance(case.options["model"], Resolved) and case.options["positive"][0].is_file()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('cell = "kokam"', "no geometry"),
        (f'cell = "kokam"\npositive = "{ROOT}/tests/data/properties_v1.json"', "saved result"),
        ('cell = "kokam"\n[resolved]\ncels = 2', "Did you mean 'cells'"),
        ('cell = "kokam"\n[resolved]\ncells = 0', "resolved: cells is 0"),
    ],
)
def test_a_bad_case_gets_a_message(text, message, tmp_path, capsys):
    (tmp_path / "case.toml").write_text(text)
    assert main(["compare", str(tmp_path / "case.toml"), "-o", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
