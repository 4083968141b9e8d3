"""`rate_moments`: the moments that τFE draws its rates from."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments import is_traced, positive_number, real_array
from .._averaging.instant import NOTICEABLE, cut_off_message
from .._averaging.moments import rate_covariance
from .._errors import JaxtaufeError, SimulationError, warn
from .._jaxpr.checks import Checks
from .._jaxpr.precision import real
from .._model.environment import Window, check_window
from .._model.model import Model, check_model, initial_counts, network_of, values_at
from .._model.printing import assignments


def rate_moments(
    model: Model,
    counts: Mapping[str, Any] | None = None,
    dt: float | None = None,
    window: Window | None = None,
    *,
    t: float = 0.0,
) -> tuple[Array, Array]:
    """The mean [reaction] and covariance [reaction, reaction] of the rates averaged over `dt`.

    It works under `jit`, `vmap` and `grad`. Nothing can be raised there, so a state that would be
    an error gives NaN.

    Args:
        model: The model.
        counts: The frozen counts, by species. Those left out keep their initial value.
        dt: The length of the window.
        window: "asymptotic", the limit for λ·dt ≫ 1, or "finite". The default is the paper's:
            asymptotic for a discrete environment and finite for a continuous one.
        t: The time, for rates that depend on it.
    """
    check_window(window)
    counts = {} if counts is None else counts
    if not isinstance(counts, Mapping) or not all(isinstance(name, str) for name in counts):
        raise JaxtaufeError(f"counts must map species to counts, as in {{'X': 10}}, not {counts}.")
    model = check_model(model).with_initial(**counts)
    if dt is None:
        raise JaxtaufeError("Give dt, the length of the step that the rates are averaged over.")
    window_length = real(dt if is_traced(dt) else positive_number("dt", dt))
    time = real(t if is_traced(t) else real_array("t", t))
    if time.ndim:
        raise JaxtaufeError(
            f"t must be one time, not shape {time.shape}. Use jax.vmap for several."
        )
    # As floats, counts beyond 2**31 pass into compiled code too.
    arguments = jax.tree.map(real, model), window_length, time, window
    mean, covariance, cut_offs, passed = _compiled_moments(*arguments)
    if not is_traced(passed) and not passed:
        where = f"at {assignments(model.initial)}"
        _moments(*arguments, Checks(where))
        raise SimulationError(f"The moments overflow {where}. Rescale the rates, or use float64.")
    for r, share in cut_offs.items():
        if not is_traced(share) and share > NOTICEABLE:
            warn(
                cut_off_message(f"the rate of {network_of(model).channels[r].title}", float(share))
            )
    return mean, covariance


def _moments(
    model: Model, dt: Array, t: Array, window: Window | None, checks: Checks
) -> tuple[Array, Array, dict[int, Array]]:
    values = values_at(model, initial_counts(model), t)
    moments, covariance = rate_covariance(network_of(model), values, dt, window, checks)
    return jnp.stack(moments.means), covariance, moments.cut_offs


@functools.partial(jax.jit, static_argnums=3)
def _compiled_moments(
    model: Model, dt: Array, t: Array, window: Window | None
) -> tuple[Array, Array, dict[int, Array], Array]:
    checks = Checks()
    mean, covariance, cut_offs = _moments(model, dt, t, window, checks)
    passed = checks.passed() & jnp.isfinite(covariance).all()
    mean, covariance = (jnp.where(passed, each, jnp.nan) for each in (mean, covariance))
    return mean, covariance, cut_offs, passed
