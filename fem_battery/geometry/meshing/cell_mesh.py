"""The mesh of a unit cell as plain arrays: curved simplices, their phases and their neighbours."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fem_battery.geometry.unit_cell.phases import Phase
from fem_battery.support.arrays import Array, Indices

MAX_ELEMENTS = 2_000_000
TOLERANCE = 1e-6  # points this close, as a fraction of the cell's side, are the same
HOLE, UNMATCHED = -1, -2  # in place of a neighbour
NOT_CONFORMING = (
    "regions overlap, or do not share the nodes where they meet. Join them with gmsh's "
    "BooleanFragments."
)

SIMPLEX = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@cache
def lagrange(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The element whose nodes the meshes have."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(
        basix.ElementFamily.P, SIMPLEX[dim], degree, variant, discontinuous=degree == 0
    )


def max_elements(dim: int, degree: int) -> int:
    """The limit on a mesh. At high degree it is that of 2e8 entries in the element matrices."""
    return min(MAX_ELEMENTS, 2 * 10**8 // lagrange(dim, degree).dim ** 2)


def barycentric(points: Array) -> Array:
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def facet_vertices(dim: int) -> Indices:
    """The vertices of each facet of the reference simplex. Facet f is opposite vertex f."""
    return np.array([[v for v in range(dim + 1) if v != f] for f in range(dim + 1)])


def on_facet(points: Array, facet: int) -> Array:
    """Points of the simplex one dimension down, placed on a facet of the reference simplex."""
    dim = points.shape[1] + 1
    return barycentric(points) @ basix.geometry(SIMPLEX[dim])[facet_vertices(dim)[facet]]


def jacobians(nodes: Array, degree: int, points: Array) -> Array:
    """dx_i/dX_j as [element, point, i, j], from nodes as [element, node, i]."""
    slopes = lagrange(points.shape[1], degree).tabulate(1, points)[1:, :, :, 0]
    return np.tensordot(nodes, slopes, axes=(1, 2)).transpose(0, 3, 1, 2)


def jacobian_samples(dim: int, degree: int) -> Array:
    """The reference points at which an element is checked for folds."""
    return basix.create_lattice(SIMPLEX[dim], 2 * degree - 1, basix.LatticeType.equispaced, True)


def determinant(m: Array) -> Array:
    """As ``np.linalg.det``, which takes ten times as long on matrices this small."""
    if m.shape[-1] == 2:
        return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    (a, b, c), (d, e, f), (g, h, i) = np.moveaxis(m, (-2, -1), (0, 1))
    return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)


def chunks(count: int) -> list[slice]:
    """Batches of elements, small enough that work arrays stay small."""
    return [slice(start, start + 4000) for start in range(0, max(count, 1), 4000)]


def components(count: int, first: Indices, second: Indices) -> Indices:
    """A label for each of ``count`` things, equal for those that the given pairs link."""
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def on_faces(fractions: Array) -> NDArray[np.bool_]:
    """Which points, given as fractions of the box, lie on its faces."""
    return (abs(fractions - 0.5) > 0.5 - TOLERANCE).any(axis=-1)


def periodic_masters(fractions: Array) -> Indices:
    """For each point, given as a fraction of the box, the first of its periodic copies."""
    masters = np.arange(len(fractions))
    outer = np.flatnonzero(on_faces(fractions))
    wrapped = np.where(fractions[outer] > 1 - TOLERANCE, fractions[outer] - 1, fractions[outer])
    first, second = KDTree(wrapped).query_pairs(TOLERANCE, output_type="ndarray").T
    apart = abs(fractions[outer[first]] - fractions[outer[second]]).max(axis=1) > 0.5
    labels = components(len(outer), first[apart], second[apart])
    masters[outer] = outer[np.unique(labels, return_index=True)[1][labels]]
    return masters


@dataclass(frozen=True, eq=False)
class CellMesh:
    """Simplices of one ``degree`` in the box of ``size`` at ``origin`` (m).

    Each row of ``elements`` lists nodes in the order of ``lagrange``, vertices first. ``labels``
    index ``phases``. What the elements leave of the box is the phase ``phases[holes]``.
    """

    points: Array
    elements: Indices
    degree: int
    labels: Indices
    phases: tuple[Phase, ...]
    holes: int
    origin: Array
    size: Array

    @property
    def dim(self) -> int:
        return len(self.size)

    @cached_property
    def fractions(self) -> Array:
        """The points, as fractions of the box."""
        return (self.points - self.origin) / self.size

    @cached_property
    def masters(self) -> Indices:
        return periodic_masters(self.fractions)

    @cached_property
    def facet_centres(self) -> Array:
        """The mean of each facet's vertices as fractions of the box: [element, facet, i]."""
        vertices = self.fractions[self.elements[:, : self.dim + 1]]
        return (vertices.sum(axis=1, keepdims=True) - vertices) / self.dim

    @cached_property
    def across(self) -> Indices:
        """The other side of each [element, facet], as ``(dim + 1) * element + facet``.

        It is HOLE on the surface of a hole, and UNMATCHED for a facet on a face of the box that
        has no periodic copy.
        """
        keys = np.sort(self.elements[:, facet_vertices(self.dim)]).reshape(-1, self.dim)
        order = np.lexsort(keys.T)
        twins = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
        across = np.full(len(keys), HOLE)
        across[order[twins]], across[order[twins + 1]] = order[twins + 1], order[twins]

        centres = self.facet_centres.reshape(-1, self.dim)
        outer = np.flatnonzero((across == HOLE) & on_faces(centres))
        across[outer] = UNMATCHED
        copies = outer[periodic_masters(centres[outer])]
        outer, copies = outer[copies != outer], copies[copies != outer]
        same = (np.sort(self.masters[keys[outer]]) == np.sort(self.masters[keys[copies]])).all(1)
        across[outer[same]], across[copies[same]] = copies[same], outer[same]
        return across.reshape(-1, self.dim + 1)

    @cached_property
    def volumes(self) -> Array:
        points, weights = basix.make_quadrature(SIMPLEX[self.dim], self.dim * (self.degree - 1))
        return np.concatenate([abs(dets) @ weights for dets in self._determinants(points)])

    def phase_fractions(self) -> Array:
        """The share of the box that each phase fills, the holes included."""
        shares = np.bincount(self.labels, self.volumes, len(self.phases)) / self.size.prod()
        if (self.across == HOLE).any():
            shares[self.holes] += max(1 - shares.sum(), 0)
            return shares
        return shares / shares.sum()

    def at(self, reference: Array, elements: Indices | slice = slice(None)) -> Array:
        """The places of reference points in the given elements, as [element, point, i]."""
        basis = lagrange(self.dim, self.degree).tabulate(0, reference)[0, :, :, 0]
        return basis @ self.points[self.elements[elements]]

    def beyond(self) -> Indices:
        """The phase on the other side of each [element, facet]."""
        labels = np.where(self.across == HOLE, self.holes, self.labels[:, None])
        return np.where(self.across < 0, labels, self.labels[self.across // (self.dim + 1)])

    def reacting_facets(self) -> NDArray[np.bool_]:
        """The [element, facet]s where a phase that holds electrolyte meets active material."""
        wet = np.array([phase.porosity > 0 for phase in self.phases])
        active = np.array([phase.active for phase in self.phases])
        return wet[self.labels, None] & active[self.beyond()]

    def area(self, chosen: NDArray[np.bool_]) -> float:
        """The curved area (length in 2D) of the chosen [element, facet]s."""
        points, weights = basix.make_quadrature(SIMPLEX[self.dim - 1], 2 * self.degree + 2)
        total = 0.0
        for facet, vertices in enumerate(facet_vertices(self.dim)):
            total += np.sum(self.facet_jacobians(chosen[:, facet], vertices, points) @ weights)
        return float(total)

    def facet_jacobians(self, elements: NDArray, vertices: Indices, rule: Array) -> Array:
        """The area per reference area of these elements' facet with ``vertices``, at the rule."""
        corners = basix.geometry(SIMPLEX[self.dim])[vertices]
        nodes, edges = self.points[self.elements[elements]], (corners[1:] - corners[0]).T
        tangents = jacobians(nodes, self.degree, barycentric(rule) @ corners) @ edges
        return np.sqrt(np.linalg.det(tangents.mT @ tangents))

    def distortions(self) -> Array:
        """The least Jacobian of each element over that of the straight one: negative if folded."""
        samples = jacobian_samples(self.dim, self.degree)
        vertices = self.points[self.elements[:, : self.dim + 1]]
        straight = determinant(vertices[:, 1:] - vertices[:, :1])
        with np.errstate(all="ignore"):
            parts = zip(chunks(len(straight)), self._determinants(samples), strict=True)
            least = [(dets / straight[part, None]).min(axis=1) for part, dets in parts]
        return np.nan_to_num(np.concatenate(least), nan=-1, posinf=-1, neginf=-1)

    def subset(self, chosen: NDArray[np.bool_] | Indices) -> "CellMesh":
        """The chosen elements, with only the nodes that they use."""
        used, elements = np.unique(self.elements[chosen], return_inverse=True)
        return replace(
            self, points=self.points[used], elements=elements, labels=self.labels[chosen]
        )

    def _determinants(self, points: Array) -> list[Array]:
        return [
            determinant(jacobians(self.points[self.elements[part]], self.degree, points))
            for part in chunks(len(self.elements))
        ]
