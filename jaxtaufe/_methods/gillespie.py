"""The direct method of Gillespie (1977), on the population and its environment together."""

from dataclasses import dataclass

from .._errors import JaxtaufeError
from .._model.model import Model, network_of
from .._stepping.following import diffusions
from .._stepping.jumping import JumpingMethod
from .._stepping.method import Offer
from .._stepping.offers import Outlook


@dataclass(frozen=True)
class Gillespie(JumpingMethod):
    """Exact simulation of every reaction and every switch of a discrete environment.

    Use it as the reference, or when the environment is slow or counts are small. Its cost grows
    with the speed of the environment. Rates that depend on time are exact too, by thinning.

    Args:
        max_events: The most events for one replica. A run that is on course to need more ends
            with an error.
    """

    name = "gillespie"

    def offer(self, outlook: Outlook) -> Offer:
        return Offer(self, outlook.reactions + outlook.switches)

    def check(self, model: Model) -> None:
        super().check(model)
        for process in diffusions(network_of(model)).values():
            raise JaxtaufeError(
                f"Method {self.name!r} needs environments that jump, but {process.name!r} is "
                "continuous. Use 'gade', which is the same method with it on a grid, or 'lewis' "
                "or 'deed'."
            )
