"""`jaxtaufe models`: list the built-in models, or print one."""

import click

from .._model.builtins import T_END


@click.command()
@click.argument("source", metavar="[MODEL]", required=False)
def models(source: str | None) -> None:
    """List the built-in models, or print one model or file in full."""
    from .._readers.load import load

    if source is not None:
        click.echo(repr(load(source)))
        return
    for name in T_END:
        click.echo(f"{name:{max(map(len, T_END))}}  {load(name).description}")
