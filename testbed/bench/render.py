"""A bench as a TOML file: a template, a run folder's copy, or one that a job has chosen."""

import re
import textwrap
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit

from drivers.base.errors import InputError
from drivers.base.settings import Settings
from drivers.base.units import format_quantity, parse_quantity
from drivers.files.atomic import replacing
from testbed.bench.keys import flattened, unit_of
from testbed.bench.load import BUILT_IN, load_bench, sections_with_files
from testbed.bench.model import Bench

_ALWAYS_WRITTEN = ("frame", "waveform", "receiver")
_LONGEST_LIST, _WIDTH = 16, 100  # On one line.
_OPENING = """\
# A vlc-testbed bench. Run it with: vlc-testbed run THIS_FILE
# A quantity is a number in the unit that ends its key, or text such as "240 kHz".
"""
_LINK_KEYS = ["frame.scheme", "frame.modulation", "frame.code", "waveform.calibration_file"]
_FIRST_KEYS = {  # What first light needs, beside the keys that the built-in bench sets.
    "sim": [
        *_LINK_KEYS,
        *("frames", "frame.n_leds", "frame.n_photodiodes", "frame.chip_rate_hz"),
        *("waveform.bias_db", "receiver.estimator", "sim.led_bandwidth_hz", "sim.snr_db"),
    ],
    "audio": [*_LINK_KEYS, "audio.output_device", "audio.input_device", "audio.volume"],
    "virtual": ["virtual.generator", "virtual.scope"],
    "lab": [
        *("lab.generator.address", "lab.scope.address", "lab.led.1.reverse_voltage_v"),
        *("lab.led.1.peak_current_a", "lab.led.1.mean_current_a"),
    ],
    "gnuradio": [
        *_LINK_KEYS,
        *("gnuradio.play_address", "gnuradio.record_address", "gnuradio.sample_rate_hz"),
        "gnuradio.amplitude",
    ],
}
_SNAPSHOT_OPENING = """\
# The bench of this run folder, with every value spelled out. Varied keys stand as they were before
# the sweep changed them. This is a copy, to read and to run: editing it changes no result.
"""


def bench_template(name: str, *, every_key: bool = False) -> str:
    """The file that gives the same bench as a built-in name."""
    if name not in BUILT_IN:
        raise InputError(f"There is no built-in bench {name!r}. Choose from {', '.join(BUILT_IN)}.")
    bench = load_bench(name)
    own = {"lab": ["drive", "lab"], "virtual": ["drive", "lab", "virtual"]}.get(name, [name])
    sections = [*own, "frame", "waveform", "emulator", "receiver", "sim", "via"]
    if not every_key:
        return _short_template(name, bench, list(dict.fromkeys(sections)))
    values = bench.model_dump(warnings=False)
    del values["sim"]["ambient"]  # It applies only to real optics.
    keys = {key: value for key, value in values.items() if not isinstance(value, dict)}
    text = "".join(_section(bench, keys | {key: values[key] for key in sections}, (), ()))
    return f"{_OPENING}\n{text}"


def _short_template(name: str, bench: Bench, sections: list[str]) -> str:
    keys = {"format", "backend", *_FIRST_KEYS[name], *dict(flattened(BUILT_IN[name]))}
    lines = [f"# A vlc-testbed bench. `vlc-testbed init {name} --all` explains every key."]
    lines += _short_section(bench, "", keys)
    for section in sections:
        own = list(_short_tables(getattr(bench, section), section, keys))
        lines += [""] * bool(own and section in (sections[0], "frame", "sim")) + own
    return "\n".join([*lines, ""])


def _short_tables(table: Any, name: str, keys: Collection[str]) -> Iterator[str]:
    if isinstance(table, Settings) and (own := list(_short_section(table, f"{name}.", keys))):
        yield f"{f'[{name}]':24}  # {summary_of(type(table))}"
        yield from own
    for key, inner in dict(table).items() if isinstance(table, Settings | dict) else ():
        yield from _short_tables(inner, f"{name}.{key}", keys)


def _short_section(settings: Settings, prefix: str, keys: Collection[str]) -> Iterator[str]:
    """An empty key has no comment, so that its value can follow."""
    for key, value in settings:
        if prefix + key not in keys:
            continue
        meaning = " ".join((type(settings).model_fields[key].description or "").split())
        first = re.split(r"(?<=[^.]\.) ", meaning)[0]
        if value is None:
            yield f"# {key} ="
        else:
            yield f"{key} = {toml_value(key, value)}".ljust(24) + f"  # {first}"


def snapshot_as_toml(values: Mapping[str, Any]) -> str:
    """A bench's plain values as a file that gives the same bench."""
    keys = {key: value for key, value in values.items() if key in Bench.model_fields}
    return f"{_SNAPSHOT_OPENING}{tomlkit.dumps(_without_unset(keys))}"


def write_bench(bench: Bench, path: Path, *, opening: str, chosen: Collection[str]) -> None:
    """Every key of the sections that are in use. Those among ``chosen`` are marked."""
    folder = path.resolve().parent

    def from_folder(name: str) -> str:
        """A file beside the bench moves with it. Any other keeps its full path."""
        file = Path(name)
        return file.relative_to(folder).as_posix() if file.is_relative_to(folder) else name

    values = bench.model_dump(warnings=False)
    values |= sections_with_files(values, from_folder)
    in_use = {
        *_ALWAYS_WRITTEN,
        bench.backend,
        *bench.model_dump(exclude_defaults=True, warnings=False),
    }
    values = {k: v for k, v in values.items() if k in in_use or not isinstance(v, dict)}
    comment = "".join(f"# {line}\n" for line in opening.splitlines())
    with replacing(path) as scratch:
        text = "".join(_section(bench, values, (), chosen))
        scratch.write_text(f"{comment}\n{text}", encoding="utf-8")


def _section(
    settings: Settings, values: Mapping[str, Any], names: tuple[str, ...], chosen: Collection[str]
) -> Iterator[str]:
    if names:
        yield f"\n# {summary_of(type(settings))}\n[{'.'.join(names)}]\n"
    for key, value in values.items():
        description = type(settings).model_fields[key].description
        if not isinstance(value, dict) and (description or value is not None):
            yield f"# {' '.join(description.split())}\n" if description else ""
            mark = "  # tuned" if ".".join((*names, key)) in chosen else ""
            text = "" if value is None else _wrapped(value) or toml_value(key, value)
            yield f"{key} = {text}{mark}\n" if text else f"# {key} =\n"
    for key, table in values.items():
        inner = getattr(settings, key)
        if isinstance(inner, Settings):
            yield from _section(inner, table, (*names, key), chosen)
        elif isinstance(inner, dict) and all(isinstance(each, Settings) for each in inner.values()):
            for number, each in inner.items():
                yield from _section(each, table[number], (*names, key, number), chosen)
        elif isinstance(inner, dict):  # A table of the user's own keys.
            for name in reversed((*names, key)):
                table = {name: table}
            yield f"\n{tomlkit.dumps(_without_unset(table))}"


def _inline(value: Any) -> str:
    """On one line. Only as an array's item does tomlkit keep a list of tables so."""
    array = tomlkit.array()
    array.append(_without_unset(value))
    return array.as_string()[1:-1]


def _wrapped(value: Any, indent: str = "") -> str | None:
    """A long list of numbers over several lines, or a list of such lists. Otherwise ``None``."""
    if not isinstance(value, list | tuple) or not value:
        return None
    inner = indent + "    "
    if len(value) > _LONGEST_LIST and all(type(item) in (int, float) for item in value):
        lines = textwrap.wrap(" ".join(f"{item!r}," for item in value), _WIDTH - len(inner))
    elif all(rows := [_wrapped(row, inner) for row in value]):
        lines = [f"{row}," for row in rows]
    else:
        return None
    return "".join(["[\n", *(f"{inner}{line}\n" for line in lines), indent, "]"])


def _without_unset(value: Any) -> Any:
    """TOML has no null."""
    if isinstance(value, Mapping):
        return {key: _without_unset(each) for key, each in value.items() if each is not None}
    if text := _wrapped(value):
        return tomlkit.value(text)
    return list(map(_without_unset, value)) if isinstance(value, list | tuple) else value


def summary_of(section: type[Settings]) -> str:
    return (section.__doc__ or "").strip().partition("\n")[0].replace("``", "")


def toml_value(key: str, value: Any) -> str:
    """A value as it is best written under its key.

    >>> toml_value("chip_rate_hz", 15.36e6), toml_value("rolloff", 0.25)
    ('"15.36 MHz"', '0.25')
    """
    unit = unit_of(key)
    if unit and isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], float):
        (value,) = value
    if unit in ("Hz", "s", "A", "V") and isinstance(value, float):
        text = format_quantity(value, unit)
        value = text if parse_quantity(text, unit) == value else value
    return _inline(value)
