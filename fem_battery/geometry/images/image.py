"""Segmented images: one whole-number label for each voxel. Array axis i is coordinate x_i."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.files import SUFFIXES, has_slices, open_stack
from fem_battery.geometry.images.stack import ImageStack, array_stack, decoding
from fem_battery.geometry.unit_cell.shapes import check_extent
from fem_battery.options.images import Crop, ImageOptions
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import check_whole

MAX_LABELS = 32
MAX_SIDE = 2**20
MAX_ASPECT = 1000

type Source = str | Path | NDArray


@dataclass(frozen=True)
class Image:
    """A window on a 2D or 3D image, which is read on request. ``voxel_size`` is in metres."""

    name: str
    stack: ImageStack
    window: tuple[range, ...]
    voxel_size: tuple[float, ...] | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(span) for span in self.window)

    def cropped(self, spans: Sequence[slice]) -> "Image":
        window = tuple(old[new] for old, new in zip(self.window, spans, strict=True))
        return replace(self, window=window)

    def read(self, indices: Iterable[int] | None = None) -> NDArray:
        """The given slices of axis 0, or all of them."""
        along, *across = self.window
        wanted = list(along) if indices is None else [along[i] for i in indices]
        inside = tuple(slice(span.start, span.stop) for span in across)
        with decoding(self.name):
            values = np.stack([np.array(layer[inside]) for layer in self.stack.slices(wanted)])
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self.name}: found values of type {values.dtype}; expected labels.")
        return values.astype(np.uint8) if values.dtype == bool else values


def is_image(geometry: Any) -> bool:
    """Whether it is an array, is named like an image file, or is a folder of slices."""
    if not isinstance(geometry, str | os.PathLike):
        return isinstance(geometry, np.ndarray)
    path = Path(geometry)
    return has_slices(path) if path.is_dir() else path.suffix.lower() in SUFFIXES


def open_image(source: Source, options: ImageOptions) -> Image:
    """Describe an image from its header alone. A given voxel size replaces the file's own."""
    shape, dtype, voxel_size, crop = options.shape, options.dtype, options.voxel_size, options.crop
    if shape is not None:
        shape = [whole_number("shape", n, least=1) for n in listed(shape)]
    if not isinstance(source, np.ndarray):
        name, stack = str(source), open_stack(Path(source), shape, dtype)
    elif shape is None and dtype is None:
        name, stack = "the image", array_stack(source)
    else:
        raise InputError("shape and dtype are for raw files; an array has its own.")
    if len(stack.shape) not in (2, 3) or not all(0 < n <= MAX_SIDE for n in stack.shape):
        raise InputError(
            f"{name}: found shape {stack.shape}; expected 2 or 3 axes of 1 to {MAX_SIDE:,} voxels."
        )
    dimension = len(stack.shape)
    sizes = None
    if voxel_size is not None:
        sizes = _check_voxel_size("voxel size", voxel_size, dimension)
    elif stack.calibration:
        sizes = _check_voxel_size(f"{name}: the voxel size", stack.voxel_size, dimension)
        if dimension == 3 and not stack.calibration.has_spacing:
            warn(
                f"{name} gives its pixels' width, {1e6 * sizes[2]:.4g} µm, but not its slices' "
                f"spacing, which is taken as {1e6 * sizes[0]:.4g} µm. If that is wrong, give "
                "--voxel-size."
            )
    image = Image(name, stack, tuple(map(range, stack.shape)), sizes)
    return image if crop is None else image.cropped(_check_crop(crop, stack.shape))


def find_labels(values: NDArray) -> set[float]:
    """The distinct values. The search ends once there are too many for a segmented image."""
    found: set[float] = set()
    for layer in values:
        # Comparing with the few labels known so far is many times quicker than sorting.
        if sum(np.count_nonzero(layer == label) for label in found) < layer.size:
            found.update(np.unique(layer).tolist())
        if len(found) > MAX_LABELS:
            break
    return found


def check_labels(name: str, found: set[float]) -> tuple[int, ...]:
    """The labels in rising order, or an error that lists the values of an unsegmented image."""
    values = np.unique(list(found))
    if len(values) > MAX_LABELS or not all(float(value).is_integer() for value in values):
        shown = [f"{value:g}" for value in values]
        shown = shown if len(shown) <= 8 else [*shown[:5], "...", shown[-1]]
        raise InputError(
            f"{name}: this looks like a greyscale image: found at least {len(values)} distinct "
            f"values ({', '.join(shown)}). Segment it first, into at most {MAX_LABELS} "
            "whole-number labels."
        )
    return tuple(int(value) for value in values)


def whole_number(name: str, value: Any, **limits: float) -> int:
    """A 1-bit image's labels may be given as True and False."""
    return check_whole(name, int(value) if isinstance(value, bool) else value, **limits)


def listed(value: Any) -> list[Any]:
    """An option that takes one value or several."""
    several = isinstance(value, list | tuple) or np.ndim(value)
    return list(value) if several else [value]


def _check_voxel_size(name: str, value: Any, dimension: int) -> tuple[float, ...]:
    sizes = [check_extent(name, size) for size in listed(value)]
    if len(sizes) not in (1, dimension):
        raise InputError(
            f"{name} has {len(sizes)} numbers; a {dimension}D image takes 1 or {dimension}."
        )
    if max(sizes) > MAX_ASPECT * min(sizes):
        raise InputError(
            f"{name} is {sizes}; the sides may differ by a factor of {MAX_ASPECT} at most. "
            "Give them all in metres, with --voxel-size."
        )
    return tuple(sizes * (dimension // len(sizes)))


def _check_crop(crop: Crop, shape: tuple[int, ...]) -> list[slice]:
    """Python's slices, without steps, and refused where Python would silently shorten them."""
    parts = crop.split(",") if isinstance(crop, str) else listed(crop)
    if len(parts) != len(shape):
        example = ",".join(f"0:{n}" for n in shape)
        raise InputError(f"crop is {crop!r}; expected START:STOP for each axis, as in {example}.")
    spans = []
    for axis, (part, n) in enumerate(zip(parts, shape, strict=True)):
        name = f"crop of axis {axis}"
        ends = _ends(name, part)
        span = slice(*(e if e is None else whole_number(name, e, least=-n, most=n) for e in ends))
        if not range(n)[span]:
            raise InputError(f"{name} is {part!r}, which leaves none of its {n} voxels.")
        spans.append(span)
    return spans


def _ends(name: str, part: Any) -> Sequence[Any]:
    if isinstance(part, str):
        if match := re.fullmatch(r"(-?[0-9]{1,18})?\s*:\s*(-?[0-9]{1,18})?", part.strip()):
            return [end and int(end) for end in match.groups()]
    elif isinstance(part, slice) and part.step in (None, 1):
        return part.start, part.stop
    elif isinstance(part, Sequence) and len(part) == 2:
        return part
    raise InputError(f"{name} is {part!r}; expected START:STOP, such as 10:110, or : for all.")
