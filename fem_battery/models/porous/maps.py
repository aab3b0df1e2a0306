"""Maps of current, SOC and anode potential, for the report of a 2D or 3D run."""

from collections.abc import Callable

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.porous.domain import Domain
from fem_battery.models.porous.fields import ANODE, IONIC_CURRENT, SOC, SpatialFields
from fem_battery.models.porous.levels import Levels
from fem_battery.output.maps import Maps
from fem_battery.results.columns import TEMPERATURE
from fem_battery.support.arrays import Array

_CAPTIONS = {
    2: "The section, with the negative electrode on the left; the two axes have their own scales.",
    3: "The layer, seen along x: the current through the separator, the negative electrode's mean "
    "SOC, and its least potential. The colours span the values that face the positive electrode.",
}


def map_figures(domain: Domain, fields: SpatialFields) -> dict[str, Callable]:
    """A caption and its drawing: early, at the end, and when the anode is lowest. Collective."""
    comm, axes = fields.comm, domain.space.function_space.mesh.topology.dim
    count, nodes = fields.time.size, domain.space.weights.shape[-1]
    lowest = np.array([np.nanmin(fields.at(ANODE, i), initial=np.inf) for i in range(count)])
    comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
    halfway = (fields.time[0] + fields.time[-1]) / 2
    worst, middle = int(lowest.argmin()), int(np.abs(fields.time - halfway).argmin())
    shown = sorted({0, worst if 0 < worst < count - 1 else middle, count - 1})

    points = fields.points.reshape(domain.space.points.shape)
    # In every second pair of a stack, the positive electrode lies towards -x.
    x = points[..., 0], fields.unrolled.reshape(points.shape)[..., 0]
    mirrored = np.prod([each[:, -1] - each[:, 0] for each in x], axis=0) < 0
    onwards = np.repeat(np.where(mirrored & (axes == 3), -1, 1), nodes)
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

    rows = [
        [mean(onwards * fields.at(IONIC_CURRENT, i)[:, 0], within("separator")) for i in shown],
        [mean(fields.at(SOC, i), within("negative")) for i in shown],
        [1e3 * least(fields.at(ANODE, i)) for i in shown],
    ]
    if half := np.isinf(lowest).all():
        rows.pop()
    if TEMPERATURE in fields.names:
        rows.append([mean(fields.at(TEMPERATURE, i) - 273.15, volumes > 0) for i in shown])
    values = np.reshape(rows, (len(rows), len(shown), up.values.size, -1))
    paired = np.isfinite(mean(volumes, within("positive"))).reshape(values.shape[2:])
    if not np.isfinite(values[..., paired]).any(axis=-1).all():  # the layers do not lie along x
        paired[:] = True
    maps = Maps(fields.time[shown], along.values, up.values, values, paired, "xz"[axes - 2])
    if half:
        return {"The current, and the electrode's SOC. The lithium is at x = 0.": maps.figure}
    caption = (
        f"{_CAPTIONS[axes]} Lithium can plate where the anode potential is below zero. The least "
        f"in any snapshot is {1e3 * lowest[worst]:.1f} mV, at {fields.time[worst]:.4g} s."
    )
    return {caption: maps.figure}
