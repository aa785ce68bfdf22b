"""The values of ``frame.code``, and the words into which each cuts a frame."""

from dataclasses import dataclass
from functools import lru_cache

from testbed.phy.bits import base_matrices
from testbed.phy.bits.base_matrices import WIFI_BITS, WIFI_LIFT, WIFI_RATES
from testbed.phy.bits.ldpc import LdpcCode

CRC_BITS = 32
# The columns of a base matrix with four rows that give each rate.
_COLUMNS = {"1/2": 8, "2/3": 12, "3/4": 16, "5/6": 24, "0.9": 40, "0.95": 80, "0.97": 134}
_COLUMNS |= {"0.985": 267}
_SHORTEST_LIFT = 200
_SPELLINGS = {"0.5": "1/2", "0.75": "3/4", "9/10": "0.9", "19/20": "0.95"}

LDPC_CODES = tuple(_COLUMNS)
CODES = ("none", "crc", *LDPC_CODES)


def code_named(name: object) -> str:
    """Raises ``ValueError`` for an unknown one.

    >>> code_named(0.75), code_named("CRC"), code_named(0.97)
    ('3/4', 'crc', '0.97')
    """
    text = str(name).lower().replace(" ", "")
    text = _SPELLINGS.get(text, text)
    if text not in CODES:
        raise ValueError(f"choose from {', '.join(CODES)}")
    return text


@dataclass(frozen=True)
class Words:
    """A frame's codewords, which are all alike."""

    code: LdpcCode
    count: int

    @property
    def message_bits(self) -> int:
        return self.count * self.code.n_message


def full_word_bits(name: str) -> int:
    """The frame from which on an LDPC code has its full strength."""
    columns = _COLUMNS[name]
    return WIFI_BITS if name in WIFI_RATES else columns * max(columns, _SHORTEST_LIFT)


@lru_cache(maxsize=32)
def words_in(name: str, n_bits: int) -> Words:
    """Fill a frame with an LDPC code. In too small a frame, ``message_bits`` is not positive."""
    count = n_bits // full_word_bits(name)
    if name in WIFI_RATES and count:
        base = base_matrices.wifi_matrix(name)
        whole = Words(LdpcCode(base, WIFI_LIFT, WIFI_BITS), count)
        shortened = Words(LdpcCode(base, WIFI_LIFT, n_bits // (count + 1)), count + 1)
        return shortened if shortened.message_bits > whole.message_bits else whole
    count = max(count, 1)
    word_bits = n_bits // count
    lift = base_matrices.array_lift(word_bits, _COLUMNS[name])
    n_columns = max(-(-word_bits // lift), base_matrices.ARRAY_ROWS)
    return Words(LdpcCode(base_matrices.array_matrix(n_columns, lift), lift, word_bits), count)


def payload_bits(name: str, n_bits: int) -> int:
    """What a frame of ``n_bits`` leaves for the user. With a CRC, that is whole bytes."""
    if name == "none":
        return n_bits
    message_bits = n_bits if name == "crc" else words_in(name, n_bits).message_bits
    return max(message_bits - CRC_BITS, 0) // 8 * 8


def errors_per_failure(name: str, n_bits: int) -> float:
    """How many wrong bits come together, on the safe side.

    A word fails at a raw BER of at most a quarter of its share of parity, and keeps those errors.
    """
    if name not in LDPC_CODES:
        return 1.0
    code = words_in(name, n_bits).code
    return code.n_message * code.n_parity / code.n_bits / 4
