"""Say, before a long run starts, how long it will take."""

import logging

from ..._model.model import network_of
from ..._stepping.method import FixedStepMethod
from ..choice.cheapest import amount
from ..job import Job
from .layout import Layout

_LONG_SECONDS = 60
_UNITS = (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))


def announce(job: Job, layout: Layout) -> None:
    """It is a log message, since a warning means that a result may be wrong."""
    if isinstance(job.method, FixedStepMethod):
        count = float(job.schedule.end_steps[-1])
    elif job.choice is not None:
        count = job.choice.expected
    else:
        return  # Only a forecast could tell, and a named method does not wait for one.
    unit = job.method.cost(network_of(job.model)).unit
    platform = layout.devices[0].platform
    cores = layout.threads * len(layout.devices) if platform == "cpu" else 1
    seconds = count * unit * len(layout.share) / cores
    if not _LONG_SECONDS <= seconds < float("inf") or layout.share.start:
        return
    where = f"{cores} CPU core{'s' * (cores > 1)}"
    where += "" if platform == "cpu" else f", and less on this {platform.upper()}"
    logging.getLogger("jaxtaufe").warning(
        f"This run will take roughly {_duration(seconds)} on {where}: {job.method.name} needs "
        f"about {amount(job.method, count)} for each of {job.replicas} replicas. Fewer replicas "
        "or an earlier end would shorten it."
    )


def _duration(seconds: float) -> str:
    for name, length in _UNITS:
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.1g}'):,.0f} {name}"
    return f"{round(seconds, -1):.0f} seconds"
