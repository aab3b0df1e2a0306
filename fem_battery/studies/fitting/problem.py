"""A fit as least squares in x, the logarithms of the factors, between bounds."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_battery.studies.fitting.intervals import Series
from fem_battery.studies.fitting.targets import Linear, Solved, Target
from fem_battery.studies.keys import Keys
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, ModelWarning, suggest
from fem_battery.text.reading import as_list, check_number, naming

DEFAULT_BOUNDS = 0.01, 100.0


class FitProblem:
    """The residuals' sum of squares is the mean of the tests' mean squares, by their weights."""

    def __init__(self, targets: Sequence[Target], bounds: Mapping[str, Any]) -> None:
        self.targets, self.names = targets, targets[0].keys.names
        for name in self.names:
            if all(name in each.idle for each in targets):
                raise InputError(f"{name} has no effect: {targets[0].idle[name]}.")
        self._mixing = _mixing(targets[0].keys)
        # Tests of one cell allow the same factors on its keys.
        alike = all(name.startswith("cell.") for name in self.names)
        cases = {(id(t.test.case.cell if alike else t), *t.idle): t for t in targets}
        self._distinct = list(cases.values())
        self.low, self.high = self._bounds(bounds)
        total = sum(each.test.weight for each in targets)
        self._weights = [math.sqrt(t.test.weight / total / sum(t.series)) for t in targets]

    def factors(self, x: Array) -> dict[str, float]:
        """For ``Keys.scaled``."""
        return dict(zip(self.names, np.exp(self._mixing @ x).tolist(), strict=True))

    def linearise(self, x: Array, *, strict: bool = False) -> Linear:
        found = []
        for target in self.targets:
            with naming(target.test.name):
                found.append(target.linearise(self.factors(x), strict=strict))
        pairs = list(zip(self._weights, found, strict=True))
        return Linear(
            np.concatenate([weight * each.residuals for weight, each in pairs]),
            np.vstack([weight * each.slopes for weight, each in pairs]) @ self._mixing,
            all(each.whole for each in found),
        )

    def weighted(self, solved: Sequence[Solved]) -> tuple[Array, list[Series]]:
        """The residuals of runs at full accuracy, and their series."""
        series, end = [], 0
        for target, weight, each in zip(self.targets, self._weights, solved, strict=True):
            for length in target.series:
                rows = slice(end, end := end + length)
                series.append(Series(rows, weight * float(np.nan_to_num(each.error))))
        residuals = [w * each.residuals for w, each in zip(self._weights, solved, strict=True)]
        return np.concatenate(residuals), series

    def _bounds(self, given: Mapping[str, Any]) -> tuple[Array, Array]:
        for name in given.keys() - set(self.names):
            raise InputError(f"bounds: {name} is not a parameter. {suggest(name, self.names)}")
        found = []
        for name, unit in zip(self.names, np.eye(len(self.names)), strict=True):
            with naming(f"the bounds of {name}"):
                # Just inside, so that rounding cannot take a factor past its bound.
                ends = (1 - 1e-12) * np.log(_checked(given.get(name, DEFAULT_BOUNDS)))
                low, high = (self._furthest(unit * end) * end for end in ends)
                if high - low < 1e-6:
                    raise InputError("they leave no room, within the values that it may take.")
            found.append((low, high))
        return np.array(found)[:, 0], np.array(found)[:, 1]

    def _furthest(self, x: Array) -> float:
        """The share of the way to ``x`` for which every test still has a valid cell."""
        good, bad = 0.0, 1.0
        if self._is_valid(x):
            return 1.0
        while (bad - good) * abs(x).max() > 1e-4:
            middle = (good + bad) / 2
            good, bad = (middle, bad) if self._is_valid(middle * x) else (good, middle)
        return good

    def _is_valid(self, x: Array) -> bool:
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                for target in self._distinct:
                    target.case(self.factors(x))
        except InputError:
            return False
        return True


def _checked(bounds: Any) -> tuple[float, float]:
    if len(ends := as_list(bounds.tolist() if isinstance(bounds, np.ndarray) else bounds)) != 2:
        raise InputError(f"found {bounds!r:.60}; expected the least and the greatest factor.")
    low = check_number("the least factor", ends[0], least=1e-30)
    high = check_number("the greatest factor", ends[1], above=low, most=1e30)
    if not low <= 1 <= high:
        raise InputError(
            f"they are {low:g} and {high:g}, but are factors on the initial value, and so must "
            "have 1 between them, as in [0.1, 10]."
        )
    return low, high


def _mixing(keys: Keys) -> Array:
    """A radius alone keeps the active volume. Beside a fitted area it must keep that instead, so
    that the area's factor is its fitted over its initial value."""

    def kinds(name: str, word: str) -> set:
        slots = keys.slots[name] if word in name.split(".") else []
        return {(slot.path[:-1], slot.part) for slot in slots if "particles" in slot.path}

    mixing = np.eye(len(keys.names))
    for i, area in enumerate(keys.names):
        for j, radius in enumerate(keys.names):
            areas, radii = kinds(area, "surface_area"), kinds(radius, "radius")
            if areas and areas <= radii:
                mixing[i, j] = 1
            elif {path for path, _ in areas} & {path for path, _ in radii}:
                raise InputError(
                    f"{radius} changes only a part of {area}. Fit active_fraction in place of the "
                    "area, which a radius leaves as it is."
                )
    return mixing
