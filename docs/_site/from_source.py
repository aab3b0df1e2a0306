"""Write the Python reference from the docstrings, and the commands' from the argument parser.

The tables in api.md say which names and attributes are public, and how they are grouped.
"""

import argparse
import dataclasses
import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import fem_battery as fb
from fem_battery.cli.main import COMMANDS

PACKAGE = Path(fb.__file__).parent
API = Path(__file__).parents[1] / "api.md"


def _rows(table: str) -> list[list[str]]:
    return [line.split("|")[1:-1] for line in table.splitlines() if re.match(r"\|.*`", line)]


def _names(cell: str) -> list[str]:
    return re.findall(r"`(\w+)`", cell)


def _returned_class(name: str) -> type:
    """A class that users are handed but never import. No two classes share a name."""
    for path in PACKAGE.rglob("*.py"):
        if re.search(rf"^class {name}\b", path.read_text("utf-8"), re.MULTILINE):
            parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
            return getattr(importlib.import_module(".".join(parts)), name)
    raise LookupError(f"api.md lists {name}, but there is no such class")


def _signature(thing: Any) -> str:
    """Without annotations, which name private types; the docstring describes each argument."""
    if isinstance(thing, type) and issubclass(thing, BaseException):
        return ""
    arguments = []
    for each in inspect.signature(thing).parameters.values():
        plain = isinstance(each.default, bool | int | float | str | tuple | None)
        default = each.default if plain or each.default is each.empty else ...
        if each.name != "self":
            arguments.append(each.replace(annotation=each.empty, default=default))
    return str(inspect.Signature(arguments)).replace("=Ellipsis", "=...")


def _directive(kind: str, head: str, body: str, fence: str = "````") -> str:
    return f"{fence}{{py:{kind}}} {head}\n\n{body}\n{fence}\n"


def _docstring(thing: Any) -> str:
    return re.sub(r"(?<=\w)\*(?=\w)", r"\\*", inspect.getdoc(thing) or "")


def _entry(name: str, thing: Any, members: list[str]) -> str:
    parts, data = [_docstring(thing)], []
    for member in members:
        found = inspect.getattr_static(thing, member, None)
        if inspect.isroutine(found) and callable(method := getattr(thing, member)):
            parts.append(_directive("method", member + _signature(method), _docstring(method)))
        elif (
            hasattr(type(found), "__set_name__") and found.__doc__ and not _is_field(thing, member)
        ):
            parts.append(_directive("attribute", member, _docstring(found)))
        else:
            data.append(f"`{member}`")
    if data:
        parts.insert(1, f"Attributes: {', '.join(data)}.")
    kind = "class" if isinstance(thing, type) else "function"
    head = name + _signature(thing) if name in fb.__all__ else name
    return _directive(kind, head, "\n\n".join(parts), "`````")


def _is_field(kind: type, name: str) -> bool:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return name in (*getattr(kind, "_fields", ()), *(each.name for each in fields))


def python_reference() -> Iterator[str]:
    names, attributes = API.read_text("utf-8").split("## Attributes")
    members = {_names(row[0])[0]: _names(row[-1]) for row in _rows(attributes)}
    yield "```{py:module} fem_battery\n```"
    for purpose, listed, _ in _rows(names):
        yield f"## {purpose.strip()}"
        for name in _names(listed):
            yield _entry(name, getattr(fb, name), members.pop(name, []))
    yield "## Objects that calls return"
    for name, listed in members.items():
        yield _entry(name, _returned_class(name), listed)


def _escaped(text: str) -> str:
    return re.sub(r"([*_<$`\[])", r"\\\1", text)


def command_reference() -> Iterator[str]:
    commands = argparse.ArgumentParser(prog="fem-battery").add_subparsers()
    for command in COMMANDS:
        command.add_parser(commands)
    for listed in commands._choices_actions:  # which leaves out the aliases
        name, parser = listed.dest, commands.choices[listed.dest]
        formatter = parser._get_formatter()
        about = parser.description or listed.help
        yield f"## {name}\n\n{_escaped(about[0].upper() + about[1:].rstrip('.'))}."
        for group in parser._action_groups:
            actions = [a for a in group._group_actions if a.help != argparse.SUPPRESS]
            actions = [a for a in actions if a.dest != "help"]
            if actions and group not in (parser._positionals, parser._optionals):
                yield f"**{group.title.capitalize()}**"
            for action in actions:
                words = formatter._expand_help(action) if action.help else ""
                yield f"`{formatter._format_action_invocation(action)}`\n: {_escaped(words)}"
        if parser.epilog:
            yield f"```text\n{parser.epilog}\n```"


def _linked(match: re.Match) -> str:
    return f"{{py:obj}}`~fem_battery.{match[1]}`" if match[1] in fb.__all__ else match[0]


def complete(app: Sphinx, page: str, source: list[str]) -> None:
    if writer := {"python": python_reference, "commands": command_reference}.get(page):
        source[0] = "\n\n".join([source[0], *writer()]) + "\n"
    elif page == "api":
        source[0] = re.sub(r"`(\w+)`", _linked, source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete)
    # The source may have changed, though these pages have not.
    app.connect("env-get-outdated", lambda *_: ["api", "commands", "python"])
