"""Interpolation for algebraic multigrid, on a diffusion matrix with any contrast or anisotropy.

It is smoothed aggregation (Vaněk, Mandel and Brezina, 1996), in which only strong links smooth.
PETSc's GAMG smooths with them all, and so fills the coarse matrices of thin layers.

A link is strong for a node if it is near that node's strongest. Aggregates grow only along links
that are strong for both ends, so a poor conductor never joins two good ones. A node with no such
link follows its strongest neighbour, on whichever rank that is, or else the ground.
"""

from fem_battery.support.parallel import MPI, PETSc

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.arrays import Indices
from fem_battery.support.jit import lean_kernel

STRONG = 0.25
_DAMPING = 2 / 3  # 4/3 over Jacobi's greatest eigenvalue


def interpolations(matrix: PETSc.Mat, coarsest: int, hub: bool) -> list[PETSc.Mat]:
    """From the finest level down, until no more than ``coarsest`` unknowns are left.

    With ``hub``, the first rank's last node may have links to a great many others. It stays alone,
    and last, on every level.
    """
    found, level = [], matrix
    while level.size[0] > coarsest:
        interpolation = _interpolation(level, hub and level.comm.rank == 0)
        if not 0 < interpolation.size[1] < 0.9 * level.size[0]:  # as with a node on each rank
            break
        found.append(interpolation)
        level = level.ptap(interpolation)
    return found


def _interpolation(matrix: PETSc.Mat, hub: bool) -> PETSc.Mat:
    comm, (first, last) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
    starts, columns, values = matrix.getValuesCSR()
    size, vector = last - first, matrix.createVecRight()
    rows = np.repeat(np.arange(size), np.diff(starts))
    pulls = np.where(columns == rows + first, 0, -values)
    greatest = np.maximum(np.bincount(rows, values, size), 1e-300)  # the link to the ground
    np.maximum.at(greatest, rows, pulls)
    strong = pulls >= STRONG * greatest[rows]
    strong[starts[size - hub] :] = False

    def like(entries: NDArray, kept: NDArray[np.bool_]) -> PETSc.Mat:
        return _listed(rows[kept], columns[kept], entries[kept], size, size, comm)

    # Scaling the columns brings in the greatest link at each far end.
    vector.array[:] = greatest
    vector.array[size - hub :] = np.inf
    far = like(np.ones(rows.size), strong)
    far.diagonalScale(R=vector)
    mutual = strong.copy()
    mutual[strong] = pulls[strong] >= STRONG * far.getValuesCSR()[2]

    leads = np.bincount(rows[mutual], minlength=size) > 0
    leads[size - hub :] = True
    local = mutual & (first <= columns) & (columns < last)
    links = np.searchsorted(rows[local], np.arange(size + 1)), columns[local] - first, pulls[local]
    labels = np.full(size, -1)
    count = _aggregate(*links, leads, labels)

    vector.array[:] = np.where(leads, 1 + (comm.exscan(count) or 0) + labels, 0)
    chosen = np.flatnonzero(strong & ~leads[rows])
    chosen = chosen[np.lexsort((-pulls[chosen], rows[chosen]))]
    chosen = chosen[np.unique(rows[chosen], return_index=True)[1]]
    following = _listed(rows[chosen], columns[chosen], np.ones(chosen.size), size, size, comm)
    led = vector.copy()
    while led.norm():  # a chain ends, since each link is far stronger than the one before
        led = following @ led
        vector.axpy(1, led)
    members = np.flatnonzero(vector.array_r)
    tentative = _listed(
        members, vector.array_r[members] - 1, np.ones(members.size), size, count, comm
    )

    # Weak links go to the diagonal, so that a constant is still interpolated exactly.
    strength = np.bincount(rows, pulls * strong, size)
    diagonal = strength + np.maximum(np.bincount(rows, values, size), 0)
    step = np.divide(_DAMPING, diagonal, out=np.zeros(size), where=strength > 0)
    own = columns == rows + first
    entries = np.where(own, (1 - step * diagonal)[rows], step[rows] * pulls)
    return like(entries, strong | own).matMult(tentative)


def _listed(
    rows: Indices, columns: NDArray, values: NDArray, height: int, width: int, comm: MPI.Comm
) -> PETSc.Mat:
    """From this rank's entries, in the order of their rows."""
    starts = np.searchsorted(rows, np.arange(height + 1))
    indices = (each.astype(PETSc.IntType) for each in (starts, columns))
    sizes = (height, None), (width, None)
    return PETSc.Mat().createAIJ(sizes, csr=(*indices, values), comm=comm)


@lean_kernel
def _aggregate(
    starts: Indices, columns: NDArray, pulls: NDArray, leads: NDArray, labels: Indices
) -> int:
    """A node whose neighbours are all free takes them. The others then join a neighbour."""
    count = 0
    for node in range(labels.size):
        free = leads[node] and labels[node] < 0
        for k in range(starts[node], starts[node + 1]):
            free = free and labels[columns[k]] < 0
        if free:
            labels[node] = count
            for k in range(starts[node], starts[node + 1]):
                labels[columns[k]] = count
            count += 1
    for node in range(labels.size):
        best = 0.0
        for k in range(starts[node], starts[node + 1] if labels[node] == -1 else 0):
            if labels[columns[k]] >= 0 and pulls[k] > best:
                best, labels[node] = pulls[k], -2 - labels[columns[k]]
    for node in range(labels.size):
        if labels[node] < -1:
            labels[node] = -2 - labels[node]
    return count
