"""The chart of a cell's life: capacity, resistance and losses against the cycle's number."""

from dataclasses import replace

import numpy as np

from fem_battery.output.charts import Area, Chart, Line, Panel
from fem_battery.output.plots import MEASURED, MODEL
from fem_battery.results import columns
from fem_battery.results.cycles import CAPACITY, CHECK_UP, RESISTANCE
from fem_battery.results.solution import Results
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError

# In the order in which they are stacked.
_CAUSES = {
    columns.LOST_TO_SEI: ("SEI", "#3f9b57"),
    columns.LOST_TO_CRACKS: ("SEI on cracks", "#a9d8a0"),
    columns.LOST_WITH_MATERIAL: ("With active material", "#9a7fc2"),
    columns.DEAD: ("Dead lithium", "#6f7480"),
    columns.PLATED: ("Plated lithium", "#b9bcc4"),
}
_ELECTRODES = {"Negative": "#9cc3e6", "Positive": "#f2b39b"}


def plot_life(solution: Results) -> Chart:
    table = solution.cycle_table
    if (cycle := table["Cycle"].astype(float)).size < 2:
        raise InputError("these results have only one cycle.")
    checks = table.get(CHECK_UP, 0 * cycle) > 0
    whole = np.ones_like(checks)
    whole[-1] = not ended_within_a_cycle(solution)

    def lines(values: Array, *labels: str) -> list[Line]:
        kinds = zip((~checks & whole, checks & whole), (MODEL, MEASURED), labels, strict=True)
        return [Line(cycle[at], values[at], colour, name) for at, colour, name in kinds if at.any()]

    labels = ("Cycles", "Check-ups") if checks.any() else ("", "")
    panels = [Panel(lines(table[CAPACITY], *labels), "Capacity [A h]")]
    if np.isfinite(table[RESISTANCE]).any():
        panels.append(Panel(lines(1e3 * table[RESISTANCE], "", ""), "Resistance [mΩ]"))
    total, areas = 0 * cycle, []
    for name, (label, colour) in _CAUSES.items():
        if name in table:
            areas.append(Area(cycle, total, total := total + table[name], colour, label))
    if areas:
        panels.append(Panel([Line(cycle, total, "#20242b")], "Lithium lost [A h]", areas=areas))
    lost = [
        Line(cycle, table[name], colour, f"{electrode} material")
        for electrode, colour in _ELECTRODES.items()
        if (name := f"{electrode} {columns.LAM}") in table
    ]
    if lost:
        panels.append(Panel(lost, "Material lost [%]"))
    panels[-1] = replace(panels[-1], x_label="Cycle")
    return Chart([[panel] for panel in panels], [170] * len(panels), counted=True)


def ended_within_a_cycle(solution: Results) -> bool:
    """Then the last cycle's capacity is not the cell's."""
    last = solution.steps[-1]
    cut = ("termination", "failure")
    return last.ended_by in cut or any("has worn out" in note for note in solution.notes)
