"""The linear solver of P3D and P4D: the fields' Jacobian as a distributed PETSc matrix."""

import math

from fem_battery.support.parallel import MPI, PETSc

import numpy as np

from fem_battery.models.porous.columns import ColumnPreconditioner, find_lines
from fem_battery.models.porous.layout import Layout
from fem_battery.models.porous.splits import SplitPreconditioner, unsuitable
from fem_battery.numerics.petsc_matrices import listed_matrix
from fem_battery.numerics.petsc_options import MUMPS_SADDLE, Options, set_up
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError, warn

PREFIX = "fem_battery_fields_"

PRESETS: dict[str, dict[str, object]] = {
    # For any mesh. Moving large entries to the diagonal would spoil the symmetric pattern.
    "direct": MUMPS_SADDLE | {"mat_mumps_icntl_6": 0},
    # Thin, wide cells. Newton's method corrects what a loose tolerance leaves. Preconditioned
    # from the left, the residual estimates the error, whatever the units of the equations.
    "columns": {
        "ksp_type": "gmres",
        "ksp_rtol": 1e-2,
        "ksp_max_it": 60,
        "ksp_gmres_restart": 20,
    },
    # Any mesh. What this leaves depends on the ranks, so its tolerance is tighter.
    "multigrid": {
        "ksp_type": "gmres",
        "ksp_rtol": 1e-3,
        "ksp_max_it": 150,
        "ksp_gmres_restart": 30,
    },
}
# Past this many field unknowns, by dimension, multigrid takes the place of the direct solver.
MOST_DIRECT = {2: 1_000_000, 3: 200_000}
# And that of the columns, past this many ranks, since MUMPS on their foils does not speed up.
MOST_RANKS = 16
# Just after a jump in the load, a lumped mass misjudges the salt's roughest fluxes, and GMRES is
# slow to remove them. An answer that is this near when the iterations run out will serve.
NEAR = 0.03
# "auto" gives multigrid up when it fails, or when about half of its recent answers are only near,
# since Newton's method may not converge on those. Their count fades with each solve.
_MOST_NEAR, _FADING = 25.0, 0.98
# Any other option was written for one solver, so "auto" does not then bring in multigrid.
_FOR_ANY = "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor", "ksp_converged_reason", "ksp_view"
_REFUSAL = "the 'multigrid' solver cannot take {}. Use 'auto'."


class PetscSolver:
    """``solve`` takes each rank's share of the right-hand side, and returns the whole solution.

    ``preset`` is a key of PRESETS, or "auto": "columns" wherever the mesh allows it, and otherwise
    by size. ``options`` change the preset, and any under PREFIX in PETSc's database override both.
    ``comm`` has the mesh's ranks. The mesh's own would end with it, before PETSc had cleaned up.
    """

    def __init__(self, layout: Layout, preset: str, options: Options, comm: MPI.Intracomm) -> None:
        self.layout, self.comm = layout, comm
        self.owned, numbers = _number(layout, comm)
        rows, columns = numbers.astype(PETSc.IntType)[layout.pattern()]
        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        self.matrix = listed_matrix(rows[self._kept], columns[self._kept], self.owned.size, comm)
        self._x, self._b = self.matrix.createVecs()
        self._free = np.flatnonzero(layout.free)
        self._share = PETSc.Vec().createSeq(self._free.size, comm=MPI.COMM_SELF)
        where = PETSc.IS().createGeneral(numbers[self._free].astype(PETSc.IntType), MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._b, where, self._share, None)
        self._work = self.matrix.createVecs()
        self._units: PETSc.Vec | None = None

        self.matrix.setOptionsPrefix(PREFIX)
        self.solves = self.iterations = 0
        self._options, self._automatic, self._nears = options, preset == "auto", 0.0
        self._adopt(preset, by_size=self._automatic and not _is_tuned(options))

    def factor(self, entries: Array) -> None:
        # MUMPS would raise an error on these, where the stepper only needs to hear of a failure.
        self._finite = self.comm.allreduce(math.isfinite(entries.sum()), MPI.LAND)
        if not self._finite:
            return
        self.matrix.setValuesCOO(entries[self._kept])
        if self._units is None:
            self._units = self._choose_units()
        self.matrix.diagonalScale(R=self._units)
        self._set_up()

    def solve(self, rhs: Array) -> None:
        if not self._finite:
            rhs.fill(np.nan)
            return
        self._share.array[:] = rhs[self._free]
        self._b.zeroEntries()
        self._scatter.scatter(self._share, self._b, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        solved = self._iterate()
        if self._gives_up(solved):
            self._adopt("auto", by_size=False)
            if self.preset == "direct":
                self._options = {}  # they can only be those of GMRES
            warn(
                "multigrid does not converge on this mesh, so the run goes on with the "
                f"{self.preset!r} solver, which may need more memory."
            )
            self._set_up()
            solved = self._iterate()
        self.solves += 1
        self._x.pointwiseMult(self._x, self._units)
        self._scatter.scatter(self._x, self._share)
        rhs.fill(0 if solved else np.nan)
        rhs[self._free] += self._share.array_r

    def _adopt(self, preset: str, by_size: bool) -> None:
        self.ksp = PETSc.KSP().create(self.comm)
        self.ksp.setOptionsPrefix(PREFIX)
        self.ksp.setOperators(self.matrix)
        self.preset, self._rough = _choose(preset, by_size, self.layout, self.owned, self.comm)
        if self._rough:
            self.ksp.getPC().setType("python")
            self.ksp.getPC().setPythonContext(self._rough)

    def _set_up(self) -> None:
        self._trusted = False
        if self._rough:
            self._rough.factor(self.matrix)
        if isinstance(self._rough, SplitPreconditioner) and self._rough.obstacle:
            if not self._automatic:
                raise InputError(_REFUSAL.format(self._rough.obstacle))
            self._adopt("auto", by_size=False)
            return self._set_up()
        return set_up(self.ksp, PRESETS[self.preset], self._options)

    def _iterate(self) -> bool:
        """Solve, and say whether that succeeded."""
        self._near = False
        if self._rough:
            # Started from the preconditioner's own answer, every iterate keeps the balances.
            self.ksp.getPC().apply(self._b, self._x)
            self.iterations += 1
            if not self._trusted:
                self._correct()
        else:
            self.ksp.solve(self._b, self._x)
            self.iterations += self.ksp.getIterationNumber()
        return self._near or self.ksp.getConvergedReason() > 0

    def _gives_up(self, solved: bool) -> bool:
        if not self._automatic or self.preset != "multigrid":
            return False
        self._nears = _FADING * self._nears + self._near
        return self._nears > _MOST_NEAR or (not solved and math.isfinite(self._b.norm()))

    def _correct(self) -> None:
        """Where the columns need no correction, this Jacobian's later solves go unchecked."""
        ksp, (residual, correction) = self.ksp, self._work
        self.matrix.mult(self._x, residual)
        residual.aypx(-1, self._b)
        # The tolerance is on the whole answer, of which this is only a correction.
        relative, absolute = ksp.rtol, ksp.atol
        ksp.setTolerances(rtol=0, atol=np.fmax(relative * self._x.norm(), absolute))
        ksp.solve(residual, correction)
        ksp.setTolerances(rtol=relative, atol=absolute)
        self._x.axpy(1, correction)
        if self.preset == "multigrid" and ksp.reason == ksp.ConvergedReason.DIVERGED_MAX_IT:
            self._near = ksp.norm < NEAR * self._x.norm()
        self.iterations += 1 + ksp.getIterationNumber()
        exact = ksp.getIterationNumber() == 0 and ksp.getConvergedReason() > 0
        self._trusted = exact and self.preset == "columns"

    def _choose_units(self) -> PETSc.Vec:
        """Measure each flux by the drop that drives it, so that a norm can weigh it with the rest.

        The current, charge and temperature follow from those, and so are given no weight.
        """
        layout, units = self.layout, self.matrix.createVecRight()
        is_flux = (self.owned >= layout.scalars.size) & (self.owned < layout.current)
        units.array[:] = 1 / np.where(is_flux, self.matrix.getDiagonal().array, 1)
        units.array[np.isin(self.owned, (layout.current, layout.charge, layout.temperature))] = 1e6
        return units


def _is_tuned(options: Options) -> bool:
    """Whether the user's options are for the direct solver, or for the columns."""
    if PETSc.Options(ColumnPreconditioner.PREFIX).getAll():
        return True
    return not all(
        name.startswith(_FOR_ANY) for name in (*options, *PETSc.Options(PREFIX).getAll())
    )


def _choose(
    preset: str, by_size: bool, layout: Layout, owned: Indices, comm: MPI.Intracomm
) -> tuple[str, ColumnPreconditioner | SplitPreconditioner | None]:
    if preset == "direct":
        return preset, None
    large = comm.allreduce(owned.size) > MOST_DIRECT[layout.space.points.shape[-1]]
    wide = preset != "multigrid" and find_lines(layout, owned, preset == "columns")
    if preset == "multigrid" or (by_size and large and (not wide or comm.size > MOST_RANKS)):
        if not (obstacle := unsuitable(layout)):
            return "multigrid", SplitPreconditioner(layout, owned, comm)
        if preset == "multigrid":
            raise InputError(_REFUSAL.format(obstacle))
    return ("columns", ColumnPreconditioner(wide, comm)) if wide else ("direct", None)


def _number(layout: Layout, comm: MPI.Intracomm) -> tuple[Indices, Indices]:
    """The free unknowns that this rank owns, and every local unknown's global number, or -1."""
    space, mine = layout.space, layout.free.copy()
    mine[layout.fluxes[:, space.function_space.dofmap.index_map.size_local :]] = False
    mine[layout.circuit] = comm.rank == 0
    owned = np.flatnonzero(mine)
    numbers = np.zeros(layout.size)
    numbers[owned] = (comm.exscan(owned.size) or 0) + np.arange(1, owned.size + 1)
    for flux in layout.fluxes:
        numbers[flux] = space.summed(numbers[flux])
    numbers[layout.circuit] = comm.bcast(numbers[layout.circuit])
    return owned, numbers.astype(np.int64) - 1
