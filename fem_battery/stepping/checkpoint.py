"""Checkpoints on disk. docs/formats.md describes the format.

Each is a numbered folder: the results so far, and one file of state from each rank. It counts only
once checkpoint.json names it, and that file is replaced in one step, after the rest has reached the
disk. A kill or a full disk at any moment therefore leaves the previous checkpoint whole.
"""

import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import collectively, on_root

import numpy as np

from fem_battery.output.files import save_solution
from fem_battery.output.solution import Solution, load_solution
from fem_battery.stepping.bdf import VECTORS
from fem_battery.stepping.dae import FieldKeeper, Resumable
from fem_battery.stepping.history import MAX_ORDER
from fem_battery.stepping.rank_files import read_columns
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError
from fem_battery.text.archives import DAMAGE, read_array
from fem_battery.text.reading import Fields, read_json

FORMAT, FORMAT_VERSION = "fem_battery.checkpoint", 2
MANIFEST, _FRAME_TIMES = "checkpoint.json", "frame_times.npy"


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Where a run has got to. ``vectors`` has a column for each of this rank's unknowns."""

    position: dict[str, Any]
    vectors: Array
    probed: Array
    solution: Solution


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """None if the folder has no checkpoint."""
    path = folder / MANIFEST
    if not path.exists():
        return None
    manifest = read_json(path)
    fields = Fields(manifest, str(path))
    fields.choice("format", [FORMAT])
    fields.check_version(FORMAT_VERSION)
    fields.table("case")
    fields.integer("serial", least=0)
    fields.flag("finished")
    return manifest


def write_manifest(folder: Path, case: Any, *, serial: int = 0, finished: bool = False) -> None:
    """Name checkpoint ``serial``, or with 0 none, as the one to resume from; remove the others."""
    folder.mkdir(parents=True, exist_ok=True)
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION}
    draft = folder / f"{MANIFEST}.new"
    draft.write_text(json.dumps(manifest | {"serial": serial, "finished": finished, "case": case}))
    _sync(draft)
    draft.replace(folder / MANIFEST)
    _sync(folder)
    for other in folder.glob("state-[0-9]*"):
        if other != _place(folder, serial):
            shutil.rmtree(other, ignore_errors=True)


def write_checkpoint(
    folder: Path, serial: int, case: Any, model: Resumable, at: Checkpoint
) -> None:
    """Raises OSError on every rank if any cannot write."""
    comm, place = model.comm, _place(folder, serial)
    ids, signs = model.identity()
    arrays: dict[str, Any] = {
        "ids": ids,
        "vectors": at.vectors if (signs == 1).all() else at.vectors * signs,
    }
    if frames := model.frames() if isinstance(model, FieldKeeper) else None:
        arrays |= {"frame_ids": frames.names, "frames": frames.values}

    def begin() -> None:
        shutil.rmtree(place, ignore_errors=True)
        save_solution(at.solution, place, report=False, fields=False)
        position = {**at.position, "ranks": comm.size, "format_version": FORMAT_VERSION}
        (place / "position.json").write_text(json.dumps(position))
        np.save(place / "probed.npy", at.probed)
        if frames:
            np.save(place / _FRAME_TIMES, frames.time)
        for path in place.iterdir():
            _sync(path)

    try:
        on_root(comm, begin)
        with collectively(comm):
            path = place / f"rank-{comm.rank}.npz"
            np.savez(path, **arrays)
            _sync(path)
            _sync(place)
    except (OSError, InputError) as error:
        on_root(comm, lambda: shutil.rmtree(place, ignore_errors=True))
        raise OSError(getattr(error, "strerror", None) or str(error)) from None
    on_root(comm, lambda: write_manifest(folder, case, serial=serial))


def read_control(folder: Path, serial: int) -> Fields:
    """The state of the error control, which decides the mesh."""
    path = _place(folder, serial) / "position.json"
    return Fields(read_json(path), f"{path} is damaged").table("control")


def read_checkpoint(folder: Path, serial: int, model: Resumable) -> Checkpoint:
    """Each rank takes the unknowns that it now has. The model is given its earlier fields."""
    place, (ids, signs), comm = _place(folder, serial), model.identity(), model.comm

    def columns(keys: tuple[str, str], wanted: Indices) -> Any:
        paths = [place / f"rank-{rank}.npz" for rank in range(position["ranks"])]
        if position["format_version"] == 1 and hasattr(model, "counted_identity"):
            # Above their 31st bit, those names had a fingerprint of another kind.
            found = read_columns(paths, keys, model.counted_identity(), comm, lambda n: n % 2**31)
        else:
            found = read_columns(paths, keys, wanted, comm)
        if found is None:
            raise InputError(f"{place}: the checkpoint is of another mesh.")
        return found

    try:
        with collectively(comm):
            position = _read_position(place / "position.json")
            probed = read_array(place / "probed.npy")
            framed = isinstance(model, FieldKeeper) and (place / _FRAME_TIMES).exists()
            times = read_array(place / _FRAME_TIMES) if framed else np.zeros(0)
        vectors = columns(("ids", "vectors"), ids)
        if len(vectors) not in (VECTORS, VECTORS + 2):
            raise ValueError(f"it has {len(vectors)} vectors")
        vectors *= signs
        if framed and isinstance(model, FieldKeeper):
            model.restore_frames(times, columns(("frame_ids", "frames"), model.frames().names))
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{place}: the checkpoint is damaged: {error}") from None
    with collectively(comm):
        solution = load_solution(place)
    return Checkpoint(position, vectors, probed, solution)


def _read_position(path: Path) -> dict[str, Any]:
    fields = Fields(read_json(path), f"{path} is damaged")
    stepper = fields.table("stepper")
    counts = "steps", "rejections", "equal_steps", "iterations", "jacobians"
    numbers = {name: stepper.integer(name, least=0) for name in counts}
    numbers |= {name: stepper.number(name, least=0) for name in ("t", "contraction")}
    numbers |= {name: stepper.number(name, above=0) for name in ("h", "wanted")}
    numbers["order"] = stepper.integer("order", least=1, most=MAX_ORDER)
    numbers["shift"] = None if stepper.get("shift") is None else stepper.number("shift", above=0)
    pace = fields.table("pace", {})
    skipped = {n: pace.integer(n, least=0) for n in ("length", "not_before", "steps") if n in pace}
    return {
        "pace": skipped | {"until": pace.number("until", 0.0, least=0)},
        "stepper": numbers,
        "vectors": fields.integer("vectors", least=VECTORS, most=VECTORS + 2),
        "ranks": fields.integer("ranks", least=1, most=10**6),
        "format_version": fields.integer("format_version", 1, least=1, most=FORMAT_VERSION),
        "piece": fields.integer("piece", least=0),
        "begun": fields.flag("begun", True),
        "response_shift": fields.number("response_shift", 0.0, least=0),
        "response_uses": fields.integer("response_uses", 0, least=0),
        "charge_before": fields.number("charge_before"),
        "outputs": fields.numbers("outputs"),
        "limits": [(bool(a), float(b), int(c)) for a, b, c in fields.get("limits")],
    }


def _place(folder: Path, serial: int) -> Path:
    return folder / f"state-{serial}"


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
