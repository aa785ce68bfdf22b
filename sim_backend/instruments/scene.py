"""What reaches the scope's inputs while no source changes: the periodic steady state."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy import fft

from calibration.dsp.resampling import BandLimited
from drivers.base.arrays import Complex, Real
from sim_backend.instruments.circuit import SYNC_V, Detector, OperatingPoint, Signal, divider
from sim_backend.optics.optics import Optics, flicker, steady_optics
from sim_backend.optics.propagation import Paths
from sim_backend.settings import SimSettings

Input: TypeAlias = int | Literal["external"]

_NOISE_BAND_HZ = 100e6
_POINTS_PER_SAMPLE = 16  # Straight lines between so many err by -60 dB at a fifth of the rate.


@dataclass(frozen=True)
class _Light:
    """One detector's output before it saturates: a mean, and loops each at its sample rate."""

    mean_v: float
    rms_v: float
    ambient_v: float
    noise_v_per_rthz: float
    loops: list[tuple[BandLimited, float]]


@dataclass(frozen=True, kw_only=True)
class Scene:
    """What the scope's inputs face at one moment: photodiodes, a sync output and cables.

    Attributes:
        cabled: By scope channel, the generator output that leads to it; ``None`` while that is off.
        sync: The signal whose turns the sync output marks, if that is on.
        is_dazzled: Ambient light pins the detectors.
    """

    optics: SimSettings
    points: Sequence[OperatingPoint]
    delays_s: Sequence[float]
    detectors: Sequence[Detector]
    cabled: Mapping[Input, Signal | None]
    sync: Signal | None
    sync_input: Input | None
    is_dazzled: bool
    noise_bandwidth_hz: float | None
    _lights: dict[Detector, _Light] = field(default_factory=dict, compare=False)

    @property
    def longest_period_s(self) -> float:
        signals = [*(point.signal for point in self.points), *self.cabled.values()]
        return max((signal.period_s for signal in signals if signal), default=0.0)

    def is_steady(self, channel: int) -> bool:
        """Whether that input sees only a level and white noise."""
        is_sync = channel == self.sync_input
        return not (is_sync or self.longest_period_s or self.optics.ambient.flicker_depth)

    def span_v(self, source: Input, load_ohm: float) -> tuple[float, float]:
        """Roughly the levels that an input crosses."""
        if source in self.cabled:
            if (signal := self.cabled[source]) is None:
                return 0.0, 0.0
            volts = _loaded_v(signal, signal.table.histogram[0], load_ohm)
            return float(volts.min()), float(volts.max())
        if source == self.sync_input and self.sync:
            return 0.0, SYNC_V * divider(load_ohm)
        if (detector := self._detector(source)) is None:
            return 0.0, 0.0
        light = self._light(detector)
        ends_v = light.mean_v + 2 * light.rms_v * np.array([-1.0, 1.0])
        low_v, high_v = sorted(self._output_v(detector, ends_v, load_ohm))
        return low_v, high_v

    def mean_v(self, channel: int, load_ohm: float) -> float:
        if signal := self.cabled.get(channel):
            return float(_loaded_v(signal, signal.table.samples, load_ohm).mean())
        return sum(self.span_v(channel, load_ohm)) / 2

    def volts(
        self,
        channel: int,
        load_ohm: float,
        times_s: Real,
        rate_hz: float,
        rng: np.random.Generator,
    ) -> Real:
        """At an input, at times on the generator's clock that are ``1 / rate_hz`` apart."""
        if channel in self.cabled:
            signal = self.cabled[channel]
            return _through_cable_v(signal, times_s, load_ohm) if signal else np.zeros(len(times_s))
        if channel == self.sync_input and self.sync:
            is_high = (times_s / self.sync.period_s - self.sync.lag_turns) % 1 < 0.5
            sync_v: Real = is_high * self.span_v(channel, load_ohm)[1]
            return sync_v
        if (detector := self._detector(channel)) is None:
            return np.zeros(len(times_s))
        light = self._light(detector)
        volts = light.mean_v + self._noise_v(light, len(times_s), rate_hz, rng)
        if self.optics.ambient.flicker_depth:
            volts += light.ambient_v * flicker(self.optics.ambient, times_s, rate_hz, 0)
        for loop, loop_rate_hz in light.loops:
            step = int(rate_hz / loop_rate_hz / _POINTS_PER_SAMPLE)
            if step > 1:
                knots_s = np.append(times_s[::step], times_s[-1])
                volts += np.interp(times_s, knots_s, loop.at(knots_s * loop_rate_hz)[0])
            else:
                volts += loop.at(times_s * loop_rate_hz)[0]
        return self._output_v(detector, volts, load_ohm)

    def _detector(self, source: Input) -> Detector | None:
        return next((each for each in self.detectors if each.scope_channel == source), None)

    def _output_v(self, detector: Detector, volts: Real, load_ohm: float) -> Real:
        floor_v = detector.saturation_v if self.is_dazzled else -detector.saturation_v
        gain = divider(load_ohm) / divider(detector.termination_ohm)
        output_v: Real = np.clip(volts, floor_v, detector.saturation_v)
        return output_v * (-gain if detector.inverts else gain)

    def _noise_v(self, light: _Light, n: int, rate_hz: float, rng: np.random.Generator) -> Real:
        band_hz = min(rate_hz / 2, _NOISE_BAND_HZ)
        rms_v = light.noise_v_per_rthz * math.sqrt(band_hz)
        if self.optics.snr_db is not None:
            rms_v = light.rms_v * 10 ** (-self.optics.snr_db / 20)
            rms_v *= math.sqrt(band_hz / (self.noise_bandwidth_hz or band_hz))
        # A faster scope sees each draw several times, which keeps the density at low frequencies.
        draws = (np.arange(n) * (2 * band_hz / rate_hz)).astype(np.intp)
        noise_v: Real = rms_v * rng.standard_normal(int(draws[-1]) + 1)[draws]
        return noise_v

    def _light(self, detector: Detector) -> _Light:
        if detector not in self._lights:
            self._lights[detector] = self._collect(detector)
        return self._lights[detector]

    @cached_property
    def _parts(self) -> Optics:
        return steady_optics(self.optics, len(self.points), len(self.detectors))

    def _collect(self, detector: Detector) -> _Light:
        parts, row = self._parts, self.detectors.index(detector)
        paths, volts_per_light = parts.paths(), float(parts.volts_per_light[row])
        mean = 0.0
        spectra: dict[tuple[int, float], Complex] = {}
        for index, lamp in enumerate(parts.lamps):
            light, rate_hz, lag_s = _emitted(self.points[lamp.signal], lamp.light)
            link = np.s_[row : row + 1, index : index + 1]
            gains = volts_per_light * paths.gains[link]
            mean += float(paths.gains[link].sum() * light.mean())
            if not np.ptp(light):
                continue
            n = len(light)
            spectrum, cycles = _held(light)
            spectrum *= lamp.response(cycles * rate_hz)
            way = Paths(gains, paths.delays_s[link] + self.delays_s[lamp.signal] + lag_s)
            spectra[n, rate_hz] = spectra.get((n, rate_hz), 0) + way.mix(spectrum, rate_hz / n)
        power = sum(2 * np.sum(np.abs(bins / n) ** 2) for (n, _), bins in spectra.items())
        if self.optics.beam_blocked:
            mean, spectra = 0.0, {}
        loops = [(BandLimited(bins, n), rate_hz) for (n, rate_hz), bins in spectra.items()]
        gains = parts.leakage_v_per_a(len(self.points))[row]
        loops += [
            _picked_up(point, gain)
            for point, gain in zip(self.points, gains, strict=True)
            if gain and point.signal
        ]
        ambient_v = volts_per_light * float(parts.ambient_w[row])
        mean_v = detector.ambient_v + ambient_v + volts_per_light * mean
        noise = float(parts.noise_v_per_rthz(row, np.array(mean)))
        return _Light(mean_v, math.sqrt(power), ambient_v, noise, loops)


def _held(loop: Real) -> tuple[Complex, Real]:
    """Its spectrum without the mean, and the bins in cycles a sample."""
    spectrum = fft.rfft(loop - loop.mean())[None, : (len(loop) + 1) // 2]
    cycles = np.arange(spectrum.shape[1]) / len(loop)
    # The converter holds each sample, hence the sinc. Its images are left out.
    return spectrum * np.sinc(cycles), cycles


def _picked_up(point: OperatingPoint, gain_v_per_a: float) -> tuple[BandLimited, float]:
    """One loop of the leakage from an LED's cable, with its sample rate."""
    volts, rate_hz, lag_s = _emitted(point, lambda current_a: gain_v_per_a * current_a)
    spectrum, cycles = _held(volts)
    lagged = spectrum * np.exp(-2j * np.pi * cycles * rate_hz * lag_s)
    return BandLimited(lagged, len(volts)), rate_hz


def _emitted(point: OperatingPoint, curve: Callable[[Real], Real]) -> tuple[Real, float, float]:
    """One loop of an LED's light before its roll-off, with its sample rate and its lag."""
    signal = point.signal
    if signal is None:
        return curve(point.current_a(np.zeros(1))), 1.0, 0.0
    light = curve(point.current_a(signal.table.samples.astype(np.float64)))
    if signal.clock_hz is not None:
        light = synthesised(light, signal.clock_hz / signal.rate_hz)
    return light, len(light) / signal.period_s, signal.lag_turns * signal.period_s


def synthesised(samples: Real, ticks_per_sample: float) -> Real:
    """One loop as direct digital synthesis plays it, on a clock that does not fit the table.

    A slow clock drops samples. On a fast one each sample waits for the next tick, so its
    interval starts with a little of the sample before.

    >>> synthesised(np.array([0.0, 1, 2, 3]), 0.5)
    array([0., 2.])
    >>> synthesised(np.array([0.0, 1, 0, 1]), 2.5)
    array([0. , 0.8, 0. , 0.8])
    """
    n = len(samples)
    if ticks_per_sample < 1:
        n_ticks = max(round(n * ticks_per_sample), 1)
        return samples[np.arange(n_ticks) * n // n_ticks]
    ticks = np.arange(n) * ticks_per_sample
    late = (np.ceil(ticks - 1e-6) - ticks) / ticks_per_sample
    played: Real = samples + late * (np.roll(samples, 1) - samples)
    return played


def _through_cable_v(signal: Signal, times_s: Real, load_ohm: float) -> Real:
    """The output moves in a straight line from each tick of its clock to the next."""
    clock_hz, samples = signal.clock_hz or signal.rate_hz, signal.table.samples
    ticks = (times_s - signal.lag_turns * signal.period_s) * clock_hz
    whole = np.floor(ticks)
    before, after = (
        samples[np.floor(tick * (signal.rate_hz / clock_hz)).astype(np.intp) % len(samples)]
        for tick in (whole, whole + 1)
    )
    return _loaded_v(signal, before + (ticks - whole) * (after - before), load_ohm)


def _loaded_v(signal: Signal, samples: Real, load_ohm: float) -> Real:
    return (signal.offset_v + signal.peak_v * samples) * divider(load_ohm)
