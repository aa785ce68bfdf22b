"""The sounder's quick form: each link's power and each photodiode's noise, from one short probe.

It fits the same ``PathModel`` as a calibration, but only its taps, lines and clock. The probe is
found as a whole, so it may lie far below the noise, and lost samples count as noise.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.special import chdtrc

from calibration.dsp.levels import overloaded_share, stated_rails
from calibration.dsp.resampling import BandLimited, cosine_edge
from calibration.dsp.spectrum import power_error_db
from calibration.dsp.sysid import FirFit
from calibration.dsp.timing import ambiguity_peak, prewhitened
from calibration.fits.lines import fit_lines
from calibration.fits.recorder import fit_clock
from calibration.fits.response import find_lags
from calibration.model import LOWEST_SHARE, PathModel
from calibration.probe import SAMPLES_PER_CYCLE, TOP_SHARE, Probe, ProbeAlignment, in_band
from drivers.base.arrays import Integers, Real
from drivers.signals import Capture

_FALSE_ALARMS = 1e-3  # Of readings in the dark; and of dead links, once the probe is found.
_SEARCH_STEP = 0.75  # Samples between lags. With the next, it costs the search 1 dB on average.
_DRIFT_STEP = 2.25  # Samples over the whole probe, between two clocks that are tried.
_N_TAPS = 192  # 96 chips after the strongest path, and 32 ahead of it.
_TAPER_SHARE = 0.15  # At each end, so that flicker and drift stay within a few bins.
_MOST_ROUNDS = 8
_SETTLED = 0.97  # A round that leaves this share of the noise, 0.13 dB less, is the last.


@dataclass(frozen=True, kw_only=True, eq=False)
class Powers:
    """One quick measurement, as mean squares in the capture's unit.

    Attributes:
        signal: ``(channel, led)``. 0 where an LED cannot be told from the noise.
        noise: ``(channel,)``: noise and distortion without steady lines, behind the matched filter.
        noise_error_db: Its standard deviation, which is also that of an SNR well above 0 dB.
        overloaded_share: Of each channel's samples, while the probe played.
    """

    signal: Real
    noise: Real
    noise_error_db: float
    overloaded_share: Real


def quick_sections(listen: int, lead: int, tail: int) -> dict[str, int]:
    """The lengths of a quick probe's sections: one level, measured only in the middle."""
    return {"wake": lead, "level": listen, "tail": tail, "silence": 0}


class QuickSounder:
    """Measures captures of one probe of ``quick_sections``.

    Args:
        offset, spread: The clocks' offset is searched for within ``offset ± spread``, as shares.
    """

    def __init__(self, probe: Probe, *, offset: float = 0.0, spread: float = 0.0) -> None:
        self._probe = probe = _decimated(probe)
        span = probe.sections["level"]
        length = span.stop - span.start
        n_steps = math.ceil(spread * length / _DRIFT_STEP)
        self._ratios = 1 + offset + np.arange(-n_steps, n_steps + 1) * _DRIFT_STEP / length
        self._centre = span.start + length / 2
        self._offsets = np.arange(-length / 2, length / 2 - 1, _SEARCH_STEP)
        replicas = in_band(probe.samples, probe.band).at(
            self._centre + self._offsets / self._ratios[:, None]
        )
        self._replicas = replicas.swapaxes(0, 1).astype(np.float32)
        to_an_end = length / 2 - np.abs(np.arange(probe.n_samples) - self._centre)
        self._taper = cosine_edge(-to_an_end, passband=-_TAPER_SHARE * length, stopband=0) ** 2

    def measure(self, capture: Capture) -> Powers:
        raw = capture.read(0, capture.shape[1]).astype(float)
        # Less the line from first to last, or drifting light would make a step at the ends.
        recorded = raw - np.linspace(raw[:, 0], raw[:, -1], raw.shape[1], axis=1)
        alignment, n_places = self._acquire(recorded, capture.sample_rate_hz)
        model = PathModel(self._probe, recorded, alignment, _N_TAPS)
        model.mask = self._taper
        explained, counts = _fit(model)

        freedom = counts + 1  # The clock is fitted too.
        chances = chdtrc(freedom, explained) * counts  # And the count is the best of several.
        is_found = chances.min() * chances.size * n_places < _FALSE_ALARMS
        is_seen = is_found & (chances < _FALSE_ALARMS)
        signal = _link_powers(model) * (1 - freedom / np.maximum(explained, freedom))
        if is_found:  # The silence around the probe would thin the share out.
            first, last = np.maximum(model.positions[alignment.valid][[0, -1]], 0).astype(int)
            raw = raw[:, first:last]
        return Powers(
            signal=np.where(is_seen, signal, 0),
            noise=_noise_powers(model, counts) * recorded.any(axis=1),
            noise_error_db=power_error_db(_n_independent(model) * model.probe.width),
            overloaded_share=np.array(list(map(overloaded_share, raw, stated_rails(capture)))),
        )

    def _acquire(self, recorded: Real, rate_hz: float) -> tuple[ProbeAlignment, int]:
        """The likeliest place and clock, and the number of them at which noise could have won."""
        nominal = rate_hz / self._probe.sample_rate_hz
        step = nominal * _SEARCH_STEP
        signal = prewhitened(in_band(recorded, self._probe.band / nominal))
        received = signal.at(step * np.arange(max(recorded.shape[1] // step, len(self._offsets))))
        clock, lag = ambiguity_peak(received, self._replicas)
        ratio, places = nominal * float(self._ratios[clock]), np.arange(self._probe.n_samples)
        alignment = ProbeAlignment(
            positions=lag * step - nominal * self._offsets[0] + ratio * (places - self._centre),
            valid=self._taper > 0,
            run=np.zeros_like(places),
            ratio=ratio,
            dropouts=(),
        )
        return alignment, len(self._ratios) * (received.shape[1] - len(self._offsets) + 1)


def _decimated(probe: Probe) -> Probe:
    """The measured section with the taps' reach around it, at the lowest rate that holds it."""
    step, span = 1 / (SAMPLES_PER_CYCLE * probe.band), probe.sections["level"]
    length = int((span.stop - span.start) / step)
    n_samples = fft.next_fast_len(length + 2 * _N_TAPS, real=True)
    signal = BandLimited.from_samples(probe.samples, bandwidth=0.5 / step, padding=0)
    start, stop = _N_TAPS, _N_TAPS + length
    return replace(
        probe,
        samples=signal.at(span.start + step * (np.arange(n_samples) - start)),
        sample_rate_hz=probe.sample_rate_hz / step,
        sections={
            "wake": slice(0, start),
            "level": slice(start, stop),
            "silence": slice(stop, stop),
        },
        rolloff=probe.rolloff * step,
        band=probe.band * step,
        top=TOP_SHARE,
        stop=0.5,
    )


def _fit(model: PathModel) -> tuple[Real, Integers]:
    """Returns ``(photodiode, led)``: what each link explains, and with how many taps."""
    fit_lines(model)
    model.reweigh()
    find_lags(model)
    inputs = model.mask * fft.irfft(model.light(), model.n)
    noise = np.full(len(model.taps), np.inf)
    for round_ in range(_MOST_ROUNDS):
        fits = [
            FirFit(inputs, weights, model.tap_lags).select(model.mask * left, taps, model.mask)
            for weights, left, taps in zip(model.weights, model.residual, model.taps, strict=True)
        ]
        model.taps, explained, counts = map(np.array, zip(*fits, strict=True))
        model.predict()
        fit_lines(model)
        before, noise = noise, _noise_powers(model, counts)
        if np.all(noise > _SETTLED * before) or round_ == _MOST_ROUNDS - 1:
            break
        model.reweigh()
        fit_clock(model, degree=1)
    return explained, counts


def _n_independent(model: PathModel) -> float:
    """How many samples without a taper would give a power as precisely."""
    return float(np.sum(model.mask**2) ** 2 / np.sum(model.mask**4))


def _link_powers(model: PathModel) -> Real:
    shape = model.probe.pulse(model.frequencies) ** 2
    gains: Real = np.abs(fft.rfft(model.taps, model.n)) ** 2 @ shape / shape.sum()
    return gains * model.probe.levels["level"] ** 2


def _noise_powers(model: PathModel, counts: Integers) -> Real:
    """Each tap in use has taken its share of the noise with it, which is put back."""
    window, probe = model.mask, model.probe
    shape = probe.pulse(model.frequencies) ** 2 * (model.frequencies > LOWEST_SHARE * probe.band)
    spectra = np.abs(fft.rfft(window * model.residual)) ** 2 / (window @ window)
    kept = 1 - counts.sum(axis=1) / _n_independent(model)
    noise: Real = spectra @ shape / shape.sum() * probe.width / kept
    return noise
