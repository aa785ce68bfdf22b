"""Predistortion, and what the clips and an LED's curve do to a Gaussian drive."""

import numpy as np

from drivers.base.arrays import Real
from testbed.phy.settings import WaveformSettings

DRIVES = np.linspace(-1, 1, 513)
"""Where every curve in this file is given."""

_LEAST_SLOPE = 0.1  # Where the light stands still or falls, more drive mends nothing.
_BISECTIONS = 40
_WORTHWHILE = 0.99  # Of the distortion that there was.


def straightening(light: Real, settings: WaveformSettings) -> Real:
    """The drive to send in place of each of ``DRIVES``, so that the light follows those.

    Small signals keep their gain, so light that the LED cannot give is clipped. The whole is then
    shifted until the mean drive is what it was, which keeps the LED's mean current. Where
    that would distort more than the curve does, as under heavy clipping, the drive stays as it is.

    Args:
        light: At ``DRIVES``, with a slope of 1 at the bias.

    >>> bool(np.allclose(straightening(DRIVES, WaveformSettings()), DRIVES))
    True
    """
    steps = np.maximum(np.diff(light), _LEAST_SLOPE * np.diff(DRIVES))
    rising = np.concatenate([[0], np.cumsum(steps)])
    rising -= np.interp(0, DRIVES, rising)
    _, usual, density = _gaussian_drive(settings)

    def table(shift: float) -> Real:
        return np.clip(np.interp(DRIVES + shift, rising, DRIVES), *settings.clip_levels)

    low, high = -1.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_above = density @ np.interp(usual, DRIVES, table(middle)) > density @ usual
        low, high = (low, middle) if is_above else (middle, high)
    straightened = np.interp(table(low), DRIVES, light)
    helps = distortion_share(straightened, settings) < _WORTHWHILE * distortion_share(
        light, settings
    )
    return table(low) if helps else DRIVES


def _gaussian_drive(settings: WaveformSettings) -> tuple[Real, Real, Real]:
    """Its values before the clip and after, and the density of each."""
    levels = np.linspace(-6, 6, 2401)
    density, drives = np.exp(-(levels**2) / 2), levels * settings.rms
    return drives, np.clip(drives, *settings.clip_levels), density / density.sum()


def distortion_share(light: Real, settings: WaveformSettings) -> float:
    """The power that the clip and a curve add to a Gaussian signal, over what they leave of it."""
    wanted, clipped, density = _gaussian_drive(settings)
    given = np.interp(clipped, DRIVES, light)
    given -= density @ given
    along = float((density @ (given * wanted)) ** 2 / (density @ wanted**2))
    return max(float(density @ given**2) - along, 0) / max(along, 1e-30)


def predistort(drive: Real, tables: Real) -> Real:
    """``(led, sample)`` through each LED's ``straightening``."""
    pairs = zip(drive, tables, strict=True)
    return np.array([np.interp(row, DRIVES, table) for row, table in pairs])


def clipped_kurtosis(settings: WaveformSettings) -> float:
    """That of a Gaussian signal after the clips: 3 without clipping, and 1 for a square wave.

    >>> round(clipped_kurtosis(WaveformSettings(bias_db=30)), 3)
    3.0
    """
    _, drive, density = _gaussian_drive(settings)
    centred = drive - density @ drive
    return float(density @ centred**4 / (density @ centred**2) ** 2)
