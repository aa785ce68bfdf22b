"""Real FFTs of long records along the last axis, by one radix-4 step of decimation in time.

SciPy uses vector registers only across transforms, four at a time in single precision. So four of
a quarter of the length take half the time of a lone one.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

_RADIX = 4
_LONG = 1 << 14  # Samples. Below that, the step costs more than it saves.
_BUTTERFLY = fft.fft(np.eye(_RADIX, dtype=np.float32))


def quick_length(n_samples: int) -> int:
    """The least from ``n_samples`` on that these transform quickly."""
    return 2 * _RADIX * int(fft.next_fast_len(-(-n_samples // (2 * _RADIX)), real=True))


def long_rfft(record: NDArray[Any], n_fft: int) -> NDArray[Any]:
    """``rfft(record, n_fft)``, for a record of at most that length."""
    rows, n_short = record.shape[:-1], n_fft // _RADIX
    if record.dtype != np.float32 or not _is_worth_splitting(rows, n_fft):
        return np.asarray(fft.rfft(record, n_fft))
    n_low = n_short // 2 + 1
    if record.shape[-1] < n_fft:
        record = np.concatenate(
            [record, np.zeros((*rows, n_fft - record.shape[-1]), record.dtype)], -1
        )
    short = fft.rfft(record.reshape(*rows, n_short, _RADIX), axis=-2)
    short *= _twiddles(n_fft, -1)
    # Each quarter of the spectrum has its lower half from these. Its upper half is a mirror image.
    quarters = _BUTTERFLY @ short.swapaxes(-1, -2)
    spectrum = np.empty((*rows, 2 * n_short + 1), short.dtype)
    for quarter in range(2):
        own = spectrum[..., quarter * n_short :][..., :n_short]
        own[..., :n_low] = quarters[..., quarter, :]
        np.conjugate(quarters[..., -1 - quarter, n_short - n_low : 0 : -1], out=own[..., n_low:])
    spectrum[..., -1] = quarters[..., 2, 0]
    return spectrum


def long_irfft(spectrum: NDArray[Any], n_fft: int) -> NDArray[Any]:
    """``irfft(spectrum, n_fft)``, for a spectrum of at most ``n_fft // 2 + 1`` bins."""
    rows, n_short = spectrum.shape[:-1], n_fft // _RADIX
    if spectrum.dtype != np.complex64 or not _is_worth_splitting(rows, n_fft):
        return np.asarray(fft.irfft(spectrum, n_fft))
    n_low = n_short // 2 + 1
    quarters = np.zeros((*rows, _RADIX, n_low), spectrum.dtype)
    for quarter in range(2):
        lower = spectrum[..., quarter * n_short :][..., :n_low]
        upper = spectrum[..., (quarter + 1) * n_short + 1 - n_low :][..., :n_low]
        quarters[..., quarter, : lower.shape[-1]] = lower
        np.conjugate(upper, out=quarters[..., -1 - quarter, ::-1][..., : upper.shape[-1]])
    short = quarters.swapaxes(-1, -2) @ (_BUTTERFLY.conj() / _RADIX)
    short *= _twiddles(n_fft, 1)
    return np.asarray(fft.irfft(short, n_short, axis=-2, overwrite_x=True)).reshape(*rows, n_fft)


def _is_worth_splitting(rows: tuple[int, ...], n_fft: int) -> bool:
    n_together, n_alone = divmod(math.prod(rows), _RADIX)
    return n_fft >= _LONG and not n_fft % _RADIX and n_alone > n_together


@lru_cache(maxsize=16)
def _twiddles(n_fft: int, sign: int) -> NDArray[np.complex64]:
    turns = np.outer(np.arange(n_fft // _RADIX // 2 + 1), np.arange(_RADIX)) / n_fft
    angles = (sign * 2 * np.pi * turns).astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).view(np.complex64)[..., 0]
