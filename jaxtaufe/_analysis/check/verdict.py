"""`Verdict`: what a check found."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .trials import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 96


@dataclass(frozen=True)
class Finding:
    """One line of a `Verdict`."""

    passed: bool | None
    """None if it could not be tested, or is only for information."""
    text: str
    values: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # NumPy's False is not False, and would count as a pass.
        object.__setattr__(self, "passed", None if self.passed is None else bool(self.passed))
        object.__setattr__(self, "values", {name: float(x) for name, x in self.values.items()})


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """Whether a method and step can be trusted on a model. Print it, or plot it.

    Attributes:
        method: The name of the method that was checked.
        dt: Its step, or None if it takes none.
        findings: By name, each with `passed` (True, False, or None if it is no test), `text`,
            and the `values` that the text states.
        recommended: Arguments for `simulate`: a method, and a dt if it needs one.
        advice: Why those are recommended.
    """

    method: str
    dt: float | None
    findings: Mapping[str, Finding]
    recommended: Mapping[str, Any]
    advice: str
    _title: str
    _species: tuple[str, ...]
    _trials: Mapping[str, Trial]

    @property
    def passed(self) -> bool:
        """Whether no test failed."""
        return all(finding.passed is not False for finding in self.findings.values())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        marks = {True: "ok", False: "FAIL", None: ""}
        rows = [(name, marks[each.passed], each.text) for name, each in self.findings.items()]
        lines = [self._headline]
        for name, mark, text in [*rows, ("recommended", "", self.advice)]:
            head = f"  {name:12}{mark:6}"
            lines += textwrap.wrap(
                text, _WIDTH, initial_indent=head, subsequent_indent=" " * len(head)
            )
        return "\n".join(lines)

    @property
    def _headline(self) -> str:
        return f"{'PASS' if self.passed else 'FAIL'}: {self._title}"

    def plot(self, species: str | Sequence[str] | None = None) -> "Figure":
        """Means, variances and final distributions of all the runs, with a row for each species."""
        from .plot import plot_trials

        return plot_trials(self._trials, self._species, species, self._headline)
