"""Eight numbers at a time, for the kernels whose loops are too short for the compiler to vectorise.

``load(x, i)`` is x[i : i + LANES], with zeros past the end of x, and ``store`` its inverse. For an
array whose last axis is LANES long, ``get(x, i, j)`` is x[i, j, :], and ``put(lanes, x, i, j)`` its
inverse. Lanes add, subtract, multiply and divide like NumPy's arrays. Only kernels can use these.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

from fem_battery.support.arrays import Array

LANES = 8
_VECTOR, _INDICES = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)


def in_lanes(*shape: int) -> Array:
    """Zeros as ``[*shape, lane]``, placed so that no row of lanes lies in two cache lines."""
    size = math.prod(shape) * LANES
    memory = np.zeros(size + LANES)
    return memory[-memory.ctypes.data // 8 % LANES :][:size].reshape(*shape, LANES)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("lanes")


@extending.register_model(_Lanes)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, models: Any, kind: _Lanes) -> None:
        super().__init__(models, kind, _VECTOR)


@extending.intrinsic
def load(_: Any, x: Any, i: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _place(context, builder, signature, values)
        return _call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *place, _VECTOR(None))

    return _LANES(types.float64[::1], types.intp), generate


@extending.intrinsic
def store(_: Any, x: Any, i: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _place(context, builder, signature, values)
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), values[2], *place)

    return types.void(types.float64[::1], types.intp, _LANES), generate


@extending.intrinsic
def get(_: Any, x: Any, *index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature.args, values), align=8)

    return _LANES(x, types.StarArgTuple.from_types(index)), generate


@extending.intrinsic
def put(_: Any, lanes: Any, x: Any, *index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[0], _row(context, builder, signature.args[1:], values[1:]), align=8)

    return types.void(_LANES, x, types.StarArgTuple.from_types(index)), generate


@extending.intrinsic
def total(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        name, number = "llvm.vector.reduce.fadd.v8f64", _VECTOR.element
        result = _call(builder, name, number, number(-0.0), *values)
        result.fastmath.add("reassoc")
        return result

    return types.float64(_LANES), generate


@extending.intrinsic
def zeros(_: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


def _place(context: Any, builder: Any, signature: Any, values: Any) -> tuple:
    """The address, its alignment, and which lanes lie within the array."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    left = _spread(builder, builder.sub(array.nitems, values[1]), _INDICES)
    pointer = builder.bitcast(builder.gep(array.data, [values[1]]), _VECTOR.as_pointer())
    return pointer, ir.IntType(32)(8), builder.icmp_signed("<", _INDICES(list(range(LANES))), left)


def _row(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    offset, given = ir.IntType(64)(0), cgutils.unpack_tuple(builder, values[1], len(kinds[1]))
    for axis, (i, kind) in enumerate(zip(given, kinds[1], strict=True)):
        offset = builder.mul(offset, builder.extract_value(array.shape, axis))
        offset = builder.add(offset, context.cast(builder, i, kind, types.intp))
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [offset])


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _spread(builder: Any, value: Any, kind: Any) -> Any:
    if value.type == kind:
        return value
    first = builder.insert_element(kind(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(instruction: str, *operators: Any) -> None:
    pairs = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return getattr(builder, instruction)(
            *(_spread(builder, each, _VECTOR) for each in values), flags=["contract"]
        )

    for each in operators:

        @templates.infer_global(each)
        class Arithmetic(templates.AbstractTemplate):
            def generic(self, arguments: tuple, _: dict) -> Any:
                return _LANES(*arguments) if tuple(arguments) in pairs else None

        for pair in pairs:
            extending.lower_builtin(each, *pair)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
