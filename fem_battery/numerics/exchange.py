"""The coupling of fields at the points of a surface, as a piece of a Jacobian."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_battery.numerics.fluxes import Entries, Places
from fem_battery.numerics.networks import Trace
from fem_battery.numerics.slots import Field
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel


class Reader(NamedTuple):
    """Each point reads one of a part's nodes, or else one of the points of a ``trace`` on them."""

    picks: NDArray[np.uint32]
    trace: Trace | None = None

    @classmethod
    def of(cls, trace: Trace) -> "Reader":
        return cls(np.arange(trace.basis[..., 0].size, dtype=np.uint32), trace)

    def add_values(self, values: Array, factor: float, out: Array) -> None:
        """Add ``factor`` times a field's values at the points."""
        _pick(self.picks, self.trace.of(values).ravel() if self.trace else values, factor, out)

    def add_tested(self, amounts: Array, factor: float, out: Array) -> None:
        """Share out ``factor`` times the amounts at the points among the nodes."""
        if self.trace:
            out += self.trace.tested(self._on_trace(amounts, factor), out.size)
        else:
            _put(self.picks, amounts, factor, out)

    def entries(self, slopes: Array) -> Entries:
        """Of reading, multiplying by ``slopes``, and testing."""
        if not self.trace:
            return self.picks, self.picks, slopes
        nodes, basis = self.trace
        blocks = basis.mT @ (self._on_trace(slopes, 1.0)[..., None] * basis)
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        return rows.ravel(), columns.ravel(), blocks.ravel()

    def nodes(self, points: Indices | slice = slice(None)) -> tuple[NDArray, Array]:
        """As [point, a]: the nodes that these points read, and their weights."""
        picks = self.picks[points]
        if not self.trace:
            return picks[:, None], np.ones((picks.size, 1))
        facets, within = np.divmod(picks, self.trace.basis.shape[1])
        return self.trace.nodes[facets], self.trace.basis[facets, within]

    def _on_trace(self, amounts: Array, factor: float) -> Array:
        assert self.trace
        sums = np.zeros(self.trace.basis.shape[:2])
        _put(self.picks, amounts, factor, sums.reshape(-1))
        return sums


class Link(NamedTuple):
    """Row ``number`` at the points reads, or feeds, ``factor`` times a field."""

    number: int
    field: Field
    reader: Reader
    factor: float = 1.0


class Exchange:
    """What is fed at each point is ``slopes[fed, read, point]`` times what is read there."""

    def __init__(self, reads: Sequence[Link], feeds: Sequence[Link]) -> None:
        self.reads, self.feeds, points = reads, feeds, reads[0].reader.picks.size
        fed, read = (1 + max(each.number for each in links) for links in (feeds, reads))
        self.slopes = np.zeros((fed, read, points))
        self.read_values, self.fed_values = np.zeros((read, points)), np.zeros((fed, points))
        self._kinds: NDArray | None = None

    def read(self, x: Array, out: Array) -> Array:
        out.fill(0.0)
        for number, field, reader, factor in self.reads:
            reader.add_values(x[field.slots], factor, out[number])
        return out

    def feed(self, amounts: Array, out: Array) -> None:
        for number, field, reader, factor in self.feeds:
            reader.add_tested(amounts[number], factor, out[field.slots])

    def add_product(self, x: Array, out: Array) -> None:
        _mix(self.slopes, self.read(x, self.read_values), self.fed_values)
        self.feed(self.fed_values, out)

    def add_coarse(self, places: Places, matrix: Array) -> None:
        if self._kinds is None:
            self._sort(places, len(matrix))
        assert self._kinds is not None
        sums = np.zeros((*self.slopes.shape[:2], self._count))
        for fed, test in enumerate(self._tests):
            for read, trial in enumerate(self._trials):
                _put(self._kinds, self.slopes[fed, read], 1.0, sums[fed, read])
                _add_outer(test, sums[fed, read], trial, matrix)

    def entries(self, field: Field) -> Entries | None:
        for feed in (each for each in self.feeds if each.field is field):
            (read,) = (each for each in self.reads if each.field is field)
            slopes = feed.factor * read.factor * self.slopes[feed.number, read.number]
            return feed.reader.entries(slopes)
        return None

    def _sort(self, places: Places, size: int) -> None:
        """Points at which every hat function is alike are of one kind. An image has few kinds.

        They are told apart by what they read of a random mixture of the hats.
        """
        random = np.random.default_rng(0).random(size)
        marks = self.read(np.interp(places, np.arange(size), random), self.read_values).sum(axis=0)
        _, examples, kinds = np.unique(marks, return_index=True, return_inverse=True)
        self._kinds, self._count = kinds.astype(np.uint32), examples.size

        def hats(links: Sequence[Link], number: int) -> tuple[NDArray, NDArray, Array]:
            total = sparse.csr_array((examples.size, size))
            for _, field, reader, factor in (each for each in links if each.number == number):
                nodes, weights = reader.nodes(examples)
                share, first = np.modf(places[field.slots][nodes].astype(float))
                rows = np.broadcast_to(np.arange(examples.size)[:, None], nodes.shape).ravel()
                for step, part in enumerate((1 - share, share)):
                    where = rows, (first + step).astype(int).ravel()
                    total += sparse.csr_array(
                        ((factor * weights * part).ravel(), where), total.shape
                    )
            return total.indptr.astype(np.int64), total.indices.astype(np.int64), total.data

        self._tests = [hats(self.feeds, number) for number in range(len(self.fed_values))]
        self._trials = [hats(self.reads, number) for number in range(len(self.read_values))]


@lean_kernel
def _pick(picks: NDArray, values: Array, factor: float, out: Array) -> None:
    for point in range(picks.size):
        out[point] += factor * values[picks[point]]


@lean_kernel
def _put(picks: NDArray, amounts: Array, factor: float, out: Array) -> None:
    for point in range(picks.size):
        out[picks[point]] += factor * amounts[point]


@lean_kernel
def _mix(slopes: Array, read: Array, out: Array) -> None:
    out.fill(0.0)
    for fed in range(len(out)):
        for k in range(len(read)):
            row, by, values = out[fed], slopes[fed, k], read[k]
            for point in range(row.size):
                row[point] += by[point] * values[point]


@lean_kernel
def _add_outer(test: tuple, slopes: Array, trial: tuple, matrix: Array) -> None:
    """The two are matrices in compressed rows, with a row for each slope."""
    for k in range(slopes.size):
        for a in range(test[0][k], test[0][k + 1]):
            for b in range(trial[0][k], trial[0][k + 1]):
                matrix[test[1][a], trial[1][b]] += test[2][a] * slopes[k] * trial[2][b]
