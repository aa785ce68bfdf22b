"""The transmitter's correction, from a bench's spectrum and its calibration."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from calibration.record import Calibration
from drivers.base.arrays import Real
from drivers.base.errors import InputError
from drivers.base.units import format_quantity
from testbed.bench.model import Bench
from testbed.phy.drive import NO_CORRECTION, Correction
from testbed.phy.emphasis import BAND_SHARES, best_amount, emphasis_taps, spectrum_taps
from testbed.phy.predistortion import DRIVES, distortion_share, straightening
from testbed.phy.settings import FrameSettings, WaveformSettings

CALIBRATE_AGAIN = "Calibrate this bench again"
_Stamp = tuple[int, int] | None


def correction_for(bench: Bench, *, is_linear: bool = False) -> Correction:
    """Raises ``InputError`` if the bench names a calibration that cannot apply to it.

    Args:
        is_linear: An unset amount suits a linear receiver, as in run folders that keep no drive.
    """
    correction = calibrated_correction(bench, is_linear=is_linear)
    if not (spectra := bench.waveform.spectra_db):
        return correction
    taps = np.array([spectrum_taps(gains_db) for gains_db in spectra])
    return replace(correction, taps=np.broadcast_to(taps, (bench.frame.n_leds, taps.shape[1])))


def calibrated_correction(bench: Bench, *, is_linear: bool = False) -> Correction:
    name = bench.waveform.calibration_file
    if name is None:
        return NO_CORRECTION
    return _correction(name, _stamp(name), bench.frame, bench.waveform, is_linear)


def read_calibration(key: str, name: str) -> Calibration:
    """The file that a bench's key names."""
    try:
        return Calibration.load(Path(name))
    except InputError as error:
        raise InputError(f"{key} cannot be used. {error}") from error


def cached_calibration(name: str) -> Calibration:
    return _load(name, _stamp(name))


def _stamp(name: str) -> _Stamp:
    """Changes when the file does, so that a sweep reads it once, and a script never a stale one."""
    with suppress(OSError, ValueError):  # Reading it says what is wrong.
        status = Path(name).stat()
        return status.st_mtime_ns, status.st_size
    return None


@lru_cache(maxsize=8)
def _load(name: str, stamp: _Stamp) -> Calibration:
    return read_calibration("waveform.calibration_file", name)


@lru_cache(maxsize=8)
def _correction(
    name: str, stamp: _Stamp, frame: FrameSettings, waveform: WaveformSettings, is_linear: bool
) -> Correction:
    calibration = _load(name, stamp)
    emphasises = (
        waveform.pre_emphasis != 0 and waveform.max_boost_db > 0 and not waveform.spectrum_db
    )
    if not (emphasises or waveform.predistortion):
        return NO_CORRECTION
    if len(calibration.leds) < frame.n_leds:
        raise InputError(
            f"{name} holds {len(calibration.leds)} LED(s), and frame.n_leds is {frame.n_leds}. "
            f"{CALIBRATE_AGAIN}."
        )
    if emphasises and calibration.top_hz < frame.chip_rate_hz / 2:
        raise InputError(
            f"{name} ends at {format_quantity(calibration.top_hz, 'Hz')}, and pre-emphasis needs "
            f"the response up to {format_quantity(frame.chip_rate_hz / 2, 'Hz')}. "
            f"{CALIBRATE_AGAIN}, lower frame.chip_rate_hz, or set waveform.pre_emphasis = 0."
        )

    lights = [led.curve.at(DRIVES) for led in calibration.leds[: frame.n_leds]]
    tables = taps = None
    if waveform.predistortion:
        own = [straightening(light, waveform) for light in lights]
        lights = [np.interp(table, DRIVES, light) for table, light in zip(own, lights, strict=True)]
        tables = None if np.allclose(own, DRIVES) else np.array(own)
    if emphasises:
        distortions = [distortion_share(light, waveform) for light in lights]
        taps = np.array(
            [
                _taps(calibration, led, share, frame, waveform, is_linear)
                for led, share in enumerate(distortions)
            ]
        )
        taps = taps if taps[:, 1:].any() else None
    return Correction(taps=taps, tables=tables)


def _taps(
    calibration: Calibration,
    led: int,
    distortion: float,
    frame: FrameSettings,
    waveform: WaveformSettings,
    is_linear: bool,
) -> Real:
    """For an LED's light at all photodiodes together, whichever of them faces it."""
    frequencies_hz = BAND_SHARES * frame.chip_rate_hz / 2
    seen = range(min(frame.n_photodiodes, len(calibration.photodiodes)))
    powers = np.abs([calibration.response(each, led, frequencies_hz) for each in seen]) ** 2
    if not powers.any():
        raise InputError(
            f"No light of LED {led + 1} was seen in {waveform.calibration_file}, so its response "
            f"is unknown. {CALIBRATE_AGAIN}, or set waveform.pre_emphasis = 0."
        )
    magnitude, amount = np.sqrt(powers.sum(axis=0)), waveform.pre_emphasis
    if amount is None:
        densities = np.array([calibration.photodiodes[p].noise.at(frequencies_hz) for p in seen])
        noises = np.maximum(densities**2 * frame.chip_rate_hz / 2, 1e-12 * powers.max())
        snr = waveform.rms**2 * np.sum(powers / noises, axis=0)
        noise, modem = 1 / np.maximum(snr, 1e-12), None if is_linear else frame.modem
        amount = best_amount(
            magnitude, noise, distortion, modem, max_boost_db=waveform.max_boost_db
        )
    return emphasis_taps(magnitude, amount=amount, max_boost_db=waveform.max_boost_db)
