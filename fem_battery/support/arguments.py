"""Turn a wrong argument to anything public into an error that names it.

The package's front door passes each public name through ``guarded``, which also marks the few
classes that users reach but no annotation leads to. A call runs as it was written. Only if it fails
with one of Python's own errors are its arguments held against its signature and annotations, so no
call that works is refused. If they all fit, the fault is ours, and the error goes on as it is.
"""

import dataclasses
import functools
import inspect
import numbers
import os
import reprlib
import types
import typing
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from fem_battery.support.errors import ArgumentError, InputError, suggest

_PACKAGE = "fem_battery"
# What passes for each of Python's own types, and the words for it.
_PLAIN: dict[Any, tuple[Any, str]] = {
    bool: (numbers.Integral, "true or false"),
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    str: (str, "text"),
    types.NoneType: (types.NoneType, "None"),
}
_GUARDED: set[type] = set()
_LISTS = Sequence, Iterable, tuple, list
_brief = reprlib.Repr(maxlevel=2, maxstring=60, maxother=60).repr


def guarded(public: Any) -> Any:
    """A function in a wrapper, or a class with its methods wrapped; and so too what they return."""
    if inspect.isclass(public):
        _guard_class(public)
        return public
    return _guarded_function(public)


@functools.cache  # two spellings are one function
def _guarded_function(function: Callable) -> Callable:
    wrapper = _wrapped(function, function.__name__)
    wrapper.__module__ = _PACKAGE  # where pickle will look for it
    return wrapper


def _guard_class(kind: type) -> None:
    if kind in _GUARDED or not _is_ours(kind) or issubclass(kind, BaseException):
        return
    _GUARDED.add(kind)
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name not in ("__init__", "__call__"):
            continue
        label = kind.__name__ if name.startswith("_") else f"{kind.__name__}.{name}"
        if isinstance(member, classmethod | staticmethod):
            setattr(kind, name, type(member)(_wrapped(member.__func__, label)))
        elif inspect.isfunction(member):
            setattr(kind, name, _wrapped(member, label))
    for base in kind.__bases__:
        _guard_class(base)
    _guard_within(*inspect.get_annotations(kind).values())


def _guard_within(*annotations: Any) -> None:
    """A user may call or change what a result holds, and never have asked for its class."""
    for annotation in annotations:
        for option in _options(annotation):
            if _is_ours(option) and not (issubclass(option, tuple) or _is_protocol(option)):
                _guard_class(option)
            elif typing.get_origin(option) in (*_LISTS, Mapping):
                _guard_within(*typing.get_args(option))


def _wrapped(function: Callable, label: str) -> Callable:
    annotations = inspect.get_annotations(function)
    _guard_within(annotations.get("return"))
    # A description only stores its parts, so a wrong one would fail much later, or be ignored.
    parts = {
        name: annotation
        for name, annotation in annotations.items()
        if function.__name__ == "__init__" and _is_part(annotation)
    }

    @functools.wraps(function)
    def call(*given: Any, **named: Any) -> Any:
        try:
            result = function(*given, **named)
        except InputError:
            raise
        except (TypeError, AttributeError, ValueError) as error:
            if mistake := next(_mistakes(function, given, named), None):
                raise ArgumentError(f"{label}: {mistake}") from error
            raise
        for name in parts.keys() & named.keys():
            if not _fits(named[name], parts[name]):
                raise ArgumentError(f"{label}: {_misfit(name, named[name], parts[name])}")
        return result

    return call


def _mistakes(function: Callable, given: tuple, named: dict[str, Any]) -> Iterator[str]:
    """What is wrong with a call, the likeliest cause first."""
    parameters = inspect.signature(function).parameters.values()
    kinds = {each.kind for each in parameters}
    known = {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    ordered = [name for name, each in known.items() if each.kind is not each.KEYWORD_ONLY]
    shown = [name for name in known if name not in ("self", "cls")]
    values = dict(zip(ordered, given, strict=False))
    missing = [n for n, p in known.items() if p.default is p.empty and n not in values | named]

    for name in (name for name in named if name not in known):
        if inspect.Parameter.VAR_KEYWORD not in kinds:
            yield f"there is no argument {name!r}. {suggest(name, shown) if shown else ''}".strip()
        elif missing and (hint := suggest(name, missing)).startswith("Did"):
            yield f"there is no argument {name!r}. {hint}"
    if len(given) > len(ordered) and inspect.Parameter.VAR_POSITIONAL not in kinds:
        unnamed = ", ".join(name for name in shown if name in ordered) or "nothing"
        others = ", ".join(name for name in shown if name not in ordered)
        remedy = f" Give the others by name{f': {others}' if others else ''}."
        yield (
            f"{_brief(given[len(ordered)])} is one argument too many; it takes {unnamed} by "
            f"position.{remedy if others or inspect.Parameter.VAR_KEYWORD in kinds else ''}"
        )
    for name in values.keys() & named.keys():
        yield f"{name} is given twice, by position and by name."
    if missing:
        yield f"{', '.join(missing)} must be given."
    for name, value in (values | named).items():
        if name in shown and not _fits(value, known[name].annotation):
            yield _misfit(name, value, known[name].annotation)


def _misfit(name: str, value: Any, annotation: Any) -> str:
    return f"{name} is {_brief(value)}; expected {_in_words(annotation)}."


def _options(annotation: Any) -> list[Any]:
    """The members of a union, with aliases opened."""
    if isinstance(annotation, typing.TypeAliasType):
        return _options(annotation.__value__)
    if typing.get_origin(annotation) in (types.UnionType, typing.Union):
        return [option for each in typing.get_args(annotation) for option in _options(each)]
    return [types.NoneType if annotation is None else annotation]


def _is_ours(kind: Any) -> bool:
    return inspect.isclass(kind) and kind.__module__.startswith(f"{_PACKAGE}.")


def _is_protocol(kind: type) -> bool:
    return typing.Protocol in kind.__bases__


def _is_part(annotation: Any) -> bool:
    options = [each for each in _options(annotation) if each is not types.NoneType]
    return bool(options) and all(_is_ours(e) and dataclasses.is_dataclass(e) for e in options)


def _fits(value: Any, annotation: Any) -> bool:
    """Leniently: one description passes for a list, and anything for a type that is not known."""
    return any(_fits_one(value, option) for option in _options(annotation))


def _fits_one(value: Any, option: Any) -> bool:
    kind, inner = typing.get_origin(option) or option, typing.get_args(option)
    if kind in _LISTS and inner:
        if isinstance(value, Collection) and not isinstance(value, str | Mapping):
            return bool(getattr(value, "ndim", 1)) and all(_fits(each, inner[0]) for each in value)
        alone = inner[0] is str or _is_ours(inner[0])
        return isinstance(value, Iterator) or (alone and _fits(value, inner[0]))
    if kind is Mapping and inner and isinstance(value, Mapping):
        return all(_fits(k, inner[0]) and _fits(v, inner[1]) for k, v in value.items())
    if _is_array(kind):
        return _is_numeric(value)
    if kind in _PLAIN:
        return isinstance(value, _PLAIN[kind][0]) or type(value).__name__ == kind.__name__
    if _is_path(kind):
        return isinstance(value, os.PathLike)
    if kind in (Any, inspect.Parameter.empty) or not inspect.isclass(kind):
        return True
    if _is_protocol(kind):
        return all(hasattr(value, name) for name in vars(kind) if not name.startswith("_"))
    return isinstance(value, kind)


def _is_array(kind: Any) -> bool:
    """NumPy's ndarray, and each of the many types that its ArrayLike stands for."""
    return getattr(kind, "__module__", "").startswith("numpy")


def _is_path(kind: Any) -> bool:
    return inspect.isclass(kind) and issubclass(kind, os.PathLike)


def _is_numeric(value: Any) -> bool:
    import numpy as np

    try:
        return np.asarray(value).dtype.kind in "biuf"
    except ValueError:  # ragged
        return False


def _in_words(annotation: Any) -> str:
    options = _options(annotation)
    if any(_is_array(typing.get_origin(each) or each) for each in options):
        others = [each for each in options if _is_ours(each) or typing.get_origin(each) is Callable]
        return " or ".join(["numbers", *map(_in_words, others)])
    return " or ".join(dict.fromkeys(map(_one_in_words, options)))


def _one_in_words(option: Any) -> str:
    kind, inner = typing.get_origin(option) or option, typing.get_args(option)
    if kind in _LISTS:
        known = inner and inner[0] is not Any
        return f"a list, each of whose items is {_in_words(inner[0])}" if known else "a list"
    if kind is Mapping:
        known = inner and inner[1] is not Any
        return f"a dict, each of whose values is {_in_words(inner[1])}" if known else "a dict"
    if kind in _PLAIN:
        return _PLAIN[kind][1]
    name = "path" if _is_path(kind) else "function" if kind is Callable else kind.__name__
    return f"{'an' if name[0] in 'AEIO' else 'a'} {name}"
