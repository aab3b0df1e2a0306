"""A whole fit: its checks, its searches, the runs before and after, and what they mean."""

import math
import signal
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.microstructure.regions import with_microstructure
from fem_battery.options.runs import LIFE, REGIONS, RESOLVED
from fem_battery.parameters.cell import Cell, check_plausible
from fem_battery.results.fit import FitStart, FittedParameter, FittedTest
from fem_battery.studies.case import Case
from fem_battery.studies.fitting.intervals import WIDE, Intervals, intervals
from fem_battery.studies.fitting.problem import FitProblem
from fem_battery.studies.fitting.result import FitResult
from fem_battery.studies.fitting.search import MOST_TRIALS, Descent, descend, gain, is_negligible
from fem_battery.studies.fitting.starts import Searches, draw_starts
from fem_battery.studies.fitting.targets import (
    FitTest,
    Linear,
    LogTarget,
    Solved,
    SpectrumTarget,
    Target,
)
from fem_battery.studies.keys import Keys
from fem_battery.studies.signals import Signals
from fem_battery.support.errors import InputError, Interrupted, ModelWarning, SolverError, warn
from fem_battery.support.progress import progress_bar
from fem_battery.support.workers import usable_cores
from fem_battery.text.reading import check_whole, naming

STARTS, MAX_STARTS, MAX_TESTS = 3, 1000, 200
MAX_SLOPES = 50_000_000  # rows times keys
_REFUSED = (
    *("termination", "starting_solution", "checkpoint", "resume", "in_plane_error", *LIFE),
    *("sensitivities", "comm", "progress"),
)
_POLISHES = 3
_NO_EFFECT = 1e-9  # V


@dataclass(frozen=True, kw_only=True)
class FitPlan:
    """The fitted cell is the ``case``'s. Each test's own case may differ from that."""

    case: Case
    parameters: Sequence[str]
    tests: Sequence[FitTest]
    bounds: Mapping[str, Any] = field(default_factory=dict)
    starts: int = STARTS


def run_fit(plan: FitPlan, *, workers: int | None = None, progress: bool = False) -> FitResult:
    """Every rank makes this call, and gets the result."""
    workers = usable_cores() if workers is None else check_whole("workers", workers, least=1)
    starts = check_whole("starts", plan.starts, least=1, most=MAX_STARTS)
    fitting, signals = _Fitting(plan), Signals()
    first, show = fitting.begin(), progress and MPI.COMM_WORLD.rank == 0
    with progress_bar("Fitting", starts + 0.5, show=show) as report:
        searches = Searches(fitting.problem, signals, report)
        with signals.caught():
            searches.run(draw_starts(fitting.problem, first, starts), first, workers)
            result = fitting.finish(searches)
    if signals.number:
        name = signal.Signals(signals.number).name
        message = f"The fit was stopped by {name}. This is the best that it had found."
        notes, statistics = (message, *result.notes), {**result.statistics, "interrupted": True}
        raise Interrupted(message, replace(result, notes=notes, statistics=statistics))
    return result


class _Fitting:
    def __init__(self, plan: FitPlan) -> None:
        self._started, self._notes = time.perf_counter(), list[str]()
        if not plan.parameters:
            raise InputError("parameters is empty; give the keys to fit.")
        if len(plan.tests) > MAX_TESTS:
            raise InputError(f"there are more than the limit of {MAX_TESTS} tests.")
        if all(test.keep_out for test in plan.tests):
            raise InputError("there is no test to fit. Give one or more that are not kept out.")
        # Once without the geometries, so that bad input need not wait for them.
        Keys(plan.case.cell, plan.case.options, [n for n in plan.parameters if n[:5] == "cell."])
        self.targets = [_target(test, plan.parameters) for test in plan.tests]
        known: dict = {}
        self._case = _with_geometries(plan.case, known)
        for index, test in enumerate(plan.tests):
            if (case := _with_geometries(test.case, known)) is not test.case:
                self.targets[index] = _target(replace(test, case=case), plan.parameters)
        self._fitted = [each for each in self.targets if not each.test.keep_out]
        rows = sum(sum(each.series) for each in self._fitted)
        if rows * len(plan.parameters) > MAX_SLOPES:
            raise InputError(f"rows times parameters is past the limit of {MAX_SLOPES:,}.")
        if rows <= len(plan.parameters):
            raise InputError(f"{rows} measured values cannot fit {len(plan.parameters)} keys.")
        self.problem = FitProblem(self._fitted, plan.bounds)

    def begin(self) -> Linear:
        """The runs of the cell as it is given. They choose the meshes."""
        zero = np.zeros(len(self.problem.names))
        self._before = self._solve(self.targets, zero)
        first = self.problem.linearise(zero, strict=True)
        if not any(np.isfinite(self._before[each].model[1:]).any() for each in self._fitted):
            raise InputError(
                "the cell as it is given gets through none of the fitted tests' rows, so there is "
                "nothing to start from. Check each test's soc, and the sign of its current."
            )
        for name, effect in zip(self.problem.names, first.slopes.T, strict=True):
            if np.linalg.norm(effect) < _NO_EFFECT:
                raise InputError(f"{name} has no effect on the voltage of any fitted test.")
        return first

    def finish(self, searches: Searches) -> FitResult:
        """The searches were on the first meshes, so the best is checked at full accuracy."""
        problem, descents = self.problem, [searches.found[n] for n in sorted(searches.found)]
        best, extra = self._best(descents), 0
        after, found = self._solve(self._fitted, best.x), problem.linearise(best.x)
        residuals, series = problem.weighted(list(after.values()))
        for _ in range(_POLISHES):
            # A gain that is less than the discretisation's error would mean nothing.
            blur = sum(each.error**2 * (each.rows.stop - each.rows.start) for each in series)
            cost = float(residuals @ residuals)
            if is_negligible(gain(problem, best.x, found) - blur / 4, cost) or searches.stopped():
                break
            polished = descend(problem, best.x, searches.check, found)
            again, extra = self._solve(self._fitted, polished.x), extra + polished.trials
            new, new_series = problem.weighted(list(again.values()))
            if new @ new >= cost:
                break
            best, after, residuals, series = polished, again, new, new_series
            found = problem.linearise(best.x)
        after |= self._solve([each for each in self.targets if each.test.keep_out], best.x)

        sure = intervals(residuals, found.slopes, series)
        factors = problem.factors(best.x)
        case = self._fitted_case(factors)
        tests = [self._compared(each, after[each]) for each in self.targets]
        parameters = tuple(self._parameters(best, descents, sure))
        self._remark(best, sure, tests, after, searches.stopped())
        return FitResult(
            case=case,
            runs=tuple((each, *each.case(factors)) for each in self.targets),
            parameters=parameters,
            correlations=sure.correlations,
            tests=tuple(tests),
            starts=tuple(
                FitStart(tuple(np.exp(each.x).tolist()), each.cost**0.5, *each[2:])
                for each in descents
            ),
            notes=tuple(dict.fromkeys(self._notes)),
            statistics={
                "trials": sum(each.trials for each in descents) + extra,
                "seconds": time.perf_counter() - self._started,
                "interrupted": False,
            },
        )

    def _best(self, descents: Sequence[Descent]) -> Descent:
        """Of those that the data cannot tell from the best, one that is far nearer to the cell as
        it was given is preferred."""
        if not descents:
            return Descent(np.zeros(len(self.problem.names)))
        best = min(descents, key=lambda each: each.cost)
        as_good = best.cost * (1 + 1 / sum(sum(each.series) for each in self._fitted))
        nearest = min((d for d in descents if d.cost <= as_good), key=lambda d: d.x @ d.x)
        return nearest if np.linalg.norm(nearest.x) + WIDE < np.linalg.norm(best.x) else best

    def _solve(self, targets: Sequence[Target], x: Any) -> dict[Target, Solved]:
        """A kept-out test that cannot be run at all is left without results, and with a note."""
        solved = {}
        for target in targets:
            try:
                with naming(target.test.name):
                    solved[target] = target.solve(self.problem.factors(x))
            except (InputError, SolverError) as error:
                if not (target.test.keep_out and x.any()):
                    raise
                solved[target] = Solved(np.nan * target.measured, x[:0], math.nan, [str(error)])
        return solved

    def _fitted_case(self, factors: Mapping[str, float]) -> Case:
        case, names = self._case, []
        for name in factors:
            try:
                Keys(case.cell, case.options, name).value(name)
                names.append(name)
            except InputError:  # it is the key of some tests alone, whose own cases have it
                continue
        keys = Keys(case.cell, case.options, names).stated()
        cell, options = keys.scaled({name: factors[name] for name in names})
        self._notes += sorted(_implausible(cell) - _implausible(case.cell))
        return replace(case, cell=cell, options=options, curves=())

    def _compared(self, target: Target, after: Solved) -> FittedTest:
        return FittedTest(
            name=target.test.name,
            kept_out=target.test.keep_out,
            weight=target.test.weight,
            x=target.x,
            measured=target.measured,
            before=self._before[target].model,
            after=after.model,
            scale=target.scale,
        )

    def _parameters(
        self, best: Descent, descents: Sequence[Descent], sure: Intervals
    ) -> Iterator[FittedParameter]:
        problem, least = self.problem, min((each.cost for each in descents), default=0)
        rivals = [each.x for each in descents if each.cost <= least + 4 * sure.variance]
        for j, name in enumerate(problem.names):
            x, low, high, width = best.x[j], problem.low[j], problem.high[j], sure.width[j]
            reach = [x - width, x + width, *(each[j] for each in rivals)]
            limit, reasons = min(WIDE, (high - low) / 2), []
            if min(x - low, high - x) < min(0.01, 1e-3 * (high - low) + 0.01 * width):
                reasons.append(f"it is on its {'lower' if x - low < high - x else 'upper'} bound")
            if sure.alone[j] > limit:
                reasons.append("its effect is too small beside the misfit")
            elif width > limit:
                partners = " or ".join(problem.names[k] for k in sure.partners[j])
                reasons.append(f"it cannot be told apart from {partners}")
            elif max(reach) - min(reach) > 2 * max(limit, 2 * width):
                reasons.append("another start fits as well with a far different value")
            values = {t.keys.value(name) for t in self._fitted if name not in t.idle}
            yield FittedParameter(
                key=name,
                factor=math.exp(x),
                initial=values.pop() if len(values) == 1 else None,
                interval=(math.exp(max(min(reach), low)), math.exp(min(max(reach), high))),
                bounds=(math.exp(low), math.exp(high)),
                undetermined=", and ".join(reasons) or None,
            )

    def _remark(
        self,
        best: Descent,
        sure: Intervals,
        tests: Sequence[FittedTest],
        after: Mapping[Target, Solved],
        stopped: bool,
    ) -> None:
        cautions = []
        if best.trials >= MOST_TRIALS and not best.converged:
            cautions.append(
                f"The best search had not settled after {MOST_TRIALS} trials. Fit again from the "
                "fitted case, or with fewer keys."
            )
        elif best.failed and not best.converged and not stopped:
            cautions.append(
                "The best search ended where any further step stops a run short, so it may not be "
                "the best fit. Try more starts, or leave out the last rows of the logs."
            )
        for target, test in zip(self.targets, tests, strict=True):
            share = f"{math.floor(1e3 * test.reached[1]) / 10}% of the rows"
            if test.failed[1]:
                advice = (
                    "So does the initial one. Check the test's soc, and the sign of its current."
                    if test.failed[0]
                    else "The initial cell gets through it. Fit a test like it, or fewer keys."
                )
                cautions.append(f"{test.name}: the fitted cell fails, after {share}. {advice}")
            elif test.reached[1] < 1:
                cautions.append(
                    f"{test.name}: the fitted cell reaches only {share}; its error is over those."
                )
            if (
                test.kept_out
                and not test.failed[1]
                and test.rms_error > 1.02 * test.initial_rms_error
            ):
                cautions.append(
                    f"{test.name} was kept out, and its error has risen from "
                    f"{1e3 * test.initial_rms_error:.3g} to {1e3 * test.rms_error:.3g} mV."
                )
            self._notes += [f"{test.name}: {note}" for note in after[target].notes]
        if (sure.numerical > 0.9 * sure.width).any():
            self._notes.append(
                "The discretisation's error makes most of some intervals. A smaller accuracy "
                "would narrow them."
            )
        if any(math.isnan(after[each].error) for each in self._fitted):
            self._notes.append("The discretisation's error is not known, nor in the intervals.")
        self._notes[:0] = cautions
        for caution in cautions:
            warn(caution)


def _target(test: FitTest, names: Sequence[str]) -> Target:
    with naming(test.name):
        for name in _REFUSED:
            if test.case.options.get(name):
                raise InputError(f"a fit cannot take {name}. Remove it.")
        if test.spectrum is not None:
            return SpectrumTarget(test, names)
        return LogTarget(test, names)


def _with_geometries(case: Case, known: dict) -> Case:
    """They are solved once, and keys then act on the regions that they give."""
    if not case.image_options and all(case.options.get(name) is None for name in REGIONS):
        return case
    case = case.homogenised(known)
    if case.model in RESOLVED:
        return case
    regions = {name: each for name, each in case.options.items() if name in REGIONS}
    options = {name: each for name, each in case.options.items() if name not in REGIONS}
    return replace(case, cell=with_microstructure(case.cell, **regions), options=options)


def _implausible(cell: Cell) -> set[str]:
    with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
        for name, region in cell.regions.items():
            check_plausible(region, f"The fitted {name}")
    return {str(each.message) for each in caught or ()}
