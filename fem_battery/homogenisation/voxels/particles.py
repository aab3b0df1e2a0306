"""Particle size classes for the cell model, from the depths of the solid behind its surface."""

import numpy as np

from fem_battery.geometry.images.surface import VoxelSurface
from fem_battery.homogenisation.properties import SizeClass

MAX_CLASSES = 5
# Classes are joined while that adds less than this to the variance of log(radius): two equal
# classes stay apart once their radii differ by a third.
_NEGLIGIBLE_VARIANCE = 0.02
_NEGLIGIBLE_SHARE = 0.03  # of area and volume: specks and roughness are not worth a class


def size_classes(
    surface: VoxelSurface, active_fraction: float, dimension: int, unit: float
) -> tuple[SizeClass, ...]:
    """Spheres (in 2D, cylinders) that together have the image's active volume and reacting area.

    A patch of area A and depth 2R accounts for a volume A R / 3. The depths give the classes' areas
    and the ratios of their radii, and one common factor then restores the true volume, which
    binder on the surface or another shape of particle would upset. ``unit`` is in metres.
    """
    if surface.weights.sum() == 0:
        return ()
    bins = np.round(np.log(surface.depths) / 0.1).astype(int)
    bins -= bins.min()
    area, volume = (np.bincount(bins, surface.weights * surface.depths**n) for n in (0, 1))
    area, volume = area[area > 0] / area.sum(), volume[area > 0] / area.sum()
    while len(area) > 1:
        # Ward's rule. Small particles matter by their area and large ones by their volume.
        mass = (area + volume / volume.sum()) / 2
        cost = np.diff(np.log(volume / area)) ** 2 / (1 / mass[1:] + 1 / mass[:-1])
        if len(area) <= MAX_CLASSES and cost.min() > _NEGLIGIBLE_VARIANCE:
            if mass.min() > _NEGLIGIBLE_SHARE:
                break
            cost[np.minimum(mass[1:], mass[:-1]) > _NEGLIGIBLE_SHARE] = np.inf
        kept = np.delete(np.arange(len(area)), cost.argmin() + 1)
        area, volume = np.add.reduceat(area, kept), np.add.reduceat(volume, kept)
    fractions = active_fraction * volume / volume.sum()
    radii = dimension * fractions / (area * surface.area) * unit
    shape = "sphere" if dimension == 3 else "cylinder"
    return tuple(
        SizeClass(shape, float(r), float(f)) for r, f in zip(radii, fractions, strict=True)
    )
