"""How long environments remember a given start state, which averaging forgets at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._averaging.instant import instant_rate
from ..._averaging.moments import average_rates
from ..._environments.chains import rate_matrix
from ..._environments.continuous import Diffusing
from ..._environments.discrete import Switching
from ..._jaxpr.checks import Checks
from ..._jaxpr.precision import real
from ..._jaxpr.staging import compact
from ..._model.model import Model, initial_counts, network_of, values_at
from ..._model.network import Network
from .mean_field import quick_jit


def start_lag_error(model: Model, first_output: float) -> float:
    """The share of a reaction's events up to the first output that a leap would misplace."""
    if not _started(network_of(model)):
        return 0.0
    means, at_start, matrices, paces = jax.device_get(_at_start(model))
    slowest = min([*paces, *map(_relaxation_rate, matrices)])
    memory = min(1 / max(float(slowest), 1e-300), first_output)
    misplaced = memory * np.abs(at_start - means) / (means * first_output + 1)
    # A rate that is zero now may not stay so, and is then taken to differ by its own size.
    return float(min(max(np.nan_to_num(misplaced, nan=0).max(), memory / first_output), 1))


def _started(network: Network) -> list[Switching | Diffusing]:
    return [
        process
        for process in network.environments
        if isinstance(process, Switching | Diffusing) and process.first_state is not None
    ]


def _relaxation_rate(rates: np.ndarray) -> float:
    generator = np.nan_to_num(rates, posinf=0).astype(np.float64)
    generator -= np.diag(generator.sum(axis=1))
    return float(np.sort(-np.linalg.eigvals(generator).real)[1:].min(initial=np.inf))


@quick_jit
@compact
def _at_start(model: Model) -> tuple[Array, Array, list[Array], list[Array]]:
    """The mean rates, those in the start states, and what says how fast each start is left."""
    network, values = network_of(model), values_at(model, initial_counts(model), 0.0)
    means = average_rates(network, values, real(1), "asymptotic", Checks()).means
    states, matrices, paces = {}, [], []
    for process in _started(network):
        if isinstance(process, Switching):
            states[process.name] = process.first_state
            matrices.append(rate_matrix(len(process.labels), process.transition_rates(values)))
        else:
            states[process.name] = process.first_state(values)  # type: ignore[assignment, misc]
            paces.append(process.law(values).pace)
    unknown = {process.name for process in network.environments} - states.keys()
    at_start = [
        mean if channel.reads & unknown else instant_rate(network, channel, values | states)
        for channel, mean in zip(network.channels, means, strict=True)
    ]
    return jnp.stack(means), jnp.stack(at_start), matrices, paces
