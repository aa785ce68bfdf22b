"""Symbols that are judged together, since they share frame, LED, constellation and rough noise."""

import math
from typing import Any, Self

import numpy as np

from drivers.base.arrays import Integers, Real
from testbed.phy.constellations import Constellation

_WIDEST = 1e12  # A variance beyond this counts as this.


class SymbolSets:
    """A partition of ``(..., led, symbol)`` into sets, over which statistics are pooled.

    Without ``labels``, each LED's symbols in a frame are one set.

    >>> sets = SymbolSets.of(np.array([[1.0, 50, 1]]), Constellation(2), ratio=3)
    >>> sets.each(sets.mean(np.array([[2.0, 7, 4]])))
    array([[3., 7., 3.]])
    """

    def __init__(self, shape: tuple[int, ...], labels: Integers | None = None) -> None:
        self._shape, self._labels = shape, labels
        self.sizes = np.array(shape[-1]) if labels is None else np.bincount(labels)

    @classmethod
    def of(cls, variances: Real, constellation: Constellation, ratio: float) -> Self:
        """Variances within ``ratio`` of one another are alike."""
        least, is_loaded = variances.min(axis=-1, keepdims=True), np.ndim(constellation.spacings)
        if not is_loaded and np.all(variances.max(axis=-1, keepdims=True) < ratio * least):
            return cls(variances.shape)
        ratios = (np.minimum(variances, _WIDEST) / least).astype(np.float32)
        steps = np.fmax(np.log(ratios) * np.float32(1 / math.log(ratio)), 0).astype(np.intp)
        kinds = constellation.bit_counts.reshape(variances.shape[-2:]) if is_loaded else 0
        rows = np.arange(least.size).reshape(least.shape)
        keys = ((rows * (np.max(kinds) + 1) + kinds) * (steps.max() + 1) + steps).ravel()
        return cls(variances.shape, (np.cumsum(np.bincount(keys) > 0) - 1)[keys])

    def mean(self, values: Any) -> Real:
        """For each set."""
        if self._labels is None:
            return np.asarray(values.sum(axis=-1, keepdims=True) / self.sizes, float)
        return np.asarray(np.bincount(self._labels, values.ravel()) / self.sizes)

    def shared(self, values: Any) -> Any:
        """For each set, what all its symbols have alike."""
        if self._labels is None or not np.ndim(values):
            return values[..., :1] if np.ndim(values) else values
        one = np.empty(len(self.sizes), values.dtype)
        one[self._labels] = np.broadcast_to(values, self._shape).ravel()
        return one

    def each(self, by_set: Real) -> Real:
        """For each symbol, that of its set."""
        if self._labels is None:
            return np.broadcast_to(by_set, self._shape)
        return by_set[self._labels].reshape(self._shape)
