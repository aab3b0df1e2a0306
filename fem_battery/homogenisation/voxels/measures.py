"""What a cell needs of an image besides B: its porosity, reacting area and particles."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.slab import Slab
from fem_battery.geometry.images.surface import measure_surface
from fem_battery.homogenisation.notes import closed_notes
from fem_battery.homogenisation.properties import (
    OWN_SOLID,
    EffectiveProperties,
    OpenShare,
    rescaled,
)
from fem_battery.homogenisation.voxels.particles import size_classes
from fem_battery.homogenisation.voxels.phases import Phases
from fem_battery.homogenisation.voxels.problem import VoxelConduction
from fem_battery.homogenisation.voxels.solid import joined_share, reduce_solid

# The kinds of pore, as ``pore_kinds`` numbers them, that are open to each face across axis 0.
_OPEN_TO = {"first": [2, 4], "last": [3, 4], "either": [2, 3, 4]}


def pore_kinds(slab: Slab, openings: NDArray[np.uint8], *, ends: bool) -> NDArray[np.uint8]:
    """0 unless a voxel is a connected pore; then 1, plus 1 and 2 for the faces that it is open to.

    A pore is connected if it is on a path through or, with ``ends``, open to the first or the last
    face across axis 0, where a separator may lie. If there is no path through, none is.
    """
    paths, first, last = openings
    connected = paths | first | last if slab.comm.allreduce(bool(paths.any())) and ends else paths
    kinds = np.unpackbits(last & connected, count=slab.own.size)
    kinds *= 2
    for bits in (first & connected, connected):
        kinds += np.unpackbits(bits, count=slab.own.size)
    return kinds.reshape(slab.own.shape)


def measure_image(
    slab: Slab,
    phases: Phases,
    fractions: dict[int, float],
    ionic: VoxelConduction,
    kinds: NDArray[np.uint8],
    *,
    unit: float | None,
    model: str | None,
    face: str | None,
) -> EffectiveProperties:
    """``unit`` is the voxel's shortest side in m, and ``model`` the kind of particle asked for.

    ``face`` is the one that meets the separator, for the solid; a periodic image has none.
    """
    active, liquid = phases.active_among(slab.labels), list(phases.porosity)
    active_fraction = sum((fractions[label] for label in active), 0.0)
    porosity = min(sum(own * fractions[label] for label, own in phases.porosity.items()), 1.0)
    volumes = np.zeros(5)  # of each kind of connected pore
    for label, own in phases.porosity.items():
        ours = kinds * slab.select([label])
        volumes[1:] += [own * slab.fraction(ours == kind) for kind in range(1, 5)]
    connected, areas = min(float(volumes.sum()), porosity), None
    found = EffectiveProperties(
        porosity=porosity,
        connected_porosity=connected,
        surface_area=None,
        transport_tensor=ionic.tensor,
        active_fraction=active_fraction,
        lower_bound=ionic.lower_bound,
        upper_bound=ionic.upper_bound,
    )
    notes = closed_notes(connected / porosity)
    if unit:
        # No current reaches a closed pore's surface. With no path at all, all of it is counted.
        surface = measure_surface(slab, active, liquid, kinds if connected else None)
        particles = size_classes(surface, active_fraction, slab.dimension, unit)
        found = replace(found, surface_area=surface.area / unit, particles=particles)
        areas = surface.parts if particles else None
    open_to = {
        name: OpenShare(_share(volumes, chosen), None if areas is None else _share(areas, chosen))
        for name, chosen in (_OPEN_TO.items() if face and connected else ())
    }
    if found.particles and connected and model != "classes":
        if model == "solid" or joined_share(slab, active) > 0.5:
            wet, share = kinds > 0, 1.0
            if face and (own_share := open_to[face].area):
                wet, share = np.isin(range(5), _OPEN_TO[face])[kinds], own_share
            solid = reduce_solid(slab, active, wet, active_fraction / (share * surface.area))
            found = replace(found, solid=rescaled(solid, share))  # as for the whole area
            notes.append(
                f"{OWN_SOLID}, in which lithium crosses every contact. If contacts block it, "
                "give --particles classes."
            )
        else:
            notes.append("The particles are mostly separate, so they become size classes.")
    return replace(found, notes=tuple(notes), open_to=open_to)


def _share(by_kind: NDArray, chosen: list[int]) -> float:
    return min(float(by_kind[chosen].sum() / by_kind.sum()), 1.0)
