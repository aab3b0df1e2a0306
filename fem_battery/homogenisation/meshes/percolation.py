"""Which parts of a phase reach through the endless medium, and in which directions."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.meshing.cell_mesh import CellMesh, components
from fem_battery.support.arrays import Array


def percolate(mesh: CellMesh, conducts: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], Array]:
    """The conducting elements that are not shut in, and the projector onto the open directions.

    A cluster of elements is open if a path in it leads from a point to a periodic copy of that
    point. The mean flux lies in the span of those paths, so B vanishes exactly across it.
    """
    sides = mesh.dim + 1
    here = np.flatnonzero((mesh.across >= 0) & conducts[:, None])
    there = mesh.across.ravel()[here]
    here, there = here[conducts[there // sides]], there[conducts[there // sides]]
    centres = mesh.facet_centres.reshape(-1, mesh.dim)
    steps = np.round(centres[here] - centres[there]).astype(int)
    wraps = steps.any(axis=1)
    piece = components(len(conducts), here[~wraps] // sides, there[~wraps] // sides)

    links = defaultdict(list)
    crossings = [piece[here[wraps] // sides], piece[there[wraps] // sides], steps[wraps]]
    for start, end, *step in np.unique(np.column_stack(crossings), axis=0):
        links[start].append((end, np.array(step)))

    # Walk each cluster, noting which copy of the box each piece was first reached in.
    copy: dict[int, NDArray[np.int64]] = {}
    open_pieces, loops = [], [np.zeros(mesh.dim)]
    for seed in links:
        if seed in copy:
            continue
        copy[seed], cluster, known = np.zeros(mesh.dim, int), [seed], len(loops)
        for start in cluster:
            for end, step in links[start]:
                if end not in copy:
                    copy[end] = copy[start] + step
                    cluster.append(end)
                elif (loop := copy[start] + step - copy[end]).any():
                    loops.append(loop)
        if len(loops) > known:
            open_pieces += cluster

    paths = np.array(loops) * mesh.size / mesh.size.max()
    if np.linalg.matrix_rank(paths) == mesh.dim:
        projector = np.eye(mesh.dim)
    else:
        projector = np.linalg.pinv(paths, rtol=1e-9) @ paths
        projector[abs(projector) < 1e-12] = 0
    return np.isin(piece, open_pieces), projector
