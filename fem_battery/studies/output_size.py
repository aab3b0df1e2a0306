"""Refuse a ``period`` or ``profile_period`` that would give too many results, before the run.

The recorder holds the limits exactly, but only when it reaches them. How long a step lasts is known
only by solving it, so where the limits could be passed, a coarse P2D run with no rows goes first.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from fem_battery.numerics.resolution import Resolution
from fem_battery.options.runs import LIFE, REGIONS
from fem_battery.output.solution import Solution
from fem_battery.parameters.cell import Cell
from fem_battery.protocol.experiment import Experiment
from fem_battery.protocol.steps import MAX_DURATION, Samples, Step
from fem_battery.stepping.recorder import MAX_PROFILES, MAX_ROWS
from fem_battery.studies.runner import Runner
from fem_battery.support.errors import InputError, SolverError

# The shares of the trial's durations that the run is taken to reach. Its model differs and its cell
# may fade; and a geometry that is yet to be solved may hold far less than the region it replaces.
_SAME_CELL, _OTHER_CELL = 0.8, 0.02
_TRIAL_STEPS = 200
_LONG_HOLD = 5 * 3600.0
_TRIAL: dict[str, Any] = {
    **dict.fromkeys([*REGIONS, *LIFE, "accuracy", "profile_period", "checkpoint", "sensitivities"]),
    **dict.fromkeys(["skip_cycles", "in_plane_error", "resume", "progress"], False),
    **{"model": "p2d", "resolution": Resolution(), "repeat": 1, "period": MAX_DURATION},
}

type Solver = Callable[[Runner, Any], Solution]
type Spell = tuple[Step, float]  # a step, and the seconds spent in it over all its repeats


def check_output_size(
    runner: Runner, experiment: Experiment, solve: Solver, built: Cell | None = None
) -> None:
    """``built`` is the cell with its geometries, once they are solved. Collective."""
    options, cell = runner.options, built or runner.given
    period, profile_period = options["period"], options["profile_period"]
    if not (period or profile_period or any(step.period for step in experiment.listed)):
        return

    def spells(duration: Callable[[Step, Cell], float]) -> list[Spell]:
        return [(step, experiment.repeat * duration(step, cell)) for step in experiment.listed]

    if _runs_in_full(experiment):
        _refuse(_too_many(spells(_short_duration), experiment, period, None))
    if _too_many(spells(_long_duration), experiment, period, profile_period):
        unsolved = not built and any(options[name] is not None for name in REGIONS)
        share = _OTHER_CELL if unsolved else _SAME_CELL
        tried = [(step, share * each) for step, each in _tried(cell, experiment, options, solve)]
        _refuse(_too_many(tried, experiment, period, profile_period))


def _runs_in_full(experiment: Experiment) -> bool:
    return not (experiment.terminations or experiment.life.skip_tolerance)


def _refuse(reason: str | None) -> None:
    if reason:
        raise InputError(reason)


def _too_many(
    spells: Sequence[Spell], experiment: Experiment, period: float | None, profiles: float | None
) -> str | None:
    timed = [(seconds, each) for step, seconds in spells if (each := step.period or period)]
    thinning = min(experiment.life.keep_every, experiment.repeat * len(experiment.cycles))
    if (rows := sum(seconds / each for seconds, each in timed) / thinning) > MAX_ROWS:
        return (
            f"period is {min(each for _, each in timed):g} s, which would give {rows:.2g} rows or "
            f"more; the limit is {MAX_ROWS:,}, so use a longer period."
        )
    if profiles and (count := sum(seconds for _, seconds in spells) / profiles) > MAX_PROFILES:
        return (
            f"profile_period is {profiles:g} s, which would give {count:.2g} profiles or more; the "
            f"limit is {MAX_PROFILES:,}. Use a longer one, or none."
        )
    return None


def _tried(cell: Cell, experiment: Experiment, options: dict, solve: Solver) -> list[Spell]:
    """From the first two repeats at most. The second stands for all that follow it."""
    twice = experiment.cycles * min(experiment.repeat, 2)
    count = sum(total <= _TRIAL_STEPS for total in itertools.accumulate(map(len, twice)))
    cycles = twice[:count] or (twice[0][:_TRIAL_STEPS],)
    steps = [[replace(step, period=None) for step in cycle] for cycle in cycles]
    thermal = options["thermal"].replace("field", "isothermal")
    with warnings.catch_warnings(action="ignore"):
        try:
            runner = Runner(cell, options | _TRIAL | {"thermal": thermal, "sensitivities": None})
            before = len(runner.earlier.steps) if runner.earlier else 0
            results = solve(runner, steps).steps[before:]
        except (InputError, SolverError):  # if the run has the same fault, it will say so
            return []
    listed, repeats = len(experiment.listed), 1.0
    if len(results) == 2 * listed and _runs_in_full(experiment):
        # Repeats that empty or fill the cell come to an end.
        net = abs(sum(each.charge for each in results[listed:]))
        repeats = min(experiment.repeat - 1, max(cell.capacity / net - 1, 1) if net else math.inf)
    pairs = enumerate(zip(itertools.chain(*cycles), results, strict=False))
    return [(step, done.duration * (1 if i < listed else repeats)) for i, (step, done) in pairs]


def _short_duration(step: Step, cell: Cell) -> float:
    """No longer than the cell lasts, and zero if a limit may end the step."""
    if step.limits or step.duration is None or step.unit == "Ohm":
        return 0.0
    return min(step.duration, _time_to_empty(step, cell))


def _long_duration(step: Step, cell: Cell) -> float:
    if step.duration is not None:
        return step.duration
    volts = cell.max_voltage if step.unit == "W" else 1
    lasts = _time_to_empty(step, cell)
    return 2 * volts * lasts if lasts < math.inf else _LONG_HOLD


def _time_to_empty(step: Step, cell: Cell) -> float:
    """Of the nominal capacity, at a steady current, or at a steady power and 1 V."""
    if isinstance(step.load, Samples) or step.unit not in ("A", "C", "W") or not step.load:
        return math.inf
    return 3600 * (1 if step.unit == "C" else cell.capacity) / abs(step.load)
