"""`jaxtaufe run`: simulate an ensemble, print a summary, and write files."""

import os
import time
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from .._errors import JaxtaufeError, JaxtaufeWarning, unknown_name
from .._storage.atomic import check_writable, checked_suffix
from .._storage.paths import as_path
from .._storage.suffixes import CSV, IMAGES, NETCDF
from . import options as shared
from .startup import start

if TYPE_CHECKING:
    from .._analysis.common.time_course import TimeCourse
    from .._analysis.simulate.run import Run
    from .._arguments import Times
    from .._ensemble.choice.plan import Plan
    from .._model.model import Model

# Streaming would hold more than this many counts at a time anyway, and it takes longer to start.
_FEW_COUNTS = 2**22


class Outcome(NamedTuple):
    course: "TimeCourse"
    seed: int
    plan: "Plan"
    run: "Run | None"
    """The paths, if they were kept."""


@click.command()
@shared.model_options
@shared.method_options
@shared.t_end_option
@click.option(
    "--points",
    type=shared.WholeNumber(2, 10**7),
    default=101,
    show_default=True,
    help="How many output times, counting 0 and the last.",
)
@click.option(
    "--replicas",
    type=shared.WholeNumber(1, 2**32 - 1),
    default=4096,
    show_default=True,
    help="How many independent paths.",
)
@shared.seed_option
@click.option(
    "--dtype",
    type=click.Choice(["float32", "float64"]),
    default="float32",
    help="float64 is slower, and allows counts beyond 2e9.",
)
@click.option(
    "--out",
    "outputs",
    multiple=True,
    metavar="FILE",
    help="A .csv file gets means and standard deviations, and a .nc file all paths. Repeat it for "
    "both.",
)
@click.option("--plot", metavar="FILE", help="A picture of the ensemble: .png, .pdf or .svg.")
@click.option("--species", metavar="NAME,…", help="The species to print and plot. By default all.")
@click.option(
    "--record-environment", is_flag=True, help="Keep the environment's path in the .nc file too."
)
@click.option(
    "--checkpoint",
    metavar="FILE",
    help="Save the run here as it goes. If the file is there, go on from it.",
)
@click.option(
    "--checkpoint-every",
    type=float,
    metavar="SECONDS",
    help="The time between saves. The default is 60.",
)
@click.option(
    "--progress/--no-progress", default=None, help="By default, a terminal gets a progress bar."
)
def run(
    source: str,
    settings: Sequence[str],
    environment: str | None,
    fluctuate: Sequence[str],
    system_size: float | None,
    method: str | None,
    dt: float | None,
    accuracy: float | None,
    options: Sequence[str],
    t_end: float | None,
    points: int,
    replicas: int,
    seed: int | None,
    dtype: str,
    outputs: Sequence[str],
    plot: str | None,
    species: str | None,
    record_environment: bool,
    checkpoint: str | None,
    checkpoint_every: float | None,
    progress: bool | None,
) -> None:
    """Simulate an ensemble, and print a summary.

    MODEL is a built-in name (see `jaxtaufe models`), or a Python, SBML, Antimony or BioNetGen
    (.net) file.
    """
    keeps_paths = _check_destinations(outputs, plot)
    if record_environment and not keeps_paths:
        raise JaxtaufeError("--record-environment needs a file for the paths. Add --out run.nc.")
    run_options = {"progress": progress, **_saving(checkpoint, checkpoint_every, [*outputs, plot])}
    cache = start()
    import numpy as np

    from .._analysis.common.time_course import headline
    from .._storage.recipe import plan_record
    from .remembered_plan import RememberedPlan

    stepper = shared.chosen_method(method, dt, accuracy, options)
    model = shared.chosen_model(source, settings, environment, fluctuate, system_size)
    names = _checked_names(model, species)
    times = np.linspace(0, shared.chosen_t_end(source, t_end), points)
    job = {"replicas": replicas, "seed": seed, "method": stepper, "dt": dt, "dtype": dtype}

    is_small = replicas * points * len((*model.species, *model.outputs)) <= _FEW_COUNTS

    def launch(job: dict[str, Any]) -> Outcome:
        if keeps_paths or is_small:
            return _store(model, times, job, record_environment, run_options)
        return _stream(model, times, job, run_options)

    began = time.perf_counter()
    # A checkpoint has a plan of its own.
    if cache is None or dt is not None or checkpoint is not None:
        outcome = launch(job)
    else:
        remembered = RememberedPlan(cache, model, times, stepper, dtype, record_environment)
        outcome = launch(job | {"method": remembered.plan or stepper})
        remembered.keep(outcome.plan)
    plan = outcome.plan
    title = headline(model.name, replicas, plan_record(plan), outcome.seed)
    lines = [f"{title} ({time.perf_counter() - began:.1f} s)"]
    lines += [f"auto: {plan.choice.reason}"] if plan.choice else []
    lines += outcome.course.final_lines(names)

    # Files come first, in case the output is piped to a reader that has gone. The summary is
    # printed even so if the disk is full.
    try:
        for path in outputs:
            _write(outcome, path)
            lines.append(f"wrote {path}")
        if plot is not None:
            _plot(model, outcome, job, names, title, plot)
            lines.append(f"wrote {plot}")
    finally:
        click.echo("\n  ".join(lines))


def _check_destinations(outputs: Sequence[str], plot: str | None) -> bool:
    """Refuse bad paths now, not after the run. Returns whether any file needs all paths."""
    suffixes = {checked_suffix(path, (*CSV, *NETCDF), "a run") for path in outputs}
    if plot is not None:
        checked_suffix(plot, IMAGES, "a picture")
        check_writable(plot)
    for path in outputs:
        check_writable(path)
    return not suffixes.isdisjoint(NETCDF)


def _saving(path: str | None, every: float | None, others: Sequence[str | None]) -> dict[str, Any]:
    """The arguments for a checkpoint."""
    if path is None:
        if every is not None:
            raise JaxtaufeError("--checkpoint-every needs a file. Add --checkpoint FILE.")
        return {}
    if os.path.realpath(as_path(path)) in [os.path.realpath(as_path(x)) for x in others if x]:
        raise JaxtaufeError(f"{path!r} is both the checkpoint and an output. Name another file.")
    return {"checkpoint": path} | ({} if every is None else {"checkpoint_every": every})


def _checked_names(model: "Model", species: str | None) -> list[str] | None:
    names, known = shared.names_in(species), [*model.species, *model.outputs]
    for name in names:
        if name not in known:
            raise unknown_name("species", name, known)
    return names or None


def _store(
    model: "Model", times: "Times", job: dict[str, Any], record: bool, run_options: dict[str, Any]
) -> Outcome:
    from .._analysis.common.time_course import TimeCourse
    from .._analysis.simulate.run import job_of_run, paths_of
    from .._analysis.simulate.simulate import simulate

    run = simulate(model, times, **job, record_environment=record, **run_options)
    course = TimeCourse.of_paths(run.times, paths_of(run))
    return Outcome(course, run.seed, job_of_run(run).plan, run)


def _stream(
    model: "Model", times: "Times", job: dict[str, Any], run_options: dict[str, Any]
) -> Outcome:
    from .._analysis.statistics.summarize import summarize
    from .._analysis.statistics.summary import course_of, job_of_summary
    from ..stats import Moments

    summary = summarize(model, times, Moments(covariance=False), **job, **run_options)
    course = course_of(summary, *summary)
    assert course is not None
    return Outcome(course, summary.seed, job_of_summary(summary).plan, None)


def _write(outcome: Outcome, path: str) -> None:
    from .._storage.csv import write_csv

    if outcome.run is None:
        write_csv(path, outcome.course.columns())
    else:
        outcome.run.save(path)


def _plot(
    model: "Model",
    outcome: Outcome,
    job: dict[str, Any],
    names: Sequence[str] | None,
    title: str,
    path: str,
) -> None:
    from .._analysis.common.figures import chosen_names, save_figure
    from .._analysis.simulate.plot import plot_ensemble
    from .._analysis.simulate.run import SAMPLE_PATHS, paths_of
    from .._analysis.simulate.simulate import simulate

    if outcome.run is not None:
        save_figure(outcome.run.plot(names), path)
        return
    course = outcome.course
    # A path depends on the seed and its index alone, so these are the ensemble's own first paths.
    first = {**job, "seed": outcome.seed, "method": outcome.plan}
    first["replicas"] = min(SAMPLE_PATHS, course.replicas)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxtaufeWarning)
        samples = simulate(model, course.times, **first, progress=False)
    shown = chosen_names(names, list(course.means))
    save_figure(plot_ensemble(course, shown, paths_of(samples), title=title), path)
