"""The state of charge at which a cell rests at a given voltage."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from fem_battery.models.porous.model import MacroModel
from fem_battery.models.porous.p2d import COARSEST, Meshes
from fem_battery.parameters.cell import Cell
from fem_battery.protocol import amounts
from fem_battery.protocol.phrases import tidy
from fem_battery.protocol.steps import Samples, Step
from fem_battery.stepping.march import March
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import naming

MEASURED = "measured"
# A voltage up to this far outside the cell's range is taken as the end of the range.
_NEAR = 0.02  # V
# A log's first sample is at rest below this C-rate.
_RESTING = 0.01
# The voltage is a poor guide if a millivolt moves the SOC by more than this.
_FLAT = 0.02


def read_start(words: str) -> float | str:
    """The number in "80%"; or else the words, if they are a voltage or "measured"."""
    with naming("soc"):
        if (soc := amounts.read_soc(words := tidy(words))) is not None:
            return soc
    if words.lower() == MEASURED:
        return MEASURED
    with contextlib.suppress(InputError):
        if amounts.read_load(words)[1] == "V":
            return words
    raise InputError(
        f"soc is {words!r:.60}; expected a number from 0 to 1, a voltage such as '3.7 V', or "
        f"{MEASURED!r} for the first voltage in a file that is followed."
    )


def soc_at_rest(meshes: Meshes, words: str, first: Step | None) -> tuple[float, list[str]]:
    """The SOC that ``read_start``'s words stand for, before this ``first`` step; and notes on it.

    The voltage is the model's own, so it allows for the temperature, the kinetics and any blend.
    """
    from scipy.optimize import brentq

    cell, cautions = meshes.start, list[str]()
    if words == MEASURED:
        volts = _first_voltage(first, cell.capacity, cautions)
    else:
        volts = amounts.read_load(words)[0]
    model = meshes.model(COARSEST)
    march = March.of(model, model.initial_state(cell), 1e-7)

    def voltage(soc: float) -> float:
        march.stepper.u[:] = model.initial_state(replace(cell, soc=soc))
        return march.voltage_at_rest()

    with contextlib.closing(march.stepper.newton.loop), naming(f"soc is {words!r}"):
        empty, full = voltage(0.0), voltage(1.0)
        if not empty - _NEAR <= volts <= full + _NEAR:
            raise InputError(
                f"the cell rests between {empty:.4f} V at SOC 0 and {full:.4f} V at SOC 1, and "
                f"never at {volts:.6g} V."
            )
        if empty < volts < full:
            soc = float(brentq(lambda soc: voltage(soc) - volts, 0, 1, xtol=1e-13))
        else:
            soc, nearest = (0.0, empty) if volts <= empty else (1.0, full)
            if abs(nearest - volts) > 1e-6:
                cautions.append(
                    f"The cell cannot rest at {volts:.6g} V. It starts at SOC {soc:g}, which is "
                    f"{nearest:.4f} V."
                )
        low, high = max(soc - _FLAT, 0.0), min(soc + _FLAT, 1.0)
        if abs(voltage(high) - voltage(low)) < 1e-3 * (high - low) / _FLAT:
            cautions.append(
                f"The open-circuit voltage is nearly flat at {volts:.6g} V: a millivolt moves the "
                f"SOC by more than {_FLAT:g}. Give the SOC itself, if you know it."
            )
    for caution in cautions:
        warn(caution)
    return soc, [f"A rest voltage of {volts:.6g} V gives the SOC {soc:.4f}.", *cautions]


def rest_voltage(model: MacroModel, cell: Cell) -> float:
    """That of the ``model`` at this cell's SOC."""
    march = March.of(model, model.initial_state(cell), 1e-7)
    with contextlib.closing(march.stepper.newton.loop):
        return march.voltage_at_rest()


def _first_voltage(step: Step | None, capacity: float, cautions: list[str]) -> float:
    samples = step.load if step else None
    if step and isinstance(samples, Samples) and step.unit == "V":
        return float(samples.values[0])
    voltage = getattr(samples, "voltage", None)
    if not step or not isinstance(samples, Samples) or voltage is None or np.isnan(voltage[0]):
        raise InputError(
            f"soc is {MEASURED!r}, which needs a first step that follows a file, with a voltage in "
            "its first row."
        )
    rate = samples.values[0] / {"C": 1, "A": capacity, "W": capacity * voltage[0]}[step.unit]
    if not math.isclose(rate, 0, abs_tol=_RESTING):
        cautions.append(
            f"The first row of {step.text!r} is under a load of {abs(rate):.2g}C, so its voltage "
            f"is not a rest voltage, and the SOC is too {'low' if rate > 0 else 'high'}."
        )
    return float(voltage[0])
