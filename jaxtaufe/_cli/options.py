"""Options that subcommands share, and the objects that they stand for."""

import ast
import math
import pkgutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import TYPE_CHECKING, Any

import click

from .. import _methods
from .._errors import JaxtaufeError
from .._model.builtins import T_END

if TYPE_CHECKING:
    from .._methods.auto import Auto
    from .._model.model import Model
    from .._stepping.method import Method

DEFAULT_T_END = 100.0
# Each file is named after its method. Reading the registry would make --help wait for JAX.
_METHOD_FILES = {module.name for module in pkgutil.iter_modules(_methods.__path__)}
_METHOD_NAMES = sorted({*_METHOD_FILES, "deed-poisson"} - {"auto", "registry"})

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class WholeNumber(click.ParamType):
    """An integer in a range, which may be written as 1e6."""

    name = "integer"

    def __init__(self, least: int, most: int = 2**64 - 1) -> None:
        self._least, self._most = least, most

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        with suppress(InvalidOperation):
            number = Decimal(value)
            if self._least <= number <= self._most and number == int(number):
                return int(number)
        bounds = f"from {self._least} to {self._most}"
        raise click.BadParameter(f"{value!r} is not a whole number {bounds}.", ctx, param)


class PositiveNumber(click.ParamType):
    name = "number"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number = click.FLOAT.convert(value, param, ctx)
        if not 0 < number < math.inf:
            self.fail(f"{value!r} is not a positive, finite number.", param, ctx)
        return number


def _together(*decorators: _Decorator) -> _Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


# These give `source`, `settings`, `environment`, `fluctuate` and `system_size`, for `chosen_model`.
model_options = _together(
    click.argument("source", metavar="MODEL"),
    click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="NAME=VALUE",
        help="Change a parameter or an initial count. Repeat it for several.",
    ),
    click.option(
        "--environment",
        metavar="SPECIES,…",
        help="Species to treat as a fast environment, or 'auto'.",
    ),
    click.option(
        "--fluctuate",
        multiple=True,
        metavar="NAME:v=…,lam=…",
        help="Let a parameter fluctuate about its value, as an Ornstein–Uhlenbeck process with "
        "standard deviation v and rate of relaxation lam. Repeat it for several.",
    ),
    click.option(
        "--system-size",
        type=PositiveNumber(),
        help="For a file in concentrations or moles: the molecules in one unit of its amounts.",
    ),
)

# These give `method`, `accuracy` and `options`, for `chosen_method`, and `dt`.
method_options = _together(
    click.option(
        "--method",
        metavar="NAME",
        help=f"auto (default), {', '.join(_METHOD_NAMES)}. With --dt, auto is taufe2.",
    ),
    click.option("--dt", type=PositiveNumber(), help="The longest step. By default it is chosen."),
    click.option(
        "--accuracy",
        type=PositiveNumber(),
        help="The relative error that a chosen method and step aim for, such as 0.01.",
    ),
    click.option(
        "--option",
        "options",
        multiple=True,
        metavar="NAME=VALUE",
        help="An option of the method, such as window=finite. Repeat it for several.",
    ),
)

# This gives `t_end`, for `chosen_t_end`.
t_end_option = click.option(
    "--t-end",
    type=PositiveNumber(),
    help=f"The last time. A built-in model has its own default, and a file {DEFAULT_T_END:g}.",
)

seed_option = click.option(
    "--seed", type=WholeNumber(0), help="By default one is chosen, and printed."
)


def chosen_model(
    source: str,
    settings: Sequence[str],
    environment: str | None,
    fluctuate: Sequence[str] = (),
    system_size: float | None = None,
) -> "Model":
    from .._model.model import with_values
    from .._readers.load import load

    values, noisy = _assignments("--set", settings), dict(map(_fluctuation, fluctuate))
    species = environment if environment in (None, "auto") else names_in(environment)
    model = load(source, system_size=system_size)
    # Values come first, so that "auto" judges the speeds that will run.
    known = [name for name in values if name in model.parameters or name in model.species]
    model = with_values(model, {name: values.pop(name) for name in known})
    return with_values(load(model, species, fluctuate=noisy or None), values)


def chosen_method(
    method: str | None, dt: float | None, accuracy: float | None, options: Sequence[str]
) -> "Method | Auto":
    from .._methods.registry import DEFAULT_METHOD, with_options

    values = _assignments("--option", options)
    if accuracy is not None:
        if dt is not None:
            raise JaxtaufeError("--accuracy chooses the step, so give either it or --dt.")
        values["accuracy"] = accuracy
    return with_options(DEFAULT_METHOD if method is None else method, values)


def chosen_t_end(source: str, t_end: float | None) -> float:
    return t_end or T_END.get(source, DEFAULT_T_END)


def names_in(text: str | None) -> list[str]:
    """The names in a list such as "G0, G1"."""
    return (text or "").replace(",", " ").split()


def _fluctuation(text: str) -> tuple[str, dict[str, Any]]:
    name, _, rest = text.partition(":")
    pairs = [part.split("=") for part in rest.split(",")]
    settings = {pair[0].strip(): _value(pair[1].strip()) for pair in pairs if len(pair) == 2}
    if len(pairs) != 2 or set(settings) != {"v", "lam"}:
        raise JaxtaufeError(
            "--fluctuate takes a parameter with a standard deviation and a rate of relaxation, "
            f"as in k:v=0.2,lam=100, not {text!r}."
        )
    return name.strip(), settings


def _assignments(option: str, texts: Sequence[str]) -> dict[str, Any]:
    values = {}
    for text in texts:
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign and value) or "=" in value:
            raise JaxtaufeError(
                f"{option} takes one NAME=VALUE, not {text!r}. Repeat {option} for several."
            )
        values[name] = _value(value)
    return values


def _value(text: str) -> Any:
    """A number or a list of numbers. Other text is left for the library to accept or refuse."""
    for read in (int, float):
        try:
            return read(text)
        except ValueError:
            continue
    try:
        value = ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, RecursionError):
        return text
    # Without brackets, 0,5 is more likely a decimal comma than a pair.
    return text if isinstance(value, tuple) else value
