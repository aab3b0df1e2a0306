"""Times that are written as h:mm:ss, or as a date and a time of day, a whole column at once."""

import re
from collections.abc import Sequence

import numpy as np

from fem_battery.support.arrays import Array

# h:mm:ss, perhaps after the days: "1d 02:03:04", "1 days 02:03:04" or "1.02:03:04".
CLOCK = re.compile(
    r"(?:(?P<days>\d{1,6})(?:d *| days?,? |\.))?"
    r"(?P<hours>\d{1,9}):(?P<minutes>\d\d?):(?P<seconds>\d\d?(?:[.,]\d{1,20})?)",
    re.ASCII,
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_DAY = (
    r"(?P<first>\d{4}|\d\d?)[-./ ]"
    rf"(?:(?P<second>\d\d?)|(?P<month>{_MONTHS.replace(' ', '|')}))[-./ ](?P<third>\d{{4}}|\d\d?)"
)
_TIME_OF_DAY = (
    r"(?:T|,? +|_)(?P<hours>\d\d?):(?P<minutes>\d\d)(?::(?P<seconds>\d\d?(?:[.,]\d{1,20})?))?"
    r"(?:[ _]?(?P<noon>[AP]M))?"
    r" ?(?:Z|UTC|(?P<east>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
)
DATE = re.compile(_DAY + _TIME_OF_DAY, re.ASCII | re.IGNORECASE)
_DATE_OR_DAY = re.compile(f"{_DAY}(?:{_TIME_OF_DAY})?", re.ASCII | re.IGNORECASE)
_WORDS = {"am": 0, "pm": 12, "+": 1, "-": -1} | {m: i for i, m in enumerate(_MONTHS.split(), 1)}
# The places of the year, the month and the day.
ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
_TO_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)


def clock_seconds(texts: Sequence[str]) -> Array:
    """The value of each h:mm:ss; NaN for anything else."""
    at = _fields(texts, CLOCK)
    return (
        3600 * (24 * np.nan_to_num(at["days"]) + at["hours"]) + 60 * at["minutes"] + at["seconds"]
    )


def date_seconds(texts: Sequence[str]) -> dict[str, Array]:
    """The seconds since the first date, for each of the ``ORDERS`` in which most are dates.

    Whatever is not a date in that order is NaN.
    """
    at = _fields(texts, _DATE_OR_DAY)
    named = np.isfinite(at["month"])
    parts = at["first"], np.where(named, at["month"], at["second"]), at["third"]
    hours = np.where(np.isfinite(at["noon"]), at["hours"] % 12 + at["noon"], at["hours"])
    zone = np.nan_to_num(at["east"] * (60 * at["zone_hours"] + np.nan_to_num(at["zone_minutes"])))
    minutes = np.nan_to_num(60 * hours + at["minutes"]) - zone
    seconds = np.nan_to_num(at["seconds"])
    readings = {}
    for order, places in ORDERS.items():
        days = _days(*(parts[place] for place in places))
        if (known := np.isfinite(days)).any() and (places[1] == 1 or not named.any()):
            start = known.argmax()
            whole = 86400 * (days - days[start]) + 60 * (minutes - minutes[start])
            readings[order] = whole + (seconds - seconds[start])
    counts = {order: np.isfinite(values).sum() for order, values in readings.items()}
    return {order: readings[order] for order in readings if counts[order] == max(counts.values())}


def _days(year: Array, month: Array, day: Array) -> Array:
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    if not valid.any():
        return np.full(day.size, np.nan)
    months = np.where(valid, 12 * np.where(year < 100, year + 30, year - 1970) + month - 1, 0)
    distinct, which = np.unique(months.astype(int), return_inverse=True)
    first, after = (
        (distinct + ahead).astype("datetime64[M]").astype("datetime64[D]").astype(int)[which]
        for ahead in (0, 1)
    )
    return np.where(valid & (first + day <= after), first + day, np.nan)


def _fields(texts: Sequence[str], pattern: re.Pattern[str]) -> dict[str, Array]:
    """The number in each of the pattern's groups, for each text; NaN where there is none.

    Texts that differ only in their digits have their groups in the same places. So the pattern is
    matched once for each such shape, and the digits are read for all of its rows together.
    """
    raw = ("\n".join(texts) + "\n").encode("ascii", errors="replace")
    codes = np.frombuffer(raw, np.uint8)
    starts = np.append(0, np.flatnonzero(codes == ord("\n"))[:-1] + 1)
    shapes = raw.translate(_TO_ZEROS).split(b"\n")[:-1]
    numbered = {shape: i for i, shape in enumerate(dict.fromkeys(shapes))}
    kinds = np.fromiter(map(numbered.__getitem__, shapes), int, len(shapes))
    groups = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
    fields = {name: np.full(len(shapes), np.nan) for name in pattern.groupindex}
    for shape, rows in zip(numbered, groups, strict=True):
        if not (match := pattern.fullmatch(shape.decode())):
            continue
        for name, text in match.groupdict().items():
            if text and text.lower() in _WORDS:
                fields[name][rows] = _WORDS[text.lower()]
            elif text:
                value, first = np.zeros(rows.size), starts[rows] + match.start(name)
                for place in (i for i, letter in enumerate(text) if letter == "0"):
                    value = 10 * value + (codes[first + place] - ord("0"))
                decimals = len(text.replace(",", ".").partition(".")[2])
                fields[name][rows] = value / 10.0**decimals
    return fields
