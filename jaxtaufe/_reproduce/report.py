"""The report, as Markdown, from the stored data alone."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from .catalogue import TITLES
from .claims import CLOSE, CLOSE_LAWS, DISAGREES, STANDARD_ERRORS, VERDICTS, Findings, listed
from .lab import Data

HEADING = "# The paper's experiments, run again"
_PREAMBLE = f"""\
{HEADING}

The paper is E. Berríos-Caro and T. Galla, *Beyond the adiabatic limit in systems with fast
environments: a τ-leaping algorithm* (2021). `jaxtaufe reproduce` wrote this report. The claims are
paraphrased. τFE is `taufe`, the published method; `taufe2` and the exact answers are additions.

Each verdict is computed, and is *undecided* unless the measurement lies {STANDARD_ERRORS} standard
errors to one side of the claim's limit; `--full` narrows the errors. The paper gives few limits, so
these are ours:

- Good agreement means moments, times and spectra within {CLOSE:.0%}, and a JSD below {CLOSE_LAWS}.
- JSD is the Jensen–Shannon divergence in bits, on our bins. Its *floor* is what sampling noise
  alone would give. A JSD in a claim has the floor taken off, so it can be negative. The values
  that the paper prints inside its figures are not compared.
- A speed-up agrees if it is at least half of the paper's. A time is proportional to λ if its
  exponent is within 0.25 of 1.

A ± is one standard error. The paper gives initial counts only for the Hill switch; the others are
those of the built-in models. The command writes each experiment's data to `NAME.json`."""


@dataclass(frozen=True)
class Section:
    """An experiment's part. Without `findings`, `trouble` says why there are none."""

    record: Data | None = None
    findings: Findings | None = None
    has_figure: bool = False
    trouble: str = ""


def tally(findings: Findings) -> Counter[str]:
    return Counter(claim.verdict for claim in findings.claims)


def report(sections: Mapping[str, Section]) -> str:
    parts = [_PREAMBLE, "## Summary", *_summary(sections)]
    for name, section in sections.items():
        if section.record or section.trouble:
            parts += _section(name, section)
    return "\n\n".join(parts) + "\n"


def _summary(sections: Mapping[str, Section]) -> list[str]:
    rows, places = [], dict[str, list[str]]()
    for name, section in sections.items():
        record, findings = section.record, section.findings
        if record is None or findings is None:
            rows.append([f"`{name}`", TITLES[name], "failed" if section.trouble else "not run"])
            continue
        counts = [str(tally(findings)[verdict]) for verdict in VERDICTS]
        size = f"{record['size']}, seed {record['seed']}"
        link = f"[{TITLES[name]}](#{_anchor(TITLES[name])})"
        rows.append([f"`{name}`", link, size, *counts, f"{record['cpu_seconds']:.0f}"])
        places.setdefault(f"{record['machine']}, with {record['software']}", []).append(f"`{name}`")
    header = ["Name", "Experiment", "Size", *map(str.capitalize, VERDICTS), "CPU seconds"]
    parts = [_table(header, rows)]
    for place, names in places.items():
        parts.append(f"{listed(names) + ' were run' if len(places) > 1 else 'Run'} on {place}.")
    return parts


def _section(name: str, section: Section) -> list[str]:
    parts, findings = [f"## {TITLES[name]}"], section.findings
    if section.trouble:
        parts.append(f"**Failed.** {section.trouble}")
    if findings is None or section.record is None:
        return parts
    if section.trouble:
        parts.append("What follows comes from the stored data.")
    if section.has_figure:
        parts.append(f"![{TITLES[name]}]({name}.png)")
    claims = [
        [
            each.paper,
            each.measured,
            f"**{DISAGREES}**" if each.verdict == DISAGREES else each.verdict,
        ]
        for each in findings.claims
    ]
    parts.append(_table(["The paper", "Measured", "Verdict"], claims))
    for table in findings.tables:
        parts += [f"{table.caption}:", _table(table.header, table.rows)]
    parts.append(f"**The paper's settings.** {findings.given}")
    if findings.ours:
        parts += ["**Our settings.**", _bullets(findings.ours)]
    if warned := _warnings(section.record["runs"]):
        summary = f"<details><summary><b>Warnings that the runs gave: {len(warned)}</b></summary>"
        parts += [summary, _bullets(warned), "</details>"]
    else:
        parts.append("No run gave a warning.")
    return parts


def _warnings(runs: Iterable[Data]) -> list[str]:
    """Each message once, after the runs that gave it."""
    labels: dict[str, list[str]] = {}
    for run in runs:
        # A timed run is repeated, and its warnings come again with other numbers.
        for message in {re.sub(r"[\d.]", "", each): each for each in run["warnings"]}.values():
            labels.setdefault(message, []).append(run["label"])
    return [f"*{'; '.join(own)}:* {message}" for message, own in labels.items()]


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def joined(cells: Sequence[str]) -> str:
        padded = [*cells, *[""] * (len(header) - len(cells))]
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in padded) + " |"

    return "\n".join(map(joined, [header, ["---"] * len(header), *rows]))


def _bullets(items: Iterable[str]) -> str:
    return "\n".join(f"- {item}" for item in items)


def _anchor(heading: str) -> str:
    return "".join(x for x in heading.lower() if x.isalnum() or x in " -").replace(" ", "-")
