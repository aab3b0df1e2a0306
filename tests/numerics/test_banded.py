"""The banded solver, against a dense one."""

import numpy as np
import pytest

from fem_battery.numerics.banded import BandedSolver


@pytest.mark.parametrize("seed", range(12))
def test_a_ragged_band_with_zeros_on_its_diagonal_is_solved(seed):
    random = np.random.default_rng(seed)
    size, width = random.integers(2, 90), random.integers(1, 30)
    offsets = np.subtract.outer(np.arange(size), np.arange(size))
    # Neighbours are paired, so that the matrix is regular without its diagonal.
    paired = (np.arange(size)[:, None] ^ 1).clip(max=size - 1) == np.arange(size)
    rows, columns = np.nonzero(
        paired | ((abs(offsets) <= width) & (random.random(offsets.shape) < 0.3))
    )
    rows, columns = np.tile(rows, 2), np.tile(columns, 2)  # repeated entries add up
    entries = random.normal(size=rows.size) * 10.0 ** random.integers(-8, 8, size)[rows]
    matrix = np.zeros((size, size))
    np.add.at(matrix, (rows, columns), entries)

    order = random.permutation(size + 3)[:size]  # three unknowns are left out
    solver = BandedSolver.of(order[rows], order[columns], order, size + 3)
    exact, rhs = random.normal(size=size), np.ones(size + 3)
    rhs[order] = matrix @ exact
    solver.factor(entries)
    solver.solve(rhs)
    # Rounding, times the condition of a random matrix.
    assert rhs[order] == pytest.approx(exact, abs=1e-7)
    assert not np.delete(rhs, order).any()
