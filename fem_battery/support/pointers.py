"""Keep named tuples in memory as kernels see them, and reach them by their addresses.

Code that is called through an address is compiled apart from its caller, who need not know the type
of its data. So each term of the surface law is compiled once, whichever law it is a part of.
"""

import functools
import inspect
from collections import UserList
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

from fem_battery.support.arrays import Indices
from fem_battery.support.jit import LEAN, lean_kernel, our_cache


class Packed(UserList):
    """Named tuples of one type. A kernel indexes them as Python does, but cannot count them."""

    def __init__(self, items: Sequence[Any]) -> None:
        super().__init__(items)
        kind = numba.typeof(items[0])
        self._numba_type_ = _PackedType(kind)
        self._memory = np.empty(len(items) * _words(kind), np.int64)
        self.address = self._memory.ctypes.data
        for i, item in enumerate(items):
            _compiled(_store, types.void(self._numba_type_, types.intp, kind))(self, i, item)

    def entry(self, function: Callable, *arguments: types.Type) -> int:
        """The address at which to ``call`` function(self, *arguments), which gives a float."""
        signature = types.float64(self._numba_type_, *arguments)
        return _compiled(function, signature, numba.cfunc).address


def pin[T](item: T) -> T:
    """A named tuple with all its methods compiled, which Python hands to kernels by its address.

    Passing the tuple itself costs a microsecond for each array in it.
    """
    return cast(T, _Pinned(item))


class _Pinned:
    def __init__(self, item: Any) -> None:
        self._item, self._packed = item, Packed([item])
        self._numba_type_ = _pinned_type(self._packed._numba_type_.dtype)
        self.address = self._packed.address

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._item, name)
        if inspect.ismethod(found):
            # A twin receives the call, since a cycle would leave the arrays to Python's collector.
            twin = SimpleNamespace(_numba_type_=self._numba_type_, address=self.address)
            twin.memory = self._packed
            found = functools.partial(_as_kernel(found.__func__), twin)
        return vars(self).setdefault(name, found)


def address_table(rows: Sequence[Sequence[int]], owners: Any) -> Indices:
    """An array that keeps alive the ``owners`` of the memory that it points to."""
    table = np.array(rows, np.int64).view(_Owning).copy()
    table.owners = owners  # type: ignore[attr-defined]
    return table.view(np.ndarray)


@extending.intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """In a kernel, call an ``entry`` with a tuple: the ``Packed`` address, and then the rest."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kinds = [context.get_value_type(each) for each in arguments]
        pointer = builder.inttoptr(values[0], ir.FunctionType(ir.DoubleType(), kinds).as_pointer())
        return builder.call(
            pointer, [builder.extract_value(values[1], i) for i in range(len(kinds))]
        )

    return types.float64(address, arguments), generate


class _Owning(np.ndarray):
    pass


class _PackedType(types.CPointer):
    pass


@extending.register_model(_PackedType)
class _PackedModel(extending.models.PrimitiveModel):
    def __init__(self, models: Any, kind: _PackedType) -> None:
        super().__init__(models, kind, models.lookup(kind.dtype).get_value_type().as_pointer())


@extending.unbox(_PackedType)
def _unbox(kind: _PackedType, packed: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(packed, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), c.context.get_value_type(kind))
    c.pyapi.decref(address)
    return extending.NativeValue(pointer)


class _PinnedType(types.NamedTuple):
    pass


extending.register_model(_PinnedType)(extending.models.TupleModel)


@functools.cache
def _pinned_type(kind: Any) -> _PinnedType:
    return _PinnedType(tuple(kind), kind.instance_class)


@extending.unbox(_PinnedType)
def _unbox_pinned(kind: _PinnedType, pinned: Any, c: Any) -> Any:
    return extending.NativeValue(c.builder.load(_unbox(_PackedType(kind), pinned, c).value))


@functools.cache
def _as_kernel(method: Callable) -> Callable:
    return method if hasattr(method, "py_func") else lean_kernel(method)


def _store(packed: Any, i: int, item: Any) -> None:
    packed[i] = item


@functools.cache
def _compiled(function: Callable, signature: Any, compiler: Callable = numba.njit) -> Any:
    """Only the package's own types are cached, since the cache's key knows no other source."""
    module = signature.args[0].dtype.instance_class.__module__
    with our_cache():
        return compiler(signature, cache=module.startswith("fem_battery."), **LEAN)(function)


@functools.cache
def _words(kind: types.Type) -> int:
    context = numba.core.registry.cpu_target.target_context
    return context.get_abi_sizeof(context.get_value_type(kind)) // 8 + 1
