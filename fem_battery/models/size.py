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
