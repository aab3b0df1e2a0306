"""Tables in HTML, for pages and for notebooks. Every string passed in is escaped."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import NewType

Html = NewType("Html", str)


def paragraph(text: str) -> Html:
    return Html(f"<p>{escape(text)}</p>")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    def row(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(row(cells, "td") for cells in rows)
    return Html(f"<table>{row(header, 'th') if header else ''}\n{body}</table>")


def for_notebook(title: str, parts: Iterable[Html]) -> str:
    """What ``_repr_html_`` returns. The classes stop Jupyter from reading $...$ as TeX."""
    opening = '<div class="tex2jax_ignore mathjax_ignore" style="max-width: 60rem">'
    return f"{opening}<p><b>{escape(title)}</b></p>{''.join(parts)}</div>"
