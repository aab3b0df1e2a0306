"""The resolved model of a symmetric cell, whose two electrodes are one layer, laid both ways."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from fem_battery.support.parallel import MPI

from fem_battery.models.porous.p2d import P2D
from fem_battery.models.request import Model, Request
from fem_battery.models.resolved.blends import materials_of
from fem_battery.models.resolved.description import Resolved, TwoScale
from fem_battery.models.resolved.layers import OPEN, Layer
from fem_battery.models.resolved.specimens import Specimen
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.symmetric import MirroredCell


@dataclass(frozen=True, kw_only=True)
class ResolvedPair(Resolved):
    """Its request has a ``MirroredCell``, and a geometry only for that cell's own source."""

    def homogenised(self, cell: Cell, specimens: Mapping[str, Specimen]) -> Cell:
        assert isinstance(cell, MirroredCell)
        return MirroredCell.of(super().homogenised(cell, specimens), cell.source)

    def layers(
        self, cell: Cell, specimens: Mapping[str, Specimen], request: Request
    ) -> list[Layer]:
        assert isinstance(cell, MirroredCell)
        own, separator = (
            self._layer(cell, name, specimens.get(name), request)
            for name in (cell.source, "separator")
        )
        if cell.source == "negative":
            return [own, separator, own.turned_into("positive")]
        return [own.turned_into("negative"), separator, own]


def pair_of(
    model: Any, cell: Cell, geometries: Mapping[str, Any], electrode: str, comm: MPI.Comm
) -> tuple[Model, Cell, Mapping[str, Any]]:
    """The model, the cell and the geometries, without the other electrode's settings."""
    given = {each.name: getattr(model, each.name) for each in fields(Resolved)}
    others = OPEN.keys() - {electrode, "separator"}
    for key in ("cells", "anisotropy", "contacts", "image"):
        if isinstance(given[key], Mapping):
            kept = {name: value for name, value in given[key].items() if name not in others}
            given[key] = kept if kept or key == "image" else None
    own = materials_of(cell.electrodes[electrode])
    blend = {n: labels for n, labels in (model.materials or {}).items() if n in own}
    given["materials"] = blend if len(own) > 1 else None
    if not isinstance(model, TwoScale):
        return ResolvedPair(**given), cell, geometries
    model = replace(model, **given)
    specimens = model.specimens(cell, geometries, comm)
    return P2D(), model.with_true_shapes(model.homogenised(cell, specimens), specimens), {}
