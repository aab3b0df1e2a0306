"""Aggregation multigrid for one field on a grid, which gives the same answer on any ranks.

It inverts (K + d) x = b roughly, where K is a network's conductances, perhaps times the mean of a
nodal coefficient along each edge, and d is a diagonal. Shared nodes are held at zero. The sweeps
are red-black Gauss-Seidel in single precision, with the ghosts updated after each colour. No box
cuts an aggregate, and levels with larger blocks or few rows are gathered on every rank.
"""

from dataclasses import dataclass

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_battery.numerics.aggregates import (
    COARSE_SCALE,
    POSITION_BITS,
    aggregates,
    block_mask,
    doublings,
    packed,
)
from fem_battery.numerics.parts import Graph, NetworkPart, Rows, find
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import formula, lean_kernel

type Singles = NDArray[np.float32]

GATHERED_ROWS, COARSEST_ROWS = 5000, 150
# Where the edges are under this many times the diagonal, sweeps do without a coarser level.
SMOOTH_ENOUGH = 3.0
# And under this share of it, the diagonal does alone.
DIAGONAL_ENOUGH = 1e-4
_HELD = np.array([-1])  # the key of all the shared nodes together


@dataclass(frozen=True, eq=False)
class Level:
    """Its first ``reds`` nodes are red. ``parents`` are the own nodes' on the next level."""

    graph: Graph
    reds: int
    parents: NDArray[np.uint32] | None = None
    gathers: bool = False  # whether the next level is on every rank, and this one is not


def coarsen(part: NetworkPart) -> list[Level]:
    """The levels of the multigrid, from the finest down. Collective."""
    assert part.lattice
    graph, lattice, levels = part.graph, part.lattice, []
    positions = packed(lattice.indices(graph.keys[: graph.owned]))
    reds = graph.owned - int(_colours(positions, np.zeros(3, int)).sum())
    for depth, bits in enumerate(doublings(lattice.shape, lattice.spacing), 1):
        comm = graph.halo.comm
        if comm.allreduce(graph.owned) <= COARSEST_ROWS:
            break
        rows = graph.rows
        entries = np.arange(rows.ends.size, dtype=np.uint32)
        links = rows.starts.astype(np.int64), rows.ends, entries, rows.weights[0].astype(float)
        parents, positions = aggregates(*links, 0, positions, block_mask(bits))
        del links, entries
        keys, edges = _joined(graph, parents, positions.size)
        gathers = depth >= lattice.levels or comm.allreduce(keys.size) <= GATHERED_ROWS
        if gathers := gathers and comm.size > 1:
            own = keys
            keys, positions, *edges = map(
                np.concatenate, zip(*comm.allgather((keys, positions, *edges)), strict=True)
            )
            parents, comm = find(keys, own)[parents], MPI.COMM_SELF
        colours = _colours(positions, bits)
        order = np.lexsort([keys, colours])
        coarse = _coarse_graph(keys[order], edges, comm)
        levels.append(Level(graph, reds, order.argsort()[parents].astype(np.uint32), gathers))
        graph, positions, reds = coarse, positions[order], keys.size - int(colours.sum())
    return [*levels, Level(graph, reds)]


def _colours(positions: Indices, bits: Indices) -> Indices:
    shifts = [(2 - axis) * POSITION_BITS + int(n) for axis, n in enumerate(bits)]
    return sum((positions >> each for each in shifts), np.zeros_like(positions)) & 1


def _joined(graph: Graph, parents: NDArray, count: int) -> tuple[Indices, list[NDArray]]:
    """The aggregates' keys, and their edges: the keys at both ends, the second's owner, and k."""
    rows, owned = graph.rows, graph.owned
    keys = np.empty(count, np.int64)
    keys[parents[::-1]] = graph.keys[:owned][::-1]  # that of its first node
    of_nodes = np.full(graph.size, _HELD)
    of_nodes[:owned] = keys[parents]
    graph.halo.update(of_nodes)
    beyond, examples, others = np.unique(of_nodes[owned:], return_index=True, return_inverse=True)
    numbers = np.append(parents, count + others).astype(np.int32)
    last = rows.starts[owned]
    first, second = numbers[rows.first()[:last]], numbers[rows.ends[:last]]
    kept = first != second
    entries = rows.weights[0, :last][kept].astype(float), (first[kept], second[kept])
    edges = sparse.csr_array(entries, shape=(count, count + beyond.size)).tocoo()
    owners = np.append(np.full(count, graph.halo.comm.rank), graph.owners()[owned + examples])
    first, second = edges.coords
    return keys, [keys[first], np.append(keys, beyond)[second], owners[second], edges.data]


def _coarse_graph(keys: Indices, edges: list[NDArray], comm: MPI.Comm) -> Graph:
    first, second, owners, k = edges
    order = np.argsort(second, kind="stable")  # so that a row's sum is the same on any ranks
    second, weights = second[order], COARSE_SCALE * k[None, order]
    rows = Rows.listed(find(keys, first[order]), second, weights, keys.size)
    return Graph.of(keys, _HELD, rows, lambda some: owners[order[second.searchsorted(some)]], comm)


class LatticeMultigrid:
    def __init__(self, levels: list[Level]) -> None:
        self._stages = [_Stage(each) for each in levels]
        self._comm = levels[0].graph.halo.comm

    def update(self, diagonal: Array, coefficient: Array | None = None) -> None:
        """Collective. ``diagonal`` is at the own nodes, and ``coefficient`` at all."""
        self._diagonal, self._used = diagonal, 0
        for stage in self._stages:
            level, comm = stage.level, stage.level.graph.halo.comm
            edges, total, worst = stage.update(diagonal, coefficient)
            if comm.size > 1:
                edges, total, worst = np.array(comm.allgather((edges, total, worst))).sum(axis=0)
            if not self._used and not worst:
                return
            self._used += 1
            if edges < SMOOTH_ENOUGH * total:
                break
            if level.parents is None:
                if comm.size == 1:
                    stage.factor()
                break
            coarse = self._stages[self._used].level.graph
            diagonal = self._summed(level, diagonal, coarse.owned)
            if coefficient is not None:
                coefficient = self._means(level, coefficient, coarse)
        self._diagonal = np.zeros(0)

    def solve(self, rhs: Array, out: Array) -> None:
        """From the own nodes' ``rhs``, write ``out`` at all the nodes."""
        fine = self._stages[0]
        graph = fine.level.graph
        if self._used:
            fine.b[:] = rhs
            self._cycle(0)
            out[:] = fine.x
        else:
            out[: graph.owned], out[graph.shared] = rhs / self._diagonal, 0
            graph.halo.update(out)

    def _cycle(self, depth: int) -> None:
        """A W-cycle below the finest level."""
        stage = self._stages[depth]
        if stage.factors:
            stage.x[: stage.b.size] = stage.factors.solve(stage.b.astype(float))
            return
        stage.smooth(afresh=True)
        if depth + 1 == self._used:
            stage.smooth()
            return
        level, coarse = stage.level, self._stages[depth + 1]
        for _ in range(2 if depth and not coarse.factors else 1):
            _restrict(stage.system, level.reds, level.parents, stage.x, coarse.b)
            if level.gathers:
                self._comm.Allreduce(MPI.IN_PLACE, coarse.b)
            self._cycle(depth + 1)
            _prolong(level.parents, coarse.x, stage.x)
            level.graph.halo.update(stage.x)
            stage.smooth()

    def _summed(self, level: Level, values: Array, count: int) -> Array:
        assert level.parents is not None
        sums = np.bincount(level.parents, values, count).astype(float, copy=False)
        if level.gathers:
            self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def _means(self, level: Level, values: Array, coarse: Graph) -> Array:
        """Zero at the held node, whose edges then take the value at their other end."""
        own, means = values[: level.graph.owned], np.zeros(coarse.size)
        sums, counts = (
            self._summed(level, each, coarse.owned) for each in (own, np.ones(own.size))
        )
        means[: coarse.owned] = sums / counts
        coarse.halo.update(means)
        return means


class _Stage:
    """One level's matrix and vectors."""

    def __init__(self, level: Level) -> None:
        self.level, graph = level, level.graph
        self.x = np.zeros(graph.size, np.float32)
        self.b, self._diagonal, self._inverse = np.zeros((3, graph.owned), np.float32)
        self._scaled: Singles | None = None
        self.factors = None

    def update(self, diagonal: Array, coefficient: Array | None) -> tuple[float, float, int]:
        """The sums of the edges and of the diagonal, and the rows in which the edges matter."""
        rows, self.factors = self.level.graph.rows, None
        weights = rows.weights[0]
        if coefficient is not None:
            self._scaled = np.zeros_like(weights) if self._scaled is None else self._scaled
            _scale(rows.starts, rows.ends, weights, coefficient, weights := self._scaled)
        self.system = rows.starts, rows.ends, weights, self._diagonal, self._inverse, self.b
        return _prepare(self.system, diagonal)

    def factor(self) -> None:
        starts, ends, weights, *_ = self.system
        count, size = self.b.size, self.x.size
        links = weights[: starts[count]].astype(float), ends[: starts[count]], starts[: count + 1]
        edges = sparse.csr_array(links, shape=(count, size))
        matrix = sparse.diags_array(edges.sum(axis=1) * (1 + 1e-12) + self._diagonal)
        self.factors = splu((matrix - edges[:, :count]).tocsc())

    def smooth(self, *, afresh: bool = False) -> None:
        reds, halo = self.level.reds, self.level.graph.halo
        if afresh:
            _begin(self.system, reds, self.x)
        else:
            _sweep(self.system, 0, reds, self.x)
        halo.update(self.x)
        _sweep(self.system, reds, self.b.size, self.x)
        halo.update(self.x)


@formula
def _residual(system: tuple, i: int, x: Singles) -> float:
    starts, ends, weights, diagonal, _, b = system
    here = x[i]
    left = b[i] - diagonal[i] * here
    for edge in range(starts[i], starts[i + np.uintp(1)]):
        left += weights[edge] * (x[ends[edge]] - here)
    return left


@lean_kernel
def _begin(system: tuple, reds: int, x: Singles) -> None:
    """The red sweep from zero."""
    x.fill(0.0)
    for i in range(reds):
        x[i] = system[4][i] * system[5][i]


@lean_kernel
def _sweep(system: tuple, first: int, last: int, x: Singles) -> None:
    inverse = system[4]
    for i in range(np.uintp(first), np.uintp(last)):
        x[i] += inverse[i] * _residual(system, i, x)


@lean_kernel
def _restrict(system: tuple, reds: int, parents: NDArray, x: Singles, out: Singles) -> None:
    """The black nodes have just been swept, and have no residual."""
    out.fill(0.0)
    for i in range(np.uintp(reds)):
        out[parents[i]] += _residual(system, i, x)


@lean_kernel
def _prolong(parents: NDArray, coarse: Singles, x: Singles) -> None:
    for i in range(parents.size):
        x[i] += coarse[parents[i]]


@lean_kernel
def _scale(starts: NDArray, ends: NDArray, weights: Singles, a: Array, out: Singles) -> None:
    for i in range(starts.size - 1):
        for edge in range(starts[i], starts[i + 1]):
            other = a[ends[edge]]
            out[edge] = weights[edge] * (0.5 * (a[i] + other) if other else a[i])


@lean_kernel
def _prepare(system: tuple, given: Array) -> tuple[float, float, int]:
    starts, _, weights, diagonal, inverse, _ = system
    all_edges, all_given, matter = 0.0, 0.0, 0
    for i in range(given.size):
        edges = 0.0
        for edge in range(starts[i], starts[i + 1]):
            edges += weights[edge]
        diagonal[i], inverse[i] = given[i], 1 / (edges + given[i])
        all_edges, all_given = all_edges + edges, all_given + given[i]
        matter += edges > DIAGONAL_ENOUGH * given[i]
    return all_edges, all_given, matter
