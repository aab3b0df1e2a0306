"""Output folders. Nothing is replaced silently, and nothing but our own results is removed.

A summary.json of ours lists the files that were written with it. Those are replaced. Any other
file that is in the way is renamed.
"""

import json
import math
import tempfile
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import Fields, read_json

SUMMARY = "summary.json"
SOLUTION_FORMAT, SWEEP_FORMAT = "fem_battery.solution", "fem_battery.sweep"
COMPARISON_FORMAT = "fem_battery.comparison"
DEMO_FORMAT = "fem_battery.demo"


def check_writable(folder: Path) -> None:
    """Find out before a long solve, and without making the folder, that it could be written."""
    try:
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        with tempfile.TemporaryFile(dir=nearest):
            pass
    except OSError as error:
        raise InputError(f"cannot write results to {folder}: {error.strerror}.") from None


def make_room(folder: Path, names: Iterable[str]) -> None:
    """Make ``folder`` ready for files with these relative names, and a summary."""
    check_writable(folder)
    if earlier := _our_files(folder):
        warn(f"Replacing the results of an earlier run in {folder}.")
    for path in earlier:
        path.unlink(missing_ok=True)
    inner = {parent for path in earlier for parent in path.parents if folder in parent.parents}
    for each in sorted(inner, reverse=True):
        if each.is_dir() and not each.is_symlink() and not any(each.iterdir()):
            each.rmdir()
    for path in (folder / name for name in (*names, SUMMARY)):
        set_aside(path, "is not from an earlier simulation")
        path.parent.mkdir(parents=True, exist_ok=True)


def set_aside(path: Path, reason: str) -> None:
    """Rename whatever is at ``path``, with a warning that gives the reason."""
    if path.exists() or path.is_symlink():
        spares = (path.with_stem(f"{path.stem}.old{n or ''}") for n in count())
        spare = path.rename(next(each for each in spares if not each.exists()))
        warn(f"{path} {reason}, so it is kept as {spare.name}.")


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    text = json.dumps(plain(summary), indent=2, allow_nan=False)
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")


def read_summary(folder: Path, kind: str, newest: int) -> Fields:
    """The folder's summary, if it is of this kind and in a format that we know."""
    path = folder / SUMMARY
    summary = Fields(read_json(path), str(path))
    if summary.get("format", None) != kind:
        raise InputError(f"{path}: the format is {summary.get('format', None)!r}, not {kind!r}.")
    summary.check_version(newest)
    return summary


def plain(value: Any) -> Any:
    """``value`` in the types that JSON has. What is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def _our_files(folder: Path) -> list[Path]:
    for kind in (SOLUTION_FORMAT, DEMO_FORMAT, SWEEP_FORMAT, COMPARISON_FORMAT):
        try:
            names = read_summary(folder, kind, newest=1).get("files")
        except InputError:
            continue
        if isinstance(names, list):
            paths = [folder / str(name) for name in (*names, SUMMARY)]
            # The list comes from a file, so it is not trusted to stay inside the folder.
            root = folder.resolve()
            return [path for path in paths if path.is_file() and root in path.resolve().parents]
    return []
