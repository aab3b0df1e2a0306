"""A meshed cell: which region each element lies in, and where current enters and leaves."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from fem_battery.support.parallel import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from fem_battery.numerics.resolution import MAX_ELEMENTS, REGIONS, Resolution
from fem_battery.numerics.spaces import MixedSpace, tabulate_space
from fem_battery.parameters.cell import Cell, Electrode
from fem_battery.parameters.grading import sample
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

# How much shorter an electrode's elements are by the separator, where the reaction starts.
_CROWDING = 0.25


# Besides the cell's three layers, a mesh may have these regions.
COLLECTORS = "negative_collector", "positive_collector"
FREE_ELECTROLYTE = "electrolyte"


class Medium(NamedTuple):
    """The porous medium, as ``[cell, node]`` and ``[cell, node, axis, axis]``; zero if absent."""

    porosity: Array
    inverse_transport: Array  # B^-1
    inverse_conductivity: Array  # of the solid


@dataclass(frozen=True, eq=False)
class Domain:
    """Arrays are over this rank's cells, and flux unknowns have their local numbers."""

    space: MixedSpace
    regions: Mapping[str, NDArray[np.bool_]]  # the cells of each
    position: Array  # [cell, node]: from 0 to 1 through the thickness of the node's region
    extent: float  # turns the mesh's measure into m³: in 1D, the area of all the pairs
    negative_terminal: Indices  # the flux unknowns on it
    positive_terminal: Indices
    collector_conductivity: Mapping[str, float] = field(default_factory=dict)
    variations: tuple[tuple[str, Indices, Array], ...] = ()  # a property, nodes, its values there
    facet_tags: Indices | None = None  # [cell, facet]: the user's own, if the mesh is theirs

    def cells(self, *regions: str) -> NDArray[np.bool_]:
        none = np.zeros(len(self.position), dtype=bool)
        return np.any([self.regions.get(name, none) for name in regions], axis=0)

    def nodes(self, *regions: str) -> Indices:
        return np.flatnonzero(np.repeat(self.cells(*regions), self.position.shape[1]))

    def medium(self, cell: Cell) -> Medium:
        shape, axes = self.position.shape, self.space.points.shape[-1]
        porosity, identity = np.zeros(math.prod(shape)), np.eye(axes)
        transport, conductivity = np.zeros((2, porosity.size, axes, axes))

        def inverse(name: str, values: Array) -> Array:
            if values.ndim == 1:
                return identity / values[:, None, None]
            if values.shape[-1] < axes:
                raise InputError(f"{name} is a 2×2 tensor, and a 3D mesh needs a 3×3 one.")
            tensors = values[:, :axes, :axes]
            if axes > 1 and not np.allclose(tensors, tensors.mT, rtol=1e-6, atol=1e-9):
                raise InputError(f"{name} must be a symmetric tensor.")
            spectrum = np.linalg.eigvalsh(tensors)
            if (spectrum[:, 0] < -1e-9 * spectrum[:, -1]).any():
                raise InputError(f"{name} has a negative eigenvalue; it must have none.")
            # A blocked direction in the plane gets a trace of conductance, to have an inverse.
            blocked = np.where(spectrum[:, 0] < 1e-9 * spectrum[:, -1], spectrum[:, -1], 0)
            return np.linalg.inv(tensors + 1e-8 * blocked[:, None, None] * identity)

        for name, region in cell.regions.items():
            nodes = self.nodes(name)
            position = self.position.ravel()[nodes]
            porosity[nodes] = sample(region.porosity, position)
            transport[nodes] = inverse(f"{name}: transport", region.transport_at(position))
            if isinstance(region, Electrode):
                values = sample(region.conductivity, position)
                conductivity[nodes] = inverse(f"{name}: conductivity", values)
        if FREE_ELECTROLYTE in self.regions:
            nodes = self.nodes(FREE_ELECTROLYTE)
            porosity[nodes], transport[nodes] = 1, identity
        for name, value in self.collector_conductivity.items():
            conductivity[self.nodes(name)] = identity / value
        for name, nodes, values in self.variations:
            if name == "porosity":
                porosity[nodes] = values
            else:
                changed = transport if name == "transport" else conductivity
                changed[nodes] = inverse(f"a zone's {name}", values)
        tensors = (*shape, axes, axes)
        return Medium(
            porosity.reshape(shape), transport.reshape(tensors), conductivity.reshape(tensors)
        )


def region_bounds(cell: Cell) -> dict[str, tuple[float, float]]:
    """The first and last x of each layer."""
    regions = cell.regions
    ends = accumulate((float(each.thickness) for each in regions.values()), initial=0.0)
    return dict(zip(regions, pairwise(ends), strict=True))


def positions(cell: Cell, resolution: Resolution) -> dict[str, Array]:
    """Each region's vertices from 0 to 1, with one wherever a property jumps or bends."""
    found = {}
    for name, count, cuts in zip(
        REGIONS, resolution.elements, resolution.spacing or [()] * 3, strict=True
    ):
        if name not in cell.regions:
            continue
        # Elements are uniform in s. Unless cuts are given, position = s + a s (1 - s).
        a = 0.0 if cuts else {"negative": _CROWDING, "separator": 0.0, "positive": -_CROWDING}[name]
        knots, even = [0.0, *cuts, 1.0], np.linspace(0, 1, len(cuts) + 2)
        count = math.ceil(count / (len(cuts) + 1)) * (len(cuts) + 1)
        corners = np.array([0.0, *cell.regions[name].corners(), 1.0])
        unbent = 2 * corners / (1 + a + np.sqrt((1 + a) ** 2 - 4 * a * corners))  # the inverse
        stops = np.interp(unbent, knots, even)
        parts = [corners[:1]]
        for start, stop, corner in zip(stops, stops[1:], corners[1:], strict=False):
            pieces = math.ceil(count * (stop - start) - 1e-9)
            s = np.interp(start + (stop - start) * np.arange(1, pieces) / pieces, even, knots)
            parts.append(np.append(s + a * s * (1 - s), corner))
        found[name] = np.concatenate(parts)
    return found


def on_positions(resolution: Resolution, name: str, edges: Array, each: int = 1) -> Resolution:
    """With these vertices in one region, and ``each`` elements between every two."""
    counts, spacing = list(resolution.elements), list(resolution.spacing or [()] * 3)
    if each * (edges.size - 1) > MAX_ELEMENTS:
        return resolution
    place = REGIONS.index(name)
    counts[place], spacing[place] = each * (edges.size - 1), edges[1:-1].tolist()
    return replace(resolution, elements=counts, spacing=spacing)


def vertices(cell: Cell, resolution: Resolution) -> Array:
    """The mesh through the thickness."""
    layers = zip(region_bounds(cell).values(), positions(cell, resolution).values(), strict=True)
    return np.concatenate([[0.0], *(a + (b - a) * each[1:] for (a, b), each in layers)])


def layers(space: MixedSpace, bounds: Mapping[str, tuple[float, float]]) -> tuple[dict, Array]:
    """The cells that lie between each region's first and last x, and their nodes' positions."""
    x = space.points[..., 0]
    regions, position = {}, np.zeros_like(x)
    for name, (first, last) in bounds.items():
        inside = regions[name] = (first < x[:, 0]) & (x[:, 0] < last)
        position[inside] = (x[inside] - first) / (last - first)
    return regions, position


def through_thickness(cell: Cell, resolution: Resolution) -> Domain:
    """The 1D domain of the P2D model."""
    x, bounds = tuple(vertices(cell, resolution)), tuple(region_bounds(cell).items())
    return _interval(x, bounds, resolution.degree, cell.total_area)


def stretched(domain: Domain, old: Cell, new: Cell) -> Domain | None:
    """The 1D domain of the ``old`` cell, for the thicknesses and the area of the ``new`` one.

    None if the new cell needs its vertices in other places.
    """
    changed = [name for name, region in new.regions.items() if region is not old.regions[name]]
    if any(new.regions[name].corners() != old.regions[name].corners() for name in changed):
        return None
    before, after, space = region_bounds(old), region_bounds(new), domain.space
    if before != after:
        ends = [[0.0, *(last for _, last in each.values())] for each in (before, after)]
        ratio = np.ones(len(domain.position))
        for name in changed:
            ratio[domain.regions[name]] = new.regions[name].thickness / old.regions[name].thickness
        places = "points", "flux_points", "corners"
        moved: dict[str, Any] = {n: np.interp(getattr(space, n), ends[0], ends[1]) for n in places}
        sizes = ratio[:, None] * space.weights, ratio[:, None, None, None] * space.jacobians
        space = replace(space, weights=sizes[0], jacobians=sizes[1], **moved)
    same = space is domain.space and new.total_area == domain.extent
    return domain if same else replace(domain, space=space, extent=new.total_area)


@lru_cache(maxsize=32)
def _interval(x: tuple[float, ...], bounds: tuple, degree: int, area: float) -> Domain:
    cells = np.column_stack([np.arange(len(x) - 1), np.arange(1, len(x))])
    geometry = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, geometry, np.array(x)[:, None])
    space = tabulate_space(mesh, degree)
    outflow = space.outflow(np.arange(len(cells)))
    left, right = np.flatnonzero(outflow < -0.5), np.flatnonzero(outflow > 0.5)
    return Domain(space, *layers(space, dict(bounds)), area, left, right)
