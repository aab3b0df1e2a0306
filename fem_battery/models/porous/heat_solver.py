"""The linear solver for the temperature: the matrix shift M + K + the slopes of the losses.

GMRES is preconditioned by MUMPS's factors, or by a cycle of multigrid. In a flat element the true
matrix has strong links of both signs, which no aggregates can follow. So the cycle is on a sparser
one that is spectrally near it: ``EnergyEquation.network``, and the diagonal of all the rest.
"""

import math

from fem_battery.support.parallel import MPI, PETSc

import numpy as np

from fem_battery.models.porous.energy import EnergyEquation, Matrix
from fem_battery.models.porous.splits import COARSEST, CYCLE
from fem_battery.numerics import solvers
from fem_battery.numerics.aggregation import interpolations
from fem_battery.numerics.petsc_matrices import listed_matrix
from fem_battery.numerics.petsc_options import MUMPS, set_up
from fem_battery.support.arrays import Array

PREFIX = "fem_battery_heat_"
# The preconditioner is for the nearest shift that is a power of this. It lasts for many Jacobians,
# and that moves the preconditioned spectrum by no more than a factor of 2.
_RUNG = 4.0
GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-3, "ksp_max_it": 100, "pc_use_amat": False}


class HeatSolver:
    """``solve`` takes each rank's share of the right-hand side, and fills in the ghosts too."""

    def __init__(self, equation: EnergyEquation, comm: MPI.Intracomm, multigrid: bool) -> None:
        self._equation, self._comm = equation, comm
        numbers, mass = equation.space.dofmap.index_map, equation.mass
        self.owned = numbers.size_local
        whole = numbers.local_to_global(np.arange(equation.size, dtype=np.int32))

        def like(pattern: Matrix) -> PETSc.Mat:
            rows = np.repeat(whole, np.diff(pattern.indptr))
            return listed_matrix(rows, whole[pattern.indices], self.owned, comm)

        self._network = network = equation.network() if multigrid else None
        self._matrix, self._near = like(mass), like(mass if network is None else network)
        ghosts = numbers.ghosts.astype(PETSc.IntType)
        self._b = PETSc.Vec().createGhost(ghosts, (self.owned, None), comm=comm)
        self._x = self._b.duplicate()
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(PREFIX)
        self._near.setOptionsPrefix(PREFIX)
        self.ksp.setOperators(self._matrix, self._near)
        self._preset = (MUMPS if network is None else self._coarsen(network)) | GMRES
        self.capacities = mass.sum(axis=0)
        self._rung, self._slopes = 0.0, np.zeros(0)
        self.iterations = 0

    def factor(self, shift: float, slopes: Matrix) -> None:
        equation, comm = self._equation, self._comm
        self._finite = comm.allreduce(math.isfinite(slopes.data.sum()), MPI.LAND)
        if not self._finite:
            return
        steady = equation.stiffness.data + slopes.data
        self._matrix.setValuesCOO(shift * equation.mass.data + steady)
        self._totals = shift * self.capacities + slopes.sum(axis=0)  # conduction adds up to nothing
        rung = _RUNG ** round(math.log(shift, _RUNG))
        if rung != self._rung or comm.allreduce(not np.array_equal(slopes.data, self._slopes)):
            self._rung, self._slopes = rung, slopes.data
            if self._network is None:
                self._near.setValuesCOO(rung * equation.mass.data + steady)
            else:
                near, rest = self._network.copy(), slopes.diagonal().clip(0)
                near.setdiag(near.diagonal() + rung * equation.mass.diagonal() + rest)
                self._near.setValuesCOO(near.data)
            set_up(self.ksp, self._preset)

    def solve(self, rhs: Array) -> None:
        """A uniform correction makes the total balance exact, whatever the tolerance."""
        if not self._finite:
            rhs.fill(np.nan)
            return
        total = rhs.sum()
        self._gather(rhs, self._b, PETSc.InsertMode.ADD)
        self.ksp.solve(self._b, self._x)
        self.iterations += self.ksp.getIterationNumber()
        self._spread(self._x, rhs)
        sums = np.array([total - self._totals @ rhs, self._totals.sum()])
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        lacking, slope = sums
        rhs += lacking / slope if self.ksp.getConvergedReason() > 0 else np.nan

    def greatest(self, values: Array) -> None:
        """Replace each value by the greatest that any rank has for that unknown."""
        self._gather(values, self._b, PETSc.InsertMode.MAX)
        self._spread(self._b, values)

    def _coarsen(self, network: Matrix) -> dict[str, object]:
        """The levels follow conduction alone, and so serve for every time step."""
        self._near.setValuesCOO(network.data)
        if not (levels := interpolations(self._near, COARSEST, hub=False)):
            return solvers.PRESETS["small"]
        cycle = self.ksp.getPC()
        cycle.setType("mg")
        cycle.setMGLevels(len(levels) + 1)
        for number, interpolation in enumerate(reversed(levels), 1):
            cycle.setMGInterpolation(number, interpolation)
        return CYCLE

    def _gather(self, values: Array, vector: PETSc.Vec, mode: int) -> None:
        with vector.localForm() as local:
            local.array[:] = values
        vector.ghostUpdate(mode, PETSc.ScatterMode.REVERSE)

    def _spread(self, vector: PETSc.Vec, values: Array) -> None:
        vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        with vector.localForm() as local:
            values[:] = local.array_r
