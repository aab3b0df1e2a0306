"""The mixed elements on the reference cell, as short lists of the integrals that are not zero.

Scalars are discontinuous, of degree k, and are held as their values at the Gauss points. Fluxes are
Raviart-Thomas elements whose divergence lies in that space; in 1D, continuous of degree k + 1. The
Gauss points are also the quadrature rule, so one set of nodes carries the unknowns, the material
laws and the particles. In 1D this is Gauss collocation: the order is k + 1 everywhere, and 2k + 2
at the vertices, where the voltage is.

On quadrilaterals and hexahedra each flux component is given by its values at Lobatto points along
its own axis and Gauss points across it. A flux then meets only the nodes on its own line, and the
element falls apart into 1D elements, joined through the scalars.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import basix
import basix.ufl
import numpy as np

from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

_ZERO = 1e-11


@dataclass(frozen=True, eq=False)
class ReferenceElement:
    """``values`` is ``[node, axis, flux]`` and ``divergence``, times the weight, ``[node, flux]``.

    A *link* is a (node, flux) pair that meets. A *term* is one product in the flux mass matrix:
    component ``test_axis`` of flux ``test`` times component ``trial_axis`` of flux ``trial``, at
    ``node``, with the weight. ``lumping`` is what turns the Gauss rule along the flux's own axis
    into the Lobatto rule, whose mass matrix is diagonal.
    """

    element: basix.ufl._ElementBase
    nodes: Array
    weights: Array
    values: Array
    divergence: Array
    links: Indices  # rows: node, flux
    terms: Indices  # rows: node, test, trial, test_axis, trial_axis
    products: Array
    lumping: Array

    @property
    def flux_points(self) -> Array:
        """The point at which each flux unknown is a value, or the centre of those it averages."""
        element = self.element.basix_element
        shares = np.abs(element.interpolation_matrix).reshape(element.dim, -1, len(element.points))
        return shares.sum(axis=1) @ element.points / shares.sum(axis=(1, 2))[:, None]


@cache
def reference_element(shape: basix.CellType, degree: int) -> ReferenceElement:
    simplex = shape in (basix.CellType.triangle, basix.CellType.tetrahedron)
    nodes, weights = basix.make_quadrature(shape, 2 * degree)
    dimension = nodes.shape[1]
    if simplex and len(weights) != basix.ufl.element("DG", shape, degree).dim:
        most = 2 if dimension == 2 else 1
        raise InputError(f"degree is {degree}; on a mesh of {shape.name}s it is at most {most}.")
    warped = basix.LagrangeVariant.gll_warped
    if dimension == 1:
        element = basix.ufl.element("P", shape, degree + 1, lagrange_variant=warped)
    elif simplex:
        element = basix.ufl.element("RT", shape, degree + 1, lagrange_variant=warped)
    else:
        element = _nodal_raviart_thomas(shape, degree)

    def tabulate(points: Array, derivatives: int = 0) -> Array:
        table = element.basix_element.tabulate(derivatives, points).transpose(0, 1, 3, 2)
        return np.where(np.abs(table) > _ZERO, table, 0)

    table = tabulate(nodes, 1)
    values, divergence = table[0], weights[:, None] * np.einsum("inia->na", table[1:])
    links = np.array(np.nonzero(values.any(axis=1) | (divergence != 0)))

    terms, products, lumping = [], [], []
    lobatto = basix.make_quadrature(basix.CellType.interval, 2 * degree, basix.QuadratureType.gll)
    gauss = basix.make_quadrature(basix.CellType.interval, 2 * degree)
    for node, (r, s) in itertools.product(range(len(nodes)), np.ndindex(dimension, dimension)):
        product = np.outer(values[node, r], values[node, s])
        extra = np.zeros_like(product)
        if r == s and dimension > 1 and not simplex:
            for sign, (points, line_weights) in ((1, lobatto), (-1, gauss)):
                line = np.where(np.arange(dimension) == r, points, nodes[node])
                along = tabulate(line)[0, :, r]
                extra += sign * along.T @ (line_weights[:, None] * along)
        test, trial = np.nonzero((product != 0) | (np.abs(extra) > _ZERO))
        terms.append(np.broadcast_arrays(node, test, trial, r, s))
        products.append(weights[node] * product[test, trial])
        lumping.append(weights[node] * extra[test, trial])
    return ReferenceElement(
        element,
        nodes,
        weights,
        values,
        divergence,
        links,
        *map(np.hstack, (terms, products, lumping)),
    )


def _nodal_raviart_thomas(shape: basix.CellType, degree: int) -> basix.ufl._ElementBase:
    corners, topology = basix.geometry(shape), basix.topology(shape)
    dimension = corners.shape[1]
    gauss = np.sort(basix.make_quadrature(basix.CellType.interval, 2 * degree)[0].ravel())
    inner = basix.create_lattice(basix.CellType.interval, degree + 1, basix.LatticeType.gll, False)

    # Component r has degree k + 1 in coordinate r, and k in the others.
    powers = np.array(list(np.ndindex(*[degree + 2] * dimension)))
    allowed = [(np.delete(powers, r, axis=1) <= degree).all(axis=1) for r in range(dimension)]
    span = np.eye(dimension * len(powers))[np.concatenate(allowed)]

    def evaluations(points: Array, directions: Array) -> Array:
        """Each unknown is one direction's component at one point."""
        return np.einsum("ai,ap->aip", directions, np.eye(len(points)))[..., None].copy()

    nothing = np.zeros((0, dimension))
    points = [[nothing] * len(entities) for entities in topology]
    matrices = [[evaluations(nothing, nothing)] * len(entities) for entities in topology]
    across = np.array(list(itertools.product(gauss, repeat=dimension - 1)))
    for i, (facet, normal) in enumerate(
        zip(topology[-2], basix.cell.facet_normals(shape), strict=True)
    ):
        origin = corners[facet[0]]
        points[-2][i] = origin + across @ (corners[facet[1:dimension]] - origin)
        matrices[-2][i] = evaluations(points[-2][i], np.tile(normal, (len(across), 1)))
    inside = [np.insert(across, r, x, axis=1) for r in range(dimension) for x in inner.ravel()]
    points[-1][0] = np.concatenate(inside)
    axes = np.repeat(np.eye(dimension), inner.size * len(across), axis=0)
    matrices[-1][0] = evaluations(points[-1][0], axes)
    return basix.ufl.custom_element(
        shape,
        [dimension],
        span,
        points,
        matrices,
        interpolation_nderivs=0,
        map_type=basix.MapType.contravariantPiola,
        sobolev_space=basix.SobolevSpace.HDiv,
        discontinuous=False,
        embedded_subdegree=degree,
        embedded_superdegree=degree + 1,
    )
