"""A table's cells, by column. A column is asked for by what it measures, and comes back in SI."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import batched
from typing import Any, NamedTuple

import numpy as np

from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.clocks import DATE, clock_seconds
from fem_battery.text.quantities import C_RATE, TIME, Quantity, label_and_unit

APART = "\0"  # between the cells of a row, since no text holds it
NUMBER = re.compile(r"[-+]?(\d[\d.,]{0,400}|[.,]\d{1,400})([eE][-+]?\d+)?", re.ASCII)
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "<na>", "-"}
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
}
_GROUPED_BY_SPACES = re.compile(r"[-+]?[1-9]\d{0,2}([\s'’]\d{3})+([.,]\d*)?")
# The last mark of a number that can be read in one way only, as 1,234 cannot.
_DECIMAL_MARK = re.compile(
    r"\n *[-+]?(?:(?![1-9]\d{0,2}[.,]\d{3} *$)\d*+"
    r"|\d+(?:[ '’\xa0\u202f]\d{3})+|\d+(?:\.\d{3})+(?=,)|\d+(?:,\d{3})+(?=\.))"
    r"([.,])(?:\d+|(?<=\d.))(?:[eE][-+]?\d+)? *$",
    re.ASCII | re.MULTILINE,
)
_DOUBTFUL_COMMA = re.compile(r"\n *([-+]?[1-9]\d{0,2},\d{3}) *$", re.ASCII | re.MULTILINE)
_PLAIN = {mark: f"0123456789eE+- \n{mark}".encode() for mark in ".,"}
_CELL = re.compile(r"\n(.*)")
_SAMPLED_ROWS = 200

type Row = tuple[int, list[str]]  # a line's number, and its cells


class SizeLimit(NamedTuple):
    rows: int
    cells: int
    bytes: int

    def check(self, path: object, *, rows: int = 0, cells: int = 0, unpacked: int = 0) -> None:
        if rows > self.rows or cells > self.cells:
            raise InputError(
                f"{path}: the table is past the limit of {self.rows} rows or {self.cells} cells."
            )
        if unpacked > self.bytes:
            raise InputError(
                f"{path}: unpacked, it is past the limit of {self.bytes / 2**20:g} MiB."
            )


class Columns(Sequence[Row]):
    """Rows, kept by column: as numbers, or as one text in which each cell follows a line break.

    ``lines`` numbers the rows as their file does.
    """

    def __init__(self, lines: Sequence[int], cells: Sequence[str | Array]) -> None:
        self.lines, self.cells = lines, cells

    @classmethod
    def of(cls, lines: Sequence[int], rows: Sequence[str], width: int) -> "Columns":
        """From rows of at most ``width`` cells, which are joined by ``APART``."""
        parts: list[list[str]] = [[""] for _ in range(width)]
        for batch in batched(rows, 2000):  # so that few cells are separate objects at a time
            cells = APART.join(batch).split(APART)
            if len(cells) < width * len(batch):
                whole = (row + APART * (width - 1 - row.count(APART)) for row in batch)
                cells = APART.join(whole).split(APART)
            for index, part in enumerate(parts):
                part.append("\n".join(cells[index::width]))
        return cls(lines, ["\n".join(part) for part in parts])

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, row: Any) -> Any:
        return self.lines[row], [self.texts(index)[row] for index in range(len(self.cells))]

    def texts(self, index: int, step: int = 1) -> list[str]:
        cells = self.cells[index]
        if isinstance(cells, str):
            return list(map(str.strip, cells.split("\n")[1::step]))
        return cells[::step].astype(str).tolist()

    def some(self, index: int) -> list[str]:
        """A few hundred cells from all through a column."""
        cells = self.cells[index]
        if not isinstance(cells, str) or len(self) < 10 * _SAMPLED_ROWS:
            return self.texts(index, 1 + len(self) // _SAMPLED_ROWS)
        starts = range(0, len(cells), len(cells) // _SAMPLED_ROWS)
        return [match[1].strip() for at in starts if (match := _CELL.search(cells, at))]


@dataclass(frozen=True)
class Sheet:
    """``header`` is empty if the table has none, and ``delimiter`` if it was not a text file.

    ``notes`` say what was assumed or passed over in finding it.
    """

    path: str
    header: tuple[str, ...]
    rows: Sequence[Row]
    width: int
    delimiter: str
    notes: tuple[str, ...] = ()

    def title(self, index: int) -> str:
        return repr(self.header[index][:60]) if self.header else f"column {index + 1}"

    def place(self, row: int) -> str:
        """For the start of a message."""
        return f"{self.path}, {self.line(row)}"

    def line(self, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self._columns.lines[row]}"

    def find(self, quantity: Quantity, remedy: str = "rename or remove one") -> int | None:
        """The column whose label, or else whose unit or dates, say that it holds ``quantity``."""
        named = [label_and_unit(text) for text in self.header]
        # One letter is weak evidence: "T [K]" is not a time.
        labels = [a if len(a) > 1 or not b or quantity.scale(b) else "" for a, b in named]
        matches = [[i for i, a in enumerate(labels) if a == wanted] for wanted in quantity.labels]
        if quantity is not C_RATE:  # a bare [C] is more often a temperature
            fitting = [i for i, (_, unit) in enumerate(named) if quantity.scale(unit)]
            matches += [[i for i in fitting if "step" not in named[i][0]], fitting]
        if quantity is TIME:
            matches.append(self.dated()[:1])
        found = next((columns for columns in matches if columns), [])
        if len(found) > 1 and not self._same(found, quantity):
            names = " and ".join(map(self.title, found[:2]))
            raise InputError(f"{self.path}: cannot choose between {names}; {remedy}.")
        return min(found, key=lambda index: quantity.scale(named[index][1]) or 1, default=None)

    def dated(self) -> list[int]:
        """The columns that start with a date and a time of day."""
        return [index for index in range(self.width) if DATE.fullmatch(self.first(index))]

    def first(self, index: int) -> str:
        cells = self._columns.cells[index]
        return cells[1:100].partition("\n")[0].strip() if isinstance(cells, str) else str(cells[0])

    def texts(self, index: int, step: int = 1) -> list[str]:
        return self._columns.texts(index, step)

    def column(self, index: int, quantity: Quantity | None = None, *, gaps: bool = False) -> Array:
        """A column's numbers in SI units. With ``gaps``, an empty cell is NaN and not an error."""
        scale = (self.scale(index, quantity) if quantity else None) or 1.0
        values = self.seconds(index, scale) if quantity is TIME else scale * self.numbers(index)
        return self.checked(index, values, gaps=gaps)

    def scale(self, index: int, quantity: Quantity, remedy: str = "") -> float | None:
        """The value in SI of the unit that the header gives; None if it gives none."""
        unit = label_and_unit(self.header[index])[1] if self.header else ""
        if not unit or unit == "-" or (quantity is TIME and ":" in unit):
            return None
        if scale := quantity.scale(unit):
            return scale
        raise InputError(
            f"{self.path}: the column {self.title(index)} is in {unit!r}; "
            f"expected one of {', '.join(list(quantity.units)[:5])}.{remedy}"
        )

    def numbers(self, index: int) -> Array:
        """As they are written; NaN for whatever is not a number."""
        cells = self._columns.cells[index]
        if not isinstance(cells, str):
            return cells.astype(float)
        mark = self._decimal_mark if "." in cells or "," in cells else "."
        if not cells.encode().translate(None, _PLAIN[mark]):
            with contextlib.suppress(ValueError):  # an empty cell, perhaps
                return np.fromiter(map(float, cells.replace(",", ".").split("\n")[1:]), float)
        texts = self.texts(index)
        values = {text: _number(text, mark) for text in set(texts)}
        return np.fromiter(map(values.__getitem__, texts), float)

    def seconds(self, index: int, scale: float) -> Array:
        """Numbers in units of ``scale`` seconds, or h:mm:ss; NaN for anything else."""
        cells = self._columns.cells[index]
        if not isinstance(cells, str) or ":" not in cells:
            return scale * self.numbers(index)
        clock = clock_seconds(self.texts(index))
        if np.isfinite(clock).all():
            return clock
        return np.where(np.isfinite(clock), clock, scale * self.numbers(index))

    def checked(
        self, index: int, values: Array, *, gaps: bool = False, expected: str = "a number"
    ) -> Array:
        """``values``, if each of the column's cells gave one."""
        if (unread := np.flatnonzero(~np.isfinite(values))).size:
            texts = self.texts(index)
            for row in unread.tolist():
                if not (gaps and texts[row].lower() in _MISSING):
                    found = repr(texts[row][:40]) if texts[row] else "empty"
                    raise InputError(
                        f"{self.place(row)}: {self.title(index)} is {found}; expected {expected}."
                    )
        return values

    def last_digit(self, index: int, values: Array) -> Array:
        """What the last written digit of each of the column's ``numbers`` is worth.

        This holds for a fixed count of decimals, and for a fixed count of significant figures.
        """
        finest, figures = 1.0, 1
        for text in self._columns.some(index):
            if match := re.fullmatch(r"[-+]?(\d*)[.,]?(\d*)(?:[eE]([-+]?\d{1,2}))?", text):
                finest = min(finest, 10.0 ** (int(match[3] or 0) - len(match[2])))
                figures = max(figures, len((match[1] + match[2]).lstrip("0")))
        leading = np.floor(np.log10(np.fmax(np.abs(values), 1e-300)))
        # The cells that were sampled may all be "0", which says nothing of the others' digits.
        finest = min(finest, 10.0 ** leading[np.abs(values) > 0].min(initial=0))
        return np.maximum(finest, 10.0 ** (leading + 1 - figures))

    def _same(self, columns: list[int], quantity: Quantity) -> bool:
        """Whether they have one label and one set of values, as "time/s" and "time/h" may."""
        if len({label_and_unit(self.header[index])[0] for index in columns}) > 1:
            return False
        try:
            values = np.array([self.column(index, quantity) for index in columns])
        except InputError:
            return False
        return bool(np.ptp(values, axis=0).max() <= 1e-3 * np.abs(values).max())

    @cached_property
    def _columns(self) -> Columns:
        if isinstance(self.rows, Columns):
            return self.rows
        rows = [APART.join(cells) for _, cells in self.rows]
        return Columns.of([line for line, _ in self.rows], rows, self.width)

    @cached_property
    def _decimal_mark(self) -> str:
        """That of most columns, each judged by its first number that can be read one way only."""
        texts = [cells for cells in self._columns.cells if isinstance(cells, str)]
        if not any("," in cells for cells in texts):
            return "."
        found = (_DECIMAL_MARK.search(cells) for cells in texts if "." in cells or "," in cells)
        if marks := Counter(match[1] for match in found if match):
            return marks.most_common(1)[0][0]
        doubtful = next(filter(None, map(_DOUBTFUL_COMMA.search, texts)), None)
        if doubtful and self.delimiter != ";":
            row = doubtful.string.count("\n", 0, doubtful.start())
            raise InputError(
                f"{self.place(row)}: the comma in {doubtful[1]!r} may mark decimals or thousands. "
                "Save the file with decimal points and no thousands separators."
            )
        return "," if doubtful else "."


def without_spaces(cell: str) -> str:
    """Of "5 400" and "5'400", 5400."""
    return re.sub(r"[\s'’]", "", cell) if _GROUPED_BY_SPACES.fullmatch(cell) else cell


def _number(text: str, mark: str) -> float:
    text, thousands = without_spaces(text), "," if mark == "." else "."
    if not NUMBER.fullmatch(text) or (
        thousands in text and not _GROUPED[thousands].fullmatch(text)
    ):
        return math.nan
    try:
        return float(text.replace(thousands, "").replace(",", "."))
    except ValueError:
        return math.nan
