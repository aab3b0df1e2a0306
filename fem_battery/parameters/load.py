"""Find the cell that a user names."""

from pathlib import Path

from fem_battery.parameters.bpx.reader import open_bpx, read_bpx
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.library.kokam import kokam
from fem_battery.parameters.library.lfp import lfp
from fem_battery.parameters.library.lgm50 import lgm50
from fem_battery.parameters.library.lgm50_ageing import lgm50_ageing
from fem_battery.support.errors import InputError, suggest
from fem_battery.text.reading import Fields, check_kind

# In lower case. The second line has PyBaMM's names for the same cells.
BUILT_IN = {"kokam": kokam, "lgm50": lgm50, "lfp": lfp, "lgm50-ageing": lgm50_ageing}
BUILT_IN |= {"chen2020": lgm50, "prada2013": lfp, "okane2022": lgm50_ageing}


def load_cell(source: Cell | str | Path) -> Cell:
    """The cell that ``source`` names: a built-in one, or a BPX file. A Cell is returned as is.

    The built-in cells are "kokam", "lgm50" (PyBaMM's "Chen2020"), "lfp" (its "Prada2013") and
    "lgm50-ageing" (its "OKane2022").
    """
    return source if isinstance(source, Cell) else open_cell(source)[0]


def open_cell(source: str | Path) -> tuple[Cell, Fields]:
    """The cell, and the BPX file that it came from, which is empty for a built-in one."""
    check_kind("the cell", source, str | Path, "a Cell, name or path")
    if str(source).lower() in BUILT_IN:
        return BUILT_IN[str(source).lower()](), Fields({}, str(source))
    path = Path(source)
    if path.suffix.lower() == ".toml":
        raise InputError(f"{path} is a case file, which holds a whole run; use read_case for it.")
    if not path.suffix and not path.is_file():
        raise InputError(
            f"{str(source)!r} is neither a file nor a built-in cell. {suggest(str(path), BUILT_IN)}"
        )
    return read_bpx(root := open_bpx(path)), root
