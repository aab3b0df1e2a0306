"""Read arrays that ranks saved, each with names for its columns, on any number of ranks.

Every file is read by one rank. If the columns are shared out as they were, that is all. Otherwise
each name has a home rank, which is told its values, and asked for them by whoever now wants them.
"""

from collections.abc import Callable, Sequence
from pathlib import Path

from fem_battery.support.parallel import MPI, collectively

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.parts import find
from fem_battery.support.arrays import Indices
from fem_battery.text.archives import read_arrays


def read_columns(
    paths: Sequence[Path],
    keys: tuple[str, str],
    wanted: Indices,
    comm: MPI.Comm,
    rename: Callable[[Indices], Indices] = np.asarray,
) -> NDArray | None:
    """``values[:, i]`` for each wanted name; None on every rank if any is missing. Collective.

    The .npz files have the names and the values under these ``keys``.
    """
    with collectively(comm):
        parts = [_read(path, *keys) for path in paths[comm.rank :: comm.size]]
    names = rename(np.concatenate([wanted[:0], *(each for each, _ in parts)]))
    if comm.allreduce(len(parts) == 1 and np.array_equal(names, wanted), MPI.LAND):
        return parts[0][1]
    kinds = {(len(each), each.shape[2:], each.dtype) for _, each in parts}
    if len(kinds := set().union(*comm.allgather(kinds))) > 1:
        raise ValueError("its files differ in shape")
    ((count, trailing, dtype),) = kinds

    offered, asked = _Errand(names, comm), _Errand(wanted, comm)
    places = find(
        np.concatenate(offered.deliver(names)), np.concatenate(questions := asked.deliver(wanted))
    )
    if comm.allreduce(bool((places < 0).any()), MPI.LOR):
        return None
    answers = np.split(places, np.cumsum([each.size for each in questions])[:-1])
    found, none = np.empty((count, wanted.size, *trailing), dtype), np.zeros((0, *trailing), dtype)
    for i, row in enumerate(found):
        at_home = np.concatenate(offered.deliver(np.concatenate([none, *(v[i] for _, v in parts)])))
        row[asked.order] = np.concatenate(comm.alltoall([at_home[each] for each in answers]))
    return found


class _Errand:
    """The way from a list of names to their homes."""

    def __init__(self, names: Indices, comm: MPI.Comm) -> None:
        homes, self._comm = names % comm.size, comm
        self.order = np.argsort(homes, kind="stable")
        self._ends = np.cumsum(np.bincount(homes, minlength=comm.size))[:-1]

    def deliver(self, values: NDArray) -> list[NDArray]:
        """Send one value for each name, and receive what each rank has for this one."""
        return self._comm.alltoall(np.split(values[self.order], self._ends))


def _read(path: Path, names: str, values: str) -> tuple[Indices, NDArray]:
    named, saved = read_arrays(path, (names, values)).values()
    if named.dtype.kind != "i" or saved.shape[1:2] != named.shape:
        raise ValueError(f"{path.name} does not have one name for each column")
    return named, saved
