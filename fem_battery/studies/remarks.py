"""What a finished run should say of its steps: how files were read, and ends that did not hold."""

from collections.abc import Iterator, Sequence

from fem_battery.parameters.cell import Cell
from fem_battery.protocol.experiment import Experiment
from fem_battery.protocol.steps import Samples, Step
from fem_battery.results.solution import StepResult
from fem_battery.support.errors import warn


def notes_of_files(experiment: Experiment, results: Sequence[StepResult]) -> list[str]:
    loads = (step.load for step in experiment.listed)
    notes = [note for load in loads if isinstance(load, Samples) for note in load.notes]
    return notes + [
        f"The {result.ended_by} ended {step.text!r} before its file did. To hold the voltage there "
        "and go on, write 'holding at cut-offs' after the file's name."
        for step, result in zip(experiment.steps, results, strict=False)
        if isinstance(step.load, Samples) and "cut-off" in result.ended_by
        if step.unit != "V" and not step.repeats
    ]


def warn_of_ends(
    experiment: Experiment, results: Sequence[StepResult], cell: Cell, *, lumped: bool
) -> list[str]:
    """Warn of each once, and return them for the solution's notes."""
    pairs = zip(experiment.steps, results, strict=False)
    ends = dict.fromkeys((step, result.ended_by) for step, result in pairs)
    cautions = [words for step, end in ends for words in _overridden(step, end, cell)]
    if not lumped:
        limited = [(step.text, limit) for step in experiment.listed for limit in step.limits]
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


def _overridden(step: Step, ended_by: str, cell: Cell) -> Iterator[str]:
    """A cut-off stopped the step short of a voltage that it names."""
    named = [limit.value for limit in step.limits if limit.unit == "V"]
    if step.unit == "V":
        load = step.load
        named += [load.values.min(), load.values.max()] if isinstance(load, Samples) else [load]
    sides = ("lower", "min_voltage", -1), ("upper", "max_voltage", 1)
    for side, option, sign in sides:
        cut_off = getattr(cell, option)
        beyond = [volts for volts in named if sign * (volts - cut_off) > 1e-9]
        if beyond and (ended_by == f"{side} cut-off" or (ended_by, step.unit) == ("skipped", "V")):
            yield (
                f"The {side} cut-off of {cut_off:g} V ended {step.text!r} short of its "
                f"{beyond[0]:g} V. To go on to that, set {option}."
            )
