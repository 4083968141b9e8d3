"""The Jensen–Shannon divergence of two distributions, beside what noise alone would give."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arguments import positive_number, real_array
from ..._errors import JaxtaufeError
from ..._jaxpr.precision import precision
from .jackknife import influence
from .samples import GROUPS

_DRAWS, _LEVEL = 512, 0.99
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Divergence:
    """A Jensen–Shannon divergence, in logarithms to `base`. It is not the square root."""

    value: float
    stderr: float
    floor: float
    """The value to expect if both samples came from one distribution."""
    threshold: float
    """Noise alone passes this about once in a hundred times."""
    base: float

    @property
    def is_significant(self) -> bool:
        return self.value > self.threshold

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        unit = {2: "bits", math.e: "nats"}.get(self.base, f"(base {self.base:g})")
        return f"{self.value:.3g} ± {self.stderr:.2g} {unit}, with a floor of {self.floor:.3g}"


class _Law(NamedTuple):
    probability: np.ndarray
    influence: np.ndarray
    """[group, …]. An exact law has no groups."""
    coordinates: dict[str, np.ndarray] | None
    """For each axis, in order."""


def jensen_shannon(first: Any, second: Any, *, base: float = 2) -> Divergence:
    """How far apart two distributions are, and whether that is more than sampling noise.

    Each is one of these, on the same bins:

    - the result of a `Histogram`, at one time if it is not pooled; or of `Sojourn`, in one region;
    - an array of floats, which are exact probabilities;
    - an array of integers, which say how many independent samples fell in each bin.

    All that lies outside the bins counts as one more bin. The samples must be independent of each
    other, so give their runs different seeds.
    """
    base = positive_number("base", base)
    if base <= 1:
        raise JaxtaufeError(f"base must be above 1, such as 2 for bits, not {base:g}.")
    laws = _aligned(_law("first", first, 0), _law("second", second, 1))
    _check_same_bins(*laws)
    (p, pulls_p), (q, pulls_q) = map(_with_the_rest, laws)
    is_used = p + q > 0
    mean, half_gap = (p + q)[is_used] / 2, (p - q)[is_used] / 2
    pulls = np.concatenate([pulls_p, pulls_q])[:, is_used] / 2
    sides = np.repeat([1, -1], [len(pulls_p), len(pulls_q)])
    signs = np.random.default_rng(0).choice([-1, 1], (_DRAWS, len(pulls)))

    # Powers of two, so that few sizes ever compile.
    padding = (1 << (len(mean) - 1).bit_length()) - len(mean)
    padded = [np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, padding)]) for x in (mean, half_gap, pulls)]
    with precision("float32"):
        found = measure(*(np.float32(each) for each in (*padded, sides, signs)))
    value, moved, noise = (np.asarray(each, np.float64) / math.log(base) for each in found)

    # Flipping signs cannot see the bins that the smaller sample missed and the larger one hit.
    # Good and Turing's rule gives their weight: that of the bins which one group alone hit.
    unseen = abs(_weight_of_rarities(p, pulls_p) - _weight_of_rarities(q, pulls_q))
    floor = noise.mean() + unseen / 2 * math.log(2, base)
    # The floor is itself an estimate, from the same few groups.
    groups = min((len(each) for each in (pulls_p, pulls_q) if len(each)), default=GROUPS)
    spread = (np.quantile(noise, _LEVEL) - noise.mean()) * (1 + 8 / groups)
    threshold = floor + spread + unseen / 4 * math.log(2, base)
    stderr = np.sqrt((((moved[0] - moved[1]) / 2) ** 2).sum())
    return Divergence(float(value), float(stderr), float(floor), float(threshold), base)


@jax.jit
def measure(mean: Array, half_gap: Array, pulls: Array, sides: Array, signs: Array) -> Any:
    """In nats: the divergence; it with each group's pull added and taken off; and draws of noise.

    A draw of noise gives each group's pull a random sign, which keeps all correlations.
    """

    def of_noise(signs: Array) -> Array:
        return _divergence(mean, jnp.matmul(signs, pulls, precision=lax.Precision.HIGHEST))

    moved = [_divergence(mean + s * pulls, half_gap + s * sides[:, None] * pulls) for s in (1, -1)]
    return _divergence(mean, half_gap), jnp.stack(moved), lax.map(of_noise, signs, batch_size=32)


def _divergence(mean: Array, half_gap: Array) -> Array:
    """Of the laws `mean` ± `half_gap`, in a form that has no cancellation when they are close."""
    tilt = jnp.minimum(jnp.abs(half_gap) / jnp.where(mean > 0, mean, 1), 1)
    direct = ((1 + tilt) * jnp.log1p(tilt) + jax.scipy.special.xlog1py(1 - tilt, -tilt)) / 2
    series = sum(tilt**power / (power * (power - 1)) for power in (10, 8, 6, 4, 2))
    return (jnp.maximum(mean, 0) * jnp.where(tilt < 0.3, series, direct)).sum(axis=-1)


def _weight_of_rarities(probability: np.ndarray, pulls: np.ndarray) -> float:
    is_alone = (pulls > 0).sum(axis=0) == 1
    # One group that holds all of a bin pulls by about as much as the bin's probability.
    return float(probability[is_alone & (pulls.max(axis=0, initial=0) > 0.8 * probability)].sum())


def _with_the_rest(law: _Law) -> tuple[np.ndarray, np.ndarray]:
    probability = law.probability.ravel()
    pulls = law.influence.reshape(len(law.influence), len(probability))
    rest = 1 - probability.sum()
    if rest < 1e-12:
        return np.append(probability, 0), np.pad(pulls, ((0, 0), (0, 1)))
    return np.append(probability, rest), np.column_stack([pulls, -pulls.sum(axis=1)])


def _law(which: str, given: Any, seed: int) -> _Law:
    if hasattr(given, "_only_result"):
        given = given._only_result()
    if not hasattr(given, "data_vars"):
        coordinates = None
        if hasattr(given, "dims") and all(name in given.coords for name in given.dims):
            _check_not_a_part(which, given)
            coordinates = {name: given[name].values for name in given.dims}
        return _from_array(which, given, seed)._replace(coordinates=coordinates)
    if "probability" not in given or not {"influence", "counts"} & set(given):
        raise JaxtaufeError(f"The {which} dataset is not the result of a Histogram or a Sojourn.")
    for name in {"time", "region"} & set(given["probability"].dims):
        if given.sizes[name] > 1:
            raise JaxtaufeError(
                f"The {which} result has a distribution for each {name}. Choose one, with "
                f".sel({name}=…) or .isel({name}=…)."
            )
        given = given.squeeze(name)
    probability = given["probability"]
    coordinates = {name: given[name].values for name in probability.dims}
    if np.isnan(probability.values).any():
        raise JaxtaufeError(f"The {which} result holds no samples. Run for longer.")
    if (total := float(probability.sum())) > 1 + _TOLERANCE:
        raise JaxtaufeError(
            f"The probabilities of the {which} result add up to {total:.6g}. Choose one time or "
            "region with .sel, instead of adding them up."
        )
    if "influence" in given:
        pulls = given["influence"].transpose("group", *probability.dims).values
    else:
        pulls = _independent_pulls(given["counts"].values, int(given["samples"]), seed)
    return _Law(probability.values, pulls, coordinates)


def _check_not_a_part(which: str, array: Any) -> None:
    """One array of a result would pass for exact, or for independent, and lose its floor."""
    is_ours = any(f"{name}_lower" in array.coords or name == "duration" for name in array.dims)
    if is_ours and array.name in ("probability", "counts"):
        raise JaxtaufeError(
            f"The {which} distribution is only the {array.name!r} of a result, which does not show "
            f"its sampling noise. Pass the whole result, without [{array.name!r}]."
        )


def _from_array(which: str, given: Any, seed: int) -> _Law:
    values = real_array(f"The {which} distribution", given)
    total, is_counted = values.sum(), np.asarray(given).dtype.kind in "iu"
    # A solver may leave dust below zero.
    if not values.ndim or values.min(initial=0) < -1e-9 or total <= 0:
        raise JaxtaufeError(f"The {which} distribution must be an array of weights from 0 up.")
    if is_counted:
        return _Law(values / total, _independent_pulls(np.asarray(given), int(total), seed), None)
    if total > 1 + _TOLERANCE:
        raise JaxtaufeError(
            f"The {which} distribution adds up to {total:.6g}. Give probabilities as floats that "
            "add up to at most 1, or as integers how many independent samples fell in each bin."
        )
    # Probabilities in float32 miss 1 by a rounding error, which is no weight outside the bins.
    scale = total if total > 1 - 1e-6 else 1
    return _Law(np.maximum(values, 0) / scale, np.zeros((0, *values.shape)), None)


def _independent_pulls(counts: np.ndarray, samples: int, seed: int) -> np.ndarray:
    """Deal independent samples out to groups at random."""
    groups = min(GROUPS, samples)
    cells = np.append(counts, samples - counts.sum()).astype(np.int64)
    dealt = np.random.default_rng(seed).multinomial(cells, np.full(groups, 1 / groups)).T
    cases = np.concatenate([cells[None], *[cells - dealt] * (groups > 1)])
    shares = cases / np.maximum(cases.sum(axis=1, keepdims=True), 1)
    return influence(shares)[:, :-1].reshape(-1, *counts.shape)


def _aligned(first: _Law, second: _Law) -> tuple[_Law, _Law]:
    """With the axes in one order, if they have the same names."""
    wanted, own = first.coordinates, second.coordinates
    if not wanted or not own or set(wanted) != set(own):
        return first, second
    order = np.array([list(own).index(name) for name in wanted])
    turned = second.probability.transpose(order), second.influence.transpose(0, *(order + 1))
    return first, _Law(*turned, {name: own[name] for name in wanted})


def _check_same_bins(first: _Law, second: _Law) -> None:
    shapes = first.probability.shape, second.probability.shape
    if shapes[0] != shapes[1]:
        raise JaxtaufeError(f"The distributions need the same bins, but their shapes are {shapes}.")
    centres = ((each.coordinates or {}).values() for each in (first, second))
    for a, b in zip(*centres, strict=False):
        is_numeric = a.dtype.kind in "iuf" and b.dtype.kind in "iuf"
        if is_numeric and np.abs(a - b).max() > 1e-3 * np.abs(np.diff(a)).min(initial=1):
            raise JaxtaufeError(
                f"The distributions need the same bins, but one has centres from {a[0]:g} to "
                f"{a[-1]:g} and the other from {b[0]:g} to {b[-1]:g}."
            )
