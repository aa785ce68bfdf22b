"""A random staircase, and what a record of it tells of the way that it came.

Its steps are found by their timing and by which of them are equal, never by their heights. So the
rate and the length can be read from a record whose levels are inverted, bent or scrambled, and the
levels from one whose rate or length is wrong.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from drivers.base.arrays import Integers, Real, Samples

LEVELS = np.array([-1.0, -0.81, -0.57, -0.37, -0.13, 0.09, 0.27, 0.5])
"""Lopsided, so that the data's span is 3/4 of the converter's. Uneven, so that low bytes differ."""

_FEWEST_STEPS = 256
_SHORTEST_STEP = 8  # Samples. A step is read in its middle half, clear of the filter's ringing.
FEWEST_SAMPLES = _FEWEST_STEPS * _SHORTEST_STEP
_USUAL_STEP = (32, 250e-9)  # In samples and in seconds, whichever is longer.
_BLOCK_STEPS = 48
_MATCH = 0.9  # Of a block's variance. At a wrong place, eight levels explain 0.15 on average.
_SPEEDS = (0.22, 4.5)  # The rates that are searched, over the one that was set.


@dataclass(frozen=True, eq=False)
class Staircase:
    """A loop of equally long steps, none at the level of the one before.

    Attributes:
        steps: Each one's index in ``LEVELS``. The last lasts to the end of the loop.
    """

    steps: Integers
    step_samples: int
    n_samples: int
    rate_hz: float

    @classmethod
    def draw(cls, n_samples: int, rate_hz: float, rng: np.random.Generator) -> Self:
        usual = max(_USUAL_STEP[0], round(_USUAL_STEP[1] * rate_hz))
        step_samples = min(usual, n_samples // _FEWEST_STEPS)
        moves = rng.integers(1, len(LEVELS), n_samples // step_samples)
        return cls(np.cumsum(moves) % len(LEVELS), step_samples, n_samples, rate_hz)

    @property
    def samples(self) -> Samples:
        index = np.minimum(np.arange(self.n_samples) // self.step_samples, len(self.steps) - 1)
        return LEVELS[self.steps[index]].astype(np.float32)


@dataclass(frozen=True, kw_only=True, eq=False)
class StaircaseReading:
    """A staircase as it arrived.

    Attributes:
        levels_v: What each of ``LEVELS`` became.
        rate_hz: At which it was played, by the recorder's clock.
        n_samples: In one turn of the loop, or ``None`` if the record holds no step twice.
        is_whole: Whether every part of it came, and in order.
    """

    levels_v: Real
    rate_hz: float
    n_samples: float | None
    is_whole: bool


def read(staircase: Staircase, volts: Real, rate_hz: float) -> StaircaseReading | None:
    """Find a looping staircase in a record, at a quarter to four times its rate; or ``None``."""
    pooled = max(int(rate_hz / staircase.rate_hz / 2), 1)
    volts = volts[: len(volts) // pooled * pooled].reshape(-1, pooled).mean(axis=1, dtype=float)
    rate_hz /= pooled
    step = staircase.step_samples * rate_hz / staircase.rate_hz
    if len(volts) < 2 * _SPEEDS[1] * _BLOCK_STEPS * step:
        return None
    running = np.concatenate(([0.0], np.cumsum(volts - volts.mean())))
    edges = _edge_energy(running, max(round(step / 8), 1))
    step = _step_length(edges, step)
    for _ in range(2):  # The second time, with the step's length known well.
        times, heights = _blocks(running, edges, step)
        first_steps, is_found = _places(staircase.steps, heights)
        if is_found.sum() < max(len(times) / 4, 4):
            return None
        times, heights, first_steps = times[is_found], heights[is_found], first_steps[is_found]
        places = first_steps * float(staircase.step_samples)
        speed = _speed(times, places)
        step = staircase.step_samples / speed if speed > 0 else np.inf
        if not _SPEEDS[0] < speed * rate_hz / staircase.rate_hz < _SPEEDS[1]:
            return None

    sent = staircase.steps[first_steps[:, None] + np.arange(_BLOCK_STEPS)].ravel()
    counts = np.bincount(sent, minlength=len(LEVELS))
    if not counts.all():
        return None
    block = _BLOCK_STEPS * staircase.step_samples
    lags = speed * times - places
    n_samples = _loop_length(lags, places, block)
    gaps = np.diff(np.sort(places), prepend=0, append=staircase.n_samples - block)
    jumps = np.diff(lags)
    strays = np.minimum(abs(jumps), abs(jumps - (n_samples or staircase.n_samples)))
    return StaircaseReading(
        levels_v=np.bincount(sent, heights.ravel()) / counts + volts.mean(),
        rate_hz=speed * rate_hz,
        n_samples=n_samples,
        is_whole=bool(gaps.max() < 2 * block and strays.max() < staircase.step_samples),
    )


def _edge_energy(running: Real, width: int) -> Real:
    """The squared difference of the sums after and before each instant: a pulse at each edge."""
    rise = running[2 * width :] - 2 * running[width:-width] + running[: -2 * width]
    return np.pad(rise**2, width)


def _step_length(edges: Real, nominal: float) -> float:
    """From the lowest strong line in the edges' spectrum. Short pieces do not mind a phase jump."""
    length = min(round(128 * nominal), len(edges))
    pieces = edges[: len(edges) // length * length].reshape(-1, length)
    pieces = (pieces - pieces.mean(axis=1, keepdims=True)) * np.hanning(length)
    n_fft = fft.next_fast_len(4 * length, real=True)
    low, high = (round(speed * n_fft / nominal) for speed in _SPEEDS)
    power = np.mean(np.abs(fft.rfft(pieces, n_fft)[:, low:high]) ** 2, axis=0)
    flank = int(np.argmax(power >= 0.6 * power.max()))
    return n_fft / (low + flank + int(np.argmax(power[flank : flank + 16])))


def _blocks(running: Real, edges: Real, step: float) -> tuple[Real, Real]:
    """Half-overlapping runs of steps: the time of each one's middle edge, and their heights."""
    length = round(_BLOCK_STEPS * step)
    starts = np.arange(round(step), len(edges) - length - step, length // 2).astype(np.intp)
    around = np.arange(length) - (length - 1) / 2
    tone = np.hanning(length) * np.exp(2j * np.pi * around / step)
    phases = np.angle([edges[start : start + length] @ tone for start in starts])
    times = starts + (length - 1) / 2 + phases / (2 * np.pi) * step
    begins = times[:, None] + (np.arange(_BLOCK_STEPS) - _BLOCK_STEPS // 2) * step
    grid = np.arange(len(running))
    early, late = (np.interp(begins + share * step, grid, running) for share in (0.25, 0.75))
    return times, (late - early) / (step / 2)


def _places(steps: Integers, heights: Real) -> tuple[Integers, NDArray[np.bool_]]:
    """Where each block starts, and whether it was found: by the correlation ratio, which is the
    share of its variance that any mapping of the levels can explain."""
    centred = heights - heights.mean(axis=1, keepdims=True)
    explained = np.zeros((len(heights), len(steps) - _BLOCK_STEPS + 1))
    for level in range(len(LEVELS)):
        is_at = sliding_window_view(steps == level, _BLOCK_STEPS).astype(float)
        explained += (centred @ is_at.T) ** 2 / np.maximum(is_at.sum(axis=1), 1)
    return explained.argmax(axis=1), explained.max(axis=1) > _MATCH * np.sum(centred**2, axis=1)


def _speed(times: Real, places: Real) -> float:
    """Samples played for each one recorded: one slope through all the unbroken runs of blocks."""
    rough = float(np.median(np.diff(places) / np.diff(times)))
    breaks = np.flatnonzero(abs(np.diff(rough * times - places)) > 2) + 1
    t, p = (
        np.concatenate([run - run.mean() for run in np.split(values, breaks)])
        for values in (times, places)
    )
    return float(t @ p / (t @ t)) if t.any() else rough


def _loop_length(lags: Real, places: Real, block: int) -> float | None:
    """The samples played until the same place comes round again."""
    later = lags[None, :] - lags[:, None]
    is_again = (abs(places[None, :] - places[:, None]) <= block / 2) & (later > block)
    lengths = np.where(is_again, later, np.inf).min(axis=1)
    lengths = lengths[np.isfinite(lengths)]
    return float(np.median(lengths)) if len(lengths) else None
