"""From a noise profile to the band, the spectrum and the bits: all by calculation.

A scheme that takes a loading table gets bits and power for each subcarrier. Any other gets a
constellation for each LED over the best band, behind a spectrum that rises with the noise.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import brentq

from drivers.base.arrays import Integers, Real
from drivers.base.errors import InputError
from testbed.bench.load import load_bench
from testbed.bench.model import Bench
from testbed.jobs.tune.goals import Goal
from testbed.jobs.tune.profile import NoiseProfile, spectrum_of
from testbed.jobs.tune.trials import Trial
from testbed.phy.constellations import MODULATIONS, PAM_MODULATIONS, Constellation
from testbed.phy.loading import best_loading
from testbed.phy.receiver.ep import pooled_variance
from testbed.phy.receiver.removers import wander_top
from testbed.phy.schemes.naming import SchemeName
from testbed.phy.schemes.ofdm import Ofdm
from testbed.phy.settings import LOWEST_RATE_HZ, FrameSettings

LINEAR_BEST = 0.5  # Power that rises with the noise's root leaves a linear equaliser the least.
_SPECTRUM_POINTS = 33
_WIDEST_DB = 30.0  # Of a spectrum, or of a table's powers.
_FLAT_DB = 1.0
_BANDS = np.geomspace(1 / 16, 1, 280)  # Of the widest: steps of 1%.
_MIXTURE_STRIDE, _MIXTURE_LOSSES = 14, 12  # One band in so many, and so many losses.
_MOST_LEANING = 0.1  # Of an LED's bits: what it may lose beyond the code's share.
_MOST_IMBALANCE = 4.0  # In one correction. A dark LED's SNR is only chance.
_LOADINGS = np.linspace(0.1, 1.4, 40)  # Of the capacity.
_FEWEST_LOST_BITS = 30  # Fewer measure no loss.
_FREE_PARITY_RATE, _PARITY_PRICE = 0.89, 1.0
_DENSE_BITS, _DENSE_PRICE = 12, 2.0
_SPARE = 0.01  # Of the subcarriers: so few may be given up to wander.
_EMPTY = 1e6  # Times the worst noise. No bit is loaded there.
_LAST_SUBCARRIER = 1.01  # It lies a little below the probe's edge.
_FARTHEST_DB = 30.0  # From one design to the next.
_NOISELESS_DB = 150.0  # Farther than any path lies from any design.


def takes_loading(bench: Bench) -> bool:
    return isinstance(modem := bench.frame.modem, Ofdm) and modem.is_adjustable


def rounded_down(chip_rate_hz: float) -> float:
    """To three figures."""
    step = 10.0 ** (math.floor(math.log10(chip_rate_hz)) - 2)
    return math.floor(chip_rate_hz / step + 1e-9) * step


class Designer:
    """Fits a bench to a noise profile, and predicts what it then loses and carries.

    Attributes:
        emphasis: The power of the noise's density that a spectrum follows.
        widest_hz: The highest symbol rate that it may choose.
    """

    def __init__(self, goal: Goal, widest_hz: float) -> None:
        self.goal, self.widest_hz, self.emphasis = goal, widest_hz, LINEAR_BEST

    def filled(self, bench: Bench, profile: NoiseProfile, *, any_modulation: bool = False) -> Bench:
        """The bench at the highest rate that the profile promises, without a code."""
        if takes_loading(bench):
            keys = self._table(bench, profile)
        else:
            keys = self._spread(bench, profile, any_modulation)
        return load_bench(bench, keys | {"frame.code": "none"})

    def promise(self, bench: Bench, profile: NoiseProfile) -> float:
        """The net rate of a filled bench. Between the goal's options, it follows the capacity."""
        frame = bench.frame
        losses, shares = self.goal.options(frame.bits_per_frame)
        loss = self.loss(bench, profile)
        bearable = float(np.clip(loss, losses[0], losses[-1]))
        surplus = self._noise_factor(bench, profile, bearable) if bearable != loss else 1.0
        bits = 2 * frame.modem.gross_bits_per_chip / frame.n_leds
        gain = math.log2(1 + (2**bits - 1) * surplus) / bits
        uncoded = frame.bits_per_frame * frame.chip_rate_hz / frame.frame_chips
        worths = _worth(shares, 0 if takes_loading(bench) else frame.constellation.bits_per_symbol)
        rate = uncoded * float(np.interp(bearable, losses, worths)) * gain
        return rate / (1 + self.goal.waste(frame.bits_per_frame))

    def loss(self, bench: Bench, profile: NoiseProfile) -> float:
        frame, noise = bench.frame, noise_of(bench, profile)
        if isinstance(modem := frame.modem, Ofdm) and modem.is_loaded:
            return self._mixed_loss(modem.bit_counts, 1 / noise)
        return float(self._spread_losses(frame, 1 / pooled_variance(noise))[0])

    def shift_db(self, bench: Bench, profile: NoiseProfile, loss: float) -> float:
        """How much more noise would give that loss."""

        def excess(shift_db: float) -> float:
            shifted = profile.scaled(10 ** (shift_db / 10))
            return math.log(self.loss(bench, shifted) / max(loss, 1e-12))

        for reach_db in _FARTHEST_DB, _NOISELESS_DB:
            if excess(-reach_db) <= 0 <= excess(reach_db):
                return float(brentq(excess, -reach_db, reach_db, xtol=0.005))
        return math.copysign(_FARTHEST_DB, -excess(0))

    def learnt(self, trial: Trial, earlier: NoiseProfile) -> NoiseProfile:
        """The profile that a trial shows, at the level at which it gives the trial's loss.

        That level takes in all that white noise does not: rare peaks, a detector's gain, or
        whatever a scheme of the user's does.
        """
        bench, result = trial.bench, trial.result
        if takes_loading(bench):
            profile = NoiseProfile.of(bench, result, earlier)
        else:
            profile = _balanced(bench, earlier, result.snr_db_per_led)
        loss = self.goal.counted(trial.losses)
        if loss * bench.frame.bits_per_frame * result.frames_found > _FEWEST_LOST_BITS:
            return profile.scaled(self._noise_factor(bench, profile, loss))
        if takes_loading(bench) or result.snr_db is None:
            return profile
        predicted = float(pooled_variance(noise_of(bench, profile)).mean())
        return profile.scaled(10 ** (-result.snr_db / 10) / predicted)

    def used_band_hz(self, probe: Bench, profile: NoiseProfile) -> float:
        """The symbol rate whose band ends where loading a probe's subcarriers would."""
        bits = np.array(self._table(probe, profile)["frame.subcarrier_bits"])
        highest = np.flatnonzero(bits.any(axis=0))[-1] + 2
        return float(2 * highest / probe.frame.n_delay * probe.frame.chip_rate_hz)

    def _noise_factor(self, bench: Bench, profile: NoiseProfile, loss: float) -> float:
        shift_db = min(max(self.shift_db(bench, profile, loss), -_FARTHEST_DB), _FARTHEST_DB)
        return float(10 ** (shift_db / 10))

    def _mixed_loss(self, bits: Integers, snr: Real) -> float:
        lost = sum(
            order * self.goal.loss(Constellation(order), snr[bits == order]).sum()
            for order in np.unique(bits[bits > 0]).tolist()
        )
        return float(lost / bits.sum())

    def _spread_losses(self, frame: FrameSettings, snrs: Real) -> tuple[Real, Real]:
        """From ``(led, ...)``: that of all bits, which one code serves, and each LED's own."""
        each_led = zip(frame.modem.led_constellations, snrs, strict=True)
        losses = [self.goal.loss(constellation, snr) for constellation, snr in each_led]
        return np.asarray(np.average(losses, 0, frame.modem.led_bits.ravel())), np.array(losses)

    def _table(self, bench: Bench, profile: NoiseProfile) -> dict[str, Any]:
        """One code serves all LEDs, so each is loaded to the same loss."""
        frame, modem = bench.frame, bench.frame.modem
        assert isinstance(modem, Ofdm)
        noises = profile.at(spectrum_of(bench)[0]) * frame.chip_rate_hz / 2
        n_empty = int(wander_top(frame) * frame.n_delay)  # Their soft bits are too sure.
        n_empty *= n_empty < _SPARE * noises.shape[1]
        noises[:, :n_empty] = noises.max() * _EMPTY
        cells, curves = modem.cell_counts, []
        most_bits = len(MODULATIONS) * cells[n_empty:].sum()
        for noise in noises:
            capacity = min(np.log2(1 + 1 / noise) @ cells, most_bits / 1.3)
            totals = np.unique(np.ceil(_LOADINGS * capacity).clip(1, most_bits))
            tables = (best_loading(noise, cells, int(total)) for total in totals)
            own = [self._mixed_loss(bits, powers / noise) for bits, powers in tables]
            curves.append((np.log(np.maximum.accumulate(own)), totals))
        losses, shares = self.goal.options(int(sum(np.median(own) for _, own in curves)))
        carried = np.array([np.interp(np.log(losses), *curve) for curve in curves])
        best = int(np.argmax(carried.sum(axis=0) * _worth(shares)))
        each_led = zip(noises, carried[:, best], strict=True)
        loadings = [best_loading(noise, cells, int(total)) for noise, total in each_led]
        bits, powers = np.swapaxes(loadings, 0, 1)
        powers_db = 10 * np.log10(np.where(bits, powers, 1))
        nominal = max(round(float(np.median(bits[bits > 0]))), 1)
        return {
            "frame.modulation": MODULATIONS[nominal - 1],
            "frame.subcarrier_bits": bits.astype(int).tolist(),
            "frame.subcarrier_power_db": _listed(powers_db),
        }

    def _spread(self, bench: Bench, profile: NoiseProfile, any_modulation: bool) -> dict[str, Any]:
        """The best symbol rate, and if they may change, each LED's best modulation."""
        widest_hz = min(_LAST_SUBCARRIER * 2 * profile.top_hz, self.widest_hz)
        rates_hz = np.array([rounded_down(max(hz, LOWEST_RATE_HZ)) for hz in _BANDS * widest_hz])
        shares = (np.arange(256) + 0.5) / 256
        noises = profile.at(np.outer(rates_hz / 2, shares)) * rates_hz[:, None] / 2
        powers = noises**self.emphasis
        snrs = 1 / pooled_variance(noises * powers.mean(axis=-1, keepdims=True) / powers)
        frames, options, is_lit = [bench.frame], [], snrs[:, 0] > 1
        if any_modulation:
            frames = [each.frame for each in _with_each_modulation(bench)]
            frames += self._mixtures(frames, snrs[:, ::_MIXTURE_STRIDE])
        for frame in frames:
            losses, kept = self.goal.options(frame.bits_per_frame)
            loss, own = self._spread_losses(frame, snrs)
            # Or the band would suit the fastest LED, and the code make up for a slow one's symbols.
            loss = np.maximum(loss, own[is_lit].max(axis=0, initial=0) - _MOST_LEANING)
            share = np.interp(loss, losses, _worth(kept, frame.constellation.bits_per_symbol))
            # Past the last option it falls steeply, so that even a hopeless path gets its best.
            share *= np.minimum(losses[-1] / loss, 1) ** 50
            rates = share * rates_hz * frame.bits_per_frame / frame.frame_chips
            options.append((rates.max(), float(rates_hz[np.argmax(rates)]), frame.modem.modulation))
        _, chip_rate_hz, modulation = max(options)
        return {
            "frame.chip_rate_hz": chip_rate_hz,
            "frame.modulation": modulation,
            "waveform.spectrum_db": self._spectrum_db(profile, chip_rate_hz),
        }

    def _mixtures(self, frames: Sequence[FrameSettings], snrs: Real) -> list[FrameSettings]:
        """Each LED with the densest symbols under one loss, for a range of losses and bands."""
        plain = frames[0]
        if plain.n_leds == 1 or isinstance(plain.scheme, SchemeName):
            return []
        losses = np.array([self.goal.loss(frame.constellation, snrs) for frame in frames])
        borne = self.goal.options(plain.bits_per_frame)[0]
        limits = np.geomspace(borne[0] / 4, 2 * borne[-1], _MIXTURE_LOSSES)
        densest = np.maximum(np.sum(losses[..., None] <= limits, axis=0) - 1, 0)
        return [
            FrameSettings(**dict(plain) | {"modulation": [frames[i].modulation for i in choice]})
            for choice in np.unique(densest.reshape(plain.n_leds, -1).T, axis=0).tolist()
            if len(set(choice)) > 1
        ]

    def _spectrum_db(self, profile: NoiseProfile, chip_rate_hz: float) -> list[list[float]] | None:
        """It lifts nothing below the cleanest frequency: a coupling takes what is sent there."""
        steps = np.arange(_SPECTRUM_POINTS)[:, None] + np.linspace(-0.5, 0.5, 15)
        shares = np.clip(steps / (_SPECTRUM_POINTS - 1), 0, 1)
        densities = np.median(profile.at(shares * chip_rate_hz / 2), axis=-1)
        gains_db = self.emphasis * 10 * np.log10(densities)
        for own in gains_db:
            own[: np.argmin(own)] = own.min()
            own -= own.min()
        return _listed(gains_db) if gains_db.max() > _FLAT_DB else None


def noise_of(bench: Bench, profile: NoiseProfile) -> Real:
    """``(led, subcarrier)``: the error variance that a symbol there would have."""
    frequencies_hz, powers = spectrum_of(bench)
    band_hz = bench.frame.chip_rate_hz / 2
    return np.asarray(profile.at(frequencies_hz) * band_hz / np.maximum(powers, 1e-12))


def _balanced(bench: Bench, profile: NoiseProfile, snrs_db: Sequence[float]) -> NoiseProfile:
    """With the LEDs' levels against one another as measured. A detector helps a slow one more."""
    excess = 10 ** (-np.array(snrs_db) / 10) / pooled_variance(noise_of(bench, profile))
    factors = np.clip(excess / np.median(excess), 1 / _MOST_IMBALANCE, _MOST_IMBALANCE)
    return profile.scaled(factors[:, None])


def _worth(code_rates: Real, spread_bits: int = 0) -> Real:
    """Much parity means symbols that are often wrong. Those cancel badly and decode slowly.

    Args:
        spread_bits: Of a symbol that spans the band. It needs right decisions against wander too.
    """
    price: Real = _PARITY_PRICE * np.maximum(_FREE_PARITY_RATE - code_rates, 0)
    for_wander = _DENSE_PRICE * (min(spread_bits, _DENSE_BITS) / _DENSE_BITS) ** 4
    return np.asarray(code_rates / (1 + price + for_wander * (code_rates.max() - code_rates)))


def _with_each_modulation(bench: Bench) -> Iterator[Bench]:
    for name in PAM_MODULATIONS if bench.frame.constellation.is_real else MODULATIONS:
        with suppress(InputError):
            yield load_bench(bench, {"frame.modulation": name, "frame.code": "none"})


def _listed(gains_db: Real) -> list[list[float]]:
    listed: list[list[float]] = (gains_db.clip(-_WIDEST_DB, _WIDEST_DB).round(1) + 0).tolist()
    return listed
