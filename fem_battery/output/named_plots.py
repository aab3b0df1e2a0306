"""The chart of the results that a user names."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from fem_battery.output.charts import Chart, Line, Panel
from fem_battery.output.plots import MEASURED, MODEL, shown_profiles, time_unit
from fem_battery.results.names import find
from fem_battery.results.solution import Profiles, Results
from fem_battery.results.variables import Profile
from fem_battery.support.errors import InputError
from fem_battery.text.reading import as_list

type Names = Sequence[str | Sequence[str]]

# For the columns that share a panel. None of them is a colour of the profiles' times.
_SHARED = MEASURED, "#1c2430", "#c2378f", "#8a5a2b", "#7d8796"


def plot_named(results: Results, names: Names) -> Chart:
    """A panel for each name, or for each inner list of names."""
    groups = [as_list(each) for each in names]
    if not groups or not all(groups):
        raise InputError("a list of names is empty; give one such as ['Voltage [V]'].")
    styles = ((colour, dashes) for dashes in itertools.count() for colour in _SHARED)
    panels, times_named = [], False
    for group in groups:
        found = [find(results, name) for name in group]
        if not (profiles := [each for each in found if isinstance(each, Profile)]):
            panels.append(_against_time(results, group, styles))
            continue
        if len(group) > 1:
            raise InputError(f"{profiles[0].name} is a profile, and needs a panel of its own.")
        assert results.profiles is not None
        panels.append(_through_cell(results.profiles, profiles[0], named=not times_named))
        times_named = True
    across = 1 if len(panels) < 3 else 2
    rows = [panels[i : i + across] for i in range(0, len(panels), across)]
    return Chart(rows, [260] * len(rows), one_range=False)


def _against_time(results: Results, names: list[str], styles: Iterator[tuple[str, int]]) -> Panel:
    unit, label = time_unit(results.time.max(initial=0))
    time, columns = results.time / unit, [np.asarray(find(results, name)) for name in names]
    if len(names) == 1:
        return Panel([Line(time, columns[0], MODEL)], "", label, title=names[0])
    units = {name[name.rfind("[") :] if name.endswith("]") else "" for name in names}
    if len(units) > 1:
        raise InputError(f"{', '.join(names)} differ in their units, so they cannot share a panel.")
    lines = [
        Line(time, values, colour, name, dashes)
        for name, values, (colour, dashes) in zip(names, columns, styles, strict=False)
    ]
    return Panel(lines, "", label, title=units.pop())


def _through_cell(profiles: Profiles, profile: Profile, *, named: bool) -> Panel:
    """At several times. Inside particles, it is the one that is nearest to the separator."""
    separator = profiles.regions.get("separator", ())
    place, values, label = 1e6 * profile.x, profile.values, "x [µm]"
    band = [1e6 * end for end in separator if profile.x.size == profiles.x.size]
    if profile.r is not None:
        nearest = np.argmin(abs(profile.x - np.mean(separator or profile.x)))
        place, values, band = profile.r, values[:, nearest], []
        label = f"r / R, at x = {1e6 * profile.x[nearest]:.3g} µm"
    shown = shown_profiles(profiles)
    lines = [Line(place, values[i], colour, text if named else "") for i, colour, text in shown]
    return Panel(lines, "", label, title=profile.name, band=band)
