"""Refuse work that will not fit in memory, before any is spent on it."""

import contextlib
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from fem_battery.support.errors import TooLarge

# By a control group's controller, which version 2 leaves blank: its folder and its limit's file.
_GROUPS = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}
_PROCESS_LIMITS = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}


def available_memory(ranks: int = 1) -> float:
    """The bytes that ``ranks`` processes on this machine may still take together."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [_reported("meminfo", "MemAvailable") or total, *_group_limits()]
    for kind, used in _PROCESS_LIMITS.items():
        if (each := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(ranks * (each - _reported("self/status", used)))
    return min(limits)


def require_memory(what: str, needed: float, ranks: int, remedy: str) -> None:
    """``needed`` is in bytes, for all the ``ranks`` on this machine. ``what`` is a plural."""
    if needed > (available := available_memory(ranks)):
        raise TooLarge(
            f"{what} need about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is "
            f"available. {remedy}"
        )


def _reported(file: str, key: str) -> float:
    """A figure of Linux's in bytes, or 0 on other systems."""
    try:
        return 1024 * float(Path("/proc", file).read_text().split(f"{key}:")[1].split()[0])
    except (OSError, IndexError):
        return 0


def _group_limits() -> Iterator[float]:
    """Containers and Slurm limit a control group: ours, or one that holds it."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _GROUPS:
                root, file = _GROUPS[controller]
                for folder in (Path(group), *Path(group).parents):
                    with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                        yield float(Path(f"{root}{folder}", file).read_text())
