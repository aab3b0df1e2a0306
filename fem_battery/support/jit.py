"""Compile pointwise kernels with numba, and keep them on disk between runs."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numba

from fem_battery.support.cache import cache_folder


def _kernel_folder() -> str:
    """One folder for each state of the package's source.

    numba notices a change to a kernel's own file, but not to a kernel or a constant in another.
    """
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    key = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    return str(cache_folder() / key.hexdigest()[:16])


_CACHE = numba.config.CACHE_DIR or _kernel_folder()


def kernel(function: Callable) -> Callable:
    """Compile ``function`` on first use. Division by zero gives inf, as in NumPy."""
    return _compiled(function)


def lean_kernel(function: Callable) -> Callable:
    """The same, for a kernel that makes no arrays, and so need not count references to them.

    Counting them takes an atomic operation each time that a spline is passed to ``lookup``.
    """
    return _compiled(function, _nrt=False, forceinline=True)


def _compiled(function: Callable, **options: bool) -> Callable:
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
    try:
        compile_ = numba.njit(
            cache=True, error_model="numpy", fastmath={"contract", "reassoc"}, **options
        )
        return compile_(function)
    finally:
        numba.config.CACHE_DIR = theirs
