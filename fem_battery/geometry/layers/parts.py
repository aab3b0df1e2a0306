"""A whole cell's mesh with named regions and terminals, and how it is shared among the ranks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from fem_battery.support.arrays import Array, Indices


class Unrolled(NamedTuple):
    """Curved boxes in the axes of their layers: x from negative to positive, and y along them."""

    origins: Array  # [cell, axis], with the layers laid flat
    sides: Array  # [cell, axis], likewise; negative where a box runs against the axis
    lengths: Array  # [cell, node, axis]: the sides as they are in the roll, at each node
    frames: Array  # [cell, node, axis of the mesh, axis of the layers]


@dataclass(frozen=True, eq=False)
class Part:
    """One rank's stretch of the list of vertices, and of the list of cells, in Basix's order."""

    shape: str
    points: Array
    cells: Indices
    regions: Indices  # of each cell, in REGIONS
    terminals: Indices  # [cell, facet]: in TERMINALS, or NONE
    ranks: Indices  # where each cell is to go
    mesh: dolfinx.mesh.Mesh | None = field(default=None, kw_only=True)  # if they are there already
    upright: bool = False  # whether the layers are known to be stacked along x
    degree: int = 1  # of the cells' shape
    # For wound layers: from cells' numbers, and points of the reference cell.
    unrolled: Callable[[Indices, Array], Unrolled] | None = None
    fold: Callable[[Array], Array] | None = (
        None  # for a stack: from x to the same in its first pair
    )

    def emptied(self) -> "Part":
        cells = self.cells[:0], self.regions[:0], self.terminals[:0], self.ranks[:0]
        return Part(self.shape, self.points[:0], *cells)


def distribute(part: Part, comm: MPI.Comm) -> tuple[dolfinx.mesh.Mesh, Indices, Indices]:
    """The mesh, and the regions and terminals of this rank's cells in it."""
    if part.mesh is not None:
        return part.mesh, part.regions, part.terminals
    geometry = ufl.Mesh(
        basix.ufl.element("P", part.shape, part.degree, shape=part.points.shape[1:])
    )
    ranks = dolfinx.graph.adjacencylist(part.ranks.astype(np.int32))._cpp_object
    mesh = dolfinx.mesh.create_mesh(
        comm, part.cells, geometry, part.points, (lambda *_: ranks) if comm.size > 1 else None
    )
    numbers = (comm.exscan(len(part.cells)) or 0) + np.arange(len(part.cells))  # type: ignore[attr-defined]
    rows = np.column_stack([numbers, part.regions, part.terminals])
    rows = np.concatenate(comm.alltoall([rows[part.ranks == rank] for rank in range(comm.size)]))
    rows = rows[np.searchsorted(rows[:, 0], mesh.topology.original_cell_index)]
    return mesh, rows[:, 1], rows[:, 2:]


def bisect(places: Array, weights: NDArray, parts: int) -> Indices:
    """Share items out in compact parts of about equal weight, halving the longest side in turn."""
    if parts == 1 or len(places) < 2:
        return np.zeros(len(places), dtype=np.int64)
    order = np.lexsort(places.T[np.argsort(np.ptp(places, axis=0), kind="stable")])
    lower = parts // 2
    middles = np.cumsum(weights[order]) - weights[order] / 2
    cut = np.searchsorted(middles, weights.sum() * lower / parts)
    first, second = order[:cut], order[cut:]
    found = np.empty(len(places), dtype=np.int64)
    found[first] = bisect(places[first], weights[first], lower)
    found[second] = lower + bisect(places[second], weights[second], parts - lower)
    return found
