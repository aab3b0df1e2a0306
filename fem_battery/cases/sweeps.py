"""Sweeps: every combination of the values of some of a case's keys."""

import copy
import inspect
import itertools
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fem_battery.cases.cell_table import read_cell
from fem_battery.output.sweep import Sweep
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.load import load_cell
from fem_battery.protocol.experiment import Steps, parse_steps
from fem_battery.studies.case import Case, Point
from fem_battery.studies.simulate import simulate
from fem_battery.studies.sweeps import run_members
from fem_battery.support.errors import InputError, suggest
from fem_battery.text.reading import Fields, check_flag, check_kind

MAX_MEMBERS = 10_000


def sweep(
    cell: Cell | str | Path,
    steps: Steps,
    vary: Mapping[str, Iterable[Any]],
    *,
    options: Mapping[str, Any] | None = None,
    progress: bool = False,
    workers: int | None = None,
    folder: str | Path | None = None,
    resume: bool = False,
) -> Sweep:
    """Call ``simulate`` on ``cell``, ``steps`` and ``options``, for every combination in ``vary``.

    A key of ``vary`` is an argument of ``simulate``, such as "temperature" or "steps", or a case
    file's key for part of the cell, such as "cell.positive.thickness". A member that fails is
    recorded, and the rest go on. ``progress`` shows a bar. Under MPI, call this on every rank; each
    gets the whole result.

    With one rank, P2D members are shared among at most ``workers`` processes: by default one for
    each core that this process may use, and with 1 none. A short sweep starts none.

    With a ``folder``, the members are saved there as they finish, and ``resume`` goes on from them.
    SIGINT or SIGTERM then raises a SolverError, whose ``solution`` is the sweep so far.
    """
    check_kind("folder", folder, str | os.PathLike | None, "the path of a folder")
    resume = check_flag("resume", resume)
    arguments = {"cell": load_cell(cell), "steps": steps, **(options or {})}
    known = [
        name for name in inspect.signature(simulate).parameters if name not in ("progress", "comm")
    ]
    for key in (*arguments, *vary):
        if key not in known and not (key in vary and key.startswith("cell.")):
            raise InputError(
                f"sweep: {key!r} is not an argument of simulate. {suggest(key, known)}"
            )

    def case(point: Point) -> Case:
        given = arguments | {key: value for key, value in point.items() if key in known}
        changes = with_values({}, {key: value for key, value in point.items() if key not in known})
        fields = Fields(changes.get("cell", {}), "sweep: cell")
        changed = read_cell(fields, load_cell(given.pop("cell")), Path(), given.get("temperature"))
        protocol = parse_steps(given.pop("steps"))
        return Case(cell=changed, steps=protocol, options=given)

    points = combinations(vary, "sweep")
    return run_members(
        [(point, case(point)) for point in points],
        progress=progress,
        workers=workers,
        folder=None if folder is None else Path(folder),
        resume=resume,
    )


def combinations(vary: Mapping[str, Iterable[Any]], where: str) -> list[Point]:
    """Every choice of one value for each key. The last key changes fastest."""
    lists = {}
    for key, values in vary.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        lists[key] = list(itertools.islice(values, MAX_MEMBERS + 1)) if is_list else []
        if not lists[key]:
            raise InputError(f"{where}: {key} must be a list of one or more values.")
    if not lists:
        raise InputError(f"{where}: there is nothing to vary.")
    if math.prod(map(len, lists.values())) > MAX_MEMBERS:
        raise InputError(f"{where}: there are more than the limit of {MAX_MEMBERS} combinations.")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def with_values(table: Mapping[str, Any], point: Point) -> dict[str, Any]:
    """Nested tables, with the dotted keys of ``point`` set in a copy. Lists count from 1."""
    changed = dict(table)
    for key, value in point.items():
        *path, last = key.split(".")
        inner: Any = changed
        for name in path:
            if isinstance(inner, dict):
                inner[name] = copy.copy(inner.get(name, {}))
                inner = inner[name]
            elif isinstance(inner, list) and name in map(str, range(1, len(inner) + 1)):
                inner[int(name) - 1] = copy.copy(inner[int(name) - 1])
                inner = inner[int(name) - 1]
            else:
                inner = None
        if not isinstance(inner, dict):
            raise InputError(f"sweep: {key} is not a key of a table. Lists count from 1.")
        inner[last] = value
    return changed
