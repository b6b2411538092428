"""Sphinx settings. The build runs the vignettes, and needs no network."""

import mixedsel

project = "mixedsel"
author = copyright = "The mixedsel developers"
release = mixedsel.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../vignettes",
    "gallery_dirs": "vignettes",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "run_stale_examples": True,  # the package may have changed, even if a script has not
    "abort_on_example_error": True,
    "capture_repr": (),  # show what a script prints, and nothing else
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}
