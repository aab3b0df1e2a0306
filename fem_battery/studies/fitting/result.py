"""The result of a fit, which can describe, draw and save itself."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_battery.output.case_writer import write_case
from fem_battery.output.files import library_versions, write_csv
from fem_battery.output.folder import FIT_FORMAT, REPORT, staged, write_summary
from fem_battery.output.page import write_page
from fem_battery.output.reports import fit as report
from fem_battery.parameters.bpx.writer import write_bpx
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.load import load_cell
from fem_battery.protocol.followed import FollowedFile
from fem_battery.protocol.steps import Samples, Step
from fem_battery.results.fit import FitFindings, FittedTest
from fem_battery.studies.case import Case
from fem_battery.studies.fitting.targets import LogTarget, SpectrumTarget, Target
from fem_battery.support.errors import InputError, ModelWarning, SolverError, warn
from fem_battery.support.markup import for_notebook

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
CASE, BPX = "fitted.toml", "fitted.bpx.json"
_LOADS = {"A": "Current [A]", "C": "Current [A]", "W": "Power [W]", "V": "Voltage [V]"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(FitFindings):
    """What ``fit`` found. ``cell`` is the fitted cell, and ``case`` has it with the shared options.

    By key, ``factors`` are the fitted over the initial values, ``intervals`` their 95% confidence
    intervals, and ``undetermined`` the reasons why the data do not determine some. ``parameters``
    has all that for each key, in the order of the ``correlations``. ``tests`` hold each measurement
    beside the model, and ``starts`` the end of each search. ``notes`` say what was assumed or is in
    doubt, and ``statistics`` counts the work. ``runs`` are the tests' fitted cases.
    """

    case: Case
    runs: Sequence[tuple[Target, Cell, Mapping[str, Any]]]

    @property
    def cell(self) -> Cell:
        return self.case.cell

    def __repr__(self) -> str:
        return f"<FitResult: {1e3 * self.rms_error:.3g} mV RMS, with {self.factors}>"

    def __str__(self) -> str:
        return report.describe(self)

    def _repr_html_(self) -> str:
        return for_notebook(report.TITLE, report.tables(self))

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw each test before and after the fit, and save the picture if ``path`` is given."""
        figure = report.plot_tests(self.tests)
        if path is not None:
            figure.savefig(path)
        return figure

    def summary(self) -> dict[str, Any]:
        """What summary.json holds, but for the list of files and what they leave out."""
        errors = "rms_error", "initial_rms_error", "kept_out_rms_error"
        return {
            "format": FIT_FORMAT,
            "format_version": FORMAT_VERSION,
            "factors": self.factors,
            **{name: getattr(self, name) for name in (*errors, "initial_kept_out_rms_error")},
            "intervals": self.intervals,
            "undetermined": self.undetermined,
            "parameters": [vars(each) | {"value": each.value} for each in self.parameters],
            "correlations": self.correlations,
            "tests": [_summary(each) for each in self.tests],
            "starts": [each._asdict() for each in self.starts],
            "notes": self.notes,
            "statistics": self.statistics,
            "versions": library_versions(),
        }

    def save(self, folder: str | Path) -> None:
        """Write in ``folder`` what ``fem-battery fit`` does. Under MPI, call it on one rank."""
        with staged(Path(folder)) as stage:
            case, left_out = self.case, []
            steps = _steps_in_files(case.steps, case.cell, stage / "load")
            left_out += write_case(stage / CASE, case.cell, case.options, steps)
            (stage / "tests").mkdir()
            for number, (test, run) in enumerate(zip(self.tests, self.runs, strict=True), 1):
                left_out += _save_test(stage / "tests" / str(number), test, *run)
            exports = {
                "case": {"file": CASE, "notes": list(dict.fromkeys(left_out))},
                "bpx": self._save_bpx(stage / BPX),
            }
            write_page(stage / REPORT, report.TITLE, report.parts(self, exports))
            write_summary(stage, self.summary() | exports)
        for note in (*exports["case"]["notes"], *exports["bpx"]["notes"]):
            warn(note)

    def _save_bpx(self, path: Path) -> dict[str, Any]:
        """It is read back and run, to find how far it is from the fitted cell."""
        with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as said:
            try:
                write_bpx(self.cell, path)
            except InputError as error:
                return {"file": None, "notes": [f"No BPX is written: {error}"], "rms_gap": None}
        notes = [str(each.message) for each in said or () if each.category is ModelWarning]
        if others := [name for name in self.factors if not name.startswith("cell.")]:
            notes.append(f"BPX export: it has no place for {', '.join(others)}.")
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            cell = load_cell(path)
        gaps = [
            _gap(cell, test, *run)
            for test, run in zip(self.tests, self.runs, strict=True)
            if not (test.kept_out or run[0].shared)
        ]
        gap = max(gaps, default=math.nan)
        if gap > max(0.1 * self.rms_error, 5e-4):
            notes.append(
                f"BPX export: on a fitted test, the BPX file is {1e3 * gap:.3g} mV RMS from the "
                f"fitted cell. {CASE} has what BPX cannot hold."
            )
        return {"file": BPX, "notes": list(dict.fromkeys(notes)), "rms_gap": gap}


def _summary(test: FittedTest) -> dict[str, Any]:
    names = "name", "kept_out", "weight", "rms_error", "initial_rms_error"
    summary = {name: getattr(test, name) for name in names} | {"rows": test.x.size}
    summary["kind"] = "spectrum" if test.is_spectrum else "log"
    summary["initial_reached"], summary["reached"] = test.reached
    summary["initial_failed"], summary["failed"] = test.failed
    if test.is_spectrum:
        summary["initial_relative_error"], summary["relative_error"] = test.relative_errors
    return summary


def _gap(cell: Cell, test: FittedTest, target: Target, _: Cell, options: Mapping) -> float:
    options = {name: value for name, value in options.items() if name != "comm"}
    case = replace(target.test.case, cell=cell, options=options)
    if isinstance(target, LogTarget):
        case = replace(case, steps=target.experiment.cycles)
    kind = SpectrumTarget if test.is_spectrum else LogTarget
    try:
        model = kind(replace(target.test, case=case), ()).solve({}).model
    except (InputError, SolverError):
        return math.inf
    # Only where the fitted cell got to.
    rows = np.isfinite(test.after)
    scale = np.broadcast_to(test.scale, rows.shape)[rows]
    return replace(test, measured=test.after[rows], after=model[rows], scale=scale).rms_error


def _save_test(
    stem: Path, test: FittedTest, target: Target, cell: Cell, options: Mapping[str, Any]
) -> list[str]:
    """Its curves, and a case that gives the fitted one again."""
    curves = {"Measured": test.measured, "Initial": test.before, "Fitted": test.after}
    if test.is_spectrum:
        columns = {"Frequency [Hz]": test.x}
        for name, z in curves.items():
            columns |= {f"{name} Re Z [Ohm]": z.real, f"{name} Im Z [Ohm]": z.imag}
    else:
        columns = {"Time [s]": test.x} | {f"{name} [V]": v for name, v in curves.items()}
    write_csv(stem.with_suffix(".csv"), columns, np.column_stack(list(columns.values())).tolist())
    cycles = target.experiment.cycles if isinstance(target, LogTarget) else ()
    steps = _steps_in_files(cycles, cell, stem)
    return write_case(stem.with_suffix(".toml"), cell, options, steps)


def _steps_in_files(steps: Sequence[Any], cell: Cell, stem: Path) -> list[Any]:
    """Their phrases. Each load is written as it was read, so that it needs no other file."""
    names: dict[int, str] = {}

    def phrase(step: Step | Sequence[Step]) -> Any:
        if not isinstance(step, Step):
            return [phrase(each) for each in step]
        if not isinstance(samples := step.load, Samples):
            return step.text
        if id(samples) not in names:
            names[id(samples)] = f"{stem.name}_step{len(names) + 1}.csv"
            load = samples.values * (cell.capacity if step.unit == "C" else 1)
            columns = {"Time [s]": samples.time, _LOADS[step.unit]: load}
            if samples.voltage is not None:
                columns.setdefault("Voltage [V]", samples.voltage)
            rows = np.column_stack(list(columns.values())).tolist()
            write_csv(stem.with_name(names[id(samples)]), columns, rows)
        how = "as voltage" if step.unit == "V" else "with discharge positive"
        rest = FollowedFile(step.text.partition(" ")[2] or "file", Path()).rest
        return f"Follow {names[id(samples)]} {how} {rest}".strip()

    phrases = [phrase(each) for each in steps]
    return phrases[0] if len(phrases) == 1 and isinstance(phrases[0], list) else phrases
