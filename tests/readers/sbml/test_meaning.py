import math

import jax
import libsbml
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sampling import assert_mean, assert_variance
from sbml_samples import rates, sbml, slow

import jaxtaufe as jt
from jaxtaufe._jaxpr.precision import precision

AVOGADRO = 6.02214179e23


def test_a_repeated_species_is_a_coefficient(load):
    twice, doubled = (load(f"S -> {side}; k*S; S=5; k=1") for side in ("A + A", "2 A"))
    assert twice.reactions == doubled.reactions == ("S -> 2 A",)


def test_a_catalyst_must_be_present(load):
    model = load("E + S -> E + P; k*S; S=5; E=0; k=2")
    assert (rates(model), rates(model, E=1)) == (0, 10)


def test_awkward_names_just_work(load):
    model = load(
        "import: S + I -> E; lambda*S*I\n Sa -> S; gamma*Sa*exp(0)\n"
        "DNA -> DNA + t; max*volume*Pi\n"
        "S=2; I=3; Sa=5; DNA=1; lambda=7; gamma=11; max=2; volume=3; Pi=4"
    )
    assert set(model.species) == {"S", "I", "E", "Sa", "DNA", "t"}
    assert rates(model).tolist() == [42, 55, 24]
    assert rates(model.with_params(**{"lambda": 1, "gamma": 2})).tolist() == [6, 10, 24]


def test_a_reserved_name_can_be_labelled_and_annotated(load):
    model = load(
        'gene => gene + M; 3*gene; gene = 1\ngene is "lacI"\ngene identity "urn:miriam:x:1"'
    )
    assert (model.species, rates(model)) == (("gene", "M"), 3)


def test_rounding_dust_in_an_initial_amount_is_forgiven(load):
    text = sbml("A -> ; A; A = 7").replace('ration="7"', 'ration="24.999999999999996"')
    assert "24.99" in text
    assert load(text, ".xml").initial["A"] == 25


@pytest.mark.parametrize("amount", ["0.5", "1e-21", "-3", "1e300"])
def test_an_initial_amount_that_is_no_count_is_refused(load, amount):
    with pytest.raises(jt.JaxtaufeError, match=r"species 'A'.*must be a whole number"):
        load(sbml(f"A -> ; A; A = {amount}"), ".xml")


def test_moles_become_molecules(load):
    text = """
        unit substance = mole
        compartment cell = 1e-15; species A in cell, B in cell
        A + A + B => ; cell*k*A^2*B
        A = 1e-6; B = 2e-6; k = 1e12
        at time >= 1: A = 2e-6
    """
    model, per_molar = load(text), AVOGADRO * 1e-15
    assert dict(model.initial) == {"A": 602, "B": 1204}
    assert model.with_params(cell=2e-15).initial["A"] == 1204
    assert rates(model, dtype="float32") == pytest.approx(1e12 * 602**2 * 1204 / per_molar**2, 1e-5)
    with pytest.raises(jt.JaxtaufeError, match=r"mole.*6\.02e\+17 molecules"):
        load(text.replace("1e-15", "1"))
    with pytest.raises(jt.JaxtaufeError, match="rate is in moles"):
        load("unit substance = mole; => X; 1")
    with pytest.warns(jt.JaxtaufeWarning, match="rounded to 2"):
        load(text.replace("A = 1e-6", "A = 4e-9"))


def test_a_molar_law_that_float32_would_lose_gets_a_warning(load):
    text = """
        unit substance = mole
        compartment cell = 1e-15; species A in cell, B in cell
        J: => B; cell*v*K^n/(K^n + A^n); A => ; cell*A
        A = 0; K = 1e-9; v = 1e-11; n = {}
    """
    exact = 1e-26 * AVOGADRO
    assert rates(load(text.format(2)), dtype="float32")[0] == pytest.approx(exact, 1e-5)
    with pytest.warns(jt.JaxtaufeWarning, match="reaction 'J'.*dtype='float64'"):
        steep = load(text.format(5))
    assert rates(steep)[0] == pytest.approx(exact)


def test_level_2_implies_moles_unless_the_amounts_are_whole(load):
    def undeclare(model):
        model.getListOfUnitDefinitions().clear()

    text = "compartment c = {}; species A in c; A => ; c*A; A = {}"
    assert load(sbml(text.format(1, 100), undeclare, (2, 4)), ".xml").initial["A"] == 100
    assert load(sbml(text.format(1e-15, 1e-6), undeclare, (2, 4)), ".xml").initial["A"] == 602


@pytest.mark.parametrize("method", [slow("gillespie"), "taufe2"])
def test_a_reaction_never_takes_more_than_there_is(load, method):
    model = load(sbml("2 X -> Y; k*X^2; X=9; k=1"), ".xml")
    counts = jt.simulate(model, [30], replicas=256, seed=0, method=method, dt=0.002).counts
    assert (counts == [1, 4]).all()


@pytest.mark.parametrize("method", ["gillespie", slow("taufe2")])
def test_a_rate_of_time_gives_half_its_square(load, method):
    run = jt.simulate(load("-> X; time"), [1, 4, 10], replicas=4096, seed=1, method=method)
    assert_mean(run.counts[:, :, 0], run.times**2 / 2)
    assert_variance(run.counts[:, -1, 0], 50)


@pytest.mark.validation
def test_a_law_that_is_piecewise_in_time_is_exact_in_gillespie(load):
    model = load("-> X; piecewise(k, time > 1 && time < 2.5, 0); k = 20")
    run = jt.simulate(model, [1, 2, 4], replicas=4096, seed=2, method="gillespie")
    assert_mean(run.counts[:, :, 0], [0, 20, 30])


def test_concentrations_are_amounts_over_the_size(load):
    model = load(
        "compartment c = 4; species A in c; substanceOnly species B in c\n"
        "A + B => ; c*k*A*B; A = 2.5; B = 3; k = 2"
    )
    assert dict(model.initial) == {"A": 10, "B": 3}
    assert rates(model) == 4 * 2 * 2.5 * 3
    assert model.with_params(c=8).initial["A"] == 20
    assert model._network.channels[0].is_mass_action


@pytest.mark.parametrize("use", ["A = 3", "at A > 1: B = 0", "y := c", "=> B; A"])
def test_a_size_that_is_needed_but_missing_is_one_with_a_warning(load, use):
    with pytest.warns(jt.JaxtaufeWarning, match="'c' has no size"):
        model = load(sbml(f"compartment c; species A in c; => B; 1; {use}"), ".xml")
    assert model.parameters["c"] == 1


@pytest.mark.parametrize("level", [(2, 4), (3, 1)])
def test_a_local_parameter_hides_a_global_name(load, level):
    def add_locals(model):
        law = model.getReaction("J").getKineticLaw()
        for key, value in ("k", 5), ("B", 7):
            local = law.createLocalParameter() if level[0] == 3 else law.createParameter()
            local.setId(key)
            local.setValue(value)

    text = "J: A => ; k*A*B*J_k; K: B => ; k*B; A=1; B=1; k=2; J_k=3"
    model = load(sbml(text, add_locals, level), ".xml")
    assert rates(model).tolist() == [105, 2]
    assert rates(model.with_params(J_k_=1)).tolist() == [21, 2]


def test_boundary_species_are_read_but_never_changed(load):
    model = load("$S + $I -> X + $W; k*(S + 1)*I; S=0; I=0.5; W=3; k=4")
    assert model.reactions == ("0 -> X",)
    assert (model.initial["S"], model.initial["W"], model.parameters["I"]) == (0, 3, 0.5)
    assert model.outputs == ("I",)
    assert rates(model) == 2


def test_functions_rules_and_initial_assignments_are_followed(load):
    model = load(
        """
        function hill(x, K, n) x^n/(K^n + x^n) end
        function twice(K) 2*hill(K, 1, 1) end
        J: A => B; v*twice(A); => A; 3*J
        v := k2*(1 + time); k2 = 2*k; k = 1; A = 3*k2
        species T; T := A + 2*B
        """
    )
    assert (model.initial["A"], model.initial["T"]) == (6, 6)
    assert rates(model, t=1) == pytest.approx(np.array([1, 3]) * 4 * 2 * 6 / 7)
    assert dict(model.with_params(k=2).initial) == {"A": 12, "B": 0, "T": 12}
    assert model.reactions == ("A -> B + T", "0 -> A + T")
    assert model.outputs == ("v",)
    with pytest.raises(jt.JaxtaufeError, match="given by a rule"):
        model.with_initial(T=1)


def test_antimony_modules_are_flattened(load):
    model = load(
        "model decay(X) X => ; k*X; k = 2; end\n"
        "model *main() a: decay(P); b: decay(Q); P=1; Q=3; end"
    )
    assert rates(model).tolist() == [2, 6]


FORMULAS = {
    "A - 1 - (k - 2)*-A + 10": lambda a, k: a - 1 - (k - 2) * -a + 10,
    "A/k/2/(A/3)": lambda a, k: 3 / k / 2,
    "A^k + k^-2 + (A*k)^3 + pow(A, 0.5)": lambda a, k: a**k + k**-2 + (a * k) ** 3 + a**0.5,
    "sqrt(A) + root(3, A) + exp(k) + ln(A)": lambda a, k: (
        a**0.5 + a ** (1 / 3) + math.exp(k) + math.log(a)
    ),
    "log10(A) + log(2, A) + abs(-k) + pi": lambda a, k: math.log10(a) + math.log2(a) + k + math.pi,
    "floor(A/k) + ceil(k) + A % 3 + rem(A, 4) + quotient(A, 2)": lambda a, k: (
        a // k + math.ceil(k) + a % 3 + a % 4 + a // 2
    ),
    "min(A, k, 4) + max(A, k) + factorial(A)": lambda a, k: (
        min(a, k, 4) + max(a, k) + math.factorial(a)
    ),
    "sin(k) + sec(k) + coth(k) + arctan(A) + arccsch(A) + 50": lambda a, k: (
        math.sin(k) + 1 / math.cos(k) + 1 / math.tanh(k) + math.atan(a) + math.asinh(1 / a) + 50
    ),
    "piecewise(1, A < 3, 2, !(A > 5) || A == 9, 3) + (A > k) + (A >= 4)": lambda a, k: (
        (1 if a < 3 else 2 if a <= 5 or a == 9 else 3) + (a > k) + (a >= 4)
    ),
    "piecewise(1, xor(A > 2, A != 7) && lt(0, k, A), 0)": lambda a, k: (
        ((a > 2) != (a != 7)) and 0 < k < a
    ),
}


@pytest.fixture(scope="module")
def formulas(tmp_path_factory):
    path = tmp_path_factory.mktemp("formulas") / "all.ant"
    path.write_text("".join(f"=> A; {text}\n" for text in FORMULAS) + "k = 1")
    return jt.load(path)


@given(a=st.integers(1, 12), k=st.sampled_from([0.5, 1.25, 2.0, 3.5]))
def test_the_math_is_that_of_the_specification(formulas, a, k):
    expected = [float(function(a, k)) for function in FORMULAS.values()]
    assert rates(formulas.with_params(k=k), A=a) == pytest.approx(expected, rel=1e-10)


def test_rounding_does_not_tip_a_floor_a_threshold_or_a_difference(load):
    model = load("=> A; floor(A/41); => A; (A/V >= 1); => A; 1 - A/V; V = 41")
    sizes = np.arange(1, 200, dtype=np.float32)

    def evaluate(size):
        values = {"A": size, "V": size}
        return [channel.rate(values) for channel in model._network.channels]

    floors, thresholds, differences = jax.jit(jax.vmap(evaluate))(sizes)
    assert (floors == sizes // 41).all()
    assert (thresholds == 1).all()
    assert (differences == 0).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_does_not_tip_a_remainder_or_a_constant(load, dtype):
    laws = {
        "rem(10*0.03, 0.1)": 0,
        "rem(A*k, 0.1)": 0,
        "rem(x, 0.1)": 0,
        "rem(A*k, 0.25)": 0.05,
        "rem(B, 100)": 1,
        "floor(0.3/0.1) + quotient(0.7, 0.1) + (3*0.1 == 0.3)": 11,
    }
    text = "".join(f"=> A + B; {law}\n" for law in laws) + "A=10; B=10000001; k=0.03; x=0.3"
    found = rates(load(sbml(text), ".xml"), dtype=dtype)
    assert found == pytest.approx(list(laws.values()), rel=1e-5, abs=0)


def test_a_ratio_of_factorials_is_mass_action(load):
    model = load(sbml("2 X => ; k*factorial(X)/(2*factorial(X - 2)); X = 5000; k = 0.01"), ".xml")
    assert model._network.channels[0].is_mass_action
    for x in 0, 1, 2, 35, 5000:
        assert rates(model, dtype="float32", X=x) == pytest.approx(0.01 * math.comb(x, 2))


@pytest.mark.parametrize(("dtype", "error"), [("float32", 1e-4), ("float64", 1e-12)])
def test_factorials_are_exact_and_their_ratios_do_not_overflow(load, dtype, error):
    text = """
        => X; factorial(X); => X; factorial(X)/factorial(X - n)
        => X; factorial(X)/(factorial(n)*factorial(X - n)); X = 0; n = 1
    """
    channels = load(sbml(text), ".xml")._network.channels
    generator = np.random.default_rng(0)
    xs = np.concatenate([np.arange(200), np.rint(10 ** generator.uniform(2, 7, 200))]).astype(int)
    ns = generator.integers(0, 6, len(xs))
    with precision(dtype):
        each = jax.jit(jax.vmap(lambda x, n: [c.rate({"X": x, "n": n}) for c in channels]))
        plain, falling, binomial = map(np.asarray, each(xs.astype(dtype), ns.astype(dtype)))
    assert (plain[:35] == np.array([float(math.factorial(x)) for x in range(35)], dtype)).all()
    assert falling == pytest.approx(
        [float(math.perm(*pair)) for pair in zip(xs, ns, strict=True)], error
    )
    assert binomial == pytest.approx(
        [float(math.comb(*pair)) for pair in zip(xs, ns, strict=True)], error
    )


def test_factorials_and_remainders_can_be_written_again(load, tmp_path):
    model = load(sbml("=> X; factorial(X) + rem(X, 3); X = 10"), ".xml")
    jt.write_sbml(model, tmp_path / "again.xml")
    assert rates(jt.load(tmp_path / "again.xml"), dtype="float32") == 3628801


@pytest.mark.parametrize(
    "law",
    [
        "k*X^n/(K^n + X^n)",
        "k/(1 + (K/X)^n)",
        "k*(X/K)^n",
        "k*sqrt(K*X)",
        "piecewise(k*K*ln(X), X > 0, 0)",
        "piecewise(k*sqrt(X - K), X > K, 0)",
    ],
)
def test_gradients_are_right_and_stay_finite_at_zero(load, law):
    model = load(sbml(f"=> X; {law}; k=2; K=3; n=0.5"), ".xml")

    def rate(parameters, x):
        return model._network.channels[0].rate({**parameters, "X": x})

    parameters = dict(model.parameters)
    slopes = jax.jit(jax.grad(rate, (0, 1)))
    by_parameter, by_count = slopes(parameters, 0.0)
    assert list(by_parameter.values()) == [0, 0, 0]
    assert np.isfinite(by_count)
    for key, slope in slopes(parameters, 7.0)[0].items():
        up, down = (
            rates(model.with_params(**{key: parameters[key] + h}), X=7) for h in (1e-5, -1e-5)
        )
        assert slope == pytest.approx((up - down)[0] / 2e-5, rel=1e-4, abs=1e-6)


def test_a_reversible_law_still_fluctuates_at_equilibrium(load):
    model = load("A -> B; kf*A - kr*B; A=50; B=50; kf=1; kr=1")
    assert model.reactions == ("A -> B", "B -> A")
    counts = jt.simulate(model, [5], replicas=4096, seed=3, method="gillespie").counts
    assert_mean(counts[:, 0, 0], 50)
    assert_variance(counts[:, 0, 0], 25)


VALUES = "; A=6; B=4; E=2; f=3; r=5; K=2; z=0"


@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        ("A -> B; f*A", [18]),
        ("2 A -> B; f*A*(A - 1)/2", [45]),
        ("A -> B; (f - K)*A", [6]),
        ("-> B; f*(1 - B/(K + B))", [1]),
        ("-> B; f*(100 - 2*B)*(99 - 2*B)", [3 * 92 * 91]),
        ("A -> B; f*(A - 1)", [15]),
        ("A -> B; f*A*(1 + sin(time))", [18]),
        ("A -> B; -r*B + f*A", [18, 20]),
        ("A -> B; f*A - z*B", [18, 0]),
        ("2 A -> B; K*(f*A*(A - 1) - r*B)", [180, 40]),
        ("A -> B; f*(A - B/K)", [18, 6]),
        ("A -> B; f*A*(1 - B/A/K)", [18, 6]),
        ("A + E -> B + E; E*(f*A - r*B)/(K + A + B)", [3, 10 / 3]),
        ("A -> B; piecewise(f*A - r*B, time < 1, 0)", [18, 20]),
        ("-> B; f - r*B", [3, 20]),
    ],
)
def test_a_law_marked_reversible_is_split_only_if_it_runs_both_ways(load, reaction, expected):
    assert rates(load(sbml(reaction + VALUES), ".xml")) == pytest.approx(expected)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=10)
@given(orders=st.tuples(st.integers(1, 3), st.integers(1, 3)), size=st.integers(1, 9))
def test_the_two_directions_differ_by_the_net_law(load, orders, size):
    m, n = orders
    text = f"compartment c = {size}; species A in c, B in c; {m} A -> {n} B; c*(f*A^{m} - r*B^{n})"
    forward, backward = rates(load(sbml(text + VALUES), ".xml"))
    assert (forward, backward) == pytest.approx((size * 3 * 6**m, size * 5 * 4**n))


@pytest.mark.parametrize("law", ["f*ln(A/B)", "f*(A - B)^3", "f*A - r*B + K", "f*A - r*E*E"])
def test_a_law_that_cannot_be_split_is_refused_by_name(load, law):
    with pytest.raises(jt.JaxtaufeError, match=r"reaction 'swap'.*cannot be split safely"):
        load(sbml(f"swap: A -> B; {law}" + VALUES), ".xml")


def test_a_gene_that_is_switched_on_at_k_times_one_minus_g_stays_one_reaction(load):
    text = "-> G; f*({} - G); G -> ; r*G; G -> G + B; G; G = 0" + VALUES
    assert load(sbml(text.format(2)), ".xml").reactions == ("0 -> G", "G -> 0", "G -> G + B")
    with pytest.warns(jt.JaxtaufeWarning, match="levels off"):
        assert len(load(sbml(text.format(100)), ".xml").reactions) == 4


def test_a_doubtful_direction_gets_a_warning(load):
    with pytest.warns(jt.JaxtaufeWarning, match="levels off"):
        load(sbml("-> B; f*(10 - B)" + VALUES), ".xml")
    with pytest.warns(jt.JaxtaufeWarning, match="marked irreversible"):
        load(sbml("A => B; f*A - r*B" + VALUES), ".xml")
    assert rates(load(sbml("=> B; f*(10 - B)" + VALUES), ".xml")) == 18


@pytest.mark.parametrize("method", ["gillespie", slow("taufe")])
def test_triggers_in_time_fire_when_sbml_says(load, method):
    triggers = {
        "time >= 2": [0, 0, 1, 1],
        "time > 2": [0, 0, 0, 1],
        "time > 0": [0, 1, 1, 1],
        "time >= 0": [0, 0, 0, 0],
        "time >= 0, t0=false": [1, 1, 1, 1],
        "!(2*tau - time > 0) && X == 0": [0, 1, 1, 1],
        "time/tau == 3 || time > 2.5 && time < 2.6": [0, 0, 1, 2],
        "time >= next": [0, 2, 4, 6],
    }
    again = ", next = time + tau"
    text = "=> X; 0; tau = 0.5; next = 0.5\n" + "".join(
        f"species N{i} = 0; at {trigger}: N{i} = N{i} + 1{again * ('next' in trigger)}\n"
        for i, trigger in enumerate(triggers)
    )
    run = jt.simulate(load(text), [0, 1, 2, 3], replicas=16, seed=0, method=method, dt=0.4)
    assert dict(zip(triggers, run.counts[0].T[1:].tolist(), strict=True)) == triggers


@pytest.mark.parametrize("method", ["gillespie", slow("taufe2")])
def test_a_concentration_fills_the_compartment_as_it_is_when_the_event_fires(
    load, method, tmp_path
):
    text = """
        v = 1; compartment c = 1, d := 2*v; species A in c, B in c, $E in c, F in d, G in c
        => X; 0; A = 4; B = 0; E = 0.5; F = 0; G = 0
        at time >= 1, priority=2: c = 3, v = 5
        at time >= 1, priority=1: B = A, E = 0.25, F = 7
        at time >= 1, priority=0, fromTrigger=false: G = 6*A
    """
    model = load(text)
    run = jt.simulate(model, [2], replicas=16, seed=0, method=method, dt=0.5)
    assert [run[key][0, 0] for key in "ABFG"] == [4, 4 * 3, 7 * 10, 6 * 4]
    assert run.outputs["E"][0, 0] == 0.25 * 3
    with pytest.warns(jt.JaxtaufeWarning, match="resizes the compartment first"):
        jt.write_sbml(model, tmp_path / "again.xml")


def test_event_attributes_are_carried_over(load):
    text = "=> X; 0; e: at X > 1, priority=2, t0=false, persistent=false, fromTrigger=false: X = 0"
    (event,) = load(text)._network.events
    assert (event.fires_at_start, event.persistent, event.values_from_trigger) == (1, 0, 0)
    assert event.priority({}) == 2
    (event,) = load(sbml("=> X; 0; e: at X > 1: X = 0", level=(2, 4)), ".xml")._network.events
    assert (event.fires_at_start, event.persistent, event.values_from_trigger) == (0, 1, 1)


def test_a_constraint_is_not_passed_over_in_silence(load):
    def constrain(model):
        model.createConstraint().setMath(libsbml.parseL3Formula("X < 5"))

    with pytest.warns(jt.JaxtaufeWarning, match="not checked"):
        load(sbml("=> X; 1", constrain), ".xml")
