"""Sphinx's settings. ``make docs`` builds the manual in ``build/html``."""

import shutil
from pathlib import Path

import hal_cvx

HERE = Path(__file__).parent
# Sphinx reads only from this folder, so the course is copied in, with its stored outputs.
COURSE = {"../examples/notebooks/": "lessons/", "../examples/solutions/": "solutions/"}
for source, copy in COURSE.items():
    shutil.rmtree(HERE / copy, ignore_errors=True)
    shutil.copytree(HERE / source, HERE / copy, ignore=shutil.ignore_patterns(".*"))

project, release = "hal_cvx", hal_cvx.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
default_role = "py:obj"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_merge_streams = "off", True

templates_path = ["_templates"]
autodoc_typehints = "none"
napoleon_use_ivar, napoleon_use_rtype = True, False

html_theme, html_title = "furo", f"hal_cvx {release}"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False


def link_to_copies(app, name, source):
    """The pages link to the course where it lives, so that they also work in the repository."""
    for original, copy in COURSE.items():
        source[0] = source[0].replace(f"]({original}", f"]({copy}")


def skip_foreign(app, what, name, member, skip, options):
    """Leave out what Python and scikit-learn add, such as the routing of metadata."""
    owner = getattr(getattr(member, "fget", member), "__module__", None) or ""
    kept = owner.startswith("hal_cvx") or name in ("get_params", "set_params", "score")
    return None if kept and not name.endswith("_request") else True


def setup(app):
    app.connect("source-read", link_to_copies)
    app.connect("autodoc-skip-member", skip_foreign)
