"""A step that follows a table in memory."""

import os
from pathlib import Path
from typing import Any

from fem_battery.protocol import phrases
from fem_battery.protocol.steps import Step
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_kind, naming

_NAME = "table"


def follow(table: Any, words: str = "") -> Step:
    """The step that follows ``table``, for ``simulate``. Its load is linear between the rows.

    ``table`` is a data frame (pandas, Polars or Arrow) or a dict of columns, labelled as a cycler
    would, such as "Time [s]" and "Current [mA]". Or it has no labels: a tuple ``(time, load)`` or
    ``(time, load, voltage)``, or an array with those columns, in SI units. It may also be the name
    of a file. ``words`` are those that may come after the name in "Follow FILE", such as
    "as power with discharge negative for 1 hour".
    """
    check_kind("words", words, str, "text such as 'as power for 1 hour'")
    if len(words) > phrases.MAX_LENGTH:
        raise InputError(f"a step is longer than the limit of {phrases.MAX_LENGTH} characters.")
    if isinstance(table, str | Path):
        quote = "'" if '"' in os.fspath(table) else '"'
        return phrases.parse_step(f"Follow {quote}{table}{quote} {words}")
    text, tables = f"Follow {_NAME} {words}".strip(), {_NAME: table}
    with naming(f"step {text!r}"):
        return phrases.follow_step(text, f'"{_NAME}" {words}', tables)
