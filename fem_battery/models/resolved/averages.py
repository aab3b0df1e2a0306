"""Average a resolved state over slabs across x, which is what the homogenised model describes."""

from collections.abc import Sequence
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_battery.models.outputs import field_name
from fem_battery.models.resolved.equations import ActiveKind, Equations
from fem_battery.models.resolved.numbering import Numbering, Placed
from fem_battery.models.resolved.terms import junction_potential
from fem_battery.numerics.parts import NetworkPart
from fem_battery.parameters.cell import Cell
from fem_battery.physics.surface import CURRENT, STOICHIOMETRY
from fem_battery.results.differences import Spread
from fem_battery.results.solution import ParticleProfiles, Profiles
from fem_battery.support.arrays import Array

_BAND, _BINS = (0.05, 0.95), 1024


class SlabMeans(NamedTuple):
    """``columns`` are u, phi, phi_s and the reaction, and ``particles`` each kind's y, by slab.

    If they were asked for, ``bands`` has each resolved electrode's y and j, and its mean of |j|.
    ``films`` are by name, and NaN where there is none.
    """

    columns: Array
    particles: list[Array]
    bands: dict[str, tuple[Array, Array, float]]
    films: dict[str, Array]


class Averages:
    """Of values on the slots. Its methods are collective, and give every rank the same."""

    def __init__(self, numbering: Numbering, equations: Equations, cell: Cell) -> None:
        self.numbering, self.equations, self.cell, self.comm = (
            numbering,
            equations,
            cell,
            numbering.comm,
        )
        self.with_bands = False
        self.taken: dict[float, SlabMeans] = {}  # those of the last profiles, by time
        self._means: dict[NetworkPart, sparse.csr_array] = {}
        for layer in (each.layer for each in numbering.placed):
            for part in filter(None, (layer.pores, layer.conductor)):
                shares = slab_shares(layer.slabs, part.x[: part.volumes.size])
                self._means[part] = sparse.csr_array(shares * part.volumes)
            for active in layer.actives:
                shares = slab_shares(layer.slabs, active.solid.x)
                shells = [_without_zeros(shares * each) for each in active.shells()]
                self._means[active.solid] = sparse.vstack(shells, "csr")
        self._totals = {
            part: self.comm.allreduce(each.sum(axis=1)) for part, each in self._means.items()
        }
        self._slabs = [
            slab_shares(kind.placed.layer.slabs, kind.numbered.active.surface.x)
            for kind in equations.kinds
        ]

    def potential(self, placed: Placed, x: Array) -> Array:
        """phi at the nodes of a layer's pores."""
        salt, temperature = x[placed.salt.slots], self.equations.follow(x)
        return (
            x[placed.ionic.slots]
            + junction_potential(self.equations.electrolyte, temperature, salt)[0]
        )

    def surface(self, kind: ActiveKind, x: Array) -> Array:
        """y, and j in A/m², at this rank's points."""
        found = np.empty((2, kind.surface.areas.size))
        for batch, points in kind.surface.evaluated(self.equations.follow(x), x):
            found[:, batch] = points.given[STOICHIOMETRY], points.values[CURRENT]
        return found

    @np.errstate(invalid="ignore")  # a slab may hold none of a network
    def snapshot(self, x: Array) -> SlabMeans:
        columns, particles, bands = [], [], {}
        for placed in self.numbering.placed:
            layer = placed.layer
            own = np.zeros((4, layer.slabs.size - 1))
            own[0] = self._mean(layer.pores, x[placed.salt.slots])
            own[1] = self._mean(layer.pores, self.potential(placed, x))
            electrons = placed.electrons
            own[2] = self._mean(electrons.part, x[electrons.slots]) if electrons else np.nan
            surfaces = []
            for kind, shares in self._kinds(placed):
                surfaces.append(self.surface(kind, x))
                own[3] += shares @ (kind.surface.areas * surfaces[-1][1]) / np.diff(layer.slabs)
                lithium = kind.numbered.lithium
                particles.append(
                    self._mean(lithium.part, x[lithium.slots]).reshape(-1, own.shape[1]).T
                )
            columns.append(own)
            if self.with_bands and layer.share and surfaces:
                bands[layer.name] = self._bands(placed, np.hstack(surfaces))
        whole = self.comm.allreduce(
            np.concatenate([e.ravel() for e in (np.hstack(columns), *particles)])
        )
        ends = np.cumsum([sum(each.size for each in columns), *(each.size for each in particles)])
        first, *others = np.split(whole, ends[:-1])
        shaped = [each.reshape(own.shape) for each, own in zip(others, particles, strict=True)]
        return SlabMeans(first.reshape(4, -1), shaped, bands, self._films(x))

    def profiles(
        self, time: Array, step: NDArray[np.int64], snapshots: Sequence[SlabMeans]
    ) -> Profiles:
        salt, ionic, solid, reaction = np.stack([each.columns for each in snapshots], axis=1)
        particles = [
            ParticleProfiles(
                name=kind.numbered.active.name,
                x=_middles(kind.placed),
                r=kind.numbered.active.radii,
                stoichiometry=np.array([each.particles[k] for each in snapshots]),
            )
            for k, kind in enumerate(self.equations.kinds)
        ]
        layers = self.numbering.placed
        return Profiles(
            time=time,
            step=step,
            x=np.concatenate([_middles(each) for each in layers]),
            regions={p.layer.name: (p.start, p.start + p.layer.slabs[-1]) for p in layers},
            electrolyte_concentration=self.cell.electrolyte.concentration * salt,
            electrolyte_potential=ionic,
            solid_potential=solid,
            reaction=reaction,
            particles=tuple(particles),
            others={n: np.array([each.films[n] for each in snapshots]) for n in snapshots[0].films},
        )

    def spreads(self, snapshots: Sequence[SlabMeans | None]) -> dict[str, Spread]:
        """By resolved electrode, from snapshots with bands. They are NaN where there is none."""
        found = {}
        for placed in (each for each in self.numbering.placed if each.layer.share and each.actives):
            name, slabs = placed.layer.name, placed.layer.slabs
            unknown = *np.full((2, slabs.size - 1, 2), np.nan), np.nan
            rows = (each.bands[name] if each else unknown for each in snapshots)
            areas = sum(shares @ kind.surface.areas for kind, shares in self._kinds(placed))
            area = self.comm.allreduce(areas) / np.diff(slabs)
            y, j, mean = map(np.array, zip(*rows, strict=True))
            found[name] = Spread(_middles(placed), y, j, mean, area)
        return found

    def _kinds(self, placed: Placed) -> list[tuple[ActiveKind, sparse.csr_array]]:
        pairs = zip(self.equations.kinds, self._slabs, strict=True)
        return [pair for pair in pairs if pair[0].placed is placed]

    def _films(self, x: Array) -> dict[str, Array]:
        """Their lithium for each m³ of electrode, and their thickness as a mean by area."""
        sums: dict[str, Array] = {}
        ends = np.cumsum([0, *(each.layer.slabs.size - 1 for each in self.numbering.placed)])
        for placed, first, last in zip(self.numbering.placed, ends[:-1], ends[1:], strict=True):
            for kind, shares in self._kinds(placed):
                for state, values in kind.numbered.films(x):
                    name, areas = field_name(state, "mol/m3"), kind.surface.areas
                    total, weight = sums.setdefault(name, np.zeros((2, ends[-1])))[:, first:last]
                    total += shares @ (areas * values)
                    if state.lithium:
                        weight[:] = np.diff(placed.layer.slabs) / self.comm.size
                    else:
                        weight += shares @ areas
        return {name: np.divide(*self.comm.allreduce(each)) for name, each in sums.items()}

    def _mean(self, part: NetworkPart, values: Array) -> Array:
        """This rank's share of it."""
        weights = self._means[part]
        return weights @ values[: weights.shape[1]] / self._totals[part]

    def _bands(self, placed: Placed, values: Array) -> tuple[Array, Array, float]:
        """The percentiles come from histograms, since no rank has a whole slab."""
        kinds, comm = self._kinds(placed), self.comm
        shares = sparse.hstack([shares for _, shares in kinds], "coo")
        areas = abs(np.concatenate([kind.surface.areas for kind, _ in kinds]))
        (slab, point), count, bands = shares.coords, shares.shape[0], []
        for each in values[:, point]:
            limits = np.full((2, count), -np.inf)
            np.maximum.at(limits[0], slab, -each)
            np.maximum.at(limits[1], slab, each)
            comm.Allreduce(MPI.IN_PLACE, limits, MPI.MAX)
            low, width = -limits[0], limits.sum(axis=0) / _BINS
            bins = np.minimum((each - low[slab]) / (width[slab] + 1e-300), _BINS - 1).astype(int)
            sums = np.bincount(slab * _BINS + bins, areas[point], count * _BINS).astype(float)
            below = comm.allreduce(sums).reshape(count, _BINS).cumsum(axis=1)
            places = (below[:, None] < np.outer(below[:, -1], _BAND)[..., None]).sum(axis=2)
            bands.append(low[:, None] + (places + 0.5) * width[:, None])
        current, area = comm.allreduce(np.array([areas @ abs(values[1]), areas.sum()]))
        return bands[0], bands[1], current / area


def slab_shares(slabs: Array, x: Array) -> sparse.csr_array:
    """[slab, point]: 1 where the point lies in the slab, and 1/2 each for a point between two."""
    nudge = 1e-7 * (slabs[-1] - slabs[0])
    rows = np.searchsorted(slabs[1:-1], np.append(x - nudge, x + nudge)).astype(np.int32)
    entries = np.full(rows.size, 0.5), (rows, np.tile(np.arange(x.size, dtype=np.int32), 2))
    return sparse.csr_array(entries, shape=(slabs.size - 1, x.size)).copy()


def _without_zeros(matrix: sparse.sparray) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix.copy()  # which frees their room


def _middles(placed: Placed) -> Array:
    return placed.start + (placed.layer.slabs[1:] + placed.layer.slabs[:-1]) / 2
