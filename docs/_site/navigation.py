"""Make the site's sidebar from the lists of links in index.md, so that they are written once."""

import re

from sphinx.application import Sphinx

_ENTRY = re.compile(r"^(?:-|\d+\.) \[([^]]+)\]\(([\w/-]+)\.md\)", re.MULTILINE)


def add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    if page != app.config.root_doc:
        return
    text = source[0]
    for section in re.split(r"^## ", text, flags=re.MULTILINE)[1:]:
        caption = section.partition("\n")[0]
        if entries := [f"{title} <{name}>" for title, name in _ENTRY.findall(section)]:
            lines = [
                "",
                "```{toctree}",
                ":hidden:",
                f":caption: {caption}",
                "",
                *entries,
                "```",
                "",
            ]
            # At the top, since a table of contents belongs to the section that holds it.
            text = text.replace("\n## ", "\n".join(lines) + "\n## ", 1)
    source[0] = text


def offer_outside_pages(app: Sphinx, page: str, source: list[str]) -> None:
    """A link to any other file outside the manual is a download. Make one to Markdown so too."""
    outside = re.escape("../" * (page.count("/") + 1))
    source[0] = re.sub(rf"\]\(({outside}[^)#]+\.md)\)", r"](path:\1)", source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", offer_outside_pages)
    app.connect("source-read", add_sidebar)
