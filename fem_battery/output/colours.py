"""The colours of phases, which are the same in every picture of a cell or an image."""

from collections.abc import Sequence

from fem_battery.geometry.unit_cell.phases import Phase

_SHADES = {
    "pore": ("#dcecf7", "#b5d6ee"),
    "active": ("#7d8797", "#4a5363", "#a3abb8", "#262c36"),
    "porous": ("#58b09c", "#9ad4c6"),
    "inert": ("#e0a030", "#b86f1b", "#f0cc80"),
    "outside": ("#ffffff",),
}


def role_colours(roles: Sequence[str]) -> list[str]:
    """Each is "pore", "active", "porous", "inert" or "outside". Shades part those of one role."""
    return [_SHADES[r][roles[:i].count(r) % len(_SHADES[r])] for i, r in enumerate(roles)]


def phase_colours(phases: Sequence[Phase]) -> list[str]:
    wet = {0.0: "inert", 1.0: "pore"}
    return role_colours(["active" if p.active else wet.get(p.porosity, "porous") for p in phases])
