"""The examples of the README and the docs run, and their links and pictures are there."""

import re
import shutil
from pathlib import Path

import pytest
from draw_docs import BLOCK, pictures, run_examples

from jaxtaufe._cli import startup

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DEEPER_PAGES = sorted((ROOT / "docs").glob("*/**/*.md"))


def page_id(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", PAGES + DEEPER_PAGES, ids=page_id)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The command's cache folder is a global setting, which tests leave alone.
    monkeypatch.setattr(startup, "_use_cache", lambda: None)
    shutil.copytree(ROOT / "examples", "examples")
    run_examples(page)
    assert pictures(page) <= {file.name for file in tmp_path.iterdir()}


@pytest.mark.parametrize(
    "block", ["```python\nassert False\n```", "```sh\njaxtaufe models no-such-model\n```"]
)
def test_a_broken_example_fails(block, tmp_path, monkeypatch):
    monkeypatch.setattr(startup, "_use_cache", lambda: None)
    page = tmp_path / "page.md"
    page.write_text(block)
    with pytest.raises((AssertionError, RuntimeError)):
        run_examples(page)


@pytest.mark.parametrize("page", PAGES + DEEPER_PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.M)
            anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in anchors, f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES + DEEPER_PAGES, ids=page_id)
def test_the_paths_that_a_page_names_exist(page):
    text = page.read_text(encoding="utf-8")
    paths = re.findall(r"(?<![\w/])(?:tests|scripts|jaxtaufe)/[\w/]+(?:\.py)?", text)
    # A recipe for extending the package may name a file that the reader is to write.
    to_write = page.name == "architecture.md"
    paths = [Path(path).parent if to_write and path.endswith(".py") else path for path in paths]
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_every_picture_is_shown():
    shown = {
        name
        for page in PAGES + DEEPER_PAGES
        for name in re.findall(r"images/([\w.-]+)", prose(page))
    }
    assert {file.name for file in (ROOT / "docs/images").iterdir()} == shown


def test_the_readme_lists_every_page_and_notebook():
    linked = set(re.findall(r"\]\(([^)#\s]+)", PAGES[0].read_text(encoding="utf-8")))
    files = [*PAGES[1:], *(ROOT / "experiments").glob("*.ipynb")]
    assert {file.relative_to(ROOT).as_posix() for file in files} - linked == set()


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest.*", PAGES[0].read_text(encoding="utf-8"), re.M)
    assert command in (ROOT / ".ci/run").read_text().splitlines()
