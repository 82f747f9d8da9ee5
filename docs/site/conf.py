"""Sphinx's settings for `make docs`."""

from typing import Any

from sphinx import addnodes

project = html_title = "sipjax"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/.ipynb_checkpoints"]
html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "74%"}}  # 100 columns fit.
html_show_copyright = html_show_sourcelink = html_copy_source = False

default_role = "code"  # Docstrings mark code with single backticks, as Markdown does.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]  # A line may name several.
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run the notebooks, and the site shows their stored output.


def hide_private_modules(app: object, tree: Any) -> None:
    """Classes that are returned but not exported are shown by their names alone."""
    for prefix in list(tree.findall(addnodes.desc_addname)):
        if "._" in prefix.astext():
            prefix.parent.remove(prefix)


def setup(app: Any) -> None:
    app.connect("doctree-read", hide_private_modules)
