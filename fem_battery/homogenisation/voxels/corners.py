"""Fields on the corners of a solid's voxels, with the resolved model's diffusion between them.

Each voxel gives an eighth of its volume to each corner, and a quarter of its conductance to each
edge. A rank has every corner of its own voxels, so two ranks hold the plane between them.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.slab import Slab
from fem_battery.support.arrays import Array
from fem_battery.support.jit import kernel

type Field = NDArray  # of float32, with one more entry along each axis than there are voxels

_DAMPING = np.float32(6 / 7)  # the best for smoothing, on a 7-point stencil
_ENDS = slice(None, -1), slice(1, None)


class Corners:
    """``volumes`` and ``areas`` are this rank's own shares, over one voxel's volume.

    ``reacting`` says for each of a voxel's six faces, in a stencil's order, whether it is wet.
    """

    def __init__(self, slab: Slab, solid: NDArray[np.bool_], reacting: list[NDArray]) -> None:
        self.slab, self.solid = slab, solid
        self.volumes = _spread(solid) / 8
        self.areas = np.zeros_like(self.volumes)
        for link, wet in enumerate(reacting):
            axis, faces = link // 2, (solid & wet) * np.float32(0.25 / slab.spacing[link // 2])
            for corner in itertools.product(_ENDS, repeat=3):
                if corner[axis] is _ENDS[link % 2]:
                    self.areas[corner] += faces

    def total(self, shares: Field) -> Field:
        """Add up, in place, the shares of corners that ranks or periodic faces have in common."""
        before, after = np.zeros((2, *shares.shape[1:]), np.float32)
        self.slab.swap(shares[0], shares[-1], before, after)
        shares[0] += before
        shares[-1] += after
        for sides in (shares.swapaxes(0, axis) for axis in (1, 2) if self.slab.periodic):
            sides[0] = sides[-1] = sides[0] + sides[-1]
        return shares

    def mean(self, values: NDArray) -> Field:
        """Of a value for each solid voxel, over those round each corner."""
        grid = np.zeros(self.solid.shape, np.float32)
        grid[self.solid] = values
        return self.total(_spread(grid)) / np.maximum(self.total(8 * self.volumes), 1)

    def relax(self, field: Field, resistance: float, sweeps: int) -> None:
        """Jacobi's sweeps on -div grad u = 1, with u + resistance du/dn = 0 on the wet faces."""
        diagonal = self.total(self._neighbours(np.ones_like(field)))
        if resistance:
            diagonal += self.total(self.areas / np.float32(resistance))
        else:
            fixed = self.total(self.areas.copy()) > 0
            field[fixed], diagonal[fixed] = 0, 0
        step = np.divide(_DAMPING, diagonal, out=diagonal, where=diagonal > 0)
        for _ in range(sweeps):
            pull = self._neighbours(field)
            pull += self.volumes
            self.total(pull)
            pull *= step
            field *= 1 - _DAMPING
            field += pull

    def _neighbours(self, field: Field) -> Field:
        sums = np.zeros_like(field)
        _add_neighbours(self.solid, 0.25 / self.slab.spacing**2, field, sums)
        return sums


def _spread(values: NDArray) -> Field:
    """The sum over the voxels round each corner."""
    sums = np.pad(values.astype(np.float32, copy=False), 1)
    sums = sums[1:] + sums[:-1]
    sums = sums[:, 1:] + sums[:, :-1]
    return sums[:, :, 1:] + sums[:, :, :-1]


@kernel
def _add_neighbours(solid: NDArray, conductance: Array, field: NDArray, sums: NDArray) -> None:
    x, y, z = np.float32(conductance[0]), np.float32(conductance[1]), np.float32(conductance[2])
    for i, j, a, b in np.ndindex(solid.shape[0], solid.shape[1], 2, 2):
        inside, out, line = solid[i, j], sums[i + a, j + b], field[i + a, j + b]
        across_x, across_y = field[i + 1 - a, j + b], field[i + a, j + 1 - b]
        for c in range(2):
            to, u, v, w = out[c:], across_x[c:], across_y[c:], line[1 - c :]
            for k in range(len(inside)):
                to[k] += np.float32(inside[k]) * (x * u[k] + y * v[k] + z * w[k])
