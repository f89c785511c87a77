"""Sphinx's settings. `make docs` builds the site, which fetches nothing from the network."""

import sys
from pathlib import Path

from copulorpe import __version__

sys.path.insert(0, str(Path(__file__).parent / "site"))

project, release = "copulorpe", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only, since the docstrings quote the values of options.

# The docstrings state the types, in words that are shorter than the annotations.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
default_role = "py:obj"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["site/site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_show_sphinx = False
