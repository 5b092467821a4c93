"""Rules of the code's structure that import-linter cannot see."""

import ast
import graphlib
from pathlib import Path

import robustmiss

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
            elif isinstance(node, ast.Attribute):
                (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.ImportFrom):
                used.update(alias.name for alias in node.names)
        found += [f"{module}: {name}" for name in used - defined if private(name)]
    assert found == []
