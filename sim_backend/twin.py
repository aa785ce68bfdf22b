"""The twin: a simulated bench that runs a calibration's model in place of optics.

It loses no samples, has no AGC, and its flicker does not wander.
"""

import logging
import math

import numpy as np
from scipy import fft

from calibration.dsp.resampling import (
    BandLimited,
    high_pass,
    oversampled,
    oversampling,
    settling_time,
)
from calibration.dsp.spectrum import phasors
from calibration.record import Calibration, Photodiode
from drivers.backend import Backend, Plan, Request, check_sample_rate
from drivers.base.arrays import Complex, Real
from drivers.base.errors import InputError
from drivers.base.units import format_quantity
from drivers.lab.planning import declared_points
from drivers.lab.settings import LabSettings
from drivers.signals import Capture, Waveform
from sim_backend.recorder import Quantiser, sample_positions, white_noise_rms

_log = logging.getLogger(__name__)

_MAX_SAMPLES = 1 << 24  # For all channels together, as recorded.
_MOST_DELAY = 4096  # Samples, drawn anew each time: the receiver must not know where frames lie.
_MOST_STRETCH = 1.4  # Of the measured swing. The curve's table ends there.
_MOST_OVERSAMPLING = 4  # The recorder's rate over the player's.
_AUTO_RANGE_MARGIN = 1.4  # Over the signal's span: a scope's headroom, and its coarse scales.
# Of the random phases. A gain tone and the line that it leaves draw the same ones.
_GAIN_STREAM, _LINE_STREAM = 1 << 16, 1 << 17


class TwinBackend(Backend):
    """Stands in for the bench that a calibration describes.

    Args:
        lab: The LEDs' limits and wiring, to refuse what the real bench would.
        snr_db: As ``sim.snr_db``: white noise in place of the measured.
    """

    sets_drive = is_simulation = True
    has_hardware = False

    def __init__(
        self, calibration: Calibration, lab: LabSettings | None = None, snr_db: float | None = None
    ) -> None:
        super().__init__()
        self.calibration = _with_modest_recorder(calibration)
        self._lab, self._snr_db = lab or LabSettings(), snr_db
        self._warned: set[str] = set()

    def check(self, request: Request) -> None:
        measured = self.calibration
        if request.n_leds > len(measured.leds) or request.n_photodiodes > len(measured.photodiodes):
            raise InputError(
                f"The calibration has {len(measured.leds)} LED(s) and {len(measured.photodiodes)} "
                "photodiode(s). Lower frame.n_leds and frame.n_photodiodes, or calibrate again."
            )
        slowest_hz = min(measured.sample_rate_hz, measured.recorder_rate_hz)
        check_sample_rate(slowest_hz, request.essential_band_hz, "the calibrated bench")
        if request.bandwidth_hz > measured.top_hz:
            beyond = (
                f"The signal reaches {format_quantity(request.bandwidth_hz, 'Hz')}, and the "
                f"calibration ends at {format_quantity(measured.top_hz, 'Hz')}."
            )
            needed_hz = min(request.noise_bandwidth_hz or math.inf, request.essential_band_hz)
            if needed_hz > measured.top_hz:
                raise InputError(f"{beyond} Lower frame.chip_rate_hz, or calibrate at this rate.")
            self._warn(f"{beyond} The model fades out there, and may do worse than the bench.")
        for point in declared_points(self._lab, request)[0]:
            point.check()
        self._check_drive(request)

    def with_beam_blocked(self) -> Backend:
        raise InputError("A calibrated model has no beam. Remove sim.calibration, or --block-beam.")

    def operating_points(self, request: Request) -> list[dict[str, str | float]]:
        return [point.report() for point in declared_points(self._lab, request)[0]]

    def plan(self, request: Request) -> Plan:
        measured = self.calibration
        n_channels = max(request.n_leds, request.n_photodiodes)
        faster = max(measured.recorder_rate_hz / measured.sample_rate_hz, 1)
        return Plan(
            request=request,
            sample_rate_hz=measured.sample_rate_hz,
            max_samples=int(_MAX_SAMPLES / n_channels / faster),
            description=(
                f"Simulating the model of a bench, calibrated {measured.measured_at or 'earlier'}, "
                f"at {format_quantity(measured.sample_rate_hz, 'Sa/s')}"
            ),
        )

    def play_and_record(self, plan: Plan, waveform: Waveform, seed: int) -> Capture:
        measured, request = self.calibration, plan.request
        if np.abs(waveform.samples).max() > measured.peak * (1 + 1e-6):
            self._warn(f"The nonlinearity was measured only up to a drive of {measured.peak:.2g}.")
        photodiodes = measured.photodiodes[: request.n_photodiodes]
        n_played = waveform.samples.shape[1]
        n_taps = max(len(link.impulse) for each in photodiodes for link in each.links)
        corners_hz = [part.coupling_hz for part in measured.leds + photodiodes]
        slowest = min(filter(None, corners_hz), default=math.inf) / measured.sample_rate_hz
        delay = int(np.random.default_rng(seed).integers(_MOST_DELAY))
        n_arriving = delay + n_played + n_taps
        n = fft.next_fast_len(n_arriving + int(min(settling_time(slowest), n_played)), real=True)
        light = self._light(request, np.pad(waveform.samples, ((0, 0), (delay, 0))), n)
        rate_hz = measured.sample_rate_hz
        positions = sample_positions(
            n_arriving,
            measured.recorder_rate_hz / rate_hz * (1 + measured.clock_ppm * 1e-6),
            drift=measured.clock_drift_ppm_per_s * 1e-6 / rate_hz,
            drift_samples=measured.signal_s * rate_hz,
        )

        first, stop = waveform.span or (0, n_played)
        playing = (positions >= delay + first) & (positions < delay + max(stop, first + 2))
        rows, rails = [], []
        for index, photodiode in enumerate(photodiodes):
            signal = self._signal(photodiode, light, n, seed).at(positions)[0]
            rms = float(signal[playing].std())
            rng = np.random.default_rng([seed, index])
            recorded = signal + self._lines(photodiode, len(signal), seed)
            recorded += self._noise(photodiode, request, rms, rng.standard_normal(len(signal)))
            recorded += photodiode.offset
            adc = Quantiser(photodiode.rails, photodiode.step)
            if measured.auto_range:
                low, high = float(recorded.min()), float(recorded.max())
                adc = adc.ranged((high + low) / 2, _AUTO_RANGE_MARGIN * (high - low) / 2)
            rows.append(adc.convert(recorded))
            rails.append(adc.rails or (-math.inf, math.inf))
        return Capture(
            samples=np.array(rows, dtype=np.float32),
            sample_rate_hz=measured.recorder_rate_hz,
            unit=measured.unit,
            rails=tuple(rails) if np.isfinite(rails).all() else None,
        )

    def off(self) -> None:
        """A simulated LED shines only within an exchange."""

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            _log.warning("%s", message)

    def _drives(self, request: Request) -> list[tuple[float, float]]:
        """Each LED's bias and swing, from the measured bias and in measured swings."""
        drives = [(0.0, 1.0)] * request.n_leds
        for index, led in enumerate(self.calibration.leds[: request.n_leds]):
            if request.drive and led.swing_a:
                shift_a = request.drive.bias_a[index] - (led.bias_a or 0)
                drives[index] = shift_a / led.swing_a, request.drive.swing_a[index] / led.swing_a
        return drives

    def _check_drive(self, request: Request) -> None:
        for index, (shift, scale) in enumerate(self._drives(request)):
            led = self.calibration.leds[index]
            if not led.swing_a:
                if request.drive:
                    self._warn("[drive] is not applied: the calibration holds no currents.")
                continue
            low, high = ((led.bias_a or 0) + side * led.swing_a for side in (-1, 1))
            outside = (
                f"LED {index + 1} was calibrated from {format_quantity(max(low, 0), 'A')} to "
                f"{format_quantity(high, 'A')}, and this drive goes beyond that."
            )
            reach = max(shift + scale, scale - shift if low > 0 else 0)
            if reach > _MOST_STRETCH:
                raise InputError(f"{outside} Calibrate at the widest drive that you mean to use.")
            if reach > 1 + 1e-6:
                self._warn(f"{outside} There, its nonlinearity is a guess.")

    def _light(self, request: Request, played: Real, n: int) -> Complex:
        """``(led, bin)``: the change from the light at the bias."""
        rate_hz = self.calibration.sample_rate_hz
        factor = oversampling(request.bandwidth_hz / rate_hz)
        cutoff = (self.calibration.player_cutoff_hz or 0) / rate_hz
        light: Complex = fft.rfft(played.astype(np.float64), n)
        for index, (shift, scale) in enumerate(self._drives(request)):
            led = self.calibration.leds[index]
            coupled = light[index] * high_pass(fft.rfftfreq(n, 1 / rate_hz), led.coupling_hz)
            drive = whole = shift + scale * oversampled(coupled, n, factor, cutoff)
            if led.swing_a and (led.bias_a or 0) >= led.swing_a:  # It was never seen to go dark.
                drive = np.maximum(drive, -(led.bias_a or 0) / led.swing_a)
            bend = led.curve.at(drive) - whole - (led.curve.at(np.array([shift])) - shift)
            light[index] = scale * coupled + fft.rfft(bend)[: light.shape[1]] / factor
        return light

    def _signal(self, photodiode: Photodiode, light: Complex, n: int, seed: int) -> BandLimited:
        rate_hz = self.calibration.sample_rate_hz
        spectrum: Complex = np.zeros_like(light[0])
        for link, own in zip(photodiode.links, light, strict=False):
            spectrum += fft.rfft(np.array(link.impulse), n) * own
        if photodiode.gain_tones:
            tones = [(tone.frequency_hz / rate_hz, tone.depth) for tone in photodiode.gain_tones]
            gain = np.maximum(1 + _sinusoids(tones, n, [seed, _GAIN_STREAM]), 0)
            spectrum = fft.rfft(fft.irfft(spectrum, n) * gain)
        signal = BandLimited(spectrum[None, : (n + 1) // 2], n)
        return signal.filtered(high_pass(signal.frequencies * rate_hz, photodiode.coupling_hz))

    def _lines(self, photodiode: Photodiode, n: int, seed: int) -> Real:
        rate_hz = self.calibration.recorder_rate_hz
        lines = [(line.frequency_hz / rate_hz, line.amplitude) for line in photodiode.lines]
        tones = [(tone.frequency_hz / rate_hz, tone.amplitude) for tone in photodiode.gain_tones]
        steady = _sinusoids(lines, n, [seed, _LINE_STREAM])
        return steady + _sinusoids(tones, n, [seed, _GAIN_STREAM])

    def _noise(self, photodiode: Photodiode, request: Request, rms: float, white: Real) -> Real:
        nyquist_hz = self.calibration.recorder_rate_hz / 2
        n = fft.next_fast_len(len(white), real=True)
        if self._snr_db is None:
            variance = photodiode.noise.at(fft.rfftfreq(n) * 2 * nyquist_hz) ** 2 * nyquist_hz
            variance = np.maximum(variance - photodiode.step**2 / 12, 0)  # Rounding brings it back.
        else:
            variance = white_noise_rms(np.array(rms), self._snr_db, request, 2 * nyquist_hz) ** 2
        if photodiode.unexplained_db is not None:
            share = 10 ** (photodiode.unexplained_db / 10)
            variance = variance + rms**2 * share * nyquist_hz / request.bandwidth_hz
        noise: Real = fft.irfft(fft.rfft(white, n) * np.sqrt(variance), n)[: len(white)]
        return noise


def _with_modest_recorder(measured: Calibration) -> Calibration:
    """A scope may run far faster than is of use. A slower one with finer steps is as noisy."""
    slower = _MOST_OVERSAMPLING * measured.sample_rate_hz / measured.recorder_rate_hz
    if slower >= 1:
        return measured
    photodiodes = tuple(
        each.model_copy(update={"step": each.step * math.sqrt(slower)})
        for each in measured.photodiodes
    )
    rate_hz = _MOST_OVERSAMPLING * measured.sample_rate_hz
    return measured.model_copy(update={"recorder_rate_hz": rate_hz, "photodiodes": photodiodes})


def _sinusoids(tones: list[tuple[float, float]], n: int, seed: list[int]) -> Real:
    """The sum of tones, each given as cycles a sample and a peak, at random phases."""
    total, rng = np.zeros(n), np.random.default_rng(seed)
    for frequency, peak in tones:
        turn = peak * np.exp(2j * np.pi * rng.random())
        total += (turn * phasors(np.array([frequency]), n)[0]).real
    return total
