"""Continuous finite elements along the radius of a unit slab, cylinder or sphere."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

# The innermost elements are about exp(GRADING) times as thick as the outermost.
GRADING = 3.0


class RadialMesh(NamedTuple):
    """Matrices for the measure m r^(m-1) dr, whose total is 1, as ``[element, test, trial]``."""

    r: NDArray[np.float64]
    volumes: NDArray[np.float64]  # the integral of each basis function
    mass: NDArray[np.float64]
    stiffness: NDArray[np.float64]


@lru_cache(maxsize=64)
def radial_mesh(
    dimension: int, elements: int, degree: int, grading: float | None = None
) -> RadialMesh:
    """Lobatto nodes, on elements that shrink towards the surface, where a load acts first."""
    edges = _graded_edges(elements, GRADING if grading is None else grading)
    inner = np.sort(legendre.Legendre.basis(degree).deriv().roots().real)
    nodes = np.concatenate([[-1], inner, [1]])
    points, weights = legendre.leggauss(degree + 2)
    coefficients = np.linalg.inv(legendre.legvander(nodes, degree))
    values = legendre.legval(points, coefficients)
    slopes = legendre.legval(points, legendre.legder(coefficients))

    left, half = edges[:-1, None], np.diff(edges)[:, None] / 2
    measure = weights * half * dimension * (left + half * (1 + points)) ** (dimension - 1)
    mass = np.einsum("eq,iq,jq->eij", measure, values, values, order="C")
    stiffness = np.einsum("eq,iq,jq->eij", measure / half**2, slopes, slopes, order="C")
    index = degree * np.arange(elements)[:, None] + np.arange(degree + 1)
    volumes = np.bincount(index.ravel(), mass.sum(axis=1).ravel())
    return RadialMesh(np.append(left + half * (1 + nodes[:-1]), 1.0), volumes, mass, stiffness)


def _graded_edges(elements: int, grading: float) -> NDArray[np.float64]:
    """Sizes in geometric progression; the map is fixed, so more elements refine everywhere."""
    if not grading:
        return np.linspace(0, 1, elements + 1)
    return 1 - np.expm1(grading * np.linspace(1, 0, elements + 1)) / np.expm1(grading)
