"""Sweeps in worker processes. Each test holds this process back until the workers have started."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery import InputError, ModelWarning
from fem_battery.studies import sweeps
from fem_battery.support import workers

STEP = "Discharge at 1C for 10 s"
FACTOR = 1.0

# It has no ``__main__`` guard. Its last two members name their processes, and wait.
SCRIPT = """
import os, sys, time
import fem_battery as fb
from fem_battery.studies import sweeps
from fem_battery.support import workers

def attempt(case, *more, run=sweeps._attempt):
    if case.options["soc"] > 0.5:
        print(os.getpid(), flush=True)
        time.sleep(600)
    return run(case, *more)

def take(self, take=workers.Workers.take):
    self._ready.add(None)
    return take(self)

sweeps._attempt, workers.Workers.take = attempt, take
workers.START_UP, workers.PATIENCE = 1e-9, 0
fb.sweep("kokam", "Rest for 1 s", {"soc": [0.2, 0.3, 0.6, 0.7]}, workers=2, folder=sys.argv[1])
"""


@pytest.fixture
def started(monkeypatch):
    """Workers start at once, and get every job that can travel. Gives the list of them."""
    fb.simulate("kokam", STEP)  # so that they find the kernels compiled
    processes = []

    def take(self, take=workers.Workers.take):
        (self._ready.discard if self._trouble else self._ready.add)(None)
        processes[:] = self._processes
        return take(self)

    monkeypatch.setattr(workers.Workers, "take", take)
    monkeypatch.setattr(workers, "START_UP", 1e-9)
    monkeypatch.setattr(workers, "PATIENCE", 0)
    yield processes
    assert all(each.poll() is not None for each in processes)


def conducting(law):
    cell = fb.load_cell("kokam")
    return replace(cell, electrolyte=replace(cell.electrolyte, conductivity=law))


def scaled(c):
    return FACTOR + 0 * c


def is_running(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def test_workers_give_the_same_results_and_warnings_in_the_same_order(
    started, monkeypatch, tmp_path
):
    cell = conducting(lambda c: 0.9 * np.sqrt(abs(c) / 1000))
    (tmp_path / "load.csv").write_text("Time [s],Current [A],Voltage [V]\n0,0.1,3.7\n9,0.1,3.6\n")
    steps = [f'Follow "{tmp_path / "load.csv"}" until 3.5 V', STEP]  # skipped if empty
    vary = {"soc": [0, 0.5, 0, 0.3, 0.4]}
    with pytest.warns(ModelWarning) as theirs:
        shared = fb.sweep(cell, steps, vary, workers=2)
    assert len(started) == 2
    monkeypatch.undo()
    with pytest.warns(ModelWarning) as ours:
        alone = fb.sweep(cell, steps, vary, workers=1)
    said = [str(each.message) for each in theirs]
    assert said == [str(each.message) for each in ours] == list(dict.fromkeys(said))
    np.testing.assert_equal(shared.table(), alone.table())
    for (_, a, _), (_, b, _) in zip(shared.members, alone.members, strict=True):
        assert (a.steps, a.notes, a.inputs, a.ranges) == (b.steps, b.notes, b.inputs, b.ranges)
        np.testing.assert_equal(dict(a.series), dict(b.series))
        np.testing.assert_equal(a.profiles.reaction, b.profiles.reaction)


def test_a_dead_worker_is_its_members_error_and_what_cannot_travel_runs_here(started, tmp_path):
    parent, lock = os.getpid(), threading.Lock()

    def fatal(c):
        if os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return 1 + 0 * c

    def unpicklable(c):
        with lock:
            return 1 + 0 * c

    vary = {"cell": [conducting(law) for law in (scaled, fatal, unpicklable, scaled)]}
    result = fb.sweep("kokam", STEP, vary, workers=2, folder=tmp_path)
    errors = [each.error for each in result.members]
    assert errors == [None, "Its worker process was killed by SIGKILL.", None, None]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workers.Workers, "take", lambda self: self._waiting.popleft())
        result = fb.sweep("kokam", STEP, vary, workers=1, folder=tmp_path, resume=True)
    assert len({row["Final voltage [V]"] for row in result.table()}) == 1


def test_workers_that_would_compute_something_else_are_not_used(started, monkeypatch):
    monkeypatch.setitem(globals(), "FACTOR", 0.1)  # a worker imports this module afresh
    with pytest.warns(ModelWarning, match="gives other values there"):
        result = fb.sweep(conducting(scaled), STEP, {"soc": [0.5, 0.6]}, workers=2)
    alone = fb.simulate(conducting(scaled), STEP, soc=0.6)
    assert result.members[1].solution.voltage[-1] == alone.voltage[-1]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_no_worker_and_loses_no_member(tmp_path, number):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, script, tmp_path / "out"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            busy = [int(process.stdout.readline()) for _ in range(2)]
            # A terminal or a scheduler signals the whole group.
            (os.kill if number == signal.SIGKILL else os.killpg)(process.pid, number)
            errors = process.communicate(timeout=60)[1]  # the workers hold these pipes too
        finally:
            process.kill()
    for _ in range(100):
        time.sleep(0.05 * any(map(is_running, busy)))
    assert process.pid not in busy
    assert not any(map(is_running, busy))
    if number != signal.SIGKILL:
        assert f"Stopped by {number.name} with 2 of the 4 members finished" in errors
        assert sorted(path.name for path in (tmp_path / "out/members").iterdir()) == ["1", "2"]
        assert not list((tmp_path / "out").glob(".*"))


def test_with_no_folder_an_interruption_carries_the_finished_members(monkeypatch):
    def attempt(case, *more, run=sweeps._attempt):
        if case.options["soc"] == 0.6:
            signal.raise_signal(signal.SIGINT)
        return run(case, *more)

    monkeypatch.setattr(sweeps, "_attempt", attempt)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            fb.sweep("kokam", STEP, {"soc": [0.5, 0.6]}, workers=1)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert [each.error for each in caught.value.sweep.members] == [None, "not run"]


def test_too_little_work_starts_no_worker(monkeypatch):
    fed = []
    monkeypatch.setattr(workers, "START_UP", 1e9)
    monkeypatch.setattr(workers.Workers, "_feed", lambda self: fed.append(self))
    result = fb.sweep("kokam", STEP, {"soc": [0.5, 0.6, 0.7]}, workers=8)
    assert [each.error for each in result.members] == [None] * 3
    assert not fed


def test_the_number_of_workers_is_checked():
    with pytest.raises(InputError, match="workers is 0"):
        fb.sweep("kokam", STEP, {"soc": [0.5]}, workers=0)
