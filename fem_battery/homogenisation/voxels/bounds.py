"""An upper bound on B for the voxel geometry, from continuous trilinear elements.

B is the least energy of any continuous chi, so every such field bounds it from above. Ours starts
from the stencil's solution, moved to the voxels' corners. That is right but for the scale of one
voxel, so a few steps of conjugate gradients, without multigrid, take away most of the excess.

The lower bound needs no work. The stencil's flux is free of divergence, and lumping overstates
its complementary energy, so the stencil's own B lies below that of the voxel geometry.
"""

import itertools
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.slab import Slab
from fem_battery.support.arrays import Array
from fem_battery.support.jit import kernel

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_MAX_STEPS = 100
_WORTHWHILE = 1e-3  # the share of the gap between the bounds that a step must close


class Trilinear:
    """Trilinear elements on the ``chosen`` voxels. ``conductivity`` is by the slab's labels.

    A corner on a face between ranks, or on a periodic face, is stored on both sides of it.
    """

    def __init__(self, slab: Slab, conductivity: Array, chosen: NDArray[np.bool_]) -> None:
        self.slab = slab
        self.materials = ((slab.own + np.uint8(1)) * chosen, np.append(0.0, conductivity))
        mass, stiffness = np.array([[2, 1], [1, 2]]) / 6, np.array([[1.0, -1], [-1, 1]])
        self.element: Any = sum(
            reduce(np.kron, [stiffness / h**2 if d == axis else mass for d in range(3)])
            for axis, h in enumerate(slab.spacing)
        )
        self.coordinates = np.ascontiguousarray((_CORNERS * slab.spacing).T)

    def minimise(self, voxel_chi: Array, axis: int, lower_bound: float) -> Array:
        """A continuous chi of low energy, from the stencil's value in each voxel."""
        slab, places, values = self.slab, *self.materials
        weight = self._to_corners(values[places])
        np.divide(1, weight, out=weight, where=weight > 0)  # Jacobi's, up to a constant factor
        if not slab.periodic:
            ends = np.moveaxis(weight, axis, 0)
            ends[0] *= axis == 0 and slab.start > 0  # chi stays zero on the mirror faces
            ends[-1] *= axis == 0 and slab.stop < slab.shape[0]
        chi = self._to_corners(values[places] * voxel_chi)
        chi *= weight
        gap = self.energy(chi, axis, chi, axis) - lower_bound

        # Gradients are left unassembled, so that dot products count a shared corner once.
        gradient, scratch, direction = (np.zeros_like(chi) for _ in range(3))
        _apply(places, values, self.element, chi, self.coordinates[axis], gradient)
        previous = 1.0
        for _ in range(_MAX_STEPS):
            scratch[:] = gradient
            self._assemble(scratch)
            scratch *= weight
            slope = slab.comm.allreduce(np.vdot(scratch, gradient))
            if gap < 1e-12 * lower_bound or slope <= 0:
                break
            direction *= slope / previous
            direction -= scratch
            _apply(places, values, self.element, direction, np.zeros(8), scratch)
            step = slope / slab.comm.allreduce(np.vdot(direction, scratch))
            scratch *= step
            gradient += scratch
            chi += np.multiply(direction, step, out=scratch)
            gain, previous = step * slope / slab.voxels, slope
            gap -= gain
            if gain < _WORTHWHILE * gap:
                break
        return chi

    def energy(self, chi_i: Array, i: int, chi_j: Array, j: int) -> float:
        """The mean of k (grad chi_i + e_i) . (grad chi_j + e_j), integrated exactly."""
        x_i, x_j = self.coordinates[[i, j]]
        total = _energy(*self.materials, self.element, chi_i, x_i, chi_j, x_j)
        return self.slab.comm.allreduce(total) / self.slab.voxels

    def _to_corners(self, values: Array) -> Array:
        """The sum over the voxels round each corner."""
        n0, n1, n2 = values.shape
        corners = np.zeros((n0 + 1, n1 + 1, n2 + 1))
        for i, j, k in _CORNERS:
            corners[i : i + n0, j : j + n1, k : k + n2] += values
        self._assemble(corners)
        return corners

    def _assemble(self, corners: Array) -> None:
        """Give all the copies of a corner their sum."""
        before, after = np.zeros_like(corners[:2])
        self.slab.swap(corners[0], corners[-1], before, after)
        corners[0] += before
        corners[-1] += after
        for axis in range(1, self.slab.dimension if self.slab.periodic else 0):
            ends = np.moveaxis(corners, axis, 0)
            ends[0] = ends[-1] = ends[0] + ends[-1]


@kernel
def _gather(chi: Array, x: Array, i: int, j: int, k: int, potential: Array) -> None:
    """chi + x at a voxel's corners, less a constant that would only add rounding error."""
    for c in range(8):
        potential[c] = chi[i + c // 4, j + c // 2 % 2, k + c % 2] - chi[i, j, k] + x[c]


@kernel
def _apply(
    places: NDArray, conductivity: Array, element: Array, chi: Array, x: Array, result: Array
) -> None:
    result[:] = 0
    potential = np.empty(8)
    for i, j, k in np.ndindex(places.shape):
        if places[i, j, k]:
            _gather(chi, x, i, j, k, potential)
            for c in range(8):
                total = 0.0
                for other in range(8):
                    total += element[c, other] * potential[other]
                result[i + c // 4, j + c // 2 % 2, k + c % 2] += (
                    total * conductivity[places[i, j, k]]
                )


@kernel
def _energy(
    places: NDArray,
    conductivity: Array,
    element: Array,
    chi_i: Array,
    x_i: Array,
    chi_j: Array,
    x_j: Array,
) -> float:
    total, left, right = 0.0, np.empty(8), np.empty(8)
    for i, j, k in np.ndindex(places.shape):
        if places[i, j, k]:
            _gather(chi_i, x_i, i, j, k, left)
            _gather(chi_j, x_j, i, j, k, right)
            form = 0.0
            for c in range(8):
                for other in range(8):
                    form += left[c] * element[c, other] * right[other]
            total += conductivity[places[i, j, k]] * form
    return total
