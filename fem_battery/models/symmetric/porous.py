"""A symmetric cell: one of a cell's porous electrodes on both sides of its separator.

It is an ordinary cell of any model, which rests at 0 V. With a blocking electrolyte nothing reacts,
and only the double layer passes a current. Each electrode is then a transmission line, whose
resistance gives the electrode tortuosity factor.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from fem_battery.microstructure.regions import with_microstructure
from fem_battery.models.request import Model, Request
from fem_battery.options.runs import RESOLVED
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.material import Material
from fem_battery.parameters.symmetric import MirroredCell
from fem_battery.physics.kinetics import ButlerVolmer, Kinetics
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_choice, check_flag


@dataclass(frozen=True)
class Blocked(Kinetics):
    """No lithium crosses any surface."""

    def butler_volmer(self, material: Material) -> ButlerVolmer:
        return super().butler_volmer(material)._replace(exchange=0.0)


def as_symmetric(
    model: Model, request: Request, electrode: str = "positive", *, blocking: bool = True
) -> tuple[Model, Request]:
    """The model and the request for a symmetric cell of this ``electrode``.

    It keeps the separator, the electrolyte, the contact resistance, and that electrode's
    stoichiometry at the cell's SOC. A pouch keeps its foils, its tabs and its zones.
    """
    electrode = check_choice("electrode", electrode, ("negative", "positive"))
    cell, kinetics, regions = request.cell, request.kinetics, (electrode, "separator")
    if electrode not in cell.electrodes:
        raise InputError("a half cell has no porous negative electrode for a symmetric cell.")
    if check_flag("blocking", blocking):
        cell, kinetics = _blocked(cell, electrode), Blocked(kinetics.form)
    geometries: Mapping[str, Any] = {n: g for n, g in request.geometries.items() if n in regions}
    if model.name in RESOLVED:
        from fem_battery.models.resolved.symmetric import pair_of  # it is slow to load

        model, cell, geometries = pair_of(model, cell, geometries, electrode, request.comm)
    else:
        cell, geometries = with_microstructure(cell, **geometries, comm=request.comm), {}
    cell = MirroredCell.of(cell, electrode)
    return model, replace(request, cell=cell, geometries=geometries, kinetics=kinetics)


def _blocked(cell: Cell, name: str) -> Cell:
    """What goes on inside a particle, or in a film, no longer matters.

    The layer takes its charge from the anions. If those carry all the current too, the salt stays
    uniform, and the electrolyte is the plain conductor that such a measurement takes it for.
    """
    electrode = cell.electrodes[name]
    if not any(each.double_layer_capacitance for each in electrode.particles):
        raise InputError(
            f"{name}: a blocking electrode passes a current only into its double layer, and this "
            f"has none. Give double_layer_capacitance, in F/m², in [cell.{name}.particles]."
        )
    inert = [
        replace(each, model=None, sei=None, plating=None, mechanics=None)
        for each in electrode.particles
    ]
    changes: dict[str, Any] = {name: replace(electrode, particles=inert, coating=None)}
    return replace(cell, **changes, electrolyte=replace(cell.electrolyte, transference_number=0.0))
