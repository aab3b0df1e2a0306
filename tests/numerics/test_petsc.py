"""What the solvers assume of PETSc and MUMPS."""

from fem_battery.support.parallel import MPI, PETSc

import numpy as np
import pytest
from scipy import sparse

import fem_battery as fb
from fem_battery.numerics import petsc_matrices
from fem_battery.numerics.petsc_matrices import listed_matrix
from fem_battery.numerics.petsc_options import MUMPS_SADDLE, set_up

LINE = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
GRID = sparse.kronsum(LINE, LINE, "coo")
# With no diagonal to speak of, most pivots are put off, which takes room.
AWKWARD = np.random.default_rng(0).normal(size=GRID.nnz) * np.where(GRID.row == GRID.col, 1e-9, 1)


def residuals(values, **options):
    """Those of one solver, on each of these matrices in turn."""
    matrix = listed_matrix(GRID.row, GRID.col, GRID.shape[0], MPI.COMM_SELF)
    ksp, (x, b) = PETSc.KSP().create(MPI.COMM_SELF), matrix.createVecs()
    ksp.setOptionsPrefix("test_")
    ksp.setOperators(matrix)
    b.set(1)
    for each in values:
        matrix.setValuesCOO(each)
        set_up(ksp, MUMPS_SADDLE | options)
        ksp.solve(b, x)
        yield abs(sparse.coo_array((each, GRID.coords)) @ x.array - 1).max()


@pytest.fixture
def database():
    yield PETSc.Options("test_")
    for name in PETSc.Options("test_").getAll():
        del PETSc.Options("test_")[name]


def test_mumps_gets_more_room_when_it_runs_out_and_the_users_option_is_put_back(database):
    database["mat_mumps_icntl_14"] = 1
    tight = {"mat_mumps_cntl_1": 0.5, "mat_mumps_icntl_6": 0}
    assert all(each < 1e-8 for each in residuals([GRID.data, AWKWARD], **tight))
    assert database.getAll() == {"mat_mumps_icntl_14": "1"}


def test_a_singular_matrix_fails_its_own_solve_alone():
    before, singular, after = residuals([GRID.data, 0 * GRID.data, GRID.data])
    assert before < 1e-8 and not np.isfinite(singular) and after < 1e-8


def test_a_lack_of_memory_is_called_that():
    with pytest.raises(MemoryError, match="MUMPS"):
        list(residuals([GRID.data], mat_mumps_icntl_23=1))  # MB


def test_a_bad_option_in_the_environment_is_named(database):
    database["pc_type"] = "lux"
    with pytest.raises(fb.InputError, match=r"test_pc_type.*lux"):
        list(residuals([GRID.data]))


def test_a_matrix_that_the_indices_cannot_count_is_refused(monkeypatch):
    monkeypatch.setattr(petsc_matrices, "MAX_INDEX", GRID.nnz - 1)
    with pytest.raises(fb.InputError, match="more ranks"):
        list(residuals([]))
