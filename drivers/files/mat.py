"""MAT files, laid out as in MathWorks' "MAT-File Format": versions 4 to 7 are read, and 5 written.

``scipy.io`` is not used. It loads a file whole, and one damaged byte can crash its process or make
it allocate gigabytes. It writes text as UTF-8, which Octave 7.3 cuts short unless it is ASCII. Here
text is UTF-16, as MATLAB stores it.
"""

import math
import re
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from drivers.files.source import MAX_VALUES, SourceFile, check_count, cut_short, read_array
from drivers.files.spool import WINDOW_BYTES, spooled, transformed, windows

LONGEST_TEXT = 256  # Characters of a setting. A longer text is left out.
_DEEPEST_STRUCT = 8  # Bounds the recursion. Deeper fields are left out.

# Types of stored elements.
_INTEGERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_TYPES = _INTEGERS | {7: "f4", 9: "f8"}
_ENCODINGS = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED, _UTF16 = 1, 5, 6, 14, 15, 17
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)  # Classes of arrays.
_COMPLEX, _LOGICAL = 0x800, 0x200  # Flags beside the class.
_CLASS_AND_TYPE = {
    "float64": (6, 9),
    "float32": (7, 7),
    "complex64": (7 | _COMPLEX, 7),
    "int64": (14, 12),
    "bool": (9 | _LOGICAL, 2),
}
_MAT4_TYPES = ("<f8", "<f4", "<i4", "<i2", "<u2", "u1")
_NAME_BYTES = 64  # MATLAB's 63 characters and a NUL.


def is_mat4(head: bytes) -> bool:
    """Version 4, which PicoScope writes, has no mark but a plausible first variable."""
    if len(head) < 22:
        return False
    kind, _, _, imaginary, name_size = struct.unpack_from("<5I", head)
    name = head[20 : 20 + min(name_size, 65)]
    is_named = name[-1:] == b"\0" and name[:-1].decode("latin-1").isidentifier()
    return kind < 60 and kind % 10 < 2 and imaginary < 2 and is_named


def read_mat4(source: SourceFile) -> dict[str, NDArray[Any]]:
    """Sparse matrices are left out."""
    arrays, offset = {}, 0
    while offset < source.size:
        kind, n_rows, n_columns, imaginary, name_size = source.fields(offset, "<5I")
        if kind >= 10 * len(_MAT4_TYPES) or kind % 10 > 2 or imaginary > 1 or name_size > 1024:
            raise source.damaged("a variable cannot be unpacked")
        name = source.bytes_at(offset + 20, name_size).rstrip(b"\0").decode("latin-1")
        offset += 20 + name_size
        parts = []
        for _ in range(1 + imaginary):
            parts.append(source.array(offset, n_rows * n_columns, _MAT4_TYPES[kind // 10]))
            offset += parts[-1].nbytes
        if not kind % 10 and parts[0].size:
            arrays[name] = _joined(parts).reshape((n_rows, n_columns), order="F")
        elif kind % 10 == 1 and 0 < parts[0].size <= LONGEST_TEXT:
            arrays[name] = text_of(parts[0].reshape((n_rows, n_columns), order="F"))
    return arrays


def text_of(codes: NDArray[Any]) -> NDArray[np.str_]:
    """A text for each row of a character matrix."""
    rows = np.atleast_2d(codes).reshape(len(np.atleast_2d(codes)), -1).tolist()
    return np.array(["".join(chr(int(c)) for c in row if 0 < c < 0xD800) for row in rows])


def _joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """A real part, and perhaps an imaginary one."""
    if len(parts) == 1:
        return parts[0]
    common = np.result_type(*parts)  # MATLAB may store each in a smaller type of its own.
    alike = [transformed(lambda window: window.astype(common), part) for part in parts]
    return transformed(lambda real, imaginary: real + 1j * imaginary, *alike)


def read_mat5(source: SourceFile) -> dict[str, NDArray[Any]]:
    """A structure's fields are named ``structure.field``. Of cells, only texts are kept."""
    parser = _Parser(source, "<" if source.bytes_at(126, 2) == b"IM" else ">")
    check_count(source.path, source.size // 16)
    source.file.seek(128)
    data = read_array(source.path, source.file, source.size - 128, np.uint8).data
    try:
        return dict(parser.variables(data))
    except (struct.error, zlib.error, KeyError, IndexError, TypeError) as error:
        raise source.damaged("a variable cannot be unpacked") from error


class _Parser:
    """A reader of version 5's tagged elements, with a budget for what it decompresses."""

    def __init__(self, source: SourceFile, order: str) -> None:
        self._source, self._order = source, order
        self._room_bytes = 8 * MAX_VALUES

    def variables(self, data: memoryview) -> Iterator[tuple[str, NDArray[Any]]]:
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                kind, body = list(self._elements(spooled(self._inflated(body)).data))[0]  # noqa: RUF015
            if kind == _MATRIX:
                yield from self._matrix(body, "", 0)

    def _inflated(self, body: memoryview) -> Iterator[bytes]:
        inflater = zlib.decompressobj()
        for window in windows(np.frombuffer(body, np.uint8)):
            packed = window.tobytes()
            while not inflater.eof and (part := inflater.decompress(packed, WINDOW_BYTES)):
                packed = inflater.unconsumed_tail
                self._room_bytes -= len(part)
                check_count(self._source.path, MAX_VALUES - self._room_bytes)
                yield part

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        offset = 0
        while offset < len(data):
            kind, size = struct.unpack_from(self._order + "II", data, offset)
            if not kind:
                raise self._source.damaged("an element has no type")
            if kind >> 16:  # Up to four bytes share their tag's place.
                yield kind & 0xFFFF, data[offset + 4 : offset + 4 + min(kind >> 16, 4)]
                offset += 8
                continue
            offset += 8
            if size > len(data) - offset:
                raise cut_short(self._source.path, f"{size} more bytes", len(data) - offset)
            yield kind, data[offset : offset + size]
            offset += size + (0 if kind == _COMPRESSED else -size % 8)

    def _numbers(self, kind: int, body: memoryview) -> NDArray[Any]:
        dtype = np.dtype(self._order + _TYPES[kind])
        return np.frombuffer(body, dtype, len(body) // dtype.itemsize)

    def _text(self, kind: int, body: memoryview, n_rows: int) -> NDArray[np.str_]:
        encoding = _ENCODINGS.get(kind, "latin-1")
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self._order == "<" else "-be"
        text, step = bytes(body).decode(encoding, "replace"), max(n_rows, 1)
        return np.array([text[row::step] for row in range(min(step, len(text)))])

    def _matrix(
        self, body: memoryview, name: str, depth: int
    ) -> Iterator[tuple[str, NDArray[Any]]]:
        parts = list(self._elements(body))
        flags = int(self._numbers(*parts[0])[0]) if parts and parts[0][0] == _UINT32 else 0
        if flags & 0xFF not in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
            return
        if parts[1][0] != _INT32:
            raise self._source.damaged("a variable has no shape")
        shape = self._numbers(*parts[1]).tolist()
        name = name or bytes(parts[2][1]).decode("latin-1")
        if flags & 0xFF in _NUMERIC:
            pair = [self._numbers(*parts[n]) for n in ((3, 4) if flags & _COMPLEX else (3,))]
            for part in pair:
                if len(part) != math.prod(shape) or min(shape, default=-1) < 0 or len(shape) > 32:
                    raise cut_short(self._source.path, f"{name} of shape {shape[:4]}", len(part))
            values = _joined(pair)
            if name and values.size:  # The nameless one is MATLAB's own store of objects.
                yield name, values.reshape(shape, order="F")
        elif flags & 0xFF == _CHAR:
            if len(parts) > 3 and 0 < len(parts[3][1]) <= 4 * LONGEST_TEXT:
                yield name, self._text(*parts[3], n_rows=shape[0])
        elif flags & 0xFF == _CELL:
            cells = parts[3:] if len(parts) <= LONGEST_TEXT and depth < _DEEPEST_STRUCT else []
            found = (value for _, cell in cells for _, value in self._matrix(cell, name, depth + 1))
            if texts := [value for value in found if value.dtype.kind == "U"]:
                yield name, np.concatenate(texts)
        elif math.prod(shape) == 1 and depth < _DEEPEST_STRUCT:
            (size,) = struct.unpack(self._order + "I", parts[3][1])
            for index, (_, field) in enumerate(parts[5:]):
                label = bytes(parts[4][1][index * size : (index + 1) * size]).split(b"\0")[0]
                yield from self._matrix(field, f"{name}.{label.decode('latin-1')}", depth + 1)


@dataclass(frozen=True)
class Structs:
    """A column of structs. Each is fetched only when its turn comes."""

    fields: Sequence[str]
    count: int
    items: Iterable[Mapping[str, Any]]


def write_variables(file: BinaryIO, variables: Mapping[str, Any]) -> None:
    """A value is text, an array, a list (a column of cells), a dict (a struct) or ``Structs``."""
    file.write(b"MATLAB 5.0 MAT-file, written by vlc-testbed".ljust(116) + bytes(8) + b"\0\1IM")
    for name, value in variables.items():
        _write(file, value, name)


def _write(file: BinaryIO, value: Any, name: str = "") -> None:
    if isinstance(value, Mapping):
        value = Structs(list(value), 1, [value])
    if isinstance(value, Structs):
        with _matrix(file, _STRUCT, (value.count, 1), name):
            file.write(struct.pack("<HHi", _INT32, 4, _NAME_BYTES))
            names = (field.encode().ljust(_NAME_BYTES, b"\0") for field in value.fields)
            _element(file, _INT8, b"".join(names))
            for item in value.items:
                for field in value.fields:
                    _write(file, item[field])
    elif isinstance(value, list):
        with _matrix(file, _CELL, (len(value), 1), name):
            for cell in value:
                _write(file, cell)
    elif isinstance(value, str):
        # Readers disagree on the length of a character beyond 16 bits, so it is spelled out.
        text = re.sub("[^\0-\uffff]", lambda match: f"\\U{ord(match[0]):08x}", value)
        with _matrix(file, _CHAR, (1 if text else 0, len(text)), name):
            _element(file, _UTF16, text.encode("utf-16-le"))
    else:
        _write_numbers(file, value, name)


def _write_numbers(file: BinaryIO, array: NDArray[Any], name: str) -> None:
    flags, element_type = _CLASS_AND_TYPE[array.dtype.name]
    with _matrix(file, flags, (*array.shape, 1, 1)[: max(array.ndim, 2)], name):
        for part in (array.real, array.imag) if flags & _COMPLEX else (array,):
            little_endian = part.astype(part.dtype.newbyteorder("<"), copy=False)
            _element(file, element_type, little_endian.tobytes("F"))


@contextmanager
def _matrix(file: BinaryIO, flags: int, shape: tuple[int, ...], name: str) -> Iterator[None]:
    """Its size stands before it, and is filled in afterwards."""
    file.write(bytes(8))
    start = file.tell()
    _element(file, _UINT32, struct.pack("<II", flags, 0))
    _element(file, _INT32, struct.pack(f"<{len(shape)}i", *shape))
    _element(file, _INT8, name.encode())
    yield
    end = file.tell()
    file.seek(start - 8)
    file.write(struct.pack("<II", _MATRIX, end - start))
    file.seek(end)


def _element(file: BinaryIO, element_type: int, data: bytes) -> None:
    file.writelines([struct.pack("<II", element_type, len(data)), data, bytes(-len(data) % 8)])
