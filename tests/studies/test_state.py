"""A run starts from a rest voltage, or goes on from where another ended."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from small_models import MODELS

import fem_battery as fb
from fem_battery.cli.main import main

SAMPLES = Path(__file__).parents[1] / "data"
FIRST, SECOND = "Discharge at 2C for 20 s", "Charge at 1C for 10 s"
SAME = 0.01e-3  # V
SMALL = fb.Resolution(elements=(1, 1, 1), degree=2, radial_elements=2, radial_degree=3)


@pytest.mark.parametrize(("cell", "volts"), [("kokam", 3.7), ("lgm50", 4.0), ("lfp", 3.1)])
def test_a_cell_that_starts_at_a_rest_voltage_stays_there(cell, volts):
    run = fb.simulate(cell, "Rest for 1 hour", soc=f"{volts} V", temperature=283.0)
    assert run.voltage == pytest.approx(volts, abs=1e-6)
    assert run["SOC"][0] == pytest.approx(run.inputs["soc"], abs=1e-9)


def test_a_run_starts_from_a_logs_first_voltage_and_warns_if_that_is_under_load(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("Time [s],Current [A],Voltage [V]\n0,0,3.85\n10,0,3.85\n20,0.1,3.83\n")
    run = fb.simulate("kokam", f"Follow {log}", soc="measured")
    assert run.voltage[0] == pytest.approx(3.85, abs=1e-6)
    log.write_text("Time [s],Current [A],Voltage [V]\n0,0.1,3.85\n10,0.1,3.84\n")
    with pytest.warns(fb.ModelWarning, match="under a load of 0.64C.*too low"):
        fb.simulate("kokam", f"Follow {log}", soc="measured")


def test_a_voltage_on_a_plateau_gets_a_warning():
    volts = fb.simulate("lfp", "Rest for 1 s", soc=0.55).voltage[0]
    with pytest.warns(fb.ModelWarning, match="nearly flat"):
        fb.simulate("lfp", "Rest for 1 s", soc=f"{volts} V")


@pytest.mark.parametrize(
    ("soc", "message"),
    [
        ("5 V", "rests between"),
        ("measured", "follows a file"),
        ("full", "'3.7 V'"),
        ("3.7", "0 to"),
    ],
)
def test_a_start_that_cannot_be_had_is_refused(soc, message):
    with pytest.raises(fb.InputError, match=message):
        fb.simulate("kokam", FIRST, soc=soc)


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
@pytest.mark.parametrize("model", MODELS)
def test_a_run_that_is_split_in_two_equals_the_whole(model, tmp_path):
    built = fb.Simulation("lgm50", soc=0.6, period=2, thermal="lumped", **MODELS[model])
    whole, first = built.run([FIRST, SECOND]), built.run(FIRST)
    first.save(tmp_path, report=False)
    split = built.run(SECOND, starting_solution=tmp_path)
    assert split.time.tolist() == whole.time.tolist()
    assert split.voltage == pytest.approx(whole.voltage, abs=SAME)
    assert split["Temperature [K]"] == pytest.approx(whole["Temperature [K]"], abs=1e-4)
    assert split.lithium_drift < 1e-8 and split.profiles.time[[0, -1]].tolist() == [0, 30]
    assert [step.charge for step in split.steps] == pytest.approx([s.charge for s in whole.steps])


@pytest.mark.parametrize("accuracy", [None, 3e-6])
def test_a_split_within_a_step_and_a_new_mesh_cost_no_more_than_the_accuracy(accuracy):
    built = fb.Simulation("kokam", period=10, accuracy=accuracy)
    whole = built.run(["Discharge at C/2 for 600 s", "Discharge at 8C for 60 s"])
    first = built.run("Discharge at C/2 for 300 s")
    split = built.run(["Discharge at C/2 for 300 s", whole.steps[1].text], starting_solution=first)
    assert split.inputs["resolution"] != first.inputs["resolution"]
    gap = np.delete(split.voltage, 31) - whole.voltage
    assert np.sqrt(np.mean(gap**2)) < (SAME if accuracy else 0.25e-3)
    assert 0 < split.voltage_error < (accuracy or 0.25e-3)


def test_a_solution_can_be_gone_on_from_twice_and_many_times_over():
    built = fb.Simulation("kokam", resolution=SMALL)
    run = first = built.run(FIRST)
    once, again = (built.run(SECOND, starting_solution=first) for _ in range(2))
    assert once.voltage.tolist() == again.voltage.tolist()
    for _ in range(20):
        run = built.run("Rest for 1 s", starting_solution=run)
    assert (run.time[-1], len(run.cycles)) == (40, 21)
    assert run.voltage_error == pytest.approx(first.voltage_error, rel=0.5)


def test_the_first_stored_state_still_goes_on(tmp_path, capsys):
    arguments = ["--step", SECOND, "--starting-solution", str(SAMPLES / "state_v1")]
    assert main(["simulate", "kokam", *arguments, "--period", "5", "-o", str(tmp_path)]) == 0
    whole = fb.simulate("kokam", [FIRST, SECOND], soc=0.6, period=5)
    # The sample's mesh was chosen for the first step alone.
    assert fb.load_solution(tmp_path).voltage == pytest.approx(whole.voltage, abs=0.5e-3)


def test_a_state_that_is_damaged_newer_or_deleted_is_named(tmp_path):
    folder = shutil.copytree(SAMPLES / "state_v1", tmp_path / "first")
    manifest = folder / "state/state.json"
    (folder / "state/part-0.npz").write_bytes(b"PK")
    with pytest.raises(fb.InputError, match="state is damaged"):
        fb.simulate("kokam", SECOND, starting_solution=folder)
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 2}))
    with pytest.raises(fb.InputError, match="Upgrade"):
        fb.simulate("kokam", SECOND, starting_solution=folder)
    shutil.rmtree(folder / "state")
    assert fb.load_solution(folder).time[-1] == 20
    with pytest.raises(fb.InputError, match="no final state"):
        fb.simulate("kokam", SECOND, starting_solution=folder)


def test_another_cell_or_model_is_refused_and_a_forgotten_option_gets_a_warning():
    cell = fb.load_cell("kokam")
    first = fb.simulate(cell, FIRST, temperature=280.0)
    thicker = replace(cell, positive=replace(cell.positive, thickness=1e-4))
    with pytest.raises(fb.InputError, match="of another cell"):
        fb.simulate(thicker, SECOND, starting_solution=first)
    with pytest.raises(fb.InputError, match="of the model p2d, not p3d"):
        fb.simulate(cell, SECOND, starting_solution=first, model="p3d")
    with pytest.raises(fb.InputError, match="a single cycle has not"):
        fb.simulate(cell, SECOND, starting_solution=first.cycles[-1])
    with pytest.raises(fb.InputError, match="a Solution, or the folder"):
        fb.simulate(cell, SECOND, starting_solution=3)
    with pytest.warns(fb.ModelWarning, match="temperature = 298.15, where it had 280"):
        fb.simulate(cell, SECOND, starting_solution=first)


def test_a_state_from_two_ranks_goes_on_in_memory_and_on_one(python, tmp_path):
    options = "model=fb.P3D(fb.Pouch(elements=2), solver='columns'), soc=0.6, period=5"
    options = f"dict({options}, resolution=fb.Resolution(elements=(1, 1, 1), degree=1))"
    program = f"""
import fem_battery as fb
from mpi4py import MPI
built = fb.Simulation("kokam", **{options})
first = built.run({FIRST!r})
if MPI.COMM_WORLD.rank == 0:
    first.save({str(tmp_path)!r}, report=False)
first.state.save({str(tmp_path)!r})
voltage = built.run({SECOND!r}, starting_solution=first).voltage[-1]
if MPI.COMM_WORLD.rank == 0:
    print(voltage)
"""
    done = python("-c", program, ranks=2)
    assert done.returncode == 0, done.stderr
    alone = fb.simulate("kokam", SECOND, starting_solution=tmp_path, **eval(options))
    assert alone.voltage[-1] == pytest.approx(float(done.stdout), abs=SAME)
