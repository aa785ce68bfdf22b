"""The simulator: converters, clocks and noise around the optics."""

import math
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from calibration.dsp.resampling import CURVE_SAMPLES_PER_CYCLE, cosine_edge
from drivers.backend import Backend, Drive, Plan, Request, check_sample_rate
from drivers.base.arrays import Real, Samples
from drivers.base.errors import InputError
from drivers.base.units import format_quantity
from drivers.signals import Capture, Waveform
from sim_backend.optics.light_path import Detected, detect, latest_path_s, tail_s
from sim_backend.optics.optics import Optics
from sim_backend.recorder import Quantiser, sample_positions, white_noise_rms
from sim_backend.settings import SimSettings

_MAX_SAMPLES = 1 << 25  # For all channels together.
_LONGEST_WAIT_SAMPLES = 1 << 19
_AFTER_SAMPLES = 256  # For the filters' tails.
_LEAST_BLOCK_SAMPLES = 1 << 13  # Of a stream: enough to know the signal's power by.
_MEMORY_SAMPLES = (1 << 11, 1 << 18)  # The least and the most of the past that a block depends on.
_AHEAD_SAMPLES = 1 << 11  # The filters have no delay, and so reach into the future.
_AUTO_RANGE_MARGIN = 1.25  # Over the largest sample, about 0 V: it has no offset control.
_NOMINAL_CURRENT_A = 0.1  # Bias and swing alike, so the LED is just dark at -1.


class SimBackend(Backend):
    """A bench as arithmetic: a DAC, the optics of ``[sim]``, and a recorder on its own clock."""

    settings_type = SimSettings
    settings: SimSettings
    sets_drive = is_simulation = True
    has_hardware = False
    _optics: tuple[tuple[int, int], Optics] | None = None
    _played_s = 0.0  # Since it was opened. Movement, shadows and flicker go on from there.

    def open(self) -> None:
        self._played_s = 0.0

    def check(self, request: Request) -> None:
        super().check(request)
        rate_hz = self._rate_hz(request)
        check_sample_rate(rate_hz, request.essential_band_hz, "sim.sample_rate_hz")
        longest_s = _max_samples(request) / rate_hz
        if self._max_delay_s(request) > longest_s:
            raise InputError(
                f"sim.max_delay_s would fill the memory at {format_quantity(rate_hz, 'Sa/s')}. "
                f"Keep it under {format_quantity(longest_s, 's')}."
            )
        check_measured(self._optics_for(request), request)

    def plan(self, request: Request) -> Plan:
        rate_hz = self._rate_hz(request)
        return Plan(
            request=request,
            sample_rate_hz=rate_hz,
            max_samples=_max_samples(request),
            description=f"Simulating at {format_quantity(rate_hz, 'Sa/s')}",
            waits=True,
        )

    def play_and_record(self, plan: Plan, waveform: Waveform, seed: int) -> Capture:
        settings, rate_hz = self.settings, plan.sample_rate_hz
        rng = np.random.default_rng(seed)
        delay = rng.uniform(0, self._max_delay_s(plan.request) * rate_hz)
        n_played = waveform.samples.shape[1]
        ratio = 1 + settings.clock_ppm * 1e-6
        positions = sample_positions(delay + n_played + _AFTER_SAMPLES, ratio) - delay

        detected = self._detect(plan, waveform.samples, positions, self._played_s)
        self._played_s += n_played / rate_hz
        first, stop = waveform.span or (0, n_played)
        playing = (positions >= first) & (positions < max(stop, first + 2))
        return self._converted(self._with_noise(plan, detected, playing, rng), rate_hz)

    def stream_blocks(
        self, plan: Plan, waveforms: Iterator[Waveform], seed: int
    ) -> Generator[Capture | None, None, None]:
        """Overlap-save: each block is cut from a longer window, on a clock that runs through."""
        rate_hz, ratio = plan.sample_rate_hz, 1 + self.settings.clock_ppm * 1e-6
        rng = np.random.default_rng(seed)
        delay = rng.uniform(0, self._max_delay_s(plan.request) * rate_hz)
        optics, longest_s = self._optics_for(plan.request), _MEMORY_SAMPLES[1] / rate_hz
        if self.settings.echo_share and latest_path_s(optics) > longest_s:
            is_drawn = self.settings.model == "echoes"
            advice = "Lower sim.echo_delay_s" if is_drawn else "Shorten the longest path"
            raise InputError(
                f"Echoes come up to {format_quantity(latest_path_s(optics), 's')} late, and a "
                f"stream remembers {format_quantity(longest_s, 's')}. {advice}."
            )
        memory = int(np.clip(tail_s(optics) * rate_hz, *_MEMORY_SAMPLES))
        start_s, n_recorded, range_v = self._played_s, 0, 0.0
        for window, origin, until in _windows(waveforms, memory):
            self._played_s = start_s + until / rate_hz
            if not plan.request.records:
                yield None
                continue
            first = math.ceil((origin + delay) * ratio) if origin else 0
            stop = math.ceil((until + delay) * ratio)
            positions = np.arange(first, stop) / ratio - delay - origin
            detected = self._detect(plan, window, positions, start_s + origin / rate_hz)
            playing = (positions >= 0) & (positions < max(window.shape[1], 2))
            volts = self._with_noise(plan, detected, playing, rng)[:, n_recorded - first :]
            block = self._converted(volts, rate_hz, range_v)
            n_recorded, range_v = stop, float(block.readback["adc_range_v"])
            yield block

    def off(self) -> None:
        """A simulated LED shines only within an exchange."""

    def assumed_drive(self, request: Request) -> Drive:
        bias_a, swing_a = (tuple(amps.tolist()) for amps in currents_a(request))
        return Drive(bias_a=bias_a, swing_a=swing_a)

    def with_beam_blocked(self) -> Backend:
        return SimBackend(self.settings.model_copy(update={"beam_blocked": True}))

    def _rate_hz(self, request: Request) -> float:
        fixed_hz = self.settings.sample_rate_hz or request.sample_rate_hz
        return fixed_hz or CURVE_SAMPLES_PER_CYCLE * request.bandwidth_hz  # Usually four a chip.

    def _max_delay_s(self, request: Request) -> float:
        """A waveform at its own high rate would be a speck in gigabytes of silence."""
        if not request.sample_rate_hz:
            return self.settings.max_delay_s
        enough_s = max(_LONGEST_WAIT_SAMPLES / self._rate_hz(request), request.min_duration_s)
        return min(self.settings.max_delay_s, enough_s)

    def _optics_for(self, request: Request) -> Optics:
        counts = request.n_leds, request.n_photodiodes
        if self._optics is None or self._optics[0] != counts:
            self._optics = counts, Optics(self.settings, *counts)
        return self._optics[1]

    def _detect(self, plan: Plan, samples: Samples, positions: Real, start_s: float) -> Detected:
        """The photodiodes' outputs at ``positions``, behind the anti-alias filter."""
        request, rate_hz = plan.request, plan.sample_rate_hz
        bias_a, swing_a = currents_a(request)
        played = Quantiser.of_bits(self.settings.dac_bits).convert(samples.astype(float))
        band_hz = rate_hz / 2 if request.sample_rate_hz else request.bandwidth_hz
        stop_hz = min(2 * band_hz, rate_hz / 2)
        passband_hz = min((band_hz + stop_hz) / 2, 0.99 * stop_hz)
        return detect(
            self._optics_for(request),
            bias_a[:, None] + swing_a[:, None] * played,
            bias_a,
            positions,
            start_s=start_s,
            sample_rate_hz=rate_hz,
            bandwidth_hz=stop_hz,
            anti_alias=partial(cosine_edge, passband=passband_hz, stopband=stop_hz),
            padding=max(math.ceil(positions[-1] - positions[0]) - played.shape[1], 0)
            + _AFTER_SAMPLES,
        )

    def _with_noise(
        self, plan: Plan, detected: Detected, playing: NDArray[np.bool_], rng: np.random.Generator
    ) -> Real:
        noise_v = self._noise_rms_v(plan, detected, playing)
        noise_v = noise_v * rng.standard_normal(detected.signal_v.shape)
        return detected.signal_v + detected.rest_v + noise_v

    def _converted(self, volts: Real, rate_hz: float, least_range_v: float = 0.0) -> Capture:
        auto_v = max(_AUTO_RANGE_MARGIN * float(np.abs(volts).max()), least_range_v)
        range_v = self.settings.adc_range_v or auto_v or 1.0
        adc = Quantiser.of_bits(self.settings.adc_bits)
        return Capture(
            samples=(adc.convert(volts / range_v) * range_v).astype(np.float32),
            sample_rate_hz=rate_hz,
            unit="V",
            rails=(-range_v, range_v),
            readback={"adc_range_v": range_v},
        )

    def _noise_rms_v(self, plan: Plan, detected: Detected, playing: NDArray[np.bool_]) -> Real:
        if self.settings.snr_db is None:
            return detected.noise_v_per_rthz * math.sqrt(plan.sample_rate_hz / 2)
        signal_v = detected.unblocked_v[:, playing].std(axis=1, keepdims=True)
        return white_noise_rms(signal_v, self.settings.snr_db, plan.request, plan.sample_rate_hz)


def _windows(waveforms: Iterator[Waveform], memory: int) -> Iterator[tuple[Samples, int, int]]:
    """Overlapping stretches, each with its first sample's place and that up to which it is good."""
    held: list[Samples] = []
    origin = done = end = 0
    for waveform in waveforms:
        held.append(waveform.samples)
        end += waveform.samples.shape[1]
        if end - _AHEAD_SAMPLES - done >= max(_LEAST_BLOCK_SAMPLES, memory // 2):
            window, done = np.hstack(held), end - _AHEAD_SAMPLES
            yield window, origin, done
            n_forgotten = max(done - memory - origin, 0)
            held, origin = [window[:, n_forgotten:]], origin + n_forgotten
    if held:
        yield np.hstack(held), origin, end + _AFTER_SAMPLES


def currents_a(request: Request) -> tuple[Real, Real]:
    """Each LED's bias and swing."""
    nominal = (_NOMINAL_CURRENT_A,) * request.n_leds
    drive = request.drive or Drive(bias_a=nominal, swing_a=nominal)
    return np.array(drive.bias_a), np.array(drive.swing_a)


def check_measured(optics: Optics, request: Request) -> None:
    """Refuse a drive or a band that goes beyond a lamp's measurements."""
    peaks_a = np.add(*currents_a(request))
    for lamp in optics.lamps:
        if lamp.signal < request.n_leds:
            lamp.check_measured(peaks_a[lamp.signal], request.bandwidth_hz)


def _max_samples(request: Request) -> int:
    return _MAX_SAMPLES // max(request.n_leds, request.n_photodiodes)
