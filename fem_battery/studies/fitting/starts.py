"""Searches from several starts, shared among worker processes or among the MPI ranks."""

import contextlib
import json
import math
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.studies.fitting.problem import FitProblem
from fem_battery.studies.fitting.search import Descent, Stop, descend
from fem_battery.studies.fitting.targets import Linear
from fem_battery.studies.signals import Signals
from fem_battery.studies.sweep_store import describe_case
from fem_battery.support.arrays import Array
from fem_battery.support.errors import warn
from fem_battery.support.workers import Death, Workers

# Other starts lie within this factor of the first, and nearer if the voltage would move by more.
_SPREAD, _VOLTS = math.log(10), 0.1
_USUAL_TRIALS = 10


def draw_starts(problem: FitProblem, first: Linear, count: int) -> list[Array]:
    """The cell as it is given, and then each way along the trades between keys that change least.

    That is where other minima lie: either electrode's kinetics may explain one loss, for example.
    When the trades run out, the starts are random, but always the same.
    """
    norms = np.linalg.norm(first.slopes, axis=0)
    trades = np.linalg.svd(first.slopes / norms, full_matrices=False)[2][::-1] / norms
    starts, random = [np.zeros(norms.size)], np.random.default_rng(0)
    for trade in trades[: max(norms.size // 2, 1)]:
        # One key with next to no effect must not be all that moves.
        size = np.sort(abs(trade))[-2:].clip(1e-3 * abs(trade).max())[0]
        step = (_SPREAD / size * trade * np.sign(trade[abs(trade).argmax()])).clip(
            -_SPREAD, _SPREAD
        )
        step *= _VOLTS / max(float(np.linalg.norm(first.slopes @ step)), _VOLTS)
        starts += [step, -step]
    spread = np.minimum(_SPREAD, _VOLTS / norms)
    starts += [random.uniform(-spread, spread) for _ in range(count - len(starts))]
    return [each.clip(0.9 * problem.low, 0.9 * problem.high) for each in starts[:count]]


class Searches:
    """``found`` has the best point of each search that has begun, by its number."""

    def __init__(self, problem: FitProblem, signals: Signals, report: Callable[[float], None]):
        self.problem, self.signals, self._report = problem, signals, report
        self.found: dict[int, Descent] = {}
        self._finished: set[int] = set()
        self._together = MPI.COMM_WORLD.size > 1 and any(t.shared for t in problem.targets)

    def run(self, starts: Sequence[Array], first: Linear, workers: int) -> None:
        """Every rank ends with all the results, and with any signal that one of them had."""
        comm, known = MPI.COMM_WORLD, {0: first}
        if comm.size == 1:
            # The models in 2D and 3D would each take as much memory again.
            alone = any(target.shared for target in self.problem.targets)
            return self._with_workers(starts, known, 1 if alone else workers)
        share = slice(None) if self._together else slice(comm.rank, None, comm.size)
        mine = range(len(starts))[share]
        for number in mine:
            if not self.stopped():
                self._here(number, starts[number], known.get(number), len(starts) / len(mine))
        for found, signal in comm.allgather((self.found, self.signals.number)):
            self.found |= found
            self.signals.number = max(self.signals.number, signal)

    def stopped(self) -> bool:
        if self._together:
            return bool(MPI.COMM_WORLD.allreduce(self.signals.number, MPI.MAX))
        return bool(self.signals.number)

    def check(self, best: Descent) -> None:
        if self.stopped():
            raise Stop

    def _here(self, number: int, start: Array, first: Linear | None, worth: float = 1) -> None:
        def tell(best: Descent) -> None:
            self.found[number] = best
            self._report(worth * self._done())
            self.check(best)

        search = partial(descend, self.problem, start, tell, first)
        # A rank that broke off a trial would leave the others waiting.
        if best := search() if self._together else self.signals.unless_stopped(search):
            self.found[number] = best
        self._finished.add(number)

    def _with_workers(self, starts: Sequence[Array], known: dict, most: int) -> None:
        with tempfile.TemporaryDirectory(prefix="fem_battery-fit-") as scratch:
            notes = [Path(scratch, f"{number}.json") for number in range(len(starts))]
            jobs = {
                number: partial(descend, self.problem, start, partial(_note, notes[number]))
                for number, start in enumerate(starts)
            }
            with Workers(jobs, most, partial(_probe, self.problem)) as pool:
                while len(self._finished) < len(starts) and not self.stopped():
                    if (number := pool.take()) is not None:
                        self._here(number, starts[number], known.get(number))
                    self._collect(pool, notes)
            self._collect(pool, notes)

    def _collect(self, pool: Workers, notes: Sequence[Path]) -> None:
        for number, path in enumerate(notes):
            with contextlib.suppress(OSError):
                if number not in self._finished:
                    x, *rest = json.loads(path.read_text())
                    self.found[number] = Descent(np.array(x), *rest)
        for number, best in pool.finished():
            self._finished.add(number)
            if isinstance(best, Death):
                warn(f"The search from start {number + 1} was cut short: its worker {best.how}.")
            else:
                self.found[number] = best
        self._report(self._done())

    def _done(self) -> float:
        going = (best.trials for n, best in self.found.items() if n not in self._finished)
        return len(self._finished) + sum(1 - math.exp(-n / _USUAL_TRIALS) for n in going)


def _note(path: Path, best: Descent) -> None:
    """A worker's best point so far, for the progress bar, and in case the fit is stopped."""
    with contextlib.suppress(OSError):
        (draft := path.with_suffix(".new")).write_text(json.dumps([best.x.tolist(), *best[1:]]))
        draft.replace(path)


def _probe(problem: FitProblem) -> list:
    """A user's function must give a worker the values that it gives here."""
    return [describe_case(target.test.case) for target in problem.targets]
