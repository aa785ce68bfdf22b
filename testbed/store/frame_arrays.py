"""Each frame's symbols and channel estimate, as NPY files that grow while a point is decoded."""

import os
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from drivers.base.arrays import Complex
from drivers.base.errors import InputError


def array_path(point_folder: Path, name: str, decoding: int) -> Path:
    return point_folder / f"{name}-{decoding}.npy"


class FrameArray:
    """Frames are appended one at a time, so memory does not grow with their number."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: BinaryIO | None = None
        self._shape: tuple[int, ...] = (0,)

    def append(self, values: Complex) -> None:
        self._shape = (self._shape[0] + 1, *values.shape)
        if self._file is None:
            self._file = self._path.open("wb")
            self._write_header(self._file)
        self._file.write(np.ascontiguousarray(values, "<c8").data)

    def close(self) -> None:
        if self._file is not None:
            with self._file as file:
                file.seek(0)
                self._write_header(file)  # NumPy leaves room in it for the first axis to grow.
                file.flush()
                os.fsync(file.fileno())

    def _write_header(self, file: BinaryIO) -> None:
        header = {"descr": "<c8", "fortran_order": False, "shape": self._shape}
        npy.write_array_header_1_0(file, header)


def read_frame_array(path: Path, n_frames: int, chosen: slice) -> NDArray[np.complex64]:
    """Only the chosen frames are read, and the file is not left open."""
    try:
        mapped = npy.open_memmap(path, mode="r")
        if mapped.dtype != "<c8" or len(mapped) != n_frames:
            raise ValueError(f"it does not hold the point's {n_frames} frames")
    except Exception as error:  # NumPy's header parser raises many kinds.
        raise InputError(
            f"{path} is damaged: {getattr(error, 'strerror', None) or error}. Restore it from a "
            "copy, or `replay` the folder to make the arrays anew."
        ) from error
    return np.array(mapped[chosen], np.complex64)
