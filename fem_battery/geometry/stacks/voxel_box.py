"""Give each rank its box of an image, with what only the whole image can tell of each voxel.

The ranks read the image in slabs, find there which pores are reached and how deep the solid lies,
and then trade the slabs for boxes.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from fem_battery.support.parallel import MPI, collectively

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.boxes import Boxes, tile_sums
from fem_battery.geometry.images.clusters import AT_FACES, PATHS, through_axes
from fem_battery.geometry.images.image import Image
from fem_battery.geometry.images.slab import HALO, Slab, read_slab
from fem_battery.geometry.images.thickness import squared_distances
from fem_battery.geometry.stacks.share import CONDUCTOR, PORES, blocked, tied_faces
from fem_battery.numerics.aggregates import doublings
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

# The bits of a voxel's flags: it has a path to its network's tied faces; it is a pore whose
# surface is in the area that homogenise gives to a cell.
REACHED, OPEN = {PORES: 1, CONDUCTOR: 2}, 4
_COARSENING = 6.5  # how many times fewer rows each level of multigrid has


class Contents(NamedTuple):
    """By label. Each of ``materials`` lists the labels of one active material.

    ``contact`` is the length of solid that resists as much as a contact between two labels does:
    zero if it passes lithium freely, and infinite if it blocks it.
    """

    porosity: Mapping[int, float]
    transport: Mapping[int, float]
    conductivity: Mapping[int, float]
    materials: Sequence[Sequence[int]]
    contact: float = 0.0


@dataclass(frozen=True, eq=False)
class VoxelBox:
    """The arrays cover this rank's box and one more layer all round.

    ``codes`` are each voxel's place in ``labels``, from 1, and 0 beyond the image. ``grains``
    number the particles from 1 to ``most_grains``, if they are told apart. ``depths`` are those of
    each voxel's first corner under the surface. The boxes keep ``levels`` of multigrid whole.
    """

    comm: MPI.Comm
    boxes: Boxes
    levels: int
    spacing: Array
    labels: tuple[int, ...]
    codes: NDArray[np.uint8]
    flags: NDArray[np.uint8]
    depths: NDArray[np.float32]
    grains: NDArray[np.int32] | None
    most_grains: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.boxes.shape.tolist())

    @property
    def origin(self) -> Indices:
        """The image's indices of the arrays' first voxel."""
        return self.boxes.low[self.comm.rank] - 1

    @property
    def inner(self) -> tuple[slice, ...]:
        return (slice(1, -1),) * self.codes.ndim

    def table(self, values: Mapping[int, float]) -> Array:
        """By code."""
        return np.array([0.0, *(values.get(label, 0.0) for label in self.labels)])

    def grains_of(self, labels: Sequence[int]) -> NDArray:
        """Each voxel's grain if it has one of the labels, and otherwise 0."""
        chosen = self.table(dict.fromkeys(labels, 1)).astype(np.uint8)[self.codes]
        return chosen if self.grains is None else chosen * self.grains

    def unknowns(self, contents: Contents) -> int:
        """Nearly, on this rank."""
        active = [label for each in contents.materials for label in each]
        counts = [np.count_nonzero(self.flags[self.inner] & bit) for bit in REACHED.values()]
        return int(2 * counts[0] + counts[1] + np.count_nonzero(self.grains_of(active)[self.inner]))


def read_box(
    image: Image, contents: Contents, open_faces: Sequence[int], comm: MPI.Comm
) -> VoxelBox:
    """Collective. Ranks beyond the number of slices read none, but still get a box."""
    assert image.voxel_size
    shape, spacing = np.array(image.shape), np.array(image.voxel_size)
    reads = comm.rank < shape[0]
    team = MPI.Intracomm(comm.Split(int(reads)))
    try:
        with collectively(comm):  # what fails does so on the whole team
            survey = _survey(image, contents, open_faces, team) if reads else None
    finally:
        team.Free()
    empty = survey and survey._replace(arrays=[each[:0] for each in survey.arrays])
    empty = comm.bcast(empty)
    start, labels, most_grains, (work, *arrays) = survey or empty
    levels, tile = _tiling(shape, spacing, comm.size)
    boxes = Boxes.balanced(shape, tile, tile_sums(work, start, shape, tile, comm), comm.size)
    codes, flags, depths, *grains = (boxes.take(each, start, comm) for each in arrays)
    return VoxelBox(
        comm,
        boxes,
        levels,
        spacing,
        labels,
        codes,
        flags,
        depths,
        next(iter(grains), None),
        most_grains,
    )


class _Survey(NamedTuple):
    """``arrays`` are the work, codes, flags, depths and perhaps grains, from slice ``start``."""

    start: int
    labels: tuple[int, ...]
    most_grains: int
    arrays: list[NDArray]


def _survey(
    image: Image, contents: Contents, open_faces: Sequence[int], comm: MPI.Intracomm
) -> _Survey:
    slab = read_slab(image, comm, periodic=False, named=())
    active = [label for each in contents.materials for label in each]
    flags, solid = np.zeros(slab.own.shape, np.uint8), slab.select(active)
    work = solid.astype(np.uint8)
    for name, table in ((PORES, contents.porosity), (CONDUCTOR, contents.conductivity)):
        if not (labels := [label for label, value in table.items() if value]):
            continue
        bits = through_axes(slab, slab.select(labels))
        wanted = sum(AT_FACES[face] for face in tied_faces(open_faces)[name])
        if not comm.allreduce(bool(((bits & wanted) == wanted).any()), MPI.LOR):
            raise blocked(name)
        reached = (bits & wanted) > 0
        flags += reached * np.uint8(REACHED[name])
        work += reached * np.uint8(2 if name == PORES else 1)
        if name == PORES:
            # With no path along any axis, that is the area of all the pores.
            crossed = comm.allreduce(bool((bits & PATHS).any()), MPI.LOR)
            counted = reached if crossed else slab.select(labels)
            flags += counted * np.uint8(OPEN)
    arrays: list[NDArray] = [
        work,
        slab.own + 1,
        flags,
        _depths(slab, list(contents.porosity), active),
    ]
    most = 1
    if contents.contact and active:
        with collectively(comm):
            given = np.atleast_3d(replace(image, kept=None).read(range(slab.start, slab.stop)))
        every = np.unique(np.concatenate(comm.allgather(np.unique(given[solid]))))
        if (most := every.size) <= len(contents.materials):
            raise InputError(
                "contacts are between particles of one material with different labels, but no "
                "material has more than one. Give each particle its own, as a watershed does."
            )
        arrays.append(((every.searchsorted(given) + 1) * solid).astype(np.int32))
    return _Survey(
        slab.start, slab.labels, most, [a if slab.dimension == 3 else a[..., 0] for a in arrays]
    )


def _depths(slab: Slab, pores: Sequence[int], active: Sequence[int]) -> NDArray[np.float32]:
    """From each corner to the nearest on the surface. The last rank has the last corners too."""
    count = slab.stop - slab.start + (slab.stop == slab.shape[0])
    shape = count, slab.shape[1] + 1, slab.shape[2] + (slab.dimension == 3)
    sides = (0, 0), (1, 1), (int(slab.dimension == 3),) * 2
    wet, dry = (
        np.pad(slab.select(labels, halo=True)[HALO - 1 :][: count + 1], sides)
        for labels in (pores, active)
    )
    surface = np.zeros(shape, bool)
    around = [
        tuple(slice(o, o + n) for o, n in zip((*offset, 0), shape, strict=False))
        for offset in itertools.product((0, 1), repeat=slab.dimension)
    ]
    for i, k in itertools.permutations(range(len(around)), 2):
        if (i ^ k).bit_count() == 1:  # the two voxels share a face
            surface |= wet[around[i]] & dry[around[k]]
    if not slab.comm.allreduce(bool(surface.any()), MPI.LOR):
        return np.zeros(shape, np.float32)
    return np.sqrt(squared_distances(slab, ~surface))


def _tiling(shape: Indices, spacing: Array, ranks: int) -> tuple[int, Indices]:
    """How many levels of multigrid the boxes keep whole, and the blocks of the last.

    Large tiles balance the work less well. Small ones leave more rows for every rank to repeat.
    """
    side = (shape.prod() / ranks) ** (1 / shape.size)

    def waste(choice: tuple[int, Indices]) -> float:
        levels, tile = choice
        return tile.prod() ** (1 / tile.size) / (2 * side) + ranks * (2 / _COARSENING) ** levels / 4

    choices = [(n, 2**bits) for n, bits in enumerate(doublings(shape.tolist(), spacing), 1)]
    enough = [each for each in choices if np.prod(-(-shape // each[1])) >= 4 * ranks]
    return choices[-1] if ranks == 1 else min(enough or choices[:1], key=waste)
