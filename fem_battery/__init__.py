"""Finite-element models of lithium-ion cells, from microstructure to voltage curve.

The names in ``__init__.pyi`` are the public API; every submodule is private. Each name is imported
on first use, so that ``import fem_battery`` does not start MPI or load gmsh.
"""

import gc
import sys
from typing import Any

import lazy_loader

from fem_battery.support.version import VERSION as __version__  # noqa: F401

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    # The libraries make a few hundred thousand objects and no garbage. Searching them for it would
    # slow their imports, every later collection, and Python's exit.
    collecting, first = gc.isenabled(), "numba" not in sys.modules
    gc.disable()
    try:
        value = globals()[name] = _load(name)
    finally:
        if first and "numba" in sys.modules:
            gc.freeze()
        if collecting:
            gc.enable()
    return value
