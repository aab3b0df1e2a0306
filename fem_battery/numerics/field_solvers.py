"""Rough solvers for one field's own block of a Jacobian, with its shared nodes held at zero."""

import typing
from collections.abc import Sequence

from fem_battery.support.parallel import MPI, PETSc

import numpy as np

from fem_battery.numerics.fluxes import KIRCHHOFF, MEAN, Flux, Piece
from fem_battery.numerics.lattice_multigrid import LatticeMultigrid, Level
from fem_battery.numerics.petsc_matrices import listed_matrix
from fem_battery.numerics.slots import Field
from fem_battery.numerics.solvers import SMALL, PresetSolver
from fem_battery.support.arrays import Array

# Newton's method iterates with an old Jacobian anyway, so a loose solve is enough. But what
# algebraic multigrid leaves over depends on the ranks, and must be too small to change a time step.
LOOSE, TIGHT = 1e-2, 1e-5
# A preset is set up again when the shift has moved by this factor, or when the iterations have
# grown by this factor.
STALE_SHIFT, STALE_ITERATIONS = 4.0, 1.5
# Multigrid's interpolation outlasts its coarse matrices: it serves until the shift moves this far.
STALE_LEVELS = 100.0


class BlockSolver(typing.Protocol):
    """Its methods are collective. ``tolerance`` is what GMRES needs to reach with it."""

    field: Field
    tolerance: float

    def update(self, pieces: Sequence[Piece], shift: float) -> None: ...

    def solve(self, rhs: Array, out: Array) -> None:
        """From the own nodes' ``rhs``, write ``out`` at those and at the ghosts."""

    def served(self, iterations: int | None) -> None:
        """GMRES took this many, or failed."""


class DiagonalSolver:
    """For a field with no edges."""

    tolerance = LOOSE

    def __init__(self, field: Field) -> None:
        self.field = field

    def update(self, pieces: Sequence[Piece], shift: float) -> None:
        self._diagonal = _diagonal(self.field, pieces)

    def solve(self, rhs: Array, out: Array) -> None:
        out[: rhs.size] = rhs / self._diagonal

    def served(self, iterations: int | None) -> None:
        pass


class LatticeSolver(DiagonalSolver):
    """For a field on a grid. In Kirchhoff's variable, only the diagonal changes with the state."""

    def __init__(self, field: Field, levels: list[Level]) -> None:
        self.field, self._multigrid = field, LatticeMultigrid(levels)

    def update(self, pieces: Sequence[Piece], shift: float) -> None:
        field = self.field
        fluxes = [each for each in pieces if isinstance(each, Flux)]
        main = next(each for each in fluxes if field is each.field is each.cause)
        diagonal = _diagonal(field, [each for each in pieces if not isinstance(each, Flux)])
        self._slopes = main.factor * main.a if main.kind == KIRCHHOFF else None
        if self._slopes is not None:
            diagonal /= self._slopes[: diagonal.size]
        # A reaction may destabilise a node, which is no reason for its preconditioner to fail.
        self._multigrid.update(abs(diagonal), main.a if main.kind == MEAN else None)

    def solve(self, rhs: Array, out: Array) -> None:
        self._multigrid.solve(rhs, out)
        if self._slopes is not None:
            out /= self._slopes


class AssembledSolver:
    """A PETSc ``preset`` on the block, which is assembled again only when it has gone stale.

    A field that lies on one rank is solved there alone.
    """

    def __init__(self, field: Field, preset: str, prefix: str) -> None:
        graph = field.part.graph
        counts = graph.halo.comm.allgather(graph.owned)
        alone = np.count_nonzero(counts) == 1
        self.field, self._prefix, self._comm = (
            field,
            prefix,
            MPI.COMM_SELF if alone else graph.halo.comm,
        )
        self._preset = "direct" if sum(counts) < SMALL else preset
        self._idle = alone and not graph.owned
        self.tolerance = LOOSE if self._preset != "multigrid" else TIGHT
        self._numbers = np.full(graph.size, -1)
        self._numbers[: graph.owned] = sum(counts[: graph.halo.comm.rank]) + np.arange(graph.owned)
        graph.halo.update(self._numbers)
        self._matrix: PETSc.Mat | None = None
        self._shift = self._levels_shift = np.nan
        self._fresh = self._last = 0

    def update(self, pieces: Sequence[Piece], shift: float) -> None:
        near = 1 / STALE_SHIFT < shift / self._shift < STALE_SHIFT
        if self._idle or (near and self._last <= STALE_ITERATIONS * self._fresh + 1):
            return
        self._shift, self._fresh, self._last = shift, 0, 0
        found = [entries for each in pieces if (entries := each.entries(self.field))]
        if first := self._matrix is None:
            rows, columns = (self._numbers[np.concatenate([e[k] for e in found])] for k in (0, 1))
            self._matrix = listed_matrix(rows, columns, self.field.part.graph.owned, self._comm)
        assert self._matrix is not None
        self._matrix.setValuesCOO(np.concatenate([each[2] for each in found]))
        lasting = 1 / STALE_LEVELS < shift / self._levels_shift < STALE_LEVELS
        if first or (self._preset == "multigrid" and not lasting):
            if not first:
                self._solver.destroy()
            self._solver: PresetSolver = PresetSolver(self._matrix, self._preset, self._prefix)
            self._levels_shift = shift
        self._solver.update()

    def solve(self, rhs: Array, out: Array) -> None:
        if not self._idle:
            out[: rhs.size] = self._solver.solve(rhs)
        self.field.part.graph.halo.update(out)

    def served(self, iterations: int | None) -> None:
        if iterations is None:
            self._shift = np.nan
        else:
            self._fresh, self._last = self._fresh or iterations, iterations


def _diagonal(field: Field, pieces: Sequence[Piece]) -> Array:
    """At the own nodes, of pieces that link no two nodes of the field."""
    graph = field.part.graph
    sums = np.zeros(graph.size)
    for rows, _, values in filter(None, (each.entries(field) for each in pieces)):
        sums += np.bincount(rows, values, graph.size)
    graph.halo.add_back(sums)
    return sums[: graph.owned]
