"""The one result type of every cell model, which can describe, draw and save itself."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_battery.output.budget_plots import plot_losses
from fem_battery.output.files import read_results, save_solution
from fem_battery.output.life_plots import plot_life
from fem_battery.output.named_plots import Names, plot_named
from fem_battery.output.plots import plot_series
from fem_battery.output.reports.sensitivities import plot_sensitivities
from fem_battery.output.reports.solution import describe, in_brief, title_of
from fem_battery.output.saved_fields import SavedFields
from fem_battery.results.names import find, profiles_by_name
from fem_battery.results.solution import Results
from fem_battery.support.arrays import Array
from fem_battery.support.errors import ArgumentError, InputError, UnknownName, warn
from fem_battery.support.markup import for_notebook, paragraph

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution(Results):
    """The results of a run. ``solution["Voltage [V]"]`` gives a column of the time ``series``.

    A profile is found by its name too, and either can be called: ``solution[name](t=600)``.

    ``steps`` says how each step went; they are numbered from 1 in the "Step" column. ``profiles``
    is the state through the cell at some times, and ``fields`` this rank's part of a 2D or 3D
    run's. ``ranges`` holds the least and greatest value that each concentration took anywhere, at
    any time step. ``measurements`` are the voltages that followed files hold, and ``notes`` say
    what was assumed or skipped. ``inputs`` describes the run and ``statistics`` counts the
    solver's work; both hold only what JSON can. ``figures`` are a model's own pictures for the
    report: for each caption, a function that draws it. Read ``estimate`` as ``voltage_error``.
    ``state`` is what a run needs to go on from this one's end. ``min_anode_potential`` is the
    least at any time step, in V. ``sensitivities`` has p dV/dp for each key that was asked for.
    """

    def __str__(self) -> str:
        return describe(self)

    def _repr_html_(self) -> str:
        names = paragraph(f"Results: {', '.join(self.names)}.")
        return for_notebook(title_of(self), [*in_brief(self), names])

    def __getitem__(self, name: str) -> Any:
        return find(self, name)

    def __contains__(self, name: str) -> bool:
        try:
            find(self, name)
        except UnknownName:
            return False
        return True

    def _ipython_key_completions_(self) -> list[str]:
        return self.names

    @property
    def names(self) -> list[str]:
        """Those of the columns, and then of the profiles."""
        return list({**self.series, **profiles_by_name(self)})

    @property
    def t(self) -> Array:
        """``time``, under PyBaMM's name for it."""
        return self.time

    def to_dataframe(self) -> "DataFrame":
        """A copy of the time series in pandas, with the columns of timeseries.csv."""
        from pandas import DataFrame

        return DataFrame(dict(self.series))

    def save(self, folder: str | Path, *, report: bool = True) -> None:
        """Write in ``folder`` what ``fem-battery simulate`` does, with or without the ``report``.

        Under MPI, call it on one rank, and then ``fields.save``, if there are any, and
        ``state.save`` on them all.
        """
        save_solution(self, Path(folder), report=report)
        if self.fields and not isinstance(self.fields, SavedFields) and self.fields.comm.size == 1:
            self.fields.save(folder)

    def plot(
        self, names: Names | str | Path | None = None, path: str | Path | None = None
    ) -> "Figure":
        """Draw the results in the list ``names``, and save the picture if ``path`` is given.

        Each has a panel, and those in an inner list share one. Without names, they are voltage,
        current and temperature, and the path may come first.
        """
        if isinstance(names, str) and (names.endswith("]") or (path and names in self)):
            names = [names]
        if not isinstance(names, str | os.PathLike):
            return (plot_series(self) if names is None else plot_named(self, names)).figure(path)
        if path is not None:
            raise ArgumentError(f"names is {str(names)!r}; expected a list such as ['SOC'].")
        if str(names) in self.series:
            warn(f"{names!r} is taken as the picture's path. To draw it, write plot([{names!r}]).")
        return plot_series(self).figure(names)

    def plot_voltage_components(self, path: str | Path | None = None) -> "Figure":
        """Draw the voltage's loss stacked by cause, and save the picture if ``path`` is given."""
        return plot_losses(self).figure(path)

    def plot_sensitivities(self, path: str | Path | None = None) -> "Figure":
        """Draw what 1% more of each key does to the voltage; save it if ``path`` is given."""
        if not self.sensitivities:
            raise InputError("there are no sensitivities. Give simulate its sensitivities=[...].")
        return plot_sensitivities(self).figure(path)

    def plot_cycles(self, path: str | Path | None = None) -> "Figure":
        """Draw capacity, resistance and losses by cycle; save the picture if ``path`` is given."""
        return plot_life(self).figure(path)


def load_solution(folder: str | Path) -> Solution:
    """The solution that ``Solution.save`` or ``fem-battery simulate`` wrote in ``folder``."""
    return Solution(**vars(read_results(Path(folder))))
