"""Mesh a jelly roll with curved boxes. Each rank makes its own share of them.

A *column* of boxes runs outwards from the middle of the negative foil to its middle a turn later.
It is a pouch layer with half of each foil, and then that layer's mirror image. The columns of the
turn before the first have only their last box, and those of the turn after the last only their
first: these complete the negative foil.
"""

import math

from fem_battery.support.parallel import MPI

import basix
import numpy as np

from fem_battery.geometry.layers.grid import FINEST, distinct, graded, within
from fem_battery.geometry.layers.parts import Part, Unrolled, bisect
from fem_battery.geometry.layers.pouch import MAX_ELEMENTS, NONE, REGIONS, Tab
from fem_battery.geometry.layers.wound import ROLL_EDGES, Winding, Wound
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

_ROUNDING = 1e-9  # m


class SpiralGrid:
    """``lines`` are the vertices' offsets in a column, their angles, and in 3D their heights.

    ``x`` holds the vertices through one pair, whose layers' first and last x are in ``layers``.
    """

    def __init__(
        self,
        roll: Wound,
        winding: Winding,
        x: Array,
        layers: dict[str, tuple[float, float]],
        axes: int,
    ) -> None:
        self.roll, self.winding, self.axes = roll, winding, axes
        self._check()
        copper, aluminium = (each.thickness / 2 for each in roll.collectors.values())
        half = np.array([-copper, *x, x[-1] + aluminium])
        self._x = np.append(half, half[-2::-1])
        offsets = np.append(half + copper, winding.pitch - copper - half[-2::-1])
        layers = layers | {
            "negative_collector": (-copper, 0),
            "positive_collector": (x[-1], half[-1]),
        }
        self._regions = np.full(offsets.size - 1, NONE)
        for name, ends in layers.items():
            self._regions[within((self._x[1:] + self._x[:-1]) / 2, *ends)] = REGIONS.index(name)

        turn = self._one_turn()
        self.per_turn = turn.size
        angles = (math.tau * np.arange(-1, winding.end / math.tau + 3)[:, None] + turn).ravel()
        self.coated = int(np.abs(angles - winding.end).argmin()) - turn.size  # columns
        self.lines = [offsets, angles[: self.coated + 2 * turn.size + 1]]
        self.lines += [self._heights(x[-1])] if axes == 3 else []
        self.rows = self.lines[2].size - 1 if axes == 3 else 1
        boxes = np.ones(self.lines[1].size - 1, dtype=np.int64)
        boxes[turn.size : -turn.size] = self._regions.size
        self.count = self.rows * int(boxes.sum())
        if self.count > MAX_ELEMENTS:
            raise InputError(
                f"the roll would have {self.count:,} elements; the limit is {MAX_ELEMENTS:,}. "
                "Lower elements."
            )
        self._boxes = boxes

    def part(self, comm: MPI.Comm) -> Part:
        """Its boxes are quadratic. Their points lie on rays, numbered outwards along each."""

        def share(count: int) -> Indices:
            return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)

        index = self.index(share(self.count))
        columns = np.indices((self._boxes.size, self.rows)).reshape(2, -1).T
        ranks = bisect(columns.astype(float), self._boxes[columns[:, 0]], comm.size)

        shape = "quadrilateral" if self.axes == 2 else "hexahedron"
        kind, equispaced = basix.CellType[shape], basix.LagrangeVariant.equispaced
        nodes = basix.create_element(basix.ElementFamily.P, kind, 2, equispaced).points
        at = 2 * index[:, None, : self.axes] + np.rint(2 * nodes).astype(np.int64)
        across, rays = 2 * self._regions.size, 2 * self.per_turn
        turn, at[..., 1] = np.divmod(at[..., 1], rays)
        at[..., 0] += across * turn
        sizes = [across * (self._boxes.size // self.per_turn + 1) + 1, rays, 2 * self.rows + 1]
        cells = np.ravel_multi_index(tuple(np.moveaxis(at, -1, 0)), sizes[: self.axes])

        outwards, ray, *row = np.unravel_index(
            share(math.prod(sizes[: self.axes])), sizes[: self.axes]
        )
        turn, outwards = np.divmod(outwards, across)
        offset, angle, *z = (
            np.interp(place / 2, np.arange(line.size), line)
            for place, line in zip((outwards, ray, *row), self.lines, strict=True)
        )
        points = np.column_stack([*self.place(offset, angle + math.tau * turn), *z])

        corners, regions = basix.geometry(kind), self._regions[index[:, 0]]
        steps = [2 * corners[facet].mean(axis=0) - 1 for facet in basix.topology(kind)[-2]]
        terminals = np.column_stack([self._terminals(index, step) for step in steps])
        ranks = ranks[index[:, 1] * self.rows + index[:, 2]]
        return Part(shape, points, cells, regions, terminals, ranks, True, 2, self.unrolled)

    def index(self, numbers: Indices) -> Indices:
        """For the boxes with these numbers: the place in a column, the column, and the row."""
        starts = self.rows * (np.cumsum(self._boxes) - self._boxes)
        column = np.searchsorted(starts, numbers, side="right") - 1
        row, outwards = np.divmod(numbers - starts[column], self._boxes[column])
        outwards[column < self.per_turn] = self._regions.size - 1
        return np.column_stack([outwards, column, row])

    def place(self, offset: Array, angle: Array) -> tuple[Array, Array]:
        """x and y."""
        growth, cos, sin = self.winding.growth, np.cos(angle), np.sin(angle)
        radius = self.winding.radius + growth * angle + offset
        return radius * cos - growth * sin, radius * sin + growth * cos

    def unrolled(self, numbers: Indices, nodes: Array) -> Unrolled:
        """These boxes at these reference points, from the exact curve."""
        index, winding = self.index(numbers), self.winding
        flat = [self._x, winding.length_to(self.lines[1], winding.pitch / 2), *self.lines[2:]]
        origins, sides, starts, steps = (
            np.column_stack([each(line)[i] for line, i in zip(lines, index.T, strict=False)])
            for lines in (flat, self.lines)
            for each in (np.asarray, np.diff)
        )
        offset, angle = np.moveaxis(starts[:, None] + steps[:, None] * nodes, -1, 0)[:2]
        lengths = np.repeat(sides[:, None], len(nodes), axis=1)
        lengths[..., 1] = steps[:, 1:2] * (winding.radius + winding.growth * angle + offset)
        frames = np.tile(np.eye(self.axes), (*angle.shape, 1, 1))
        cos, sin, outwards = np.cos(angle), np.sin(angle), np.sign(sides[:, :1])
        frames[..., 0, 0], frames[..., 1, 0] = outwards * cos, outwards * sin
        frames[..., 0, 1], frames[..., 1, 1] = -sin, cos
        return Unrolled(origins, sides, lengths, frames)

    def _terminals(self, index: Indices, step: Array) -> Indices:
        """Which terminal, if any, lies on the facet of each box that faces along ``step``."""
        found = np.full(len(index), NONE)
        axis, far = int(np.abs(step).argmax()), bool(step.sum() > 0)
        # The negative foil's inner half belongs to the column a turn before.
        column = index[:, 1] + self.per_turn * (index[:, 0] == self._regions.size - 1)
        for terminal, (side, foil) in enumerate(self.roll.collectors.items()):
            count = self.coated + self.per_turn * (side == "negative")
            ends = (column - self.per_turn, count), (index[:, 2], self.rows)
            # In a section, a tabless foil is at one potential, and is joined at its inner end.
            for tab in (Tab(edge="inner"),) if self.is_tabless_section(side) else foil.tabs:
                if ROLL_EDGES[tab.edge] != (axis, far):
                    continue
                place, count = ends[axis - 1]
                on_tab = self._regions[index[:, 0]] == REGIONS.index(f"{side}_collector")
                on_tab &= place == (count - 1 if far else 0)
                if self.axes == 3:
                    line, i = (self.lines[2], index[:, 2]) if axis == 1 else (self.lines[1], column)
                    on_tab &= within((line[i] + line[i + 1]) / 2, *self._span(side, tab))
                found[on_tab] = terminal
        return found

    def is_tabless_section(self, side: str) -> bool:
        edges = (ROLL_EDGES[tab.edge][0] for tab in self.roll.collectors[side].tabs)
        return self.axes == 2 and 2 in edges

    def foil_length(self, side: str) -> float:
        winding = self.winding
        return (
            winding.coated if side == "positive" else winding.length_to(winding.end + math.tau, 0)
        )

    def _span(self, side: str, tab: Tab) -> tuple[float, float]:
        """In heights on an end of the foil, and in angles on its edge."""
        if tab.width is None or ROLL_EDGES[tab.edge][0] == 1:
            return tab.span
        offset = self.winding.pitch / 2 * (side == "positive")
        first, last = (self.winding.angle_at(each, offset) for each in tab.span)
        return first, last

    def _tabs(self, axis: int) -> list[tuple[str, Tab]]:
        """Those that are part of an edge across this axis."""
        foils = self.roll.collectors.items() if self.axes == 3 else ()
        tabs = ((side, tab) for side, foil in foils for tab in foil.tabs if tab.width)
        return [(side, tab) for side, tab in tabs if ROLL_EDGES[tab.edge][0] == axis]

    def _one_turn(self) -> Array:
        """Every turn has the same angles, so each feature adds a line to them all."""
        ends, element = [self.winding.end], math.tau / self.roll.elements[0]  # type: ignore[index]
        for first, last in (self._span(*each) for each in self._tabs(2)):
            reach = np.append(0.0, _growing(last - first, element))
            ends += [*(first - reach), *(last + reach)]
        stops = distinct([each % math.tau for each in ends], 0, math.tau)
        stops[-1] = math.tau
        return graded(stops, self.roll.elements[0], [], 0, 1)[:-1]  # type: ignore[index]

    def _heights(self, thickness: float) -> Array:
        """The potential has a square-root singularity at each end of a tab."""
        height = self.roll.height
        ends = [s for _, tab in self._tabs(1) for s in tab.span]
        corners = [s for s in ends if within(s, _ROUNDING, height - _ROUNDING)]
        corners += [height * ROLL_EDGES[tab.edge][1] for _, tab in self._tabs(2)]
        count = self.roll.elements[1]  # type: ignore[index]
        lines = graded(distinct(corners, 0, height), count, corners, FINEST * thickness, 1)
        for _, tab in self._tabs(2):
            edge, beside = lines[[-1, -2] if tab.edge == "top" else [0, 1]]
            reach = _growing(np.ptp(tab.span) / 4, abs(beside - edge))
            lines = np.union1d(lines, edge + np.sign(beside - edge) * reach)
        return lines

    def _check(self) -> None:
        if self.roll.inner_radius < self.winding.pitch:
            raise InputError(
                f"inner_radius is {self.roll.inner_radius:g} m, which is less than one turn's "
                f"thickness, {self.winding.pitch:.3g} m."
            )
        for side, foil in self.roll.collectors.items():
            for tab in foil.tabs:
                on_end = ROLL_EDGES[tab.edge][0] == 1
                if self.is_tabless_section(side) and (on_end or tab.width):
                    raise InputError(
                        f"{side}_collector: these tabs need the p4d model. In a section, a foil "
                        "has tabs on its inner and outer ends, or is tabless."
                    )
                length = self.roll.height if on_end else self.foil_length(side)
                first, last = tab.span
                if tab.width and (first < -_ROUNDING or last > length + _ROUNDING):
                    raise InputError(
                        f"{side}_collector: a tab runs from {first:g} to {last:g} m, but the "
                        f"{tab.edge} edge runs from 0 to {length:g} m."
                    )


def _growing(first: float, element: float) -> Array:
    """The distances of more lines from a tab that is far narrower than the ``element`` beside it.

    The current spreads from such a tab as 1/r, so each of them is four times the last.
    """
    reach = first * 4.0 ** np.arange(20)
    return reach[reach < element / 3]
