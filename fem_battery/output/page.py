"""Self-contained HTML pages. Every string passed in is escaped, so users' text stays text."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from fem_battery.support.markup import Html as Html
from fem_battery.support.markup import paragraph as paragraph
from fem_battery.support.markup import table as table
from fem_battery.support.version import VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 64rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2rem; }
body > :is(h1, p), figcaption { overflow-wrap: anywhere; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto; }
th, td { padding: .25rem 1.2rem .25rem 0; text-align: left; border-bottom: 1px solid #d8dde5; }
figure { margin: 1rem 0; } img { max-width: 100%; }
figcaption, footer { color: #566173; font-size: .9rem; } footer { margin-top: 3rem; }
.note { background: #fff6e0; border-left: 4px solid #d99a00; padding: .5rem 1rem; }
@media (max-width: 40rem) { /* a chart scrolls sideways, since it could not be read any smaller */
  table { font-size: .8rem; } th, td { padding-right: .6rem; } td { white-space: nowrap; }
  figure { overflow-x: auto; } figure > svg { min-width: 40rem; }
  figcaption { position: sticky; left: 0; }
  svg + figcaption::after { content: " Scroll the chart sideways for the rest."; }
}
"""


def new_figure(width: float, height: float) -> "Figure":
    """A matplotlib figure, in inches, that needs no display and leaves pyplot's state alone."""
    from fem_battery.output.figure import NotebookFigure

    return NotebookFigure(figsize=(width, height), dpi=110, layout="constrained")


def heading(text: str) -> Html:
    return Html(f"<h2>{escape(text)}</h2>")


def note(text: str) -> Html:
    return Html(f'<p class="note">{escape(text)}</p>')


def picture(figure: "Figure", caption: str) -> Html:
    image = io.BytesIO()
    figure.savefig(image, format="png", bbox_inches="tight")  # so that no label is cut off
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return Html(
        f'<figure><img alt="{escape(caption)}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def aligned(rows: Sequence[Sequence[str]], gap: str = "  ") -> str:
    """A table for the terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(gap.join(map(str.ljust, row, widths)).rstrip() for row in rows)


def write_page(path: Path, title: str, parts: Iterable[Html]) -> None:
    body = "\n".join(parts)
    path.write_text(
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{body}\n"
        f"<footer>fem_battery {VERSION}</footer></body></html>\n",
        encoding="utf-8",
        errors="replace",
    )
