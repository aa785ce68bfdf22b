"""MAT, NumPy and HDF5 files: their numeric variables, and the samples and the rate among those.

Nothing is ever unpickled.
"""

import io
import logging
import math
import re
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from drivers.base.errors import InputError
from drivers.base.plugins import import_extra
from drivers.files.columns import (
    SECONDS,
    VOLTS,
    Columns,
    are_iq_parts,
    check_real,
    names_index,
    names_iq,
    names_time,
    plain_key,
    recording_from,
    stated_rate_hz,
    states_iq,
    unit_scale,
)
from drivers.files.mat import LONGEST_TEXT, is_mat4, read_mat4, read_mat5, text_of
from drivers.files.recording import Choices, RawChannel, Recording, complex_error
from drivers.files.source import SourceFile, check_count, cut_short, opened, read_array
from drivers.files.spool import WINDOW_BYTES, spooled, transformed
from drivers.files.time_stamps import is_ramp
from drivers.signals import MAX_CHANNELS

Arrays: TypeAlias = dict[str, NDArray[Any]]

_NPY, _HDF5 = b"\x93NUMPY", b"\x89HDF\r\n\x1a\n"
_NUMERIC = "iufc"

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


def array_reader(head: bytes) -> Callable[[SourceFile], Arrays] | None:
    """The reader for a file that begins so. It gives short texts too."""
    if head.startswith(_NPY):
        return _read_npy
    if head.startswith(b"PK\x03\x04"):
        return _read_npz
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return _read_hdf5
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return read_mat5
    return read_mat4 if is_mat4(head) else None


def _read_npy(source: SourceFile) -> Arrays:
    """Arrays may follow one another, as repeated ``numpy.save`` calls leave them."""
    arrays: Arrays = {}
    with source.for_library() as file:
        while (start := file.tell()) < source.size:
            if source.bytes_at(start, min(len(_NPY), source.size - start)) != _NPY:
                source.check_used(start, source.size)
            file.seek(start)
            name = f"data{len(arrays) + 1}" if start else "data"
            arrays |= _fields(name, _npy_array(source.path, file, source.size - start))
    return arrays


def _read_npz(source: SourceFile) -> Arrays:
    arrays: Arrays = {}
    with source.for_library() as zipped, zipfile.ZipFile(zipped) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                f"{source.path} is a ZIP archive or a workbook, with no NumPy array. "
                "Unpack it, or save the sheet as CSV."
            )
        check_count(source.path, sum(member.file_size for member in members) // 8)
        for member in members:
            with archive.open(member) as file:
                array = _npy_array(source.path, file, member.file_size)
                source.check_used(file.tell(), member.file_size)
            arrays |= _fields(member.filename.removesuffix(".npy"), array)
    return arrays


def _npy_array(path: Path, file: IO[bytes], n_bytes: int) -> NDArray[Any]:
    """Empty if it holds objects, which only unpickling could read."""
    formats: Any = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    size_field = file.read(2 if is_first else 4)
    header = io.BytesIO(size_field + file.read(min(int.from_bytes(size_field, "little"), 1 << 16)))
    read_header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):
        shape, is_fortran, dtype = read_header(header)
    if dtype.hasobject:
        file.seek(0, io.SEEK_END)
        return np.empty(0)
    wanted = math.prod(shape) * dtype.itemsize
    if not 0 <= wanted <= n_bytes:
        raise cut_short(path, f"{wanted} bytes", n_bytes)
    check_count(path, math.prod(shape))
    return read_array(path, file, math.prod(shape), dtype).reshape(
        shape, order="F" if is_fortran else "C"
    )


def _fields(name: str, array: NDArray[Any]) -> Arrays:
    named = {f"{name}.{field}": array[field] for field in array.dtype.names or ()} or {name: array}
    kept: Arrays = {}
    for key, part in named.items():
        if part.dtype.kind in _NUMERIC and part.size:
            kept[key] = part
        elif part.dtype.kind == "b" and part.size == 1:
            kept[key] = np.array([str(part.item())])
        elif part.dtype.kind in "SU" and 0 < part.nbytes <= 4 * LONGEST_TEXT:
            kept[key] = _texts(part)
    return kept


def _read_hdf5(source: SourceFile) -> Arrays:
    h5py = import_extra("h5py", "files")
    is_matlab = source.head().startswith(b"MATLAB")
    arrays: Arrays = {}

    def visit(name: str, node: Any) -> None:
        if is_matlab and name.startswith("#"):
            return
        for key in () if is_matlab else node.attrs:
            attribute, path = node.attrs.get_id(key), f"{name}/{key}".lstrip("/")
            if attribute.dtype.kind in _NUMERIC + "b":
                arrays.update(_fields(path, np.asarray(node.attrs[key])))
            elif h5py.check_string_dtype(attribute.dtype) and attribute.shape in ((), (1,)):
                arrays[path] = _texts(node.attrs[key])
        if not isinstance(node, h5py.Dataset) or "MATLAB_empty" in node.attrs or not node.size:
            return
        if h5py.check_string_dtype(node.dtype) and node.size == 1 and node.nbytes < LONGEST_TEXT:
            _check_stored(source, name, node)
            arrays[name] = _texts(node[()])
        kinds = _NUMERIC + "b" if node.size == 1 else _NUMERIC
        if node.dtype.hasobject or not (node.dtype.kind in kinds or node.dtype.names):
            return
        _check_stored(source, name, node)
        check_count(source.path, node.nbytes // 8 + sum(array.size for array in arrays.values()))
        check_count(source.path, node.size)
        array = _dataset(node)
        if is_matlab:  # It stores the axes in reverse.
            name, array = name.replace("/", "."), array.T
        if not is_matlab or _text(node.attrs.get("MATLAB_class", "")) != "char":
            arrays.update(_fields(name, array))
        elif array.size <= LONGEST_TEXT:
            arrays[name] = text_of(array)

    with source.for_library(), h5py.File(source.path, "r", locking=False) as file:
        visit("", file)
        file.visititems(visit)
    return arrays


def _dataset(node: Any) -> NDArray[Any]:
    """Read in slabs along its longest axis, and scaled to the plain unit."""
    scale = _unit_scale(_text(node.attrs.get("units", node.attrs.get("unit", ""))))

    def plain(stored: Any) -> NDArray[Any]:
        array = np.asarray(stored)
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        return array * scale if array.dtype.kind in _NUMERIC and scale != 1 else array

    if node.nbytes <= WINDOW_BYTES or not node.shape:
        return np.asarray(plain(node[()]))
    axis = int(np.argmax(node.shape))
    length, chunk = node.shape[axis], node.chunks[axis] if node.compression else 1
    step = chunk * max(WINDOW_BYTES * length // node.nbytes // chunk, 1)  # None is unpacked twice.

    def slab(start: int, stop: int) -> NDArray[Any]:
        return np.moveaxis(plain(node[(slice(None),) * axis + (slice(start, stop),)]), axis, 0)

    first = slab(0, 1)
    flat = spooled((slab(start, start + step) for start in range(0, length, step)), first.dtype)
    return np.moveaxis(flat.reshape(length, *first.shape[1:]), 0, axis)


def _text(stored: Any) -> str:
    first = next(iter(np.ravel(stored)), "")
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def _texts(stored: Any) -> NDArray[np.str_]:
    return np.array([_text(each)[:LONGEST_TEXT] for each in np.ravel(stored)], str)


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
    return {name: np.array(float(found[1]) * _unit_scale(found[2]))}


def _in_stated_units(path: Path, arrays: Arrays, choices: Choices) -> Arrays:
    """The times and intervals in seconds, where a text beside them names them and their unit."""
    scales: dict[str, tuple[str, float]] = {}
    for name, stored in arrays.items():
        found = re.fullmatch(r"(.*)units?", plain_key(_leaf(name)))
        if not found or stored.dtype.kind != "U" or (not found[1] and _scope(name)[:-1] in arrays):
            continue
        unit, beside = _text(stored[:1]), [n for n in arrays if _scope(n) == _scope(name)]
        named = [n for n in beside if plain_key(_leaf(n)) == found[1]]
        meant = named or (beside if found[1] in _TIME_AXES else [])
        to_s = unit_scale(unit, SECONDS) or 0
        times = [n for n in meant if to_s and _is_bare_time(n, arrays)]
        for time in times:
            other, other_to_s = scales.setdefault(time, (name, to_s))
            if other_to_s != to_s and not choices.rate_hz:
                raise InputError(
                    f"{other} and {name} in {path} give {time} different units. "
                    "Give the rate with --rate."
                )
        if _unit_scale(unit) != 1:
            use = f"applied to {', '.join(times)}" if times else "not applied"
            _log.warning("%s has %s = %r, which is %s.", path, name, unit, use)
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
        is_theirs = any(f"{name}/".startswith(_HEADER.sub("", _scope(key))) for name in names)
        is_axis = re.fullmatch("(x|horizontal)units?", plain_key(_leaf(key)))
        if is_theirs and is_axis and unit_scale(text, "(?i:hz|hertz)"):
            raise InputError(f"{path} holds a spectrum. Export the samples against time.")
        if states_iq(_leaf(key), text):
            (stated if is_theirs else remarks).append(f"{key} = {text}")
    check_real(path, stated, [*remarks, *settings.values()], choices)


def _is_bare_time(name: str, arrays: Arrays) -> bool:
    """An interval or time stamps, with no unit in the name or in an attribute."""
    array, leaf = arrays[name], _leaf(name)
    has_unit = unit_scale(leaf, SECONDS) or {f"{name}/unit", f"{name}/units"} & arrays.keys()
    if has_unit or array.dtype.kind == "U":
        return False
    is_interval = _is_scalar(name, array) and stated_rate_hz(leaf, 1, "s")
    return bool(is_interval or _is_time(name, np.squeeze(array)))


def _unit_scale(text: str) -> float:
    """To hertz, seconds or volts."""
    to_hz = stated_rate_hz("rate", 1, text.strip())
    return to_hz or unit_scale(text, f"{SECONDS}|{VOLTS}") or 1.0


def _check_stored(source: SourceFile, name: str, dataset: Any) -> None:
    """HDF5 fills what was never written with zeros, and follows references to other files."""
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{source.path} keeps {name} in other files. Save it as one file.")
    if dataset.chunks:
        sizes = zip(dataset.shape, dataset.chunks, strict=True)
        wanted, held = math.prod(-(-n // chunk) for n, chunk in sizes), dataset.id.get_num_chunks()
        if held < wanted:
            raise cut_short(source.path, f"{wanted} chunks of {name}", held)
    elif (held := min(dataset.id.get_storage_size(), source.size)) < dataset.nbytes:
        raise cut_short(source.path, f"{dataset.nbytes} bytes of {name}", held)


def array_recording(path: Path, arrays: Arrays, choices: Choices) -> Recording:
    texts, arrays = _texts_in(arrays), _numeric(arrays) | _in_stated_units(path, arrays, choices)
    scalars = {n: float(array.real.flat[0]) for n, array in arrays.items() if _is_scalar(n, array)}
    versions = [value for name, value in scalars.items() if _leaf(name) == FORMAT_KEY]
    check_version(path, max(versions, default=FORMAT_VERSION))
    records = {name: np.squeeze(array) for name, array in arrays.items() if name not in scalars}
    times = [n for n, array in records.items() if n not in choices.variables and _is_time(n, array)]
    indices = [n for n, array in records.items() if names_index(_leaf(n)) and _is_ramp(array)]
    unused = {*times, *indices} - set(choices.variables)
    names = _chosen(path, {n: a for n, a in records.items() if n not in unused}, choices)
    _check_kind(path, {n: f"{value:g}" for n, value in scalars.items()} | texts, names, choices)
    traces = [trace for name in names for trace in _traces(path, name, records[name], scalars)]
    stamps = [
        RawChannel(_leaf(n), records[n]) for n in times if len(records[n]) == len(traces[0].raw)
    ]
    columns = Columns(
        path=path,
        format="arrays",
        traces=[*stamps, *traces],
        place=lambda row: f"{path}, sample {row + 1}",
        stated_rate_hz=None if choices.rate_hz else _common_rate_hz(path, scalars, names),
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
