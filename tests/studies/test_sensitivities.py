"""Sensitivities, against central differences of plain runs and against a converged reference."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ageing_cases import EVERYTHING
from central_differences import misses
from small_models import MODELS

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.protocol.experiment import Experiment
from fem_battery.studies.sensitivities import trace
from fem_battery.studies.simulate import with_defaults

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")

DATA = Path(__file__).parents[1] / "data"
CELL = replace(fb.load_cell("lgm50"), soc=0.8, resistance=1e-3)
TIGHT = fb.Resolution(elements=(1, 1, 1), degree=2, radial_elements=2, tolerance=1e-9)
THICKNESS, RADIUS = "cell.positive.thickness", "cell.negative.particles.radius"
# Differences of 1e-4 have the tolerance over that as noise, and dV/dt is good to 0.3%. A term that
# is missing gives an error of order one.
AGREES = 5e-3
ANODE_HOLD = "Hold anode potential at 0.03 V for 60 s"


def worst(cell, steps, keys, **options):
    found = misses(cell, steps, keys, {"resolution": TIGHT, "period": 2} | options, change=1e-4)
    return {key: max(each) for key, each in found.items() if not max(each) < AGREES}


def with_particles(side, cell=CELL, **changes):
    electrode = getattr(cell, side)
    particles = [replace(each, **changes) for each in electrode.particles]
    return replace(cell, **{side: replace(electrode, particles=particles)})


def test_the_reference_is_met_to_half_a_per_cent_at_default_settings(data):
    reference = np.loadtxt(DATA / "reference" / "sensitivities.csv", delimiter=",", skiprows=1)
    keys = ["cell.negative.particles.diffusivity", "cell.positive.particles.rate_constant"]
    keys += ["cell.electrolyte.transference_number", "cell.negative.particles.surface_area"]
    cell, step = data / "bpx" / "nmc_pouch_v0.json", "Discharge at 1C for 3600 s"
    solution = fb.simulate(cell, step, soc=1, period=36, sensitivities=keys)
    for key, column in zip(keys, reference.T[2:], strict=True):
        assert abs(solution.sensitivities[key] - column).max() < 5e-3 * abs(column).max()


KINDS = [
    *(THICKNESS, RADIUS, "cell.area", "cell.capacity", "cell.resistance", "soc", "temperature"),
    *("cell.separator.porosity", "cell.negative.transport.xx", "cell.positive.conductivity"),
    *(f"cell.positive.particles.{n}" for n in ("ocp", "diffusivity", "min_stoichiometry")),
    *(f"cell.negative.particles.{n}" for n in ("max_concentration", "rate_activation_energy")),
    *(f"cell.electrolyte.{n}" for n in ("concentration", "diffusivity", "conductivity")),
    *(f"cell.electrolyte.{n}" for n in ("transference_number", "thermodynamic_factor")),
]


def test_every_kind_of_key_holds_through_a_limit_and_the_step_that_it_moves():
    steps = ["Discharge at 1C until 3.7 V", "Rest for 60 s"]
    assert worst(CELL, steps, KINDS, temperature=305) == {}


@pytest.mark.parametrize(
    ("steps", "options"),
    [
        (["Charge at C/2 until 4.15 V", "Hold at 4.15 V until C/4", "Rest for 40 s"], {}),
        (["Discharge at 30 W until 70% SOC", "Discharge at 1 Ohm until 0.2 Ah"], {}),
        (["Charge at 1C until anode potential < 0.03 V", ANODE_HOLD], {"soc": 0.3}),
        (["Discharge at 2C until 27 oC", "Rest for 60 s at 35 oC"], {"thermal": "lumped"}),
        (["Discharge at 1C until 3.7 V", "Charge at 1C for 1 hour"], {"termination": "700 s"}),
        (["Discharge at 1C until 3.7 V", "Discharge at 2C until 3.7 V", "Rest for 20 s"], {}),
        (["Discharge at 1C until 3.7 V"], {"soc": "4.0 V"}),
    ],
)
def test_they_hold_through_every_kind_of_end(steps, options):
    keys = [THICKNESS, "cell.capacity", "cell.positive.particles.ocp"]
    assert worst(CELL, steps, keys, **options) == {}


def test_a_cut_off_is_a_key():
    steps = ["Discharge at 1C", "Charge at 1C", "Rest for 60 s"]
    keys = ["min_voltage", "max_voltage", RADIUS]
    assert worst(CELL, steps, keys, min_voltage=3.7, max_voltage=4.1) == {}


def log_of(folder, amperes):
    rows = "".join(f"{2 * t},{each},{4 - each / 50}\n" for t, each in enumerate(amperes))
    (folder / "log.csv").write_text("Time [s],Current [A],Voltage [V]\n" + rows)
    return f"Follow {folder / 'log.csv'}"


def test_they_hold_through_a_logs_corners_and_a_hold_at_a_cut_off(tmp_path):
    step = fb.parse_step(log_of(tmp_path, 4 + 5 * np.random.default_rng(0).normal(size=30)))
    steps = [replace(step, holds=True), replace(step, unit="C", load=0.5, duration=10.0)]
    assert "held at a cut-off" in str(fb.simulate(CELL, steps, min_voltage=3.8).notes)
    assert worst(CELL, steps, [THICKNESS, RADIUS, "min_voltage"], min_voltage=3.8) == {}


def test_they_hold_with_heat_ageing_and_a_double_layer():
    cell = with_particles("negative", double_layer_capacitance=20.0, **EVERYTHING)
    names = "sei.solvent_diffusivity", "plating.rate_constant", "double_layer_capacitance"
    keys = [*(f"cell.negative.particles.{name}" for name in names), "cell.thermal.specific_heat"]
    steps = ["Charge at 1C until 3.95 V", "Rest for 20 s"]
    assert worst(cell, steps, keys, thermal="lumped", soc=0.4) == {}


def test_the_temperature_moves_surroundings_that_differ_from_it_in_proportion():
    cell, keys = replace(CELL, ambient_temperature=280), ["temperature", "cell.temperature"]
    keys.append("cell.ambient_temperature")
    found = fb.simulate(cell, "Discharge at 1C for 60 s", thermal="lumped", sensitivities=keys)
    both, start, ambient = found.sensitivities.values()
    assert both == pytest.approx(start + ambient, rel=1e-3)


def test_a_key_of_a_blend_moves_the_kinds_whose_law_has_it():
    films = EVERYTHING["sei"], fb.SEI(law="reaction", exchange_current_density=1e-3)
    (kind,) = CELL.negative.particles
    kinds = [replace(kind, surface_area=1.9e5, sei=each) for each in films]
    cell = replace(CELL, negative=replace(CELL.negative, particles=kinds))
    keys = [f"cell.negative.particles.{n}sei.exchange_current_density" for n in ("", "2.")]
    found = fb.simulate(cell, "Rest for 60 s", sensitivities=keys, resolution=TIGHT).sensitivities
    assert found[keys[0]][-1] == pytest.approx(found[keys[1]][-1], rel=1e-3)
    assert found[keys[0]][-1] < -1e-6


def test_the_ranking_is_not_that_of_the_spike_after_a_jump():
    cell = with_particles("negative", double_layer_capacitance=0.2)
    steps, ranks = ["Discharge at 1C until 3.7 V", "Rest for 300 s"], []
    for period in (0.1, 5):
        solution = fb.simulate(cell, steps, period=period, sensitivities=THICKNESS)
        ranks.append(solution.sensitivities.ranking(solution.time)[THICKNESS])
        assert abs(solution.sensitivities[THICKNESS]).max() > 100
    # With the spike they differ sevenfold. What is left is the trapezium rule's error.
    assert ranks[0] == pytest.approx(ranks[1], rel=0.2) and ranks[0] < 1


def test_a_note_names_the_keys_that_did_nothing():
    keys = ["max_voltage", THICKNESS]
    notes = fb.simulate(CELL, "Discharge at 1C for 10 s", sensitivities=keys).notes
    assert "sensitivities to max_voltage are zero" in str(notes)


def test_they_hold_in_a_half_cell():
    cell = replace(CELL, negative=fb.LithiumMetal(exchange_current_density=20))
    keys = ["cell.lithium_metal.exchange_current_density", "cell.separator.thickness"]
    assert worst(cell, ["Discharge at 1C for 20 s"], keys) == {}


def test_they_are_carried_to_a_finer_mesh():
    steps = ["Discharge at C/20 until 4.01 V", *["Discharge at C/20 for 600 s"] * 11]
    steps.append("Discharge at 3C for 60 s")
    options = {"sensitivities": [THICKNESS, RADIUS], "period": 10}
    moved = fb.simulate(CELL, steps, **options)
    used = fb.Resolution(**moved.inputs["resolution"])
    first = fb.simulate(CELL, steps[:12], **options)
    assert first.statistics["unknowns"] < moved.statistics["unknowns"]
    right = fb.simulate(CELL, steps, resolution=replace(used, tolerance=1e-7), **options)
    for key, values in right.sensitivities.items():
        # A run that forgot them on the way would be out by a third or more.
        assert moved.sensitivities[key][-5:] == pytest.approx(values[-5:], rel=0.02)


def test_a_corner_of_a_law_does_not_lose_them():
    """On this mesh an inner node rests against the limit of its range."""
    coarse = fb.Resolution(elements=(1, 1, 1), degree=4, radial_elements=2, tolerance=5e-4)
    keys = ["cell.negative.particles.diffusivity", "cell.negative.particles.surface_area"]
    found = fb.simulate("kokam", "Discharge at 5C for 600 s", resolution=coarse, sensitivities=keys)
    assert np.isfinite(list(found.sensitivities.values())).all()


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        ("p4d", ["cell.negative.transport.yy", "pouch.negative_collector.thickness"]),
        ("resolved", ["cell.positive.particles.diffusivity"]),
    ],
)
def test_they_hold_in_the_models_that_python_steps(model, keys):
    options = MODELS[model] | {"period": 1}
    options["resolution"] = replace(options["resolution"], tolerance=1e-5)
    found = misses(fb.load_cell("kokam"), ["Discharge at 5C for 3 s"], keys, options, change=0.02)
    assert np.max(list(found.values())) < 0.02  # the differences' own error, at that tolerance


def test_single_precision_in_the_resolved_model_does_not_spoil_them():
    options = MODELS["resolved"] | {"period": 1}
    options["resolution"] = replace(options["resolution"], tolerance=1e-6)
    step, key = "Discharge at 1C for 1 s", "cell.separator.thickness"
    assert max(misses(fb.load_cell("kokam"), [step], [key], options, change=0.01)[key]) < AGREES


def test_a_c_rate_follows_the_area_of_a_pouch():
    cell, step = fb.load_cell("kokam"), "Discharge at 1C for 1 s"
    pouch = replace(MODELS["p4d"]["model"].geometry, width=0.1, height=0.2)
    options = MODELS["p4d"] | {"model": fb.P4D(pouch), "period": 1}
    assert (
        np.max(list(misses(cell, [step], ["pouch.width", "cell.area"], options, 0.02).values()))
        < 0.02
    )
    given = with_defaults(options), Experiment.of(step), [], options["resolution"], [1.0]
    right = fb.simulate(cell, step, **options).voltage[-1]
    assert trace(cell, *given).voltage == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("particles.radius", {}),
        ("particles.active_fraction", {"model": "two-scale"}),
        ("conductivity", {"model": fb.Resolved(conduction="resolved")}),
        ("thickness", {"positive": np.eye(4, dtype=np.uint8)}),
    ],
)
def test_a_key_that_a_resolved_geometry_replaces_is_refused(name, options):
    given = MODELS["resolved"] | options | {"sensitivities": f"cell.positive.{name}"}
    with pytest.raises(fb.InputError, match=f"{name} has no effect: the geometry"):
        fb.simulate("kokam", "Rest for 1 s", **given)


def test_a_key_that_changes_the_mesh_is_refused():
    """The electrode is just thick enough for two periodic cells, and any less gives one."""
    cell, period = fb.load_cell("kokam"), 1.6e-5 * np.sqrt(np.pi / 0.6)
    cell = replace(cell, positive=replace(cell.positive, thickness=1.5000001 * period))
    with pytest.raises(fb.InputError, match=f"{THICKNESS} .* another mesh"):
        fb.simulate(cell, "Rest for 1 s", sensitivities=THICKNESS, **MODELS["resolved"])


def test_two_ranks_find_the_same(cli, tmp_path):
    words = "simulate", "kokam", "--model=p3d", "--step=Discharge at 5C until 3.95 V"
    words += "--step=Rest for 1 s", "--sensitivity", THICKNESS, "--no-fields", "--period=1"
    done = cli(*words, "-o", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    shared = fb.load_solution(tmp_path)
    steps = [step.text for step in shared.steps]
    alone = fb.simulate("kokam", steps, period=1, sensitivities=THICKNESS).sensitivities
    # A uniform patch is P2D, and each has its own time steps.
    assert shared.sensitivities[THICKNESS] == pytest.approx(alone[THICKNESS], rel=0.02)
    assert shared.sensitivities.duration[THICKNESS] == pytest.approx(
        alone.duration[THICKNESS], 0.02
    )


def test_a_trace_has_a_logs_own_times_and_leaves_those_not_reached_unknown(tmp_path):
    log, keys = log_of(tmp_path, np.linspace(0, 20, 30)), [THICKNESS, RADIUS]
    given = {"min_voltage": 3.6}
    found = trace(CELL, with_defaults(given), Experiment.of(log), keys, TIGHT)
    whole = fb.simulate(CELL, log, resolution=TIGHT, period=2, sensitivities=keys, **given)
    reached = np.isfinite(found.voltage)
    assert found.time.size == 30 and 5 < reached.sum() == whole.time.size - 1 < 29
    assert found.slopes[reached, 1] == pytest.approx(whole.sensitivities[RADIUS][:-1], abs=1e-9)


def test_past_an_end_with_no_derivative_they_are_unknown_and_a_note_says_so():
    steps = ["Discharge at 1C for 10 s", "Discharge at 1C", "Rest for 1 s"]
    solution = fb.simulate("kokam", steps, min_voltage=-20, soc=0.1, sensitivities=THICKNESS)
    assert solution.steps[1].ended_by == "negative electrode empty"
    values = solution.sensitivities[THICKNESS]
    assert np.isfinite(values[solution["Step"] == 1]).all() and np.isnan(values[-1])
    assert f"sensitivities to {THICKNESS} are NaN" in str(solution.notes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sensitivities": "cell.positive.thikness"}, "thickness"),
        ({"sensitivities": "cell.thermal.density"}, "cell.thermal.density has no effect"),
        ({"sensitivities": [3]}, "sensitivities"),
        ({"skip_cycles": True, "repeat": 50}, "with skip_cycles"),
        ({"checkpoint": "unused"}, "with checkpoint"),
        ({"starting_solution": DATA / "state_v1"}, "with starting_solution"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, words):
    with pytest.raises(fb.InputError, match=words):
        fb.simulate(CELL, "Rest for 1 s", **{"sensitivities": THICKNESS} | options)


def test_the_command_stores_them_and_ranks_them(tmp_path, capsys):
    words = ["kokam", "--step=Discharge at 1C until 4 V", "--repeat=2", "--step=Rest for 9 s"]
    keys = ["cell.separator.porosity", THICKNESS]
    assert main(["simulate", *words, *(f"--sensitivity={k}" for k in keys), f"-o{tmp_path}"]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text("utf-8")):
        ranked = text[text.index("1% more of") :]
        assert ranked.index(THICKNESS) < ranked.index(keys[0])
        assert "own error is not estimated" in ranked
    assert (tmp_path / "sensitivities.csv").read_text().split("\n")[0] == ",".join(
        ["Time [s]", *keys]
    )
    loaded = fb.load_solution(tmp_path)
    again = fb.simulate("kokam", loaded.inputs["steps"], repeat=2, sensitivities=keys)
    assert loaded.series.keys() == fb.simulate("kokam", "Rest for 1 s").series.keys()
    assert np.array_equal(loaded.sensitivities[THICKNESS], again.sensitivities[THICKNESS])
    step = json.loads((tmp_path / "summary.json").read_text())["steps"][2]["sensitivities"]
    assert step[THICKNESS]["duration"] == again.cycles[1].sensitivities.duration[THICKNESS][0] != 0


def test_stored_sensitivities_open_and_a_solution_without_them_has_none():
    stored = fb.load_solution(DATA / "solution_sensitivities_v1")
    assert stored.sensitivities[THICKNESS].shape == stored.time.shape
    assert stored.sensitivities.duration[THICKNESS][0] > 0
    assert not fb.load_solution(DATA / "solution_v1").sensitivities
