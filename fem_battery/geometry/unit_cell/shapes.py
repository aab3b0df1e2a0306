"""Particles. Each is a unit ball, or a unit cylinder, under x = centre + axes @ (half_widths * y).

Lengths are in metres. A half-width of ``inf`` makes an endless fibre or a slab.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.unit_cell.phases import ACTIVE
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_length, check_number

MAX_ASPECT_RATIO = 100.0
MIN_LENGTH, MAX_LENGTH = 1e-11, 1e9  # m: past any real cell, and short of overflow


@dataclass(frozen=True, eq=False)
class Particle:
    """A convex solid of one ``phase``, at ``centre``. Make one with ``sphere`` and its siblings.

    The columns of ``axes`` are its own directions, along which it reaches ``half_widths``, in
    metres. If it is ``flat_ended``, it is a cylinder along the last of them, else an ellipsoid.
    """

    centre: Array
    half_widths: Array
    axes: Array
    flat_ended: bool = False
    phase: str = ACTIVE

    @staticmethod
    def sphere(centre: Sequence[float], radius: float, *, phase: str = ACTIVE) -> "Particle":
        """A sphere of this ``radius``, or a circle if ``centre`` has two numbers."""
        point = _point("centre", centre)
        radii = np.full(len(point), check_extent("radius", radius))
        return Particle(point, radii, np.eye(len(point)), phase=phase)

    @staticmethod
    def ellipsoid(
        centre: Sequence[float],
        semi_axes: Sequence[float],
        rotation: float | Sequence[float] | None = None,
        *,
        phase: str = ACTIVE,
    ) -> "Particle":
        """``semi_axes``, turned by ``rotation`` degrees about x, y, then z; in 2D, about z."""
        point = _point("centre", centre)
        widths = [check_extent("semi_axes", a) for a in _point("semi_axes", semi_axes, len(point))]
        return Particle(point, _not_too_thin(widths), _turn(rotation, len(point)), phase=phase)

    @staticmethod
    def cylinder(
        centre: Sequence[float],
        radius: float,
        axis: str | Sequence[float] = "z",
        length: float | None = None,
        *,
        phase: str = ACTIVE,
    ) -> "Particle":
        """A cylinder of this ``radius`` along ``axis``. With no ``length``, an endless fibre."""
        radius = check_extent("radius", radius)
        half = math.inf if length is None else check_extent("length", length) / 2
        widths = _not_too_thin([radius, radius, half])
        return Particle(_point("centre", centre, 3), widths, _along("axis", axis, 3), True, phase)

    @staticmethod
    def flake(
        centre: Sequence[float],
        radius: float,
        thickness: float,
        normal: str | Sequence[float] = "x",
        *,
        phase: str = ACTIVE,
    ) -> "Particle":
        """A flat disc of this ``radius`` and ``thickness``, which faces along ``normal``."""
        radius = check_extent("radius", radius)
        widths = _not_too_thin([radius, radius, check_extent("thickness", thickness) / 2])
        axes = _along("normal", normal, 3)
        return Particle(_point("centre", centre, 3), widths, axes, True, phase)

    @staticmethod
    def slab(
        centre: Sequence[float],
        thickness: float,
        normal: str | Sequence[float] = "x",
        *,
        phase: str = ACTIVE,
    ) -> "Particle":
        """An endless flat layer of this ``thickness``, which faces along ``normal``."""
        point = _point("centre", centre)
        widths = np.full(len(point), math.inf)
        widths[-1] = check_extent("thickness", thickness) / 2
        return Particle(point, widths, _along("normal", normal, len(point)), True, phase)

    @property
    def is_sphere(self) -> bool:
        return not self.flat_ended and np.ptp(self.half_widths) <= 1e-12 * self.half_widths[0]

    @property
    def bounded(self) -> NDArray[np.bool_]:
        """Which of its own directions it ends in."""
        return np.isfinite(self.half_widths)

    @property
    def volume(self) -> float:
        """Its volume (area in 2D), which is ``inf`` if it is endless."""
        if len(self.centre) == 2:
            return (4 if self.flat_ended else math.pi) * self.half_widths.prod()
        return (2 if self.flat_ended else 4 / 3) * math.pi * self.half_widths.prod()

    def moved(self, shift: Array) -> "Particle":
        return replace(self, centre=self.centre + shift)

    def gauge(self, points: Array) -> Array:
        """The factor by which the particle must grow to reach each point: under 1 inside."""
        local = (points - self.centre) @ (self.axes / self.half_widths)
        if self.flat_ended:
            return np.maximum(np.linalg.norm(local[..., :-1], axis=-1), abs(local[..., -1]))
        return np.linalg.norm(local, axis=-1)

    def reach(self) -> Array:
        """Half the size of its bounding box; ``inf`` along a cell axis that it never ends on."""
        arms = np.where(abs(self.axes) > 1e-12, self.half_widths, 0) * self.axes
        if self.flat_ended:
            return np.linalg.norm(arms[:, :-1], axis=1) + abs(arms[:, -1])
        return np.linalg.norm(arms, axis=1)


def check_extent(name: str, value: Any) -> float:
    return check_length(name, value, least=MIN_LENGTH, most=MAX_LENGTH)


def _point(name: str, values: Any, count: int | None = None) -> Array:
    counts = (2, 3) if count is None else (count,)
    if not isinstance(values, list | tuple | np.ndarray) or len(values) not in counts:
        wanted = " or ".join(map(str, counts))
        raise InputError(f"{name} is {values!r:.60}; expected a list of {wanted} numbers.")
    return np.array(
        [check_number(name, value, least=-MAX_LENGTH, most=MAX_LENGTH) for value in values]
    )


def _not_too_thin(half_widths: Sequence[float]) -> Array:
    finite = [width for width in half_widths if math.isfinite(width)]
    if max(finite) > MAX_ASPECT_RATIO * min(finite):
        raise InputError(
            f"the particle is {max(finite) / min(finite):.3g} times as long as it is thick; "
            f"the limit is {MAX_ASPECT_RATIO:g}. Check the exponents of its lengths."
        )
    return np.array(half_widths)


def _turn(degrees: Any, dim: int) -> Array:
    matrix = np.eye(3)
    if degrees is None:
        return matrix[:dim, :dim]
    if dim == 2 and not isinstance(degrees, list | tuple | np.ndarray):
        degrees = [degrees]
    if dim == 2 and len(degrees) == 1:
        degrees = [0, 0, degrees[0]]
    angles = np.radians(_point("rotation", degrees, 3))
    if dim == 2 and angles[:2].any():
        raise InputError(
            f"rotation is {degrees}; a 2D particle turns about z only. Give one angle."
        )
    for angle, (i, j) in zip(angles, [(1, 2), (2, 0), (0, 1)], strict=True):
        step = np.eye(3)
        step[[i, i, j, j], [i, j, i, j]] = (
            np.cos(angle),
            -np.sin(angle),
            np.sin(angle),
            np.cos(angle),
        )
        matrix = step @ matrix
    return matrix[:dim, :dim]


def unit_vector(name: str, direction: Any, dim: int) -> Array:
    """A direction from "x", "y", "z" or a list of components."""
    names = list("xyz"[:dim])
    if isinstance(direction, str):
        if direction.strip().lower() not in names:
            raise InputError(f"{name} is {direction!r:.60}; expected one of {names}, or a vector.")
        return np.eye(dim)[names.index(direction.strip().lower())]
    vector = _point(name, direction, dim)
    if np.linalg.norm(vector) == 0:
        raise InputError(f"{name} is zero; expected a direction.")
    return vector / np.linalg.norm(vector)


def axes_ending_in(direction: Array) -> Array:
    """Right-handed orthonormal columns, of which the last is the unit vector ``direction``."""
    if len(direction) == 2:
        return np.column_stack([[direction[1], -direction[0]], direction])
    first = np.cross(np.eye(3)[np.argmin(abs(direction))], direction)
    first /= np.linalg.norm(first)
    return np.column_stack([first, np.cross(direction, first), direction])


def _along(name: str, direction: Any, dim: int) -> Array:
    return axes_ending_in(unit_vector(name, direction, dim))
