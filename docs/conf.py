"""The manual as a site, by Sphinx. The README is its front page, and lists the other pages."""

import re
import shutil
from pathlib import Path

import jaximp

project, release = "jaximp", jaximp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst"]
html_theme = "furo"
html_title = "jaximp"
html_show_copyright = False
myst_heading_anchors = 3
# A model file may have keys such as dx/dt, which are not TOML.
suppress_warnings = ["misc.highlighting_failure"]
default_role = "code"
autodoc_typehints = "none"
autodoc_default_options = {"exclude-members": "plot"}
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False


def add_contents(app, name, source):
    """Here, so that the Markdown holds nothing that only Sphinx reads."""
    if name == root_doc:
        pages = re.findall(r"^\| \[.*?\]\((docs/\w+)\.\w+\)", source[0], re.MULTILINE)
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "```", ""])


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
