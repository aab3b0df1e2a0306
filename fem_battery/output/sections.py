"""Sections through a resolved cell at several times, side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_battery.output.page import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REACTION = "Reaction current [A/m²]"
_COLOUR_MAPS = "viridis", "magma", "plasma"


def draw_sections(
    cuts: Mapping[float, Mapping[str, list]], length: float, height: float
) -> "Figure":
    """A row for each time and a column for each label, with one colour bar.

    A label's pieces are pixels with their extent in µm. On a surface they are rows of x, y and
    the value.
    """
    labels = list(next(iter(cuts.values())))
    width = 8.2 / len(labels)
    figure = new_figure(9, 1.5 + len(cuts) * (0.1 + min(width * height / length, 3.5)))
    panels = figure.subplots(len(cuts), len(labels), sharex=True, sharey=True, squeeze=False)
    for column, label, colours in zip(panels.T, labels, _COLOUR_MAPS, strict=False):
        pieces = [each for cut in cuts.values() for each in cut[label]]
        dots = isinstance(pieces[0], np.ndarray)
        every = np.concatenate([(p[:, 2] if dots else p[0]).ravel() for p in pieces])
        # A few points by the separator may carry many times the usual current.
        share = 1 if label == REACTION else 0
        low, high = (
            np.nanpercentile(every, [share, 100 - share]) if np.isfinite(every).any() else (0, 1)
        )
        style: dict[str, Any] = {"cmap": colours, "vmin": low, "vmax": high}
        for axes, (time, cut) in zip(column, cuts.items(), strict=True):
            for piece in cut[label]:
                if dots:
                    image = axes.scatter(
                        *piece.T[:2], s=3, c=piece[:, 2], marker="s", lw=0, **style
                    )
                else:
                    image = axes.imshow(piece[0].T, origin="lower", extent=piece[1], **style)
            axes.set(xlim=(0, 1e6 * length), ylim=(0, 1e6 * height), facecolor="#e3e6eb")
            axes.set(xlabel="x [µm]", ylabel=f"{time:.4g} s\ny [µm]", aspect="equal")
            axes.label_outer()
        bar = figure.colorbar(image, ax=column, location="top", aspect=14, pad=0.02, shrink=0.9)
        bar.ax.locator_params(nbins=3)
        bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
        bar.set_label(label)
    return figure
