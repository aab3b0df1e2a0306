"""The charts of where a cell's voltage and its energy go."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fem_battery.output.charts import Area, Chart, Line, Panel
from fem_battery.output.plots import MEASURED, MODEL, step_marks, time_unit
from fem_battery.results import columns
from fem_battery.results.solution import Results
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError

_INK = "#20242b"
# The negative is blue, the positive red, the electrolyte green, and what carries electrons grey.
_OF_ELECTRODES = ["#9cc3e6", "#f2b39b", "#3a7cbf", "#d2552f"]
_LOSS_COLOURS = [*_OF_ELECTRODES, "#a9d8a0", "#3f9b57", "#b9bcc4", "#6f7480"]
_HEAT_COLOURS = ["#3f9b57", "#d2552f", "#9a7fc2", "#9cc3e6"]


def plot_losses(solution: Results) -> Chart:
    """The voltage beside the open-circuit one, and the gap between them stacked by its causes."""
    if columns.OPEN_CIRCUIT_VOLTAGE not in solution.series:
        raise InputError("these results do not have the voltage's losses.")
    time, rest = _time(solution), solution[columns.OPEN_CIRCUIT_VOLTAGE]
    lines = [Line(time, rest, _INK, "Open circuit", 1), Line(time, solution.voltage, MODEL, "Cell")]
    losses = {name.removesuffix(" loss [V]"): 1e3 * solution[name] for name in columns.LOSSES}
    panels = Panel(lines, "Voltage [V]"), _stacked(time, losses, _LOSS_COLOURS, "Loss [mV]")
    return _in_time(solution, panels, [170, 300])


def plot_heats(solution: Results) -> Chart:
    heats = {n.removesuffix(" [W]"): solution[n] for n in columns.HEATS if n in solution.series}
    panel = _stacked(_time(solution), heats, _HEAT_COLOURS, "Heating [W]")
    return _in_time(solution, (panel,), [240])


def plot_potentials(solution: Results) -> Chart:
    """Each electrode's against lithium, with the anode potential and, if it is near, its zero."""
    time, anode = _time(solution), solution[columns.ANODE_POTENTIAL]
    negative, positive = (solution[name] for name in columns.ELECTRODE_POTENTIALS)
    lines = [
        Line(time, negative, MODEL, "Against a reference electrode in the separator"),
        Line(time, anode, MEASURED, "Anode potential"),
    ]
    if (anode < 0.05).any():
        lines.append(Line(time[[0, -1]], np.zeros(2), _INK, "Lithium plates below this", 2))
    panels = Panel([Line(time, positive, MODEL)], "Positive [V]"), Panel(lines, "Negative [V]")
    return _in_time(solution, panels, [150, 200])


def _time(solution: Results) -> Array:
    return solution.time / time_unit(solution.time.max(initial=0))[0]


def _in_time(solution: Results, panels: tuple[Panel, ...], heights: list[float]) -> Chart:
    unit, label = time_unit(solution.time.max(initial=0))
    marked = [replace(panel, marks=step_marks(solution, unit)) for panel in panels]
    marked[-1] = replace(marked[-1], x_label=label)
    return Chart([[panel] for panel in marked], heights)


def _stacked(x: Array, parts: Mapping[str, Array], colours: list[str], label: str) -> Panel:
    """Positive parts pile up from zero, and negative ones down. Any that stays at 0 is left out."""
    values = np.array(list(parts.values()))
    lows, highs = np.minimum(values, 0).cumsum(axis=0), np.maximum(values, 0).cumsum(axis=0)
    areas = [
        Area(x, lows[k], highs[k], colours[k], name)
        for k, name in enumerate(parts)
        if (abs(values[k]) > 0).any()
    ]
    # Each is drawn over the wider ones.
    return Panel([Line(x, values.sum(axis=0), _INK, "Total")], label, areas=areas[::-1])
