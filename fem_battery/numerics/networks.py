"""Diffusion operators as networks: nodes, and edges that carry a flux between them.

A stiffness matrix K has rows that sum to zero, so (K v)_i is the sum over the edges at node i of
k_ij (v_i - v_j), with k_ij = -K_ij. Written so, whatever leaves one node enters another, to the
last bit. A coefficient a(x) enters as its mean over each edge's two nodes, which is the identity

    2 a grad v . grad w = grad(a v) . grad w + grad v . grad(a w) - grad a . grad(v w)

with each product interpolated. That keeps the full order of elements up to degree 2, and nothing is
assembled twice. Finite elements and voxels differ only in how K was made.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel


class Trace(NamedTuple):
    """How a field is read on a surface: ``nodes[facet, a]``, with ``basis[facet, point, a]``."""

    nodes: Indices
    basis: Array

    def of(self, values: Array) -> Array:
        """A field's values at each [facet, point]."""
        _read(self.nodes, self.basis, values, found := np.empty(self.basis.shape[:2]))
        return found

    def tested(self, amounts: Array, size: int) -> Array:
        """Amounts at each [facet, point], shared out among ``size`` nodes."""
        _share_out(self.nodes, self.basis, amounts, sums := np.zeros(size))
        return sums


@dataclass(frozen=True, eq=False)
class Network:
    """One field's nodes at ``points`` (m), its two matrices, and its trace on the surface."""

    points: Array
    stiffness: sparse.csr_array
    mass: sparse.csr_array
    wall: Trace

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def volumes(self) -> Array:
        """The integral of each basis function. Beyond degree 1, some are negative."""
        return self.mass.sum(axis=1)

    def repeated(self, count: int) -> "Network":
        """Separate copies in the same place, numbered one after another."""
        nodes = self.wall.nodes + self.size * np.arange(count)[:, None, None]
        return Network(
            np.tile(self.points, (count, 1)),
            sparse.kron(sparse.eye_array(count), self.stiffness, "csr"),
            sparse.kron(sparse.eye_array(count), self.mass, "csr"),
            Trace(nodes.reshape(-1, nodes.shape[2]), np.tile(self.wall.basis, (count, 1, 1))),
        )

    def renumbered(self, numbers: Indices) -> "Network":
        """Join the nodes that are given the same number, and drop those that are given -1."""
        kept = np.flatnonzero(numbers >= 0)
        shape = self.size, numbers.max(initial=-1) + 1
        spread = sparse.csr_array((np.ones(kept.size), (kept, numbers[kept])), shape=shape)
        first = kept[np.unique(numbers[kept], return_index=True)[1]]
        stiffness, mass = (
            (spread.T @ matrix @ spread).tocsr() for matrix in (self.stiffness, self.mass)
        )
        wall = Trace(numbers[self.wall.nodes], self.wall.basis)
        return Network(self.points[first], stiffness, mass, wall)

    def scaled(self, *, stiffness: float = 1.0, mass: float = 1.0) -> "Network":
        return replace(self, stiffness=stiffness * self.stiffness, mass=mass * self.mass)


class Edges:
    """A whole network on one rank, edge by edge."""

    def __init__(self, network: Network) -> None:
        # One complex matrix has the entries of both on one pattern.
        both = sparse.triu(network.stiffness + 1j * network.mass, k=1, format="coo")
        self.first, self.second = both.row.astype(np.int64), both.col.astype(np.int64)
        self.conductance, self._mass = -both.data.real, both.data.imag.copy()
        self._volumes = network.volumes

        count = self.first.size
        ends = np.column_stack([self.first, self.second]).ravel()
        signs, starts = np.tile([1.0, -1.0], count), np.arange(0, 2 * count + 1, 2)
        self._incidence = sparse.csr_array((signs, ends, starts), shape=(count, network.size))

    def fall(self, values: Array) -> Array:
        """Along each edge, the value at its first node minus that at its second."""
        return self._incidence @ values

    def balance(self, flux: Array, rate: Array | None = None) -> Array:
        """What ``flux`` takes from each node, plus the mass matrix times ``rate``."""
        if rate is None:
            return flux @ self._incidence
        return self._volumes * rate + (flux - self._mass * self.fall(rate)) @ self._incidence

    def pattern(self, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
        """Where the entries of ``slopes`` go, given the nodes' row and column numbers."""
        return (
            np.concatenate([rows, rows[self.first], rows[self.second]]),
            np.concatenate([columns, columns[self.second], columns[self.first]]),
        )

    def slopes(self, by_first: Array, by_second: Array, shift: float = 0.0) -> Array:
        """The Jacobian of ``balance``, from each flux's slopes in the values at its two nodes."""
        if shift:
            by_first, by_second = by_first - shift * self._mass, by_second + shift * self._mass
        size = self._volumes.size
        diagonal = shift * self._volumes + np.bincount(self.first, by_first, size)
        diagonal -= np.bincount(self.second, by_second, size)
        return np.concatenate([diagonal, by_second, -by_first])


def assemble(nodes: Indices, blocks: Array) -> sparse.csr_array:
    """The sum of the matrices ``blocks[element]`` over the nodes ``nodes[element]``."""
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))


@lean_kernel
def _read(nodes: Indices, basis: Array, values: Array, out: Array) -> None:
    for facet in range(basis.shape[0]):
        for point in range(basis.shape[1]):
            total = 0.0
            for a in range(basis.shape[2]):
                total += basis[facet, point, a] * values[np.uintp(nodes[facet, a])]
            out[facet, point] = total


@lean_kernel
def _share_out(nodes: Indices, basis: Array, amounts: Array, out: Array) -> None:
    for facet in range(basis.shape[0]):
        for a in range(basis.shape[2]):
            total = 0.0
            for point in range(basis.shape[1]):
                total += basis[facet, point, a] * amounts[facet, point]
            out[np.uintp(nodes[facet, a])] += total
