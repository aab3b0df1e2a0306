"""Named groups of arguments that Python and kernels can both use."""

import ctypes
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import extending, types
from numba.core.typing import templates

from fem_battery.support.jit import PART

_C_TYPES = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool}
_METHODS: dict[tuple[type, str], Callable] = {}


def with_methods[T: type](cls: T) -> T:
    """Let kernels call the methods of a named tuple.

    Python interprets those that are not marked as kernels. So one method can steer compiled parts
    inside a compiled loop, and Python objects outside it.
    """
    package = cls.__module__.partition(".")[0]  # a class may borrow another's methods
    for name, member in vars(cls).items():
        function = getattr(member, "py_func", member)
        if inspect.isfunction(function) and function.__module__.partition(".")[0] == package:
            _METHODS[cls, name] = function
            _lower(name)
    return cls


def record[T: type](cls: T) -> T:
    """Make a class of annotated numbers, which start at zero, and which kernels can change."""
    fields = [(name, _C_TYPES[kind]) for name, kind in cls.__annotations__.items()]
    members = {"_fields_": fields, "data": property(memoryview), "__doc__": cls.__doc__}
    struct: Any = type(cls.__name__, (ctypes.Structure,), members)
    kind = numba.from_dtype(np.dtype(struct))
    extending.typeof_impl.register(struct)(lambda *_: kind)
    return struct


def table_type(**columns: Any) -> np.dtype:
    """For an array whose rows a kernel reads by name."""
    return np.dtype((np.record, list(columns.items())), align=True)


@functools.cache
def _compiled(cls: type, name: str) -> Any:
    return numba.njit(**PART)(_METHODS[cls, name])


def method_type(owner: Any, name: str) -> Any:
    """numba's type for a method of a named tuple, or of a reference to one; None if it has none."""

    class Call(templates.AbstractTemplate):
        key = types.BaseNamedTuple, name

        def generic(self, arguments: tuple, keywords: dict) -> Any:
            method = types.Dispatcher(_compiled(owner.instance_class, name))
            given = owner, *map(types.unliteral, arguments)
            return method.get_call_type(self.context, given, keywords).as_method()

    return types.BoundFunction(Call, owner) if (owner.instance_class, name) in _METHODS else None


@templates.infer_getattr
class _Methods(templates.AttributeTemplate):
    key = types.BaseNamedTuple

    def generic_resolve(self, owner: Any, name: str) -> Any:
        return method_type(owner, name)


@functools.cache
def _lower(name: str) -> None:
    @extending.lower_builtin((types.BaseNamedTuple, name), types.VarArg(types.Any))
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        method = types.Dispatcher(_compiled(signature.args[0].instance_class, name))
        call = context.get_function(method, signature)
        context.add_linking_libs(getattr(call, "libs", ()))
        return call(builder, arguments)
