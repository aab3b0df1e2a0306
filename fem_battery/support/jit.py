"""Compile kernels with numba, and keep them on disk between runs."""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from numba import extending
from numba.core import codegen, compiler, event, registry

from fem_battery.support.cache import cache_folder


def _kernel_folder() -> str:
    """One folder for each state of the package's source.

    numba notices a change to a kernel's own file, but not to a kernel or a constant in another.
    """
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    key = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    return str(cache_folder() / key.hexdigest()[:16])


_CACHE = numba.config.CACHE_DIR or _kernel_folder()
# Division by zero gives inf, as in NumPy.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
# Counting references takes an atomic operation each time that an array is passed on.
LEAN = {**_OPTIONS, "_nrt": False}


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is only ever linked into a kernel, which optimises it and makes the machine code.

    numba would do both again at every level of calls, and take twice as long over the time loop.
    """

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _PartCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *more: Any) -> None:
        super().__init__(typing, target, _Unfinished(target.codegen(), "part"), *more)


# The options of a function that only kernels call.
PART = {
    **LEAN,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _PartCompiler,
}


@contextlib.contextmanager
def our_cache() -> Iterator[None]:
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
    try:
        yield
    finally:
        numba.config.CACHE_DIR = theirs


@contextlib.contextmanager
def announcing(words: str) -> Iterator[None]:
    """Say these words on standard error if the block has to compile any of the package's code."""
    with event.install_listener("numba:compile", _Announcer(words)):
        yield


class _Announcer(event.Listener):
    said = False

    def __init__(self, words: str) -> None:
        self.words = words

    def on_start(self, started: event.Event) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("fem_battery.")
        if ours and not _Announcer.said:
            _Announcer.said = True
            print(self.words, file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        pass


class _LeanKernel(registry.CPUDispatcher):
    @functools.cached_property
    def _part(self) -> Any:
        return numba.njit(**PART)(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        """What another kernel calls."""
        return self._part._numba_type_


def loading_quickly[T](compiled: T) -> T:
    """Let a lean kernel come from the cache without numba getting ready to compile.

    That would import all its implementations, and SciPy's BLAS, and take longer than the loading.
    """
    cache = compiled._cache  # type: ignore[attr-defined]
    if hasattr(cache, "_load_overload"):
        cache.load_overload = cache._load_overload
    return compiled


def kernel(function: Callable) -> Callable:
    """Compile ``function`` on first use."""
    with our_cache():
        return numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def lean_kernel(function: Callable) -> Callable:
    """The same, for a kernel that makes no arrays, and so need not count references to them."""
    with our_cache():
        compiled = numba.njit(cache=True, no_cfunc_wrapper=True, **LEAN)(function)
    compiled.__class__ = _LeanKernel
    return loading_quickly(compiled)


def formula[F: Callable](function: F) -> F:
    """Leave a function as it is for Python, and let kernels call it too."""
    return extending.register_jitable(forceinline=True, **PART)(function)
