"""The recorder's rails and steps, read from its raw samples."""

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Real

Rails = tuple[float, float] | None

_TOLERANCE = 1e-4  # Of the span between the rails.
_FEWEST_STEPS = 64  # A signal that spans fewer often sits at its extremes.
_FLAT_SHARE = 1e-3


def smallest_step(samples: Real) -> float:
    """0 if the values hardly ever repeat.

    >>> smallest_step(np.array([0, 0.5, 0.25, 0.5, 0, 0, 0.25, 1, 1, 1]))
    0.25
    """
    values = np.unique(samples)
    return float(np.diff(values).min()) if 1 < len(values) <= len(samples) / 2 else 0.0


def find_rails(stated: Rails, samples: Real, gentle: Real, step: float) -> Rails:
    """The stated rails, or flat tops inside them, where an amplifier clips first.

    Args:
        gentle: Those of the samples in which the probe itself has no flat tops.
    """
    low, high = float(samples.min()), float(samples.max())
    if high - low <= _FEWEST_STEPS * step or not len(gentle):
        return stated
    flat_low, flat_high = (np.mean(gentle == level) > _FLAT_SHARE for level in (low, high))
    if not (flat_low or flat_high):
        return stated
    wide = stated or (2 * low - high, 2 * high - low)
    return low if flat_low else wide[0], high if flat_high else wide[1]


def at_rails(samples: Real, rails: Rails) -> NDArray[np.bool_]:
    if rails is None:
        return np.zeros(len(samples), dtype=bool)
    margin = _TOLERANCE * (rails[1] - rails[0])
    return (samples <= rails[0] + margin) | (samples >= rails[1] - margin)
