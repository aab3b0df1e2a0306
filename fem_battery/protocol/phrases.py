"""Steps in an engineer's words, such as "Charge at 1.3 A for 400 seconds or until 4.2 V".

The phrases are PyBaMM's, with more kinds of end, and "Follow FILE" for a load given as a table.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_battery.protocol import amounts
from fem_battery.protocol.followed import READING_OPTIONS, FollowedFile
from fem_battery.protocol.steps import ANODE, Limit, LoadUnit, Step
from fem_battery.support.errors import InputError, suggest, warn
from fem_battery.text.reading import check_kind, check_number, naming

MAX_LENGTH = 2000

_VERBS = ("Discharge", "Charge", "Hold", "Rest", "Follow")
_END = re.compile(r",? ?(?:\bor )?\b(for|until)\b ?|,? or ", re.IGNORECASE)
# The words that may stand anywhere after the verb or the file, by the field of Step that they set.
_SETTINGS = {
    "ambient": rf"\bat ({amounts.TEMPERATURE})(?!\w)",
    "period": r"\(([^()]*) period\)",
    "repeats": r"\b(repeatedly)\b",
    "holds": r"\b(holding at (?:the )?cut-?offs?)\b",
}


def parse_step(text: str, *, folder: str | Path | None = None) -> Step:
    """The step that ``text`` describes. A file's name is taken relative to ``folder``."""
    check_kind("a step", text, str, "text such as 'Rest for 1 h'")
    if len(text) > MAX_LENGTH:
        raise InputError(f"a step is longer than the limit of {MAX_LENGTH} characters.")
    text = text.strip()
    with naming(f"step {text!r}"):
        verb, rest = [*text.split(maxsplit=1), "", ""][:2]
        if verb.capitalize() not in _VERBS:
            raise InputError(f"it starts with {verb!r}. {suggest(verb, _VERBS)}")
        if verb.capitalize() == "Follow":
            return follow_step(text, rest, Path(folder or ""))
        return _constant(text, verb.capitalize(), rest)


def tidy(words: str) -> str:
    """With single spaces, no full stop, and one spelling of micro and of ohm."""
    return " ".join(words.replace("\u03bc", "µ").replace("\u2126", "Ω").split()).removesuffix(".")


def _constant(text: str, verb: str, words: str) -> Step:
    words, settings = _take_settings(words)
    setting, duration, ends = _split_ends(words)
    load, unit = _load(verb, setting)
    if "repeats" in settings:
        raise InputError("'repeatedly' is for a file to follow. To repeat steps, use repeat.")
    holds = _check_holding(settings, unit)
    if (unit in ("V", ANODE) or load == 0 or holds) and duration is None and not ends:
        example = "until C/50" if unit in ("V", ANODE) or holds else "for 10 minutes"
        raise InputError(f"it would never end; add an end such as {example!r}.")

    fixed = () if holds else ("A", "C") if unit in ("A", "C") else (unit,)
    # The voltage and the SOC fall on discharge, and the anode's potential rises. Any load heats.
    discharges = 0 if unit in ("V", ANODE) else (load > 0) - (load < 0)
    decays = -1 if unit in ("V", ANODE) or holds else 0
    usual = {"V": -discharges, "SOC": -discharges, ANODE: discharges, "A": decays, "C": decays}
    usual["K"] = abs(discharges)
    limits = []
    for end in ends:
        limit = amounts.read_limit(end)
        if limit.unit in fixed:
            raise InputError(f"'until {end}' limits the quantity that the step holds fixed.")
        if limit.unit in ("SOC", "Ah") and unit in ("A", "C", "W") and load == 0:
            raise InputError(f"'until {end}' would never be met, since no charge passes.")
        limits.append(Limit(limit.value, limit.unit, limit.direction or usual.get(limit.unit, 0)))
    return Step(text, unit, load, duration, tuple(limits), **settings)


def _load(verb: str, setting: str) -> tuple[float, LoadUnit]:
    """From the words between the verb and the ends."""
    if verb == "Rest":
        if setting:
            raise InputError(f"cannot read {setting!r}; write, for example, 'Rest for 10 minutes'.")
        return 0.0, "A"
    anode = r"((?:the )?anode potential )?" if verb == "Hold" else "()"
    match = re.fullmatch(rf"{anode}at (.*)", setting, re.IGNORECASE)
    if not match:
        example = "4.2 V until C/50" if verb == "Hold" else "1C for 30 minutes"
        raise InputError(f"expected 'at' and a value, as in '{verb} at {example}'.")
    value, unit = amounts.read_load(match[2])
    if verb == "Hold" and unit != "V":
        raise InputError("a hold takes a voltage; for a current or power, say Charge or Discharge.")
    if unit == "V":
        return value, ANODE if match[1] else "V"
    if value < 0:
        raise InputError("the value is negative; 'Charge' or 'Discharge' gives the sign.")
    if unit == "Ohm" and verb == "Charge":
        raise InputError("a resistor can only discharge a cell.")
    if unit == "Ohm" and value == 0:
        raise InputError("the resistance is zero; for a short circuit, give its small resistance.")
    return -value if verb == "Charge" else value, unit


def follow_step(text: str, words: str, folder: Path | Mapping[str, Any]) -> Step:
    """From the ``words`` after "Follow". They name a file in ``folder``, or one of its tables."""
    file = FollowedFile(words, folder)
    words, settings = _take_settings(file.rest)
    unread, duration, ends = _split_ends(words)
    if unread:
        raise InputError(
            f"cannot read {unread!r}. After the file's name may come {READING_OPTIONS}, "
            "'repeatedly', 'holding at cut-offs', 'at' a temperature, 'for' a time and 'until' a "
            "limit."
        )
    limits = tuple(map(amounts.read_limit, ends))
    if "repeats" in settings and duration is None and not limits:
        raise InputError("it might never end; add an end such as 'for 30 minutes' or 'until 3 V'.")
    unit, samples = file.read()
    _check_holding(settings, unit)
    if "repeats" not in settings:
        length = float(samples.time[-1])
        if duration is not None and duration > 1.001 * length:
            note = (
                f"{text!r} stops after {length:.6g} s, where its file ends. To go on for "
                f"{duration:.6g} s, write 'repeatedly' after the file's name."
            )
            warn(note)
            samples = replace(samples, notes=(*samples.notes, note))
        duration = min(duration or math.inf, length)
    return Step(text, unit, samples, duration, limits, **settings)


def _take_settings(words: str) -> tuple[str, dict[str, Any]]:
    """The other words, and the fields of Step that these set."""
    words, settings = tidy(words), dict[str, Any]()
    for name, pattern in _SETTINGS.items():
        found = list(re.finditer(rf",? ?{pattern},?", words, re.IGNORECASE))
        if len(found) > 1:
            raise InputError(f"it has both {found[0][1]!r} and {found[1][1]!r}; keep one.")
        if not found:
            continue
        words, settings[name] = tidy(words.replace(found[0][0], " ")), True
        if name == "ambient":
            settings[name] = amounts.read_temperature(found[0][1])
        elif name == "period":
            settings[name] = check_number(name, amounts.read_duration(found[0][1]), least=1e-12)
    return words, settings


def _check_holding(settings: dict[str, Any], unit: LoadUnit) -> bool:
    if "holds" in settings and unit not in ("A", "C", "W"):
        raise InputError("'holding at cut-offs' is for a current or a power.")
    return "holds" in settings


def _split_ends(words: str) -> tuple[str, float | None, list[str]]:
    """What precedes the ends, the shortest of the durations, and the text of each limit."""
    before, *pieces = _END.split(words)
    durations, limits = [], []
    for keyword, end in zip(pieces[::2], pieces[1::2], strict=True):
        # After a bare "or", the unit tells which it is.
        if keyword.lower() == "for" if keyword else amounts.is_duration(end):
            durations.append(amounts.read_duration(end))
        else:
            limits.append(end)
    return before.strip(), min(durations, default=None), limits
