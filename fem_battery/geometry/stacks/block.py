"""One block of microstructure, discretised: a periodic cell or an image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from fem_battery.geometry.meshing.cell_mesh import CellMesh
from fem_battery.numerics.networks import Network
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

PORES, SOLID, CONDUCTOR = "pores", "solid", "conductor"


class ElementNodes(NamedTuple):
    """The mesh's ``elements`` (or voxels) that a network fills, and ``nodes[element, a]``."""

    elements: Indices
    nodes: Indices
    degree: int


@dataclass(frozen=True, eq=False)
class Block:
    """The networks in the box from 0 to ``size`` (m), with their faces not yet joined.

    ``networks`` has PORES, with each phase's porosity and transport efficiency in its matrices;
    SOLID, the active material; and perhaps CONDUCTOR, with conductivities in S/m. ``areas`` and
    ``wall_points`` are the reacting surface's quadrature rule, as [facet, point]. ``source`` is the
    mesh, which is periodic, or the image, whose sides are sealed.
    """

    size: Array
    networks: Mapping[str, Network]
    layouts: Mapping[str, ElementNodes]
    areas: Array
    wall_points: Array
    source: CellMesh | NDArray

    @property
    def periodic(self) -> bool:
        return isinstance(self.source, CellMesh)

    def holding(self, active_fraction: float, surface_area: float) -> "Block":
        """The block with exactly this active volume and reacting area (1/m), per volume.

        A staircase has up to 1.7 times the area of the surface that it stands for, and a mesh
        misses a sphere's volume by enough to move the end of a discharge.
        """
        solid, volume = self.networks[SOLID], self.size.prod()
        excess = solid.volumes.sum() / (active_fraction * volume)
        networks = {**self.networks, SOLID: solid.scaled(stiffness=1 / excess, mass=1 / excess)}
        areas = self.areas * (surface_area * volume / self.areas.sum())
        return replace(self, networks=networks, areas=areas)

    def shells(self, count: int, numbers: Indices) -> tuple[Array, sparse.csr_array]:
        """Radii as fractions, and the weights [radius, node] of the solid's nodes at each.

        A node's radius is 1 less its depth under the surface, as a share of the greatest.
        ``numbers`` gives the column for each node of each copy of the block.
        """
        solid, box = self.networks[SOLID], self.size * (1 if self.periodic else 3)
        tree = KDTree(self.wall_points.reshape(-1, box.size) % box % box, boxsize=box)
        depth = tree.query(solid.points)[0]
        shell = np.minimum((count * (1 - depth / depth.max())).astype(int), count - 1)
        present, shell = np.unique(shell, return_inverse=True)
        inside = sparse.csr_array((solid.mass.diagonal(), (shell, np.arange(solid.size))))
        surface = sparse.csr_array(solid.wall.tested(self.areas, solid.size)[None])
        nodes = np.arange(numbers.size) % solid.size
        joined = sparse.csr_array((np.ones(numbers.size), (nodes, numbers.ravel())))
        return np.append((present + 0.5) / count, 1.0), sparse.vstack([inside, surface]) @ joined


def diffusion_factors(anisotropy: Sequence[float] | None, dim: int) -> Array:
    if anisotropy is not None and len(anisotropy) != dim:
        raise InputError(f"anisotropy has {len(anisotropy)} numbers, but the geometry is {dim}D.")
    return np.ones(dim) if anisotropy is None else np.array(anisotropy)
