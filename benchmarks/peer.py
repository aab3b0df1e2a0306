"""Talk to ``pybamm_worker.py``, which runs in PyBaMM's environment."""

import json
import os
import subprocess
from pathlib import Path

import fem_battery as fb

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("FEM_BATTERY_DATA", ROOT.parent / "shared" / "data"))
WORKER = Path(__file__).with_name("pybamm_worker.py")
# Idle threads spin, and that would count as CPU time.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class PyBaMM:
    def __init__(self, python):
        self.process = subprocess.Popen(
            [python, WORKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, **ONE_THREAD},
        )
        self.python, self.release = python, self._read()["release"]

    def solve(self, case, settings, repeats=0):
        print(
            json.dumps({"case": case, "settings": settings, "repeats": repeats}),
            file=self.process.stdin,
            flush=True,
        )
        return self._read()

    def _read(self):
        if not (line := self.process.stdout.readline()):
            raise SystemExit("PyBaMM's process has ended; its error is above.")
        return json.loads(line)


def peer_case(cell, folder, name, times, current, **more):
    """The same cell and load for PyBaMM, through a BPX file."""
    path = Path(folder) / f"{name}.json"
    fb.write_bpx(cell, path)
    return {"bpx": str(path), "times": list(map(float, times)), "current": current, **more}
