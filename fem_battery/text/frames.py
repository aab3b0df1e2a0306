"""Tables whose columns already have types: arrays, data frames and Parquet files."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_kind, foreign_format
from fem_battery.text.sheets import Columns, Sheet, SizeLimit

_WANTED = "a file's name, a data frame, a dict or tuple of columns, or an array of rows"
_LONGEST_WORDS = 50


def frame_table(name: str, table: Any) -> Sheet:
    """From pandas, Polars or Arrow, a dict or a tuple of columns, or a sequence of rows."""
    if hasattr(table, "reset_index") and (table.index.name or table.index.dtype.kind in "mM"):
        table = table.reset_index()  # pandas may keep the time in its index
    if isinstance(table, Mapping):
        labels = list(table)
    elif isinstance(table, np.ndarray):
        labels = list(table.dtype.names or ())
    else:
        labels = list(getattr(table, "column_names", getattr(table, "columns", ())))
    columns: Sequence
    if labels:
        columns = [table[label] for label in labels]
    else:
        columns = _unlabelled(name, check_kind(name, table, tuple | list | np.ndarray, _WANTED))
    header = [] if all(isinstance(label, int) for label in labels) else list(map(str, labels))
    return _sheet(name, header, [_array(name, column) for column in columns])


def read_parquet(path: Path, raw: bytes, limit: SizeLimit) -> Sheet:
    """Its columns of numbers, times and words. Those of lists and of bytes are not read."""
    with foreign_format(path, "Parquet", "pyarrow"):
        import pyarrow as pa
        import pyarrow.parquet as pq

        about = pq.read_metadata(io.BytesIO(raw))
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        rows, unpacked = sum(g.num_rows for g in groups), sum(g.total_byte_size for g in groups)
        limit.check(path, rows=rows, cells=rows * about.num_columns, unpacked=unpacked)
        kinds = {each.name: each.type for each in about.schema.to_arrow_schema()}
        words = [
            name for name in kinds if "string" in str(kinds[name]) and not kinds[name].num_fields
        ]
        plain = [n for n, t in kinds.items() if pa.types.is_primitive(t) or pa.types.is_decimal(t)]
        # As a dictionary, a long text that every row repeats is held once.
        table = pq.ParquetFile(io.BytesIO(raw), read_dictionary=words).read(
            [name for name in kinds if name in words or name in plain], use_threads=False
        )
        columns = [
            _words(column) if name in words else column.to_numpy()
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
    return _sheet(str(path), table.column_names, columns)


def _words(column: Any) -> NDArray:
    parts = [np.zeros(0, object)]
    for chunk in column.chunks:
        words = [word[:_LONGEST_WORDS] for word in chunk.dictionary.to_pylist()]
        parts.append(np.array([*words, ""], object)[chunk.indices.fill_null(len(words)).to_numpy()])
    return np.concatenate(parts)


def _unlabelled(name: str, table: Sequence | NDArray) -> Sequence:
    if isinstance(table, tuple):
        return table
    rows = _array(name, table, dimensions=2)
    # Two or three long rows can only be columns.
    return list(rows if rows.shape[0] <= 3 < rows.shape[1] else rows.T)


def _array(name: str, values: Any, dimensions: int = 1) -> NDArray:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{name}: the rows must have one length.") from None
    if array.ndim != dimensions or array.dtype.kind == "c":
        part = "a column" if dimensions == 1 else "it"
        raise InputError(
            f"{name}: {part} is {array.dtype}, of shape {array.shape}; expected {_WANTED}, "
            "of real numbers and with no label twice."
        )
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, array)
    return array


def _sheet(name: str, header: list[str], columns: list[NDArray]) -> Sheet:
    sizes = [column.size for column in columns]
    if len(columns) < 2 or len(set(sizes)) > 1 or not sizes[0]:
        raise InputError(
            f"{name}: expected two or more columns of one length, and found lengths {sizes[:20]}."
        )
    cells: list[str | NDArray] = []
    for index, column in enumerate(columns):
        if column.dtype.kind == "m":
            cells.append(column / np.timedelta64(1, "s"))
            if header:
                header[index] = re.sub(r" ?[\[(/].*", "", header[index]) + " [s]"
        elif column.dtype.kind in "iuf":
            cells.append(column)
        else:
            texts = column.astype(str) if column.dtype.kind == "M" else column
            cells.append("".join(["\n" + str(each).replace("\n", " ") for each in texts.tolist()]))
    return Sheet(name, tuple(header), Columns(range(1, sizes[0] + 1), cells), len(cells), "")
