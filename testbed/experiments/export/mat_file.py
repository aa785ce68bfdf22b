"""MATLAB's version 5 format.

SciPy's writer needs every array in memory at once, and Octave cuts its non-ASCII text short. Here
text is UTF-16, as MATLAB stores it.
"""

import re
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

from numpy.typing import NDArray

_INT8, _INT32, _UINT32, _MATRIX, _UTF16 = 1, 5, 6, 14, 17  # Types of stored elements.
_CELL, _STRUCT, _CHAR = 1, 2, 4  # Classes of arrays.
_COMPLEX, _LOGICAL = 0x800, 0x200
_CLASS_AND_TYPE = {
    "float64": (6, 9),
    "complex64": (7 | _COMPLEX, 7),
    "int64": (14, 12),
    "bool": (9 | _LOGICAL, 2),
}
_NAME_BYTES = 64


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
