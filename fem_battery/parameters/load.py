"""Find the cell that a user names."""

from pathlib import Path

from fem_battery.parameters.bpx.reader import read_bpx
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.library.kokam import kokam
from fem_battery.support.errors import InputError, suggest

BUILT_IN = {"kokam": kokam}


def load_cell(source: Cell | str | Path) -> Cell:
    """The built-in cell of that name, or the one in a BPX file. A Cell is returned as it is."""
    if isinstance(source, Cell):
        return source
    if not isinstance(source, str | Path):
        raise InputError(f"the cell is a {type(source).__name__}; expected a Cell, name or path.")
    if str(source).lower() in BUILT_IN:
        return BUILT_IN[str(source).lower()]()
    path = Path(source)
    if path.suffix.lower() == ".toml":
        raise InputError(f"{path} is a case file, which holds a whole run; use read_case for it.")
    if not path.suffix and not path.is_file():
        raise InputError(
            f"{str(source)!r} is neither a file nor a built-in cell. {suggest(str(path), BUILT_IN)}"
        )
    return read_bpx(path)
