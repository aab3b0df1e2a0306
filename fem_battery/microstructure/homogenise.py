"""One entry for every kind of geometry."""

import contextlib
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI, on_root

import numpy as np

from fem_battery.geometry.images.files import HOW_TO_CONVERT
from fem_battery.geometry.images.image import is_image
from fem_battery.geometry.spheres.bed import Bed
from fem_battery.geometry.unit_cell.cell import MAX_MESHED, UnitCell
from fem_battery.homogenisation.properties import EffectiveProperties
from fem_battery.homogenisation.saved import FILE_NAME, is_saved, read_saved
from fem_battery.options.images import CHOICES, FLAGS, ImageOptions
from fem_battery.output.folder import REPORT, plain, result_in, staged
from fem_battery.output.page import write_page
from fem_battery.output.reports.properties import summary
from fem_battery.support.errors import InputError, suggest, warn
from fem_battery.support.version import VERSION
from fem_battery.text.reading import check_number

type Geometry = str | os.PathLike | UnitCell | np.ndarray | EffectiveProperties
_OF_REPORT = "fields", "subvolumes"  # the options for what an image's output folder holds
# The options that say how to read an image. Particles have their phases instead.
_OF_LABELS = "pore", "active", "porous", "conductivity", "mask", "threshold"
_OF_FILE = "dataset", "shape", "dtype"
_NOTED = *CHOICES, "electrode"  # a mesh has no use for these, and says so
_NOT_MESHED = "geometries that are meshed. This is voxelised, as {}"
_MESHED_SPHERES = 100  # of a list, unless more are asked for: DEM's slight contacts mesh slowly


def homogenise(
    geometry: Geometry,
    *,
    bounds: bool = False,
    gap: float | None = None,
    degree: int | None = None,
    resolution: float | None = None,
    output: str | os.PathLike | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    **image_options: Any,
) -> EffectiveProperties:
    """Solve a microstructure's cell problems, for its porosity, reacting area and tensor B.

    ``geometry`` is a ``UnitCell``, ``Lattice`` or ``Packing``; an array of labels; or the path of
    a geometry ``.toml``, a gmsh ``.msh``, a list of spheres, an image or a saved result. ``bounds``
    adds bounds on B, and ``gap`` refines until those on each B_ii are within that share of it.
    ``degree`` is that of the elements, and ``resolution`` their number round a particle. ``output``
    is a folder for the saved result, a report and fields. ``image_options``, such as ``pore`` and
    ``voxel_size``, are named as the flags for images are; see docs/reference/images.md. Particles
    are voxelised if there are too many to mesh, or if ``voxel_size`` is given.

    Every rank of ``comm`` calls this, and gets the same result.
    """
    path = Path(geometry) if isinstance(geometry, str | os.PathLike) else None
    folder = None if output is None else Path(output)
    kind = on_root(comm, lambda: _kind(geometry, path)) if path else _kind(geometry, None)
    if kind == "image" and path and path != folder and is_saved(path):
        warn(
            f"{path} holds both slices and a saved result. The slices are solved again; for the "
            f"result, give {path / FILE_NAME}."
        )
    meshing = {"degree": degree, "resolution": resolution}
    known = [*FLAGS, *_OF_REPORT, *(homogenise.__kwdefaults__ or ())]
    for name in image_options.keys() - known:
        raise InputError(f"{name!r} is not an option. {suggest(name, known)}")
    if kind != "image":
        refuse_image_options(image_options, path, saved=kind == "saved")
    if kind != "mesh":
        _refuse(meshing, "geometries that are meshed", path)
    gap = None if gap is None else check_number("gap", gap, least=1e-8)
    source: Any = path or geometry
    if kind == "saved":
        source = _as_saved(source, bounds, gap, comm)
        # The report and fields that came with the result, if it is this folder's, show more.
        there = folder and on_root(comm, lambda: result_in(folder))
        if there and there.to_json() == source.to_json():
            return source

    with staged(folder, comm) if folder else contextlib.nullcontext() as stage:
        if kind == "image":
            properties = _of_image(source, image_options, stage, bounds=bounds, gap=gap, comm=comm)
        elif kind == "mesh":
            properties = _of_shapes(
                source, image_options, meshing, stage, bounds=bounds, gap=gap, comm=comm
            )
        else:
            properties = source
        if stage:
            on_root(comm, lambda: _save(stage, properties, report=kind == "saved"))
    return properties


homogenize = homogenise


def _kind(geometry: Geometry, path: Path | None) -> str:
    if path is None:
        kinds = {UnitCell: "mesh", np.ndarray: "image", EffectiveProperties: "saved"}
        for cls, kind in kinds.items():
            if isinstance(geometry, cls):
                return kind
        raise InputError(f"geometry is {geometry!r:.60}; expected a path, a cell or an array.")
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder.")
    if is_image(path):
        return "image"
    if is_saved(path):
        return "saved"
    from fem_battery.geometry.spheres.lists import is_sphere_list  # an image needs no scipy.spatial

    if path.suffix.lower() in (".toml", ".msh") or is_sphere_list(path):
        return "mesh"
    raise InputError(
        f"{path}: expected a geometry .toml, a gmsh .msh, a list of spheres (.csv, or a LAMMPS or "
        "LIGGGHTS text dump), an image (.tif, .png, .npy, .npz, .raw, "
        ".h5, .mat, .nrrd, .mrc or a folder of numbered slices) or a saved result (.json, or a "
        f"folder with {FILE_NAME}). {HOW_TO_CONVERT}"
    )


def refuse_image_options(options: dict[str, Any], path: Path | None, *, saved: bool) -> None:
    """Refuse the options that only an image takes; or, for a ``saved`` result, all of them."""
    barred = options.keys() & (FLAGS.keys() | _OF_REPORT) if saved else (*_OF_LABELS, *_OF_FILE)
    _refuse({name: options.get(name) for name in barred}, "images", path)


def _refuse(options: dict[str, Any], kind: str, path: Path | None) -> None:
    for name, value in options.items():
        if value is not None and (value is not False or name == "fields"):
            raise InputError(
                f"{path or 'This geometry'} takes no option {name!r}, which can only be for {kind}."
            )


def _of_image(
    source: Any, given: dict, folder: Path | None, **settings: Any
) -> EffectiveProperties:
    from fem_battery.homogenisation.voxels.image import homogenise_image

    watch = _report(given, folder)
    return homogenise_image(source, ImageOptions(**given), watch=watch, **settings)


def _report(given: dict, folder: Path | None) -> Any:
    """What makes an image's report. Its options are taken out of ``given``."""
    shown = {name: given.pop(name) for name in _OF_REPORT if name in given}
    if shown.get("subvolumes") and not folder:
        raise InputError("The sub-volume study is part of the report: give an output folder.")
    if not folder:
        return None
    from fem_battery.output.reports.image import ImageReport  # it loads DOLFINx

    return partial(ImageReport, folder, **shown)


def _of_shapes(
    source: Any, options: dict, meshing: dict, folder: Path | None, **settings: Any
) -> EffectiveProperties:
    """Mesh the geometry, or voxelise it."""
    from fem_battery.geometry.files import read_bed_or_mesh

    given = {name: value for name, value in options.items() if value is not None}
    path = source if isinstance(source, Path) else None
    name = str(path) if path else f"a {type(source).__name__}"
    comm = settings["comm"]
    if path:
        _check_packing(path, given, meshing, comm, bounds=settings["bounds"])
    found = on_root(comm, lambda: read_bed_or_mesh(path)) if path else Bed(source, source.size)
    if not isinstance(found, Bed):
        _refuse({key: given[key] for key in given.keys() - _NOTED}, "images", path)
    elif reason := _why_voxels(found, len(found.cell.particles), given, meshing):
        from fem_battery.microstructure.voxelised import homogenise_voxels

        _refuse(meshing, _NOT_MESHED.format(reason), path)
        watch = _report(given, folder)
        return homogenise_voxels(found, name, reason, given, watch=watch, **settings)
    remedy = "images, and for particles that are voxelised. To voxelise these, give --voxel-size"
    _refuse({key: given[key] for key in given.keys() - _NOTED}, remedy, path)
    unused = [f"The geometry is meshed, so --{key} does not apply." for key in given if given[key]]
    return _of_mesh(found, name, unused, folder, **settings, **meshing)


def _check_packing(path: Path, given: dict, meshing: dict, comm: Any, *, bounds: bool) -> None:
    """Refuse a packing whose mesh or voxels would pass a limit, before it is made."""
    from fem_battery.geometry.files import read_draft

    if not (draft := on_root(comm, lambda: read_draft(path))):
        return
    from fem_battery.geometry.meshing.mesher import check_meshing
    from fem_battery.microstructure.voxelised import check_draft

    if reason := _why_voxels(draft.bed, draft.particles, given, meshing):
        _refuse(meshing, _NOT_MESHED.format(reason), path)
        check_draft(draft, str(path), given, comm, bounds=bounds)
    else:
        check_meshing(draft.bed.cell, **meshing)


def _why_voxels(bed: Bed, count: int, given: dict, meshing: dict) -> str | None:
    asked = any(value is not None for value in meshing.values())
    most = _MESHED_SPHERES if bed.record and not asked else MAX_MESHED
    if not bed.periodic:
        return "only a whole periodic box can be meshed"
    if count > most:
        return f"there are over {most}"
    return "a voxel size is given" if "voxel_size" in given or bed.voxel_size else None


def _of_mesh(
    found: Any, name: str, notes: list[str], folder: Path | None, comm: MPI.Comm, **settings: Any
) -> EffectiveProperties:
    # Only now, so that a bad file is told sooner.
    from fem_battery.homogenisation.meshes.meshed import analyse

    given = {key: settings[key] for key in ("degree", "resolution", "gap")}
    made: dict[str, Any] = {"source": name, "version": VERSION, "boundary": "periodic"}
    made |= {key: plain(value) for key, value in given.items() if value is not None}
    geometry = found.cell if isinstance(found, Bed) else found
    if isinstance(found, Bed) and found.record:
        notes, made["spheres"] = [*found.notes, *notes], found.record
    analysis = analyse(geometry, comm=comm, **settings)
    said = (*notes, *analysis.properties.notes)
    properties = replace(analysis.properties, notes=said, provenance=made)
    if folder:
        from fem_battery.output.reports.mesh import write_outputs

        shown = replace(analysis, properties=properties)
        on_root(comm, lambda: write_outputs(folder, Path(name).name, geometry, shown))
    return properties


def _as_saved(
    source: Path | EffectiveProperties, bounds: bool, gap: float | None, comm: MPI.Intracomm
) -> EffectiveProperties:
    saved = on_root(comm, lambda: read_saved(source)) if isinstance(source, Path) else source
    if gap is not None or (bounds and saved.lower_bound is None):
        raise InputError("A saved result cannot be bounded or refined: give the geometry itself.")
    return saved


def _save(folder: Path, properties: EffectiveProperties, *, report: bool) -> None:
    (folder / FILE_NAME).write_text(properties.to_json())
    if report:
        write_page(folder / REPORT, "Effective properties", summary(properties))
