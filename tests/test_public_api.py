"""What has been released keeps working: names, arguments, defaults and flags.

``python tests/test_public_api.py`` prints today's API, to add to tests/data/api.json.
"""

import argparse
import inspect
import json
import re
import typing
from pathlib import Path

import pytest

import fem_battery as fb
from fem_battery.cli.main import COMMANDS
from fem_battery.homogenisation import properties
from fem_battery.models.porous import fields
from fem_battery.output import comparison, saved_fields, state, sweep
from fem_battery.parameters.ocp import fit as ocp_fit
from fem_battery.results import differences, sensitivities, solution, variables
from fem_battery.results import fit as fit_findings
from fem_battery.studies import case, live
from fem_battery.studies.fitting import result as fit_result
from fem_battery.text import spectra

PINNED = Path(__file__).parent / "data" / "api.json"
NAMES, ATTRIBUTES = (PINNED.parents[2] / "docs/api.md").read_text("utf-8").split("## Attributes")
HOMES = (fb, solution, sweep, case, properties, comparison, differences, ocp_fit, live, state)
HOMES += (
    fields,
    saved_fields,
    sensitivities,
    variables,
    spectra,
    fit_findings,
    fit_result,
)


def arguments(function):
    """Each argument's position (None if by keyword only), and whether it is required."""
    if isinstance(function, type) and issubclass(function, BaseException | Warning):
        return {}
    parameters = inspect.signature(function).parameters.values()
    return {
        each.name: [
            i if each.kind is each.POSITIONAL_OR_KEYWORD else None,
            each.default is each.empty,
        ]
        for i, each in enumerate(parameters)
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }


def defaults(function):
    """Those that JSON can hold. To change one would change what a program computes."""
    plain = bool | int | float | str
    parameters = inspect.signature(function).parameters.values() if arguments(function) else ()
    found = {each.name: each.default for each in parameters}
    return {name: value for name, value in found.items() if isinstance(value, plain)}


def attributes():
    """As the manual lists them."""
    rows = re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", ATTRIBUTES, re.MULTILINE)
    return {name: re.findall(r"`(\w+)`", listed) for name, listed in rows}


def flags():
    commands = argparse.ArgumentParser().add_subparsers()
    for command in COMMANDS:
        command.add_parser(commands)
    return {
        name: sorted(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.choices.items()
    }


def test_every_released_call_still_works():
    for name, released in json.loads(PINNED.read_text())["python"].items():
        today = arguments(getattr(fb, name))
        for argument, (position, required) in released.items():
            assert argument in today, f"{name} has lost {argument}"
            assert position in (None, today[argument][0]), f"{name} has moved {argument}"
            assert required or not today[argument][1], f"{name} now requires {argument}"
        assert not [new for new in today.keys() - released.keys() if today[new][1]], name


def test_every_released_default_is_unchanged():
    for name, released in json.loads(PINNED.read_text())["defaults"].items():
        assert released.items() <= defaults(getattr(fb, name)).items(), name


def test_every_released_attribute_is_still_there_and_listed():
    pinned = json.loads(PINNED.read_text())["attributes"]
    assert pinned == attributes()
    for name, released in pinned.items():
        kind = next(getattr(home, name) for home in HOMES if hasattr(home, name))
        assert set(released) <= {*dir(kind), *typing.get_type_hints(kind)}, name


def test_every_released_flag_is_still_there():
    today = flags()
    for command, released in json.loads(PINNED.read_text())["commands"].items():
        assert set(released) <= set(today[command]), command


def test_each_public_name_is_pinned_listed_and_documented():
    assert sorted(json.loads(PINNED.read_text())["python"]) == fb.__all__
    listed = re.findall(r"`(\w+)`", "\n".join(re.findall(r"^\|.*", NAMES, re.MULTILINE)))
    assert sorted(listed) == fb.__all__
    assert all(getattr(fb, name).__doc__ for name in fb.__all__)
    with pytest.raises(AttributeError):
        _ = fb.MacroModel


def documented():
    """Each public callable, with the docstrings that may describe its arguments."""
    for name in fb.__all__:
        thing = getattr(fb, name)
        # A class may say that it has the arguments of a public base.
        bases = [b for b in getattr(thing, "__mro__", ()) if f"``{b.__name__}``" in thing.__doc__]
        yield pytest.param(thing, [thing, *bases], id=name)
    for name, listed in attributes().items():
        kind = next(getattr(home, name) for home in HOMES if hasattr(home, name))
        for method in filter(callable, (getattr(kind, each, None) for each in listed)):
            # A maker's arguments may be the class's own.
            yield pytest.param(method, [method, kind], id=f"{name}.{method.__name__}")


@pytest.mark.parametrize(("thing", "holders"), list(documented()))
def test_every_public_argument_is_described(thing, holders):
    if thing in (fb.InputError, fb.ModelWarning):  # they have Python's own
        return
    words = " ".join(each.__doc__ or "" for each in holders)
    names = inspect.signature(thing).parameters.keys() - {"self"}
    missing = sorted(name for name in names if f"``{name}``" not in words)
    assert not missing


if __name__ == "__main__":

    def lines(table):
        return ",\n".join(
            f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()
        )

    tables = {
        "python": {name: arguments(getattr(fb, name)) for name in fb.__all__},
        "defaults": {name: found for name in fb.__all__ if (found := defaults(getattr(fb, name)))},
        "attributes": attributes(),
        "commands": flags(),
    }
    print("{" + ", ".join(f'"{key}": {{\n{lines(each)}\n}}' for key, each in tables.items()) + "}")
