"""The radial particles that stand for a meshed cell's active material."""

from collections.abc import Sequence

import numpy as np
from scipy.special import elliprg

from fem_battery.geometry.unit_cell.shapes import Particle
from fem_battery.homogenisation.properties import SizeClass

MAX_CLASSES = 5
_SAME_SIZE = 1.1  # radii within this ratio share a class
_SHAPES = {1: "slab", 2: "cylinder", 3: "sphere"}


def size_classes(
    particles: Sequence[Particle], dim: int, active_fraction: float, surface_area: float
) -> tuple[SizeClass, ...]:
    """Classes that together have the given volume fraction and reacting area (1/m).

    The particles, each taken whole, give the classes' shares and the ratios of their radii. One
    factor on the radii then allows for the surface that overlaps and binder hide. With no
    particles to go by, as for a mesh, there is one class.
    """
    if active_fraction <= 0 or surface_area <= 0:
        return ()
    volumes, areas = np.ones(1), np.ones(1)
    directions = {int(particle.bounded.sum()) for particle in particles}
    rank = max(directions, default=dim)
    if particles and all(particle.bounded.all() for particle in particles):
        volumes = np.array([particle.volume for particle in particles])
        areas = np.array(list(map(_area, particles)))
    elif len(directions) == 1:  # fibres or slabs, per unit of their extent
        radii = np.array([particle.half_widths.min() for particle in particles])
        volumes, areas = radii**rank, radii ** (rank - 1)

    sizes = np.log(volumes / areas / (volumes / areas).min())
    width = max(np.log(_SAME_SIZE), 1.001 * sizes.max() / MAX_CLASSES)
    group = np.unique(sizes // width, return_inverse=True)[1]
    fractions = active_fraction * np.bincount(group, volumes) / volumes.sum()
    radii = rank * fractions / (surface_area * np.bincount(group, areas) / areas.sum())
    return tuple(
        SizeClass(_SHAPES[rank], float(radius), float(fraction))
        for radius, fraction in zip(radii, fractions, strict=True)
    )


def _area(particle: Particle) -> float:
    """A particle's exact surface area, by Carlson's symmetric elliptic integral R_G."""
    a = particle.half_widths
    if particle.flat_ended:
        return 2 * np.pi * a[0] * (a[0] + 2 * a[2])
    if len(a) == 2:
        return 8 * elliprg(0, *a**2)
    return 3 * particle.volume * elliprg(*a**-2)
