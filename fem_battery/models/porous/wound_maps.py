"""Maps of a wound cell, for the report: its spiral, and in 3D the electrodes unrolled."""

from collections.abc import Callable

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.geometry.layers.spiral import SpiralGrid
from fem_battery.models.porous.domain import Domain
from fem_battery.models.porous.fields import ANODE, SCALARS, SOC, SpatialFields
from fem_battery.output.roll_maps import RollMaps
from fem_battery.support.arrays import Array

_TEMPERATURE = "Temperature [K]"
_PIECES = 48  # at least this many straight sides draw a turn


def wound_figures(grid: SpiralGrid, domain: Domain, fields: SpatialFields) -> dict[str, Callable]:
    """Captions and their drawings: at the start, halfway and at the end. Collective."""
    space, comm, time = domain.space, fields.comm, fields.time
    shown = sorted({0, int(np.abs(time - (time[0] + time[-1]) / 2).argmin()), time.size - 1})
    numbers = space.function_space.mesh.topology.original_cell_index[: len(space.dofs)]
    outwards, column, row = grid.index(np.asarray(numbers, np.int64)).T
    shape = 2, grid.coated, grid.rows
    side = 2 * outwards >= grid.lines[0].size - 1
    patch = np.ravel_multi_index((side, column - grid.per_turn, row), shape, mode="clip")

    def mean(values: Array, region: str) -> Array:
        cells = domain.cells(region)
        sums = [
            np.bincount(patch[cells], each[cells].sum(axis=1), np.prod(shape))
            for each in (space.weights * values, space.weights)
        ]
        return np.divide(*comm.allreduce(np.array(sums, dtype=float))).reshape(shape)

    def current(i: int) -> Array:
        vectors = fields.frames[i][len(SCALARS) : len(SCALARS) + grid.axes]
        assert space.frames is not None
        return mean(np.einsum("icn,cni->cn", vectors, space.frames[..., 0]), "separator")

    def anode(i: int) -> Array:
        least = np.full(np.prod(shape), np.inf)
        np.fmin.at(least, np.repeat(patch, space.weights.shape[1]), fields.at(ANODE, i))
        comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return 1e3 * least.reshape(shape)

    quantities = {
        "Current through the separator [A/m²]": current,
        "Negative electrode's SOC": lambda i: mean(
            fields.frames[i][SCALARS.index(SOC)], "negative"
        ),
        "Least anode potential [mV]": anode,
    }
    if _TEMPERATURE in fields.names:
        quantities[_TEMPERATURE] = lambda i: mean(
            fields.at(_TEMPERATURE, i).reshape(space.weights.shape), "separator"
        )
    values = {name: np.array([find(i) for i in shown]) for name, find in quantities.items()}

    winding, angles = grid.winding, grid.lines[1][grid.per_turn : -grid.per_turn]
    pieces = -(-_PIECES // grid.per_turn)
    fine = np.interp(np.arange(grid.coated * pieces + 1) / pieces, np.arange(angles.size), angles)
    outline = np.array(grid.place(winding.pitch * np.array([[0], [0.5], [1]]), fine))
    heights = grid.lines[2] if grid.axes == 3 else np.array([0, grid.roll.height])
    lengths = winding.length_to(angles, winding.pitch / 2)
    maps = RollMaps(time[shown], values, outline, lengths, heights)
    over = ", averaged over its height" if grid.axes == 3 else ""
    figures: dict[str, Callable] = {
        f"The roll's section{over}. Each band is one electrode pair.": maps.spiral
    }
    if grid.axes == 3:
        figures["The electrodes unrolled, averaged over both sides of the foil."] = maps.unrolled
    return figures
