"""Number a resolved cell's unknowns, in a way that does not depend on the ranks."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_battery.models.resolved.layers import Active, Layer
from fem_battery.numerics.networks import Network, Trace
from fem_battery.physics.kinetics import Kinetics
from fem_battery.physics.surface import SurfaceLaw
from fem_battery.support.arrays import Array, Indices

CIRCUIT, SALT, IONIC, LITHIUM, ELECTRONS, STATES = range(6)  # the circuit's unknowns come first

_COARSE_ELEMENTS = 8  # for each field in each layer


class Numbered(NamedTuple):
    """One kind of particle, with the numbers of its solid's nodes and of its surface's states."""

    active: Active
    law: SurfaceLaw
    lithium: Indices
    states: Indices  # [state, facet, point]


@dataclass(frozen=True, eq=False)
class Placed:
    """A layer that begins at x = ``start``, with the unknown's number for each of its nodes."""

    layer: Layer
    start: float
    salt: Indices
    ionic: Indices
    electrons: Indices
    actives: tuple[Numbered, ...]

    def traces(self, kind: Numbered) -> list[Trace]:
        """Those of u, P, phi_s, y and each state on a surface, with unknowns' numbers as nodes."""
        active, (facets, points) = kind.active, kind.active.areas.shape
        traces = active.pores, active.pores, active.conductor, active.solid.wall
        numbers = self.salt, self.ionic, self.electrons, kind.lithium
        fields = [Trace(n[each.nodes], each.basis) for each, n in zip(traces, numbers, strict=True)]
        own_point = np.broadcast_to(np.eye(points), (facets, points, points))
        return [*fields, *(Trace(each, own_point) for each in kind.states)]


class Numbering:
    """Each unknown's ``field`` and ``x``. Neighbouring layers share the pores' node between them.

    ``terminals`` are the potentials of the two collectors; a half cell's first is its foil's.
    """

    def __init__(self, layers: Sequence[Layer], kinetics: Kinetics) -> None:
        self._kinetics = kinetics
        self._groups: list[tuple[int, Array]] = []
        self.size = 0
        self._add(CIRCUIT, np.zeros(4))
        foil = [] if layers[0].actives else list(self._add(ELECTRONS, np.zeros(1)))
        self.placed: list[Placed] = []
        for layer in layers:
            self.placed.append(self._place(layer, self.placed[-1] if self.placed else None))
        self.terminals = [*foil, *self.placed[0].electrons[:1], self.placed[-1].electrons[-1]]
        self.field = np.concatenate([np.full(x.size, field) for field, x in self._groups])
        self.x = np.concatenate([x for _, x in self._groups])

    def owners(self, ranks: int) -> Indices:
        """Slabs across x with equal numbers of unknowns. The circuit is on rank 0."""
        cuts = np.quantile(self.x, np.arange(1, ranks) / ranks)
        return np.where(self.field == CIRCUIT, 0, np.searchsorted(cuts, self.x))

    def fingerprint(self) -> int:
        """32 bits that tell one mesh's numbering from another's."""
        walls = [each.layer.pores.wall.nodes.ravel() for each in self.placed]
        return zlib.crc32(np.concatenate([[self.size], *walls]).astype("<i8").tobytes())

    def coarse_functions(self) -> sparse.csr_array:
        """As [unknown, function]: hats in x for each field in each layer, and the circuit's own."""
        blocks = [sparse.eye_array(4)]
        for _, x in self._groups[1:]:
            # Each hat peaks at a node, so they are independent however few the nodes.
            shares = np.linspace(0, 1, _COARSE_ELEMENTS + 1)
            peaks = np.unique(np.quantile(x.round(12), shares, method="nearest"))
            place = np.interp(x.round(12), peaks, np.arange(peaks.size))
            hats = [np.maximum(1 - abs(place - i), 0)[:, None] for i in range(peaks.size)]
            blocks.append(sparse.hstack([sparse.csr_array(hat) for hat in hats]))
        return sparse.block_diag(blocks, "csr")

    def _place(self, layer: Layer, before: Placed | None) -> Placed:
        start = before.start + before.layer.slabs[-1] if before else 0.0

        def x(network: Network) -> Array:
            return start + network.points[:, 0]

        salt, ionic = (self._add(f, x(layer.pores)[bool(before) :]) for f in (SALT, IONIC))
        if before:
            salt, ionic = np.append(before.salt[-1], salt), np.append(before.ionic[-1], ionic)
        electrons = self._add(ELECTRONS, x(layer.conductor)) if layer.conductor else salt[:0]
        actives = []
        for each in layer.actives:
            law, lithium = self._kinetics.law(each.particles), self._add(LITHIUM, x(each.solid))
            states = [self._add(STATES, start + each.x.ravel()) for _ in law.states]
            shaped = np.array(states, np.int64).reshape(len(states), *each.areas.shape)
            actives.append(Numbered(each, law, lithium, shaped))
        return Placed(layer, start, salt, ionic, electrons, tuple(actives))

    def _add(self, field: int, x: Array) -> Indices:
        self._groups.append((field, x))
        self.size += x.size
        return np.arange(self.size - x.size, self.size)
