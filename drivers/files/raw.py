"""GNU Radio's raw files: 32-bit floats, or pairs of them, with no header to say which."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from drivers.base.arrays import Samples
from drivers.base.errors import InputError
from drivers.files.atomic import replacing
from drivers.files.recording import LARGEST, SMALLEST, Choices, Interleaved, Recording
from drivers.files.source import SourceFile
from drivers.signals import Capture

_log = logging.getLogger(__name__)

FLOAT_ENDINGS = (".f32", ".rf32")
COMPLEX_ENDINGS = (".cfile", ".cf32", ".fc32", ".c64")
PART_ADVICE = (
    "--part float for real samples; or, for complex ones, --part real, imag, or both as two "
    "channels"
)
_COLUMNS = {"float": (0,), "real": (0,), "imag": (1,), "both": (0, 1)}
_WINDOWS, _WINDOW_VALUES = 64, 1 << 14  # Spread over a file, to judge what it holds.
_UNLIKE_POWERS = 4.0
_UNLIKE_NEIGHBOURS = 0.3
_ROUNDING = 1e-3  # Of the power. Less than this tells nothing.


def is_raw(path: Path, part: str | None) -> bool:
    return part is not None or path.suffix.lower() in FLOAT_ENDINGS + COMPLEX_ENDINGS


def _part_of(path: Path, part: str | None) -> str:
    """The user's word, which the name must not contradict."""
    ending = path.suffix.lower()
    if part is None and ending in FLOAT_ENDINGS:
        return "float"
    if part is not None and part not in _COLUMNS:
        raise InputError(f"There is no part {part!r:.30}. Give {PART_ADVICE}.")
    if part is None or (part == "float" and ending in COMPLEX_ENDINGS):
        raise InputError(
            f"By its name {path} is complex, and light carries only real samples. Say which part "
            "is the signal: --part real, imag, or both as two channels."
        )
    if part != "float" and ending in FLOAT_ENDINGS:
        raise InputError(f"By its name {path} has no complex samples. Leave --part out.")
    return part


def read_raw(source: SourceFile, choices: Choices) -> Recording:
    """Left on disk, and read by window."""
    path, part = source.path, _part_of(source.path, choices.part)
    if re.match(rb"(?s).{0,200}\x02\x00\x07rx_rate", source.head()):
        raise InputError(
            f"{path} has the headers of a File Meta Sink among its samples. Record with a File "
            "Sink, or with detached headers."
        )
    width = 1 if part == "float" else 2
    n_samples, spare = divmod(source.size, 4 * width)
    if spare:
        raise InputError(
            f"{path} has {source.size:,} bytes, which is no whole number of samples of "
            f"{4 * width}. Check --part, and that the file was copied whole."
        )
    _check_content(source, part)
    columns = [_COLUMNS[part][index] for index in choices.pick(path, len(_COLUMNS[part]))]
    samples = Interleaved(path.absolute(), 0, "<f4", width, n_samples, columns)
    capture = Capture(samples=samples, sample_rate_hz=choices.rate(path, None))
    if part == "float":
        return Recording("GNU Radio float", capture)
    return Recording("GNU Radio complex", capture, tuple(("real", "imag")[n] for n in columns))


def _check_content(source: SourceFile, part: str) -> None:
    """In a real signal the even and the odd values are alike, and each is near its neighbour."""
    n_pairs = source.size // 8
    length = min(n_pairs, _WINDOW_VALUES // 2)
    if length < 64:  # Too few to judge.
        return
    starts = np.linspace(0, n_pairs - length, min(_WINDOWS, -(-n_pairs // length)), dtype=np.int64)
    pairs = np.stack([source.array(8 * int(start), 2 * length, "<f4") for start in starts])
    sizes = np.abs(pairs[pairs != 0])
    if not np.all(sizes < LARGEST) or (sizes.size and np.median(sizes) < SMALLEST):
        raise InputError(
            f"{source.path} holds values that are no measurements as 32-bit floats. Give the File "
            "Sink the type float or complex, and check that nothing before it gives NaN."
        )
    pairs = pairs.astype(float).reshape(len(starts), length, 2)
    pairs -= pairs.mean(axis=1, keepdims=True)
    even, odd = np.mean(pairs**2, axis=(0, 1))
    next_but_one = np.mean(pairs[:, 1:] * pairs[:, :-1])
    within = np.mean(pairs[..., 0] * pairs[..., 1])
    across = np.mean(pairs[:, 1:, 0] * pairs[:, :-1, 1])
    power = (even + odd) / 2
    # What is left of one value once its neighbour has predicted it: in a pair, and across two.
    residuals = np.sqrt(even * odd) - np.abs([within, across]) + _ROUNDING * power
    is_paired = (
        max(even, odd) > _UNLIKE_POWERS * min(even, odd)
        or next_but_one - abs(within + across) / 2 > _UNLIKE_NEIGHBOURS * power
        or residuals.max() > _UNLIKE_POWERS * residuals.min()
    )
    if part == "float" and is_paired:
        raise InputError(
            f"The values of {source.path} come in pairs, as complex samples do. Say which part is "
            "the signal with --part real, imag or both, under a name such as .cfile. If they are "
            "real after all, save them as WAV or NPY."
        )
    if part != "float" and not is_paired and abs(within) > _UNLIKE_NEIGHBOURS * power:
        _log.warning(
            "The two parts of %s are much alike. If it holds real samples, give --part float.",
            source.path,
        )
    chosen, other = (even, odd) if part == "real" else (odd, even)
    if part in ("real", "imag") and other > _UNLIKE_POWERS * chosen:
        _log.warning("Most of the signal in %s is not in its %s part.", source.path, part)


def write_raw(path: Path, chunks: Iterable[Samples], *, n_channels: int, part: str | None) -> None:
    """For a File Source. A part that carries no signal is 0."""
    part = _part_of(path, part)
    columns = list(_COLUMNS[part])
    if n_channels != len(columns):
        raise InputError(
            f"The waveform has {n_channels} channel(s), and --part {part} holds {len(columns)}. "
            "Give --part both for two LEDs. For more, write a WAV file for a Wav File Source."
        )
    with replacing(path) as scratch, scratch.open("wb") as file:
        for chunk in chunks:
            items = np.zeros((chunk.shape[1], 1 if part == "float" else 2), "<f4")
            items[:, columns] = chunk.T
            file.write(items.tobytes())
