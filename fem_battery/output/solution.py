"""The one result type of every cell model, which can describe, draw and save itself."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fem_battery.output.budget_plots import plot_losses
from fem_battery.output.files import read_results, save_solution
from fem_battery.output.plots import plot_series
from fem_battery.output.reports.solution import describe
from fem_battery.results.solution import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution(Results):
    """The results of a run. ``solution["Voltage [V]"]`` gives a column of the time ``series``.

    ``steps`` says how each step went; they are numbered from 1 in the "Step" column. ``profiles``
    is the state through the cell at some times, and ``fields`` this rank's part of a 2D or 3D
    run's. ``ranges`` holds the least and greatest value that each concentration took anywhere, at
    any time step. ``measurements`` are the voltages that followed files hold, and ``notes`` say
    what was assumed or skipped. ``inputs`` describes the run and ``statistics`` counts the
    solver's work; both hold only what JSON can. ``figures`` are a model's own pictures for the
    report: for each caption, a function that draws it. Read ``estimate`` as ``voltage_error``.
    ``state`` is what a run needs to go on from this one's end. ``min_anode_potential`` is the
    least at any time step, in V.
    """

    def __str__(self) -> str:
        return describe(self)

    def save(self, folder: str | Path, *, report: bool = True) -> None:
        """Write in ``folder`` what ``fem-battery simulate`` does, with or without the ``report``.

        Under MPI, call it on one rank, and then ``fields.save``, if there are any, and
        ``state.save`` on them all.
        """
        save_solution(self, Path(folder), report=report)
        if self.fields and self.fields.comm.size == 1:
            self.fields.save(folder)

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw voltage, current and temperature, and save the picture if ``path`` is given."""
        return plot_series(self).figure(path)

    def plot_voltage_components(self, path: str | Path | None = None) -> "Figure":
        """Draw the voltage's loss stacked by cause, and save the picture if ``path`` is given."""
        return plot_losses(self).figure(path)


def load_solution(folder: str | Path) -> Solution:
    """The solution that ``Solution.save`` or ``fem-battery simulate`` wrote in ``folder``."""
    return Solution(**vars(read_results(Path(folder))))
