"""Sphinx's settings. The pages are plain Markdown, so whatever only a site needs is added here."""

import latex2mathml.converter
from docutils import nodes

import jaxjohn

project, release = "jaxjohn", jaxjohn.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"  # for the single backticks of the docstrings
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxjohn {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_math_renderer = "mathml"
html_static_path, html_css_files = ["site/static"], ["tables.css"]

SIDEBAR = {
    "Tutorials": " ".join(
        f"tutorials/{name}" for name in ("clouds", "robot", "fluxes", "experiment", "regions")
    ),
    "Tasks": "enclosing outliers recipes inscribed rounding sampling experiments solve sparse",
    "In depth": "scale accelerators ellipsoid calls accuracy derivatives layer paper",
    "Reference": "api site/reference benchmarks site/changelog architecture",
}


def add_sidebar(app, name, source):
    if name == "index":
        for caption, pages in SIDEBAR.items():
            lines = "\n".join(pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{lines}\n```\n"


def write_formula(translator, node):
    """Browsers draw MathML themselves, so formulas need no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(latex2mathml.converter.convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", add_sidebar)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
