"""Sphinx's settings for the manual's site. contributing.md has the command that builds it.

The site's source folder is the repository's root, so that links between the pages and the notebooks are the same on the
site as they are in a clone.
"""

import sys
from pathlib import Path

from sphinx.application import Sphinx

import crjax

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "crjax"
release = crjax.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "mathml",
    "navigation",
]

root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/reference/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes alone, since the quotes around a keyword's values must stay straight
nb_execution_mode = "off"  # the tests run the notebooks, and check the output that they are committed with
nb_merge_streams = True

default_role = "literal"  # `single backticks` in a docstring are code
highlight_language = "text"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_numpy_docstring = False
napoleon_use_param = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "furo"
html_title = "crjax"
html_math_renderer = "mathml"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
templates_path = ["site/templates"]
html_additional_pages = {"index": "redirect.html"}
html_copy_source = False
html_show_copyright = False
html_use_index = False
html_domain_indices = False


def _list_statuses(app: Sphinx, what: str, name: str, member: object, options: object, lines: list[str]) -> None:
    """List each code of `Status` in the reference, with the message that explains it."""
    if member is crjax.Status:
        for status in crjax.Status:
            lines += ["", f"`{status.name}` ({status.value})", f"   {status.message}", ""]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _list_statuses)
