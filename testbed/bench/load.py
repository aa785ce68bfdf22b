"""From a built-in name or a TOML file, and overrides, to a ``Bench``."""

import json
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from drivers.base.errors import InputError
from drivers.files.source import read_text
from drivers.safety.outputs import STILL_ON
from sim_backend.backend import check_measured
from sim_backend.optics.optics import steady_optics
from testbed.bench.assemble import request_for
from testbed.bench.keys import axes_of, flattened, look_up, parse_value
from testbed.bench.model import BOTH_SWINGS, Bench
from testbed.bench.plugins import given_keys, with_scheme_bound

_VIRTUAL_LED = {
    "peak_current_a": 0.15,
    "mean_current_a": 0.1,
    "reverse_voltage_v": 5.0,
    "wiring": "bias-tee",
    "forward_v": 3.0,
    "series_ohm": 0.0,
}
_PHOTODIODE = {"termination_ohm": 1e6, "saturation_v": 5.0}

# As their differences from the defaults.
BUILT_IN: dict[str, dict[str, Any]] = {
    "sim": {},
    "virtual": {
        "backend": "virtual",
        "drive": {"bias_a": 0.06, "swing_a": 0.06},
        "lab": {
            "timeout_s": 10.0,
            "ramp_s": 0.0,
            "led": {"1": _VIRTUAL_LED, "2": _VIRTUAL_LED},
            "photodiode": {"1": _PHOTODIODE, "2": _PHOTODIODE},
        },
    },
    # A gentle start. It does not run until the addresses and the LED's limits are filled in.
    "lab": {
        "backend": "lab",
        "frame": {
            "modulation": "qpsk",
            "n_leds": 1,
            "n_photodiodes": 1,
            "chip_rate_hz": 1e6,
            "n_doppler": 32,
        },
        "waveform": {"bias_db": 10.0},
        "drive": {"bias_a": 0.008, "swing_a": 0.005},
        "lab": {
            "led": {"1": {"wiring": "resistor", "forward_v": 3.0, "series_ohm": 100.0}},
            "photodiode": {"1": _PHOTODIODE},
        },
        "sim": {"gain_v_per_a": 50.0, "noise_v_per_rthz": 2e-6, "coupling_hz": 0.0},
    },
    "audio": {
        "backend": "audio",
        "frames": 20,
        "frame": {
            "modulation": "16qam",
            "n_leds": 1,
            "n_photodiodes": 1,
            "chip_rate_hz": 32e3,  # The band ends at 20 kHz, which a 44.1 kHz card still passes.
            "n_delay": 128,
            "n_doppler": 32,
            "n_pilots": 2,
        },
        "waveform": {"bias_db": 13.4, "lead_in_s": 0.3, "tail_s": 0.2},  # 0.22 of full scale, RMS.
        # So that backend = "sim" stands in for a sound card with an LED.
        "sim": {
            "led_bandwidth_hz": 15e3,
            "echo_share": 0.0,
            "coupling_hz": 20.0,
            "noise_v_per_rthz": 2e-6,
            "max_delay_s": 0.2,
            "adc_bits": 16,
        },
    },
    "gnuradio": {
        "backend": "gnuradio",
        "frame": {
            "modulation": "16qam",
            "n_leds": 1,
            "n_photodiodes": 1,
            "chip_rate_hz": 250e3,  # A quarter of the rate, where a USRP's filters are flat.
            "n_doppler": 32,
        },
        "waveform": {"bias_db": 10.0, "lead_in_s": 0.02},  # A bias from the output settles.
    },
}

BenchSource: TypeAlias = Bench | str | os.PathLike[str]

SECTIONS_WITH_FILES = ("sim", "waveform", "play")

_MAX_FILE_BYTES = 4 << 20  # Far above any bench, so a capture given by mistake is not read.
_OTHER_SWING = {"drive.swing_a": "swing_vpp", "drive.swing_vpp": "swing_a"}
_SOURCE_KEYS = {
    "generators": ("address", "driver"),
    "led": ("wiring", "bias_from", "generator", "generator_channel", "supply", "supply_channel"),
}


def load_bench(source: BenchSource = "sim", overrides: Mapping[str, Any] | None = None) -> Bench:
    """Read a bench, and check it with its overrides applied.

    Args:
        source: A built-in name, the path of a bench file, or a ``Bench`` to start from.
        overrides: Values by dotted key, as ``--set`` gives them. A plug-in may be an object.

    >>> load_bench("audio", {"frame.chip_rate_hz": "24 kHz"}).frame.chip_rate_hz
    24000.0
    """
    return _checked(*unchecked_values(source, overrides))


def resolve(bench: BenchSource, **overrides: object) -> Bench:
    """The bench with those of the keys that were given. A plug-in's key goes by its kind."""
    return load_bench(bench, given_keys(**overrides))


def load_sweep(
    source: BenchSource, overrides: Mapping[str, Any], **axes: Mapping[str, Any] | None
) -> Bench:
    """A bench with axes added to its ``vary`` and ``manual``. It may lack keys that they supply."""
    values, folder = unchecked_values(source, overrides)
    _check_one_swing(overrides, *filter(None, axes.values()))
    for kind, added in axes.items():
        table = axes_of(look_up(values, f"sweep.{kind}") or {})
        if added and isinstance(table, dict):
            assign(values, f"sweep.{kind}", None)
            values["sweep"][kind] = table | axes_of(added)
    values = _anchored(values, Path())
    try:
        return _checked(values, folder)
    except InputError:
        for kind in axes:
            table = axes_of(look_up(values, f"sweep.{kind}"))
            for key, listed in table.items() if isinstance(table, dict) else ():
                if is_bench_key(key):
                    assign(values, key, listed[0])
        return _checked(values, folder)


def is_bench_key(key: str) -> bool:
    """The two tables' bare names stay free for a manual axis."""
    return "." in key or (key in Bench.model_fields and key not in ("axes", "meters"))


def load_wiring(source: BenchSource, overrides: Mapping[str, Any] | None = None) -> Bench:
    """Only what names the devices, so that a mistake elsewhere cannot keep an LED on."""
    try:
        values, folder = unchecked_values(source, overrides)
        wiring = _only(values, "backend", "lab", "plugins")
        if values.get("backend") == "audio":
            wiring["audio"] = _only(values.get("audio", {}), "output_device")
        if values.get("backend") == "gnuradio":
            wiring["gnuradio"] = _only(values.get("gnuradio", {}), "play_address", "timeout_s")
        lab = wiring["lab"] = _only(
            wiring.get("lab", {}), "visa", "timeout_s", "generator", *_SOURCE_KEYS
        )
        for name, keys in _SOURCE_KEYS.items():
            if isinstance(lab, dict) and isinstance(lab.get(name), dict):
                lab[name] = {number: _only(table, *keys) for number, table in lab[name].items()}
        return _checked(wiring, folder)
    except InputError as error:
        raise InputError(f"{STILL_ON}, since the bench cannot be read. {error}") from error


def _only(table: Any, *keys: str) -> Any:
    return {key: table[key] for key in keys if key in table} if isinstance(table, dict) else table


def unchecked_values(
    source: BenchSource, overrides: Mapping[str, Any] | None
) -> tuple[dict[str, Any], Path | None]:
    """A bench's tables and its file's folder. Nothing that they name is read or imported."""
    if isinstance(source, Bench):
        values, folder = source.model_dump(exclude_unset=True, warnings=False), source._folder
    elif isinstance(source, str) and source in BUILT_IN:
        values, folder = json.loads(json.dumps(BUILT_IN[source])), None  # Shares no table.
    elif not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The bench comes first: a name, a file or a Bench, not a {type(source).__name__}."
        )
    else:
        folder = Path(source).resolve().parent
        values = _anchored(_read_file(Path(source)), folder)
    overrides = overrides or {}
    if not (isinstance(overrides, Mapping) and all(isinstance(key, str) for key in overrides)):
        raise InputError('overrides takes values by dotted key, as in {"frame.n_leds": 1}.')
    _check_one_swing(overrides)
    for key, value in overrides.items():
        assign(values, key, value)
    return _anchored(values, Path()), folder


def _check_one_swing(*layers: Mapping[str, Any]) -> None:
    """An override replaces the file's swing, whichever way each gives it, but not another's."""
    given = {key for layer in layers for key, value in flattened(layer) if value is not None}
    if given >= _OTHER_SWING.keys():
        raise InputError(BOTH_SWINGS)


def _anchored(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With each relative path, in a section or among its varied values, taken from ``folder``."""

    def anchored(key: str, value: Any) -> Any:
        if key.partition(".")[0] not in SECTIONS_WITH_FILES:
            return value
        return with_files(value, lambda name: str((folder / name).absolute()), key)

    values = {key: anchored(key, value) for key, value in values.items()}
    for kind in ("vary", "manual"):
        if isinstance(table := look_up(values, f"sweep.{kind}"), dict):
            with suppress(InputError):  # An override may yet mend it. If not, the checks refuse it.
                axes = {key: anchored(key, listed) for key, listed in axes_of(table).items()}
                values["sweep"] = values["sweep"] | {kind: axes}
    return values


def with_files(values: Any, change: Callable[[str], str], key: str = "") -> Any:
    """A copy in which every file's name has gone through ``change``.

    >>> with_files({"led": {"1": {"s21_file": "a", "light_column": "b"}}}, str.upper)
    {'led': {'1': {'s21_file': 'A', 'light_column': 'b'}}}
    """
    if isinstance(values, dict):
        return {name: with_files(value, change, str(name)) for name, value in values.items()}
    if isinstance(values, list | tuple):
        return [with_files(value, change, key) for value in values]
    is_file = key.endswith(("_file", "_files")) or key.rpartition(".")[2] == "calibration"
    return change(values) if is_file and isinstance(values, str) else values


def sections_with_files(values: Mapping[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """Of a whole bench, the sections that may name files, as ``with_files`` gives them."""
    return {name: with_files(values.get(name, {}), change) for name in SECTIONS_WITH_FILES}


def _checked(values: dict[str, Any], folder: Path | None) -> Bench:
    bench = Bench.parse(with_scheme_bound(values, folder))
    bench._folder = folder
    if bench.backend == "virtual":
        _check_virtual_optics(bench)
    return bench


def _check_virtual_optics(bench: Bench) -> None:
    """Now, since a virtual instrument that met the fault later could only hang up."""
    sim, lab = bench.sim, bench.lab
    if (sim.led or sim.photodiode or sim.shadow) and lab.led and lab.photodiode:
        optics = steady_optics(sim, len(lab.led), len(lab.photodiode))
        check_measured(optics, request_for(bench))
        optics.paths()


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split ``KEY=VALUE``. The value is TOML, or else a bare word.

    >>> parse_assignment("frame.n_leds=2"), parse_assignment("frame.modulation = 16qam")
    (('frame.n_leds', 2), ('frame.modulation', '16qam'))
    """
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {text!r} is not KEY=VALUE. Write it as --set frame.n_leds=1.")
    return key, parse_value(value)


def assign(values: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in nested tables."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            assign(values, f"{key}.{name}", inner)
        return
    *sections, name = key.split(".")
    for section in sections:
        if values.get(section) is None:
            values[section] = {}
        values = values[section]
        if not isinstance(values, dict):
            raise InputError(f"Cannot set {key}: {section} is a value, not a section.")
    values[name] = value
    if key in _OTHER_SWING and value is not None:
        values.pop(_OTHER_SWING[key], None)


def _read_file(path: Path) -> dict[str, Any]:
    if not os.path.exists(path):  # noqa: PTH110  (Path.exists raises on a name that is too long)
        raise InputError(
            f"There is no bench file {str(path)!r}. Give a file's path, or a built-in bench: "
            f"{', '.join(BUILT_IN)}. `vlc-testbed init` prints a file to start from."
        )
    text = read_text(path, max_bytes=_MAX_FILE_BYTES)
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}.{_quote_line(text, str(error))}\n"
            'Write KEY = VALUE, with words and units in straight quotes, as in "32 kHz".'
        ) from error
    if not values:
        raise InputError(
            f"{path} holds no settings. `vlc-testbed init` prints a file to start from."
        )
    return values


def _quote_line(text: str, message: str) -> str:
    match = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(match[1]) - 1] if match else ""
    return f"\n    {line:.100}" if line else ""
