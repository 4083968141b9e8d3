"""The request to choose a method."""

from dataclasses import dataclass

from .._stepping.leaping import DEFAULT_ACCURACY, check_accuracy


@dataclass(frozen=True, kw_only=True)
class Auto:
    """The cheapest method that meets `accuracy`. With a given `dt` it is `TauFE2`.

    The choice depends on the model, its values and the output times, and never on the seed, the
    number of replicas or the machine. A result names it in `method`, and says why in `reason`.

    Args:
        accuracy: The relative error in means and variances to aim for.
    """

    name = "auto"
    accuracy: float = DEFAULT_ACCURACY

    def __post_init__(self) -> None:
        check_accuracy(self.accuracy)
