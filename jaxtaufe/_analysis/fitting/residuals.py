"""The model against the data, in two independent halves of an ensemble."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..gradients.derivatives import Derivatives
from .targets import Targets

# A response below this share of a target is rounding error, which an optimiser would magnify.
_ROUNDING = 1e-5


class Residuals(NamedTuple):
    """A square of one noisy residual would reward a model for having little noise.

    The product of two independent residuals has no such bias, whatever the number of replicas.
    """

    residuals: np.ndarray
    """[half, target]: the model less the data."""
    jacobians: np.ndarray
    """[half, target, coordinate]."""
    contributions: np.ndarray
    """[replica, target]."""

    def loss(self, weights: np.ndarray) -> float:
        return float(np.sum(weights * self.residuals[0] * self.residuals[1]))

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("t,ht,htc->c", weights, self.residuals[::-1], self.jacobians)


def compare(
    derivatives: Derivatives, targets: Targets, names: Sequence[str], slopes: np.ndarray
) -> Residuals:
    """`slopes` are those of the entries of `names` in the optimiser's coordinates."""
    middle = len(derivatives.values) // 2
    contributions, jacobians = [], []
    for half in slice(middle), slice(middle, None):
        contributions.append(targets.contributions(derivatives.values[half]))
        columns = [
            np.where(targets.is_variance, each.of_variance.mean(0), each.of_mean.mean(0))
            for name in names
            for each in derivatives.samples(name, half)
        ]
        jacobians.append(np.stack(columns, axis=1) * slopes)
    predictions = np.stack([each.mean(axis=0) for each in contributions])
    sizes = (np.abs(predictions) + np.sqrt(targets.spreads))[:, :, None]
    is_felt = (np.abs(jacobians) > _ROUNDING * sizes).any(axis=(0, 1))
    return Residuals(
        predictions - targets.values, np.stack(jacobians) * is_felt, np.concatenate(contributions)
    )
