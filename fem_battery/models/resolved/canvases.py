"""Turn the values at a layer's nodes into sections and into files for ParaView.

Each method takes a network's name and its values on this rank, with an array for each active
material if it is the solid. All but ``write`` are collective over the model's ranks.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI, on_root

import numpy as np

from fem_battery.geometry.stacks.sections import Section
from fem_battery.geometry.stacks.share import CONDUCTOR, PORES, SOLID, Share
from fem_battery.geometry.stacks.voxels import VoxelSource
from fem_battery.numerics.parts import NetworkPart
from fem_battery.output.image_fields import write_boxes
from fem_battery.output.vtu import write_stacked_mesh
from fem_battery.support.arrays import Array

type Values = Sequence[Array]


class _Canvas:
    def __init__(self, share: Share, start: float) -> None:
        self.share, self.start, self.comm = share, start, share.pores.graph.halo.comm
        parts = {PORES: [share.pores], SOLID: [each.solid for each in share.bodies]}
        parts[CONDUCTOR] = [share.conductor] if share.conductor else []
        self.parts: dict[str, list[NetworkPart]] = {
            name: each for name, each in parts.items() if each
        }


class VoxelCanvas(_Canvas):
    """Each voxel has the mean of its nodes. Every rank writes its own box."""

    suffix, periodic = "pvti", False

    def section(self, name: str, values: Values) -> Callable[[], Array] | None:
        """On rank 0, what gives the pixels as [x, y]."""
        voxels: VoxelSource = self.share.source
        plane = voxels.shape[2] // 2 if len(voxels.shape) == 3 else None
        grid = self._grid(self._nodes(name, plane), values, voxels.sides[:2])
        if (boxes := self.comm.gather((voxels.low[:2], grid))) is None:
            return None
        picture = np.full(voxels.shape[:2], np.nan)
        for low, each in boxes:
            covered = picture[*map(slice, low, low + each.shape)]
            np.fmax(covered, each, out=covered)
        return lambda: picture

    def sampler(self, name: str) -> Callable[[Mapping[str, Values]], list]:
        """What gives this rank's pieces of a file."""
        voxels: VoxelSource = self.share.source
        nodes, low = self._nodes(name, None), np.append(voxels.low, 0)[:3]

        def pieces(fields: Mapping[str, Values]) -> list:
            grids = {
                k: np.atleast_3d(self._grid(nodes, v, voxels.sides)) for k, v in fields.items()
            }
            return [(low, grids)] if voxels.sides.all() else []

        return pieces

    def write(self, path: Path, name: str, pieces: list, comm: MPI.Intracomm) -> None:
        voxels: VoxelSource = self.share.source
        spacing = np.append(voxels.spacing, voxels.spacing[0])[:3]
        write_boxes(path, (*voxels.shape, 1)[:3], spacing, pieces, comm, start=self.start)

    def _nodes(self, name: str, plane: int | None) -> list[tuple]:
        return [
            self.share.source.nodes(part, k if name == SOLID else None, plane)
            for k, part in enumerate(self.parts[name])
        ]

    def _grid(self, nodes: list[tuple], values: Values, sides: Any) -> Array:
        grid = np.full(sides, np.nan, np.float32)
        for (voxels, own), each in zip(nodes, values, strict=True):
            known: Any = own.shape[1]
            if (absent := np.isnan(each)).any():  # a film is known only on the surface
                known = sum(~absent[column] for column in own.T)
                known, each = np.where(known, known, np.nan), np.nan_to_num(each)
            grid[voxels[: grid.ndim]] = sum(each[column] for column in own.T) / known
        return grid


class MeshCanvas(_Canvas):
    """Rank 0 has the mesh, and is sent the values."""

    suffix, periodic = "vtu", True

    def __init__(self, share: Share, start: float, pixels: int) -> None:
        super().__init__(share, start)
        self._section = functools.cache(lambda: Section(share.source.block, pixels))

    def section(self, name: str, values: Values) -> Callable[[], Array] | None:
        whole = self._by_copy(name, values)
        return None if whole is None else lambda: self._section().picture(name, whole)

    def sampler(self, name: str) -> Callable[[Mapping[str, Values]], list]:
        def pieces(fields: Mapping[str, Values]) -> list:
            whole = {label: self._by_copy(name, each) for label, each in fields.items()}
            return [] if self.comm.rank else [whole]

        return pieces

    def write(self, path: Path, name: str, pieces: list, comm: MPI.Intracomm) -> None:
        def write() -> None:
            stack, (fields,) = self.share.source, pieces
            nodes = stack.block.spaces[name].nodes
            write_stacked_mesh(
                path, self.start, stack, name, {k: v[:, nodes] for k, v in fields.items()}
            )

        on_root(comm, write)

    def _by_copy(self, name: str, values: Values) -> Array | None:
        """On rank 0, as [copy, node of the block], with NaN at the nodes that were dropped."""
        (part,), (own,) = self.parts[name], values
        count = part.volumes.size
        if (parts := self.comm.gather((part.graph.keys[:count], own[:count]))) is None:
            return None
        numbers = self.share.source.numbers[name]
        whole = np.full(numbers.max() + 2, np.nan)
        for keys, each in parts:
            whole[keys] = each
        return whole[numbers]
