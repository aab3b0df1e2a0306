"""How finely a cell model is discretised."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_number, check_whole

REGIONS = "negative", "separator", "positive"
MAX_ELEMENTS = 2000  # in a region


@dataclass(frozen=True, kw_only=True)
class Resolution:
    """The mesh, the polynomial degrees and the time stepper's relative ``tolerance``.

    ``elements`` counts those through the negative electrode, the separator and the positive
    electrode. The error falls as their size to the power ``degree`` + 1 or faster. A particle's
    radius has ``radial_elements`` of ``radial_degree``.
    A radial particle's innermost elements are about exp(``radial_grading``) times as thick as its
    outermost; by default exp(3).

    ``spacing`` has a list for each of the three regions, of rising fractions of its thickness. They
    cut it into parts, which get equal shares of its elements, rounded up. An empty list keeps the
    usual mesh.
    """

    elements: Sequence[int] = (4, 2, 4)
    degree: int = 3
    radial_elements: int = 8
    radial_degree: int = 4
    tolerance: float = 1e-4
    radial_grading: float | None = None
    spacing: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.elements, Sequence) or len(self.elements) != 3:
            raise InputError(
                f"elements is {self.elements!r}; expected three counts, for the negative "
                "electrode, the separator and the positive electrode."
            )
        counts = tuple(
            check_whole("elements", n, least=1, most=MAX_ELEMENTS) for n in self.elements
        )
        object.__setattr__(self, "elements", counts)
        for name, most in (("degree", 8), ("radial_elements", 200), ("radial_degree", 8)):
            vars(self)[name] = check_whole(name, getattr(self, name), least=1, most=most)
        check_number("tolerance", self.tolerance, least=1e-10, most=1e-2)
        if self.radial_grading is not None:
            check_number("radial_grading", self.radial_grading, least=0.01, most=15)
        if self.spacing is not None:
            vars(self)["spacing"] = _checked_spacing(self.spacing)


def _checked_spacing(spacing: Any) -> tuple[tuple[float, ...], ...] | None:
    kinds = list, tuple
    if (
        not isinstance(spacing, kinds)
        or [isinstance(each, kinds) for each in spacing] != [True] * 3
    ):
        raise InputError(f"spacing is {spacing!r:.60}; expected three lists, one for each region.")
    lists = tuple(tuple(check_number("spacing", x) for x in each) for each in spacing)
    for cuts in lists:
        if len(cuts) >= MAX_ELEMENTS or any(b <= a for a, b in pairwise((0, *cuts, 1))):
            raise InputError(
                f"spacing has {list(cuts)!r:.60}; expected under {MAX_ELEMENTS} numbers that rise, "
                "and lie between 0 and 1."
            )
    return lists if any(lists) else None
