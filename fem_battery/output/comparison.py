"""The result of ``compare``: its folder, its page and its lines for the terminal."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_battery.output import page
from fem_battery.output.charts import FAINT, Chart, Line, Panel
from fem_battery.output.files import library_versions, save_solution
from fem_battery.output.folder import COMPARISON_FORMAT, REPORT, staged, write_summary
from fem_battery.output.page import aligned
from fem_battery.output.plots import time_unit
from fem_battery.output.solution import Solution
from fem_battery.results.differences import (
    Cause,
    Difference,
    Spread,
    greatest_rate,
    tests_capacity,
    voltage_gap,
)
from fem_battery.results.solution import Profiles
from fem_battery.support.arrays import Array
from fem_battery.support.errors import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
LABELS = {
    "resolved": "Resolved",
    "computed": "P2D, computed B",
    "bruggeman": "P2D, Bruggeman's B",
    "one_size": "P2D, one particle size",
    "true_shape": "True shapes, computed B",
    "coarse": "Resolved, coarser",
}
CAUSES = {
    "electrolyte": "the electrolyte",
    "solid": "diffusion in the solid",
    "reaction": "the reaction",
    "electrons": "the electrons' path",
}
_COLOURS = {
    "resolved": "#1c2430",
    "computed": "#1f77d0",
    "bruggeman": "#d1600f",
    "one_size": "#9a4fc4",
    "true_shape": "#2a9d5c",
    "coarse": "#8a93a1",
}
_SPLIT = (
    "Each model splits its own loss of voltage by cause, and these are the differences. An error "
    "in the electrolyte is one of B, or of a sample that is not uniform. An error in the solid is "
    "one of the particles' shapes, sizes and contacts. The reaction's loss follows from both."
)
_ERRORS = ("Against the resolved model", "RMS voltage", "Worst voltage", "Capacity")


@dataclass(frozen=True, eq=False)
class Comparison:
    """``solutions`` and their ``errors`` against the resolved one, by the keys of LABELS.

    "coarse" is the resolved model on a coarser mesh, which gauges the resolved run's own error.
    ``spreads`` is what averaging hides in each resolved electrode. ``causes`` splits the error of
    "computed", by the keys of CAUSES.
    """

    solutions: Mapping[str, Solution]
    errors: Mapping[str, Difference]
    spreads: Mapping[str, Spread]
    transport: Mapping[str, Mapping[str, float]]
    notes: tuple[str, ...]
    verdict: str
    causes: Mapping[str, Cause] = field(default_factory=dict)

    @property
    def rate(self) -> float:
        """The greatest current, as a C-rate."""
        return greatest_rate(self.solutions["resolved"])

    def summary(self) -> dict[str, Any]:
        """What ``--json`` prints. The errors at the top are those of P2D with the computed B."""
        errors = {name: asdict(each) for name, each in self.errors.items()}
        resolved = self.solutions["resolved"]
        return {
            "format": COMPARISON_FORMAT,
            "format_version": FORMAT_VERSION,
            **errors.pop("computed"),
            "bruggeman": errors["bruggeman"],
            "one_size": errors.get("one_size"),
            "true_shape": errors.get("true_shape"),
            "discretisation": errors.get("coarse"),
            "causes": {name: asdict(each) for name, each in self.causes.items()},
            "transport": self.transport,
            "spread": {name: each.summary() for name, each in self.spreads.items()},
            "rate": self.rate,
            "lithium_drift": resolved.lithium_drift,
            "statistics": resolved.statistics,
            "notes": self.notes,
            "verdict": self.verdict,
        }

    def save(self, folder: str | Path, *, fields: bool = True) -> None:
        """Write in ``folder`` what ``fem-battery compare`` does. Under MPI, call it on rank 0.

        ``fields`` adds the resolved run's files for ParaView. Those of a large run stay on their
        ranks, so each must then call ``solutions["resolved"].fields.save(folder / "resolved")``.
        """
        title = self.solutions["resolved"].inputs["cell"] or "A cell"
        with staged(Path(folder)) as stage:
            for name, solution in self.solutions.items():
                full = name == "resolved"
                save_solution(solution, stage / name, report=full, fields=fields and full)
                if fields and full and solution.fields.comm.size == 1:
                    solution.fields.write(stage / name)
                elif fields and full:
                    warn("The resolved fields are too large for one rank, and are yet to be saved.")
            page.write_page(stage / REPORT, f"{title}: resolved against P2D (DFN)", _parts(self))
            write_summary(stage, self.summary() | {"versions": library_versions()})

    def __str__(self) -> str:
        tables = [aligned([_ERRORS, *_error_rows(self)]), aligned(_region_rows(self))]
        return "\n\n".join(["\n".join(self.notes), *tables])


def millivolts(volts: float) -> str:
    return f"{float(f'{1e3 * volts:.2g}'):g} mV"


def _parts(comparison: Comparison) -> Iterator[page.Html]:
    resolved, regions = comparison.solutions["resolved"], _region_rows(comparison)
    yield page.note(comparison.verdict)
    yield page.table(_ERRORS, _error_rows(comparison))
    caption = "The gap between the two resolved runs shows the error of the resolved mesh."
    yield _plot_voltages(comparison).html(caption)
    if comparison.causes:
        yield page.heading("Where P2D's error comes from")
        yield page.table(
            ("With the computed B", "RMS voltage", "Share of the error"),
            [
                (
                    CAUSES[name].capitalize(),
                    millivolts(each.voltage_rms_error),
                    f"{round(each.share, 2) + 0:.0%}",
                )
                for name, each in comparison.causes.items()
            ],
        )
        yield page.paragraph(_SPLIT)
    yield page.heading("What the averages say, and what they hide")
    yield page.table(regions[0], regions[1:])
    time, rows = _common_profile(comparison)
    caption = (
        f"At {time:.4g} s. Dots are the resolved means over slices, and bars hold 90% of "
        "the particle surface in each. Each size of particle has a line. The separator is shaded."
    )
    yield page.picture(_plot_profiles(comparison, rows), caption)
    for caption, draw in resolved.figures.items():
        yield page.picture(draw(), caption)
    yield page.heading("The runs")
    yield from map(page.paragraph, comparison.notes)
    yield page.table(
        ("", "Folder", "Unknowns", "Seconds", "Lithium drift"),
        [
            (
                LABELS[name],
                name,
                f"{each.statistics['unknowns']:,}",
                f"{each.statistics['seconds']:.3g}",
                f"{each.lithium_drift:.0e}",
            )
            for name, each in comparison.solutions.items()
        ],
    )


def _error_rows(comparison: Comparison) -> list[tuple[str, ...]]:
    return [
        (
            LABELS[name],
            millivolts(each.voltage_rms_error),
            millivolts(each.voltage_max_error),
            f"{round(each.capacity_error, 5) + 0:+.3%}"
            if tests_capacity(comparison.solutions["resolved"], each)
            else "not tested",
        )
        for name, each in comparison.errors.items()
    ]


def _region_rows(comparison: Comparison) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        (
            "Region",
            "Computed B",
            "Bruggeman's B",
            "Range of surface stoichiometry",
            "Range of surface current",
        )
    ]
    for name, transport in comparison.transport.items():
        hidden = ["", ""]
        if name in comparison.spreads:
            y, j = comparison.spreads[name].summary().values()
            hidden = [f"{y:.2g}", f"{j:.1%} of its mean"]
        rows.append((name, *(f"{value:.4g}" for value in transport.values()), *hidden))
    return rows


def _plot_voltages(comparison: Comparison) -> Chart:
    resolved = comparison.solutions["resolved"]
    unit, label = time_unit(resolved.time[-1])
    curves, gaps = [], []
    for name, each in comparison.solutions.items():
        dashes = int(name != "resolved")
        curves.append(Line(each.time / unit, each.voltage, _COLOURS[name], LABELS[name], dashes))
        if name != "resolved":
            time, _, gap = voltage_gap(each, resolved)
            gaps.append(Line(time / unit, 1e3 * gap, _COLOURS[name]))
    panels = Panel(curves, "Voltage [V]"), Panel(gaps, "Model minus resolved [mV]", label)
    return Chart([[panel] for panel in panels], [280, 200])


def _profiles(solution: Solution) -> Profiles:
    assert solution.profiles
    return solution.profiles


def _common_profile(comparison: Comparison) -> tuple[float, dict[str, int]]:
    """A time under load near the middle of the run, and each solution's profile that is nearest."""
    resolved = comparison.solutions["resolved"]
    profiles = _profiles(resolved)
    load = abs(profiles.reaction).sum(axis=1)
    for spread in comparison.spreads.values():
        load *= np.isfinite(spread.mean_current)
    loaded = np.flatnonzero(load >= 0.5 * load.max())
    row = loaded[loaded.size // 2]
    step = int(profiles.step[row])
    since = profiles.time[row] - resolved.steps[step - 1].start
    rows = {}
    for name, each in comparison.solutions.items():
        gaps = abs(_profiles(each).time - each.steps[step - 1].start - since)
        rows[name] = int(np.where(_profiles(each).step == step, gaps, np.inf).argmin())
    return float(profiles.time[row]), rows


def _plot_profiles(comparison: Comparison, rows: dict[str, int]) -> "Figure":
    figure = page.new_figure(9, 6.2)
    salt, potential, surface, reaction = panels = figure.subplots(2, 2, sharex=True).ravel()
    for name, row in rows.items():
        if name == "coarse":
            continue
        profiles = _profiles(comparison.solutions[name])
        style: dict[str, Any] = {"color": _COLOURS[name], "lw": 1.4}
        if name == "resolved":
            style |= {"ls": "", "marker": "o", "ms": 4, "zorder": 3}
        elif name != "computed":  # which they may cover
            style |= {"ls": (0, (3, 3))}
        x = 1e6 * profiles.x
        salt.plot(x, profiles.electrolyte_concentration[row], label=LABELS[name], **style)
        potential.plot(x, 1e3 * profiles.electrolyte_potential[row], **style)
        reacting = np.where(np.isnan(profiles.solid_potential[row]), np.nan, profiles.reaction[row])
        reaction.plot(x, 1e-6 * reacting, **style)
        for each in profiles.particles:
            surface.plot(1e6 * each.x, each.stoichiometry[row, :, -1], **style)
    for spread in comparison.spreads.values():
        row, area = rows["resolved"], spread.area[:, None]
        _bars(surface, spread.x, spread.stoichiometry[row])
        _bars(reaction, spread.x, 1e-6 * area * spread.current[row])
    labels = (
        "Electrolyte concentration [mol/m³]",
        "Electrolyte potential [mV]",
        "Surface stoichiometry",
        "Reaction current [A/cm³]",
    )
    ends = _profiles(comparison.solutions["resolved"]).regions["separator"]
    for axes, label in zip(panels, labels, strict=True):
        axes.set_ylabel(label)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.axvspan(1e6 * ends[0], 1e6 * ends[1], color=FAINT, zorder=0)
    for axes in panels[2:]:
        axes.set_xlabel("x [µm]")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


def _bars(axes: Any, x: Array, band: Array) -> None:
    axes.vlines(1e6 * x, band[:, 0], band[:, 1], color=_COLOURS["resolved"], lw=3, alpha=0.35)
