"""The variables in a MAT, NumPy or HDF5 file, by name. Nothing is ever unpickled."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from drivers.base.errors import InputError
from drivers.base.plugins import import_extra
from drivers.files.labels import SECONDS, VOLTS, stated_rate_hz, unit_scale
from drivers.files.mat import LONGEST_TEXT, is_mat4, read_mat4, read_mat5, text_of
from drivers.files.source import SourceFile, check_count, cut_short, read_array
from drivers.files.spool import WINDOW_BYTES, spooled

Arrays: TypeAlias = dict[str, NDArray[Any]]
UNIT_ATTRIBUTES = ("units", "unit", "Units", "Unit", "UNITS", "UNIT")  # Of an HDF5 data set.

_NPY, _HDF5 = b"\x93NUMPY", b"\x89HDF\r\n\x1a\n"
_NUMERIC = "iufc"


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
        if not is_matlab or first_text(node.attrs.get("MATLAB_class", "")) != "char":
            arrays.update(_fields(name, array))
        elif array.size <= LONGEST_TEXT:
            arrays[name] = text_of(array)

    with source.for_library(), h5py.File(source.path, "r", locking=False) as file:
        visit("", file)
        file.visititems(visit)
    return arrays


def _dataset(node: Any) -> NDArray[Any]:
    """Read in slabs along its longest axis, and scaled to the plain unit."""
    units = (node.attrs[key] for key in UNIT_ATTRIBUTES if key in node.attrs)
    scale = to_plain_unit(first_text(next(units, "")))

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


def first_text(stored: Any) -> str:
    first = next(iter(np.ravel(stored)), "")
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def _texts(stored: Any) -> NDArray[np.str_]:
    return np.array([first_text(each)[:LONGEST_TEXT] for each in np.ravel(stored)], str)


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


def to_plain_unit(text: str) -> float:
    """The factor from a unit to hertz, seconds or volts."""
    to_hz = stated_rate_hz("rate", 1, text.strip())
    return to_hz or unit_scale(text, f"{SECONDS}|{VOLTS}") or 1.0
