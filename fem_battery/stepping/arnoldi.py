"""Rational Arnoldi: c . x(s), where (G + s M) x = b, at many imaginary s, from real solves alone.

Solves at real shifts sigma give orthonormal vectors v:

    (G + sigma_0 M)^-1 b = beta v_0,     (G + sigma_j M)^-1 M v_j = w_j = sum over i of h_ij v_i.

With o_i(s) = c . (G + s M)^-1 M v_i, it follows exactly that

    c . x(s) = beta c . v_0 - (s - sigma_0) beta o_0,
    c . w_j = o_j + (s - sigma_j) sum over i of h_ij o_i.

The second is a recurrence, so o_i = q_i + p_i o_0. The p and q grow fast, and the true o do not, so
o_0 is taken to make the last o zero: the full orthogonalisation method, for all s at once. Only the
unknowns that have a rate need be kept in v.

Like the stepper, it is compiled for a DAE that is, and run by Python for any other.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.vectors import combine, dot
from fem_battery.stepping.linearised import HUGE
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.ranks import Ranks
from fem_battery.support.structs import with_methods

type Complex = NDArray[np.complex128]

_TRACE = 1e-17


@with_methods
class Arnoldi(NamedTuple):
    """``dae`` has a DAE's ``residual``, ``linearise`` and ``solve``; ``reader`` gives c . x."""

    dae: Any
    reader: Any
    ranks: Ranks
    u: Array
    kept: Indices
    weights: Array  # of those; the basis is kept multiplied by them
    basis: Array  # [vector, kept unknown]
    s: Complex
    terms: Complex  # [vector, p and then each output's q, s]
    h: Array
    readings: Array
    rate: Array
    solved: Array

    def extend(self, count: int, shift: float, solves: int) -> float:
        """Add vectors after number ``count``. Returns the least share of one that was new."""
        self.dae.linearise(0.0, self.u, shift)
        least = 1.0
        for j in range(count, count + solves):
            _scatter(self.basis[j], self.kept, self.weights, self.rate)
            self.dae.residual(0.0, self.u, self.rate, self.solved)
            combine(1 / HUGE, self.solved, 0.0, self.solved, self.solved)
            self.dae.solve(self.solved)
            self.reader.read(self.solved, self.readings)
            whole = self.take(j + 1)
            new = self.basis[j + 1]
            for i in range(j + 1):
                self.h[i] = self.ranks.total(dot(self.basis[i], new))
                combine(1.0, new, -self.h[i], self.basis[i], new)
            height = math.sqrt(self.ranks.total(dot(new, new)))
            if height == 0:  # the answer is exact, so any vector will do, with next to no share
                combine(_TRACE * whole, self.basis[j], 0.0, self.basis[j], new)
            self.h[j + 1] = height if height else _TRACE * whole
            combine(1 / self.h[j + 1], new, 0.0, new, new)
            _recur(self.terms, j, self.h, self.readings, self.s, shift)
            if not 0 < whole < math.inf:
                return math.nan
            least = min(least, height / whole)
        return least

    def take(self, number: int) -> float:
        """Make what was ``solved`` the vector of this number, and return its norm."""
        new = self.basis[number]
        _gather(self.solved, self.kept, self.weights, new)
        return math.sqrt(self.ranks.total(dot(new, new)))


extend_compiled = lean_kernel(Arnoldi.extend)


@lean_kernel
def _gather(x: Array, kept: Indices, weights: Array, out: Array) -> None:
    for i in range(kept.size):
        out[i] = weights[i] * x[kept[i]]


@lean_kernel
def _scatter(v: Array, kept: Indices, weights: Array, rate: Array) -> None:
    for i in range(kept.size):
        rate[kept[i]] = HUGE * v[i] / weights[i]


@lean_kernel
def _recur(terms: Complex, j: int, h: Array, readings: Array, s: Complex, shift: float) -> None:
    for row in range(terms.shape[1]):
        new, reading = terms[j + 1, row], readings[row - 1] if row else 0.0
        for k in range(s.size):
            new[k] = (reading - terms[j, row, k]) / (s[k] - shift)
        for i in range(j + 1):
            for k in range(s.size):
                new[k] -= h[i] * terms[i, row, k]
        for k in range(s.size):
            new[k] *= 1 / h[j + 1]
