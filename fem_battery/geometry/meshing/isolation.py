"""Use gmsh without harm to the process that calls it.

On a damaged file or an awkward intersection, gmsh and OpenCASCADE can crash or loop for ever, and
they do not heed Ctrl-C. A child process can be timed out and tried again. It also leaves alone a
gmsh session that the user has open, for a process has only one.
"""

import contextlib
import locale
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from fem_battery.support.arrays import Array, Indices

_CHILD = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
function, arguments = pickle.load(sys.stdin.buffer)
try:
    outcome = function(*arguments)
except Exception as error:
    outcome = error
with open(sys.argv[1], "wb") as file:
    pickle.dump(outcome, file)
"""


class MeshingError(Exception):
    """gmsh failed. If it was making a mesh, another cut of the cell may do."""


def gmsh_is_free() -> bool:
    """Whether this process can open a ``gmsh_model``. If not, use ``isolated``."""
    return threading.current_thread() is threading.main_thread() and not gmsh.isInitialized()


@contextlib.contextmanager
def gmsh_model() -> Iterator[None]:
    """A quiet session with an empty model. What gmsh raises in it becomes a MeshingError."""
    with _process_restored():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.model.add("fem_battery")
            yield
        except Exception as error:
            if type(error) is not Exception:  # gmsh raises the bare class
                raise
            raise MeshingError(str(error) or "gmsh gave no reason") from None
        finally:
            gmsh.finalize()


@contextlib.contextmanager
def _process_restored() -> Iterator[None]:
    """Starting gmsh resets signal handlers, sets the locale and adds to the search paths."""
    language = locale.setlocale(locale.LC_ALL)
    stack = resource.getrlimit(resource.RLIMIT_STACK)
    try:
        yield
    finally:
        locale.setlocale(locale.LC_ALL, language)
        resource.setrlimit(resource.RLIMIT_STACK, stack)
        # Python's own records of the rest have not changed.
        for name in ("PATH", "PYTHONPATH"):
            os.putenv(name, os.environ[name]) if name in os.environ else os.unsetenv(name)
        for number in signal.valid_signals():
            if (handler := signal.getsignal(number)) not in (None, signal.SIG_DFL):
                signal.signal(number, handler)


def node_points(used: Indices) -> Array:
    """The coordinates of these nodes of the current model."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    by_tag = np.argsort(tags)
    return coordinates.reshape(-1, 3)[by_tag[np.searchsorted(tags, used, sorter=by_tag)]]


def isolated[T](function: Callable[..., T], *arguments: Any, seconds: float) -> T:
    """``function(*arguments)``, from a child process. A crash or a hang is a MeshingError."""
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result")
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-c", _CHILD, result],
                input=pickle.dumps(sys.path) + pickle.dumps((function, arguments)),
                capture_output=True,
                timeout=seconds,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
            )
        except subprocess.TimeoutExpired:
            raise MeshingError(f"gmsh did not finish in {seconds:.0f} s") from None
        if child.returncode:
            last = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise MeshingError(f"gmsh stopped with status {child.returncode} {last}".strip())
        outcome = pickle.loads(result.read_bytes())
    if isinstance(outcome, MemoryError):
        raise MeshingError("gmsh ran out of memory")
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
