"""A Sphinx extension that makes the site's navigation from plain Markdown, so that the pages also read well in a clone.

The sidebar is made from the tables of docs/index.md, and a public name in any page links to its reference.
"""

import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode


def _add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    """Give each section of the index a part of the sidebar, with the pages that start the lines of its table."""
    if page != app.config.root_doc:
        return
    for section in re.split(r"^## ", source[0], flags=re.MULTILINE)[1:]:
        if links := re.findall(r"^\| \[(.*?)\]\((.*?)\)", section, re.MULTILINE):
            entries = "\n".join(f"{title} <{target}>" for title, target in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{entries}\n```\n"


def _link_public_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Link code such as `crjax.cox`, `Outcome(...)` or `fit.predict(...)` to the reference for that name."""
    documented = app.env.domains.python_domain.objects
    for code in list(tree.findall(nodes.literal)):
        name = re.sub(r"^fit\.", "Fit.", code.astext().partition("(")[0])
        # A lower-case word alone, such as `score`, may as well be a column or an option.
        entry = documented.get(name) or (documented.get(f"crjax.{name}") if name[:1].isupper() else None)
        if entry and not isinstance(code.parent, nodes.reference | nodes.title):
            code.replace_self(make_refnode(app.builder, page, entry.docname, entry.node_id, code.deepcopy()))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_sidebar)
    app.connect("doctree-resolved", _link_public_names)
