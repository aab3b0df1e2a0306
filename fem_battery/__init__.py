"""Finite-element models of lithium-ion cells, from microstructure to voltage curve.

The names in ``__init__.pyi`` are the public API; every submodule is private. Each name is imported
on first use, so that ``import fem_battery`` does not start MPI or load gmsh.
"""

import gc
from typing import Any

import lazy_loader

from fem_battery.support.version import VERSION as __version__  # noqa: F401

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    # The libraries' imports make no garbage, and searching for it would only slow them.
    collecting = gc.isenabled()
    gc.disable()
    try:
        value = globals()[name] = _load(name)
    finally:
        if collecting:
            gc.enable()
    return value
