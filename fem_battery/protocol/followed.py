"""The words of a "Follow" step that name its file, and say how to read it."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fem_battery.protocol.load_files import read_profile
from fem_battery.protocol.logs.columns import LogOptions
from fem_battery.protocol.logs.sources import open_log
from fem_battery.protocol.samples import Samples, Unit
from fem_battery.support.errors import InputError
from fem_battery.text.frames import frame_table

# For the message about words that cannot be read.
READING_OPTIONS = (
    "'as current', 'as power' or 'as voltage', 'with discharge negative', a column and its unit "
    "as in 'with time \"TITLE\" in min'"
)

_ENDINGS = "csv|tsv|txt|dat|mpt|dta|bdf|xlsx|parquet|gz"
_FILE = re.compile(
    rf"""\"([^"]+)"|'([^']+)'|([^"]+?\.(?:{_ENDINGS}))(?=$|[\s,])|(\S+)""", re.IGNORECASE
)
_TITLE = r"""\"[^"]*"|'[^']*'|“[^”]*”"""
_OPTION = re.compile(
    r"[ ,]*\(?\b(?:(?:with|and) )*(?:"
    r"as (?P<kind>current|power|voltage)\b"
    r"|discharge (?:is |as )?(?P<sign>negative|positive)\b"
    r"|without (?P<without>voltage|charge|step|clock)s?\b"
    rf"|sheet (?P<sheet>{_TITLE})"
    r"|encoding (?P<encoding>[\w-]+)"
    r"|dates (?P<date_order>(?:day|month|year) first)\b"
    r"""|(?P<role>time|current|power|voltage|charge|step|clock)(?= (?:["'“]|column |in ))"""
    rf"(?: (?:column )?(?P<title>{_TITLE})| column (?P<number>\d{{1,6}})\b)?"
    r"(?: in (?P<unit>[^\s,()]*[^\s,().]))?"
    r")\)?",
    re.IGNORECASE,
)


class FollowedFile:
    """Made from all that comes after "Follow". ``rest`` is the words not about the file.

    The name is that of a file in ``folder``; or ``folder`` holds tables in memory, by name.
    """

    def __init__(self, words: str, folder: Path | Mapping[str, Any]) -> None:
        file = _FILE.match(words)
        if not file or "\0" in file[0]:
            raise InputError("expected the name of a file, as in 'Follow drive.csv'.")
        self.name, self._folder = next(filter(None, file.groups())), folder
        words = " ".join(words[file.end() :].split())
        self._options = _options(words)
        self.rest = _OPTION.sub("", words).strip()

    def read(self) -> tuple[Unit, Samples]:
        if isinstance(self._folder, Path):
            sheet = open_log(self._folder / os.path.expanduser(self.name), self._options)
        else:
            sheet = frame_table(self.name, self._folder[self.name])
        return read_profile(sheet, self._options)


def _options(words: str) -> LogOptions:
    said: dict[str, Any] = {}
    columns: dict[str, Any] = {}
    units: dict[str, Any] = {}
    without = set()
    for option in _OPTION.finditer(words):
        for key in ("kind", "sign", "encoding", "date_order"):
            _set_once(said, key, option[key] and option[key].lower())
        _set_once(said, "sheet", option["sheet"] and option["sheet"][1:-1])
        if option["without"]:
            without.add(option["without"].lower())
        if role := (option["role"] or "").lower():
            if not (option["title"] or option["number"] or option["unit"]):
                raise InputError(f"after {role!r}, expected a title in quotes, or 'column 2'.")
            _set_once(columns, role, option["title"] and option["title"][1:-1])
            _set_once(columns, role, option["number"] and int(option["number"]))
            _set_once(units, role, option["unit"] and option["unit"].replace("\u03bc", "µ"))
    if "sign" in said:
        said["sign"] = -1 if said["sign"] == "negative" else 1
    return LogOptions(columns=columns, units=units, without=frozenset(without), **said)


def _set_once(said: dict[str, Any], key: str, value: Any) -> None:
    if value is not None and said.setdefault(key, value) != value:
        raise InputError(f"it says {value!r} and also {said[key]!r}; keep one.")
