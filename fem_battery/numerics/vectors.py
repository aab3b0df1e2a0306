"""Arithmetic on vectors for kernels, which may make no temporary arrays."""

from fem_battery.numerics.lanes import LANES, load, total, zeros
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel


@lean_kernel
def copy(x: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = x[i]


@lean_kernel
def combine(a: float, x: Array, b: float, y: Array, out: Array) -> None:
    """out = a x + b y, where ``out`` may be either."""
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


@lean_kernel
def weighted_square(weights: Array, x: Array) -> float:
    squares = zeros()
    for i in range(0, x.size, LANES):
        weighted = load(weights, i) * load(x, i)
        squares += weighted * weighted
    return total(squares)


@lean_kernel
def dot(x: Array, y: Array) -> float:
    """Over the length of the shorter."""
    products = zeros()
    for i in range(0, min(x.size, y.size), LANES):
        products += load(x, i) * load(y, i)
    return total(products)
