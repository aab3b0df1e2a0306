"""Compile kernels with numba, and keep them on disk between runs."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numba
from numba import extending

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
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
# Counting references takes an atomic operation each time that an array is passed on.
LEAN = {**_OPTIONS, "_nrt": False}


@contextlib.contextmanager
def our_cache() -> Iterator[None]:
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
    try:
        yield
    finally:
        numba.config.CACHE_DIR = theirs


def kernel(function: Callable) -> Callable:
    """Compile ``function`` on first use."""
    with our_cache():
        return numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def lean_kernel(function: Callable) -> Callable:
    """The same, for a kernel that makes no arrays, and so need not count references to them."""
    with our_cache():
        return numba.njit(cache=True, forceinline=True, no_cfunc_wrapper=True, **LEAN)(function)


def formula[F: Callable](function: F) -> F:
    """Leave a function as it is for Python, and let kernels call it too."""
    return extending.register_jitable(forceinline=True, no_cfunc_wrapper=True, **LEAN)(function)
