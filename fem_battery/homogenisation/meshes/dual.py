"""The cell problem in terms of its flux, which bounds B from below.

For any periodic flux q that has no divergence and does not cross the walls,

    e . B e  >=  mean of (2 q . e - |q|^2 / k).

The best q is sought among polynomials on each element, hybridised: a potential on the facets makes
the normal flux continuous. Under the Piola map, divergence and normal flux are those of the
reference element, so both conditions hold exactly on curved elements too. Eliminating q leaves an
energy of the facet potential alone, with element matrix C M^-1 C^T, where

    M = integral of q . q' / k over the element,    C = integral of p q . n over its facets.
"""

from functools import cache

from fem_battery.support.parallel import PETSc

import basix
import numpy as np
from scipy.linalg import null_space

from fem_battery.geometry.meshing.cell_mesh import (
    SIMPLEX,
    barycentric,
    chunks,
    determinant,
    facet_vertices,
    jacobians,
    lagrange,
    on_facet,
)
from fem_battery.homogenisation.meshes.energy import CellUnknowns, least_energy
from fem_battery.homogenisation.meshes.primal import SharedMesh, quadrature
from fem_battery.support.arrays import Array, Indices


def solve_dual(domain: SharedMesh, degree: int) -> Array:
    """B from below, with fluxes of ``degree - 1``: as rich as the primal problem's gradients."""
    dim, comm = len(domain.size), domain.mesh.comm
    rows, start, owned = _number_unknowns(domain, degree - 1)

    stiffness = PETSc.Mat().createAIJ(((owned, PETSc.DECIDE),) * 2, comm=comm)
    coupled = 2 * rows.shape[1]  # a facet has two elements
    stiffness.setPreallocationNNZ((min(coupled, owned), coupled))
    for part in chunks(len(rows)):
        blocks = _element_matrices(domain, part, degree)
        indices = rows[part].astype(PETSc.IntType)
        stiffness.setValuesRCV(indices, indices, blocks.reshape(len(blocks), -1), addv=True)
    stiffness.assemble()

    numbers, first = np.unique(rows, return_index=True)
    mine = (start <= numbers) & (numbers < start + owned)
    element, node = np.divmod(first[mine], rows.shape[1])
    nodes = np.concatenate([on_facet(_facet_nodes(dim, degree - 1), f) for f in range(dim + 1)])
    unknowns = CellUnknowns(
        domain.at(nodes)[element, node] / domain.size,
        _projected_coordinates(domain, degree - 1)[element, node],
        domain.vertices[element],
        barycentric(nodes)[node],
    )
    try:
        return least_energy(stiffness, unknowns, comm)[0]
    finally:
        stiffness.destroy()


def _element_matrices(domain: SharedMesh, part: slice, degree: int) -> Array:
    dim = len(domain.size)
    points, weights = quadrature(dim, degree)
    flux = _solenoidal_basis(dim, degree - 1, points)
    products = np.einsum("q,qai,qbj->qijab", weights, flux, flux)
    jacobian = jacobians(domain.nodes[part], domain.geometry_degree, points)
    metric = jacobian.mT @ jacobian / abs(determinant(jacobian))[..., None, None]
    mass = np.tensordot(metric, products, axes=3) / domain.conductivity[part, None, None]
    moments = _facet_moments(dim, degree - 1)
    return moments @ np.linalg.solve(mass, moments.T[None])


def _solenoidal_basis(dim: int, degree: int, points: Array) -> Array:
    """A basis of the vector polynomials without divergence, as [point, function, component]."""
    scalar = lagrange(dim, degree)
    slopes = scalar.tabulate(1, scalar.points)[1:, :, :, 0]
    coefficients = null_space(np.hstack(list(slopes))).reshape(dim, scalar.dim, -1)
    return np.einsum("qn,ina->qai", scalar.tabulate(0, points)[0, :, :, 0], coefficients)


def _facet_nodes(dim: int, degree: int) -> Array:
    """The nodes of the facet potential: the Lagrange nodes, drawn in from the facet's rim."""
    return 1 / dim + 0.6 * (lagrange(dim - 1, degree).points - 1 / dim)


def _facet_basis(dim: int, degree: int, points: Array) -> Array:
    """The polynomials that are 1 at one of those nodes and 0 at the rest, as [point, node]."""
    return lagrange(dim - 1, degree).tabulate(0, 1 / dim + (points - 1 / dim) / 0.6)[0, :, :, 0]


@cache
def _facet_moments(dim: int, degree: int) -> Array:
    """The matrix C of the fluxes' moments on the facets, which is the same on every element."""
    points, weights = basix.make_quadrature(SIMPLEX[dim - 1], 2 * degree)
    normals = np.vstack([np.ones(dim), -np.eye(dim)])  # outward, scaled by the facets' areas
    potential = weights * _facet_basis(dim, degree, points).T
    outflows = [
        _solenoidal_basis(dim, degree, on_facet(points, facet)) @ normal
        for facet, normal in enumerate(normals)
    ]
    return np.vstack([potential @ outflow for outflow in outflows])


def _projected_coordinates(domain: SharedMesh, degree: int) -> Array:
    """The facet potentials that no flux can tell from x_j, as [element, unknown, j]."""
    dim = len(domain.size)
    points, weights = basix.make_quadrature(SIMPLEX[dim - 1], degree + domain.geometry_degree)
    basis = _facet_basis(dim, degree, points)
    project = np.linalg.solve(weights * basis.T @ basis, weights * basis.T)
    return np.hstack([project @ domain.at(on_facet(points, f)) for f in range(dim + 1)])


def _number_unknowns(domain: SharedMesh, degree: int) -> tuple[Indices, int, int]:
    """Each element's global unknowns, facet by facet; and the first and count of this rank's."""
    topology, dim = domain.mesh.topology, len(domain.size)
    topology.create_entities(dim - 1)

    def global_numbers(d: int) -> Indices:
        local = topology.connectivity(dim, d).array
        return topology.index_map(d).local_to_global(local).reshape(-1, dim + 1)

    # Two elements agree on a shared node by its barycentric place among the sorted vertices.
    places = np.round(degree * barycentric(lagrange(dim - 1, degree).points)).astype(int)
    ranks = global_numbers(0)[:, facet_vertices(dim)].argsort().argsort()
    within = ((degree + 1) ** ranks @ places.T).argsort().argsort()
    rows = len(places) * global_numbers(dim - 1)[..., None] + within
    facets = topology.index_map(dim - 1)
    rows = rows.reshape(-1, (dim + 1) * len(places))
    return rows, len(places) * facets.local_range[0], len(places) * facets.size_local
