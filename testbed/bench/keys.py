"""Dotted keys, and their values as a command line writes them: one, a list or a range."""

import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

from drivers.base.errors import InputError
from drivers.base.units import format_quantity, parse_quantity
from testbed.bench.plugins import with_objects_named

MAX_POINTS = 100_000  # Of a sweep. More is a mistyped step, and is refused before it fills memory.
_UNITS = {
    "hz": "Hz",
    "s": "s",
    "a": "A",
    "v": "V",
    "vpp": "Vpp",
    "m": "m",
    "ohm": "ohm",
    "db": "dB",
    "ppm": "ppm",
}
_PLAIN_UNITS = ("cm", "mm", "um", "nm", "deg")  # Of a rail or a wheel. They take no prefix.
_PREFIXED_UNITS = ("Hz", "s", "A", "V", "Vpp", "ohm")  # Metres take one, but are shown without.
_RANGE = re.compile(r"[-+\N{MINUS SIGN}]?\.?\d[^:/\\]*(:[^:/\\]*)+")
_ROUNDING = Decimal("1e-9")  # Of a step, so that a factor such as x3.16227766 reaches its stop.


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


def axes_of(table: Any) -> Any:
    """Each dotted key's values. Anything but a table is left for its model to refuse."""
    if not isinstance(table, Mapping):
        return table
    return {key: axis_values(key, given) for key, given in flattened(table)}


def axis_values(key: str, given: Any) -> list[Any]:
    """Text is read as ``--vary`` reads it. A list is taken as it is.

    >>> axis_values("drive.bias_a", "0.1 A:100 mA:0.3 A")
    [0.1, 0.2, 0.3]
    >>> axis_values("frames", "1:x4:20, 50"), axis_values("drive.bias_a", "[1, 2], 3 mA")
    ([1, 4, 16, 50], [[1, 2], '3 mA'])
    """
    values: list[Any] = []
    for value in _parsed(key, given) if isinstance(given, str) else _listed(given):
        values.append(_plain(value))
        if len(values) > MAX_POINTS:
            raise InputError(f"{key} has more than {MAX_POINTS:,} values. Take larger steps.")
    if not values:
        raise InputError(f"{key} has no values. Give some, as in 0,5,10 or 0:5:10.")
    return with_objects_named(key, values)


def unit_of(key: str) -> str:
    stem, _, ending = key.rpartition("_")
    return _UNITS.get(ending, "") if stem and "_per_" not in key else ""


def with_unit(key: str, value: Any, digits: int = 12) -> str | None:
    """A number, or a list of them, in its key's unit. ``None`` for all else.

    >>> with_unit("frame.chip_rate_hz", 1e7), with_unit("drive.bias_a", [0.06, 0.1])
    ('10 MHz', '[60 mA, 100 mA]')
    >>> with_unit("distance_cm", 5), with_unit("sim.snr_db", None), with_unit("frames", 5)
    ('5 cm', None, None)
    """
    unit = _any_unit_of(key)
    if isinstance(value, list | tuple):
        texts = [text for each in value if (text := with_unit(key, each, digits))]
        return f"[{', '.join(texts)}]" if 0 < len(texts) == len(value) else None
    if not (unit and is_number(value) and abs(value) < 1e300):  # Refusals show NaN and worse.
        return None
    if unit in _PREFIXED_UNITS:
        return format_quantity(value, unit, digits)
    return f"{value:.{digits}g} {unit}"


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _any_unit_of(key: str) -> str:
    """Also one that takes no prefix."""
    plain = (unit for unit in _PLAIN_UNITS if key.endswith(f"_{unit}") and "_per_" not in key)
    return unit_of(key) or next(plain, "")


def _listed(given: Any) -> Iterable[Any]:
    return given if isinstance(given, Iterable) and not callable(given) else [given]


def _plain(value: Any) -> Any:
    """Python's callers bring NumPy's numbers, and paths."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _parsed(key: str, text: str) -> Iterator[Any]:
    for item in map(str.strip, _split(text)):
        if not item:
            raise InputError(f"{key}={text:.60} has an empty value. Write it as in 0,5,10.")
        if _RANGE.fullmatch(item):
            yield from _range(key, item)
        else:
            yield parse_value(item)


def _split(text: str) -> Iterator[str]:
    """At the commas outside quotes and brackets."""
    depth = start = 0
    for token in re.finditer(r"""(?<!\w)(?:"(?:\\.|[^"\\])*"|'[^']*')|[][{},]""", text):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0] == "," and depth <= 0:
            yield text[start : token.start()]
            start = token.end()
    yield text[start:]


def _range(key: str, text: str) -> Iterator[float]:
    """Decimal arithmetic, so that 0.1:0.1:0.3 ends on the same 0.3 that a list would hold."""
    try:
        start, step, stop, is_factor = _ends(key, text)
        if is_factor and not (start * stop > 0 and step > 0 and step != 1):
            raise ValueError("a factor is above 0 and not 1, and cannot reach or cross 0")
        if not step:
            raise ValueError("its step is 0")
        n_steps = (stop / start).ln() / step.ln() if is_factor else (stop - start) / step
        if n_steps < 0:
            raise ValueError("its step leads away from its stop")
    except (ValueError, ArithmeticError) as error:
        raise InputError(
            f"The range {key}={text:.60} cannot be used: {error}. Write START:STEP:STOP as in "
            "0:5:20, or START:xFACTOR:STOP as in 1:x2:16. Put text in double quotes."
        ) from error
    is_whole = not re.search(r"[^-+\d\s:x]", text)
    for index in range(min(int(n_steps + _ROUNDING), MAX_POINTS) + 1):
        value = start * step**index if is_factor else start + index * step
        value = stop if abs(n_steps - index) < _ROUNDING else value
        yield int(value) if is_whole else float(value)


def _ends(key: str, text: str) -> tuple[Decimal, Decimal, Decimal, bool]:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) != 3:
        raise ValueError(f"it has {len(parts)} parts")
    is_factor = parts[1].startswith("x")
    parts[1], unit = parts[1].removeprefix("x"), _any_unit_of(key)
    prefixes = unit not in ("dB", "ppm", *_PLAIN_UNITS)
    numbers = [
        Decimal(part if part.isdecimal() else repr(parse_quantity(part, unit, prefixes=prefixes)))
        for part in parts
    ]
    if not all(number.is_finite() for number in numbers):
        raise ValueError("a number is too large")
    start, step, stop = numbers
    sizes = [parts[i] for i in ((0, 2) if is_factor else (0, 1, 2)) if numbers[i]]
    bare = [size for size in sizes if size[-1] in "0123456789."]
    if bare and not all(re.fullmatch(rf".*[\d.]\s*({unit})?", size) for size in sizes):
        # In 10:10:50 mA, the first two would be amperes.
        raise ValueError("give each of its numbers the unit, or none")
    return start, step, stop, is_factor
