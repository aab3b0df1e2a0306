"""Which of a table's columns hold a spectrum, with what signs and in what units."""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.sheets import Sheet

_Z = "(?:z|impedance|imp)"
# Each matches a whole label, in lower case and with no unit, spaces or brackets.
_LABELS = {
    "frequency": "(?:applied|test|eis)?(?:f|freqs?|frequency|frequencies|frequenz|频率|周波数)"
    "|omega|ω|angularfrequency",
    "real": f"{_Z}?(?:re|real|realpart|realteil)(?:of)?{_Z}?|{_Z}'a?|zr|z1",
    "imaginary": f"{_Z}?(?:im|imag|img|imaginary|imaginarypart|imaginärteil)(?:of)?{_Z}?"
    f"|{_Z}''b?|zi|z2",
    "modulus": rf"\|z\||{_Z}|{_Z}?(?:mod|modulus|mag|magnitude|abs|absolute)(?:of)?{_Z}?",
    "phase": f"{_Z}?(?:phase|phz|phaseangle|angle|arg|theta|phi|φ|θ)(?:of)?{_Z}?",
    "soc": "soc|stateofcharge",
}
_UNIT = re.compile(
    r"(?:[\s_/,(\[]+(?:in )?|^|(?<=['|)]))(?P<unit>(?:milli|micro|kilo|[mμuk])? ?(?:ohms?|ω|hz)"
    r"(?P<per>[\s.*·_/-]*c?m\^?2?)?|rad/s|deg(?:rees?)?|°|rad(?:ians?)?|%)[\s)\]]*$",
    re.IGNORECASE,
)
_OTHER_UNIT = re.compile(r"\s*(?:\[(?P<square>.*)\]|/(?P<slash>.*)|\((?P<round>[^zab].*)\))$", re.I)
_MINUS = re.compile(r"\s*(?:[-–—]|minus|neg(?:ative|\b|(?=[_iz])))", re.IGNORECASE)
_PREFIXES = {"": 1, "m": 1e-3, "μ": 1e-6, "u": 1e-6, "k": 1e3, "K": 1e3, "M": 1e6}
_PREFIXES |= {"milli": 1e-3, "micro": 1e-6, "kilo": 1e3}
_SCALED = re.compile(r"(.*?) ?(ohms?|ω|hz)", re.IGNORECASE)
_EXPECTED = (
    "Expected labels such as 'Frequency [Hz]', 'Re Z [Ohm]' and 'Im Z [Ohm]' or '-Im Z [Ohm]', or "
    "'|Z| [Ohm]' and 'Phase [deg]'."
)


class NoSpectrum(InputError):
    """The table lacks a column that a spectrum needs."""


class Role(NamedTuple):
    name: str
    sign: int
    unit: str


class Points(NamedTuple):
    """A table's rows that have a frequency, in their order."""

    frequency: Array
    z: NDArray[np.complex128]
    soc: Array | None
    name: str
    notes: tuple[str, ...]


def role_of(text: str) -> Role | None:
    """What a column of this label holds."""
    text = unicodedata.normalize("NFKC", text[:100].replace("´", "'")).strip()
    text, unit = re.sub('["”“]', "''", re.sub("[′’‘`]", "'", text)), ""
    if (match := _UNIT.search(text)) and text != "ω":
        text, unit = text[: match.start()], match["unit"]
    elif match := _OTHER_UNIT.search(text):
        text, unit = text[: match.start()], match[match.lastgroup or 0].strip()
    minus = _MINUS.match(text)
    label = re.sub(r"[-\s_.(){}]", "", text[minus.end() if minus else 0 :]).lower()
    name = next((name for name, pattern in _LABELS.items() if re.fullmatch(pattern, label)), None)
    if label in ("omega", "ω", "angularfrequency"):
        unit = unit or "rad/s"
    if not label and unit.lower().endswith("hz"):
        name = "frequency"
    return Role(name, -1 if minus else 1, unit) if name else None


def read_points(sheet: Sheet, name: str) -> Points:
    notes, columns = list(sheet.notes), _columns(sheet)
    if not sheet.header:
        notes.append("It has no labels, so its columns are taken as Hz, Re Z and Im Z in Ω.")
    frequency = _values(sheet, *columns["frequency"])
    # A cycler's log has rows with no frequency, or with zero, between its spectra.
    kept = np.nan_to_num(frequency) != 0
    if not kept.all():
        notes.append(f"Rows with no frequency are left out: {np.sum(~kept)}.")
    if not kept.any():
        raise InputError(f"{sheet.path}: no row has a frequency.")
    if (frequency < 0).any():
        raise InputError(f"{sheet.place(int(np.argmax(frequency < 0)))}: a frequency is negative.")

    def read(role: str) -> Array:
        values = _values(sheet, *columns[role])
        return sheet.checked(columns[role][0], np.where(kept, values, 0.0))[kept]

    if "phase" not in columns:
        units = [columns[role][1].unit for role in ("real", "imaginary")]
        if any(units) and not all(units):
            raise InputError(f"{sheet.path}: only one part of Z has a unit. Give both, or neither.")
        z = read("real") + 1j * read("imaginary")
    else:
        phase, (index, role) = read("phase"), columns["phase"]
        if not role.unit and np.abs(phase).max() <= math.radians(math.pi):
            raise InputError(
                f"{sheet.path}: {sheet.title(index)} may be in degrees or radians; add [deg] or "
                "[rad] to its label."
            )
        z = read("modulus") * np.exp(1j * phase)
    if not np.isfinite(z).all() or not z.all():
        raise InputError(f"{sheet.path}: an impedance is zero, or past all range.")
    soc = read("soc") if "soc" in columns else None
    if soc is not None and soc.max() > 1.5:
        soc = soc / 100
    return Points(frequency[kept], z, soc, name, tuple(notes))


def _columns(sheet: Sheet) -> dict[str, tuple[int, Role]]:
    """Those that will be read: the parts of Z, or else its modulus and phase."""
    if not sheet.header and sheet.width != 3:
        raise NoSpectrum(f"{sheet.path}: its {sheet.width} columns have no labels. {_EXPECTED}")
    roles = list(map(role_of, sheet.header or ("f", "Re", "Im")))
    found: dict[str, list[tuple[int, Role]]] = {name: [] for name in _LABELS}
    for index, role in enumerate(roles):
        # Gamry's "Im [A]" is a current.
        if role and not (role.name == "imaginary" and role.unit in ("A", "mA")):
            found[role.name].append((index, role))
    parts = ("real", "imaginary") if found["real"] and found["imaginary"] else ("modulus", "phase")
    if not all(found[name] for name in ("frequency", *parts)):
        labels = ", ".join(map(sheet.title, range(min(sheet.width, 8))))
        lacking = "impedance" if found["frequency"] else "frequency"
        raise NoSpectrum(f"{sheet.path}: found no {lacking} among {labels}. {_EXPECTED}")
    columns = {name: found[name][0] for name in ("frequency", *parts, "soc") if found[name]}
    for name, first in columns.items():
        for other in found[name][1:]:
            one, two = (_values(sheet, *each) for each in (first, other))
            if not np.allclose(one, two, rtol=1e-3, atol=0, equal_nan=True):
                names = " and ".join(sheet.title(index) for index, _ in (first, other))
                raise InputError(f"{sheet.path}: cannot choose between {names}; remove one.")
    return columns


def _values(sheet: Sheet, index: int, role: Role) -> Array:
    """In Hz, Ω or radians; NaN where a cell is empty."""
    unit, scale = role.unit.lower(), None
    if role.name == "phase":
        scale = 1.0 if unit.startswith("rad") else None
        scale = math.radians(1) if unit in ("", "°") or unit.startswith("deg") else scale
    elif role.name == "soc":
        scale = {"": 1.0, "-": 1.0, "%": 0.01}.get(unit)
    elif not unit:
        scale = 1.0
    elif role.name == "frequency" and unit == "rad/s":
        scale = 1 / (2 * math.pi)
    elif (match := _SCALED.fullmatch(role.unit)) and unit.endswith("hz") == (
        role.name == "frequency"
    ):
        prefix = match[1].lower() if match[1][1:] else match[1]
        # A capital M may be a milli that some program has changed, and no cell has megohms.
        scale = None if prefix == "M" and match[2] != "Hz" else _PREFIXES.get(prefix)
    if scale is None:
        wanted = {"frequency": "Hz, mHz or kHz", "phase": "deg or rad", "soc": "% or no unit"}
        raise InputError(
            f"{sheet.path}: the column {sheet.title(index)} is in {role.unit!r}; expected "
            f"{wanted.get(role.name, 'Ohm, mOhm or kOhm, for the whole cell')}."
        )
    with np.errstate(over="ignore"):
        return sheet.checked(index, role.sign * scale * sheet.column(index, gaps=True), gaps=True)
