"""The pieces of a Jacobian that is never assembled, on the slots of ``slots``.

Each is linear, and holds only the nodal coefficients that it needs. The fluxes are those of
``networks``: what leaves one node of an edge enters the other, to the last bit.
"""

import typing
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.parts import Rows
from fem_battery.numerics.slots import Field
from fem_battery.support.arrays import Array
from fem_battery.support.jit import formula, lean_kernel

# The flux along the edge from i to j, over its weight, with nodal coefficients a and p:
#   FALL x_i - x_j,                      KIRCHHOFF a_i x_i - a_j x_j,
#   MEAN (a_i + a_j)(x_i - x_j)/2,       DRIFT (a_i x_i + a_j x_j)(p_i - p_j)/2.
FALL, KIRCHHOFF, MEAN, DRIFT = range(4)
_NONE = np.zeros(0)

type Entries = tuple[NDArray, NDArray, Array]  # rows, columns and values
type Places = NDArray[np.float32]


class Piece(typing.Protocol):
    def add_product(self, x: Array, out: Array) -> None: ...

    def add_coarse(self, places: Places, matrix: Array) -> None:
        """Add its matrix between hat functions.

        A slot whose place is n + s is 1 - s in function n, and s in function n + 1.
        """

    def entries(self, field: Field) -> Entries | None:
        """Those in the field's diagonal block, by node. Their pattern never changes."""


class Flux(NamedTuple):
    """``factor`` times what a flux in the field ``cause`` takes from each node of ``field``."""

    field: Field
    cause: Field
    kind: int = FALL
    a: Array = _NONE
    p: Array = _NONE
    factor: float = 1.0
    weight: int = 0  # which of the edges' weights

    def add_product(self, x: Array, out: Array) -> None:
        self.add_balance(x[self.cause.slots], out)

    def add_balance(self, values: Array, out: Array) -> None:
        """The same, for these values at the nodes."""
        _add_balance(*self._given(), values, out[self.field.slots])

    def add_coarse(self, places: Places, matrix: Array) -> None:
        _add_coarse(*self._given(), places[self.field.slots], places[self.cause.slots], matrix)

    def entries(self, field: Field) -> Entries | None:
        if not field is self.field is self.cause:
            return None
        rows = field.part.graph.rows
        nodes = np.arange(rows.starts.size - 1)
        _slopes(*self._given(), values := np.zeros(nodes.size + rows.ends.size))
        return np.append(nodes, rows.first()), np.append(nodes, rows.ends), values

    def _given(self) -> tuple:
        rows = self.field.part.graph.rows
        edges = Rows(rows.starts, rows.ends, rows.weights[self.weight])
        return edges, self.kind, self.a, self.p, float(self.factor)


class Volumes(NamedTuple):
    """``factor`` times each node's volume."""

    field: Field
    factor: float

    def add_product(self, x: Array, out: Array) -> None:
        rows = self.field.rows
        _add_scaled(float(self.factor), self.field.part.volumes, x[rows], out[rows])

    def add_coarse(self, places: Places, matrix: Array) -> None:
        _add_volumes(float(self.factor), self.field.part.volumes, places[self.field.rows], matrix)

    def entries(self, field: Field) -> Entries | None:
        if field is not self.field:
            return None
        nodes = np.arange(field.part.volumes.size)
        return nodes, nodes, self.factor * field.part.volumes


def storage(field: Field, factor: float) -> list[Piece]:
    """``factor`` times the mass matrix: its rows' sums, and a flux for the rest of it."""
    lumped = len(field.part.graph.rows.weights) == 1
    rest = [] if lumped else [Flux(field, field, factor=-factor, weight=1)]
    return [Volumes(field, factor), *rest]


class Listed(NamedTuple):
    """A few entries by slot, in the rows of shared nodes."""

    rows: NDArray
    columns: NDArray
    values: Array

    def add_product(self, x: Array, out: Array) -> None:
        np.add.at(out, self.rows, self.values * x[self.columns])

    def add_coarse(self, places: Places, matrix: Array) -> None:
        share, column = np.modf(places[self.columns].astype(float))
        rows, column = places[self.rows].astype(int), column.astype(int)
        np.add.at(matrix, (rows, column), self.values * (1 - share))
        np.add.at(matrix, (rows, column + 1), self.values * share)

    def entries(self, field: Field) -> None:
        return None


@formula
def hat(place: float) -> tuple[int, float]:
    """The first of the two functions there, and the second's value."""
    number = int(place)
    return number, np.float64(place) - number


@formula
def _flux(kind: int, a: Array, p: Array, i: int, j: int, here: float, there: float) -> float:
    if kind == FALL:
        return here - there
    if kind == KIRCHHOFF:
        return a[i] * here - a[j] * there
    if kind == MEAN:
        return 0.5 * (a[i] + a[j]) * (here - there)
    return 0.5 * (a[i] * here + a[j] * there) * (p[i] - p[j])


@formula
def _add_rows(
    edges: Rows, kind: int, a: Array, p: Array, factor: float, x: Array, out: Array
) -> None:
    starts, ends, weights = edges
    for i in range(np.uintp(starts.size - 1)):
        total, here = 0.0, x[i]
        for edge in range(starts[i], starts[i + np.uintp(1)]):
            j = ends[edge]
            total += weights[edge] * _flux(kind, a, p, i, j, here, x[j])
        out[i] += factor * total


@lean_kernel
def _add_balance(
    edges: Rows, kind: int, a: Array, p: Array, factor: float, x: Array, out: Array
) -> None:
    """Each kind gets a loop of its own, with no test inside."""
    if kind == FALL:
        _add_rows(edges, FALL, a, p, factor, x, out)
    elif kind == KIRCHHOFF:
        _add_rows(edges, KIRCHHOFF, a, p, factor, x, out)
    elif kind == MEAN:
        _add_rows(edges, MEAN, a, p, factor, x, out)
    else:
        _add_rows(edges, DRIFT, a, p, factor, x, out)


@lean_kernel
def _slopes(edges: Rows, kind: int, a: Array, p: Array, factor: float, out: Array) -> None:
    starts, ends, weights = edges
    count = starts.size - 1
    for i in range(count):
        for edge in range(starts[i], starts[i + 1]):
            j, weight = ends[edge], factor * weights[edge]
            out[i] += weight * _flux(kind, a, p, i, j, 1.0, 0.0)
            out[count + edge] = weight * _flux(kind, a, p, i, j, 0.0, 1.0)


@lean_kernel
def _add_coarse(
    edges: Rows, kind: int, a: Array, p: Array, factor: float, tests: Places, trials: Places,
    matrix: Array,
) -> None:  # fmt: skip
    """Edge by edge, from the lower place. One along which no hat changes adds nothing."""
    starts, ends, weights = edges
    for i in range(starts.size - 1):
        for edge in range(starts[i], starts[i + 1]):
            j = ends[edge]
            if tests[j] <= tests[i]:
                continue
            weight = factor * weights[edge]
            (row, s), (other_row, other_s) = hat(tests[i]), hat(tests[j])
            (column, t), (other, other_t) = hat(trials[i]), hat(trials[j])
            if row == other_row and column == other:
                weight *= other_s - s
                first = weight * _flux(kind, a, p, i, j, 1 - t, 1 - other_t)
                second = weight * _flux(kind, a, p, i, j, t, other_t)
                matrix[row, column] += first
                matrix[row, column + 1] += second
                matrix[row + 1, column] -= first
                matrix[row + 1, column + 1] -= second
                continue
            for trial, here, there in (
                (column, 1 - t, 0.0), (column + 1, t, 0.0),
                (other, 0.0, 1 - other_t), (other + 1, 0.0, other_t),
            ):  # fmt: skip
                flux = weight * _flux(kind, a, p, i, j, here, there)
                matrix[row, trial] += (1 - s) * flux
                matrix[row + 1, trial] += s * flux
                matrix[other_row, trial] -= (1 - other_s) * flux
                matrix[other_row + 1, trial] -= other_s * flux


@lean_kernel
def _add_scaled(factor: float, volumes: Array, x: Array, out: Array) -> None:
    for i in range(volumes.size):
        out[i] += factor * volumes[i] * x[i]


@lean_kernel
def _add_volumes(factor: float, volumes: Array, places: Places, matrix: Array) -> None:
    volume = 0.0
    for i in range(volumes.size):
        volume += factor * volumes[i]
        if i + 1 == volumes.size or places[i + 1] != places[i]:
            n, s = hat(places[i])
            matrix[n, n] += (1 - s) * (1 - s) * volume
            matrix[n, n + 1] += (1 - s) * s * volume
            matrix[n + 1, n] += (1 - s) * s * volume
            matrix[n + 1, n + 1] += s * s * volume
            volume = 0.0
