"""Redraw the pictures in docs/images that the pages' own examples make.

An example that saves `NAME.png` is the source of a picture if its page shows `images/NAME.png`.
Name pages to redraw only those: python scripts/draw_docs.py docs/guide.md
"""

import argparse
import contextlib
import re
import shlex
import tempfile
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from jaxtaufe._cli import main as command

DOCS = Path(__file__).resolve().parent.parent / "docs"
BLOCK = re.compile(r"^(?: *<!-- ([^\n]*?) -->\n+)? *```(\w*)\n(.*?)^ *```$", re.S | re.M)
DOTS_PER_INCH, COLOURS = 120, 256


def run_examples(page: Path) -> None:
    """Run a page's Python blocks and `jaxtaufe` commands in order, in the present folder.

    The blocks share a namespace. A comment on the line before a block changes what happens:
    `<!-- not run -->` skips it, and `<!-- file: NAME -->` also saves it under that name.
    """
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for match in BLOCK.finditer(text):
        note, language, block = match[1] or "", match[2], textwrap.dedent(match[3])
        if note.startswith("file: "):
            Path(note.removeprefix("file: ")).write_text(block, encoding="utf-8")
        if note == "not run":
            continue
        if language == "python":
            # The padding makes a traceback point at the line in the page.
            padding = "\n" * text.count("\n", 0, match.start(3))
            exec(compile(padding + block, str(page), "exec"), namespace)
        elif language == "sh":
            _run_commands(block)
    plt.close("all")


def _run_commands(block: str) -> None:
    for part in re.split(r"\n|&&", block.replace("\\\n", " ")):
        if re.match(r"\s*(\S*/)?jaxtaufe ", part):
            try:
                command(shlex.split(part, comments=True)[1:])
            except SystemExit as stop:
                if stop.code:
                    raise RuntimeError(f"`{part.strip()}` exits with {stop.code}") from None


def pictures(page: Path) -> set[str]:
    """The files that the page both saves and shows."""
    text = page.read_text(encoding="utf-8")
    saved = re.findall(r'savefig\("([\w-]+\.png)"', text)
    return set(saved) & set(re.findall(r"\]\(images/([\w-]+\.png)\)", text))


def redraw(page: Path) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        plt.rc_context({"savefig.dpi": DOTS_PER_INCH}),
    ):
        run_examples(page)
        for name in sorted(pictures(page)):
            with Image.open(name) as picture:
                # A palette makes the file about a third of the size.
                small = picture.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "images" / name, optimize=True)
            print(f"Drew docs/images/{name}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=sorted(DOCS.glob("*.md")))
    plt.switch_backend("agg")
    for each in filter(pictures, parser.parse_args().pages):
        redraw(each.resolve())
