"""How long a comparison will take, and the windows that make it fit a budget."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from fem_battery.support.parallel import MPI, on_root

import numpy as np

from fem_battery.models.resolved.description import Resolved
from fem_battery.models.resolved.specimens import Shape, Voxels
from fem_battery.parameters.cell import Cell
from fem_battery.studies.compare.windows import choose_window, window_sides
from fem_battery.support.errors import InputError

# A core's seconds for each unknown of the resolved run, and each time step that P2D takes on a
# fixed mesh. benchmarks/resolved_image.py prints the first. They cover the other runs too.
_IMAGE_PACE, _MESH_PACE = 2.5e-6, 1e-5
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
) -> Forecast:
    """All the images keep the same share of their cross-section. Collective."""
    images = {name: each for name, each in shapes.items() if isinstance(each, Voxels)}
    rounds = time_steps / comm.size / _PARALLEL ** math.log2(comm.size)
    costs = {name: rounds * _work(model, cell, name, each, comm) for name, each in shapes.items()}
    if budget is None or sum(costs.values()) <= budget:
        return Forecast(model, [], sum(costs.values()))
    if not images:
        raise InputError(
            f"this would take about {spoken(sum(costs.values()))}, and only an image has a window "
            "to fit the budget. Lower cells or mesh_resolution, or use a shorter load."
        )
    fixed = sum(cost for name, cost in costs.items() if name not in images)
    whole = sum(costs[name] for name in images)
    share = max(budget - fixed, 0) / whole
    least = max(
        np.prod(np.minimum(_NARROWEST / np.array(e.image.shape[1:]), 1)) for e in images.values()
    )
    if share < least:
        raise InputError(
            f"a window {_NARROWEST} voxels wide would take about {spoken(fixed + least * whole)}, "
            f"and the budget is {spoken(budget)}. Allow more time, or use a shorter load."
        )
    options: dict[str, Any] = dict(model.image)
    notes = []
    for name, shape in images.items():
        window = choose_window(name, shape, share, comm)
        options[name] = {**options.get(name, {}), "crop": window.image.crop}
        sides = window_sides(shape.image.shape[1:], shape.spacing[1:], share)
        costs[name] *= math.prod(sides) / math.prod(shape.image.shape[1:])
        notes.append(window.note)
    return Forecast(replace(model, image=options), notes, sum(costs.values()))


def spoken(seconds: float) -> str:
    """To two figures."""
    size, unit = next(
        each
        for each in ((3600, "hours"), (60, "minutes"), (1, "s"))
        if seconds >= 2 * each[0] or each[0] == 1
    )
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"


def _work(model: Resolved, cell: Cell, name: str, shape: Shape, comm: MPI.Intracomm) -> float:
    """A core's seconds for each time step."""
    if not isinstance(shape, Voxels):
        pores, solid = model.meshing.nodes(shape)
        return _MESH_PACE * model.fitted(cell, name, shape)[0] * (2 * pores + solid)

    def unknowns_a_voxel() -> float:
        phases, length = shape.phases, shape.image.shape[0]
        labels = shape.image.read(np.unique(np.linspace(0, length - 1, 7).astype(int)).tolist())
        active = np.isin(labels, phases.active or phases.named, invert=not phases.active)
        # The solid's nodes are at its corners, of which there are a few more.
        solid = 1.2 * active.mean() * (name != "separator")
        return float(2 * np.isin(labels, list(phases.porosity)).mean() + solid)

    return _IMAGE_PACE * math.prod(shape.image.shape) * on_root(comm, unknowns_a_voxel)
