"""What is left in the time loop, read from the traced program."""

import jax
import jax.numpy as jnp
import pytest
from jax.extend.core import ClosedJaxpr

import jaxtaufe as jt
from jaxtaufe._averaging.moments import average_rates, rate_drifts
from jaxtaufe._jaxpr.checks import Checks
from jaxtaufe._jaxpr.staging import stage
from jaxtaufe._model.model import values_at


def one_step(model):
    """The equations that every step runs, and how many Gaussian draws it takes."""
    draws = []

    def step(dt, counts, t):
        network, checks, values = model._network, Checks(), values_at(model, counts, t)
        moments = average_rates(network, values, dt, None, checks)
        draws.append(len(moments.columns))
        drifts = rate_drifts(network, values, moments.means)
        return moments.means, moments.columns, moments.variances, drifts, checks.passed()

    found = []
    arguments = 0.1, [1.0] * len(model.species), 0.0
    jax.eval_shape(lambda: found.append(stage(step, *arguments).fix(0.1)._program))
    return list(equations(found[0])), draws[0]


def equations(jaxpr):
    """All but those of a branch, which is only taken where a rate is cut off at zero."""
    for equation in jaxpr.eqns:
        yield equation
        for value in equation.params.values():
            if isinstance(value, ClosedJaxpr):
                yield from equations(value.jaxpr)


def assert_scalar(loop):
    assert not {"scan", "while", "eigh", "dot_general"} & {each.primitive.name for each in loop}
    assert all(not variable.aval.shape for each in loop for variable in each.outvars)


@pytest.mark.parametrize("name", ["quadratic-ou", "hill-switch", "rectified-ou", "absolute-ou"])
def test_built_ins_take_one_draw_and_no_quadrature(name):
    loop, draws = one_step(jt.load(name))
    assert_scalar(loop)
    assert draws == 1
    assert "cond" not in {each.primitive.name for each in loop}


@pytest.mark.parametrize(
    "kind", [jt.OrnsteinUhlenbeck, pytest.param(jt.CoxIngersollRoss, marks=pytest.mark.validation)]
)
def test_sums_of_products_keep_the_quadrature_out(kind):
    rates = [
        lambda s: s.X * jnp.tanh(s.e) ** 2 + s.k * jnp.sqrt(s.X) * (s.e > s.k) + jnp.sin(s.t) ** 2,
        lambda s: jnp.where(s.X > 3, jnp.exp(s.e - s.X), jnp.abs(s.e)) / (1 + s.X),
        lambda s: (s.e - s.X) ** 2,
    ]
    reactions = [jt.Reaction("X ->", rate=rate) for rate in rates]
    loop, draws = one_step(jt.Model({"X": 1}, reactions, {"k": 1}, kind("e", m=1, v=1, lam=9)))
    assert_scalar(loop)
    assert draws == 3


def genes(count):
    reactions, promoters = [], []
    for i in range(count):
        gene, protein, inducer = f"g{i}", f"P{i}", f"P{(i + 1) % count}"
        reactions.append(jt.Reaction(f"-> {protein}", rate=lambda s, gene=gene: 9.0 * s[gene]))
        reactions.append(jt.Reaction(f"{protein} ->", mass_action=lambda s: s.e**2))
        promoters.append(jt.DiscreteEnvironment(gene, 2, {(0, 1): inducer, (1, 0): 5}))
    noise = jt.OrnsteinUhlenbeck("e", m=1, v=0.1, lam=9)
    return jt.Model({f"P{i}": 1 for i in range(count)}, reactions, {}, [*promoters, noise])


def test_cost_is_the_sum_over_environments():
    (small, _), (large, draws) = one_step(genes(2)), one_step(genes(8))
    assert len(large) <= 4.2 * len(small)
    assert draws == 9
