"""Files that hold whole arrays: HDF5, MATLAB, NumPy's archives, NRRD and MRC."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.stack import (
    Calibration,
    ImageStack,
    array_stack,
    metres,
    whole_stack,
)
from fem_battery.support.errors import InputError, suggest
from fem_battery.support.memory import require_memory
from fem_battery.text.matlab import check_variable

HDF5 = (".h5", ".hdf5", ".hdf", ".nxs")
NRRD, MRC = (".nrrd", ".nhdr"), (".mrc", ".rec")
WITH_DATASETS = (*HDF5, ".mat", ".npz")
VOLUMES = (*WITH_DATASETS, *NRRD, *MRC)
_ANGSTROM = 1e-10


def open_volume(path: Path, dataset: str | None) -> ImageStack:
    """``dataset`` names the array, which is needed only where several could be the image."""
    suffix = path.suffix.lower()
    if suffix in NRRD:
        return _open_nrrd(path)
    if suffix in MRC:
        return _open_mrc(path)
    if suffix == ".npz":
        return _open_npz(path, dataset)
    import h5py

    if suffix == ".mat" and not h5py.is_hdf5(path):  # which it is from version 7.3
        return _open_mat(path, dataset)
    return _open_hdf5(path, dataset, from_matlab=suffix == ".mat")


def _choose(path: Path, shapes: Mapping[str, Sequence[int]], dataset: str | None) -> str:
    if dataset is not None:
        if dataset.lstrip("/") not in shapes:
            raise InputError(f"{path}: no array is named {dataset!r}. {suggest(dataset, shapes)}")
        return dataset.lstrip("/")
    images = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) > 1]
    if len(images) == 1:
        return images[0]
    names = (images or list(shapes))[:10]
    found = ", ".join(f"{name!r} of shape {tuple(shapes[name])}" for name in names)
    remedy = "Name one with --dataset." if images else "None is a 2D or 3D image."
    raise InputError(f"{path}: found {found or 'no arrays'}. {remedy}")


def _decoded_whole(
    path: Path,
    shape: Sequence[int],
    itemsize: int,
    read: Callable[[], NDArray],
    calibration: Calibration | None = None,
) -> ImageStack:
    """These formats cannot give one slice. Decoding holds the array twice for a moment."""
    what = f"{path}: {' × '.join(map(str, shape))} voxels, which are read all at once,"
    remedy = "Save them as .npy, TIFF or HDF5, of which a part can be read."
    require_memory(what, 2 * itemsize * math.prod(map(float, shape)), 1, remedy)
    return whole_stack(tuple(shape), cache(read), calibration)


def _open_hdf5(path: Path, dataset: str | None, *, from_matlab: bool) -> ImageStack:
    import h5py

    shapes = {}

    def note(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#refs#"):
            shapes[name] = (item.shape or ())[:: -1 if from_matlab else 1]  # MATLAB reverses them

    with h5py.File(path, "r") as file:
        file.visititems(note)
        name = _choose(path, shapes, dataset)
        array = file[name]
        if array.external or array.is_virtual:  # a missing source would be read as zeros
            raise InputError(
                f"{path}: the voxels of {name!r} are kept in other files. Copy them into one."
            )
        itemsize, depth = array.dtype.itemsize, (array.chunks or [1])[0]
        logical = array.attrs.get("MATLAB_class") == b"logical"

    def read() -> NDArray:
        with h5py.File(path, "r") as file:
            return file[name][()].T.astype(bool if logical else file[name].dtype, copy=False)

    def slices(indices: Sequence[int]) -> Iterator[NDArray]:
        with h5py.File(path, "r") as file:
            start, block = -1, np.empty(0)
            for i in indices:  # a chunk is decoded whole, so once for all its slices
                if start != i - i % depth:
                    start = i - i % depth
                    block = file[name][start : start + depth]
                yield block[i - start]

    if from_matlab:
        return _decoded_whole(path, shapes[name], itemsize, read)
    what = f"{path}: the {depth} slices that are read at once"
    require_memory(what, itemsize * depth * math.prod(shapes[name][1:]), 1, "Save a part of it.")
    return ImageStack(shapes[name], slices)


def _open_mat(path: Path, dataset: str | None) -> ImageStack:
    from scipy.io import loadmat, whosmat

    listed = whosmat(path)
    name = _choose(path, {name: shape for name, shape, _ in listed}, dataset)
    shape, kind = next(each[1:] for each in listed if each[0] == name)
    if kind in ("cell", "struct", "char", "sparse", "object"):
        raise InputError(f"{path}: {name!r} is a {kind} array; save the labels as a numeric one.")
    with open(path, "rb") as file:
        check_variable(file, name)

    def read() -> NDArray:
        values = loadmat(path, variable_names=[name])[name]
        return values.astype(bool) if kind == "logical" else values

    return _decoded_whole(path, shape, np.dtype(kind.replace("logical", "bool")).itemsize, read)


def _open_npz(path: Path, dataset: str | None) -> ImageStack:
    headers, form = {}, np.lib.format
    with zipfile.ZipFile(path) as archive:
        for member in (each for each in archive.namelist() if each.endswith(".npy")):
            with archive.open(member) as file:
                first = form.read_magic(file) == (1, 0)
                header = form.read_array_header_1_0 if first else form.read_array_header_2_0
                headers[member.removesuffix(".npy")] = header(file)
    name = _choose(path, {name: header[0] for name, header in headers.items()}, dataset)

    def read() -> NDArray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    shape, _, dtype = headers[name]
    return _decoded_whole(path, shape, dtype.itemsize, read)


def _open_nrrd(path: Path) -> ImageStack:
    """The slowest axis comes first, as in a TIFF stack. A spacing with no unit is ignored."""
    import nrrd

    header = nrrd.read_header(str(path))
    data = header.get("data file", header.get("datafile"))
    if data is not None and (Path(data).name != data or not path.with_name(data).is_file()):
        raise InputError(f"{path}: its data file, {data!r:.80}, must be one file beside it.")
    if other := set(header.get("kinds", ())) - {"domain", "space", "???", "none"}:
        raise InputError(
            f"{path}: one axis is of the kind {min(other)!r}; expected one label for each voxel."
        )
    shape = header["sizes"][::-1].tolist()
    lengths, units = header.get("spacings", []), header.get("units", [])
    if "space directions" in header:
        lengths = [np.linalg.norm(each) for each in header["space directions"]]
        units = header.get("space units", [])[: len(lengths)]
    calibration = None
    if len(lengths) == len(units) == len(shape):
        sides = [abs(length) * metres(unit) for length, unit in zip(lengths, units, strict=True)]
        calibration = _calibration(sides[::-1])
    itemsize = 1 if header["type"].endswith(("char", "int8", "int8_t")) else 8  # at most
    return _decoded_whole(
        path, shape, itemsize, lambda: nrrd.read(str(path), index_order="C")[0], calibration
    )


def _open_mrc(path: Path) -> ImageStack:
    """Sections come first. Programs write a size of 0 or 1 Å where they know none."""
    import mrcfile

    with contextlib.closing(mrcfile.mmap(path, mode="r")) as file, np.errstate(all="ignore"):
        header, data = file.header, file.data
        along = (header.maps, header.mapr, header.mapc)[-data.ndim :]
        sides = [float(file.voxel_size["xyz"[axis - 1]]) for axis in along]
        mapped = np.memmap(path, data.dtype, "r", data.offset, data.shape)
    known = _calibration([_ANGSTROM * side for side in sides]) if set(sides) != {1.0} else None
    return array_stack(mapped, known)


def _calibration(sides: Sequence[float]) -> Calibration | None:
    known = all(0 < side < math.inf for side in sides)
    return Calibration(tuple(map(float, sides)), has_spacing=True) if known else None
