"""Where round particles meet or nearly meet.

Two ellipsoids with shape matrices S and T, whose centres are d apart, would just touch if both
were scaled by the square root of

    max over 0 < t < 1 of  t (1 - t) d . ((1 - t) S + t T)^-1 d,

the contact function of Perram and Wertheim (J. Comput. Phys. 58, 409, 1985).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.geometry.unit_cell.shapes import Particle
from fem_battery.support.arrays import Array

TOUCHING = 1e-5  # a pair touches if it would after growing or shrinking by less than this share


@dataclass(frozen=True)
class Contacts:
    """One row for each close pair, in the coordinates of the frame that was given.

    ``gaps`` are negative for an overlap. Near the point, the gap widens as distance^2 / ``radii``.
    ``growths`` are the factors on both particles' sizes at which they would just touch.
    """

    points: Array
    normals: Array
    gaps: Array
    radii: Array
    growths: Array


def contact_metric(first: Array, second: Array, joins: Array) -> tuple[Array, Array]:
    """The best t for each pair of shape matrices, and t (1 - t) ((1 - t) S + t T)^-1."""
    t = np.full((len(joins), 1, 1), 0.5)
    d = joins[:, :, None]
    for _ in range(12):  # at the maximum, (1 - t)^2 n . S n = t^2 n . T n
        n = np.linalg.solve((1 - t) * first + t * second, d)
        t = 1 / (1 + np.sqrt((n.mT @ second @ n) / (n.mT @ first @ n)))
    return t[:, 0, 0], t * (1 - t) * np.linalg.inv((1 - t) * first + t * second)


def close_pairs(centres: Array, others: Array, distance: float) -> NDArray[np.intp]:
    """Indices into both sets, as two rows, of the distinct points within ``distance``."""
    near = KDTree(centres).sparse_distance_matrix(KDTree(others), distance, output_type="ndarray")
    near = near[near["v"] > 1e-9 * distance]
    return np.array([near["i"], near["j"]])


def find_contacts(particles: Sequence[Particle], frame: Array, within: float = 1.25) -> Contacts:
    """The pairs of spheres or ellipsoids that would touch if they grew by the factor ``within``."""
    dim = len(frame)
    balls = [particle for particle in particles if not particle.flat_ended]
    centres = np.reshape([frame @ ball.centre for ball in balls], (-1, dim))
    arms = np.reshape([frame @ ball.axes * ball.half_widths for ball in balls], (-1, dim, dim))
    shapes = arms @ arms.mT
    longest = np.sqrt(np.linalg.eigvalsh(shapes).max(initial=0))
    i, j = close_pairs(centres, centres, 2 * within * longest)
    i, j = i[i < j], j[i < j]

    joins = centres[j] - centres[i]
    t, metric = contact_metric(shapes[i], shapes[j], joins)
    pull = np.matvec(metric, joins)
    growths = np.sqrt(np.vecdot(joins, pull))
    normals = pull / np.linalg.norm(pull, axis=1, keepdims=True)
    points = centres[i] + np.matvec(shapes[i], pull) / t[:, None]
    gaps = (1 - 1 / growths) * np.vecdot(joins, normals)

    def curvature(shape: Array) -> Array:  # the geometric mean of the principal curvatures
        support = np.vecdot(normals, np.matvec(shape, normals)) ** 0.5
        return (support ** (dim + 1) / np.linalg.det(shape)) ** (1 / (dim - 1))

    radii = 2 / (curvature(shapes[i]) + curvature(shapes[j]))
    near = growths < within
    return Contacts(points[near], normals[near], gaps[near], radii[near], growths[near])


def has_point_contacts(cell: UnitCell) -> bool:
    copies = list(cell.images(-1e-3 * cell.size, 1.001 * cell.size))
    growths = find_contacts(copies, np.eye(cell.dim), within=1.01).growths
    return bool((abs(growths - 1) < TOUCHING).any())
