"""A case file's [resolved] table."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from fem_battery.support.errors import InputError
from fem_battery.text.reading import Fields, naming

MODELS = ("resolved", "two-scale")


def read_resolved_model(fields: Fields, model: Any) -> Any:
    """``model`` with the table's settings, if there is one. With it, the default is "resolved"."""
    if "resolved" not in fields:
        return model
    from fem_battery.models.resolved.description import Resolved

    if model not in (None, *MODELS):
        name = getattr(model, "name", model)
        raise InputError(f"{fields.name('resolved')} is for {' or '.join(MODELS)}, not {name!r}.")
    table = fields.table("resolved")
    names = [each.name for each in dataclasses.fields(Resolved) if each.name != "image"]
    given = {name: table.get(name) for name in names if name in table}
    table.finish()
    with naming(table.where):
        return _described(model or "resolved", given)


def keeping_settings(options: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags, with the case's [resolved] table in the model that they name, if it takes one."""
    described = options.get("model")
    if flags.get("model") in MODELS and getattr(described, "name", None) in MODELS:
        return {**flags, "model": _described(flags["model"], vars(described))}
    return dict(flags)


def _described(name: str, settings: Mapping[str, Any]) -> Any:
    from fem_battery.models.resolved.description import Resolved, TwoScale

    return (Resolved if name == "resolved" else TwoScale)(**settings)
