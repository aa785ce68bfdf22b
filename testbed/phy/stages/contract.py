"""What every stage is given."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from drivers.base.arrays import Real
from testbed.phy.air.prefix import cut_blocks
from testbed.phy.schemes.contract import Demodulator
from testbed.phy.settings import FrameSettings


@dataclass(frozen=True, eq=False)
class StageContext:
    """Shows a stage the part of the chips that holds only noise and impairments.

    A stage is right when it makes that part smaller. Both views are linear, and take
    ``(..., chip)`` of whole frames and the preamble after them.

    Attributes:
        recorded: The photodiode's chips before any stage.
        inverse_gain: What the chips are multiplied by before the residual is taken.
        offset_weight: How much the blocks' offsets count in both views. Slow wander gathers there.
    """

    recorded: Real
    frame: FrameSettings
    demodulator: Demodulator
    first_tap: int
    inverse_gain: Real | None = None
    offset_weight: float = 1.0

    def residual(self, chips: Real) -> Real:
        """That part as a short vector, ``(..., value)``."""
        by_frame = self._by_frame(chips)
        if self.offset_weight < 1:
            span = self.demodulator.offset_span
            by_frame -= (1 - self.offset_weight) * (by_frame @ span.T) @ span
        return by_frame.reshape(*chips.shape[:-1], -1)

    def split_residual(self, chips: Real) -> tuple[Real, Real]:
        """What offsets of whole blocks could explain, as a few values, and the rest."""
        by_frame, span = self._by_frame(chips), self.demodulator.offset_span
        offsets = by_frame @ span.T
        rest = by_frame - offsets @ span
        return offsets.reshape(*chips.shape[:-1], -1), rest.reshape(*chips.shape[:-1], -1)

    def isolate(self, chips: Real) -> Real:
        """That part in its place among the chips."""
        isolated = np.zeros_like(chips)
        blocks = self.demodulator.isolate(self._blocks(chips))
        if self.offset_weight < 1:
            blocks -= (1 - self.offset_weight) * blocks.mean(axis=-2, keepdims=True)
        self._blocks(isolated)[...] = blocks
        return isolated

    def wary_of_wander(self, chips: Real) -> Self:
        """For the stages after the high-pass, which would take its wander for their own fault."""
        offsets, rest = self.split_residual(chips)
        ratio = (np.mean(rest**2) + 1e-300) / (np.mean(offsets**2) + 1e-300)
        return replace(self, inverse_gain=None, offset_weight=math.sqrt(min(ratio, 1)))

    def _by_frame(self, chips: Real) -> Real:
        if self.inverse_gain is not None:
            chips = chips * self.inverse_gain[: chips.shape[-1]]
        return self.demodulator.residual(self._blocks(chips))

    def _blocks(self, chips: Real) -> Real:
        return cut_blocks(chips, self.frame, self.first_tap)


Stage: TypeAlias = Callable[[Real, StageContext], Real]
"""Takes one photodiode's chips over a stretch, and returns them cleaner, or the same array."""
