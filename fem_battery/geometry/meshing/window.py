"""Choose where to cut one period out of the endless microstructure.

Effective properties do not depend on the cut, but meshing does: a face that grazes a particle, or
runs along the neck between two, leaves slivers or defeats the CAD kernel.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from fem_battery.geometry.meshing.solids import rounding_frame
from fem_battery.geometry.unit_cell.cell import UnitCell, sample_points
from fem_battery.geometry.unit_cell.contacts import find_contacts
from fem_battery.support.arrays import Array

_AMPLE = 0.1  # clearance, in particle radii, beyond which one cut is as good as another


def ranked_origins(cell: UnitCell, *, keep_x: bool = False) -> Array:
    """Low corners for the meshed box, the clearest first. The cell's own corner wins a tie.

    With ``keep_x`` they all lie at x = 0, and the cell's own needs less clearance to win.
    """
    origins = np.vstack([np.zeros(cell.dim), sample_points(cell.size, 2000) - cell.size / 2])
    origins[:, 0] *= not keep_x
    ample = _AMPLE / 4 if keep_x else _AMPLE
    # A sum, not a minimum: with many particles every cut has some close call.
    cost = sum(
        (np.maximum(ample / (abs(gap) + 1e-9), 1) - 1 for gap in _clearances(cell, origins)),
        start=np.zeros(len(origins)),
    )
    return origins[np.argsort(cost, kind="stable")]


def _clearances(cell: UnitCell, origins: Array) -> Iterator[Array]:
    """For each way of grazing a particle, how far each origin is from it, in radii."""

    def nearest(offset: Array, period: Array) -> Array:
        return offset - period * np.round(offset / period)

    def faces_from(centre: Array, reach: Array, scale: Array) -> list[Array]:
        return [
            nearest(origins[:, i] - centre[i] - side * reach[i], cell.size[i]) / scale[i]
            for i in np.flatnonzero(np.isfinite(reach))
            for side in (-1, 1)
        ]

    for particle in cell.particles:
        reach = particle.reach()
        yield from faces_from(particle.centre, reach, np.minimum(reach, cell.size))
        offsets = nearest(origins - particle.centre, cell.size)
        yield particle.gauge(particle.centre + offsets) - 1  # the box's corner
        if cell.dim == 3 and not particle.flat_ended:  # its edges, against the silhouettes
            spread = (particle.axes * particle.half_widths**2) @ particle.axes.T
            for pair in map(list, itertools.combinations(range(3), 2)):
                inverse = np.linalg.inv(spread[np.ix_(pair, pair)])
                yield np.sqrt(np.vecdot(offsets[:, pair] @ inverse, offsets[:, pair])) - 1

    frame = rounding_frame(cell)
    to_metres = np.linalg.inv(frame)
    contacts = find_contacts(list(cell.images(0 * cell.size, cell.size)), frame, within=1.02)
    rings = zip(contacts.points, contacts.normals, contacts.gaps, contacts.radii, strict=True)
    for point, normal, gap, radius in rings:
        if (abs(to_metres @ point / cell.size - 0.5) < 0.5 + 1e-9).all():
            neck = np.sqrt(max(-gap * (radius + gap / 4), 0))
            across = np.linalg.norm(to_metres - np.outer(to_metres @ normal, normal), axis=1)
            scale = radius * np.linalg.norm(to_metres, axis=1)
            yield from faces_from(to_metres @ point, neck * across, scale)
