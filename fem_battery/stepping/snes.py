"""Let PETSc's SNES drive Newton's method, as it does for every model that Python steps.

Newton's method with a Jacobian that is kept across steps is Richardson's iteration on
G(d) = J^-1 F, and SNES is given it in that form. Each iteration then costs one call into Python.
"""

import math
from typing import Any

from fem_battery.support.parallel import MPI, PETSc

from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, warn

PREFIX = "fem_battery_"
ITERATING, CONVERGED, DIVERGED = range(3)

# Any of these replaces the stepper's test of convergence by PETSc's.
TOLERANCES = "snes_rtol", "snes_atol", "snes_stol"
CONTROLS = "snes_max_it", "snes_max_funcs", "snes_divergence_tolerance", "snes_linesearch_damping"
_MONITORS = (
    "",
    "_short",
    "_range",
    "_ratio",
    "_residual",
    "_solution",
    "_solution_update",
    "_cancel",
)
REPORTS = (
    *(f"snes_monitor{each}" for each in _MONITORS),
    *("snes_view", "snes_view_pre", "snes_view_solution"),
    *("snes_converged_reason", "snes_linesearch_monitor"),
)
# The only values that these may have.
_FIXED = {"snes_type": ("nrichardson",), "snes_linesearch_type": ("none", "basic")}
# Older programs ran with these, so they are passed over with a warning. Any other is an error.
_PASSED_OVER = {
    "snes_type": ("ncg", "qn"),
    "snes_linesearch_type": ("cp", "secant", "l2", "bisection"),
}

_REASON = PETSc.SNES.ConvergedReason
_REASONS = _REASON.ITERATING, _REASON.CONVERGED_SNORM_RELATIVE, _REASON.DIVERGED_MAX_IT


def has_options() -> bool:
    """Whether the user has given PETSc any that SNES can honour. The rest are refused by name."""
    return bool(_sorted_options()[0])


def _sorted_options() -> tuple[dict[str, str], dict[str, str]]:
    """Those that are honoured, and those that are refused."""
    honoured, refused = {}, {}
    for name, value in PETSc.Options(PREFIX).getAll().items():
        if name in (*TOLERANCES, *CONTROLS, *REPORTS) or value in _FIXED.get(name, ()):
            honoured[name] = value
        elif name.startswith(("snes_", "npc_", "ksp_", "pc_")):
            refused[name] = value
            _refuse(name, value)
    return honoured, refused


def _refuse(name: str, value: str) -> None:
    if name in _FIXED:
        cause = (
            f"It is {value!r}, and can only be {_FIXED[name][0]!r}. That is Newton's method here: "
            "the time stepper keeps the Jacobian and damps the steps."
        )
        if value not in _PASSED_OVER[name]:
            raise InputError(f"-{PREFIX}{name} is refused. {cause}")
    else:
        cause = (
            f"SNES takes {', '.join((*TOLERANCES, *CONTROLS))}, and its monitors. Each linear "
            f"solver has a prefix of its own, such as {PREFIX}fields_."
        )
    warn(f"-{PREFIX}{name} is refused, and the run goes on without it. {cause}")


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
        self._snes.setTolerances(max_it=100)
        self._snes.setFunction(self._function, self._g)
        self._snes.setConvergenceTest(lambda *_: self._reason)
        self._given, refused = _sorted_options()
        if self._given:  # reading them costs as much as ten Newton steps
            self._read_options(refused)

    def iterate(self, newton: Any, t: float, shift: float) -> int:
        self._problem: tuple = newton, t, shift
        self._raised: list[BaseException] = []
        self._x.stateIncrease()  # PETSc caches norms, and cannot see NumPy write
        self._snes.solve(None, self._x)
        if self._raised:
            raise self._raised.pop()
        return CONVERGED if self._reason > 0 else DIVERGED

    def close(self) -> None:
        """SNES holds our methods, a cycle that Python's collector is slow to find."""
        self._problem = ()
        for handle in (self._snes, self._x, self._g):
            handle.destroy()

    def _read_options(self, hidden: dict[str, str]) -> None:
        database = PETSc.Options(PREFIX)
        try:
            for name in hidden:
                del database[name]
            self._snes.setFromOptions()
        except PETSc.Error as error:
            self.close()
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise InputError(f"PETSc refuses the options {self._given}: {cause}") from None
        finally:
            for name, value in hidden.items():
                database[name] = value

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, g: PETSc.Vec) -> None:
        newton, t, shift = self._problem
        try:
            self._reason = _REASONS[newton.take_step(t, shift, x.array_r)]
            if self._given and newton.state.size < math.inf:
                self._reason = self._judge(newton)
        except BaseException as error:  # PETSc would replace it by an error code
            self._raised, self._reason = [error], _REASONS[DIVERGED]
        if self._reason < 0:
            self._step.fill(0)  # SNES has its own response to a NaN
        g.stateIncrease()

    def _judge(self, newton: Any) -> int:
        """PETSc's default test, of the parts that the user has asked for.

        G is both the function and the next step, and the solution is the whole state.
        """
        snes, count, reason = self._snes, newton.state.count, self._reason
        state = newton.trial if count > 1 else newton.predicted
        size, whole = (math.sqrt(newton.ranks.total(v @ v)) for v in (self._step, state))
        if count == 1:
            self._first = size
        if self._given.keys() & TOLERANCES:
            reason = _REASON.ITERATING
            relative, absolute, of_state, _ = snes.getTolerances()
            if newton.norm(self._step) < newton.state.size:
                pass  # a damped step cannot be the last
            elif size < absolute:
                reason = _REASON.CONVERGED_FNORM_ABS
            elif count > 1 and size <= relative * self._first:
                reason = _REASON.CONVERGED_FNORM_RELATIVE
            elif size < of_state * whole:
                reason = _REASON.CONVERGED_SNORM_RELATIVE
        if reason == _REASON.ITERATING:
            if 0 <= snes.getMaxFunctionEvaluations() <= count:
                return _REASON.DIVERGED_FUNCTION_COUNT
            growth = snes.getDivergenceTolerance()
            asked = self._given.keys() & {*TOLERANCES, "snes_divergence_tolerance"}
            if asked and count > 1 and 0 < growth * self._first < size:
                return _REASON.DIVERGED_DTOL
        return reason
