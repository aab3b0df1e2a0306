"""Profiles as VTK files that ParaView opens: a line through the cell, and a strip of particles."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_battery.output.vtk import LINE, QUADRILATERAL, Grid, time_series
from fem_battery.results.solution import Profiles
from fem_battery.support.arrays import Array

FIELDS = {
    "electrolyte_concentration": "Electrolyte concentration [mol/m3]",
    "electrolyte_potential": "Electrolyte potential [V]",
    "solid_potential": "Solid potential [V]",
    "reaction": "Reaction current [A/m3]",
}
# A particle's radius is drawn along y, at this fraction of the cell's thickness.
_STRIP_HEIGHT = 0.25


def write_fields(folder: Path, profiles: Profiles) -> None:
    x = profiles.x
    lines = np.arange(x.size - 1)[:, None] + [0, 1]
    fields = {label: getattr(profiles, name) for name, label in FIELDS.items()}
    fields |= profiles.others
    _write_series(
        folder, "cell", profiles.time, Grid(x[:, None], lines[np.diff(x) > 0], LINE), fields
    )
    if profiles.particles:
        corners, quads, values = zip(*_strips(profiles), strict=True)
        grid = Grid(np.concatenate(corners), np.concatenate(quads), QUADRILATERAL)
        fields = {"Stoichiometry": np.concatenate(values, axis=1)}
        _write_series(folder, "particles", profiles.time, grid, fields)


def _strips(profiles: Profiles) -> Iterator[tuple[Array, NDArray, Array]]:
    """Points, quadrilaterals and values in (x, r). The kinds in a blend lie one above another."""
    height, first = _STRIP_HEIGHT * np.ptp(profiles.x), 0
    for i, each in enumerate(profiles.particles):
        below = profiles.place_in_blend(i)
        x, y = np.meshgrid(each.x, height * (0.1 + 1.1 * below + each.r), indexing="ij")
        index = first + np.arange(x.size).reshape(x.shape)
        quads = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], axis=-1)
        points = np.column_stack([x.ravel(), y.ravel()])
        yield points, quads.reshape(-1, 4), each.stoichiometry.reshape(-1, x.size)
        first += x.size


def _write_series(
    folder: Path, part: str, time: Array, grid: Grid, fields: Mapping[str, Array]
) -> None:
    # ParaView overlays frames that share a time, so only the last of them is written.
    kept = np.flatnonzero(np.diff(time, append=np.inf) > 0).tolist()
    for i, path in time_series(folder / f"{part}.pvd", time, f"profiles/{part}_{{:04d}}.vtu", kept):
        grid.write(path, {label: each[i] for label, each in fields.items()})
