import contextlib
import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from ranks import Ranks

# As the command does: idle threads would fight the other tests for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# So would MPI ranks that spin while they wait.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# The libraries and the compiler keep millions of objects, which need not be swept so often.
gc.set_threshold(200_000)

ROOT = Path(__file__).parent.parent

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=60)
settings.register_profile("long", deadline=None, database=None, max_examples=5000)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of other people's BPX files, images and measurements."""
    folder = Path(os.environ.get("FEM_BATTERY_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("third-party data is absent: set FEM_BATTERY_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def python(tmp_path_factory):
    """Run Python in a new process; or, given ``ranks``, on that many that stay up between tests.

    A job on ``ranks`` must leave the package as it found it. One that patches it, or is about how a
    process starts or ends, needs a process of its own.
    """
    running = {}

    def run(*arguments, ranks=None, cwd=ROOT, timeout=600):
        arguments = list(map(str, arguments))
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        environment = {**os.environ, "PATH": path, "PYTEST_CURRENT_TEST": ""}
        if ranks is None:
            options = {"cwd": cwd, "timeout": timeout, "env": environment}
            command = [sys.executable, *arguments]
            return subprocess.run(command, capture_output=True, text=True, **options)
        old = running.get(ranks)
        if old and (old.process.poll() is not None or old.environment != environment):
            running.pop(ranks).close()
        if ranks not in running:
            running[ranks] = Ranks(ranks, tmp_path_factory.mktemp("ranks"), environment)
        return running[ranks].run(arguments, cwd, timeout)

    yield run
    with contextlib.ExitStack() as stack:
        for each in running.values():
            stack.callback(each.close)


@pytest.fixture(scope="session")
def cli(python):
    """Run ``fem-battery`` outside this process."""
    return lambda *words, **options: python("-m", "fem_battery", *words, **{"ranks": 1} | options)
