"""Read the arrays that we stored, which may have been damaged since."""

import contextlib
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.errors import InputError
from fem_battery.support.memory import require_memory

# What the readers of stored results raise at a file that is missing or is not as it was written.
DAMAGE = OSError, LookupError, TypeError, ValueError


def read_array(path: Path) -> NDArray:
    """That of a .npy file."""
    with _decoding(path):
        return np.array(np.lib.format.open_memmap(path, mode="r"))  # so it holds what it declares


def read_arrays(path: Path, names: Iterable[str] | None = None) -> dict[str, NDArray]:
    """Those of a .npz file, or the ones ``names``. They must fit in the free memory."""
    with _decoding(path), zipfile.ZipFile(path) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
        chosen = {name: members[name] for name in (members if names is None else names)}
        size = sum(each.file_size for each in chosen.values())
        require_memory(f"the arrays in {path.name}", size, 1, "Open it on a larger machine.")
        return {name: np.lib.format.read_array(archive.open(each)) for name, each in chosen.items()}


@contextlib.contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:  # the archive, its codecs and the headers each have their own
        raise ValueError(f"{path.name} cannot be read ({str(error)[:200]})") from None
