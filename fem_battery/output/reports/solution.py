"""The report of one run: a page for the browser, and a few lines for the terminal."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fem_battery.output import budget_plots, life_plots, page, plots
from fem_battery.output.page import aligned
from fem_battery.output.reports.sensitivities import CAUTION, ranking_table, sensitivity_parts
from fem_battery.results.columns import ANODE_POTENTIAL, ENERGY, OPEN_CIRCUIT_VOLTAGE
from fem_battery.results.solution import Measurement, Results

# A long protocol shows its first and last steps; summary.json has them all.
_STEPS_SHOWN, _MEASUREMENTS_DRAWN, _NOTES_SHOWN = 40, 8, 20
_STEP_HEADER = ("Step", "", "Duration [s]", "Discharged [A h]", "Ended by")


def write_report(path: Path, solution: Results) -> None:
    page.write_page(path, title_of(solution), _parts(solution))


def title_of(solution: Results) -> str:
    cell = solution.inputs.get("cell")
    name = cell.get("name") if isinstance(cell, Mapping) else cell
    return str(name or "Cell simulation")


def describe(solution: Results) -> str:
    """How each step ended, and the errors against any measurements."""
    lines = [aligned([_STEP_HEADER, *_step_rows(solution)]), ""]
    lines += [f"{each.name}: {_errors(each)}" for each in solution.measurements[:_STEPS_SHOWN]]
    lines += [f"{name}: {value}" for name, value in _headlines(solution)]
    if solution.sensitivities and solution.steps:
        header, rows = ranking_table(solution)
        lines += ["", aligned([header, *rows]), CAUTION]
    return "\n".join(lines)


def in_brief(solution: Results) -> Iterator[page.Html]:
    """The top of the report, for a notebook."""
    yield from _notes(solution, "solution.notes")
    yield plots.plot_series(solution).html("Discharge current is positive.")
    yield page.table(_STEP_HEADER, _step_rows(solution))
    errors = [(each.name, _errors(each)) for each in solution.measurements[:_STEPS_SHOWN]]
    yield page.table((), [*errors, *_headlines(solution)])
    if solution.sensitivities and solution.steps:
        yield page.table(*ranking_table(solution))


def _notes(solution: Results, holder: str) -> Iterator[page.Html]:
    notes, half = list(solution.notes), _NOTES_SHOWN // 2
    if len(notes) > _NOTES_SHOWN:  # the last are those on the whole run, such as plating
        notes[half:-half] = [f"{holder} has {len(notes) - _NOTES_SHOWN} more notes."]
    yield from map(page.note, notes)


def _parts(solution: Results) -> Iterator[page.Html]:
    yield from _notes(solution, "summary.json")
    yield plots.plot_series(solution).html("Discharge current is positive.")
    if solution.steps and solution.steps[-1].cycle > solution.steps[0].cycle + 1:
        yield page.heading("Cycle by cycle")
        yield life_plots.plot_life(solution).html(
            "What each cycle discharged; its resistance, at its largest jump in current between "
            "two steps; and any losses so far, by cause. cycles.csv has the numbers."
        )
    yield page.heading("Steps")
    yield page.table(_STEP_HEADER, _step_rows(solution))
    yield page.table((), _headlines(solution))
    if measurements := [each for each in solution.measurements if each.errors.size]:
        yield page.heading("Against measurement")
        yield page.table((), [(each.name, _errors(each)) for each in measurements[:_STEPS_SHOWN]])
        for each in measurements[:_MEASUREMENTS_DRAWN]:
            yield plots.plot_measurement(each).html(f"{each.name}: {_errors(each)}.")
    if solution.sensitivities and solution.steps:
        yield from sensitivity_parts(solution)
    if OPEN_CIRCUIT_VOLTAGE in solution.series and solution.time.size:
        yield from _budget(solution)
    if profiles := solution.profiles:
        yield page.heading("Inside the cell")
        caption = "Through the cell, from negative to positive."
        if "separator" in profiles.regions:
            caption += " The separator is shaded."
        if any(map(profiles.place_in_blend, range(len(profiles.particles)))):
            caption += " In a blend, the first kind of particle has solid lines."
        yield plots.plot_through_cell(profiles).html(caption)
        if profiles.particles:
            caption = "Inside the particles that lie next to the separator."
            yield plots.plot_particles(profiles).html(caption)
    for caption, draw in solution.figures.items():
        yield page.picture(draw(), caption)
    yield page.heading("The run")
    ranges = [(name, f"{low:.6g} to {high:.6g}") for name, (low, high) in solution.ranges.items()]
    yield page.table(("Over the whole cell and run", "Range"), ranges)
    work = _flattened(solution.statistics)
    yield page.table((), [(name.replace("_", " ").capitalize(), value) for name, value in work])
    inputs = page.table((), _flattened(solution.inputs))
    yield page.Html(f"<details><summary>Inputs</summary>{inputs}</details>")


def _budget(solution: Results) -> Iterator[page.Html]:
    yield page.heading("Where the voltage goes")
    yield budget_plots.plot_losses(solution).html(
        "The open-circuit voltage minus the cell's, by cause. A loss is negative on charge."
    )
    if ANODE_POTENTIAL in solution.series:
        yield budget_plots.plot_potentials(solution).html(
            "Each electrode's potential against lithium. The anode potential is at the negative "
            "electrode's face to the separator, where plating starts."
        )
    yield budget_plots.plot_heats(solution).html("The heat that the cell makes, by source.")


def _step_rows(solution: Results) -> list[tuple[str, ...]]:
    first = int(solution["Step"][0]) if solution.time.size else 1  # a cycle's may be later
    rows: list[tuple[str, ...]] = [
        (
            str(n),
            step.text,
            f"{step.duration:.6g}",
            f"{round(step.charge, 12) + 0:.6g}",
            step.ended_by,
        )
        for n, step in enumerate(solution.steps, first)
    ]
    if len(rows) > _STEPS_SHOWN:
        rows[_STEPS_SHOWN // 2 : -_STEPS_SHOWN // 2] = [("...", "", "", "", "")]
    return rows


def _headlines(solution: Results) -> list[tuple[str, str]]:
    if not solution.time.size:
        return []
    error, lines = solution.voltage_error, []
    if ENERGY in solution.series:
        first, last = solution[ENERGY][[0, -1]]  # a cycle's column runs on from the one before
        net = last if math.isnan(first) else last - first
        lines.append(("Net energy discharged", f"{net:.6g} W h"))
    if not math.isnan(anode := solution.min_anode_potential):
        lines.append(("Lowest anode potential", f"{1e3 * anode:.1f} mV"))
    if not math.isnan(salt := solution.min_electrolyte_concentration):
        lines.append(("Lowest electrolyte concentration", f"{salt:.4g} mol/m3"))
    return [
        ("Final voltage", f"{solution.voltage[-1]:.4f} V at {solution.time[-1]:.6g} s"),
        *lines,
        ("Lithium drift", f"{solution.lithium_drift:.1e} of the total"),
        ("Estimated error", "not known" if math.isnan(error) else f"{1e3 * error:.2g} mV RMS"),
    ]


def _errors(measurement: Measurement) -> str:
    if not measurement.errors.size:
        return "no measured voltage was reached"
    rms, worst = 1e3 * measurement.rms_error, 1e3 * measurement.max_error
    return f"{rms:.1f} mV RMS from the measured voltage, and {worst:.1f} mV at worst"


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
        value = dict(enumerate(value[:_STEPS_SHOWN], 1))
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield from _flattened(each, f"{name}.{key}" if name else str(key))
    elif value is not None:
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        yield name, text if len(text) < 100 else text[:97] + "..."
