"""Give a cell a double layer, and a state that was reached without one."""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_battery.models.porous.model import MacroModel
from fem_battery.models.porous.stencil import IONIC, SOLID
from fem_battery.parameters.cell import Cell
from fem_battery.physics.double_layer import LAYER_VOLTAGE
from fem_battery.support.arrays import Array


def with_double_layer(cell: Cell, capacitance: float | None) -> Cell:
    """With this capacitance on all its particles; with None, as it is."""
    if capacitance is None:
        return cell
    given: dict[str, Any] = {"double_layer_capacitance": capacitance}
    electrodes: dict[str, Any] = {
        name: replace(each, particles=[replace(kind, **given) for kind in each.particles])
        for name, each in cell.electrodes.items()
    }
    return replace(cell, **electrodes)


def with_charged_layers(u: Array, bare: MacroModel, model: MacroModel) -> Array:
    """The state of a ``bare`` model, in one on its mesh whose layers have caught up with it."""
    new, scalars = np.zeros(model.size), u[bare.layout.scalars]
    new[: model.layout.size] = u[: bare.layout.size]
    new[model.on_foil] = u[bare.on_foil]
    for old, kind in zip(bare.kinds, model.kinds, strict=True):
        kind.solid(new)[:] = old.solid(u)
        known = dict(zip((each.name for each in old.law.states), old.states(u), strict=True))
        known[LAYER_VOLTAGE] = (scalars[SOLID] - scalars[IONIC])[kind.coupling.contact.nodes]
        for state, values in zip(kind.law.states, kind.states(new), strict=True):
            values[:] = known.get(state.name, 0.0)
    return new
