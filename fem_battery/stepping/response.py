"""A DAE's response to a small sinusoidal current, at many frequencies.

The shifts of ``arnoldi`` sweep over the frequencies that have not converged. What a sweep changes
estimates the error before it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fem_battery.stepping.arnoldi import Arnoldi, Complex, extend_compiled
from fem_battery.stepping.dae import Output
from fem_battery.stepping.linearised import Linearised
from fem_battery.support.arrays import Array
from fem_battery.support.errors import SolverError

MOST_VECTORS, _AT_A_TIME = 240, 48
DECADES_APART, SOLVES_EACH = 3.0, 3
# A real part is held to its own size, down to this share of the modulus.
LEAST_REAL = 1e-3
# A weight that is zero must still be divided by. This one is too small to count.
_NO_WEIGHT = 2.0**-200
_NOTHING_NEW = 1e-14


class Response(NamedTuple):
    values: Complex  # [output, frequency], for each ampere
    error: Array  # relative, at each frequency
    shifts: tuple[float, ...]
    # The values before the last sweep, whose error that is, and the shifts that they took.
    before: Complex
    shifts_before: tuple[float, ...]


def relative_gap(values: Complex, others: Complex) -> Array:
    """At each frequency, the greatest of any output's, over the first output's value."""
    gap, size = values - others, np.abs(values[0])
    real = np.maximum(np.abs(values[0].real), LEAST_REAL * size)
    return np.maximum(np.abs(gap).max(axis=0) / size, np.abs(gap.real).max(axis=0) / real)


def respond(
    system: Linearised,
    outputs: Sequence[Output],
    frequencies: Array,
    tolerance: float,
    progress: Callable[[float], None] = lambda done: None,
) -> Response:
    """``progress`` is told a guess at the share of the work that is done."""
    omega = 2 * math.pi * frequencies
    arnoldi = _Space(system, outputs, omega)
    error, values, sweeps = np.full(omega.size, math.inf), arnoldi.values(), 0
    before, shifts_before = values, tuple(arnoldi.shifts)
    while (open_ := omega[~(error <= tolerance)]).size and not arnoldi.complete:
        shifts = _sweep(open_.min(), open_.max(), sweeps)
        if arnoldi.count + SOLVES_EACH * len(shifts) >= MOST_VECTORS:
            break
        before, shifts_before = values, tuple(arnoldi.shifts)
        for k, shift in enumerate(shifts, 1):
            arnoldi.extend(shift)
            progress(1 - 0.7 ** (sweeps + k / len(shifts)))
        values, sweeps = arnoldi.values(), sweeps + 1
        error = relative_gap(values, before)
    if arnoldi.complete:
        error[:], before, shifts_before = 0.0, values, tuple(arnoldi.shifts)
    error = np.maximum(error, 10 * system.left)
    return Response(values, error, tuple(arnoldi.shifts), before, shifts_before)


def respond_as_before(
    system: Linearised, outputs: Sequence[Output], frequencies: Array, shifts: Sequence[float]
) -> Complex:
    """At the ``shifts`` of an earlier response, so that it varies smoothly with the model."""
    arnoldi = _Space(system, outputs, 2 * math.pi * frequencies)
    for shift in shifts:
        arnoldi.extend(shift)
    return arnoldi.values()


def _sweep(low: float, high: float, number: int) -> list[float]:
    """From high to low, at other places each time. The faster and slower modes matter too."""
    span = math.log10(high / low) + 1
    count, offset = max(math.ceil(span / DECADES_APART), 3), (0.5 + 0.618 * number) % 1
    return [high * 10 ** (0.5 - span * (k + offset) / count) for k in range(count)]


class _Space:
    """It is ``complete`` once a solve has brought nothing new."""

    def __init__(self, system: Linearised, outputs: Sequence[Output], omega: Array) -> None:
        self.system, self.shifts, self.count, self.complete = system, list[float](), 0, False
        model, size = system.model, system.u.size
        kept = np.flatnonzero(model.differential)
        terms = np.empty((MOST_VECTORS, 1 + len(outputs), omega.size), complex)
        terms[0], terms[0, 0] = 0, 1
        self.arnoldi = arnoldi = Arnoldi(
            system,
            system.reader(outputs),
            system.ranks,
            system.u,
            kept,
            np.maximum(system.weights[kept], _NO_WEIGHT),
            np.empty((_AT_A_TIME, kept.size)),
            (1j * omega).astype(complex),
            terms,
            np.empty(MOST_VECTORS),
            np.empty(len(outputs)),
            *np.zeros((2, size)),
        )
        # From the highest shift, the answer at lower ones is found with no cancellation.
        compiled, self.first = getattr(model, "compiled", None), float(omega.max())
        checks = [float(omega.min())] if compiled and system.tolerance else []
        for shift in (*checks, self.first):
            system.linearise(0.0, system.u, shift)
            arnoldi.solved.fill(0.0)
            if model.load_row is not None:
                arnoldi.solved[model.load_row] = 1.0
            system.solve(arnoldi.solved)
        arnoldi.reader.read(arnoldi.solved, arnoldi.readings)
        self.direct, self.beta = arnoldi.readings.copy(), arnoldi.take(0)
        _check(self.beta, self.first)
        arnoldi.basis[0] /= self.beta
        # A compiled model's solver is direct. If it is exact at both ends, it lacks no slope.
        if compiled and system.exact and isinstance(arnoldi.reader, tuple):
            self.arnoldi = arnoldi._replace(dae=compiled)

    def extend(self, shift: float) -> None:
        if self.complete:
            return
        if self.count + SOLVES_EACH >= len(basis := self.arnoldi.basis):
            more = np.empty((_AT_A_TIME, basis.shape[1]))
            self.arnoldi = self.arnoldi._replace(basis=np.vstack([basis, more]))
        extend = Arnoldi.extend if self.arnoldi.dae is self.system else extend_compiled
        _check(new := extend(self.arnoldi, self.count, shift, SOLVES_EACH), shift)
        self.count, self.complete = self.count + SOLVES_EACH, new < _NOTHING_NEW
        self.shifts.append(shift)

    def values(self) -> Complex:
        last, s = self.arnoldi.terms[self.count], self.arnoldi.s
        return self.direct[:, None] + (s - self.first) * self.beta * last[1:] / last[0]


def _check(size: float, shift: float) -> None:
    if not size < math.inf:
        raise SolverError(
            f"a linear solve failed near {shift / 2 / math.pi:.3g} Hz. A state that is unstable, "
            "such as one whose phases would part, has no spectrum."
        )
