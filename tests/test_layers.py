"""Imports point one way, as docs/architecture.md says."""

import ast
from pathlib import Path

import batchfit

ROOT = Path(batchfit.__file__).parent
ALLOWED = {
    "models": set(),
    "data": set(),
    "linalg": set(),
    "report": set(),
    "chain": {"linalg"},
    "solvers": {"linalg", "chain"},
    "ensemble": {"linalg", "chain", "solvers"},
    "objectives": {"linalg", "chain", "solvers", "models", "data"},
}
ALLOWED["analysis"] = set(ALLOWED) - {"report"}
ALLOWED["tasks"] = set(ALLOWED)
ALLOWED["cli"] = set(ALLOWED)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_folder_imports_only_those_below_it():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(ALLOWED)
    wrong = [
        f"{path.relative_to(ROOT)} imports {name}"
        for folder, allowed in ALLOWED.items()
        for path in (ROOT / folder).rglob("*.py")
        for name in imported(path)
        if name.startswith("batchfit.") and name.split(".")[1] in set(ALLOWED) - allowed - {folder}
    ]
    assert wrong == []


def test_only_public_parts_of_jax_are_used():
    private = [name for path in ROOT.rglob("*.py") for name in imported(path) if "._src" in name]
    assert private == []
