"""What the package raises and warns, and the wording that its readers share."""

import difflib
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The user's input is wrong. The message names the field, the value and the remedy."""


class SolverError(RuntimeError):
    """A solve failed, as ``message`` says. ``solution`` holds the results so far, if any."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class Interrupted(SolverError):
    """A signal stopped a run that keeps checkpoints, or a sweep that keeps a folder."""


class ModelWarning(UserWarning):
    """The run goes on, but the user should know what was assumed or left out."""


def warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=3)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them all if none is near."""
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.65)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Expected one of: {', '.join(by_lower_case.values())}."
