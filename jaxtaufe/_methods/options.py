"""A method from its name and the names of its options, as the command and saved runs give them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from .._errors import unknown_name
from .registry import resolve_method


def options_of(method: Any) -> dict[str, Any]:
    fields = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    return {field.name: getattr(method, field.name) for field in fields if field.init}


def with_options(name: str, options: Mapping[str, Any]) -> Any:
    method: Any = resolve_method(name)
    known = options_of(method)
    for option in options:
        if option not in known:
            raise unknown_name(f"option of method {name!r}", option, known)
    return dataclasses.replace(method, **{key: _hashable(x) for key, x in options.items()})


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
