"""Pictures of a wound cell's fields: on its spiral, and unrolled."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fem_battery.output.page import new_figure
from fem_battery.output.plots import time_unit
from fem_battery.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOUR_MAPS = "viridis", "cividis", "magma", "inferno"


@dataclass(frozen=True, eq=False)
class RollMaps:
    """Each of the ``values`` is ``[time, side of the positive foil, along, up]``.

    They lie between the ``lengths`` along that foil and the ``heights``. ``outline`` is
    ``[axis, edge, point]``: the inner edge of a turn, its middle and its outer edge.
    """

    time: Array
    values: Mapping[str, Array]
    outline: Array
    lengths: Array
    heights: Array

    def spiral(self) -> "Figure":
        pieces = (self.outline.shape[-1] - 1) // (self.lengths.size - 1)

        def reduce(values: Array) -> Array:
            mean = np.average(values, axis=-1, weights=np.diff(self.heights))
            return mean.repeat(pieces, axis=-1)

        figure = self._panels(1e3 * self.outline, reduce, "x [mm]", "y [mm]")
        for axes in figure.axes[: len(self.values) * self.time.size]:
            axes.set_aspect("equal")
        figure.set_layout_engine("compressed")  # the usual one misplaces the labels of such axes
        return figure

    def unrolled(self) -> "Figure":
        edges, along = (self.lengths, 1e3 * self.heights), "Length along the positive foil [m]"
        return self._panels(edges, lambda values: values.mean(axis=0).T, along, "z [mm]")

    def _panels(self, edges: Sequence | Array, reduce: Callable, along: str, up: str) -> "Figure":
        rows = len(self.values)
        figure = new_figure(10.5, 0.5 + 2.6 * rows)
        grid = figure.subplots(rows, self.time.size, sharex=True, sharey=True, squeeze=False)
        for row, (name, values), colours in zip(
            grid, self.values.items(), _COLOUR_MAPS, strict=False
        ):
            for axes, each in zip(row, map(reduce, values), strict=True):
                # Each has its own scale, which stays wider than the rounding of a uniform field.
                low, high = each.min(), each.max()
                margin = max(1e-4 * max(abs(low), abs(high), 0.1) - (high - low) / 2, 0)
                limits = {"vmin": low - margin, "vmax": high + margin}
                image = axes.pcolormesh(*edges, each, cmap=colours, rasterized=True, **limits)
                bar = figure.colorbar(image)
                bar.set_label(textwrap.fill(name, 28) if axes is row[-1] else "", fontsize="small")
                bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
            row[0].set_ylabel(up)
        unit, label = time_unit(self.time[-1])
        for top, bottom, t in zip(grid[0], grid[-1], self.time, strict=True):
            top.set_title(f"{t / unit:.3g} {label[6:-1]}")
            bottom.set_xlabel(along)
        return figure
