"""Reductions over the ranks, in a form that a compiled loop can use when there is only one."""

from typing import Any, NamedTuple

from fem_battery.support.parallel import MPI

from fem_battery.support.arrays import Array
from fem_battery.support.structs import with_methods


@with_methods
class OneRank(NamedTuple):
    size: int = 1

    def total(self, value: Any) -> Any:
        return value

    def greatest(self, value: float) -> float:
        return value

    def add_up(self, values: Array) -> None:
        pass


class ManyRanks(NamedTuple):
    comm: MPI.Comm

    def total(self, value: Any) -> Any:
        return self.comm.allreduce(value)

    def greatest(self, value: float) -> float:
        return self.comm.allreduce(value, MPI.MAX)

    def add_up(self, values: Array) -> None:
        values[:] = self.comm.allreduce(values)


type Ranks = OneRank | ManyRanks


def ranks_of(comm: MPI.Comm) -> Ranks:
    return OneRank() if comm.size == 1 else ManyRanks(comm)
