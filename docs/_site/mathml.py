"""Turn LaTeX into MathML as the site is built. Browsers draw that with no script or download."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator


def _mathml(node: nodes.Element, latex: str, display: str) -> str:
    markup = convert(latex, display=display)
    if unknown := re.search(r"\\[a-zA-Z]+", markup):  # the converter passes these through
        logging.getLogger(__name__).warning(f"unknown LaTeX {unknown[0]}", location=node)
    return markup


def inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_mathml(node, node.astext(), "inline"))
    raise nodes.SkipNode


def block(writer: HTML5Translator, node: nodes.math_block) -> None:
    # The converter knows this environment by amsmath's other name for it.
    latex = node.astext().replace("{aligned}", "{split}")
    writer.body.append(f'<div class="equation">{_mathml(node, latex, "block")}</div>\n')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
