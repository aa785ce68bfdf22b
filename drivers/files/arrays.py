"""The samples and the rate among the variables of a MAT, NumPy or HDF5 file."""

import logging
import math
import re
from functools import partial
from pathlib import Path

import numpy as np

from drivers.base.errors import InputError
from drivers.files.array_readers import (
    UNIT_ATTRIBUTES,
    Arrays,
    array_reader,
    first_text,
    to_plain_unit,
)
from drivers.files.columns import Columns, recording_from
from drivers.files.labels import (
    SECONDS,
    VOLTS,
    are_iq_parts,
    check_real,
    means_samples,
    names_index,
    names_iq,
    names_time,
    plain_key,
    stated_rate_hz,
    states_iq,
    unit_scale,
)
from drivers.files.recording import Choices, RawChannel, Recording, complex_error, spectrum_error
from drivers.files.source import opened
from drivers.files.spool import transformed
from drivers.files.time_stamps import is_ramp
from drivers.signals import MAX_CHANNELS

FORMAT_KEY = "vlc_testbed_format"
FORMAT_VERSION = 1  # Of the waveforms that we write.

_CHANNEL = re.compile(r"(ch(an(nel)?)?|c|pd|led)\d+(data|v)?|[a-h]")
_GAIN_KEYS, _OFFSET_KEYS = ("yinc", "yincrement"), ("yorg", "yorigin")
_TIME_AXES = ("x", "horizontal", "time", "t", "dt")
_VAGUE_KEYS = ("rate", "ts", "interval", "spacing")  # Perhaps a code rate or a date.
_HEADER = re.compile(r"(?i)(meta(data)?|header|hdr|info|settings|attrs|attributes)[/.]$")
_LONGEST_SETTING = 16  # Beside a longer array, one this short is no record.

_log = logging.getLogger(__name__)


def read_arrays(path: Path) -> Arrays:
    """The numeric arrays, by the file's content, whatever its name.

    An NPY file's array is named ``data``. A field is ``variable.field``, and an HDF5 data set or
    attribute goes by its path.
    """
    with opened(path) as source:
        reader = array_reader(source.head())
        if reader is None:
            raise InputError(f"{path} is not a MAT, NPY, NPZ or HDF5 file. Save it as one.")
        return _numeric(reader(source))


def _texts_in(arrays: Arrays) -> dict[str, str]:
    return {n: " ".join(a.tolist()).strip() for n, a in arrays.items() if a.dtype.kind == "U"}


def _numeric(arrays: Arrays) -> Arrays:
    """Less the texts, but for a rate, which becomes a number."""
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind != "U"}
    for name, text in _texts_in(arrays).items():
        numeric |= _text_setting(name, text)
    return numeric


def _text_setting(name: str, text: str) -> Arrays:
    """A rate or an interval that is stored as text, such as ``"1 MSa/s"``."""
    found = re.fullmatch(r"(\d+(?:\.\d*)?(?:[eE][+-]?\d+)?) *(\S*)", text)
    if not found or not stated_rate_hz(_leaf(name), 1, found[2]):
        return {}
    if not found[2] and _leaf(name).lower() in _VAGUE_KEYS:
        return {}
    return {name: np.array(float(found[1]) * to_plain_unit(found[2]))}


def _unit_texts(arrays: Arrays) -> dict[str, str]:
    """The texts that state a unit, each with the word that says whose: "time" of ``time_unit``.

    A data set's own attribute is left out, since its reader has applied it.
    """
    found = {n: re.fullmatch(r"(.*)units?", plain_key(_leaf(n))) for n in _texts_in(arrays)}
    return {n: m[1] for n, m in found.items() if m and (m[1] or _scope(n)[:-1] not in arrays)}


def _has_own_unit(name: str, arrays: Arrays, unit: str) -> bool:
    has_attribute = any(f"{name}/{key}" in arrays for key in UNIT_ATTRIBUTES)
    return bool(has_attribute or unit_scale(_leaf(name), unit))


def _say_use(path: Path, name: str, unit: str, targets: list[str]) -> None:
    use = f"applied to {', '.join(targets)}" if targets else "not applied"
    _log.warning("%s has %s = %r, which is %s.", path, name, unit, use)


def _stated_volt_scales(path: Path, arrays: Arrays, names: list[str]) -> dict[str, list[float]]:
    """For the samples whose unit a text around them states: one scale, or one for each column."""
    scales: dict[str, list[float]] = {}
    owners, texts = _unit_texts(arrays), _texts_in(arrays)
    bare = [name for name in names if not _has_own_unit(name, arrays, VOLTS)]
    for key in sorted(owners, key=lambda key: (-len(_scope(key)), not owners[key])):  # Nearest.
        words = texts[key].replace(",", " ").split()
        stated = [scale for word in words if (scale := unit_scale(word, VOLTS))]
        named = [n for n in arrays if plain_key(_leaf(n)) == owners[key]]
        meant = named or (bare if means_samples(owners[key]) else [])
        free = [n for n in bare if n in meant and n not in scales and _describes(key, n)]
        targets = free if stated and all(map(str.isalpha, words)) else []  # Not "500 mV".
        scales |= dict.fromkeys(targets, stated)
        if set(stated) - {1}:
            _say_use(path, key, texts[key], targets)
    return scales


def _describes(setting: str, name: str) -> bool:
    """Whether a setting stands around an array, or in a header that does."""
    return f"{name}/".startswith(_HEADER.sub("", _scope(setting)))


def _in_stated_units(path: Path, arrays: Arrays, choices: Choices) -> Arrays:
    """The times and intervals in seconds, where a text beside them names them and their unit."""
    scales: dict[str, tuple[str, float]] = {}
    for name, owner in _unit_texts(arrays).items():
        unit = first_text(arrays[name][:1])
        if unit.isalpha() and unit_scale(unit, VOLTS):  # Those wait for the choice of samples.
            continue
        beside = [n for n in arrays if _scope(n) == _scope(name)]
        named = [n for n in beside if plain_key(_leaf(n)) == owner]
        meant = named or (beside if owner in _TIME_AXES else [])
        to_s = unit_scale(unit, SECONDS) or 0
        times = [n for n in meant if to_s and _is_bare_time(n, arrays)]
        for time in times:
            other, other_to_s = scales.setdefault(time, (name, to_s))
            if other_to_s != to_s and not choices.rate_hz:
                raise InputError(
                    f"{other} and {name} in {path} give {time} different units. "
                    "Give the rate with --rate."
                )
        if to_plain_unit(unit) != 1:
            _say_use(path, name, unit, times)
    return {
        time: transformed(partial(np.multiply, to_s), arrays[time].ravel())
        for time, (_, to_s) in scales.items()
        if to_s != 1
    }


def _check_kind(path: Path, settings: dict[str, str], names: list[str], choices: Choices) -> None:
    """Refuse a spectrum or I/Q pairs, by the settings around the samples or in a header."""
    stated: list[str] = []
    remarks = list(names)
    for key, text in settings.items():
        is_theirs = any(_describes(key, name) for name in names)
        is_axis = re.fullmatch("(x|horizontal)units?", plain_key(_leaf(key)))
        if is_theirs and is_axis and unit_scale(text, "(?i:hz|hertz)"):
            raise spectrum_error(path)
        if states_iq(_leaf(key), text):
            (stated if is_theirs else remarks).append(f"{key} = {text}")
    check_real(path, stated, [*remarks, *settings.values()], choices)


def _is_bare_time(name: str, arrays: Arrays) -> bool:
    """An interval or time stamps, with no unit in the name or in an attribute."""
    array, leaf = arrays[name], _leaf(name)
    if _has_own_unit(name, arrays, SECONDS) or array.dtype.kind == "U":
        return False
    is_interval = _is_scalar(name, array) and stated_rate_hz(leaf, 1, "s")
    return bool(is_interval or _is_time(name, np.squeeze(array)))


def array_recording(path: Path, stored: Arrays, choices: Choices) -> Recording:
    texts, arrays = _texts_in(stored), _numeric(stored) | _in_stated_units(path, stored, choices)
    scalars = {n: float(array.real.flat[0]) for n, array in arrays.items() if _is_scalar(n, array)}
    versions = [value for name, value in scalars.items() if _leaf(name) == FORMAT_KEY]
    check_version(path, max(versions, default=FORMAT_VERSION))
    records = {name: np.squeeze(array) for name, array in arrays.items() if name not in scalars}
    times = [n for n, array in records.items() if n not in choices.variables and _is_time(n, array)]
    indices = [n for n, array in records.items() if names_index(_leaf(n)) and _is_ramp(array)]
    unused = {*times, *indices} - set(choices.variables)
    names = _chosen(path, {n: a for n, a in records.items() if n not in unused}, choices)
    _check_kind(path, {n: f"{value:g}" for n, value in scalars.items()} | texts, names, choices)
    stated, traces, volt_scales = _stated_volt_scales(path, stored, names), [], []
    for name in names:
        traces += (own := _traces(path, name, records[name], scalars))
        scales = stated.get(name, [1.0])
        volt_scales += scales * len(own) if len(scales) == 1 else scales
    stamps = [
        RawChannel(_leaf(n), records[n]) for n in times if len(records[n]) == len(traces[0].raw)
    ]
    columns = Columns(
        path=path,
        format="arrays",
        traces=[*stamps, *traces],
        place=lambda row: f"{path}, sample {row + 1}",
        stated_rate_hz=None if choices.rate_hz else _common_rate_hz(path, scalars, names),
        volt_scales=volt_scales,
        n_times=len(stamps) if stamps or versions or records[names[0]].ndim == 1 else None,
        unit="FS" if versions else "V",
    )
    return recording_from(columns, choices)


def check_version(path: Path, version: object, known: int = FORMAT_VERSION) -> None:
    if version != known:
        raise InputError(
            f"{path} is in format {version} of vlc-testbed, and this version reads format "
            f"{known}. Update vlc-testbed."
        )


def _leaf(name: str) -> str:
    return re.split(r"[/.]", name)[-1]


def _is_scalar(name: str, array: np.ndarray) -> bool:
    """A rate or an interval may be repeated for each channel."""
    is_rate = array.size <= MAX_CHANNELS and stated_rate_hz(_leaf(name), 1)
    return array.size == 1 or bool(is_rate and array.size and np.all(array == array.flat[0]))


def _is_ramp(array: np.ndarray) -> bool:
    return array.ndim == 1 and not np.iscomplexobj(array) and is_ramp(array)


def _is_time(name: str, array: np.ndarray) -> bool:
    """Its name is not enough: ``x`` and ``time_signal`` often hold samples."""
    return names_time(_leaf(name)) and _is_ramp(array)


def _chosen(path: Path, records: Arrays, choices: Choices) -> list[str]:
    listing = ", ".join(f"{name} {array.shape}" for name, array in list(records.items())[:20])
    names = [name.strip("/") for name in choices.variables]
    for name in names:
        if name not in records:
            raise InputError(
                f"{path} has no array of samples named {name!r}. Give --variable one of: "
                f"{listing or 'it has none'}."
            )
    if names:
        return names
    if not records:
        raise InputError(f"{path} holds no numeric array of samples. Save them as a plain array.")
    names = [name for name in records if records[name].size > _LONGEST_SETTING] or list(records)
    if len(names) == 1 and names_iq(_leaf(names[0])):
        raise complex_error(
            f"By its name, {names[0]} in {path}", "If not, name it with --variable."
        )
    if len(names) == 2 and are_iq_parts([_leaf(name) for name in names]):
        raise complex_error(path, f"If one part is the signal, name it with --variable: {listing}.")
    are_channels = all(_CHANNEL.fullmatch(plain_key(_leaf(name))) for name in names)
    if len(names) > 1 and not (are_channels and len({records[n].shape for n in names}) == 1):
        raise InputError(
            f"{path} holds several arrays: {listing}. Name the samples with --variable."
        )
    return sorted(names, key=lambda name: (len(name), name))


def _traces(
    path: Path, name: str, array: np.ndarray, scalars: dict[str, float]
) -> list[RawChannel]:
    if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > MAX_CHANNELS):
        raise InputError(
            f"{name} in {path} has the shape {array.shape}, which is not samples by channels. "
            "Name another array with --variable."
        )
    if np.iscomplexobj(array):
        raise complex_error(
            f"{name} in {path}", "Save the real signal, or name it with --variable."
        )
    near = {plain_key(_leaf(key)): value for key, value in _nearest(scalars, name)[::-1]}
    is_coded = array.dtype.kind in "iu"
    gain = next((near[key] for key in _GAIN_KEYS if key in near and is_coded), 1.0)
    offset = next((near[key] for key in _OFFSET_KEYS if key in near and is_coded), 0.0)
    if array.ndim == 1:
        return [RawChannel(name, array, gain, offset)]
    rows = array.T if array.shape[0] >= array.shape[1] else array
    return [RawChannel(f"column {n}", row, gain, offset) for n, row in enumerate(rows, 1)]


def _scope(name: str) -> str:
    return name.removesuffix(_leaf(name))


def _nearest(scalars: dict[str, float], name: str) -> list[tuple[str, float]]:
    """An array's own attributes, then those of each group around it."""
    around = [pair for pair in scalars.items() if f"{name}/".startswith(_scope(pair[0]))]
    return sorted(around, key=lambda pair: -len(_scope(pair[0])))


def _common_rate_hz(path: Path, scalars: dict[str, float], names: list[str]) -> float | None:
    first, *others = (_stated_rate_hz(path, scalars, name) for name in names)
    if first and not all(math.isclose(hz or first, first, rel_tol=1e-5) for hz in others):
        raise InputError(
            f"The arrays {', '.join(names)} of {path} differ in rate. Choose one with --variable."
        )
    return first


def _stated_rate_hz(path: Path, scalars: dict[str, float], name: str) -> float | None:
    for pairs in (_nearest(scalars, name), list(scalars.items())):
        rates = {key: hz for key, value in pairs if (hz := stated_rate_hz(_leaf(key), value))}
        if not rates:
            continue
        first = next(iter(rates.values()))
        if not all(math.isclose(hz, first, rel_tol=1e-5) for hz in rates.values()):
            listing = ", ".join(f"{key} gives {hz:.9g} Hz" for key, hz in rates.items())
            raise InputError(f"{path} has several rates: {listing}. Choose one with --rate.")
        return first
    return None
