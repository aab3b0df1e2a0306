"""Turn LaTeX into MathML as the site is built. Browsers draw that with no script or download."""

import html
import re
import unicodedata

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator


def _bold(letter: re.Match) -> str:
    name = unicodedata.name(html.unescape(letter[1])).replace("GREEK ", "").replace("LETTER ", "")
    return f"<mi>{unicodedata.lookup('MATHEMATICAL BOLD ITALIC ' + name)}</mi>"


def _for_chromium(markup: str) -> str:
    """It has only MathML Core, which has no bold variants, and it spaces symbols unlike TeX."""
    markup = re.sub(r'<mi mathvariant="bold-italic">(&#x003\w\w;)</mi>', _bold, markup)
    markup = re.sub(
        r"<mi>(log|ln|sinh|tanh)</mi>", r'<mo lspace=".1em" rspace=".17em">\1</mo>', markup
    )
    markup = markup.replace("</msub><mi>&#x000B1;</mi>", "</msub><mo>&#x000B1;</mo>")
    return markup.replace("<mo>&#x0002F;</mo>", '<mo lspace="0" rspace="0">/</mo>')


def _mathml(node: nodes.Element, latex: str, display: str) -> str:
    markup = convert(latex, display=display)
    if unknown := re.search(r"\\[a-zA-Z]+", markup):  # the converter passes these through
        logging.getLogger(__name__).warning(f"unknown LaTeX {unknown[0]}", location=node)
    return _for_chromium(markup)


def inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_mathml(node, node.astext(), "inline"))
    raise nodes.SkipNode


def block(writer: HTML5Translator, node: nodes.math_block) -> None:
    # The converter knows this environment by amsmath's other name for it.
    latex = node.astext().replace("{aligned}", "{split}")
    # Equations that stand side by side are kept apart, so that a narrow window can stack them.
    parts = [latex] if "\\begin" in latex else latex.split("\\qquad")
    markup = "".join(_mathml(node, part, "block") for part in parts)
    writer.body.append(f'<div class="equation">{markup}</div>\n')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
