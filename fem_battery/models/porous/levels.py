"""Sort the points of a distributed mesh into planes, for averages and for pictures."""

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.numerics.spaces import MixedSpace
from fem_battery.support.arrays import Array

MAX_LEVELS = 1000


class Levels:
    """``values`` are coordinates along an axis, and ``index`` gives each point's nearest one.

    If the mesh is in layers along that axis, they are the points' own coordinates. Otherwise they
    are evenly spaced, about an element apart. ``points`` is ``[cell, point, axis]``.
    """

    def __init__(self, space: MixedSpace, points: Array, axis: int) -> None:
        comm, s = space.function_space.mesh.comm, points[..., axis].ravel()
        corners = space.corners[..., axis]
        first = comm.allreduce(corners.min(initial=np.inf), MPI.MIN)
        length = comm.allreduce(corners.max(initial=-np.inf), MPI.MAX) - first
        rounding = 1e-9 * length

        low, high = corners.min(axis=1, keepdims=True), corners.max(axis=1, keepdims=True)
        layered = (np.minimum(corners - low, high - corners) < rounding).all()
        values = _distinct(s, rounding)[: MAX_LEVELS + 1]
        values = _distinct(np.concatenate(comm.allgather(values)), rounding)
        if not comm.allreduce(bool(layered), MPI.LAND) or values.size > MAX_LEVELS:
            size = comm.allreduce((high - low).sum()) / comm.allreduce(len(points))
            values = first + np.linspace(0, length, min(round(length / size) + 1, MAX_LEVELS))
        self.values = values
        self.index = np.searchsorted((values[1:] + values[:-1]) / 2, s)


def _distinct(values: Array, rounding: float) -> Array:
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > rounding]
