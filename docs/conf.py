"""Sphinx's settings for `make docs`. Its source folder is the project's root.

The README is the home page, and its table of pages is the site's navigation.
"""

import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx.util.nodes import make_refnode

import omnitorch

project, release, author = "omnitorch", omnitorch.__version__, "The omnitorch authors"
root_doc = "README"
include_patterns = ["*.md", "docs/**", "omnitorch/_datasets/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_typehints = "none"  # an alias would be spelt out as a long union
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_attr_annotations = False  # they would name private types
napoleon_use_ivar, napoleon_use_param = True, False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"omnitorch {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False


def _toctree(entries, *options):
    return "\n".join(["", "```{toctree}", ":hidden:", *options, *entries, "```", ""])


def _add_navigation(app, name, source):
    if name == root_doc:
        for caption, cell in re.findall(r"^\| ([\w ]+) \| (\[.*) \|$", source[0], re.MULTILINE):
            links = re.findall(r"\[(.*?)\]\((.*?)\)", cell)
            entries = [f"{title} <{path}>" for title, path in links]
            source[0] += _toctree(entries, f":caption: {caption}")
    elif name == "docs/reference":
        row = re.compile(r"^\| `(omnitorch[.\w]*)`", re.MULTILINE)
        pages = [f"reference/{module}" for module in row.findall(source[0])]
        source[0] = row.sub(r"| {mod}`\1`", source[0]) + _toctree(pages)


def _link_across_modules(app, environment, node, text):
    """Docstrings leave out the module where a name is unique."""
    if node["refdomain"] != "py":
        return None
    objects = environment.domains["py"].objects
    ending = f".{node['reftarget']}"
    found = [name for name, own in objects.items() if name.endswith(ending) and not own.aliased]
    if len(found) != 1:
        return None
    target = objects[found[0]]
    return make_refnode(app.builder, node["refdoc"], target.docname, target.node_id, text)


def _drop_expansions(app, tree):
    """Of an alias whose members are imported late, which would show how that is done."""
    for paragraph in list(tree.findall(nodes.paragraph)):
        if "resolve_name(" in paragraph.astext():
            paragraph.parent.remove(paragraph)


def _add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", _add_navigation)
    app.connect("doctree-read", _drop_expansions)
    app.connect("missing-reference", _link_across_modules)
    app.connect("build-finished", _add_index)
