"""Decision feedback, exactly as one symbol after another would give it, but on whole arrays."""

import math
from collections.abc import Callable

import numpy as np

from drivers.base.arrays import Real


def with_own_decisions(forward: Real, weights: Real, decide: Callable[[Real], Real]) -> Real:
    """``y[n] = forward[n] + sum(weights[k] @ decide(y[n - 1 - k]))``, from a past of zeros.

    The record is cut into lanes that advance side by side. A lane is run again while the decisions
    before it differ from those that it started from. A wrong start is soon forgotten, so a few
    passes do, and each pass settles at least one lane for good.

    Args:
        forward: ``(led, symbol)``.
        weights: ``(led, delay, led)``.
        decide: For ``(led, symbol)``.

    >>> with_own_decisions(np.array([[1, -0.1, -1.9]]), np.array([[[-0.9]]]), np.sign)
    array([[ 1., -1., -1.]])
    """
    (n_leds, n_symbols), depth = forward.shape, weights.shape[1]
    length = max(math.isqrt(n_symbols), 2 * depth)
    n_lanes = -(-n_symbols // length)
    padded = np.pad(forward, ((0, 0), (0, n_lanes * length - n_symbols)))
    inputs = padded.reshape(n_leds, n_lanes, length).transpose(2, 0, 1)  # (step, led, lane)
    oldest_first = weights[:, ::-1].reshape(n_leds, -1)
    outputs, decisions = np.empty(inputs.shape), np.zeros((depth + length, n_leds, n_lanes))
    stale = np.arange(n_lanes)
    while len(stale):
        values, decided = inputs.take(stale, axis=2), decisions.take(stale, axis=2)
        for step, value in enumerate(values):
            value += oldest_first @ decided[step : step + depth].reshape(-1, len(stale))
            decided[depth + step] = decide(value)
        outputs[..., stale], decisions[..., stale] = values, decided
        ends = decisions[length:, :, :-1]
        stale = 1 + np.flatnonzero(np.any(decisions[:depth, :, 1:] != ends, axis=(0, 1)))
        decisions[:depth, :, 1:] = ends
    return outputs.transpose(1, 2, 0).reshape(n_leds, -1)[:, :n_symbols]
