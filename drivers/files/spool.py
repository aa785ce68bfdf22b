"""Arrays that are too long to hold: kept in a nameless temporary file, and mapped from there.

They are ordinary read-only arrays. Code that goes through one by ``windows`` takes a few megabytes,
whatever its length, so a file can be checked and refused without being loaded. A user's own file is
never mapped, since the process would crash if that shrank.
"""

import io
import mmap
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from drivers.base.errors import InputError

Array: TypeAlias = NDArray[Any]

HELD_BYTES = 1 << 23  # Up to this, an array stays in memory.
WINDOW_BYTES = 1 << 21


def spooled(parts: Iterable[bytes | Array], dtype: DTypeLike = np.uint8) -> Array:
    """The parts' bytes, end to end, as one flat array."""
    held = io.BytesIO()
    file: BinaryIO = held
    with ExitStack() as stack:
        for part in parts:
            try:
                file.write(part if isinstance(part, bytes) else part.ravel().view(np.uint8).data)
                if file is held and held.tell() > HELD_BYTES:
                    file = tempfile.TemporaryFile()  # noqa: SIM115
                    stack.callback(_close, file)
                    file.write(held.getbuffer())
                file.flush()
            except OSError as error:
                raise InputError(
                    "A long file is unpacked in the temporary folder, which failed: "
                    f"{error.strerror or error}. Make room there, or name another in TMPDIR."
                ) from error
        if file is held:
            return np.frombuffer(held.getvalue(), dtype)
        return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), dtype)


def _close(file: BinaryIO) -> None:
    with suppress(OSError):  # On a full disk, it would fail to write once more.
        file.close()


def release(array: Array) -> None:
    """Give back the memory that reading has taken. Windows does so only when it runs short."""
    owner: Any = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def windows(array: Array, overlap: int = 0) -> Iterator[Array]:
    """Along the first axis. Each reaches ``overlap`` items into the next."""
    step = max(WINDOW_BYTES // max(abs(array.strides[0]), 8), 1)
    for start in range(0, len(array) - overlap, step):
        try:
            yield array[start : start + step + overlap]
        finally:
            release(array)


def transformed(function: Callable[..., Array], *arrays: Array, overlap: int = 0) -> Array:
    """``function`` of the arrays' windows, end to end. The arrays have one layout."""
    together = zip(*(windows(array, overlap) for array in arrays), strict=True)
    dtype = function(*(array[: overlap + 1] for array in arrays)).dtype
    return spooled((function(*each) for each in together), dtype)


def thinned(array: Array, count: int) -> tuple[Array, int]:
    """Evenly spaced items, from ``count`` to twice as many if it has them; and their spacing."""
    step = max(len(array) // count, 1)
    return np.concatenate([array[:0], *map(np.copy, windows(array[::step]))]), step


def first_where(array: Array, holds: Callable[[Array], Array]) -> int | None:
    """
    >>> first_where(np.array([3, -1, -2]), lambda values: values < 0)
    1
    """
    start = 0
    for window in windows(array):
        if (found := holds(window)).any():
            return start + int(np.argmax(found))
        start += len(window)
    return None


def extremes(array: Array) -> tuple[float, float]:
    """The lowest and the highest value, or NaN if it holds one."""
    found = np.array([(window.min(), window.max()) for window in windows(array)], float)
    return float(found.min()), float(found.max())
