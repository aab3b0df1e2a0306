"""Particles as they are homogenised: a periodic cell, or a window on one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.geometry.unit_cell.shapes import Particle
from fem_battery.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Bed:
    """The part of ``cell`` from 0 to ``size`` (m).

    Along an axis where the particles do not repeat, the cell is padded so that no copy comes near.
    ``voxel_size`` is one that its file asks for. For a list of spheres, ``notes`` say what was
    assumed, and ``record`` how it was read.
    """

    cell: UnitCell
    size: Array
    voxel_size: Any = None
    notes: tuple[str, ...] = ()
    record: Mapping[str, Any] = field(default_factory=dict)

    @property
    def periodic(self) -> bool:
        return np.array_equal(self.size, self.cell.size)

    def inside(self) -> list[Particle]:
        """The particles whose centres are in the window, or all if there is none."""
        particles = list(self.cell.particles)
        return [p for p in particles if (p.centre % self.cell.size <= self.size).all()] or particles
