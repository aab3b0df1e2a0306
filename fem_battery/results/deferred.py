"""Parts of a result that are put off until they are asked for."""

import math
from collections.abc import Callable
from typing import Any


class Deferred:
    """A dataclass's field, None by default, that may be given as a function which makes it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return None
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value


class Estimate:
    """An error in volts, or NaN if it is not known; or a function that finds it by further solves.

    Unlike a ``Deferred`` field, it stays put off through ``dataclasses.replace``.
    """

    def __init__(self, source: float | Callable[[], float] = math.nan) -> None:
        self._source = source

    def __float__(self) -> float:
        if callable(self._source):
            self._source = self._source()
        return float(self._source)

    def __reduce__(self) -> tuple:
        return Estimate, (float(self),)
