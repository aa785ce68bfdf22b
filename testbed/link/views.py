"""The numbers behind a link's pictures, for the report and the live view alike."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Complex, Real
from drivers.base.errors import InputError
from testbed.bench.correction import correction_for
from testbed.bench.model import Bench
from testbed.link.acquire import sent_symbols
from testbed.phy.constellations import Constellation
from testbed.phy.drive import pulse_filtered, shape
from testbed.phy.papr import papr_levels_db
from testbed.phy.receiver.pipeline import DecodedFrame
from testbed.phy.settings import FrameSettings

_MOST_MARKED_BITS = 6  # More marks would hide the symbols.
_EYE_MARGIN = 8  # Traces at each end, which lack their neighbours' tails.
_MOST_MAPPED_CHIPS = 1 << 14
_DOPPLER_CYCLES = np.arange(-16, 17) / 2  # In the chips that are mapped.
_MOST_DELAYS = 32
MAP_RANGE_DB = 50
_PATH_RANGE = 10**-2.5  # Of the strongest path's power. Weaker ones are not marked.
_PATH_STEPS = 20  # In each cycle a frame.
_CCDF = np.array([0.999, 0.99, 0.95, 0.9, 0.8, 0.65, *np.geomspace(0.5, 0.002, 13)])


def ideal_points(frame: FrameSettings) -> Complex:
    """Where the symbols belong. None of dense QAM, or if each subcarrier has its own."""
    own = () if frame.modem.is_loaded else set(frame.modem.led_constellations)
    return np.unique(np.concatenate([np.zeros(0, complex), *map(marked_points, own)]))


def marked_points(constellation: Constellation) -> Complex:
    if not constellation.is_real and constellation.bits_per_symbol > _MOST_MARKED_BITS:
        return np.zeros(0, complex)
    real, imaginary = np.meshgrid(*map(constellation.levels, constellation.axis_bits))
    return np.asarray(real + 1j * imaginary).ravel()


def symbols_edge(symbols: Complex, frame: FrameSettings) -> float:
    """How far from 0 a picture must reach, to hold all but a few stray symbols."""
    spread = np.percentile(np.maximum(np.abs(symbols.real), np.abs(symbols.imag)), 99.5)
    outermost = max(own.levels(own.axis_bits[0])[-1] for own in frame.modem.led_constellations)
    return 1.2 * max(float(spread), float(outermost))


def channel_response(gains: Complex, frame: FrameSettings) -> tuple[Real, Real]:
    """Frequencies, and ``(photodiode, led, frequency)`` in dB from the peak.

    It is the response at the start of a block, where every Doppler ramp is still near 1.
    """
    taps = gains.sum(axis=-1)
    n_fft = max(512, 4 * taps.shape[-1])
    magnitudes = np.abs(np.fft.fft(taps, n_fft)[..., : n_fft // 2 + 1])
    levels_db = 20 * np.log10(np.maximum(magnitudes / (magnitudes.max() or 1), 1e-4))
    return np.asarray(np.fft.rfftfreq(n_fft, 1 / frame.chip_rate_hz), float), levels_db


def around_the_band(frequencies_hz: Real, frame: FrameSettings) -> NDArray[np.bool_]:
    """The part of a spectrum that is shown."""
    return (frequencies_hz > 0) & (frequencies_hz <= 2 * frame.bandwidth_hz)


def eye_traces(symbols: Real, rolloff: float, per_symbol: int) -> Real:
    """``(trace, sample)``, each two symbols long: equalised symbols, joined by the link's pulse."""
    sent = shape(symbols[None], np.arange(2 * len(symbols)) / 2, rolloff)
    positions = 2 * np.arange(len(symbols) * per_symbol) / per_symbol
    wave = pulse_filtered(sent, 2, rolloff).at(positions)[0]
    traces = np.lib.stride_tricks.sliding_window_view(wave, 2 * per_symbol + 1)[:: 2 * per_symbol]
    return np.array(traces[_EYE_MARGIN:-_EYE_MARGIN])


def delay_doppler_map(sent: Real, received: Real, n_taps: int) -> tuple[Real, Real]:
    """Doppler shifts in cycles a chip, and the power at ``(shift, delay)``, summed over the links.

    It is the cross-ambiguity of the chips ``(led, chip)`` and ``(photodiode, chip)``, under a Hann
    window. The still channel is fitted first and put back after, or its data's own sidelobes would
    cover all that is 35 dB weaker.
    """
    n_chips = min(sent.shape[1], _MOST_MAPPED_CHIPS)
    windows = np.lib.stride_tricks.sliding_window_view(sent[:, :n_chips], n_taps, axis=1)
    delayed = windows[..., ::-1].transpose(0, 2, 1).reshape(len(sent) * n_taps, -1)
    delayed = delayed - delayed.mean(axis=1, keepdims=True)
    observed = received[:, n_taps - 1 : n_chips]
    observed = observed - observed.mean(axis=1, keepdims=True)
    still = np.linalg.lstsq(delayed @ delayed.T, delayed @ observed.T, rcond=None)[0].T
    shifts, window = _DOPPLER_CYCLES / observed.shape[1], np.hanning(observed.shape[1])
    phasors = np.exp(-2j * np.pi * np.outer(np.arange(len(window)), shifts))
    phasors *= (window / window.sum())[:, None]
    weights = delayed / np.maximum(np.mean(delayed**2, axis=1, keepdims=True), 1e-30)
    power = np.zeros((len(delayed), len(shifts)))
    for taps, rest in zip(still, observed - still @ delayed, strict=True):
        moving = ((weights * rest) @ phasors.view(float)).view(complex)
        power += np.abs(moving + np.outer(taps, phasors.sum(axis=0))) ** 2
    return shifts, power.reshape(len(sent), n_taps, -1).sum(axis=0).T


@dataclass(frozen=True, kw_only=True, eq=False)
class DelayDoppler:
    """One frame's channel. Delays count from the strongest path.

    Attributes:
        power_db: ``(Doppler shift, delay)``, from the peak.
        paths: The tracker's, if it ran: a row of delay, Doppler shift and power in dB for each.
    """

    delays_s: Real
    dopplers_hz: Real
    power_db: Real
    paths: Real


def delay_doppler_of(decoded: DecodedFrame, bench: Bench) -> DelayDoppler:
    """Of a test frame from a receiver that ``keeps_chips``."""
    frame, taps = bench.frame, decoded.detection.tracked_taps
    assert decoded.chips is not None
    sent = frame.modem.modulate(sent_symbols(bench, decoded.header.number))
    n_taps = min(bench.receiver.taps_for(frame), _MOST_DELAYS)
    # The receiver's window wanders from frame to frame. The strongest path is to stand still.
    gains = decoded.detection.gains if taps is None else taps
    found, strongest = int((np.abs(gains) ** 2).sum(axis=(0, 1, 3)).argmax()), n_taps // 4
    received = np.roll(decoded.chips[0], strongest - found, axis=1)
    shifts, power = delay_doppler_map(sent, received, n_taps)
    shares = np.maximum(power / (power.max() or 1), 10 ** (-MAP_RANGE_DB / 10))
    paths = np.zeros((0, 3)) if taps is None else paths_in(taps, bench.receiver.max_cycles)
    units = 1 / frame.chip_rate_hz, frame.chip_rate_hz / frame.modem.payload_chips, 1
    return DelayDoppler(
        delays_s=(np.arange(n_taps, dtype=float) - strongest) / frame.chip_rate_hz,
        dopplers_hz=shifts * frame.chip_rate_hz,
        power_db=10 * np.log10(shares),
        paths=(paths - (found, 0, 0)) * units,
    )


def paths_in(taps: Real, max_cycles: float) -> Real:
    """Rows of tap, cycles and dB: the sinusoids that best fit ``(photodiode, led, tap, block)``.

    Each tap gets up to two, by matching pursuit. A real gain moves at both signs of its shift.
    """
    cycles = np.linspace(0, max_cycles, round(_PATH_STEPS * max_cycles) + 1)
    angles = 2 * np.pi * np.outer(cycles, np.arange(taps.shape[3]) / taps.shape[3])
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    inverses, found = np.linalg.pinv(waves), []
    for tap, left in enumerate(taps.reshape(-1, *taps.shape[2:]).transpose(1, 2, 0)):
        for _ in range(2):
            fits = waves @ (inverses @ left)
            best = int((powers := np.sum(fits**2, axis=(1, 2))).argmax())
            shifts = {cycles[best], -cycles[best]}
            found += [(tap, shift, powers[best] / len(shifts)) for shift in sorted(shifts)]
            left = left - fits[best]
    paths: Real = np.array(found)
    paths = paths[paths[:, 2] > _PATH_RANGE * paths[:, 2].max()]
    paths[:, 2] = 10 * np.log10(paths[:, 2] / paths[:, 2].max(initial=0))
    return np.asarray(paths)


def papr_ccdf(bench: Bench) -> dict[str, list[float]] | None:
    """``None`` if the bench's scheme or calibration is not at hand."""
    try:
        levels_db = papr_levels_db(bench.frame, correction_for(bench), _CCDF)
    except InputError:
        return None
    return {"papr_db": levels_db.round(3).tolist(), "share": _CCDF.round(5).tolist()}
