"""The options of ``simulate``. A row here makes a keyword a flag, and a key of case files."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from fem_battery.parameters.constants import KELVIN
from fem_battery.text.reading import (
    as_list,
    check_choice,
    check_flag,
    check_kind,
    check_number,
    check_whole,
)

REGIONS = "negative", "separator", "positive"
SPATIAL, RESOLVED = ("p3d", "p4d"), ("resolved", "two-scale")
MODELS = "p2d", *SPATIAL, *RESOLVED
LIFE = "check_up", "check_up_every", "keep_every", "skip_cycles", "skip_tolerance"


class Option(NamedTuple):
    """``check(name, value)`` gives the value in its usual form, and ``flag`` is for argparse."""

    check: Callable[[str, Any], Any]
    flag: Mapping[str, Any]


def check_kelvin(name: str, value: Any) -> float:
    return check_number(f"{name} (in kelvin)", value, **KELVIN)


def check_model(name: str, value: Any) -> str:
    """DFN is another name of P2D."""
    return check_choice(name, value, (*MODELS, "dfn")).replace("dfn", "p2d")


def _check_soc(name: str, value: Any) -> float | str:
    """Words are read when the run is set up."""
    return value if isinstance(value, str) else check_number(name, value, least=0, most=1)


def _number_or_words(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _check_terminations(name: str, value: Any) -> list[str] | None:
    wanted = "text such as '2.5 V' or '80% capacity', or a list of such"
    return [check_kind(name, each, str, wanted) for each in as_list(value)] or None


def _check_keys(name: str, value: Any) -> list[str] | None:
    wanted = "a key such as 'cell.positive.particles.diffusivity', or a list of such"
    return [check_kind(name, each, str, wanted) for each in as_list(value)] or None


def _check_phrases(name: str, value: Any) -> list | None:
    """They are read when the run is set up."""
    return list(as_list(value)) or None


def _number(unit: str, words: str, *, whole: bool = False, **limits: Any) -> Option:
    check = partial(check_whole if whole else check_number, **limits)
    return Option(check, {"type": int if whole else float, "metavar": unit, "help": words})


def _choice(choices: Sequence[str], words: str) -> Option:
    return Option(partial(check_choice, options=choices), {"choices": choices, "help": words})


def _switch(words: str) -> Option:
    return Option(check_flag, {"action": "store_true", "help": words})


_SOC = (
    "the initial state of charge: 0 to 1, a rest voltage ('3.7 V'), or a log's first ('measured')"
)
_TERMINATION = (
    "end the whole run at '2.5 V', '45 oC', '10 hours' or '80%% capacity'; may be repeated"
)
_CHECK_UP = "a step of the cycle that comes first, last and at intervals; may be repeated"
_KEY = "find p dV/dp for a key such as cell.positive.thickness; may be repeated"

OPTIONS = {
    "repeat": _number("N", "how many times to run the steps", whole=True, least=1),
    "termination": Option(
        _check_terminations,
        {"type": str, "action": "append", "metavar": "LIMIT", "help": _TERMINATION},
    ),
    "check_up": Option(
        _check_phrases, {"type": str, "action": "append", "metavar": "TEXT", "help": _CHECK_UP}
    ),
    "check_up_every": _number("N", "cycles between check-ups", whole=True, least=1),
    "keep_every": _number("N", "keep all the rows of one cycle in N", whole=True, least=1),
    "skip_cycles": _switch("extrapolate over cycles that are the same"),
    "skip_tolerance": _number("X", "of that; default 0.002", least=1e-6, most=0.05),
    "soc": Option(_check_soc, {"type": _number_or_words, "metavar": "X", "help": _SOC}),
    "temperature": _number("K", "initial and ambient")._replace(check=check_kelvin),
    "min_voltage": _number("V", "the lower cut-off"),
    "max_voltage": _number("V", "the upper cut-off"),
    "period": _number("S", "between rows of the time series", least=1e-12),
    "profile_period": _number("S", "between profiles through the cell", least=1e-12),
    "model": Option(
        check_model,
        {"type": str.lower, "choices": (*MODELS, "dfn"), "help": "default p2d, also called dfn"},
    ),
    "kinetics": _choice(("standard", "bounded"), "the Butler-Volmer relation"),
    "nernstian": _switch("add (RT/F) log(c/c0) to each OCP"),
    "thermal": _choice(("isothermal", "lumped", "field"), "default isothermal; field in p3d, p4d"),
    "heat_of_mixing": _switch("report the heat of mixing, and let it warm a lumped cell"),
    "accuracy": _number("VOLTS", "the RMS error to aim for; default 0.00025", least=1e-7, most=0.1),
    "in_plane_error": _switch("in p3d and p4d, also estimate the error of the mesh in y and z"),
    "sensitivities": Option(
        _check_keys,
        {"name": "sensitivity", "type": str, "action": "append", "metavar": "KEY", "help": _KEY},
    ),
    "time_loop": _choice(("compiled", "snes"), "for p2d; default compiled"),
}


def check_options(given: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    """Those of ``given`` that are in OPTIONS, in their usual form. A number may be None."""
    return {
        name: option.check(where + name, given[name])
        for name, option in OPTIONS.items()
        if name in given and (given[name] is not None or "type" not in option.flag)
    }
