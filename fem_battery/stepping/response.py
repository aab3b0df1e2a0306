"""A DAE's response to a small sinusoidal current, from real solves alone.

Wanted is c . x(s), where (G + s M) x = b, at many s = i omega. Rational Arnoldi builds orthonormal
vectors v from solves at real shifts sigma:

    (G + sigma_0 M)^-1 b = beta v_0,     (G + sigma_j M)^-1 M v_j = w_j = sum over i of h_ij v_i.

With o_i(s) = c . (G + s M)^-1 M v_i, these give, exactly,

    c . x(s) = beta c . v_0 - (s - sigma_0) beta o_0,
    c . w_j = o_j + (s - sigma_j) sum over i of h_ij o_i.

The second is a recurrence, so o_i = q_i + p_i o_0. The p and q grow fast, and the true o do not, so
o_0 is taken to make the last o zero: the full orthogonalisation method, for all s at once. Only the
unknowns that have a rate need be kept in v.

The shifts sweep over the frequencies that have not converged. What a sweep changes estimates the
error before it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.stepping.dae import Output
from fem_battery.stepping.linearised import Linearised
from fem_battery.support.arrays import Array
from fem_battery.support.errors import SolverError

type Complex = NDArray[np.complex128]

MOST_VECTORS = 240
DECADES_APART, SOLVES_EACH = 2.0, 2
# A real part is held to its own size, down to this share of the modulus.
_LEAST_REAL = 1e-3


class Response(NamedTuple):
    values: Complex  # [output, frequency], for each ampere
    error: Array  # relative, at each frequency
    shifts: tuple[float, ...]


def relative_gap(values: Complex, others: Complex) -> Array:
    """At each frequency, the greatest of any output's, over the first output's value."""
    gap, size = values - others, np.abs(values[0])
    real = np.maximum(np.abs(values[0].real), _LEAST_REAL * size)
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
    arnoldi = _Arnoldi(system, outputs, omega)
    error, values, sweeps = np.full(omega.size, math.inf), arnoldi.values(), 0
    while (open_ := omega[~(error <= tolerance)]).size and not arnoldi.complete:
        shifts = _sweep(open_.min(), open_.max(), sweeps)
        if arnoldi.count + SOLVES_EACH * len(shifts) >= MOST_VECTORS:
            break
        for k, shift in enumerate(shifts, 1):
            arnoldi.extend(shift, check=not sweeps)
            progress(1 - 0.7 ** (sweeps + k / len(shifts)))
        before, values, sweeps = values, arnoldi.values(), sweeps + 1
        error = relative_gap(values, before)
    if arnoldi.complete:
        error[:] = 0.0
    return Response(values, np.maximum(error, 10 * system.left), tuple(arnoldi.shifts))


def respond_as_before(
    system: Linearised, outputs: Sequence[Output], frequencies: Array, shifts: Sequence[float]
) -> Complex:
    """At the ``shifts`` of an earlier response, so that it varies smoothly with the model."""
    arnoldi = _Arnoldi(system, outputs, 2 * math.pi * frequencies)
    for shift in shifts:
        arnoldi.extend(shift, check=False)
    return arnoldi.values()


def _sweep(low: float, high: float, number: int) -> list[float]:
    """From high to low, at other places each time. The faster and slower modes matter too."""
    span = math.log10(high / low) + 1
    count, offset = max(math.ceil(span / DECADES_APART), 3), (0.5 + 0.618 * number) % 1
    return [high * 10 ** (0.5 - span * (k + offset) / count) for k in range(count)]


class _Arnoldi:
    def __init__(self, system: Linearised, outputs: Sequence[Output], omega: Array) -> None:
        self.system, self.s, self.read = system, 1j * omega, system.reader(outputs)
        self.shifts, self.count, self.complete = list[float](), 0, False
        self.kept = np.flatnonzero(system.model.differential)
        self.squares = system.weights[self.kept] ** 2
        self.terms = np.empty((MOST_VECTORS, 1 + len(outputs), omega.size), complex)  # p, then q
        self.terms[0], self.terms[0, 0] = 0, 1
        self.vector, self.block = np.zeros(system.u.size), np.empty((32, self.kept.size))

        # From the highest shift, the answer at lower ones is found with no cancellation.
        self.first = float(omega.max())
        system.factor(self.first, check=True)
        if (row := system.model.load_row) is not None:
            self.vector[row] = 1.0
        start = system.solve(self.vector)
        self.vector.fill(0.0)
        self.direct, self.beta = self.read(start), self._norm(start[self.kept])
        self.block[0] = start[self.kept] / self.beta

    def extend(self, shift: float, *, check: bool) -> None:
        self.system.factor(shift, check=check)
        self.shifts.append(shift)
        gaps: Any = 1 / (self.s - shift)
        for _ in range(SOLVES_EACH):
            if not self.complete:
                self._step(gaps)

    def values(self) -> Complex:
        last = self.terms[self.count]
        return self.direct[:, None] + (self.s - self.first) * self.beta * last[1:] / last[0]

    def _step(self, gaps: Complex) -> None:
        system, j, terms = self.system, self.count, self.terms
        self.vector[self.kept] = self.block[j]
        solved = system.solve(system.mass(self.vector))
        w, basis = solved[self.kept], self.block[: j + 1]
        h = system.ranks.total(basis @ (self.squares * w))
        w -= h @ basis
        again = system.ranks.total(basis @ (self.squares * w))
        w -= again @ basis
        h += again
        height = self._norm(w)
        # If nothing new is left, the answer is exact, and the last terms need no scale.
        self.complete = height <= 1e-14 * math.sqrt(h @ h)
        new = -terms[j]
        new[1:] += self.read(solved)[:, None]
        new *= gaps
        new -= (h @ terms[: j + 1].view(float).reshape(j + 1, -1)).view(complex).reshape(new.shape)
        self.count += 1
        if self.count == len(self.block):
            self.block = np.vstack([self.block, np.empty((32, w.size))])
        scale = 1.0 if self.complete else 1 / height
        terms[j + 1], self.block[j + 1] = scale * new, scale * w

    def _norm(self, w: Array) -> float:
        size = math.sqrt(self.system.ranks.total(float(w @ (self.squares * w))))
        if not size < math.inf:
            raise SolverError(
                f"a linear solve failed near {self.system.shift / 2 / math.pi:.3g} Hz. A state "
                "that is unstable, such as one whose phases would part, has no spectrum."
            )
        return size
