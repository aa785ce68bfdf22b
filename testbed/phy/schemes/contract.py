"""What the transmitter and the receiver ask of a scheme.

Blocks are ``(channel, chip, block)``, without their prefixes: the paper's X and R.
"""

from dataclasses import dataclass
from typing import Protocol

from drivers.base.arrays import Complex, Real, RealOrComplex
from testbed.phy.estimation.contract import Estimator, SoftSymbols


@dataclass(frozen=True, kw_only=True, eq=False)
class Demodulated:
    """One frame's data and channel.

    Attributes:
        symbols: ``(led, symbol)``, against a constellation of unit power.
        gains: ``(photodiode, led, tap, Doppler point)``, from sent blocks to received ones.
        signal_power: Of a chip at each photodiode, before equalisation.
        noise_variance: Of a chip at each photodiode. Distortion counts as noise.
    """

    symbols: SoftSymbols
    gains: Complex
    signal_power: Real
    noise_variance: Real
    convergence: tuple[float, ...]


class Modulator(Protocol):
    @property
    def chip_power(self) -> float:
        """The mean square of what ``modulate`` returns."""

    @property
    def n_rows(self) -> int:
        """How many of an LED's symbols an offset of whole blocks moves alike."""

    def modulate(self, symbols: Complex) -> Real:
        """Real blocks from ``(led, symbol)`` of unit power."""


class Channel(Protocol):
    """A frame's channel as it was estimated.

    Attributes:
        main_tap: The strongest.
    """

    main_tap: int

    def through(self, blocks: Real) -> Real:
        """What the photodiodes would make of the LEDs' blocks."""

    def residual_of(self, blocks: Real, led: int) -> Real:
        """That of one LED's ``(term, chip, block)``, as ``(term, photodiode, value)``."""

    def detect(self, blocks: Real, noise_variance: Real, prior: SoftSymbols) -> SoftSymbols:
        """Unbiased LMMSE about a prior. A symbol's own prior has no part in its result."""


class Demodulator(Protocol):
    @property
    def offset_span(self) -> Real:
        """Orthonormal rows: the residuals of offsets that are constant within each block."""

    @property
    def residual_dimensions(self) -> int:
        """How many independent values one frame's residual holds at one photodiode."""

    def channel(self, gains: Complex) -> Channel:
        """That of ``Demodulated.gains``."""

    def detect_through(
        self, response: Complex, surprise: Real, noise_variance: Real, prior: SoftSymbols
    ) -> SoftSymbols:
        """As ``Channel.detect``, through a channel that differs from block to block.

        Args:
            response: ``(block, subcarrier, photodiode, led)``, from 0 Hz to half the chip rate.
            surprise: The received blocks, less what the pilots and the prior's means would give.
        """

    def noise_variance(self, blocks: Real) -> Real:
        """Of a chip at each photodiode, from the residual."""

    def residual(self, blocks: Real) -> Real:
        """What no frame through any channel could have put into ``(..., chip, block)``.

        It is linear, flattens the last two axes, and needs no decisions. The receiver's stages
        work by making it small.
        """

    def isolate(self, blocks: Real) -> Real:
        """An orthogonal projection onto a part of the residual in which white noise stays white."""

    def demodulate(
        self, blocks: RealOrComplex, estimator: Estimator, noise_variance: float | None = None
    ) -> Demodulated:
        """Estimate and detect. Real blocks may leave the noise and their level to be learnt."""
