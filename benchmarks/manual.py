"""Run the manual's commands that the tests leave out for their length, or do not time.

    python benchmarks/manual.py [times] [compare] [blocks[=WORD]]

"times" is the best of three wall times of whole commands, with warm caches. "compare" runs the
three demos of the resolved model, and prints their RMS errors in mV. "blocks" runs each block that
the manual marks as run by this script, or those that hold WORD, in a clone of the last commit.
They install software, and the recipes of conda and Spack leave an environment named fem-battery.
One whose program is not on the PATH is reported as not run, and the exit status is then 1.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
MARKED = re.compile(r"<!-- Run by benchmarks/manual.py -->\s*```(\w+)\n(.*?)^```", re.S | re.M)
# What a user's shell has already done, so that these programs can activate an environment.
SET_UP = {
    "conda": 'eval "$(conda shell.bash hook)"',
    "spack": '. "$(spack location --spack-root)/share/spack/setup-env.sh"',
}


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


def blocks(word=""):
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    found = [each for page in pages for each in MARKED.findall(page.read_text("utf-8"))]
    outcomes = []
    for language, code in (each for each in found if word in each[1]):
        script = f"docker build -f - . <<'END'\n{code}END" if language == "dockerfile" else code
        program = script.split()[0]
        outcome = f"not run, since {program} is not on the PATH"
        if shutil.which(program):
            with tempfile.TemporaryDirectory() as clone:
                subprocess.run(["git", "clone", "-q", ROOT, clone], check=True)
                command = ["bash", "-ec", f"{SET_UP.get(program, '')}\n{script}"]
                outcome = "failed" if subprocess.run(command, cwd=clone).returncode else "passed"
        outcomes.append(outcome)
        print(f"{code.splitlines()[0]}: {outcome}", flush=True)
    if set(outcomes) != {"passed"}:
        raise SystemExit(1)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["times", "compare"]:
        name, *arguments = part.split("=", 1)
        {"times": times, "compare": compare, "blocks": blocks}[name](*arguments)
