"""Cut a block's networks with a plane of constant z, for pictures."""

import basix
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fem_battery.geometry.meshing.cell_mesh import SIMPLEX, CellMesh, barycentric, lagrange
from fem_battery.geometry.stacks.block import Block
from fem_battery.geometry.stacks.share import SOLID
from fem_battery.support.arrays import Array, Indices

_CANDIDATES = 6


class Section:
    """Pixels over x and y; ``shape`` counts them."""

    def __init__(self, block: Block, pixels: int) -> None:
        self.block, mesh = block, block.mesh
        self.shape = tuple(np.ceil(pixels * block.size[:2] / block.size[:2].max()).astype(int))
        axes = [(np.arange(n) + 0.5) / n for n in self.shape]
        axes += [[section_plane(block)]] if mesh.dim == 3 else []
        fractions = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, mesh.dim)
        self._elements, self._reference = _locate(mesh, mesh.origin + fractions * mesh.size)

    def picture(self, name: str, values: Array) -> Array:
        """A network's ``values[copy, node]`` as [x, y], side by side; NaN where it is absent."""
        space = self.block.spaces[name]
        place = np.searchsorted(space.elements, self._elements).clip(max=space.elements.size - 1)
        inside, nodes = space.elements[place] == self._elements, space.nodes[place]
        element = lagrange(self.block.size.size, space.medium.degree)
        basis = element.tabulate(0, self._reference)[0, :, :, 0]
        starts = nodes.shape[1] * np.arange(len(nodes) + 1)
        shape = len(nodes), values.shape[1]
        sampling = sparse.csr_array((basis.ravel(), nodes.ravel(), starts), shape=shape)
        return np.where(inside, values @ sampling.T, np.nan).reshape(-1, self.shape[1])


def section_plane(block: Block) -> float:
    """The z with the most solid, as a fraction of the box. The middle may miss a lattice's."""
    if SOLID not in block.spaces or block.size.size < 3:
        return 0.5
    solid = block.spaces[SOLID]
    z = solid.points[solid.nodes, 2].mean(axis=1) / block.size[2]
    volumes, ends = np.histogram(z, 9, (0, 1), weights=block.mesh.volumes[solid.elements])
    return float(ends[volumes.argmax() :][:2].mean())


def _locate(mesh: CellMesh, points: Array) -> tuple[Indices, Array]:
    """Each point's element and place in it: Newton's method, from a few samples nearby."""
    seeds = basix.create_lattice(SIMPLEX[mesh.dim], 6, basix.LatticeType.equispaced, False)
    tree = KDTree(mesh.at(seeds).reshape(-1, mesh.dim))
    elements, seed = np.divmod(tree.query(points, _CANDIDATES)[1].ravel(), len(seeds))
    nodes, reference = mesh.points[mesh.elements[elements]], seeds[seed]
    for _ in range(3):
        tables = lagrange(mesh.dim, mesh.degree).tabulate(1, reference)[..., 0]
        mapped = np.einsum("dpa,pai->pid", tables, nodes)
        miss = np.repeat(points, _CANDIDATES, axis=0) - mapped[..., 0]
        reference = (reference + np.linalg.solve(mapped[..., 1:], miss[..., None])[..., 0]).clip(
            -1, 2
        )
    depth = barycentric(reference).min(axis=1).reshape(-1, _CANDIDATES)
    best = _CANDIDATES * np.arange(len(points)) + depth.argmax(axis=1)
    return elements[best], reference[best]
