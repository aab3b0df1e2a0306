"""One rank's part of an image: a run of slices along axis 0, with a few from each neighbour.

A 2D image is held as a 3D one whose last axis has length 1.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fem_battery.support.parallel import MPI, collectively

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.image import Image
from fem_battery.geometry.images.labels import (
    MAX_LABELS,
    are_particles,
    check_labels,
    find_labels,
    merged_particles,
    particle_evidence,
)
from fem_battery.support.errors import InputError, SolverError

HALO = 4  # the reach of the surface normals' smoothing


@dataclass(frozen=True)
class Slab:
    """Slices ``start`` to ``stop`` of an image of ``shape``, with voxels of sides ``spacing``.

    ``padded`` holds each voxel's place in ``labels``, with HALO more slices at both ends: beyond
    the image they are wrapped or mirrored. The least of ``spacing`` is 1. The sample is the share
    ``inside`` of the image that has none of the labels ``outside``. ``particles`` counts the labels
    that were read as one, in an image with a label for each particle.
    """

    comm: MPI.Intracomm
    dimension: int
    shape: tuple[int, ...]
    spacing: NDArray[np.float64]
    periodic: bool
    start: int
    stop: int
    labels: tuple[int, ...]
    padded: NDArray[np.uint8]
    outside: tuple[int, ...] = ()
    inside: float = 1.0
    particles: int = 0

    @property
    def own(self) -> NDArray[np.uint8]:
        return self.padded[HALO:-HALO]

    @property
    def voxels(self) -> int:
        """How many voxels the sample has."""
        return round(math.prod(self.shape) * self.inside)

    @property
    def neighbours(self) -> tuple[int, int]:
        """The ranks that hold the slices before and after ours."""
        rank, size = self.comm.rank, self.comm.size
        before, after = (
            other % size if self.periodic or 0 <= other < size else MPI.PROC_NULL
            for other in (rank - 1, rank + 1)
        )
        return before, after

    def swap(self, first: NDArray, last: NDArray, before: NDArray, after: NDArray) -> None:
        """Send values on our first and last slices, and receive those on the adjoining ones."""
        previous, following = self.neighbours
        self.comm.Sendrecv(last, following, recvbuf=before, source=previous)
        self.comm.Sendrecv(first, previous, recvbuf=after, source=following)

    def select(self, labels: Iterable[int], *, halo: bool = False) -> NDArray[np.bool_]:
        """Which voxels have one of ``labels``."""
        places = self.padded if halo else self.own
        chosen = np.zeros(places.shape, bool)
        for label in set(labels) & set(self.labels):
            chosen |= places == self.labels.index(label)
        return chosen

    def fraction(self, chosen: NDArray) -> float:
        """The share of the whole sample that the ranks' ``chosen`` voxels fill."""
        return self.comm.allreduce(int(np.count_nonzero(chosen))) / self.voxels

    def rimmed(self, padded: NDArray, width: int = HALO) -> NDArray:
        """Values that have the halo, with ``width`` voxels beyond ours along all three axes."""
        ours = padded[HALO - width : len(padded) - HALO + width]
        sides = (0, 0), (width, width), (width, width)
        return np.pad(ours, sides, "wrap" if self.periodic else "symmetric")

    def sample(self, chosen: NDArray, count: int) -> NDArray[np.int64]:
        """Our rows of indices among ``count`` random ``chosen`` voxels, alike on any ranks."""
        counts = np.count_nonzero(chosen, axis=(1, 2))
        total, ours = self.comm.allreduce(counts.sum()), counts.sum()
        picks = np.sort(np.random.default_rng(0).choice(total, min(count, total), replace=False))
        starts = self.comm.scan(ours) - ours + np.cumsum([0, *counts])
        shares = np.split(picks, picks.searchsorted(starts))[1:-1]
        places = [
            i * layer.size + np.flatnonzero(layer)[each - starts[i]]
            for i, (layer, each) in enumerate(zip(chosen, shares, strict=True))
        ]
        return np.transpose(np.unravel_index(np.concatenate(places), chosen.shape))

    def fold(self, index: NDArray, axis: int) -> NDArray:
        return fold(index, self.shape[axis], self.periodic)

    def subdivided(self, parts: int) -> "Slab":
        """The same geometry, with each voxel cut into ``parts`` along each axis."""
        padded = self.padded
        for axis in range(self.dimension):
            padded = padded.repeat(parts, axis)
        surplus = HALO * (parts - 1)
        return replace(
            self,
            shape=(self.shape[0] * parts, *padded.shape[1:]),
            start=self.start * parts,
            stop=self.stop * parts,
            padded=padded[surplus : len(padded) - surplus],
        )


def fold(index: NDArray, length: int, periodic: bool) -> NDArray:
    """The voxel that lies at ``index`` when the image is repeated, or reflected in its faces."""
    if periodic:
        return index % length
    index = index % (2 * length)
    return np.minimum(index, 2 * length - 1 - index)


def with_slab[T](
    image: Image,
    comm: MPI.Intracomm,
    task: Callable[[Slab], T],
    *,
    periodic: bool,
    named: Sequence[int] = (),
) -> T:
    """Share the image among the ranks, and run ``task`` on the slabs.

    Ranks beyond the number of slices stand by, and are given rank 0's result or error. If there
    is a label for each particle, all but the ``named`` ones are read as one.
    """
    needed = comm.rank < image.shape[0]
    outcome: Any
    team = MPI.Intracomm(comm.Split(int(needed)))
    try:
        outcome = task(read_slab(image, team, periodic, named)) if needed else None
    except (InputError, SolverError, OSError) as error:  # these strike the whole team
        outcome = error
    team.Free()
    if comm.size > image.shape[0]:
        outcome = comm.bcast(outcome)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def read_slab(image: Image, comm: MPI.Intracomm, periodic: bool, named: Sequence[int]) -> Slab:
    """Read this rank's slices, and no others. There must be a slice for every rank."""
    dimension, length = len(image.shape), image.shape[0]
    start, stop = (length * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    with collectively(comm):
        values = image.read(fold(np.arange(start - HALO, stop + HALO), length, periodic).tolist())
        values = np.atleast_3d(values)
        found = find_labels(values if dimension == 3 else values[None])
    found, particles = set().union(*comm.allgather(found)), 0
    if len(found) > MAX_LABELS and named:
        particles = _count_particles(values[HALO:-HALO], start, dimension, named, comm)
    if particles:
        values = merged_particles(values, named)
        found = set().union(*comm.allgather(find_labels(values)))
    labels = check_labels(image.name, found)
    padded = np.zeros(values.shape, np.uint8)
    for label in labels[1:]:
        padded += values >= label
    spacing = np.ones(3)
    if image.voxel_size:
        spacing[:dimension] = np.divide(image.voxel_size, min(image.voxel_size))
    shape = (length, *padded.shape[1:])
    slab = Slab(comm, dimension, shape, spacing, periodic, start, stop, labels, padded)
    inside = 1 - slab.fraction(slab.select(image.outside)) if image.outside else 1.0
    return replace(slab, outside=image.outside, inside=inside, particles=particles)


def _count_particles(
    own: NDArray, start: int, dimension: int, named: Sequence[int], comm: MPI.Intracomm
) -> int:
    """How many labels there are besides the ``named``; or 0 if they are shades of grey."""
    if dimension == 2:
        whole = comm.gather(own[..., 0])
        sections = [np.concatenate(whole)] if whole else []
    else:
        step = max(comm.allreduce(len(own)) // 16, 1)
        sections = list(own[-start % step :: step])
    evidence = sum((particle_evidence(each, named) for each in sections), np.zeros(5, np.int64))
    if not are_particles(comm.allreduce(evidence)):
        return 0
    ours = np.unique(np.concatenate([np.unique(layer) for layer in own]))
    return len(np.setdiff1d(np.concatenate(comm.allgather(ours)), named))
