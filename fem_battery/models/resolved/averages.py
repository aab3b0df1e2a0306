"""Average a resolved state over slabs across x, which is what the homogenised model describes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_battery.models.circuit import TEMPERATURE
from fem_battery.models.resolved.layers import Layer
from fem_battery.models.resolved.numbering import Numbered, Numbering, Placed
from fem_battery.models.resolved.terms import ReactingSurface, junction_potential
from fem_battery.numerics.networks import Network
from fem_battery.parameters.cell import Cell
from fem_battery.physics.surface import CURRENT, STOICHIOMETRY
from fem_battery.physics.transport import SaltTransport
from fem_battery.results.solution import ParticleProfiles, Profiles
from fem_battery.support.arrays import Array


class SurfaceState(NamedTuple):
    """At each point of an electrode's surface: its x, its area per m² of cell, y, and j in A/m²."""

    x: Array
    area: Array
    stoichiometry: Array
    current: Array


class Averages:
    """States here are whole ones, in the order of the numbering."""

    def __init__(self, numbering: Numbering, cell: Cell) -> None:
        self.numbering, self.cell = numbering, cell
        self.electrolyte = SaltTransport.of(cell.electrolyte)

    def potential(self, placed: Placed, state: Array) -> Array:
        """phi at the nodes of a layer's pores."""
        junction, _ = junction_potential(self.electrolyte, state[TEMPERATURE], state[placed.salt])
        return state[placed.ionic] + junction

    def walls(self, placed: Placed, states: Sequence[Array]) -> Iterator[SurfaceState]:
        """For each kind of particle in a layer, its surface, with y and j as [state, point]."""
        for kind in placed.actives:
            areas = kind.active.areas
            term = ReactingSurface(placed.traces(kind), areas, kind.law, self.electrolyte)
            y, j = np.empty((2, len(states), areas.size))
            for i, state in enumerate(states):
                term.evaluate(state[TEMPERATURE], state[term.unknowns])
                y[i], j[i] = term.surface.given[STOICHIOMETRY], term.surface.values[CURRENT]
            yield SurfaceState(placed.start + kind.active.x.ravel(), areas.ravel(), y, j)

    def profiles(self, time: Array, step: NDArray[np.int64], states: list[Array]) -> Profiles:
        columns, particles, regions = [], [], {}
        for placed in self.numbering.placed:
            layer = placed.layer
            regions[layer.name] = placed.start, placed.start + layer.slabs[-1]
            x = placed.start + (layer.slabs[1:] + layer.slabs[:-1]) / 2
            salt = _means(layer, layer.pores, [each[placed.salt] for each in states])
            ionic = _means(layer, layer.pores, [self.potential(placed, each) for each in states])
            solid, reaction = np.full_like(salt, np.nan), np.zeros_like(salt)
            if layer.conductor:
                solid = _means(layer, layer.conductor, [each[placed.electrons] for each in states])
            for wall in self.walls(placed, states):
                shares = slab_shares(placed.start + layer.slabs, wall.x)
                reaction += (wall.area * wall.current) @ shares.T / np.diff(layer.slabs)
            columns.append((x, salt, ionic, solid, reaction))
            particles += [_particles(layer, x, kind, states) for kind in placed.actives]
        x, salt, ionic, solid, reaction = map(np.hstack, zip(*columns, strict=True))
        return Profiles(
            time=time,
            step=step,
            x=x,
            regions=regions,
            electrolyte_concentration=self.cell.electrolyte.concentration * salt,
            electrolyte_potential=ionic,
            solid_potential=solid,
            reaction=reaction,
            particles=tuple(particles),
        )


def slab_shares(slabs: Array, x: Array) -> sparse.csr_array:
    """[slab, point]: 1 where the point lies in the slab, and 1/2 each for a point between two."""
    nudge = 1e-7 * (slabs[-1] - slabs[0])
    rows = np.searchsorted(slabs[1:-1], np.append(x - nudge, x + nudge))
    entries = np.full(rows.size, 0.5), (rows, np.tile(np.arange(x.size), 2))
    return sparse.csr_array(entries, shape=(slabs.size - 1, x.size))


@np.errstate(invalid="ignore")  # a slab may hold none of the network
def _means(layer: Layer, network: Network, values: list[Array]) -> Array:
    weights = slab_shares(layer.slabs, network.points[:, 0]) * network.volumes
    return np.array([weights @ each for each in values]) / weights.sum(axis=1)


@np.errstate(invalid="ignore")
def _particles(layer: Layer, x: Array, kind: Numbered, states: list[Array]) -> ParticleProfiles:
    active, lithium = kind.active, kind.lithium
    shares = slab_shares(layer.slabs, active.solid.points[:, 0])
    weights = sparse.vstack([shares * shell for shell in active.shells.toarray()], "csr")
    means = np.array([weights @ each[lithium] for each in states]) / weights.sum(axis=1)
    y = means.reshape(len(states), -1, x.size).mT
    return ParticleProfiles(name=active.name, x=x, r=active.radii, stoichiometry=y)
