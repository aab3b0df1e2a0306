"""Keep named tuples in memory as kernels see them, and reach them by their addresses.

Handing a tuple to a kernel, or from one kernel to another, copies every array's description in it.
A reference is one word, and reads the same. Code that is called through an address is also compiled
apart from its caller. So each term of the surface law is compiled once, whichever law it is in, and
the time loop once for all models.
"""

import functools
import inspect
import operator
from collections import UserList
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import _dispatcher, extending, types
from numba.core import ccallback, cgutils, registry
from numba.core.typing import templates

from fem_battery.support.arrays import Indices
from fem_battery.support.jit import LEAN, lean_kernel, loading_quickly, our_cache
from fem_battery.support.structs import method_type


class Packed(UserList):
    """Named tuples of one type. A kernel indexes them as Python does, but cannot count them."""

    def __init__(self, items: Sequence[Any]) -> None:
        super().__init__(items)
        self._form = _form_of(items[0])
        self._numba_type_, self._memory = (
            self._form.reference,
            np.empty(len(items) * self._form.words),
        )
        self.address = self._memory.ctypes.data
        for i, item in enumerate(items):
            if _form_of(item) is not self._form:
                raise TypeError(f"item {i} has another type than the first.")
            self._form.store(self, i, item)

    def entry(self, function: Callable, *arguments: types.Type) -> int:
        """Where to ``call`` function(first item, *arguments), which must give a float."""
        if (key := (function, *arguments)) not in self._form.entries:
            signature = types.float64(self._numba_type_, *arguments)
            self._form.entries[key] = _compiled(function, signature, for_c=True)
        return self._form.entries[key].address


def pin[T](item: T) -> T:
    """A named tuple with all its methods compiled, which kernels are given by reference."""
    return cast(T, _Pinned(item))


def address_table(rows: Sequence[Sequence[int]], owners: Any) -> Indices:
    """An array that keeps alive the ``owners`` of the memory that it points to."""
    table = np.array(rows, np.int64).view(_Owning).copy()
    table.owners = owners  # type: ignore[attr-defined]
    return table.view(np.ndarray)


def entry_of(item: Any, function: Callable, *arguments: types.Type) -> Indices:
    """The two addresses with which a kernel can ``call`` function(item, *arguments)."""
    packed = Packed([item])
    return address_table([[packed.entry(function, *arguments), packed.address]], packed)[0]


@extending.intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """In a kernel, call an ``entry`` with a tuple: the ``Packed`` address, and then the rest."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kinds = [context.get_value_type(each) for each in arguments]
        pointer = builder.inttoptr(values[0], ir.FunctionType(ir.DoubleType(), kinds).as_pointer())
        return builder.call(pointer, cgutils.unpack_tuple(builder, values[1], len(kinds)))

    return types.float64(address, arguments), generate


class _Pinned:
    def __init__(self, item: Any) -> None:
        self._item, self._packed = item, Packed([item])
        self._numba_type_, self.address = self._packed._numba_type_, self._packed.address

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._item, name)
        if inspect.ismethod(found):
            # A twin receives the call, since a cycle would leave the arrays to Python's collector.
            twin = SimpleNamespace(_numba_type_=self._numba_type_, address=self.address)
            twin.memory = self._packed
            found = functools.partial(_as_kernel(found.__func__), twin)
        return vars(self).setdefault(name, found)


class _Owning(np.ndarray):
    pass


@functools.cache
def _as_kernel(method: Callable) -> Callable:
    return method if hasattr(method, "py_func") else lean_kernel(method)


class _Form:
    """What is known of one type of tuple."""

    def __init__(self, kind: types.Type) -> None:
        context, self.reference = registry.cpu_target.target_context, _Reference(kind)
        self.words = context.get_abi_sizeof(context.get_value_type(kind)) // 8 + 1
        signature = types.void(self.reference, types.intp, kind)
        self._storing = _compiled(_store, signature, for_c=False)
        self.store = self._storing.get_overload(signature)
        self.entries: dict[tuple, Any] = {}


_FORMS: dict[tuple, _Form] = {}


def _form_of(item: Any) -> _Form:
    """By numba's quick fingerprints, since working out a large tuple's type takes milliseconds."""
    if (key := _fingerprint(item)) not in _FORMS:
        _FORMS[key] = _Form(numba.typeof(item))
    return _FORMS[key]


def _fingerprint(item: Any) -> Any:
    try:
        return type(item), _dispatcher.compute_fingerprint(item)
    except NotImplementedError:  # there is a reference among its fields, or it is one
        if not isinstance(item, tuple):
            return id(item._numba_type_)
        return type(item), *map(_fingerprint, item)


def _compiled(function: Callable, signature: Any, *, for_c: bool) -> Any:
    """Only the package's own types are cached, since the cache's key knows no other source."""
    if for_c:
        compiled = ccallback.CFunc(
            function, (signature.args, signature.return_type), {}, dict(LEAN)
        )
    else:
        compiled = numba.njit(**LEAN)(function)
    if signature.args[0].instance_class.__module__.startswith("fem_battery."):
        with our_cache():
            compiled.enable_caching()
    loading_quickly(compiled).compile(*([] if for_c else [signature]))
    return compiled


def _store(packed: Any, i: int, item: Any) -> None:
    _write(packed[i], item)


# What follows teaches numba the type of a reference.


class _Reference(types.Type):
    def __init__(self, kind: Any) -> None:
        self.kind, self.instance_class = kind, kind.instance_class
        super().__init__(f"reference to {kind}")

    @property
    def key(self) -> Any:
        return self.kind


@extending.register_model(_Reference)
class _ReferenceModel(extending.models.PrimitiveModel):
    def __init__(self, models: Any, reference: _Reference) -> None:
        pointer = models.lookup(reference.kind).get_value_type().as_pointer()
        super().__init__(models, reference, pointer)


@extending.unbox(_Reference)
def _unbox(reference: _Reference, packed: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(packed, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return extending.NativeValue(c.builder.bitcast(pointer, c.context.get_value_type(reference)))


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = _Reference

    def generic_resolve(self, owner: _Reference, name: str) -> Any:
        if name not in owner.kind.fields:
            return method_type(owner, name)
        field = owner.kind[owner.kind.fields.index(name)]
        return _Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@extending.lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, owner: _Reference, pointer: Any, name: str) -> Any:
    number = owner.kind.fields.index(name)
    field = cgutils.gep_inbounds(builder, pointer, 0, number)
    return field if isinstance(owner.kind[number], types.BaseNamedTuple) else _read(builder, field)


def _read(builder: Any, pointer: Any) -> Any:
    """Word by word, each marked as never changing, so that loops need not read it again."""
    kind = pointer.type.pointee
    if not isinstance(kind, ir.Aggregate):
        word = builder.load(pointer)
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word
    value = kind(ir.Undefined)
    for i in range(len(kind.elements)):
        value = builder.insert_value(
            value, _read(builder, cgutils.gep_inbounds(builder, pointer, 0, i)), i
        )
    return value


@extending.intrinsic
def _write(_: Any, reference: Any, item: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[1], values[0])

    return types.void(reference, item), generate


@extending.type_callable(operator.getitem)
def _type_index(_: Any) -> Callable:
    return lambda packed, i: packed if isinstance(packed, _Reference) else None


@extending.lower_builtin(operator.getitem, _Reference, types.Integer)
def _index(context: Any, builder: Any, _: Any, values: Any) -> Any:
    return builder.gep(values[0], [values[1]])
