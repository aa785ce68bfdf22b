"""The one loop: cancel, estimate, detect. Guesses at data and impairments improve each other.

The cancellers compose by backfitting: each in turn sees the received blocks less the guess and less
what all the others have found. Blocks are ``(frame, photodiode, chip, block)``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import ROOT_OF_TINY, Integers, Real
from testbed.phy.constellations import soft_bits
from testbed.phy.estimation.contract import Estimator, SoftSymbols
from testbed.phy.estimation.dd_dbl import dd_dbl
from testbed.phy.estimation.dd_soft import dd_soft
from testbed.phy.fec.coding import FrameDecoding
from testbed.phy.header import Header
from testbed.phy.receiver.baseline import WanderCanceller
from testbed.phy.receiver.distortion import DistortionCanceller, RectifierCanceller
from testbed.phy.receiver.distortion_terms import Sender
from testbed.phy.receiver.ep import SymbolPosterior, damped, decoded_posterior, posterior_of
from testbed.phy.receiver.gain import GainCanceller
from testbed.phy.receiver.led_memory import LedMemory
from testbed.phy.receiver.lines import LineCanceller
from testbed.phy.receiver.offsets import without_offsets
from testbed.phy.receiver.removers import Canceller, Channel, Round, SlowCanceller
from testbed.phy.receiver.tracking import PathTracker, can_track, is_moving
from testbed.phy.receiver.uneven_blocks import by_block
from testbed.phy.schemes.blocks import BlockDemodulator, BlockScheme, power_of
from testbed.phy.schemes.contract import Detection

_SETTLED = 0.01  # Guesses that move by this share of the noise are final.
_STILL_GAINING = 0.8  # A round that leaves less of the noise than this earns another.
_SLOW_CHIPS = 8  # Every so many show a slow part.
_SLOW_SHARE = 0.1  # Of the noise: what slow cancellers must find to earn a second round.
_PROGRESS = 0.98  # Of the least noise so far.
_PATIENCE = 3  # Rounds without progress, after which a frame is left.
_CLEARLY_WORSE = 1.05  # A frame's noise is known to about this.
_WORTH_ESTIMATING_AGAIN = 3.0  # The fall of the noise since the channel was last estimated.
# A variance, in squared spacings, at which many decisions are wrong. Any less noise mends some.
_BLURRED, _WORTH_IF_BLURRED = 0.1, 1.3
_MISFIT = 2.0  # An error of so many times the noise shows a poor estimate, and counts as blurred.
_TRACKING_ROUNDS = 5  # For each of receiver.refine_rounds, since it starts from the pilots alone.
_IN_DOUBT = 0.01  # Guesses with less error than this show any movement by themselves.
_TURBO_PROGRESS = 0.95  # Of the doubt that the decoder left so many rounds before.
_STABLE_GAIN = 2.0  # A feedback loop swings once its step times its gain passes this.


class _ChosenEstimator:
    """The loop's middle step: the user's estimator, asked again once a frame is much cleaner.

    ``PathTracker`` has the same methods. ``frames`` are the indices of those that the arrays hold.
    """

    def __init__(
        self, demodulator: BlockDemodulator, estimator: Estimator, first: Sequence[Detection]
    ) -> None:
        self._demodulator, self._estimator, self.last = demodulator, estimator, list(first)

    def channel(self, frames: Integers) -> Channel:
        return self._demodulator.channel(np.array([self.last[index].gains for index in frames]))

    def update(
        self, frames: Integers, cleaned: Real, sent: Real, innovation: Real
    ) -> NDArray[np.bool_]:
        """Whether each one's channel has changed."""
        then = np.array([self.last[index].noise_variance for index in frames])
        noise = self._demodulator.noise_variance(cleaned)
        falls, misfits = (np.max(each / noise, axis=1) for each in (then, power_of(innovation)))
        spacings = self._demodulator.scheme.constellation.spacings
        blurs = [np.mean(self.last[i].symbols.variances.ravel() / spacings**2) for i in frames]
        is_poor = np.greater(blurs, _BLURRED) | (misfits > _MISFIT)
        worth = np.where(is_poor, _WORTH_IF_BLURRED, _WORTH_ESTIMATING_AGAIN)
        if len(rows := np.flatnonzero(falls > worth)):
            again = self._demodulator.estimate_each(cleaned[rows], self._estimator)[0]
            for index, detection in zip(frames[rows], again, strict=True):
                self.last[index] = detection
        return np.asarray(falls > worth)

    def noise_variance(self, frames: Integers, innovation: Real, prior: SoftSymbols) -> Real:
        return self._demodulator.noise_variance(innovation)


@dataclass(frozen=True, eq=False)
class _Outcome:
    """A frame's best round. If that is EP's, ``linear`` has the symbols of LMMSE's best."""

    posterior: SymbolPosterior
    noise: float
    cleaned: Real
    innovation: Real
    linear: SoftSymbols | None = None


class _Rounds:
    """One batch's blocks, and what each canceller has found in them so far."""

    def __init__(
        self,
        scheme: BlockScheme,
        blocks: Real,
        cancellers: Sequence[Canceller],
        estimation: _ChosenEstimator | PathTracker,
    ) -> None:
        self._scheme, self._blocks, self._estimation = scheme, blocks, estimation
        self._cancellers = cancellers
        self._removed: dict[Canceller, Real] = {}
        self._is_renewed: NDArray[np.bool_] = np.zeros(0, bool)  # The channels, in the last round.
        self._in_vain_at: dict[Canceller, Real] = {}  # The error's energy in each frame.

    def _found_by(self, canceller: Canceller, error: Real, now: Round) -> Real | None:
        """One that found nothing in the error alone rests until that is clearly cleaner."""
        if isinstance(canceller, DistortionCanceller):
            return canceller.estimate(error, now)
        energy = np.einsum("fpmn,fpmn->f", error, error)
        then = self._in_vain_at.setdefault(canceller, np.full(len(self._blocks), np.inf))
        if np.all(energy > _STILL_GAINING * then[now.frames]):
            return None
        found = canceller.estimate(error, now)
        then[now.frames] = energy if found is None else np.inf
        return found

    def is_unfinished(self, frames: Integers, error: Real) -> NDArray[np.bool_]:
        """Whether the cancellers met an older channel, or wander or gain moves within blocks.

        Those take rounds to bridge the prefixes.
        """
        removed = np.zeros(len(frames))
        for canceller, part in self._removed.items():
            if isinstance(canceller, SlowCanceller):
                removed += np.var(part[frames, :, ::_SLOW_CHIPS], axis=2).mean(axis=(1, 2))
        left = np.einsum("fpmn,fpmn->f", error, error) / error[0].size
        return np.asarray(self._is_renewed | (removed > _SLOW_SHARE * left))

    def take(
        self, frames: Integers, posterior: SymbolPosterior, prior: SoftSymbols, fed: Real
    ) -> tuple[SoftSymbols, Real, Real, Channel]:
        """The symbols, the cleaned blocks, their error, and the channel.

        Args:
            fed: For each frame, 1 if the detector is given the prior, and 0 if it is linear.
        """
        scheme, estimation = self._scheme, self._estimation
        # Cancel.
        guess = scheme.to_blocks(prior.values if scheme.is_spread else posterior.means)
        channel = estimation.channel(frames)
        now = Round(
            frames,
            posterior,
            channel,
            channel.through(guess),
            posterior.is_certain(scheme.constellation),
        )
        error = self._blocks[frames] - now.expected
        for removed in self._removed.values():
            error -= removed[frames]
        for canceller in self._cancellers:
            if (part := self._removed.get(canceller)) is not None:
                error += part[frames]
            if (found := self._found_by(canceller, error, now)) is not None:
                error -= found
                if part is None:
                    part = self._removed[canceller] = np.zeros_like(self._blocks)
            if part is not None:
                part[frames] = 0 if found is None else found
        cleaned = now.expected + error

        # Estimate.
        self._is_renewed = estimation.update(frames, cleaned, guess, error)
        if self._is_renewed.any():
            channel = estimation.channel(frames)
            error = cleaned - channel.through(guess)
        noise_variance = estimation.noise_variance(frames, error, prior)

        # Detect.
        given, innovation = damped(prior, _unknown(prior), fed), error
        if not scheme.has_interference:
            given = SoftSymbols(posterior.means, given.variances)
        elif not (scheme.is_spread and fed.all()):
            innovation = cleaned - channel.through(scheme.to_blocks(given.values))
        return channel.detect(innovation, noise_variance, given), cleaned, error, channel


class Loop:
    """The iterative receiver of one segment.

    It runs with the estimator, and with the tracker where paths move.
    """

    def __init__(
        self, demodulator: BlockDemodulator, sender: Sender, estimator: Estimator, memory: LedMemory
    ) -> None:
        self._demodulator, self._sender, self._estimator = demodulator, sender, estimator
        self._scheme, self._settings = demodulator.scheme, demodulator.receiver
        self._frame = demodulator.frame
        self._uses_ep = self._settings.detector == "ep" and self._scheme.has_interference
        self._memory, self._is_bypassed = memory, False
        memory.shared.is_checked = False

    def detect(
        self, blocks: Real, gain: Real, headers: Sequence[Header], has_changed: NDArray[np.bool_]
    ) -> list[Detection]:
        """A batch of frames.

        Args:
            gain: It steadies the blocks. The tracker does without, since paths may move apart.
            has_changed: By the preambles. Fast movement leaves no guess good enough to show it.
        """
        demodulator, steady = self._demodulator, np.ascontiguousarray(blocks * gain)
        first, own = demodulator.estimate_each(steady, self._estimator)
        # Ours detect by LMMSE, which the loop takes further. Any other detector must be scored.
        self._is_bypassed = own and self._estimator not in (dd_dbl, dd_soft)
        chosen = _ChosenEstimator(demodulator, self._estimator, first)
        start = self._posterior(_stacked([each.symbols for each in first]))
        outcomes = self._run(steady, headers, chosen, start)
        cleaned = np.array([each.cleaned for each in outcomes])
        if self._is_bypassed:
            found = demodulator.estimate_each(cleaned, self._estimator)[0]
        else:
            found = [
                replace(last, symbols=outcome.posterior.equalised, linear=outcome.linear)
                for last, outcome in zip(chosen.last, outcomes, strict=True)
            ]
        found = [  # The input's powers and first gains stay as they were.
            replace(
                last,
                first_gains=at_input.gains,
                signal_power=at_input.signal_power,
                noise_variance=at_input.noise_variance,
            )
            for last, at_input in zip(found, first, strict=True)
        ]
        found = demodulator.with_spectra(found, cleaned)
        if self._is_bypassed or not (self._settings.track_paths and can_track(demodulator)):
            return found

        guesses = _stacked([self._feedback(each.posterior, True) for each in outcomes])
        moves = is_moving(demodulator, cleaned, self._scheme.to_blocks(guesses.values))
        moves |= has_changed & (guesses.variances.mean(axis=(1, 2)) > _IN_DOUBT)
        for i in np.flatnonzero(moves).tolist():
            found[i] = self._tracked(found[i], outcomes[i].noise, blocks[i][None], headers[i])
        return found

    def turbo(
        self, blocks: Real, header: Header, detection: Detection, decoding: FrameDecoding
    ) -> None:
        """Turbo equalisation of one steadied frame whose code failed: the decoder joins the loop.

        Its guesses are better than the constellation's, for the detector and the cancellers alike.
        """
        if self._is_bypassed or detection.is_tracked:
            return
        constellation = self._scheme.constellation
        chosen = _ChosenEstimator(self._demodulator, self._estimator, [detection])
        cancellers = self._cancellers((1, *blocks.shape), [header], False)
        rounds = _Rounds(self._scheme, blocks[None], cancellers, chosen)
        symbols, doubts = detection.symbols[None], [math.inf] * _PATIENCE
        prior = _unknown(symbols)
        steps: Real = np.ones(1)
        fed = np.full(1, float(self._uses_ep))
        for _ in range(self._settings.turbo_rounds):
            posterior = decoded_posterior(symbols, constellation, decoding.posterior)
            doubts.append(float(posterior.extrinsic.variances.mean()))
            if decoding.is_valid or doubts[-1] > _TURBO_PROGRESS * doubts[-1 - _PATIENCE]:
                return
            prior = damped(posterior.extrinsic, prior, steps)
            equalised, _, _, channel = rounds.take(np.zeros(1, int), posterior, prior, fed)
            symbols, steps = self._posterior(equalised).equalised, self._stable_steps(channel)
            decoding.hear(soft_bits(constellation, symbols.values, symbols.variances))

    def _tracked(self, still: Detection, noise: float, blocks: Real, header: Header) -> Detection:
        """One frame again, from its pilots alone. The result counts only if it has less noise."""
        tracker, unknown = PathTracker(self._demodulator, blocks), _unknown(still.symbols[None])
        unheard = replace(unknown, variances=unknown.variances / ROOT_OF_TINY)
        start = SymbolPosterior(unheard, unknown.values, unknown)
        (outcome,) = self._run(blocks, [header], tracker, start)
        if outcome.noise >= noise:
            return still
        symbols, taps = outcome.posterior.equalised, tracker.taps(0)
        tracked = replace(still, symbols=symbols, linear=None, is_tracked=True, tracked_taps=taps)
        response = tracker.channel(np.array([0])).response
        return self._demodulator.with_spectra([tracked], outcome.innovation[None], response)[0]

    def _run(
        self,
        blocks: Real,
        headers: Sequence[Header],
        estimation: _ChosenEstimator | PathTracker,
        start: SymbolPosterior,
    ) -> list[_Outcome]:
        """While decisions may be wrong, EP would lock onto them, so it waits for LMMSE's best."""
        settings = self._settings
        is_tracking, frames = isinstance(estimation, PathTracker), np.arange(len(blocks))
        cancellers = self._cancellers(blocks.shape, headers, is_tracking)
        rounds = _Rounds(self._scheme, blocks, cancellers, estimation)
        posterior, least, prior = start, start.noise.copy(), start.extrinsic
        best = [_Outcome(posterior[i], least[i], blocks[i], blocks[i]) for i in range(len(blocks))]
        n_rounds = settings.refine_rounds * (_TRACKING_ROUNDS if is_tracking else 1)
        n_left, n_idle = np.full(len(blocks), n_rounds), np.zeros(len(blocks), int)
        is_sure = is_tracking | posterior.is_certain(self._scheme.constellation)
        feeds_back = is_sure & self._uses_ep

        while len(frames):
            fed, earlier = feeds_back[frames], posterior
            equalised, cleaned, error, channel = rounds.take(frames, posterior, prior, fed * 1.0)
            posterior, steps = self._posterior(equalised), self._stable_steps(channel)
            prior = damped(self._feedback(posterior, is_tracking), prior, np.where(fed, steps, 1))

            # Keep the best, and see which frames go on.
            noise = posterior.noise
            for row in np.flatnonzero(noise < _CLEARLY_WORSE * least[frames]).tolist():
                last = best[frames[row]]
                linear = last.linear or last.posterior.equalised
                best[frames[row]] = _Outcome(
                    posterior[row],
                    noise[row],
                    cleaned[row],
                    error[row],
                    linear if fed[row] and not is_sure[frames[row]] else None,
                )
            n_idle[frames] = np.where(noise < _PROGRESS * least[frames], 0, n_idle[frames] + 1)
            least[frames], n_left[frames] = np.minimum(least[frames], noise), n_left[frames] - 1
            is_done = (n_left[frames] == 0) | (n_idle[frames] >= _PATIENCE)
            if not is_tracking:
                moved = np.mean(np.abs(posterior.means - earlier.means) ** 2, axis=(1, 2))
                is_gaining = noise < _STILL_GAINING * earlier.noise
                if earlier is start:  # It gains most, and a second is wanted only to refine that.
                    is_gaining = noise < earlier.noise / _WORTH_ESTIMATING_AGAIN
                    is_gaining |= rounds.is_unfinished(frames, error)
                    is_gaining &= fed | (not self._uses_ep)
                is_done |= (moved < _SETTLED * noise) & ~is_gaining
            is_sure[frames] |= ~fed & posterior.is_certain(self._scheme.constellation)
            begins = (is_done | is_sure[frames]) & ~fed & self._uses_ep
            for state, value in ((feeds_back, True), (n_left, n_rounds), (n_idle, 0)):
                state[frames[begins]] = value
            going = np.flatnonzero(~is_done | begins)
            frames, posterior, prior = frames[going], posterior[going], prior[going]
        return best

    def _cancellers(
        self, shape: tuple[int, ...], headers: Sequence[Header], is_tracking: bool
    ) -> list[Canceller]:
        settings, frame = self._settings, self._frame
        cancellers: list[Canceller] = []
        if self._scheme.is_unipolar:
            cancellers.append(RectifierCanceller(frame))
        if settings.remove_flicker:  # Early, since a line would mislead the distortion's fit.
            cancellers.append(LineCanceller(frame))
        if settings.cancel_clipping or settings.cancel_curve:
            cancellers.append(
                DistortionCanceller(
                    self._demodulator,
                    self._sender,
                    headers,
                    self._memory,
                    is_moving=is_tracking,
                )
            )
        # With the even subcarriers gone, wander could not be told from a wrong decision.
        if settings.remove_wander and not self._scheme.is_unipolar:
            cancellers.append(WanderCanceller(frame, shape))
        if settings.track_gain and not is_tracking:
            cancellers.append(GainCanceller(frame, shape))
        return cancellers

    def _stable_steps(self, channel: Channel) -> Real:
        return np.asarray(
            1 / np.maximum(self._demodulator.peak_gain(channel.response) / _STABLE_GAIN, 1)
        )

    def _posterior(self, symbols: SoftSymbols) -> SymbolPosterior:
        scheme = self._scheme
        if self._settings.remove_wander:
            points = scheme.led_constellations if scheme.is_mixed else [scheme.nominal]
            parts = zip(np.split(symbols.values, len(points), axis=-2), points, strict=True)
            values = [without_offsets(part, scheme.n_rows, own) for part, own in parts]
            symbols = SoftSymbols(np.concatenate(values, axis=-2), symbols.variances)
        symbols = by_block(symbols, scheme, seeks_clips=self._settings.cancel_clipping)
        return posterior_of(symbols, scheme.constellation)

    def _feedback(self, posterior: SymbolPosterior, is_tracking: bool) -> SoftSymbols:
        """A symbol with a cell to itself is averaged with no other. Its extrinsic is too wild."""
        is_alone = is_tracking and not self._scheme.is_spread
        return posterior.soft_decisions if is_alone else posterior.extrinsic


def _unknown(like: SoftSymbols) -> SoftSymbols:
    return SoftSymbols(np.zeros_like(like.values), np.ones(like.values.shape))


def _stacked(symbols: Sequence[SoftSymbols]) -> SoftSymbols:
    values, variances = zip(*((each.values, each.variances) for each in symbols), strict=True)
    return SoftSymbols(np.array(values), np.array(variances))
