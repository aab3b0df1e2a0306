"""Arithmetic on vectors for kernels, which may make no temporary arrays."""

from typing import Any

from numba import extending, types
from numba.core import cgutils
from numpy.typing import NDArray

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


def as_matrix(x: NDArray, shape: tuple[int, int]) -> NDArray:
    """A view of the start of a vector. In a kernel, ``reshape`` would call a slow routine."""
    return x[: shape[0] * shape[1]].reshape(shape)


@extending.type_callable(as_matrix)
def _type_matrix(_: Any) -> Any:
    return lambda x, shape: x.copy(ndim=2) if x.is_c_contig else None


@extending.lower_builtin(as_matrix, types.Array, types.UniTuple)
def _make_matrix(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = context.make_array(signature.args[0])(context, builder, values[0])
    matrix = context.make_array(signature.return_type)(context, builder)
    shape, size = cgutils.unpack_tuple(builder, values[1], 2), vector.itemsize
    strides = [builder.mul(shape[1], size), size]
    context.populate_array(
        matrix, data=vector.data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return matrix._getvalue()
