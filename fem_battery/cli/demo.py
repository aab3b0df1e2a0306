"""``fem-battery demo``: what does guessing B cost, for an electrode of aligned flakes?"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fem_battery.geometry.unit_cell.cell import UnitCell
    from fem_battery.results.solution import Solution

STEP = "Discharge at 8C"


def add_parser(commands: Any) -> None:
    words = "homogenise an electrode of flakes, and discharge it beside Bruggeman's estimate"
    parser = commands.add_parser("demo", help=words, description=f"{words.capitalize()}.")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("out-demo"), metavar="DIR", help="(out-demo)"
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from fem_battery.support.parallel import MPI, on_root

    import fem_battery as fb
    from fem_battery.output.folder import check_writable

    on_root(MPI.COMM_WORLD, lambda: check_writable(arguments.output))
    # Graphite flakes, 16 µm wide and 4 µm thick, lying on the collector in staggered layers.
    centres = (0, 0, 0), (0, 12e-6, 12e-6), (3e-6, 0, 12e-6), (3e-6, 12e-6, 0)
    flakes = [fb.Particle.ellipsoid(centre, (2e-6, 8e-6, 8e-6)) for centre in centres]
    geometry = fb.UnitCell((6e-6, 24e-6, 24e-6), flakes)
    properties = fb.homogenise(geometry)

    cell = fb.with_microstructure("kokam", negative=properties)
    guessed = replace(cell, negative=replace(cell.electrodes["negative"], transport=None))
    runs = {
        f"Computed B = {properties.transport_tensor[0, 0]:.3f}": fb.simulate(cell, STEP),
        f"Bruggeman's B = {properties.bruggeman:.3f}": fb.simulate(guessed, STEP),
    }
    on_root(MPI.COMM_WORLD, lambda: _report(arguments.output, geometry, properties, runs))


def _report(folder: Path, geometry: "UnitCell", properties: Any, runs: dict) -> None:
    import numpy as np

    from fem_battery.output import page
    from fem_battery.output.files import save_solution
    from fem_battery.output.folder import DEMO_FORMAT, make_room, write_summary
    from fem_battery.output.reports.properties import plain_summary, summary

    computed, guessed = runs.values()
    halfway = computed.time[-1] / 2
    gap = np.interp(halfway, guessed.time, guessed.voltage)
    gap -= np.interp(halfway, computed.time, computed.voltage)
    peaks = [each.ranges["Electrolyte concentration [mol/m3]"][1] for each in runs.values()]
    verdict = (
        f"{STEP} with this negative electrode: Bruggeman's estimate is {1e3 * gap:.0f} mV too high "
        f"half-way, and puts the salt's peak at {peaks[1]:.0f} mol/m3 instead of {peaks[0]:.0f}."
    )

    files = ["demo.png", "report.html"]
    make_room(folder, files)
    write_summary(folder, {"format": DEMO_FORMAT, "format_version": 1, "files": files})
    figure = _picture(geometry, runs)
    figure.savefig(folder / "demo.png")
    caption = "The periodic cell, the two discharges, and the salt half-way through them."
    parts = [page.paragraph(verdict), page.picture(figure, caption), *summary(properties)]
    page.write_page(folder / "report.html", "From microstructure to voltage curve", parts)
    for name, solution in zip(("computed", "bruggeman"), runs.values(), strict=True):
        save_solution(solution, folder / name, fields=False)
    print(f"{plain_summary(properties)}\n\n{verdict}\nResults: {folder / 'report.html'}")


def _picture(geometry: "UnitCell", runs: dict[str, "Solution"]) -> "Figure":
    from scipy.interpolate import make_interp_spline

    from fem_battery.output.page import new_figure
    from fem_battery.output.plots import MEASURED, MODEL
    from fem_battery.output.rendering import render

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
    voltage.set(title=STEP, xlabel="Charge [mA h]", ylabel="Voltage [V]")
    salt.set(title="Salt, half-way", xlabel="x [µm]", ylabel="Concentration [mol/m³]")
    voltage.legend(frameon=False)
    return figure
