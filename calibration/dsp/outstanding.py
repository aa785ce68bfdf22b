"""The slow and the narrow parts of a record: those few of its cosines that stand above the rest."""

from functools import cache

import numpy as np
from scipy import fft
from scipy.special import chdtri

from drivers.base.arrays import Real

_WIDEST_LINE = 16  # In cosines. Wider bands are tried only at the low end.
_LOW_BANDS = 4
_AT_THE_LOW_END = 0.002  # That chance for the lowest band, where slow things are expected.
_UNEVEN_FLOOR = 3.0  # A path's roll-off can lift the floor's low end by so much.
_MEDIAN_SQUARE = 0.455  # Of a unit Gaussian.


def transform_length(n_values: int) -> int:
    return int(fft.next_fast_len(n_values, real=True))


def cosines_of(values: Real, band_share: float) -> Real:
    """The lowest part of the cosine transform along the last axis."""
    n_values = values.shape[-1]
    n_cosines = transform_length(n_values)
    padded = np.concatenate([values, values[..., : 2 * n_values - n_cosines - 1 : -1]], axis=-1)
    cosines: Real = fft.dct(padded, norm="ortho")
    return cosines[..., : max(int(band_share * n_cosines), 2)]


def from_cosines(cosines: Real, n_values: int) -> Real:
    values: Real = fft.idct(cosines, n=transform_length(n_values), norm="ortho")
    return values[..., :n_values]


def outstanding_shares(cosines: Real, *, false_alarms: float = 1e-4) -> Real:
    """For each cosine, the share that is not the floor: a Wiener filter, where there is proof.

    Args:
        false_alarms: The chance, for each width of band, of taking noise for more.

    >>> noisy = np.random.default_rng(0).normal(size=400) + 30 * (np.arange(400) == 7)
    >>> np.flatnonzero(outstanding_shares(noisy) > 0.9)
    array([6, 7])
    """
    power = cosines**2
    power /= np.median(power[len(power) // 4 :]) / _MEDIAN_SQUARE + 1e-300
    kept = np.zeros_like(power)
    for width in (1 << doublings for doublings in range(1, len(power).bit_length() - 2)):
        n_bands = len(power) // width if width <= _WIDEST_LINE else _LOW_BANDS
        bands, shares = (part[: n_bands * width].reshape(n_bands, -1) for part in (power, kept))
        excess = bands.mean(axis=1)
        found = excess > _by_chance(width, false_alarms / n_bands)
        found[0] = excess[0] > _by_chance(width, _AT_THE_LOW_END)
        found &= excess > _UNEVEN_FLOOR
        shares[found] = np.maximum(shares[found], 1 - 1 / excess[found, None])
        bands[found] = 1  # So that a line does not carry a wider band with it.
    return kept


@cache
def _by_chance(width: int, chance: float) -> float:
    return float(chdtri(width, chance)) / width
