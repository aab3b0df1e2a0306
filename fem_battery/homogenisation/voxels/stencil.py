"""The cell problem on voxels: div k (grad chi + e_i) = 0.

Lowest-order Raviart-Thomas fluxes with a lumped mass matrix can be eliminated face by face. What
is left is the 7-point stencil for one value of chi in each voxel,

    sum over faces of  k_face (chi - chi_neighbour) / h^2  =  (k_upper - k_lower) / h_i,

where k_face is the harmonic mean of the two voxels' conductivities. With mirror boundaries chi is
zero on the two faces across axis i, half a voxel from the nearest unknown; the sides are sealed.

No matrix is stored. A voxel has six neighbours' numbers and six one-byte codes, which index a
table of the few conductances that occur: 30 bytes, against about 100 for a sparse matrix.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.slab import Slab
from fem_battery.numerics.aggregates import POSITION_BITS
from fem_battery.support.arrays import Array
from fem_battery.support.jit import kernel

MAX_CONDUCTIVITIES = 8  # so that the codes of 3 axes × 8 voxels × 10 neighbours fit a byte

type Links = tuple[NDArray, NDArray, Array, int]  # neighbours, codes, a table by code, first own


@dataclass(frozen=True)
class VoxelStencil:
    """The links between a rank's conducting voxels, which are numbered in the array's order.

    A field holds the previous rank's last slice, then our voxels (``own``), then the next rank's
    first slice, and last a zero, which stands for the mirror faces and for every absent neighbour.
    Links 2d and 2d + 1 of a voxel go down and up axis d.
    """

    slab: Slab
    chosen: NDArray[np.bool_]
    own: slice
    length: int
    neighbours: NDArray[np.uint32]
    codes: NDArray[np.uint8]
    conductivity: Array  # k_face, by code
    weight: Array  # k_face / h^2, doubled on a mirror face, by code
    edges: tuple[slice, slice]  # our first and last slices

    def zeros(self) -> Array:
        return np.zeros(self.length)

    def share(self, field: NDArray) -> None:
        """Bring the other ranks' part of ``field`` up to date."""
        first, last = self.edges
        self.slab.swap(
            field[first], field[last], field[: self.own.start], field[self.own.stop : -1]
        )

    def load(self, axis: int) -> tuple[Array, float]:
        """The right-hand side for a unit gradient along ``axis``, and our energy at chi = 0."""
        result = np.empty(len(self.codes))
        energy = _load(self.codes, self.conductivity, axis, 1 / self.slab.spacing[axis], result)
        return result, energy

    def multiply(self, field: Array, product: Array) -> None:
        _multiply(self._links(self.weight), field, product)

    def restrict(self, field: Array, load: Array, aggregate: NDArray, sums: Array) -> None:
        """Sum the residual, load - A field, over each aggregate of voxels."""
        _restrict(self._links(self.weight), field, load, aggregate, sums)

    def relax(self, field: Array, load: Array, *, backwards: bool) -> None:
        """One Gauss-Seidel sweep over our voxels."""
        _relax(self._links(self.weight), field, load, backwards)

    def dissipation(self, chi_i: Array, i: int, chi_j: Array, j: int) -> Array:
        """k (grad chi_i + e_i) . (grad chi_j + e_j) in each voxel, whose mean is B_ij."""
        result = np.empty(len(self.codes))
        _dissipation(
            self._links(self.conductivity), 1 / self.slab.spacing, chi_i, i, chi_j, j, result
        )
        return result

    def flux(self, chi: Array, axis: int) -> NDArray[np.float32]:
        """k (grad chi + e_axis) at the centre of each voxel."""
        result = np.empty((len(self.codes), 3), np.float32)
        _flux(self._links(self.conductivity), 1 / self.slab.spacing, chi, axis, result)
        return result

    def positions(self) -> NDArray[np.int64]:
        """Each voxel's three indices in the slab, packed into POSITION_BITS bits apiece."""
        result = np.empty(len(self.codes), np.int64)
        _positions(self.chosen, result)
        return result

    def on_grid(self, values: NDArray) -> NDArray:
        """Spread a value for each of our unknowns over the slab, with zero elsewhere."""
        grid = np.zeros(self.chosen.shape + values.shape[1:], values.dtype)
        grid[self.chosen] = values
        return grid

    def _links(self, table: Array) -> Links:
        return self.neighbours, self.codes, table, self.own.start


def build_stencil(
    slab: Slab, conductivity: Array, chosen: NDArray[np.bool_], mirror_axis: int | None
) -> VoxelStencil:
    """Link the ``chosen`` voxels. ``conductivity`` has one entry for each of the slab's labels."""
    values = np.unique(conductivity[conductivity > 0])
    materials = np.zeros((len(chosen) + 2, *chosen.shape[1:]), np.uint8)
    for material, value in enumerate(values, 1):
        labels = np.compress(conductivity == value, slab.labels).tolist()
        materials[1:-1] += (slab.select(labels) & chosen) * np.uint8(material)
    slab.swap(materials[1], materials[-2], materials[0], materials[-1])

    # By axis, own material and neighbour: nothing, then each material, then a mirror face.
    k = values[:, None]
    face = np.tile(np.hstack([0 * k, 2 * k * (k.T / (k + k.T)), k]), (3, 1, 1))
    face[slab.dimension :] = 0
    weight = face / slab.spacing[:, None, None] ** 2
    weight[..., -1] *= 2

    before, first, last, after = (np.count_nonzero(materials[i]) for i in (0, 1, -2, -1))
    count = np.count_nonzero(chosen)
    own = slice(int(before), int(before + count))
    neighbours, codes = np.empty((count, 6), np.uint32), np.empty((count, 6), np.uint8)
    length = int(own.stop + after + 1)
    walls = np.zeros((3, 2), bool)
    if mirror_axis is not None:
        walls[mirror_axis] = True
        walls[0] &= [slab.start == 0, slab.stop == slab.shape[0]]
    _link(materials, len(values), slab.periodic, walls, length - 1, neighbours, codes)
    edges = slice(own.start, own.start + first), slice(own.stop - last, own.stop)
    return VoxelStencil(
        slab, chosen, own, length, neighbours, codes, face.ravel(), weight.ravel(), edges
    )


@kernel
def _link(
    materials: NDArray,
    kinds: int,
    periodic: bool,
    walls: NDArray,
    zero: int,
    neighbours: NDArray,
    codes: NDArray,
) -> None:
    """Number the voxels slice by slice, and link each slice once the next one is numbered."""
    n0, n1, n2 = materials.shape
    # The three latest slices, each with a border that says what lies beyond the sides.
    number = np.full((3, n1 + 2, n2 + 2), zero, np.uint32)
    kind = np.zeros((3, n1 + 2, n2 + 2), np.uint8)
    wall = kinds + 1
    numbered = row = 0
    for i in range(n0):
        new = i % 3
        at_wall = (i == 0 and walls[0, 0]) or (i == n0 - 1 and walls[0, 1])
        for j in range(n1):
            for k in range(n2):
                material = materials[i, j, k]
                kind[new, j + 1, k + 1] = wall if at_wall else material
                number[new, j + 1, k + 1] = numbered if material else zero
                numbered += material > 0
        for border, far in ((0, -2), (-1, 1)):
            for k in range(n2 + 2):
                kind[new, border, k] = kind[new, far, k] if periodic else wall * walls[1, border]
                number[new, border, k] = number[new, far, k] if periodic else zero
            for j in range(n1 + 2):
                kind[new, j, border] = kind[new, j, far] if periodic else wall * walls[2, border]
                number[new, j, border] = number[new, j, far] if periodic else zero
        if i < 2:
            continue
        old, mid = (i - 2) % 3, (i - 1) % 3
        for j in range(1, n1 + 1):
            for k in range(1, n2 + 1):
                material = kind[mid, j, k]
                if material == 0:
                    continue
                around = (
                    (old, j, k), (new, j, k),
                    (mid, j - 1, k), (mid, j + 1, k),
                    (mid, j, k - 1), (mid, j, k + 1),
                )  # fmt: skip
                for link in range(6):
                    at = around[link]
                    neighbours[row, link] = number[at]
                    codes[row, link] = (link // 2 * kinds + material - 1) * (kinds + 2) + kind[at]
                row += 1


@kernel
def _positions(chosen: NDArray, result: NDArray) -> None:
    row = 0
    for i in range(chosen.shape[0]):
        for j in range(chosen.shape[1]):
            for k in range(chosen.shape[2]):
                if chosen[i, j, k]:
                    result[row] = (i << 2 * POSITION_BITS) | (j << POSITION_BITS) | k
                    row += 1


@kernel
def _load(codes: NDArray, conductivity: Array, axis: int, inverse_h: float, result: Array) -> float:
    energy = 0.0
    for row in range(len(codes)):
        lower, upper = conductivity[codes[row, 2 * axis]], conductivity[codes[row, 2 * axis + 1]]
        result[row] = (upper - lower) * inverse_h
        energy += (upper + lower) / 2
    return energy


@kernel
def _multiply(links: Links, field: Array, product: Array) -> None:
    neighbours, codes, weight, first = links
    own = field[first:]
    for row in range(len(codes)):
        total = 0.0
        for link in range(6):
            total += weight[codes[row, link]] * (own[row] - field[neighbours[row, link]])
        product[row] = total


@kernel
def _restrict(links: Links, field: Array, load: Array, aggregate: NDArray, sums: Array) -> None:
    neighbours, codes, weight, first = links
    own = field[first:]
    sums[:] = 0
    for row in range(len(codes)):
        total = load[row]
        for link in range(6):
            total -= weight[codes[row, link]] * (own[row] - field[neighbours[row, link]])
        sums[aggregate[row]] += total


@kernel
def _relax(links: Links, field: Array, load: Array, backwards: bool) -> None:
    neighbours, codes, weight, first = links
    own, count = field[first:], len(codes)
    for step in range(count):
        row = np.uint64(count - 1 - step if backwards else step)
        total, diagonal = load[row], 0.0
        for link in range(6):
            total += weight[codes[row, link]] * field[neighbours[row, link]]
            diagonal += weight[codes[row, link]]
        own[row] = total * (1 / diagonal)  # the division need not wait for the previous voxel


@kernel
def _slope(chi: Array, axis: int, here: int, there: int, link: int, inverse_h: Array) -> float:
    """The component of grad chi + e_axis along a link's axis."""
    per_length = inverse_h[link // 2] * (2 if there == len(chi) - 1 else 1)
    return (chi[there] - chi[here]) * per_length * (link % 2 * 2 - 1) + (link // 2 == axis)


@kernel
def _dissipation(
    links: Links, inverse_h: Array, chi_i: Array, i: int, chi_j: Array, j: int, result: Array
) -> None:
    neighbours, codes, conductivity, first = links
    for row in range(len(codes)):
        total = 0.0
        for link in range(6):
            there = neighbours[row, link]
            slope_i = _slope(chi_i, i, first + row, there, link, inverse_h)
            slope_j = _slope(chi_j, j, first + row, there, link, inverse_h)
            total += conductivity[codes[row, link]] * slope_i * slope_j
        result[row] = total / 2


@kernel
def _flux(links: Links, inverse_h: Array, chi: Array, axis: int, result: NDArray) -> None:
    neighbours, codes, conductivity, first = links
    for row in range(len(codes)):
        for d in range(3):
            total = 0.0
            for link in (2 * d, 2 * d + 1):
                slope = _slope(chi, axis, first + row, neighbours[row, link], link, inverse_h)
                total += conductivity[codes[row, link]] * slope
            result[row, d] = total / 2
