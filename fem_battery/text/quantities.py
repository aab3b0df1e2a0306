"""What a table's column may measure, and how people and cyclers write its label and unit."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

_UNIT_IN_BRACKETS = re.compile(r"(.*?)[\[(]([^\[(]*)[\])]")
_UNIT_AFTER_SLASH = re.compile(r"(.*?)/(.*)")
_REFERENCE = re.compile(r" vs\b.*")  # as in "V vs. Li/Li+"
_BETWEEN_WORDS = re.compile(r" in |[ _,]+")
_PREFIXES = ("m", "u", "µ", "n", "k", "milli", "micro", "nano", "kilo", "per")
# "m Amps" is not a column of amperes whose label is m; but in "I_m_A", m may be part of the label.
_PREFIX_APART = re.compile(
    r"^m[ _](?=[avws]$)|(?<![^ _])(?:m[ _](?=amps$)|milli[ _](?=(?:amps|[avws])$))", re.IGNORECASE
)
_SECONDS_AS_PICTURE = re.compile(r"s+[.,][xsf0]+")  # as in Digatron's "ss.xxx"


@dataclass(frozen=True)
class Quantity:
    """Its usual labels, best first and without spaces, and each unit's value in SI."""

    labels: tuple[str, ...]
    units: Mapping[str, float]

    def scale(self, unit: str) -> float | None:
        """The value of a unit, in any case; None if it is not one of these."""
        scales = {name.lower(): scale for name, scale in self.units.items()}
        return None if unit == "MW" else scales.get(unit.lower())

    def symbol(self, scale: float) -> str:
        return next(name for name in self.units if self.units[name] == scale)


def _spelt(*names: str) -> dict[str, float]:
    """A unit's names, in the singular and the plural, alone and after "milli" and "micro"."""
    prefixes = {"": 1, "milli": 1e-3, "micro": 1e-6}
    return {p + name + s: x for p, x in prefixes.items() for name in names for s in ("", "s")}


# In Chinese (both scripts), Japanese, Korean, Russian, Polish and German.
_TIME_ABROAD = ("总时间", "测试时间", "时间", "時間", "시간", "время", "czas", "zeit")
_CURRENT_ABROAD = ("电流", "電流", "전류", "ток", "prąd", "strom")
_VOLTAGE_ABROAD = ("电压", "電壓", "電圧", "전압", "напряжение", "napięcie", "spannung")
_ABROAD = (
    *_TIME_ABROAD,
    *_CURRENT_ABROAD,
    *_VOLTAGE_ABROAD,
    "容量",
    "温度",
    "溫度",
    "용량",
    "온도",
)
FOREIGN_LABELS = [label for label in _ABROAD if not label.isascii()]

TIME = Quantity(
    # Beside one of the longer labels, a plain "time" starts again at each of the cycler's steps.
    (
        *("testtime", "totaltime", "cumulativetime", "elapsedtime", "progtime", "runtime"),
        *("time", "t", *_TIME_ABROAD),
    ),
    {"s": 1, "ms": 1e-3, "min": 60, "h": 3600, "d": 86400, "sec": 1, "secs": 1, "mins": 60}
    | {"hr": 3600, "hrs": 3600, "minute": 60, "hour": 3600, "day": 86400}
    | {"minutes": 60, "hours": 3600, "days": 86400, **_spelt("second")}
    | {"с": 1, "мин": 60, "ч": 3600, "秒": 1, "分": 60, "초": 1, "분": 60},
)
CURRENT = Quantity(
    ("current", "i", "<i>", "amps", *_CURRENT_ABROAD),
    {"A": 1, "mA": 1e-3, "µA": 1e-6, "uA": 1e-6, "kA": 1e3, "mAmps": 1e-3}
    | {"А": 1, "мА": 1e-3, **_spelt("amp", "ampere")},
)
C_RATE = Quantity(("crate",), {"C": 1})
POWER = Quantity(
    ("power", "p"), {"W": 1, "mW": 1e-3, "µW": 1e-6, "uW": 1e-6, "kW": 1e3, **_spelt("watt")}
)
VOLTAGE = Quantity(
    # With a reference electrode, EC-Lab's Ewe is one electrode's potential and not the cell's.
    (
        *("voltage", "terminalvoltage", "cellvoltage", "volts", "potential", "ocp", "ocv"),
        *("u", "v", "ecell", "eweece", "ewe", "<ewe>", "vf", "ucell", "vcell", *_VOLTAGE_ABROAD),
    ),
    {"V": 1, "mV": 1e-3, "В": 1, "мВ": 1e-3, **_spelt("volt")},
)
CHARGE = Quantity(
    (),
    {
        prefix + name: 3600 * scale
        for name in (
            *("Ah", "A.h", "A h", "A·h", "A*h", "A-h", "Ahr", "Amphr", "Amp-hr", "А·ч", "Ач"),
            *("Amphours", "Amp-hours", "Amp hours"),
        )
        for prefix, scale in (("", 1), ("m", 1e-3), ("µ", 1e-6), ("u", 1e-6), ("м", 1e-3))
    },
)
LENGTH = Quantity(
    ("z", "radius", "diameter"),
    {"m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "um": 1e-6, "nm": 1e-9},
)
# These only show which row is a header. In their units, ``spectrum_columns`` tells M from m.
_OF_SPECTRA = Quantity(
    ("frequency", "freq"), dict.fromkeys(("Hz", "kHz", "Ohm", "Ohms", "mOhm", "Ω", "mΩ"), 1)
)
_QUANTITIES = (TIME, CURRENT, C_RATE, POWER, VOLTAGE, CHARGE, LENGTH, _OF_SPECTRA)
_LABELS = {label for quantity in _QUANTITIES for label in quantity.labels}
UNITS = {unit.lower() for quantity in _QUANTITIES for unit in quantity.units}


@lru_cache(maxsize=4096)
def label_and_unit(text: str) -> tuple[str, str]:
    """Split "Time [s]", "Current (mA)", "I/mA" or "cell_voltage_V".

    The label is in lower case, with nothing between its words.
    """
    # This makes the wide brackets and letters of Chinese and Japanese plain.
    text = unicodedata.normalize("NFKC", text[:200]).replace("\u03bc", "µ")
    text = _PREFIX_APART.sub("m", text.strip())
    words = _BETWEEN_WORDS.split(text)
    if match := _UNIT_IN_BRACKETS.fullmatch(text) or _UNIT_AFTER_SLASH.fullmatch(text):
        label, unit = match[1], match[2].strip()
    elif len(words) > 1 and words[-1].lower() in UNITS:
        # The last word of "capacity_A_h" or of "current_u_A" is not the whole unit.
        compound = len(words) > 2 and (words[-2].lower() in UNITS or words[-2].lower() in _PREFIXES)
        label, unit = "".join(words[: -1 - compound]), " ".join(words[-1 - compound :])
    else:
        label, unit = text, text if text.lower() in UNITS else ""
    unit = "s" if _SECONDS_AS_PICTURE.fullmatch(unit) else _REFERENCE.sub("", unit)
    return re.sub(r"[-_\s]", "", label).lower(), unit


def names_a_quantity(text: str) -> bool:
    label, unit = label_and_unit(text)
    return label in _LABELS or unit.lower() in UNITS
