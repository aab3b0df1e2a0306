"""TIFF files, with the axes and the calibration that ImageJ or OME recorded.

A slice is a page. OME's description is read here and not by tifffile, which would open the other
files that it names, and set aside memory for as many planes as it claims.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from numpy.typing import NDArray

from fem_battery.geometry.images.stack import (
    Calibration,
    ImageStack,
    array_stack,
    grey,
    metres,
    whole_stack,
)
from fem_battery.support.errors import InputError, warn

MAX_PAGE = 2**30  # pixels; a page is decoded whole, however little of it a crop keeps
# tifffile calls the first axis of any array "channels" unless it is told otherwise. More than
# this many are thus slices.
_MOST_CHANNELS = 8


def open_tiff(path: Path, *, in_folder: bool = False) -> ImageStack:
    """The header of a slice ``in_folder`` may describe the whole stack."""
    with tifffile.TiffFile(path, is_ome=False) as file:
        pages = [page.aspage() for page in file.pages]
        pages = [page for page in pages if not page.is_reduced]  # thumbnails
        _check_pages(path, pages)
        first = pages[0]
        ome = _ome_images(first)
        promised = _promised_slices(path, file, first, ome)
        calibration = _calibration(file, first, ome, is_stack=promised > 1 and not in_folder)
        if len(pages) == 1 and file.is_shaped:
            if first.axes == "SYX":  # as tifffile used to store an array of three or four slices
                return array_stack(first.asarray())
            if "S" not in first.axes and (series := file.series[0]).ndim == 3 and promised == 1:
                return array_stack(series.asarray())  # one voxel thick, it keeps its three axes
        if len(pages) < promised and not in_folder:
            if len(pages) > 1 or file.series[0].size != promised * first.size:
                others = "; if the rest are files beside it, name their folder" if ome else ""
                raise ValueError(f"its header promises {promised} slices{others}")
            # ImageJ describes only the first slice of a stack that is larger than 4 GB.
            mapped = tifffile.memmap(path, mode="r")
            return whole_stack(mapped.shape, lambda: mapped, calibration)
        numbers = [page.index for page in pages]
        if len(ome) == 1 and len(numbers) > 1:
            numbers = _ome_order(first, numbers, promised)
        shape = tuple(n for n, axis in zip(first.shape, first.axes, strict=True) if axis != "S")
        colours = b"" if first.colormap is None else first.colormap.tobytes()
        palette = colours + b"1-bit" if first.bitspersample == 1 else colours

    def slices(indices: Sequence[int]) -> Iterator[NDArray]:
        with tifffile.TiffFile(path, is_ome=False) as file:
            for page in (file.pages[numbers[i]] for i in indices):
                values, samples = page.asarray(), page.axes.find("S")
                yield values if samples < 0 else grey(path, np.moveaxis(values, samples, -1))

    if len(numbers) == 1:
        return whole_stack(shape, lambda: next(slices([0])), calibration, palette)
    return ImageStack((len(numbers), *shape), slices, calibration, palette)


def _check_pages(path: Path, pages: list[Any]) -> None:
    if not pages:
        raise ValueError("it holds no slices")
    first, size = pages[0], path.stat().st_size
    if math.prod(first.shape) > MAX_PAGE:
        raise InputError(
            f"{path}: a slice has {' × '.join(map(str, first.shape))} pixels; the limit is "
            f"{MAX_PAGE:,}. Save a part of it."
        )
    for number, page in enumerate(pages):
        if page.shape != first.shape:
            raise InputError(
                f"{path}: slice {number} has shape {page.shape}, but slice 0 has {first.shape}."
            )
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > size:
            raise ValueError(f"only {number} slices are whole")
    if first.compression in (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG):
        warn("The image is compressed as JPEG, which alters labels. Save it with LZW or deflate.")


def _ome_images(first: Any) -> list[dict[str, str]]:
    """The sizes and the calibration of each image that an OME header describes."""
    if not first.is_ome:
        return []
    header = ElementTree.fromstring(first.description)
    return [pixels.attrib for pixels in header.iterfind(".//{*}Pixels")]


def _ome_order(first: Any, numbers: list[int], planes: int) -> list[int]:
    """The page of each slice, as ``TiffData`` places them. Only one of z, t and c is not 1."""
    placed: dict[int, int] = {}
    for data in ElementTree.fromstring(first.description).iterfind(".//{*}TiffData"):
        start = _first_plane(data)
        usual = data.get("NumPlanes", 1 if "IFD" in data.attrib else 0)
        count = int(data.get("PlaneCount", usual)) or planes
        placed |= {start + i: int(data.get("IFD", 0)) + i for i in range(min(count, planes))}
    if not placed:
        return numbers
    order = [placed.get(plane, -1) for plane in range(planes)]
    if len(set(order) & set(numbers)) < planes:
        raise ValueError(f"its TiffData does not give each of the {planes} slices a page")
    return order


def ome_planes(path: Path) -> dict[str, int]:
    """The slice that each file holds, by its name, if this one's OME header says."""
    with tifffile.TiffFile(path, is_ome=False) as file:
        if not file.pages.first.is_ome:
            return {}
        header = ElementTree.fromstring(file.pages.first.description)
    return {
        each.attrib["FileName"]: _first_plane(data)
        for data in header.iterfind(".//{*}TiffData")
        for each in data.iterfind("{*}UUID[@FileName]")
    }


def _first_plane(data: ElementTree.Element) -> int:
    return sum(int(data.get(f"First{axis}", 0)) for axis in "ZTC")


def _promised_slices(path: Path, file: Any, first: Any, ome: list[dict[str, str]]) -> int:
    """How many slices the header speaks of. They must be one stack, with one value a voxel."""
    samples = first.samplesperpixel
    if ome:
        images = [{axis: int(image[f"Size{axis}"]) for axis in "TZC"} for image in ome]
        images = [{**image, "C": max(image["C"] // samples, 1)} for image in images]
    elif facts := file.imagej_metadata:
        keys = {"T": "frames", "Z": "slices", "C": "channels"}
        images = [{axis: facts.get(key, 1) for axis, key in keys.items()}]
        if max(images[0].values()) == 1 and samples == 1:
            images[0]["Z"] = facts.get("images", 1)
    else:
        wholes = [series for series in file.series if not series.keyframe.is_reduced]
        images = [
            {
                f"{axis}{i}" if axis == "Q" else axis: n  # Q is an axis of unknown meaning
                for i, (axis, n) in enumerate(zip(series.axes, series.shape, strict=True))
                if axis not in first.axes
            }
            for series in (wholes if file.is_shaped else wholes[:1])
        ]
    counts = [math.prod(image.values()) for image in images]
    # Slices that were appended one by one make a stack, but several whole stacks do not.
    if len(images) > 1 and max(counts) > 1:
        raise InputError(
            f"{path}: found {len(images)} separate images, one of {max(counts)} slices; expected "
            "one 2D or 3D image. Save the one that you want by itself."
        )
    extents = {axis: n for axis, n in images[0].items() if n > 1}
    if len(extents) > 1 or 1 < extents.get("C", 1) <= _MOST_CHANNELS:
        names = {"T": "times", "Z": "slices", "C": "channels"}
        found = " × ".join(f"{n} {names.get(axis, 'planes')}" for axis, n in extents.items())
        raise InputError(
            f"{path}: found {found}; expected one 2D or 3D image. Save one channel at one time, "
            "with its slices along z."
        )
    return counts[0]


def _calibration(
    file: Any, first: Any, ome: list[dict[str, str]], *, is_stack: bool
) -> Calibration | None:
    """Where the spacing of the slices is not given, it is taken as the width of a pixel."""
    lengths: list[Any]
    if ome:
        lengths = [ome[0].get(f"PhysicalSize{axis}", 0) for axis in "ZYX"]
        units = [ome[0].get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
        has_spacing = "PhysicalSizeZ" in ome[0]
    elif facts := file.imagej_metadata:
        across, down = (1 / n if n else 0.0 for n in first.resolution)
        if first.resolutionunit == tifffile.RESUNIT.CENTIMETER and facts.get("unit") == "um":
            across, down = 1e4 * across, 1e4 * down  # the one pair of units that ImageJ converts
        # ImageJ leaves out a stack's spacing if it is 1 unit, as it is until someone sets it.
        lengths = [facts.get("spacing", float(is_stack)), down, across]
        units = [facts.get(key, facts.get("unit")) for key in ("zunit", "yunit", "unit")]
        has_spacing = "spacing" in facts or lengths[0] == across
    else:
        return None
    z, y, x = (
        abs(float(length)) * metres(unit) for length, unit in zip(lengths, units, strict=True)
    )
    if not all(0 < side < math.inf for side in (z or x, y, x)):
        return None
    return Calibration((z or x, y, x), has_spacing and z > 0)
