"""Minimise a discrete energy over periodic fields, with PETSc.

Both cell problems come to the same algebra. With A a stiffness matrix that knows nothing of
periodicity, and x_j the unknowns' coordinate j, find the periodic chi_j that gives
u_j = x_j - chi_j the least energy. Then B_ij = u_i . A u_j, in a box of unit volume.
"""

from dataclasses import dataclass

from fem_battery.support.parallel import MPI, PETSc

import numpy as np
from scipy.sparse import csr_array

from fem_battery.geometry.meshing.cell_mesh import on_faces, periodic_masters
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import SolverError

# B's error is the square of the solver's, so this leaves it good to about 1e-10.
_TOLERANCE = 1e-6
_MAX_ITERATIONS = 2000
_LARGEST_DIRECT = 60_000  # vertices; beyond this the coarse problem goes to algebraic multigrid


@dataclass(frozen=True)
class CellUnknowns:
    """The unknowns that this rank owns, in the order of the matrix's rows.

    ``fractions`` are their places, as fractions of the box; ``x`` their values for the fields x_j.
    Each lies in an element, among whose periodic ``vertices`` it has barycentric ``weights``.
    """

    fractions: Array
    x: Array
    vertices: Indices
    weights: Array


def least_energy(
    stiffness: PETSc.Mat, unknowns: CellUnknowns, comm: MPI.Comm
) -> tuple[Array, Array]:
    """The tensor u_i . A u_j, and this rank's part of the minimisers as [unknown, j]."""
    spread, is_master = _periodic_spread(unknowns.fractions, comm)
    matrix = stiffness.ptap(spread)
    vertex_count = comm.allreduce(int(unknowns.vertices.max(initial=-1)) + 1, MPI.MAX)
    columns = (PETSc.DECIDE, vertex_count)
    linear = _sparse(unknowns.vertices[is_master], unknowns.weights[is_master], columns, comm)
    solver = _two_level_solver(matrix, linear, comm)

    u, force = stiffness.createVecs()
    chi, load = matrix.createVecs()
    fields, forces = np.empty_like(unknowns.x), np.empty_like(unknowns.x)
    try:
        for j, x in enumerate(unknowns.x.T):
            u.array[:] = x
            stiffness.mult(u, force)
            spread.multTranspose(force, load)
            solver.setTolerances(0, _TOLERANCE * abs(u.dot(force)) ** 0.5, max_it=_MAX_ITERATIONS)
            solver.solve(load, chi)
            if solver.getConvergedReason() < 0:
                raise SolverError(
                    f"the cell problem along axis {j} did not converge in {solver.its} iterations "
                    f"(PETSc reason {solver.getConvergedReason()}). Try another resolution."
                )
            spread.mult(chi, u)
            fields[:, j] = u.array[:] = x - u.array
            stiffness.mult(u, force)
            forces[:, j] = force.array
    finally:
        for thing in (solver, matrix, linear, spread, u, force, chi, load):
            thing.destroy()
    tensor = comm.allreduce(fields.T @ forces)
    return (tensor + tensor.T) / 2, fields


def _periodic_spread(fractions: Array, comm: MPI.Comm) -> tuple[PETSc.Mat, np.ndarray]:
    """The 0-1 matrix that copies each periodic unknown to its images, and which rows are masters.

    Only the unknowns on the box's faces are exchanged, and every rank pairs them alike.
    """
    outer = np.flatnonzero(on_faces(fractions))
    gathered = comm.allgather(fractions[outer])
    start = sum(map(len, gathered[: comm.rank]))
    masters = periodic_masters(np.concatenate(gathered))[start : start + len(outer)]
    is_master = np.ones(len(fractions), bool)
    is_master[outer] = masters == start + np.arange(len(outer))

    owned = int(is_master.sum())
    numbers = sum(comm.allgather(owned)[: comm.rank]) + np.cumsum(is_master) - 1
    numbers[outer] = np.concatenate(comm.allgather(numbers[outer]))[masters]
    ones = np.ones((len(numbers), 1))
    return _sparse(numbers[:, None], ones, (owned, PETSc.DECIDE), comm), is_master


def _sparse(columns: Indices, values: Array, sizes: tuple[int, int], comm: MPI.Comm) -> PETSc.Mat:
    """The matrix with the given entries in each of this rank's rows."""
    keep = abs(values) > 1e-12
    shape = (len(columns), columns.max(initial=0) + 1)
    local = csr_array((values[keep], (np.nonzero(keep)[0], columns[keep])), shape=shape)
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(((len(columns), PETSc.DECIDE), sizes), csr=csr, comm=comm)


def _two_level_solver(matrix: PETSc.Mat, linear: PETSc.Mat, comm: MPI.Comm) -> PETSc.KSP:
    """Conjugate gradients, with Gauss-Seidel smoothing and linear elements as the coarse level.

    The matrix has a constant null vector for each cluster of pores. The load is orthogonal to
    them and the energy blind to them, so only the coarse matrix, which is factored, needs a shift.
    """
    coarse = matrix.ptap(linear)
    diagonal = coarse.getDiagonal()
    diagonal.array[:] = diagonal.array * (1 + 1e-9) + 1e-14 * diagonal.max()[1]
    coarse.setDiagonal(diagonal)

    solver = PETSc.KSP().create(comm)
    solver.setOptionsPrefix("cell_problem_")
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.setNormType(PETSc.KSP.NormType.NATURAL)
    levels = solver.getPC()
    levels.setType("mg")
    levels.setMGLevels(2)
    levels.setMGInterpolation(1, linear)

    smoother = levels.getMGSmoother(1)
    smoother.setType("richardson" if comm.size == 1 else "chebyshev")
    smoother.setTolerances(max_it=1)
    smoother.getPC().setType("sor")
    bottom = levels.getMGCoarseSolve()
    bottom.setOperators(coarse)
    if coarse.size[0] <= _LARGEST_DIRECT and PETSc.Sys.hasExternalPackage("mumps"):
        bottom.getPC().setType("cholesky")
        bottom.getPC().setFactorSolverType("mumps")
    else:
        bottom.getPC().setType("gamg")
    solver.setFromOptions()
    coarse.destroy()  # the solver keeps its own reference
    diagonal.destroy()
    return solver
