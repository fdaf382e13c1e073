"""The manual. Every page with code runs as a notebook when it is built."""

import os

import sphinx_autosummary_accessors

import xbayes

# With any backend but their own, the kernels would return no figures.
os.environ.pop("MPLBACKEND", None)

project, release = "xbayes", xbayes.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_autosummary_accessors",
]
templates_path = [sphinx_autosummary_accessors.templates_path]
html_theme, html_title, html_show_copyright = "furo", "xbayes", False
html_static_path, html_css_files = ["_static"], ["manual.css"]
autodoc_typehints = "none"
napoleon_use_rtype = False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 300, True
nb_execution_in_temp = True
nb_merge_streams = True
nb_execution_show_tb = True
nb_output_stderr = "remove"  # Progress bars would fill the page with their updates.
