"""What a table's column may measure, and how people and cyclers write its label and unit."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

# h:mm:ss, perhaps after the days: "1d 02:03:04", "1 days 02:03:04" or "1.02:03:04".
CLOCK = re.compile(
    r"(?:(\d{1,6})(?:d ?| days?,? |\.))?(\d{1,9}):(\d\d):(\d\d(?:[.,]\d+)?)", re.ASCII
)
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*", re.ASCII)
_UNIT_IN_BRACKETS = re.compile(r"(.*?)[\[(]([^\[(]*)[\])]")
_UNIT_AFTER_SLASH = re.compile(r"(.*?)/(.*)")
_REFERENCE = re.compile(r" vs\b.*")  # as in "V vs. Li/Li+"
_LAST_WORD = re.compile(r"(.+?)(?: in |[ _,]+)(\w+)")
# "m Amps" is not a column of amperes whose label is m; but in "I_m_A", m is part of the label.
_PREFIX_APART = re.compile(
    r"^m[ _](?=[avws]$)|(?<![^ _])(?:m[ _](?=amps$)|milli[ _](?=(?:amps|[avws])$))", re.IGNORECASE
)


@dataclass(frozen=True)
class Quantity:
    """Its usual labels, best first and without spaces, and each unit's value in SI."""

    labels: tuple[str, ...]
    units: Mapping[str, float]


TIME = Quantity(
    # Beside one of the longer labels, a plain "time" starts again at each of the cycler's steps.
    ("testtime", "totaltime", "cumulativetime", "elapsedtime", "progtime", "time", "t"),
    {"s": 1, "ms": 1e-3, "min": 60, "h": 3600, "d": 86400, "sec": 1, "secs": 1, "mins": 60}
    | {"hr": 3600, "hrs": 3600, "second": 1, "minute": 60, "hour": 3600, "day": 86400}
    | {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400},
)
CURRENT = Quantity(
    ("current", "i", "<i>", "amps"),
    {"A": 1, "mA": 1e-3, "µA": 1e-6, "uA": 1e-6, "kA": 1e3, "amps": 1, "mAmps": 1e-3},
)
C_RATE = Quantity(("crate",), {"C": 1})
POWER = Quantity(("power", "p"), {"W": 1, "mW": 1e-3, "µW": 1e-6, "uW": 1e-6, "kW": 1e3})
VOLTAGE = Quantity(
    # With a reference electrode, EC-Lab's Ewe is one electrode's potential and not the cell's.
    (
        *("voltage", "terminalvoltage", "cellvoltage", "volts", "potential", "ocp", "ocv"),
        *("u", "v", "ecell", "eweece", "ewe", "<ewe>"),
    ),
    {"V": 1, "mV": 1e-3, "volts": 1},
)
LENGTH = Quantity(
    ("z", "radius", "diameter"),
    {"m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "um": 1e-6, "nm": 1e-9},
)
_QUANTITIES = (TIME, CURRENT, C_RATE, POWER, VOLTAGE, LENGTH)
_LABELS = {label for quantity in _QUANTITIES for label in quantity.labels}
UNITS = {unit.lower() for quantity in _QUANTITIES for unit in quantity.units}


def label_and_unit(text: str) -> tuple[str, str]:
    """Split "Time [s]", "Current (mA)", "I/mA" or "voltage_V".

    The label is in lower case, with nothing between its words.
    """
    text = _PREFIX_APART.sub("m", text[:200].strip())
    if match := _UNIT_IN_BRACKETS.fullmatch(text) or _UNIT_AFTER_SLASH.fullmatch(text):
        label, unit = match[1], match[2].strip()
    elif (match := _LAST_WORD.fullmatch(text)) and match[2].lower() in UNITS:
        label, unit = match[1], match[2]
    else:
        label, unit = text, text if text.lower() in UNITS else ""
    return re.sub(r"[-_\s]", "", label).lower(), _REFERENCE.sub("", unit)


def names_a_quantity(text: str) -> bool:
    label, unit = label_and_unit(text)
    return label in _LABELS or unit.lower() in UNITS


def seconds(text: str) -> float:
    """The value of h:mm:ss or of an ISO date and time; NaN for anything else."""
    if clock := CLOCK.fullmatch(text):
        hours = 24 * int(clock[1] or 0) + int(clock[2])
        return 3600 * hours + 60 * int(clock[3]) + float(clock[4].replace(",", "."))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
