"""Arithmetic on vectors for kernels, which may make no temporary arrays."""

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
