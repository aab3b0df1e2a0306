"""Find a result by its name, in our spelling or in PyBaMM's."""

import contextlib
import re
from collections.abc import Callable

import numpy as np

from fem_battery.results.columns import (
    ANODE_POTENTIAL,
    HEATS,
    LOSSES,
    OPEN_CIRCUIT_VOLTAGE,
    TOTAL_HEAT,
)
from fem_battery.results.solution import Profiles, Results
from fem_battery.results.variables import Column, Profile
from fem_battery.support.arrays import Array
from fem_battery.support.errors import UnknownName, suggest

_TEMPERATURES = "Temperature", "X-averaged cell temperature", "Volume-averaged cell temperature"
# PyBaMM's names for columns that mean the same.
_SYNONYMS = {
    "Terminal voltage [V]": "Voltage [V]",
    "Battery voltage [V]": "Voltage [V]",
    "Bulk open-circuit voltage [V]": OPEN_CIRCUIT_VOLTAGE,
    "Battery open-circuit voltage [V]": OPEN_CIRCUIT_VOLTAGE,
    "Negative electrode surface potential difference at separator interface [V]": ANODE_POTENTIAL,
    "Negative electrode stoichiometry": "Negative electrode SOC",
    "Positive electrode stoichiometry": "Positive electrode SOC",
    "Ohmic heating [W]": "Ohmic heat [W]",
    "Irreversible electrochemical heating [W]": "Reaction heat [W]",
    "Reversible heating [W]": "Entropic heat [W]",
}
# For others of its names, the nearest of ours in spelling would be another quantity.
_HINTS = {
    "overpotential|ohmic losses": f"The losses, positive on discharge, are: {', '.join(LOSSES)}.",
    "particle.* concentration": (
        "Particles' results are stoichiometries; multiply one by max_concentration."
    ),
    r"heat.*(m-3|/m3)": f"The heats are of the whole cell: {', '.join(HEATS)}, {TOTAL_HEAT}.",
    "throughput capacity": "Add up the two capacities in solution.cycle_table.",
}
# The columns that follow from the stored ones.
_DERIVED: dict[str, Callable[[Results], Array]] = {
    "Time [min]": lambda r: r.time / 60,
    "Time [h]": lambda r: r.time / 3600,
    "Power [W]": lambda r: r.current * r.voltage,
    "C-rate": lambda r: r.current / r.inputs["capacity"],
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
    known = {_plain(each): each for each in (*_SYNONYMS, *_DERIVED, *profiles, *results.series)}
    meant = known.pop(_plain(str(name)), "")
    if meant in results.series:
        return find(results, meant)
    if meant in profiles:
        return profiles[meant]
    with contextlib.suppress(KeyError):  # or the run lacks what it would follow from
        values = (
            results.series[_SYNONYMS[meant]] if meant in _SYNONYMS else _DERIVED[meant](results)
        )
        return Column.of(meant, results.time, values, spaced=spaced)
    hint = next((_HINTS[words] for words in _HINTS if re.search(words, str(name).lower())), "")
    if not hint and not (hint := suggest(name, known.values())).startswith("Did"):
        hint = suggest(name, [*results.series, *profiles])
    raise UnknownName(f"there is no result {name!r}. {hint}")


def _plain(name: str) -> str:
    name = re.sub(r"\.m-(\d)", r"/m\1", name.lower()).replace("³", "3").replace("²", "2")
    return re.sub(r"[\s.°]", "", name)
