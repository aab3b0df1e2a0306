"""A whole protocol: its steps, the cycles that they make, and what may end it early."""

import bisect
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

from fem_battery.protocol import amounts
from fem_battery.protocol.phrases import MAX_LENGTH, parse_step, tidy
from fem_battery.protocol.steps import Limit, Step
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_kind, check_number, check_whole, naming

MAX_STEPS = 1_000_000

type Steps = str | Step | Sequence[str | Step | Sequence[str | Step]]
type Parsed = tuple[Step | tuple[Step, ...], ...]


@dataclass(frozen=True)
class Termination:
    """What ends the whole run: a ``limit``, a ``duration``, or a share of the first cycle's
    discharge ``capacity``."""

    text: str
    limit: Limit | None = None
    duration: float | None = None
    capacity: float | None = None


@dataclass(frozen=True)
class Experiment:
    """The ``cycles``, all run ``repeat`` times."""

    cycles: tuple[tuple[Step, ...], ...]
    repeat: int = 1
    terminations: tuple[Termination, ...] = ()

    @classmethod
    def of(cls, steps: Any, repeat: int = 1, termination: Sequence[str] = ()) -> "Experiment":
        """A list of steps is one cycle. If it holds any lists, each of its items is one."""
        parsed = parse_steps(steps)
        cycles = tuple(each if isinstance(each, tuple) else (each,) for each in parsed)
        if not any(isinstance(each, tuple) for each in parsed):
            cycles = (tuple(step for (step,) in cycles),)
        most = MAX_STEPS // sum(map(len, cycles))
        repeat = check_whole("repeat", repeat, least=1, most=most)
        return cls(cycles, repeat, tuple(map(parse_termination, termination)))

    @cached_property
    def listed(self) -> list[Step]:
        """The steps, without their repeats."""
        return [step for cycle in self.cycles for step in cycle]

    @cached_property
    def steps(self) -> list[Step]:
        return self.listed * self.repeat

    @cached_property
    def numbers(self) -> list[int]:
        """Each step's cycle, from 1."""
        return [n for n, cycle in enumerate(self.cycles * self.repeat, 1) for _ in cycle]

    def steps_of(self, cycle: int, first: int) -> range:
        """The numbers of that cycle's steps, when the very first step has the number ``first``."""
        return range(*(first + bisect.bisect_left(self.numbers, n) for n in (cycle, cycle + 1)))


def parse_steps(steps: Any, parse: Callable[[str], Step] = parse_step) -> Parsed:
    """One step or several, each as a phrase or already parsed, or as a list that is a cycle."""
    check_kind("steps", steps, Step | Iterable, "a phrase, or a list of phrases")
    once = cache(parse)

    def step(given: Any) -> Step:
        if isinstance(given, list | tuple):
            raise InputError("steps has a list inside a cycle; a cycle is a list of phrases.")
        if isinstance(given, Step):
            return given
        return once(given) if isinstance(given, str) else parse(given)

    parsed = tuple(
        tuple(map(step, each)) if isinstance(each, list | tuple) else step(each)
        for each in ([steps] if isinstance(steps, str | Step) else steps)
    )
    if not parsed or not all(parsed):
        what = "a cycle in steps" if parsed else "steps"
        raise InputError(f"{what} is empty; give a step, such as 'Charge at 1 mA for 1 hour'.")
    return parsed


def parse_termination(text: str) -> Termination:
    """Of "2.5 V", "> 45 oC", "80% capacity", "10 hours", or any other limit of a step."""
    with naming(f"termination {text[:MAX_LENGTH]!r}"):
        words = tidy(text[:MAX_LENGTH])
        if share := re.fullmatch(rf"({amounts.NUMBER}) ?% capacity", words, re.IGNORECASE):
            percent = check_number("the percentage", float(share[1]), above=0, below=100)
            return Termination(text, capacity=percent / 100)
        if amounts.is_duration(words):
            return Termination(text, duration=amounts.read_duration(words))
        return Termination(text, limit=amounts.read_limit(words))


def wordless(steps: Sequence[Any]) -> list[Any]:
    """Steps or cycles, with only what decides the results."""
    return [replace(each, text="") if isinstance(each, Step) else wordless(each) for each in steps]
