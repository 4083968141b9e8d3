"""`jaxtaufe check`: say whether a method and step can be trusted on a model."""

from collections.abc import Sequence

import click

from .._storage.atomic import check_writable, checked_suffix
from .._storage.suffixes import IMAGES
from . import options as shared
from .startup import start


@click.command()
@shared.model_options
@shared.method_options
@shared.t_end_option
@click.option(
    "--replicas",
    type=shared.WholeNumber(1, 2**32 - 1),
    default=8192,
    show_default=True,
    help="How many paths for the method, and at most for the reference.",
)
@click.option("--seed", type=shared.WholeNumber(0), default=0, show_default=True)
@click.option(
    "--budget",
    type=float,
    default=20.0,
    show_default=True,
    help="About how many seconds the exact reference may take. With 0 it is left out.",
)
@click.option("--dtype", type=click.Choice(["float32", "float64"]), default="float32")
@click.option("--plot", metavar="FILE", help="A picture of the runs: .png, .pdf or .svg.")
def check(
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
    replicas: int,
    seed: int,
    budget: float,
    dtype: str,
    plot: str | None,
) -> int:
    """Test a method and step on a model, and recommend a setting.

    It exits with 0 if the setting passes, and with 1 if it fails. --accuracy is the error allowed.
    """
    if plot is not None:
        checked_suffix(plot, IMAGES, "a picture")
        check_writable(plot)
    start()
    from .._analysis.check.check import check as check_setting

    verdict = check_setting(
        shared.chosen_model(source, settings, environment, fluctuate, system_size),
        shared.chosen_t_end(source, t_end),
        # Here the accuracy also judges a given step, so the two go together.
        method=shared.chosen_method(method, None, accuracy, options),
        dt=dt,
        replicas=replicas,
        seed=seed,
        budget=budget,
        dtype=dtype,
    )
    click.echo(verdict)
    if plot is not None:
        from .._analysis.common.figures import save_figure

        save_figure(verdict.plot(), plot)
        click.echo(f"  wrote {plot}")
    return 0 if verdict.passed else 1
