"""What ``tune`` maximises: a file's goodput under a code, or the uncoded rate under a BER limit.

Each goal has a *loss* for every bit on the air: 1 - NGMI, or the BER. White Gaussian noise gives it
as a function of the SNR, which predicts it. Frames that were sent measure it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, lru_cache
from statistics import fmean

import numpy as np
from scipy.special import ndtri

from drivers.base.arrays import Real
from drivers.base.errors import InputError
from testbed.link.metrics import FEC_LIMIT, gray_ber, information_rate
from testbed.link.score import ScoredFrame
from testbed.phy.constellations import Constellation
from testbed.phy.fec.coding import LONG_RATES, long_code, needed_ngmi
from testbed.phy.settings import FrameSettings

_FILE_BITS = 4e6  # The file whose last frame, half empty, is weighed against short frames.
_OUTAGE_SIGMAS = 3.5  # If the loss is Gaussian, one frame in 4,300 lies beyond.
_FILE_SIGMAS = 4.5  # One failed frame costs a whole file, and real losses have longer tails.
_DESIGN_SIGMAS, _FEWEST_TO_SCATTER = 3.0, 4  # The deviation of so few frames is itself uncertain.
_OUTLIER = 2.0  # Times the loss of any other frame of its capture.
_MOST_OVER_THE_WORST = 1.5  # Errors that scatter more come from a cliff, which a small step leaves.
_CURVE_SYMBOLS = 8192  # Evenly spaced quantiles of the noise, so the curve needs no seed.
_LEAST_BER = 1e-5  # A capture then holds a few errors.
# The field's usual limits, of hard-decision and of soft-decision FEC, and their overheads.
_OVERHEADS_PERCENT = {FEC_LIMIT: 7.0, 2e-2: 20.0}
_MOST_BER = 0.1


class Goal(ABC):
    """A loss to predict and to measure, and how much of it can be borne.

    Attributes:
        margin_db: Kept between the outage and what the goal can bear.
        n_draws: A trial sends that payload of so many which has the highest peak. One deep clip
            can cost a frame, and a file meets deeper ones than a few frames would.
    """

    margin_db: float
    n_draws: int

    @staticmethod
    @abstractmethod
    def _on_white_noise(constellation: Constellation, snr: float) -> float: ...

    @abstractmethod
    def measured(self, frame: FrameSettings, scored: ScoredFrame) -> float: ...

    @abstractmethod
    def options(self, n_bits: int) -> tuple[Real, Real]:
        """For a frame of so many bits: losses, rising, and the code rate that bears each."""

    @abstractmethod
    def outage(self, captures: Sequence[Sequence[float]]) -> float:
        """The loss that will hardly ever be passed, from that of each capture's frames."""

    def without_outlier(self, losses: tuple[float, ...]) -> tuple[float, ...]:
        """Of a capture in which no code has failed."""
        return losses

    def counted(self, losses: Sequence[float]) -> float:
        """What a design goes by, of one capture's frames."""
        return float(np.mean(losses))

    def waste(self, frame_bits: float) -> float:
        """Of the rate, beside the frame's own overhead."""
        return 0.0

    def loss(self, constellation: Constellation, snr: Real) -> Real:
        snrs_db, log_losses = self._curve(constellation)
        at_db = 10 * np.log10(np.maximum(snr, 1e-30))
        return np.asarray(np.exp(np.interp(at_db, snrs_db, log_losses)))

    @classmethod
    @cache
    def _curve(cls, constellation: Constellation) -> tuple[Real, Real]:
        snrs_db = np.arange(-40, 14.0) - 20 * math.log10(constellation.spacing / 2)
        losses = [cls._on_white_noise(constellation, snr) for snr in 10 ** (snrs_db / 10)]
        return snrs_db, np.log(np.minimum.accumulate(losses) + 1e-12)


class Coded(Goal):
    """No error behind a long LDPC code, whose rate follows from the NGMI."""

    margin_db, n_draws = 0.15, 8

    @staticmethod
    def _on_white_noise(constellation: Constellation, snr: float) -> float:
        real, imaginary = (
            np.resize(constellation.levels(n_bits), _CURVE_SYMBOLS)
            for n_bits in constellation.axis_bits
        )
        sent, variances = real + 1j * imaginary, np.full(_CURVE_SYMBOLS, 1 / snr)
        noise = ndtri((np.arange(_CURVE_SYMBOLS) + 0.5) / _CURVE_SYMBOLS) * (1 + 1j)
        received = sent + noise * math.sqrt(constellation.axis_share / snr)
        rate = information_rate(constellation, received, variances, sent)
        return 1 - rate / constellation.bits_per_symbol

    def measured(self, frame: FrameSettings, scored: ScoredFrame) -> float:
        return 1 - scored.ngmi

    def options(self, n_bits: int) -> tuple[Real, Real]:
        return _bearable_losses(n_bits), np.array(LONG_RATES[::-1])

    def outage(self, captures: Sequence[Sequence[float]]) -> float:
        """A scope's ranges make whole captures unlike, so only the spread within one is scaled."""
        squares = sum(float(np.var(own)) * len(own) for own in captures)
        freedom = sum(len(own) - 1 for own in captures)
        spread = math.sqrt(squares / freedom) if freedom else _deviation(np.concatenate(captures))
        return max(*map(max, captures), max(map(fmean, captures)) + _FILE_SIGMAS * spread)

    def without_outlier(self, losses: tuple[float, ...]) -> tuple[float, ...]:
        """A deep clip spoils a block or a row, until the decoder helps to cancel it.

        The loss is taken before that, so only a failure shows that such a frame needs more parity.
        One of two frames, or two of a capture, are no rarity.
        """
        if len(losses) < 3:
            return losses
        return tuple(loss for loss in losses if loss <= _OUTLIER * sorted(losses)[-2])

    def counted(self, losses: Sequence[float]) -> float:
        """The worst, or more if they scatter, since the code will have to bear that too."""
        spread = _deviation(np.array(losses)) if len(losses) >= _FEWEST_TO_SCATTER else 0
        return max(*losses, fmean(losses) + _DESIGN_SIGMAS * spread)

    def waste(self, frame_bits: float) -> float:
        return frame_bits / 2 / _FILE_BITS


@lru_cache(maxsize=128)
def _bearable_losses(n_bits: int) -> Real:
    needs = [needed_ngmi(long_code(rate), n_bits) for rate in LONG_RATES[::-1]]
    return np.maximum(np.maximum.accumulate(1 - np.array(needs)), 1e-6)


class Uncoded(Goal):
    """A BER under a limit, which a code that is not sent would mend at the cost of its overhead."""

    margin_db, n_draws = 0.05, 1

    def __init__(self, max_ber: float, fec_overhead_percent: float | None) -> None:
        if not _LEAST_BER <= max_ber <= _MOST_BER:
            raise InputError(
                f"--max-ber must lie between {_LEAST_BER:g} and {_MOST_BER:g}, as 3.8e-3 does. "
                "For a link without errors, leave it out."
            )
        if fec_overhead_percent is None:
            usual = (overhead for limit, overhead in _OVERHEADS_PERCENT.items() if max_ber <= limit)
            if (fec_overhead_percent := next(usual, None)) is None:
                raise InputError(
                    f"No usual code mends a BER of {max_ber:g}. Give the overhead of yours, as in "
                    "--fec-overhead 25."
                )
        self.max_ber, self.fec_overhead_percent = max_ber, fec_overhead_percent

    @staticmethod
    def _on_white_noise(constellation: Constellation, snr: float) -> float:
        return gray_ber(constellation, snr)

    def measured(self, frame: FrameSettings, scored: ScoredFrame) -> float:
        return scored.raw_bit_errors / frame.bits_per_frame

    def options(self, n_bits: int) -> tuple[Real, Real]:
        return np.array([self.max_ber]), np.ones(1)

    def outage(self, captures: Sequence[Sequence[float]]) -> float:
        """Of a run as long as one capture, since a BER is quoted for a run."""
        losses, means = np.concatenate(captures), np.array([np.mean(own) for own in captures])
        spread = max(_deviation(losses) / math.sqrt(len(captures[-1])), _deviation(means))
        outage = losses.mean() + _OUTAGE_SIGMAS * spread
        return float(np.clip(outage, means.max(), _MOST_OVER_THE_WORST * means.max()))


def _deviation(values: Real) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0
