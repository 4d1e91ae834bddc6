"""Sphinx's settings for the manual. The README has the command that builds it.

The source folder is the top of the checkout. So a link between a page, a notebook and the README
is the same relative path in the site as in plain Markdown.
"""

import logging

from docutils import nodes
from pygments.lexers import TextLexer

import qndm_qrng

project = "qndm-qrng"
release = qndm_qrng.__version__
author = "The qndm-qrng developers"
copyright = author

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
    "sphinx-mathjax-offline",  # Ships MathJax with the site, which then needs no network.
]

root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "notebooks/*.ipynb", "*/README.md"]
exclude_patterns = [".*", "build", "runs", "tests"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
myst_ref_domains = ["std", "py"]
nb_execution_mode = "off"  # The test suite runs the notebooks. The site shows their stored outputs.
smartquotes = False  # It would turn the two hyphens of an option into a dash.

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False


def _use_files_for_attachments(app, page, source):
    """myst-nb cannot show a notebook's attachment, so show the file of that name beside it."""
    source[0] = source[0].replace("](attachment:", "](")


def _restore_dashes(app, doctree):
    """Sphinx puts two hyphens after an argument's name, and leaves it to smartquotes to join."""
    for text in list(doctree.findall(nodes.Text)):
        if text == " -- ":
            text.parent.replace(text, nodes.Text(" \N{EN DASH} "))


def setup(app):
    logging.getLogger("qiskit").setLevel(logging.WARNING)  # The theme turns on every INFO line.
    app.connect("doctree-read", _restore_dashes)
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _use_files_for_attachments)
