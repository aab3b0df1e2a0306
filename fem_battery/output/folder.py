"""Output folders. Nothing is replaced silently, and nothing but our own results is removed.

Results are written in a hidden folder, and move in once they are complete. They replace an earlier
result of their kind: the files that its summary.json lists, or those that ``homogenise`` writes.
Any other file that is in the way is renamed.
"""

import contextlib
import json
import math
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from fem_battery.homogenisation.properties import EffectiveProperties
from fem_battery.homogenisation.saved import FILE_NAME, read_saved
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import Fields, read_json

SUMMARY, REPORT = "summary.json", "report.html"
SOLUTION_FORMAT, SWEEP_FORMAT = "fem_battery.solution", "fem_battery.sweep"
COMPARISON_FORMAT = "fem_battery.comparison"
DEMO_FORMAT = "fem_battery.demo"
SPECTRUM_FORMAT = "fem_battery.spectrum"
FIT_FORMAT = "fem_battery.fit"
_OURS = FIT_FORMAT, SOLUTION_FORMAT, DEMO_FORMAT, SWEEP_FORMAT, COMPARISON_FORMAT, SPECTRUM_FORMAT
# Each is made from a run or beside one, so it neither replaces another kind nor gives way to one.
_APART = FIT_FORMAT, SPECTRUM_FORMAT
_OF_HOMOGENISE = re.compile(
    r"(slices|subvolumes|size_distributions|particle_diameters)\.csv"
    r"|(solid_)?fields\.vtu|fields_axis\d(\.pvti|_piece\d+\.vti)"
)


def check_writable(folder: Path) -> None:
    """Find out before a long solve, and without making the folder, that it could be written."""
    try:
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        with tempfile.TemporaryFile(dir=nearest):
            pass
    except OSError as error:
        raise InputError(f"cannot write results to {folder}: {error.strerror}.") from None


@contextlib.contextmanager
def scratch_in(folder: Path, prefix: str = ".unfinished-") -> Iterator[Path]:
    """A hidden folder inside ``folder``. It is removed, and so are any empty ones made for it."""
    check_writable(folder)
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=prefix, dir=folder))
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        with contextlib.suppress(OSError):  # they stay if they hold anything
            for each in made:
                each.rmdir()


@contextlib.contextmanager
def staged(folder: Path, comm: Any = None, *, adding: bool = False) -> Iterator[Path]:
    """An empty folder to write in, whose files move to ``folder`` if the block succeeds.

    If it fails, nothing changes. When ``adding``, the files join the result that is there, and its
    summary's list. With ``comm``, every rank enters the block, and rank 0 moves the files.
    """

    def once[T](task: Callable[[], T]) -> T:
        if comm is None:
            return task()
        from fem_battery.support.parallel import on_root  # late, since it starts MPI

        return on_root(comm, task)

    with contextlib.ExitStack() as stack:
        stage = once(lambda: stack.enter_context(scratch_in(folder)))
        yield stage
        once(lambda: _move_in(stage, folder, adding))


def prepare_file(path: Path) -> None:
    """Make ready to write one file that the user has named."""
    if path.is_file():
        warn(f"Replacing {path}.")
    path.parent.mkdir(parents=True, exist_ok=True)


def set_aside(path: Path, reason: str) -> None:
    """Rename whatever is at ``path``, with a warning that gives the reason."""
    if path.exists() or path.is_symlink():
        spares = (path.with_stem(f"{path.stem}.old{n or ''}") for n in count())
        spare = path.rename(next(each for each in spares if not each.exists()))
        warn(f"{path} {reason}, so it is kept as {spare.name}.")


def write_summary(stage: Path, summary: Mapping[str, Any]) -> None:
    """Write it last, since it lists the other files."""
    _write_json(stage / SUMMARY, {**summary, "files": _names(stage)})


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


def result_in(folder: Path) -> EffectiveProperties | None:
    """The result of ``homogenise`` that was saved in ``folder``, if there is one."""
    try:
        return read_saved(folder / FILE_NAME)
    except InputError:
        return None


def _move_in(stage: Path, folder: Path, adding: bool) -> None:
    names, summary = _names(stage), _our_summary(folder)
    earlier = {SUMMARY, *map(str, summary["files"])} if summary else set()
    kinds = {each["format"] for each in (summary, _our_summary(stage)) if each}
    if len(kinds) > 1 and kinds.intersection(_APART):
        earlier = set()
    if FILE_NAME in names:
        ours = filter(_is_of_homogenise, folder.iterdir()) if result_in(folder) else ()
        earlier = {path.name for path in ours}
    if earlier and not adding:
        _remove(folder, earlier)
        earlier = set()
    # The summary goes first, so that an interrupted move still leaves a list of what is ours.
    for name in sorted(names, key=lambda name: name != SUMMARY):
        if name not in earlier:
            set_aside(folder / name, "is not from an earlier run of this kind")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(stage / name, folder / name)
    if adding and summary:
        summary = _our_summary(folder) if SUMMARY in names else summary
        _write_json(folder / SUMMARY, summary | {"files": sorted({*earlier, *names} - {SUMMARY})})


def _remove(folder: Path, names: Iterable[str]) -> None:
    warn(f"Replacing the results of an earlier run in {folder}.")
    # The names come from a file, so they are not trusted to stay inside the folder.
    root, paths = folder.resolve(), [folder / name for name in names]
    paths = [path for path in paths if path.is_file() and root in path.resolve().parents]
    for path in paths:
        path.unlink(missing_ok=True)
    inner = {parent for path in paths for parent in path.parents if folder in parent.parents}
    for each in sorted(inner, reverse=True):
        if each.is_dir() and not each.is_symlink() and not any(each.iterdir()):
            each.rmdir()


def _names(stage: Path) -> list[str]:
    return sorted(str(path.relative_to(stage)) for path in stage.rglob("*") if path.is_file())


def _write_json(path: Path, document: Mapping[str, Any]) -> None:
    path.write_text(json.dumps(plain(document), indent=2, allow_nan=False) + "\n", encoding="utf-8")


def _our_summary(folder: Path) -> dict[str, Any]:
    """Empty unless the folder has a summary that we wrote, with its list of files."""
    with contextlib.suppress(InputError):
        summary = Fields(document := read_json(folder / SUMMARY), SUMMARY)
        summary.choice("format", _OURS)
        summary.check_version(1)
        if isinstance(summary.get("files"), list):
            return document
    return {}


def _is_of_homogenise(path: Path) -> bool:
    if path.name == REPORT and path.is_file():  # other commands write one too
        with open(path, "rb") as file:
            return b"<title>Effective properties" in file.read(1000)
    return path.name == FILE_NAME or bool(_OF_HOMOGENISE.fullmatch(path.name))
