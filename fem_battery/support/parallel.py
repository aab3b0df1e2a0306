"""Start MPI and PETSc, and keep the ranks in step when one of them fails.

Every module takes ``MPI`` and ``PETSc`` from here, so that the libraries are checked before they
are used. The formatter sorts this import above ``petsc4py`` and ``dolfinx``.
"""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from importlib.util import find_spec

from fem_battery.support.libraries import check_scalars, check_version

# The ranks are the parallelism; threads inside each would fight them for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

if find_spec("dolfinx_solver"):
    from dolfinx_solver import DOLFINX_VERSION  # DOLFINx itself is slow to load
else:
    import dolfinx

    DOLFINX_VERSION = dolfinx.__version__

import petsc4py
from mpi4py import MPI
from petsc4py import PETSc

check_version("DOLFINx", DOLFINX_VERSION)
check_version("petsc4py", petsc4py.__version__)
check_scalars(PETSc.ScalarType.__name__)

# PETSc takes these two for crashes, and aborts the process with a banner. Python's record of the
# handlers that were there before is still right.
if threading.current_thread() is threading.main_thread():
    for _number in (signal.SIGPIPE, signal.SIGTERM):
        signal.signal(_number, signal.getsignal(_number) or signal.SIG_DFL)

__all__ = ["MPI", "PETSc", "collectively", "on_root", "ranks_on_machine"]


@contextlib.contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what any rank raises in the block, which must not communicate."""
    if comm.size == 1:
        yield
        return
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = [error for error in comm.allgather(failure) if error is not None]
    if failures:
        raise failure or failures[0]


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and give every rank its result or its exception."""
    with collectively(comm):
        result = task() if comm.rank == 0 else None
    return result if comm.size == 1 else comm.bcast(result)  # type: ignore[return-value]


def ranks_on_machine(comm: MPI.Comm) -> int:
    """How many of the ranks share this one's memory. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = machine.size
    machine.Free()
    return ranks
