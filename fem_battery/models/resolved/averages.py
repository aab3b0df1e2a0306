"""Average a resolved state over slabs across x, which is what the homogenised model describes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_battery.models.resolved.layers import Active, Layer
from fem_battery.models.resolved.numbering import TEMPERATURE, Numbering, Placed
from fem_battery.models.resolved.terms import Wall, junction_potential
from fem_battery.numerics.networks import Network
from fem_battery.parameters.cell import Cell
from fem_battery.physics.kinetics import Kinetics
from fem_battery.results.solution import ParticleProfiles, Profiles
from fem_battery.support.arrays import Array, Indices


class WallState(NamedTuple):
    """At each point of an electrode's wall: its x, its area per m² of cell, y, and j in A/m²."""

    x: Array
    area: Array
    stoichiometry: Array
    current: Array


class Averages:
    """States here are whole ones, in the order of the numbering."""

    def __init__(self, numbering: Numbering, cell: Cell, kinetics: Kinetics) -> None:
        self.numbering, self.cell, self.kinetics = numbering, cell, kinetics

    def potential(self, placed: Placed, state: Array) -> Array:
        """phi at the nodes of a layer's pores."""
        junction = junction_potential(self.cell.electrolyte, state[TEMPERATURE], state[placed.salt])
        return state[placed.ionic] + junction

    def walls(self, placed: Placed, states: Sequence[Array]) -> Iterator[WallState]:
        """For each active material of a layer, its wall, with y and j as [state, point]."""
        for active, lithium in placed.actives:
            traces = placed.traces(active, lithium)
            wall = Wall(traces, active.areas, active.material, self.cell.electrolyte, self.kinetics)
            found = (wall.state(each[TEMPERATURE], each[wall.unknowns]) for each in states)
            y, j = np.swapaxes([(y.ravel(), reaction.j.ravel()) for y, reaction in found], 0, 1)
            yield WallState(placed.start + active.x.ravel(), active.areas.ravel(), y, j)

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
            particles += [_particles(layer, x, *pair, states) for pair in placed.actives]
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
def _particles(
    layer: Layer, x: Array, active: Active, lithium: Indices, states: list[Array]
) -> ParticleProfiles:
    shares = slab_shares(layer.slabs, active.solid.points[:, 0])
    weights = sparse.vstack([shares * shell for shell in active.shells.toarray()], "csr")
    means = np.array([weights @ each[lithium] for each in states]) / weights.sum(axis=1)
    y = means.reshape(len(states), -1, x.size).mT
    return ParticleProfiles(name=active.name, x=x, r=active.radii, stoichiometry=y)
