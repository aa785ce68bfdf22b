"""A point's symbols and channel estimates: NPY files that grow while it is decoded.

A second array follows the first, where ``numpy.load`` does not look. It holds each frame's CRC-32,
so that a part can be verified without reading the rest. Older files have none.
"""

import os
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from drivers.base.arrays import Complex, Integers
from drivers.base.errors import InputError

_CHECKSUM = np.dtype([("crc32", "<u4")])  # Another kind would get another field.


def array_path(point_folder: Path, name: str, decoding: int) -> Path:
    return point_folder / f"{name}-{decoding}.npy"


class FrameArray:
    """An NPY file that is written a frame at a time, so that memory does not grow with them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: BinaryIO | None = None
        self._shape: tuple[int, ...] = (0,)
        self._checksums: list[int] = []

    def append(self, values: Complex) -> None:
        self._shape = (self._shape[0] + 1, *values.shape)
        if self._file is None:
            self._file = self._path.open("wb")
            self._write_header(self._file)
        data = np.ascontiguousarray(values, "<c8").tobytes()
        self._file.write(data)
        self._checksums.append(zlib.crc32(data))

    def close(self) -> None:
        if self._file is not None:
            with self._file as file:
                checksums = np.array(self._checksums, "<u4").view(_CHECKSUM)
                npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(checksums))
                file.write(checksums.tobytes())
                file.seek(0)
                self._write_header(file)  # NumPy leaves room in it for the first axis to grow.
                file.flush()
                os.fsync(file.fileno())

    def _write_header(self, file: BinaryIO) -> None:
        header = {"descr": "<c8", "fortran_order": False, "shape": self._shape}
        npy.write_array_header_1_0(file, header)


def read_frame_array(path: Path, n_frames: int, places: Integers) -> NDArray[np.complex64]:
    """Only the chosen frames are read and verified, and the file is not left open."""
    try:
        mapped = npy.open_memmap(path, mode="r")
        if mapped.dtype != "<c8" or len(mapped) != n_frames:
            raise ValueError(f"it does not hold the point's {n_frames} frames")
        values = np.asarray(mapped.take(places, axis=0), np.complex64, order="C")
        if (checksums := _checksums(path, mapped.offset + mapped.nbytes, n_frames)) is not None:
            frames = values.reshape(-1, *mapped.shape[1:])
            for place, frame in zip(places.flat, frames, strict=True):
                if zlib.crc32(frame.tobytes()) != checksums[place]:
                    raise ValueError(f"its frame {place} has changed, as the checksum shows")
    except Exception as error:  # NumPy's header parser raises many kinds.
        raise InputError(
            f"{path} is damaged: {getattr(error, 'strerror', None) or error}. Restore it from a "
            "copy, or `replay` the folder to make the arrays anew."
        ) from error
    return values


def _checksums(path: Path, offset: int, n_frames: int) -> NDArray[np.uint32] | None:
    with path.open("rb") as file:
        if file.seek(0, os.SEEK_END) == offset:
            return None
        file.seek(offset)
        npy.read_magic(file)
        shape, _, dtype = npy.read_array_header_1_0(file)
        data = file.read(n_frames * _CHECKSUM.itemsize)
    if (shape, dtype, len(data)) != ((n_frames,), _CHECKSUM, n_frames * _CHECKSUM.itemsize):
        raise ValueError("its checksums are cut short or changed")
    return np.frombuffer(data, "<u4")
