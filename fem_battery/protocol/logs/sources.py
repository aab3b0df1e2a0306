"""Open a log by what it holds, whatever its name: text, a workbook or Parquet, perhaps gzipped."""

import gzip
import io
from pathlib import Path

from fem_battery.protocol.logs.columns import CyclerLog, LogOptions
from fem_battery.support.errors import InputError
from fem_battery.text.frames import read_parquet
from fem_battery.text.quantities import TIME
from fem_battery.text.reading import foreign_format, read_bytes
from fem_battery.text.sheets import Sheet, SizeLimit
from fem_battery.text.tables import text_table
from fem_battery.text.workbooks import read_workbook

LIMIT = SizeLimit(rows=5_000_000, cells=100_000_000, bytes=512 * 2**20)
_ZIP, _GZIP, _PARQUET = b"PK\3\4", b"\x1f\x8b", b"PAR1"


def open_log(path: Path, options: LogOptions) -> Sheet:
    raw = read_bytes(path, LIMIT.bytes)
    if raw.startswith(_GZIP):
        with foreign_format(path, "gzip", "zlib"), gzip.open(io.BytesIO(raw)) as packed:
            size = 0
            while part := packed.read(2**20):  # it is measured before any of it is kept
                LIMIT.check(path, unpacked=(size := size + len(part)))
            raw = gzip.decompress(raw)
    if options.sheet is not None and not raw.startswith(_ZIP):
        raise InputError(f"{path} is not a workbook, so it has no sheet {options.sheet!r}.")
    if raw.startswith(_ZIP):
        return _choose(path, read_workbook(path, raw, LIMIT, options.sheet), options)
    if raw.startswith(_PARQUET) and b"\0" in raw:
        return read_parquet(path, raw, LIMIT)
    return text_table(path, raw, LIMIT, options.encoding)


def _choose(path: Path, sheets: dict[str, Sheet], options: LogOptions) -> Sheet:
    logs = [name for name in sheets if _is_log(CyclerLog(sheets[name], options))] or list(sheets)
    if len(logs) > 1:
        raise InputError(
            f"{path}: cannot choose between the sheets {', '.join(map(repr, logs[:10]))}. "
            f"Name one in the step, as in 'with sheet \"{logs[0]}\"'."
        )
    return sheets[logs[0]]


def _is_log(log: CyclerLog) -> bool:
    try:
        log.find_load()
        return bool(log.sheet.header) and log.find("time", TIME) is not None
    except InputError:
        return False
