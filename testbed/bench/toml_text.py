"""Plain values as TOML. The standard library only reads it."""

import json
import re
from collections.abc import Mapping
from typing import Any


def plain_table(values: Mapping[str, Any], names: tuple[str, ...] = ()) -> str:
    tables = {key: value for key, value in values.items() if isinstance(value, Mapping)}
    lines = [f"\n[{'.'.join(map(_plain_key, names))}]\n"] if names else []
    lines += [
        f"{plain_pair(k, v)}\n" for k, v in values.items() if k not in tables and v is not None
    ]
    return "".join(
        [*lines, *(plain_table(t, (*names, k)) for k, t in tables.items() if t or names)]
    )


def plain_pair(key: str, value: Any) -> str:
    return f"{_plain_key(key)} = {_plain_value(value)}"


def _plain_key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _plain_value(key)


def _plain_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(plain_pair(k, v) for k, v in value.items() if v is not None)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_plain_value, value))}]"
    if isinstance(value, float):
        return str(value)  # TOML spells inf and nan as Python does.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
