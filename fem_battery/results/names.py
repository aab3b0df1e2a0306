"""Find a result by its name, in our spelling or in PyBaMM's."""

import contextlib
import re
from collections.abc import Callable

import numpy as np

from fem_battery.results.solution import Profiles, Results
from fem_battery.results.variables import Column, Profile
from fem_battery.support.arrays import Array
from fem_battery.support.errors import UnknownName, suggest

_TEMPERATURES = "Temperature", "X-averaged cell temperature", "Volume-averaged cell temperature"
# The columns that follow from the stored ones.
_DERIVED: dict[str, Callable[[Results], Array]] = {
    "Time [min]": lambda r: r.time / 60,
    "Time [h]": lambda r: r.time / 3600,
    "Terminal voltage [V]": lambda r: r.voltage,
    "Battery voltage [V]": lambda r: r.voltage,
    "Power [W]": lambda r: r.current * r.voltage,
    "C-rate": lambda r: r.current / r.inputs["capacity"],
    "Negative electrode stoichiometry": lambda r: r.series["Negative electrode SOC"],
    "Positive electrode stoichiometry": lambda r: r.series["Positive electrode SOC"],
    **{f"{name} [K]": lambda r: r.series["Temperature [K]"] for name in _TEMPERATURES},
    **{f"{name} [C]": lambda r: r.series["Temperature [K]"] - 273.15 for name in _TEMPERATURES},
}


def profiles_by_name(results: Results) -> dict[str, Profile]:
    if (profiles := results.profiles) is None:
        return {}
    fields = {
        "Electrolyte concentration [mol/m3]": profiles.electrolyte_concentration,
        "Electrolyte potential [V]": profiles.electrolyte_potential,
    }
    if profiles.particles:
        fields["Solid potential [V]"] = profiles.solid_potential
        fields["Reaction current [A/m3]"] = profiles.reaction
    time, x, fields = profiles.time, profiles.x, {**fields, **profiles.others}
    found = [Profile(name, v, time, x, _layers(profiles, x)) for name, v in fields.items()]
    for kind in profiles.particles:
        name, inside = f"{kind.name} particle", kind.stoichiometry
        where = time, kind.x, _layers(profiles, kind.x)
        found.append(Profile(f"{name} surface stoichiometry", inside[..., -1], *where))
        found.append(Profile(f"{name} stoichiometry", inside, *where, kind.r))
    return {each.name: each for each in found}


def _layers(profiles: Profiles, x: Array) -> list[tuple[float, float]]:
    """The regions that these points fill; or else their own range, as in a part of an electrode."""

    def count(points: Array, low: float, high: float) -> int:
        return int(np.sum((low < points) & (points < high)))

    regions = profiles.regions.values()
    filled = [ends for ends in regions if 0 < count(profiles.x, *ends) <= count(x, *ends)]
    return filled or [(x.min(), x.max())]


def find(results: Results, name: str) -> Column | Profile:
    """Case and the way that a unit is written do not matter."""
    spaced = bool(results.inputs.get("period"))
    if isinstance(name, str) and name in results.series:
        return Column.of(name, results.series["Time [s]"], results.series[name], spaced=spaced)
    profiles = profiles_by_name(results)
    known = {_plain(each): each for each in (*_DERIVED, *profiles, *results.series)}
    meant = known.pop(_plain(str(name)), "")
    if meant in results.series:
        return find(results, meant)
    if meant in profiles:
        return profiles[meant]
    with contextlib.suppress(KeyError):  # or the run lacks what it would follow from
        return Column.of(meant, results.time, _DERIVED[meant](results), spaced=spaced)
    if re.search("particle.* concentration", str(name)):
        hint = "Particles' results are stoichiometries; multiply one by max_concentration."
    elif not (hint := suggest(name, known.values())).startswith("Did"):
        hint = suggest(name, [*results.series, *profiles])
    raise UnknownName(f"there is no result {name!r}. {hint}")


def _plain(name: str) -> str:
    name = re.sub(r"\.m-(\d)", r"/m\1", name.lower()).replace("³", "3").replace("²", "2")
    return re.sub(r"[\s.°]", "", name)
