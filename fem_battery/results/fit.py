"""What a fit finds, as plain data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.results.solution import rms
from fem_battery.support.arrays import Array

# A run that reaches less than this share of a test's rows has failed it. Its error over those rows
# would flatter it, so each of the others then counts as an error of MISSED.
ENOUGH, MISSED = 0.9, 0.5  # the second in V


@dataclass(frozen=True, kw_only=True)
class FittedParameter:
    """``factor`` is the fitted over the ``initial`` value, which is None unless it is one number.

    The 95% ``interval`` and the ``bounds`` are factors too. ``undetermined`` says why the data do
    not determine it, and is None if they do.
    """

    key: str
    factor: float
    initial: float | None
    interval: tuple[float, float]
    bounds: tuple[float, float]
    undetermined: str | None

    @property
    def value(self) -> float | None:
        return None if self.initial is None else self.factor * self.initial


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedTest:
    """A measurement, beside the model ``before`` and ``after`` the fit; NaN where it stopped short.

    These are voltages at the times ``x``, or complex impedances at the frequencies ``x``. A
    difference times ``scale`` is in volts. Errors are over the rows that the model reached, unless
    it ``failed`` the test.
    """

    name: str
    kept_out: bool
    weight: float
    x: Array
    measured: NDArray
    before: NDArray
    after: NDArray
    scale: Array | float = 1.0

    @property
    def is_spectrum(self) -> bool:
        return bool(np.iscomplexobj(self.measured))

    @property
    def rms_error(self) -> float:
        return self._in_volts(self.after)

    @property
    def initial_rms_error(self) -> float:
        return self._in_volts(self.before)

    @property
    def reached(self) -> tuple[float, float]:
        """The share of the rows that the model reached, before and after."""
        return float(np.isfinite(self.before).mean()), float(np.isfinite(self.after).mean())

    @property
    def failed(self) -> tuple[bool, bool]:
        """Before and after: whether it missed over a tenth of the rows, which count as 0.5 V."""
        return self.reached[0] < ENOUGH, self.reached[1] < ENOUGH

    @property
    def relative_errors(self) -> tuple[float, float]:
        """RMS, before and after."""
        scale = 1 / abs(self.measured)
        return self._error(self.before, scale), self._error(self.after, scale)

    def _in_volts(self, model: NDArray) -> float:
        errors = self.scale * abs(model - self.measured)
        reached = np.isfinite(errors)
        return rms(
            np.where(reached, errors, MISSED) if reached.mean() < ENOUGH else errors[reached]
        )

    def _error(self, model: NDArray, scale: Array | float) -> float:
        errors = scale * abs(model - self.measured)
        return rms(errors[np.isfinite(errors)])


class FitStart(NamedTuple):
    """Where one search ended, its error in V, and the trials that it made and that fell short."""

    factors: tuple[float, ...]
    rms_error: float
    trials: int
    failed: int
    converged: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class FitFindings:
    """The data of a ``FitResult``, which describes them."""

    parameters: tuple[FittedParameter, ...]
    correlations: Array
    tests: tuple[FittedTest, ...]
    starts: tuple[FitStart, ...]
    notes: tuple[str, ...] = ()
    statistics: Mapping[str, Any] = field(default_factory=dict)

    @property
    def factors(self) -> dict[str, float]:
        return {each.key: each.factor for each in self.parameters}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        return {each.key: each.interval for each in self.parameters}

    @property
    def undetermined(self) -> dict[str, str]:
        return {each.key: each.undetermined for each in self.parameters if each.undetermined}

    @property
    def rms_error(self) -> float:
        return self._errors(kept_out=False)[1]

    @property
    def initial_rms_error(self) -> float:
        return self._errors(kept_out=False)[0]

    @property
    def kept_out_rms_error(self) -> float:
        return self._errors(kept_out=True)[1]

    @property
    def initial_kept_out_rms_error(self) -> float:
        return self._errors(kept_out=True)[0]

    def _errors(self, *, kept_out: bool) -> Sequence[float]:
        """Before and after. Each test counts by its weight, however many rows it has."""
        if not (tests := [each for each in self.tests if each.kept_out == kept_out]):
            return math.nan, math.nan
        squares = np.square([(each.initial_rms_error, each.rms_error) for each in tests])
        return np.sqrt(np.average(squares, 0, [each.weight for each in tests])).tolist()
