"""Talk to ``pybamm_worker.py``, which runs in PyBaMM's environment."""

import json
import os
import subprocess
from pathlib import Path

import fem_battery as fb

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("FEM_BATTERY_DATA", ROOT.parent / "shared" / "data"))
WORKER = Path(__file__).with_name("pybamm_worker.py")


class PyBaMM:
    def __init__(self, python):
        self.process = subprocess.Popen(
            [python, WORKER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def solve(self, case, settings, repeats=0):
        print(
            json.dumps({"case": case, "settings": settings, "repeats": repeats}),
            file=self.process.stdin,
            flush=True,
        )
        return json.loads(self.process.stdout.readline())


def peer_case(cell, folder, name, times, current, **more):
    """The same cell and load for PyBaMM, through a BPX file."""
    path = Path(folder) / f"{name}.json"
    fb.write_bpx(cell, path)
    return {"bpx": str(path), "times": list(map(float, times)), "current": current, **more}
