"""Make a parameter of a model fluctuate about its value, as an Ornstein–Uhlenbeck process."""

from collections.abc import Mapping
from dataclasses import replace

from .._arguments import positive_number, real_array
from .._environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from .._errors import JaxtaufeError, unknown_name
from .._model.environment import Surroundings, check_environments, trace_environment
from .._model.formula import Formula, Vocabulary
from .._model.model import Model, initial_counts, network_of, parameter_values
from .._model.network import Network
from .lift import Joined
from .substitution import names_in, unused_name


def checked_fluctuations(given: object) -> dict[str, dict[str, float]]:
    """`given` as plain data: {parameter: {"v": …, "lam": …}}."""
    if not isinstance(given, Mapping) or not all(
        isinstance(each, Mapping) and set(each) == {"v", "lam"} for each in given.values()
    ):
        raise JaxtaufeError(
            "fluctuate must give each parameter a standard deviation `v` and a rate of relaxation "
            f"`lam`, as in {{'k': {{'v': 0.2, 'lam': 100}}}}, not {given!r}."
        )
    checked = {}
    for name, settings in given.items():
        v = real_array(f"`v` of {name!r}", settings["v"])
        if v.ndim or v < 0:
            raise JaxtaufeError(
                f"`v` of {name!r} is a standard deviation, so it must be one number from zero up, "
                f"not {settings['v']!r}."
            )
        lam = positive_number(f"`lam` of {name!r}", settings["lam"])
        checked[name] = {"v": float(v), "lam": lam}
    return checked


def fluctuate(model: Model, name: str, v: float, lam: float) -> Model:
    """Rates and outputs read the new environment, and the parameter becomes its mean.

    A species that takes part in no reaction, such as SBML's boundary species, will do as well.
    """
    network = network_of(model)
    _check_parameter(network, name)
    now, noise, speed = (unused_name(f"{name}_{x}", names_in(network)) for x in ("now", "v", "lam"))
    shapes = {**network.parameter_shapes, noise: (), speed: ()}
    vocabulary = Vocabulary({name: (), **shapes}, {})
    process = trace_environment(OrnsteinUhlenbeck(now, m=name, v=noise, lam=speed), vocabulary)
    changed = replace(
        network,
        parameter_shapes=shapes,
        channels=tuple(
            replace(channel, formula=_renamed(channel.formula, name, now))
            for channel in network.channels
        ),
        environments=(*network.environments, process),
        outputs={key: _renamed(formula, name, now) for key, formula in network.outputs.items()},
    )
    check_environments(Surroundings(changed.environments, changed.channels, changed.species))
    return Model.tree_unflatten(
        changed, ((*parameter_values(model), v, lam), initial_counts(model))
    )


def _check_parameter(network: Network, name: str) -> None:
    if name in network.species:
        for channel in network.channels:
            if name in channel.reactants or name in channel.products:
                raise JaxtaufeError(
                    f"{name!r} is a species that takes part in {channel.title}, so it is counted "
                    "and cannot follow a noise. Let a parameter fluctuate instead."
                )
    elif name not in network.parameter_shapes:
        if name in network.outputs:
            sources = ", ".join(sorted(network.outputs[name].reads & set(network.parameter_shapes)))
            raise JaxtaufeError(
                f"{name!r} is computed by a rule. Let a parameter in that rule fluctuate instead"
                + (f": {sources}." if sources else ".")
            )
        raise unknown_name("parameter", name, network.parameter_shapes)
    if network.parameter_shapes.get(name):
        raise JaxtaufeError(
            f"{name!r} is an array, and only single numbers can fluctuate. Multiply it by a "
            "parameter of its own, and let that fluctuate."
        )
    for process in network.environments:
        if name in process.reads:
            raise JaxtaufeError(
                f"{name!r} cannot fluctuate, since environment {process.name!r} depends on it and "
                "environments must be independent. If that is a lifted promoter, leave it as "
                "species."
            )
    for channel in network.channels:
        # Each of them would have to be cut off at zero on its own.
        if isinstance(channel, Joined) and name in channel.reads:
            raise JaxtaufeError(
                f"{name!r} cannot fluctuate now, since lifting has joined several reactions into "
                f"{channel.title}. Give `environment` and `fluctuate` in one call to `load`."
            )
    if not any(name in channel.reads for channel in network.channels):
        followers = [key for key, link in network.links.items() if name in link.reads]
        hint = f" It only sets {', '.join(followers)} at the start." if followers else ""
        raise JaxtaufeError(
            f"No rate reads {name!r}, so its fluctuations would change nothing.{hint} Choose a "
            "parameter that stands in a rate."
        )


def _renamed(formula: Formula, old: str, new: str) -> Formula:
    if old not in formula.reads:
        return formula
    cases = {
        states: replace(case, inputs=tuple(new if name == old else name for name in case.inputs))
        for states, case in formula.cases.items()
    }
    return replace(formula, cases=cases, reads=formula.reads - {old} | {new})
