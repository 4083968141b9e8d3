"""Published models as they come: what the default chooses, its error, and its time.

`--models` names a folder of SBML, Antimony or BioNetGen files. Its INDEX.tsv, with the columns
`file` and `t_end`, gives the models and their end times. Without one, `--t-end` holds for all.
Such files are in BioModels, and on GitHub in darrenjw/smfsb (models/), lanl/bngsim
(benchmarks/models/net/) and SciML/Catalyst_PLOS_COMPBIO_2023 (Benchmarks/Data/).

The default and `gillespie` each run in a new process, so a first call includes reading the file,
choosing and compiling. The peers use one core, so compare with them under `--cores one`.
"""

import csv
import multiprocessing
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxtaufe as jt

from ._file_peers import PEERS
from ._timing import timed

REPLICAS, POINTS = 1024, 101
ACCURACY, STANDARD_ERRORS = 0.02, 4
# A first call of the default may take this many times as long as that of `gillespie`, plus this.
ALLOWED_RATIO, ALLOWED_SECONDS = 1.5, 8
_SUFFIXES = (".xml", ".sbml", ".ant", ".net")
# Work is counted, not timed, so that every machine shortens a model to the same end time.
_SECONDS_PER_EVENT, _SECONDS_PER_RATE = 15e-9, 2e-9
_FIRST_SHARE, _MOST_GROWTH = 1e-8, 5
_PEER_SHARE, _LEAST_PEER_REPLICAS = 0.25, 4
_PATIENCE, _PATIENCE_IN_BUDGETS = 360, 20


class Outcome(NamedTuple):
    method: str
    t_end: float
    first_seconds: float
    seconds: float
    last: Mapping[str, np.ndarray]
    """Each species' counts at the end."""
    warnings: Sequence[str]


class Error(NamedTuple):
    species: str
    relative: float
    stderr: float
    excess: float
    """The standard errors by which it is beyond the accuracy."""

    def __str__(self) -> str:
        return f"{self.relative:+.1%} ± {self.stderr:.1%} ({self.species})"


class Row(NamedTuple):
    is_shortened: bool
    default: Outcome
    exact: Outcome
    peers: Mapping[str, float]
    """The seconds that each would take for all replicas."""
    errors: Mapping[str, Error]

    @property
    def is_accurate(self) -> bool:
        return all(error.excess <= STANDARD_ERRORS for error in self.errors.values())

    @property
    def is_in_time(self) -> bool:
        allowed = ALLOWED_RATIO * self.exact.first_seconds + ALLOWED_SECONDS
        return self.default.first_seconds <= allowed


def measure(options: Namespace) -> None:
    if not options.models:
        print(f"\nSkipped, since no --models were given.\n\n{__doc__}")
        return
    models = _models(Path(options.models), options.only, options.t_end)
    budget = options.budget / (20 if options.quick else 1)
    width = max(len(path.name) for path in models)
    print(
        f"\n{REPLICAS} replicas, {POINTS} output times. An end time with * was shortened, to about "
        f"{budget:g} s of exact simulation.\nRatios are the default's time over the other's, once "
        "compiled. First calls are in a new process, default/gillespie."
    )
    heads = ("t_end", "default", "time", "/gillespie", "/best peer", "first calls")
    print(_line("", width, heads))
    rows, failed = [], []
    for path, t_end in models.items():
        stage = "gillespie"
        try:
            exact, peers, notes = _in_new_process(budget, _run_exact, path, t_end, budget)
            stage = f"the default, to t={exact.t_end:g},"
            default = _in_new_process(budget, _run_default, path, exact.t_end)
        except (jt.JaxtaufeError, TimeoutError) as error:
            print(f"  {path.name:{width}}  {stage} failed: {error}")
            failed.append(path.name)
            continue
        errors = {} if default.method == exact.method else _errors(default.last, exact.last)
        rows.append(Row(exact.t_end < t_end, default, exact, peers, errors))
        _print_row(path.name, width, rows[-1], notes)
    if rows:
        _print_summary(rows)
    if failed:
        raise SystemExit(f"These did not run: {', '.join(failed)}")


def _models(folder: Path, only: Sequence[str], t_end: float | None) -> dict[Path, float]:
    """Each file with its end time."""
    listed: dict[str, Any] = {x.name: None for x in folder.iterdir() if x.suffix in _SUFFIXES}
    if (index := folder / "INDEX.tsv").exists():
        with index.open(encoding="utf-8-sig", newline="") as stream:
            table = csv.DictReader(stream, delimiter="\t")
            if not {"file", "t_end"} <= set(table.fieldnames or ()):
                raise SystemExit(f"{index} needs the columns file and t_end, with tabs between.")
            listed = {row["file"]: row["t_end"] for row in table}
    for word in only or [""]:
        if not any(word.lower() in name.lower() for name in listed):
            raise SystemExit(f"{folder} has no model{f' named like {word!r}' if word else ''}.")
    models = {}
    for name in sorted(listed):
        if any(word.lower() in name.lower() for word in only or [""]):
            try:
                models[folder / name] = end = float(t_end or listed[name])
            except (TypeError, ValueError):
                end = 0
            if not 0 < end < np.inf:
                raise SystemExit(f"{name} needs a positive end time, in INDEX.tsv or as --t-end.")
    return models


def _in_new_process(budget: float, function: Callable[..., Any], *arguments: Any) -> Any:
    patience = _PATIENCE + _PATIENCE_IN_BUDGETS * budget
    with multiprocessing.get_context("spawn").Pool(1, warnings.simplefilter, ["ignore"]) as pool:
        try:
            return pool.apply_async(function, arguments).get(patience)
        except multiprocessing.TimeoutError:
            raise TimeoutError(f"no result in {patience:g} s") from None


def _simulate(model: jt.Model, t_end: float, seed: int, **options: Any) -> tuple[Any, Any]:
    """A run, and its timing."""
    runs, times = [], np.linspace(0, t_end, POINTS)
    timing = timed(
        lambda: runs.append(jt.simulate(model, times, REPLICAS, seed, progress=False, **options))
    )
    return runs[0], timing


def _outcome(run: Any, first_seconds: float, seconds: float) -> Outcome:
    last = {name: run[name][:, -1].astype(float) for name in run.species}
    return Outcome(run.method, run.times[-1], first_seconds, seconds, last, run.warnings)


def _run_default(path: Path, t_end: float) -> Outcome:
    began = time.perf_counter()
    _simulate(model := jt.load(path), t_end, 0)
    first_seconds = time.perf_counter() - began
    run, timing = _simulate(model, t_end, 0)
    return _outcome(run, first_seconds, timing.seconds)


def _run_exact(
    path: Path, t_end: float, budget: float
) -> tuple[Outcome, dict[str, float], list[str]]:
    """Lengthen the run until it reaches `t_end` or the budget, and then time the peers on it.

    New times do not compile again. So a first call is one of no length, plus the last one.
    """
    began = time.perf_counter()
    model, reach = jt.load(path), t_end * _FIRST_SHARE
    run, timing = _simulate(model, reach, 1, method="gillespie")
    setup, notes = time.perf_counter() - began, []
    cost = _SECONDS_PER_EVENT + _SECONDS_PER_RATE * len(model.reactions)
    while reach < t_end and (work := run.diagnostics["events"] * cost) < budget / 2:
        growth = min(budget / work, _MOST_GROWTH) if work else _MOST_GROWTH
        further = min(float(f"{reach * growth:.2g}"), t_end)
        try:
            run, timing = _simulate(model, further, 1, method="gillespie")
        except jt.SimulationError as error:  # A rare replica may explode.
            notes.append(f"to t={further:g}, gillespie ends with an error: {str(error)[:100]}")
            break
        reach = further
        setup += timing.compile_seconds
    seconds = timing.seconds - timing.compile_seconds
    exact = _outcome(run, setup + seconds, seconds)
    peers = {}
    for name in PEERS:
        try:
            peers[name] = _time_peer(name, path, model, exact, _PEER_SHARE * budget)
        except Exception as error:  # Each package has errors of its own.
            notes.append(f"{name} is left out: {' '.join(str(error).split())[:100]}")
    return exact, peers, notes


def _time_peer(name: str, path: Path, model: jt.Model, exact: Outcome, budget: float) -> float:
    """The seconds for all replicas, from as many as fit the budget."""
    replica = PEERS[name](path, model, np.linspace(0, exact.t_end, POINTS))
    replica(0)
    ends, began, seconds = [], time.perf_counter(), 0.0
    while len(ends) < _LEAST_PEER_REPLICAS or (seconds < budget and len(ends) < REPLICAS):
        ends.append(replica(1 + len(ends)))
        seconds = time.perf_counter() - began
    # A peer that reads the file in another way would be timed on other work.
    for species in sorted(exact.last.keys() & ends[0].keys()):
        typical, ours = np.median([end[species] for end in ends]), exact.last[species]
        if not ours.min() - 0.5 <= typical <= ours.max() + 0.5:
            raise ValueError(f"its {species} ends at {typical:g}, and ours at {ours.mean():g}")
    return seconds / len(ends) * REPLICAS


def _errors(ours: Mapping[str, np.ndarray], exact: Mapping[str, np.ndarray]) -> dict[str, Error]:
    """For the mean and the variance, the species that is most surely beyond the accuracy."""
    moments = {"mean": lambda x: x, "variance": lambda x: (x - x.mean()) ** 2}
    worst = {}
    for moment, terms in moments.items():
        found = []
        for name in exact:
            own, true = terms(ours[name]), terms(exact[name])
            gap, size = own.mean() - true.mean(), true.mean() or own.mean()
            stderr = np.sqrt((own.var(ddof=1) + true.var(ddof=1)) / REPLICAS)
            if gap or stderr:
                excess = (abs(gap) - ACCURACY * size) / max(stderr, 1e-12)
                found.append(Error(name, gap / size, stderr / size, excess))
        if found:
            worst[moment] = max(found, key=lambda error: error.excess)
    return worst


def _line(name: str, width: int, cells: Sequence[str]) -> str:
    columns = zip(cells, (9, 10, 8, 10, 15, 13), strict=True)
    return f"  {name:{width}}" + "".join(f" {cell:>{size}}" for cell, size in columns)


def _print_row(name: str, width: int, row: Row, notes: Sequence[str]) -> None:
    default, exact = row.default, row.exact
    best = min(row.peers, key=row.peers.__getitem__, default=None)
    cells = (
        f"{exact.t_end:g}{'*' if row.is_shortened else ' '}",
        default.method,
        f"{default.seconds:.2f} s",
        f"{default.seconds / exact.seconds:.3g}",
        f"{default.seconds / row.peers[best]:.3g} {best}" if best else "-",
        f"{default.first_seconds:.1f}/{exact.first_seconds:.1f} s",
    )
    print(_line(name, width, cells) + ("" if row.is_in_time else "  TOO SLOW"))
    if row.errors:
        errors = ", ".join(f"{moment} {error}" for moment, error in row.errors.items())
        print(f"      worst error: {errors}" + ("" if row.is_accurate else "  NOT ACCURATE"))
    for note in (*(f"warning: {each}" for each in default.warnings), *notes):
        print(f"      {note}")


def _print_summary(rows: Sequence[Row]) -> None:
    others = [row for row in rows if row.default.method != row.exact.method]
    methods = sorted(row.default.method for row in rows)
    counts = ", ".join(f"{each} on {methods.count(each)}" for each in dict.fromkeys(methods))
    print(f"\n{len(rows)} models, {sum(row.is_shortened for row in rows)} of them shortened")
    print(f"  the default is {counts}")
    print(
        f"  within {ACCURACY:.0%} plus {STANDARD_ERRORS} standard errors of gillespie: "
        f"{sum(row.is_accurate for row in others)} of the {len(others)} with another method"
    )
    print(
        f"  first call within {ALLOWED_RATIO} times gillespie's plus {ALLOWED_SECONDS} s: "
        f"{sum(row.is_in_time for row in rows)} of {len(rows)}"
    )
    spreads = {
        "time over gillespie's": [x.default.seconds / x.exact.seconds for x in rows],
        "the same, with another method": [x.default.seconds / x.exact.seconds for x in others],
        "time over the best peer's": [
            x.default.seconds / min(x.peers.values()) for x in rows if x.peers
        ],
        "first call, in seconds": [x.default.first_seconds for x in rows],
        "first call over gillespie's": [
            x.default.first_seconds / x.exact.first_seconds for x in rows
        ],
    }
    for label, values in spreads.items():
        if values:
            print(
                f"  {label}: median {np.median(values):.3g}, from {min(values):.3g} to "
                f"{max(values):.3g} ({len(values)} models)"
            )
