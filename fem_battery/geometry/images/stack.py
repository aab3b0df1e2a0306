"""An image of any format that has been opened but not read, and what the formats' readers share."""

import contextlib
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from numpy.typing import NDArray

from fem_battery.support.errors import InputError

# ImageJ also writes "pixel", and "inch" for a file that came with a printer's resolution.
_METRES = {
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-9),
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1e-6),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e-3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e-2),
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
}


def metres(unit: object) -> float:
    """The length of a unit that a file names, or 0 if it is none that an image is measured in."""
    return _METRES.get(str(unit).lower().removesuffix("s"), 0.0)


@dataclass(frozen=True)
class Calibration:
    """A voxel's sides along z, y and x, in metres. The first is a guess unless ``has_spacing``."""

    sides: tuple[float, ...]
    has_spacing: bool


@dataclass(frozen=True)
class ImageStack:
    """``slices(indices)`` yields those slices of axis 0.

    Equal values in two files stand for the same colour if the files have the same ``palette``.
    """

    shape: tuple[int, ...]
    slices: Callable[[Sequence[int]], Iterator[NDArray]]
    calibration: Calibration | None = None
    palette: bytes = b""


def whole_stack(
    shape: tuple[int, ...],
    read: Callable[[], NDArray],
    calibration: Calibration | None = None,
    palette: bytes = b"",
) -> ImageStack:
    """The stack of an image that ``read`` decodes, or maps into memory, all at once."""
    return ImageStack(shape, lambda indices: map(read().__getitem__, indices), calibration, palette)


def array_stack(array: NDArray, calibration: Calibration | None = None) -> ImageStack:
    return whole_stack(array.shape, lambda: array, calibration)


@contextlib.contextmanager
def decoding(path: Path | str) -> Iterator[None]:
    """Turn whatever a decoder raises, and the damage that tifffile only logs, into InputError."""
    complaints = []

    def record(entry: logging.LogRecord) -> bool:
        # Any other tag can be spared, but 270 holds the axes and the calibration.
        if entry.levelno >= logging.ERROR or "TiffTag 270 " in entry.getMessage():
            complaints.append(re.sub(r"<[^>]*>\s*", "", entry.getMessage()))
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(record)
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it.") from None
    except Exception as error:  # each codec has exceptions of its own
        complaints.append(str(error) or type(error).__name__)
    finally:
        logger.removeFilter(record)
    if complaints:
        found = f" Found {Path(path).stat().st_size:,} bytes." if Path(path).is_file() else ""
        raise InputError(
            f"{path}: the file is truncated, damaged or of another format ({complaints[0]:.200})."
            f"{found} Copy or export it again."
        )


def grey(path: Path, channels: NDArray) -> NDArray:
    """The one value of each pixel of a grey picture that was saved in colour."""
    colour = channels[..., : 3 if channels.shape[-1] > 2 else 1]  # without opacity
    if (colour != colour[..., :1]).any():
        raise InputError(
            f"{path}: found a colour image with {channels.shape[-1]} channels. Save it with one "
            "label for each voxel, as 8-bit grey, indexed colour or .npy."
        )
    if (colour == colour.flat[0]).all() and (channels[..., -1] != channels[0, 0, -1]).any():
        raise InputError(
            f"{path}: found one colour, whose opacity varies. Save the labels as grey values."
        )
    return colour[..., 0]
