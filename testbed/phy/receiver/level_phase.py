"""Where symbols lie between their levels, which needs no decisions.

One turn of the level phase is the distance between two levels, so it is the same whichever was
sent. In Gaussian noise of variance v on an axis, the mean of ``exp(j phase)`` has the length
``exp(-2 pi^2 v)``: the *resultant* of circular statistics. Its angle is the symbols' offset.
"""

import numpy as np

from drivers.base.arrays import Real, Samples


def level_phases(axis: Real) -> Samples:
    """In radians, for an even number of levels that lie 1 apart around zero.

    >>> level_phases(np.array([-1.5, 0.5, 0.75])).round(2)
    array([0.  , 0.  , 1.57], dtype=float32)
    """
    return (axis - np.floor(axis) - 0.5).astype(np.float32) * np.float32(2 * np.pi)
