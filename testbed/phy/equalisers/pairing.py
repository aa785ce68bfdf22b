"""Where a lab's own symbols lie in its own recording, which has no preamble.

A block of symbols is found, the clock is followed outwards from it, and the correlation of the
whole then gives the delay. Those two numbers are all that is taken from the scored symbols.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import chdtri

from calibration.dsp.resampling import BandLimited
from calibration.dsp.timing import correlation_delays, explained_share, prewhitened, sliding_dot
from drivers.base.arrays import Real

MOST_SAMPLES_PER_SYMBOL = 8
_RESAMPLED_PER_SYMBOL = 4
_BLOCK = 2048  # Symbols. At 200 ppm the clock slips by 0.4 of one within it.
_N_BLOCKS = 17
_REACH = 16  # Symbols to each side, over which a block's response is compared.
_RIDGE = 0.01  # A short or repeating pattern does not tell all lags apart.
_FALSE_ALARMS = 1e-4
_LEAST_SLIP = 0.02  # Of a symbol, from end to end. Less is not worth resampling.
_ALIKE = 0.6  # Of a correlation, against one that is known to be right.


@dataclass(frozen=True, eq=False)
class Pairing:
    """Symbol n of ``sent`` is strongest at sample ``delay + n * period`` of ``received``.

    Attributes:
        sent: ``(led, symbol)``. An index beyond its ends counts on, as if it were played in a loop.
        signal: ``received`` with a level spectrum, so that hum or a slow LED cannot hide a symbol.
    """

    sent: Real
    received: Real
    signal: BandLimited
    nominal_period: float
    period: float
    delay: float

    @property
    def clock_ppm(self) -> float:
        """How much faster the recorder's clock ran."""
        return (self.period / self.nominal_period - 1) * 1e6

    @property
    def recorded(self) -> range:
        """The indices that the recording has room for."""
        first = math.ceil((-0.5 - self.delay) / self.period)
        return range(first, math.ceil((self.received.shape[1] - 0.5 - self.delay) / self.period))

    @property
    def one_pass(self) -> range:
        return range(max(self.recorded.start, 0), min(self.recorded.stop, self.sent.shape[1]))

    def looped(self, wanted: range) -> range:
        """``one_pass``, extended within ``wanted`` as far as the pattern is seen to go on."""
        inner, room = self.one_pass, self.recorded
        response = self._response(inner[: 8 * _BLOCK])
        before = self._evidence(range(max(wanted.start, room.start), inner.start), response)
        after = self._evidence(range(inner.stop, min(wanted.stop, room.stop)), response)

        def reach(outwards: Real) -> int:
            count = int(np.argmax(np.cumsum(np.append(0, outwards))))
            return count if count > _REACH else 0

        return range(inner.start - reach(before[::-1]), inner.stop + reach(after))

    def samples(self, symbols: range) -> tuple[Real, int]:
        """``(photodiode, sample)`` of these symbols, and how many samples each has.

        They are the recording's own wherever a whole number of them fits each symbol.
        """
        per_symbol = math.ceil(self.nominal_period)
        if per_symbol > MOST_SAMPLES_PER_SYMBOL:
            per_symbol = _RESAMPLED_PER_SYMBOL
        steps = np.arange(symbols.start * per_symbol, symbols.stop * per_symbol)
        if self.period == per_symbol:
            return self.received.take(round(self.delay) + steps, axis=1, mode="clip"), per_symbol
        bandwidth = min(per_symbol / self.nominal_period, 1) / 2
        signal = BandLimited.from_samples(self.received, bandwidth=bandwidth, padding=_BLOCK)
        return signal.at(self.delay + steps * (self.period / per_symbol)), per_symbol

    def _halves(self, symbols: range) -> Real:
        """``(photodiode and half, symbol)``: the signal at each symbol, and half of one later."""
        times = np.arange(symbols.start, symbols.stop) + np.array([[0], [0.5]])
        return self.signal.at(self.delay + self.period * times).reshape(-1, len(symbols))

    def _around(self, symbols: range) -> Real:
        """``(led, symbol)``: these, and all others within reach of them."""
        indices = np.arange(symbols.start - _REACH + 1, symbols.stop + _REACH)
        return self.sent.take(indices, axis=1, mode="wrap")

    def _response(self, symbols: range) -> Real:
        """``(photodiode, led, lag)`` over a run of symbols, at every half symbol within reach.

        By least squares: a short block's correlation has side lobes that would move its lag.
        """
        windows = sliding_window_view(self._around(symbols), len(symbols), axis=1)
        design = windows[:, ::-1].reshape(-1, len(symbols))
        gram = design @ design.T + _RIDGE * len(symbols) * np.eye(len(design))
        taps = np.linalg.solve(gram, design @ self._halves(symbols).T)
        by_half = taps.reshape(len(self.sent), 2 * _REACH, -1, 2).transpose(2, 0, 1, 3)
        return by_half.reshape(-1, len(self.sent), 4 * _REACH)

    def _evidence(self, symbols: range, response: Real) -> Real:
        """At each symbol, how much better the pattern explains the signal than silence does."""
        if not symbols:
            return np.zeros(0)
        sent, evidence = self._around(symbols), np.zeros(len(symbols))
        responses = (own[:, half::2] for own in response for half in range(2))
        for signal, taps in zip(self._halves(symbols), responses, strict=True):
            model = sum(np.convolve(*pair, "valid") for pair in zip(sent, taps, strict=True))
            evidence += signal**2 - (signal - model) ** 2
        return evidence

    def _on_its_clock(self, anchor: range) -> "Pairing":
        """Fit a line to the lags of blocks ever further from the anchor."""
        reference = fft.rfft(self._response(anchor))
        length = int(np.clip(len(self.one_pass) // _N_BLOCKS, 128 * len(self.sent), _BLOCK))
        centre, room = anchor.start + len(anchor) / 2, self.recorded
        best, radius, is_sure = self, len(anchor), False
        while radius < 4 * len(room):
            first = max(centre - 2 * radius, room.start)
            last = min(centre + 2 * radius, room.stop) - length
            n_blocks = min(max(int(last - first) // length + 1, 1), _N_BLOCKS)
            starts, radius = np.linspace(first, last, n_blocks).astype(int), 2 * radius
            responses = np.array([best._response(range(at, at + length)) for at in starts])
            crossed = np.sum(fft.rfft(responses) * reference.conj(), axis=(1, 2))
            peaks = fft.irfft(crossed).max(axis=1)
            found = peaks > _ALIKE * fft.irfft(np.sum(abs(reference) ** 2, axis=(0, 1)))[0]
            if np.count_nonzero(found) < 4:
                continue
            lags = correlation_delays(crossed[found], reach=_REACH, fineness=128) / 2
            places = starts[found] + length / 2 - centre
            (slope, offset), unscaled = np.polyfit(places, lags, 1, cov="unscaled")
            misses = lags - slope * places - offset
            error = math.sqrt(unscaled[0, 0] * (misses @ misses) / (len(lags) - 2))
            period = best.period * (1 + slope)
            best = replace(best, period=period, delay=best.delay - centre * best.period * slope)
            slip = abs(best.clock_ppm) * 1e-6
            is_sure = slip > 4 * error and slip * len(room) > _LEAST_SLIP
        return best if is_sure else self

    def _at_its_peak(self) -> "Pairing":
        """Of all passes of a pattern, this finds one that was recorded best."""
        n_sent, room = self.sent.shape[1], self.recorded
        halves = np.pad(self._halves(room).astype(np.float32), ((0, 0), (n_sent, n_sent)))
        score = sum(sliding_dot(half, self.sent.astype(np.float32)) ** 2 for half in halves)
        shift = int(np.argmax(np.sum(score, axis=0))) - n_sent + room.start
        moved = replace(self, delay=self.delay + shift * self.period)
        response = moved._response(moved.one_pass[: 8 * _BLOCK])
        fine = fft.irfft(fft.rfft(response), 16 * response.shape[-1])
        lag = int(np.argmax(np.sum(fine**2, axis=(0, 1)))) / 32 - _REACH
        return replace(moved, delay=moved.delay + lag * self.period)


def find_pairing(sent: Real, received: Real, samples_per_symbol: float) -> Pairing | None:
    """``None`` if chance alone would make them as alike. Both have zero mean."""
    band = min(0.75 / samples_per_symbol, 0.5)
    padding = math.ceil(4 * _REACH * samples_per_symbol)
    signal = prewhitened(BandLimited.from_samples(received, bandwidth=band, padding=padding))
    pairing = Pairing(sent, received, signal, samples_per_symbol, samples_per_symbol, 0.0)
    halves = pairing._halves(pairing.recorded)
    is_sent_shorter = sent.shape[1] <= halves.shape[1]
    shorter, longer = (sent, halves) if is_sent_shorter else (halves, sent)
    length = min(_BLOCK, shorter.shape[1])
    longer = np.pad(longer, ((0, 0), (length // 2, length // 2)))
    n_blocks = min(2 * shorter.shape[1] // length - 1, _N_BLOCKS)
    chance = _FALSE_ALARMS / longer.shape[1] / n_blocks
    least = 2 * chdtri(len(sent) * len(received), chance) / length
    for start in np.linspace(0, shorter.shape[1] - length, n_blocks).astype(int).tolist():
        block = shorter[:, start : start + length]
        shares = explained_share(longer, block[block.any(axis=1)])
        if shares.max() > least:
            place = int(np.argmax(shares)) - length // 2
            in_sent, in_received = (start, place) if is_sent_shorter else (place, start)
            pairing = replace(pairing, delay=(in_received - in_sent) * samples_per_symbol)
            return pairing._on_its_clock(range(in_sent, in_sent + length))._at_its_peak()
    return None
