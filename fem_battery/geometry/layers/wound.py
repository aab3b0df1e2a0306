"""The shape of a wound cell, or jelly roll.

The roll's axis is z, and it winds outwards anticlockwise from the x axis. From the inside out, each
turn holds the negative foil, an electrode pair, the positive foil, and the same pair mirrored. The
negative foil makes one turn more, so that every coating faces another; its innermost and outermost
faces are bare.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fem_battery.geometry.layers.pouch import Collector, check_edges, check_in_plane, element_counts
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_kind, check_number

# For each edge of the unrolled foil, the axis that it lies across, and whether it is the far end.
ROLL_EDGES = {"inner": (1, False), "outer": (1, True), "bottom": (2, False), "top": (2, True)}
MAX_TURNS = 1000


@dataclass(frozen=True, kw_only=True)
class Wound:
    """A jelly roll of this ``height`` round a core of ``inner_radius``, in metres.

    The positive electrode makes ``turns`` turns, or as many as fit in ``outer_radius``; with
    neither, it keeps the cell's area. ``negative_collector`` and ``positive_collector`` are whole
    foils, coated on both sides. Their tabs are on the "inner" or "outer" end, or on the "top" or
    "bottom" edge; all of that edge makes a foil tabless. ``elements`` counts those in each turn,
    and those along the height.
    """

    inner_radius: float
    height: float
    negative_collector: Collector
    positive_collector: Collector
    turns: float | None = None
    outer_radius: float | None = None
    elements: int | Sequence[int] = (12, 4)

    def __post_init__(self) -> None:
        check_in_plane("inner_radius", self.inner_radius, usual=0.5)
        check_in_plane("height", self.height)
        if self.turns is not None and self.outer_radius is not None:
            raise InputError("turns and outer_radius each give the other; keep one.")
        if self.turns is not None:
            check_number("turns", self.turns, least=1, most=MAX_TURNS)
        if self.outer_radius is not None:
            check_number("outer_radius", self.outer_radius, above=self.inner_radius)
        vars(self).update(elements=(counts := element_counts(self.elements)))
        check_number("the number of elements in a turn", counts[0], least=4)
        for side, foil in self.collectors.items():
            check_kind(f"{side}_collector", foil, Collector, "a Collector")
        check_edges(self.collectors, ROLL_EDGES, "a wound cell")

    @property
    def collectors(self) -> dict[str, Collector]:
        return {"negative": self.negative_collector, "positive": self.positive_collector}

    def winding(self, pair: float, area: float) -> "Winding":
        """Of electrode pairs this thick, in a cell with this area of them in all."""
        copper = self.negative_collector.thickness
        pitch = 2 * pair + copper + self.positive_collector.thickness
        winding = Winding(self.inner_radius + copper / 2, pitch, 0.0)
        if self.turns is not None:
            turns = self.turns
        elif self.outer_radius is not None:
            turns = (self.outer_radius - self.inner_radius - copper) / pitch - 1
        else:
            turns = winding.angle_at(area / (2 * self.height), pitch / 2) / math.tau
        if not 1 <= turns <= MAX_TURNS:
            given = "outer_radius" if self.outer_radius else f"the cell's area, {area:.4g} m²,"
            raise InputError(
                f"{given} gives {max(turns, 0):.4g} turns, each {1e6 * pitch:.4g} µm thick; a roll "
                f"has from 1 to {MAX_TURNS}."
            )
        return Winding(winding.radius, pitch, math.tau * turns)


@dataclass(frozen=True)
class Winding:
    """The involutes of a circle, which are the curves that sheets of even thickness take.

    With a = pitch/2π, n = (cos θ, sin θ) and t = (-sin θ, cos θ), the point at an offset s outside
    the middle of the negative foil is ρ n + a t, where ρ = ``radius`` + a θ + s. A step in s is
    along n, and one in θ is ρ long and along t. The coatings end at the angle ``end``.
    """

    radius: float
    pitch: float
    end: float

    @property
    def growth(self) -> float:
        """a."""
        return self.pitch / math.tau

    @property
    def coated(self) -> float:
        """The length of the positive foil."""
        return self.length_to(self.end, self.pitch / 2)

    def length_to[T: (float, Array)](self, angle: T, offset: float) -> T:
        return angle * (self.radius + offset + self.growth / 2 * angle)

    def angle_at(self, length: float, offset: float) -> float:
        start = self.radius + offset
        return 2 * length / (start + math.sqrt(start**2 + 2 * self.growth * length))
