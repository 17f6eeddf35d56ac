"""Imports point one way, as docs/architecture.md says. Late and type-only imports count."""

import ast
import graphlib
from pathlib import Path

import batchfit

ROOT = Path(batchfit.__file__).parent
LOWER = {"tapes", "linalg", "chain", "solvers"}
PROBLEM = LOWER | {"integrate", "models", "data", "problem"}
ALLOWED = {
    "tapes": set(),
    "linalg": {"tapes"},
    "chain": {"tapes", "linalg"},
    "solvers": LOWER,
    "cuda": {"tapes", "linalg"},
    "ensemble": LOWER | {"cuda"},
    "integrate": set(),
    "models": {"integrate"},
    "data": set(),
    "report": set(),
    "formats": {"data", "models"},
    "problem": PROBLEM,
    "likelihoods": PROBLEM,
    "forward": PROBLEM,
    "links": PROBLEM | {"forward"},
    "objectives": PROBLEM | {"likelihoods", "links"},
    "analysis": PROBLEM | {"forward"},
    "store": {"ensemble", "formats", "models", "data"},
}
ALLOWED["results"] = set(ALLOWED) - {"likelihoods", "links", "objectives"}
ALLOWED["search"] = set(ALLOWED)
ALLOWED["tasks"] = set(ALLOWED)
ALLOWED["cli"] = set(ALLOWED)
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(module):
    names = (n if n in MODULES else n.rpartition(".")[0] for n in imported(MODULES[module]))
    return {name for name in names if name in MODULES}


def folder_of(module):
    return next((part for part in module.split(".")[1:2] if part in ALLOWED), None)


def test_each_folder_imports_only_those_below_it():
    """The modules beside the folders serve all, and import none."""
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(ALLOWED)
    wrong = [
        f"{module} imports {name}"
        for module in MODULES.keys() - {"batchfit.__main__"}
        for name in own_imports(module)
        if folder_of(name) not in {None, folder_of(module), *ALLOWED.get(folder_of(module), ())}
    ]
    assert wrong == []


def test_there_is_no_import_cycle():
    graph = {module: own_imports(module) for module in MODULES}
    assert "batchfit.results.fit_page" in graph["batchfit.results.fit"]  # a late import is seen
    graphlib.TopologicalSorter(graph).prepare()


def test_no_folder_has_more_than_twenty_modules():
    counts = {path.parent.name: len([*path.parent.glob("*.py")]) for path in MODULES.values()}
    assert {name: count for name, count in counts.items() if count > 20} == {}


def test_only_public_parts_of_jax_are_used():
    assert [name for path in MODULES.values() for name in imported(path) if "._src" in name] == []
