"""The shape of one layer of a pouch cell.

x runs through the thickness, from the negative electrode's outer face. The positive electrode
covers y from 0 at the bottom to ``height`` at the top, and z from 0 at the left to ``width`` at the
right. A 2D model is the section in x and y.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import (
    as_list,
    check_choice,
    check_kind,
    check_length,
    check_number,
    check_whole,
)

# For each edge, the axis that it lies across, and whether it is at the far end.
EDGES = {"bottom": (1, False), "top": (1, True), "left": (2, False), "right": (2, True)}
MAX_ACROSS, MAX_TABS, MAX_ELEMENTS = 4000, 100, 20_000_000
MAX_PAIRS = 200
_LONGEST = 1e4  # m
_ENDS = "inner", "outer"  # of a wound foil

# The names in a cell's mesh.
REGIONS = (
    *("negative", "separator", "positive"),
    *("electrolyte", "negative_collector", "positive_collector"),
)
TERMINALS = "negative_terminal", "positive_terminal"
NONE = -1


@dataclass(frozen=True, kw_only=True)
class Tab:
    """The stretch of a collector's ``edge`` that is a terminal: top, bottom, left or right.

    It is ``width`` metres long, or by default the whole edge. ``centre`` is its z on the top or
    bottom edge, and its y on the left or right one. A wound cell's edges are top and bottom, along
    which ``centre`` is the length from the foil's inner end, and inner and outer, where it is z.
    """

    edge: str = "top"
    centre: float | None = None
    width: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "edge", check_choice("edge", self.edge, [*EDGES, *_ENDS]))
        if (self.centre is None) != (self.width is None):
            raise InputError("a tab needs both centre and width, or neither for the whole edge.")
        if self.width is not None:
            check_number("centre", self.centre, least=-_LONGEST, most=_LONGEST)
            check_number("width", self.width, least=1e-7, most=_LONGEST)

    @property
    def span(self) -> tuple[float, float]:
        if self.centre is None or self.width is None:
            return -math.inf, math.inf
        return self.centre - self.width / 2, self.centre + self.width / 2


@dataclass(frozen=True, kw_only=True)
class Collector:
    """A current collector: a metal foil with one or more ``tabs``.

    ``thickness`` is in metres; in a pouch, a foil that is coated on both sides gives half to each
    pair. ``conductivity`` is in S/m. By default the negative foil is copper and the positive
    aluminium.
    """

    thickness: float
    conductivity: float | None = None
    tabs: Sequence[Tab] = (Tab(),)

    def __post_init__(self) -> None:
        check_length("thickness", self.thickness, least=1e-9, most=_LONGEST)
        if self.conductivity is not None:
            check_number("conductivity", self.conductivity, least=1e-6, most=1e12)
        object.__setattr__(self, "tabs", several("tabs", self.tabs, Tab))
        check_number("the number of tabs", len(self.tabs), least=1, most=MAX_TABS)


@dataclass(frozen=True, kw_only=True)
class Channels:
    """Cuts in the "negative" or "positive" ``electrode``, full of electrolyte.

    Their ``shape`` is "grooves" along z, or square "holes". They are ``width`` metres across, and
    centred at odd multiples of half the ``pitch``. ``depth`` is a fraction of the electrode's
    thickness, from the separator.
    """

    electrode: str
    pitch: float
    width: float
    depth: float = 1.0
    shape: str = "grooves"

    def __post_init__(self) -> None:
        electrode = check_choice("electrode", self.electrode, ("negative", "positive"))
        shape = check_choice("shape", self.shape, ("grooves", "holes"))
        vars(self).update(electrode=electrode, shape=shape)
        pitch = check_length("pitch", self.pitch, least=1e-7, most=_LONGEST)
        check_number("width", self.width, least=1e-3 * pitch, most=0.999 * pitch)
        check_number("depth (a fraction of the thickness)", self.depth, least=1e-3, most=1)

    @property
    def axes(self) -> tuple[int, ...]:
        """Those along which the cuts repeat."""
        return (1, 2) if self.shape == "holes" else (1,)


@dataclass(frozen=True, kw_only=True)
class Pouch:
    """One electrode pair, in metres. A missing ``height`` or ``width`` keeps the cell's area.

    Without its ``negative_collector`` or ``positive_collector``, an electrode's outer face is the
    terminal. The negative electrode, its collector and the separator reach ``overhang`` beyond the
    positive electrode all round. A ``patch`` is a piece that stands for the cell's whole area, by
    reflection in its sides; ``channels`` with nothing else make one of half their pitch.
    ``elements`` counts those along y and z; every feature's edge adds a grid line, and elements
    shrink towards the tabs. ``pairs`` meshes a stack of so many, each the last one's mirror image,
    and it then stands for all of the cell's.
    """

    height: float | None = None
    width: float | None = None
    negative_collector: Collector | None = None
    positive_collector: Collector | None = None
    overhang: float = 0.0
    channels: Sequence[Channels] = ()
    patch: bool = False
    elements: int | Sequence[int] = 8
    pairs: int | None = None

    def __post_init__(self) -> None:
        for name in ("height", "width"):
            if (value := getattr(self, name)) is not None:
                check_in_plane(name, value)
        if check_number("overhang", self.overhang, least=0):
            check_in_plane("overhang", self.overhang, usual=0.05)
        for name in ("negative_collector", "positive_collector"):
            check_kind(name, getattr(self, name), Collector | None, "a Collector")
        check_edges(self.collectors, EDGES, "a pouch")
        counts = element_counts(self.elements)
        channels = several("channels", self.channels, Channels)
        if len({each.electrode for each in channels}) < len(channels):
            raise InputError("channels: an electrode can have only one set.")
        vars(self).update(elements=counts, channels=channels)

        if self.pairs is not None:
            vars(self)["pairs"] = check_whole("pairs", self.pairs, least=1, most=MAX_PAIRS)
            if self.pairs > 1 and len(self.collectors) < 2:
                raise InputError("pairs: a stack needs both collectors, for its inner electrodes.")

        whole = self.collectors or self.overhang
        if self.patch and whole:
            raise InputError("a patch has no edges, so it cannot have collectors or an overhang.")
        if self.height is None and self.width is None and not whole:
            pitches = {each.pitch for each in channels}
            if len(pitches) > 1 or (self.patch and not pitches):
                raise InputError("the patch needs a height, unless one pitch of channels gives it.")
            if pitches:
                vars(self).update(patch=True, height=pitches.pop() / 2)

    @property
    def collectors(self) -> dict[str, Collector]:
        sides = {"negative": self.negative_collector, "positive": self.positive_collector}
        return {name: each for name, each in sides.items() if each}

    def size(self, area: float) -> tuple[float, float]:
        """The height and width, in a cell whose electrodes have this area."""
        if self.patch:
            return self.height or self.width or 0.0, self.width or self.height or 0.0
        height = self.height or (area / self.width if self.width else math.sqrt(area))
        return height, self.width or area / height


def element_counts(elements: int | Sequence[int]) -> tuple[int, ...]:
    given = elements if isinstance(elements, list | tuple) else [elements] * 2
    if len(given) != 2:
        raise InputError(f"elements is {elements!r:.60}; expected one number or two.")
    return tuple(check_whole("elements", n, least=1, most=MAX_ACROSS) for n in given)


def check_edges(collectors: Mapping[str, Collector], edges: Collection[str], kind: str) -> None:
    for side, foil in collectors.items():
        for tab in foil.tabs:
            if tab.edge not in edges:
                raise InputError(
                    f"{side}_collector: {kind} has no {tab.edge} edge. Use {', '.join(edges)}."
                )


def check_in_plane(name: str, value: float, usual: float = 2.0) -> None:
    """A length in the plane, with a warning if it looks like millimetres."""
    if check_number(name, value, least=1e-7, most=_LONGEST) > usual:
        warn(f"{name} is {value:g} m. Lengths are in metres: for mm, write {value:g}e-3.")


def several[T](name: str, value: T | Sequence[T], kind: type[T]) -> tuple[T, ...]:
    """One description or a list of them, as a tuple."""
    listed = tuple(as_list(value))
    if not all(isinstance(each, kind) for each in listed):
        raise InputError(f"{name} must be a {kind.__name__}, or a list of them.")
    return listed
