"""A log's columns: those that the step names, or else those that their labels point to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from fem_battery.protocol.samples import Unit
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, suggest, warn
from fem_battery.text.quantities import C_RATE, CURRENT, POWER, VOLTAGE, Quantity, label_and_unit
from fem_battery.text.sheets import Sheet

LOADS: dict[Unit, tuple[str, Quantity]] = {
    "A": ("current", CURRENT),
    "C": ("current", C_RATE),
    "W": ("power", POWER),
    "V": ("voltage", VOLTAGE),
}


@dataclass(frozen=True)
class LogOptions:
    """What a step says about its log.

    ``columns`` (by title, or by number from 1), ``units`` and ``without`` are by role: time,
    current, power, voltage, charge, step or clock. ``sign`` is that of a discharge.
    """

    kind: str | None = None
    sign: int | None = None
    columns: Mapping[str, str | int] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    without: frozenset[str] = frozenset()
    sheet: str | None = None
    encoding: str | None = None
    date_order: str | None = None


@dataclass(frozen=True, eq=False)
class LogColumn:
    """``values`` are in SI: the column's numbers, in ``unit``, times ``scale``.

    ``source`` says who gave the unit: the "header", the "step", nobody (""), or another column.
    """

    index: int
    title: str
    values: Array
    unit: str
    scale: float
    source: str

    def __str__(self) -> str:
        remarks = {"header": "", "step": "", "": " (assumed)"}
        return (
            f"{self.title} in {self.unit}{remarks.get(self.source, f' (as {self.source} shows)')}"
        )

    def in_unit(self, unit: str, scale: float, source: str) -> "LogColumn":
        values = self.values * (scale / self.scale)
        return replace(self, values=values, unit=unit, scale=scale, source=source)


class CyclerLog:
    """A table that is being read as a log. ``notes`` gathers what was assumed or left out."""

    def __init__(self, sheet: Sheet, options: LogOptions) -> None:
        self.sheet, self.options, self.notes = sheet, options, list(sheet.notes)
        self.labels = [label_and_unit(title)[0] for title in sheet.header]
        self.unused = {f"a column for the {role}" for role in options.columns}
        self.unused |= {f"a unit for the {role}" for role in options.units}
        self.unused |= {"an order of dates"} if options.date_order else set()

    def finish(self) -> None:
        """Refuse words of the step that had nothing to act on."""
        if self.unused:
            raise self.error(f"the step gives {min(self.unused)}, but no such column is read.")

    def warn(self, message: str) -> None:
        warn(f"{self.sheet.path}: {message}")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.sheet.path}: {message}")

    def named(self, role: str) -> int | None:
        """The column that the step names for this role."""
        name, header = self.options.columns.get(role), self.sheet.header
        if name is None:
            return None
        self.unused.discard(f"a column for the {role}")
        if isinstance(name, int):
            if not 1 <= name <= self.sheet.width:
                raise self.error(f"there is no column {name}; they are 1 to {self.sheet.width}.")
            return name - 1
        if not header:
            raise self.error(f"it has no header, so give a number, as in 'with {role} column 2'.")
        label, unit = label_and_unit(name)
        exact = [i for i, title in enumerate(header) if title.split() == name.split()]
        found = exact or [
            i
            for i, title in enumerate(header)
            if self.labels[i] == label and unit in ("", label_and_unit(title)[1])
        ]
        if not found:
            raise self.error(f"it has no column {name!r}. {suggest(name, header[:60])}")
        if len(found) > 1:
            raise self.error(
                f"{len(found)} columns are called {name!r}; give a number, as in "
                f"'with {role} column {found[0] + 1}'."
            )
        return found[0]

    def find(self, role: str, quantity: Quantity) -> int | None:
        if role in self.options.without:
            return None
        if role in self.options.columns:
            return self.named(role)
        if not self.sheet.header:
            return self._by_position(role)
        return self.sheet.find(quantity, f"name one in the step, as in 'with {role} \"TITLE\"'")

    def labelled(self, labels: Sequence[str]) -> list[int]:
        """The columns that have one of these labels, best first."""
        return [i for wanted in labels for i, label in enumerate(self.labels) if label == wanted]

    def unit(self, role: str, index: int, quantity: Quantity) -> tuple[str, float, str]:
        """A column's ``unit``, ``scale`` and ``source``."""
        si = next(iter(quantity.units))
        if unit := self.options.units.get(role):
            self.unused.discard(f"a unit for the {role}")
            if not (scale := quantity.scale(unit)):
                known = ", ".join(list(quantity.units)[:5])
                raise InputError(f"{unit!r} is not a unit of {role}; expected one of {known}.")
            return quantity.symbol(scale), scale, "step"
        remedy = f" The step may give the unit, as in 'with {role} in {si}'."
        if scale := self.sheet.scale(index, quantity, remedy):
            return quantity.symbol(scale), scale, "header"
        return si, quantity.units[si], ""

    def read(self, role: str, index: int, quantity: Quantity, *, gaps: bool = False) -> LogColumn:
        unit, scale, source = self.unit(role, index, quantity)
        values = self.sheet.checked(index, scale * self.sheet.numbers(index), gaps=gaps)
        return LogColumn(index, self.sheet.title(index), values, unit, scale, source)

    def find_load(self) -> tuple[Unit, int]:
        """Unless the step says, a current is preferred to a power."""
        said = {*self.options.columns, *self.options.units}
        kind = self.options.kind or ("power" if "power" in said and "current" not in said else None)
        for unit, (role, quantity) in LOADS.items():
            wanted = role == kind if kind else role != "voltage"
            if wanted and (index := self.find(role, quantity)) is not None:
                own = label_and_unit(self.sheet.header[index]) if self.sheet.header else ("", "")
                stated = self.options.units.get(role, own[1])
                is_rate = stated == "C" or (not stated and own[0] in C_RATE.labels)
                return "C" if role == "current" and is_rate else unit, index
        raise self.missing(kind or "current or power")

    def missing(self, role: str) -> InputError:
        return self.error(
            f"no column holds the {role}. The header is {', '.join(self.sheet.header)[:200]!r}; "
            "expected labels such as 'Time [s],Current [A],Voltage [V]'. Or name the column in "
            f"the step, as in 'with {role.split()[0]} \"TITLE\" in UNIT'."
        )

    def _by_position(self, role: str) -> int | None:
        """With no header, the columns are time, load and perhaps voltage."""
        width, load = self.sheet.width, self.options.kind or "current"
        if self.options.kind is None and "power" in {*self.options.columns, *self.options.units}:
            load = "power"
        if role not in ("time", load):
            return 2 if role == "voltage" and width == 3 and not self.options.columns else None
        if width > 3:
            raise InputError(
                f"{self.sheet.path} has {width} columns; add a header such as 'Time [s],"
                f"Current [A],Voltage [V]', or say 'with time column 1 and {load} column 2'."
            )
        index = {"time": 0, "voltage": width - 1}.get(role, 1)
        if index in map(self.named, self.options.columns):
            raise self.error(f"say which column holds the {role} too, as in '{role} column 2'.")
        return index
