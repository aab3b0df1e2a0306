"""The past of a state as one polynomial, held as its backward differences D[j] at a step size h.

That is the form of Shampine and Reichelt (SIAM J. Sci. Comput. 18, 1997). With
gamma_j = 1 + 1/2 + ... + 1/j, order k predicts u = sum D[j] and du/dt = sum gamma_j D[j] / h.
"""

import math

import numpy as np

from fem_battery.numerics.lanes import LANES, load, store, zeros
from fem_battery.numerics.vectors import combine, copy
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel

MAX_ORDER = 5
GAMMA = np.array([math.fsum(1 / i for i in range(1, j + 1)) for j in range(MAX_ORDER + 1)])


@lean_kernel
def predict(differences: Array, order: int, h: float, u: Array, rate: Array) -> None:
    factors = 0.0, GAMMA[1] / h, GAMMA[2] / h, GAMMA[3] / h, GAMMA[4] / h, GAMMA[5] / h
    for i in range(0, u.size, LANES):
        value = slope = zeros()
        for j in range(order, -1, -1):
            row = load(differences[j], i)
            value, slope = value + row, slope + factors[j] * row
        store(u, i, value)
        store(rate, i, slope)


@lean_kernel
def accept(differences: Array, order: int, correction: Array) -> None:
    """``move_on``, with the one difference more by which a higher order is judged."""
    combine(1.0, correction, -1.0, differences[order + 1], differences[order + 2])
    move_on(differences, order, correction)


@lean_kernel
def move_on(differences: Array, order: int, correction: Array) -> None:
    """Move the history on by one step, given the correction to its prediction."""
    for i in range(0, correction.size, LANES):
        higher = load(correction, i)
        store(differences[order + 1], i, higher)
        for j in range(order, -1, -1):
            higher += load(differences[j], i)
            store(differences[j], i, higher)


@lean_kernel
def interpolate(differences: Array, degree: int, steps: float, out: Array) -> None:
    """The polynomial's value at this many steps after the present time."""
    copy(differences[0], out)
    basis = 1.0
    for j in range(degree):
        basis *= (steps + j) / (j + 1)
        row = differences[j + 1]
        for i in range(out.size):
            out[i] += basis * row[i]


@lean_kernel
def value_of(differences: Array, column: int, steps: float) -> float:
    """The same, for one column of a history of the highest degree."""
    value, basis = differences[0, column], 1.0
    for j in range(MAX_ORDER):
        basis *= (steps + j) * (1 / (j + 1))
        value += basis * differences[j + 1, column]
    return value


@lean_kernel
def rescale(differences: Array, order: int, ratio: float, change: Array) -> None:
    """The same polynomial's differences, at ``ratio`` times the step."""
    for point in range(order + 1):  # change[point, basis polynomial], which is then differenced
        change[point, 0] = 1.0
        for j in range(order):
            change[point, j + 1] = change[point, j] * (j - point * ratio) / (j + 1)
    for level in range(1, order + 1):
        for point in range(order, level - 1, -1):
            for j in range(order + 1):
                change[point, j] = change[point - 1, j] - change[point, j]
    for i in range(0, differences.shape[1], LANES):
        power = 1.0
        for new in range(1, order + 1):
            power *= ratio
            row = power * load(differences[new], i)
            for old in range(new + 1, order + 1):
                row = change[new, old] * load(differences[old], i) + row
            store(differences[new], i, row)


@lean_kernel
def add_parabola(differences: Array, h: float, linear: Array, bend: Array, amount: float) -> None:
    """Add amount (linear s + bend s²/2), with s the time since now."""
    for i in range(linear.size):
        differences[1, i] += amount * h * (linear[i] - bend[i] * h / 2)
        differences[2, i] += amount * h * h * bend[i]
