"""The estimator's NMSE against the reference, and the reference's own."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz

from drivers.base.arrays import Complex, Integers, Real
from drivers.signals import Capture
from testbed.bench.model import Bench, frames_on_air
from testbed.link.acquire import sent_symbols
from testbed.link.metrics import decibels
from testbed.link.reference.pooling import (
    PooledResponse,
    ReferenceFit,
    References,
    check_fit,
    fit_reference,
    lags_for,
)
from testbed.phy.drive import pulse_reach_chips
from testbed.phy.emulator import emulator_for
from testbed.phy.framing import FEWEST_REFERENCES, is_reference_frame
from testbed.phy.header import PayloadKind
from testbed.phy.receiver.pipeline import Cleaned
from testbed.phy.receiver.removers import payloads_of
from testbed.phy.schemes.blocks import drop_prefixes
from testbed.phy.settings import FrameSettings
from testbed.phy.sync import ChipReader
from testbed.phy.windows import window_weights

_POOLED = 3 * FEWEST_REFERENCES  # More would gain little, and gather slow drift.
_CLEAR_DB = 6  # The floor is then a quarter of what is measured.
_NO_REFERENCE = (
    "No frame was found in one unbroken segment with two reference frames, so there is no NMSE. "
    "Check that the sender had reference = true, and mend the lost frames first."
)
_NEAR_THE_FLOOR = (
    f"The NMSE is less than {_CLEAR_DB} dB above the reference's floor, so take it as a bound. "
    "Send more frames, steady the path, or add noise with receiver.added_noise_snr_db."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Segment:
    """One segment's references and estimates.

    Attributes:
        photodiodes: What each saw of the references.
        estimates: By the frame's index in the segment: its number and its gains.
        inverse_gain: ``(photodiode, frame, row, block)``, if the references were read without it.
    """

    photodiodes: list[References]
    estimates: dict[int, tuple[int, Complex]]
    first_tap: int
    inverse_gain: Real | None


class ReferenceScore:
    """A run's NMSE. Segments wait only until enough references can be pooled, so memory is flat."""

    def __init__(self, bench: Bench) -> None:
        check_fit(bench)
        self._bench, self._lags = bench, lags_for(bench)
        self._matrices = _ChannelMatrices(bench, self._lags)
        self._emulator = emulator_for(bench.emulator, bench.frame)
        self._total = 0
        self._seen: set[int] = set()
        self._waiting: list[_Segment] = []
        self._earlier: list[_Segment] = []
        self._sums = np.zeros(3)  # Of frames, their errors and their floors.

    def expect_own_frames(self) -> None:
        """Otherwise the first header that is heard says how long the run is."""
        self._total = frames_on_air(self._bench)

    def add(
        self, capture: Capture, cleaned: Cleaned, origin: float, gains: dict[int, Complex]
    ) -> None:
        """Behind its capture, it takes what a ``ReferenceTap`` is shown."""
        frame, headers = self._bench.frame, cleaned.segment.headers
        self._total = self._total or headers[0].total
        if (headers[0].kind, headers[0].total) != (PayloadKind.KNOWN_BITS, self._total):
            return
        places = [place for place, header in enumerate(headers) if is_reference_frame(header)]
        fresh = {n: p for p, h in enumerate(headers) if (n := h.number) not in self._seen}
        estimates = {p: (n, gains[p]) for n, p in fresh.items() if p in gains}
        is_new = np.array([headers[place].number in fresh for place in places], float)
        if len(places) < 2 or not (estimates or is_new.any()):  # One reference gives no clock.
            return
        self._seen.update(headers[place].number for place in [*places, *estimates])
        if _count(self._waiting) >= _POOLED:
            self._sums += self._scored(self._waiting, [])
            self._earlier, self._waiting = self._waiting, []
        if not is_new.any() and not _count(self._waiting):
            is_new[:] = 1

        chips, inverse_gain = _as_stored(capture, frame, cleaned, origin), None
        if self._emulator is None:
            chips *= cleaned.inverse_gain
        elif np.any(cleaned.inverse_gain != 1):  # It followed the emulator, and not the bench.
            payloads = payloads_of(cleaned.inverse_gain, frame, cleaned.first_tap)
            inverse_gain = drop_prefixes(payloads, frame)
        fits = [self._fit(chips, place, headers[place].number) for place in places]
        taps = self._lags - cleaned.first_tap
        n_taps = self._bench.receiver.taps_for(self._bench.frame)
        n_earlier = self._emulator.settings.n_paths - 1 if self._emulator else 0
        times = cleaned.segment.times
        photodiodes = [
            References(
                responses=np.array([fit.response[photodiode] for fit in fits]),
                replicas=np.array([fit.replicas[:, photodiode] for fit in fits]),
                places=np.array(places, float),
                times=(times[:-1] + times[1:]) / 2,
                is_new=is_new,
                window=((taps >= -n_earlier) & (taps < n_taps)).astype(float),
            )
            for photodiode in range(chips.shape[1])
        ]
        self._waiting.append(
            _Segment(
                photodiodes=photodiodes,
                estimates=estimates,
                first_tap=cleaned.first_tap,
                inverse_gain=inverse_gain,
            )
        )

    def figures(self) -> tuple[float | None, float | None, tuple[str, ...]]:
        """The NMSE and its floor in dB, and warnings. The reference's own error is taken off."""
        helpers = self._earlier if _count(self._waiting) < FEWEST_REFERENCES else []
        count, errors, floors = self._sums + self._scored(self._waiting, helpers)
        if not count:
            return None, None, (_NO_REFERENCE,)
        nmse_db, floor_db = decibels(max(errors, floors) / count), decibels(floors / count)
        return nmse_db, floor_db, (_NEAR_THE_FLOOR,) * (nmse_db < floor_db + _CLEAR_DB)

    def _fit(self, chips: Real, place: int, number: int) -> ReferenceFit:
        frame = self._bench.frame
        sent = frame.modem.modulate(sent_symbols(self._bench, number))
        sent *= math.sqrt(frame.modem.chip_power)
        if self._emulator:
            sent = self._emulator.apply(sent, number * frame.frame_chips + frame.sync_chips)
        payload = chips[..., place * frame.frame_chips + frame.sync_chips :][..., : sent.shape[1]]
        return fit_reference(sent, payload, self._lags, frame.prefix_chips + frame.n_delay)

    def _scored(self, segments: list[_Segment], helpers: list[_Segment]) -> Real:
        numbers = [number for each in segments for number, _ in each.estimates.values()]
        sums = np.zeros(3)
        if not numbers:
            return sums
        metric = np.mean([self._matrices.metric(number) for number in numbers], axis=0)
        views = [each.photodiodes for each in [*segments, *helpers]]
        pools = [PooledResponse(view, metric) for view in zip(*views, strict=True)]
        for index, segment in enumerate(segments):
            for place, (number, gains) in segment.estimates.items():
                paths, parts = self._matrices.paths(number), np.zeros(4)
                for photodiode, pool in enumerate(pools):
                    taps, inside, outside = pool.at(index, place)
                    inverse_gain = segment.inverse_gain
                    error, energy = self._matrices.compare(
                        gains[photodiode],
                        taps,
                        paths,
                        segment.first_tap,
                        None if inverse_gain is None else inverse_gain[photodiode, place],
                    )
                    usual = np.einsum("lj,ljk,lk", taps, metric, taps)
                    parts += [error, energy, *np.multiply([inside, outside], energy / (usual or 1))]
                error, energy, inside, outside = parts
                if energy > 0:
                    sums += [1, (error - inside - outside) / energy, inside / energy]
        return sums


def _count(segments: list[_Segment]) -> float:
    return float(sum(each.photodiodes[0].is_new.sum() for each in segments))


def _as_stored(capture: Capture, frame: FrameSettings, cleaned: Cleaned, origin: float) -> Real:
    """``(2, photodiode, chip)``: the chips without added noise, and the same half a chip later.

    They are read at the receiver's times, and get what its stages added but the gain. That is
    slow or narrow, so the half chips take it from their neighbours.
    """
    segment, channels = cleaned.segment, list(cleaned.channels)
    samples_per_chip = capture.sample_rate_hz / frame.chip_rate_hz
    times, margin = origin + segment.chip_times, pulse_reach_chips(frame.rolloff)
    start = max(math.floor((times[0] - margin) * samples_per_chip), 0)
    samples = capture.read(start, math.ceil((times[-1] + margin) * samples_per_chip))[channels]
    reader = ChipReader.matched(samples, samples_per_chip, frame.rolloff)
    halves = times - start / samples_per_chip + np.array([[0], [0.5]])
    chips = reader.at(halves, segment.phases[channels])
    added = cleaned.chips - cleaned.recorded
    between = (added + np.append(added[:, 1:], added[:, -1:], axis=1)) / 2
    stored: Real = chips.swapaxes(0, 1) + np.stack([added, between])
    return stored


class _ChannelMatrices:
    """The channel's matrix H in each block of a frame: as it was, and as the estimator has it.

    A matrix is held as its diagonals, ``(led, lag, block, row)``. A still axis has length 1.
    """

    def __init__(self, bench: Bench, lags: Integers) -> None:
        self._frame, self._lags = bench.frame, lags
        self._emulator = emulator_for(bench.emulator, bench.frame)
        self._bins = bench.frame.modem.doppler_bins(bench.receiver)

    def paths(self, number: int) -> Real:
        """The emulator's ``(led, path, chip)`` from this frame's start until after the next."""
        frame = self._frame
        if self._emulator is None:
            return np.ones((frame.n_leds, 1, 1))
        chips = np.arange(frame.frame_chips + frame.sync_chips - 2 * self._lags[0])
        return self._emulator.gains(number * frame.frame_chips + chips)

    def metric(self, number: int) -> Real:
        """``(led, lag, lag)``: how the emulator's paths weigh an error of the bench's taps."""
        paths = self.paths(number)[..., : self._frame.frame_chips]
        products = paths @ paths.swapaxes(1, 2) / paths.shape[2]
        steps = range(len(self._lags))
        return np.array([toeplitz([np.trace(each, step) for step in steps]) for each in products])

    def compare(
        self, gains: Complex, taps: Real, paths: Real, first_tap: int, inverse_gain: Real | None
    ) -> tuple[float, float]:
        """One photodiode's squared error, and the true matrix's energy, for each chip.

        Args:
            gains: The estimate, ``(led, tap, Doppler point)``.
            taps: The bench's own response, ``(led, lag)``. It comes after the emulator's paths.
            inverse_gain: What the receiver multiplied the blocks ``(row, block)`` by, if anything.
        """
        frame = self._frame
        truth = self._truth(taps, paths, first_tap)
        if inverse_gain is not None:
            truth = truth * inverse_gain.T
        delays = self._lags[0] - first_tap + np.arange(truth.shape[1])
        sent_rows = np.arange(frame.n_delay) - delays[:, None]
        weights = window_weights(frame.tx_window, frame.n_delay)[sent_rows % frame.n_delay] ** 2
        own = (delays >= 0) & (delays < gains.shape[1])
        turns = sent_rows[own, :, None] * self._bins / (frame.n_delay * frame.n_doppler)
        estimate = np.zeros((len(gains), *sent_rows.shape), complex)
        estimate[:, own] = np.einsum("ltp,trp->ltr", gains, np.exp(2j * np.pi * turns))
        # The estimate is the same in every block, so all that moves between them is error.
        steady, moving = truth.mean(axis=2), truth.var(axis=2)
        error, energy = np.abs(estimate - steady) ** 2 + moving, steady**2 + moving
        weights /= weights.sum(axis=1, keepdims=True)
        return float(np.sum(error * weights)), float(np.sum(energy * weights))

    def _truth(self, taps: Real, paths: Real, first_tap: int) -> Real:
        if self._emulator is None:
            return taps[..., None, None]
        frame, n_paths = self._frame, paths.shape[1]
        starts = np.arange(frame.n_doppler) * (frame.prefix_chips + frame.n_delay)
        received_at = starts[:, None] + np.arange(frame.n_delay)
        received_at += frame.sync_chips + frame.prefix_chips + first_tap
        truth = np.zeros((len(taps), len(self._lags) + n_paths - 1, *received_at.shape))
        for index, lag in enumerate(self._lags):
            arriving = paths.take(received_at - lag, axis=2, mode="clip")
            truth[:, index : index + n_paths] += taps[:, index, None, None, None] * arriving
        return truth
