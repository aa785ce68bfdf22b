"""How far each generator lags the first, read from the very capture that it would spoil.

Short blocks of the record are each sought in every generator's loop, by a prewhitened
cross-correlation (the generalised one of Knapp and Carter, 1976). Two generators' places in one
block differ by their skew, whatever the scope's clock does. Its slope over the blocks is their
drift.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from drivers.backend import Request
from drivers.base.arrays import TINY, Real, Samples
from drivers.base.errors import BackendError
from drivers.base.units import format_quantity
from drivers.safety.generators import FollowerSettings
from drivers.signals import Capture, Waveform

WARNING = "skew_warning"  # The key of a capture's read-back.

_N_BLOCKS = 12
_BLOCK_CYCLES = 1024  # Of the band's top. Clocks 100 ppm apart smear a block by a tenth of one.
_SHORTEST_BLOCK = 64
_BANDS = 32  # In which the record is whitened.
_CLEAR = 2.0  # A peak over the next highest, in power. Those of noise are all of a height.
_WILDEST_DRIFT = 1e-3
_REACH, _FINE = 12, 64  # Of the interpolation at a peak: lags to each side, and steps in one.
# In cycles of the band's top:
_MOST_SKEW = 40  # Four times the usual prefix. Generators so far apart had no common start.
_MOST_SLIP = 0.1  # Over a record. It turns the top of the band by 36 degrees.
_HARMLESS_SLIP = 0.01  # What it leaves unexplained there is 35 dB down.
_CHANCE = 1e-4  # That locked clocks show a drift outside its error.


@dataclass(frozen=True, kw_only=True)
class Skew:
    """The timing offset and the clock drift of one generator against the first.

    Attributes:
        lag_s: Positive if it is later. Any difference between the LEDs' paths is part of it.
        drift: The share by which its clock is faster, and the most that chance would give.
            ``None`` if too few blocks were found.
    """

    lag_s: float
    drift: tuple[float, float] | None
    record_s: float

    def drifts(self, bandwidth_hz: float, slip: float = _HARMLESS_SLIP) -> bool:
        """Surely, and by more than so many cycles of the band's top over the record."""
        share, error = self.drift or (0.0, 0.0)
        return abs(share) > max(error, slip / bandwidth_hz / self.record_s)

    def __str__(self) -> str:
        side = "late" if self.lag_s >= 0 else "early"
        text = f"{format_quantity(abs(self.lag_s), 's', 3)} {side}"
        share, error = self.drift or (0.0, math.inf)
        if abs(share) > error:
            text += f", with a drift of {1e6 * share:+.2f} ppm"
        elif self.drift:
            text += f", with no drift above {1e6 * (abs(share) + error):.1f} ppm"
        return text


def measure_skews(
    waveform: Waveform, capture: Capture, generators: Sequence[int], bandwidth_hz: float
) -> dict[int, Skew | None]:
    """For each generator but the lowest. ``generators`` has each LED's.

    ``None`` if a signal is missing, repeats within the loop, or is too like the other's.
    """
    leader, *followers = sorted(set(generators))
    rate_hz, n_loop = waveform.sample_rate_hz, waveform.samples.shape[1]
    band = min(bandwidth_hz / rate_hz, 0.5)
    length = min(round(_BLOCK_CYCLES / band), n_loop // 4)
    if length < _SHORTEST_BLOCK:
        return dict.fromkeys(followers)
    times_s, blocks = _blocks(capture, length, rate_hz)
    loops = _Loops(waveform.samples, blocks, band)
    rows = {n: np.flatnonzero(np.array(generators) == n) for n in generators}
    lags: dict[int, dict[float, float]] = {n: {} for n in followers}
    for time_s, block in zip(times_s, loops.blocks, strict=True):
        if first := loops.find(block, rows[leader]):
            for n in followers:
                if (found := loops.find(block, rows[n])) and first.differs_from(found):
                    lags[n][time_s] = (first.place - found.place) / rate_hz
    record_s = capture.shape[1] / capture.sample_rate_hz
    spread_s = length / 16 / rate_hz + _WILDEST_DRIFT * record_s
    return {n: _fitted(lags[n], waveform.duration_s, record_s, spread_s) for n in followers}


def _blocks(capture: Capture, length: int, rate_hz: float) -> tuple[list[float], Real]:
    """Their times, and ``(block, photodiode, sample)`` at the generators' rate."""
    n = min(round(length * capture.sample_rate_hz / rate_hz), capture.shape[1])
    starts = np.linspace(0, capture.shape[1] - n, _N_BLOCKS).astype(int).tolist()
    cuts = np.array([capture.read(start, start + n) for start in starts], dtype=float)
    cuts -= cuts.mean(axis=-1, keepdims=True)
    cuts /= np.sqrt(np.mean(cuts**2, axis=(0, 2), keepdims=True)) + 1e-30
    blocks = fft.irfft(fft.rfft(cuts * np.hanning(n) ** 0.5), length)
    return [start / capture.sample_rate_hz for start in starts], blocks


@dataclass(frozen=True)
class _Match:
    """Where a block lies in a generator's loop, the share of it that is explained, and by what."""

    place: float
    share: float
    pieces: Samples

    def differs_from(self, other: "_Match") -> bool:
        """Whether the weaker is more than the stronger one, seen through their likeness."""
        likeness = float(np.sum((self.pieces @ other.pieces.T) ** 2))
        weaker, stronger = sorted((self.share, other.share))
        return weaker > 4 * likeness * stronger


class _Loops:
    """The LEDs' loops and the record's blocks, both through the filter that whitens the record."""

    def __init__(self, samples: Samples, blocks: Real, band: float) -> None:
        self._n_loop, self._length = samples.shape[1], blocks.shape[-1]
        spectra, frequencies = fft.rfft(blocks), fft.rfftfreq(self._length)
        n_bins = max(int(band * self._length), 2)
        bands = np.array_split(np.arange(n_bins), min(_BANDS, n_bins))
        power = np.array([np.mean(np.abs(spectra[..., bins]) ** 2) for bins in bands])
        centres = [frequencies[bins].mean() for bins in bands]
        gains = (power / (power.max() + TINY) + 1e-3) ** -0.5

        def whitening(at: Real) -> Real:
            edges = np.clip(np.minimum(at / band * _BANDS, 5 * (1 - at / band)), 0, 1)
            return np.asarray(edges * np.interp(at, centres, gains))

        self.blocks = _unit(fft.irfft(spectra * whitening(frequencies), self._length))
        loops = fft.irfft(fft.rfft(samples) * whitening(fft.rfftfreq(self._n_loop)), self._n_loop)
        ends = (0, 0), (_REACH, self._length + _REACH)
        self._loops = np.pad(loops, ends, mode="wrap").astype(np.float32)
        self._n_fft = fft.next_fast_len(self._loops.shape[1], real=True)
        self._spectra = fft.rfft(self._loops[:, _REACH:], self._n_fft)
        running = np.cumsum(self._loops[:, _REACH - 1 :] ** 2, axis=1, dtype=float)
        energy = (running[:, self._length :] - running[:, : -self._length])[:, : self._n_loop]
        self._energy = (energy + 1e-3 * energy.mean(axis=1, keepdims=True) + 1e-20).astype("f4")

    def find(self, block: Samples, rows: Sequence[int] | np.ndarray) -> _Match | None:
        shares = np.zeros(self._n_loop, np.float32)
        for spectrum in fft.rfft(block, self._n_fft).conj():
            for row in rows:
                sums = fft.irfft(self._spectra[row] * spectrum, self._n_fft)[: self._n_loop]
                shares += sums**2 / self._energy[row]
        top, lobe = int(shares.argmax()), self._length // 16
        if not shares[top] > _CLEAR * np.roll(shares, -top)[lobe:-lobe].max():
            return None
        near = self._loops[rows, top : top + self._length + 2 * _REACH]
        windows = np.lib.stride_tricks.sliding_window_view(near, self._length, axis=1)
        sums = np.einsum("lks,ps->lpk", windows, block) / self._energy[rows, top, None, None] ** 0.5
        steps = np.linspace(-1, 1, 2 * _FINE + 1)
        apart = np.arange(-_REACH, _REACH + 1)[:, None] - steps
        fine = sums @ (np.sinc(apart) * np.cos(np.pi * apart / (2 * _REACH + 2)) ** 2)
        place = top + float(steps[np.sum(fine**2, axis=(0, 1)).argmax()])
        return _Match(place, float(shares[top]), _unit(windows[:, _REACH]))


def _unit(rows: Real) -> Samples:
    scaled: Real = rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-30)
    return scaled.astype(np.float32)


def _fitted(
    lags_s: Mapping[float, float], turn_s: float, record_s: float, spread_s: float
) -> Skew | None:
    """From the most blocks that agree within ``spread_s``. One alone may be chance."""
    if not lags_s:
        return None
    times, lags = np.array([*lags_s]), np.array([*lags_s.values()])
    apart = (lags - lags[:, None] + turn_s / 2) % turn_s - turn_s / 2
    best = int(np.sum(np.abs(apart) < spread_s, axis=1).argmax())
    agrees = np.abs(apart[best]) < spread_s
    times, lags = times[agrees], lags[best] + apart[best, agrees]
    if len(times) < 2:
        return None
    drift = None
    if len(times) >= 4:
        (slope, _), covariance = np.polyfit(times, lags, 1, cov=True)
        error = special.stdtrit(len(times) - 2, 1 - _CHANCE / 2) * covariance[0, 0] ** 0.5
        drift = -float(slope), float(error)
    lag_s = (float(np.median(lags)) + turn_s / 2) % turn_s - turn_s / 2
    return Skew(lag_s=lag_s, drift=drift, record_s=record_s)


def harmless_skew_s(request: Request) -> float:
    """Half of the prefix, which leaves the rest for echoes; and at least a sample of the band."""
    return max(request.guard_s / 2, 0.5 / request.bandwidth_hz)


def advice_for(n: int, follower: FollowerSettings, skew: Skew | None, bandwidth_hz: float) -> str:
    """For generator ``n``, which is out of step."""
    if skew is None:
        return f"Check generator {n}'s trigger cable."
    if skew.drifts(bandwidth_hz):
        return (
            "Its clock is not locked. Cable the first generator's 10 MHz output to its reference "
            f'input, and leave lab.generators.{n}.reference at "shared".'
        )
    return (
        "If that is the same in every run, it is the trigger's delay: "
        f"--set lab.generators.{n}.deskew_s={follower.deskew_s + skew.lag_s:.4g} takes it out. "
        f"If not, check generator {n}'s trigger and reference cables."
    )


def judged(
    skews: Mapping[int, Skew | None],
    followers: Mapping[int, FollowerSettings],
    request: Request,
    max_skew_s: float | None,
) -> dict[str, str | float]:
    """A capture's read-back, with any warning. Raises ``BackendError`` if it is spoilt."""
    most_s = max_skew_s or max(_MOST_SKEW / request.bandwidth_hz, request.guard_s)
    readback: dict[str, str | float] = {}
    warnings = []
    for n, skew in skews.items():
        advice = advice_for(n, followers[n], skew, request.bandwidth_hz)
        if skew is None:
            readback[f"generator{n}_skew_s"] = "unknown"
            warnings.append(
                f"Generator {n}'s skew could not be measured, so it may be out of step. {advice} "
                "A blocked beam hides a skew too, as does a periodic waveform, or one that the "
                "first generator also plays."
            )
            continue
        if skew.drifts(request.bandwidth_hz, _MOST_SLIP):
            raise BackendError(f"Generator {n} is {skew}. {advice}")
        if abs(skew.lag_s) > most_s:
            raise BackendError(
                f"Generator {n} is {skew}. lab.max_skew_s allows "
                f"{format_quantity(most_s, 's')}. {advice}"
            )
        if abs(skew.lag_s) > harmless_skew_s(request) or skew.drifts(request.bandwidth_hz):
            warnings.append(f"Generator {n} is {skew}. That may spoil the result. {advice}")
        readback[f"generator{n}_skew_s"] = skew.lag_s
        if skew.drift:
            readback[f"generator{n}_drift_ppm"] = 1e6 * skew.drift[0]
            readback[f"generator{n}_drift_chance_ppm"] = 1e6 * skew.drift[1]
    return readback | ({WARNING: " ".join(warnings)} if warnings else {})


def skews_in(readback: Mapping[str, str | float]) -> tuple[float | None, ...]:
    """Those that ``judged`` noted, in the generators' order."""
    noted = (value for key, value in readback.items() if re.fullmatch(r"generator\d+_skew_s", key))
    return tuple(None if isinstance(value, str) else value for value in noted)


def skew_warnings(readback: Mapping[str, str | float]) -> tuple[str, ...]:
    return (str(readback[WARNING]),) if WARNING in readback else ()
