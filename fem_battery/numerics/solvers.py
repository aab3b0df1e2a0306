"""Presets for sparse linear solvers.

PETSc's options database overrides each, under the prefix that it is made with.
"""

from fem_battery.support.parallel import PETSc

from fem_battery.numerics.petsc_options import MUMPS, set_up
from fem_battery.support.arrays import Array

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


class PresetSolver:
    """One application of a preset. Call ``update`` whenever the matrix has new values."""

    def __init__(self, matrix: PETSc.Mat, preset: str, prefix: str) -> None:
        lacking = preset == "direct" and not PETSc.Sys.hasExternalPackage("mumps")
        self._preset = PRESETS["small" if matrix.size[0] < SMALL or lacking else preset]
        self._ksp = solver_of(matrix, prefix)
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


def solver_of(matrix: PETSc.Mat, prefix: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    return ksp
