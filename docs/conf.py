"""Sphinx's settings. The source folder is the repository, so links work there and on the site."""

import shutil
from pathlib import Path

from subsampled_ols import __version__

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(f"vignettes/{path.stem}" for path in ROOT.glob("vignettes/*.ipynb"))


def pages(names):
    return [f"docs/{name}" for name in names.split()]


SECTIONS = {
    "Tutorials": [*pages("examples"), *NOTEBOOKS],
    "How to": pages(
        "choosing data several fixed-effects instruments models large-data planning command-line "
        "statsmodels upgrading"
    ),
    "Reference": pages("api combinations formulas mathematics formats glossary"),
    "Evidence": pages("comparison benchmarks calibration"),
    "Contributing": pages("architecture kernel"),
}

project, release, root_doc = "subsampled_ols", __version__, "README"
include_patterns = ["README.md", "docs", "docs/*.md", "vignettes", "vignettes/*.ipynb"]
exclude_patterns = [".*", "build"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
]

nb_execution_mode = "off"  # `make vignettes` stores the outputs
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
smartquotes = False  # x' is a transpose

autodoc_member_order, autodoc_typehints, autodoc_class_signature = "bysource", "none", "mixed"
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"{project} {release}"
html_static_path, html_css_files = ["static"], ["site.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False


def add_navigation(app, name, source):
    if name == root_doc:
        for caption, names in SECTIONS.items():
            lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *names, "```", ""]
            source[0] += "\n".join(lines)


def add_front_page(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_front_page)
