"""Let PETSc's SNES drive Newton's method, as it does for every model that Python steps.

Newton's method with a Jacobian that is kept across steps is Richardson's iteration on
G(d) = J^-1 F, and SNES is given it in that form. Each iteration then costs one call into Python.
"""

from typing import Any

from fem_battery.support.parallel import MPI, PETSc

from fem_battery.support.arrays import Array

PREFIX = "fem_battery_"
ITERATING, CONVERGED, DIVERGED = range(3)

_REASONS = PETSc.SNES.ConvergedReason
_REASONS = _REASONS.ITERATING, _REASONS.CONVERGED_SNORM_RELATIVE, _REASONS.DIVERGED_MAX_IT


def has_options() -> bool:
    """Whether the user has given PETSc any for it."""
    return any(name.startswith("snes_") for name in PETSc.Options(PREFIX).getAll())


class Snes:
    """It subtracts ``step`` from ``correction`` between iterations."""

    def __init__(self, correction: Array, step: Array, comm: MPI.Comm) -> None:
        self._step, sizes = step, (step.size, None)
        self._x = PETSc.Vec().createWithArray(correction, size=sizes, comm=comm)
        self._g = PETSc.Vec().createWithArray(step, size=sizes, comm=comm)
        self._snes = PETSc.SNES().create(comm)
        self._snes.setOptionsPrefix(PREFIX)
        self._snes.setType("nrichardson")
        self._snes.getLineSearch().setType("none")
        self._snes.setTolerances(max_it=1000)
        self._snes.setFunction(self._function, self._g)
        self._snes.setConvergenceTest(lambda *_: _REASONS[self._verdict])
        if PETSc.Options(PREFIX).getAll():  # it costs as much as ten Newton steps
            self._snes.setFromOptions()

    def iterate(self, newton: Any, t: float, shift: float) -> int:
        self._problem: tuple = newton, t, shift
        self._raised: list[BaseException] = []
        self._x.stateIncrease()  # PETSc caches norms, and cannot see NumPy write
        self._snes.solve(None, self._x)
        if self._raised:
            raise self._raised.pop()
        return self._verdict

    def close(self) -> None:
        """SNES holds our methods, a cycle that Python's collector is slow to find."""
        self._problem = ()
        for handle in (self._snes, self._x, self._g):
            handle.destroy()

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, g: PETSc.Vec) -> None:
        newton, t, shift = self._problem
        try:
            self._verdict = newton.take_step(t, shift, x.array_r)
        except BaseException as error:  # PETSc would replace it by an error code
            self._raised, self._verdict = [error], DIVERGED
        if self._verdict == DIVERGED:
            self._step.fill(0)  # SNES has its own response to a NaN
        g.stateIncrease()
