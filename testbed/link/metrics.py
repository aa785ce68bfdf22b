"""Counts that can be added, and the figures that they give: BER, EVM, SNR, GMI and intervals.

Intervals have 95% confidence, and are taken over frames, since each frame has its own channel.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincinv, erfc, stdtrit

from drivers.base.arrays import TINY, Bits, Complex, Integers, Real, Samples
from testbed.phy.constellations import SUREST, Constellation, soft_bits
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.receiver.ep import pooled_variance
from testbed.phy.settings import FrameSettings

FEC_LIMIT = 3.8e-3  # The customary pre-FEC BER for a hard-decision code of 7% overhead.
_EXTREME_DB = 200  # Keeps a dark or a noiseless link's figures finite.
_SCALE_POWERS = np.array([0, 1, 0.5])[:, None, None]  # An error's scale, in each of the moments.
_RULE_OF_THREE = 3.0  # At a rate of 3 / n, n trials all succeed one time in twenty.


def decibels(ratio: float) -> float:
    return 10 * math.log10(min(max(ratio, 10 ** (-_EXTREME_DB / 10)), 10 ** (_EXTREME_DB / 10)))


@dataclass(frozen=True, eq=False)
class Counts:
    """Equalised symbols against those that were sent, before any decoding, summed over frames.

    Attributes:
        bit_errors: For each LED.
        error_energy, sent_energy: Of all symbols, as they are.
        information_loss: In bits: what the soft bits leave unknown.
        moments: ``(3, led, group)``: the sums of ``|sent|^2``, ``|error|^2`` and their real
            product, over each of the scheme's groups of symbols.
    """

    frame: FrameSettings
    n_frames: int
    bit_errors: Integers
    symbol_errors: int
    error_energy: float
    sent_energy: float
    information_loss: float
    moments: Real

    @classmethod
    def of(cls, frame: FrameSettings, symbols: SoftSymbols, soft: Samples, bits: Bits) -> Self:
        """One frame's, from its soft bits and the bits that were on the air."""
        groups, sent = frame.modem.groups, frame.modem.symbols_of(bits)
        bit_counts, errors = groups.bit_counts, symbols.values - sent
        mistakes = np.flatnonzero((soft < 0) != bits)
        wrong_symbols = _symbol_ends(frame).searchsorted(mistakes, "right")
        is_real = (bit_counts == 1) | frame.constellation.is_real
        harmful = np.where(is_real, errors.real, errors) if is_real.any() else errors
        products = np.stack([np.abs(sent) ** 2, np.abs(harmful) ** 2, (harmful * sent.conj()).real])
        if groups.subcarriers is not None:  # One that fades for a moment is pooled over time too.
            kept = 1 / (1 + np.maximum(symbols.variances, 0))
            means = np.add.reduceat(kept, _starts(groups.lengths), axis=1) / groups.lengths
            products *= kept / np.repeat(means, groups.lengths, axis=1)
        return cls(
            frame=frame,
            n_frames=1,
            bit_errors=np.bincount(wrong_symbols // sent.shape[1], minlength=len(sent)),
            symbol_errors=int(np.count_nonzero(wrong_symbols[1:] != wrong_symbols[:-1]))
            + bool(len(mistakes)),
            error_energy=float(np.vdot(errors, errors).real),
            sent_energy=float(np.vdot(sent, sent).real),
            information_loss=_information_loss(soft, bits),
            moments=np.add.reduceat(products, _starts(groups.lengths), axis=-1),
        )

    def __add__(self, other: "Counts | None") -> "Counts":
        if other is None:
            return self
        sums = (getattr(self, f.name) + getattr(other, f.name) for f in fields(self)[1:])
        return Counts(self.frame, *sums)

    @property
    def n_bits(self) -> int:
        return self.n_frames * self.frame.bits_per_frame

    @property
    def ber(self) -> float:
        return int(self.bit_errors.sum()) / self.n_bits

    @property
    def ber_per_led(self) -> tuple[float, ...]:
        return tuple(
            (self.bit_errors / (self.n_frames * self.frame.modem.groups.bits_per_led)).tolist()
        )

    @property
    def ser(self) -> float:
        return self.symbol_errors / (
            self.n_frames * int(self.frame.modem.groups.symbols_per_led.sum())
        )

    @property
    def evm_percent(self) -> float:
        """The RMS error vector over the RMS of the symbols that were sent."""
        return 100 * math.sqrt(self.error_energy / self.sent_energy)

    @property
    def ngmi(self) -> float:
        """The generalised mutual information of a bit: the code rate that these soft bits allow."""
        return max(1 - self.information_loss / self.n_bits, 0.0)

    @property
    def snr_db(self) -> float:
        return -decibels(float(self._noise_shares().mean()))

    @property
    def snr_db_per_led(self) -> tuple[float, ...]:
        return tuple(-decibels(share) for share in self._noise_shares().tolist())

    @property
    def group_noise(self) -> Real:
        """``(led, group)``: the error's power over a symbol's. NaN where an LED is silent."""
        groups, doubling = self.frame.modem.groups, _doubling(self.frame)
        noise = doubling * self.moments[1] / groups.lengths / self.n_frames
        return np.where(groups.bits_per_symbol > 0, noise, np.nan)

    @property
    def frame_snr_db(self) -> float:
        """As the store keeps it for each frame: the plain error, so that frames can be pooled."""
        groups, scale = self.frame.modem.groups, _doubling(self.frame) * _to_nominal(self.frame)
        noise = self.moments[1] * scale / (groups.lengths * self.n_frames)
        pooled = pooled_variance(noise, groups.lengths * (groups.bits_per_symbol > 0))
        return -decibels(float(pooled.sum()) / len(pooled))

    def ber_at(self, snr_db: float) -> float:
        """The textbook BER of these symbols in white Gaussian noise."""
        nominal, snr = self.frame.constellation, 10 ** (snr_db / 10)
        return sum(
            share * gray_ber(part, snr * (nominal.spacing / part.spacing) ** 2)
            for part, share in _shares_of_bits(self.frame)
        )

    def ber_of_groups(self) -> float:
        """The same, with each LED's each group of symbols at its own SNR."""
        groups, noises = self.frame.modem.groups, np.maximum(self.group_noise, 1e-20)
        rates = np.zeros(noises.shape)
        for part, _ in _shares_of_bits(self.frame):
            own = groups.bits_per_symbol == part.bits_per_symbol
            rates[own] = gray_bers(part, 1 / noises[own])
        return float(np.average(rates, weights=groups.lengths * groups.bits_per_symbol))

    def snr_db_at(self, ber: float) -> float:
        """The inverse of ``ber_at``."""
        if ber >= self.ber_at(-_EXTREME_DB):
            return -_EXTREME_DB
        return float(brentq(lambda db: self.ber_at(db) - ber, -_EXTREME_DB, _EXTREME_DB, xtol=1e-3))

    def _noise_shares(self) -> Real:
        """Each LED's error power over its symbol power.

        Shrinking noisy symbols lowers their error but mends no bit, so it earns nothing here.
        BPSK's error counts on the real axis alone, doubled: crosstalk and echoes all fall on that
        axis, so the quieter one would flatter the link. Groups are weighted as in
        ``pooled_variance``.
        """
        sent, errors, _ = self.moments
        own, most = (
            _to_nominal(self.frame) * _doubling(self.frame),
            _doubling(self.frame).max(axis=1),
        )
        weights, scale = 1 / (1 + errors / (sent + (sent == 0)) * own), own / most[:, None]
        total, plain, shortfall = (self.moments * weights * scale**_SCALE_POWERS).sum(axis=-1)
        plain, shortfall = plain / total, shortfall / total
        rescaled = (plain - shortfall**2) / np.maximum((1 + shortfall) ** 2, 1e-20)
        shares: Real = np.maximum(plain, rescaled) * most
        return shares


@lru_cache(maxsize=4)
def _to_nominal(frame: FrameSettings) -> Real:
    """``(led, group)``. A loaded one counts as its LED's modulation at the same margin."""
    nominal, counts = frame.constellation, frame.modem.groups.bits_per_symbol
    spacings = [math.inf, *(nominal.with_bits(n + 1).spacing for n in range(counts.max()))]
    own = np.array([[points.spacing] for points in frame.modem.led_constellations])
    return np.asarray(np.square(own / np.take(spacings, counts)))


@lru_cache(maxsize=4)
def _shares_of_bits(frame: FrameSettings) -> list[tuple[Constellation, float]]:
    """The plain constellations that are in use, and how much of a frame each carries."""
    counts = np.bincount(frame.modem.groups.bit_counts.ravel()).tolist()
    return [
        (frame.constellation.with_bits(bits), bits * count / frame.bits_per_frame)
        for bits, count in enumerate(counts)
        if bits and count
    ]


@lru_cache(maxsize=4)
def _symbol_ends(frame: FrameSettings) -> Integers:
    return np.cumsum(frame.modem.groups.bit_counts)


@lru_cache(maxsize=4)
def _doubling(frame: FrameSettings) -> Integers:
    """``(led, group)``: 2 for BPSK, whose error is counted on one of its two axes."""
    return np.where(
        (frame.modem.groups.bits_per_symbol == 1) & (not frame.constellation.is_real), 2, 1
    )


def _starts(lengths: Integers) -> Integers:
    return np.cumsum(lengths) - lengths


def gray_ber(constellation: Constellation, snr: float) -> float:
    """Exact, for Gaussian noise at ``snr`` for each symbol.

    >>> f"{gray_ber(Constellation.named('bpsk'), 10 ** 0.68):.1e}"
    '9.9e-04'
    """
    return float(gray_bers(constellation, np.array([snr]))[0])


def gray_bers(constellation: Constellation, snrs: Real) -> Real:
    """``gray_ber`` at each of many SNRs."""
    reaches = constellation.spacing * np.sqrt(snrs / (2 * constellation.axis_share))
    wrong = np.zeros(snrs.shape)
    for flips in map(_flips, filter(None, constellation.axis_bits)):
        wrong += erfc(reaches[..., None] * (np.arange(len(flips)) + 0.5)) @ flips / 2
    return wrong / constellation.bits_per_symbol


@lru_cache
def _flips(n_bits: int) -> Real:
    """The wrong bits that an error adds on one axis as it passes its first, second ... boundary.

    They are summed over both directions, and averaged over the levels sent.
    """
    levels = np.arange(1 << n_bits)
    labels = (levels ^ levels >> 1)[:, None] >> np.arange(n_bits) & 1
    differing = np.sum(labels[:, None] != labels, axis=-1)
    upwards = np.diff(differing, axis=1)
    return np.array([2 * np.trace(upwards, step) / len(levels) for step in levels[:-1]])


def information_rate(
    constellation: Constellation, symbols: Complex, variances: Real, sent: Complex
) -> float:
    """The generalised mutual information (GMI), in bits for each symbol."""
    soft = soft_bits(constellation, symbols, variances)
    loss = _information_loss(soft, constellation.demodulate(sent)) / len(soft)
    return constellation.bits_per_symbol * max(1 - loss, 0.0)


def _information_loss(soft: Samples, bits: Bits) -> float:
    """``sum(log2(1 + exp(-L)))``, with L towards the bit sent, as in Sionna's ``llr2mi``.

    These are the very soft bits that the decoder gets, so a wrong variance raises it too.
    """
    towards = soft * (1 - 2 * bits.view(np.int8))
    uncertain = towards[towards < SUREST]  # In a clean frame, few are.
    loss = np.sum(np.log1p(np.exp(-uncertain)), dtype=float)
    return float(loss + (len(soft) - len(uncertain)) * math.exp(-SUREST)) / math.log(2)


@dataclass(frozen=True)
class Interval:
    """A figure and its confidence interval. A single frame shows no spread, and gives no ends."""

    value: float
    low: float | None = None
    high: float | None = None


def mean_in_db(ratios: Real) -> Interval:
    """The mean, and then decibels. Student's interval, which ends no lower than the best frame.

    >>> mean_in_db(np.array([0.1, 0.1]))
    Interval(value=-10.0, low=-10.0, high=-10.0)
    """
    mean, n_frames = max(float(ratios.mean()), TINY), len(ratios)
    value = 10 * math.log10(mean)
    if n_frames < 2:
        return Interval(value)
    relative_error = float(np.std(ratios / mean, ddof=1)) / math.sqrt(n_frames)
    reach = float(stdtrit(n_frames - 1, 0.975)) * relative_error
    low = max(1 - reach, float(ratios.min()) / mean, 1e-30)
    return Interval(value, value + 10 * math.log10(low), value + 10 * math.log10(1 + reach))


def no_error_bound(n_trials: float) -> Interval:
    """The rate at which so many independent trials would all succeed one time in twenty."""
    return Interval(0.0, 0.0, min(_RULE_OF_THREE / n_trials, 1.0))


def independent_bits(result: Mapping[str, Any]) -> float:
    """What a result's bits count for in a bound. A code's errors come together, so fewer."""
    bound = result.get("ber_bound")
    return float(_RULE_OF_THREE / bound if bound else result["bits"])


def error_rate(errors: Integers, trials_in_a_frame: int) -> Interval:
    """Clopper-Pearson, on a count that shrinks as far as the errors cluster in bad frames.

    With no error, the upper end is a one-sided bound.

    >>> round(error_rate(np.zeros(10, dtype=int), 100).high, 4)
    0.003
    """
    n_frames = len(errors)
    count = float(n_frames * trials_in_a_frame)
    rate = float(errors.sum()) / count
    if not rate:
        return no_error_bound(count)
    if n_frames < 2:
        return Interval(rate)
    variance = float(np.var(errors / trials_in_a_frame, ddof=1)) / n_frames
    variance *= (float(stdtrit(n_frames - 1, 0.975)) / 1.96) ** 2
    if variance:
        count = min(count, rate * (1 - rate) / variance)
    wrong, right = rate * count, (1 - rate) * count
    high = float(betaincinv(wrong + 1, right, 0.975)) if right else 1.0
    return Interval(rate, float(betaincinv(wrong, right + 1, 0.025)), high)
