"""Run every combination of some parameters' values, shared among the MPI ranks."""

import copy
import inspect
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI

from fem_battery.cases.cell_table import read_cell
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.load import load_cell
from fem_battery.protocol.phrases import parse_steps
from fem_battery.protocol.steps import Step
from fem_battery.results.sweep import NOT_RUN, Member, Sweep
from fem_battery.studies.case import Case, Point
from fem_battery.studies.simulate import simulate
from fem_battery.support.errors import InputError, ModelWarning, SolverError, suggest, warn
from fem_battery.support.progress import progress_bar
from fem_battery.text.reading import Fields

MAX_MEMBERS = 10_000
# The ranks pool their results this often, in seconds. An interrupted sweep loses one round.
ROUND = 10.0
_WARNINGS_SHOWN = 20


def sweep(
    cell: Cell | str | Path,
    steps: str | Step | Sequence[str | Step],
    vary: Mapping[str, Iterable[Any]],
    *,
    options: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Sweep:
    """Call ``simulate`` with ``options``, for every combination of the values in ``vary``.

    A key of ``vary`` is an argument of ``simulate``, such as "temperature" or "steps", or a case
    file's key for part of the cell, such as "cell.positive.thickness". Under MPI, call this on
    every rank; each gets the whole result. A member that fails is recorded, and the rest go on.
    """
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
    return run_members([(point, case(point)) for point in points], progress=progress)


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


def run_members(
    members: Sequence[tuple[Point, Case]],
    *,
    progress: bool = False,
    after_round: Callable[[Sweep], None] = lambda so_far: None,
) -> Sweep:
    """Deal the members out to the ranks, and give every rank all the results."""
    comm, known = MPI.COMM_WORLD, {}  # type: ignore[var-annotated]
    # The ranks solve each geometry together, once, before they go their own ways.
    cases = [case.homogenised(known) for _, case in members]
    # Only the 1D model runs on one rank; the others need them all for each member.
    apart = all(case.model == "p2d" for case in cases)
    team, teams = (MPI.COMM_SELF, comm) if apart else (comm, MPI.COMM_SELF)
    results = [Member(point, None, NOT_RUN) for point, _ in members]
    waiting, said = list(range(len(cases))), {}  # type: ignore[var-annotated]
    with progress_bar("Sweeping", len(cases), show=progress and comm.rank == 0) as report:
        while waiting:
            mine, end = {}, time.monotonic() + ROUND
            for i in waiting[teams.rank :: teams.size]:
                mine[i] = _attempt(cases[i], team)
                report(min(len(cases) - len(waiting) + teams.size * len(mine), len(cases)))
                if team.bcast(time.monotonic() > end):
                    break
            for done in teams.allgather(mine) if teams.size > 1 else [mine]:
                for i, (solution, failure, cautions) in done.items():
                    results[i], said[i] = Member(members[i][0], solution, failure), cautions
            waiting = [i for i in waiting if i not in said]
            after_round(Sweep(tuple(results)))
    messages = list(dict.fromkeys(text for i in sorted(said) for text in said[i]))
    for message in messages[:_WARNINGS_SHOWN]:
        warn(message)
    if len(messages) > _WARNINGS_SHOWN:
        warn(f"The members gave {len(messages) - _WARNINGS_SHOWN} more warnings.")
    return Sweep(tuple(results))


def _attempt(case: Case, comm: MPI.Comm) -> tuple[Any, str | None, list[str]]:
    """The solution so far, why it failed if it did, and the warnings for rank 0 to pass on."""
    solution, failure = None, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        try:
            solution = replace(case, options={**case.options, "comm": comm}).run()
        except SolverError as error:
            solution, failure = error.solution, str(error)
        except InputError as error:
            failure = str(error)
        except Exception as error:  # even a bug, or a user's own function, must not lose the rest
            if comm.size > 1:  # but the other ranks may be waiting for this one
                raise
            failure = f"{type(error).__name__}: {error}"
    return solution, failure, [str(each.message) for each in caught]
