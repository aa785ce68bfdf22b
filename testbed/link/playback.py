"""A lab's own waveform as a backend plays it, and the way back from its capture.

    lead-in | marker | guard | the waveform | guard | marker | tail

The markers are pink noise, so that some of them passes any low-pass. They and the guards rest at
the waveform's mean, so that an AC coupling meets no step.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from calibration.dsp.alignment import align
from calibration.dsp.resampling import resample
from drivers.backend import Backend, Plan, Request
from drivers.base.arrays import Real
from drivers.base.errors import InputError
from drivers.base.units import format_quantity
from drivers.signals import Capture, Waveform
from testbed.bench.model import Bench
from testbed.link.diagnosis import percent
from testbed.link.own_waveform import OwnWaveform, check_leds, ringing_warnings
from testbed.link.pair import AlignedPair, pair_of
from testbed.phy.sequences import fixed_chips

_MARKERS = (4096, 1024)  # Samples: the longest that fits.
_GUARD_SHARE = 8  # A marker's length over its guard's.
_MARKER_BAND = (1 / 1024, 0.4)  # Cycles a sample.
_MARKER_CORNER = 1 / 256  # Below it, the spectrum is flat.
_MARKER_PEAK, _LEAST_MARKER_PEAK = 0.8, 0.05  # Of half the waveform's range, and of the swing.
_CREST_ROUNDS = 12
_FEWEST_UNMARKED = 256
_LOSS_TO_SAY, _LOSS_TO_REFUSE = 1e-3, 0.1  # Shares of the waveform's power.
_LONGEST_FILLER = 1 << 19  # Samples. A sound card's lead-in is gigabytes at a generator's rate.


def request_with_markers(own: OwnWaveform, bench: Bench, via: str | None) -> Request:
    """Long enough for all that surrounds the waveform."""
    request = own.request(bench, via)
    n_fillers = sum(_filler_lengths(bench, own.sample_rate_hz))
    extra_s = (_marker_room(_MARKERS[0]) + n_fillers) / own.sample_rate_hz
    return replace(request, min_duration_s=request.min_duration_s + extra_s)


@dataclass(frozen=True, kw_only=True, eq=False)
class Playback:
    """What the backend is given for a waveform, and what the user must be told about it."""

    own: OwnWaveform
    plan: Plan
    waveform: Waveform
    markers: tuple[slice, ...]
    backoff_db: float
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls, own: OwnWaveform, bench: Bench, backend: Backend, plan: Plan, *, markers: bool = True
    ) -> Self:
        """Raises ``InputError`` if the generator or the LEDs cannot take it. Nothing plays."""
        rate_hz = plan.sample_rate_hz
        is_resampled = not math.isclose(rate_hz, own.sample_rate_hz, rel_tol=1e-12)
        n_samples = own.samples.shape[1]
        n_played = math.ceil(n_samples * rate_hz / own.sample_rate_hz - 1e-6)
        warnings = _band_warnings(own, rate_hz, "generator")
        _check_length(n_played, n_samples, plan)
        signal, peak = own.samples, 1.0
        if is_resampled:
            signal = resample(own.samples, own.sample_rate_hz / rate_hz, n_played)
            peak = max(float(np.abs(signal).max()), 1.0)
            warnings.insert(0, _resampling_warning(own.sample_rate_hz, rate_hz, peak))

        room = plan.max_samples - n_played
        length = next((n for n in _MARKERS if markers and _marker_room(n) <= room), 0)
        if markers and not length:
            warnings.append("The waveform leaves no room for markers, so it is timed by itself.")
        if not length and n_played < _FEWEST_UNMARKED:
            raise InputError(
                f"Without markers, {n_played} samples are too few to find. Repeat them, or leave "
                "out --no-markers."
            )
        fillers = _filler_lengths(bench, rate_hz)
        if _LONGEST_FILLER in fillers:
            warnings.append(
                "At this rate, waveform.lead_in_s and tail_s are cut to at most "
                f"{format_quantity(_LONGEST_FILLER / rate_hz, 's')} each."
            )
        most = (room - _marker_room(length)) // 2
        n_lead, n_tail = (min(each, most) for each in fillers)
        samples = _surrounded(signal / peak, length, n_lead, n_tail).astype(np.float32)
        first, last = n_lead + _marker_room(length) // 2, samples.shape[1] - n_tail
        waveform = Waveform(samples=samples, sample_rate_hz=rate_hz, span=(first, first + n_played))
        # The markers thin out the waveform's mean, but not while it plays.
        alone = Waveform(samples=samples[:, first : first + n_played], sample_rate_hz=rate_hz)
        for each in (alone, waveform):
            check_leds(each, bench, backend, plan.request)
        warnings += ringing_warnings(waveform, bench, plan.request)
        if bench.waveform.calibration_file or bench.emulator.is_on:
            warnings.append("waveform.calibration_file and [emulator] shape frames, and not this.")
        places = slice(n_lead, n_lead + length), slice(last - length, last)
        return cls(
            own=own,
            plan=plan,
            waveform=waveform,
            markers=places if length else (),
            backoff_db=20 * math.log10(peak),
            warnings=tuple(warnings),
        )

    def aligned(self, capture: Capture) -> AlignedPair:
        """Raises ``LinkError`` if the capture does not hold the waveform."""
        own, played = self.own, self.waveform
        pair = aligned_pair(
            own,
            played,
            capture,
            n_photodiodes=self.plan.request.n_photodiodes,
            loops=self.plan.loops,
            markers=self.markers,
        )
        warnings = (*self.warnings, *pair.warnings)
        return replace(pair, backoff_db=self.backoff_db, warnings=warnings)


def aligned_pair(
    own: OwnWaveform,
    played: Waveform,
    capture: Capture,
    *,
    n_photodiodes: int,
    loops: bool,
    markers: tuple[slice, ...] = (),
    distinct: slice | None = None,
) -> AlignedPair:
    """``own`` and its capture, where ``played`` is what the backend was given for it."""
    recorded = capture.read(0, capture.shape[1])[:n_photodiodes]
    rails = capture.rails[:n_photodiodes] if capture.rails and np.ndim(capture.rails) == 2 else None
    used = replace(capture, samples=recorded, rails=rails or capture.rails)  # type: ignore[arg-type]
    found = align(
        recorded,
        played.samples,
        ratio=capture.sample_rate_hz / played.sample_rate_hz,
        loops=loops,
        span=slice(*played.span or (0, played.samples.shape[1])),
        stride=played.sample_rate_hz / own.sample_rate_hz,
        n_wanted=own.samples.shape[1],
        markers=markers,
        distinct=distinct,
    )
    rates = {"sample_rate_hz": own.sample_rate_hz, "played_rate_hz": played.sample_rate_hz}
    pair = pair_of(own.samples, used, found, **rates)
    is_slowest = capture.sample_rate_hz < played.sample_rate_hz
    lost = _band_warnings(own, capture.sample_rate_hz, "recorder") if is_slowest else []
    return replace(pair, raw=capture, warnings=(*lost, *pair.warnings))


def _check_length(n_played: int, n_samples: int, plan: Plan) -> None:
    if n_played > plan.max_samples:
        rate = format_quantity(plan.sample_rate_hz, "Sa/s")
        raise InputError(
            f"The waveform is too long: it takes {n_played:,} samples at {rate}, and this bench "
            f"can play and record {plan.max_samples:,} at once. Split it into parts of up to "
            f"{plan.max_samples * n_samples // n_played:,} of its samples."
        )


def _band_warnings(own: OwnWaveform, rate_hz: float, device: str) -> list[str]:
    """A generator that would lose much is refused. What has been recorded is always kept."""
    if rate_hz >= own.sample_rate_hz or (lost := own.share_above(rate_hz / 2)) < _LOSS_TO_SAY:
        return []
    text = (
        f"The {device} runs at {format_quantity(rate_hz, 'Sa/s')}, which cuts off the "
        f"{percent(lost)} of the waveform's power above {format_quantity(rate_hz / 2, 'Hz')}. "
        f"Give the waveform a lower rate, or the {device} a higher."
    )
    if device == "generator" and lost > _LOSS_TO_REFUSE:
        raise InputError(text)
    return [text]


def _resampling_warning(asked_hz: float, rate_hz: float, peak: float) -> str:
    text = f"The waveform was resampled from {asked_hz:.9g} to the bench's {rate_hz:.9g} Sa/s."
    if peak > 1.001:
        text += (
            f" Its peaks then reached {peak:.3g}, so it was turned down by "
            f"{20 * math.log10(peak):.2g} dB."
        )
    return text


def _filler_lengths(bench: Bench, rate_hz: float) -> list[int]:
    fillers_s = (bench.waveform.lead_in_s, bench.waveform.tail_s)
    return [min(round(each_s * rate_hz), _LONGEST_FILLER) for each_s in fillers_s]


def _marker_room(length: int) -> int:
    return 2 * (length + length // _GUARD_SHARE)


def _surrounded(signal: Real, length: int, n_lead: int, n_tail: int) -> Real:
    """Nothing around the signal is louder than it, unless it is all but flat."""
    mean = signal.mean(axis=1, keepdims=True)
    peak = np.maximum(_MARKER_PEAK * np.ptp(signal, axis=1, keepdims=True) / 2, _LEAST_MARKER_PEAK)
    middle = mean.clip(peak - 1, 1 - peak)

    def noise(label: str, n_samples: int) -> Real:
        burst: Real = middle + peak * _pink_noise(f"play {label}", len(signal), n_samples)
        return burst

    guard = np.repeat(mean, length // _GUARD_SHARE, axis=1)
    opening, closing = noise("opening", length), noise("closing", length)
    parts = [
        noise("lead-in", n_lead),
        opening,
        guard,
        signal,
        guard,
        closing,
        noise("tail", n_tail),
    ]
    return np.hstack(parts).clip(-1, 1)


def _pink_noise(label: str, n_leds: int, n_samples: int) -> Real:
    """Within ±1. Clipping it and restoring its spectrum, in turn, lowers its crest factor."""
    if n_samples < 16:
        return np.zeros((n_leds, n_samples))
    frequencies = fft.rfftfreq(n_samples)
    is_inside = (frequencies >= _MARKER_BAND[0]) & (frequencies <= _MARKER_BAND[1])
    sizes = is_inside / np.sqrt(frequencies + _MARKER_CORNER)
    noise = fixed_chips(label, n_leds, n_samples)
    for _ in range(_CREST_ROUNDS):
        clipped = noise.clip(-1.3 * noise.std(), 1.3 * noise.std())
        noise = fft.irfft(sizes * np.exp(1j * np.angle(fft.rfft(clipped))), n_samples)
    scaled: Real = noise / np.abs(noise).max(axis=1, keepdims=True)
    return scaled
