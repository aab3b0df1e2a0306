"""What the package raises and warns, and the wording that its readers share."""

import difflib
import os
import warnings
from collections.abc import Iterable
from typing import Any

_SOURCE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# PyBaMM's words, and ours for the same thing.
_OUR_WORD = {
    "experiment": "steps",
    "c_rate": "steps",
    "parameter_values": "cell",
    "initial_soc": "soc",
    "t_eval": "period",
    "t_interp": "period",
    "var_pts": "resolution",
    "rtol": "accuracy",
    "showprogress": "progress",
    "output_variables": "names",
    "ecker2015": "kokam",
}


class InputError(ValueError):
    """The user's input is wrong. The message names the field, the value and the remedy."""


class ArgumentError(InputError, TypeError):
    """A call does not fit its function. Programs may catch it as Python's own error, too."""


class UnknownName(InputError, KeyError):
    """There is no result of that name. Programs may catch it as Python's own error, too."""

    __str__ = InputError.__str__  # a KeyError would put the message in quotes


class UnknownIndex(InputError, IndexError):
    """There is no result of that number. Programs may catch it as Python's own error, too."""


class TooLarge(InputError):
    """The work would not fit in memory, or in the indices that count it."""


class SolverError(RuntimeError):
    """A solve failed, as ``message`` says. ``solution`` holds the results so far, if any."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class Interrupted(SolverError):
    """A signal stopped a run that keeps checkpoints, or a sweep that keeps a folder."""


class InstallError(ImportError):
    """A library is not one that the package can use. The message has the remedy."""


class ModelWarning(UserWarning):
    """The run goes on, but the user should know what was assumed or left out."""


def warn(message: str) -> None:
    """The warning points at the user's own line."""
    warnings.warn(message, ModelWarning, stacklevel=2, skip_file_prefixes=(_SOURCE,))


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them all if none is near."""
    by_lower_case = {option.lower(): option for option in known}
    name = str(name).lower()
    name = _OUR_WORD[name] if _OUR_WORD.get(name) in by_lower_case else name
    nearest = difflib.get_close_matches(name, by_lower_case, n=1, cutoff=0.65)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Expected one of: {', '.join(by_lower_case.values())}."
