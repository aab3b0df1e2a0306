"""Which conducting voxels lie on a path through the image, and along which axes.

Voxels join through their faces. Each rank labels the clusters of its own slab; only those that
touch a face of the slab are then shared.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.slab import Slab
from fem_battery.support.jit import kernel

_AT_FIRST, _AT_LAST, _WITH_A_SEED = 3, 4, 5  # the bits that follow those of the axes
PATHS, SEEDED = 2**_AT_FIRST - 1, 2**_WITH_A_SEED
AT_FACES = 2**_AT_FIRST, 2**_AT_LAST


def openings(bits: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Three rows of packed bits: on a path through, open to the first face, and open to the last.

    ``bits`` are from ``through_axes``.
    """
    return np.array([np.packbits(bits & each) for each in (PATHS, *AT_FACES)])


def through_axes(
    slab: Slab, conducts: NDArray[np.bool_], seeds: NDArray[np.bool_] | None = None
) -> NDArray[np.uint8]:
    """For each voxel, bit i says that its cluster carries a flux along axis i.

    With mirror boundaries the cluster must touch both faces. With periodic ones it must reach its
    own copy in a cell that lies further along that axis. Bits 3 and 4 say that it touches the first
    and the last mirror face across axis 0, and bit 5 that it holds one of the ``seeds``.
    """
    comm = slab.comm
    runs, cluster_of, count, offset, faces, joins = _clusters(slab, conducts)
    ends = []
    for axis, pair in enumerate(() if slab.periodic else faces):
        for side, outer in enumerate([comm.rank == 0, comm.rank == comm.size - 1]):
            if axis or outer:
                touching = np.unique(pair[side][pair[side] > 0]).tolist()
                ends += [(cluster, axis, side) for cluster in touching]

    axes = np.zeros(count + 1, np.uint8)
    if seeds is not None:
        axes[cluster_of[runs[seeds]]] = SEEDED
        shared = np.unique(np.concatenate([layer[layer > 0] for pair in faces for layer in pair]))
        ends += [
            (cluster, _WITH_A_SEED, 0) for cluster in shared[axes[shared - offset] > 0].tolist()
        ]
    for cluster, bits in _spans(comm.allreduce(joins), comm.allreduce(ends)).items():
        if offset < cluster <= offset + count:
            axes[cluster - offset] = bits
    return axes[cluster_of][runs]


def cluster_means(slab: Slab, conducts: NDArray[np.bool_], values: NDArray) -> NDArray:
    """For each conducting voxel, the mean over its cluster of ``values``, which has one each."""
    from scipy.sparse import coo_array, csgraph

    runs, cluster_of, count, offset, _, joins = _clusters(slab, conducts)
    clusters = cluster_of[runs[conducts]]
    sums = np.array([np.bincount(clusters, each, count + 1) for each in (values, None)], float)
    if pairs := [join[:2] for join in slab.comm.allreduce(joins)]:
        shared, places = np.unique(pairs, return_inverse=True)
        links = coo_array((np.ones(len(pairs)), places.reshape(-1, 2).T), (shared.size,) * 2)
        size, groups = csgraph.connected_components(links, directed=False)
        ours = (shared > offset) & (shared <= offset + count)
        local, groups = shared[ours] - offset, groups[ours]
        totals = np.array([np.bincount(groups, each[local], size) for each in sums], float)
        sums[:, local] = slab.comm.allreduce(totals)[:, groups]
    return (sums[0] / np.maximum(sums[1], 1))[clusters]


class _Clusters(NamedTuple):
    """A rank's ``number`` of clusters, which among all ranks' are counted after ``offset``.

    A join is two clusters and the axis along which the second lies one cell on, or -1.
    """

    runs: NDArray[np.uint32]
    cluster_of: NDArray[np.int64]  # by run
    number: int
    offset: int
    faces: list[tuple[NDArray[np.int64], NDArray[np.int64]]]
    joins: list[tuple[int, int, int]]


def _clusters(slab: Slab, conducts: NDArray[np.bool_]) -> _Clusters:
    comm = slab.comm
    runs = np.zeros(conducts.shape, np.uint32)
    cluster_of, count = _label(conducts, runs)
    offset = comm.scan(count) - count

    def face(axis: int, end: int) -> NDArray[np.int64]:
        local = cluster_of[runs[(slice(None),) * axis + (end,)]].astype(np.int64, order="C")
        return np.where(local > 0, local + offset, 0)

    faces = [(face(axis, 0), face(axis, -1)) for axis in range(slab.dimension)]
    before, after = np.zeros_like(faces[0])
    slab.swap(*faces[0], before, after)
    last = comm.rank == comm.size - 1
    joins = [(*pair, 0 if last else -1) for pair in _touching(faces[0][1], after)]
    for axis in range(1, slab.dimension if slab.periodic else 0):
        joins += [(*pair, axis) for pair in _touching(*faces[axis][::-1])]
    return _Clusters(runs, cluster_of, count, offset, faces, joins)


@kernel
def _label(conducts: NDArray, runs: NDArray) -> tuple[NDArray, int]:
    """Number the runs of voxels along axis 2, and give each run's cluster, both from 1.

    Joining whole runs by union-find is several times quicker than ``scipy.ndimage.label``.
    """
    n0, n1, n2 = conducts.shape
    parent = np.empty(n0 * n1 * (n2 // 2 + 1) + 1, np.int64)
    parent[0] = run = 0
    for i, j in np.ndindex(n0, n1):
        line, previous, earlier = runs[i, j], False, run
        for k in range(n2):
            run += conducts[i, j, k] > previous
            previous = conducts[i, j, k]
            line[k] = run * previous
        for new in range(earlier + 1, run + 1):
            parent[new] = new
        if i:
            _join(line, runs[i - 1, j], parent)
        if j:
            _join(line, runs[i, j - 1], parent)
    count = 0
    for each in range(1, run + 1):  # a parent precedes its children, so it has its number already
        count += parent[each] == each
        parent[each] = count if parent[each] == each else parent[parent[each]]
    return parent[: run + 1], count


@kernel
def _join(these: NDArray, those: NDArray, parent: NDArray) -> None:
    touched = False
    for k in range(len(these)):
        touches = (these[k] > 0) & (those[k] > 0)
        if touches > touched:
            a, b = _root(parent, these[k]), _root(parent, those[k])
            parent[max(a, b)] = min(a, b)
        touched = touches


@kernel
def _root(parent: NDArray, run: int) -> int:
    while parent[run] != run:
        parent[run] = parent[parent[run]]
        run = parent[run]
    return run


def _touching(these: NDArray[np.int64], those: NDArray[np.int64]) -> list[tuple[int, int]]:
    both = (these > 0) & (those > 0)
    return [divmod(pair, 2**32) for pair in np.unique(these[both] * 2**32 + those[both]).tolist()]


def _spans(joins: list[tuple[int, int, int]], ends: list[tuple[int, int, int]]) -> dict[int, int]:
    """Walk each group of joined clusters, and find the axes that it spans, as bits.

    The walk notes which copy of the cell it is in. Meeting a cluster again in another copy closes
    a loop that winds round the cell.
    """
    steps = defaultdict(list)
    for this, that, axis in joins:
        steps[this].append((that, axis, 1))
        steps[that].append((this, axis, -1))
    touches = defaultdict(set)
    for cluster, axis, side in ends:
        touches[cluster].add((axis, side))

    spans: dict[int, int] = {}
    for seed in [*steps, *touches]:
        if seed in spans:
            continue
        cell, waiting, axes = {seed: [0, 0, 0]}, [seed], set()
        while waiting:
            this = waiting.pop()
            for that, axis, sign in steps[this]:
                reached = [n + sign * (i == axis) for i, n in enumerate(cell[this])]
                if that not in cell:
                    cell[that] = reached
                    waiting.append(that)
                axes |= {i for i in range(3) if cell[that][i] != reached[i]}
        touched = set().union(*(touches[cluster] for cluster in cell))
        axes |= {i for i in range(3) if {(i, 0), (i, 1)} <= touched}
        axes |= {_AT_FIRST + side for axis, side in touched if axis == 0}
        if (_WITH_A_SEED, 0) in touched:
            axes.add(_WITH_A_SEED)
        spans |= dict.fromkeys(cell, sum(1 << i for i in axes))
    return spans
