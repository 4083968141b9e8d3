"""The package's imports go one way, and the heavy ones come late."""

import ast
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "jaxtaufe"
# As in docs/architecture.md. A file belongs to the longest entry that its name starts with.
LAYERS = [
    {"__version__", "_errors", "_arguments", "_tracing"},
    {"_random", "random"},
    {"_model", "_environments"},
    {"_builtins", "_lifting", "_rate_moments"},
    {"_methods"},
    {"_ensemble"},
    {"_statistics", "stats", "_gradients", "_master"},
    {"_results", "_io", "_sbml", "_bionetgen", "_plotting"},
    {"_simulate", "_summarize", "_first_passage", "_gradients.sensitivity"},
    {"_check", "_plotting.verdict", "_fitting", "_io.repeat"},
    {"_reproduce"},
    {"_cli", "__main__"},
]
RANKS = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
# A result reaches these from inside its `plot` and `repeat`.
CALLED_BY_RESULTS = ("_plotting.", "_io.repeat")
HEAVY = ["antimony", "h5py", "libsbml", "matplotlib", "optax", "pandas", "scipy", "tqdm", "xarray"]


def rank(module):
    entries = [name for name in RANKS if f"{module}.".startswith(f"{name}.")]
    assert entries, f"Give {module} a layer, here and in docs/architecture.md."
    return RANKS[max(entries, key=len)]


def imports(node, is_late=False):
    """Each relative import that runs, and whether it waits for a call."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ImportFrom) and child.level:
            yield child, is_late
        elif not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield from imports(child, is_late or isinstance(child, ast.FunctionDef))


def edges():
    for file in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        for node, is_late in imports(ast.parse(file.read_text(encoding="utf-8"))):
            for alias in node.names:
                target = [*parts[: -node.level], node.module, alias.name]
                yield ".".join(parts), ".".join(filter(None, target)), is_late


def test_no_layer_imports_a_later_one():
    upward = [
        f"{source} imports {target}"
        for source, target, is_late in edges()
        if rank(target) > rank(source) and not (is_late and target.startswith(CALLED_BY_RESULTS))
    ]
    assert upward == []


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
