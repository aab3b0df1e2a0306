"""What the compiled time loop calls through addresses, whatever its type."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.pointers import call, entry_of
from fem_battery.support.structs import with_methods

_RESIDUAL, _LINEARISE, _SOLVE, _DAMPING, _WEIGH = range(5)


@with_methods
class CompiledDAE(NamedTuple):
    """Its methods are those of ``DAE``, and only kernels can call them."""

    addresses: Indices  # of the entry, and of the equations

    @classmethod
    def of(cls, equations: Any) -> "CompiledDAE":
        """``equations`` is a named tuple with the methods of ``DAE``, all fit to be compiled."""
        number, vector = types.float64, types.float64[::1]
        return cls(entry_of(equations, _serve, types.intp, number, number, vector, vector, vector))

    def residual(self, t: float, u: Array, rate: Array, out: Array) -> None:
        call(self.addresses[0], (self.addresses[1], _RESIDUAL, t, 0.0, u, rate, out))

    def linearise(self, t: float, u: Array, shift: float) -> None:
        call(self.addresses[0], (self.addresses[1], _LINEARISE, t, shift, u, u, u))

    def solve(self, rhs: Array) -> None:
        call(self.addresses[0], (self.addresses[1], _SOLVE, 0.0, 0.0, rhs, rhs, rhs))

    def damping(self, u: Array, step: Array) -> float:
        return call(self.addresses[0], (self.addresses[1], _DAMPING, 0.0, 0.0, u, step, step))

    def weigh(self, u: Array, out: Array) -> None:
        call(self.addresses[0], (self.addresses[1], _WEIGH, 0.0, 0.0, u, out, out))


@with_methods
class CompiledMeter(NamedTuple):
    addresses: Indices  # of the entry, and of the meter

    @classmethod
    def of(cls, meter: Any) -> "CompiledMeter":
        """``meter`` is a named tuple with the method of ``Meter``, fit to be compiled."""
        return cls(entry_of(meter, _read, types.float64[::1], types.float64[::1]))

    @classmethod
    def idle(cls) -> "CompiledMeter":
        """One that must not be read. A model with no meter then needs no loop of its own."""
        return cls(np.zeros(2, np.int64))

    @lean_kernel
    def read(self, u: Array, out: Array) -> None:
        call(self.addresses[0], (self.addresses[1], u, out))


@with_methods
class CompiledFollower(NamedTuple):
    """What a ``March`` tells of its progress. Its code is compiled only if there is any."""

    addresses: Indices  # of the entry, and of the follower; zeros for none

    @classmethod
    def of(cls, follower: Any) -> "CompiledFollower":
        """``follower`` is a named tuple with the method ``follow``, fit to be compiled."""
        return cls(entry_of(follower, _follow, types.intp, types.float64))

    @classmethod
    def idle(cls) -> "CompiledFollower":
        return cls(np.zeros(2, np.int64))

    def follow(self, event: int, amount: float) -> None:
        if self.addresses[0]:
            _tell(self.addresses, event, amount)


@lean_kernel
def _tell(addresses: Indices, event: int, amount: float) -> None:
    call(addresses[0], (addresses[1], event + 0, amount))


def _follow(follower: Any, event: int, amount: float) -> float:
    follower.follow(event, amount)
    return 0.0


def _read(meter: Any, u: Array, out: Array) -> float:
    meter.read(u, out)
    return 0.0


def _serve(dae: Any, task: int, t: float, shift: float, u: Array, v: Array, out: Array) -> float:
    if task == _RESIDUAL:
        dae.residual(t, u, v, out)
    elif task == _LINEARISE:
        dae.linearise(t, u, shift)
    elif task == _SOLVE:
        dae.solve(out)
    elif task == _WEIGH:
        dae.weigh(u, out)
    else:
        return dae.damping(u, v)
    return 0.0
