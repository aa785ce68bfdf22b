"""What some frames show of the LEDs' distortion, kept for the others."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy.interpolate import CubicSpline

from calibration.dsp.regression import SparseRegression
from drivers.base.arrays import ROOT_OF_TINY, Real
from testbed.phy.header import Header
from testbed.phy.schemes.blocks import orthonormal_columns

POLES = 2.0 ** np.arange(-6, 0)  # In cycles a chip.
_MEMORY_TERMS = 6
_SEARCHES = 4
_SIGNIFICANT = 14.0  # In noise variances. Chance gives that one time in fifty, and costs only time.
_SAME_POLE = 0.1  # As a logarithm. The weights make up for so little.
_REFUTED = 3.0  # In noise variances for each term. Chance gives about 1.
_ENOUGH_VALUES = 2000  # Weights from so many cost the other frames 0.03 dB.


@dataclass(frozen=True, eq=False)
class FrameFit:
    """One frame's equations, the power that their fit left, and its symbols' noise."""

    equations: SparseRegression
    left: float
    noise: float


class SharedWeights:
    """The distortion's weights from the latest few frames. An LED's curve stays, so they serve all.

    Attributes:
        weights: ``None`` if they found no distortion.
        left, noise: The means of theirs.
        is_checked: In this segment, against a frame's own fit.
    """

    def __init__(self) -> None:
        self.weights: Real | None = None
        self.left = self.noise = 0.0
        self.is_checked = False
        self._fits: dict[Header, FrameFit] = {}

    def serves(self, header: Header) -> bool:
        return header not in self._fits and self._n_values >= _ENOUGH_VALUES

    def check(self, equations: SparseRegression, own: Real | None) -> None:
        """Start again if a frame whose symbols are certain does clearly better by its own fit."""
        if self.is_checked or self._n_values < _ENOUGH_VALUES:
            return
        self.is_checked = True
        shared, least = (equations.left_by(each) for each in (self.weights, own))
        if (shared - least) * equations.n_dimensions > _REFUTED * len(equations.gram) * least:
            self._fits = {}

    def add(self, header: Header, fit: FrameFit) -> None:
        """It replaces the same frame's earlier fit, whose guess was worse, or else the oldest."""
        if self.serves(header):
            del self._fits[next(iter(self._fits))]
        self._fits[header] = fit
        if self._n_values >= _ENOUGH_VALUES:
            fits = self._fits.values()
            self.weights = reduce(add, (each.equations for each in fits)).sparse_fit()
            self.left, self.noise = np.mean([(each.left, each.noise) for each in fits], axis=0)

    @property
    def n_frames(self) -> int:
        return len(self._fits)

    @property
    def _n_values(self) -> int:
        return sum(each.equations.n_dimensions for each in self._fits.values())


class LedMemory:
    """The pole behind which each LED's curve acts. A recording's first frames find it for all.

    Attributes:
        poles: In cycles a chip. ``None`` while a curve without memory explains as much.
        shared: For the terms that go with those.
    """

    def __init__(self, is_wanted: bool) -> None:
        self.poles: Real | None = None
        self.shared = SharedWeights()
        self._n_searches = _SEARCHES if is_wanted else 0
        self._searched: set[Header] = set()
        self._evidence: Real | float = 0.0

    def takes(self, header: Header) -> bool:
        """Whether this frame is to be searched now. That takes about as long as its own fit."""
        if is_new := len(self._searched) < self._n_searches and header not in self._searched:
            self._searched.add(header)
        return is_new

    def seek(self, design: Real, squares: Real, target: Real, n_values: int) -> None:
        """From ``Terms.build`` and ``Terms.squares``, as they are seen."""
        plain = design if self.poles is None else design[: -_MEMORY_TERMS * len(self.poles)]
        basis = orthonormal_columns(plain.T)
        squares, target = (each - each @ basis @ basis.T for each in (squares, target))
        pairs = squares.reshape(2, len(POLES), -1, len(target)).transpose(2, 1, 3, 0)
        explained = np.array(
            [[np.sum((target @ orthonormal_columns(pair)) ** 2) for pair in led] for led in pairs]
        )
        by_chance = pairs.shape[-1]
        self._evidence += explained * n_values / (target @ target + ROOT_OF_TINY) - by_chance
        if np.max(self._evidence) > _SIGNIFICANT:
            between = np.geomspace(POLES[0], POLES[-1], 65)
            courses = CubicSpline(np.log(POLES), self._evidence, axis=1)(np.log(between))
            poles = between[np.argmax(courses, axis=1)]
            if self.poles is None or np.abs(np.log(poles / self.poles)).max() > _SAME_POLE:
                self.poles, self.shared = poles, SharedWeights()
