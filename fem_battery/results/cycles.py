"""What each cycle of a run passed, and what the cell had lost by its end."""

from collections.abc import Mapping, Sequence

import numpy as np

from fem_battery.results.columns import LAM, LITHIUM_LOSSES, POROSITY, SEI_THICKNESS
from fem_battery.support.arrays import Array

CAPACITY, RESISTANCE, CHECK_UP = "Discharge capacity [A.h]", "Resistance [Ohm]", "Check-up"
# Those of them that a run has are given as they stand at each cycle's end.
_MEANS = [
    f"{e} {name}" for e in ("Negative", "Positive") for name in (LAM, SEI_THICKNESS, POROSITY)
]
_AT_THE_END = *LITHIUM_LOSSES, *_MEANS


def discharged(charge: Array) -> float:
    """All that a column of discharge capacity rose by. As on a cycler, charging takes none off."""
    return float(np.maximum(np.diff(charge), 0).sum())


def resistance(series: Mapping[str, Array]) -> float:
    """-dV/dI over the largest jump in the current between two steps; NaN if there is none.

    Of jumps within 1% of each other, it is the first, so that every cycle picks the same one.
    """
    current, voltage = series["Current [A]"], series["Voltage [V]"]
    jumps = abs(np.diff(current)) * (np.diff(series["Step"]) != 0)
    if not jumps.max(initial=0) > 1e-3 * abs(current).max():
        return np.nan
    row = np.argmax(jumps > 0.99 * jumps.max())
    return float((voltage[row] - voltage[row + 1]) / (current[row + 1] - current[row]))


def tabulate_cycles(
    numbers: Sequence[int], check_ups: Sequence[bool], cycles: Sequence[Mapping[str, Array]]
) -> dict[str, Array]:
    """From each cycle's number, whether it is a check-up, and its time series."""
    charges = [series[CAPACITY] for series in cycles]
    table = {
        "Cycle": numbers,
        "End time [s]": [series["Time [s]"][-1] for series in cycles],
        CAPACITY: [discharged(each) for each in charges],
        "Charge capacity [A.h]": [discharged(-each) for each in charges],
        RESISTANCE: [resistance(series) for series in cycles],
    }
    if any(check_ups):
        table[CHECK_UP] = list(map(int, check_ups))
    for name in _AT_THE_END:
        if cycles and name in cycles[0]:
            table[name] = [series[name][-1] for series in cycles]
    return {name: np.array(column) for name, column in table.items()}
