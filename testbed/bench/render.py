"""A bench as a commented TOML file."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from drivers.base.errors import InputError
from drivers.base.settings import Settings
from drivers.base.units import format_quantity, parse_quantity
from testbed.bench.builtin import BUILT_IN
from testbed.bench.load import load_bench

_UNITS = {"_hz": "Hz", "_s": "s", "_a": "A", "_v": "V"}
_ONLY_WITH_REAL_OPTICS = {"sim.ambient"}
_OPENING = """\
# A vlc-testbed bench. Run it with: vlc-testbed run THIS_FILE
# A quantity is a number in the unit that ends its key, or text such as "240 kHz".
"""
_SNAPSHOT_OPENING = """\
# The bench of this run folder, with every value spelled out. Varied keys stand as they were before
# the sweep changed them. This is a copy, to read and to run: editing it changes no result.
"""


def bench_template(name: str) -> str:
    """The file that gives the same bench as a built-in name."""
    if name not in BUILT_IN:
        raise InputError(f"There is no built-in bench {name!r}. Choose from {', '.join(BUILT_IN)}.")
    bench = load_bench(name)
    own = {"lab": ["drive", "lab"], "virtual": ["drive", "lab", "virtual"]}.get(name, [name])
    sections = dict.fromkeys([*own, "frame", "waveform", "emulator", "receiver", "sim", "via"])
    tables = [table for section in sections for table in _tables(section, getattr(bench, section))]
    return "\n".join([_OPENING, _keys(bench), *tables])


def snapshot_as_toml(values: Mapping[str, Any]) -> str:
    """A bench's plain values as a file that gives the same bench."""
    return f"{_SNAPSHOT_OPENING}{_plain_table(values, ())}"


def _plain_table(values: Mapping[str, Any], names: tuple[str, ...]) -> str:
    tables = {key: value for key, value in values.items() if isinstance(value, Mapping)}
    lines = [f"\n[{'.'.join(map(_plain_key, names))}]\n"] if names else []
    lines += [f"{_pair(k, v)}\n" for k, v in values.items() if k not in tables and v is not None]
    return "".join(
        [*lines, *(_plain_table(t, (*names, k)) for k, t in tables.items() if t or names)]
    )


def _pair(key: str, value: Any) -> str:
    return f"{_plain_key(key)} = {_plain_value(value)}"


def _plain_key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _plain_value(key)


def _plain_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(_pair(k, v) for k, v in value.items() if v is not None)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_plain_value, value))}]"
    if isinstance(value, float):
        return str(value)  # TOML spells inf and nan as Python does.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _tables(name: str, settings: Settings) -> Iterator[str]:
    yield f"# {summary_of(type(settings))}\n[{name}]\n{_keys(settings)}"
    for key, value in settings:
        if isinstance(value, Settings) and f"{name}.{key}" not in _ONLY_WITH_REAL_OPTICS:
            yield from _tables(f"{name}.{key}", value)
        for number, table in value.items() if isinstance(value, dict) else ():
            yield from _tables(f"{name}.{key}.{number}", table)


def summary_of(section: type[Settings]) -> str:
    return (section.__doc__ or "").strip().partition("\n")[0].replace("``", "")


def toml_value(key: str, value: Any) -> str:
    """A value as it is best written under its key.

    >>> toml_value("chip_rate_hz", 15.36e6), toml_value("rolloff", 0.25)
    ('"15.36 MHz"', '0.25')
    """
    if isinstance(value, tuple) and len(value) == 1:
        (value,) = value
    unit = next((unit for ending, unit in _UNITS.items() if key.endswith(ending)), None)
    if unit and isinstance(value, float) and "_per_" not in key:
        text = format_quantity(value, unit)
        value = text if parse_quantity(text, unit) == value else value
    return json.dumps(value)


def _keys(settings: Settings) -> str:
    lines = []
    for key, field in type(settings).model_fields.items():
        value = getattr(settings, key)
        if field.description and not isinstance(value, dict):
            lines.append(f"# {' '.join(field.description.split())}")
            lines.append(f"# {key} =" if value is None else f"{key} = {toml_value(key, value)}")
    return "\n".join(lines) + "\n"
