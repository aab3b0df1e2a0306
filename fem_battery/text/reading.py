"""Read users' text files, and check their fields with messages that name the cause."""

import contextlib
import dataclasses
import json
import math
import os
import re
import reprlib
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from fem_battery.support.errors import InputError, suggest, warn
from fem_battery.text.decoding import decode

MAX_TEXT_BYTES = 64 * 2**20
MAX_DEPTH = 32
_REQUIRED: Any = object()
_DEEP_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+)""" f"{{{MAX_DEPTH}}}"
)


def read_bytes(path: str | Path, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            raw = file.read((size or limit) + 1) if size <= limit else b""
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid file name.") from None
    if max(size, len(raw)) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 2**20:g} MiB.")
    return raw


def read_text(path: str | Path, limit: int = MAX_TEXT_BYTES) -> str:
    """The file's text with Unix line ends, from Unicode or a Windows code page."""
    return as_text(path, read_bytes(path, limit))[0]


def as_text(path: str | Path, raw: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The same from the file's bytes, with the ``encoding`` that was given or found."""
    with naming(path):
        text, encoding = decode(raw, encoding)
        if "\0" in text:
            raise InputError("this is not a text file. Export it as CSV or plain text.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"), encoding


def read_toml(path: str | Path) -> "Fields":
    text = read_text(path, limit=2**20)
    with parsing(path, text, "TOML"):
        if _DEEP_KEY.search(text):  # the parser's work goes as the square of a dotted key's length
            raise RecursionError
        return Fields(check_depth(tomllib.loads(text)), str(path))


def read_json(path: str | Path, limit: int = MAX_TEXT_BYTES) -> Any:
    text = read_text(path, limit)
    with parsing(path, text, "JSON"):
        return check_depth(json.loads(text))


@contextlib.contextmanager
def parsing(path: str | Path, text: str, language: str) -> Iterator[None]:
    """Turn a parser's errors into ours. They quote the line, which shows what an editor hides."""
    try:
        yield
    except InputError:
        raise
    except ValueError as error:  # not only bad syntax: also an integer of 4300 digits
        message = f"{path}: not valid {language}: {error}."
        if place := re.search(r"line (\d+),? column (\d+)", str(error)):
            line, column = text.split("\n")[int(place[1]) - 1], int(place[2])
            near = line[max(column - 40, 0) : column + 40].strip()
            if near:
                message += f" It reads {near!r}."
            if "\\" in near:
                message += " In a path, write / for each backslash."
        raise InputError(message) from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply; the limit is {MAX_DEPTH} levels.") from None


@contextlib.contextmanager
def foreign_format(path: str | Path, form: str, library: str) -> Iterator[None]:
    """Around the import and the use of a ``library``, which may fail on a bad file in any way."""
    try:
        yield
    except InputError:
        raise
    except ImportError:
        raise InputError(
            f"{path}: reading {form} needs {library}. Run 'pip install {library}', or export the "
            "table as CSV."
        ) from None
    except Exception as error:
        raise InputError(
            f"{path}: cannot be read as {form}: {str(error)[:200].rstrip('.')}. Export it as CSV."
        ) from None


def check_depth[T](document: T) -> T:
    """Raise RecursionError now, inside ``parsing``, rather than in whatever walks the document."""
    level: list[Any] = [[document]]
    for _ in range(MAX_DEPTH + 1):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [value for values in inner for value in values if type(value) in (dict, list)]
    if level:
        raise RecursionError
    return document


@contextlib.contextmanager
def naming(where: object) -> Iterator[None]:
    """Put ``where`` in front of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
) -> float:
    """``value`` as a finite float within the given limits, or an error that names ``name``."""
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        quotes = ", without quotes or a unit" if isinstance(value, str) else ""
        raise InputError(f"{name} is {_brief(value)}; expected a finite number{quotes}.")
    limits = {"above": above, "at least": least, "below": below, "at most": most}
    if (
        (above is not None and number <= above)
        or (least is not None and number < least)
        or (below is not None and number >= below)
        or (most is not None and number > most)
    ):
        wanted = " and ".join(f"{word} {at:g}" for word, at in limits.items() if at is not None)
        raise InputError(f"{name} is {number:g}; it must be {wanted}.")
    return number


def check_whole(name: str, value: Any, **limits: float) -> int:
    """The same, for a whole number."""
    number = check_number(name, value, **limits)
    if not number.is_integer():
        raise InputError(f"{name} is {number:g}; expected a whole number.")
    return int(number)


def check_length(name: str, value: Any, **limits: float) -> float:
    """A positive microscopic length in metres, with a warning if it looks like micrometres."""
    length = check_number(name, value, **limits or {"above": 0})
    if length >= 0.01:
        warn(f"{name} is {length:g} m. Lengths are in metres: for µm, write {length:g}e-6.")
    return length


def check_kind(name: str, value: Any, kind: Any, wanted: str) -> Any:
    """``value``, if it is an instance of ``kind``, which ``wanted`` puts in words."""
    if not isinstance(value, kind):
        raise InputError(f"{name} is {_brief(value)}; expected {wanted}.")
    return value


def check_flag(name: str, value: Any) -> bool:
    is_numpys = type(value).__name__ == "bool"  # without loading NumPy
    return check_kind(name, bool(value) if is_numpys else value, bool, "true or false")


def check_choice(name: str, value: Any, options: Sequence[str]) -> str:
    """The one of ``options`` that ``value`` spells, in any case."""
    for option in options:
        if isinstance(value, str) and value.strip().lower() == option.lower():
            return option
    raise InputError(f"{name} is {_brief(value)}. {suggest(_brief(value).strip("'"), options)}")


def as_list(value: Any) -> list[Any]:
    """What may be given as one value or as several."""
    return list(value) if isinstance(value, list | tuple) else [value]


def _brief(value: Any) -> str:
    return reprlib.Repr(maxlevel=2, maxstring=60, maxother=60).repr(value)


class Fields:
    """One table of a TOML or JSON file. ``finish`` refuses the keys that nobody asked for."""

    def __init__(self, table: Any, where: str) -> None:
        self.where = where
        self._table = check_kind(where, table, Mapping, "a table of named fields")
        self._asked: dict[str, None] = {}  # a set, in order

    def __contains__(self, key: str) -> bool:
        self._asked[key] = None
        return key in self._table

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def name(self, key: str) -> str:
        return f"{self.where}: {key}"

    def get(self, key: str, default: Any = _REQUIRED) -> Any:
        """The raw value. Without a default, the key is required."""
        if key in self:
            return self._table[key]
        if default is _REQUIRED:
            unread = [other[:100] for other in self._table if other not in self._asked][:100]
            near = [other for other in unread if suggest(other, [key]).startswith("Did")]
            hint = f" Is {near[0]!r} a misspelling of it?" if near else ""
            raise InputError(f"{self.name(key)} is missing.{hint}")
        return default

    def number(self, key: str, default: Any = _REQUIRED, **limits: float) -> Any:
        return self._checked(key, default, check_number, **limits)

    def integer(self, key: str, default: Any = _REQUIRED, **limits: float) -> Any:
        return self._checked(key, default, check_whole, **limits)

    def check_version(self, newest: int, default: Any = _REQUIRED) -> None:
        """Refuse a ``format_version`` past ``newest``."""
        if (version := self.integer("format_version", default, least=1)) > newest:
            raise InputError(
                f"{self.name('format_version')} is {version}, and this release reads up to "
                f"{newest}. Upgrade fem-battery."
            )

    def length(self, key: str, default: Any = _REQUIRED) -> Any:
        return self._checked(key, default, check_length)

    def choice(self, key: str, options: Sequence[str], default: Any = _REQUIRED) -> Any:
        return self._checked(key, default, check_choice, options)

    def text(self, key: str, default: Any = _REQUIRED) -> Any:
        return self._checked(key, default, check_kind, str, "text in quotes")

    def flag(self, key: str, default: Any = _REQUIRED) -> Any:
        return self._checked(key, default, check_kind, bool, "true or false")

    def numbers(
        self, key: str, count: int | None = None, default: Any = _REQUIRED, **limits: float
    ) -> Any:
        """A tuple of floats, of length ``count`` if that is given."""
        values = self._checked(key, default, check_kind, list, "a list of numbers")
        if key not in self:
            return values
        if count is not None and len(values) != count:
            raise InputError(f"{self.name(key)} has {len(values)} numbers; expected {count}.")
        name = self.name(key)
        return tuple(check_number(name, value, **limits) for value in values)

    def table(self, key: str, default: Any = _REQUIRED) -> "Fields":
        """A sub-table. Pass ``{}`` as the default for one that may be absent."""
        return Fields(self.get(key, default), self.name(key))

    def tables(self, key: str) -> list["Fields"]:
        """The entries of ``[[key]]``; none if it is absent."""
        entries = self._checked(key, [], check_kind, list, f"a list of tables, [[{key}]]")
        return [Fields(entry, f"{self.name(key)} {i}") for i, entry in enumerate(entries, 1)]

    def given(self, keys: Iterable[str]) -> dict[str, Any]:
        """The raw values of those of ``keys`` that the table has."""
        return {key: self._table[key] for key in keys if key in self}

    def build[T](self, kind: Callable[..., T], **values: Any) -> T:
        """Finish the table, and make a ``kind`` of ``values``. Its errors name the table.

        A dataclass takes its other fields from the keys, as they are, and checks them itself.
        """
        for each in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
            required = each.default is each.default_factory is dataclasses.MISSING
            if each.init and each.name not in values and (required or each.name in self):
                values[each.name] = self.get(each.name)
        self.finish()
        with naming(self.where):
            return kind(**values)

    def finish(self) -> None:
        for key in self._table:
            if key not in self._asked:
                hint = suggest(key[:100], self._asked)
                if ".toml: " in self.where and not hint.startswith("Did"):
                    hint += " If it is the whole file's, put it before the first [table]."
                raise InputError(f"{self.where}: unknown key {key[:100]!r}. {hint}")

    def _checked(self, key: str, default: Any, check: Callable, *details: Any, **more: Any) -> Any:
        value = self.get(key, default)
        return check(self.name(key), value, *details, **more) if key in self else value
