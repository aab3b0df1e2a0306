"""One rank's part of a network: its own nodes, the edges at them, and copies of their neighbours.

A node's key names it on any number of ranks. A few nodes, such as a face that is tied into one, may
be linked to any rank's. Those are *shared*: every rank has a copy, and a share of its row. The
nodes are listed as the rank's own, the shared ones, and the *ghosts* that other ranks own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_battery.numerics.networks import Network
from fem_battery.support.arrays import Array, Indices

# A rank counts its nodes and their edges in 32 bits.
MAX_ENTRIES = 2**32 - 1

type Owners = Callable[[Indices], NDArray]  # the rank that owns each key


class Halo:
    """The messages between owners and ghosts. ``sent`` and ``received`` are by the other rank."""

    def __init__(
        self, sent: dict[int, Indices], received: dict[int, slice], comm: MPI.Comm
    ) -> None:
        self.sent, self.received, self.comm = sent, received, comm

    def update(self, values: NDArray) -> None:
        """Give the ghosts their owners' values."""
        if self.sent or self.received:
            requests = [self.comm.Irecv(values[at], rank) for rank, at in self.received.items()]
            requests += [self.comm.Isend(values[at], rank) for rank, at in self.sent.items()]
            MPI.Request.Waitall(requests)

    def add_back(self, values: NDArray) -> None:
        """Move what the ghosts hold to their owners."""
        if self.sent or self.received:
            theirs = {rank: np.empty(at.size, values.dtype) for rank, at in self.sent.items()}
            requests = [self.comm.Irecv(each, rank) for rank, each in theirs.items()]
            requests += [self.comm.Isend(values[at], rank) for rank, at in self.received.items()]
            MPI.Request.Waitall(requests)
            for rank, at in self.sent.items():
                values[at] += theirs[rank]
            for ghosts in self.received.values():
                values[ghosts] = 0


class Rows(NamedTuple):
    """Edges in compressed rows: from node i, those from ``starts[i]`` lead to the nodes ``ends``.

    An edge is listed from both its nodes. ``weights`` holds the conductances, and then any entries
    of the mass matrix. They are in single precision, but equal both ways, so they still conserve.
    """

    starts: NDArray
    ends: NDArray
    weights: NDArray[np.float32]

    @classmethod
    def listed(cls, first: NDArray, ends: NDArray, weights: NDArray, count: int) -> "Rows":
        order = np.argsort(first, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(first, minlength=count)))
        return cls(starts, ends[order], np.ascontiguousarray(weights[:, order], np.float32))

    def first(self) -> NDArray[np.uint32]:
        """The node that each edge starts from."""
        return np.repeat(np.arange(self.starts.size - 1, dtype=np.uint32), np.diff(self.starts))


@dataclass(frozen=True, eq=False)
class Graph:
    """``rows`` are those of the ``owned`` nodes, and then this rank's share of the shared ones'."""

    keys: Indices
    owned: int
    rows: Rows
    halo: Halo

    @classmethod
    def of(
        cls,
        own: Indices,
        shared: Indices,
        rows: Rows,
        owners: Owners,
        comm: MPI.Comm,
        wanted: Sequence[Indices] = (),
    ) -> "Graph":
        """Collective. The ``rows`` end at keys, and the ``wanted`` keys get ghosts too.

        They are the own nodes' rows. Rank 0 may add the shared nodes' rows among themselves.
        """
        known = np.append(own, shared)
        ends = find(known, rows.ends)
        absent = [each[find(known, each) < 0] for each in wanted]
        ghosts = np.unique(np.concatenate([rows.ends[ends < 0], *absent]))
        ranks = owners(ghosts)
        ghosts, counts = (
            ghosts[np.argsort(ranks, kind="stable")],
            np.bincount(ranks, None, comm.size),
        )
        ends[ends < 0] = known.size + find(ghosts, rows.ends[ends < 0])

        bounds = known.size + np.append(0, np.cumsum(counts))
        asked = comm.alltoall(np.split(ghosts, np.cumsum(counts)[:-1]))
        places = np.split(
            find(own, np.concatenate(asked)), np.cumsum([each.size for each in asked])
        )
        assert all((each >= 0).all() for each in places), "a ghost's owner does not have it"
        halo = Halo(
            {rank: each for rank, each in enumerate(places) if each.size},
            {rank: slice(*bounds[rank : rank + 2]) for rank in np.flatnonzero(counts).tolist()},
            comm,
        )
        rows = _with_shared_rows(rows._replace(ends=ends), own.size, shared.size)
        return cls(np.append(known, ghosts), own.size, rows, halo)

    @property
    def size(self) -> int:
        return self.keys.size

    @property
    def shared(self) -> slice:
        return slice(self.owned, self.rows.starts.size - 1)

    def nodes(self, keys: Indices) -> NDArray[np.uint32]:
        return find(self.keys, keys).astype(np.uint32)

    def owners(self) -> NDArray[np.int32]:
        """Of each node; -1 for the shared ones."""
        ranks = np.full(self.size, -1, np.int32)
        ranks[: self.owned] = self.halo.comm.rank
        for rank, ghosts in self.halo.received.items():
            ranks[ghosts] = rank
        return ranks


class NodeLattice(NamedTuple):
    """Where the nodes of a part lie on a grid of this ``shape`` and ``spacing``.

    A node's key, less ``offset``, is ``multiple`` times its place in the grid, plus a remainder.
    The own nodes whose indices add up to an even number are listed first. No rank's box cuts the
    blocks of the first ``levels`` coarser grids.
    """

    shape: tuple[int, ...]
    spacing: Array
    levels: int
    offset: int = 0
    multiple: int = 1

    def indices(self, keys: Indices) -> tuple[Indices, ...]:
        return np.unravel_index((keys - self.offset) // self.multiple, self.shape)


@dataclass(frozen=True, eq=False)
class NetworkPart:
    """``x`` (m) is known at every node, and the ``volumes`` of those with a row.

    A shared node's volume is on rank 0.
    """

    graph: Graph
    x: Array
    volumes: Array
    lattice: NodeLattice | None = None

    @classmethod
    def of(
        cls, network: Network, keys: Indices, owners: NDArray, comm: MPI.Comm, wanted: Indices
    ) -> "NetworkPart":
        """From any piece of a network that has the whole rows of this rank's nodes. Collective.

        ``keys`` rise. ``owners`` are -1 for the shared nodes, which every piece has, and whose rows
        are whole on rank 0. The nodes ``wanted`` are kept even if no edge leads to them.
        """
        own, shared = np.flatnonzero(owners == comm.rank), np.flatnonzero(owners < 0)
        # One complex matrix has the entries of both on one pattern.
        both = -network.stiffness + 1j * network.mass
        edges = sparse.csr_array((both + both.T) / 2)[np.append(own, shared)].tocoo()
        first, ends = edges.coords
        kept = ends != np.append(own, shared)[first]
        kept &= (first < own.size) | ((owners[ends] < 0) & (comm.rank == 0))
        weights = np.array([edges.data.real, edges.data.imag])[:, kept]
        rows = Rows.listed(first[kept], keys[ends[kept]], weights, own.size + shared.size)

        def owner(these: Indices) -> NDArray:
            return owners[keys.searchsorted(these)]

        graph = Graph.of(keys[own], keys[shared], rows, owner, comm, [keys[wanted]])
        volumes = np.append(network.volumes[own], network.volumes[shared] * (comm.rank == 0))
        return cls(graph, network.points[keys.searchsorted(graph.keys), 0], volumes)

    @classmethod
    def unlinked(cls, keys: Indices, x: Array, volumes: Array, comm: MPI.Comm) -> "NetworkPart":
        """Nodes with no edges, all this rank's own."""
        rows = Rows(np.zeros(keys.size + 1, np.uint32), *_NO_EDGES)
        return cls(Graph(keys, keys.size, rows, Halo({}, {}, comm)), x, volumes)

    @classmethod
    def everywhere(cls, count: int, comm: MPI.Comm) -> "NetworkPart":
        """Shared nodes at x = 0, with no edges and no volume."""
        rows = Rows(np.zeros(count + 1, np.uint32), *_NO_EDGES)
        return cls(Graph(np.arange(count), 0, rows, Halo({}, {}, comm)), *np.zeros((2, count)))

    def self_masses(self) -> Array:
        """This rank's share of the mass matrix's diagonal, which is never negative."""
        rows = self.graph.rows
        if len(rows.weights) == 1:
            return self.volumes
        return self.volumes - np.bincount(rows.first(), rows.weights[1], self.volumes.size)


_NO_EDGES = np.zeros(0, np.uint32), np.zeros((1, 0), np.float32)


def find(keys: Indices, wanted: Indices) -> Indices:
    """The place among ``keys`` of each wanted one, or -1."""
    if not keys.size:
        return np.full(wanted.shape, -1)
    order = np.argsort(keys, kind="stable")
    rising = keys[order]
    at = rising.searchsorted(wanted).clip(max=keys.size - 1)
    return np.where(rising[at] == wanted, order[at], -1)


def _with_shared_rows(rows: Rows, owned: int, shared: int) -> Rows:
    """The edges from own nodes to shared ones, listed from those too; all in 32 bits."""
    starts, ends, weights = rows
    last = starts[owned]
    inward = np.flatnonzero((ends[:last] >= owned) & (ends[:last] < owned + shared))
    among = np.repeat(np.arange(starts.size - 1 - owned), np.diff(starts[owned:]))
    added = Rows.listed(
        np.append(ends[inward] - owned, among),
        np.append(starts.searchsorted(inward, "right") - 1, ends[last:]),
        np.hstack([weights[:, inward], weights[:, last:]]),
        shared,
    )
    return Rows(
        np.append(starts[:owned], last + added.starts).astype(np.uint32),
        np.concatenate([ends[:last], added.ends], dtype=np.uint32, casting="unsafe"),
        np.hstack([weights[:, :last], added.weights], dtype=np.float32),
    )
