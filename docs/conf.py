"""Sphinx settings."""

import robustmiss

project = "robustmiss"
release = robustmiss.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
doctest_global_setup = """
import os, tempfile
import robustmiss as rm
from sklearn.datasets import load_diabetes
data = load_diabetes(scaled=False, as_frame=True).frame
train, test = data[:300], data[300:]
model = rm.RobustMiss.from_formula("target ~ . | bmi", train)
res = model.fit()
folder = tempfile.TemporaryDirectory()
path = os.path.join(folder.name, "model.rm")
"""
doctest_global_cleanup = "folder.cleanup()"
