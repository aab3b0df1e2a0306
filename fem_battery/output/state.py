"""The state in which a run ended, for another to go on from. docs/formats.md has its files.

It is one number for each unknown, under a name that does not depend on the number of ranks. The
stepper's history is not kept, since every step of a protocol begins without one.
"""

import json
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_battery.output.folder import staged
from fem_battery.support.arguments import guarded
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError
from fem_battery.text.archives import DAMAGE, read_arrays
from fem_battery.text.reading import Fields, read_json

FORMAT, FORMAT_VERSION = "fem_battery.state", 1
FOLDER = "state"
MANIFEST = f"{FOLDER}/state.json"
# A saved state up to this size is read with its solution. A larger one waits until it is used.
_SMALL = 2**24  # bytes

type Part = Mapping[str, Any]  # one rank's "ids" and "values"


@guarded
@dataclass(frozen=True, eq=False, repr=False)
class FinalState:
    """Its ``parts`` are in memory or in files. With a ``comm``, each rank has only its own."""

    parts: Sequence[Part | Path]
    comm: Any = None

    def values_of(self, ids: Indices, rank: int) -> Array:
        """Of the unknowns that have those names; NaN for any that it lacks. Collective.

        If the mesh is shared out as it was, this ``rank`` needs only the part that it wrote.
        """
        values, own = np.full(ids.size, np.nan), rank % len(self.parts)
        for part in (*self.parts[own:], *self.parts[:own]):
            _fill(values, ids, _read_part(part) if isinstance(part, Path) else part)
            if not np.isnan(values).any():
                break
        # Otherwise each rank in turn shows the others the part that it has in memory.
        if self.comm and self.comm.allreduce(int(np.isnan(values).any())):
            for root in range(self.comm.size):
                _fill(values, ids, self.comm.bcast(self.parts[0], root=root))
        return values

    def save(self, folder: str | Path) -> None:
        """Add it to the solution that was saved in ``folder``. Under MPI, call it on every rank.

        ``Solution.save`` has done this already, unless the run was shared among several ranks.
        """
        if self.comm:
            from fem_battery.support.parallel import collectively  # late, since it starts MPI

            with staged(Path(folder), self.comm, adding=True) as stage, collectively(self.comm):
                self.write(stage)

    def write(self, folder: Path) -> None:
        """This rank's files."""
        (folder / FOLDER).mkdir(exist_ok=True)
        first, count = (self.comm.rank, self.comm.size) if self.comm else (0, len(self.parts))
        for number, part in enumerate(self.parts, first):
            if isinstance(part, Path):
                shutil.copyfile(part, _path(folder, number))
            else:
                np.savez(_path(folder, number), **part)
        if first == 0:
            manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "parts": count}
            (folder / MANIFEST).write_text(json.dumps(manifest) + "\n")


def read_state(folder: Path) -> FinalState | None:
    """None if it has been deleted, as it may be to save space."""
    if not (folder / MANIFEST).exists():
        return None
    fields = Fields(read_json(folder / MANIFEST), str(folder / MANIFEST))
    fields.choice("format", [FORMAT])
    fields.check_version(FORMAT_VERSION)
    count = fields.integer("parts", least=1, most=10**6)
    paths = [_path(folder.absolute(), number) for number in range(count)]
    if count == 1 and paths[0].is_file() and paths[0].stat().st_size <= _SMALL:
        return FinalState([_read_part(paths[0])])
    return FinalState(paths)


def _path(folder: Path, number: int) -> Path:
    return folder / FOLDER / f"part-{number}.npz"


def _read_part(path: Path) -> Part:
    try:
        arrays = read_arrays(path, ("ids", "values"))
        ids, values = np.asarray(arrays["ids"], np.int64), np.asarray(arrays["values"], float)
        if ids.ndim != 1 or ids.shape != values.shape or not np.isfinite(values).all():
            raise ValueError("it does not have one finite value for each name")
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path}: the saved state is damaged: {error}") from None
    return {"ids": ids, "values": values}


def _fill(values: Array, ids: Indices, part: Part) -> None:
    if np.array_equal(ids, part["ids"]):
        values[:] = part["values"]
        return
    here, order = np.isin(ids, part["ids"]), np.argsort(part["ids"])
    values[here] = part["values"][order[np.searchsorted(part["ids"], ids[here], sorter=order)]]
