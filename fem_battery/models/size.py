"""Refuse a model that is too large, before memory is spent on it."""

from fem_battery.support.parallel import MPI, collectively

from fem_battery.support.errors import InputError
from fem_battery.support.memory import require_memory

_SURE_TO_FIT = 2**28  # bytes


def check_unknowns(
    what: str, unknowns: float, remedy: str, comm: MPI.Comm, *, limit: int, bytes_each: float = 0
) -> None:
    """With ``bytes_each`` it is collective, and takes the ranks to have equal shares."""
    if unknowns > limit:
        raise InputError(
            f"{what} would have about {unknowns:.2g} unknowns; the limit is {limit:,}. {remedy}"
        )
    if bytes_each:
        check_memory(what, unknowns / comm.size, bytes_each, remedy, comm)


def check_memory(what: str, own: float, bytes_each: float, remedy: str, comm: MPI.Comm) -> None:
    """Collective. Each rank gives its ``own`` unknowns, and each machine must hold its ranks'."""
    if (unknowns := comm.allreduce(own)) * bytes_each < _SURE_TO_FIT:
        return
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    here, ranks = machine.allreduce(own), machine.size
    machine.Free()
    where = "which" if ranks == comm.size else f"of which the {here:.2g} on one machine"
    with collectively(comm):
        size = f"{what} would have about {unknowns:.2g} unknowns, {where}"
        require_memory(size, here * bytes_each, ranks, remedy)
