"""Run the members of a sweep, shared among the MPI ranks."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from fem_battery.support.parallel import MPI

from fem_battery.output.sweep import NOT_RUN, Member, Sweep
from fem_battery.studies.case import Case, Point
from fem_battery.support.errors import InputError, ModelWarning, SolverError, warn
from fem_battery.support.progress import progress_bar

# The ranks pool their results this often, in seconds. An interrupted sweep loses one round.
ROUND = 10.0
_WARNINGS_SHOWN = 20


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
