"""A run meets the accuracy that it aims for, knows its own error, and says when it misses."""

import gc
import json
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import random_cases

import fem_battery as fb
from fem_battery.models.porous.model import MacroModel
from fem_battery.protocol.steps import Samples, Step
from fem_battery.stepping import march
from fem_battery.studies import accuracy, refinement
from fem_battery.studies.checkpoints import Checkpoints
from fem_battery.studies.validation_curves import Curve, follow_curves

KOKAM = fb.load_cell("kokam")
COARSE = fb.Resolution(elements=(1, 1, 1), degree=1, radial_elements=1, radial_degree=2)
FINE = fb.Resolution(elements=(8, 4, 8), degree=4, radial_elements=16, tolerance=1e-6)
# More easy steps than one stretch holds, and then a hard one.
LATER = [*["Discharge at C/5 for 60 s", "Rest for 60 s"] * 6, "Discharge at 1.3 A for 250 s"]
SAMPLE = Path(__file__).parents[1] / "data" / "checkpoint_refined_v1"

pytestmark = pytest.mark.filterwarnings("ignore:The electrolyte went:fem_battery.ModelWarning")


def error(solution, steps, cell=KOKAM, **options):
    return random_cases.errors(solution, fb.simulate(cell, steps, resolution=FINE, **options))[0]


def assert_accurate(seed, bases):
    random = np.random.default_rng(seed)
    cell, step = random_cases.random_cell(random, bases), random_cases.random_discharge(random)
    solution = fb.simulate(cell, step)
    voltage, capacity = random_cases.errors(solution, random_cases.converged(cell, step, solution))
    assert voltage < 0.25e-3 and capacity < 1e-3
    assert voltage < 3 * solution.voltage_error + 1e-4


@pytest.mark.parametrize("seed", [0])
def test_random_cells_meet_the_aim(seed):
    assert_accurate(seed, random_cases.base_cells())


@pytest.mark.parametrize("seed", [1, 4, 9, 14])
def test_random_real_cells_meet_the_aim(data, seed):
    assert_accurate(seed, random_cases.base_cells(data))


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
def test_a_cell_whose_first_finer_trial_fails_is_still_refined(data):
    random = np.random.default_rng(96)
    cell = random_cases.random_cell(random, random_cases.base_cells(data))
    step = random_cases.random_discharge(random)
    fine = fb.simulate(cell, step, resolution=fb.Resolution(elements=(32, 16, 32)))
    voltage, capacity = random_cases.errors(fb.simulate(cell, step), fine)
    assert voltage < 0.25e-3 and capacity < 1e-3


@pytest.mark.filterwarnings("ignore:.*not modelled:fem_battery.ModelWarning")
def test_a_thin_reacting_layer_is_resolved_by_the_separator_alone(data):
    """Even halving needs 128 elements in this cell, whose salt runs out after 23 s."""
    random = np.random.default_rng(28)
    cell = random_cases.random_cell(random, random_cases.base_cells(data))
    step = random_cases.random_discharge(random)
    solution = fb.simulate(cell, step)
    used = fb.Resolution(**solution.inputs["resolution"])
    assert used.elements[2] < 20 and np.median(used.spacing[2]) < 0.1
    even = fb.simulate(cell, step, resolution=replace(used, elements=(8, 4, 200), spacing=None))
    assert max(*random_cases.errors(solution, even)) < 0.25e-3


def with_positive(**changes):
    return replace(KOKAM, positive=replace(KOKAM.positive, **changes))


@pytest.mark.filterwarnings("ignore:.*estimated error:fem_battery.ModelWarning")
def test_the_error_in_a_thin_layer_is_seen():
    cell, step = (
        with_positive(transport=fb.Layers([0.0027, 0.1526], [0.09, 0.91])),
        "Discharge at 2C",
    )
    right = fb.simulate(
        cell,
        step,
        resolution=replace(FINE, elements=(4, 2, 16), spacing=[[], [], [0.09]], tolerance=1e-5),
    )
    given, chosen = (fb.simulate(cell, step, resolution=each) for each in (fb.Resolution(), None))
    assert 1e-3 < random_cases.errors(given, right)[0] < given.voltage_error
    assert random_cases.errors(chosen, right)[0] < 0.25e-3


def test_a_step_in_a_table_does_not_stop_the_refinement():
    porosity = fb.Table([0, 0.5, 0.5 + 1e-8, 1], [0.3, 0.3, 0.27, 0.27])
    cell = with_positive(porosity=porosity, thickness=16e-5, transport=0.03)
    solution = fb.simulate(cell, "Discharge at 5C")
    assert solution.inputs["resolution"]["spacing"] and solution.voltage_error < 0.25e-3


def test_an_area_that_dies_away_is_solved_as_one_that_is_merely_small():
    def run(rest):
        area = f"188455 * exp(-(x / 0.7)**12) + {rest}"
        cell = with_positive(particles=replace(*KOKAM.positive.particles, surface_area=area))
        return fb.simulate(cell, "Discharge at 1C for 600 s", resolution=fb.Resolution(), period=60)

    dying = run(0)
    assert dying.voltage == pytest.approx(run(1e-3).voltage, abs=1e-4)  # the steps' tolerance
    assert dying.lithium_drift < 1e-12


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
def test_validation_curves_that_need_different_spacings_share_the_vertices_of_both():
    cell = with_positive(thickness=16e-5, transport=0.01)
    curves = [
        Curve(name, np.array([0.0, seconds]), np.full(2, amperes), np.full(2, 4.0), 298.15)
        for name, seconds, amperes in (("slow", 100, 0.01), ("fast", 900, 0.8))
    ]
    joined = follow_curves(cell, curves, {})
    alone = fb.simulate(cell, "Discharge at 0.8 A for 900 s")
    wanted, found = (each.inputs["resolution"]["spacing"][2] for each in (alone, joined))
    assert wanted and np.abs(np.subtract.outer(wanted, found)).min(axis=1).max() < 1e-11


def test_a_given_spacing_places_the_vertices_and_outlives_a_checkpoint(tmp_path, monkeypatch):
    given = fb.Resolution(elements=(1, 1, 3), degree=1, spacing=[[], [], [0.1]])
    so_far = stopped(tmp_path, monkeypatch, lambda driver: driver.time > 100, resolution=given)
    first, last = so_far.profiles.regions["positive"]
    middles = (so_far.profiles.x[-8:].reshape(4, 2).mean(axis=1) - first) / (last - first)
    assert middles == pytest.approx([0.025, 0.075, 0.325, 0.775])
    resumed = fb.simulate(KOKAM, LATER, period=20, checkpoint=tmp_path, resume=True)
    assert fb.Resolution(**resumed.inputs["resolution"]) == given
    with pytest.raises(fb.InputError, match="spacing is for p2d"):
        fb.simulate(KOKAM, "Rest for 1 s", model="resolved", resolution=given)


@pytest.mark.parametrize("spacing", [[0.5], [[0.5]], [[], [], [1]], [[], [], [0.5, 0.4]], "abc"])
def test_a_bad_spacing_is_refused(spacing):
    with pytest.raises(fb.InputError, match="spacing"):
        fb.Resolution(spacing=spacing)


def test_a_run_with_an_images_solid_is_refined_later_and_knows_its_error():
    blobs = np.sin(np.indices((16, 16, 16)) / 2).sum(axis=0) > -0.5
    image = fb.homogenise(blobs, pore=0, voxel_size=1e-6, particles="solid")
    cell = fb.with_microstructure(KOKAM, positive=image)
    solution = fb.simulate(cell, LATER, accuracy=5e-5)
    easy = fb.simulate(cell, LATER[:-1], accuracy=5e-5)
    assert solution.profiles.particles[-1].x.size > easy.profiles.particles[-1].x.size
    assert error(solution, LATER, cell) < 5e-5 and 0 < solution.voltage_error < 5e-5
    assert solution.lithium_drift < 1e-13  # rounding


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
@pytest.mark.parametrize("seed", range(8))
def test_random_protocols_finish_and_conserve(seed):
    random = np.random.default_rng(seed)
    cell = replace(random_cases.random_cell(random, [KOKAM]), soc=random.uniform())
    steps = random_cases.random_protocol(random, cell)
    solution = fb.simulate(cell, steps, accuracy=2e-3 if seed > 2 else None)
    assert len(solution.steps) == len(steps) and solution.lithium_drift < 1e-10


def test_a_tighter_aim_is_met_with_more_unknowns():
    step, unknowns = "Discharge at 1.3 A for 300 s", []
    for aim in (3e-3, 2e-4, 2e-5):
        solution = fb.simulate(KOKAM, step, accuracy=aim)
        assert error(solution, step) < aim and solution.voltage_error < aim
        unknowns.append(solution.statistics["unknowns"])
    assert unknowns == sorted(unknowns) and unknowns[-1] > 2 * unknowns[0]
    assert fb.simulate(KOKAM, "Discharge at C/5").statistics["unknowns"] < 200


def test_a_given_resolution_is_kept_and_its_error_is_estimated_and_warned_of(tmp_path):
    step = "Discharge at 2C for 1000 s"
    solution = fb.simulate(KOKAM, step, resolution=COARSE)
    assert fb.Resolution(**solution.inputs["resolution"]) == COARSE
    with pytest.warns(fb.ModelWarning, match="misses the aim of 0.25 mV"):
        estimate = solution.voltage_error
    # The finer run removes two thirds of the error or more, and the estimate adds a half.
    assert 1 <= estimate / error(solution, step) < 1.6
    solution.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["voltage_error"] == estimate
    assert fb.load_solution(tmp_path).voltage_error == estimate
    assert "misses the aim" in fb.load_solution(tmp_path).notes[-1]
    with pytest.warns(fb.ModelWarning, match="misses the aim of 0.1 mV"):
        aimed = fb.simulate(KOKAM, step, resolution=COARSE, accuracy=1e-4)
    assert "misses the aim" in aimed.notes[-1]


@pytest.mark.parametrize("graded", [False, True])
def test_a_later_step_is_refined_for_and_no_lithium_is_lost(graded):
    (kind,) = KOKAM.negative.particles
    varied = replace(kind, surface_area=lambda x: 8e4 * (1 + 0.1 * np.sin(5 * x)))
    negative = replace(KOKAM.negative, porosity="0.3 + 0.08 * exp(-4 * x)", particles=varied)
    cell = replace(KOKAM, negative=negative) if graded else KOKAM
    easy, solution = (fb.simulate(cell, steps) for steps in (LATER[:-1], LATER))
    assert solution.statistics["unknowns"] > 1.3 * easy.statistics["unknowns"]
    assert solution.voltage[: easy.time.size].tolist() == easy.voltage.tolist()
    assert solution.lithium_drift < 1e-13  # rounding
    assert error(solution, LATER, cell) < 0.25e-3

    # The earlier profiles are the same polynomials, read at the new nodes.
    old, new = easy.profiles, solution.profiles
    salt = new.electrolyte_concentration[new.time == old.time[-1]][0]
    assert np.interp(old.x, new.x, salt) == pytest.approx(
        old.electrolyte_concentration[-1], abs=0.2
    )
    assert (
        np.isnan(new.solid_potential).any(axis=0).tolist()
        == np.isnan(new.solid_potential[-1]).tolist()
    )


def test_a_long_profile_is_refined_part_of_the_way_through(monkeypatch):
    monkeypatch.setattr(accuracy, "PIECES", 20)
    time = np.arange(0, 600.0, 10)
    current = np.where(time < 420, 0.02, 1.2) * (1 + 0.1 * np.sin(time))
    step = Step("profile", "A", Samples(time, current, 4 + 0 * time))
    solution = fb.simulate(KOKAM, step)
    assert solution.time[np.diff(solution.time, append=np.inf) == 0].tolist() == [400]
    assert 3600 * solution.steps[0].charge == pytest.approx(np.trapezoid(current, time), rel=1e-10)
    assert error(solution, step) < 0.25e-3 and solution.measurements[0].time.size == time.size


def test_trials_in_the_middle_of_a_profile_leave_its_charge_exact(monkeypatch):
    monkeypatch.setattr(accuracy, "PIECES", 20)
    time = np.append(np.arange(20.0), 20 + 0.3 * np.arange(30))
    current = 0.02 + 0.01 * np.sin(time**2)
    solution = fb.simulate(KOKAM, Step("profile", "A", Samples(time, current)))
    assert np.diff(solution.time).min() > 0  # it was not refined, and so went on with its history
    assert 3600 * solution.steps[0].charge == pytest.approx(np.trapezoid(current, time), rel=1e-11)


def test_a_run_whose_trials_fail_does_not_claim_to_know_its_error(monkeypatch):
    monkeypatch.setattr(refinement, "try_out", lambda *_: [])
    with pytest.warns(fb.ModelWarning, match="a trial failed"):
        assert np.isnan(fb.simulate(KOKAM, "Discharge at 1C for 60 s").voltage_error)


@pytest.mark.parametrize("resolution", [None, COARSE])
def test_a_solution_keeps_no_model_since_a_few_hundred_meshes_would_exhaust_mpi(resolution):
    def models():
        gc.collect()
        return sum(type(each) is MacroModel for each in gc.get_objects())

    before, solution = models(), fb.simulate(KOKAM, "Rest for 1 s", resolution=resolution)
    assert models() == before and solution.voltage_error < 1e-6


def test_a_repeated_cycle_is_tried_only_while_it_changes(monkeypatch):
    trials, try_out = [], refinement.try_out
    monkeypatch.setattr(refinement, "try_out", lambda *given: trials.append(1) or try_out(*given))
    cycle = ["Discharge at 1C for 600 s", "Charge at 1C until 4.1 V", "Hold at 4.1 V until C/10"]
    counts = []
    for steps, repeat in ((cycle, 4), (cycle, 12), (cycle[:1], 1), (cycle[:1], 4)):
        fb.simulate(KOKAM, steps, repeat=repeat)
        counts.append(len(trials) - sum(counts))
    assert counts[0] == counts[1] and counts[3] >= counts[2] + 6


def stopped(folder, monkeypatch, when, **options):
    consider, sent = Checkpoints.consider, []

    def signalling(self, driver):
        consider(self, driver)
        if when(driver) and not sent:
            sent.append(signal.raise_signal(signal.SIGTERM))
            consider(self, driver)

    with monkeypatch.context() as patch, pytest.raises(fb.SolverError, match="SIGTERM") as caught:
        patch.setattr(march, "WORK", 0)
        patch.setattr(Checkpoints, "consider", signalling)
        fb.simulate(KOKAM, LATER, period=20, checkpoint=folder, **options)
    return caught.value.solution


def assert_resumes(folder):
    resumed = fb.simulate(KOKAM, LATER, period=20, checkpoint=folder, resume=True)
    unbroken = fb.simulate(KOKAM, LATER, period=20)
    assert resumed.inputs["resolution"] == unbroken.inputs["resolution"]
    assert resumed.voltage == pytest.approx(unbroken.voltage, abs=5e-5)
    assert resumed.voltage_error == pytest.approx(unbroken.voltage_error, rel=0.05)
    assert resumed.lithium_drift < 1e-10


@pytest.mark.parametrize(
    "when",
    [lambda d: d.time > 300, lambda d: d.place[0] == 12, lambda d: d.time > 800],
    ids=["before the refinement", "while it is chosen", "after it"],
)
def test_a_run_that_is_refined_resumes_to_the_same_answer(tmp_path, monkeypatch, when):
    so_far = stopped(tmp_path, monkeypatch, when)
    assert 300 <= so_far.time[-1] < 970
    assert_resumes(tmp_path)


def test_the_first_format_with_error_control_still_resumes(tmp_path):
    assert_resumes(shutil.copytree(SAMPLE, tmp_path / "checkpoint"))


def test_a_checkpoint_of_the_fixed_default_mesh_resumes_on_that_mesh(tmp_path):
    """Its case names a resolution, as every checkpoint's did before one was chosen."""
    folder = shutil.copytree(SAMPLE.with_name("checkpoint_v1"), tmp_path / "checkpoint")
    steps = ["Discharge at 1C for 600 s", "Rest for 60 s"]
    resumed = fb.simulate(KOKAM, steps, period=10, checkpoint=folder, resume=True)
    assert resumed.inputs["resolution"]["radial_degree"] == 3
    assert resumed.time[-1] == 660


def test_a_pouch_takes_its_mesh_through_the_thickness_from_p2d():
    pouch = fb.P3D(fb.Pouch(elements=1))
    steps = "Discharge at C/5 for 600 s", "Discharge at 1.3 A for 200 s"
    easy, hard = (fb.simulate(KOKAM, step, model=pouch) for step in steps)
    few, many = (each.inputs["resolution"]["radial_elements"] for each in (easy, hard))
    assert few < many
    assert error(hard, steps[1]) < 0.25e-3 and 0 < hard.voltage_error < 0.25e-3


def test_the_error_in_the_plane_is_estimated_on_request():
    def run(elements, **options):
        foil = fb.Collector(thickness=2e-8)
        model = fb.P3D(fb.Pouch(elements=elements, positive_collector=foil))
        step, resolution = "Discharge at 2C for 60 s", replace(COARSE, radial_elements=4)
        return fb.simulate(KOKAM, step, model=model, resolution=resolution, **options)

    with pytest.warns(fb.ModelWarning, match="misses the aim"):
        both, through = run(1, in_plane_error=True), run(1)
        in_plane = np.sqrt(both.voltage_error**2 - through.voltage_error**2)
    assert 1 <= in_plane / random_cases.errors(both, run(12))[0] < 1.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"in_plane_error": True}, "is for p3d and p4d"),
        ({"in_plane_error": True, "model": "p3d"}, "needs a pouch"),
        ({"accuracy": 1e-3, "model": "resolved"}, "Give a resolution instead"),
        ({"accuracy": 0.25}, "accuracy is 0.25"),
    ],
)
def test_an_estimate_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.simulate(KOKAM, "Rest for 1 s", **options)
