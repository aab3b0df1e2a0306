"""The description of the P2D (DFN) model."""

from fem_battery.microstructure.regions import with_microstructure
from fem_battery.models.porous.domain import through_thickness
from fem_battery.models.porous.model import MacroModel
from fem_battery.models.request import Built, Request
from fem_battery.models.size import check_unknowns
from fem_battery.numerics.resolution import Resolution
from fem_battery.parameters.cell import Cell

MAX_UNKNOWNS = 10_000_000  # about 4 GB


class P2D:
    """It is too small to gain from MPI, so each rank solves all of it."""

    name = "p2d"

    def build(self, request: Request) -> Built:
        cell = with_microstructure(request.cell, **request.geometries, comm=request.comm)
        unknowns = _particle_unknowns(cell, request.resolution)
        remedy = "Lower the resolution, or use fewer layers or particles."
        # Not against the free memory, on which the ranks could disagree without knowing it.
        check_unknowns("the P2D model", unknowns, remedy, request.comm, limit=MAX_UNKNOWNS)
        domain = through_thickness(cell, request.resolution)
        dae = MacroModel(cell, domain, request.resolution, request.kinetics, request.lumped)
        return Built(dae, cell)


def _particle_unknowns(cell: Cell, resolution: Resolution) -> int:
    counts = {"negative": resolution.elements[0], "positive": resolution.elements[2]}
    elements = sum(
        max(counts[name], len(each.corners()) + 1) * len(each.particles)
        for name, each in cell.electrodes.items()
    )
    radial = resolution.radial_elements * resolution.radial_degree + 1
    return elements * (resolution.degree + 1) * radial
