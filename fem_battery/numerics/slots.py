"""Several fields in one vector, in two arrangements.

A *state* has each unknown once: the rank's own, after the shared ones on rank 0. *Slots* have a
place for every node of every part, with copies. Values are spread from a state to the slots, and
what is added up in the slots is collected into a state.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.numerics.parts import NetworkPart
from fem_battery.support.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Field:
    """One quantity on one part. Its own nodes' ids are their keys plus ``base``.

    Shared nodes of two fields are one unknown if their ``names``, which are ids, are the same.
    """

    name: str
    part: NetworkPart
    first: int  # its first slot
    base: int
    names: Indices

    @property
    def slots(self) -> slice:
        return slice(self.first, self.first + self.part.graph.size)

    @property
    def own(self) -> slice:
        return slice(self.first, self.first + self.part.graph.owned)

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.part.volumes.size)

    @property
    def shared(self) -> Indices:
        return np.arange(self.own.stop, self.rows.stop)


class Slots:
    """``shared`` lists the slots of the shared nodes, and ``hub`` gives each its unknown."""

    def __init__(self, fields: Sequence[Field], comm: MPI.Comm) -> None:
        self.fields, self.comm, self.count = fields, comm, fields[-1].slots.stop
        self.shared = np.concatenate([each.shared for each in fields])
        self.names, self.hub = np.unique(
            np.concatenate([each.names for each in fields]), return_inverse=True
        )
        self._here = self.names.size if comm.rank == 0 else 0
        ends = np.cumsum([self._here, *(each.part.graph.owned for each in fields)]).tolist()
        self.spans = {each: slice(*ends[i : i + 2]) for i, each in enumerate(fields)}
        self.size = ends[-1]

    def ids(self) -> Indices:
        own = [each.base + each.part.graph.keys[: each.part.graph.owned] for each in self.fields]
        return np.concatenate([self.names[: self._here], *own])

    def spread(self, state: Array, out: Array | None = None) -> Array:
        out = np.empty(self.count) if out is None else out
        hub = state[: self._here] if self._here else np.empty(self.names.size)
        if self.comm.size > 1:
            self.comm.Bcast(hub.copy() if self._here else hub)
        out[self.shared] = hub[self.hub]
        for field, span in self.spans.items():
            out[field.own] = state[span]
            field.part.graph.halo.update(out[field.slots])
        return out

    def collect(self, sums: Array, out: Array | None = None) -> Array:
        """The ghosts' sums are moved in place."""
        out = np.empty(self.size) if out is None else out
        hub = np.bincount(self.hub, sums[self.shared])
        if self.comm.size > 1:
            self.comm.Reduce(hub.copy(), hub if self._here else None)
        out[: self._here] = hub[: self._here]
        for field, span in self.spans.items():
            field.part.graph.halo.add_back(sums[field.slots])
            out[span] = sums[field.own]
        return out

    def insert(self, state: Array, out: Array, rest: float = 0.0) -> Array:
        """Put each unknown in one slot, and ``rest`` in its copies."""
        for field, span in self.spans.items():
            out[field.own], out[field.own.stop : field.slots.stop] = state[span], rest
        if self._here:
            out[self.shared[np.unique(self.hub, return_index=True)[1]]] = state[: self._here]
        return out

    def extract(self, values: Array, out: Array | None = None) -> Array:
        """The inverse of ``spread``."""
        out = np.empty(self.size, values.dtype) if out is None else out
        if self._here:
            out[self.hub] = values[self.shared]
        for field, span in self.spans.items():
            out[span] = values[field.own]
        return out

    def runs(self, *fields: Field) -> list[slice]:
        """Where in this rank's state the fields' unknowns are, each once."""
        names = np.unique(np.concatenate([each.names for each in fields]))
        shared = self.names.searchsorted(names).tolist() if self._here else []
        return [*(slice(i, i + 1) for i in shared), *(self.spans[each] for each in fields)]

    def unknowns(self, *fields: Field) -> Indices:
        return np.concatenate([np.arange(each.start, each.stop) for each in self.runs(*fields)])
