"""A whole protocol: its steps, the cycles that they make, and what may end it early."""

import bisect
import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

from fem_battery.protocol import amounts
from fem_battery.protocol.phrases import MAX_LENGTH, parse_step, tidy
from fem_battery.protocol.steps import Limit, Step
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_kind, check_number, check_whole, naming

MAX_STEPS = 1_000_000
SKIP_TOLERANCE = 2e-3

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
class Life:
    """How a run of many cycles is checked up on, shortened and recorded, as in ``simulate``."""

    check_up: tuple[Step, ...] = ()
    check_up_every: int | None = None
    keep_every: int = 1
    skip_tolerance: float | None = None  # None if no cycle is to be skipped

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Life":
        for name, needed in (("check_up_every", "check_up"), ("skip_tolerance", "skip_cycles")):
            if options[name] and not options[needed]:
                raise InputError(f"{name} has no effect without {needed}.")
        with naming("check_up"):
            steps = Experiment.of(options["check_up"]).listed if options["check_up"] else ()
        tolerance = options["skip_tolerance"] or SKIP_TOLERANCE if options["skip_cycles"] else None
        return cls(tuple(steps), options["check_up_every"], options["keep_every"] or 1, tolerance)


@dataclass(frozen=True)
class Experiment:
    """The ``cycles``, all run ``repeat`` times, with any check-ups as cycles of their own."""

    cycles: tuple[tuple[Step, ...], ...]
    repeat: int = 1
    terminations: tuple[Termination, ...] = ()
    life: Life = Life()

    @classmethod
    def of(
        cls, steps: Any, repeat: int = 1, termination: Sequence[str] = (), life: Life | None = None
    ) -> "Experiment":
        """A list of steps is one cycle. If it holds any lists, each of its items is one."""
        parsed = parse_steps(steps)
        cycles = tuple(each if isinstance(each, tuple) else (each,) for each in parsed)
        if not any(isinstance(each, tuple) for each in parsed):
            cycles = (tuple(step for (step,) in cycles),)
        life = life or Life()
        checking = len(life.check_up) * len(cycles) / (life.check_up_every or MAX_STEPS)
        most = int(MAX_STEPS // (sum(map(len, cycles)) + checking))
        repeat = check_whole("repeat", repeat, least=1, most=most)
        return cls(cycles, repeat, tuple(map(parse_termination, termination)), life)

    @cached_property
    def listed(self) -> list[Step]:
        """The steps, without their repeats."""
        return [step for cycle in self.cycles for step in cycle]

    @cached_property
    def check_ups(self) -> list[int]:
        """Their numbers among the cycles, from 1. One comes first, and one last."""
        if not self.life.check_up:
            return []
        count = len(self.cycles) * self.repeat
        after = [*range(0, count, self.life.check_up_every or count), count]
        return [done + earlier for earlier, done in enumerate(after, 1)]

    @cached_property
    def schedule(self) -> list[tuple[Step, ...]]:
        """Every cycle in its turn."""
        ordinary, check_ups = iter(self.cycles * self.repeat), set(self.check_ups)
        numbers = range(1, len(self.cycles) * self.repeat + len(check_ups) + 1)
        return [self.life.check_up if n in check_ups else next(ordinary) for n in numbers]

    @cached_property
    def steps(self) -> list[Step]:
        return [step for cycle in self.schedule for step in cycle]

    @cached_property
    def numbers(self) -> list[int]:
        """Each step's cycle, from 1."""
        return [n for n, cycle in enumerate(self.schedule, 1) for _ in cycle]

    @property
    def distinct(self) -> list[Step]:
        """The steps that were given, with the check-up's."""
        return [*self.listed, *self.life.check_up]

    def is_check_up(self, cycle: int) -> bool:
        return bisect.bisect(self.check_ups, cycle) > bisect.bisect(self.check_ups, cycle - 1)

    def alike_after(self, cycle: int) -> int:
        """How many of the cycles straight after this one are the same as it."""
        return 0 if self.is_check_up(cycle) else self._last_alike[cycle - 1] - cycle

    def steps_behind(self, cycles: Sequence[int]) -> list[Step]:
        """Those of a run whose steps were in these cycles. It may have skipped some cycles."""
        first = cycles[0] if cycles else 1
        return [
            step
            for number, own in itertools.groupby(cycles)
            for step in self.schedule[number - first][: len(list(own))]
        ]

    @cached_property
    def _last_alike(self) -> list[int]:
        last, cycles = list[int](), enumerate(self.schedule, 1)
        for _, alike in itertools.groupby(cycles, lambda c: (self.is_check_up(c[0]), c[1])):
            numbers = [number for number, _ in alike]
            last += numbers[-1:] * len(numbers)
        return last


def parse_steps(steps: Any, parse: Callable[[str], Step] = parse_step) -> Parsed:
    """One step or several, each as a phrase or already parsed, or as a list that is a cycle."""
    check_kind("steps", steps, Step | Iterable, "a phrase, or a list of phrases")
    if isinstance(steps, set | frozenset) and len(steps) > 1:
        raise InputError("steps is a set, which has no order; write the steps in [ ].")
    numeric = getattr(getattr(steps, "dtype", None), "kind", "") in ("f", "i")
    if numeric or isinstance(steps, Mapping) or hasattr(steps, "columns"):
        raise InputError("steps is a table. Give a list of phrases, or follow(table) for a load.")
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
        if words.lower().endswith("capacity"):
            raise InputError("give the capacity as a share of the first cycle's: '80% capacity'.")
        if amounts.is_duration(words):
            return Termination(text, duration=amounts.read_duration(words))
        return Termination(text, limit=amounts.read_limit(words))


def wordless(steps: Sequence[Any]) -> list[Any]:
    """Steps or cycles, with only what decides the results."""
    return [replace(each, text="") if isinstance(each, Step) else wordless(each) for each in steps]
