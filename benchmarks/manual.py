"""Run the manual's commands that the tests leave out for their length, or do not time.

    python benchmarks/manual.py [times|compare]

"times" is the best of three wall times of whole commands, with warm caches. "compare" runs the
three demos of the resolved model, and prints their RMS errors in mV.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent


def run(line):
    start = time.perf_counter()
    subprocess.run(line.split(), cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def times():
    meshes = "sc", "fcc", "flakes", "packing"
    for line in ("--help", *(f"homogenise meshes/{name}.toml" for name in meshes)):
        print(f"{line}: {min(run(f'fem-battery {line}') for _ in range(3)):.2f} s", flush=True)


def compare():
    for name in ("lattice", "packing", "flakes"):
        with tempfile.TemporaryDirectory() as out:
            seconds = run(f"mpiexec -n 2 fem-battery compare demos/compare_{name}.toml -o {out}")
            summary = json.loads(Path(out, "summary.json").read_text("utf-8"))
        runs = {key: summary[key] for key in ("bruggeman", "true_shape", "discretisation")}
        errors = {
            key: f"{1e3 * each['voltage_rms_error']:.3g}"
            for key, each in {"computed": summary, **runs}.items()
            if each
        }
        print(f"{name}, {seconds:.0f} s: {errors}\n  {summary['verdict']}", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["times", "compare"]:
        {"times": times, "compare": compare}[part]()
