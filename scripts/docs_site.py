"""MkDocs hooks, which make a site from pages that are written to be read on GitHub.

They add the README as the home page and a reference from the docstrings, and turn LaTeX into
MathML, which browsers draw with no script and no network.
"""

import html
import logging
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from pymdownx.slugs import slugify

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = ROOT / "docs/reference.md"
# As tests/test_reference.py reads it: a paragraph or a table row that starts with a public name.
ENTRY = re.compile(r"(?:(?<=\n\n)|(?<=\n\| ))`jt\.([\w.]+)(\([^`]*\))?`")
MATHS = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.S)


def on_config(config):
    # GitHub's anchors, so that a link to a heading works in both places.
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")
    (reference,) = (tab["Reference"] for tab in config.nav if "Reference" in tab)
    reference.append({"In detail": list(_docstring_pages())})


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {"index.md": readme.replace("](docs/", "]("), **_docstring_pages()}
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    for notebook in sorted(ROOT.glob("experiments/*.ipynb")):
        path = notebook.relative_to(ROOT).as_posix()
        files.append(File.generated(config, path, abs_src_path=str(notebook)))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == REFERENCE.name:
        markdown = ENTRY.sub(r"[\g<0>][jaxtaufe.\1]", markdown)
    # GitHub needs a bar in a table's code to be escaped, and Python-Markdown would show the escape.
    markdown = re.sub(r"^\|.*", _unescape_bars_in_code, markdown, flags=re.M)
    return markdown.replace("../README.md", "index.md")


def on_page_content(content, page, **_):
    if page.file.src_uri.startswith("api/") and (private := re.search(r"jaxtaufe\._\w+", content)):
        logging.getLogger("mkdocs.hooks").warning(f"{page.file.src_uri} shows {private[0]}")
    return MATHS.sub(_mathml, content)


class HidePrivateNames(griffe.Extension):
    """Drop annotations, whose types are mostly private, and give defaults by their values."""

    def on_package(self, *, pkg, **_):
        self._clean(pkg)

    def _clean(self, owner):
        for member in owner.members.values():
            if member.is_alias:
                continue
            if member.is_attribute:
                member.annotation = None
            if member.is_function:
                member.returns = None
                for parameter in member.parameters:
                    parameter.annotation = None
                    parameter.default = _value(parameter.default, member.modules_collection)
            self._clean(member)


def _value(default, modules):
    path = default.canonical_path if isinstance(default, griffe.ExprName) else ""
    if path.startswith("jaxtaufe.") and modules[path].is_attribute:
        return _value(modules[path].value, modules)
    return default


def _unescape_bars_in_code(row):
    return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])


def _mathml(match):
    opening, tag, latex, closing = match.groups()
    display = "block" if tag == "div" else "inline"
    return opening + convert(html.unescape(latex), display=display) + closing


def _docstring_pages():
    """A page for each section of the reference, with the names and members that it lists."""
    _, *sections = re.split(r"^## (.*)", REFERENCE.read_text(encoding="utf-8"), flags=re.M)
    pages = {}
    for title, section in zip(sections[::2], sections[1::2], strict=True):
        _, *entries = ENTRY.split(section)
        if entries:
            blocks = map(_docstring_block, entries[::3], entries[1::3], entries[2::3])
            slug = title.lower().replace(" ", "-")
            summary = (
                f"[Every name](../{REFERENCE.name}#{slug}) has these in brief, with all members."
            )
            pages[f"api/{slug}.md"] = "\n\n".join([f"# {title}", summary, *blocks])
    return pages


def _docstring_block(name, signature, entry):
    cells = " ".join(re.findall(r"^\| (`\..*?) \|", entry, re.M))
    members = "|".join(re.findall(r"`\.(\w+)", cells))
    options = {
        # Unlike a list of members, a filter leaves out those with no docstring.
        "filters": [f"^({members})$"],
        # A class that the reference gives no signature has no public constructor.
        "merge_init_into_class": bool(signature),
    }
    return f"::: jaxtaufe.{name}\n    options: {options}"
