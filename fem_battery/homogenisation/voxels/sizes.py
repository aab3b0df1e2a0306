"""An image's size distributions, and the area between each pair of its labels."""

import itertools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.image import Image
from fem_battery.geometry.images.slab import Slab
from fem_battery.geometry.images.surface import measure_surface
from fem_battery.geometry.images.thickness import local_thickness
from fem_battery.homogenisation.properties import PERCENTILES, EffectiveProperties
from fem_battery.homogenisation.voxels.phases import Phases
from fem_battery.support.arrays import Array


def with_sizes(
    properties: EffectiveProperties,
    image: Image,
    slab: Slab,
    phases: Phases,
    fractions: dict[int, float],
) -> EffectiveProperties:
    """Add the size distributions and the areas between labels. It needs the voxel size."""
    unit, sizes, notes = min(image.voxel_size or ()), {}, []
    for role in dict.fromkeys(map(phases.role, fractions)):
        labels = [label for label in fractions if phases.role(label) == role]
        if len(labels) == len(fractions):
            notes.append("The image is all of one phase, which so has no size.")
        else:
            sizes[role] = _percentiles(unit * local_thickness(slab, labels))
            if sizes[role]["D50"] < 2.1 * unit:
                notes.append(
                    f"The {role} phase is mostly too thin for the voxels to give its size."
                )
    if slab.particles:
        _, diameters, cut = particle_diameters(image, slab)
        if not cut.all():
            sizes["particles"] = _percentiles(diameters[~cut], diameters[~cut] ** slab.dimension)
        if cut.any():
            notes.append(
                f"{cut.sum():,} of the {cut.size:,} particles touch the sample's faces, and are "
                "left out of the particles' sizes. Large ones do so more often."
            )
    areas = {pair: area / unit for pair, area in _interfaces(slab, phases, fractions).items()}
    return replace(
        properties, sizes=sizes, interface_areas=areas, notes=(*properties.notes, *notes)
    )


def particle_diameters(image: Image, slab: Slab) -> tuple[NDArray, Array, NDArray[np.bool_]]:
    """Each particle's label, the diameter in m of a ball of its volume, and whether it is cut."""
    assert image.kept and image.voxel_size
    values = np.atleast_3d(replace(image, kept=None).read(range(slab.start, slab.stop)))
    beyond = slab.rimmed(slab.select(slab.outside, halo=True), 1)
    for axis in range(0 if slab.periodic else slab.dimension):
        ends = (slab.start == 0, slab.stop == slab.shape[0]) if axis == 0 else (True, True)
        np.moveaxis(beyond, axis, 0)[np.compress(ends, [0, -1])] = True
    rim = np.zeros(values.shape, bool)
    for axis, shift in itertools.product(range(3), (-1, 1)):
        rim |= np.roll(beyond, shift, axis)[1:-1, 1:-1, 1:-1]
    ours = *np.unique(values, return_counts=True), np.unique(values[rim])
    listed, counts, cut = map(np.concatenate, zip(*slab.comm.allgather(ours), strict=True))
    labels, places = np.unique(listed, return_inverse=True)
    kept = ~np.isin(labels, image.kept)
    volumes = np.bincount(places, counts)[kept] * np.prod(image.voxel_size)
    diameters = (
        np.cbrt(6 / np.pi * volumes) if slab.dimension == 3 else np.sqrt(4 / np.pi * volumes)
    )
    return labels[kept].astype(int), diameters, np.isin(labels[kept], cut)


def _percentiles(diameters: Array, volumes: Array | None = None) -> dict[str, float]:
    found = np.percentile(diameters, PERCENTILES, method="inverted_cdf", weights=volumes)
    return {f"D{share}": float(size) for share, size in zip(PERCENTILES, found, strict=True)}


def _interfaces(slab: Slab, phases: Phases, fractions: dict[int, float]) -> dict[str, float]:
    """A pair takes its normals from the active label, or else from the one that fills more."""
    order = sorted(fractions, key=lambda label: (phases.role(label) != "active", -fractions[label]))
    areas = {}
    for i, label in enumerate(order[:-1], 1):
        parts = measure_surface(slab, [label], order[i:], slab.own + 1).parts
        for other in order[i:]:
            areas[min(label, other), max(label, other)] = parts[slab.labels.index(other) + 1]
    return {f"{a}/{b}": float(area) for (a, b), area in sorted(areas.items())}
