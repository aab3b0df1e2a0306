"""Add up the terms of every rank into one residual and one PETSc matrix."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from fem_battery.support.parallel import MPI, PETSc

import numpy as np

from fem_battery.models.resolved.terms import Term
from fem_battery.numerics.petsc_matrices import listed_matrix
from fem_battery.support.arrays import Array, Indices


class Assembly:
    """Terms number their unknowns from 0, whatever the ranks; ``owners`` gives each one's rank.

    A rank's state holds the unknowns in ``owned``, in that order.
    """

    def __init__(self, terms: Sequence[Term], owners: Indices, comm: MPI.Comm) -> None:
        self.terms, self.owned = terms, np.flatnonzero(owners == comm.rank)
        rows = np.empty(owners.size, PETSc.IntType)
        rows[np.argsort(owners, kind="stable")] = np.arange(owners.size)

        blocks = [block for term in terms for block in term.pattern()]
        i, j = (np.concatenate([rows[:0], *(rows[b[k].ravel()] for b in blocks)]) for k in range(2))
        self.matrix = listed_matrix(i, j, self.owned.size, comm)

        touched = np.concatenate([rows[:0], *(rows[term.unknowns.ravel()] for term in terms)])
        ends = accumulate((term.unknowns.size for term in terms), initial=0)
        self._parts = [slice(*pair) for pair in pairwise(ends)]
        self._global = self.matrix.createVecRight()
        self._local = PETSc.Vec().createSeq(touched.size, comm=MPI.COMM_SELF)
        wanted = PETSc.IS().createGeneral(touched, comm=MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._global, wanted, self._local, None)

    def spread(self, state: Array) -> list[Array]:
        """For each term, the values of its unknowns."""
        self._global.array_w[:] = state
        self._scatter.scatter(self._global, self._local)
        values = self._local.array_r.copy()
        pairs = zip(self.terms, self._parts, strict=True)
        return [values[part].reshape(term.unknowns.shape) for term, part in pairs]

    def residual(self, t: float, temperature: float, state: Array, rate: Array, out: Array) -> None:
        given = zip(self.terms, self._parts, self.spread(state), self.spread(rate), strict=True)
        for term, part, values, rates in given:
            self._local.array[part] = term.residual(t, temperature, values, rates).ravel()
        self._global.set(0)
        self._scatter.scatter(self._local, self._global, addv=True, mode=True)
        out[:] = self._global.array_r

    def jacobian(self, temperature: float, state: Array, shift: float) -> None:
        """Fill ``matrix``."""
        given = zip(self.terms, self.spread(state), strict=True)
        blocks = [
            b.ravel() for term, values in given for b in term.jacobian(temperature, values, shift)
        ]
        self.matrix.setValuesCOO(np.concatenate([np.zeros(0), *blocks]))
