"""First contact, and the band: QPSK on every OFDM subcarrier shows the noise of each."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from drivers.base.arrays import Real
from drivers.base.errors import InputError
from testbed.bench.load import load_bench
from testbed.bench.model import Bench
from testbed.jobs.loading import NO_TABLE
from testbed.jobs.tune.design import Designer, rounded_down
from testbed.jobs.tune.goals import Goal
from testbed.jobs.tune.layout import laid_out, longest_prefix
from testbed.jobs.tune.profile import NoiseProfile
from testbed.jobs.tune.trials import BUDGET_S, Trial, TrialRunner, failure
from testbed.phy.receiver.ep import pooled_variance
from testbed.phy.settings import HIGHEST_RATE_HZ, LOWEST_RATE_HZ

_log = logging.getLogger(__name__)

_PROBE_PREFIX_CHIPS = 64
_PROBE_PILOTS = 4.0  # Times the least.
_PROBE_SHARE = 0.5  # Of a capture.
_ROLLOFFS = (0.1, 0.05)  # The second where the sample rate limits the band.
_USABLE_SNR = 1.0  # Below this, even the headers are in doubt.
_MOST_PROBES = 5  # After the contact.
_RESERVE = 6  # Captures that are kept for all that follows.
_FULL = 0.97  # Of a band. If loading reaches so far, a wider one may pay.
_FITS = 0.85
_WIDENING = (1.25, 4.0)
_FALL_DB = 9.0  # For each octave: a first-order LED's, and that of the power being spread.
_LAST_SNR_DB = 3.0  # About where a subcarrier stops earning its power.
_LEAST_LEAD_IN_S, _LEAST_TAIL_S = 0.1, 0.05  # Another player may wake slower than the one tried.
_FILLER_LOSS = 1.4  # More than chance.
_PROBE: dict[str, Any] = NO_TABLE | {
    "frame.scheme": "ofdm",
    "frame.modulation": "qpsk",
    "frame.rolloff": _ROLLOFFS[0],
    # A grid that any bench allows, to ask the backend about the band alone.
    "frame.n_delay": 128,
    "frame.n_doppler": 8,
    "frame.n_pilots": 1,
    "frame.prefix_chips": 8,
    "receiver.doppler_span": 1,
    "receiver.doppler_points": None,
    "receiver.track_paths": True,  # An earlier tuning may have switched it off.
}
_DARK_SNR = 0.05  # Chance alone gives a dark LED's symbols about so much.


@dataclass(frozen=True, eq=False)
class BandProbe:
    """A capture of QPSK that got through, and the noise that it showed.

    Attributes:
        promise: The rate that loading its subcarriers would give.
    """

    trial: Trial
    profile: NoiseProfile
    promise: float

    @property
    def bench(self) -> Bench:
        return self.trial.bench

    @property
    def noise(self) -> float:
        """Of the best LED, since no slower probe would light a dark one."""
        return float(self._led_noises.min())

    @property
    def dark_leds(self) -> list[int]:
        """Counted from 1."""
        noises = self._led_noises.ravel()
        is_dark = (noises > 1 / _DARK_SNR) & (noises.min() < 1 / _USABLE_SNR)
        return [int(index) + 1 for index in np.flatnonzero(is_dark)]

    @property
    def _led_noises(self) -> Real:
        return pooled_variance(self.profile.density * self.profile.top_hz)


class BandSearch:
    """Probes ever wider or narrower bands, until loading would just fill one.

    Attributes:
        widest_hz: The highest symbol rate that the backend allows.
    """

    def __init__(self, bench: Bench, trials: TrialRunner, goal: Goal) -> None:
        self._trials, self._goal = trials, goal
        self._failed: list[Trial] = []
        self._bench = load_bench(bench, _PROBE)
        self._prefix_chips = min(_PROBE_PREFIX_CHIPS, longest_prefix(bench))
        self.widest_hz = self._widest_hz()
        self._designer = Designer(goal, self.widest_hz)

    def best(self) -> BandProbe:
        """That of the band which promises most. Raises ``LinkError`` if the path is dead."""
        best = self._trimmed(self._contact())
        ceiling_hz, tried = self.widest_hz, {best.bench.frame.chip_rate_hz}
        while len(tried) <= _MOST_PROBES and self._trials.left(best.bench) > _RESERVE:
            rate_hz = rounded_down(min(self._next_rate_hz(best), ceiling_hz))
            if rate_hz in tried:
                break
            tried.add(rate_hz)
            probe = self._probe(best.bench, {"frame.chip_rate_hz": rate_hz})
            own_hz = best.bench.frame.chip_rate_hz
            if probe and probe.promise > best.promise:
                best = probe
            elif rate_hz < own_hz:
                break
            elif probe is None or rate_hz > _WIDENING[0] * own_hz:
                ceiling_hz = math.sqrt(rate_hz * own_hz)
            else:
                break
        return best

    def _next_rate_hz(self, probe: BandProbe) -> float:
        own_hz, profile = probe.bench.frame.chip_rate_hz, probe.profile
        used_hz = self._designer.used_band_hz(probe.bench, profile)
        if used_hz < _FULL * own_hz:
            return own_hz if used_hz > _FITS * own_hz else used_hz / (_FULL + _FITS) * 2
        top = profile.at(np.linspace(0.8, 0.9, 32) * profile.top_hz) * profile.top_hz
        excess_db = -10 * math.log10(np.median(top, axis=1).min()) - _LAST_SNR_DB
        return own_hz * float(np.clip(2 ** (excess_db / _FALL_DB), *_WIDENING))

    def _contact(self) -> BandProbe:
        """At the bench's own rate and drive, or else ever more robustly."""
        weak = []
        for keys in self._ladder():
            if probe := self._probe(self._bench, keys):
                weak.append(probe)
                if probe.noise < 1 / _USABLE_SNR:
                    return probe
        if weak:
            return max(weak, key=lambda probe: probe.promise)
        if not self._failed:
            raise self._trials.refusal or InputError(
                f"One frame with its lead-in and tail takes too much of the {BUDGET_S:g} s that "
                "tune may use. Lower waveform.lead_in_s or waveform.tail_s, or raise "
                "frame.chip_rate_hz."
            )
        state = "loses frames" if any(trial.losses for trial in self._failed) else "is dead"
        probes = f"none of {len(self._failed)} ever slower and more robust probes got through"
        raise failure(f"The path {state}: {probes}.", self._failed[0])

    def _ladder(self) -> Iterator[dict[str, Any]]:
        own_hz = min(self._bench.frame.chip_rate_hz, self.widest_hz)
        bias_db = self._bench.waveform.bias_db
        # The third is for a recorder that is overloaded.
        for divisor, bias in (1, bias_db), (2, 5), (2, 25), (6, 5), (20, 5), (60, 5):
            rate_hz = rounded_down(max(own_hz / divisor, LOWEST_RATE_HZ))
            yield {"frame.chip_rate_hz": rate_hz, "waveform.bias_db": bias}
        if not self._trials.count:  # None of those fits the player's memory.
            yield {"frame.chip_rate_hz": self.widest_hz}

    def _trimmed(self, probe: BandProbe) -> BandProbe:
        """With a short lead-in and tail, if the path does as well with those."""
        waveform = probe.bench.waveform
        if waveform.lead_in_s <= _LEAST_LEAD_IN_S and waveform.tail_s <= _LEAST_TAIL_S:
            return probe
        short = self._probe(
            probe.bench,
            {
                "waveform.lead_in_s": min(waveform.lead_in_s, _LEAST_LEAD_IN_S),
                "waveform.tail_s": min(waveform.tail_s, _LEAST_TAIL_S),
            },
        )
        return short if short and short.noise < _FILLER_LOSS * probe.noise else probe

    def _probe(self, like: Bench, keys: dict[str, Any]) -> BandProbe | None:
        bench = load_bench(like, keys)
        is_wide = bench.frame.chip_rate_hz > _FITS * self.widest_hz
        bench = load_bench(bench, {"frame.rolloff": _ROLLOFFS[is_wide]})
        grid = laid_out(bench, self._trials, self._goal, self._prefix_chips, _PROBE_PILOTS)
        if not (trial := grid and self._trials.run(grid, _PROBE_SHARE)):
            return None
        if not trial.arrived:
            self._failed.append(trial)
            return None
        profile = NoiseProfile.of(trial.bench, trial.result)
        promise = self._designer.promise(self._designer.filled(trial.bench, profile), profile)
        _log.debug("It promises %.4g bit/s", promise)
        return BandProbe(trial, profile, promise)

    def _widest_hz(self) -> float:
        """By asking the backend, which costs no capture."""

        def is_allowed(rate_hz: float) -> bool:
            keys = {"frame.chip_rate_hz": rate_hz, "frame.rolloff": _ROLLOFFS[1]}
            keys |= {"waveform.lead_in_s": 0, "waveform.tail_s": 0}
            return self._trials.can_send(load_bench(self._bench, keys))

        own_hz = self._bench.frame.chip_rate_hz
        # A player with a fixed rate and little memory holds a frame only if that is faster.
        others_hz = [own_hz / 4**n for n in range(12)] + [own_hz * 1.1**n for n in range(1, 49)]
        allowed = (
            hz for hz in others_hz if LOWEST_RATE_HZ <= hz <= HIGHEST_RATE_HZ and is_allowed(hz)
        )
        if not (low := next(allowed, None)):
            is_allowed(own_hz)  # The refusal of the bench's own rate is the one to show.
            assert self._trials.refusal
            raise self._trials.refusal
        high = HIGHEST_RATE_HZ
        while high > 1.002 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if is_allowed(middle) else (low, middle)
        return rounded_down(low)
