"""The domain of a 2D or 3D mesh with named regions and terminals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from fem_battery.support.parallel import MPI, collectively

import numpy as np

from fem_battery.geometry.layers.parts import Part, distribute
from fem_battery.geometry.layers.pouch import REGIONS
from fem_battery.models.porous.domain import COLLECTORS, Domain
from fem_battery.models.porous.zones import Zone
from fem_battery.numerics.spaces import MixedSpace, laid_flat, tabulate_space, wrapped_around
from fem_battery.parameters.cell import Cell
from fem_battery.support.errors import InputError, warn

# Copper and aluminium at 20 °C, in S/m.
FOILS = dict(zip(COLLECTORS, (5.96e7, 3.77e7), strict=True))


def meshed_domain(
    part: Part,
    degree: int,
    comm: MPI.Comm,
    *,
    zones: Sequence[Zone] = (),
    foils: Mapping[str, float] = FOILS,
    endless: bool = False,
) -> Domain:
    """Its ``extent`` is 1. If ``endless``, the mesh is one column, repeated in the plane."""
    mesh, labels, terminals = distribute(part, comm)
    space = replace(tabulate_space(mesh, degree), upright=part.upright)
    if part.unrolled:
        numbers = np.asarray(mesh.topology.original_cell_index, np.int64)
        space = laid_flat(space, *part.unrolled(numbers, space.reference.nodes))
    if part.fold:
        space = _folded(space, part.fold)
    if endless:
        space = wrapped_around(space)
    regions = {name: labels == number for number, name in enumerate(REGIONS)}

    position = np.zeros(space.weights.shape)
    for name, (first, last) in region_spans(space, regions).items():
        position[regions[name]] = (space.points[regions[name], :, 0] - first) / (last - first)

    on_facet = np.array(space.reference.element.basix_element.entity_dofs[-2])
    facets = (np.nonzero(terminals == number) for number in range(2))
    negative, positive = (space.dofs[cell[:, None], on_facet[f]].ravel() for cell, f in facets)

    variations = []
    for number, zone in enumerate(zones, 1):
        with collectively(comm):
            cells = regions[zone.region] & zone.holds(space.points.mean(axis=1))
        nodes = np.flatnonzero(np.repeat(cells, position.shape[1]))
        variations += [(name, nodes, zone.values(name, space, cells)) for name in zone.properties]
        if not comm.allreduce(nodes.size):
            raise InputError(f"zone {number} holds no element of the {zone.region}.")
    return Domain(space, regions, position, 1.0, negative, positive, foils, tuple(variations))


def _folded(space: MixedSpace, fold: Callable) -> MixedSpace:
    """A stack's places are those in its first pair. Its vectors keep the mesh's axes."""
    places = {name: getattr(space, name).copy() for name in ("points", "flux_points", "corners")}
    for each in places.values():
        each[..., 0] = fold(each[..., 0])
    return replace(space, **places)


def check_zone_volumes(domain: Domain, cell: Cell, comm: MPI.Comm) -> None:
    """Warn where a zone's pores and its region's particles do not fit, as a cell's reader does."""
    porosity, position = np.zeros(domain.position.size), domain.position.ravel()
    for name, nodes, values in domain.variations:
        if name == "porosity":
            porosity[nodes] = values
    for name, electrode in cell.electrodes.items():
        nodes = domain.nodes(name)
        active = sum(electrode.active_fraction_at(p, position[nodes]) for p in electrode.particles)
        total = comm.allreduce((porosity[nodes] + active).max(initial=0), MPI.MAX)
        if total > 1.001:
            warn(
                f"a zone of the {name}: pore and active material add up to {total:.3g} of the "
                "volume, since a zone keeps its region's particles."
            )


def region_spans(space: MixedSpace, regions: Mapping) -> dict[str, tuple[float, float]]:
    """The first and last x of each region that the mesh has."""
    mesh, x = space.function_space.mesh, space.corners[..., 0]
    ends = np.array(
        [[x[each].min(initial=np.inf), (-x[each]).min(initial=np.inf)] for each in regions.values()]
    )
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MIN)
    return {
        name: (first, -last)
        for name, (first, last) in zip(regions, ends.tolist(), strict=True)
        if first < np.inf
    }
