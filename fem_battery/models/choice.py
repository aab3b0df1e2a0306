"""The models by name. Those in 2D and 3D are slow to load, so each is imported when chosen."""

import typing

from fem_battery.models.porous.p2d import P2D
from fem_battery.models.request import Model
from fem_battery.options.runs import RESOLVED, SPATIAL, check_model
from fem_battery.support.errors import InputError


def choose_model(model: str | Model) -> Model:
    """A description as it is, or the one that a name stands for, with its defaults."""
    if isinstance(model, type):
        raise InputError(f"model is the class {model.__name__}; write {model.__name__}().")
    if hasattr(model, "build"):
        return typing.cast(Model, model)
    name = check_model("model", model)
    if name in SPATIAL:
        from fem_battery.models.porous.spatial import P3D, P4D

        return P3D() if name == P3D.name else P4D()
    if name in RESOLVED:
        from fem_battery.models.resolved.description import Resolved, TwoScale

        return Resolved() if name == Resolved.name else TwoScale()
    return P2D()
