"""Mesh a pouch layer with boxes. Each column of them along x goes to one rank."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import reduce

from fem_battery.support.parallel import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.layers.parts import Part, bisect
from fem_battery.geometry.layers.pouch import (
    EDGES,
    MAX_ACROSS,
    MAX_ELEMENTS,
    NONE,
    REGIONS,
    Pouch,
    Tab,
)
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

# Grading stops at this many times the layer's thickness, since the porous layers smooth out
# anything finer, and the column preconditioner needs wide elements.
FINEST = 6.0


class PouchGrid:
    """``lines`` are the vertices along each axis.

    ``x`` holds those through the porous layers, whose first and last x are in ``layers``. ``size``
    is the height, and in 3D the width. ``cuts`` asks for more grid lines on each axis.
    """

    def __init__(
        self,
        pouch: Pouch,
        x: Array,
        layers: Mapping[str, tuple[float, float]],
        size: Sequence[float],
        cuts: Sequence[Sequence[float]],
    ) -> None:
        self.pouch, self.layers, self.size = pouch, dict(layers), (x[-1], *size)
        self.axes = len(self.size)
        self._check()
        if foil := pouch.negative_collector:
            self.layers["negative_collector"] = -foil.thickness, 0.0
        if foil := pouch.positive_collector:
            self.layers["positive_collector"] = x[-1], x[-1] + foil.thickness
        ends = [end for each in self.layers.values() for end in each]
        floors = [self._floor(each.electrode, each.depth) for each in pouch.channels]
        pair = distinct([*x, *ends, *floors, *cuts[0]], min(ends), max(ends))
        self._first, self._pitch, self.pairs = pair[0], pair[-1] - pair[0], pouch.pairs or 1
        images = pair[1:], (pair[0] + pair[-1] - pair)[-2::-1]
        stack = (images[n % 2] + n * self._pitch for n in range(self.pairs))
        self.lines = [np.concatenate([pair[:1], *stack])]
        self.lines += [self._across(axis, cuts[axis]) for axis in range(1, self.axes)]
        self.counts = [each.size - 1 for each in self.lines]
        if math.prod(self.counts) > MAX_ELEMENTS:
            raise InputError(
                f"the pouch would have {math.prod(self.counts):,} elements; the limit is "
                f"{MAX_ELEMENTS:,}. Lower elements, or model the channels on a patch."
            )

    def part(self, comm: MPI.Comm) -> Part:
        def share(count: int) -> Indices:
            return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)

        columns = np.indices(self.counts[1:]).reshape(self.axes - 1, -1).T
        ranks = bisect(columns.astype(float), np.ones(len(columns)), comm.size)
        column, along = np.divmod(share(math.prod(self.counts)), self.counts[0])
        index = np.column_stack([along, columns[column]])
        regions = self._regions(index)
        index, column, regions = (each[regions != NONE] for each in (index, column, regions))

        shape = "quadrilateral" if self.axes == 2 else "hexahedron"
        corners = basix.geometry(basix.CellType[shape]).astype(np.int64)
        sizes = [each.size for each in self.lines]
        cells = np.ravel_multi_index(tuple((index[:, None] + corners).T), sizes).T
        vertices = np.unravel_index(share(math.prod(sizes)), sizes)
        points = np.column_stack([each[i] for each, i in zip(self.lines, vertices, strict=True)])

        facets = basix.topology(basix.CellType[shape])[-2]
        steps = [np.rint(2 * corners[facet].mean(axis=0) - 1).astype(int) for facet in facets]
        terminals = np.column_stack([self._terminals(index, regions, step) for step in steps])
        fold = self._folded if self.pairs > 1 else None
        return Part(
            shape, points, cells, regions, terminals, ranks[column], upright=True, fold=fold
        )

    def _folded(self, x: Array) -> Array:
        pitch = self._pitch
        return self._first + pitch - np.abs((x - self._first) % (2 * pitch) - pitch)

    def _centres(self, index: Indices) -> list[Array]:
        """Along each axis, with x that in the first pair; NaN for a box beyond the grid."""
        middles = (np.append((each[1:] + each[:-1]) / 2, np.nan) for each in self.lines)
        x, *across = (each[i] for each, i in zip(middles, index.T, strict=True))
        return [self._folded(x), *across]

    def _regions(self, index: Indices) -> Indices:
        at = self._centres(index)
        meshed = np.isfinite(at).all(axis=0)
        covered = np.all([within(at[a], 0, self.size[a]) for a in range(1, self.axes)], axis=0)
        regions = np.full(len(index), NONE)
        for name, ends in self.layers.items():
            present = covered if name.startswith("positive") else meshed
            regions[present & within(at[0], *ends)] = REGIONS.index(name)
        for each in self.pouch.channels:
            cut = regions == REGIONS.index(each.electrode)
            faces = self._floor(each.electrode, 0), self._floor(each.electrode, each.depth)
            cut &= covered & within(at[0], *sorted(faces))
            for axis in each.axes:
                cut &= np.abs(at[axis] % each.pitch - each.pitch / 2) < each.width / 2
            regions[cut] = REGIONS.index("electrolyte")
        return regions

    def _terminals(self, index: Indices, regions: Indices, step: Indices) -> Indices:
        """Which terminal, if any, lies on the facet of each box that faces along ``step``."""
        found, at = np.full(len(index), NONE), self._centres(index)
        facing = int(np.abs(step).argmax()), bool(step.sum() > 0)
        outer = self._regions(index + step) == NONE
        for terminal, side in enumerate(("negative", "positive")):
            if side not in self.pouch.collectors:
                if facing == (0, side == "positive"):
                    face = side if side in self.layers else "separator"  # a half cell's lithium
                    found[outer & (regions == REGIONS.index(face))] = terminal
                continue
            rim = outer & (regions == REGIONS.index(f"{side}_collector"))
            for tab in self.pouch.collectors[side].tabs:
                if EDGES[tab.edge] == facing:
                    on_tab = within(at[3 - facing[0]], *tab.span) if self.axes == 3 else True
                    found[rim & on_tab] = terminal
        return found

    def _floor(self, electrode: str, depth: float) -> float:
        """The x that lies this fraction of the way into an electrode, from the separator."""
        first, last = self.layers[electrode][:: -1 if electrode == "negative" else 1]
        return first + depth * (last - first)

    def _tabs(self) -> list[tuple[str, Tab]]:
        return [(side, tab) for side, foil in self.pouch.collectors.items() for tab in foil.tabs]

    def _across(self, axis: int, cuts: Sequence[float]) -> Array:
        pouch, length = self.pouch, self.size[axis]
        walls: list[float] = []
        for each in pouch.channels:
            if axis in each.axes:
                centres = np.arange(each.pitch / 2, length + each.width / 2, each.pitch)
                walls += [*(centres - each.width / 2), *(centres + each.width / 2)]
        # The potential has a square-root singularity at each end of a tab.
        corners: list[float] = []
        for side, tab in self._tabs() if self.axes == 3 else ():
            (normal, far), rim = EDGES[tab.edge], pouch.overhang * (side == "negative")
            ends = [
                s for s in tab.span if within(s, 1e-9 - rim, self.size[3 - normal] + rim - 1e-9)
            ]
            if ends:
                corners += ends if normal != axis else [length + rim if far else -rim]
        stops = [0, length, *(wall for wall in walls if wall < length), *corners, *cuts]
        stops_array = distinct(stops, -pouch.overhang, length + pouch.overhang)
        count = pouch.elements[axis - 1]  # type: ignore[index]
        return graded(stops_array, count, corners, FINEST * self.size[0], 2 if walls else 1)

    def _check(self) -> None:
        for each in self.pouch.channels:
            if max(each.axes) >= self.axes:
                raise InputError("channels: holes need the p4d model. A section can have grooves.")
            length = max(self.size[axis] for axis in each.axes)
            if (count := length / each.pitch) > MAX_ACROSS / 4:
                raise InputError(
                    f"channels: {count:.0f} would lie across the pouch; the limit is "
                    f"{MAX_ACROSS // 4}. Model them on a patch."
                )
            if min(self.size[axis] for axis in each.axes) <= (each.pitch - each.width) / 2:
                raise InputError("channels: the pouch is too small to reach the first of them.")
        for side, tab in self._tabs():
            normal, rim = EDGES[tab.edge][0], self.pouch.overhang * (side == "negative")
            if normal >= self.axes:
                raise InputError(
                    f"{side}_collector: a tab on the {tab.edge} edge needs the p4d model. A "
                    "section can have tabs at the top and bottom."
                )
            if self.axes == 3 and tab.width:
                (first, last), length = tab.span, self.size[3 - normal]
                if first < -rim - 1e-9 or last > length + rim + 1e-9:
                    raise InputError(
                        f"{side}_collector: a tab runs from {first:g} to {last:g} m, but the "
                        f"{tab.edge} edge runs from {0 - rim:g} to {length + rim:g} m."
                    )


def within(values: Array | float, first: float, last: float) -> NDArray[np.bool_]:
    return np.logical_and(first < values, values < last)


def distinct(values: Sequence[float], first: float, last: float) -> Array:
    """The ends and the values between them, sorted, without those that differ only by rounding."""
    found = np.sort(np.clip([first, last, *values], first, last))
    return found[np.diff(found, prepend=-np.inf) > 1e-8 * (last - first)]


def graded(stops: Array, count: int, corners: Sequence[float], finest: float, least: int) -> Array:
    """About ``count`` elements, with a vertex at each stop and ``least`` between two of them.

    Their size goes as the distance from the nearest corner to the power 2/3, down to ``finest``.
    """
    crowded = (1 - np.cos(np.linspace(0, np.pi, 201))) / 2
    s = stops[:-1, None] + np.diff(stops)[:, None] * crowded
    middles, lengths = (s[:, 1:] + s[:, :-1]) / 2, np.diff(s)
    shape = np.ones_like(middles)
    if corners:
        shape = reduce(np.minimum, (np.abs(middles - each) for each in corners)) ** (2 / 3)
    uniform = (stops[-1] - stops[0]) / count
    sizes = shape * (lengths / shape).sum() / count
    for _ in range(30):
        sizes = np.maximum(sizes * (lengths / sizes).sum() / count, min(finest, uniform))
    levels = np.cumsum(np.pad(lengths / sizes, [(0, 0), (1, 0)]), axis=1)
    pieces = (
        np.interp(np.linspace(0, level[-1], max(round(level[-1]), least) + 1)[1:], level, points)
        for level, points in zip(levels, s, strict=True)
    )
    return np.array([stops[0], *itertools.chain(*pieces)])
