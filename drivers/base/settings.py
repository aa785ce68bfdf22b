"""The base of every bench-file section, and its errors in plain words."""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from drivers.base.errors import InputError

_MOST_PROBLEMS_SHOWN = 5
_TABLE_NUMBERS = [str(number) for number in range(1, 33)]


class Settings(BaseModel):
    """Frozen, checked once, and closed to unknown keys.

    The docstring under a field is its help text in ``init`` and in the reference.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], section: str = "") -> Self:
        """Validate ``values``; an ``InputError`` names each bad key, prefixed by ``section``."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = [_explain(cls, section, problem) for problem in error.errors()]
            raise InputError("\n".join(problems[:_MOST_PROBLEMS_SHOWN])) from error

    @classmethod
    def dotted_keys(cls) -> Iterator[str]:
        """Every key and section under this one, as ``section.key``."""
        for name, field in cls.model_fields.items():
            yield name
            if section := section_type(field.annotation):
                table = f"{name}.1" if get_origin(field.annotation) is dict else name
                yield from (f"{table}.{key}" for key in section.dotted_keys())


def _numbered(tables: object) -> object:
    if isinstance(tables, list):
        tables = {str(number): table for number, table in enumerate(tables, 1)}
    if isinstance(tables, dict) and (odd := [key for key in tables if key not in _TABLE_NUMBERS]):
        raise ValueError(
            "Number each LED, photodiode or shadow from 1 to 32, as in [lab.led.1]. "
            f"{odd[0]!r} is no such number."
        )
    return tables


_Item = TypeVar("_Item")
Numbered = Annotated[dict[str, _Item], BeforeValidator(_numbered)]
"""Tables such as ``[lab.led.1]``, which ``--set`` can reach by their numbers."""
OneOrMore = Annotated[
    tuple[_Item, ...],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
]


def section_type(annotation: object) -> type[Settings] | None:
    """The settings class that a field holds, if it holds one."""
    if isinstance(annotation, type) and not get_args(annotation):
        return annotation if issubclass(annotation, Settings) else None
    return next(filter(None, map(section_type, get_args(annotation))), None)


def _explain(model: type[Settings], section: str, problem: Mapping[str, Any]) -> str:
    key = ".".join(part for part in problem["loc"] if isinstance(part, str) and "[" not in part)
    prefix = f"{section}." if section else ""
    if problem["type"] == "extra_forbidden":
        nearest = _nearest_key(key, list(model.dotted_keys()))
        for number in re.findall(r"\.\d+\.|(?<=^axes)\.\w+\.|(?<=^meters)\.\w+\.", key):
            nearest = nearest and nearest.replace(".1.", number)
        advice = f"Did you mean {prefix}{nearest}?" if nearest else "This section takes no keys."
        return f"Unknown key {prefix}{key}. {advice}"
    if problem["type"] == "missing":
        return f"{prefix}{key} is required. Add it to the bench file."
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "model_type":
        reason = f"it is a section; set one of its keys, as {prefix}{key}.KEY"
    elif isinstance(problem["input"], Mapping) and problem["type"] == "value_error":
        return str(reason)  # A rule across keys words its own message.
    return f"{prefix}{key} = {problem['input']!r:.60} cannot be used: {reason.rstrip('.')}."


def _nearest_key(key: str, valid: list[str]) -> str | None:
    def likeness(candidate: str) -> float:
        # The last part counts most, so that a right key in the wrong section is found.
        name, other = key.lower().rpartition(".")[2], candidate.rpartition(".")[2]
        whole = difflib.SequenceMatcher(None, key.lower(), candidate).ratio()
        return whole + 2 * difflib.SequenceMatcher(None, name, other).ratio() + (name in other)

    return max(valid, key=likeness, default=None)
