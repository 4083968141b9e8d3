"""Each test of a check, from what was measured to a line of the verdict."""

from collections.abc import Sequence

from ..._ensemble.choice.time_scales import TimeScales
from ..._stepping.paces import LAG_ALLOWANCE
from .comparison import Comparison, compare, worst_divergence
from .trials import Trial
from .verdict import Finding


def separation(scales: TimeScales, accuracy: float, matters: bool) -> Finding:
    population = f"the population changes in {scales.population:.2g}"
    values = {"population": scales.population, "environment": scales.environment}
    if not scales.environment:
        return Finding(None, f"{population}, and no environment adds noise", values)
    text = (
        f"{population}, and the environment averages out in {scales.environment:.2g}: a ratio of "
        f"{scales.population / scales.environment:.3g}. Treating it as white noise costs about "
        f"{scales.lag_error:.1%} in variances"
    )
    passed = scales.lag_error <= LAG_ALLOWANCE * accuracy if matters else None
    return Finding(passed, text, values | {"error": scales.lag_error})


def clipping(trial: Trial) -> Finding:
    steps = max(trial.tallies.get("steps", 0), 1)
    clipped, limited = (trial.tallies.get(f"{x}_steps", 0) / steps for x in ("clipped", "limited"))
    text = f"rates clipped in {clipped:.2%} of steps, leaps limited in {limited:.2%}"
    return Finding(None, text, {"clipped": clipped, "limited": limited})


def own_warnings(concerns: Sequence[str]) -> Finding:
    return Finding(not concerns, " ".join(concerns) or "none")


def halving(
    whole: Trial, halved: Trial, species: Sequence[str], order: int, accuracy: float
) -> Finding:
    change = compare(whole.counts, halved.counts, whole.times, species)
    error = change.proven / (1 - 2.0**-order)
    values = {"mean": change.mean.value, "variance": change.variance.value, "error": max(error, 0)}
    text = f"against dt/2: {change}"
    if error <= accuracy:
        text += _blind_spot(change, accuracy)
    return Finding(error <= accuracy, text, values)


def _blind_spot(comparison: Comparison, accuracy: float) -> str:
    blind = comparison.variance.resolution
    return f". An error in variances below {blind:.0%} would not show" * bool(blind > 2 * accuracy)


def reference(
    tested: Trial, exact: Trial, name: str, species: Sequence[str], accuracy: float
) -> Finding:
    errors = compare(tested.counts, exact.counts, exact.times, species)
    text = f"against {len(exact.counts)} replicas of {name}: {errors}"
    if len(exact.times) < len(tested.times):
        text += f". The budget only reached t={exact.times[-1]:.3g}"
    if passed := errors.proven <= accuracy:
        text += _blind_spot(errors, accuracy)
    values = {"replicas": len(exact.counts), "t_end": exact.times[-1]}
    for key, error in errors._asdict().items():
        values |= {key: error.value, f"{key}_stderr": error.stderr}
    return Finding(passed, text, values)


def distribution(tested: Trial, exact: Trial, species: Sequence[str], accuracy: float) -> Finding:
    last = len(exact.times) - 1
    name, found = worst_divergence(tested.counts[:, last], exact.counts[:, last], species)
    text = f"{found.value:.2g} bits beside a floor of {found.floor:.2g} ({name}, at the end)"
    # Moving a share of the probability to where there was none costs that many bits, halved.
    passed = found.value <= found.threshold + accuracy / 2
    return Finding(passed, text, {"value": found.value, "floor": found.floor})


def speed_up(tested: Trial, exact: Trial, name: str) -> Finding:
    ratio = exact.cost / tested.cost
    return Finding(None, f"{ratio:.3g} times the speed of {name}", {"ratio": ratio})
