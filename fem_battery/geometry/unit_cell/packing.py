"""Seeded random periodic packings of spheres or spheroids."""

import itertools
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from fem_battery.geometry.unit_cell.cell import MAX_MESHED, MAX_PARTICLES, UnitCell, sample_points
from fem_battery.geometry.unit_cell.contacts import close_pairs, contact_metric
from fem_battery.geometry.unit_cell.neighbours import close_balls, periodic_copies, points_within
from fem_battery.geometry.unit_cell.phases import PORE, Phase
from fem_battery.geometry.unit_cell.shapes import (
    Particle,
    axes_ending_in,
    check_extent,
    unit_vector,
)
from fem_battery.support.arrays import Array
from fem_battery.support.errors import ModelWarning
from fem_battery.support.progress import progress_bar
from fem_battery.text.reading import check_number, check_whole

# Pairs end up this far from just touching, as a share of their distance, where the packing allows.
# Hairline gaps and pinpoint necks are what meshing fails on.
_MARGIN = 0.02
_STAGES = 14


class Packing(UnitCell):
    """``count`` particles at random, pushed apart, in a cell sized to give ``porosity``.

    They overlap where they must: spheres do below a porosity of about 0.4. Their radii (of the
    sphere of equal volume) are log-normal by number, with median ``radius`` (m) and with ``spread``
    the standard deviation of the logarithm. ``aspect_ratio`` is a spheroid's length along its own
    axis over its width: under 1 for flakes. Those axes lie along ``axis`` at an ``alignment`` of
    1, and at random at 0. A ``dimension`` of 2 gives circles or ellipses. The same ``seed`` gives
    the same packing. Over 1000 particles are voxelised, and not meshed. Other arguments are those
    of ``UnitCell``.
    """

    def __init__(
        self,
        count: int,
        *,
        porosity: float,
        radius: float,
        spread: float = 0.0,
        aspect_ratio: float = 1.0,
        alignment: float = 1.0,
        axis: str | Sequence[float] = "x",
        seed: int = 0,
        dimension: int = 3,
        phases: Iterable[Phase] = (),
        matrix: str = PORE,
    ) -> None:
        count = check_whole("count", count, least=1, most=MAX_PARTICLES)
        dim = check_whole("dimension", dimension, least=2, most=3)
        random = np.random.default_rng(check_whole("seed", seed, least=0, most=2**53))
        solid = 1 - check_number("porosity", porosity, least=0.15, most=0.99)
        radius = check_extent("radius", radius)
        spread = check_number("spread", spread, least=0, most=0.7)
        aspect_ratio = check_number("aspect_ratio", aspect_ratio, least=0.1, most=10)
        alignment = check_number("alignment", alignment, least=0, most=1)
        direction = unit_vector("axis", axis, dim)

        # Quantiles, not draws, so that a small sample has the distribution asked for.
        radii = radius * np.exp(spread * ndtri((np.arange(count) + 0.5) / count))
        shape = np.array([*[1.0] * (dim - 1), aspect_ratio]) / aspect_ratio ** (1 / dim)
        # Blending with one direction keeps the spread symmetric about it.
        noise = random.normal(size=(count, dim))
        noise /= np.linalg.norm(noise, axis=1, keepdims=True)
        noise *= np.sign(noise @ direction)[:, None]
        own = alignment * direction + (1 - alignment) * noise
        own /= np.linalg.norm(own, axis=1, keepdims=True)
        particles = [
            Particle(np.zeros(dim), r * shape, axes_ending_in(along))
            for r, along in zip(radii, own, strict=True)
        ]

        # The cell is shaped like the mean particle, so as many fit along each side.
        size = np.mean([p.reach() / r for p, r in zip(particles, radii, strict=True)], axis=0)
        volume = sum(particle.volume for particle in particles)
        size *= (volume / solid / size.prod()) ** (1 / dim)
        phases = tuple(phases)
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # of each trial size
            UnitCell(list(size), particles, phases=phases, matrix=matrix)  # refuse before the work
            if not isinstance(self, Unpacked):
                centres = size * random.random((count, dim))
                particles, size = _pack(particles, centres, size, radius, solid)
        super().__init__(list(size), particles, phases=phases, matrix=matrix)


class Unpacked(Packing):
    """A packing's particles before they are placed, in a cell a few per cent too large at most.

    It is quick to make, and enough to tell whether the packing would pass a limit.
    """


def _pack(
    particles: list[Particle], centres: Array, size: Array, radius: float, solid: float
) -> tuple[list[Particle], Array]:
    """Push the particles apart, while shrinking the cell to make up for their overlaps."""
    from fem_battery.support.parallel import MPI  # late, since gmsh's child loads this module

    with progress_bar("packing", _STAGES, show=MPI.COMM_WORLD.rank == 0) as report:
        for stage in range(_STAGES):
            centres = _relax(particles, centres, size, radius, settle=stage >= 8)
            particles = [replace(p, centre=c) for p, c in zip(particles, centres, strict=True)]
            if stage >= 5:
                growth = _growth_to_fill(particles, size, solid)
                size, centres = size / growth, centres / growth
            report(stage + 1)
    return [replace(p, centre=c) for p, c in zip(particles, centres, strict=True)], size


def _pairs(particles: list[Particle], centres: Array, size: Array, slack: float) -> tuple:
    """Nearby pairs: their indices, the second one's periodic shift, and their contact metric."""
    shifts = size * list(itertools.product((-1, 0, 1), repeat=len(size)))
    longest = max(particle.half_widths.max() for particle in particles)
    copies = (shifts[:, None] + centres).reshape(-1, len(size))
    i, copy = close_pairs(centres, copies, 2.1 * longest + slack)
    shift, j = np.divmod(copy, len(centres))
    i, j, shift = i[i < j], j[i < j], shifts[shift[i < j]]
    shapes = np.array([(p.axes * p.half_widths**2) @ p.axes.T for p in particles])
    return i, j, shift, contact_metric(shapes[i], shapes[j], centres[j] + shift - centres[i])[1]


def _listed_pairs(particles: list[Particle], centres: Array, size: Array, slack: float) -> tuple:
    """The same from neighbour lists. A pair that they miss is found at the next stage."""
    widths = np.array([particle.half_widths for particle in particles])
    i, j, shift = close_balls(centres, widths.max(axis=1), size, slack / 2)
    if particles[0].is_sphere:
        return i, j, shift, np.eye(len(size)) / (widths[i] + widths[j])[:, None] ** 2
    shapes = np.array([(p.axes * p.half_widths**2) @ p.axes.T for p in particles])
    return i, j, shift, contact_metric(shapes[i], shapes[j], centres[j] + shift - centres[i])[1]


def _relax(
    particles: list[Particle], centres: Array, size: Array, radius: float, *, settle: bool
) -> Array:
    """Move the centres, by half a radius at most, to lessen the squares of the overlaps.

    To ``settle`` is instead to push each pair that nearly touches to the nearer side of contact.
    """
    # Rounding changes a packing, so those that can be meshed keep the search that their seeds had.
    large = len(particles) > MAX_MESHED
    i, j, shift, metric = (_listed_pairs if large else _pairs)(particles, centres, size, 2 * radius)
    ends = np.concatenate([i, j])

    def growths(x: Array) -> tuple[Array, Array]:
        joins = x.take(j, axis=0) + shift - x.take(i, axis=0)
        pull = np.matvec(metric, joins)
        growth = np.sqrt(np.vecdot(joins, pull))
        return growth, pull / growth[:, None]

    side = np.where(settle & (growths(centres)[0] < 1), -1, 1)
    margin = _MARGIN if settle else 3 * _MARGIN

    def energy(moves: Array) -> tuple[float, Array]:
        growth, slope = growths(centres + radius * moves.reshape(centres.shape))
        short = np.maximum(margin - side * (growth - 1), 0)
        force = (radius * side * short)[:, None] * slope
        gradient = [np.bincount(ends, np.append(f, -f), len(centres)) for f in force.T]
        return short @ short / 2, np.transpose(gradient).ravel()

    start, bounds = np.zeros(centres.size), [(-0.5, 0.5)] * centres.size
    options = {"maxiter": 25 if large else 100, "ftol": 1e-12}
    moves = minimize(energy, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return (centres + radius * moves.reshape(centres.shape)) % size


def _growth_to_fill(particles: list[Particle], size: Array, solid: float) -> float:
    """The factor on the particles' sizes at which their union fills the share ``solid``."""
    apart = sum(particle.volume for particle in particles) / size.prod()
    # Sampling only the volume that is counted twice leaves a packing without overlaps exact.
    points = sample_points(size, max(2**15, 4 * len(particles)))
    centres, widths, axes = (
        np.array([getattr(p, name) for p in particles])
        for name in ("centre", "half_widths", "axes")
    )
    longest = widths.max(axis=1)
    owners, copies = periodic_copies(centres, longest[:, None], size, size)
    copy, point = points_within(copies, longest[owners], points)
    local = np.vecmat(points[point] - copies[copy], (axes / widths[:, None])[owners[copy]])
    covers = np.bincount(point[np.vecdot(local, local) < 1], minlength=len(points))
    filled = apart - np.maximum(covers - 1, 0).mean()
    return (solid / filled) ** (apart / filled / len(size))
