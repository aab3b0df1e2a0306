"""The tables in an Excel workbook."""

import contextlib
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fem_battery.support.errors import InputError, suggest
from fem_battery.support.progress import progress_bar
from fem_battery.text.reading import foreign_format
from fem_battery.text.sheets import APART, Sheet, SizeLimit
from fem_battery.text.tables import NoTable, find_table


def read_workbook(path: Path, raw: bytes, limit: SizeLimit, name: str | None) -> dict[str, Sheet]:
    """The table of each sheet that has one, or that of the sheet ``name``. Formulas are not run."""
    with foreign_format(path, "an Excel workbook", "openpyxl"):
        import openpyxl

        with zipfile.ZipFile(io.BytesIO(raw)) as packed:  # which never gives more than it declares
            limit.check(path, unpacked=sum(part.file_size for part in packed.infolist()))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            if name is not None and name not in pages:
                raise InputError(f"{path}: it has no sheet {name!r}. {suggest(name, pages)}")
            wanted = pages if name is None else [name]
            rows = {title: list(_rows(path, pages[title], limit)) for title in wanted}
    tables = {}
    for title in rows:
        with contextlib.suppress(NoTable):
            where = f"{path}, sheet {title!r}" if len(pages) > 1 else str(path)
            tables[title] = find_table(where, rows[title], "", limit)
    if not tables:
        raise InputError(f"{path}: found no sheet with two or more columns of numbers.")
    return tables


def _rows(path: Path, page: Any, limit: SizeLimit) -> Iterator[str]:
    declared, cells = page.max_row, 0
    page.reset_dimensions()  # some programs declare too few rows, and the rest would be lost
    with progress_bar(f"Reading {path.name}", declared or 1, show=bool(declared)) as advance:
        for count, row in enumerate(page.iter_rows(values_only=True), 1):
            cells += len(row)
            limit.check(path, rows=count, cells=cells)
            advance(count)
            yield APART.join(map(_text, row))


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, str):  # one long text may be shared by any number of cells
        return " ".join(value[:200].replace(APART, " ").replace("\u2212", "-").split())
    return "" if value is None else str(value)
