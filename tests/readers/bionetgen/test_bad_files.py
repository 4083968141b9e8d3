"""A bad network file gets one error, which names the line."""

import contextlib
import random
import warnings

import pytest

import jaxtaufe as jt
from jaxtaufe._readers.formulas.limits import MOST_OPERANDS, MOST_PARTS

DOUBLING = ["f0() A"] + [f"f{i + 1}() sin(f{i})+cos(f{i})" for i in range(40)]
CHAIN = ["f0() 1"] + [f"f{i + 1}() f{i}" for i in range(2000)]


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({"reactions": ["1 7 1"]}, "reaction 1 at line 5: It names species 7"),
        ({"reactions": ["1 0"]}, "Line 5.*is not a reaction"),
        ({"reactions": ["1 0 kk"], "parameters": ["k 1"]}, "line 5.*Did you mean 'k'"),
        ({"reactions": ["1 0 1,5"]}, "line 5.*has ',' where an operator should be"),
        ({"reactions": ["1 0 (1+"]}, "line 5.*ends where a number or a name"),
        ({"reactions": ["1 0 __import__('os')"]}, "line 5.*'__import__' is not supported"),
        ({"reactions": ["1 0 exp(1,2)"]}, "line 5.*`exp` takes 1"),
        ({"reactions": ["1 0 MM 1 2"]}, "line 5.*MM needs.*enzyme"),
        ({"reactions": ["0 1 Hill 1 2 3"]}, "line 5.*Hill needs"),
        ({"reactions": ["1 0 Sat 1 2 3"]}, "line 5.*Sat needs"),
        ({"reactions": ["1 1 1"]}, "no reactions that change a species"),
        ({"reactions": []}, "lists no reactions.*generate_network"),
        ({"reactions": [",".join("1" * 33) + " 0 1"]}, "line 5.*more than 32 reactants"),
        ({"reactions": ["1 0 " + "(" * 999 + "1" + ")" * 999]}, "line 5.*nested more than"),
        ({"reactions": ["1 0 " + "1+" * MOST_OPERANDS + "1"]}, "line 5.*operands"),
        ({"reactions": ["1 0 1"] * (MOST_PARTS + 1)}, f"more than {MOST_PARTS} reactions"),
        ({"reactions": ["1 0 f40"], "functions": DOUBLING, "groups": ["A 1"]}, "operations"),
        ({"reactions": ["1 0 f2000"], "functions": CHAIN}, "nested more than"),
        ({"reactions": ["1 0 f"], "functions": ["f() g()", "g() f()"]}, "f → g → f"),
        ({"reactions": ["1 0 f"], "functions": ["f(x) 2*x"]}, "'f' takes arguments"),
        ({"reactions": ["1 0 f"], "functions": ["f() tfun('a',time)"]}, "line 8.*'tfun'"),
        ({"reactions": ["1 0 k"], "parameters": ["k 1/z", "z 0"]}, "'k' at line 8.*inf"),
        ({"reactions": ["1 0 1e999"]}, "line 5.*finite"),
        ({"parameters": ["a b", "b a"]}, "line 8.*in a circle"),
        ({"parameters": ["a G"], "groups": ["G 1"]}, "line 8.*reads a group"),
        ({"parameters": ["a 1"], "groups": ["a 1"]}, "Line 11.*line 8 already"),
        ({"species": ["A() -1"]}, "line 2.*at least 0"),
        ({"species": ["A() 1e20"]}, "line 2.*too many.*system_size"),
        ({"groups": ["G 1;2"]}, "line 8.*not the number of a species"),
        ({"events": ["x"]}, "Line 7.*does not begin a block"),
    ],
)
def test_bad_entries(load, net, blocks, message):
    with pytest.raises(jt.JaxtaufeError, match=f"Cannot load.*{message}"):
        load(net(**blocks))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (b"\x1f\x8b\x08", "gzip"),
        ("*Vertices 3\n", "Line 1.*BioNetGen network"),
        ("begin species\n1 A() 1\n", "from line 1 never ends"),
        ("begin species\n1 A() 1\nbegin reactions\n", "Line 3.*'end species'"),
        ("begin species\n1 A() 1\n01 B() 1\nend species", "Line 3.*line 2 already"),
        ("begin model\nbegin seed species\nA() 1\nend seed species\nend model", "generate_network"),
    ],
)
def test_bad_layouts(load, text, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        load(text)


def test_a_damaged_file_loads_or_gets_our_error(load, net):
    text = net(
        parameters=["k 2", "K k^2"],
        functions=["f() if(G>1,k,0)"],
        species=["A(s~P) K", "@c::$B() 3"],
        reactions=["1,2 2 2*Sat k K", "0 1 f"],
        groups=["G 2*1,2"],
    )
    rng = random.Random(0)
    for _ in range(200):
        at = rng.randrange(len(text))
        damaged = text[:at] + rng.choice(["", *"0-,*()$@\\\n é²."]) + text[at + rng.randrange(3) :]
        with contextlib.suppress(jt.JaxtaufeError), warnings.catch_warnings():
            warnings.simplefilter("ignore", jt.JaxtaufeWarning)
            load(damaged)
