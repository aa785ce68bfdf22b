"""The sounder's probe, and where it lies in a recording.

It is Gaussian noise that never repeats, different for each LED, at several levels. Its blocks are
found one by one, through an unknown delay, two clocks and lost samples.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import median_filter
from scipy.special import chdtri

from calibration.dsp.resampling import BandLimited, cosine_edge
from calibration.dsp.timing import correlation_delays, explained_share, prewhitened
from drivers.backend import Request
from drivers.base.arrays import TINY, Integers, Real
from drivers.signals import Waveform

# Shares of the length. Silence comes last, since an output that sleeps in it may wake late.
_SHARES = {"wake": 0.06, "wide": 0.27, "level": 0.24, "quiet": 0.08, "loud": 0.17, "silence": 0.18}
TOP_SHARE = 0.46  # Of a sample rate. Above it, the converters' own filters close.

# No small number: a model of a path would draw its noise from that too, and seem to pass the probe.
_SEED = int.from_bytes(b"vlc-testbed probe")
_WIDE_LEVEL = 0.25  # Hardly ever clipped, so that a generator's filter has nothing to ring on.
_LOUD_LEVEL = 0.6  # One sample in ten reaches ±1, so the curve is known to its ends.
_EDGE = 1.4  # The response is let fall between the top and this many times the top.
_LOW_BOOST = 30.0  # In power, below a 400th of the frame's band, where the couplings show.

SAMPLES_PER_CYCLE = 2.4  # Of the frame's band, in which the search is made.
_BLOCK = 1024  # Clocks 1000 ppm apart drift by one sample in it.
# A match's explained share times its length. In noise that fills 0.8 of the band, it is 1.25 times
# a chi-squared value. It passes the first at one of 10^7 lags, and the second at one of the 65 that
# lie nearby, with chances of 4e-5 and 5e-4.
_ANYWHERE, _NEARBY = 1.25 * chdtri(1, 4e-12), 1.25 * chdtri(1, 8e-6)
_REACH = 32  # Samples from one block to the next: clocks 3% apart.
_ANCHORS = 8  # Blocks that are tried first, since dropouts may have taken some.
_FINE = 16  # Steps in a sample. The model's own fit of the clock does the rest.
_LEAST_SLIP = 0.4  # One lost sample of a recorder that is up to 2.5 times as fast as the search.


@dataclass(frozen=True, kw_only=True, eq=False)
class Probe:
    """A test signal in sections. Frequencies are in cycles per sample.

    Attributes:
        samples: ``(led, sample)``.
        sections: ``wake`` is never measured. ``wide`` fills the backend's band. ``level`` imitates
            the bench's own signal, and ``quiet`` and ``loud`` are that at other levels. ``tail``
            only keeps it going.
        levels: Each section's RMS before clipping.
        peak: Where it is clipped.
        rolloff: Where the bench's own signal begins to fall towards ``band``.
        band: The highest frequency of the bench's own signal.
        top: The highest that is measured.
        stop: From ``top`` to here, the measured response is faded out.
    """

    samples: Real
    sample_rate_hz: float
    sections: Mapping[str, slice]
    levels: Mapping[str, float]
    peak: float
    rolloff: float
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
    def width(self) -> float:
        """The two-sided noise bandwidth of ``pulse``: chips in a sample."""
        return self.rolloff + self.band

    def pulse(self, frequencies: Real) -> Real:
        """The gain of the bench's pulse shaping, and so of its matched filter."""
        return cosine_edge(frequencies, passband=self.rolloff, stopband=self.band)

    @property
    def waveform(self) -> Waveform:
        return Waveform(samples=self.samples.astype(np.float32), sample_rate_hz=self.sample_rate_hz)


def full_sections(n_samples: int, lead_in: float) -> dict[str, int]:
    """The lengths of a full probe's sections, for a path that wakes within ``lead_in`` samples."""
    wake = min(max(_SHARES["wake"], lead_in / n_samples + 0.02), 0.4)
    rest = np.array([share for name, share in _SHARES.items() if name != "wake"])
    ends = np.cumsum([0, wake, *(rest * (1 - wake) / rest.sum())]) * n_samples
    return dict(zip(_SHARES, np.diff(np.round(ends).astype(int)).tolist(), strict=True))


def make_probe(
    request: Request,
    sample_rate_hz: float,
    lengths: Mapping[str, int],
    *,
    level: float,
    peak: float = 1.0,
    top_hz: float = np.inf,
) -> Probe:
    """Sections of these ``lengths``. ``peak`` scales all of it, the ``level`` included."""
    ends = [0, *accumulate(lengths.values())]
    sections, n_samples = dict(zip(lengths, map(slice, ends, ends[1:]), strict=True)), ends[-1]
    levels = {
        "wake": level,
        "wide": min(level, _WIDE_LEVEL),
        "level": level,
        "quiet": min(level, 1) / 4,
        "loud": max(level, _LOUD_LEVEL),
        "tail": level,
        "silence": 0.0,
    }

    band, top = request.bandwidth_hz / sample_rate_hz, min(top_hz / sample_rate_hz, TOP_SHARE)
    stop = min(_EDGE * top, 0.5)
    middle = (request.noise_bandwidth_hz or request.bandwidth_hz) / sample_rate_hz
    frequencies, rolloff = fft.rfftfreq(n_samples), min(2 * middle - band, 0.98 * band)
    pulse = cosine_edge(frequencies, passband=rolloff, stopband=band)
    wide = np.sqrt(1 + _LOW_BOOST / (1 + (400 * frequencies / band) ** 2))
    wide[frequencies > stop] = 0.1  # Not nothing, or the fit could put anything there.

    white = fft.rfft(np.random.default_rng(_SEED).standard_normal((request.n_leds, n_samples)))
    narrow, broad = (fft.irfft(white * colour, n_samples) for colour in (pulse, wide))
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
        rolloff=rolloff,
        band=band,
        top=top,
        stop=stop,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class ProbeAlignment:
    """Where a probe lies in a recording. Each array has a value for each of the probe's samples.

    Attributes:
        positions: In the recording.
        run: The number of the unbroken stretch.
        ratio: The recording's samples for each of the probe's.
        dropouts: The probe's samples near which some were lost, added or muted.
    """

    positions: Real
    valid: NDArray[np.bool_]
    run: Integers
    ratio: float
    dropouts: tuple[int, ...]


def find_probe(
    probe: Probe, recorded: Real, nominal_ratio: float, *, loops: bool
) -> ProbeAlignment | None:
    """``None`` if no part of the probe is found. A looping one must be in the recording whole."""
    step = max(1 / (SAMPLES_PER_CYCLE * probe.band), 1)
    sent = _resampled(in_band(probe.samples, probe.band), probe.n_samples, step)
    centred = recorded - recorded.mean(axis=1, keepdims=True)
    band = prewhitened(in_band(centred, probe.band / nominal_ratio))
    received = _resampled(band, recorded.shape[1], step * nominal_ratio)
    first, last = int(probe.playing.start / step), int(probe.playing.stop / step)
    length = int(np.clip((last - first) // 16, 128, _BLOCK)) // 2 * 2
    starts = np.arange(first, last - length + 1, length)
    allowed = (
        (-first // 2, received.shape[1] - sent.shape[1] + first // 4)
        if loops
        else (-last, received.shape[1])
    )
    anchor = _anchor(sent, received, starts, length, allowed)
    if anchor is None:
        return None
    block, led, photodiode, offset = anchor
    pieces = np.stack([sent[led, start : start + length] for start in starts])
    offsets, scores = _follow(
        pieces, starts, received[photodiode], block, offset, None if loops else allowed
    )
    found = np.flatnonzero(scores > _NEARBY)
    if len(found) < 4:
        return None
    fine = _fine_offsets(pieces[found], starts[found], offsets[found], received[photodiode])
    centres = starts[found] + length / 2
    slope, runs = _runs(centres, fine)
    if not runs:
        return None

    places = np.arange(probe.n_samples) / step
    blocks = np.clip((places - first) // length, 0, len(starts) - 1).astype(int)
    good = np.zeros(len(starts), dtype=bool)
    for number, run in enumerate(runs):  # The block on either side of a slip may hold it.
        good[found[run[0]] + (number > 0) : found[run[-1]] + (number == len(runs) - 1)] = True
    muted = good & _muted(probe, starts * step, scores)
    good &= np.convolve(muted, np.ones(3), "same") == 0
    run_of = np.searchsorted([found[run[0]] for run in runs[1:]], blocks, side="right")
    intercepts = np.array([np.median(fine[run] - slope * centres[run]) for run in runs])
    wander = np.concatenate(
        [fine[run] - slope * centres[run] - at for run, at in zip(runs, intercepts, strict=True)]
    )
    # A clock that steps in rate strays further from one line than `fit_clock` can reach.
    wander *= np.ptp(median_filter(wander, 15)) > _least_slip(wander)
    strayed = np.interp(places, centres[np.concatenate(runs)], wander)
    positions = (places * (1 + slope) + intercepts[run_of] + strayed) * step * nominal_ratio
    valid = (good[blocks] | (places >= last)) & (places >= first)
    breaks = (np.flatnonzero(good[:-1] & ~good[1:]) + 1)[: -1 if not good[-1] else None]
    return ProbeAlignment(
        positions=positions,
        valid=valid & (positions >= 0) & (positions < recorded.shape[1] - 1),
        run=run_of,
        ratio=(1 + slope) * nominal_ratio,
        dropouts=tuple(int((starts[block] + length) * step) for block in breaks),
    )


def in_band(samples: Real, band: float) -> BandLimited:
    signal = BandLimited.from_samples(samples, bandwidth=band, padding=_BLOCK)
    return signal.filtered(cosine_edge(signal.frequencies, passband=0.9 * band, stopband=band))


def _resampled(signal: BandLimited, n_samples: int, step: float) -> Real:
    return signal.at(np.arange(int(n_samples / step)) * step)


def _search(piece: Real, start: int, received: Real, offsets: tuple[int, int]) -> tuple[float, int]:
    """The best match's score, and how much later than ``start`` it lies."""
    low = max(start + offsets[0], 0)
    window = received[low : max(start + offsets[1] + len(piece), 0)]
    if len(window) < len(piece):
        return 0.0, 0
    scores = explained_share(window[None], piece[None])
    best = int(np.argmax(scores))
    return float(scores[best]) * len(piece), low + best - start


def _anchor(
    sent: Real, received: Real, starts: Integers, length: int, allowed: tuple[int, int]
) -> tuple[int, int, int, int] | None:
    """A block that is surely there, with the LED, photodiode and offset of its best match."""
    for block in np.linspace(len(starts) - 2, 1, _ANCHORS).astype(int).tolist():
        start = int(starts[block])
        (score, offset), led, photodiode = max(
            (_search(own[start : start + length], start, channel, allowed), led, photodiode)
            for led, own in enumerate(sent)
            for photodiode, channel in enumerate(received)
        )
        if score > min(_ANYWHERE, length / 3):
            return block, led, photodiode, offset
    return None


def _follow(
    pieces: Real,
    starts: Integers,
    received: Real,
    anchor: int,
    anchor_offset: int,
    allowed: tuple[int, int] | None,
) -> tuple[Integers, Real]:
    """Each block's offset and score, looked for near its neighbour's and then where ``allowed``."""
    offsets, scores = np.zeros(len(starts), dtype=int), np.zeros(len(starts))
    for blocks in (range(anchor, len(starts)), range(anchor - 1, -1, -1)):
        latest = anchor_offset
        for block in blocks:
            piece, start = pieces[block], int(starts[block])
            score, offset = _search(piece, start, received, (latest - _REACH, latest + _REACH))
            if score < _ANYWHERE and allowed:
                far_score, far_offset = _search(piece, start, received, allowed)
                if far_score > _ANYWHERE:
                    score, offset = far_score, far_offset
            offsets[block], scores[block] = offset, score
            latest = offset if score > _NEARBY else latest
    return offsets, scores


def _fine_offsets(pieces: Real, starts: Integers, offsets: Integers, received: Real) -> Real:
    """Fractional offsets, against the blocks' mean response, which echoes cannot make jump."""
    length = pieces.shape[1]
    taper = np.hanning(length)
    windows = received[(starts + offsets)[:, None] + np.arange(length)]
    crossed = fft.rfft(windows * taper) * fft.rfft(pieces * taper).conj()
    crossed /= np.linalg.norm(crossed, axis=1, keepdims=True) + TINY
    template = crossed[len(crossed) // 4]
    for _ in range(3):
        delays = correlation_delays(crossed * template.conj(), reach=_REACH, fineness=_FINE)
        template = np.mean(crossed * np.exp(2j * np.pi * np.outer(delays, fft.rfftfreq(length))), 0)
    fine: Real = offsets + delays
    return fine


def _runs(centres: Real, offsets: Real) -> tuple[float, list[Integers]]:
    """The offsets' drift, and the stretches of blocks between their jumps."""
    slope = float(np.median(np.diff(offsets) / np.diff(centres)))
    runs: list[Integers] = []
    for _ in range(2):
        level = offsets - slope * centres
        jumps, least = np.abs(np.diff(level)), _least_slip(level)
        runs = []
        for run in np.split(np.arange(len(level)), np.flatnonzero(jumps > least) + 1):
            if len(run) < 3:
                continue
            if runs and abs(np.median(level[run[:5]]) - np.median(level[runs[-1][-5:]])) < least:
                run = np.concatenate([runs.pop(), run])
            runs.append(run)
        if runs:
            apart = np.concatenate([centres[run] - centres[run].mean() for run in runs])
            slope = float(apart @ offsets[np.concatenate(runs)] / (apart @ apart))
    return slope, runs


def _least_slip(offsets: Real) -> float:
    """The smallest jump in the blocks' offsets that their jitter does not explain."""
    return max(_LEAST_SLIP, 9 * float(np.median(np.abs(np.diff(offsets)))))


def _muted(probe: Probe, starts: Real, scores: Real) -> NDArray[np.bool_]:
    """The blocks that are missing from a section whose other blocks are plain to see."""
    muted = np.zeros(len(scores), dtype=bool)
    for span in probe.sections.values():
        inside = (starts >= span.start) & (starts < span.stop)
        if inside.any() and np.median(scores[inside]) > 6 * _NEARBY:
            muted |= inside & (scores <= _NEARBY)
    return muted
