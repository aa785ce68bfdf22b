"""The header's code: convolutional, rate 1/4, constraint length 7, ended with six zeros."""

import numpy as np

from drivers.base.arrays import Bits, Real

_GENERATORS = (0o117, 0o127, 0o155, 0o171)  # Free distance 20. The newest bit is the lowest.
_MEMORY = 6
_N_STATES = 1 << _MEMORY
_OUTPUTS = np.array(
    [
        [(register & taps).bit_count() & 1 for taps in _GENERATORS]
        for register in range(2 * _N_STATES)
    ],
    dtype=np.uint8,
)


def coded_length(n_bits: int) -> int:
    return (n_bits + _MEMORY) * len(_GENERATORS)


def encode(bits: Bits) -> Bits:
    registers = np.convolve(bits.astype(np.intp), 1 << np.arange(_MEMORY + 1))
    return _OUTPUTS[registers].ravel()


def decode(soft: Real) -> Bits:
    """Viterbi decoding of ``(word, coded bit)``, where a positive value speaks for a 0."""
    n_words = len(soft)
    signs = 1.0 - 2.0 * _OUTPUTS.T
    gains = soft.reshape(n_words, -1, len(_GENERATORS)).swapaxes(0, 1) @ signs
    steps = gains.reshape(-1, n_words, 2, _N_STATES)  # By the bit that leaves the register.
    scores = np.full((n_words, _N_STATES), -np.inf)
    scores[:, 0] = 0
    dropped_bits = []
    for step in steps:
        step += scores.repeat(2, axis=1).reshape(step.shape)
        dropped_bits.append(step[:, 1] > step[:, 0])
        scores = np.maximum(step[:, 0], step[:, 1])

    states = np.zeros(n_words, dtype=np.intp)
    bits = np.empty((n_words, len(steps)), dtype=np.uint8)
    for position in reversed(range(len(steps))):
        bits[:, position] = states & 1
        states = (states + _N_STATES * dropped_bits[position][np.arange(n_words), states]) >> 1
    return bits[:, :-_MEMORY]
