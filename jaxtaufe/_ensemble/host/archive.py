"""Nests of dicts, lists, plain values and arrays, as a NumPy .npz archive with no pickles."""

import json
from typing import IO, Any, TypeAlias

import jax
import numpy as np

_CONTENTS, _ARRAY = "contents", "@array"
# What `pack` takes. Only the code that built one knows its layout.
Nest: TypeAlias = Any


def pack(nest: Nest, file: IO[bytes]) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(value: object) -> dict[str, str]:
        if not isinstance(value, np.ndarray | np.generic | jax.Array):
            raise TypeError(f"Cannot pack {value!r}.")
        name = str(len(arrays))
        arrays[name] = np.asarray(value)
        return {_ARRAY: name}

    text = json.dumps(nest, default=set_aside)
    arrays[_CONTENTS] = np.frombuffer(text.encode(), np.uint8)
    np.savez(file, **arrays)


def unpack(file: IO[bytes]) -> Nest:
    with np.load(file, allow_pickle=False) as archive:
        return json.loads(
            archive[_CONTENTS].tobytes(),
            object_hook=lambda entry: archive[entry[_ARRAY]] if _ARRAY in entry else entry,
        )
