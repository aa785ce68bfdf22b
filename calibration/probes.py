"""The test signal: noise that never repeats, different for each LED, at several levels."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import fft

from calibration.dsp.resampling import cosine_edge
from drivers.backend import Request
from drivers.base.arrays import Real
from drivers.signals import Waveform

# Shares of the length. Silence comes last, since an output that sleeps in it may wake late.
FULL = {"wake": 0.06, "wide": 0.27, "level": 0.24, "quiet": 0.08, "loud": 0.17, "silence": 0.18}
BRIEF = {"wake": 0.12, "level": 0.8, "silence": 0.08}

# No small number: a model of a path would draw its noise from that too, and seem to pass the probe.
_SEED = int.from_bytes(b"vlc-testbed probe")
_WIDE_LEVEL = 0.25  # Hardly ever clipped, so that a generator's filter has nothing to ring on.
_LOUD_LEVEL = 0.6
_EDGE = 1.4  # The response is let fall between the top and this many times the top.
_LOW_BOOST = 30.0  # In power, below a 400th of the frame's band, where the couplings show.


@dataclass(frozen=True, kw_only=True, eq=False)
class Probe:
    """Frequencies are in cycles per sample.

    Attributes:
        samples: ``(led, sample)``.
        sections: ``wake`` is never measured. ``wide`` fills the backend's band. ``level`` imitates
            the bench's own signal, and ``quiet`` and ``loud`` are that at other levels.
        levels: Each section's RMS before clipping.
        peak: Where it is clipped.
        band: The highest frequency of the bench's own signal.
        top: The highest that is measured.
        stop: From ``top`` to here, the measured response is faded out.
    """

    samples: Real
    sample_rate_hz: float
    sections: Mapping[str, slice]
    levels: Mapping[str, float]
    peak: float
    band: float
    top: float
    stop: float

    @property
    def n_samples(self) -> int:
        return int(self.samples.shape[1])

    @property
    def playing(self) -> slice:
        """What is measured of the signal."""
        return slice(self.sections["wake"].stop, self.sections["silence"].start)

    @property
    def waveform(self) -> Waveform:
        return Waveform(samples=self.samples.astype(np.float32), sample_rate_hz=self.sample_rate_hz)


def make_probe(
    request: Request,
    sample_rate_hz: float,
    n_samples: int,
    *,
    level: float,
    peak: float,
    top_hz: float,
    lead_in_s: float = 0.0,
    shares: Mapping[str, float] = FULL,
) -> Probe:
    """``peak`` scales all of it, the ``level`` included."""
    wake = min(max(shares["wake"], lead_in_s * sample_rate_hz / n_samples + 0.02), 0.4)
    rest = np.array([share for name, share in shares.items() if name != "wake"])
    ends = np.cumsum([0, wake, *(rest * (1 - wake) / rest.sum())]) * n_samples
    sections = {name: slice(round(ends[i]), round(ends[i + 1])) for i, name in enumerate(shares)}
    levels = {
        "wake": level,
        "wide": min(level, _WIDE_LEVEL),
        "level": level,
        "quiet": min(level, 1) / 4,
        "loud": max(level, _LOUD_LEVEL),
        "silence": 0.0,
    }

    band, top = request.bandwidth_hz / sample_rate_hz, top_hz / sample_rate_hz
    stop = min(_EDGE * top, 0.5)
    middle = (request.noise_bandwidth_hz or request.bandwidth_hz) / sample_rate_hz
    frequencies = fft.rfftfreq(n_samples)
    in_band = cosine_edge(frequencies, passband=min(2 * middle - band, 0.98 * band), stopband=band)
    wide = np.sqrt(1 + _LOW_BOOST / (1 + (400 * frequencies / band) ** 2))
    wide[frequencies > stop] = 0.1  # Not nothing, or the fit could put anything there.

    white = fft.rfft(np.random.default_rng(_SEED).standard_normal((request.n_leds, n_samples)))
    narrow, broad = (fft.irfft(white * colour, n_samples) for colour in (in_band, wide))
    samples = np.zeros_like(narrow)
    for name, span in sections.items():
        noise = broad if name == "wide" else narrow
        samples[:, span] = levels[name] * noise[:, span] / noise.std()
    places = np.arange(n_samples)
    fade = np.clip(np.minimum(places, sections["silence"].start - places) * band / 16, 0, 1)
    return Probe(
        samples=peak * np.clip(samples * fade, -1, 1),
        sample_rate_hz=sample_rate_hz,
        sections=sections,
        levels={name: peak * levels[name] for name in sections},
        peak=peak,
        band=band,
        top=top,
        stop=stop,
    )
