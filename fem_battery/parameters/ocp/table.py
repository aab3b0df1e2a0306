"""A measured open-circuit potential, from a table."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.errors import InputError
from fem_battery.text.quantities import VOLTAGE, Quantity
from fem_battery.text.tables import read_table

STOICHIOMETRY = Quantity(("stoichiometry", "sto"), {"%": 0.01})


def read_ocp(path: str | Path) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The stoichiometries and the volts, in the file's order."""
    sheet = read_table(path)
    filling, volts = sheet.find(STOICHIOMETRY), sheet.find(VOLTAGE)
    named = filling is not None and volts is not None
    if filling is None or volts is None:
        filling, volts = (1, 0) if volts == 0 else (0, 1)
    x = sheet.column(filling, STOICHIOMETRY if named else None)
    if not (named or sheet.width == 2) or not 0 <= x.min() < x.max() <= 1:
        raise InputError(
            f"{sheet.path}: expected two columns: stoichiometry (0 to 1), and volts. Among more, "
            "label them Stoichiometry and OCP."
        )
    y = sheet.column(volts, VOLTAGE)
    if np.abs(y).max() > 10:
        raise InputError(
            f"{sheet.path}: no potential is that large; for millivolts, put [mV] in the header."
        )
    return x, y
