"""Dotted keys, and their values as a command line writes them."""

import tomllib
from collections.abc import Iterator, Mapping
from typing import Any


def flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value under its dotted key.

    >>> dict(flattened({"a": {"b": 1, "c": {}}, "d": None}))
    {'a.b': 1, 'd': None}
    """
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def look_up(values: Any, key: str) -> Any:
    """The value under a dotted key, or ``None``.

    >>> look_up({"a": {"b": 1}}, "a.b"), look_up({"a": None}, "a.b")
    (1, None)
    """
    for name in key.split("."):
        values = values.get(name) if isinstance(values, Mapping) else None
    return values


def parse_value(text: str) -> Any:
    """TOML, or else a bare word."""
    try:
        # With a second item behind it, no comma, # or new line can hide part of the value.
        (items,) = tomllib.loads(f"value = [{text}, 0]").values()
        parsed, _ = items
    except (ValueError, RecursionError):
        return text
    return parsed
