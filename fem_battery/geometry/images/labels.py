"""What an image's values are: a few labels, a label for each particle, or shades of grey."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_number, check_whole

MAX_LABELS = 32


def find_labels(values: NDArray) -> set[float]:
    """The distinct values. The search ends once there are too many for a segmented image."""
    found: set[float] = set()
    for layer in values:
        # Comparing with the few labels known so far is many times quicker than sorting.
        if sum(np.count_nonzero(layer == label) for label in found) < layer.size:
            found.update(np.unique(layer).tolist())
        if len(found) > MAX_LABELS:
            break
    return found


def check_labels(name: str, found: set[float]) -> tuple[int, ...]:
    """The labels in rising order, or an error that lists the values of an unsegmented image."""
    values = np.unique(list(found))
    if len(values) > MAX_LABELS or not all(float(value).is_integer() for value in values):
        shown = [f"{value:g}" for value in values]
        shown = shown if len(shown) <= 8 else [*shown[:5], "...", shown[-1]]
        raise InputError(
            f"{name}: this looks like a greyscale image: found at least {len(values)} distinct "
            f"values ({', '.join(shown)}). Segment it with --threshold, or into at most "
            f"{MAX_LABELS} whole-number labels."
        )
    return tuple(int(value) for value in values)


def particle_evidence(section: NDArray, named: Sequence[int]) -> NDArray[np.int64]:
    """Counts that ``are_particles`` judges, of a 2D section's values other than the ``named``."""
    solid = ~np.isin(section, named)
    down = solid[1:] & (section[1:] == section[:-1])
    across = solid[:, 1:] & (section[:, 1:] == section[:, :-1])
    squares = down[:, 1:] & down[:, :-1] & across[1:]
    pieces = solid.sum() - down.sum() - across.sum() + squares.sum()  # Euler's number
    rim = np.pad(~solid, 1)
    exposed = solid & (rim[2:, 1:-1] | rim[:-2, 1:-1] | rim[1:-1, 2:] | rim[1:-1, :-2])
    values = np.unique(section[solid])
    fractional = np.count_nonzero(~np.isfinite(values) | (values != np.round(values)))
    return np.array(
        [len(values), pieces, len(np.unique(section[exposed])), solid.sum(), fractional]
    )


def are_particles(evidence: NDArray[np.int64]) -> bool:
    """Whether a value is typically one patch of several pixels, which touches the pores.

    A shade of grey lies in many specks if the image is noisy, and in bands that the pores do not
    touch if it is smooth.
    """
    values, pieces, exposed, pixels, fractional = evidence.tolist()
    return not fractional and pieces < 1.5 * values < 2 * exposed and pixels > 4 * values


def merged_particles(values: NDArray, kept: Sequence[int]) -> NDArray:
    """Every label but the ``kept`` ones becomes the least positive one that is not among them."""
    label = next(n for n in range(1, len(kept) + 2) if n not in kept)
    return np.where(np.isin(values, kept), values, values.dtype.type(label))


def check_thresholds(given: Any) -> tuple[float, ...]:
    levels = tuple(check_number("threshold", each) for each in listed(given))
    if not 0 < len(levels) < MAX_LABELS or (np.diff(levels) <= 0).any():
        raise InputError(
            f"threshold is {list(levels)}; expected 1 to {MAX_LABELS - 1} values in rising order."
        )
    return levels


def label_list(name: str, value: Any) -> tuple[int, ...]:
    """An option that names one label or several."""
    values = listed(value)
    if not values:
        raise InputError(f"{name} is empty; expected at least one label.")
    return tuple(dict.fromkeys(whole_number(f"{name} label", label) for label in values))


def whole_number(name: str, value: Any, **limits: float) -> int:
    """A 1-bit image's labels may be given as True and False."""
    return check_whole(name, int(value) if isinstance(value, bool) else value, **limits)


def listed(value: Any) -> list[Any]:
    """An option that takes one value or several."""
    several = isinstance(value, list | tuple) or np.ndim(value)
    return list(value) if several else [value]
