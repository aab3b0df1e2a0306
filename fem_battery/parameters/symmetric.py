"""A cell with the same porous electrode on both sides of its separator."""

from dataclasses import dataclass, fields, replace
from typing import Any

from fem_battery.parameters.cell import Cell, Electrode
from fem_battery.parameters.grading import mirrored
from fem_battery.parameters.material import Material


@dataclass(frozen=True, kw_only=True)
class MirroredCell(Cell):
    """Both sides have the stoichiometry that its ``source`` electrode has at ``soc``."""

    source: str

    @classmethod
    def of(cls, cell: Cell, source: str) -> "MirroredCell":
        """The other side is that electrode's mirror image. The cut-offs lie either side of 0 V."""
        given: dict[str, Any] = {each.name: getattr(cell, each.name) for each in fields(Cell)}
        given["positive" if source == "negative" else "negative"] = _mirrored(given[source])
        window = cell.max_voltage - cell.min_voltage
        window /= 2 if isinstance(cell, cls) else 1
        given.update(min_voltage=-window, max_voltage=window)
        return cls(**given, source=source)

    def initial_stoichiometry(self, electrode: str, material: Material) -> float:
        return super().initial_stoichiometry(self.source, material)

    def _check_films(self) -> None:
        """Both sides may have a negative electrode's."""


def _mirrored(electrode: Electrode) -> Electrode:
    particles = [
        replace(each, radius=mirrored(each.radius), surface_area=mirrored(each.surface_area))
        for each in electrode.particles
    ]
    names = "porosity", "transport", "conductivity"
    graded = {name: mirrored(getattr(electrode, name)) for name in names}
    return replace(electrode, particles=particles, notes=(), **graded)
