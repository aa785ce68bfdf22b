"""The frame around the symbols: its prefix from the path's response, and its leanest grid."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from scipy import fft

from drivers.base.arrays import TINY, Real
from drivers.base.errors import InputError
from testbed.bench.load import load_bench
from testbed.bench.model import Bench
from testbed.jobs.loading import NO_TABLE
from testbed.jobs.tune.design import noise_of, takes_loading
from testbed.jobs.tune.goals import Goal
from testbed.jobs.tune.profile import NoiseProfile, spectrum_of
from testbed.jobs.tune.trials import TrialRunner
from testbed.phy.settings import FrameSettings

_GRID = {"n_delay", "n_doppler", "n_pilots", "pilot_spacing", "prefix_chips"}
_ROWS = (16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)
_COLUMNS = (6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192)
_STURDY_ROWS = 1024  # Closer subcarriers suffer more from a gain that moves.
_PREFIXES = (8, 12, 16, 20, 24, 32, 40, 48, 64, 96, 128, 192, 256)
_MOST_TAPS = 256  # For all LEDs together. The estimators' time grows with the cube.
_CHIPS_PER_TAP = 18  # Of preamble and pilots, about.
_LEAST_PER_TAP = 8  # Of the pilots.
_OTHER_UNKNOWNS = 48  # The distortion's weights and the noise's colour, in taps.
_SPARSEST_PILOTS = 64  # One cell in so many. Lines and a moving gain show only in those.
_MOST_PILOTS = 0.25  # Of a short frame.
# A column's offset is told by its outermost levels, so each level must turn up in every column.
_ROWS_PER_LEVEL = 24
_ROWS_PER_PREFIX_CHIP = 4  # At least.
_LEAST_SLACK = 4  # In chips. Where one tap holds nearly all, the window may lie anywhere on it.
# Of the best rate. The longest such prefix is taken: the receiver has only as many taps, and its
# soft bits are too sure where those miss the band's edge.
_AS_GOOD = 0.99
_SHRINK = 0.8  # After the backend has refused a frame.


def longest_prefix(bench: Bench) -> int:
    return max(_MOST_TAPS // bench.frame.n_leds, _PREFIXES[1])


def laid_out(
    bench: Bench, trials: TrialRunner, goal: Goal, prefix_chips: int, pilot_factor: float = 1
) -> Bench | None:
    """With the best grid that can be sent, and without a table, which would not fit it.

    Args:
        prefix_chips: It is halved until a capture and the player have room for such a frame.
        pilot_factor: Times the pilots that a still path needs.
    """
    grid, longest = None, trials.longest_frame_chips(bench)
    while True:
        grid = _with_prefix(bench, trials, goal, prefix_chips, pilot_factor) or grid
        prefix_chips //= 2
        if prefix_chips < _PREFIXES[0] or (grid and _has_room(grid.frame, longest)):
            return grid


def _has_room(frame: FrameSettings, longest_chips: float) -> bool:
    is_in_proportion = frame.n_delay >= _ROWS_PER_PREFIX_CHIP * frame.prefix_chips
    return frame.frame_chips <= longest_chips and is_in_proportion


def _with_prefix(
    bench: Bench, trials: TrialRunner, goal: Goal, prefix_chips: int, pilot_factor: float
) -> Bench | None:
    frame, longest = bench.frame, trials.longest_frame_chips(bench)
    bits_per_chip = frame.modem.gross_bits_per_chip
    bare = load_bench(bench, NO_TABLE | {"frame.code": "none"})
    least_rows = 0
    if getattr(frame.modem, "n_rows", 1) > 1:
        least_rows = _ROWS_PER_LEVEL << frame.constellation.axis_bits[0]

    def merit(other: FrameSettings) -> tuple[float, int, float]:
        rate = other.net_bit_rate / (1 + goal.waste(bits_per_chip * other.frame_chips))
        return min(longest / other.frame_chips, 1), min(other.n_delay, least_rows), rate

    refused_chips = math.inf
    grids = _grids(bare, prefix_chips, pilot_factor, bits_per_chip)
    for other in sorted(grids, key=merit, reverse=True):
        if other.frame_chips < _SHRINK * refused_chips:
            keys = {f"frame.{key}": value for key, value in other.model_dump(include=_GRID).items()}
            try:
                if trials.can_send(candidate := load_bench(bare, keys)):
                    return candidate
                refused_chips = other.frame_chips
            except InputError as error:  # The receiver's limits, or the emulator's.
                if refused_chips == math.inf:  # Otherwise the backend's refusal led to this grid.
                    trials.refusal = error
    return None


def _grids(
    bench: Bench, prefix_chips: int, pilot_factor: float, bits_per_chip: float
) -> Iterator[FrameSettings]:
    """With u unknowns, a share s of n chips as pilots adds u / (s n) to the noise.

    That takes u / (s n c) of c nats a symbol, so the sum of both losses is least at s = √(u / n c).
    """
    frame, is_thinned = bench.frame, takes_loading(bench)
    n_unknowns = frame.n_leds * (prefix_chips + _OTHER_UNKNOWNS)
    nats = max(2 * bits_per_chip / frame.n_leds * math.log(2), 1)
    rows = [n for n in _ROWS if n <= _STURDY_ROWS or pilot_factor == 1 or not is_thinned]
    for n_delay, n_doppler in product(rows, _COLUMNS):
        n_chips = n_delay * n_doppler
        least = _LEAST_PER_TAP * frame.n_leds * prefix_chips / n_chips
        share = min(max(pilot_factor * math.sqrt(n_unknowns / n_chips / nats), least), _MOST_PILOTS)
        keys: dict[str, Any] = {"n_delay": n_delay, "n_doppler": n_doppler}
        if is_thinned:
            sparsest = _SPARSEST_PILOTS / pilot_factor
            keys |= {"n_pilots": 1, "pilot_spacing": int(min(1 / share, sparsest))}
        else:
            keys |= {"n_pilots": max(math.ceil(share * n_doppler / 2), round(pilot_factor))}
        with suppress(ValueError):
            yield FrameSettings(**dict(frame) | keys | {"prefix_chips": prefix_chips})


def best_prefix(bench: Bench, taps: Real, profile: NoiseProfile) -> tuple[int, float]:
    """What the response holds outside the prefix acts as noise. This weighs that against its time.

    Args:
        taps: ``(photodiode, led, delay)``, as measured with this bench's own longer prefix.

    Returns:
        The prefix, and the rate with it over that with the bench's.
    """
    frame, noise = bench.frame, noise_of(bench, profile)
    used = slice(1, noise.shape[1] + 1)
    is_sent = spectrum_of(bench)[1] > 0
    passed = np.sum(np.abs(fft.rfft(taps, frame.n_delay)[..., used]) ** 2, axis=0) + TINY
    energies = np.sum(taps**2, axis=(0, 1))

    def bits(first: int, prefix_chips: int) -> float:
        outside = taps.copy()
        outside[..., max(first, 0) : first + prefix_chips] = 0
        missed = np.sum(np.abs(fft.rfft(outside, frame.n_delay)[..., used]) ** 2, axis=(0, 1))
        return float(np.sum(np.log2(1 + 1 / (noise + missed / passed)) * is_sent))

    def rate(prefix_chips: int) -> float:
        """The receiver places its window by a noisy preamble, so it may lie a quarter off."""
        best = int(np.argmax(np.convolve(energies, np.ones(prefix_chips), "valid")))
        slack = max(prefix_chips // 4, _LEAST_SLACK) * (prefix_chips < taps.shape[-1])
        worst = min(bits(best + side * slack, prefix_chips) for side in (-1, 1))
        return worst / _time_taken(frame, prefix_chips)

    own = taps.shape[-1]
    rates = {each: rate(each) for each in (*_PREFIXES, own) if each <= own}
    most = max(rates.values())
    return max(each for each in rates if rates[each] >= _AS_GOOD * most), most / rates[own]


def _time_taken(frame: FrameSettings, prefix_chips: int) -> float:
    """Over that without a prefix. The pilots and the preamble grow with it too."""
    beside = frame.n_leds * _CHIPS_PER_TAP * prefix_chips / frame.frame_chips
    return 1 + prefix_chips / frame.n_delay + beside
