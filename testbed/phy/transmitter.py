"""The order of the steps from bits to the LEDs' drive."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from drivers.base.arrays import Bits, Integers, Real, Samples
from testbed.phy.drive import (
    FILTER_REACH_SAMPLES,
    NO_CORRECTION,
    Correction,
    drive_at,
    drive_map,
    pulse_reach_chips,
)
from testbed.phy.emphasis import emphasise
from testbed.phy.emulator import Emulator
from testbed.phy.framing import coding_for, preamble_chips
from testbed.phy.header import Header, PayloadKind, header_chips
from testbed.phy.sequences import fixed_chips
from testbed.phy.settings import FrameSettings, WaveformSettings

_LEAST_FILLER_CHIPS = 128
_FADE_CHIPS = 64
_FILLER_PERIOD = 65521
_CHUNK_SAMPLES = 1 << 19


class Burst:
    """Lead-in, consecutive frames, a closing sync field and a tail.

    The lead-in and the tail carry filler, not silence, since some outputs wake only on signal.

    Args:
        numbers: The frames in this burst.
        total: The frames in the whole run.
        payload: Gives a frame's bits, before coding, from its number.
    """

    def __init__(
        self,
        frame: FrameSettings,
        waveform: WaveformSettings,
        *,
        numbers: range,
        total: int,
        payload: Callable[[int], Bits],
        kind: PayloadKind = PayloadKind.KNOWN_BITS,
        correction: Correction = NO_CORRECTION,
        emulator: Emulator | None = None,
    ) -> None:
        self._emulator = emulator
        self._frame, self._waveform, self._correction = frame, waveform, correction
        self._numbers, self._total, self._payload, self._kind = numbers, total, payload, kind
        self._lead_chips = _filler_chips(waveform.lead_in_s, frame)
        self.n_chips = burst_chips(frame, waveform, len(numbers))

    @property
    def n_frames(self) -> int:
        return len(self._numbers)

    @property
    def payload_bits(self) -> int:
        """Of each frame."""
        return coding_for(self._frame, self._kind).payload_bits

    def n_samples(self, sample_rate_hz: float) -> int:
        return math.ceil(self.n_chips * sample_rate_hz / self._frame.chip_rate_hz)

    def frames_within(self, duration_s: float) -> int:
        """Those that are whole so long after its start."""
        frame = self._frame
        chips = duration_s * frame.chip_rate_hz - self._lead_chips - frame.sync_chips
        return min(max(int(chips // frame.frame_chips), 0), self.n_frames)

    def drive(
        self, sample_rate_hz: float, chunk_samples: int | None = None
    ) -> Iterator[tuple[Samples, int]]:
        """The drive in chunks of ``(led, sample)``, each with its count of clipped samples."""
        frame = self._frame
        margin = pulse_reach_chips(frame.rolloff) + self._correction.reach_chips
        margin += self._emulator.settings.n_paths if self._emulator else 0
        margin += FILTER_REACH_SAMPLES * frame.modem.is_unipolar
        filler = fixed_chips("filler", frame.n_leds, _FILLER_PERIOD) * frame.modem.sync_amplitude
        frame_chips = lru_cache(maxsize=3)(self._frame_builder())  # Chunks share their end frames.
        n_samples = self.n_samples(sample_rate_hz)
        # A sample falls on the first chip of frame 0, also if that frame is in another burst. So
        # a receiver can tell from a frame's number where it was sampled, and with that, clipped.
        origin_chips = self._lead_chips - self._numbers.start * frame.frame_chips
        phase = origin_chips * (sample_rate_hz / frame.chip_rate_hz) % 1
        size = chunk_samples or _CHUNK_SAMPLES
        for first in range(0, n_samples, size):
            samples = np.arange(first, min(first + size, n_samples))
            positions = (samples + phase) * (frame.chip_rate_hz / sample_rate_hz)
            start, stop = int(positions[0]) - margin, int(positions[-1]) + margin
            chips = self._chips(start, stop, filler, frame_chips)
            if self._emulator:
                chips = self._emulator.apply(chips, start - origin_chips)
            if self._correction.taps is not None:
                chips = emphasise(chips, self._correction.taps)
            if frame.modem.is_unipolar:
                chips = chips + self._pedestal(np.arange(start, stop))
            tables = self._correction.tables
            yield drive_at(chips, positions - start, sample_rate_hz, frame, self._waveform, tables)

    def _pedestal(self, places: Integers) -> Real:
        """It comes behind all filters, since those must not move the dark level."""
        frame, mapping = self._frame, drive_map(self._frame, self._waveform)
        index, within = np.divmod(places - self._lead_chips, frame.frame_chips)
        is_payload = (index >= 0) & (index < self.n_frames) & (within >= frame.sync_chips)
        pedestal = np.where(is_payload, mapping.payload_pedestal, mapping.sync_pedestal)
        return pedestal * self._fade(places)

    def _fade(self, places: Integers) -> Real:
        return np.clip(np.minimum(places, self.n_chips - places) / _FADE_CHIPS, 0, 1) ** 3

    def _frame_builder(self) -> Callable[[int], Real]:
        frame = self._frame
        modem, preamble = frame.modem, preamble_chips(frame)
        coding = coding_for(frame, self._kind)

        def build(number: int) -> Real:
            closing = number == self._numbers.stop
            header = Header(
                layout=frame.fingerprint,
                number=number,
                total=self._total,
                closing=closing,
                kind=self._kind,
            )
            parts = [
                np.hstack([preamble, header_chips(header, frame.n_leds)]) * modem.sync_amplitude
            ]
            if not closing:
                bits = coding.encode(self._payload(number), number)
                parts.append(modem.modulate(modem.symbols_of(bits)))
            return np.concatenate(parts, axis=1)

        return build

    def _chips(
        self, start: int, stop: int, filler: Real, frame_chips: Callable[[int], Real]
    ) -> Real:
        """Any span of the burst's chips, of unit power; zeros beyond its ends."""
        places = np.arange(start, stop)
        chips = filler[:, places % _FILLER_PERIOD] * self._fade(places)
        length = self._frame.frame_chips
        first = max((start - self._lead_chips) // length, 0)
        last = min((stop - 1 - self._lead_chips) // length, len(self._numbers))
        for index in range(first, last + 1):
            offset = self._lead_chips + index * length - start
            part = frame_chips(self._numbers.start + index)[
                :, max(-offset, 0) : stop - start - offset
            ]
            chips[:, max(offset, 0) : max(offset, 0) + part.shape[1]] = part
        return chips


def burst_chips(frame: FrameSettings, waveform: WaveformSettings, n_frames: int) -> int:
    """The length of a burst."""
    filler = _filler_chips(waveform.lead_in_s, frame) + _filler_chips(waveform.tail_s, frame)
    return filler + n_frames * frame.frame_chips + frame.sync_chips


def _filler_chips(duration_s: float, frame: FrameSettings) -> int:
    return max(round(duration_s * frame.chip_rate_hz), _LEAST_FILLER_CHIPS)
