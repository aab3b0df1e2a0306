"""Read tables of numbers as people, cyclers and spreadsheets save them.

``read_table`` finds the delimiter, the header and the data among titles, comments and blank rows.
A column is then asked for by what it measures, and comes back in SI units.
"""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.errors import InputError
from fem_battery.text.quantities import (
    C_RATE,
    CLOCK,
    ISO_DATE,
    TIME,
    UNITS,
    Quantity,
    label_and_unit,
    names_a_quantity,
    seconds,
)
from fem_battery.text.reading import read_text

MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
MAX_LINE = 10_000
_SAMPLED_ROWS = 100
_DELIMITERS = "\t;,| "
_CELL_ENDS = (*"\t;,|", *(f"{digit} " for digit in range(10)))
_COMMENT = re.compile(r"[%~]|//|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[-+]?(\d[\d.,]{0,400}|[.,]\d{1,400})([eE][-+]?\d+)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
}
_SPACED = re.compile(r"\d(?:[^\S\t]|['’])\d{3}")
_GROUPED_BY_SPACES = re.compile(r"[-+]?[1-9]\d{0,2}([\s'’]\d{3})+([.,]\d*)?")
# Where spaces separate the columns, a unit stays with its label, and a date with its time.
_BEFORE_UNIT = re.compile(r" (?=[\[(])|(?<=Date) (?=Time(?: [^\[(]|$))")
_WITHIN_DATE = re.compile(r"(\d[-./]\d\d?[-./]\d{2,4}) (?=\d\d?:\d\d)")

type Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclass(frozen=True)
class Sheet:
    """A table's cells, still as text. ``header`` is empty if the file has none."""

    path: str
    header: tuple[str, ...]
    rows: Sequence[Row]
    width: int
    delimiter: str

    def find(self, quantity: Quantity) -> int | None:
        """The column whose label, or else whose unit or dates, say that it holds ``quantity``."""
        named = [label_and_unit(text) for text in self.header]
        units = {unit.lower() for unit in quantity.units}
        # One letter is weak evidence: "T [K]" is not a time.
        labels = [a if len(a) > 1 or not b or b.lower() in units else "" for a, b in named]
        matches = [[i for i, a in enumerate(labels) if a == wanted] for wanted in quantity.labels]
        if quantity is not C_RATE:  # a bare [C] is more often a temperature
            fitting = [i for i, (_, unit) in enumerate(named) if unit.lower() in units]
            matches += [[i for i in fitting if "step" not in named[i][0]], fitting]
        if quantity is TIME:
            matches.append(
                [i for i, text in enumerate(self.rows[0][1]) if ISO_DATE.fullmatch(text)]
            )
        found = next((columns for columns in matches if columns), [])
        if len(found) > 1:
            names = " and ".join(repr(self.header[i]) for i in found[:2])
            raise InputError(f"{self.path}: cannot choose between {names}; rename or remove one.")
        return found[0] if found else None

    def texts(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def column(
        self, index: int, quantity: Quantity | None = None, *, gaps: bool = False
    ) -> NDArray:
        """A column's numbers in SI units. With ``gaps``, an empty cell is NaN and not an error."""
        name = repr(self.header[index]) if self.header else f"column {index + 1}"
        others = ", h:mm:ss or a date such as 2024-03-25 14:30:00" if quantity is TIME else ""
        scale = self._scale(index, quantity) if quantity and self.header else 1.0
        values = np.empty(len(self.rows))
        for i, text in enumerate(self.texts(index)):
            value = self._number(text) * scale
            if math.isnan(value) and quantity is TIME:
                value = seconds(text)
            if not math.isfinite(value) and not (gaps and text.lower() in _MISSING):
                line, found = self.rows[i][0], repr(text[:40]) if text else "empty"
                raise InputError(
                    f"{self.path}, line {line}: {name} is {found}; expected a number{others}."
                )
            values[i] = value
        return values

    def _scale(self, index: int, quantity: Quantity) -> float:
        unit = label_and_unit(self.header[index])[1]
        scales = {name.lower(): scale for name, scale in quantity.units.items()}
        if unit.lower() in scales and unit != "MW":
            return scales[unit.lower()]
        if not unit or unit == "-" or (quantity is TIME and ":" in unit):
            return 1.0
        raise InputError(
            f"{self.path}: the column {self.header[index]!r} is in {unit!r}; "
            f"expected one of {', '.join(list(quantity.units)[:5])}."
        )

    def _number(self, text: str) -> float:
        if not _NUMBER.fullmatch(text):
            return math.nan
        thousands = "," if self._decimal_mark == "." else "."
        if thousands in text and not _GROUPED[thousands].fullmatch(text):
            return math.nan
        try:
            return float(text.replace(thousands, "").replace(",", "."))
        except ValueError:
            return math.nan

    @cached_property
    def _decimal_mark(self) -> str:
        """Decided by the first number that can be read in one way only, as 1,234 cannot."""
        doubtful = None
        for line, cells in self.rows:
            for text in filter(_NUMBER.fullmatch, cells):
                marks = re.findall("[.,]", text)
                if len(set(marks)) == 2 or (
                    len(marks) == 1 and not _GROUPED[marks[0]].fullmatch(text)
                ):
                    return marks[-1]
                if marks == [","]:
                    doubtful = doubtful or (line, text)
        if doubtful and self.delimiter != ";":
            raise InputError(
                f"{self.path}, line {doubtful[0]}: the comma in {doubtful[1]!r} may mark decimals "
                "or thousands. Save the file with decimal points and no thousands separators."
            )
        return "," if doubtful else "."


def read_table(path: str | Path) -> Sheet:
    """The table in a text file that has two or more columns of numbers."""
    text = read_text(path).replace("\u2212", "-").replace("\u03bc", "µ")
    if text.count("\n") > MAX_ROWS or sum(map(text.count, _CELL_ENDS)) > MAX_CELLS:
        raise InputError(
            f"{path}: the table is past the limit of {MAX_ROWS} rows or {MAX_CELLS} cells."
        )
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    if long := next((number for number, line in lines if len(line) > MAX_LINE), None):
        raise InputError(f"{path}, line {long}: past the limit of {MAX_LINE} characters.")
    # A cycler may list hundreds of settings first, so the sample is from all through the file.
    sample = lines[: -20 : 1 + len(lines) // _SAMPLED_ROWS] + lines[-20:]
    try:
        delimiter, width, numeric = _layout(sample)
        rows = list(_split(lines, delimiter)) if numeric else []
    except csv.Error as error:
        raise InputError(f"{path}: cannot be read as a table: {error}.") from None
    if not numeric:
        raise InputError(
            f"{path}: found no table. Expected two or more columns of numbers, separated by "
            "commas, semicolons, tabs or spaces. A time may also be h:mm:ss, or an ISO date."
        )

    first = _first_row(rows, numeric)
    header = _header([cells for _, cells in rows[:first][-_SAMPLED_ROWS:]], width, max(numeric) + 1)
    if delimiter == " " and len(header) > width:
        raise InputError(
            f"{path}: the header has {len(header)} words, but there are {width} columns. Take the "
            "spaces out of the labels, or separate the columns with tabs or commas."
        )
    above = {tuple(cells) for _, cells in rows[:first]}  # joined files repeat their header
    body = [
        (line, cells)
        for line, cells in rows[first:]
        if tuple(cells) not in above and not _COMMENT.match(cells[0])
    ]
    while not _numeric(body[-1][1]):  # a closing remark
        body.pop()
    width = len(header) or width
    for line, cells in body:
        if len(cells) > width:
            raise InputError(
                f"{path}, line {line}: there are {len(cells)} values, but {width} columns. If "
                "commas mark decimals, separate the columns with semicolons."
            )
    return Sheet(str(path), header, body, width, delimiter)


def _first_row(rows: Sequence[Row], numeric: tuple[int, ...]) -> int:
    """Damaged rows at the top are still data, so that they are reported and not taken for titles.

    So are rows that lack some column which a cycler fills only later.
    """
    first = next(i for i, (_, cells) in enumerate(rows) if _numeric(cells) == numeric)
    for i in range(first - 1, -1, -1):
        if set(_numeric(rows[i][1])) & set(numeric):
            first = i
        elif not _COMMENT.match(rows[i][1][0]):
            break
    return first


def _split(lines: Sequence[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    for number, line in lines:
        if delimiter == " ":
            line = _WITHIN_DATE.sub(r"\1T", _BEFORE_UNIT.sub("_", " ".join(line.split())))
        if '"' in line:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            cells = line.split(delimiter)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, list(map(_without_spaces, cells)) if _SPACED.search(line) else cells


def _without_spaces(cell: str) -> str:
    return re.sub(r"[\s'’]", "", cell) if _GROUPED_BY_SPACES.fullmatch(cell) else cell


def _numeric(cells: Sequence[str]) -> tuple[int, ...]:
    if _COMMENT.match(cells[0]):
        return ()
    kinds = (_NUMBER, CLOCK, ISO_DATE)
    return tuple(i for i, cell in enumerate(cells) if any(k.fullmatch(cell) for k in kinds))


def _layout(lines: Sequence[tuple[int, str]]) -> tuple[str, int, tuple[int, ...]]:
    """The delimiter, the usual width of a row of numbers, and that row's numeric columns.

    Spaces also split a title, and all that tabs split. So the first delimiter wins that gives more
    than half as many rows of one width as the best does.
    """
    found = []
    for delimiter in _DELIMITERS:
        shapes = [(len(cells), _numeric(cells)) for _, cells in _split(lines, delimiter)]
        shapes = [shape for shape in shapes if len(shape[1]) > 1]
        if shapes:
            rows = max(Counter(width for width, _ in shapes).values())
            found.append((rows, delimiter, *Counter(shapes).most_common(1)[0][0]))
    most = max((each[0] for each in found), default=0)
    return next((each[1:] for each in found if each[0] > most / 2), (",", 0, ()))


def _header(above: list[list[str]], width: int, least: int) -> tuple[str, ...]:
    """The labels among the rows above the data, joined to the units if those have a row."""
    candidates = []
    for cells in above:
        bare = [cells[0].lstrip("#%/~ "), *cells[1:]]
        if _COMMENT.match(cells[0]):
            bare = bare if bare[0] else bare[1:]
            if len(bare) == width and _known(bare) and not _numeric(bare):
                candidates.append(bare)
        elif len(cells) >= least or _known(cells) > 1:
            candidates.append(cells)
    if not candidates:
        return ()
    units = [cell.strip("[]()-= ") for cell in candidates[-1]]
    if len(candidates) > 1 and _are_units(units, candidates[-2]):
        return tuple(map(_with_unit, candidates[-2], units + [""] * width))
    labels = max(reversed(candidates), key=_known)
    return tuple(labels)


def _known(cells: list[str]) -> int:
    return sum(map(names_a_quantity, cells))


def _are_units(row: list[str], above: list[str]) -> bool:
    """Under labels that have no units, even words that we do not know are not passed over."""
    bare = sum(cell.lower() in UNITS for cell in row)
    if bare:
        return bare == _known(row) or _known(above) > 1
    return _known(above) > 1 and not _known(row) and not any(label_and_unit(a)[1] for a in above)


def _with_unit(label: str, unit: str) -> str:
    """Two different units are both kept, and so the column is refused when it is read."""
    name, own = label_and_unit(label)
    if unit in ("", own):
        return label
    return f"{name} [{own} or {unit}]" if own else f"{label} [{unit}]"
