"""What every result says of the method that made it."""

from ..._storage.recipe import Recipe


class MethodUsed:
    @property
    def _plan(self) -> Recipe:
        """A `plan_record`, or a whole recipe."""
        raise NotImplementedError

    @property
    def method(self) -> str:
        """The name of the method, which is never "auto"."""
        return self._plan["method"]

    @property
    def dt(self) -> float | None:
        """The longest step, given or chosen. None for a named method that takes no steps.

        If "auto" chose such a method, it is a step that would suit a leap instead.
        """
        return self._plan["dt"] or self._plan.get("choice", {}).get("step")

    @property
    def reason(self) -> str | None:
        """One line on why the method was chosen, or None if it was named."""
        return self._plan.get("choice", {}).get("reason")

    @property
    def _reason_lines(self) -> list[str]:
        return [f"auto: {self.reason}"] if self.reason else []
