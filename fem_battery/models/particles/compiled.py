"""A population that kernels call through its address, so that a cell compiles once for any."""

from typing import Any, NamedTuple

from numba import types

from fem_battery.support.arrays import Array, Indices
from fem_battery.support.pointers import call, entry_of
from fem_battery.support.structs import with_methods

_READ_SURFACE, _RESIDUAL, _LINEARISE, _SOLVE, _WEIGH = range(5)


@with_methods
class CompiledParticles(NamedTuple):
    """Its methods are those that ``Population`` has for a Newton step."""

    addresses: Indices  # of the entry, and of the population

    @classmethod
    def of(cls, particles: Any) -> "CompiledParticles":
        vector, matrix = types.float64[::1], types.float64[:, ::1]
        given = types.intp, types.float64, matrix, matrix, matrix, vector, vector
        return cls(entry_of(particles, _serve, *given))

    def read_surface(self, y: Array, given: Array) -> None:
        call(self.addresses[0], (self.addresses[1], _READ_SURFACE, 0.0, y, y, given, y[0], y[0]))

    def residual(self, y: Array, rate: Array, temperature: Array, flux: Array, out: Array) -> None:
        given = self.addresses[1], _RESIDUAL, 0.0, y, rate, out, temperature, flux
        call(self.addresses[0], given)

    def linearise(self, y: Array, temperature: Array, shift: float, slopes: Array) -> None:
        given = self.addresses[1], _LINEARISE, shift, y, slopes, y, temperature, temperature
        call(self.addresses[0], given)

    def solve(self, rhs: Array, flux: Array) -> None:
        call(self.addresses[0], (self.addresses[1], _SOLVE, 0.0, rhs, rhs, rhs, flux, flux))

    def weigh(self, y: Array, out: Array) -> None:
        call(self.addresses[0], (self.addresses[1], _WEIGH, 0.0, y, y, out, y[0], y[0]))


def _serve(
    particles: Any, task: int, shift: float, y: Array, x: Array, out: Array, kelvin: Array, j: Array
) -> float:
    if task == _SOLVE:
        particles.solve(out, j)
    elif task == _READ_SURFACE:
        particles.read_surface(y, out)
    elif task == _RESIDUAL:
        particles.residual(y, x, kelvin, j, out)
    elif task == _LINEARISE:
        particles.linearise(y, kelvin, shift, x)
    else:
        particles.weigh(y, out)
    return 0.0
