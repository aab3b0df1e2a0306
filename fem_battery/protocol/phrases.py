"""Steps in an engineer's words, such as "Charge at 1.3 A for 400 seconds or until 4.2 V".

The phrases are PyBaMM's, with "Follow FILE" added for a load that is given as a table.
"""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from fem_battery.protocol.followed import READING_OPTIONS, FollowedFile
from fem_battery.protocol.steps import Limit, Step, Unit
from fem_battery.support.errors import InputError, suggest, warn
from fem_battery.text.quantities import C_RATE, CURRENT, POWER, TIME, VOLTAGE, Quantity
from fem_battery.text.reading import check_kind, naming

MAX_LENGTH = 2000

_VERBS = ("Discharge", "Charge", "Hold", "Rest", "Follow")
_QUANTITIES: dict[Unit, Quantity] = {"A": CURRENT, "C": C_RATE, "V": VOLTAGE, "W": POWER}
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_END = re.compile(r",? ?(?:\bor )?\b(for|until)\b ?|,? or ", re.IGNORECASE)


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
            return _follow(text, rest, Path(folder or ""))
        return _constant(text, verb.capitalize(), _tidy(rest))


def parse_steps(steps: str | Step | Iterable[str | Step]) -> tuple[Step, ...]:
    """One step or several, each as a phrase or already parsed."""
    listed = steps if isinstance(steps, Iterable) and not isinstance(steps, str) else [steps]
    protocol = tuple(each if isinstance(each, Step) else parse_step(each) for each in listed)
    if not protocol:
        raise InputError("steps is empty; give at least one, such as 'Charge at 1 mA for 1 hour'.")
    return protocol


def _constant(text: str, verb: str, words: str) -> Step:
    setting, duration, ends = _split_ends(words)
    unit: Unit = "A"
    value = 0.0
    if verb == "Rest" and setting:
        raise InputError(f"cannot read {setting!r}; write, for example, 'Rest for 10 minutes'.")
    if verb != "Rest":
        if not setting.lower().startswith("at "):
            example = "4.2 V until C/50" if verb == "Hold" else "1C for 30 minutes"
            raise InputError(f"expected 'at' and a value, as in '{verb} at {example}'.")
        value, unit = _electrical(setting[3:])
    if verb == "Hold" and unit != "V":
        raise InputError("a hold takes a voltage; for a current or power, say Charge or Discharge.")
    if value < 0 and unit != "V":
        raise InputError("the value is negative; 'Charge' or 'Discharge' gives the sign.")
    if (unit == "V" or value == 0) and duration is None and not ends:
        example = "until C/50" if unit == "V" else "for 10 minutes"
        raise InputError(f"it would never end; add an end such as {example!r}.")
    load = -value if verb == "Charge" and unit != "V" else value

    limits = []
    for end in ends:
        limit = _limit(end)
        if unit != "W" and (limit.unit == "V") == (unit == "V"):
            raise InputError(f"'until {end}' limits the quantity that the step holds fixed.")
        usual = -1 if unit == "V" else 0  # the current decays in a hold
        if limit.unit == "V":
            usual = (load < 0) - (load > 0)  # the voltage falls on discharge
        limits.append(Limit(limit.value, limit.unit, limit.direction or usual))
    return Step(text, unit, load, duration, tuple(limits))


def _follow(text: str, words: str, folder: Path) -> Step:
    file = FollowedFile(words, folder)
    unread, duration, ends = _split_ends(_tidy(file.rest))
    if unread:
        raise InputError(
            f"cannot read {unread!r}. After the file's name may come {READING_OPTIONS}, 'for' a "
            "time and 'until' a limit."
        )
    limits = tuple(_limit(end) for end in ends)
    unit, samples = file.read()
    return Step(text, unit, samples, min(duration or math.inf, float(samples.time[-1])), limits)


def _tidy(words: str) -> str:
    words = " ".join(words.replace("\u03bc", "µ").split()).removesuffix(".")
    if period := re.search(r" ?\([^()]* period\)$", words):
        warn(f"{period[0].strip()} has no effect in a step; set the period for the whole run.")
        return words[: period.start()]
    return words


def _split_ends(words: str) -> tuple[str, float | None, list[str]]:
    """What precedes the ends, the shortest of the durations, and the text of each limit."""
    before, *pieces = _END.split(words)
    durations, limits = [], []
    for keyword, end in zip(pieces[::2], pieces[1::2], strict=True):
        # After a bare "or", the unit tells which it is.
        is_time = keyword.lower() == "for" if keyword else end.split(" ")[-1] in TIME.units
        if is_time:
            durations.append(_duration(end))
        else:
            limits.append(end)
    return before.strip(), min(durations, default=None), limits


def _duration(words: str) -> float:
    value, unit = _number_and_unit(words, "10 minutes")
    scale = {**TIME.units, "m": 60}.get(unit.lower())
    if scale is None:
        known = ["seconds", "minutes", "hours", "days"]
        raise InputError(f"{unit!r} is not a unit of time. {suggest(unit, known)}")
    if not 0 < value * scale < math.inf:
        raise InputError(f"the duration is {words}; it must be positive and finite.")
    return value * scale


def _limit(words: str) -> Limit:
    direction = {"<": -1, ">": 1}.get(words[:1], 0)
    value, unit = _electrical(words[1:].lstrip("= ") if direction else words)
    if unit == "W":
        raise InputError(f"'until {words}': a limit is a voltage, a current or a C-rate.")
    if unit != "V" and value <= 0:
        raise InputError(f"'until {words}': the limit is on the current's size, so it is positive.")
    return Limit(value, unit, direction)


def _electrical(words: str) -> tuple[float, Unit]:
    """The value of "200 mA", "2C", "C/50", "4.2 V" or "5 W"."""
    if fraction := re.fullmatch(rf"({_NUMBER})? ?C ?/ ?({_NUMBER})", words, re.IGNORECASE):
        rate = float(fraction[1] or 1) / float(fraction[2]) if float(fraction[2]) else math.inf
        words = f"{rate!r} C" if math.isfinite(rate) else words
    value, name = _number_and_unit(words, "1.5 A, 2C, C/20, 4.2 V or 5 W")
    for unit, quantity in _QUANTITIES.items():
        for known, scale in quantity.units.items():
            # A capital M would be mega, so it is not taken for milli.
            if name.lower() == known.lower() and name[0] != "M" and math.isfinite(value * scale):
                return value * scale, unit
    raise InputError(f"cannot read {words!r}; the units are A, mA, C, V, mV, W and mW.")


def _number_and_unit(words: str, example: str) -> tuple[float, str]:
    match = re.fullmatch(rf"({_NUMBER}) ?([a-zµΩ]+)", words.strip(), re.IGNORECASE)
    if not match:
        hint = " Write decimals with a point." if re.search(r"\d,\d", words) else ""
        raise InputError(f"cannot read {words!r}; expected a value such as {example}.{hint}")
    return float(match[1]), match[2]
