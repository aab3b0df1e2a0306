"""GMRES for coupled diffusion equations, with two levels: each field alone, then all together.

The second level is a few hat functions of x for each field, and the shared unknowns. It carries the
coupling between the fields, which is strong only for smooth changes. With B the fields' own solvers
and Q the solve in those functions, the preconditioner is B + Q (1 - J B). The residual that a solve
leaves is orthogonal to the functions, so whatever balance they can test for holds to rounding.
"""

import weakref
from collections.abc import Sequence

from fem_battery.support.parallel import MPI, PETSc

import numpy as np
from scipy.linalg import lapack

from fem_battery.numerics.field_solvers import BlockSolver
from fem_battery.numerics.fluxes import Piece, Places, hat
from fem_battery.numerics.petsc_options import set_up
from fem_battery.numerics.slots import Field, Slots
from fem_battery.numerics.solvers import solver_of
from fem_battery.numerics.vectors import combine
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel

COARSE_ELEMENTS = 8  # for each field
MAX_ITERATIONS = 200
# GMRES keeps a vector for each iteration since it restarted, and a large problem can spare few.
_RESTARTS, _LARGE = (50, 10), 1_000_000
# The weight of a copy in the norm. It is not zero, so that GMRES's vectors carry the copies along.
_NEGLIGIBLE = 2.0**-100
# Beyond this shift a solve finds the rates from the potentials, and so must be tighter.
_INSTANT, _INSTANT_TOLERANCE = 1e12, 1e-3


class TwoLevelSolver:
    """``blocks`` has a solver for each field with nodes that are not shared."""

    def __init__(self, slots: Slots, blocks: Sequence[BlockSolver], prefix: str) -> None:
        self.slots, self.blocks, self.comm = slots, blocks, slots.comm
        self.places, self._count = coarse_places(slots)
        self.solves = self.iterations = 0
        self._tolerance = min(each.tolerance for each in blocks)
        self._x, self._product, self._weights = np.zeros((3, slots.count))
        self.work = self._x, self._product
        self.pieces: Sequence[Piece] = []
        # PETSc would hold this object where Python's collector cannot see it.
        sizes = [(slots.count, None)] * 2
        PETSc.garbage_cleanup(self.comm)
        operator = PETSc.Mat().createPython(sizes, _Operator(self), comm=self.comm)
        self._z, self._b = operator.createVecs()
        self._krylov = solver_of(operator, prefix)
        restart = _RESTARTS[self.comm.allreduce(slots.size) > _LARGE]
        settings = {"ksp_gmres_restart": restart, "ksp_max_it": MAX_ITERATIONS}
        self._krylov.setTolerances(rtol=self._tolerance)
        set_up(self._krylov, {"ksp_type": "gmres", "pc_type": "none", **settings})
        self._tolerance = self._krylov.rtol  # the user's, if there is one

    def update(self, pieces: Sequence[Piece], shift: float, loosest: float = 1.0) -> None:
        """The Jacobian is now the sum of these. ``loosest`` limits GMRES's tolerance for it."""
        self.pieces, matrix = pieces, np.zeros((self._count + 1,) * 2)
        for piece in pieces:
            piece.add_coarse(self.places, matrix)
        self.comm.Allreduce(MPI.IN_PLACE, matrix)
        matrix = matrix[:-1, :-1]
        self._usable = bool(np.isfinite(matrix).all())
        if not self._usable:  # the blocks' set-up would raise
            return
        self._row_scale = 1 / abs(matrix).max(axis=1)
        self._factors = lapack.dgetrf(self._row_scale[:, None] * matrix)[:2]
        self._krylov.rtol = min(
            self._tolerance, loosest, _INSTANT_TOLERANCE if shift > _INSTANT else 1
        )
        for block in self.blocks:
            block.update(pieces, shift)

    def solve(self, rhs: Array, weights: Array) -> None:
        """Replace the state ``rhs`` by the solution, or by NaN. GMRES minimises weights × error."""
        if not self._usable:
            rhs[:] = np.nan
            return
        x, product, krylov = self._x, self._product, self._krylov
        self.slots.insert(weights, self._weights, _NEGLIGIBLE)
        wanted = self._tested(self.slots.insert(rhs, product))
        self._precondition(self._b.array_w)
        self._b.stateIncrease()
        krylov.solve(self._b, self._z)
        self.solves += 1
        self.iterations += krylov.its + 1
        for block in self.blocks:
            block.served(krylov.its + 1 if krylov.is_converged else None)
        if not krylov.is_converged:
            rhs[:] = np.nan
            return
        np.divide(self._z.array_r, self._weights, out=x)
        self._correct(wanted, x)
        self.slots.extract(x, rhs)

    def multiply(self, x: Array, out: Array) -> Array:
        """On the slots. What belongs to other ranks' rows is left in the copies."""
        out.fill(0.0)
        for piece in self.pieces:
            piece.add_product(x, out)
        return out

    def apply(self, weighted: Array, out: Array) -> None:
        """The preconditioned matrix, in weighted unknowns."""
        self.multiply(np.divide(weighted, self._weights, out=self._x), self._product)
        self._precondition(out)

    def _precondition(self, out: Array) -> None:
        """From the residual in ``_product``, write the weighted change."""
        residual, x = self._product, self._x
        wanted = self._tested(residual)
        x[self.slots.shared] = 0
        for block in self.blocks:
            field = block.field
            field.part.graph.halo.add_back(residual[field.slots])
            block.solve(residual[field.own], x[field.slots])
        self._correct(wanted, x)
        np.multiply(x, self._weights, out=out)

    def _correct(self, wanted: Array, x: Array) -> None:
        """Add the hats to x that make J x test as ``wanted``."""
        left = self._tested(self.multiply(x, self._product))
        combine(1.0, wanted, -1.0, left, left)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, left)
        left[:-1] = lapack.dgetrs(*self._factors, self._row_scale * left[:-1])[0]
        _add_hats(self.places, left, x)

    def _tested(self, residual: Array) -> Array:
        """This rank's share of each function's test."""
        _test(self.places, residual, sums := np.zeros(self._count + 1))
        return sums


class _Operator:
    def __init__(self, solver: TwoLevelSolver) -> None:
        self.solver = weakref.proxy(solver)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solver.apply(x.array_r, y.array_w)


def coarse_places(slots: Slots) -> tuple[Places, int]:
    """Each slot's place among the functions, of which the shared unknowns are the first."""
    places, count = np.zeros(slots.count, np.float32), slots.names.size
    for field in slots.fields:
        if (peaks := _peaks(field, slots.comm)).size:
            x = field.part.x.round(12)
            places[field.slots] = count + np.interp(x, peaks, np.arange(peaks.size))
            count += peaks.size
    places[slots.shared] = slots.hub
    return places, count


def _peaks(field: Field, comm: MPI.Comm) -> Array:
    """Each hat peaks at a node, so they are independent however few the nodes."""
    x = np.unique(field.part.x[: field.part.graph.owned].round(12))
    low, high = (
        comm.allreduce(x.min(initial=np.inf), MPI.MIN),
        comm.allreduce(x.max(initial=0), MPI.MAX),
    )
    if low == np.inf:
        return x
    peaks = np.append(x, np.inf)[x.searchsorted(np.linspace(low, high, COARSE_ELEMENTS + 1))]
    comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MIN)
    return np.unique(peaks)


@lean_kernel
def _test(places: Places, residual: Array, out: Array) -> None:
    """Neighbouring slots mostly lie between the same two peaks, so their sums stay in registers."""
    number, whole, moment = 0, 0.0, 0.0
    for i in range(places.size):
        n, s = hat(places[i])
        if n != number:
            out[number] += whole - moment
            out[number + 1] += moment
            number, whole, moment = n, 0.0, 0.0
        whole += residual[i]
        moment += s * residual[i]
    out[number] += whole - moment
    out[number + 1] += moment


@lean_kernel
def _add_hats(places: Places, amounts: Array, x: Array) -> None:
    for i in range(places.size):
        n, s = hat(places[i])
        first = amounts[np.uintp(n)]
        x[i] += first + s * (amounts[np.uintp(n + 1)] - first)
