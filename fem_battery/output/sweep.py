"""The results of a parameter sweep: a table, a picture and each member's solution."""

import math
import weakref
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fem_battery.output import page, plots
from fem_battery.output.charts import Chart
from fem_battery.output.files import library_versions, save_solution, write_csv
from fem_battery.output.folder import REPORT, SWEEP_FORMAT, plain, staged, write_summary
from fem_battery.output.page import aligned
from fem_battery.output.solution import Solution
from fem_battery.results.solution import net_energy, rms
from fem_battery.support.markup import for_notebook

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
TABLE = "sweep.csv"
NOT_RUN = "not run"  # the error of a member that an interrupted sweep did not reach
_RESULTS = (
    "Duration [s]",
    "Discharged [A.h]",
    "Energy [W.h]",
    "Final voltage [V]",
    "Peak temperature [K]",
    "Least electrolyte [mol/m3]",
)
_CURVES_DRAWN, _ROWS_SHOWN = 64, 200
# A running sweep makes its table again and again.
_KNOWN = weakref.WeakKeyDictionary[Solution, list[float]]()


class Member(NamedTuple):
    """One run. If it failed, ``error`` says why, and ``solution`` is partial or None."""

    values: Mapping[str, Any]
    solution: Solution | None
    error: str | None


@dataclass(frozen=True)
class Sweep:
    title = "Parameter sweep"

    members: tuple[Member, ...]

    def table(self) -> list[dict[str, Any]]:
        """A row for each member: its number, its values and its main results."""
        measured = any(each.solution and each.solution.measurements for each in self.members)
        rows = []
        for number, (values, solution, error) in enumerate(self.members, 1):
            row = {"Member": number, **{key: label_of(value) for key, value in values.items()}}
            row |= dict(zip(_RESULTS, _results(solution), strict=True))
            if measured:
                errors = [each.errors for each in solution.measurements] if solution else []
                row["RMS error [V]"] = rms(np.concatenate([[], *errors]))
            failure = NOT_RUN if error == NOT_RUN else "failure"
            row["Ended by"] = solution.steps[-1].ended_by if solution and not error else failure
            rows.append(row)
        return rows

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the voltages, against charge if all only discharge; save at ``path``, if given."""
        return self._chart().figure(path)

    def _chart(self) -> Chart:
        solved = [(v, s) for v, s, _ in self.members[:_CURVES_DRAWN] if s and s.time.size]
        unit, label = plots.time_unit(max((each.time[-1] for _, each in solved), default=0))
        column = "Time [s]"
        if all((each.current > 0).all() for _, each in solved):
            unit, label, column = 1, "Discharge capacity [A h]", "Discharge capacity [A.h]"
        curves = [
            (", ".join(_brief(label_of(v)) for v in values.values()), s[column] / unit, s.voltage)
            for values, s in solved
        ]
        return plots.plot_curves(curves, label)

    def save(self, folder: str | Path) -> None:
        """Write in ``folder`` the table, the report, and a numbered folder for each member."""
        SweepFolder(Path(folder)).update(self)

    def __str__(self) -> str:
        return aligned(self._shown())

    def _repr_html_(self) -> str:
        header, *rows = self._shown(_ROWS_SHOWN)
        return for_notebook(self.title, [self._chart().html(""), page.table(header, rows)])

    def _shown(self, most: int | None = None) -> list[list[str]]:
        rows = self.table()[:most]
        return [list(rows[0]), *([_brief(value) for value in row.values()] for row in rows)]

    def _parts(self) -> Iterator[page.Html]:
        errors = [each.error for each in self.members]
        if NOT_RUN in errors:
            yield page.note(f"{errors.count(NOT_RUN)} of the {len(errors)} members have not run.")
        failed = [(n, error) for n, error in enumerate(errors, 1) if error not in (None, NOT_RUN)]
        for number, error in failed[:_ROWS_SHOWN]:
            yield page.note(f"Member {number} failed: {error}")
        drawn = min(len(self.members), _CURVES_DRAWN)
        yield self._chart().html(f"Members 1 to {drawn}, by {', '.join(self.members[0].values)}.")
        header, *rows = self._shown(_ROWS_SHOWN)
        yield page.table(header, rows)
        yield page.paragraph(f"{TABLE} has every row at full precision.")


class SweepFolder:
    """A folder that follows a sweep as it runs. Each member's results are written once."""

    def __init__(self, path: Path) -> None:
        self.path, self._begun = path, False
        self._saved: set[int] = set()

    def go_on(self, saved: Iterable[int]) -> None:
        """Add to the sweep that is there, which has the members with these numbers."""
        self._begun, self._saved = True, set(saved)

    def update(
        self,
        sweep: Sweep,
        *,
        written: Mapping[int, Path] | None = None,
        files: Mapping[str, str] | None = None,
    ) -> None:
        """Members that are already ``written`` are moved in. ``files`` are more texts to keep."""
        rows = sweep.table()
        members = [row | {"Error": m.error} for row, m in zip(rows, sweep.members, strict=True)]
        with staged(self.path, adding=self._begun) as stage:
            for number, (_, solution, _) in enumerate(sweep.members, 1):
                if solution and number not in self._saved:
                    place = stage / member_folder(number, len(rows))
                    if written and number in written:
                        place.parent.mkdir(exist_ok=True)
                        written[number].rename(place)
                    else:
                        save_solution(solution, place, report=False, fields=False)
                    self._saved.add(number)
            for name, text in (files or {}).items():
                (stage / name).write_text(text, encoding="utf-8")
            write_csv(stage / TABLE, map(_inert, rows[0]), (map(_inert, r.values()) for r in rows))
            page.write_page(stage / REPORT, sweep.title, sweep._parts())
            summary = {"format": SWEEP_FORMAT, "format_version": FORMAT_VERSION, "members": members}
            write_summary(stage, summary | {"versions": library_versions()})
        self._begun = True


def member_folder(number: int, count: int) -> str:
    return f"members/{number:0{len(str(count))}d}"


def _results(solution: Solution | None) -> list[float]:
    if not solution or not solution.time.size:
        return [math.nan] * len(_RESULTS)
    if solution in _KNOWN:
        return _KNOWN[solution]
    values = (
        solution.time[-1],
        sum(step.charge for step in solution.steps),
        net_energy(solution.series),
        solution.voltage[-1],
        solution["Temperature [K]"].max(),
        solution.min_electrolyte_concentration,
    )
    return _KNOWN.setdefault(solution, [float(value) for value in values])


def label_of(value: Any) -> Any:
    """A swept value as a number or a piece of text."""
    if isinstance(value, list | tuple):
        return "; ".join(_brief(label_of(each)) for each in value)
    if not isinstance(value, Path):
        value = getattr(value, "text", None) or getattr(value, "name", None) or value
    value = plain(value)
    return value if isinstance(value, int | float | str) else str(value)


def _brief(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)[:80]


def _inert(value: Any) -> Any:
    """Spreadsheets run text that starts like a formula, unless it has a quote in front."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value
