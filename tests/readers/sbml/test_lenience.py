"""Files that are old or not quite valid, but whose meaning is plain."""

import re

import libsbml
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sbml_samples import rates, sbml

import jaxtaufe as jt

SBML = sbml(
    "compartment c = 2; species A in c, B in c; J: A -> B; c*k*A - B; A = 5; B = 1; k = 2\n"
    "e: at time >= 1: k = 3",
    level=(3, 1),
)
USUAL = (
    r' (?:constant="\w+"|(?:hasOnlySubstanceUnits|boundaryCondition|fast)="false"|stoichiometry="1"'
    r'|(?:reversible|useValuesFromTriggerTime|initialValue|persistent)="true")'
)
PLACES = [match.span() for match in re.finditer(USUAL, SBML)]
LEVEL_1 = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="1"><model name="old">
<listOfCompartments><compartment name="c" volume="2"/><compartment name="d"/></listOfCompartments>
<listOfSpecies>
  <specie name="A" compartment="c" initialAmount="10"/>
  <specie name="B" compartment="d" initialAmount="3"/>
</listOfSpecies>
<listOfParameters><parameter name="v" value="0"/></listOfParameters>
<listOfRules><parameterRule name="v" formula="log(exp(2))*B"/></listOfRules>
<listOfReactions><reaction name="J" reversible="false">
  <listOfReactants><specieReference specie="A"/></listOfReactants>
  <listOfProducts><specieReference specie="B" stoichiometry="4" denominator="2"/></listOfProducts>
  <kineticLaw formula="k*v*pow(A, 2)">
    <listOfParameters><parameter name="k" value="7"/></listOfParameters>
  </kineticLaw>
</reaction></listOfReactions></model></sbml>
"""


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(gone=st.sets(st.sampled_from(PLACES), min_size=1))
def test_missing_attributes_get_their_defaults_and_one_warning(load, gone):
    text = SBML
    for start, end in sorted(gone, reverse=True):
        text = text[:start] + text[end:]
    with pytest.warns(jt.JaxtaufeWarning, match="usual defaults") as caught:
        model = load(text, ".xml")
    whole = load(SBML, ".xml")
    assert len(caught) == 1
    assert repr(model).splitlines()[1:] == repr(whole).splitlines()[1:]
    (event,) = model._network.events
    assert (event.fires_at_start, event.persistent, event.values_from_trigger) == (0, 1, 1)


def test_a_unit_that_names_only_its_kind_has_no_factor(load):
    text = sbml("unit substance = 1e-6 mole; A => ; A; A = 1e-21")
    with pytest.warns(jt.JaxtaufeWarning, match='scale="0"'):
        model = load(re.sub(r' (exponent|scale|multiplier)="[-\w]+"', "", text), ".xml")
    assert model.initial["A"] == 602


def test_a_misspelt_attribute_is_not_taken_for_a_missing_one(load):
    with pytest.raises(jt.JaxtaufeError, match="not valid SBML"):
        load(SBML.replace('boundaryCondition="false"', 'boundarycondition="true"'), ".xml")


def test_level_1_has_its_own_meaning(load):
    model = load(LEVEL_1, ".xml")
    assert (model.reactions, dict(model.initial)) == (("A -> 2 B",), {"A": 10, "B": 3})
    assert rates(model) == pytest.approx(7 * 2 * 3 * 5**2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('name="v" formula', 'name="v" type="rate" formula', "rate rule for 'v'"),
        ("pow(A, 2)", "pow(A, ", "'J'|not valid"),
        ("pow(A, 2)", "uui(A, 1, 2)", "Unknown function 'uui'"),
        ("pow(A, 2)", "(" * 10**5 + "A" + ")" * 10**5, "nested more than 200"),
        ("pow(A, 2)", "-" * 10**5 + "A", "more than 5000 operands"),
        ("pow(A, 2)", "A^" * 4000 + "A", "nested more than 200"),
    ],
    ids=range(6),
)
def test_level_1_has_the_same_refusals_and_limits(load, old, new, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        load(LEVEL_1.replace(old, new), ".xml")


@pytest.mark.parametrize("required", ["", ' layout:required="true"', ' layout:required="false"'])
def test_faulty_drawings_do_no_harm_and_move_no_line(load, required):
    root = "http://www.sbml.org/sbml/level3/version1"
    spaces = f'xmlns:layout="{root}/layout/version1" xmlns:render="{root}/render/version1"'
    drawing = (
        '<annotation><listOfLayouts xmlns="http://projects.eml.org/bcb/sbml/level2">é<layout/>\n'
        '</listOfLayouts></annotation><annotation/><layout:listOfLayouts><layout:layout x="1">\n'
        "<render:odd/></layout:layout></layout:listOfLayouts><listOfCompartments>"
    )
    text = SBML.replace("<sbml ", f"<sbml {spaces}{required} ")
    text = text.replace("<listOfCompartments>", drawing)
    assert rates(load(text, ".xml")).tolist() == [20, 1]
    line = text.count("\n", 0, text.index("<reaction ")) + 1
    with pytest.raises(jt.JaxtaufeError, match=f"'J' at line {line}:"):
        load(text.replace("<ci> k </ci>", "<ci> K </ci>"), ".xml")


@pytest.mark.parametrize("value", ["INF", "-INF", "NaN"])
def test_a_value_that_is_not_finite_is_accepted_where_nothing_reads_it(load, value):
    def add_local(model):
        local = model.getReaction(0).getKineticLaw().createLocalParameter()
        local.setId("spare")
        local.setValue(libsbml.util_NaN())

    text = f"=> A; k; k = 2; x = {value}; y = 1/x; at time > 1: x = 1, k = 3\n"
    assert dict(load(sbml(text, add_local), ".xml").parameters) == {"k": 2}
    for use in "=> A; x", "z := x", "A = 0*k + y", "at A > x: k = 1":
        with pytest.raises(jt.JaxtaufeError, match=r"'x' is .*the model uses it|amount.* is nan"):
            load(sbml(text + use), ".xml")
