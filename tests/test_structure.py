"""Rules of the code's structure that import-linter cannot see."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import robustmiss
from robustmiss.data.formula import evaluator

ROOT = Path(robustmiss.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
}


def private(name):
    public = name.endswith("__") or name == "_fields"  # of a named tuple
    return name.startswith("_") and not public


def of_own_object(node):
    """A class may read the private members that it inherits."""
    return isinstance(node.ctx, ast.Load) and getattr(node.value, "id", "") == "self"


def test_no_import_circle():
    def imported(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                yield node.module
                yield from (f"{node.module}.{alias.name}" for alias in node.names)

    graph = {name: set(imported(tree)) & set(TREES) for name, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_no_module_uses_anothers_private_members():
    found = []
    for module, tree in TREES.items():
        defined, used = set(), set()
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.Attribute) and not of_own_object(node):
                (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.ImportFrom):
                used.update(alias.name for alias in node.names)
        found += [f"{module}: {name}" for name in used - defined if private(name)]
    assert found == []


def test_the_evaluator_is_used_through_its_interface():
    package = "robustmiss.data.formula.evaluator"
    exported = {f"{package}.{name}" for name in evaluator.__all__}
    used = {
        f"{node.module}.{alias.name}"
        for module, tree in TREES.items()
        if not module.startswith(package)
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith(package)
        for alias in node.names
    }
    assert used and used <= exported


def test_no_folder_has_more_than_twenty_files():
    for top in (ROOT, Path(__file__).parent):
        sizes = Counter(path.parent for path in top.rglob("*.py"))
        assert {folder: n for folder, n in sizes.items() if n > 20} == {}


def test_the_test_folders_mirror_the_package():
    def folders(top):
        return {path.parent.relative_to(top) for path in top.rglob("__init__.py")}

    of_tests = folders(Path(__file__).parent) - {Path("release"), Path("saved")}
    assert of_tests == folders(ROOT)


def test_few_files_ask_for_the_kind_of_predictor():
    asks = re.compile(r"loss\.gated|isinstance\(.*(Glm|GLM|Gated|LeastSquares)")
    files = [p for p in ROOT.rglob("*.py") if asks.search(p.read_text("utf-8"))]
    assert len(files) <= 8, files
