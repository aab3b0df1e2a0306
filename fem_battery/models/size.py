"""Refuse a model that is too large, before memory is spent on it."""

from fem_battery.support.parallel import MPI, collectively, ranks_on_machine

from fem_battery.support.errors import InputError
from fem_battery.support.memory import require_memory

_SURE_TO_FIT = 2**28  # bytes


def check_unknowns(
    what: str, unknowns: float, remedy: str, comm: MPI.Comm, *, limit: int, bytes_each: float = 0
) -> None:
    """Collective. The unknowns' bytes are taken to be shared evenly among the ranks."""
    size = f"{what} would have about {unknowns:.2g} unknowns"
    if unknowns > limit:
        raise InputError(f"{size}; the limit is {limit:,}. {remedy}")
    if unknowns * bytes_each < _SURE_TO_FIT:
        return
    ranks = ranks_on_machine(comm)
    with collectively(comm):
        require_memory(f"{size}, which", unknowns * bytes_each * ranks / comm.size, ranks, remedy)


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
