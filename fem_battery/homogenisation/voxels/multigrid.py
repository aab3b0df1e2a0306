"""Conjugate gradients and aggregation multigrid for the voxel stencil, in PETSc.

The finest level is the matrix-free stencil. The others are PETSc matrices under PCMG, and together
they have about a sixth as many rows.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

from fem_battery.support.parallel import PETSc

import numpy as np
from numpy.typing import NDArray

from fem_battery.homogenisation.voxels.stencil import VoxelStencil
from fem_battery.numerics.aggregates import COARSE_SCALE, aggregates, block_mask, doublings
from fem_battery.support.arrays import Array
from fem_battery.support.errors import SolverError
from fem_battery.support.jit import kernel

# A periodic problem fixes chi only up to constants. This share of the diagonal, added to the
# preconditioner alone, lets the coarsest matrix be factored.
SHIFT = 1e-12
COARSEST_ROWS = 1000
MAX_ITERATIONS = 500
_BEST_RATE = 0.05  # one lucky step must not end the iteration

type Progress = Callable[[float], None]


class Multigrid:
    """Solves for chi on one stencil. Use ``multigrid``, which frees the PETSc objects."""

    def __init__(self, stencil: VoxelStencil, keep: Callable[[Any], Any]) -> None:
        self.stencil, self.iterations = stencil, 0
        self._aggregate, matrices, interpolations = _coarsen(stencil, keep)
        self._coarse = keep(_w_cycle(matrices, interpolations))
        self._coarse_x, self._coarse_b = map(keep, matrices[0].createVecs())

    def solve(self, axis: int, tolerance: float, progress: Progress) -> Array:
        """chi for a unit gradient along ``axis``, with B_ii to a relative error near ``tolerance``.

        B_ii is the energy that conjugate gradients minimise. Its falls shrink geometrically, so
        the last two tell how far it has still to go.
        """
        residual, energy = self.stencil.load(axis)
        energy = self.stencil.slab.comm.allreduce(energy)
        return self._minimise(residual, energy, tolerance, progress, f"along axis {axis}")

    def solve_for(self, load: Array, tolerance: float) -> Array:
        """The field under a source, which is overwritten. Its energy falls from zero."""
        return self._minimise(load, 0.0, tolerance, lambda _: None, "in the solid")

    def _minimise(
        self, residual: Array, energy: float, tolerance: float, progress: Progress, which: str
    ) -> Array:
        stencil, own, total = self.stencil, self.stencil.own, self.stencil.slab.comm.allreduce
        chi, direction, correction = stencil.zeros(), stencil.zeros(), stencil.zeros()
        product = correction[own]  # the two are never needed at once
        least = 1e-13 * energy  # rounding hides any smaller energy
        previous = fall = energy or math.inf
        for self.iterations in range(1, MAX_ITERATIONS + 1):
            self._precondition(residual, correction)
            excess = total(residual @ correction[own])
            if excess <= tolerance * least:
                return chi
            _update(direction, excess / previous, 1.0, correction)
            stencil.share(direction)
            stencil.multiply(direction, product)
            step = excess / total(direction[own] @ product)
            _update(chi, 1.0, step, direction)  # which includes the other ranks' part
            _update(residual, 1.0, -step, product)
            rate = min(max(step * excess / fall, _BEST_RATE), 0.9)
            fall, previous = step * excess, excess
            energy -= fall
            error = fall * rate / (1 - rate) / max(abs(energy), least)
            if error <= tolerance:
                return chi
            progress(math.log(min(error, 1), tolerance))
        raise SolverError(
            f"The cell problem {which} did not converge in {MAX_ITERATIONS} iterations: "
            f"the error is about {error:.0e}. Try a smaller contrast of conductivities."
        )

    def _precondition(self, residual: Array, correction: Array) -> None:
        """Smooth, correct on the coarse levels, and smooth in reverse order, for symmetry."""
        stencil = self.stencil
        correction[:] = 0
        stencil.relax(correction, residual, backwards=False)
        stencil.share(correction)
        stencil.restrict(correction, residual, self._aggregate, self._coarse_b.array_w)
        self._coarse.solve(self._coarse_b, self._coarse_x)
        _interpolate(self._aggregate, self._coarse_x.array_r, correction[stencil.own])
        stencil.share(correction)
        stencil.relax(correction, residual, backwards=True)


@contextlib.contextmanager
def multigrid(stencil: VoxelStencil) -> Iterator[Multigrid]:
    """In parallel, petsc4py puts off freeing what Python drops, so free it here."""
    with contextlib.ExitStack() as stack:

        def keep(item: Any) -> Any:
            stack.callback(item.destroy)
            return item

        yield Multigrid(stencil, keep)


def _coarsen(
    stencil: VoxelStencil, keep: Callable
) -> tuple[NDArray, list[PETSc.Mat], list[PETSc.Mat]]:
    """Each voxel's aggregate, the coarse matrices from the finest down, and the maps up to them."""
    slab = stencil.slab
    comm, blocks = slab.comm, map(block_mask, doublings(slab.shape, slab.spacing))
    links = (stencil.neighbours.ravel(), stencil.codes.ravel(), stencil.weight, stencil.own.start)
    finest, positions = aggregates(np.empty(0, np.int64), *links, stencil.positions(), next(blocks))
    matrices, interpolations = [keep(_first_coarse_matrix(stencil, finest, len(positions)))], []

    for block in blocks:
        matrix = matrices[-1]
        if matrix.size[0] <= COARSEST_ROWS:
            break
        starts, columns, values = matrix.getDiagonalBlock().getValuesCSR()
        entries = np.arange(len(values), dtype=np.uint32)
        graph = (columns.astype(np.uint32), entries, np.negative(values, out=values), 0)
        aggregate, fewer = aggregates(starts.astype(np.int64), *graph, positions, block)
        del starts, columns, values, entries, graph
        if comm.allreduce(len(fewer)) > 0.6 * matrix.size[0]:
            continue  # a W-cycle visits each level twice as often as the last: try larger blocks
        count, positions = len(aggregate), fewer
        columns = aggregate.astype(PETSc.IntType) + (comm.scan(len(fewer)) - len(fewer))
        ones = (np.arange(count + 1), columns, np.ones(count))
        interpolations.append(keep(_matrix(comm, count, len(fewer), *ones)))
        product = matrix.ptap(interpolations[-1])
        matrices.append(keep(product.copy()))
        product.destroy()  # and with it, the large work space that PETSc keeps for another product
        matrices[-1].scale(COARSE_SCALE)
    return finest, matrices, interpolations


def _first_coarse_matrix(stencil: VoxelStencil, aggregate: NDArray, count: int) -> PETSc.Mat:
    comm = stencil.slab.comm
    offset = comm.scan(count) - count
    column_of = np.full(stencil.length, -1, PETSc.IntType)
    column_of[stencil.own] = aggregate
    column_of[stencil.own] += offset
    stencil.share(column_of)
    links = (stencil.neighbours, stencil.codes, COARSE_SCALE * stencil.weight)
    return _matrix(comm, count, count, *_galerkin(*links, aggregate, count, offset, column_of))


def _matrix(
    comm: Any, height: int, width: int, starts: NDArray, columns: NDArray, values: Array
) -> PETSc.Mat:
    rows = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType, copy=False), values)
    return PETSc.Mat().createAIJ(((height, None), (width, None)), csr=rows, comm=comm)


def _w_cycle(matrices: list[PETSc.Mat], interpolations: list[PETSc.Mat]) -> PETSc.KSP:
    """Two W-cycles on the first coarse level, with Gauss-Seidel sweeps within each rank."""
    solver = PETSc.KSP().create(matrices[0].comm)
    solver.setOperators(matrices[0])
    solver.setType("richardson")
    solver.setNormType(PETSc.KSP.NormType.NONE)
    solver.setTolerances(rtol=0, atol=0, max_it=2)
    cycle = solver.pc
    cycle.setType("mg")
    cycle.setMGLevels(len(matrices))
    cycle.setMGCycleType(PETSc.PC.MGCycleType.W)
    coarsest = cycle.getMGCoarseSolve()
    coarsest.setOperators(matrices[-1])
    coarsest.pc.setType("redundant")
    for level in range(1, len(matrices)):
        cycle.setMGInterpolation(level, interpolations[-level])
        _gauss_seidel(cycle.getMGSmootherDown(level), matrices[-1 - level], "forward")
        _gauss_seidel(cycle.getMGSmootherUp(level), matrices[-1 - level], "backward")
    solver.setUp()
    return solver


def _gauss_seidel(smoother: PETSc.KSP, matrix: PETSc.Mat, order: str) -> None:
    smoother.setOperators(matrix)
    smoother.setType("richardson")
    smoother.setTolerances(max_it=1)
    smoother.pc.setType("sor")
    # petsc4py can set the order of the sweep only through the options.
    options, name = PETSc.Options("fem_battery_voxels_"), f"pc_sor_local_{order}"
    options[name] = True
    smoother.pc.setOptionsPrefix(options.prefix)
    smoother.pc.setFromOptions()
    del options[name]


@kernel
def _galerkin(
    neighbours: NDArray,
    codes: NDArray,
    weight: Array,
    aggregate: NDArray,
    count: int,
    offset: int,
    column_of: NDArray,
) -> tuple[NDArray, NDArray, Array]:
    """The rows of P' A P, where P is 1 on each aggregate: the links between aggregates add up."""
    end = len(aggregate)
    head, following = np.full(count, end, np.uint32), np.empty(end, np.uint32)
    for row in range(end):
        following[row], head[aggregate[row]] = head[aggregate[row]], row
    starts = np.zeros(count + 1, np.int64)
    room = count + 6 * end  # pages that are never written cost nothing
    columns, values = np.empty(room, column_of.dtype), np.empty(room)
    for coarse in range(count):
        start, own = starts[coarse], coarse + offset
        columns[start], stop, diagonal = own, start + 1, 0.0
        row = head[coarse]
        while row != end:
            for link in range(6):
                column, conductance = column_of[neighbours[row, link]], weight[codes[row, link]]
                diagonal += conductance * (SHIFT + (column != own))
                if column == own or column < 0:
                    continue
                at = start + 1
                while at < stop and columns[at] != column:
                    at += 1
                if at == stop:
                    columns[at], values[at], stop = column, 0.0, stop + 1
                values[at] -= conductance
            row = following[row]
        values[start], starts[coarse + 1] = diagonal, stop
        for at in range(start + 1, stop):  # PETSc wants rising columns
            while at > start and columns[at - 1] > columns[at]:
                columns[at - 1], columns[at] = columns[at], columns[at - 1]
                values[at - 1], values[at] = values[at], values[at - 1]
                at -= 1
    return starts, columns[: starts[count]], values[: starts[count]]


@kernel
def _update(x: Array, a: float, b: float, y: Array) -> None:
    """x = a x + b y, in one pass and with no temporary array."""
    for row in range(len(x)):
        x[row] = a * x[row] + b * y[row]


@kernel
def _interpolate(aggregate: NDArray, coarse: Array, fine: Array) -> None:
    for row in range(len(aggregate)):
        fine[row] += coarse[aggregate[row]]
