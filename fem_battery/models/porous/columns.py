"""A preconditioner for cells that are far wider than they are thick.

Without the sideways fluxes in its porous layers, such a cell is a set of P2D models, one on each
line of nodes through the thickness, joined by the current collectors. That simpler cell is solved
exactly. The *lines* are one banded matrix on each rank. Eliminating them leaves the *sheet*: the
collectors and terminals, and an impedance between the ends of each line. The *sideways* fluxes,
whose mass matrix is lumped, are put back before and after by their diagonal.

Sideways fluxes only move salt and charge about, so the total balances are those of the true matrix.
"""

from dataclasses import dataclass

from fem_battery.support.parallel import MPI, PETSc

import numpy as np
import scipy.sparse.csgraph

from fem_battery.models.porous.layout import Layout
from fem_battery.models.porous.stencil import SOLID
from fem_battery.numerics.banded import BandedSolver
from fem_battery.numerics.petsc_matrices import listed_matrix
from fem_battery.numerics.petsc_options import MUMPS_SADDLE, set_up
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

# An element is wide if it spans this many times the thickness of the porous layers. With many
# unknowns, the iterations that narrower ones need still cost less than a direct solve.
WIDE, WIDE_IF_LARGE, LARGE = 2.0, 0.5, 50_000


@dataclass(frozen=True, eq=False)
class Lines:
    """Positions among a rank's own unknowns."""

    order: Indices  # the lines' unknowns, line after line, each along x
    line: Indices  # the line of each of those
    # [3, line]: what each line shares with the sheet. These are the solid current at either end,
    # -1 if there is none, and one solid potential, without which the line's level would be free.
    ends: Indices
    sheet: Indices
    sideways: Indices


def find_lines(layout: Layout, owned: Indices, insist: bool) -> Lines | None:
    """None unless the mesh is columns along x, each on one rank, and wide or insisted on."""
    space, comm = layout.space, layout.space.function_space.mesh.comm
    porous = np.zeros(space.weights.size, dtype=bool)
    porous[layout.porous] = True
    porous = porous.reshape(space.weights.shape)[:, 0]
    across = space.lumped[porous]
    axes = space.reference.values.any(axis=0)  # [reference axis, flux]
    straight = (axes.sum(axis=0) == 1).all() and ((~across).sum(axis=1) == 1).all()
    tangents = np.abs(space.jacobians[porous]).mean(axis=1).mT[~across]
    straight &= (tangents[:, 1:].sum(axis=1) < 1e-6 * tangents[:, 0]).all()
    dofs, sideways = space.dofs[porous], across[:, axes.argmax(axis=0)]
    shared = space.summed(np.isin(np.arange(space.flux_size), space.dofs).astype(float)) > 1
    possible = comm.allreduce(bool(straight and not shared[dofs[~sideways]].any()), MPI.LAND)
    if insist and not possible:
        raise InputError(
            "the 'columns' solver needs flat quadrilaterals or hexahedra, stacked along x. Use "
            "'direct' or 'multigrid'."
        )
    x = space.points[porous, :, 0]
    thickness = comm.allreduce(x.max(initial=-np.inf), MPI.MAX)
    thickness -= comm.allreduce(x.min(initial=np.inf), MPI.MIN)
    widths = np.linalg.norm(space.jacobians[porous], axis=2).mean(axis=1)[across]
    narrowest = comm.allreduce(widths.min(initial=np.inf), MPI.MIN)
    wide = WIDE_IF_LARGE if comm.allreduce(owned.size) > LARGE else WIDE
    if not possible or (narrowest < wide * thickness and not insist):
        return None

    # A line is named after its first node: the label spreads from node to node through the fluxes.
    node, flux = space.reference.links
    cell, link = np.nonzero(~sideways[:, flux])
    nodes = np.flatnonzero(porous)[cell] * space.weights.shape[1] + node[link]
    joined = dofs[cell, flux[link]]
    size = space.weights.size + space.flux_size
    graph = scipy.sparse.coo_array(
        (np.ones(nodes.size), (nodes, space.weights.size + joined)), shape=(size, size)
    )
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    line, along = np.full(layout.size, -1), np.zeros(layout.size)
    line[layout.scalars[:, nodes]] = line[layout.fluxes[:, joined]] = np.unique(
        labels[nodes], return_inverse=True
    )[1]
    along[layout.scalars] = space.points[..., 0].ravel()
    along[layout.fluxes] = space.flux_points[:, 0]
    line[layout.foil[2]], along[layout.foil[2]] = line[layout.foil[0]], along[layout.foil[0]]

    place = np.full(layout.size, -1)
    place[owned] = np.arange(owned.size)
    ends = np.full((3, line.max() + 1), -1)
    outflow = space.outflow(porous)
    tips = layout.fluxes[SOLID, np.intersect1d(joined, np.flatnonzero(np.abs(outflow) > 1e-9))]
    tips = tips[layout.free[tips]]
    last = np.full(ends.shape[1], -np.inf)
    np.maximum.at(last, line[layout.scalars[0, nodes]], along[layout.scalars[0, nodes]])
    ends[(along[tips] > last[line[tips]]).astype(int), line[tips]] = place[tips]
    levels = layout.scalars[SOLID, layout.reacting]
    levels = levels[np.unique(line[levels], return_index=True)[1]]
    if comm.allreduce(levels.size < ends.shape[1], MPI.LOR):
        if insist:  # such a line lives on its sideways fluxes
            raise InputError("the 'columns' solver needs an electrode in every column of the mesh.")
        return None
    ends[2] = place[levels]
    line[tips] = line[levels] = -1

    aside = np.zeros(layout.size, dtype=bool)
    aside[
        layout.fluxes[:, space.summed(np.isin(np.arange(space.flux_size), dofs[sideways])) > 0]
    ] = 1
    aside[[layout.charge, layout.temperature]] = True
    line, along, aside = line[owned], along[owned], aside[owned]
    order = np.lexsort((along, line))[np.count_nonzero(line < 0) :]
    return Lines(
        order, line[order], ends, np.flatnonzero((line < 0) & ~aside), np.flatnonzero(aside)
    )


class ColumnPreconditioner:
    """The context of a PETSc Python preconditioner. Call ``factor`` for each new Jacobian."""

    PREFIX = "fem_battery_sheet_"

    def __init__(self, lines: Lines, comm: MPI.Intracomm) -> None:
        self.lines, self.comm = lines, comm
        self._band: BandedSolver | None = None
        self._into_rest: PETSc.Mat = None
        self._from_rest: PETSc.Mat = None

    def factor(self, matrix: PETSc.Mat) -> None:
        lines = self.lines
        starts, columns, values = matrix.getDiagonalBlock().getValuesCSR()
        size = starts.size - 1
        if self._band is None:
            self._prepare(matrix, np.repeat(np.arange(size), np.diff(starts)), columns)
        assert self._band is not None
        self._band.factor(values)
        self._inverse_diagonal = 1 / matrix.getDiagonal(self._work[1]).array_r[lines.sideways]
        self._into_rest = matrix.createSubMatrix(self._all, self._aside, self._into_rest)
        self._from_rest = matrix.createSubMatrix(self._aside, self._all, self._from_rest)

        # Each line's response to each of its ends, and what the ends feel of it.
        entries, rows, columns = self._to_ends
        self._felt = scipy.sparse.csr_array(
            (values[entries], (rows, columns)), (lines.ends.size, size)
        )
        entries, sides, rows = self._from_ends
        self._responses = np.zeros((3, size))
        self._responses[sides, rows] = values[entries]
        for response in self._responses:
            self._band.solve(response)
        impedance = -(self._felt @ self._responses.T).reshape(3, -1, 3).transpose(0, 2, 1)
        self._responses = self._responses[:, lines.order]

        # Keeping an old sheet's factors costs far more in iterations than it saves.
        self._factor_sheet(matrix, impedance.ravel())

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        lines, (aside, whole) = self.lines, self._work
        assert self._band is not None
        aside.array[:] = self._inverse_diagonal * b.array_r[lines.sideways]
        self._into_rest.mult(aside, whole)
        y = b.array_r - whole.array_r
        on_sheet = np.append(y[lines.sheet], 0)  # the last entry stands for an absent end
        self._band.solve(y)

        on_sheet[self._ends.ravel()] -= self._felt @ y
        self._sheet_b.array[:] = on_sheet[:-1]
        self._sheet.solve(self._sheet_b, self._sheet_x)
        y[lines.sheet] = self._sheet_x.array_r
        currents = np.append(self._sheet_x.array_r, 0)[self._ends]
        y[lines.order] -= np.einsum("si,si->i", self._responses, currents.take(lines.line, axis=1))

        x.array[:] = y
        self._from_rest.mult(x, aside)
        x.array[lines.sideways] = self._inverse_diagonal * (
            b.array_r[lines.sideways] - aside.array_r
        )

    def _prepare(self, matrix: PETSc.Mat, rows: Indices, columns: Indices) -> None:
        lines, comm = self.lines, self.comm
        first, last = matrix.getOwnershipRange()
        self._band = BandedSolver.of(rows, columns, lines.order, last - first)
        self._all, self._aside, self._sheet_rows = (
            PETSc.IS().createGeneral((first + each).astype(PETSc.IntType), comm)
            for each in (np.arange(last - first), lines.sideways, lines.sheet)
        )
        self._work = (
            PETSc.Vec().createMPI((lines.sideways.size, None), comm=comm),
            matrix.createVecLeft(),
        )

        end = np.full(last - first + 1, -1)
        end[lines.ends.ravel()] = np.arange(lines.ends.size)
        in_line = np.zeros(last - first, dtype=bool)
        in_line[lines.order] = True
        entries = np.flatnonzero((end[rows] >= 0) & in_line[columns])
        self._to_ends: tuple = entries, end[rows[entries]], columns[entries]
        entries = np.flatnonzero(in_line[rows] & (end[columns] >= 0))
        self._from_ends: tuple = (
            entries,
            end[columns[entries]] // max(lines.ends.shape[1], 1),
            rows[entries],
        )
        self._ends = np.where(lines.ends >= 0, np.searchsorted(lines.sheet, lines.ends), -1)

        start = comm.exscan(lines.sheet.size) or 0
        numbers = np.where(self._ends >= 0, start + self._ends, -1)
        rows, columns = np.broadcast_arrays(numbers[:, None], numbers[None])
        self._impedance = listed_matrix(rows, columns, lines.sheet.size, comm)
        self._sheet_x, self._sheet_b = self._impedance.createVecs()
        self._sheet = PETSc.KSP().create(comm)
        self._sheet.setOptionsPrefix(self.PREFIX)
        self._sheet_matrix: PETSc.Mat | None = None

    def _factor_sheet(self, matrix: PETSc.Mat, impedance: Array) -> None:
        self._impedance.setValuesCOO(impedance)
        sheet = matrix.createSubMatrix(self._sheet_rows, self._sheet_rows)
        sheet.axpy(1, self._impedance)
        if self._sheet_matrix is None:
            self._sheet_matrix = sheet
            self._sheet.setOperators(sheet)
        else:  # the same matrix object, so that the symbolic factorisation is kept
            sheet.copy(self._sheet_matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            sheet.destroy()
        set_up(self._sheet, MUMPS_SADDLE)
