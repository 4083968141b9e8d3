"""Run experiments one after another, and keep the folder's report up to date with each."""

import io
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure
from PIL import Image

from .._errors import JaxtaufeError
from .._storage.atomic import atomic_write, check_writable
from . import store
from .catalogue import TITLES, experiment
from .claims import VERDICTS
from .lab import Lab
from .report import HEADING, Section, report, tally

REPORT = "report.md"
_DPI, _COLOURS = 110, 256

_Say = Callable[[str], None]


def reproduce(
    names: Sequence[str],
    folder: Path,
    *,
    size: str,
    seed: int,
    resume: bool,
    say: _Say,
    detail: _Say,
) -> list[str]:
    """Measure `names`, and report on all that the folder holds. Returns the names that failed."""
    _prepare(folder)
    names = [name for name in names if _is_due(name, folder, size, seed, resume, say)]
    sections = {name: _section(name, folder, redraw=False) for name in TITLES}
    for name in names:
        say(f"{name}: {TITLES[name]}")
        lab, began, cpu_began = Lab(name, size, seed, detail), time.monotonic(), time.process_time()
        try:
            data = experiment(name).measure(lab)
            seconds, cpu_seconds = time.monotonic() - began, time.process_time() - cpu_began
            store.save(folder, lab, data, seconds=seconds, cpu_seconds=cpu_seconds)
        except Exception as error:  # Whatever it was, the other experiments can still run.
            sections[name] = replace(sections[name], trouble=_text(error))
        else:
            sections[name] = _section(name, folder, redraw=True)
        say(f"  {_outcome(sections[name])}, in {time.monotonic() - began:.0f} s")
        _write_report(folder, sections)
    if not names:
        _write_report(folder, sections)
    return [name for name, section in sections.items() if section.trouble]


def rebuild(names: Sequence[str], folder: Path, *, say: _Say) -> list[str]:
    """Draw `names` again and rewrite the report, from the stored data. Returns what failed."""
    if not any(store.data_path(folder, name).exists() for name in names):
        raise JaxtaufeError(
            f"{str(folder)!r} holds no data to redraw. Name the folder of an earlier run with "
            "--out, or leave out --redraw."
        )
    _prepare(folder)
    sections = {name: _section(name, folder, redraw=name in names) for name in TITLES}
    for name, section in sections.items():
        if name in names or section.trouble:
            say(f"{name}: {_outcome(section)}")
    _write_report(folder, sections)
    return [name for name, section in sections.items() if section.trouble]


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise JaxtaufeError(
            f"Cannot make the folder {str(folder)!r}: {error.strerror}. Choose another."
        ) from error
    check_writable(path := folder / REPORT)
    if path.exists() and path.read_bytes().startswith(HEADING.encode()):
        return
    # A manuscript's folder may well have files of these names.
    pictures = [folder / f"{x}.png" for x in TITLES if not store.data_path(folder, x).exists()]
    if foreign := next((each for each in [path, *pictures] if each.exists()), None):
        raise JaxtaufeError(
            f"{str(foreign)!r} does not come from this command, and could be replaced. Move it "
            "away, or choose another folder with --out."
        )


def _is_due(name: str, folder: Path, size: str, seed: int, resume: bool, say: _Say) -> bool:
    check_writable(store.data_path(folder, name))
    if (record := store.load(folder, name)) is None:
        return True
    if (record["size"], size) == ("full", "quick"):
        raise JaxtaufeError(
            f"{str(store.data_path(folder, name))!r} holds a run at the full size, which a quick "
            "one would replace. Choose another folder with --out, or delete it."
        )
    if is_done := resume and (record["size"], record["seed"]) == (size, seed):
        say(f"{name}: already done")
    return not is_done


def _section(name: str, folder: Path, *, redraw: bool) -> Section:
    section, picture = Section(), folder / f"{name}.png"
    try:
        if (record := store.load(folder, name)) is None:
            return section
        module = experiment(name)
        section = Section(record, module.judge(record["data"]))
        if hasattr(module, "draw") and (redraw or not picture.exists()):
            # An older picture must not pass for that of the new data.
            picture.unlink(missing_ok=True)
            with matplotlib.style.context("default"):
                _save_picture(module.draw(record["data"]), picture)
        return replace(section, has_figure=hasattr(module, "draw"))
    except Exception as error:
        return replace(section, trouble=_text(error))


def _save_picture(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    # A palette makes the file a third of the size.
    image = Image.open(buffer).convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)
    with atomic_write(path) as draft:
        image.save(draft, format="png", optimize=True)


def _write_report(folder: Path, sections: dict[str, Section]) -> None:
    with atomic_write(folder / REPORT) as draft:
        draft.write_text(report(sections), encoding="utf-8")


def _outcome(section: Section) -> str:
    if section.trouble:
        return f"failed: {section.trouble}"
    if section.findings is None:
        return "no data"
    counts = tally(section.findings)
    return ", ".join(f"{verdict}: {counts[verdict]}" for verdict in VERDICTS)


def _text(error: Exception) -> str:
    return str(error) if isinstance(error, JaxtaufeError) else f"{type(error).__name__}: {error}"
