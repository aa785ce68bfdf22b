"""A frame's payload to its bits on the air, and back: CRC, code, interleaver and scrambling."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Bits, Integers, Samples
from testbed.phy.constellations import SUREST
from testbed.phy.fec.ldpc import (
    ARRAY_ROWS,
    WIFI_BITS,
    WIFI_LIFT,
    WIFI_RATES,
    LdpcCode,
    array_lift,
    array_matrix,
    wifi_matrix,
)
from testbed.phy.fec.long_codes import (
    HEAVIEST,
    LONGEST_WORD_BITS,
    column_degrees,
    long_matrix,
    long_sizes,
)
from testbed.phy.sequences import fixed_bits

CRC_BITS = 32
# The columns of a base matrix with four rows that give each rate.
_COLUMNS = {"1/2": 8, "2/3": 12, "3/4": 16, "5/6": 24, "0.9": 40, "0.95": 80, "0.97": 134}
_COLUMNS |= {"0.985": 267}
_SHORTEST_LIFT = 200
_SPELLINGS = {"0.5": "1/2", "0.75": "3/4", "9/10": "0.9", "19/20": "0.95"}

LDPC_CODES = tuple(_COLUMNS)
_WITHOUT_WORDS = ("none", "crc")
CODES = (*_WITHOUT_WORDS, *LDPC_CODES)
LONG_RATES = tuple(per_mille / 1000 for per_mille in range(330, 981, 5))
_PER_MILLE = {f"long-{rate}": round(1000 * rate) for rate in LONG_RATES}
_LONG_CHOICE = "a rate from 0.33 to 0.98 in steps of 0.005"

_WIFI_NGMI = {"1/2": 0.65, "2/3": 0.795, "3/4": 0.865, "5/6": 0.928}


def code_named(name: object) -> str:
    """Raises ``ValueError`` for an unknown one.

    >>> code_named(0.75), code_named("CRC"), code_named(0.97), code_named("long-0.90")
    ('3/4', 'crc', '0.97', 'long-0.9')
    """
    text = str(name).lower().replace(" ", "")
    text = text.rstrip("0") if text.startswith("long-") else _SPELLINGS.get(text, text)
    if text not in CODES and text not in _PER_MILLE:
        raise ValueError(f"choose from {', '.join(CODES)}, or long-0.87 with {_LONG_CHOICE}")
    return text


def long_code(rate: float) -> str:
    """The name of the long code with one of ``LONG_RATES``.

    >>> long_code(0.8 + 0.07)
    'long-0.87'
    """
    name = f"long-{rate:.6g}"
    if name not in _PER_MILLE:
        raise ValueError(f"a long code needs {_LONG_CHOICE}, not {rate}")
    return name


@dataclass(frozen=True)
class Words:
    """A frame's codewords, which are all alike. Their sizes are known without their matrix."""

    count: int
    word_bits: int
    n_rows: int
    lift: int
    matrix: Callable[[], Integers]

    @property
    def parity_bits(self) -> int:
        """Of one word."""
        return self.n_rows * self.lift

    @property
    def message_bits(self) -> int:
        """Of all words."""
        return self.count * (self.word_bits - self.parity_bits)

    @cached_property
    def code(self) -> LdpcCode:
        return LdpcCode(self.matrix(), self.lift, self.word_bits)


def full_word_bits(name: str) -> int:
    """The frame from which on an LDPC code has its full strength."""
    if name in _PER_MILLE:
        return LONGEST_WORD_BITS
    return WIFI_BITS if name in WIFI_RATES else _array_word_bits(_COLUMNS[name])


@lru_cache(maxsize=32)
def words_in(name: str, n_bits: int) -> Words:
    """Fill a frame with an LDPC code. In too small a frame, ``message_bits`` is not positive."""
    if name in _PER_MILLE:
        if n_bits < WIFI_BITS:
            return _array_words(-(-1000 * ARRAY_ROWS // (1000 - _PER_MILLE[name])), n_bits)
        count, *sizes = long_sizes(_PER_MILLE[name], n_bits)
        return Words(count, sizes[0], sizes[1], sizes[2], partial(long_matrix, *sizes))
    if name in WIFI_RATES and n_bits >= WIFI_BITS:
        count, matrix = n_bits // WIFI_BITS, partial(wifi_matrix, name)
        n_rows = WIFI_BITS // WIFI_LIFT * ARRAY_ROWS // _COLUMNS[name]
        whole = Words(count, WIFI_BITS, n_rows, WIFI_LIFT, matrix)
        shortened = Words(count + 1, n_bits // (count + 1), n_rows, WIFI_LIFT, matrix)
        return shortened if shortened.message_bits > whole.message_bits else whole
    return _array_words(_COLUMNS[name], n_bits)


def _array_word_bits(columns: int) -> int:
    return columns * max(columns, _SHORTEST_LIFT)


def _array_words(most_columns: int, n_bits: int) -> Words:
    count = max(n_bits // _array_word_bits(most_columns), 1)
    word_bits = n_bits // count
    lift = array_lift(word_bits, most_columns)
    n_columns = max(-(-word_bits // lift), ARRAY_ROWS)
    return Words(count, word_bits, ARRAY_ROWS, lift, partial(array_matrix, n_columns, lift))


def payload_bits(name: str, n_bits: int) -> int:
    """What a frame of ``n_bits`` leaves for the user. With a CRC, that is whole bytes."""
    if name == "none":
        return n_bits
    message_bits = n_bits if name == "crc" else words_in(name, n_bits).message_bits
    return max(message_bits - CRC_BITS, 0) // 8 * 8


def needed_ngmi(name: str, n_bits: int) -> float:
    """The NGMI from which on under one word in 10,000 fails, in a frame of ``n_bits``.

    With the words' true rate R and m parity bits, it is ``1 - (1 - R) exp(-a - b / √m)``: a is the
    gap of an endless word, and b the waterfall's width. Both are fitted to measured waterfalls.

    >>> [round(needed_ngmi("long-0.9", n_bits), 3) for n_bits in (10_000, 60_000)]
    [0.936, 0.921]
    """
    if name in _WITHOUT_WORDS:
        raise ValueError(f"{name} corrects no errors, so it has no threshold")
    if name in WIFI_RATES and n_bits >= WIFI_BITS:
        return _WIFI_NGMI[name]
    words = words_in(name, n_bits)
    if words.message_bits <= 0:
        return 1.0
    rate = 1 - words.parity_bits / words.word_bits
    root = math.sqrt(words.parity_bits)
    if words.n_rows == ARRAY_ROWS:
        gap, width = 0.33 + max(0.75 - rate, 0), 10.0  # At low rates these have a floor.
    else:
        lighter = HEAVIEST - column_degrees(words.word_bits, words.n_rows, words.lift)[0]
        gap, width = 0.055 + 0.06 * rate + 0.014 * lighter, 3 + 7 * rate + 30 / root
    return 1 - (1 - rate) * math.exp(-gap - width / root)


def errors_per_failure(name: str, n_bits: int) -> float:
    """How many wrong bits come together, on the safe side.

    A word fails at a raw BER of at most a quarter of its share of parity, and keeps those errors.
    """
    if name in _WITHOUT_WORDS:
        return 1.0
    words = words_in(name, n_bits)
    return (words.word_bits - words.parity_bits) * words.parity_bits / words.word_bits / 4


@dataclass(frozen=True, eq=False)
class Payload:
    """A frame's decoded bits. ``is_intact`` is the CRC's verdict, and ``None`` without one."""

    bits: Bits
    is_intact: bool | None


class FrameCoding:
    """The encoder and decoder of whole frames.

    Args:
        name: A value of ``frame.code``.
        shape: Of the frame's bits, as for ``word_places``.
    """

    def __init__(self, name: str, shape: tuple[int, int, int]) -> None:
        self._shape, self.is_plain = shape, name == "none"
        self.n_bits = shape[0] * shape[1] * shape[2]
        self.payload_bits = payload_bits(name, self.n_bits)
        self.words = None if name in _WITHOUT_WORDS else words_in(name, self.n_bits)

    def encode(self, payload: Bits, number: int) -> Bits:
        if self.is_plain:
            return payload
        bits = np.zeros(self.n_bits, np.uint8)
        bits[: self.payload_bits + CRC_BITS] = np.concatenate([payload, _crc(payload)])
        if self.words:
            messages = bits[: self.words.message_bits].reshape(self.words.count, -1)
            bits = np.zeros_like(bits)
            bits[self.places] = self.words.code.encode(messages)
        return bits ^ self._scrambling(number)

    def decode(self, soft: Samples, number: int) -> Payload:
        """From each bit's ``log(P(0) / P(1))``."""
        return FrameDecoding(self, number, soft).payload()

    def signs(self, number: int) -> NDArray[np.int8]:
        return 1 - 2 * self._scrambling(number).view(np.int8)

    def _scrambling(self, number: int) -> Bits:
        return fixed_bits(f"scrambling {number}", self.n_bits)

    @cached_property
    def places(self) -> Integers:
        assert self.words
        return word_places(self._shape, self.words.count, self.words.word_bits)


class FrameDecoding:
    """One frame's decoding, to which a turbo loop may bring better soft bits for failed words.

    Soft bits are ``log(P(0) / P(1))``.
    """

    def __init__(self, coding: FrameCoding, number: int, soft: Samples) -> None:
        self._coding, self._signs = coding, 1 if coding.is_plain else coding.signs(number)
        self._soft = soft * self._signs
        if words := coding.words:
            self._heard = self._soft.take(coding.places)
            self._decoded, self._is_valid = words.code.decode(self._heard)

    @property
    def is_valid(self) -> bool:
        return bool(self._is_valid.all())

    @property
    def may_improve(self) -> bool:
        """A failed word may have its errors in the parity alone, so the CRC has the last say."""
        return bool(self._coding.words) and not self.is_valid and not self.payload().is_intact

    def hear(self, soft: Samples) -> None:
        assert self._coding.words
        failed = np.flatnonzero(~self._is_valid)
        self._heard[failed] = heard = (soft * self._signs).take(self._coding.places[failed])
        self._decoded[failed], self._is_valid[failed] = self._coding.words.code.decode(heard)

    @property
    def posterior(self) -> Samples:
        """Of each bit on the air. Valid words and the filler are sure."""
        soft = np.full(self._coding.n_bits, SUREST, np.float32)
        added = np.clip(self._decoded - self._heard, -SUREST, SUREST)
        sure = np.copysign(np.float32(SUREST), self._decoded)
        soft[self._coding.places] = np.where(self._is_valid[:, None], sure, self._heard + added)
        return np.asarray(soft * self._signs, np.float32)

    def payload(self) -> Payload:
        """A failed word keeps its bits as they came, since its decoder may have added errors."""
        coding, soft = self._coding, self._soft
        if coding.words:
            best = np.where(self._is_valid[:, None], self._decoded, self._heard)
            soft = best[:, : coding.words.code.n_message].ravel()
        bits = (soft < 0).view(np.uint8)
        if coding.is_plain:
            return Payload(bits, None)
        payload, crc = bits[: coding.payload_bits], bits[coding.payload_bits :][:CRC_BITS]
        return Payload(payload, np.array_equal(crc, _crc(payload)))


def _crc(payload: Bits) -> Bits:
    crc = zlib.crc32(np.packbits(payload).tobytes()).to_bytes(CRC_BITS // 8, "little")
    return np.unpackbits(np.frombuffer(crc, np.uint8))


def word_places(shape: tuple[int, int, int], n_words: int, word_bits: int) -> Integers:
    """``(word, bit)``: indices into the frame's bits, whose shape is ``(row, column, level)``.

    The rows are those of all LEDs, and a level is a bit's place in its symbol. The bits are dealt
    to the words like cards, with the row changing fastest and the level slowest. The deal skips a
    word whenever it would repeat, so that no word keeps meeting the same rows.
    """
    deck = np.arange(math.prod(shape), dtype=np.int32).reshape(shape).T.ravel()
    turns = np.arange(word_bits)
    skipped = turns * n_words // math.lcm(shape[0], n_words)
    hands = deck[turns * n_words + (np.arange(n_words)[:, None] - skipped) % n_words]
    keys = np.packbits(fixed_bits("interleaver", 64 * word_bits)).view(">u8")
    return hands.take(np.argsort(keys, kind="stable"), axis=1)
