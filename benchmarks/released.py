"""Check the two promises against a release: its programs still run, and what it stored still opens.

    python benchmarks/released.py [programs] [stored] [--commit bb00835]

"programs" runs every example of that commit's manual, and its demos, unchanged on today's code.
"stored" has that commit's own code write results, and stop runs halfway. Today's code then opens
the results and finishes the runs, which are compared with the old code's unbroken ones.
"""

import argparse
import io
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
import tifffile

ROOT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "fem_battery"]
CYCLE = '--step "Discharge at 2C until 3 V" --step "Charge at 1C until 4.1 V"'
RESULTS = {
    "solution": 'simulate kokam --step "Follow tests/data/pulses.csv" --max-voltage 4.4',
    "lumped": "simulate demos/cases/cycle.toml",
    "half-cell": "simulate demos/cases/half_cell.toml",
    "fields": 'simulate kokam --model p3d --step "Discharge at 1C for 1 minute"',
    "mesh": "homogenise meshes/sc.toml --bounds",
    "image": "homogenise electrode.npy --voxel-size 1e-6",
}
UNFINISHED = {
    "cycles": f"simulate kokam {CYCLE} --repeat 30",
    "lumped": "simulate demos/cases/cycle.toml --repeat 12",
    "geometry": f"simulate kokam --positive meshes/sc.toml {CYCLE} --repeat 30",
    "section": f"simulate kokam --model p3d {CYCLE} --repeat 4",
    "resolved": "simulate resolved.toml",
}
RESOLVED = """cell = "kokam"
model = "resolved"
steps = ["Discharge at 2C for 600 s", "Charge at 1C for 600 s"]
repeat = 2
positive = "electrode.npy"
image = { voxel_size = 2.25e-6, crop = ":,0:8,0:8", active = 1 }
"""
# What the manual's reader would bring: a mesh in microns, and a cycler's log.
READERS_FILES = """
import numpy as np, fem_battery as fb
test = fb.simulate("my_cell.json", "Discharge at 3C for 300 s", period=30)
rows = np.column_stack([test.time, -1e3 * test.current, test.voltage])
np.savetxt("cycler.csv", rows, delimiter=",", header="time/s,I/mA,Ecell/V", comments="")
"""


def start(words, code, folder):
    """A process that imports the package from the folder ``code``."""
    if words[0] == "mpiexec":
        words = [Path(sys.executable).with_name("mpiexec"), *words[1:3], *COMMAND, *words[4:]]
    elif words[0] == "fem-battery":
        words = [*COMMAND, *words[1:]]
    environment = os.environ | {"PYTHONPATH": str(code)}
    if code != ROOT:
        environment.pop("NUMBA_CACHE_DIR", None)
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(words, cwd=folder, env=environment, **pipes)


def run(words, code, folder):
    process = start(shlex.split(words) if isinstance(words, str) else words, code, folder)
    errors = process.communicate()[1]
    if process.returncode:
        raise SystemExit(f"{words} failed with {process.returncode}:\n{errors[-2000:]}")
    return errors


def workplace(old, name):
    folder = old.parent / name
    folder.mkdir()
    for each in ("demos", "meshes", "tests", "cellproblems"):
        shutil.copytree(old / each, folder / each)
    x, y, z = np.indices((24, 16, 16)) % 8 - 3.5
    np.save(folder / "electrode.npy", (x**2 + y**2 + z**2 < 14).astype(np.uint8))
    return folder


def programs(old):
    for page in [old / "README.md", *sorted(old.glob("docs/*.md"))]:
        examples = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
        if not examples:
            continue
        folder = workplace(old, f"page-{page.stem}")
        if page.stem == "cells":
            shutil.copy(old / "tests/data/kokam.bpx.json", folder / "my_cell.json")
            channels = np.ones((8, 8, 8), np.uint8)
            channels[:, :2, :2] = 0
            tifffile.imwrite(folder / "cathode.tif", channels)
            run([sys.executable, "-c", READERS_FILES], ROOT, folder)
        for language, text in examples:
            example(language, text, page.stem, folder)
        print(f"{page.name}: {len(examples)} examples ran", flush=True)
    folder = workplace(old, "demos")
    for script in sorted(folder.glob("demos/*.py")):
        run([sys.executable, script], ROOT, folder)
        print(f"demos/{script.name} ran", flush=True)
    for case in sorted(folder.glob("demos/cases/*.toml")):
        run(["fem-battery", "simulate", case, "-o", f"out-{case.stem}"], ROOT, folder)
        print(f"demos/cases/{case.name} ran", flush=True)


def example(language, text, page, folder):
    if language == "python":
        run([sys.executable, "-c", text], ROOT, folder)
    elif language == "sh":
        for line in text.replace("\\\n", "").splitlines():
            run(line, ROOT, folder)
    else:
        (folder / "case.toml").write_text(text, "utf-8")
        table = tomllib.loads(text)
        if "mesh" in table:
            write_cube(folder / table["mesh"])
        if "cell" in table:
            command = "compare" if page == "resolved" else "simulate"
            run(f"fem-battery {command} case.toml -o out-case", ROOT, folder)
        else:
            run("fem-battery homogenise case.toml", ROOT, folder)


def write_cube(path):
    """A cube of 20 µm with a layer of "nmc", in microns."""
    from dataclasses import replace

    import fem_battery as fb
    from fem_battery.geometry.meshing.mesher import mesh_cell
    from fem_battery.geometry.meshing.msh import write_msh

    layer = fb.Particle.slab([1e-5] * 3, 8e-6, phase="nmc")
    cell = fb.UnitCell([2e-5] * 3, [layer], phases=[fb.Phase("nmc")])
    cube = mesh_cell(cell, degree=1, resolution=6)
    in_microns = {key: 1e6 * getattr(cube, key) for key in ("points", "origin", "size")}
    write_msh(path, replace(cube, **in_microns))


def stored(old):
    import fem_battery as fb

    warnings.simplefilter("ignore", fb.ModelWarning)
    folder = workplace(old, "stored")
    (folder / "resolved.toml").write_text(RESOLVED, "utf-8")
    for name, command in RESULTS.items():
        run(f"fem-battery {command} -o {name}", old, folder)
        if command.startswith("simulate"):
            opened = fb.load_solution(folder / name)
            written = np.genfromtxt(folder / name / "timeseries.csv", delimiter=",", names=True)
            assert np.array_equal(opened.voltage, written["Voltage_V"]) and opened.profiles
        else:
            written = json.loads((folder / name / "properties.json").read_text("utf-8"))
            assert (
                fb.homogenise(folder / name).transport_tensor.tolist()
                == (written["transport_tensor"])
            )
            run(f"fem-battery simulate kokam --positive {name} -o out", ROOT, folder)
        print(f"{name}: opens with the stored values", flush=True)

    for name, command in UNFINISHED.items():
        run(f"fem-battery {command} -o whole-{name}", old, folder)
        stop_halfway(f"fem-battery {command} -o half-{name}", old, folder / f"half-{name}")
        stopped = fb.load_solution(folder / f"half-{name}").time[-1]
        assert stopped > 0
        said = run(f"fem-battery {command} -o half-{name} --resume", ROOT, folder)
        whole, resumed = (fb.load_solution(folder / f"{each}-{name}") for each in ("whole", "half"))
        assert "from the beginning" not in said and len(whole.steps) == len(resumed.steps)
        print(
            f"{name}: stopped at {stopped:.0f} s of {whole.time[-1]:.0f} s, and resumed. It ends "
            f"{resumed.time[-1] - whole.time[-1]:+.2g} s and "
            f"{1e3 * (resumed.voltage[-1] - whole.voltage[-1]):+.2g} mV from the unbroken run",
            flush=True,
        )


def stop_halfway(command, old, out):
    words = [*shlex.split(command), "--checkpoint-interval", "0.2"]
    process = start(words, old, out.parent)
    # The first checkpoints may come before any time step, while kernels are loaded.
    while not list(out.glob("checkpoint/state-[4-9]")) and process.poll() is None:
        time.sleep(0.02)
    process.send_signal(signal.SIGTERM)
    process.communicate()
    assert process.returncode == 130, f"{command} was not stopped"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", default=["programs", "stored"])
    parser.add_argument("--commit", default="bb00835")
    arguments = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=ROOT)
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(Path(scratch, "release"), filter="data")
        for part in arguments.parts:
            {"programs": programs, "stored": stored}[part](Path(scratch, "release"))
