"""Charts of lines and areas, described once and drawn as SVG for pages or by matplotlib for users.

Loading matplotlib and drawing a report's charts with it takes many times longer than a solve.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem_battery.output.page import Html, new_figure
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In pixels: the chart's width, each panel's margins, and the size of a letter.
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM, _LINE, _LETTER = 990, 84, 14, 10, 24, 22, 7.6
_DASHES = ((), (5, 3), (1.5, 2), (5, 2, 1.5, 2))
FAINT, _GREY = "#eceff3", "#a9b0bb"


def saved(figure: "Figure", path: str | Path | None) -> "Figure":
    """The figure, which is saved if ``path`` is given."""
    if path is not None:
        known = figure.canvas.get_supported_filetypes()
        if (suffix := Path(path).suffix) and suffix[1:].lower() not in known:
            raise InputError(f"{path}: a picture's name ends in {', '.join(known)}.")
        figure.savefig(path)
    return figure


@dataclass(frozen=True)
class Line:
    """``x`` never decreases, and a NaN in ``y`` leaves a gap. ``dashes`` counts from 0, solid."""

    x: Array
    y: Array
    colour: str
    label: str = ""
    dashes: int = 0


@dataclass(frozen=True)
class Area:
    """What lies between two lines. Its points that have a NaN are left out."""

    x: Array
    low: Array
    high: Array
    colour: str
    label: str = ""


@dataclass(frozen=True)
class Panel:
    """``marks`` are values of x that get a dotted line, and ``band`` is a shaded range of x.

    The ``areas`` are drawn in their order, behind the lines.
    """

    lines: Sequence[Line]
    y_label: str
    x_label: str = ""
    title: str = ""
    marks: Sequence[float] = ()
    band: Sequence[float] = ()
    areas: Sequence[Area] = ()


@dataclass(frozen=True)
class Chart:
    """Rows of panels over one range of x. ``heights`` are the rows', in pixels.

    Without ``one_range``, each panel of the ``figure`` has its own. If x is ``counted``, its ticks
    are whole numbers.
    """

    rows: Sequence[Sequence[Panel]]
    heights: Sequence[float]
    one_range: bool = True
    counted: bool = False

    def figure(self, path: str | Path | None = None) -> "Figure":
        """The chart in matplotlib, saved if ``path`` is given."""
        figure = new_figure(9, 0.8 + sum(self.heights) / 100)
        shape = len(self.rows), len(self.rows[0])
        grid = figure.subplots(
            *shape, sharex=self.one_range, squeeze=False, height_ratios=self.heights
        )
        for unused in grid.flat[len(self._panels()) :]:
            unused.remove()
        for axes, panel in zip(grid.flat, self._panels(), strict=False):
            for area in panel.areas:
                axes.fill_between(area.x, area.low, area.high, fc=area.colour, label=area.label)
            for line in panel.lines:
                style = {"color": line.colour, "dashes": _DASHES[line.dashes % len(_DASHES)]}
                # Between dollar signs, a user's name would be read as TeX.
                axes.plot(line.x, line.y, label=line.label.replace("$", r"\$"), **style)
            for mark in panel.marks:
                axes.axvline(mark, color=_GREY, lw=0.8, ls=":", zorder=0)
            if panel.band:
                axes.axvspan(*panel.band, color=FAINT, zorder=0)
            axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
            axes.set_title(panel.title, parse_math=False)
            axes.ticklabel_format(axis="y", useOffset=False)
            if self.counted:
                axes.locator_params(axis="x", integer=True)
        if self._legend():
            figure.legend(loc="outside right upper", frameon=False, fontsize="small")
        figure.align_ylabels()
        return saved(figure, path)

    def html(self, caption: str) -> Html:
        parts: list[str] = []
        left, top = math.inf, 0.0
        for line in self._legend():
            width = 44 + _LETTER * len(line.label)
            if left + width > _WIDTH:
                left, top = _LEFT, top + _LINE
            if isinstance(line, Area):
                parts.append(f'<path d="M{left},{top - 18}h22v14h-22Z" fill="{line.colour}"/>')
            else:
                parts.append(_stroke(f"M{left},{top - 11}h22", line.colour, 2.4, line.dashes))
            parts.append(_text(left + 28, top - 6, line.label, "start"))
            left += width
        span = _extent([line.x for panel in self._panels() for line in panel.lines], 0.01)
        for row, height in zip(self.rows, self.heights, strict=True):
            top += _TOP + _LINE * any(panel.title for panel in row)
            width = _WIDTH / len(self.rows[0])
            for i, panel in enumerate(row):
                inside = "".join(_panel(panel, span, width - _LEFT - _RIGHT, height, self.counted))
                parts.append(f'<g transform="translate({i * width + _LEFT},{top})">{inside}</g>')
            top += height + _BOTTOM + _LINE * any(panel.x_label for panel in row)
        return Html(
            f'<figure><svg role="img" aria-label="{escape(caption)}" viewBox="0 0 {_WIDTH} {top}" '
            f'font-size="14" fill="currentColor">{"".join(parts)}</svg>'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def _panels(self) -> list[Panel]:
        return [panel for row in self.rows for panel in row]

    def _legend(self) -> list[Line | Area]:
        drawn: list[Line | Area] = []
        for panel in self._panels():
            drawn += [*reversed(panel.areas), *panel.lines]
        return [each for each in drawn if each.label]


def _panel(
    panel: Panel, span: tuple[float, float], width: float, height: float, counted: bool
) -> Iterator[str]:
    edges = [edge for area in panel.areas for edge in (area.low, area.high)]
    extent = _extent([*edges, *(line.y for line in panel.lines)], 0.05)

    def across(x: Array | Sequence[float]) -> Array:
        return width * (np.asarray(x) - span[0]) / (span[1] - span[0])

    def down(y: Array) -> Array:
        return height * (extent[1] - y) / (extent[1] - extent[0])

    if panel.band:
        first, last = across(panel.band).clip(0, width)
        yield f'<path d="M{first:.1f},0H{last:.1f}V{height}H{first:.1f}Z" fill="{FAINT}"/>'
    values, labels = _ticks(*span, width / 70, finest=int(counted))
    for x, label in zip(across(values), labels, strict=True):
        yield _stroke(f"M{x:.1f},{height}v4", "currentColor", 1) + _text(x, height + 19, label)
    values, labels = _ticks(*extent, height / 32)
    for y, label in zip(down(values), labels, strict=True):
        yield _stroke(f"M0,{y:.1f}h{width}", FAINT, 1) + _text(-7, y + 5, label, "end")
    for area in panel.areas:
        outline = _outline(across(area.x), down(area.low), down(area.high))
        yield f'<path d="{outline}" fill="{area.colour}"/>'
    for x in across(panel.marks):
        yield _stroke(f"M{x:.1f},0v{height}", _GREY, 1, dashes=2)
    for line in panel.lines:
        yield _stroke(_path(across(line.x), down(line.y)), line.colour, 1.8, line.dashes)
    yield _stroke(f"M0,0h{width}v{height}H0Z", "currentColor", 1)
    yield _text(width / 2, -8, panel.title) + _text(width / 2, height + 40, panel.x_label)
    yield f'<g transform="rotate(-90)">{_text(-height / 2, 16 - _LEFT, panel.y_label)}</g>'


def _extent(arrays: list[Array], margin: float) -> tuple[float, float]:
    """The range of the finite values, but never so narrow that rounding errors fill it."""
    values = np.concatenate([[], *arrays])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    size = max(-low, high, 1e-9)
    pad = margin * (high - low if high - low > 1e-5 * size else size)
    return low - pad, high + pad


def _ticks(low: float, high: float, most: float, finest: float = 0) -> tuple[Array, list[str]]:
    """Multiples of 1, 2 or 5 times a power of ten, and their labels."""
    least = max((high - low) / max(most, 5), finest)
    step = min(m * 10.0**p for m in (1, 2, 5) for p in [math.ceil(math.log10(least / m))])
    values = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1).astype(np.float64)
    digits = max(0, -math.floor(math.log10(step) + 1e-9))
    style = f".{digits}f" if digits < 6 and step < 1e6 else ".4g"
    return values, [f"{value:{style}}".replace("-", "−") for value in values]


def _visible(column: Array, y: Array) -> Indices:
    """Of the points in one narrow column, only the first, last, highest and lowest can be seen."""
    edge = np.diff(column, prepend=-np.inf) != 0
    edge |= np.roll(edge, -1)
    return np.union1d(np.flatnonzero(edge), np.lexsort((y, column))[edge])


def _outline(x: Array, low: Array, high: Array) -> str:
    """Out along one edge and back along the other, in columns of two pixels."""
    known, points = np.isfinite(low + high), list[str]()
    for y, way in ((high[known], 1), (low[known], -1)):
        kept = _visible(x[known] // 2, y)[::way]
        points += map("{:.1f},{:.1f}".format, x[known][kept].tolist(), y[kept].tolist())
    return f"M{' '.join(points)}Z" if points else ""


def _path(x: Array, y: Array) -> str:
    """In columns of half a pixel."""
    known = np.isfinite(y)
    piece = np.cumsum(~known)[known]
    x, y = x[known], y[known]
    kept = _visible(np.floor(2 * x) + 4 * _WIDTH * piece, y)
    starts = np.diff(piece[kept], prepend=-1) != 0
    # "h0" makes a point that stands alone visible, as a dot.
    return "".join(
        f"M{a:.1f},{b:.1f}h0" if start else f"L{a:.1f},{b:.1f}"
        for start, a, b in zip(starts, x[kept].tolist(), y[kept].tolist(), strict=True)
    )


def _stroke(path: str, colour: str, width: float, dashes: int = 0) -> str:
    pattern = " ".join(str(1.5 * length) for length in _DASHES[dashes % len(_DASHES)]) or "none"
    return (
        f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}" '
        f'stroke-dasharray="{pattern}" stroke-linejoin="round" stroke-linecap="round"/>'
    )


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'
