"""PETSc matrices that are filled, again and again, from a list of entries."""

from fem_battery.support.parallel import MPI, PETSc

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.errors import InputError

MAX_INDEX = int(np.iinfo(PETSc.IntType).max)


def listed_matrix(rows: NDArray, columns: NDArray, owned: int, comm: MPI.Comm) -> PETSc.Mat:
    """A square matrix for ``setValuesCOO``, of which this rank owns ``owned`` rows.

    Entries at one place add up, and those with a negative row or column are left out.
    """
    # PETSc can destroy an object of several ranks only on all of them at once, so it keeps those
    # that Python has dropped until it is asked. In a sweep they are the last run's.
    PETSc.garbage_cleanup(comm)
    size, entries = comm.allreduce(owned), comm.allreduce(rows.size, MPI.MAX)
    if max(size, entries) > MAX_INDEX:
        raise InputError(
            f"the matrix would have {size:,} rows, and {entries:,} entries on one rank; this "
            f"PETSc counts up to {MAX_INDEX:,}. Use a coarser mesh, or more ranks."
        )
    matrix = PETSc.Mat().createAIJ([(owned, size)] * 2, comm=comm)
    matrix.setPreallocationCOO(*(each.astype(PETSc.IntType).ravel() for each in (rows, columns)))
    return matrix
