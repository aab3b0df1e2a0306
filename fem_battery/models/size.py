"""Refuse a model that is too large, before memory is spent on it."""

from fem_battery.support.parallel import MPI, collectively, ranks_on_machine

from fem_battery.geometry.images.memory import available_memory
from fem_battery.support.errors import InputError

_SURE_TO_FIT = 2**28  # bytes


def check_unknowns(
    what: str, unknowns: float, *, limit: int, bytes_each: float, remedy: str, comm: MPI.Comm
) -> None:
    """Collective. The unknowns' bytes are taken to be shared evenly among the ranks."""
    size = f"{what} would have about {unknowns:.2g} unknowns"
    if unknowns > limit:
        raise InputError(f"{size}; the limit is {limit:,}. {remedy}")
    if unknowns * bytes_each < _SURE_TO_FIT:
        return
    ranks = ranks_on_machine(comm)
    with collectively(comm):
        needed, available = unknowns * bytes_each * ranks / comm.size, available_memory(ranks)
        if needed > available:
            raise InputError(
                f"{size}, which need over {needed / 1e9:.1f} GB on this machine, and "
                f"{available / 1e9:.1f} GB is available. {remedy}"
            )
