"""Quasi-cyclic LDPC codes: their base matrices, and encoding and decoding of many words at once.

In a base matrix, an entry ``s`` stands for a square block in which check ``i`` reads bit
``(i + s) mod Z``, and -1 for an empty block. The last columns, as many as there are rows, belong to
the parity bits.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Bits, Integers, Samples

WIFI_LIFT = 81  # Z
WIFI_BITS = 24 * WIFI_LIFT
ARRAY_ROWS = 4
_SLOPES = (0, 1, 3, 7)  # No two pairs differ by the same, which spares many light codewords.
_LEAST_LIFT = 11

# IEEE 802.11, n = 1944: the columns of the message bits.
_WIFI = {
    "1/2": """
        57  -  -  - 50  - 11  - 50  - 79  -
         3  - 28  -  0  -  -  - 55  7  -  -
        30  -  -  - 24 37  -  - 56 14  -  -
        62 53  -  - 53  -  -  3 35  -  -  -
        40  -  - 20 66  -  - 22 28  -  -  -
         0  -  -  -  8  - 42  - 50  -  -  8
        69 79 79  -  -  - 56  - 52  -  -  -
        65  -  -  - 38 57  -  - 72  - 27  -
        64  -  -  - 14 52  -  - 30  -  - 32
         - 45  - 70  0  -  -  - 77  9  -  -
         2 56  - 57 35  -  -  -  -  - 12  -
        24  - 61  - 60  -  - 27 51  -  - 16""",
    "2/3": """
        61 75  4 63 56  -  -  -  -  -  -  8  -  2 17 25
        56 74 77 20  -  -  - 64 24  4 67  -  7  -  -  -
        28 21 68 10  7 14 65  -  -  - 23  -  -  - 75  -
        48 38 43 78 76  -  -  -  -  5 36  - 15 72  -  -
        40  2 53 25  - 52 62  - 20  -  - 44  -  -  -  -
        69 23 64 10 22  - 21  -  -  -  -  - 68 23 29  -
        12  0 68 20 55 61  - 40  -  -  - 52  -  -  - 44
        58  8 34 64 78  -  - 11 78 24  -  -  -  -  - 58""",
    "3/4": """
        48 29 28 39  9 61  -  -  - 63 45 80  -  -  - 37 32 22
         4 49 42 48 11 30  -  -  - 49 17 41 37 15  - 54  -  -
        35 76 78 51 37 35 21  - 17 64  -  -  - 59  7  -  - 32
         9 65 44  9 54 56 73 34 42  -  -  - 35  -  -  - 46 39
         3 62  7 80 68 26  - 80 55  - 36  - 26  -  9  - 72  -
        26 75 33 21 69 59  3 38  -  -  - 35  - 62 36 26  -  -""",
    "5/6": """
        13 48 80 66  4 74  7 30 76 52 37 60  - 49 73 31 74 73 23  -
        69 63 74 56 64 77 57 65  6 16 51  - 64  - 68  9 48 62 54 27
        51 15  0 80 24 25 42 54 44 71 71  9 67 35  - 58  - 29  - 53
        16 29 36 41 44 56 59 37 50 24  - 65  4 65 52  -  4  - 73 52""",
}
WIFI_RATES = tuple(_WIFI)

MOST_ROUNDS = 50
_PATIENCE = 8  # Rounds without progress, after which a word is given up.
_PROGRESS = 0.97  # Of the fewest failed checks so far.
_NEARLY_THERE = 0.1  # With a smaller share of its checks failed, a word gets every round.
_BATCH_BITS = 1 << 18
_CERTAIN = np.float32(1e23)  # Times a check's strongest ratios twice over, it fits a float32.
_SUREST_SOFT = 50
_ALMOST_ONE = np.float32(1 - 2**-22)
_NOT_ZERO = np.float32(1e-9)


def wifi_matrix(rate: str) -> Integers:
    rows = _WIFI[rate].replace("-", "-1").strip().splitlines()
    return with_parity(np.array([[int(shift) for shift in row.split()] for row in rows]))


def array_matrix(n_columns: int, lift: int) -> Integers:
    """Our own: column ``j`` has the shifts ``j (0, 1, 3, 7) mod Z``, for a prime Z.

    No two bits then share two checks. Left out are the ``j`` that would with a parity bit.
    """
    usable = [j for j in range(1, lift) if (3 * j + 1) % lift and (4 * j - 1) % lift]
    return with_parity(np.outer(_SLOPES, usable[: n_columns - ARRAY_ROWS]) % lift)


def array_lift(n_bits: int, most_columns: int) -> int:
    """The least Z with which ``array_matrix`` holds so many bits.

    >>> array_lift(8000, 40), array_lift(8000, 267)
    (211, 97)
    """
    least = max(-(-n_bits // most_columns), math.isqrt(n_bits) + 1, _LEAST_LIFT)
    return next(
        z for z in itertools.count(least) if all(z % d for d in range(2, math.isqrt(z) + 1))
    )


def with_parity(message: Integers) -> Integers:
    """802.11's parity part: one column of three blocks, and then a double diagonal."""
    n_rows = len(message)
    parity = np.eye(n_rows, dtype=int) + np.eye(n_rows, k=1, dtype=int) - 1
    parity[[0, n_rows // 2, -1], 0] = 1, 0, 1
    return np.hstack([message, parity])


class LdpcCode:
    """A systematic code: a word is its message and then its parity bits.

    Args:
        base: The base matrix.
        lift: Z, the side of a block.
        n_bits: Of a word as it is sent. The message's last bits are fixed at 0 and left out.
    """

    def __init__(self, base: Integers, lift: int, n_bits: int) -> None:
        self._base, self._lift = base, lift
        self._full_bits = base.shape[1] * lift
        self.n_bits = n_bits
        self.n_parity = len(base) * lift
        self.n_message = n_bits - self.n_parity

    @cached_property
    def layers(self) -> list[Integers]:
        """For each row of blocks, the bits ``(bit, check)`` of the full word that it reads."""
        checks = np.arange(self._lift)
        return [
            np.flatnonzero(row >= 0)[:, None] * self._lift
            + (row[row >= 0, None] + checks) % self._lift
            for row in self._base
        ]

    def encode(self, messages: Bits) -> Bits:
        """``(word, bit)``, in and out."""
        full = np.zeros((self._full_bits, len(messages)), np.uint8)
        full[: self.n_message] = messages.T
        sums = self._checks(full)
        # Over all rows the double diagonal cancels, and so do the first column's outer blocks.
        first = np.bitwise_xor.reduce(sums)
        sums[0] ^= np.roll(first, -1, axis=0)
        sums[len(sums) // 2] ^= first
        parity = np.concatenate([first[None], np.bitwise_xor.accumulate(sums[:-1])])
        return np.hstack([messages, parity.reshape(self.n_parity, -1).T])

    def decode(self, soft: Samples) -> tuple[Samples, NDArray[np.bool_]]:
        """Layered sum-product decoding of ``(word, bit)``, each ``log(P(0) / P(1))``.

        Returns:
            The same when each word was valid or given up, and which words meet every check.
        """
        soft = soft.clip(-_SUREST_SOFT, _SUREST_SOFT)
        posterior, is_valid = np.empty(soft.shape, np.float32), np.zeros(len(soft), bool)
        n_batches = min(-(-soft.size // _BATCH_BITS), len(soft))
        for words in np.array_split(np.arange(len(soft)), n_batches):
            # Likelihood ratios: without logarithms, the exact rule is as cheap as min-sum.
            ratios = np.full((self._full_bits, len(words)), _CERTAIN, np.float32)
            ratios[: self.n_message] = np.exp(soft[words, : self.n_message].T)
            ratios[-self.n_parity :] = np.exp(soft[words, self.n_message :].T)
            for ended, last_ratios, valid in self._settle(ratios):
                posterior[words[ended], : self.n_message] = last_ratios[: self.n_message].T
                posterior[words[ended], self.n_message :] = last_ratios[-self.n_parity :].T
                is_valid[words[ended]] = valid
        return np.log(posterior), is_valid

    def _settle(self, ratios: Samples) -> Iterator[tuple[Integers, Samples, NDArray[np.bool_]]]:
        """Yields words as they end: their numbers, their ratios and which of them are valid."""
        words = np.arange(ratios.shape[1])
        check_messages = [np.ones((*layer.shape, len(words)), np.float32) for layer in self.layers]
        fewest, stalled = np.full(len(words), np.inf), np.zeros(len(words), int)
        for rounds_left in range(MOST_ROUNDS, -1, -1):
            failed = self._checks((ratios < 1).view(np.uint8)).sum(axis=(0, 1), dtype=np.int32)
            progressed = failed < _PROGRESS * fewest
            fewest = np.where(progressed, failed, fewest)
            stalled = np.where(
                progressed | (failed < _NEARLY_THERE * self.n_parity), 0, stalled + 1
            )
            ends = (failed == 0) | (stalled >= _PATIENCE) | (rounds_left == 0)
            if ends.any():
                yield words[ends], ratios.compress(ends, axis=1), failed[ends] == 0
                going = np.flatnonzero(~ends)
                if not len(going):
                    return
                words, fewest, stalled = words[going], fewest[going], stalled[going]
                ratios, *check_messages = (
                    array.take(going, axis=-1) for array in (ratios, *check_messages)
                )
            for layer, from_checks in zip(self.layers, check_messages, strict=True):
                _update(ratios, layer, from_checks)

    def _checks(self, full: Bits) -> Bits:
        """``(row, check, word)``: 1 where a check fails."""
        return np.stack([np.bitwise_xor.reduce(full.take(layer, axis=0)) for layer in self.layers])


def _update(ratios: Samples, layer: Integers, from_checks: Samples) -> None:
    """One layer's check-to-variable messages. Both arrays change in place.

    It is the tanh rule, ``tanh(L / 2) = prod(tanh(L' / 2))`` over a check's other bits, as in the
    documentation of Sionna's ``LDPCBPDecoder``.
    """
    to_checks = ratios.take(layer, axis=0)
    to_checks /= from_checks
    tanhs = to_checks - 1  # tanh(L / 2) is (ratio - 1) / (ratio + 1).
    tanhs /= np.add(to_checks, 1, out=from_checks)
    tanhs += _NOT_ZERO
    product = tanhs.prod(axis=0) * _ALMOST_ONE
    np.add(tanhs, product, out=from_checks)
    tanhs -= product
    from_checks /= tanhs
    updated = np.multiply(to_checks, from_checks, out=tanhs)
    updated.clip(1 / _CERTAIN, _CERTAIN, out=updated)
    # Only what the clip let through may be taken back later, or the surest bits could flip.
    np.divide(updated, to_checks, out=from_checks)
    # All words' values of a bit move as one item, which is faster when the words are few.
    item = np.dtype((np.void, ratios.strides[0]))
    ratios.view(item).put(layer, updated.view(item))
