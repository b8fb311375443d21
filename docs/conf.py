"""Sphinx's settings for `./run docs`. The source folder is the root of the repository."""

import os
import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.transforms import SphinxTransform

import stokes_darcy
from stokes_darcy.experiments.runs import forget_command_line

forget_command_line()

project, version = "stokes-darcy", stokes_darcy.__version__
author = "The stokes-darcy contributors"
html_theme, html_title, html_show_copyright = "furo", f"stokes-darcy {version}", False
html_static_path, html_css_files = ["site.css"], ["site.css"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath", "html_image"], 3
nb_execution_mode = "off"  # they are committed executed, and the tests compare their output
nb_output_stderr = "remove"

default_role, add_module_names = "py:obj", False
autodoc_member_order, autodoc_typehints, autodoc_preserve_defaults = "bysource", "none", True
napoleon_google_docstring = napoleon_attr_annotations = False
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

MATHJAX = os.environ.get("STOKES_DARCY_MATHJAX")
if MATHJAX:
    mathjax_path = "mathjax/tex-svg-full.js"

# The pages stay plain Markdown, so the table of contents is added to the README here.
CONTENTS = {
    "Getting started": ["install", "core"],
    "Modelling": ["model", "meshes", "data", "time-stepping", "accuracy", "transport", "output"],
    "Going further": ["modflow", "solvers", "performance", "extending"],
    "Reference": ["interface", "reference/*"],
    "Notebooks": ["../notebooks/*"],
}


def add_contents(app, name, source):
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            listed = "\n".join(os.path.normpath(f"docs/{page}") for page in pages)
            source[0] += (
                f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n{listed}\n```\n"
            )


class LinkNames(SphinxTransform):
    """Link each name in the first column of the page on the interface to its reference."""

    default_priority = 700

    def apply(self):
        if self.env.docname != "docs/interface":
            return
        for row in self.document.findall(nodes.row):
            section = next(a for a in _ancestors(row) if isinstance(a, nodes.section))[0].astext()
            module = f"stokes_darcy.{section}" if section.islower() else "stokes_darcy"
            for literal in list(row[0].findall(nodes.literal)):
                if found := re.match(r"[\w.]+", literal.astext()):
                    link = addnodes.pending_xref("", refdomain="py", reftype="obj")
                    link["reftarget"] = f"{module}.{_full_name(found[0])}"
                    literal.replace_self(link)
                    link += literal


def _ancestors(node):
    while node := node.parent:
        yield node


def _full_name(name):
    """Turn `domain.moved` into `Domain.moved`, and `.head` into `Result.head`."""
    owner, dot, member = name.partition(".")
    owners = {"": "Result", "domain": "Domain", "problem": "Problem"}
    return owners.get(owner, owner) + dot + member


def finish(app, error):
    out = Path(app.outdir)
    if not error:
        shutil.copy(out / f"{root_doc}.html", out / "index.html")
        if MATHJAX:
            (out / "_static/mathjax").mkdir(exist_ok=True)
            shutil.copy(Path(MATHJAX, "tex-svg-full.js"), out / "_static/mathjax")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", finish)
    app.add_transform(LinkNames)
