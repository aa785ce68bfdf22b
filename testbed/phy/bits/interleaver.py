"""Which of a frame's bits carries each bit of each codeword."""

import math

import numpy as np

from drivers.base.arrays import Integers
from testbed.phy.bits.sequences import fixed_bits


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
