"""What a BPX file says of a cell's past: its hysteresis and its degradation.

The standard gives no equations for either, so ``docs/reference/bpx.md`` says how they are read.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_battery.parameters.cell import Cell
from fem_battery.parameters.degradation import degraded
from fem_battery.parameters.expression import Expression
from fem_battery.parameters.hysteresis import Hysteresis
from fem_battery.parameters.laws import Law, Table, evaluate, knots
from fem_battery.support.errors import InputError
from fem_battery.text.reading import Fields, naming

BRANCHES = {"lithiation": "OCP (lithiation) [V]", "delithiation": "OCP (delithiation) [V]"}
DECAY = "OCP hysteresis decay constant"
INITIAL_STATE = "Initial hysteresis state: {} electrode"
# Branches with no decay constant switch with the current. This one takes 1% of the stoichiometry.
SWITCHING = 200.0


def user_defined_branches(side: str, kind: int, kinds: int) -> dict[str, str]:
    """PyBaMM's names for them, which the standard's own example has."""
    phase = "" if kinds == 1 else {0: "Primary: ", 1: "Secondary: "}.get(kind, f"{kind + 1}: ")
    return {name: f"{phase}{side} electrode {name} OCP [V]" for name in BRANCHES}


def for_each_kind(fields: Fields, key: str, names: Sequence[str], **limits: float) -> list[float]:
    """One number for a whole electrode, or one for each name in its blend. By default, zero."""
    if not isinstance(fields.get(key, 0.0), dict):
        return [fields.number(key, 0.0, **limits)] * len(names)
    table = fields.table(key)
    values = [table.number(name, 0.0, **limits) for name in names]
    table.finish()
    return values


def mean_of_branches(hysteresis: Hysteresis) -> Law:
    """In a form that BPX can hold again."""
    laws = hysteresis.lithiation, hysteresis.delithiation
    if not (corners := knots(*laws)):
        texts = [law.text if isinstance(law, Expression) else repr(law) for law in laws]
        return Expression("(({}) + ({})) / 2".format(*texts))
    if not all(isinstance(law, Table) for law in laws):
        corners += np.linspace(1e-7, 1 - 1e-7, 2001).tolist()
    x = np.unique(corners)
    values = [law.extrapolate(x) if isinstance(law, Table) else evaluate(law, x) for law in laws]
    return Table(x.tolist(), np.mean(values, axis=0).tolist())


def read_degradation(fields: Fields, cell: Cell, names: dict[str, list[str]]) -> Cell:
    """The cell after these losses, with notes of how they were read. ``names`` are its kinds'."""
    lithium = fields.number("LLI", 0.0, least=0)
    keys = {name: f"LAM: {name.capitalize()} electrode" for name in cell.electrodes}
    material = {name: for_each_kind(fields, keys[name], names[name], least=0) for name in keys}
    fields.finish()
    greatest = {"LLI": lithium} | {keys[name]: max(material[name]) for name in keys}
    for key, value in greatest.items():
        if value >= 1:
            raise InputError(
                f"{fields.name(key)} has {value:g}, but it is read as a fraction, below 1. If that "
                f"is a percentage, write {value / 100:g}."
            )
    if not any(greatest.values()):
        return cell
    with naming(fields.where):
        aged = degraded(cell, lithium, material)
    noted = {}
    for name, electrode in aged.electrodes.items():
        lost = ", ".join(f"{100 * each:.4g}%" for each in material[name])
        limits = ", ".join(
            f"{each.material.min_stoichiometry:.4f} to {each.material.max_stoichiometry:.4f}"
            for each in electrode.particles
        )
        note = (
            f"BPX's Degradation is read as fractions: the cell has lost {100 * lithium:.4g}% of "
            f"its particles' lithium, and this electrode {lost} of its active volume and area. "
            f"Between the cut-offs, its stoichiometry now runs from {limits}."
        )
        noted[name] = replace(electrode, notes=(*electrode.notes, note))
    return replace(aged, **noted)  # type: ignore[arg-type]
