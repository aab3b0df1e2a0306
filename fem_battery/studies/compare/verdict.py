"""Say in words how far P2D can be trusted, how sure that is, and what to do about it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fem_battery.output.comparison import CAUSES, millivolts
from fem_battery.output.solution import Solution
from fem_battery.results.differences import Cause, Difference, greatest_rate, tests_capacity

# The RMS voltage error and the capacity error up to which each but the last of the grades holds.
_LIMITS = (5e-3, 0.01), (25e-3, 0.05)
_GRADES = "can be trusted", "is only a rough guide", "should not be trusted"
# An electrode that holds less of the nominal capacity than this works harder than the C-rate says.
_SMALL_SHARE = 0.8
_STEPS_NAMED = 4


class Remedy(NamedTuple):
    """A homogenised run with other particles: what they are, and how a user asks for them."""

    particles: str
    instruction: str


def verdict(
    resolved: Solution,
    errors: Mapping[str, Difference],
    remedies: Mapping[str, Remedy],
    shares: Mapping[str, float],
    refinement: str,
    narrow: Sequence[str] = (),
    rescaled: Sequence[str] = (),
    causes: Mapping[str, Cause] = {},
) -> str:
    """``errors`` and ``remedies`` are by run, and ``shares`` of the nominal capacity by electrode.

    ``refinement`` tells the user how to make the resolved run finer. ``narrow`` has a sentence for
    each crop that is too narrow to stand for its microstructure, and ``rescaled`` for each region
    whose size was changed.
    """
    ours, own, rate = errors["computed"], errors.get("coarse"), greatest_rate(resolved)
    distance = f"{_rms(ours)} RMS"
    if tests_capacity(resolved, ours):
        distance += f" and {abs(ours.capacity_error):.2%} in capacity"
    doubt = f" (itself good to about {_rms(own)})" if own else ""
    subject = "crop" if narrow else "microstructure"
    sentences = [
        f"At {rate:.3g}C, P2D with the computed B {_GRADES[_grade(ours)]} for this {subject}: "
        f"it is {distance} from the resolved model{doubt}, against {_rms(errors['bruggeman'])} "
        "with Bruggeman's B.",
        *_blame(causes),
        _load(resolved),
        *rescaled,
    ]
    sentences += [
        f"The {name} holds only {share:.0%} of the nominal capacity, so for it the load is "
        f"{rate / share:.2g}C."
        for name, share in shares.items()
        if share < _SMALL_SHARE
    ]
    sentences += narrow
    if _grade(ours):
        sentences += _advice(errors, remedies)
    if own and _grade(ours, own, -1) != _grade(ours, own, +1):
        sentences.append(f"The resolved run's own error could change this verdict: {refinement}.")
    return " ".join(sentences)


def _load(resolved: Solution) -> str:
    texts = [f'"{each}"' for each in dict.fromkeys(step.text for step in resolved.steps)]
    if len(texts) > _STEPS_NAMED:
        texts[_STEPS_NAMED - 1 :] = [f"{len(texts) - _STEPS_NAMED + 1} other steps"]
    return f"The load was {', then '.join(texts)}, which lasted {resolved.time[-1]:.4g} s."


def _blame(causes: Mapping[str, Cause]) -> list[str]:
    """The electrolyte and the solid are always named, and the others if they matter."""
    parts = [
        f"{round(each.share, 2) + 0:.0%} from {CAUSES[name]}"
        for name, each in causes.items()
        if name in ("electrolyte", "solid") or abs(each.share) >= 0.05
    ]
    if not parts:
        return []
    offset = (
        " A negative share offsets the others." if any(p.startswith("-") for p in parts) else ""
    )
    return [f"That difference comes {', '.join(parts[:-1])} and {parts[-1]}.{offset}"]


def _advice(errors: Mapping[str, Difference], remedies: Mapping[str, Remedy]) -> list[str]:
    """Name the best remedy, if it earns a better grade or halves the error."""

    def merit(name: str) -> tuple[int, float]:
        return _grade(errors[name]), errors[name].voltage_rms_error

    best = min(["computed", *(name for name in remedies if name in errors)], key=merit)
    (grade, volts), (usual_grade, usual_volts) = merit(best), merit("computed")
    sentences = []
    if grade < usual_grade or volts < usual_volts / 2:
        sentences.append(
            f"With {remedies[best].particles} it is {_rms(errors[best])} away and "
            f"{_GRADES[grade]}: {remedies[best].instruction}."
        )
    if grade:
        sentences.append('For a closer answer under this load, use model = "resolved".')
    return sentences


def _grade(error: Difference, doubt: Difference | None = None, sign: int = 0) -> int:
    """An index of the grades, for the error with ``sign`` times the doubt added to its size."""
    volts, capacity = error.voltage_rms_error, abs(error.capacity_error)
    if doubt:
        volts += sign * doubt.voltage_rms_error
        capacity += sign * abs(doubt.capacity_error)
    return sum(volts > most_volts or capacity > most for most_volts, most in _LIMITS)


def _rms(error: Difference) -> str:
    return millivolts(error.voltage_rms_error)
