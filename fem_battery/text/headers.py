"""Which of the rows above a table's data name its columns."""

import re
from collections.abc import Sequence

from fem_battery.text.clocks import CLOCK, DATE
from fem_battery.text.quantities import UNITS, label_and_unit, names_a_quantity
from fem_battery.text.sheets import NUMBER, without_spaces

COMMENT = re.compile(r"[%~]|//|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!


def numeric_columns(cells: Sequence[str]) -> tuple[int, ...]:
    """Where a row has a number, a time or a date."""
    if COMMENT.match(cells[0]):
        return ()
    return tuple(
        i
        for i, cell in enumerate(cells)
        if NUMBER.fullmatch(without_spaces(cell)) or CLOCK.fullmatch(cell) or DATE.fullmatch(cell)
    )


def nesting(above: Sequence[list[str]], header: Sequence[str]) -> int:
    """By how many empty cells the records are indented, if they are nested under summaries.

    Neware's exports have a header for the cycles, one for the steps, and one for the records.
    """
    depth = indent_of(header)
    outer = (cells for cells in above if indent_of(cells) < depth and not numeric_columns(cells))
    return depth if any(_known(cells) > 1 for cells in outer) else 0


def indent_of(cells: Sequence[str]) -> int:
    return next((i for i, cell in enumerate(cells) if cell), 0)


def find_header(above: list[list[str]], width: int, least: int, indent: int) -> tuple[str, ...]:
    """The labels among the rows above the data, joined to the units if those have a row.

    The data have ``width`` cells. The first ``indent`` are empty, and ``least`` hold all numbers.
    """
    candidates = []
    for cells in above:
        bare = [cells[0].lstrip("#%/~ "), *cells[1:]]
        if COMMENT.match(cells[0]):
            bare = bare if bare[0] else bare[1:]
            if len(bare) == width and _known(bare) and not numeric_columns(bare):
                candidates.append(bare)
        elif len(cells) >= least or _known(cells) > 1:
            candidates.append(cells)
    if not candidates:
        return ()
    units = [cell.strip("[]()-= ") for cell in candidates[-1]]
    if len(candidates) > 1 and _are_units(units, candidates[-2]):
        return tuple(map(_with_unit, candidates[-2], units + [""] * width))
    deepest = [cells for cells in candidates if indent_of(cells) >= indent]
    labels = max(reversed(deepest or candidates), key=_known)
    return tuple(labels)


def _known(cells: list[str]) -> int:
    return sum(map(names_a_quantity, cells))


def _are_units(row: list[str], above: list[str]) -> bool:
    """Whether the row holds units. Under labels with none, even unknown words count as such."""
    bare = sum(cell.lower() in UNITS for cell in row)
    if bare:
        return bare == _known(row) or _known(above) > 1
    return _known(above) > 1 and not _known(row) and not any(label_and_unit(a)[1] for a in above)


def _with_unit(label: str, unit: str) -> str:
    """Two different units are both kept, and so the column is refused when it is read."""
    name, own = label_and_unit(label)
    if unit in ("", own):
        return label
    return f"{name} [{own} or {unit}]" if own else f"{label} [{unit}]"
