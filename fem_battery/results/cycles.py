"""What each cycle of a run passed."""

from collections.abc import Mapping, Sequence

import numpy as np

from fem_battery.support.arrays import Array

# Those of them that a run has are given as they stand at each cycle's end.
LOSSES = "Plated lithium [A.h]", "Dead lithium [A.h]", "Lithium lost to SEI [A.h]"


def discharged(charge: Array) -> float:
    """All that a column of discharge capacity rose by. As on a cycler, charging takes none off."""
    return float(np.maximum(np.diff(charge), 0).sum())


def tabulate_cycles(numbers: Sequence[int], cycles: Sequence[Mapping[str, Array]]) -> dict:
    """From each cycle's number and its time series."""
    charges = [series["Discharge capacity [A.h]"] for series in cycles]
    table = {
        "Cycle": numbers,
        "End time [s]": [series["Time [s]"][-1] for series in cycles],
        "Discharge capacity [A.h]": [discharged(each) for each in charges],
        "Charge capacity [A.h]": [discharged(-each) for each in charges],
    }
    for name in LOSSES:
        if cycles and name in cycles[0]:
            table[name] = [series[name][-1] for series in cycles]
    return {name: np.array(column) for name, column in table.items()}
