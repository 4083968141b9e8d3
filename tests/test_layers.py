"""The package's imports go one way, and the heavy ones come late."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "jaxtaufe"
# A file belongs to the longest entry that its name starts with.
LAYERS = [
    *("_errors", "_arguments", "_jaxpr", "_random", "random", "_model", "_environments"),
    *("_averaging", "_lifting", "_stepping", "_methods", "_ensemble.schedule", "_ensemble.memory"),
    *(
        "_ensemble.condition",
        "_ensemble.loops",
        "_ensemble.choice",
        "_ensemble",
        "_ensemble.host",
        "_storage",
        "_readers",
    ),
    *(
        "_analysis.common",
        "_analysis",
        "stats",
        "_results",
        "_master",
        "_reproduce",
        "_cli",
        "__main__",
    ),
]
HEAVY = ["antimony", "h5py", "libsbml", "matplotlib", "optax", "pandas", "scipy", "tqdm", "xarray"]
# The package's own `__init__` lists every public name for type checkers, and imports none.
TREES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts): ast.parse(file.read_text("utf-8"))
    for file in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
}


def rank(module):
    entries = [name for name in LAYERS if f"{module}.".startswith(f"{name}.")]
    assert entries, f"Give {module} a layer, here and in docs/architecture.md."
    return LAYERS.index(max(entries, key=len))


def imports(trees):
    """Each importer, module and name, also inside functions and under TYPE_CHECKING."""
    for source, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                home = [*source.split(".")[: -node.level], *filter(None, [node.module])]
                for alias in node.names:
                    for parts in ([*home, alias.name], [*home, alias.name, "__init__"]):
                        if ".".join(parts) in trees:
                            yield source, ".".join(parts), None
                    for parts in (home, [*home, "__init__"]):
                        if ".".join(parts) in trees and ".".join([*home, alias.name]) not in trees:
                            yield source, ".".join(parts), alias.name


def sort_by_imports(trees):
    sorter = graphlib.TopologicalSorter()
    for source, target, _ in imports(trees):
        sorter.add(source, target)
    return list(sorter.static_order())


def test_no_files_import_each_other_in_a_circle():
    assert len(sort_by_imports(TREES)) > 200


def test_a_circle_through_a_late_import_would_be_seen():
    texts = {"a.run": "def plot():\n from .plot import draw", "a.plot": "from . import run"}
    with pytest.raises(graphlib.CycleError):
        sort_by_imports({name: ast.parse(text) for name, text in texts.items()})


def test_no_layer_imports_a_later_one():
    assert [f"{a} imports {b}" for a, b, _ in imports(TREES) if rank(b) > rank(a)] == []


def test_no_private_name_crosses_modules():
    assert [each for each in imports(TREES) if (each[2] or "").startswith("_")] == []


def test_no_two_classes_share_a_name():
    nodes = [node for tree in TREES.values() for node in tree.body]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_diagram_shows_the_folders():
    folders = {
        file.parent.name + "/"
        for file in PACKAGE.rglob("__init__.py")
        if file.parent not in (PACKAGE, PACKAGE / "_reproduce/experiments")
    }
    diagram = (ROOT / "docs/images/architecture.svg").read_text("utf-8")
    assert set(re.findall(r">(\w+/)<", diagram)) == folders


def test_heavy_libraries_are_imported_only_when_needed():
    program = f"""
import sys
import jaxtaufe as jt
assert not {{"jax", "numpy"}} & set(sys.modules)
jt.load("bimodal-switch"), jt.simulate, jt.summarize, jt.stats, jt.first_passage, jt.sensitivity
assert not (loaded := set({HEAVY}) & set(sys.modules)), loaded
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
