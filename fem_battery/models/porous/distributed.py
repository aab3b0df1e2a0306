"""The cell model on a 2D or 3D mesh, and what is kept of its states. No rank holds all of one."""

import itertools
import weakref
from dataclasses import dataclass
from typing import Any

from fem_battery.support.parallel import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fem_battery.models.porous.fields import SpatialFields
from fem_battery.models.porous.levels import Levels
from fem_battery.models.porous.meshed_domain import region_spans
from fem_battery.models.porous.model import MacroModel
from fem_battery.models.porous.stencil import IONIC, SOLID
from fem_battery.results.solution import ParticleProfiles, Profiles
from fem_battery.stepping.dae import Frames
from fem_battery.support.arrays import Array, Indices

# Past this, on the fullest rank, some snapshots keep their plane averages alone.
FIELD_BYTES = 2**28


@dataclass(eq=False)
class Snapshot:
    """This rank's shares of the plane averages, and its fields as ``SpatialFields`` takes them."""

    sums: list[Array]
    frame: NDArray[np.float32] | None


class DistributedModel(MacroModel):
    """Its profiles are averages over planes of constant x. ``fields`` is set along with them."""

    temperature_space: Any = None  # of a model whose temperature is a field

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        domain, volumes = self.domain, self.observer.volumes
        porous, reacting = self.layout.porous, self.layout.reacting
        planes = Levels(domain.space, domain.space.points, axis=0)

        def mean(nodes: Indices) -> _PlaneMean:
            return _PlaneMean(nodes, planes, volumes, self.comm)

        self._pores, self._solids = mean(porous), mean(reacting)
        self._of_kinds = [mean(kind.nodes) for kind in self.kinds]
        self._spans = region_spans(domain.space, {n: domain.cells(n) for n in self.cell.regions})
        self._anode = np.isin(np.arange(volumes.size), domain.nodes("negative"))
        self._full = self._at_nodes([kind.sites for kind in self.kinds])
        # The snapshots that have a frame, by number, for as long as the recorder keeps them.
        self._framed = weakref.WeakValueDictionary[int, Snapshot]()
        self._numbers = itertools.count()
        self._most_nodes = self.comm.allreduce(volumes.size, MPI.MAX)
        self._earlier: dict[float, Snapshot] = {}  # from before a checkpoint
        self._wear = list(self.observer.wear(np.zeros(self.size)))
        self.fields = self._fields(np.zeros(0), [])

    def snapshot(self, u: Array) -> Snapshot:
        space, layout = self.domain.space, self.layout
        salt, ionic, solid, reaction = self.observer.fields(u)
        in_pores = np.array([salt, ionic, reaction]).T[self._pores.nodes]
        sums = [self._pores.matrix @ in_pores, self._solids.matrix @ solid[self._solids.nodes]]
        for mean, kind in zip(self._of_kinds, self.kinds, strict=True):
            sums.append(mean.matrix @ kind.profile(u)[1])

        lithium = self._at_nodes([k.sites * (k.anatomy.volumes @ k.solid(u)) for k in self.kinds])
        soc = lithium / np.where(self._full > 0, self._full, np.nan)
        rows = [salt, ionic, solid, reaction, soc, np.where(self._anode, solid - ionic, np.nan)]
        for field, potential in ((IONIC, ionic), (SOLID, solid)):
            current = space.turned(space.flux_at_nodes(u[layout.fluxes[field]]))
            rows += list(current.reshape(-1, current.shape[-1]).T + 0 * potential)
        rows += [*self.observer.wear(u).values(), *self.temperature_rows(u)]
        frame = np.array(rows, dtype=np.float32).reshape(len(rows), *space.weights.shape)
        self._make_room(FIELD_BYTES // (4 * len(rows) * self._most_nodes))
        snapshot = self._framed[next(self._numbers)] = Snapshot(sums, frame)
        return snapshot

    def profiles(self, time: Array, step: NDArray[np.int64], snapshots: list) -> Profiles:
        # ParaView overlays frames that share a time, so only the last of them is kept.
        every = *self._earlier.items(), *zip(time, snapshots, strict=True)
        frames = {t: each.frame for t, each in every if each.frame is not None}
        self.fields = self._fields(np.array(list(frames)), list(frames.values()))

        shares = zip(*(each.sums for each in snapshots), strict=True)
        in_pores, solid, *inside = (self.comm.allreduce(np.array(each)) for each in shares)
        salt, ionic, reaction = np.moveaxis(in_pores, -1, 0)
        x = self._pores.x
        in_solid = np.full(salt.shape, np.nan)
        in_solid[:, np.searchsorted(x, self._solids.x)] = solid
        rest = self.initial_state()
        particles = [
            ParticleProfiles(name=label, x=mean.x, r=kind.profile(rest)[0], stoichiometry=values)
            for label, mean, kind, values in zip(
                self.observer.labels, self._of_kinds, self.kinds, inside, strict=True
            )
        ]
        return Profiles(
            time=time,
            step=step,
            x=x,
            regions=self._spans,
            electrolyte_concentration=salt,
            electrolyte_potential=ionic,
            solid_potential=in_solid,
            reaction=reaction,
            particles=tuple(particles),
        )

    def frames(self) -> Frames:
        space = self.domain.space
        names = space.function_space.mesh.topology.original_cell_index[: len(space.dofs)]
        values = np.array(self.fields.frames or np.zeros((0, 0, *space.weights.shape), np.float32))
        return Frames(self.fields.time, np.asarray(names, np.int64), values.swapaxes(1, 2))

    def restore_frames(self, time: Array, values: NDArray[np.float32]) -> None:
        for t, frame in zip(time, values.swapaxes(1, 2), strict=True):
            self._earlier[t] = self._framed[next(self._numbers)] = Snapshot([], frame.copy())

    def temperature_rows(self, u: Array) -> Array:
        """Those at the end of a frame."""
        return np.zeros((0, 0))

    def _fields(self, time: Array, frames: list) -> SpatialFields:
        return SpatialFields(self.domain, time, frames, self._wear, self.temperature_space)

    def _at_nodes(self, amounts: list[Array]) -> Array:
        """The sum over the kinds of particle."""
        nodes = np.concatenate([kind.nodes for kind in self.kinds])
        return np.bincount(nodes, np.concatenate(amounts), self._anode.size)

    def _make_room(self, most: int) -> None:
        """Drop the frame whose neighbours are closest, so that the rest stay spread."""
        while len(self._framed) >= max(most, 3):
            kept = sorted(self._framed)
            gaps = np.subtract(kept[2:], kept[:-2])
            self._framed.pop(kept[1 + gaps.argmin()]).frame = None


class _PlaneMean:
    """Averages by volume over these nodes, at the ``x`` of each plane that has some."""

    def __init__(self, nodes: Indices, planes: Levels, volumes: Array, comm: MPI.Comm) -> None:
        level = planes.index[nodes]
        totals = comm.allreduce(np.bincount(level, volumes[nodes], planes.values.size))
        self.nodes, self.x = nodes, planes.values[totals > 0]
        places = np.searchsorted(np.flatnonzero(totals), level), np.arange(nodes.size)
        weights = volumes[nodes] / totals[level]
        # Times the values at the nodes, it gives this rank's share of the averages.
        self.matrix = scipy.sparse.csc_array((weights, places), (self.x.size, nodes.size))
