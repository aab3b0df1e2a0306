"""A preconditioner for any mesh: the salt and then the potentials, each by multigrid.

Each of the two splits is a saddle point, of fluxes f and scalars s:

    M f + G s = r_f,    D f + C s = r_s.

With M lumped, the fluxes can be eliminated, which leaves the diffusion matrix C - D M^-1 G for one
cycle of multigrid. The potentials are one network: the electrolyte, the solids and the foils,
joined by the reaction, with the positive terminal as one node more.

Last comes a solve in six functions: a level of the salt, of phi and of the positive's phi_s, the
answer to a current, the charge and the temperature. It is tested with the total balances and the
circuit's equations, which therefore hold to rounding, however loose the tolerance.
"""

from collections.abc import Callable

from fem_battery.support.parallel import MPI, PETSc

import numpy as np
from scipy.linalg import lapack

from fem_battery.models.porous.layout import Layout
from fem_battery.models.porous.stencil import IONIC, SALT, SOLID
from fem_battery.numerics.aggregation import interpolations
from fem_battery.numerics.petsc_options import set_up
from fem_battery.numerics.solvers import PRESETS
from fem_battery.support.arrays import Array, Indices

COARSEST = 200  # unknowns, which every rank factors
CYCLE: dict[str, object] = {
    "ksp_type": "preonly",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "redundant",
    "mg_coarse_redundant_pc_type": "lu",
}
_PER_AMPERE = 3  # among the six functions
_FLAT, _FEW = 10.0, 0.1
# Well-shaped elements give 10 to 300. From 20,000 GMRES stalls, or stops while it is still wrong.
_MOST_MISJUDGED = 5000.0


def unsuitable(layout: Layout) -> str | None:
    """What this cell has that the splits cannot take, if anything. Collective.

    A diagonal cannot stand for the mass of a flat simplex, or of a box with very sharp corners.
    """
    if layout.half:
        return "a half cell"
    space = layout.space
    comm, sides = space.function_space.mesh.comm, space.jacobians.mean(axis=1)
    if space.corners.shape[1] > sides.shape[1] + 1:
        sides = sides / np.linalg.norm(sides, axis=1, keepdims=True)
    lengths = np.linalg.svd(sides, compute_uv=False)
    flat = comm.allreduce(np.count_nonzero(lengths[:, 0] > _FLAT * lengths[:, -1]))
    if (share := flat / comm.allreduce(len(sides))) > _FEW:
        return (
            f"slivers: {share:.0%} of the elements are over {_FLAT:.0f} times as long as they are "
            "thick, and are not boxes with square corners"
        )
    return None


class SplitPreconditioner:
    """The context of a PETSc Python preconditioner. Call ``factor`` for each new Jacobian.

    ``owned`` are the unknowns of this rank's rows.
    """

    def __init__(self, layout: Layout, owned: Indices, comm: MPI.Intracomm) -> None:
        def places(*unknowns: Indices | int) -> Indices:
            return np.flatnonzero(np.isin(owned, np.hstack([np.ravel(each) for each in unknowns])))

        self.comm, first = comm, comm.exscan(owned.size) or 0
        scalars, fluxes = layout.scalars, layout.fluxes
        salt, potentials = places(scalars[SALT]), places(scalars[IONIC:])
        self._current, self._voltage = places(layout.current), places(layout.voltage)
        self._salt = _Split("salt", places(fluxes[SALT]), salt, salt, first, comm)
        self._potentials = _Split(
            "potentials",
            places(fluxes[IONIC:]),
            np.append(potentials, self._current),
            np.append(potentials, self._voltage),
            first,
            comm,
        )
        self._positive = places(scalars[SOLID, layout.positive])
        level = np.append(self._positive, self._voltage)
        self._levels = [salt, places(scalars[IONIC]), level, self._current]
        self._levels += places(layout.charge), places(layout.temperature)
        self._vectors: tuple[PETSc.Vec, ...] = ()

    def _prepare(self, matrix: PETSc.Mat) -> None:
        """Read from the matrix how the terminal meets the circuit, in the matrix's own units."""
        x, product = self._vectors = matrix.createVecs()
        self._all = PETSc.IS().createStride(x.local_size, x.owner_range[0], 1, self.comm)
        self._by_salt: PETSc.Mat = None

        def line(multiply: Callable, ones: Indices) -> Array:
            x.zeroEntries()
            x.array[ones] = 1
            multiply(x, product)
            return product.array_r.copy()

        by_current, by_voltage = (line(matrix.mult, i) for i in (self._current, self._voltage))
        leaving, entering = (line(matrix.multTranspose, i) for i in (self._current, self._positive))
        terminal = self._potentials.fluxes[by_voltage[self._potentials.fluxes] != 0]
        pairs = (by_current, by_voltage), (leaving, entering)
        sums = np.array([[a[terminal] @ b[terminal], b[terminal] @ b[terminal]] for a, b in pairs])
        self._resistance, self._extent = np.divide(*self.comm.allreduce(sums).T)

        self._feed, self._per_ampere = np.zeros((2, x.local_size))
        self._feed[self._current] = -by_current[self._current]
        self._tests, self._tested = np.zeros((2, 6, x.local_size))
        rows = *self._levels[:2], self._positive, self._voltage, *self._levels[4:]
        for test, ones in zip(self._tests, rows, strict=True):
            test[ones] = 1
        self._tests[2, self._current] = -1 / self._extent

    def factor(self, matrix: PETSc.Mat) -> None:
        if not self._vectors:
            self._prepare(matrix)
        self._salt.factor(matrix, None)
        self._potentials.factor(matrix, -1 / self._extent)
        self._by_salt = matrix.createSubMatrix(self._all, self._salt.columns, self._by_salt)

        (x, product), trials = self._vectors, np.zeros((6, 6))
        for test, row in zip(self._tests, self._tested, strict=True):
            x.array[:] = test
            matrix.multTranspose(x, product)
            row[:] = product.array_r
        self._potentials.solve(self._feed, self._per_ampere)
        self._per_ampere[self._current] = 1
        self._per_ampere[self._voltage] -= self._resistance
        for k, level in enumerate(self._levels):
            trials[:, k] = self._tested[:, level].sum(axis=1)
        trials[:, _PER_AMPERE] = self._tested @ self._per_ampere
        self.comm.Allreduce(MPI.IN_PLACE, trials)
        self._scales = 1 / np.abs(trials).max(axis=1)
        self._factors = lapack.dgetrf(self._scales[:, None] * trials)[:2]

    @property
    def obstacle(self) -> str | None:
        """As ``unsuitable``, from the first matrix, which has the tensors and every element."""
        if max(self._salt.misjudged, self._potentials.misjudged) <= _MOST_MISJUDGED:
            return None
        return "slivers, or a tensor that is far from isotropic and lies across the elements' axes"

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        given, found, product = b.array_r, x.array_w, self._vectors[1]
        found.fill(0.0)
        self._by_salt.mult(self._salt.solve(given, found), product)
        self._potentials.solve(given - product.array_r, found)
        left = self._tests @ given - self._tested @ found
        self.comm.Allreduce(MPI.IN_PLACE, left)
        amounts = lapack.dgetrs(*self._factors, self._scales * left)[0]
        for k, level in enumerate(self._levels):
            if k != _PER_AMPERE:
                found[level] += amounts[k]
        found += amounts[_PER_AMPERE] * self._per_ampere


class _Split:
    """``fluxes``, and the scalars' ``rows`` and ``columns``, are places among a rank's unknowns."""

    def __init__(
        self,
        name: str,
        fluxes: Indices,
        rows: Indices,
        columns: Indices,
        first: int,
        comm: MPI.Intracomm,
    ) -> None:
        self.fluxes, self._places, self._comm = fluxes, (rows, columns), comm
        self._fluxes, self._rows, self.columns = (
            PETSc.IS().createGeneral((first + each).astype(PETSc.IntType), comm)
            for each in (fluxes, rows, columns)
        )
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix(f"fem_battery_{name}_")
        self._blocks: list[PETSc.Mat] = [None] * 3
        self._diffusion: PETSc.Mat = None

    def factor(self, matrix: PETSc.Mat, terminal: float | None) -> None:
        """``terminal`` scales the row of that node, if there is one, to make it symmetric."""
        fluxes, rows, columns = self._fluxes, self._rows, self.columns
        pairs = (rows, fluxes), (fluxes, columns), (rows, columns)
        divergence, gradient, own = self._blocks = [
            matrix.createSubMatrix(*pair, old)
            for pair, old in zip(pairs, self._blocks, strict=True)
        ]
        if first := self._diffusion is None:
            self._s, self._f = gradient.createVecs()
            self._r, self._signs, self._inverse = self._s.copy(), self._s.copy(), self._f.copy()
            self._signs.set(1)
            if terminal and self._comm.rank == 0:
                self._signs.array[-1] = terminal
            self._lumping, self.misjudged = _lumping(matrix.createSubMatrix(fluxes, fluxes))
        self._inverse.array[:] = 1 / (self._lumping * matrix.getDiagonal().array_r[self.fluxes])
        gradient.diagonalScale(L=self._inverse)
        divergence.diagonalScale(L=self._signs)
        divergence.scale(-1)
        self._diffusion = divergence.matMult(gradient, self._diffusion)
        if first:
            self._schur = self._diffusion.copy()
            self._schur.axpy(1, own)
            # The salt's storage changes with the time step, and the levels must serve for all.
            self._coarsen(self._schur if terminal else self._diffusion, bool(terminal))
        else:
            self._schur.zeroEntries()
            for part in (self._diffusion, own):
                self._schur.axpy(1, part, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        set_up(self._ksp, CYCLE if self._ksp.getPC().getType() == "mg" else PRESETS["small"])

    def solve(self, given: Array, found: Array) -> PETSc.Vec:
        """Write this split's part of ``found``, and return its scalars."""
        (divergence, gradient, _), (rows, columns) = self._blocks, self._places
        driven = self._f.array_w[:] = self._inverse.array_r * given[self.fluxes]
        self._r.array_w[:] = self._signs.array_r * given[rows]
        divergence.multAdd(self._f, self._r, self._r)
        self._ksp.solve(self._r, self._s)
        gradient.mult(self._s, self._f)
        found[columns], found[self.fluxes] = self._s.array_r, driven - self._f.array_r
        return self._s

    def _coarsen(self, matrix: PETSc.Mat, hub: bool) -> None:
        self._ksp.setOperators(self._schur)
        if levels := interpolations(matrix, COARSEST, hub):
            cycle = self._ksp.getPC()
            cycle.setType("mg")
            cycle.setMGLevels(len(levels) + 1)
            for number, interpolation in enumerate(reversed(levels), 1):
                cycle.setMGInterpolation(number, interpolation)


def _lumping(mass: PETSc.Mat) -> tuple[Array, float]:
    """The factor on the diagonal whose inverse is nearest to that of the whole, in least squares.

    It is the sum over j of M_ij M_ji / (M_ii M_jj), which no choice of units or signs changes.
    With it comes the factor by which the diagonal can underestimate a flux.
    """
    diagonal = mass.getDiagonal()
    diagonal.reciprocal()
    mass.diagonalScale(L=diagonal)
    starts, columns, values = mass.getValuesCSR()
    products = values * mass.transpose(PETSc.Mat()).getValuesCSR()[2]
    mass.setValuesCSR(starts, columns, np.sign(values) * np.sqrt(np.abs(products)))
    mass.assemble()
    factors = np.bincount(np.repeat(np.arange(starts.size - 1), np.diff(starts)), products)
    return factors, _greatest_response(mass)


def _greatest_response(matrix: PETSc.Mat) -> float:
    """Estimate the norm of a positive definite matrix's inverse, by solving for random signs."""
    ksp, (x, b) = PETSc.KSP().create(matrix.comm), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=0, atol=0.01, divtol=1e30, max_it=200)
    b.array[:] = np.random.default_rng(matrix.comm.rank).choice([-1.0, 1.0], b.local_size)
    ksp.solve(b, x)
    ksp.destroy()
    return x.norm(PETSc.NormType.INFINITY)
