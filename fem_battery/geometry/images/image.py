"""Segmented images: one whole-number label for each voxel. Array axis i is coordinate x_i."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.files import SUFFIXES, has_slices, open_stack
from fem_battery.geometry.images.labels import (
    check_thresholds,
    label_list,
    listed,
    merged_particles,
    whole_number,
)
from fem_battery.geometry.images.stack import ImageStack, array_stack, decoding
from fem_battery.geometry.unit_cell.shapes import check_extent
from fem_battery.options.images import Crop, ImageOptions
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import check_flag, check_kind

MAX_SIDE = 2**20
MAX_ASPECT = 1000

type Source = str | Path | NDArray | tuple[str, ImageStack]  # the last is named, and open already


@dataclass(frozen=True)
class Image:
    """A window on a 2D or 3D image, which is read on request.

    ``window`` and ``voxel_size`` (m) are in the cell's axes, and ``order`` gives the file's axis
    for each. Grey values are split at ``thresholds``. Labels in ``outside`` are not the sample's.
    If ``kept`` is given, all other labels are particles, and are read as one.
    ``cautions`` repeat the warnings that opening it gave.
    """

    name: str
    stack: ImageStack
    window: tuple[range, ...]
    voxel_size: tuple[float, ...] | None
    order: tuple[int, ...]
    size_from_file: bool = False
    thresholds: tuple[float, ...] = ()
    outside: tuple[int, ...] = ()
    kept: tuple[int, ...] | None = None
    cautions: tuple[str, ...] = ()
    section: int = 0  # the slice of a stack that a 2D image is

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(span) for span in self.window)

    @property
    def crop(self) -> str:
        """The window, as the option that would select it from the file."""
        spans = self._in_file(self.window)
        return ",".join(f"{min(s[0], s[-1])}:{max(s[0], s[-1]) + 1}" for s in spans)

    def places(self, axis: int) -> range:
        """The voxels' numbers along one of the cell's axes: the file's, unless it is reversed."""
        span = self.window[axis]
        return span if span.step > 0 else range(len(span))

    def cropped(self, spans: Sequence[slice]) -> "Image":
        window = tuple(old[new] for old, new in zip(self.window, spans, strict=True))
        return replace(self, window=window)

    def is_boolean(self) -> bool:
        return not self.thresholds and self.stored([0]).dtype == bool

    def read(self, indices: Iterable[int] | None = None) -> NDArray:
        """The labels of the given slices of axis 0, or of all of them."""
        values = self._gathered(indices, self._segmented if self.thresholds else np.array)
        values = values.astype(np.uint8) if values.dtype == bool else values
        return values if self.kept is None else merged_particles(values, self.kept)

    def stored(self, indices: Iterable[int]) -> NDArray:
        """The same, with the values as the file has them."""
        return self._gathered(indices, np.array)

    def _in_file(self, window: Sequence[Any]) -> list[Any]:
        spans = [range(self.section, self.section + 1)] * len(self.stack.shape)
        for axis, span in zip(self.order, window, strict=True):
            spans[axis] = span
        return spans

    def _gathered(self, indices: Iterable[int] | None, convert: Callable) -> NDArray:
        first = self.window[0]
        wanted = list(first) if indices is None else [first[i] for i in indices]
        along, *across = self._in_file([wanted, *self.window[1:]])
        inside = tuple(s if s is wanted else slice(s.start, s.stop, s.step) for s in across)

        def part(layer: NDArray) -> NDArray:
            if layer.dtype.kind not in "biuf":
                raise InputError(
                    f"{self.name}: found values of type {layer.dtype}; expected labels."
                )
            return convert(layer[inside])

        with decoding(self.name):
            values = np.stack([part(layer) for layer in self.stack.slices(list(along))])
        if len(self.order) < values.ndim:
            return np.ascontiguousarray(values[0].transpose(np.subtract(self.order, 1)))
        return np.ascontiguousarray(values.transpose(self.order))

    def _segmented(self, grey: NDArray) -> NDArray:
        if np.isnan(grey).any():
            raise InputError(
                f"{self.name}: some grey values are NaN, which no threshold can place. Give them a "
                "value of their own, and name its label with --mask."
            )
        return sum((grey > level for level in self.thresholds), np.zeros(grey.shape, np.uint8))


def is_image(geometry: Any) -> bool:
    """Whether it is an array, is named like an image file, or is a folder of slices."""
    if not isinstance(geometry, str | os.PathLike):
        return isinstance(geometry, np.ndarray)
    path = Path(geometry)
    return has_slices(path) if path.is_dir() else path.suffix.lower() in SUFFIXES


def open_image(source: Source, options: ImageOptions) -> Image:
    """Describe an image from its header alone. A given voxel size replaces the file's own."""
    name, stack = _opened(source, options)
    if len(stack.shape) not in (2, 3) or not all(0 < n <= MAX_SIDE for n in stack.shape):
        raise InputError(
            f"{name}: found shape {stack.shape}; expected 2 or 3 axes of 1 to {MAX_SIDE:,} voxels."
        )
    window = tuple(map(range, stack.shape))
    if options.crop is not None:
        spans = _check_crop(options.crop, stack.shape)
        window = tuple(whole[part] for whole, part in zip(window, spans, strict=True))
    axes, cautions = list(range(len(window))), []
    through = None
    if options.through is not None:
        through = whole_number("through", options.through, least=0, most=axes[-1])
    if len(window) == 3 and min(map(len, window)) == 1:
        # An array keeps the axes that its caller gave it.
        if len(window[0]) == 1 and through != 0 and not isinstance(source, np.ndarray):
            axes = axes[1:]
        how = "read as 2D" if len(axes) == 2 else "a section"
        cautions.append(
            f"{name} is one voxel thick, so it is {how}. A section's B is not the electrode's."
        )
    sizes = _voxel_size(name, stack, options.voxel_size, len(axes), cautions)
    order = sorted(axes, key=lambda axis: axis != through)
    turned = [window[axis] for axis in order]
    if check_flag("flip", options.flip):
        turned[0] = turned[0][::-1]
    for caution in cautions:
        warn(caution)
    return Image(
        name,
        stack,
        tuple(turned),
        sizes and tuple(sizes[axes.index(axis)] for axis in order),
        tuple(order),
        size_from_file=options.voxel_size is None,
        thresholds=() if options.threshold is None else check_thresholds(options.threshold),
        outside=() if options.mask is None else label_list("mask", options.mask),
        cautions=tuple(cautions),
        section=window[0].start,
    )


def _opened(source: Source, options: ImageOptions) -> tuple[str, ImageStack]:
    if isinstance(source, tuple):
        return source
    shape, dtype, dataset = options.shape, options.dtype, options.dataset
    check_kind("dataset", dataset, str | None, "the name of an array")
    if shape is not None:
        shape = [whole_number("shape", n, least=1) for n in listed(shape)]
    if not isinstance(source, np.ndarray):
        return str(source), open_stack(Path(source), shape, dtype, dataset)
    if shape is not None or dtype is not None:
        raise InputError("shape and dtype are for raw files; an array has its own.")
    if dataset is not None:
        raise InputError("dataset is for HDF5, .mat and .npz files, and not for an array.")
    return "the image", array_stack(source)


def _voxel_size(
    name: str, stack: ImageStack, given: Any, dimension: int, cautions: list[str]
) -> tuple[float, ...] | None:
    """Along the file's last ``dimension`` axes."""
    if given is not None:
        as_stored = len(listed(given)) == len(stack.shape)
        sizes = _check_voxel_size("voxel size", given, len(stack.shape) if as_stored else dimension)
        return sizes[-dimension:]
    if not stack.calibration:
        return None
    sides = stack.calibration.sides[-dimension:]
    sizes = _check_voxel_size(f"{name}: the voxel size", sides, dimension)
    if dimension == 3 and not stack.calibration.has_spacing:
        cautions.append(
            f"{name} gives its pixels' width, {1e6 * sizes[2]:.4g} µm, but not its slices' "
            f"spacing, which is taken as {1e6 * sizes[0]:.4g} µm. If that is wrong, give "
            "--voxel-size."
        )
    return sizes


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
