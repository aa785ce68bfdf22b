"""A lab's two arrays: reading them, checking them, and finding the symbols in the samples."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from drivers.base.arrays import Integers, Real
from drivers.base.errors import InputError
from drivers.files.array_readers import array_reader
from drivers.files.arrays import read_arrays
from drivers.files.csv.table import read_marked_table
from drivers.files.labels import plain_key
from drivers.files.recording import first_overflow
from drivers.files.source import encoding_of, opened
from testbed.phy.equalisers.contract import nearest_level
from testbed.phy.equalisers.pairing import Pairing, find_pairing

MAX_SYMBOLS, MAX_SAMPLES = 1 << 23, 1 << 26  # Over all channels.
FEWEST_SYMBOLS = 64
_MOST_LEVELS, _MOST_CHANNELS = 64, 8
_SAME_LEVEL = 1e-4  # Of the whole range: what rounding may have left between two values.


def read_pair(path: Path, sent: str, received: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """Variables of an array file, or a text table's columns by heading or by number."""
    with opened(path) as source:
        head = source.head()
    if array_reader(head):
        arrays = {name: array for name, array in read_arrays(path).items() if array.size > 1}
        listing = [f"{name} {array.shape}" for name, array in arrays.items()]
    elif encoding_of(head):
        table = read_marked_table(path)
        arrays = {str(n): column for n, column in enumerate(table.values.T, 1)}
        listing = [f"{n} ({name})" if name else str(n) for n, name in enumerate(table.headings, 1)]
        for heading, column in zip(table.headings, table.values.T, strict=True):
            if heading and table.headings.count(heading) == 1:
                arrays.setdefault(heading, column)
    else:
        raise InputError(f"{path} is no MAT, NumPy, HDF5 or CSV file. Save both arrays in one.")

    def named(option: str, name: str) -> NDArray[Any]:
        alike = [key for key in arrays if plain_key(key) == plain_key(name)]
        if name not in arrays and len(alike) != 1:
            raise InputError(
                f"{path} has no array named {name!r}. Give {option} one of: "
                f"{', '.join(listing[:20]) or 'it has none'}."
            )
        return arrays[name if name in arrays else alike[0]]

    pair = named("--sent", sent), named("--received", received)
    if pair[0] is pair[1]:
        raise InputError(f"--sent and --received both name {sent!r}. Name the recording too.")
    return pair


def rows_of(values: ArrayLike, role: str, limit: int) -> Real:
    """``(channel, value)``, from a vector, or a matrix whose shorter side is the channels."""
    try:
        array = np.squeeze(values)
    except ValueError:
        array = np.empty(0, object)
    if array.dtype.kind == "c" and not array.imag.any():  # As MATLAB's pammod gives them.
        array = array.real
    if array.dtype.kind not in "biuf":
        found = "is complex" if array.dtype.kind == "c" else "is no array of numbers"
        raise InputError(f"The {role} array {found}. Give the real values of a PAM signal.")
    if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > _MOST_CHANNELS):
        raise InputError(
            f"The {role} array has the shape {array.shape}. Give a vector, or one row or column "
            f"for each of up to {_MOST_CHANNELS} channels. Join successive records into one."
        )
    if array.size > limit:
        raise InputError(
            f"The {role} array has {array.size:,} values, and the limit is {limit:,}. Give a part."
        )
    rows = np.atleast_2d(array)
    rows = np.array(rows.T if len(rows) > rows.shape[1] else rows, float, order="C")
    if not rows.size or rows.shape[1] < FEWEST_SYMBOLS:
        raise InputError(
            f"The {role} array is too short, with {rows.size} value(s). Give at least "
            f"{FEWEST_SYMBOLS} symbols."
        )
    for row in rows:
        if (index := first_overflow(row)) is not None:
            raise InputError(
                f"Value {index + 1} of the {role} array is {row[index]}, which is no measurement. "
                "Cut it off, or record again on a wider range."
            )
        if not np.ptp(row):
            raise InputError(f"The {role} array is constant at {row[0]:g}. Check its name.")
    return rows


@dataclass(frozen=True, eq=False)
class SentSymbols:
    """PAM symbols in a lab's own scale.

    Attributes:
        values: Its levels, ascending.
        indices: ``(led, symbol)``, into those.
    """

    values: Real
    indices: Integers

    @property
    def levels(self) -> Real:
        """Of zero mean and unit power."""
        return np.asarray((self.values - self.values.mean()) / self.values.std())

    @property
    def bits_per_symbol(self) -> int:
        return len(self.values).bit_length() - 1

    def in_own_scale(self, symbols: Real) -> Real:
        return np.asarray(symbols * self.values.std() + self.values.mean())


def sent_symbols(sent: Real, received: Real) -> SentSymbols:
    values = _levels_of(sent)
    if len(values) > _MOST_LEVELS:
        if len(_levels_of(received)) in (2, 4, 8, 16):
            raise InputError(
                "The sent array is not PAM, and the received one is: they seem to be swapped. "
                "Give the symbols as --sent, and the recording as --received."
            )
        raise InputError(
            f"The sent array is not PAM: it has over {_MOST_LEVELS} different values. Give the "
            "symbols themselves, one value each, and not the shaped waveform."
        )
    if len(values) & (len(values) - 1):
        listed = ", ".join(f"{value:.4g}" for value in values[:17]) + ", ..." * (len(values) > 17)
        raise InputError(
            f"The sent array has {len(values)} levels ({listed}), and Gray-coded PAM has a power "
            "of two. Cut off any padding or marker, and give the symbols alone."
        )
    indices = nearest_level(values, sent)
    changes = np.flatnonzero(np.diff(indices).any(axis=0))
    if len(changes) > FEWEST_SYMBOLS // 2 and (run := int(np.diff(changes).min())) > 1:
        raise InputError(
            f"The sent array holds every value {run} times or more, so it is a waveform. Give one "
            "value a symbol, and the recording's --samples-per-symbol."
        )
    return SentSymbols(values, indices)


def _levels_of(rows: Real) -> Real:
    values = np.unique(rows)
    steps = np.round((values - values[0]) / (_SAME_LEVEL * np.ptp(values)))
    if len(np.unique(steps)) > 4 * _MOST_LEVELS:
        return values
    return values.compress(np.diff(steps, prepend=-9) > 1)


def paired(sent: SentSymbols, received: Real, samples_per_symbol: float) -> Pairing:
    n_sent, n_samples = sent.indices.shape[1], received.shape[1]
    if not FEWEST_SYMBOLS <= n_samples / samples_per_symbol <= MAX_SYMBOLS:
        raise InputError(
            f"The received array's {n_samples:,} samples are {n_samples / samples_per_symbol:,.0f} "
            f"symbols at {samples_per_symbol:g} each, and it takes {FEWEST_SYMBOLS} to "
            f"{MAX_SYMBOLS:,}. Check --samples-per-symbol."
        )
    symbols = sent.levels[sent.indices]
    symbols -= symbols.mean(axis=1, keepdims=True)
    samples = received / np.abs(received).max(axis=1, keepdims=True)
    samples -= samples.mean(axis=1, keepdims=True)
    if pairing := find_pairing(symbols, samples, samples_per_symbol):
        return pairing
    ratio = n_samples / n_sent
    for guess in {math.floor(ratio), round(ratio)} - {0, samples_per_symbol}:
        if n_samples / guess >= FEWEST_SYMBOLS and find_pairing(symbols, samples, guess):
            raise InputError(
                f"The sent symbols are in the received array at {guess} sample(s) a symbol, and "
                f"not at {samples_per_symbol:g}. Give --samples-per-symbol {guess}."
            )
    raise InputError(
        f"The sent symbols are not in the received array at any delay, with {samples_per_symbol:g} "
        f"sample(s) a symbol. The lengths are {n_sent:,} and {n_samples:,}. Check that both come "
        "from one measurement, and --samples-per-symbol."
    )
