"""Sphinx settings."""

from sphinx_gallery.sorting import ExplicitOrder

import robustmiss

project = "robustmiss"
release = robustmiss.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx_gallery.gen_gallery",
    "numpydoc",
]
exclude_patterns = ["_build"]
suppress_warnings = ["config.cache"]  # the tutorials' order is an object
html_theme = "furo"
html_show_copyright = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
tutorials = [
    "clinical_study.py",
    "diabetes_risk.py",
    "forecast.py",
    "panel_study.py",
    "bootstrap_study.py",
]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "generated",
    "filename_pattern": ".",
    "ignore_pattern": f"^(?!.*({'|'.join(tutorials)})$)",
    "within_subsection_order": ExplicitOrder(tutorials),
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
    "ignore_repr_types": "matplotlib",
}
doctest_global_setup = """
import os, tempfile
import robustmiss as rm
from sklearn.datasets import load_diabetes
data = load_diabetes(scaled=False, as_frame=True).frame
train, test = data[:300], data[300:]
model = rm.RobustMiss.from_formula("target ~ sex + bp + s3 + s5 | bmi", train)
res = model.fit()
scratch = tempfile.TemporaryDirectory()
path, folder = (os.path.join(scratch.name, name) for name in ("model.rm", "rows"))
"""
doctest_global_cleanup = "scratch.cleanup()"
