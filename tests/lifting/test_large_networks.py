"""The array form of large networks computes what the unrolled form does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sampling import assert_covariance, assert_mean, assert_variance

import jaxtaufe as jt
from jaxtaufe._analysis.gradients import expectation
from jaxtaufe._jaxpr.branching import rarely
from jaxtaufe._jaxpr.checks import Checks
from jaxtaufe._jaxpr.rows import MANY, pack, unpack, weighted_sums
from jaxtaufe._jaxpr.vectorize import vectorize
from jaxtaufe._random import draws as drawing
from jaxtaufe._random.draws import MANY_CHOICES, Draws, choice_bound
from jaxtaufe._stepping.context import Context
from jaxtaufe._stepping.rationing import Ledger

OPERATIONS = [
    jnp.add,
    jnp.multiply,
    jnp.maximum,
    lambda a, b: a - 0.5 * b,
    lambda a, b: a - 0.25 * b,
    lambda a, b: jnp.where(a > b, a, 2.0),
    lambda a, b: jnp.sin(a) ** 2 + b**3,
]


@pytest.mark.validation
@settings(max_examples=3)
@given(st.integers(0, 2**32 - 1))
def test_a_vectorized_program_gives_the_same_values(seed):
    def program(shared, values):
        random, pool = np.random.default_rng(seed), [shared, *values]
        for _ in range(2):
            forms = random.choice(len(OPERATIONS), 3)
            pairs = random.integers(len(pool), size=(MANY, 2))
            pool += [OPERATIONS[random.choice(forms)](pool[i], pool[j]) for i, j in pairs]
        weights = [dict.fromkeys(random.choice(len(pool), n).tolist(), n) for n in (1, 0, 3, 7, 40)]
        any_large = functools.reduce(jnp.logical_or, (x > 1.5 for x in pool[-20:]))
        doubled = rarely(any_large, lambda: [2 * x for x in pool[-MANY:]], pool[-MANY:])
        return sum(pool), weighted_sums(pool, weights), unpack(pack(doubled))

    inputs = 0.5, list(np.random.default_rng(seed).random((MANY, 8), np.float32))
    plain = jax.make_jaxpr(jax.vmap(program, (None, 0)))(*inputs)
    before, after = (
        jax.jit(functools.partial(jax.core.eval_jaxpr, each.jaxpr, each.consts))
        for each in (plain, vectorize(plain))
    )
    leaves = jax.tree.leaves(inputs)
    np.testing.assert_allclose(after(*leaves), before(*leaves), rtol=1e-4, atol=1e-5)


def test_sums_of_rows_and_their_gradients():
    weights = [{0: 2, 5: -1}, {}, dict.fromkeys(range(MANY), 3), {7: 1}]
    matrix = np.array([[each.get(i, 0) for i in range(MANY)] for each in weights])
    values = np.arange(MANY, dtype=np.float32)

    def sums(x):
        return jnp.stack(weighted_sums(list(x), weights))

    np.testing.assert_array_equal(jax.jit(sums)(values), matrix @ values)
    np.testing.assert_array_equal(jax.jit(jax.jacrev(sums))(values), matrix)


@pytest.mark.validation
def test_a_choice_among_rows_is_the_unrolled_one(monkeypatch):
    random = np.random.default_rng(0)
    weights = random.random((MANY_CHOICES + 7, 4096), np.float32) ** 4
    weights[random.random(weights.shape) < 0.3] = 0

    def choose(weights, replica):
        bound = choice_bound(1.1 * weights.sum(), len(weights))
        return Draws((replica, replica), jnp.uint32(0)).choice(list(weights), bound)

    def choices():
        return jax.jit(jax.vmap(choose, (1, 0)))(weights, jnp.arange(4096, dtype=jnp.uint32))

    by_rows = choices()
    monkeypatch.setattr(drawing, "MANY_CHOICES", np.inf)
    np.testing.assert_array_equal(by_rows, choices())
    assert len(set(by_rows.tolist())) == len(weights) + 1


def rationed(equations, counts, drawn):
    reactions = [jt.Reaction(equation, rate=1) for equation in equations]
    ledger = Ledger(jt.Model(dict.fromkeys(counts, 0), reactions)._network.channels)

    def ration(counts, drawn, replica):
        fired = ledger.ration(counts, drawn, Draws((replica, replica), jnp.uint32(0)))
        return fired, ledger.after(counts, fired), ledger.after(counts, drawn)

    replicas = jnp.arange(drawn.shape[1], dtype=jnp.uint32)
    fired, after, unchecked = jax.jit(jax.vmap(ration))(counts, list(drawn), replicas)
    return np.array(fired), np.array(list(after.values())), np.array(list(unchecked.values()))


@pytest.mark.validation
@settings(max_examples=3)
@given(st.integers(0, 2**32 - 1))
def test_rationing_never_overdraws_and_leaves_sound_leaps_alone(seed):
    random, names = np.random.default_rng(seed), list("ABCDEFGH")

    def side():
        chosen = random.choice(names, random.integers(3), replace=False)
        return " + ".join(f"{random.integers(1, 4)} {name}" for name in chosen)

    counts = {name: random.integers(0, 40, 1024, np.int32) for name in names}
    drawn = random.integers(0, 4, (MANY, 1024), np.int32)
    fired, after, unchecked = rationed([f"{side()} -> {side()}" for _ in drawn], counts, drawn)
    assert unchecked.min() < 0 <= after.min()
    assert ((fired >= 0) & (fired <= drawn)).all()
    # Three is the most that a reaction can need left over.
    is_sound = unchecked.min(axis=0) >= 3
    assert is_sound.any()
    np.testing.assert_array_equal(fired[:, is_sound], drawn[:, is_sound])


@pytest.mark.validation
def test_rivals_share_the_last_molecule_fairly():
    drawn = np.repeat(np.arange(MANY, dtype=np.int32)[:, None] % 3, 20_000, axis=1)
    fired, after, _ = rationed(["A ->"] * MANY, {"A": np.ones(20_000, np.int32)}, drawn)
    assert (after == 0).all()
    assert_mean(fired.T, drawn[:, 0] / drawn[:, 0].sum())


def genes(number, **more):
    """Telegraph genes, and a ring in which 12 molecules hop between `number` sites."""
    species, reactions, parameters = {}, [], {"on": 150, "off": 50, "hop": 0.5}
    for i in range(number):
        species |= {f"G{i}": 0, f"M{i}": 0, f"S{i}": 12 * (i == 0)}
        parameters[f"k{i}"] = 40 + 20 * i
        reactions += [
            jt.Reaction(f"-> G{i}", rate=lambda s, i=i: s.on * (1 - s[f"G{i}"])),
            jt.Reaction(f"G{i} ->", mass_action="off"),
            jt.Reaction(f"G{i} -> G{i} + M{i}", mass_action=f"k{i}"),
            jt.Reaction(f"M{i} ->", mass_action=1),
            jt.Reaction(f"S{i} -> S{(i + 1) % number}", mass_action="hop"),
            jt.Reaction(f"S{i} -> S{(i - 1) % number}", mass_action="hop"),
        ]
    return jt.load(jt.Model(species, reactions, parameters, **more), "auto")


GENES = genes(MANY // 4)


def assert_exact_answers(run, number, bias):
    for i in range(number):
        k = 40 + 20 * i
        mean, variance = 0.75 * k, 0.75 * k + k**2 * 0.75 * 0.25 / 201
        assert_mean(run[f"M{i}"][:, -1], mean, bias * mean / 4)
        assert_variance(run[f"M{i}"][:, -1], variance, bias * variance)
    assert_covariance(run["M0"][:, -1], run["M1"][:, -1], 0)
    ring = np.stack([run[f"S{i}"] for i in range(number)])
    assert ring.min() == 0
    assert (ring.sum(axis=0) == 12).all()
    decays = 1 - np.cos(2 * np.pi * np.arange(number) / number)
    at_home = np.exp(-decays * run.times[-1]).mean()
    assert_mean(ring[0, :, -1], 12 * at_home, bias * 12 * at_home)


def test_a_large_network_has_the_exact_moments():
    run = jt.simulate(GENES, [1, 10], 8192, 0, dt=0.1)
    assert run.diagnostics["limited_steps"] > 0
    assert_exact_answers(run, MANY // 4, 0.02)


def test_a_bad_rate_in_a_large_network_is_named():
    with pytest.raises(jt.SimulationError, match=r"'0 -> M3' with G3_state='G3' is -1 in replica"):
        jt.simulate(GENES.with_params(k3=-1), [1, 10], 8192, 0, dt=0.1)


@pytest.mark.validation
def test_the_traced_step_does_not_grow_with_the_network():
    def operations(model):
        def step(counts, replica):
            context = Context(Draws((replica, replica), jnp.uint32(0)), Checks())
            state = jt.TauFE().init(model, context)._replace(counts=counts)
            return jt.TauFE().step(model, state, 0.0, 0.1, context), context.checks.passed()

        lanes = np.zeros(16, np.int32)
        traced = jax.make_jaxpr(jax.vmap(step))((lanes,) * len(model.species), lanes.view("u4"))
        return len(vectorize(traced).eqns) - 3 * len(model.species)

    assert operations(genes(MANY)) < 1.2 * operations(genes(MANY // 2))


@pytest.mark.validation
@pytest.mark.parametrize(("method", "bias"), [("taufe2", 0.02), ("gillespie", 0)])
def test_a_hundred_reactions_by_leaps_and_exactly(method, bias):
    assert_exact_answers(jt.simulate(genes(25), [10], 512, 0, method), 25, bias)


@pytest.mark.validation
def test_events_sweeps_and_chunks_in_a_large_network():
    model = genes(MANY // 4, events=[jt.Event({"M0": 1000, "k0": 0}, at=0.25)])
    run, again = (
        jt.simulate(model, [1.25], 256, 0, dt=0.1, sweep={"k1": [0, 50] * 128}, **options)
        for options in ({"dtype": "float64"}, {"dtype": "float64", "chunk_size": 64})
    )
    np.testing.assert_array_equal(run.counts, again.counts)
    # Over one lifetime, a second-order step is off by under dt²/5.
    assert_mean(run["M0"][:, 0], exact := 1000 / np.e, 0.1**2 / 5 * exact)
    assert run["M1"][::2].max() == 0 < run["M1"][1::2].min()


@pytest.mark.validation
@pytest.mark.parametrize("estimator", ["score", "pathwise"])
def test_a_large_lifted_network_is_differentiable(estimator, monkeypatch):
    options = {"replicas": 4096, "seed": 0, "estimator": estimator, "dt": 0.05}
    found = jt.sensitivity(GENES, lambda counts: counts[-1, 0], [1], wrt=["k0", "on"], **options)
    made = 1 - np.exp(-1)
    for name, exact in (("k0", 0.75 * made), ("on", 40 * 50 / 200**2 * made)):
        assert abs(found.gradient[name] - exact) < 4 * found.stderr[name] + 0.01 * exact

    def mean(k):
        return jt.expectation(GENES.with_params(k0=k), lambda counts: counts[-1, 0], [1], **options)

    np.testing.assert_allclose(jax.grad(mean)(40.0), found.gradient["k0"], rtol=1e-3)
    # Many parameters go by reverse mode.
    monkeypatch.setattr(expectation, "_MOST_CARRIED_ENTRIES", 0)
    np.testing.assert_allclose(jax.grad(mean)(40.0), found.gradient["k0"], rtol=1e-3)


@pytest.mark.validation
@pytest.mark.parametrize("method", ["taufe2", "gillespie"])
def test_the_array_form_lowers_for_accelerators(method):
    model = genes(25)

    def paths(seed):
        return jt.sample_paths(model, [1], replicas=32, seed=seed, method=method, dt=0.1).counts

    exported = jax.export.export(jax.jit(paths), platforms=["cuda", "tpu"])(0)
    assert exported.out_avals[0].shape == (32, 1, 50)
