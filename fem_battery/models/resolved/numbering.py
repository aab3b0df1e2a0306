"""Lay a resolved cell's fields out in one vector, and name its unknowns alike on any ranks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.geometry.stacks.share import HIGH, LOW
from fem_battery.models.resolved.layers import Active, Layer
from fem_battery.numerics.networks import Trace
from fem_battery.numerics.parts import NetworkPart
from fem_battery.numerics.slots import Field, Slots
from fem_battery.parameters.cell import Particles
from fem_battery.physics.surface import State, SurfaceLaw
from fem_battery.support.arrays import Array, Indices

CIRCUIT, SALT, IONIC = "circuit", "salt", "ionic"
LITHIUM, ELECTRONS, STATES = "lithium", "electrons", "states"


class Numbered(NamedTuple):
    """One kind of particle, with the fields of its solid and of its surface's states."""

    active: Active
    law: SurfaceLaw
    lithium: Field
    states: tuple[Field, ...]

    def films(self, x: Array) -> Iterator[tuple[State, Array]]:
        """The states that are reported, at this rank's points. Lithium is in mol/m² gained."""
        for field, state in zip(self.states, self.law.states, strict=True):
            if state.column:
                values = x[field.own]
                yield state, state.lithium * (values - state.initial) if state.lithium else values


@dataclass(frozen=True, eq=False)
class Placed:
    """A layer that begins at x = ``start``, with its fields."""

    layer: Layer
    start: float
    salt: Field
    ionic: Field
    electrons: Field | None
    actives: tuple[Numbered, ...]


class Numbering:
    """The circuit's unknowns come first. Neighbouring layers share the pores' node between them.

    ``terminals`` are the slots of the collectors' potentials; a half cell's first is its foil's.
    A foil's law may have ``foil_states``, at one point.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        law: Callable[[Particles], SurfaceLaw],
        comm: MPI.Comm,
        foil_states: int = 0,
    ) -> None:
        self._law, self.comm = law, comm
        self.fields: list[Field] = []
        self._next_id = 0
        self._add(CIRCUIT, NetworkPart.everywhere(4, comm))
        self.foil = (
            None if layers[0].actives else self._add(ELECTRONS, NetworkPart.everywhere(1, comm))
        )
        self.placed: list[Placed] = []
        for layer in layers:
            self.placed.append(self._place(layer, self.placed[-1] if self.placed else None))
        negative, positive = self.foil or self.placed[0].electrons, self.placed[-1].electrons
        assert negative and positive
        first = LOW if self.foil else layers[0].collector
        self.terminals = negative.shared[first], positive.shared[layers[-1].collector]
        self.foil_states: list[Field] = []
        if foil_states:
            keys = np.arange(int(comm.rank == 0))
            point = NetworkPart.unlinked(keys, np.zeros(keys.size), np.ones(keys.size), comm)
            self.foil_states = [self._add(STATES, point) for _ in range(foil_states)]
        self.slots = Slots(self.fields, comm)

    @property
    def length(self) -> float:
        return self.placed[-1].start + self.placed[-1].layer.slabs[-1]

    def named(self, name: str) -> list[Field]:
        return [each for each in self.fields if each.name == name]

    def ids(self) -> Indices:
        """The first is a fingerprint of the surfaces, so that no state is put on another mesh."""
        marks = np.zeros(1, np.uint64)
        for kind in (kind for placed in self.placed for kind in placed.actives):
            surface, graph = kind.active.surface, kind.lithium.part.graph
            nodes = graph.keys[surface.solid.nodes()[0][:, 0]].astype(np.uint64)
            marks += ((surface.keys.astype(np.uint64) + 1) * (nodes + 1) ** 2).sum()
        ids, fingerprint = self.slots.ids(), self.comm.allreduce(marks.item()) % 2**61
        ids[ids == 0] = -1 - fingerprint
        return ids

    def exposure(self, kind: Numbered) -> tuple[Indices, Array]:
        """The unknowns on a solid's surface, and the roots of their shares of it. Collective."""
        shares = self.shared_out(kind, kind.active.surface.areas)
        unknowns = np.flatnonzero(shares)
        return unknowns, np.sqrt(shares[unknowns] / self.comm.allreduce(shares.sum()))

    def shared_out(self, kind: Numbered, amounts: Array) -> Array:
        """A state with the ``amounts`` at a surface's points on its solid's nodes. Collective."""
        reader = kind.active.surface.solid
        if trace := reader.trace:  # a basis function's own integral may be negative
            reader = reader._replace(trace=Trace(trace.nodes, trace.basis**2))
        sums = np.zeros(self.slots.count)
        reader.add_tested(amounts, 1.0, sums[kind.lithium.slots])
        return self.slots.collect(sums)

    def _place(self, layer: Layer, before: Placed | None) -> Placed:
        start = before.start + before.layer.slabs[-1] if before else 0.0
        salt, ionic = (self._add(name, layer.pores) for name in (SALT, IONIC))
        if before:
            salt.names[LOW], ionic.names[LOW] = before.salt.names[HIGH], before.ionic.names[HIGH]
        electrons = self._add(ELECTRONS, layer.conductor) if layer.conductor else None
        actives = []
        for each in layer.actives:
            law, lithium = self._law(each.particles), self._add(LITHIUM, each.solid)
            points = NetworkPart.unlinked(
                each.surface.keys, each.surface.x, each.surface.areas, self.comm
            )
            states = tuple(self._add(STATES, points) for _ in law.states)
            actives.append(Numbered(each, law, lithium, states))
        return Placed(layer, start, salt, ionic, electrons, tuple(actives))

    def _add(self, name: str, part: NetworkPart) -> Field:
        graph, first = part.graph, self.fields[-1].slots.stop if self.fields else 0
        base = self._next_id
        self._next_id += self.comm.allreduce(int(graph.keys.max(initial=-1)), MPI.MAX) + 1
        self.fields.append(Field(name, part, first, base, base + graph.keys[graph.shared]))
        return self.fields[-1]
