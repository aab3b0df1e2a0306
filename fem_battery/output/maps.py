"""Pictures of fields: maps of a 2D or 3D cell, and a section through a resolved one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fem_battery.output.page import new_figure
from fem_battery.output.plots import time_unit
from fem_battery.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = "Ionic current along x [A/m²]", "Electrode SOC", "Anode potential against Li [mV]"
_COLOUR_MAPS = "viridis", "cividis", "magma"
_ROWS = *zip(_LABELS, _COLOUR_MAPS, strict=True), ("Temperature [°C]", "inferno")


@dataclass(frozen=True, eq=False)
class Maps:
    """``values[quantity, time, up, along]``, on the grid of ``up`` and ``along``.

    The colours span the values where ``paired`` is true, since an idle overhang would swamp them.
    The quantities are the current, the SOC, the anode potential, and perhaps the temperature.
    """

    time: Array
    along: Array
    up: Array
    values: Array
    paired: NDArray[np.bool_]
    horizontal: str

    def figure(self) -> "Figure":
        figure = new_figure(9.5, 2.5 * len(self.values))
        grid = figure.subplots(*self.values.shape[:2], sharex=True, sharey=True, squeeze=False)
        unit, label = time_unit(self.time[-1])
        (x, x_unit), (y, y_unit) = _scaled(self.along), _scaled(self.up)
        for row, values, (name, colour) in zip(grid, self.values, _ROWS, strict=False):
            for axes, each in zip(row, values, strict=True):
                # Each has its own scale, which stays wider than the rounding of a uniform field.
                low, high = np.nanmin(each[self.paired]), np.nanmax(each[self.paired])
                margin = max(5e-4 * max(abs(low), abs(high), 0.1) - (high - low) / 2, 0)
                limits = {"vmin": low - margin, "vmax": high + margin}
                image = axes.pcolormesh(x, y, each, shading="gouraud", cmap=colour, **limits)
                bar = figure.colorbar(image, label=name if axes is row[-1] else "")
                bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
                if name == _LABELS[2] and low < 0 < high:
                    axes.contour(x, y, each, [0], colors="cyan", linewidths=1)
            row[0].set_ylabel(f"y [{y_unit}]")
        for top, bottom, t in zip(grid[0], grid[-1], self.time, strict=True):
            top.set_title(f"{t / unit:.3g} {label[6:-1]}")
            bottom.set_xlabel(f"{self.horizontal} [{x_unit}]")
        return figure


def draw_section(pictures: Mapping[str, list], length: float, height: float) -> "Figure":
    """A panel for each label, of its pieces: their pixels, and their extents in µm."""
    count, aspect = len(pictures), height / length
    if stacked := aspect < 0.45:
        figure = new_figure(9, 0.6 + count * (0.35 + 7.3 * aspect))
    else:
        figure = new_figure(9, 1.6 + min(7.6 / count * aspect, 6))
    panels = figure.subplots(*((count, 1) if stacked else (1, count)), sharex=True, sharey=True)
    for axes, label, colours in zip(panels, pictures, _COLOUR_MAPS, strict=False):
        every = np.concatenate([values.ravel() for values, _ in pictures[label]])
        limits = {"vmin": np.nanmin(every), "vmax": np.nanmax(every)}
        for values, extent in pictures[label]:
            image = axes.imshow(values.T, colours, origin="lower", extent=extent, **limits)
        side = "right" if stacked else "bottom"
        bar = figure.colorbar(image, ax=axes, location=side, aspect=12, pad=0.015)
        bar.ax.locator_params(nbins=3)
        bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
        axes.set(xlim=(0, 1e6 * length), ylim=(0, 1e6 * height), facecolor="#e3e6eb")
        axes.set(xlabel="x [µm]", ylabel="y [µm]")
        axes.set_title(label, fontsize="medium")
        axes.label_outer()
    return figure


def _scaled(coordinates: Array) -> tuple[Array, str]:
    return (1e3 * coordinates, "mm") if np.ptp(coordinates) > 2e-3 else (1e6 * coordinates, "µm")
