"""Submit the manual's Slurm script, stop it as its time limit would, and submit it again.

    python benchmarks/slurm.py

It needs a Slurm with two free cores, and runs in a new folder under the present one, which the
nodes must share. The result is compared with that of the manual's unbroken run under mpiexec.
"""

import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import fem_battery as fb

ROOT = Path(__file__).parent.parent.resolve()
PAGE = (ROOT / "docs" / "clusters.md").read_text("utf-8")


def call(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def submit(folder, tasks):
    options = f"--ntasks={tasks}", f"--chdir={folder}", "--parsable"
    return call("sbatch", *options, folder / "job.sh").partition(";")[0]


def wait(job, until=lambda: False):
    while call("squeue", "--noheader", "--jobs", job) and not until():
        time.sleep(1)


def main(folder):
    script = re.search(r"^(#!/bin/bash\n.*?)^```", PAGE, re.MULTILINE | re.DOTALL)[1]
    (folder / "job.sh").write_text(script)
    shutil.copy(ROOT / "demos" / "cases" / "pouch.toml", folder)

    job = submit(folder, tasks=2)
    wait(job, (folder / "out" / "checkpoint" / "checkpoint.json").exists)
    time.sleep(3)
    call("scancel", "--signal=TERM", job)
    wait(job)
    stopped = fb.load_solution(folder / "out")
    wait(submit(folder, tasks=1))
    resumed = fb.load_solution(folder / "out")

    (folder / "whole").mkdir()
    (folder / "whole" / "demos").symlink_to(ROOT / "demos")
    line = re.search(r"^(mpiexec .*)", PAGE, re.MULTILINE)[1]
    subprocess.run(line.split(), check=True, cwd=folder / "whole", stdout=subprocess.DEVNULL)
    whole = fb.load_solution(folder / "whole" / "out")

    gap = np.abs(np.interp(resumed.time, whole.time, whole.voltage) - resumed.voltage).max()
    ranks = [each.inputs["p4d"]["ranks"] for each in (stopped, resumed)]
    print(f"Stopped at {stopped.time[-1]:.4g} s of {whole.time[-1]:.4g} s; ranks {ranks}.")
    print(f"The resumed run is within {1e3 * gap:.2g} mV of the unbroken one.")
    assert ranks == [2, 1] and stopped.time[-1] < resumed.time[-1] and gap < 5e-5


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        main(Path(scratch).resolve())
