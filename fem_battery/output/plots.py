"""The charts of a solution."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_battery.output.charts import Chart, Line, Panel
from fem_battery.results.solution import Measurement, Profiles, Results
from fem_battery.support.arrays import Array

MODEL, MEASURED = "#1f5fa8", "#d1600f"
# From dark purple through blue and green to yellow, so that order shows in grey too.
_RAMP = np.array([(70, 10, 90), (55, 90, 145), (30, 145, 140), (90, 195, 100), (215, 200, 30)])
_PROFILES_SHOWN, _STEPS_MARKED, _CURVES_NAMED = 7, 30, 16


def time_unit(duration: float) -> tuple[float, str]:
    """The seconds in a unit that suits this duration, and the label for its axis."""
    if duration > 3 * 3600:
        return 3600, "Time [h]"
    return (60, "Time [min]") if duration > 1200 else (1, "Time [s]")


def step_marks(solution: Results, unit: float) -> list[float]:
    """Where each step but the first begins, in this many seconds; none if they are many."""
    steps = solution.steps
    return [step.start / unit for step in steps[1:]] if len(steps) <= _STEPS_MARKED else []


def plot_series(solution: Results) -> Chart:
    """Voltage and current against time, and the temperature if it changes."""
    columns = ["Voltage [V]", "Current [A]"]
    temperature = solution.series.get("Temperature [K]", np.zeros(0))
    if temperature.size and np.ptp(temperature) > 1e-6:
        columns.append("Temperature [K]")
    unit, label = time_unit(solution.time.max(initial=0))
    panels = [
        Panel(
            [Line(solution.time / unit, solution[column], MODEL)],
            column,
            label if column == columns[-1] else "",
            marks=step_marks(solution, unit),
        )
        for column in columns
    ]
    return Chart([[panel] for panel in panels], [300, 130, 130][: len(panels)])


def plot_measurement(measurement: Measurement) -> Chart:
    known = np.isfinite(measurement.measured)
    time = measurement.time[known] - measurement.time[0]
    unit, label = time_unit(time[-1])
    measured, simulated = measurement.measured[known], measurement.simulated[known]
    both = [
        Line(time / unit, measured, MEASURED, "Measured"),
        Line(time / unit, simulated, MODEL, "Model"),
    ]
    error = Line(time / unit, 1e3 * (simulated - measured), MODEL)
    return Chart(
        [[Panel(both, "Voltage [V]")], [Panel([error], "Model − data [mV]", label)]], [240, 130]
    )


def plot_through_cell(profiles: Profiles) -> Chart:
    """The electrolyte, the reaction and the particles' surfaces along x, at several times."""
    shown = shown_profiles(profiles)
    band = [1e6 * end for end in profiles.regions.get("separator", ())]

    def lines(x: Array, values: Array, *, named: bool = False, dashes: int = 0) -> list[Line]:
        return [Line(1e6 * x, values[i], c, text if named else "", dashes) for i, c, text in shown]

    salt = lines(profiles.x, profiles.electrolyte_concentration, named=True)
    potential = lines(profiles.x, profiles.electrolyte_potential)
    reaction = np.where(np.isnan(profiles.solid_potential), np.nan, 1e-6 * profiles.reaction)
    surfaces = [
        line
        for kind, each in enumerate(profiles.particles)
        for line in lines(each.x, each.stoichiometry[..., -1], dashes=profiles.place_in_blend(kind))
    ]
    top = [
        Panel(salt, "Electrolyte concentration [mol/m³]", band=band),
        Panel(potential, "Electrolyte potential [V]", band=band),
    ]
    if not profiles.particles:  # electrolyte alone
        for label, values in profiles.others.items():
            # Long numbers would run into the axis's label.
            power = 3 * int(np.log10(np.abs(values).max() or 1) / 3)
            text = label.replace("[", f"[1e{power} ") if power else label
            top.append(Panel(lines(profiles.x, values / 10.0**power), text))
        panels = [replace(panel, x_label="x [µm]") for panel in top]
        rows = [panels[i : i + 2] for i in range(0, len(panels), 2)]
        return Chart(rows, [240] * len(rows))
    bottom = [
        Panel(lines(profiles.x, reaction), "Reaction current [A/cm³]", "x [µm]", band=band),
        Panel(surfaces, "Surface stoichiometry", "x [µm]", band=band),
    ]
    return Chart([top, bottom], [260, 260])


def plot_particles(profiles: Profiles) -> Chart:
    """Along the radius, in the particle of each kind that is nearest to the separator."""
    separator = np.mean(profiles.regions.get("separator", profiles.x))
    panels: list[Panel] = []
    for each in profiles.particles:
        values = each.stoichiometry[:, np.argmin(np.abs(each.x - separator))]
        lines = [
            Line(each.r, values[i], colour, "" if panels else text)
            for i, colour, text in shown_profiles(profiles)
        ]
        panels.append(Panel(lines, "Stoichiometry", "r / R", title=each.name[:36]))
    across = 2 if len(panels) in (2, 4) else 3
    rows = [panels[i : i + across] for i in range(0, len(panels), across)]
    return Chart(rows, [240] * len(rows))


def plot_curves(curves: Sequence[tuple[str, Array, Array]], x_label: str) -> Chart:
    """Several named voltage curves on the same axes."""
    lines = [
        Line(x, voltage, colour, name[:60] if len(curves) <= _CURVES_NAMED else "")
        for (name, x, voltage), colour in zip(curves, _colours(len(curves)), strict=True)
    ]
    return Chart([[Panel(lines, "Voltage [V]", x_label)]], [400])


def shown_profiles(profiles: Profiles) -> list[tuple[int, str, str]]:
    """The index, colour and label of a few profiles: the ends of steps, then others in the gaps."""
    time = profiles.time
    ends = np.flatnonzero(np.diff(profiles.step, append=-1)).tolist()
    # A skipped step ends when the one before it does.
    chosen = {time[i]: i for i in reversed([0, *ends[: _PROFILES_SHOWN - 2], ends[-1]])}
    indices = sorted(chosen.values())
    while len(indices) < _PROFILES_SHOWN:
        distance = np.abs(time - time[indices, None]).min(axis=0)
        if not distance.any():
            break
        indices = sorted([*indices, int(distance.argmax())])
    unit, label = time_unit(time[-1])
    labels = [f"{float(f'{time[i] / unit:.3g}'):g} {label[6:-1]}" for i in indices]
    return list(zip(indices, _colours(len(indices)), labels, strict=True))


def _colours(count: int) -> list[str]:
    places, known = np.linspace(0, 1, count), np.linspace(0, 1, len(_RAMP))
    channels = np.array([np.interp(places, known, channel) for channel in _RAMP.T], dtype=np.uint8)
    return ["#" + colour.tobytes().hex() for colour in channels.T]
