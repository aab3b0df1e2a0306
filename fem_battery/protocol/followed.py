"""The words of a "Follow" step that name its file, and say how to read it."""

import os
import re
from pathlib import Path

from fem_battery.protocol.load_files import read_load
from fem_battery.protocol.samples import Samples, Unit
from fem_battery.support.errors import InputError

# For the message about words that cannot be read.
READING_OPTIONS = "'as current', 'as power' or 'as voltage', 'with discharge negative'"

_FILE = re.compile(
    r""""([^"]+)"|'([^']+)'|(.+?\.(?:csv|tsv|txt|dat|mpt))(?=$|[\s,])|(\S+)""", re.IGNORECASE
)
_OPTION = re.compile(
    r"[ ,]*\(?(?:as (current|power|voltage)"
    r"|(?:with )?discharge (?:is |as )?(negative|positive))\)?",
    re.IGNORECASE,
)


class FollowedFile:
    """Made from all that comes after "Follow". ``rest`` is the words not about the file."""

    def __init__(self, words: str, folder: Path) -> None:
        file = _FILE.match(words)
        if not file or "\0" in file[0]:
            raise InputError("expected the name of a file, as in 'Follow drive.csv'.")
        self.path = folder / os.path.expanduser(next(filter(None, file.groups())))
        words, self._kind, self._sign = " ".join(words[file.end() :].split()), None, None
        for option in _OPTION.finditer(words.lower()):
            self._kind, self._sign = option[1] or self._kind, option[2] or self._sign
        self.rest = _OPTION.sub("", words).strip()

    def read(self) -> tuple[Unit, Samples]:
        return read_load(self.path, kind=self._kind, discharge_negative=self._sign == "negative")
