"""The anode potential: phi_s - phi where the negative electrode meets the separator.

In 2D and 3D it is the least over the points of that face, since plating starts there. In a half
cell it is the foil's. phi_s is read from the electrode's element, and phi from the separator's, in
which no reaction bends it. So the value at each point is linear in the state.
"""

import math
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from fem_battery.models.porous.domain import FREE_ELECTROLYTE, Domain
from fem_battery.models.porous.layout import Layout
from fem_battery.models.porous.stencil import IONIC, SOLID
from fem_battery.numerics.spaces import MixedSpace
from fem_battery.numerics.vectors import combine
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.ranks import Ranks, ranks_of
from fem_battery.support.structs import with_methods

# What may lie beyond the face. The first that the electrode touches is taken.
_BEYOND = "separator", FREE_ELECTROLYTE


@with_methods
class AnodeFace(NamedTuple):
    """Every rank has all the points, and its own elements' terms of their values."""

    points: Indices  # of each term
    unknowns: Indices
    weights: Array
    ranks: Ranks
    potentials: Array  # at each point, in the state that was last read
    # For a hold: the fields' answer to one more ampere, and what it and a Newton step move there.
    by_current: Array
    slopes: Array
    change: Array

    @classmethod
    def of(cls, domain: Domain, layout: Layout) -> "AnodeFace":
        space = domain.space
        comm = space.function_space.mesh.comm
        on_face, beyond = _face(domain, layout)
        numbering = space.function_space.dofmap.index_map
        at_fluxes = _at_flux_points(space)
        names, unknowns, weights = [], [], []
        for cells, field, sign in ((domain.cells("negative"), SOLID, 1), (beyond, IONIC, -1)):
            cell, flux = np.nonzero(on_face[space.dofs] & cells[:, None])
            row, node = np.nonzero(np.abs(at_fluxes[flux]) > 1e-12)
            names.append(numbering.local_to_global(space.dofs[cell, flux].astype(np.int32))[row])
            unknowns.append(layout.scalars[field].reshape(space.weights.shape)[cell[row], node])
            weights.append(sign * at_fluxes[flux[row], node])
        mine = np.concatenate(names)
        every = np.unique(np.concatenate(comm.allgather(np.unique(mine))))
        terms = np.searchsorted(every, mine), np.concatenate(unknowns), np.concatenate(weights)
        potentials, slopes, change = np.zeros((3, every.size))
        return cls(*terms, ranks_of(comm), potentials, np.zeros(layout.size), slopes, change)

    def least(self, u: Array) -> float:
        self._read(u, self.potentials)
        return _least(self.potentials)

    def linearise(self) -> None:
        """Call it once ``by_current`` is solved for."""
        self._read(self.by_current, self.slopes)

    def hold(self, excess: float, step: Array) -> None:
        """Change the current in a Newton step, so that it lowers the least potential by ``excess``.

        The potentials are linear in the step, so that is exact, whichever point ends up the least.
        """
        self._read(step, self.change)
        amperes = _first_to_fall(self.potentials, self.change, self.slopes, excess)
        combine(1.0, step, amperes, self.by_current, step)

    def _read(self, x: Array, out: Array) -> None:
        _add_terms(self.points, self.unknowns, self.weights, x, out)
        self.ranks.add_up(out)


def _face(domain: Domain, layout: Layout) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The flux unknowns that cross the face, and the cells of the region beyond it."""
    space = domain.space
    if layout.half:
        return np.isin(np.arange(space.flux_size), domain.negative_terminal), domain.cells(*_BEYOND)

    def touching(region: str) -> NDArray[np.bool_]:
        own = np.bincount(space.dofs[domain.cells(region)].ravel(), minlength=space.flux_size)
        return space.summed(own) > 0

    for region in _BEYOND:
        on_face = touching("negative") & touching(region)
        if space.function_space.mesh.comm.allreduce(on_face.sum()):
            break
    return on_face, domain.cells(region)


def _at_flux_points(space: MixedSpace) -> Array:
    """``[flux, node]``: the weights that give a scalar's value where each flux unknown sits."""
    reference, shape = space.reference, space.function_space.mesh.basix_cell()
    degree = reference.element.embedded_superdegree - 1
    nodes, points = (
        basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, degree, each)
        for each in (reference.nodes, reference.flux_points)
    )
    return np.linalg.solve(nodes, points).T


@lean_kernel
def _add_terms(points: Indices, unknowns: Indices, weights: Array, x: Array, out: Array) -> None:
    out.fill(0.0)
    for k in range(points.size):
        out[points[k]] += weights[k] * x[unknowns[k]]


@lean_kernel
def _least(values: Array) -> float:
    least = values[0] if values.size else math.nan
    for value in values:
        least = value if value < least else least
    return least


@lean_kernel
def _first_to_fall(potentials: Array, change: Array, slopes: Array, excess: float) -> float:
    """The greatest charging current that leaves no point below the least less ``excess``."""
    goal, amperes = _least(potentials) - excess, math.inf
    for p in range(potentials.size):
        if slopes[p] > 0:
            amperes = min(amperes, (potentials[p] - change[p] - goal) / slopes[p])
    return amperes
