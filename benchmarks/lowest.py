"""Run the tests on the lowest version of each dependency that pyproject.toml allows.

    python benchmarks/lowest.py FOLDER [PYTEST ARGUMENTS]

FOLDER is an environment of its own, which is made if it is missing. The default is every test.
"""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    folder = Path(sys.argv[1]).resolve()
    python = folder / "bin/python"
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    # DOLFINx's wheel has only post-releases, so it is held to its series.
    pins = [
        each if each.startswith("dolfinx") else each.replace(">=", "==")
        for each in declared["dependencies"]
    ]
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    install = [python, "-m", "pip", "install", "-q", *pins, "bpx", "hypothesis", "pytest"]
    subprocess.run(install, check=True)
    print("Installed:", *pins, sep="\n  ", flush=True)
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(folder / "numba")}
    tests = subprocess.run([python, "-m", "pytest", *sys.argv[2:]], cwd=ROOT, env=environment)
    raise SystemExit(tests.returncode)
