"""The file formats of segmented images, opened so that one slice can be read without the rest."""

import contextlib
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.stack import ImageStack, array_stack, decoding, grey, whole_stack
from fem_battery.geometry.images.volumes import VOLUMES, WITH_DATASETS, open_volume
from fem_battery.support.errors import InputError

TIFF = (".tif", ".tiff", ".btf", ".tf8")
PICTURE = (".png", ".bmp")
RAW = (".raw", ".bin", ".vol")
SUFFIXES = (*TIFF, *PICTURE, *RAW, ".npy", *VOLUMES)
HOW_TO_CONVERT = (
    "To convert another format, open it in Fiji (File > Import > Bio-Formats) and save it as a "
    "TIFF stack, or read it into an array in Python and save that with numpy.save."
)


def has_slices(folder: Path) -> bool:
    """Slices are numbered, which a plot that was saved beside a result seldom is."""
    return any(map(_numbers, _pictures(folder)))


def open_stack(
    path: Path, shape: Sequence[int] | None, dtype: str | None, dataset: str | None
) -> ImageStack:
    """Read a file's header. ``shape`` and ``dtype`` describe a raw file, which has none."""
    suffix = path.suffix.lower()
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder.")
    if suffix not in RAW and (shape is not None or dtype is not None):
        raise InputError(f"{path}: shape and dtype are for raw files; this one states its own.")
    if suffix not in WITH_DATASETS and dataset is not None:
        raise InputError(f"{path}: dataset is for HDF5, .mat and .npz files; this holds one image.")
    with decoding(path):
        if path.is_dir():
            return _open_folder(path)
        if suffix in VOLUMES:
            return open_volume(path, dataset)
        if suffix in TIFF + PICTURE:
            return _open_picture(path)
        if suffix in RAW:
            return _open_raw(path, shape, dtype or "uint8")
        if suffix == ".npy":
            return array_stack(np.lib.format.open_memmap(path, mode="r"))
    raise InputError(
        f"{path}: expected a folder of slices or one of {', '.join(SUFFIXES)}. {HOW_TO_CONVERT}"
    )


def _open_raw(path: Path, shape: Sequence[int] | None, dtype: str) -> ImageStack:
    size = path.stat().st_size
    if shape is None:
        raise InputError(
            f"{path}: a raw file ({size:,} bytes) does not state its shape. Give --shape, with "
            "the slowest axis first, and --dtype unless it is uint8."
        )
    if not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)|[<>]([ui][1248]|f[48])", str(dtype)):
        raise InputError(f"dtype is {dtype!r}; expected uint8, int16, float32, >u2 or the like.")
    needed = math.prod(shape) * np.dtype(dtype).itemsize
    if size != needed:
        raise InputError(
            f"{path}: found {size:,} bytes, but {' × '.join(map(str, shape))} voxels of {dtype} "
            f"take {needed:,}. The file is truncated, or the shape or dtype is wrong."
        )
    return array_stack(np.memmap(path, dtype=dtype, mode="r", shape=tuple(shape)))


def _open_picture(path: Path, *, in_folder: bool = False) -> ImageStack:
    if path.suffix.lower() in TIFF:
        from fem_battery.geometry.images.tiff import open_tiff

        return open_tiff(path, in_folder=in_folder)

    def read() -> NDArray:
        with _bitmap(path) as picture:
            values = np.asarray(picture)
        return grey(path, values) if values.ndim == 3 else values

    with _bitmap(path) as picture:
        if (frames := getattr(picture, "n_frames", 1)) > 1:
            raise InputError(
                f"{path}: found an animation of {frames} frames. Save it as a TIFF stack, or as a "
                "folder of slices."
            )
        colours = bytes(picture.palette.palette) if picture.mode == "P" else b""
        palette = b"1-bit" if picture.mode == "1" else colours
        return whole_stack(picture.size[::-1], read, palette=palette)


@contextlib.contextmanager
def _bitmap(path: Path) -> Iterator[Any]:
    from PIL import Image

    try:
        # Pillow warns from half of its limit. We check the memory that an image needs ourselves.
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            picture = Image.open(path, formats=["PNG", "BMP"])
    except Image.DecompressionBombError:
        raise InputError(
            f"{path}: the picture is past the limit of {2 * (Image.MAX_IMAGE_PIXELS or 0):,} "
            "pixels. Save it as TIFF or .npy."
        ) from None
    with picture:
        yield picture


def _open_folder(folder: Path) -> ImageStack:
    files = sorted(_pictures(folder), key=_numbers)
    if not files:
        raise InputError(f"{folder}: the folder holds no slices ({', '.join(TIFF + PICTURE)}).")
    files = _in_order(folder, files)
    with decoding(files[0]):
        first = _open_picture(files[0], in_folder=True)
    if len(first.shape) != 2:
        raise InputError(
            f"{files[0]}: this is a stack of shape {first.shape}; name it, not its folder."
        )

    def read(file: Path) -> NDArray:
        with decoding(file):
            stack = _open_picture(file, in_folder=True)
            if stack.shape != first.shape:
                raise InputError(
                    f"{file} has shape {stack.shape}, but {files[0].name} has {first.shape}."
                )
            if stack.palette != first.palette:
                raise InputError(
                    f"{file} has another palette or bit depth than {files[0].name}, so their "
                    "labels need not mean the same. Save all the slices as 8-bit grey."
                )
            return np.array(list(stack.slices(range(first.shape[0]))))

    shape = (len(files), *first.shape)
    return ImageStack(shape, lambda indices: (read(files[i]) for i in indices), first.calibration)


def _pictures(folder: Path) -> list[Path]:
    return [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in TIFF + PICTURE and not file.name.startswith(".")
    ]


def _numbers(file: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", file.stem)]


def _in_order(folder: Path, files: list[Path]) -> list[Path]:
    """As an OME header places the slices, and otherwise as they are numbered."""
    planes: dict[str, int] = {}
    if files[0].suffix.lower() in TIFF:
        from fem_battery.geometry.images.tiff import ome_planes

        with decoding(files[0]):
            planes = ome_planes(files[0])
    if all(file.name in planes for file in files):
        files = sorted(files, key=lambda file: planes[file.name])
        for file, following in itertools.pairwise(files):
            if planes[following.name] != planes[file.name] + 1:
                raise InputError(
                    f"{folder}: the OME header has {file.name} as slice {planes[file.name]}, and "
                    f"{following.name} as {planes[following.name]}. Restore the missing slices."
                )
        return files
    listed = sorted(planes, key=planes.__getitem__)
    if listed != sorted(listed, key=lambda name: _numbers(Path(name))):
        raise InputError(
            f"{folder}: the OME header orders the slices otherwise than their names do, and the "
            f"files are not those that it lists, such as {listed[0]!r:.80}. Restore their names."
        )
    _check_names(folder, files)
    return files


def _check_names(folder: Path, files: list[Path]) -> None:
    """A lost slice, or a second series, would change the sample without a sign.

    So one of the numbers must rise evenly. The others may be anything, such as the time.
    """
    patterns = {re.sub(r"\d+", "#", file.name.lower()): file.name for file in files}
    if len(patterns) > 1:
        raise InputError(
            f"{folder}: the slices' names must differ only in their numbers, but found "
            f"{' and '.join(list(patterns.values())[:3])}. Move the other pictures away."
        )
    if len(files) == 1:
        return
    steps = np.diff(np.array([[*_numbers(file), 0] for file in files], dtype=object), axis=0)
    if ((steps == steps[0]) & (steps > 0)).all(axis=0).any():
        return
    steps = steps[:, (steps != 0).any(axis=0).argmax()]
    if (steps == 0).any():
        at = int(np.argmax(steps == 0))
        raise InputError(
            f"{folder}: {files[at].name} and {files[at + 1].name} have the same place in the "
            "stack. Keep one series of slices, numbered with whole numbers."
        )
    if (steps != steps.min()).any():
        at = int(np.argmax(steps != steps.min()))
        raise InputError(
            f"{folder}: the numbering jumps from {files[at].name} to {files[at + 1].name}. "
            "Restore the missing slices, or number them evenly."
        )
