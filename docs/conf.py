"""Settings of the manual: `sphinx-build -W docs build/site`. Nothing here needs a network."""

import sys
from pathlib import Path

import phaseless

sys.path.insert(0, str(Path(__file__).parent / "_sphinx"))

project = html_title = "phaseless"
release = phaseless.__version__
copyright = "The phaseless developers"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_argparse_cli",
    "sphinx_gallery.gen_gallery",
    "checks",
    "links",
    "mathml",
    "records",
]
html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["_sphinx/manual.css"]
html_css_files = ["manual.css"]

# Only syntax that GitHub renders too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_default_options = {"members": True, "inherited-members": "tuple"}
autodoc_member_order = "bysource"
autodoc_mock_imports = ["torch"]
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "notebook_extensions": set(),
    "min_reported_time": float("inf"),
    "write_computation_times": False,
    "show_signature": False,
}
