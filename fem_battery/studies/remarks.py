"""What a finished run should say of its steps: how files were read, and ends that did not hold."""

from collections.abc import Iterator, Sequence

from fem_battery.parameters.cell import Cell
from fem_battery.protocol.experiment import Experiment, Life
from fem_battery.protocol.steps import Samples, Step
from fem_battery.results.solution import Results, StepResult
from fem_battery.stepping.events import LONGEST_STEP
from fem_battery.support.errors import warn

_SIDES = ("lower", "min_voltage", -1), ("upper", "max_voltage", 1)
_NEGLIGIBLE = 1e-3  # C


def notes_of_life(life: Life, results: Sequence[StepResult]) -> Iterator[str]:
    numbers = {each.cycle for each in results}
    whole = max(numbers) - min(numbers) + 1 if numbers else 0
    if whole > len(numbers):
        yield (
            f"{whole - len(numbers)} of {whole} cycles were skipped by extrapolation. They have no "
            "rows or steps, and no part in the least and greatest values."
        )
    elif life.skip_tolerance:
        yield (
            "No cycle was skipped. That needs ten or more in a row that are the same, and that "
            "each change the cell by nearly as much as the last."
        )
    if life.keep_every > 1 and len(numbers) > 2:
        yield (
            f"One cycle in {life.keep_every} has all its rows. The others have only the ends of "
            "their steps, and where the current turns."
        )


def steps_behind(experiment: Experiment, results: Sequence[StepResult]) -> list[Step]:
    return experiment.steps_behind([each.cycle for each in results])


def notes_of_files(experiment: Experiment, results: Sequence[StepResult]) -> list[str]:
    loads = (step.load for step in experiment.distinct)
    notes = [note for load in loads if isinstance(load, Samples) for note in load.notes]
    return notes + [
        f"The {result.ended_by} ended {step.text!r} before its file did. To hold the voltage there "
        "and go on, write 'holding at cut-offs' after the file's name."
        for step, result in zip(steps_behind(experiment, results), results, strict=False)
        if isinstance(step.load, Samples) and "cut-off" in result.ended_by
        if step.unit != "V" and not step.repeats
    ]


def warn_of_ends(
    experiment: Experiment, solution: Results, before: int, cell: Cell, *, lumped: bool
) -> list[str]:
    """Warn of each once, and return them for the notes. So many steps came ``before`` these."""
    steps = steps_behind(experiment, solution.steps[before:])
    pairs = zip(steps, solution.steps[before:], strict=False)
    ends = dict.fromkeys((step, result.ended_by) for step, result in pairs)
    cautions = [words for step, end in ends for words in _overridden(step, end, cell)]
    for number, step in enumerate(steps, before + 1):
        if step.holds:
            cautions += _drawn_back(step, solution, number, cell)
        if step.duration is None and solution.steps[number - 1].duration == LONGEST_STEP:
            cautions.append(f"Step {number} ({step.text!r}) never reached its end.")
    if not lumped:
        limited = [(step.text, limit) for step in experiment.distinct for limit in step.limits]
        limited += [(each.text, each.limit) for each in experiment.terminations if each.limit]
        cautions += [
            f"{text!r} has a limit on the temperature, but an isothermal cell neither warms nor "
            "cools. Set thermal to 'lumped'."
            for text, limit in limited
            if limit.unit == "K"
        ]
    cautions = list(dict.fromkeys(cautions))
    for caution in cautions:
        warn(caution)
    return cautions


def _drawn_back(step: Step, solution: Results, number: int, cell: Cell) -> Iterator[str]:
    """A cell that rests beyond a cut-off can be held there only by a current of the other sign."""
    rows = slice(*solution["Step"].searchsorted([number, number + 1]))
    current, voltage = solution.current[rows] / cell.capacity, solution.voltage[rows]
    for side, option, sign in _SIDES:
        held = abs(voltage - getattr(cell, option)) < 1e-9
        if (sign * current[held] > _NEGLIGIBLE).any():
            yield (
                f"{step.text!r} {'discharged' if sign > 0 else 'charged'} the cell to hold it at "
                f"the {side} cut-off, since it rests beyond that. To avoid it, set {option}."
            )


def _overridden(step: Step, ended_by: str, cell: Cell) -> Iterator[str]:
    """A cut-off stopped the step short of a voltage that it names."""
    named = [limit.value for limit in step.limits if limit.unit == "V"]
    if step.unit == "V":
        load = step.load
        named += [load.values.min(), load.values.max()] if isinstance(load, Samples) else [load]
    for side, option, sign in _SIDES:
        cut_off = getattr(cell, option)
        beyond = [volts for volts in named if sign * (volts - cut_off) > 1e-9]
        if beyond and (ended_by == f"{side} cut-off" or (ended_by, step.unit) == ("skipped", "V")):
            yield (
                f"The {side} cut-off of {cut_off:g} V ended {step.text!r} short of its "
                f"{beyond[0]:g} V. To go on to that, set {option}."
            )
