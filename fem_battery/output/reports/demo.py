"""What ``fem-battery demo`` writes and says."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import make_interp_spline

from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.output import page
from fem_battery.output.files import save_solution
from fem_battery.output.folder import DEMO_FORMAT, REPORT, staged, write_summary
from fem_battery.output.page import new_figure
from fem_battery.output.plots import MEASURED, MODEL
from fem_battery.output.rendering import render
from fem_battery.output.reports.properties import plain_summary, summary
from fem_battery.results.solution import Results


def report_demo(
    folder: Path, geometry: UnitCell, properties: Any, runs: Mapping[str, Results]
) -> None:
    """``runs`` are the discharge with the computed B and with Bruggeman's, by their labels."""
    computed, guessed = runs.values()
    halfway = computed.time[-1] / 2
    gap = np.interp(halfway, guessed.time, guessed.voltage)
    gap -= np.interp(halfway, computed.time, computed.voltage)
    peaks = [each.ranges["Electrolyte concentration [mol/m3]"][1] for each in runs.values()]
    verdict = (
        f"{computed.steps[0].text} with this negative electrode: Bruggeman's estimate is "
        f"{1e3 * gap:.0f} mV too high half-way, and puts the salt's peak at {peaks[1]:.0f} mol/m3 "
        f"instead of {peaks[0]:.0f}."
    )

    figure = _picture(geometry, runs)
    caption = "The periodic cell, the two discharges, and the salt half-way through them."
    parts = [page.paragraph(verdict), page.picture(figure, caption), *summary(properties)]
    with staged(folder) as stage:
        figure.savefig(stage / "demo.png")
        page.write_page(stage / REPORT, "From microstructure to voltage curve", parts)
        write_summary(stage, {"format": DEMO_FORMAT, "format_version": 1})
    for name, solution in zip(("computed", "bruggeman"), runs.values(), strict=True):
        save_solution(solution, folder / name, fields=False)
    print(f"{plain_summary(properties)}\n\n{verdict}\nResults: {folder / 'report.html'}")


def _picture(geometry: UnitCell, runs: Mapping[str, Results]) -> Figure:
    figure = new_figure(11, 3.5)
    view, voltage, salt = figure.subplots(1, 3, width_ratios=[0.8, 1.2, 1])
    view.imshow(render(geometry))
    view.set_axis_off()
    view.set_title("Graphite flakes")
    halfway = next(iter(runs.values())).time[-1] / 2
    for (label, run), style in zip(runs.items(), ((MODEL, "-"), (MEASURED, "--")), strict=True):
        line: dict[str, Any] = {"color": style[0], "linestyle": style[1], "label": label}
        voltage.plot(1e3 * run["Discharge capacity [A.h]"], run.voltage, **line)
        assert run.profiles
        profile = make_interp_spline(run.profiles.time, run.profiles.electrolyte_concentration, k=1)
        salt.plot(1e6 * run.profiles.x, profile(halfway), **line)
        separator = run.profiles.regions["separator"]
    salt.axvspan(1e6 * separator[0], 1e6 * separator[1], color="0.92")
    voltage.set(title=run.steps[0].text, xlabel="Charge [mA h]", ylabel="Voltage [V]")
    salt.set(title="Salt, half-way", xlabel="x [µm]", ylabel="Concentration [mol/m³]")
    voltage.legend(frameon=False)
    return figure
