import jax.numpy as jnp
import numpy as np
import pytest
from fine_grid import assert_moments, window_share
from sampling import assert_mean

import jaxtaufe as jt


def births(rate, **settings):
    settings = {"mean": 1, "variance": 1, "intensity": 0.1, **settings}
    environment = jt.CustomEnvironment("f", **settings)
    return jt.Model({"X": 2}, [jt.Reaction("-> X", rate=rate)], {"k": 1}, environment)


def test_two_correlated_signals_in_both_windows():
    variance = np.array([[1, -0.5], [-0.5, 2]])

    def finite(value):
        return lambda s, dt: 2 * value * (5 * dt + jnp.expm1(-5 * dt)) / (5 * dt) ** 2

    signals = jt.CustomEnvironment(
        "f",
        mean=[3, "k"],
        variance=variance,
        intensity=2 * variance / 5,
        finite=[[finite(value) for value in row] for row in variance],
    )
    reactions = [
        jt.Reaction("-> X", rate=lambda s: 7 + s.f.sum()),
        jt.Reaction("X ->", mass_action=lambda s: s.f[1]),
    ]
    model, slopes = jt.Model({"X": 2}, reactions, {"k": 4}, signals), np.array([[1, 1], [0, 2]])
    for window in "finite", "asymptotic":
        exact = [14, 8], slopes @ variance @ slopes.T * window_share(1.5, window)
        assert_moments(jt.rate_moments(model, {}, 0.3, window), exact, 1e-5)
    assert "given by its moments" in repr(model)


@pytest.mark.validation
def test_the_moments_of_a_telegraph_give_its_shifted_mean():
    # Deaths at 0 or 2n, switching at 20 each way: the mean is b(1 + 1/(2λ)), not b.
    model = jt.Model(
        {"X": 1025},
        [jt.Reaction("-> X", rate=1000), jt.Reaction("X ->", mass_action="f")],
        environment=jt.CustomEnvironment("f", mean=1, variance=1, intensity=1 / 20),
    )
    run = jt.simulate(model, np.arange(5, 40), 512, 0, jt.TauFE2(accuracy=0.05), 0.1)
    assert_mean(run.counts[:, :, 0].mean(axis=1), 1025, bias=1025 / 40**2)  # The order 1/λ².


def test_what_moments_cannot_tell_is_refused():
    with pytest.raises(jt.JaxtaufeError, match="not linear in 'f'"):
        births(lambda s: s.f**2)
    with pytest.raises(jt.JaxtaufeError, match=r"`variance` of environment 'f' has shape \(\)"):
        births(lambda s: s.f[0], mean=[1, 2])
    with pytest.raises(jt.JaxtaufeError, match="has no finite window"):
        jt.rate_moments(births("f"), {}, 1, "finite")
    with pytest.raises(
        jt.JaxtaufeError, match=r"`intensity` of environment 'f' is -1.*semidefinite"
    ):
        jt.rate_moments(births("f", intensity="k").with_params(k=-1), {}, 1)
    with pytest.raises(jt.JaxtaufeError, match="Give it a `drift`"):
        jt.simulate(births("f", mean="X"), [1], 1, 0, "taufe2", 0.1)


@pytest.mark.parametrize("method", ["gillespie", "gade", "deed", "deed-poisson", "lewis"])
def test_methods_that_follow_the_environment_refuse_it(method):
    with pytest.raises(jt.JaxtaufeError, match="'f' is given by its moments alone"):
        jt.simulate(births("f"), [1], 1, 0, method, 0.1)
