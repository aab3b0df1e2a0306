"""The folder in which compiled kernels and forms are kept between runs."""

import atexit
import functools
import os
import shutil
import tempfile
from pathlib import Path

from fem_battery.support.errors import warn


@functools.cache
def cache_folder() -> Path:
    """``fem_battery`` in the user's cache; or, if that cannot be written, a folder for this run."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "fem_battery")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        warn(
            f"{folder} cannot be written ({error.strerror}), so every run compiles its kernels "
            "again. To keep them, set XDG_CACHE_HOME to a folder that can."
        )
        folder = Path(tempfile.mkdtemp(prefix="fem_battery-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
