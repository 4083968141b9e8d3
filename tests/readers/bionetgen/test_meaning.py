"""A network file means what it means to BioNetGen's own stochastic simulator."""

import math
import random
import sys

import numpy as np
import pytest
from sampling import assert_mean, assert_variance

import jaxtaufe as jt
from jaxtaufe._readers.bionetgen.formulas import parse
from jaxtaufe._readers.formulas.evaluation import evaluate
from jaxtaufe._readers.formulas.expression import name

FILE = """# Created by hand
substanceUnits("Number");
begin parameters
    1 life   2  # Constant
    2 decay  1/life  # ConstantExpression
    mean = 20
    4 start  mean/4
    5 unused 1/0
    6 idle   1/unused
end parameters
begin molecule types
    1 M(end)
end molecule types
begin functions
    1 making() if((Source>0)&&(time()>=0), \\
                  mean*decay, 0)
    2 printed() mratio(1,2,3)
end functions
begin species
    1 @cell::M(s~U) start
    2 @cell::$Source() 1
end species
begin reactions
    1 2 1,2 making #Rule1
    2 1 0 decay #Rule2 unit_conversion=1/2
end reactions
begin groups
    1 Source 2
    2 Twice  2*1
    3 Empty
end groups
"""
GENE = FILE.replace("&&(time()>=0)", "")


def rates(model, t=0.0):
    values = {**model.parameters, **model.initial, "@time": t}
    return [float(channel.rate(values)) for channel in model._network.channels]


def test_a_file_gives_species_linked_parameters_and_outputs(load):
    model = load(FILE)
    assert dict(model.initial) == {"M_U_cell": 5, "Source_cell": 1}
    assert dict(model.parameters) == {"life": 2, "decay": 0.5, "mean": 20, "start": 5}
    assert model.outputs == ("Source", "Twice", "Empty")
    assert model.reactions == ("0 -> M_U_cell", "M_U_cell -> 0")
    changed = model.with_params(life=4, mean=40)
    assert (changed.initial["M_U_cell"], rates(changed)) == (10, [10, 2.5])
    assert rates(model.with_initial(Source_cell=0))[0] == rates(model, t=-1)[0] == 0


def test_a_run_has_the_exact_law(load):
    run = jt.simulate(load(GENE, system_size=3), [30], 2000, 0, "gillespie")
    assert_mean(run["M_U_cell"][:, 0], 60)
    assert_variance(run["M_U_cell"][:, 0], 60)
    np.testing.assert_array_equal(run["Twice"], 2 * run["M_U_cell"])
    assert not run["Empty"].any()


def complexes(substrate, enzyme, constant):
    gap = substrate - constant - enzyme
    free = (gap + math.sqrt(gap**2 + 4 * substrate * constant)) / 2
    return enzyme * free / (constant + free)


# With 6 of A, 4 of B and 3 of the fixed C: the stochastic rate, and that of the rate equations.
LAWS = {
    "0 1 k": (2, 2),
    "1,1 2 0.5*k": (6 * 5, 6 * 6),
    "1,2,1 0 Ele k": (2 * 6 * 5 * 4, 2 * 6 * 6 * 4),
    "3,3,1 0 k": (2 * 3 * 2 * 6, 2 * 3 * 3 * 6),
    "1 0 2*f": (2 * 2 / 17 * 6,) * 2,
    "1,2 2 Sat k": (2, 2),
    "1,2 2 3*Sat k K": (3 * 2 * 6 / 11 * 4,) * 2,
    "1,1 2 Sat k K n": (2 * 6 / 11 * 5 / 8.5, 2 * 6 / 11 * 6 / 8.5),
    "1,2 2,2 MM k K": (2 * complexes(6, 4, 5),) * 2,
    "1,2 2 Hill k K n": (2 * 4 * 6**2.5 / (5**2.5 + 6**2.5),) * 2,
    "3 1 Hill k K n": (2 * 3**2.5 / (5**2.5 + 3**2.5),) * 2,
}


@pytest.mark.parametrize(("size", "column"), [(None, 0), (1e6, 1)])
def test_each_law_has_its_rate(load, net, size, column):
    text = net(
        parameters=["k 2", "K 5", "n 2.5"],
        functions=["f() k/(1+Both)"],
        species=["A() 6", "B() 4", "$C() 3"],
        reactions=LAWS,
        groups=["Both 2*1,2"],
    )
    exact = [(size or 1) * each[column] for each in LAWS.values()]
    np.testing.assert_allclose(rates(load(text, system_size=size)), exact, rtol=1e-5)


def test_saturating_laws_keep_their_digits_in_molar_units(load, net):
    species = ["S() 1e-9", "E() 1e-5", "$Absent() 0"]
    laws = ["1,2 2 MM 1 1e-3", "1 0 Hill 1e-9 2e-9 8", "3 1 Hill 1 1 2"]
    model = load(net(species=species, reactions=laws), system_size=1e11)
    exact = [1e11 * complexes(1e-9, 1e-5, 1e-3), 100 / 257, 0]
    np.testing.assert_allclose(rates(model), exact, rtol=1e-5)


def test_names_are_readable_and_distinct(load, net):
    graphs = {
        "A(b)": "A",
        "B(a)": "B_2",
        "A(b!1).B(a!1,Y~P)": "A_B_P",
        "R(x!1,y).R(x!1,y)": "R_R_4",
        "R(x,y!1).R(x,y!1)": "R_R_5_",
        "@PM::L(r!1)@EC.R(l!1,s~0)": "L_R_0_PM",
        "k@CP": "k_CP",
        "k()": "k_8",
    }
    text = net(
        parameters=["k 1", "R_R_5 1"],
        species=[f"{graph} 1" for graph in graphs],
        groups=["A 1", "B 2,3"],
    )
    model = load(text)
    assert (model.species, model.outputs) == (tuple(graphs.values()), ("B",))


def test_a_fixed_amount_that_is_no_count_is_a_parameter(load, net):
    model = load(net(species=["A() 5", "$L() 0.25"], reactions=["2,2 1 8"]))
    assert (model.species, model.outputs, rates(model)) == (("A",), ("L",), [0.5])
    assert rates(model.with_params(L=1)) == [8]


def test_fractions_are_rounded_with_a_warning_or_need_a_size(load, net):
    with pytest.warns(jt.JaxtaufeWarning, match="rounded to 1160.*system_size"):
        model = load(net(parameters=["n 1160.3"], species=["A() n"]))
    assert model.with_params(n=77.7).initial["A"] == 78
    text = net(species=["A() 0.25", "B() 2"])
    with pytest.raises(jt.JaxtaufeError, match=r"line 2.*system_size=1000\b"):
        load(text)
    assert dict(load(text, system_size=1000).initial) == {"A": 250, "B": 2000}
    with pytest.warns(jt.JaxtaufeWarning, match="'A' comes to 1.25 molecules"):
        load(text, system_size=5)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2+3*4^2/8-1", 7),
        ("-2^2+(-2)^2+2^-1", 0.5),
        ("8/4/2-1-1", -1),
        ("2**3**2", 512),
        ("1||0&&0", 1),
        ("(x>2)+(x<=2)+(x==3)+(x!=3)+(x~=4)+!x", 3),
        ("if(x-3.5,1,2)+if(x-3,10,20)", 21),
        ("rint(2.5)+rint(-0.5)+abs(-x)", 6),
        ("min(x,1,2)+max(x,4)+sum(x,x)+avg(x,5)", 15),
        ("ln(exp(x))+log10(1e3)+log2(.5)+sqrt(4.)+asinh(sinh(1))", 8),
    ],
)
def test_formulas(text, value):
    assert evaluate(parse(text, lambda key, _: name(key)), {"x": 3}) == pytest.approx(value)


def test_random_arithmetic_agrees_with_python():
    rng, values = random.Random(0), {"x": 1.7, "y": 0.6}

    def formula(depth):
        if not depth:
            return rng.choice(["x", "y", "2.3", "-x", "y^2", "-y^-x", "1e-1"])
        text = rng.choice("+-*/").join(formula(rng.randrange(depth)) for _ in range(2))
        return rng.choice(["{}", "{}", "({})", "-({})", "abs({})^0.5"]).format(text)

    for _ in range(300):
        text = formula(4)
        try:
            exact = eval(text.replace("^", "**"), dict(values))
        except ZeroDivisionError:
            continue
        found = evaluate(parse(text, lambda key, _: name(key)), values)
        assert found == pytest.approx(exact, rel=1e-9, abs=1e-7), text


@pytest.mark.parametrize(
    "saved",
    [
        FILE.replace("\n", "\r\n").encode("utf-8-sig"),
        FILE.replace("\n", "\r").replace("    ", "\t").encode("utf-16"),
        FILE.replace("hand", "Zoë").encode("cp1252"),
    ],
)
def test_encodings_and_line_ends(load, saved):
    assert repr(load(saved)).splitlines()[1:] == repr(load(FILE)).splitlines()[1:]


def test_it_needs_no_extra(load, monkeypatch):
    for package in ("libsbml", "antimony"):
        monkeypatch.setitem(sys.modules, package, None)
    assert load(FILE).outputs
