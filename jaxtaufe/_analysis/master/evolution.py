"""The law of a chain at given times.

Uniformisation (Jensen, 1953) takes one sparse product for each event of the fastest state. Where
that is too many, the shift-and-invert Krylov method (van den Eshof and Hochbruck, 2006) takes
steps that follow the law itself, at a cost that does not depend on the fastest rate.

A law here has one more entry than the chain has states: the probability of having left it.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse, special

from ..._errors import JaxtaufeError
from .chain import Chain
from .elimination import factorise, occupation

# A law, and the largest probability of the monitored states on the way to it.
Snapshot = tuple[np.ndarray, np.ndarray]

# Counted in sparse products, as each method's cost is.
_KRYLOV_COST = 10_000
_MOST_MULTIPLICATIONS = 1e11
_BASIS = 40
_TOLERANCE = 1e-11
# Steps, in units of the shift.
_SHORTEST_STEP, _IDEAL_STEP, _LONG_STEP, _LONGEST_STEP = 2.0, 10.0, 40.0, 1000.0
_SQUARINGS = 7
_MOST_FAILURES = 30
# The (4, 5) Padé approximant of the exponential, which vanishes at infinity.
_ZEROS = np.roots([5, 120, 1260, 6720, 15120])
_POLES = np.roots([-1, 25, -300, 2100, -8400, 15120])


def evolve(chain: Chain, times: np.ndarray, monitored: sparse.csr_array) -> Iterator[Snapshot]:
    """The snapshot at each of `times`. Each row of `monitored` marks a set of states."""
    monitored = sparse.hstack([monitored, sparse.csr_array((monitored.shape[0], 1))], format="csr")
    law = np.append(chain.start, max(0.0, 1 - chain.start.sum()))
    products = _last_term(chain.fastest * np.diff(times, prepend=0)).sum()
    if products > _KRYLOV_COST + 20 * len(times):
        is_affordable = products * chain.rates.nnz < _MOST_MULTIPLICATIONS
        if chain.fits_in_memory(reusable=True) or not is_affordable:
            return _by_krylov(chain, law, times, monitored)
    return _by_uniformisation(chain, law, times, monitored)


def _last_term(events: np.ndarray) -> np.ndarray:
    """A count that a Poisson variable exceeds with a probability under 1e-15."""
    return np.where(events > 0, np.ceil(events + 8 * np.sqrt(events) + 12), 0)


def _by_uniformisation(
    chain: Chain, law: np.ndarray, times: np.ndarray, monitored: sparse.csr_array
) -> Iterator[Snapshot]:
    moves = sparse.hstack([chain.rates, sparse.csr_array(chain.exits[:, None])], format="csr")
    moves.resize((len(law), len(law)))
    speed = chain.fastest or 1.0
    step = (
        (moves + sparse.diags_array(np.maximum(speed - moves.sum(axis=1), 0))) / speed
    ).T.tocsr()
    peak = monitored @ law
    for events in chain.fastest * np.diff(times, prepend=0):
        terms = np.arange(_last_term(events) + 1)
        weights = np.exp(special.xlogy(terms, events) - events - special.gammaln(terms + 1))
        power, law = law, weights[0] * law
        for n, weight in enumerate(weights[1:], start=1):
            power = step @ power
            if weight > 1e-30:
                law += weight * power
            if n % 8 == 0:
                power[power < 1e-200] = 0  # Subnormal numbers are slow.
                if n < events - 3 * math.sqrt(events):
                    peak = np.maximum(peak, monitored @ power)
        law /= law.sum()
        peak = np.maximum(peak, monitored @ law)
        yield law, peak


def _by_krylov(
    chain: Chain, law: np.ndarray, times: np.ndarray, monitored: sparse.csr_array
) -> Iterator[Snapshot]:
    peak = monitored @ law
    if times[0] == 0:
        yield law, peak
    ahead = times[times > 0]
    shift, solve, failures = min(ahead[0] / _IDEAL_STEP, _first_shift(chain)), None, 0
    while len(ahead):
        solve = solve or _implicit_step(chain, shift)
        reach = min(ahead[-1], _LONGEST_STEP * shift)
        space = _KrylovSpace(solve, law, monitored, [min(ahead[0], reach) / shift, reach / shift])
        served, step = 0, 0.0
        for time in ahead[ahead <= reach]:
            if (snapshot := space.after(time / shift)) is None:
                break
            law, peak = snapshot[0], np.maximum(peak, snapshot[1])
            served, step = served + 1, time
            yield law, peak
        trial = min(ahead[0], reach)
        while not step and trial >= shift / 2:
            if (snapshot := space.after(trial / shift)) is not None:
                law, peak, step = snapshot[0], np.maximum(peak, snapshot[1]), trial
            trial /= 1.3
        ahead = ahead[served:] - step

        failures = 0 if step else failures + 1
        if failures > _MOST_FAILURES:
            raise JaxtaufeError(
                "The master equation's time steps do not converge. Check the model for rates "
                "that are many orders of magnitude too large."
            )
        if step < _SHORTEST_STEP * shift and not served:
            shift, solve = min(shift / 5, ahead[0] / _IDEAL_STEP), None
        elif step > _LONG_STEP * shift and len(ahead) and ahead[-1] > 2 * step:
            shift, solve = step / _IDEAL_STEP, None


def _first_shift(chain: Chain) -> float:
    """A few waits for the first reaction, so that the first step sees the earliest transient."""
    links = chain.rates.tocoo()
    reacts = chain.points[links.row] != chain.points[links.col]
    return 3 / (chain.start[links.row[reacts]] @ links.data[reacts] or chain.fastest or 1)


def _implicit_step(chain: Chain, shift: float) -> Callable[[np.ndarray], np.ndarray]:
    """The map from v to v (1 − shift·Q)⁻¹."""
    plan = chain.plan(reusable=True)
    factors = list(factorise(plan, chain.exits + 1 / shift))

    def solve(vector: np.ndarray) -> np.ndarray:
        time = occupation(plan, factors, vector[:-1])
        return np.append(time / shift, vector[-1] + time @ chain.exits)

    return solve


class _KrylovSpace:
    """Arnoldi's basis for the powers of `solve` on `law`, grown until it meets the `goals`.

    Times are in units of the shift.
    """

    def __init__(
        self,
        solve: Callable[[np.ndarray], np.ndarray],
        law: np.ndarray,
        monitored: sparse.csr_array,
        goals: list[float],
    ) -> None:
        self._norm = np.linalg.norm(law)
        basis, matrix = np.empty((_BASIS + 1, len(law))), np.zeros((_BASIS + 1, _BASIS))
        basis[0] = law / self._norm
        for size in range(1, _BASIS + 1):
            vector = solve(basis[size - 1])
            for _ in range(2):
                overlaps = basis[:size] @ vector
                vector -= overlaps @ basis[:size]
                matrix[:size, size - 1] += overlaps
            matrix[size, size - 1] = length = np.linalg.norm(vector)
            self._basis, self._matrix = basis[:size], matrix[:size, :size]
            self._is_complete = length < 1e-14
            if self._is_complete or (size % 8 == 0 and all(map(self._converges, goals))):
                break
            basis[size] = vector / length
        self._monitored = np.stack([monitored @ vector for vector in self._basis])

    def after(self, time: float) -> Snapshot | None:
        """The snapshot, or None if this space cannot give it accurately."""
        if not self._converges(time):
            return None
        path = self._norm * _path(self._matrix, time)
        law = path[-1] @ self._basis
        # Two estimates also agree when both have decayed to nothing.
        if abs(law.sum() - 1) > 1e-7:
            return None
        seen = rough = path @ self._monitored
        if not self._is_complete:
            with np.errstate(all="ignore"):
                rough = self._norm * _path(self._matrix[:-3, :-3], time) @ self._monitored[:-3]
        # A step may be right at its end and yet have leapt over a visit to the monitored states.
        is_early = np.linspace(0, time, len(path) + 1)[1:, None] < _SHORTEST_STEP
        if not (is_early | (np.abs(seen - rough) < 1e-7 + seen / 2)).all():
            return None
        return law / law.sum(), np.fmin(seen, rough).max(axis=0)

    def _converges(self, time: float) -> bool:
        if self._is_complete:
            return True
        with np.errstate(all="ignore"):  # A poor space may have modes that grow without limit.
            difference = _path(self._matrix, time)[-1]
            difference[:-3] -= _path(self._matrix[:-3, :-3], time)[-1]
            return bool(np.linalg.norm(difference) < _TOLERANCE)


def _path(matrix: np.ndarray, time: float) -> np.ndarray:
    """The first column of exp(t (1 − matrix⁻¹)), at evenly spaced t up to `time`.

    The inverse is never formed, since it is as stiff as the chain.
    """
    identity = np.eye(len(matrix))
    scaled = time / 2**_SQUARINGS * (matrix - identity)
    step = -5 * matrix
    for zero, pole in zip([None, *_ZEROS], _POLES, strict=True):
        step = step if zero is None else (scaled - zero * matrix) @ step
        step = np.linalg.solve(scaled - pole * matrix, step)
    step = step.real
    path = step[:, :1]
    for _ in range(_SQUARINGS):
        path, step = np.hstack([path, step @ path]), step @ step
    return path.T
