"""The output folder of ``homogenise``, which never mixes the files of two runs."""

import contextlib
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from fem_battery.support.parallel import MPI, on_root

from fem_battery.homogenisation.properties import EffectiveProperties
from fem_battery.homogenisation.saved import FILE_NAME, read_saved
from fem_battery.output.folder import check_writable, set_aside
from fem_battery.support.errors import InputError, warn

_TABLES_AND_FIELDS = re.compile(
    r"(slices|subvolumes)\.csv|(solid_)?fields\.vtu|fields_axis\d(\.pvti|_piece\d+\.vti)"
)


@contextlib.contextmanager
def staged(folder: Path, comm: MPI.Comm) -> Iterator[Path]:
    """An empty folder to write in, whose files move to ``folder`` if the block succeeds.

    They replace all of an earlier result. Any other file that is in the way is renamed. If the
    block fails, no new folder is left.
    """
    made: list[Path] = []

    def begin() -> Path:
        check_writable(folder)
        made.extend(each for each in (folder, *folder.parents) if not each.exists())
        folder.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))

    stage = on_root(comm, begin)
    try:
        yield stage
        on_root(comm, lambda: _move_in(stage, folder))
    finally:
        if comm.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)
            with contextlib.suppress(OSError):  # they stay if they hold the result
                for each in made:
                    each.rmdir()


def result_in(folder: Path) -> EffectiveProperties | None:
    """The result that was saved in ``folder``, if there is one."""
    try:
        return read_saved(folder / FILE_NAME)
    except InputError:
        return None


def _move_in(stage: Path, folder: Path) -> None:
    if result_in(folder):
        warn(f"Replacing the results of an earlier run in {folder}.")
        for path in filter(_is_ours, list(folder.iterdir())):
            path.unlink()
    for new in list(stage.iterdir()):
        path = folder / new.name
        set_aside(path, "is not from an earlier homogenise")
        new.rename(path)


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    if path.name == "report.html":  # other commands write one too
        with open(path, "rb") as file:
            return b"<title>Effective properties" in file.read(1000)
    return path.name == FILE_NAME or bool(_TABLES_AND_FIELDS.fullmatch(path.name))
