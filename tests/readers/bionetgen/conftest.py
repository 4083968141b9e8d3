import itertools

import pytest

import jaxtaufe as jt


@pytest.fixture
def load(tmp_path):
    """Load a network from its text or bytes."""
    numbers = itertools.count()

    def from_text(text, **options):
        path = tmp_path / f"network{next(numbers)}.net"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return jt.load(path, **options)

    return from_text


@pytest.fixture
def net():
    """The text of a network, from the entries of each block without their numbers."""

    def text(**blocks):
        lines = []
        for block, entries in ({"species": ["A() 5"], "reactions": ["1 0 1"]} | blocks).items():
            numbered = (f"    {number} {entry}" for number, entry in enumerate(entries, 1))
            lines += [f"begin {block}", *numbered, f"end {block}"]
        return "\n".join([*lines, ""])

    return text
