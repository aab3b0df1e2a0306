"""Sparse linear solvers: presets, and a block preconditioner for coupled diffusion equations.

PETSc's options database overrides each, under the prefix that it is made with.
"""

from collections.abc import Mapping

from fem_battery.support.parallel import MPI, PETSc

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve

from fem_battery.numerics.petsc_options import MUMPS, set_up
from fem_battery.support.arrays import Array, Indices

PRESETS: dict[str, dict[str, object]] = {
    "direct": MUMPS,
    # Each rank factors all of it, with fewer messages and less overhead than MUMPS has.
    "small": {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "lu"},
    # One V-cycle. Gauss-Seidel needs no estimate of eigenvalues, which would double the set-up.
    "multigrid": {
        "ksp_type": "preonly",
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.0,
        "pc_gamg_coarse_eq_limit": 500,
        "pc_gamg_process_eq_limit": 500,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
}

SMALL = 2000  # unknowns; below this there is nothing for multigrid to do
# Newton's method iterates with an old Jacobian anyway, so a loose solve is enough. But what
# multigrid leaves over depends on the ranks, and must be too small to change a time step.
KRYLOV_TOLERANCES = {"direct": 3e-3, "multigrid": 1e-5}
MAX_ITERATIONS = 200
# The blocks are set up again when the shift has moved by this factor, or when the iterations
# have grown by this factor.
STALE_SHIFT, STALE_ITERATIONS = 4.0, 1.5
# Multigrid's interpolation outlasts its coarse matrices: it serves until the shift moves this far.
STALE_LEVELS = 100.0


class PresetSolver:
    """One application of a preset. Call ``update`` whenever the matrix has new values."""

    def __init__(self, matrix: PETSc.Mat, preset: str, prefix: str) -> None:
        lacking = preset == "direct" and not PETSc.Sys.hasExternalPackage("mumps")
        self._preset = PRESETS["small" if matrix.size[0] < SMALL or lacking else preset]
        self._ksp = _solver_of(matrix, prefix)
        self._x, self._b = matrix.createVecs()

    def update(self) -> None:
        """It keeps its ordering or its aggregates, and PETSc redoes the arithmetic."""
        set_up(self._ksp, self._preset)

    def solve(self, rhs: Array) -> Array:
        """The answer lasts until the next call. If the solve fails, it is not finite."""
        self._b.array_w[:] = rhs
        self._ksp.solve(self._b, self._x)
        return self._x.array_r

    def destroy(self) -> None:
        for each in (self._ksp, self._x, self._b):
            each.destroy()


class BlockSolver:
    """GMRES with two levels: a few functions of x for all fields together, then each field alone.

    ``blocks`` gives each field's preset and its rows on this rank. The columns of ``coarse`` are
    the functions, on this rank's rows; they must span the rows that are in no block. They carry
    the coupling between fields, which is strong only for smooth changes. The residual that a solve
    leaves is orthogonal to them, so whatever balance they can test for holds to rounding.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        blocks: Mapping[str, tuple[str, Indices]],
        coarse: sparse.csr_array,
        prefix: str,
    ) -> None:
        self.matrix, self.prefix = matrix, prefix
        self.comm = matrix.comm.tompi4py()
        self._gmres = {
            "ksp_type": "gmres",
            "ksp_gmres_restart": 50,
            "ksp_rtol": min(KRYLOV_TOLERANCES[preset] for preset, _ in blocks.values()),
            "ksp_max_it": MAX_ITERATIONS,
            "pc_type": "none",
        }
        self.solves = self.iterations = 0
        self._coarse, self._restrict = coarse, coarse.T.tocsr()
        csr = (each.astype(PETSc.IntType) for each in (coarse.indptr, coarse.indices))
        sizes = matrix.getSizes()[0], (PETSc.DECIDE, coarse.shape[1])
        self._functions = PETSc.Mat().createAIJ(sizes, csr=(*csr, coarse.data), comm=matrix.comm)
        self._product: PETSc.Mat | None = None
        self._blocks = [
            _Block(matrix, rows, preset, f"{prefix}{name}_")
            for name, (preset, rows) in blocks.items()
        ]
        self._shift, self._fresh, self._last = np.nan, 0, 0
        self._x, self._y, self._b, self._z = (matrix.createVecRight() for _ in range(4))

    def update(self, shift: float) -> None:
        """Call this when the matrix has changed. The costly blocks are kept while they serve."""
        self._product = self.matrix.matMult(self._functions, self._product)
        starts, columns, values = self._product.getValuesCSR()
        self._response = sparse.csr_array((values, columns, starts), shape=self._coarse.shape)
        small = self.comm.allreduce((self._restrict @ self._response).toarray())
        self._usable = bool(np.isfinite(small).all())
        if not self._usable:  # the blocks' set-up would raise
            return
        self._row_scale = 1 / abs(small).max(axis=1)
        self._factors = lu_factor(self._row_scale[:, None] * small, check_finite=False)
        near = 1 / STALE_SHIFT < shift / self._shift < STALE_SHIFT
        if not near or self._last > STALE_ITERATIONS * self._fresh + 1:
            for block in self._blocks:
                block.refresh(shift)
            self._shift, self._fresh, self._last = shift, 0, 0

    def solve(self, rhs: Array, weights: Array) -> None:
        """Replace ``rhs`` by the solution, or by NaN. GMRES minimises ``weights * error``."""
        if not self._usable:
            rhs[:] = np.nan
            return
        self._weights = weights
        self._b.array[:] = weights * self._precondition(rhs)
        # These refer back to this object, from where Python's collector cannot see it.
        operator = PETSc.Mat().createPython(self.matrix.getSizes(), self, comm=self.matrix.comm)
        krylov = _solver_of(operator, self.prefix)
        set_up(krylov, self._gmres)
        krylov.solve(self._b, self._z)
        converged, self._last = krylov.is_converged, krylov.its + 1
        krylov.destroy()
        operator.destroy()
        self._fresh = self._fresh or self._last
        self.solves += 1
        self.iterations += self._last
        if not converged:
            rhs[:], self._shift = np.nan, np.nan
            return
        solution = self._z.array_r / weights
        rhs[:] = solution + self._coarse @ self._coarse_solve(rhs - self._times(solution))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The preconditioned matrix, in weighted unknowns. PETSc calls this."""
        y.array_w[:] = self._weights * self._precondition(self._times(x.array_r / self._weights))

    def _times(self, vector: Array) -> Array:
        self._x.array_w[:] = vector
        self.matrix.mult(self._x, self._y)
        return self._y.array_r

    def _coarse_solve(self, residual: Array) -> Array:
        tested = self._restrict @ residual
        self.comm.Allreduce(MPI.IN_PLACE, tested)
        return lu_solve(self._factors, self._row_scale * tested, check_finite=False)

    def _precondition(self, residual: Array) -> Array:
        amounts = self._coarse_solve(residual)
        change, left = self._coarse @ amounts, residual - self._response @ amounts
        for block in self._blocks:
            change[block.rows] += block.solver.solve(left[block.rows])
        return change


class _Block:
    """One field's rows of a matrix, as they were when last refreshed, with their solver."""

    def __init__(self, matrix: PETSc.Mat, rows: Indices, preset: str, prefix: str) -> None:
        self.matrix, self.rows, self.preset, self.prefix = matrix, rows, preset, prefix
        numbers = (matrix.getOwnershipRange()[0] + rows).astype(PETSc.IntType)
        self._chosen = PETSc.IS().createGeneral(numbers, matrix.comm)
        self._block: PETSc.Mat | None = None
        self._shift = np.nan

    def refresh(self, shift: float) -> None:
        first = self._block is None
        self._block = self.matrix.createSubMatrix(self._chosen, self._chosen, self._block)
        lasting = self.preset == "direct" or 1 / STALE_LEVELS < shift / self._shift < STALE_LEVELS
        if first or not lasting:
            if not first:
                self.solver.destroy()
            self.solver: PresetSolver = PresetSolver(self._block, self.preset, self.prefix)
            self._shift = shift
        self.solver.update()


def _solver_of(matrix: PETSc.Mat, prefix: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    return ksp
