"""Improve the curved elements that gmsh makes: unbias the particle surfaces, and mend folds."""

from dataclasses import replace

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from fem_battery.geometry.meshing.cell_mesh import (
    SIMPLEX,
    TOLERANCE,
    CellMesh,
    barycentric,
    determinant,
    jacobian_samples,
    jacobians,
    lagrange,
    on_facet,
)
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.support.arrays import Array

# Jacobians, as shares of the straight element's.
LEAST_JACOBIAN = 0.05
_SOUND_JACOBIAN = 0.25


def balance_walls(mesh: CellMesh, cell: UnitCell) -> CellMesh:
    """Move the inner nodes of each facet on a particle, until it lies as much outside as inside.

    A polynomial through points of a sphere errs mostly to one side, and B feels the lost or gained
    volume at first order. What is left after balancing enters at second order, and is smaller than
    the gap between the bounds. Quadratic triangles have no inner node, and stay as they are.
    """
    dim, element = mesh.dim, lagrange(mesh.dim, mesh.degree)
    reference, weights = basix.make_quadrature(SIMPLEX[dim - 1], 2 * mesh.degree + 2)
    points, walls = mesh.points.copy(), mesh.beyond() < mesh.labels[:, None]
    for facet, inner in enumerate(element.entity_dofs[dim - 1]):
        chosen = np.flatnonzero(walls[:, facet])
        if not inner or not len(chosen):
            continue
        samples = on_facet(reference, facet)
        lift = weights @ element.tabulate(0, samples)[0, :, :, 0][:, inner].sum(axis=1)
        places, nodes = mesh.at(samples, chosen), mesh.elements[chosen][:, inner]
        for particle, near in cell.covering(mesh.points[nodes[:, 0]], 1 + 1e-6):
            on = near[particle.gauge(mesh.points[nodes[near, 0]]) > 1 - 1e-6]
            excess = (particle.gauge(places[on]) - 1) @ weights / lift
            outward = mesh.points[nodes[on]] - particle.centre
            outward = (
                outward @ particle.axes[:, particle.bounded] @ particle.axes.T[particle.bounded]
            )
            points[nodes[on]] -= excess[:, None, None] * outward
    return replace(mesh, points=points)


def unfold(mesh: CellMesh) -> CellMesh:
    """The mesh with its periodic copies made exact, and no Jacobian under ``LEAST_JACOBIAN``.

    Nodes off the particles' surfaces move first, which leaves the geometry as it is. If that is not
    enough, those on them move too, and as a last resort the element is straightened. Only a flat
    element defeats all three.
    """
    masters = mesh.masters
    shifts = np.round(mesh.fractions - mesh.fractions[masters]) * mesh.size
    mesh = replace(mesh, points=mesh.points[masters] + shifts)
    walls = mesh.beyond() != mesh.labels[:, None]
    on_wall = walls @ (barycentric(lagrange(mesh.dim, mesh.degree).points) < 1e-9).T
    for target, fixed in (_SOUND_JACOBIAN, on_wall), (2 * LEAST_JACOBIAN, np.zeros_like(on_wall)):
        poor = mesh.elements[mesh.distortions() < target / 2, mesh.dim + 1 :]
        loose = np.zeros(len(masters), bool)
        loose[masters[poor]] = True
        loose[masters[mesh.elements[fixed]]] = False
        if loose.any():
            mesh = replace(mesh, points=mesh.points + _unfolding_moves(mesh, loose, target))
    return _straighten(mesh)


def _unfolding_moves(mesh: CellMesh, loose: NDArray[np.bool_], target: float) -> Array:
    """Moves of the ``loose`` nodes that bring the Jacobians up to ``target``, by least squares."""
    dim, masters = mesh.dim, mesh.masters
    free = abs(mesh.fractions[loose] - 0.5) < 0.5 - TOLERANCE  # they slide in the box's faces

    slot = np.where(loose, np.cumsum(loose) - 1, -1)[masters]  # -1 is a row that stays zero
    patch = mesh.elements[(slot[mesh.elements] >= 0).any(axis=1)]
    nodes = mesh.points[patch]
    straight = determinant(nodes[:, 1 : dim + 1] - nodes[:, :1])[:, None]
    straight[straight == 0] = np.inf
    samples = jacobian_samples(dim, mesh.degree)
    slopes = lagrange(dim, mesh.degree).tabulate(1, samples)[1:, :, :, 0]
    # Each node moves in units of the least height of its elements.
    widths = np.linalg.norm(np.ptp(nodes, axis=1), axis=1, keepdims=True)
    units = np.full(len(free) + 1, widths.max())
    np.minimum.at(units, slot[patch], abs(straight) / widths ** (dim - 1))
    units = units[:, None] * np.vstack([free, np.zeros(dim)])

    def shortfall(moves: Array) -> tuple[float, Array]:
        moved = nodes + (units * moves.reshape(-1, dim))[slot[patch]]
        jacobian = jacobians(moved, mesh.degree, samples)
        short = np.maximum(target - determinant(jacobian) / straight, 0)
        element, sample = np.nonzero(short)
        pull = (short / straight)[element, sample, None, None] * _cofactors(
            jacobian[element, sample]
        )
        gradient = np.zeros_like(units)
        np.add.at(gradient, slot[patch[element]], -(pull @ slopes[:, sample].swapaxes(0, 1)).mT)
        return np.sum(short**2) / 2, (units * gradient).ravel()

    options = {"maxiter": 40, "ftol": 1e-6}
    moves = minimize(shortfall, np.zeros(units.size), jac=True, method="L-BFGS-B", options=options)
    return (units * moves.x.reshape(-1, dim))[slot]


def _cofactors(m: Array) -> Array:
    """The derivative of the determinant."""
    if m.shape[-1] == 2:
        return m[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    return np.cross(m[:, [1, 2, 0]], m[:, [2, 0, 1]])


def _straighten(mesh: CellMesh) -> CellMesh:
    masters, dim, curved = mesh.masters, mesh.dim, mesh.points
    straight = np.empty_like(curved)
    weights = barycentric(lagrange(dim, mesh.degree).points)
    straight[mesh.elements] = weights @ curved[mesh.elements[:, : dim + 1]]

    bulge = np.ones(len(curved))
    suspects = np.arange(len(mesh.elements))
    for _ in range(100):
        folded = suspects[mesh.subset(suspects).distortions() < LEAST_JACOBIAN]
        if not len(folded):
            break
        moved = np.zeros(len(curved), bool)
        moved[masters[mesh.elements[folded, dim + 1 :]]] = True
        bulge[moved] = np.maximum(bulge[moved] - 0.1, 0)
        mesh = replace(mesh, points=straight + bulge[masters, None] * (curved - straight))
        suspects = np.flatnonzero(moved[masters[mesh.elements]].any(axis=1))
    return mesh
