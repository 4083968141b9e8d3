import itertools

import pytest

import jaxtaufe as jt


@pytest.fixture
def load(tmp_path):
    """Load a model from its text or bytes."""
    numbers = itertools.count()

    def from_text(text, suffix=".ant", **options):
        path = tmp_path / f"model{next(numbers)}{suffix}"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return jt.load(path, **options)

    return from_text
