"""`summarize`: run an ensemble and keep its statistics, in memory that does not grow with it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._arguments import DevicesLike, Sweep, Times, real_array
from ..._ensemble.choice.plan import DRAFT
from ..._ensemble.host.driver import QUEUED, collect
from ..._ensemble.host.layout import lay_out
from ..._ensemble.host.notice import announce
from ..._ensemble.job import Job, make_job
from ..._ensemble.memory import check_fits
from ..._errors import JaxtaufeError, warn
from ..._jaxpr.precision import precision
from ..._methods.registry import DEFAULT_METHOD, MethodLike
from ..._model.model import Model, network_of
from ..._storage.checkpoint import DEFAULT_SECONDS, Checkpoint
from ..._storage.paths import PathLike
from .fold import Request, Setting
from .gathering import Gathering, reads
from .moments import Moments
from .summary import Summary

# Merging and finishing make about this many copies of a total.
_WORKING_COPIES = 4

Statistics = Request | Sequence[Request] | Mapping[str, Request]


def summarize(
    model: Model,
    times: Times,
    statistics: Statistics | None = None,
    replicas: int | None = None,
    seed: int | None = None,
    method: MethodLike = DEFAULT_METHOD,
    dt: float | None = None,
    *,
    burn_in: float = 0,
    sweep: Sweep | None = None,
    dtype: DTypeLike = "float32",
    progress: bool | None = None,
    chunk_size: int | None = None,
    devices: DevicesLike = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = DEFAULT_SECONDS,
) -> Summary:
    """The statistics of the paths that `simulate` would give, without storing those paths.

    Arguments that are not listed here are those of `simulate`. A sweep is pooled.

    Args:
        times: The times at which the statistics look at each replica.
        statistics: One of `jaxtaufe.stats`, a list of them, or a dict of them by name. In a
            list they are named "moments", "histogram", "histogram_2" and so on. The default is
            `Moments()`.
        burn_in: Statistics that pool over time leave out the outputs before this time.
    """
    requests = _named(statistics)
    saver = Checkpoint(checkpoint, checkpoint_every, devices)
    settings: dict[str, Any] = {"replicas": replicas, "dtype": dtype, "sweep": sweep, "dt": dt}
    settings |= {"seed": saver.seed(seed), "method": saver.plan(model, method, dt)}
    # Whether a statistic reads an environment decides the method, so any plan serves until then.
    unplanned: dict[str, Any] = settings | {"method": DRAFT}
    draft = make_job(model, times, **unplanned, record_environment=False)
    burn_in = _checked_burn_in(burn_in, draft)
    with precision(draft.dtype):
        folds = {name: each._bind(Setting(draft, burn_in)) for name, each in requests.items()}
    names = set().union(*map(reads, folds.values()))
    is_recorded = any(each.name in names for each in network_of(model).environments)
    job = make_job(model, times, **settings, record_environment=is_recorded)

    setting = Setting(job, burn_in)
    gathering = Gathering(folds, setting)
    layout = lay_out(job, chunk_size, devices, extra_bytes=gathering.bytes_per_replica())
    chunks = min(QUEUED * layout.threads, -(-job.replicas // layout.chunk_size))
    for name, fold in folds.items():
        check_fits(
            f"The statistic {name!r}",
            8 * fold.total_size(setting) * (chunks + _WORKING_COPIES),
            "Use fewer observables, times or bins; or leave out the pairs, with covariance=False "
            "or cross=False.",
        )
    settings = {"result": "statistics", "burn_in": burn_in, "statistics": gathering.settings}
    with saver.guarding(job, gathering.programs, **settings):
        announce(job, layout)
        tallies = collect(job, layout, gathering, progress, saver)

    results, own_concerns = gathering.finish()
    concerns = (*job.concerns(tallies), *own_concerns)
    for concern in concerns:
        warn(concern)
    return Summary(results, tallies, (*job.early_warnings, *concerns), job, settings)


def _named(statistics: Any) -> dict[str, Request]:
    statistics = Moments() if statistics is None else statistics
    is_named = isinstance(statistics, Mapping)
    listed = statistics.values() if is_named else statistics
    listed = list(listed) if is_named or isinstance(listed, list | tuple) else [listed]
    for each in listed or [statistics]:
        if isinstance(each, type) and issubclass(each, Request):
            raise JaxtaufeError(f"Pass an instance as the statistic: {each.__name__}(…).")
        if not isinstance(each, Request):
            raise JaxtaufeError(
                "statistics must be one such as jaxtaufe.stats.Moments(), or a list or dict of "
                f"them, not {each!r}. They come before `replicas`."
            )
    if is_named:
        for name in statistics:
            if not isinstance(name, str) or not name or "." in name:
                raise JaxtaufeError(f"A statistic's name must be text with no '.', not {name!r}.")
        return dict(statistics)
    named, seen = {}, Counter[str]()
    for each in listed:
        seen[each._name] += 1
        named[each._name + (f"_{seen[each._name]}" if seen[each._name] > 1 else "")] = each
    return named


def _checked_burn_in(burn_in: object, job: Job) -> float:
    value = real_array("burn_in", burn_in)
    if np.ndim(value) or value < 0 or not Setting(job, float(value)).kept_times.size:
        raise JaxtaufeError(
            f"burn_in must be a time from 0 to the last output, {job.schedule.times[-1]:g}, not "
            f"{burn_in!r}."
        )
    return float(value)
