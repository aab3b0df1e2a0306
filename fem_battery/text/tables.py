"""Read tables of numbers as people, cyclers and spreadsheets save them.

``read_table`` finds the header and the data among titles, comments and blank rows.
"""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, repeat
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.errors import InputError, warn
from fem_battery.text.delimited import cells_of, find_delimiter, sample, separate, whole_rows
from fem_battery.text.headers import COMMENT, find_header, indent_of, nesting, numeric_columns
from fem_battery.text.reading import MAX_TEXT_BYTES, as_text, read_bytes
from fem_battery.text.sheets import APART, Columns, Sheet, SizeLimit

MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
MAX_LINE = 10_000
_USUAL_LIMIT = SizeLimit(MAX_ROWS, MAX_CELLS, MAX_TEXT_BYTES)
_HEADER_ROWS = 100  # how far above the data the header may be
_MICRO = re.compile("\u03bc(?=[A-Za-z])")  # a Greek mu before a unit
_BLANK = APART + " \t\xa0"
_TOTAL = re.compile(rf"(?i)[\s{APART}]*(totals?|sum|summe|mean|average|合计|合計):? *{APART}")
_NOT_DATA = re.compile(rf"\s*(?:{COMMENT.pattern})|[\s{APART}]*$")


class NoTable(InputError):
    """There are no rows of numbers at all."""


def read_table(path: str | Path) -> Sheet:
    """The table in a text file that has two or more columns of numbers."""
    return text_table(path, read_bytes(path, MAX_TEXT_BYTES), _USUAL_LIMIT)


def text_table(
    path: str | Path, raw: bytes, limit: SizeLimit, encoding: str | None = None
) -> Sheet:
    """The same, from the file's bytes."""
    text, found = as_text(path, raw, encoding)
    limit.check(path, rows=text.count("\n"))
    lines = _MICRO.sub("µ", text).replace("\u2212", "-").split("\n")
    # A long line may be a cycler's settings, which matter only if they are taken for data.
    long = np.flatnonzero(np.fromiter(map(len, lines), int) > MAX_LINE).tolist()
    for i in long:
        lines[i] = ""
    try:
        lines = whole_rows(lines) if '"' in text else lines
        delimiter = find_delimiter(list(filter(None, lines)))
        rows = separate(lines, delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: cannot be read as a table: {error}.") from None
    del text, lines
    _drop_if_cut_short(path, rows)
    sheet = find_table(str(path), rows, delimiter, limit, long[-1] + 1 if long else 0)
    if encoding or found.startswith("utf"):
        return sheet
    return replace(sheet, notes=(*sheet.notes, f"Its encoding is taken to be {found}."))


def find_table(
    path: str, rows: list[str], delimiter: str, limit: SizeLimit, long: int = 0
) -> Sheet:
    """Among ``rows`` whose cells are joined by ``APART``. Line ``long`` was too long to read."""
    rows = [row.rstrip(_BLANK) for row in rows]
    lines, rows = 1 + np.flatnonzero(np.fromiter(map(len, rows), int)), list(filter(None, rows))
    too_long = InputError(f"{path}, line {long}: past the limit of {MAX_LINE} characters.")
    shapes = [(len(a), numeric_columns(a), indent_of(a)) for a in map(cells_of, sample(rows))]
    if not (usual := Counter(shape for shape in shapes if len(shape[1]) > 1).most_common(1)):
        raise (
            too_long
            if long
            else NoTable(
                f"{path}: found no table. Expected two or more columns of numbers, separated by "
                "commas, semicolons, tabs or spaces. A time may also be h:mm:ss, or a date."
            )
        )
    width, numeric, indent = usual[0][0]

    first = _first_row(rows, numeric)
    above = [cells_of(row) for row in rows[:first][-_HEADER_ROWS:]]
    header = find_header(above, width, max(numeric) + 1, indent)
    if long and (not header or long > lines[first - 1]):
        raise too_long
    if delimiter == " " and len(header) > width:
        raise InputError(
            f"{path}: the header has {len(header)} words, but there are {width} columns. Take the "
            "spaces out of the labels, or separate the columns with tabs or commas."
        )
    width = len(header) or width
    limit.check(path, cells=width * (len(rows) - first))

    kept = _are_data(rows, first)
    notes: tuple[str, ...] = ()
    if depth := min(nesting(above, header), indent):
        records = np.array([row.startswith(APART * depth) for row in rows])
        notes = (f"Rows that sum up a step or a cycle are left out: {np.sum(kept & ~records)}.",)
        kept &= records
    lines, rows = lines[kept], list(compress(rows, kept.tolist()))
    while rows and (_TOTAL.match(rows[-1]) or not numeric_columns(cells_of(rows[-1]))):
        if total := _TOTAL.match(rows.pop()):  # or else a closing remark
            warn(f"{path}: the row of {total[1]!r} at its end is left out.")
    if not rows:
        raise NoTable(f"{path}: found no table, since every row of numbers repeats a title.")
    counts = 1 + np.fromiter(map(str.count, rows, repeat(APART)), int)
    if counts[widest := np.argmax(counts > width)] > width:
        raise InputError(
            f"{path}, line {lines[widest]}: there are {counts[widest]} values, but {width} "
            "columns. If commas mark decimals, separate the columns with semicolons."
        )
    columns = Columns.of(lines[: len(rows)].tolist(), rows, width)
    return Sheet(path, header, columns, width, delimiter, notes)


def _are_data(rows: list[str], first: int) -> NDArray[np.bool_]:
    """Not the rows above the ``first``, nor comments, nor a header that joined files repeat."""
    titles = {*rows[:first], *("\ufeff" + row for row in rows[:1])}
    # Nearly every row shows by its first character that it is none of these.
    sure = set("0123456789-") - {title[0] for title in titles}
    return np.array(
        [row[0] in sure or not (row in titles or _NOT_DATA.match(row)) for row in rows], bool
    )


def _drop_if_cut_short(path: str | Path, rows: list[str]) -> None:
    """A file that was copied as it was written ends within a row, perhaps within a number."""
    ended = len(rows) > 1 and not rows[-1]
    *before, last = rows[-11 - ended : len(rows) - ended]
    counts = {row.count(APART) for row in before}
    if len(before) < 10 or len(counts) > 1 or not numeric_columns(cells_of(last)):
        return
    if last.count(APART) + ended < counts.pop():  # a whole line may just lack its last value
        warn(f"{path}: the last line, {len(rows) - ended}, is cut short, so it is left out.")
        del rows[-1 - ended :]


def _first_row(rows: Sequence[str], numeric: tuple[int, ...]) -> int:
    """Where the data begin. Damaged rows count, so that they are reported and not taken for titles.

    So do rows that lack some column which a cycler fills only later.
    """
    first = next(i for i, row in enumerate(rows) if numeric_columns(cells_of(row)) == numeric)
    for i in range(first - 1, -1, -1):
        cells = cells_of(rows[i])
        if set(numeric_columns(cells)) & set(numeric):
            first = i
        elif not COMMENT.match(cells[0]):
            break
    return first
