"""Finite-element models of lithium-ion cells, from microstructure to voltage curve.

The names in ``__init__.pyi`` are the public API; every submodule is private. Each name is imported
on first use, so that ``import fem_battery`` does not start MPI or load gmsh.
"""

import gc
from typing import Any

import lazy_loader

from fem_battery.support.arguments import guarded as _guarded
from fem_battery.support.version import VERSION as __version__  # noqa: F401
from fem_battery.support.wheel import prepare_imports as _prepare_imports

_prepare_imports()
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# What to write in place of PyBaMM's names.
_INSTEAD = {
    "Experiment": 'Give the phrases themselves: simulate("Chen2020", ["Discharge at 1C"]).',
    "ParameterValues": 'Use load_cell("Chen2020"), and change it with dataclasses.replace.',
    "lithium_ion": 'The model is an option, and the default is DFN: simulate("Chen2020", steps).',
    "QuickPlot": "Use solution.plot([names]).",
    "dynamic_plot": "Use solution.plot([names]).",
}


def __getattr__(name: str) -> Any:
    if name in _INSTEAD:
        raise AttributeError(f"fem_battery has no {name}. {_INSTEAD[name]}")
    # The libraries' imports make no garbage, and searching for it would only slow them.
    collecting = gc.isenabled()
    gc.disable()
    try:
        value = globals()[name] = _guarded(_load(name))
    finally:
        if collecting:
            gc.enable()
    return value
