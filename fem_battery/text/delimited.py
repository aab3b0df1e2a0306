"""Split text into rows of cells: the delimiter, and quotes."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

from fem_battery.text.headers import numeric_columns
from fem_battery.text.sheets import APART

_DELIMITERS = "\t;,| "
_SAMPLED_ROWS = 100
_LONGEST_CELL = 100  # lines
_QUOTED = r'(?:[^"]|"")*+'
_QUOTED_ROW = re.compile(f'"({_QUOTED})"[,;]*')
_OPENS = re.compile(rf'(?:^|[\t;,| ])"{_QUOTED}$')
_CLOSES = re.compile(rf'{_QUOTED}"(?:$|[\t;,| ])')
# Where spaces separate the columns, a unit stays with its label, and a date with its time.
_BEFORE_UNIT = re.compile(r" (?=[\[(])|(?<=Date) (?=Time(?: [^\[(]|$))|(?<=:\d\d) (?=[AP]M\b)")
_WITHIN_DATE = re.compile(r"(\d[-./]\d\d?[-./]\d{2,4}) (?=\d\d?:\d\d)")


def sample[T](rows: Sequence[T]) -> list[T]:
    """Some rows from all through the file, since a cycler may list hundreds of settings first."""
    return [*rows[: -20 : 1 + len(rows) // _SAMPLED_ROWS], *rows[-20:]]


def cells_of(row: str) -> list[str]:
    """The cells of a row that ``separate`` gave, without the empty ones at its end."""
    cells = [cell.strip() for cell in row.split(APART)]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def find_delimiter(lines: Sequence[str]) -> str:
    """The first delimiter that gives over half as many rows of numbers, of one width, as the best.

    The best alone would not do, since spaces also split a title, and all that tabs split.
    """
    counts, lines = {}, sample(lines)
    for delimiter in _DELIMITERS:
        rows = map(cells_of, separate(lines, delimiter))
        widths = Counter(len(cells) for cells in rows if len(numeric_columns(cells)) > 1)
        counts[delimiter] = max(widths.values(), default=0)
    return next((each for each in counts if counts[each] > max(counts.values()) / 2), ",")


def separate(lines: Iterable[str], delimiter: str) -> list[str]:
    """Each line with ``APART`` between its cells, and without their quotes."""
    if delimiter == " ":
        lines = map(_singly_spaced, lines)
    return [
        APART.join(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
        if '"' in line
        else line.replace(delimiter, APART)
        for line in lines
    ]


def whole_rows(lines: list[str]) -> list[str]:
    """Join the lines of a quoted cell, and unquote rows that were each saved as one cell.

    A line that is joined to an earlier one is left empty, so that the rest keep their numbers.
    """
    odd = [i for i, line in enumerate(lines) if line.count('"') % 2]
    for first, last in pairwise(odd):
        run = lines[first : last + 1] if last - first < _LONGEST_CELL else [""]
        if _OPENS.search(run[0]) and _CLOSES.match(run[-1]) and not _are_rows(run):
            lines[first : last + 1] = [" ".join(run), *[""] * (last - first)]
    ending = [line for line in lines[-20:] if line.strip()]
    wrapped = [re.search(r"[\t;,|]", m[1]) for m in map(_QUOTED_ROW.fullmatch, ending) if m]
    if sum(map(bool, wrapped)) >= 2:
        rows = zip(lines, map(_QUOTED_ROW.fullmatch, lines), strict=True)
        return [match[1].replace('""', '"') if match else line for line, match in rows]
    return lines


def _are_rows(lines: list[str]) -> bool:
    """Two stray quotes must not swallow the rows between them, which are alike and hold numbers."""
    for delimiter in _DELIMITERS:
        rows = [line.split(delimiter) for line in lines]
        if len(set(map(len, rows))) == 1 and all(len(numeric_columns(a)) > 1 for a in rows):
            return True
    return False


def _singly_spaced(line: str) -> str:
    line = " ".join(line.split())
    if ":" in line or "[" in line or "(" in line or "Date" in line:
        return _WITHIN_DATE.sub(r"\1T", _BEFORE_UNIT.sub("_", line))
    return line
