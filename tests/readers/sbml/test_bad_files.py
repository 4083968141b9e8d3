import gzip
import sys

import libsbml
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sbml_samples import rates, sbml

import jaxtaufe as jt

ANTIMONY = "// Hélène's décay, λ ≫ 1\nJ: A => B; k*A\nA = 5\nk = 2\n"
SBML = sbml(ANTIMONY).replace("<model ", "<!-- Hélène's décay -->\n<model ")
MATHML = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def with_law(content):
    start, end = SBML.index("<math"), SBML.index("</math>") + len("</math>")
    return SBML[:start] + MATHML.format(content) + SBML[end:]


def formula(text):
    return libsbml.parseL3Formula(text)


@pytest.mark.parametrize(
    ("text", "suffix"), [(ANTIMONY, ".ANT"), (SBML, ".XML")], ids=["ant", "xml"]
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_files_from_other_systems_load_like_the_clean_one(tmp_path, text, suffix, encoding):
    path = tmp_path / "modèles de Zoë" / f"décay{suffix}"
    path.parent.mkdir()
    path.write_bytes(("\n" + text).replace("\n", "\r\n").encode(encoding, errors="replace"))
    model = jt.load(path)
    assert (model.reactions, dict(model.initial), rates(model)) == (
        ("A -> B",),
        {"A": 5, "B": 0},
        10,
    )


def test_odd_notes_do_no_harm(load):
    noted = SBML.replace(
        "<listOfCompartments>", "<notes>Zoë's <b>model</b></notes><listOfCompartments>"
    )
    assert rates(load(noted, ".xml")) == 10


@pytest.mark.parametrize(
    ("content", "suffix", "message"),
    [
        ("", ".xml", "empty"),
        (" \n", ".ant", "empty"),
        ("// only a comment", ".ant", "no reactions"),
        (SBML[: SBML.index("<listOfReactions") + 5], ".xml", r"line 15, so the file is cut short"),
        (SBML.replace("</listOfSpecies>", "</list>"), ".xml", "well-formed XML at line 11"),
        (
            SBML.replace('ible="false"', 'ible="no"'),
            ".xml",
            "not valid SBML at line 16.*reversible",
        ),
        (SBML.replace(' species="B"', ""), ".xml", "not valid SBML.*'species' is missing"),
        (SBML.replace("<ci> k </ci>", "<ci> K </ci>"), ".xml", "'J' at line 16.*Did you mean 'k'"),
        (SBML.replace('id="k"', 'id="A"'), ".xml", "'A' is used twice"),
        (SBML.replace('species="B"', 'species="C"'), ".xml", "'C', which the model does not"),
        ("<html><body/></html>", ".xml", "root <html>"),
        ("time,X\n0,1\n", ".xml", "not SBML"),
        (b"\x89PNG\r\n\x1a\n\0\0", ".xml", "not a text file"),
        (gzip.compress(SBML.encode()), ".xml", "gzip"),
        ("A -> B; k*A\nA = 1\nk = 2 *", ".ant", "not valid Antimony at line 3"),
        ("model m()\nA -> B; k*A", ".ant", "line 2.*end of file"),
        ("A = 1\nA → B; k*A", ".ant", "Line 2 has the character '→'"),
        ("A -> B; k*A; A = 1", ".ant", "'k' has no value"),
        ("J: A -> B;", ".ant", "'J'.*no kinetic law"),
    ],
    ids=lambda value: "" if len(value) > 40 else None,
)
def test_a_broken_file_gets_a_message(load, content, suffix, message):
    with pytest.raises(jt.JaxtaufeError, match=f"Cannot load .*model0.*{message}"):
        load(content, suffix)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=100)
@given(start=st.integers(0, len(SBML)), length=st.integers(1, 40))
def test_a_file_with_a_gap_loads_or_gets_a_message(load, start, length):
    try:
        outcome = load(SBML[:start] + SBML[start + length :], ".xml").species
    except jt.JaxtaufeError as error:
        outcome = str(error)[:11]
    assert outcome in (("A", "B"), "Cannot load")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("=> A; 1; e: at 2 after A > 1: A = 0", "event 'e'.*has a delay"),
        ("J: => A; delay(A, 1)", "reaction 'J'.*`delay` is not supported"),
        ("J: => A; rateOf(B); => B; 1", "reaction 'J'.*`rateOf` is not supported"),
        ("=> A; k; k = 1; k' = 2", "rate rule for 'k'"),
        ("=> A; k; var k; 0 = k - 2", "algebraic rule"),
        ("J: A => 0.5 B; A", "reaction 'J'.*fractional stoichiometry of 0.5 for 'B'"),
        ("J: A => n B; A; n := 1 + time", "stoichiometry of 'B' can vary"),
        ("J: => A; normal(1, 2)", "normal|distrib"),
        ("=> A; 1; e: at sin(time) > 0: A = 0", "event 'e'.*not linear in the time"),
        ("compartment c = 1; species A in c; => A; 1; at time > 1: c = 2, A = 1", "in doubt"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(load, text, message):
    with pytest.raises(jt.JaxtaufeError, match=message):
        load(sbml(text), ".xml")


def test_fast_reactions_conversion_factors_and_masses_are_refused(load):
    cases = {
        "marked `fast`": sbml(ANTIMONY, lambda model: model.getReaction(0).setFast(True), (3, 1)),
        "conversion factor": sbml(ANTIMONY, lambda model: model.setConversionFactor("k")),
        "'gram'": sbml(ANTIMONY, lambda model: model.setSubstanceUnits("gram")),
    }
    for message, text in cases.items():
        with pytest.raises(jt.JaxtaufeError, match=message):
            load(text, ".xml")


@pytest.mark.parametrize("package", ["comp", "qual", "arrays"])
def test_a_required_package_is_refused_and_an_optional_one_ignored(load, package):
    def using(package, required):
        namespace = f"http://www.sbml.org/sbml/level3/version1/{package}/version1"
        return SBML.replace("<sbml ", f'<sbml xmlns:p="{namespace}" p:required="{required}" ')

    with pytest.raises(jt.JaxtaufeError, match=f"package '{package}'"):
        load(using(package, "true"), ".xml")
    assert rates(load(using("layout", "false"), ".xml")) == 10


def test_definitions_in_a_circle_are_refused(load):
    def rules(model):
        model.getRule("a").setMath(formula("b"))

    def assignments(model):
        model.getInitialAssignment("a").setMath(formula("b"))

    def recursion(model):
        model.getFunctionDefinition("f").setMath(formula("lambda(x, f(x))"))

    for text, edit, message in [
        ("=> X; a; a := 1; b := a", rules, "a → b → a"),
        ("=> X; a; c = 1; a = c; b = a", assignments, "in a circle"),
        ("function f(x) x end; => X; f(1)", recursion, "calls itself"),
    ]:
        with pytest.raises(jt.JaxtaufeError, match=message):
            load(sbml(text, edit), ".xml")


def test_a_file_cannot_make_us_read_another(load, tmp_path):
    other = tmp_path / "other.ant"
    other.write_text("model inner() X => ; 1 end")
    with pytest.raises(jt.JaxtaufeError, match="Line 2 imports another file"):
        load(f'// first\nimport "{other}"\nm: inner()')
    with pytest.raises(jt.JaxtaufeError, match="not valid Antimony"):
        load(f'import \\\n "{other}"\nm: inner()')
    entity = f'<!DOCTYPE sbml [<!ENTITY x SYSTEM "{other}">]>\n<sbml '
    with pytest.raises(jt.JaxtaufeError, match="DOCTYPE"):
        load(SBML.replace("<sbml ", entity), ".xml")


def test_text_in_a_formula_is_only_ever_a_name(load):
    with pytest.raises(jt.JaxtaufeError, match="Unknown name"):
        load(with_law("<ci>print(1)</ci>"), ".xml")


def test_the_limits_hold_and_leave_room(load, monkeypatch):
    def nested(depth):
        return with_law("<apply><abs/>" * depth + "<ci>k</ci>" + "</apply>" * depth)

    def summed(terms):
        return with_law("<apply><plus/>" + "<ci>k</ci>" * terms + "</apply>")

    assert rates(load(nested(190), ".xml")) == 2
    assert rates(load(summed(500), ".xml")) == 1000
    doubling = "".join(f"function f{i + 1}(x) f{i}(x) + f{i}(2*x) end\n" for i in range(18))
    for text, suffix, message in [
        (nested(100_000), ".xml", "nested more than 200"),
        ("=> X; " + "(" * 100_000 + "1" + ")" * 100_000, ".ant", "nested more than 200"),
        (summed(100_000), ".xml", "more than 5000 operands"),
        (f"function f0(x) x end\n{doubling}=> X; f18(X)", ".ant", "more than 100000 operations"),
    ]:
        with pytest.raises(jt.JaxtaufeError, match=message):
            load(text, suffix)
    monkeypatch.setattr("jaxtaufe._readers.formulas.text.LARGEST_FILE", 2**20)
    with pytest.raises(jt.JaxtaufeError, match="larger than 1 MiB"):
        load(SBML + " " * 2**20, ".xml")


@pytest.mark.parametrize("package", ["libsbml", "antimony"])
def test_a_missing_package_names_the_extra(load, monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(jt.JaxtaufeError, match=r"pip install 'jaxtaufe\[sbml\]'"):
        load(ANTIMONY)
