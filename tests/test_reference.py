"""docs/reference.md lists all that is public, as the code has it.

An entry is a paragraph or a table row that starts with `jt.name` or `jt.name(arguments)`. Its
members are in the first cells of the rows after it, as `.member` or `.member(arguments)`.
"""

import ast
import dataclasses
import inspect
import math
import re
from pathlib import Path

import pytest

import jaxtaufe as jt
from jaxtaufe._stepping.method import Method

TEXT = (Path(__file__).parent.parent / "docs/reference.md").read_text(encoding="utf-8")
SHARED, *_PIECES = re.split(r"(?:\n\n|\n\| )`jt\.([\w.]+)(\([^`]*\))?`", TEXT)
ENTRIES = {name: rest for name, *rest in zip(*[iter(_PIECES)] * 3, strict=True)}
PYTREE_PROTOCOL = {"tree_flatten", "tree_unflatten"}


def public(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        yield from (
            public(value, f"{name}.") if inspect.ismodule(value) else [(prefix + name, value)]
        )


PUBLIC = dict(public(jt))
CLASSES = [name for name, value in PUBLIC.items() if inspect.isclass(value)]


def arguments(function):
    listed = inspect.signature(function).parameters.values()
    return [(each.name, each.kind, each.default) for each in listed if each.name != "self"]


def written(signature):
    return arguments(eval(f"lambda {' '.join(signature[1:-1].split())}: 0", {"inf": math.inf}))


def members(cls):
    if issubclass(cls, Method | jt.Auto):
        # All else that a method has is its side of the engine, in docs/architecture.md.
        return set()
    own = [each for each in cls.__mro__ if each.__module__.startswith("jaxtaufe")]
    names = {name for each in own for name in (*vars(each), *inspect.get_annotations(each))}
    return {name for name in names if not name.startswith("_")} - PYTREE_PROTOCOL


def test_it_has_every_public_name_once_and_no_other():
    assert sorted(_PIECES[::3]) == sorted(PUBLIC)


@pytest.mark.parametrize("module", [jt, jt.stats, jt.random], ids=lambda module: module.__name__)
def test_nothing_else_looks_public(module):
    names = {name for name in (*dir(module), *vars(module)) if not name.startswith("_")}
    assert names == set(module.__all__)


def test_type_checkers_see_the_same_names():
    tree = ast.parse(Path(jt.__file__).read_text(encoding="utf-8"))
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    homes = {alias.asname: node.module for node in nodes for alias in node.names}
    assert homes == {name: jt._HOMES.get(name) for name in jt.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_signatures_match_and_each_argument_is_explained(name):
    value, (signature, text) = PUBLIC[name], ENTRIES[name]
    assert value.__doc__
    if signature is None:
        # Only what users receive, and never build, may go without.
        assert f"`jt.{name}`" in TEXT.partition("## Errors and warnings")[2]
        assert inspect.isclass(value)
        return
    assert written(signature) == arguments(value)
    assert [each for each, *_ in arguments(value) if f"`{each}`" not in SHARED + text] == []


@pytest.mark.parametrize("name", CLASSES)
def test_members_match(name):
    cls, (signature, text) = PUBLIC[name], ENTRIES[name]
    cells = " ".join(re.findall(r"^\| (`\..*?) \|", text, re.M))
    listed = dict(re.findall(r"`\.(\w+)(\([^`]*\))?`", cells))
    keeps_arguments = signature and dataclasses.is_dataclass(cls)
    kept = {field.name for field in dataclasses.fields(cls)} if keeps_arguments else set()
    assert set(listed) == members(cls) - kept
    for member, call in listed.items():
        found = getattr(cls, member, None)
        assert bool(call) == inspect.isfunction(found), member
        if call:
            assert written(call) == arguments(found), member
