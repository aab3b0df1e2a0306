"""Run the members of a sweep, shared among worker processes or among the MPI ranks."""

import contextlib
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from fem_battery.support.parallel import MPI, on_root

from fem_battery.output.files import save_solution
from fem_battery.output.sweep import NOT_RUN, Member, Sweep
from fem_battery.studies.case import Case, Point
from fem_battery.studies.signals import Signals
from fem_battery.studies.sweep_store import Outcome, SweepStore, describe_case
from fem_battery.support.errors import InputError, Interrupted, ModelWarning, SolverError, warn
from fem_battery.support.progress import progress_bar
from fem_battery.support.workers import Death, Workers, usable_cores
from fem_battery.text.reading import check_whole

# The folder is brought up to date, and the ranks pool their results, this often in seconds.
ROUND = 5.0
_WARNINGS_SHOWN = 20

type Attempt = Callable[[], Outcome]


def run_members(
    members: Sequence[tuple[Point, Case]],
    *,
    progress: bool = False,
    workers: int | None = None,
    folder: Path | None = None,
    resume: bool = False,
) -> Sweep:
    """Run the members that are not finished in ``folder``, and give every rank all the results."""
    comm, known = MPI.COMM_WORLD, {}  # type: ignore[var-annotated]
    most = usable_cores() if workers is None else check_whole("workers", workers, least=1)
    # The ranks solve each geometry together, once, before they go their own ways.
    cases = [case.homogenised(known) for _, case in members]
    # Only the 1D model runs on one rank; the others need them all for each member.
    together = comm.size > 1 and any(case.model != "p2d" for case in cases)
    results, signals = _Results([point for point, _ in members], folder), Signals()
    if resume:
        results.recall(cases)
    with contextlib.ExitStack() as stack:
        show = progress and comm.rank == 0
        report = stack.enter_context(progress_bar("Sweeping", len(cases), show=show))
        if not together:  # a rank that broke off a member would leave the others waiting
            stack.enter_context(signals.caught())
        scratch = stack.enter_context(results.keeping())
        attempts: dict[int, Attempt] = {
            i: partial(_attempt, case, together, scratch and scratch / str(i))
            for i, case in enumerate(cases)
            if i not in results.outcomes
        }
        if together:
            _run_together(attempts, results, report)
        elif comm.size > 1:
            _run_on_ranks(attempts, results, report, signals)
        else:
            # The fields of the other models live in this process's MPI, and cannot leave it.
            free = all(c.model == "p2d" and not c.options.get("checkpoint") for c in cases)
            probe = partial(_described, cases[0], cases[-1])
            pool = Workers(attempts, most if free else 1, probe)
            _run_with_workers(pool, attempts, results, report, signals)
    results.pass_on_warnings()
    if signals.number:
        _stop(signals.number, results)
    return results.sweep()


class _Results:
    """The members that have finished, and their folder if there is one. Collective."""

    def __init__(self, points: Sequence[Point], folder: Path | None) -> None:
        self.points, self.folder = points, folder
        self.outcomes: dict[int, Outcome] = {}
        self._store = None if folder is None else SweepStore(folder, points)
        self._unsaved: dict[int, Outcome] = {}

    @property
    def complete(self) -> bool:
        return len(self.outcomes) == len(self.points)

    def recall(self, cases: Sequence[Case]) -> None:
        if self._store is None:
            raise InputError("resume needs the sweep's folder.")
        self.outcomes = on_root(MPI.COMM_WORLD, partial(self._store.recall, cases))

    @contextlib.contextmanager
    def keeping(self) -> Iterator[Path | None]:
        """Yield the place where members may be saved as they finish."""
        with contextlib.ExitStack() as stack:
            scratch = partial(stack.enter_context, self._store.scratch()) if self._store else None
            yield on_root(MPI.COMM_WORLD, scratch) if scratch else None

    def add(self, i: int, outcome: Outcome | Death) -> None:
        if isinstance(outcome, Death):
            outcome = Outcome(None, f"Its worker process {outcome.how}.")
        self._unsaved[i], self.outcomes[i] = outcome, outcome._replace(description=None)

    def save(self) -> None:
        new, self._unsaved = self._unsaved, {}
        if new and self._store:
            on_root(MPI.COMM_WORLD, partial(self._store.update, self.sweep(), new))

    def sweep(self) -> Sweep:
        missing = Outcome(None, NOT_RUN)
        found = ((point, self.outcomes.get(i, missing)) for i, point in enumerate(self.points))
        return Sweep(tuple(Member(point, each.solution, each.error) for point, each in found))

    def pass_on_warnings(self) -> None:
        said = (text for i in sorted(self.outcomes) for text in self.outcomes[i].cautions)
        messages = list(dict.fromkeys(said))
        for message in messages[:_WARNINGS_SHOWN]:
            warn(message)
        if len(messages) > _WARNINGS_SHOWN:
            warn(f"The members gave {len(messages) - _WARNINGS_SHOWN} more warnings.")


def _unless_stopped(attempt: Attempt, signals: Signals) -> Outcome | None:
    outcome = signals.unless_stopped(attempt)
    # A compiled library may turn the interruption into an error of its own.
    return None if signals.number and outcome and outcome.error else outcome


def _run_with_workers(
    pool: Workers,
    attempts: Mapping[int, Attempt],
    results: _Results,
    report: Callable[[float], None],
    signals: Signals,
) -> None:
    due = time.monotonic() + ROUND
    try:
        with pool:
            while not (results.complete or signals.number):
                if (i := pool.take()) is not None and (
                    mine := _unless_stopped(attempts[i], signals)
                ):
                    results.add(i, mine)
                for each in pool.finished():
                    results.add(*each)
                report(len(results.outcomes))
                if time.monotonic() > due and not signals.number:
                    results.save()
                    due = time.monotonic() + ROUND
    finally:
        for each in pool.finished():
            results.add(*each)
        results.save()


def _run_on_ranks(
    attempts: Mapping[int, Attempt],
    results: _Results,
    report: Callable[[float], None],
    signals: Signals,
) -> None:
    """Deal the members out, again in each round, so that slow ones do not hold up the rest."""
    comm, stopped = MPI.COMM_WORLD, 0
    while not (results.complete or stopped):
        waiting = [i for i in attempts if i not in results.outcomes]
        mine, end = {}, time.monotonic() + ROUND
        for i in waiting[comm.rank :: comm.size]:
            if outcome := _unless_stopped(attempts[i], signals):
                mine[i] = outcome
            report(len(results.outcomes) + comm.size * len(mine))
            if signals.number or time.monotonic() > end:
                break
        for done, number in comm.allgather((mine, signals.number)):
            stopped = max(stopped, number)
            for each in done.items():
                results.add(*each)
        results.save()
    signals.number = comm.allreduce(signals.number, MPI.MAX)


def _run_together(
    attempts: Mapping[int, Attempt], results: _Results, report: Callable[[float], None]
) -> None:
    """A signal ends the ranks where they are, so each member is saved as soon as it is solved."""
    for i, attempt in attempts.items():
        results.add(i, attempt())
        results.save()
        report(len(results.outcomes))


def _stop(number: int, results: _Results) -> NoReturn:
    message = (
        f"Stopped by {signal.Signals(number).name} with {len(results.outcomes)} of the "
        f"{len(results.points)} members finished."
    )
    if results.folder is not None:
        raise Interrupted(f"{message} Resume from {results.folder}.", results.sweep())
    try:
        signal.raise_signal(number)  # with nothing saved, it does what it would have done
    except KeyboardInterrupt as interruption:
        interruption.sweep = results.sweep()  # type: ignore[attr-defined]
        raise
    raise Interrupted(message, results.sweep())


def _described(*cases: Case) -> list[dict[str, Any]]:
    return [describe_case(case) for case in cases]


def _attempt(case: Case, together: bool, place: Path | None) -> Outcome:
    """Run a member, on all the ranks or on this one. If a folder is kept, save it at ``place``."""
    comm = MPI.COMM_WORLD if together else MPI.COMM_SELF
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
        outcome = Outcome(solution, failure)
        if place and comm.rank == 0:
            outcome = outcome._replace(description=describe_case(case))
            # Writing takes as long as a short run, so it is shared out too. If it cannot be done
            # from here, the first rank tries again, and reports what is wrong.
            if solution and place.parent.is_dir():
                with contextlib.suppress(OSError, InputError):
                    save_solution(solution, place, report=False, fields=False)
                    outcome = outcome._replace(written=place)
    return outcome._replace(cautions=[str(each.message) for each in caught])
