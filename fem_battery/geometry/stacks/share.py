"""One rank's share of a layer's microstructure, per unit area of the cell, from x = 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.exchange import Reader
from fem_battery.numerics.parts import NetworkPart
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

PORES, SOLID, CONDUCTOR = "pores", "solid", "conductor"
LOW, HIGH = 0, -1  # the faces across x; also the place of a tied face among the shared nodes
SHELLS = 6


@dataclass(frozen=True, eq=False)
class Surface:
    """The points at which a solid reacts, with what each reads of the three networks.

    ``keys`` name the points on any ranks. ``drawn`` lists those in a section, which lie at ``xy``.
    """

    pores: Reader
    solid: Reader
    conductor: Reader | None
    areas: Array
    x: Array
    keys: Indices
    drawn: Indices
    xy: Array


@dataclass(frozen=True, eq=False)
class ActiveBody:
    """One active material. ``shells`` puts each own node at one of its profiles' radii.

    ``open_area`` is all the ranks' surface in the pores that ``holding``'s area is for.
    """

    solid: NetworkPart
    shells: NDArray
    surface: Surface
    open_area: float

    def holding(self, volume: float, area: float) -> "ActiveBody":
        """With exactly this volume and open area, per unit area of the cell. Collective.

        A staircase has up to 1.7 times the area of the surface that it stands for, and a mesh
        misses a sphere's volume by enough to move the end of a discharge.
        """
        solid, graph, comm = self.solid, self.solid.graph, self.solid.graph.halo.comm
        if not comm.allreduce(self.surface.areas.size):
            raise InputError("no active material meets the electrolyte.")
        factor = volume / comm.allreduce(solid.volumes.sum())
        rows = graph.rows._replace(weights=np.float32(factor) * graph.rows.weights)
        solid = replace(solid, graph=replace(graph, rows=rows), volumes=factor * solid.volumes)
        surface = replace(self.surface, areas=self.surface.areas * (area / self.open_area))
        return ActiveBody(solid, self.shells, surface, area)


@dataclass(frozen=True, eq=False)
class Share:
    """``count`` copies of a block, scaled by ``scale`` to ``size``, which ``source`` describes.

    The pores on each open face are one shared node, and so is the conductor on the collector.
    ``cut_off`` is the share of the surface that ions or electrons cannot reach.
    """

    size: Array
    count: int
    scale: float
    pores: NetworkPart
    conductor: NetworkPart | None
    bodies: tuple[ActiveBody, ...]
    cut_off: float
    source: Any

    @property
    def thickness(self) -> float:
        return float(self.count * self.size[0])


def tied_faces(open_faces: Sequence[int]) -> dict[str, list[int]]:
    """By network. The pores' open faces meet the next layers, and the other is the collector."""
    sealed = [face for face in (LOW, HIGH) if face not in open_faces]
    return {PORES: list(open_faces), SOLID: [], CONDUCTOR: sealed}


def shell_numbers(depth: NDArray, deepest: float, count: int = SHELLS) -> NDArray[np.uint8]:
    """A node's radius is 1 less its depth under the surface, as a share of the greatest."""
    return np.minimum(count * (1 - depth / (deepest or 1)), count - 1).astype(np.uint8)


def diffusion_factors(anisotropy: Sequence[float] | None, dim: int) -> Array:
    if anisotropy is not None and len(anisotropy) != dim:
        raise InputError(f"anisotropy has {len(anisotropy)} numbers, but the geometry is {dim}D.")
    return np.ones(dim) if anisotropy is None else np.array(anisotropy)


def blocked(name: str) -> InputError:
    if name == PORES:
        return InputError("no path of pores leads into the geometry along x, so no ion can enter.")
    return InputError(
        "no conducting phase touches the current collector. Let one cross the geometry's face at "
        'x = 0, or use conduction = "effective".'
    )
