"""Encoding and decoding of quasi-cyclic LDPC codes, for many words at once."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Bits, Integers, Samples

_MOST_ROUNDS = 50
_PATIENCE = 8  # Rounds without progress, after which a word is given up.
_PROGRESS = 0.97  # Of the fewest failed checks so far.
_NEARLY_THERE = 0.1  # With a smaller share of its checks failed, a word gets every round.
_BATCH_BITS = 1 << 18
_CERTAIN = np.float32(1e23)  # Times a check's strongest odds twice over, it fits a float32.
_SUREST_SOFT = 50
_ALMOST_ONE = np.float32(1 - 2**-22)
_NOT_ZERO = np.float32(1e-9)


class LdpcCode:
    """A systematic code: a word is its message and then its parity bits.

    Args:
        base: As in ``base_matrices``.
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

    def decode(self, soft: Samples) -> tuple[Bits, NDArray[np.bool_]]:
        """Layered sum-product decoding of ``(word, bit)``, each ``log(P(0) / P(1))``.

        Returns:
            The messages, and which words now meet every check. Any other keeps its bits as they
            came, since a decoder that has not settled may have added errors.
        """
        soft = soft.clip(-_SUREST_SOFT, _SUREST_SOFT)
        messages = (soft[:, : self.n_message] < 0).astype(np.uint8, order="C")
        is_valid = np.zeros(len(soft), bool)
        n_batches = min(-(-soft.size // _BATCH_BITS), len(soft))
        for words in np.array_split(np.arange(len(soft)), n_batches):
            # P(0) / P(1) itself: without logarithms, the exact rule is as cheap as min-sum.
            odds = np.full((self._full_bits, len(words)), _CERTAIN, np.float32)
            odds[: self.n_message] = np.exp(soft[words, : self.n_message].T)
            odds[-self.n_parity :] = np.exp(soft[words, self.n_message :].T)
            self._settle(odds, words, messages, is_valid)
        return messages, is_valid

    def _settle(
        self, odds: Samples, words: Integers, messages: Bits, is_valid: NDArray[np.bool_]
    ) -> None:
        """Writes each word that comes out valid into ``messages`` and ``is_valid``."""
        said = [np.ones((*layer.shape, len(words)), np.float32) for layer in self.layers]
        fewest, stalled = np.full(len(words), np.inf), np.zeros(len(words), int)
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            bits = (odds < 1).view(np.uint8)
            failed = self._checks(bits).sum(axis=(0, 1), dtype=np.int32)
            done = failed == 0
            messages[words[done]], is_valid[words[done]] = bits[: self.n_message, done].T, True
            progressed = failed < _PROGRESS * fewest
            fewest = np.where(progressed, failed, fewest)
            stalled = np.where(
                progressed | (failed < _NEARLY_THERE * self.n_parity), 0, stalled + 1
            )
            going = np.flatnonzero(~done & (stalled < _PATIENCE))
            if not len(going) or not rounds_left:
                return
            if len(going) < len(words):
                words, fewest, stalled = words[going], fewest[going], stalled[going]
                odds, *said = (array.take(going, axis=-1) for array in (odds, *said))
            for layer, from_checks in zip(self.layers, said, strict=True):
                _update(odds, layer, from_checks)

    def _checks(self, full: Bits) -> Bits:
        """``(row, check, word)``: 1 where a check fails."""
        return np.stack([np.bitwise_xor.reduce(full.take(layer, axis=0)) for layer in self.layers])


def _update(odds: Samples, layer: Integers, from_checks: Samples) -> None:
    """Each check tells each of its bits what the others say. Both arrays change in place."""
    to_checks = odds.take(layer, axis=0)
    to_checks /= from_checks
    leanings = to_checks - 1  # P(0) - P(1), which a check multiplies.
    leanings /= np.add(to_checks, 1, out=from_checks)
    leanings += _NOT_ZERO
    product = leanings.prod(axis=0) * _ALMOST_ONE
    np.add(leanings, product, out=from_checks)
    leanings -= product
    from_checks /= leanings
    updated = np.multiply(to_checks, from_checks, out=leanings)
    updated.clip(1 / _CERTAIN, _CERTAIN, out=updated)
    # Only what the clip let through may be taken back later, or the surest bits could flip.
    np.divide(updated, to_checks, out=from_checks)
    # All words' values of a bit move as one item, which is faster when the words are few.
    item = np.dtype((np.void, odds.strides[0]))
    odds.view(item).put(layer, updated.view(item))
