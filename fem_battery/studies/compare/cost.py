"""How long a comparison will take, and the windows that make it fit a budget."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from fem_battery.support.parallel import MPI, on_root

import numpy as np

from fem_battery.geometry.images.labels import label_list
from fem_battery.models.resolved.blends import materials_of
from fem_battery.models.resolved.description import Resolved
from fem_battery.models.resolved.specimens import Shape, Voxels
from fem_battery.parameters.cell import Cell
from fem_battery.studies.compare.windows import choose_window
from fem_battery.support.errors import InputError

# A core's seconds for each unknown of the resolved run, and each time step that P2D takes on a
# fixed mesh. They are from the times in docs/benchmarks.md, and cover the other runs too.
_IMAGE_PACE, _MESH_PACE = 1.7e-6, 1e-5
_PARALLEL = 0.9  # the efficiency of each doubling of the ranks
_NARROWEST = 8  # voxels


class Forecast(NamedTuple):
    """The model with any windows, a note on each, and the seconds that it should take."""

    model: Resolved
    notes: list[str]
    seconds: float


def plan(
    model: Resolved,
    cell: Cell,
    shapes: Mapping[str, Shape],
    time_steps: int,
    budget: float | None,
    comm: MPI.Intracomm,
    ranks: int | None = None,
) -> Forecast:
    """Forecast the time, and cut the images to windows if it passes the budget. Collective.

    The windows are equally wide, as far as their images allow, and fit the budget on so many
    ``ranks``, or by default on those of ``comm``.
    """
    images = {name: each for name, each in shapes.items() if isinstance(each, Voxels)}
    work = {name: _work(model, cell, name, each, comm) for name, each in shapes.items()}

    def seconds(width: float, ranks: int = ranks or comm.size) -> float:
        shares = {
            name: math.prod(_sides(each, width)) / math.prod(each.image.shape[1:])
            for name, each in images.items()
        }
        total = sum(each * shares.get(name, 1) for name, each in work.items())
        return time_steps * total / ranks / _PARALLEL ** math.log2(ranks)

    if budget is None or seconds(math.inf) <= budget:
        return Forecast(model, [], seconds(math.inf, comm.size))
    if not images:
        raise InputError(
            f"this would take about {spoken(seconds(math.inf))}, and only an image has a window "
            "to fit the budget. Lower cells or mesh_resolution, or use a shorter load."
        )
    if seconds(0) > budget:
        raise InputError(
            f"a window {_NARROWEST} voxels wide would take about {spoken(seconds(0))}, "
            f"and the budget is {spoken(budget)}. Allow more time, or use a shorter load."
        )
    widths = sorted(
        count * step
        for each in images.values()
        for side, step in zip(each.image.shape[1:], each.spacing[1:].tolist(), strict=True)
        for count in range(side + 1)
    )
    width = widths[bisect.bisect_right(widths, budget, key=seconds) - 1]
    options: dict[str, Any] = dict(model.image)
    notes = []
    for name, shape in images.items():
        if (sides := _sides(shape, width)) != shape.image.shape[1:]:
            window = choose_window(name, shape, sides, comm, _materials(model, cell, name))
            options[name] = {**options.get(name, {}), "crop": window.image.crop}
            notes.append(window.note)
    return Forecast(replace(model, image=options), notes, seconds(width, comm.size))


def spoken(seconds: float) -> str:
    """A duration in words, to two figures."""
    size, unit = next(
        each
        for each in ((3600, "hours"), (60, "minutes"), (1, "s"))
        if seconds >= 2 * each[0] or each[0] == 1
    )
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"


def _sides(shape: Voxels, width: float) -> tuple[int, ...]:
    """The sides, in voxels, of a window of this width in m."""
    counts = np.maximum(width / shape.spacing[1:] + 1e-9, _NARROWEST)
    return tuple(np.minimum(counts, shape.image.shape[1:]).astype(int).tolist())


def _materials(model: Resolved, cell: Cell, region: str) -> dict[str, Sequence[int]]:
    """The labels of each active material, if the region is a blend."""
    names = materials_of(cell.electrodes[region]) if region in cell.electrodes else {}
    given = model.materials or {}
    return {name: label_list(name, given[name]) for name in names} if len(names) > 1 else {}


def _work(model: Resolved, cell: Cell, name: str, shape: Shape, comm: MPI.Intracomm) -> float:
    """A core's seconds for each time step."""
    if not isinstance(shape, Voxels):
        return _MESH_PACE * model.fitted(cell, name, shape)[0] * model.meshing.unknowns(shape)

    def unknowns_a_voxel() -> float:
        phases, length = shape.phases, shape.image.shape[0]
        labels = shape.image.read(np.unique(np.linspace(0, length - 1, 7).astype(int)).tolist())
        active = np.isin(labels, phases.active or phases.named, invert=not phases.active)
        # The solid's nodes are at its corners, of which there are a few more.
        solid = 1.2 * active.mean() * (name != "separator")
        return float(2 * np.isin(labels, list(phases.porosity)).mean() + solid)

    return _IMAGE_PACE * math.prod(shape.image.shape) * on_root(comm, unknowns_a_voxel)
