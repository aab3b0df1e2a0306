import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# As the command does: idle threads would fight the other tests for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# So would MPI ranks that spin while they wait.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")

ROOT = Path(__file__).parent.parent

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of other people's BPX files, images and measurements."""
    folder = Path(os.environ.get("FEM_BATTERY_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("third-party data is absent: set FEM_BATTERY_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def python():
    """Run Python in a new process, on one or more MPI ranks."""

    def run(*arguments, ranks=1, cwd=ROOT, timeout=600):
        command = [sys.executable, *map(str, arguments)]
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        if ranks > 1:
            command = ["mpiexec", "-n", str(ranks), *command]
        environment = {**os.environ, "PATH": path}
        return subprocess.run(
            command, capture_output=True, text=True, cwd=cwd, timeout=timeout, env=environment
        )

    return run


@pytest.fixture(scope="session")
def cli(python):
    """Run ``fem-battery`` in a new process."""
    return lambda *arguments, **options: python("-m", "fem_battery", *arguments, **options)
