"""Sphinx's settings. The pages are plain Markdown; the modules in _site/ add the rest."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_site"))

from fem_battery.support.version import VERSION

project = "fem_battery"
release = VERSION
language = "en"

extensions = ["myst_parser", "navigation", "mathml", "from_source"]
source_suffix = {".md": "markdown"}
myst_enable_extensions = ["dollarmath", "deflist"]
myst_heading_anchors = 4
myst_dmath_allow_digits = False
smartquotes = False  # they would turn --flag into a dash
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fem_battery {release}"
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # a page that is opened as a file may not fetch the others
