"""Several geometries with the same options, and one table of them all."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI, on_root

from fem_battery.geometry.images.image import is_image
from fem_battery.homogenisation.properties import EffectiveProperties
from fem_battery.homogenisation.saved import is_saved
from fem_battery.homogenisation.voxels.image import prepare_image
from fem_battery.microstructure.homogenise import homogenise, refuse_image_options
from fem_battery.options.images import ImageOptions
from fem_battery.output.folder import check_writable, set_aside
from fem_battery.output.reports.batch import is_table, write_table
from fem_battery.support.errors import InputError, warn

TABLE = "table.csv"


def homogenise_each(
    geometries: Sequence[str], options: Mapping[str, Any], comm: MPI.Intracomm
) -> dict[str, EffectiveProperties]:
    """``options`` are those of ``homogenise``. Each result has its own folder in the output."""
    folder, names = options.get("output"), _folder_names(geometries)
    image_options = ImageOptions.among(options)
    for geometry in geometries:  # a slip in the last should not wait for the others' solves
        if geometries.count(geometry) > 1:
            raise InputError(f"{geometry} is given twice.")
        if not on_root(comm, Path(geometry).exists):
            raise InputError(f"{geometry}: there is no such file or folder.")
        if is_image(geometry):
            with warnings.catch_warnings(action="ignore"):  # the solve gives them
                prepare_image(geometry, image_options, comm)
        else:
            refuse_image_options(dict(options), Path(geometry), saved=is_saved(Path(geometry)))
    if folder:
        on_root(comm, lambda: check_writable(folder))
    results = {
        geometry: homogenise(geometry, **{**options, "output": folder and folder / name}, comm=comm)
        for geometry, name in zip(geometries, names, strict=True)
    }
    if folder:
        on_root(comm, lambda: _save(folder / TABLE, results))
    return results


def _folder_names(geometries: Sequence[str]) -> list[str]:
    """The files' own names, with a number in front if any two are alike."""
    stems = [Path(each).resolve().stem for each in geometries]
    if len({TABLE, *map(str.lower, stems)}) > len(stems):
        return stems
    return [f"{number}_{stem}" for number, stem in enumerate(stems, 1)]


def _save(path: Path, results: Mapping[str, EffectiveProperties]) -> None:
    if is_table(path):
        warn(f"Replacing {path}.")
    else:
        set_aside(path, "is not from an earlier run of this kind")
    write_table(path, results)
