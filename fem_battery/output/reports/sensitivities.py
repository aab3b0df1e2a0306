"""The part of a run's report that ranks its parameters. Every figure is for 1% more of one."""

from collections.abc import Iterator

import numpy as np

from fem_battery.output import page
from fem_battery.output.charts import Chart, Line, Panel
from fem_battery.output.plots import step_marks, time_unit
from fem_battery.results.sensitivities import without_spikes
from fem_battery.results.solution import Results

_COLOURS = "#1f5fa8", "#d1600f", "#2a9d6f", "#8a4fb0", "#c02f4a", "#6b7380"
_DRAWN = 2 * len(_COLOURS)
CAUTION = (
    "The sensitivities' own error is not estimated, and may be several per cent. "
    "To check them, run again with a tenth of the accuracy, or on a finer resolution."
)


def ranking_table(solution: Results) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """A header, and a row for each key.

    The charge is that of the step that passes the most, of those whose time is not given.
    """
    found, first = solution.sensitivities, int(solution["Step"][0])
    sizes = [(each.ended_by != "time", abs(each.charge)) for each in solution.steps]
    step = sizes.index(max(sizes))
    header = "1% more of", "RMS [mV]", "Greatest [mV]", "Run's duration [s]"
    rows: list[tuple[str, ...]] = []
    for key, rms in found.ranking(solution.time).items():
        _, values = without_spikes(found, key, solution.time)
        greatest = values[np.argmax(np.nan_to_num(abs(values)))]
        # To nine places, since what has no effect leaves rounding.
        ends = round(found.duration[key].sum() / 100, 6), round(found.charge[key][step] / 100, 9)
        signed = (f"{value:+.3g}" if value else "0" for value in (10 * greatest, *ends))
        rows.append((key, f"{10 * rms:.3g}", *signed))
    return (*header, f"Discharged in step {first + step} [A h]"), rows


def plot_sensitivities(solution: Results) -> Chart:
    """The keys that matter most, in order. Those after the first few have a panel of their own."""
    found = solution.sensitivities
    keys = list(found.ranking(solution.time))[:_DRAWN]
    unit, label = time_unit(solution.time.max(initial=0))
    lines = []
    for i, key in enumerate(keys):
        time, values = without_spikes(found, key, solution.time)
        dashes, colour = divmod(i, len(_COLOURS))
        lines.append(Line(time / unit, 10 * values, _COLOURS[colour], f"{i + 1}. {key}", dashes))
    parts = [lines] if len(lines) <= 3 else [lines[: len(lines) // 2], lines[len(lines) // 2 :]]
    marks = step_marks(solution, unit)
    panels = [
        Panel(part, "Change in voltage [mV]", label if part is parts[-1] else "", marks=marks)
        for part in parts
    ]
    return Chart([[panel] for panel in panels], [240] * len(panels))


def sensitivity_parts(solution: Results) -> Iterator[page.Html]:
    yield page.heading("What the voltage depends on")
    yield page.table(*ranking_table(solution))
    caption = "The change in the voltage, at a fixed time, for 1% more of each parameter."
    if len(solution.sensitivities) > _DRAWN:
        caption += f" The first {_DRAWN} are drawn."
    yield plot_sensitivities(solution).html(f"{caption} sensitivities.csv has p dV/dp. {CAUTION}")
