"""Each option of ``simulate`` has its effect, from Python, from a flag and from a case file."""

import inspect
import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import R, physical_constants

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.options.runs import OPTIONS, REGIONS
from fem_battery.studies import case
from fem_battery.support import progress

KOKAM = fb.load_cell("kokam")
FARADAY = physical_constants["Faraday constant"][0]
THERMAL_VOLTAGE = R * KOKAM.temperature / FARADAY
REST, LOAD = "Rest for 1 s", "Discharge at 1C for 60 s"
THERMAL = fb.Thermal(
    density=2000, specific_heat=900, volume=2e-6, surface_area=3e-3, heat_transfer_coefficient=12
)


def with_positive(**changes):
    """The Kokam cell, with these changes to its positive material."""
    (particles,) = KOKAM.positive.particles
    particles = replace(particles, material=replace(particles.material, **changes))
    return replace(KOKAM, positive=replace(KOKAM.positive, particles=[particles]))


def stoichiometry(name, soc):
    material = KOKAM.electrodes[name].particles[0].material
    limits = material.min_stoichiometry, material.max_stoichiometry
    return np.interp(soc if name == "negative" else 1 - soc, [0, 1], limits)


def test_soc_sets_the_open_circuit_voltage():
    low, high = (
        each.particles[0].material.open_circuit_potential(stoichiometry(name, 0.3))
        for name, each in KOKAM.electrodes.items()
    )
    # The potentials are tabulated to better than this.
    assert fb.simulate(KOKAM, REST, soc=0.3).voltage == pytest.approx(high - low, abs=1e-5)


def test_temperature_moves_the_open_circuit_voltage_by_its_entropic_coefficient():
    cell = with_positive(entropic_coefficient=-3e-4)
    usual, cold = (fb.simulate(cell, REST, temperature=t).voltage[-1] for t in (None, 278.0))
    assert cold - usual == pytest.approx(-3e-4 * (278 - cell.temperature), rel=1e-4)  # Newton's


def test_temperature_is_the_ambient_one_too():
    cell = replace(KOKAM, thermal=THERMAL, ambient_temperature=310.0)
    run = fb.simulate(cell, "Rest for 200 s", thermal="lumped", temperature=278.0)
    assert run["Temperature [K]"] == pytest.approx(278, abs=1e-6)  # nothing drives it


def test_a_lumped_cell_cools_by_newtons_law_and_an_isothermal_one_does_not():
    cell = replace(KOKAM, thermal=THERMAL, temperature=310.0, ambient_temperature=290.0)
    lumped = fb.simulate(cell, "Rest for 200 s", thermal="lumped")
    exact = 290 + 20 * np.exp(-lumped.time * 12 * 3e-3 / (2000 * 900 * 2e-6))
    assert lumped["Temperature [K]"] == pytest.approx(exact, abs=0.05)  # the stepper's tolerance
    assert fb.simulate(cell, "Rest for 200 s")["Temperature [K]"] == pytest.approx(310)


def test_nernstian_adds_the_voltage_of_a_concentration_cell():
    """The separator holds nearly all of the gradient, so each electrode has one concentration."""
    cell = replace(KOKAM, separator=replace(KOKAM.separator, transport=0.004))
    step = "Discharge at 0.3C for 600 s"
    plain, shifted = (
        fb.simulate(cell, step, soc=0.7, resolution=fb.Resolution(), nernstian=on)
        for on in (False, True)
    )
    x, regions = shifted.profiles.x, shifted.profiles.regions
    middles = [np.mean(regions[name]) for name in ("negative", "positive")]
    negative, positive = np.interp(middles, x, shifted.profiles.electrolyte_concentration[-1])
    expected = THERMAL_VOLTAGE * np.log(positive / negative)
    assert expected < -0.01
    # What is left of the gradient in the electrodes.
    assert shifted.voltage[-1] - plain.voltage[-1] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("kinetics", "slope"), [("standard", 0), ("bounded", 1)])
def test_only_bounded_kinetics_gives_a_nearly_empty_surface_nernsts_law(kinetics, slope):
    """The OCP is flat, so any rise as the lithium halves is the kinetics' (RT/F) log(2)."""
    cells = (with_positive(ocp=4.0, min_stoichiometry=y) for y in (2e-5, 4e-5))
    emptier, fuller = (fb.simulate(c, REST, soc=1, kinetics=kinetics).voltage[-1] for c in cells)
    # The law is the limit for y far below the margin of 1e-3, and here 0.2% from it.
    assert emptier - fuller == pytest.approx(slope * THERMAL_VOLTAGE * np.log(2), abs=1e-4)


@pytest.mark.parametrize(
    ("option", "step", "volts", "end"),
    [
        ("min_voltage", "Discharge at 1C", 3.7, "lower cut-off"),
        ("max_voltage", "Charge at 1C", 3.95, "upper cut-off"),
    ],
)
def test_a_cut_off_ends_the_step_at_its_voltage(option, step, volts, end):
    run = fb.simulate(KOKAM, step, soc=0.55, **{option: volts})
    assert (run.steps[0].ended_by, run.voltage[-1]) == (end, pytest.approx(volts, abs=1e-5))


def test_repeat_passes_the_charge_that_many_times():
    run = fb.simulate(KOKAM, [LOAD, REST], repeat=3)
    assert [step.text for step in run.steps] == [LOAD, REST] * 3
    assert run["Discharge capacity [A.h]"][-1] == pytest.approx(3 * KOKAM.capacity / 60)


def test_the_periods_space_the_rows_and_the_profiles():
    run = fb.simulate(KOKAM, LOAD, period=7, profile_period=25)
    assert run.time == pytest.approx([*range(0, 60, 7), 60])
    assert run.profiles.time == pytest.approx([0, 25, 50, 60])


def test_resolution_sets_the_mesh_and_the_tolerance():
    coarse = fb.Resolution(elements=(2, 1, 3), degree=1, radial_elements=3, radial_degree=2)
    loose, tight = (
        fb.simulate(KOKAM, LOAD, resolution=replace(coarse, tolerance=each))
        for each in (1e-3, 1e-7)
    )
    shapes = [each.stoichiometry.shape[1:] for each in loose.profiles.particles]
    assert shapes == [(2 * 2, 3 * 2 + 1), (3 * 2, 3 * 2 + 1)]  # nodes along x, and along r
    assert tight.statistics["time_steps"] > 2 * loose.statistics["time_steps"]


def test_model_chooses_the_dimension_and_a_uniform_patch_is_p2d():
    p2d, p3d = (fb.simulate(KOKAM, LOAD, period=20, model=name) for name in ("p2d", "p3d"))
    assert p2d.fields is None and p3d.fields.points.shape[1] == 2
    assert p3d.voltage == pytest.approx(p2d.voltage, abs=5e-5)  # the stepper's tolerance


@pytest.mark.parametrize("name", REGIONS)
def test_a_geometry_gives_its_own_region_its_lithium(name, tmp_path):
    """Straight channels between slabs, as ``homogenise`` saves them."""
    slabs = {"shape": "slab", "radius": 3e-6, "volume_fraction": 0.6}
    saved = {"porosity": 0.4, "transport_tensor": [[0.4, 0], [0, 0]], "particles": [slabs]}
    (path := tmp_path / "channels.json").write_text(json.dumps(saved))
    region = KOKAM.regions[name]
    gain = (0.4 - region.porosity) * KOKAM.electrolyte.concentration
    for each in getattr(region, "particles", ()):
        active = each.surface_area * each.radius / 3
        gain += (0.6 - active) * each.material.max_concentration * stoichiometry(name, KOKAM.soc)
    before, after = (
        fb.simulate(KOKAM, REST, **given)["Total lithium [mol]"][0] for given in ({}, {name: path})
    )
    assert after - before == pytest.approx(gain * region.thickness * KOKAM.area, rel=1e-9)


def serial(folder):
    """How many checkpoints have been written there."""
    return json.loads((folder / "checkpoint.json").read_text())["serial"]


def test_checkpoints_are_written_in_their_folder_at_their_interval(tmp_path):
    fb.simulate(KOKAM, REST, checkpoint=tmp_path / "seldom")
    fb.simulate(KOKAM, REST, checkpoint=tmp_path / "often", checkpoint_interval=0)
    assert serial(tmp_path / "seldom") == 0 < serial(tmp_path / "often")


def test_resume_goes_on_from_the_checkpoint_and_not_from_the_start(tmp_path):
    keeping = {"checkpoint": tmp_path / "kept", "checkpoint_interval": 0}
    first = fb.simulate(KOKAM, LOAD, **keeping)
    written = serial(tmp_path / "kept")
    with warnings.catch_warnings(action="error", category=fb.ModelWarning):  # "starts afresh"
        resumed = fb.simulate(KOKAM, LOAD, resume=True, **keeping)
    assert serial(tmp_path / "kept") - written <= 1 < written  # at most the last time step again
    assert resumed.voltage[-1] == pytest.approx(first.voltage[-1], abs=5e-5)


@pytest.mark.parametrize("shown", [False, True])
def test_progress_goes_to_standard_error_on_request(shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET", 0)
    fb.simulate(KOKAM, LOAD, progress=shown)
    assert ("Simulating" in capsys.readouterr().err) == shown


def test_with_comm_each_rank_has_a_run_and_a_checkpoint_of_its_own(python, tmp_path):
    script = f"""
from fem_battery.support.parallel import MPI
import fem_battery as fb
folder = f"{tmp_path}/{{MPI.COMM_WORLD.rank}}"
run = fb.simulate("kokam", "{REST}", model="p3d", checkpoint=folder, comm=MPI.COMM_SELF)
assert run.fields.comm.size == 1
"""
    done = python("-c", script, ranks=2, timeout=300)
    assert done.returncode == 0, done.stderr
    assert [serial(tmp_path / rank) for rank in "01"] == [0, 0]


# A value for each row of OPTIONS that is not its default.
VALUES = {
    "accuracy": 1e-3,
    "in_plane_error": True,
    "sensitivities": "cell.area",
    "time_loop": "snes",
    "repeat": 2,
    "soc": 0.4,
    "temperature": 288.0,
    "min_voltage": 3.1,
    "max_voltage": 4.1,
    "period": 0.5,
    "profile_period": 0.25,
    "model": "p3d",
    "kinetics": "bounded",
    "nernstian": True,
    "thermal": "lumped",
    "heat_of_mixing": True,
    "termination": "2.5 V",
    "check_up": REST,
    "check_up_every": 3,
    "keep_every": 4,
    "skip_cycles": True,
    "skip_tolerance": 0.01,
}


def test_the_heat_of_mixing_is_reported_and_warms_the_cell_only_when_it_is_asked_for():
    usual, mixed = (
        fb.simulate("lgm50", "Discharge at 2C for 300 s", thermal="lumped", heat_of_mixing=each)
        for each in (False, True)
    )
    assert "Heat of mixing [W]" not in usual.series and mixed["Heat of mixing [W]"][-1] > 0
    assert mixed["Temperature [K]"][-1] > usual["Temperature [K]"][-1] + 0.1


def test_every_keyword_is_an_option_or_is_known_to_be_given_another_way():
    others = {"resolution", "checkpoint", "checkpoint_interval", "resume", "progress", "comm"}
    others.add("starting_solution")
    keywords = inspect.signature(fb.simulate).parameters.keys() - {"cell", "steps"}
    assert keywords == {*OPTIONS, *REGIONS, *others}
    assert VALUES.keys() == OPTIONS.keys()


@pytest.mark.parametrize("way", ["flags", "case file"])
def test_every_option_reaches_simulate(way, monkeypatch, tmp_path):
    seen, solution = {}, fb.simulate(KOKAM, REST)
    monkeypatch.setattr(case, "simulate", lambda *_, **options: seen.update(options) or solution)
    if way == "flags":
        flags = {f"--{name.replace('_', '-')}": value for name, value in VALUES.items()}
        flags["--sensitivity"] = flags.pop("--sensitivities")
        words = ["kokam", *(k if v is True else f"{k}={v}" for k, v in flags.items())]
    else:
        lines = [f"{name} = {json.dumps(value)}" for name, value in VALUES.items()]
        (tmp_path / "case.toml").write_text("\n".join(['cell = "kokam"', *lines]))
        words = [str(tmp_path / "case.toml")]
    assert main(["simulate", *words, "--no-fields", "-o", str(tmp_path / "out")]) == 0
    listed = {"termination": ["2.5 V"], "check_up": (fb.parse_step(REST),)}
    listed["sensitivities"] = ["cell.area"]
    assert {name: seen[name] for name in VALUES} == VALUES | listed
