"""Build the manual with `sphinx-build -W docs docs/_build`. The pages load MathJax online."""

import inspect
from typing import Any

import diffpop

project = "diffpop"
release = diffpop.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# Docstrings put code between single backticks, as Markdown does.
default_role = "code"
napoleon_use_ivar = True
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "member-order": "bysource",
    # A class shows what it inherits from diffpop's own, and from none of these.
    "inherited-members": "Module,Mapping,tuple,Enum,str,BaseException,object",
}
autodoc_typehints = "none"
# Some file systems cannot tell these from the functions of the same name.
autosummary_filename_map = {
    f"diffpop.{name}": f"diffpop.{name}-class"
    for name in (
        "Equilibrium",
        "Fit",
        "control.Frontier",
        "diagnostics.Bootstrap",
        "diagnostics.Hindcast",
        "diagnostics.Profile",
        "diagnostics.Residuals",
        "diagnostics.Surface",
        "exact.Distribution",
        "papers.Agreement",
        "papers.Jackknife",
        "risk.Difference",
    )
}

html_theme = "furo"
html_title = f"diffpop {release}"
html_show_copyright = False


def _skip(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Leave out a class's fields, which its docstring describes."""
    is_field = not (inspect.isroutine(member) or isinstance(member, property))
    return skip or (what == "class" and is_field)


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _skip)
