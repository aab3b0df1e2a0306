"""A microstructure's effective thermal conductivity. It is B's cell problem, over every phase."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI, on_root

import numpy as np

from fem_battery.geometry.images.image import is_image
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.microstructure.homogenise import homogenise
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_kind, check_number


def thermal_conductivity(
    geometry: str | os.PathLike | UnitCell | np.ndarray,
    phases: Mapping[Any, float],
    *,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    **options: Any,
) -> Array:
    """The tensor of a ``geometry`` whose ``phases`` conduct as given, in W/(m K), for a ``Heat``.

    Each phase is named, or in an image is its label; they are in perfect contact. ``options`` are
    those of ``homogenise``: ``degree`` and ``resolution`` for a mesh, or an image's own. Every rank
    of ``comm`` calls this.
    """
    check_kind("phases", phases, Mapping, "a conductivity for each phase, such as {'pore': 0.2}")
    given = {str(name): check_number(f"phases: {name}", k, above=0) for name, k in phases.items()}
    if not is_image(geometry):
        return _of_mesh(geometry, given, comm, options)
    if unnumbered := [name for name in given if not name.isdecimal()]:
        raise InputError(f"phases: {unnumbered[0]!r} is no label. An image's phases are numbers.")
    if barred := options.keys() & {"conductivity", "axis"}:
        raise InputError(f"{barred.pop()} is not an option for the thermal conductivity.")
    by_label = {int(name): k for name, k in given.items()}
    found = homogenise(geometry, conductivity=by_label, comm=comm, **options)
    inside = found.provenance["labels"].keys() - {str(options.get("mask"))}
    _check_phases(given, inside)
    assert found.electronic_conductivity is not None
    return found.electronic_conductivity


def _of_mesh(geometry: Any, given: dict[str, float], comm: MPI.Comm, options: dict) -> Array:
    from fem_battery.geometry.files import read_geometry
    from fem_battery.geometry.meshing.cell_mesh import HOLE
    from fem_battery.geometry.meshing.mesher import check_meshing, discretisation, mesh_cell
    from fem_battery.homogenisation.meshes.meshed import conduct

    if unknown := options.keys() - {"degree", "resolution"}:
        raise InputError(f"{unknown.pop()!r} is not an option for a geometry that is meshed.")
    found, asked = geometry, (options.get("degree"), options.get("resolution"))
    if not isinstance(geometry, UnitCell):
        found = on_root(
            comm, lambda: read_geometry(Path(geometry), lambda draft: check_meshing(draft, *asked))
        )
    degree, resolution = discretisation(found, *asked)
    if isinstance(cell := found, UnitCell):
        _check_phases(given, [phase.name for phase in cell.phases])
        settings: dict[str, Any] = {"degree": degree, "resolution": resolution, "solid": True}
        found = on_root(comm, lambda: mesh_cell(cell, **settings))
    elif (found.across == HOLE).any():
        raise InputError(f"{geometry}: heat crosses every phase, so the mesh must fill its box.")
    else:
        _check_phases(given, [found.phases[label].name for label in np.unique(found.labels)])
    return conduct(found, [given.get(p.name, 0.0) for p in found.phases], degree, comm).upper


def _check_phases(given: Collection[str], present: Collection[str]) -> None:
    if {*given} != {*present}:
        raise InputError(
            f"phases gives {', '.join(given) or 'nothing'}, but the geometry's are "
            f"{', '.join(sorted(present))}. Give a conductivity for each."
        )
