"""Sphinx settings."""

import tensorly_paratuck

project = "tensorly-paratuck"
release = tensorly_paratuck.__version__
copyright = "2026, the tensorly-paratuck developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "examples"]
html_theme = "furo"
autodoc_typehints = "none"
myst_heading_anchors = 3
napoleon_use_ivar = True
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": "first_fit",
    "download_all_examples": False,
    "write_computation_times": False,
}
