"""Maps of current, SOC and anode potential, for the report of a 2D or 3D run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.porous.domain import Domain
from fem_battery.models.porous.fields import ANODE, IONIC_CURRENT, SOC, Fields
from fem_battery.models.porous.levels import Levels
from fem_battery.output.page import new_figure
from fem_battery.output.plots import time_unit
from fem_battery.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CAPTIONS = {
    2: "The section, with the negative electrode on the left; the two axes have their own scales.",
    3: "The layer, seen along x: the current through the separator, the negative electrode's mean "
    "SOC, and its least potential. The colours span the values that face the positive electrode.",
}
_LABELS = "Ionic current along x [A/m²]", "Electrode SOC", "Anode potential against Li [mV]"


@dataclass(frozen=True, eq=False)
class Maps:
    """``values[quantity, time, up, along]``, on the grid of ``up`` and ``along``.

    The colours span the values where ``paired`` is true, since an idle overhang would swamp them.
    """

    time: Array
    along: Array
    up: Array
    values: Array
    paired: NDArray[np.bool_]
    horizontal: str

    def figure(self) -> "Figure":
        figure = new_figure(9.5, 7.5)
        grid = figure.subplots(3, self.time.size, sharex=True, sharey=True, squeeze=False)
        unit, label = time_unit(self.time[-1])
        (x, x_unit), (y, y_unit) = _scaled(self.along), _scaled(self.up)
        colours = "viridis", "cividis", "magma"
        for row, values, name, colour in zip(grid, self.values, _LABELS, colours, strict=True):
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


def map_figures(domain: Domain, fields: Fields) -> dict[str, Callable[[], "Figure"]]:
    """A caption and its drawing: early, at the end, and when the anode is lowest. Collective."""
    comm, axes = fields.comm, domain.space.function_space.mesh.topology.dim
    count, nodes = fields.time.size, domain.space.weights.shape[-1]
    lowest = np.array([np.nanmin(fields.at(ANODE, i), initial=np.inf) for i in range(count)])
    comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
    halfway = (fields.time[0] + fields.time[-1]) / 2
    worst, middle = int(lowest.argmin()), int(np.abs(fields.time - halfway).argmin())
    shown = sorted({0, worst if 0 < worst < count - 1 else middle, count - 1})

    points = fields.points.reshape(domain.space.points.shape)
    # Drawn a little way into their own elements, the points keep the jumps between elements sharp.
    points = points + 1e-3 * (points.mean(axis=1, keepdims=True) - points)
    along, up = (Levels(domain.space, points, axis) for axis in (0 if axes == 2 else 2, 1))
    pixel, size = up.index * along.values.size + along.index, up.values.size * along.values.size
    volumes = np.repeat(domain.space.weights.sum(axis=1), nodes)

    def within(*regions: str) -> NDArray[np.bool_]:
        cells = domain.cells(*regions)
        cells |= axes == 2 or not comm.allreduce(bool(cells.any()), MPI.LOR)
        return np.repeat(cells, nodes)

    def mean(values: Array, chosen: NDArray[np.bool_]) -> Array:
        chosen = chosen & np.isfinite(values)
        sums = [
            np.bincount(pixel[chosen], each[chosen], size) for each in (volumes * values, volumes)
        ]
        total, volume = comm.allreduce(np.array(sums, dtype=float))
        return total / np.where(volume > 0, volume, np.nan)

    def least(values: Array) -> Array:
        found = np.full(size, np.inf)
        np.fmin.at(found, pixel, values)
        comm.Allreduce(MPI.IN_PLACE, found, MPI.MIN)
        return np.where(found < np.inf, found, np.nan)

    values = np.array(
        [
            [mean(fields.at(IONIC_CURRENT, i)[:, 0], within("separator")) for i in shown],
            [mean(fields.at(SOC, i), within("negative")) for i in shown],
            [1e3 * least(fields.at(ANODE, i)) for i in shown],
        ]
    ).reshape(3, len(shown), up.values.size, -1)
    paired = np.isfinite(mean(volumes, within("positive"))).reshape(values.shape[2:])
    if not np.isfinite(values[..., paired]).any(axis=-1).all():  # the layers do not lie along x
        paired[:] = True
    maps = Maps(fields.time[shown], along.values, up.values, values, paired, "xz"[axes - 2])
    caption = (
        f"{_CAPTIONS[axes]} Lithium can plate where the anode potential is below zero. The least "
        f"in any snapshot is {1e3 * lowest[worst]:.1f} mV, at {fields.time[worst]:.4g} s."
    )
    return {caption: maps.figure}


def _scaled(coordinates: Array) -> tuple[Array, str]:
    return (1e3 * coordinates, "mm") if np.ptp(coordinates) > 2e-3 else (1e6 * coordinates, "µm")
