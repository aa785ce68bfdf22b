"""From chips to the drive's samples: pulse shaping, the bias, the clip and the bend."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from calibration.dsp.resampling import BandLimited, below_half_the_rate, cosine_edge
from drivers.base.arrays import Real, Samples
from testbed.phy.predistortion import predistort
from testbed.phy.settings import FrameSettings, WaveformSettings

_CLEAN_SAMPLES_PER_CYCLE = 6  # No product up to the fifth order then folds into the band.
_CUT_OVERSAMPLING = 2  # Further, for a cut in the middle of the signal, whose products fall slowly.
FILTER_REACH_SAMPLES = 64
_MEAN_ROUNDS = 8  # Each leaves under half of the error.
_WIDEST_PASSBAND = 0.45  # Of the sample rate.

OVERSAMPLING = 4


def pulse_reach_chips(rolloff: float) -> int:
    """Beyond this distance a pulse's tail holds less than -75 dB of its energy."""
    return math.ceil(64 / math.pow(rolloff, 2 / 3))


def pulse_edges(rolloff: float, samples_per_chip: float = 1) -> dict[str, float]:
    """The root-raised cosine's, in cycles a sample, as ``cosine_edge`` takes them."""
    return {
        "passband": (1 - rolloff) / 2 / samples_per_chip,
        "stopband": (1 + rolloff) / 2 / samples_per_chip,
    }


def shape(chips: Real, positions: Real, rolloff: float) -> Real:
    """The waveform of ``(led, chip)`` at ``positions``, counted in chips. It keeps their power."""
    doubled = np.zeros((len(chips), 2 * chips.shape[1]))  # Room for the band above half the rate.
    doubled[:, ::2] = 2 * chips
    return pulse_filtered(doubled, 2, rolloff).at(2 * positions)


def pulse_filtered(
    samples: Real, samples_per_chip: float, rolloff: float, dtype: type[Any] = np.float64
) -> BandLimited:
    """``(channel, sample)`` through the pulse. At the receiver this is the matched filter."""
    edges = pulse_edges(rolloff, samples_per_chip)
    padding = math.ceil(2 * pulse_reach_chips(rolloff) * samples_per_chip)
    signal = BandLimited.from_samples(
        samples, bandwidth=edges["stopband"], padding=padding, dtype=dtype
    )
    first = max(int(edges["passband"] * signal.period), 0)
    edge = np.arange(first, signal.spectrum.shape[1]) / signal.period
    signal.spectrum[:, first:] *= cosine_edge(edge, **edges)
    return signal


def shaped_period(chips: Real, rolloff: float) -> Real:
    """One row of chips as a period, at ``OVERSAMPLING``. It is much quicker than ``shape``."""
    cycles = np.arange(len(chips)) / len(chips)
    pulse = cosine_edge(cycles, **pulse_edges(rolloff))
    fine: Real = fft.irfft(fft.fft(chips) * pulse, OVERSAMPLING * len(chips))
    return fine * OVERSAMPLING


def bias_and_clip(signal: Real, settings: WaveformSettings) -> Samples:
    """A signal of unit power, scaled against the bias and clipped at both ends. 0 is the bias.

    >>> settings = WaveformSettings(bias_db=10 * math.log10(5), headroom=2)
    >>> bias_and_clip(np.array([-3.0, 1.0, 5.0]), settings)
    array([-0.5 ,  0.25,  1.  ], dtype=float32)
    """
    return np.asarray(np.clip(signal * settings.rms, *settings.clip_levels), np.float32)


@dataclass(frozen=True, kw_only=True)
class DriveMap:
    """From a scheme's shaped chips to the drive: ``clip(scale (chips + pedestal), low, high)``.

    Attributes:
        payload_pedestal, sync_pedestal: In chips. The filler has the sync fields'.
        is_unipolar: Then ``low`` is the scheme's own dark level, and to reach it is no clipping.
    """

    scale: float
    low: float
    high: float
    payload_pedestal: float = 0.0
    sync_pedestal: float = 0.0
    is_unipolar: bool = False

    def __call__(self, signal: Real) -> Real:
        return np.asarray(np.clip(signal * self.scale, self.low, self.high))

    def n_clipped(self, wanted: Real, drive: Real) -> int:
        """Of samples that were ``wanted`` before the clip, and became ``drive``."""
        is_low = (np.minimum(wanted, drive) <= self.low) & (not self.is_unipolar)
        return int(np.count_nonzero(is_low | (np.maximum(wanted, drive) >= self.high)))


@lru_cache(maxsize=16)
def drive_map(frame: FrameSettings, settings: WaveformSettings) -> DriveMap:
    """A unipolar scheme's peaks get the room above their mean that ``bias_db`` gives to any.

    With its mean at the bias, it is as large as both clips allow, and any coupling plays it alike.
    With its peak held, it spans them both, and its mean lies below the bias.
    """
    modem, (low, high) = frame.modem, settings.clip_levels
    if not modem.is_unipolar:
        return DriveMap(scale=settings.rms, low=low, high=high)
    crest, mean = -low / settings.rms, modem.mean_level

    def mean_under(top: float) -> float:
        return float(np.clip(modem.typical_chips, 0, top).mean())

    if settings.unipolar_hold == "peak":
        scale = (high - low) / (mean + max(crest, mean))
        mean, dark = mean_under((high - low) / scale), low / scale
    else:
        scale = min(-low / mean, high / max(crest, mean))
        for _ in range(_MEAN_ROUNDS):  # The clip lowers the mean, and that lowers the clip.
            mean = mean_under(mean + high / scale)
        dark = -mean
    return DriveMap(
        scale=scale,
        low=dark * scale,
        high=high,
        payload_pedestal=dark,
        sync_pedestal=dark + mean,
        is_unipolar=True,
    )


@lru_cache(maxsize=2)
def typical_drive(frame: FrameSettings, settings: WaveformSettings) -> Real:
    """The drive of random payloads, in one row and without any correction."""
    mapping = drive_map(frame, settings)
    return mapping(
        shaped_period(frame.modem.typical_chips, frame.rolloff) + mapping.payload_pedestal
    )


def expected_clipped_share(frame: FrameSettings, settings: WaveformSettings) -> float:
    """The share of a payload's samples that are clipped."""
    drive = typical_drive(frame, settings)
    return drive_map(frame, settings).n_clipped(drive, drive) / len(drive)


@dataclass(frozen=True, kw_only=True, eq=False)
class Correction:
    """What a calibration does to the signal. Each part may be missing.

    Attributes:
        taps: ``(led, tap)`` of pre-emphasis.
        tables: ``(led, level)`` of predistortion.
    """

    taps: Real | None = None
    tables: Real | None = None

    @property
    def reach_chips(self) -> int:
        """How much further than the pulse it reads. A sample lasts a chip at most."""
        emphasis = 0 if self.taps is None else self.taps.shape[1]
        return emphasis + (0 if self.tables is None else FILTER_REACH_SAMPLES)


NO_CORRECTION = Correction()


def drive_at(
    chips: Real,
    positions: Real,
    sample_rate_hz: float,
    frame: FrameSettings,
    settings: WaveformSettings,
    tables: Real | None,
) -> tuple[Samples, int]:
    """The drive of ``(led, chip)`` at consecutive samples, and how many of them are clipped.

    The chips stand on their pedestals. ``tables`` are those of predistortion.
    """
    rolloff, chips_per_sample = frame.rolloff, frame.chip_rate_hz / sample_rate_hz
    mapping, bandwidth = drive_map(frame, settings), frame.bandwidth_hz / sample_rate_hz
    factor = math.ceil(_CLEAN_SAMPLES_PER_CYCLE * bandwidth)
    # ACO-OFDM's cut folds onto its empty subcarriers if half a block is whole samples long.
    half_block = frame.n_delay / 2 / chips_per_sample
    folds = mapping.is_unipolar and factor > 1 and not math.isclose(half_block, round(half_block))
    if tables is None and not folds:
        drive = mapping(shape(chips, positions, rolloff))
        return drive.astype(np.float32), mapping.n_clipped(drive, drive)

    # Bending widens the band. At few samples a chip, what lies past half the rate would fold back
    # as new distortion, so the bend is made at a higher rate and that part is left out.
    factor *= _CUT_OVERSAMPLING if folds else 1
    reach = FILTER_REACH_SAMPLES
    steps = np.arange(-reach * factor, (len(positions) + reach) * factor) / factor
    signal = shape(chips, positions[0] + steps * chips_per_sample, rolloff)
    clipped = mapping(signal)
    straight = signal * mapping.scale if folds else clipped
    bend: Real = (clipped if tables is None else predistort(clipped, tables)) - straight
    if factor > 1:
        bend = below_half_the_rate(bend, factor, min(bandwidth, _WIDEST_PASSBAND))
    own = slice(reach * factor, -reach * factor, factor)
    drive = np.clip(straight[:, own] + bend[:, own], *settings.clip_levels)
    return drive.astype(np.float32), mapping.n_clipped(clipped[:, own], drive)
