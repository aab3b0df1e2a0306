"""A run that is stopped in any way goes on from its checkpoint to the same answer."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from vtk_files import read_vtu

import fem_battery as fb
from fem_battery.protocol.steps import Samples, Step
from fem_battery.results.solution import join_profiles
from fem_battery.stepping import march
from fem_battery.studies.checkpoints import Checkpoints

SAMPLE = Path(__file__).parents[1] / "data" / "checkpoint_v1"
TIMES = np.arange(0, 200.0, 10)
WAVE = Step("wave", "A", Samples(TIMES, 0.3 * np.sin(TIMES), 3.9 + 0 * TIMES))
STEPS = ["Discharge at 3C for 300 s", WAVE, "Charge at 1C until 4.1 V", "Hold at 4.1 V until C/5"]
SAME = 0.05e-3  # V


def run(folder=None, cell="kokam", steps=STEPS, **options):
    return fb.simulate(cell, steps, period=10, checkpoint=folder, **options)


def stop_after(monkeypatch, time_steps, number=signal.SIGTERM):
    consider, sent = Checkpoints.consider, []

    def signalling(self, driver):
        consider(self, driver)  # which starts to catch signals
        if driver.march.stepper.state.steps >= time_steps and not sent:
            sent.append(signal.raise_signal(number))
            consider(self, driver)

    monkeypatch.setattr(march, "WORK", 0)  # a pause after every time step
    monkeypatch.setattr(Checkpoints, "consider", signalling)


def assert_same(resumed, unbroken):
    assert [step.ended_by for step in resumed.steps] == [step.ended_by for step in unbroken.steps]
    assert resumed.time == pytest.approx(unbroken.time, abs=0.1)
    assert resumed.voltage == pytest.approx(unbroken.voltage, abs=SAME)
    assert resumed.lithium_drift < 1e-10
    energy = resumed["Discharge energy [W.h]"], unbroken["Discharge energy [W.h]"]
    # A checkpoint from before that column has only its rows to go by.
    within = 1e-2 if np.isnan(energy[0][0]) else 1e-5
    assert energy[0][-1] == pytest.approx(energy[1][-1], abs=within * abs(energy[1]).max())


@pytest.mark.parametrize("share", [0.01, 0.15, 0.5, 0.97])
def test_a_signal_saves_the_run_and_it_resumes_to_the_same_answer(tmp_path, monkeypatch, share):
    unbroken, handler = run(), signal.getsignal(signal.SIGINT)
    stop_after(monkeypatch, int(share * unbroken.statistics["time_steps"]), signal.SIGINT)
    with pytest.raises(fb.SolverError, match="Stopped by SIGINT") as stopped:
        run(tmp_path)
    assert stopped.value.solution.time[-1] < unbroken.time[-1]
    assert signal.getsignal(signal.SIGINT) is handler

    resumed = run(tmp_path, resume=True)
    assert_same(resumed, unbroken)
    assert resumed.measurements[0].simulated == pytest.approx(
        unbroken.measurements[0].simulated, abs=SAME
    )
    assert resumed.profiles.time[[0, -1]].tolist() == resumed.time[[0, -1]].tolist()


@pytest.mark.parametrize("share", [0.2, 0.45, 0.7, 0.95])
def test_a_continued_run_resumes_within_a_hold_a_repeat_or_a_count_of_charge(
    tmp_path, monkeypatch, share
):
    wave = replace(WAVE, load=Samples(TIMES, WAVE.load.values - 0.2), repeats=True, holds=True)
    cycle = [replace(wave, duration=500.0), "Discharge at 2 Ohm until 5 mAh at 40 oC"]
    options = {"steps": [cycle] * 9, "termination": "1300 s", "max_voltage": 4.15}
    options["resolution"] = fb.Resolution(elements=(1, 1, 1), degree=2, tolerance=1e-3)
    options["starting_solution"] = run(**options | {"steps": "Discharge at 1C for 200 s"})
    unbroken = run(**options)
    stop_after(monkeypatch, int(share * unbroken.statistics["time_steps"]))
    with pytest.raises(fb.SolverError, match="Stopped by SIGTERM"):
        run(tmp_path, **options)
    resumed = run(tmp_path, resume=True, **options)
    assert_same(resumed, unbroken)
    assert [step.cycle for step in resumed.steps] == [1, 2, 2, 3, 3, 4]
    assert "held at a cut-off" in resumed.notes[0] and resumed.time[-1] == pytest.approx(1500)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"temperature": 300}, "temperature"),
        ({"steps": [*STEPS[:-1], "Hold at 4.1 V until C/6"]}, r"steps\.4\.limits"),
        ({"cell": replace(fb.load_cell("kokam"), resistance=1e-4)}, "cell.resistance"),
        ({"resolution": fb.Resolution(degree=2)}, "resolution"),
        ({"accuracy": 1e-3}, "accuracy"),
    ],
)
def test_a_changed_case_is_refused_by_name(tmp_path, change, name):
    run(tmp_path)
    with pytest.raises(fb.InputError, match=f"has changed: .*{name}"):
        run(tmp_path, resume=True, **change)


def test_a_full_disk_leaves_the_last_checkpoint_readable(tmp_path, monkeypatch):
    savez, written = np.savez, []

    def filling(path, **arrays):
        written.append(path)
        if len(written) > 10:
            Path(path).write_bytes(b"PK")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        savez(path, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling)
        stop_after(patch, 12)
        with pytest.warns(fb.ModelWarning, match="No space left"), pytest.raises(fb.SolverError):
            run(tmp_path, checkpoint_interval=0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoint.json", "state-5"]
    assert_same(run(tmp_path, resume=True), run())


def test_starting_afresh_keeps_an_unfinished_checkpoint(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(fb.SolverError):
        stop_after(patch, 5)
        run(tmp_path / "checkpoint")
    with pytest.warns(fb.ModelWarning, match="checkpoint.old"):
        unbroken = run(tmp_path / "checkpoint")
    assert_same(run(tmp_path / "checkpoint.old", resume=True), unbroken)


def test_a_damaged_or_newer_checkpoint_is_named(tmp_path):
    run(tmp_path, steps="Discharge at 1C for 1 s", checkpoint_interval=0)
    for name, damage in (("rank-0.npz", b"PK"), ("position.json", b'{"vectors": 9, "ranks": 1}')):
        (path,) = tmp_path.glob(f"state-*/{name}")
        whole = path.read_bytes()
        path.write_bytes(damage)
        with pytest.raises(fb.InputError, match="damaged"):
            run(tmp_path, steps="Discharge at 1C for 1 s", resume=True)
        path.write_bytes(whole)
    manifest = tmp_path / "checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 3}))
    with pytest.raises(fb.InputError, match="Upgrade"):
        run(tmp_path, resume=True)


def sample_run(folder=None, **options):
    small = fb.Resolution(elements=(1, 1, 1), degree=2, radial_elements=2, radial_degree=3)
    return run(
        folder, steps=["Discharge at 1C for 600 s", "Rest for 60 s"], resolution=small, **options
    )


def test_the_first_format_still_resumes(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "checkpoint")
    stored = fb.load_solution(folder / "state-1")
    resumed = sample_run(folder, resume=True)
    assert resumed.voltage[: stored.time.size].tolist() == stored.voltage.tolist()
    assert_same(resumed, sample_run())


def pouch_run(folder=None, **options):
    small = fb.Resolution(elements=(1, 1, 1), degree=1, radial_elements=1, radial_degree=2)
    model = fb.P3D(fb.Pouch(elements=2, positive_collector=fb.Collector(thickness=1e-6)))
    return run(folder, steps="Discharge at 1C for 60 s", resolution=small, model=model, **options)


def test_the_first_format_with_fields_from_two_ranks_still_resumes(tmp_path):
    folder = shutil.copytree(SAMPLE.with_name("checkpoint_fields_v1"), tmp_path / "checkpoint")
    resumed, unbroken = pouch_run(folder, resume=True), pouch_run()
    assert_same(resumed, unbroken)
    first = (each.fields.at("Ionic current [A/m2]", 0) for each in (resumed, unbroken))
    np.testing.assert_allclose(*first, atol=1e-3)  # of about 20 A/m²
    assert resumed.fields.time[[0, -1]].tolist() == [0, 60]


def voxel_run(folder=None, **options):
    labels = np.zeros((4, 3), np.uint8)
    labels[1:3, :2] = 1
    small = fb.Resolution(elements=(1, 1, 1), degree=1, radial_elements=1, radial_degree=2)
    options |= {"model": fb.Resolved(image={"voxel_size": 13.5e-6}), "resolution": small}
    return run(folder, steps="Discharge at 0.2C for 60 s", positive=labels, **options)


@pytest.mark.parametrize("sample", ["checkpoint_resolved_v1", "checkpoint_resolved_v2"])
def test_each_format_of_a_resolved_run_still_resumes(sample, tmp_path):
    folder = shutil.copytree(SAMPLE.with_name(sample), tmp_path / "checkpoint")
    resumed, unbroken = voxel_run(folder, resume=True), voxel_run()
    assert_same(resumed, unbroken)
    assert resumed.statistics["linear_solves"] < unbroken.statistics["linear_solves"]


def test_a_checkpoint_of_a_followed_file_resumes_whatever_is_now_said_of_that_file(tmp_path):
    folder = shutil.copytree(SAMPLE.with_name("checkpoint_follow_v1"), tmp_path / "checkpoint")
    step = fb.parse_step("Follow pulses.csv for 600 s", folder=SAMPLE.parent)
    resumed = fb.simulate("kokam", step, period=100, checkpoint=folder, resume=True)
    assert resumed.voltage[-1] == pytest.approx(3.814090, abs=SAME)  # the writer's unbroken run
    assert step.load.notes[0] in resumed.notes


def test_a_checkpoint_that_lacks_a_column_resumes_and_says_so(tmp_path):
    folder = shutil.copytree(SAMPLE.with_name("checkpoint_resolved_v1"), tmp_path / "checkpoint")
    series, position = folder / "state-1/timeseries.csv", folder / "state-1/position.json"
    rows = [line.rpartition(",")[0] for line in series.read_text().splitlines()]
    series.write_text("\n".join(rows))
    stored = json.loads(position.read_text())
    position.write_text(json.dumps(stored | {"outputs": stored["outputs"][:-1]}))

    resumed = voxel_run(folder, resume=True)
    assert np.flatnonzero(np.isnan(resumed["SOC"])).tolist() == list(range(len(rows) - 1))
    assert resumed.time.size >= len(rows)
    assert any("are NaN up to" in note and "SOC" in note for note in resumed.notes)


def image_run(folder, pore_width=3):
    labels = np.ones((8, 8, 8), np.uint8)
    labels[:, 1 : 1 + pore_width, 1:6] = 0
    labels[:3, 5:7, 2:5] = 0  # open to one face, which did not count when the sample was written
    small = fb.Resolution(elements=(1, 1, 1), degree=2, radial_elements=2, radial_degree=2)
    options = {"positive": fb.homogenise(labels, voxel_size=1e-6), "resolution": small}
    return fb.simulate(
        "kokam", "Discharge at 1C for 600 s", checkpoint=folder, resume=True, **options
    )


def test_a_first_checkpoint_of_an_image_resumes_with_the_cell_that_it_had(tmp_path, monkeypatch):
    folder = shutil.copytree(SAMPLE.with_name("checkpoint_image_v1"), tmp_path / "checkpoint")
    with pytest.raises(fb.InputError, match=r"geometry\.positive\.transport"):
        image_run(folder, pore_width=2)
    with monkeypatch.context() as patch:
        stop_after(patch, 20)
        with pytest.raises(fb.SolverError, match="SIGTERM"):
            image_run(folder)
    resumed = image_run(folder)
    assert resumed.voltage[-1] == pytest.approx(3.966908, abs=1e-5)  # the writer's unbroken run
    assert resumed.lithium_drift < 1e-10
    assert any("checkpoint was written with" in note for note in resumed.notes)


# A uniform patch is one column, on one rank. This pouch has columns, and currents, on both.
POUCH = "[pouch]\nelements = 2\npositive_collector.thickness = 1e-6\n"


@pytest.mark.parametrize(("model", "geometry"), [("p2d", ""), ("p4d", POUCH)], ids=["p2d", "p4d"])
def test_a_run_killed_on_two_ranks_resumes_on_one(cli, tmp_path, model, geometry):
    case = tmp_path / "case.toml"
    case.write_text(
        f'cell = "kokam"\nmodel = "{model}"\nperiod = 20\nrepeat = 2\n'
        'steps = ["Discharge at 3C for 300 s", "Charge at 1C for 300 s"]\n'
        "[resolution]\nelements = [2, 1, 2]\ndegree = 1\nradial_elements = 3\n" + geometry
    )
    arguments = ["simulate", case, "-o", tmp_path / "broken"]
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    # Each rank kills itself, with no chance to tidy up, part of the way through a checkpoint.
    script = (
        "import os, sys, numpy; from fem_battery.cli.main import main; savez = numpy.savez\n"
        "def dying(path, **arrays):\n"
        "    if 'state-12' in str(path) and 'rank' in str(path): os.kill(os.getpid(), 9)\n"
        "    savez(path, **arrays)\n"
        "numpy.savez = dying; main(sys.argv[1:])"
    )
    command = [mpiexec, "-n", "2", sys.executable, "-c", script, *arguments]
    killed = subprocess.run(
        [*command, "--checkpoint-interval", "0"], capture_output=True, timeout=600
    )
    assert killed.returncode != 0
    assert json.loads((tmp_path / "broken/checkpoint/checkpoint.json").read_text())["serial"] == 11

    done = cli(*arguments, "--resume")
    assert done.returncode == 0, done.stderr
    unbroken = fb.read_case(case).run()
    assert_same(fb.load_solution(tmp_path / "broken"), unbroken)
    if unbroken.fields:  # the first frame is from before the kill
        name = "Solid potential [V]"
        stored = read_vtu(tmp_path / "broken" / "fields" / "fields_0000.vtu")[name][:, 0]
        assert stored == pytest.approx(unbroken.fields.at(name, 0), abs=SAME, nan_ok=True)
    assert "Already finished" in cli(*arguments, "--resume").stdout


def test_a_resolved_run_that_is_stopped_resumes_to_the_same_answer(tmp_path, monkeypatch):
    options = {
        "steps": ["Discharge at 2C for 30 s", "Hold at 4 V for 10 s"],
        "model": fb.Resolved(cells=2, mesh_resolution=10, particle_degree=2),
        "positive": fb.Lattice("square", solid_fraction=0.39, radius=5e-6),
    }
    unbroken = run(**options)
    with monkeypatch.context() as patch, pytest.raises(fb.SolverError, match="by SIGTERM"):
        stop_after(patch, unbroken.statistics["time_steps"] // 3)
        run(tmp_path, **options)
    with pytest.raises(fb.InputError, match="has changed"):
        run(tmp_path, resume=True, **options | {"model": replace(options["model"], cells=3)})

    resumed = run(tmp_path, resume=True, **options)
    assert_same(resumed, unbroken)
    assert 0 < resumed.statistics["linear_solves"] < unbroken.statistics["linear_solves"]
    assert resumed.profiles.time[[0, -1]].tolist() == [0, 40]
    resumed.save(tmp_path / "results", report=False)


def test_a_changed_function_of_space_is_refused(tmp_path):
    def zoned(transport, **options):
        zone = fb.Zone(region="separator", transport=lambda points: transport + 0 * points[:, 1])
        return run(tmp_path, steps="Rest for 1 s", model=fb.P3D(fb.Pouch(), [zone]), **options)

    zoned(0.1)
    with pytest.raises(fb.InputError, match=r"has changed: model\.zones"):
        zoned(0.01, resume=True)


def test_profiles_of_a_first_checkpoint_join_those_with_other_shells():
    earlier = fb.load_solution(SAMPLE.with_name("solution_v1")).profiles
    kind = earlier.particles[0]
    shape = *kind.stoichiometry.shape[:2], 1

    def on(*radii):
        own = replace(kind, r=np.array(radii), stoichiometry=np.tile(radii, shape))
        return replace(earlier, particles=(own,))

    (joined,) = join_profiles([on(0.1, 0.5, 1.0), on(0.1, 0.3, 0.7, 1.0)]).particles
    assert joined.r.tolist() == [0.1, 0.3, 0.5, 0.7, 1.0]
    assert joined.stoichiometry == pytest.approx(np.tile(joined.r, (2 * shape[0], *shape[1:])))
