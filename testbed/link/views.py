"""The numbers behind a link's pictures, for the report and the live view alike."""

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Complex, Real
from testbed.phy.drive import pulse_filtered, shape
from testbed.phy.settings import FrameSettings

_MOST_MARKED_BITS = 6  # More marks would hide the symbols.
_EYE_MARGIN = 8  # Traces at each end, which lack their neighbours' tails.
_MOST_MAPPED_CHIPS = 1 << 14
_DOPPLER_CYCLES = np.arange(-16, 17) / 2  # In the chips that are mapped.


def ideal_points(frame: FrameSettings) -> Complex:
    """Where the symbols belong. None of dense QAM, or if each subcarrier has its own."""
    points: list[complex] = []
    for own in set(frame.modem.led_constellations):
        if own.is_real or not (own.bits_per_symbol > _MOST_MARKED_BITS or frame.subcarrier_bits):
            real, imaginary = np.meshgrid(*map(own.levels, own.axis_bits))
            points += (real + 1j * imaginary).ravel().tolist()
    return np.unique(np.array(points, complex))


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
    heard = received[:, n_taps - 1 : n_chips]
    heard = heard - heard.mean(axis=1, keepdims=True)
    still = np.linalg.lstsq(delayed @ delayed.T, delayed @ heard.T, rcond=None)[0].T
    shifts, window = _DOPPLER_CYCLES / heard.shape[1], np.hanning(heard.shape[1])
    phasors = np.exp(-2j * np.pi * np.outer(np.arange(len(window)), shifts))
    phasors *= (window / window.sum())[:, None]
    weights = delayed / np.maximum(np.mean(delayed**2, axis=1, keepdims=True), 1e-30)
    power = np.zeros((len(delayed), len(shifts)))
    for taps, rest in zip(still, heard - still @ delayed, strict=True):
        moving = ((weights * rest) @ phasors.view(float)).view(complex)
        power += np.abs(moving + np.outer(taps, phasors.sum(axis=0))) ** 2
    return shifts, power.reshape(len(sent), n_taps, -1).sum(axis=0).T
