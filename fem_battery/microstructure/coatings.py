"""How a geometry's B and area change as a film grows on its particles, from its cell problems."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

from fem_battery.support.parallel import MPI, on_root

from fem_battery.geometry.images.image import is_image
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.microstructure.homogenise import homogenise
from fem_battery.parameters.ageing import Coating
from fem_battery.support.errors import InputError, warn
from fem_battery.support.progress import progress_bar
from fem_battery.text.reading import check_whole

# The film stops growing when this share of the pores, or of B, is left.
_LAST_PORES, _LAST_TRANSPORT = 0.1, 1e-3
_HALVINGS = 2  # of a step that shuts the pores


def homogenise_coating(
    geometry: UnitCell | str | os.PathLike,
    *,
    steps: int = 8,
    resolution: float | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Coating:
    """Grow an even film on a geometry's active particles, and solve for B and the area as it goes.

    ``geometry`` is a ``UnitCell``, ``Lattice`` or ``Packing``, or the path of its ``.toml``. Each
    of about ``steps`` layers fills an equal share of the pores. ``resolution`` and ``comm`` are as
    in ``homogenise``. Give the result to an ``Electrode`` as its ``coating``.
    """
    steps, cell = check_whole("steps", steps, least=2, most=100), _particles_of(geometry, comm)
    last = bare = homogenise(cell, resolution=resolution, comm=comm)
    if not (bare.surface_area and bare.transport_tensor[0, 0] > 1e-9):
        raise InputError("a coating needs active particles, and pores that are open along x.")
    rows, thickness, halvings = [bare], 0.0, 0
    with progress_bar("Coating", steps, show=comm.rank == 0) as show:
        while halvings <= _HALVINGS and last.surface_area:
            filled = bare.connected_porosity / steps / 2**halvings
            if last.connected_porosity - filled < _LAST_PORES * bare.connected_porosity:
                break
            layer = filled / last.surface_area
            try:
                with warnings.catch_warnings(action="ignore"):  # of pores that it has shut off
                    coated = _grown(cell, thickness + layer)
                    found = homogenise(coated, resolution=resolution, comm=comm)
            except InputError as error:
                warn(f"A coating of {thickness + layer:.3g} m was passed over: {error}")
                halvings += 1
                continue
            conducts = found.transport_tensor[0, 0] > _LAST_TRANSPORT * bare.transport_tensor[0, 0]
            if (
                conducts
                and found.surface_area
                and found.connected_porosity < last.connected_porosity
            ):
                rows.append(last := found)
                thickness += layer
                show(steps * (1 - last.connected_porosity / bare.connected_porosity))
            else:
                halvings += 1
    if len(rows) < 2:
        raise InputError("the first layer of a coating shuts the pores. Give more steps.")
    return Coating(
        porosity=[each.connected_porosity for each in rows],
        transport=[each.transport_tensor[0, 0] for each in rows],
        surface_area=[each.surface_area or 0.0 for each in rows],
    )


def _particles_of(geometry: UnitCell | str | os.PathLike, comm: MPI.Intracomm) -> UnitCell:
    found: object = geometry
    if isinstance(geometry, str | os.PathLike) and not is_image(path := Path(geometry)):
        from fem_battery.geometry.files import read_geometry  # it is slow to load

        found = on_root(comm, lambda: read_geometry(path))
    if not isinstance(found, UnitCell):
        raise InputError(
            f"a coating is grown on a cell of particles, and {geometry!r:.60} is not one. For an "
            "image or a mesh, give its table of porosity, transport and surface_area."
        )
    return found


def _grown(cell: UnitCell, thickness: float) -> UnitCell:
    """The film counts as its particle, so that the area is that which meets the electrolyte."""
    active = {phase.name for phase in cell.phases if phase.active}
    particles = [
        replace(each, half_widths=each.half_widths + thickness) if each.phase in active else each
        for each in cell.particles
    ]
    return UnitCell(list(cell.size), particles, phases=cell.phases, matrix=cell.phases[-1].name)
