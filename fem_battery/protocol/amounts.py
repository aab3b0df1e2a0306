"""The values in a step's phrase: loads, limits, times and temperatures, each with its unit."""

import math
import re

from fem_battery.protocol.steps import ANODE, Limit, LimitUnit, LoadUnit
from fem_battery.support.errors import InputError, suggest, warn
from fem_battery.text.quantities import C_RATE, CURRENT, POWER, TIME, VOLTAGE
from fem_battery.text.reading import check_number

NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
TEMPERATURE = rf"({NUMBER}) ?(?:(?:o|°|º|deg) ?C|℃|(K))"

_OHMS = {"Ohm": 1, "Ohms": 1, "Ω": 1, "mOhm": 1e-3, "mΩ": 1e-3, "kOhm": 1e3, "kΩ": 1e3}
_LOADS: dict[LoadUnit, dict[str, float]] = {
    "A": dict(CURRENT.units),
    "C": dict(C_RATE.units),
    "V": dict(VOLTAGE.units),
    "W": dict(POWER.units),
    "Ohm": _OHMS,
}
_CHARGE = rf"({NUMBER}) ?(m?)A[ .]?h"
_SOC = rf"({NUMBER}) ?(%?)"
_NAMED = re.compile(
    r"(?:the )?(anode potential|SOC|temperature|voltage|current|charge)?"
    r" ?(?:([<>])=?|=|is )? ?(.*)",
    re.IGNORECASE,
)
_NAMES: dict[LimitUnit, str] = {"V": "voltage", "A": "current", "C": "current", "Ah": "charge"}
_NAMES |= {"K": "temperature", "SOC": "soc"}
_WARM = 20  # a limit of so many C is more likely in degrees than a C-rate


def read_duration(words: str) -> float:
    value, unit = _number_and_unit(words, "10 minutes")
    scale = {**TIME.units, "m": 60}.get(unit.lower())
    if scale is None:
        known = ["seconds", "minutes", "hours", "days"]
        raise InputError(f"{unit!r} is not a unit of time. {suggest(unit, known)}")
    if not 0 < value * scale < math.inf:
        raise InputError(f"the duration is {words}; it must be positive and finite.")
    return value * scale


def is_duration(words: str) -> bool:
    """Whether its unit is one of time."""
    match = re.fullmatch(rf"{NUMBER} ?([a-z]+)", words, re.IGNORECASE)
    return bool(match and match[1].lower() in TIME.units)


def read_temperature(words: str) -> float | None:
    """In kelvin, of "35 oC" or "308 K"; None if it is no temperature."""
    match = re.fullmatch(TEMPERATURE, words, re.IGNORECASE)
    if not match:
        return None
    kelvin = float(match[1]) + (0 if match[2] else 273.15)
    return check_number(f"{words}, in kelvin,", kelvin, least=150, most=600)


def read_load(words: str, units: str = "A, mA, C, V, mV, W, mW and Ohm") -> tuple[float, LoadUnit]:
    """The value of "200 mA", "2C", "C/50", "4.2 V", "5 W" or "20 Ohm". An error lists ``units``."""
    if fraction := re.fullmatch(rf"({NUMBER})? ?C ?/ ?({NUMBER})", words, re.IGNORECASE):
        rate = float(fraction[1] or 1) / float(fraction[2]) if float(fraction[2]) else math.inf
        words = f"{rate!r} C" if math.isfinite(rate) else words
    value, name = _number_and_unit(words, "1.5 A, 2C, C/20, 4.2 V or 5 W")
    for unit, scales in _LOADS.items():
        for known, scale in scales.items():
            # A capital M would be mega, so it is not taken for milli.
            if name.lower() == known.lower() and name[0] != "M" and math.isfinite(value * scale):
                return value * scale, unit
    raise InputError(f"cannot read {words!r}; the units are {units}.")


def read_limit(words: str) -> Limit:
    """Of "2.5 V", "> 2 A", "80% SOC", "0.5 Ah", "40 oC" or "anode potential < 0 V"."""
    match = _NAMED.fullmatch(words)
    assert match  # each part is optional
    name, direction = (match[1] or "").lower(), {"<": -1, ">": 1}.get(match[2], 0)
    value, unit = _amount(f"{match[3]} SOC" if name == "soc" else match[3])
    if unit in ("W", "Ohm"):
        raise InputError(
            f"'until {words}': a limit is a voltage, a current, a C-rate, an SOC, a charge, a "
            "temperature or the anode potential."
        )
    if name == "anode potential" and unit == "V":
        return Limit(value, ANODE, direction)
    if name not in ("", _NAMES[unit]):
        raise InputError(f"'until {words}': {match[3]} is not a value of the {name}.")
    if unit in ("A", "C", "Ah") and value <= 0:
        size = f"the {_NAMES[unit]}'s size"
        raise InputError(f"'until {words}': the limit is on {size}, so it is positive.")
    if unit == "C" and value >= _WARM and not name:
        warn(f"The limit {words!r} is read as a C-rate. For a temperature, write '{value:g} oC'.")
    if unit == "Ah" and direction < 0:
        raise InputError(f"'until {words}': the charge that has passed starts at zero, and grows.")
    return Limit(value, unit, 1 if unit == "Ah" else direction)


def read_soc(words: str) -> float | None:
    """Of "80%" or "0.8"; None if it is neither."""
    match = re.fullmatch(_SOC, words, re.IGNORECASE)
    if not match:
        return None
    soc = float(match[1]) / (100 if match[2] else 1)
    if not 0 <= soc <= 1:
        raise InputError(f"the SOC is {words}; it must be from 0 to 1, or from 0% to 100%.")
    return soc


def _amount(words: str) -> tuple[float, LimitUnit]:
    if words.upper().endswith("SOC") and (soc := read_soc(words[:-3].strip())) is not None:
        return soc, "SOC"
    if words.endswith("%"):
        raise InputError(f"cannot read {words!r}; say of what, as in '{words} SOC'.")
    charge = re.fullmatch(_CHARGE, words, re.IGNORECASE)
    if charge and charge[2] != "M":
        return check_number("the charge", float(charge[1])) * (1e-3 if charge[2] else 1), "Ah"
    if kelvin := read_temperature(words):
        return kelvin, "K"
    return read_load(words, "V, mV, A, mA, C, % SOC, Ah, mAh, oC and K")


def _number_and_unit(words: str, example: str) -> tuple[float, str]:
    match = re.fullmatch(rf"({NUMBER}) ?([a-zµΩ]+)", words.strip(), re.IGNORECASE)
    if not match:
        hint = " Write decimals with a point." if re.search(r"\d,\d", words) else ""
        raise InputError(f"cannot read {words!r}; expected a value such as {example}.{hint}")
    return float(match[1]), match[2]
