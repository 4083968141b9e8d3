"""How well the data determine the fitted values, by the sandwich formula (White 1982).

The fitted model supplies the covariance of the data, which a table of moments does not hold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .residuals import Residuals
from .targets import Targets

# The share of a direction's information that both halves must agree on for it to be real.
_LEAST_AGREEMENT = 0.3
_WORST_MISFIT = 8.0


class Assessment(NamedTuple):
    covariance: np.ndarray
    """Of the coordinates. One that the data do not determine has an infinite variance."""
    concerns: list[str]


def assess(
    final: Residuals, targets: Targets, weights: np.ndarray, averaged: int, labels: Sequence[str]
) -> Assessment:
    """`averaged` is the number of replicas that went into the fitted values."""
    response, is_free = _response(final, weights)
    jacobian, residuals = final.jacobians.mean(axis=0), final.residuals.mean(axis=0)
    noise = final.contributions - final.contributions.mean(axis=0)
    concerns = []

    designs = [True, False] if targets.tracked is None else [targets.tracked]
    found = [_from_data(noise, response, jacobian, targets, weights, each) for each in designs]
    unsure = weights @ noise.var(axis=0) / len(noise)
    # What more steps would remove is no misfit.
    settled = final._replace(residuals=final.residuals - final.residuals @ response.T @ jacobian.T)
    # A loss is free of the simulation's noise only on average, and may even be negative.
    misfit = max(settled.loss(weights), unsure / 4)
    has_spare = np.count_nonzero(noise.any(axis=0)) > np.linalg.matrix_rank(response)
    ratios = [misfit / left if has_spare and left > 0 else np.nan for _, left in found]
    is_poor = targets.has_sizes and all(misfit > _WORST_MISFIT * (x + unsure) for _, x in found)
    if targets.has_sizes and not (is_poor and has_spare):
        ratios = [1.0] * len(found)
    covariances = [ratio * each for ratio, (each, _) in zip(ratios, found, strict=True)]
    if is_poor:
        concerns.append(
            "The fitted model misses the data by far more than their sampling error, and the "
            "standard errors are widened to match. Look at the plot: the model, the method or the "
            "parameters that were held fixed may be wrong, or the data have noise of their own."
        )
    # Where the design is not known, each parameter gets the larger of its two errors.
    errors = np.sqrt(np.max([np.diag(each) for each in covariances], axis=0))
    covariance = _rescaled(covariances[0], errors)
    if np.isnan(errors).any():
        concerns.append(
            "With no more measurements than parameters, the errors cannot be told from the "
            "residuals. Give the number of cells behind each, as `samples=`."
        )

    of_one_replica = _covariance(noise @ response.T)
    covariance = covariance + of_one_replica / averaged
    doubt = np.sqrt(np.diag(of_one_replica) * (1 / averaged + 1 / len(noise)))
    is_short = np.abs(response @ residuals) > 4 * doubt + np.maximum(np.nan_to_num(errors), 0.005)
    if (is_short & ~is_free).any():
        concerns.append(
            f"The fit has not converged in {_listed(labels, is_short & ~is_free)}. Use more steps "
            "or replicas, or go on from the fitted model."
        )
    if is_free.any():
        concerns.append(
            f"With this method, the data cannot identify {_listed(labels, is_free)}: some change "
            "leaves the predictions the same, as far as these replicas can tell. Hold a "
            "parameter fixed, or measure more. For the speed of an environment, fit variances, "
            "with a method other than 'adiabatic'."
        )
    covariance[is_free], covariance[:, is_free] = np.nan, np.nan
    covariance[is_free, is_free] = np.inf
    return Assessment(covariance, concerns)


def _response(final: Residuals, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How the best fit moves with the data [coordinate, target], and which coordinates are free.

    Noise in one Jacobian would pass for information, so that comes from the product of two.
    """
    first, second = final.jacobians
    mean = (first + second) / 2
    apparent, shared = mean.T * weights @ mean, first.T * weights @ second
    scale = np.sqrt(np.where(np.diag(apparent) > 0, np.diag(apparent), 1))
    sizes, directions = np.linalg.eigh(apparent / np.outer(scale, scale))
    shared = directions.T @ ((shared + shared.T) / 2 / np.outer(scale, scale)) @ directions
    is_real = (sizes > 1e-9) & (np.diag(shared) > _LEAST_AGREEMENT * sizes)
    basis = directions[:, is_real] / scale[:, None]
    inverse = basis @ np.linalg.pinv(shared[np.ix_(is_real, is_real)]) @ basis.T
    return inverse @ mean.T * weights, (directions[:, ~is_real] ** 2).sum(axis=1) > 0.05


def _from_data(
    noise: np.ndarray,
    response: np.ndarray,
    jacobian: np.ndarray,
    targets: Targets,
    weights: np.ndarray,
    is_tracked: bool,
) -> tuple[np.ndarray, float]:
    """The covariance that the data's sampling error causes, and the loss that it leaves."""
    groups = targets.experiments * len(targets.times) + (0 if is_tracked else targets.time_numbers)
    covariance, left = np.zeros((len(response),) * 2), 0.0
    for group in np.unique(groups):
        own = groups == group
        errors = noise[:, own] / np.sqrt(targets.sizes[own])
        shifts = errors @ response[:, own].T
        covariance += _covariance(shifts)
        missed = -shifts @ jacobian.T
        missed[:, own] += errors
        left += float(weights @ (missed**2).mean(axis=0))
    return covariance, left


def _covariance(centred: np.ndarray) -> np.ndarray:
    return centred.T @ centred / (len(centred) - 1)


def _rescaled(covariance: np.ndarray, errors: np.ndarray) -> np.ndarray:
    own = np.sqrt(np.diag(covariance))
    factors = errors / np.where(own > 0, own, 1)
    return covariance * np.outer(factors, factors)


def _listed(labels: Sequence[str], chosen: np.ndarray) -> str:
    names = [repr(label) for label, is_chosen in zip(labels, chosen, strict=True) if is_chosen]
    return ", ".join(names[:10]) + (", …" if len(names) > 10 else "")
