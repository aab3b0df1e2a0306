"""The options of ``simulate``. A row here makes a keyword a flag, and a key of case files."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from fem_battery.parameters.constants import KELVIN
from fem_battery.text.reading import check_choice, check_flag, check_number, check_whole

REGIONS = "negative", "separator", "positive"
SPATIAL, RESOLVED = ("p3d", "p4d"), ("resolved", "two-scale")
MODELS = "p2d", *SPATIAL, *RESOLVED


class Option(NamedTuple):
    """``check(name, value)`` gives the value in its usual form, and ``flag`` is for argparse."""

    check: Callable[[str, Any], Any]
    flag: Mapping[str, Any]


def check_kelvin(name: str, value: Any) -> float:
    return check_number(f"{name} (in kelvin)", value, **KELVIN)


def _number(unit: str, words: str, *, whole: bool = False, **limits: Any) -> Option:
    check = partial(check_whole if whole else check_number, **limits)
    return Option(check, {"type": int if whole else float, "metavar": unit, "help": words})


def _choice(choices: Sequence[str], words: str) -> Option:
    return Option(partial(check_choice, options=choices), {"choices": choices, "help": words})


def _switch(words: str) -> Option:
    return Option(check_flag, {"action": "store_true", "help": words})


OPTIONS = {
    "repeat": _number("N", "how many times to run the steps", whole=True, least=1),
    "soc": _number("X", "the initial state of charge, from 0 to 1", least=0, most=1),
    "temperature": _number("K", "initial and ambient")._replace(check=check_kelvin),
    "min_voltage": _number("V", "the lower cut-off"),
    "max_voltage": _number("V", "the upper cut-off"),
    "period": _number("S", "between rows of the time series", least=1e-12),
    "profile_period": _number("S", "between profiles through the cell", least=1e-12),
    "model": _choice(MODELS, "default p2d, the Doyle-Fuller-Newman (DFN) model"),
    "kinetics": _choice(("standard", "bounded"), "the Butler-Volmer relation"),
    "nernstian": _switch("add (RT/F) log(c/c0) to each OCP"),
    "thermal": _choice(("isothermal", "lumped"), "default isothermal"),
    "accuracy": _number("VOLTS", "the RMS error to aim for; default 0.00025", least=1e-7, most=0.1),
    "in_plane_error": _switch("in p3d and p4d, also estimate the error of the mesh in y and z"),
    "time_loop": _choice(("compiled", "snes"), "for p2d; default compiled"),
}


def check_options(given: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    """Those of ``given`` that are in OPTIONS, in their usual form. A number may be None."""
    return {
        name: option.check(where + name, given[name])
        for name, option in OPTIONS.items()
        if name in given and (given[name] is not None or "type" not in option.flag)
    }
