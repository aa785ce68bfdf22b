"""Nonlinear distortion: the receiver fits the weights of its terms, and takes it out.

Rebuilding it round by round follows "Maximum-likelihood detection of nonlinearly distorted
multicarrier symbols by iterative decoding".
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from calibration.dsp.regression import SparseRegression
from calibration.dsp.spectrum import median
from drivers.base.arrays import ROOT_OF_TINY, Complex, Real
from testbed.phy.header import Header
from testbed.phy.receiver.distortion_terms import Fine, Sender, terms_for
from testbed.phy.receiver.led_memory import POLES, FrameFit, LedMemory
from testbed.phy.receiver.removers import Canceller, Channel, Round
from testbed.phy.schemes.blocks import BlockDemodulator, by_subcarrier

# An error in the guess moves the distortion by at most this times its share. A rare clip has hardly
# any share, and the first guess misses most of its depth.
_SENSITIVITY = 200.0
_MOST_PASSED = 0.3  # Of that error, since only the samples that are clipped pass it on.
_NEGLIGIBLE = 0.02  # Of the noise: 0.1 dB.
_SMOOTHED_VALUES = 64
_SIGMAS = 3.0  # By which shared weights may leave more in a frame than in their own, ...
_SIGMAS_IN_DOUBT = 1.0  # ... or this, where that could cost a bit.
_FAR_CLEANER = math.log(30)  # In such a frame, the shared weights' own error costs 0.2 dB.
_ROUGH = 1.5  # A guess with so much more noise than those that the shared weights came from.
_STILL_GAINING = 0.9  # Of the noise a round before.
_TOGETHER = 4  # Frames. So many fill a transform's vector registers, and stay in the cache.
_USABLE_GUESS = 0.15  # With more noise, a fit to the whole error would only confirm wrong guesses.


class RectifierCanceller(Canceller):
    """Cancels what ACO-OFDM's cut at zero puts on the even subcarriers.

    ACO-OFDM sends ``max(x, 0) = (x + |x|) / 2``. The second half repeats within each block.
    """

    def estimate(self, error: Real, now: Round) -> Real:
        return (error + np.roll(error, self.frame.n_delay // 2, axis=-2)) / 2


class DistortionCanceller(Canceller):
    """Decision-directed cancellation of clipping and of the LED's nonlinearity.

    A frame's terms are rebuilt only when its guess has moved enough to matter.

    Args:
        is_moving: The channel then has no null space, and the whole error is fitted. So it is
            where the pilots have blocks of their own.
    """

    def __init__(
        self,
        demodulator: BlockDemodulator,
        sender: Sender,
        headers: Sequence[Header],
        memory: LedMemory,
        *,
        is_moving: bool,
    ) -> None:
        self.frame, self._demodulator, self._sender = demodulator.frame, demodulator, sender
        self._headers, self._fits_all = headers, is_moving or bool(demodulator.pilot_blocks)
        receiver = demodulator.receiver
        self._terms = terms_for(self.frame, sender, receiver.cancel_clipping, receiver.cancel_curve)
        self._memory = memory
        self._shares = not (is_moving or sender.is_emulated)
        self._fits: dict[int, _Fit] = {}

    def estimate(self, error: Real, now: Round) -> Real | None:
        means, noises, frames = now.posterior.means, now.posterior.noise, now.frames.tolist()
        usable = np.flatnonzero((noises <= _USABLE_GUESS) | (not self._fits_all)).tolist()
        followers = []
        for row in usable:
            fit, header = self._fits.get(frames[row]), self._headers[frames[row]]
            if fit and not fit.is_stale(means[row], noises[row]):
                continue
            has_stalled = fit and fit.falls_short and noises[row] > _STILL_GAINING * fit.noise
            shared = self._memory.shared
            is_a_check = now.is_certain[row] and not shared.is_checked
            if self._shares and shared.serves(header) and not (has_stalled or is_a_check):
                followers.append(row)
            else:
                self._fits[frames[row]] = self._fit(error[row], now, row)
        for is_renewed in (False, True):
            unfit, shared = [], self._memory.shared
            for row, fit in zip(followers, self._follow(error, now, followers), strict=True):
                self._fits[frames[row]] = fit
                # A rough guess leaves more too, so it gets another round first.
                if fit.falls_short and (noises[row] < _ROUGH * shared.noise or now.is_certain[row]):
                    unfit.append(row)
            # The first few of those renew the shared weights, which the others then try.
            n_own = len(unfit) if is_renewed else shared.n_frames
            for row in unfit[:n_own]:
                self._fits[frames[row]] = self._fit(error[row], now, row)
            followers = unfit[n_own:]

        fits = {row: self._fits[frames[row]] for row in usable}
        as_sent = np.zeros((len(error), self.frame.n_leds, *error.shape[2:]), np.float32)
        for row, fit in fits.items():
            as_sent[row] = 0 if fit.as_sent is None else fit.as_sent
        if not self._sender.is_emulated:
            return now.channel.through(as_sent) if as_sent.any() else None
        distortion = np.zeros_like(error)
        for row, fit in fits.items():
            distortion[row] = fit.path(as_sent[row][None])[0] if fit.path else 0
        return distortion

    def _follow(self, error: Real, now: Round, rows: list[int]) -> list["_Fit"]:
        """By the shared weights."""
        if not rows:
            return []
        means, noises = now.posterior.means[rows], now.posterior.noise[rows]
        memory, channel, error = self._memory, now.channel[rows], error[rows]
        fits = [_Fit(own, noise) for own, noise in zip(means, noises, strict=True)]
        if memory.shared.weights is not None:
            drive = self._demodulator.scheme.to_blocks(means) / math.sqrt(self._chip_power)
            headers = [self._headers[index] for index in now.frames[rows]]
            weights, tap = memory.shared.weights.reshape(-1, self.frame.n_leds), _main_tap(channel)
            as_sent = np.empty(drive.shape, np.float32)
            for first in range(0, len(rows), _TOGETHER):
                some = slice(first, first + _TOGETHER)
                guess = self._terms.drive(drive[some], headers[some])
                as_sent[some] = self._terms.weighted(guess, tap, memory.poles, weights)
            error = error - channel.through(as_sent)
            fits = list(map(self._fitted, means, noises, as_sent))
        values, n_each = self._view(error)
        lefts = _typical_power(values)
        sigma, change = math.sqrt(3 / n_each / values.shape[1]), np.log(lefts / memory.shared.left)
        is_short = change > np.where(now.is_certain[rows], _SIGMAS, _SIGMAS_IN_DOUBT) * sigma
        is_short |= change < -_FAR_CLEANER
        return [replace(f, falls_short=x) for f, x in zip(fits, is_short, strict=True)]

    def _fit(self, error: Real, now: Round, row: int) -> "_Fit":
        means, noise = now.posterior.means[row], now.posterior.noise[row]
        channel = now.channel[[row]]
        header, memory = self._headers[now.frames[row]], self._memory
        drive, path = self._demodulator.scheme.to_blocks(means), None
        if self._sender.is_emulated:
            drive, path = _behind_the_paths(drive, channel, self._chip_power)
        main_tap = 0 if path else _main_tap(channel)
        guess = self._terms.drive(drive[None] / math.sqrt(self._chip_power), [header])
        target, n_each = self._view(error)
        # Behind a slow LED, the few lowest frequencies would outweigh all the others.
        powers = uniform_filter1d(target**2, _SMOOTHED_VALUES)
        least = median(powers).clip(0)[:, None] / 2  # The offsets' places hold 0.
        weights = 1 / np.sqrt(np.maximum(powers, least) + ROOT_OF_TINY)
        target, n_values = (target * weights).ravel(), n_each * len(target)

        def seen(terms: Fine) -> Real:
            """``(term and led, value)``."""
            alone = _each_alone(terms).reshape(-1, *terms.shape[-3:])
            design: Real = self._view((path or channel.through)(alone))[0] * weights
            return design.reshape(len(design), -1)

        terms = self._terms.build(guess, main_tap, memory.poles)[:, 0]
        design = seen(terms)
        if memory.takes(header):
            memory.seek(design, seen(self._terms.squares(guess, main_tap, POLES)), target, n_values)
            if memory.poles is not None:
                design = seen(terms := self._terms.build(guess, main_tap, memory.poles)[:, 0])
        equations = SparseRegression.of(design, target, n_values)
        fitted = equations.sparse_fit()
        if self._shares:
            left = (target if fitted is None else target - fitted @ design) / weights.ravel()
            if now.is_certain[row]:
                memory.shared.check(equations, fitted)
            memory.shared.add(
                header,
                FrameFit(equations, float(_typical_power(left.reshape(weights.shape))), noise),
            )
        if fitted is None:
            return _Fit(means, noise)
        as_sent = np.einsum(
            "tl,tlmn->lmn", fitted.reshape(terms.shape[:2]).astype(np.float32), terms
        )
        return replace(self._fitted(means, noise, as_sent), path=path)

    def _fitted(self, means: Complex, noise: float, as_sent: Real) -> "_Fit":
        share = float(np.vdot(as_sent, as_sent)) / as_sent.size / self._chip_power
        return _Fit(means, noise, as_sent, share)

    @property
    def _chip_power(self) -> float:
        return self._demodulator.chip_power

    def _view(self, blocks: Real) -> tuple[Real, int]:
        """Where the fit is made, by frequency, and how many values that holds for each photodiode.

        In the null space, wrong guesses cannot explain themselves away. The blocks' offsets stay
        out, since wander gathers in those.
        """
        if self._fits_all:
            cosines = fft.dct(blocks, axis=-2, norm="ortho")[..., 1:, :]
            return cosines.reshape(*blocks.shape[:-2], -1), math.prod(cosines.shape[-2:])
        values, span = self._demodulator.null_space(blocks), self._demodulator.offset_span
        within_blocks = self._demodulator.by_frequency(values - (values @ span.T) @ span)
        return within_blocks, self._demodulator.null_dimensions - len(span)


@dataclass(frozen=True, eq=False)
class _Fit:
    """One frame's distortion, and the guess and the noise at which it was fitted.

    Attributes:
        share: Its power over the signal's.
        path: From the LEDs to the photodiodes, if that is not the whole channel.
        falls_short: It has the shared weights, and they leave more than in their own frames, or
            those were far noisier.
    """

    means: Complex
    noise: float
    as_sent: Real | None = None
    share: float = 0.0
    path: Callable[[Real], Real] | None = None
    falls_short: bool = False

    def is_stale(self, means: Complex, noise: float) -> bool:
        if self.falls_short:
            return True
        passed = min(self.share * _SENSITIVITY, _MOST_PASSED)
        moved = float(np.mean(np.abs(means - self.means) ** 2))
        fall = 4 if self.path is None else 1.2  # An emulated drive depends on the channel too.
        return noise < self.noise / fall or moved * passed > _NEGLIGIBLE * noise


def _typical_power(values: Real) -> Real:
    """Of ``(..., photodiode, value)``: the geometric mean over bands, so that none outweighs."""
    starts = np.arange(max(values.shape[-1] // _SMOOTHED_VALUES, 1)) * _SMOOTHED_VALUES
    bands = np.add.reduceat(values**2, starts, axis=-1)
    return np.asarray(np.exp(np.mean(np.log(bands + ROOT_OF_TINY), axis=(-2, -1))))


def _main_tap(channel: Channel) -> int:
    taps = fft.irfft(channel.response.mean(axis=1), axis=1)
    return int(np.argmax(np.sum(taps**2, axis=(0, 2, 3))))


def _each_alone(blocks: Real | Fine) -> Real:
    """``(..., led, chip, block)`` as ``(..., lit, led, chip, block)``, with the other LEDs dark."""
    return (
        blocks[..., None, :, :, :] * np.eye(blocks.shape[-3], dtype=blocks.dtype)[..., None, None]
    )


def _behind_the_paths(
    sent: Real, channel: Channel, chip_power: float
) -> tuple[Real, Callable[[Real], Real]]:
    """Each LED's drive as its clearest photodiode hears it, and the way on from there to all."""
    received = channel.through(_each_alone(sent))
    powers = np.mean(received**2, axis=(2, 3))
    drive = received[np.arange(len(received)), np.argmax(powers, axis=1)]
    drive *= np.sqrt(chip_power / (powers.max(axis=1) + ROOT_OF_TINY))[:, None, None]
    ins, outs = fft.rfft(drive, axis=-2)[:, None], fft.rfft(received, axis=-2)
    ratios = np.sum(outs * ins.conj(), axis=-1) / (np.sum(np.abs(ins) ** 2, axis=-1) + ROOT_OF_TINY)

    def path(blocks: Real) -> Real:
        spectra = by_subcarrier(ratios.T[None, None], fft.rfft(blocks, axis=-2))
        return np.asarray(fft.irfft(spectra, blocks.shape[-2], axis=-2))

    return drive, path
