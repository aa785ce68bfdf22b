"""Following a channel that moves within a frame, path by path.

Movement smears the data into the pilots, so no part of the frame stays free of data. The first
estimate takes the data for noise. After that, the symbols and the paths improve one another.
"""

from functools import cached_property

import numpy as np
from scipy import fft

from drivers.base.arrays import Real
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.refining.belief import Belief, believe
from testbed.phy.refining.drift import Drift
from testbed.phy.refining.paths import MovingPaths, n_shapes_for, slow_shapes
from testbed.phy.schemes.contract import Demodulator, Modulator
from testbed.phy.settings import FrameSettings, ReceiverSettings

_MOST_ROUNDS = 40
_PATIENCE = 3  # Rounds without progress, after which it ends.
_PROGRESS = 0.98
_LEAST_NOISE_SHARE = 0.05  # Of what is unexplained. The rest may be put down to wrong guesses.
_ROUGH = 0.002  # With less noise, the decisions fix the scale better than their power does.
_MOST_WEIGHTS = 2048
_MOST_VALUES = 1 << 26  # Shapes times the chips of all photodiodes.
_PROOF = 40.0  # What one tap's change must explain, over what it would by chance.
_WORTH_TRACKING = 0.15  # The share of the error that movement must explain.


class PathTracker:
    def __init__(
        self,
        frame: FrameSettings,
        settings: ReceiverSettings,
        modulator: Modulator,
        demodulator: Demodulator,
    ) -> None:
        self._frame, self._settings = frame, settings
        self._modulator, self._demodulator = modulator, demodulator
        self._n_taps = settings.taps_for(frame)

    @property
    def is_possible(self) -> bool:
        """A frame must hold many more chips than there are weights to learn."""
        frame, n_shapes = self._frame, n_shapes_for(self._settings.max_cycles)
        n_weights = frame.n_leds * self._n_taps * n_shapes
        n_chips = frame.n_delay * frame.n_doppler
        return (
            n_weights <= min(n_chips / 4, _MOST_WEIGHTS)
            and 2 * n_shapes <= frame.n_doppler
            and n_shapes * n_chips * frame.n_photodiodes <= _MOST_VALUES
        )

    def sees_movement(self, sent: Real, unexplained: Real) -> bool:
        """Whether slow changes of the taps could explain what a steady channel has left."""
        spectra = fft.rfft(unexplained, axis=1)[:, None] * fft.rfft(sent, axis=1).conj()
        by_block = fft.irfft(spectra, sent.shape[1], axis=2)[:, :, : self._n_taps]
        power = np.mean(sent**2, axis=(1, 2))
        chance = np.multiply.outer(np.sum(unexplained**2, axis=(1, 2)), power) + 1e-300
        ratios = (by_block @ self._changes.T) ** 2 / chance[..., None, None]
        # What the guesses leave out moves just as much.
        shares = (ratios - 1) * (self._modulator.chip_power / power)[:, None, None] / sent[0].size
        return bool(ratios.max() > _PROOF and shares[ratios > _PROOF / 4].sum() > _WORTH_TRACKING)

    @cached_property
    def _changes(self) -> Real:
        """``(shape, block)``, without the constant."""
        middles = (np.arange(self._frame.n_doppler) + 0.5) / self._frame.n_doppler
        return slow_shapes(middles, self._settings.max_cycles)[1:]

    @cached_property
    def _shapes(self) -> Real:
        """``(shape, chip, block)``. They are large, and a steady channel never needs them."""
        frame = self._frame
        starts = np.arange(frame.n_doppler) * (frame.n_delay + frame.prefix_chips)
        chips = np.add.outer(np.arange(frame.n_delay), starts)
        return slow_shapes(chips / chips.max(), self._settings.max_cycles)

    def track(self, blocks: Real, like: SoftSymbols) -> Belief:
        """The best belief that it reaches from the pilots alone. ``like`` gives the shape."""
        modulator = self._modulator
        paths = MovingPaths(self._shapes, len(blocks), self._frame.n_leds, self._n_taps)
        prior = SoftSymbols(np.zeros_like(like.values), np.ones(like.values.shape))
        data_share = 1 - np.mean(modulator.modulate(prior.values) ** 2) / modulator.chip_power
        wander, steady = Drift(blocks.shape, self._frame.prefix_chips), blocks
        best, n_idle = None, 0
        for _ in range(_MOST_ROUNDS):
            sent = modulator.modulate(prior.values)
            paths.learn(sent, steady - paths.through(sent))
            expected = paths.through(sent)
            if self._settings.remove_wander:
                steady = blocks - wander.follow(blocks - expected)
            surprise = steady - expected
            doubts = prior.variances.mean(axis=1) * data_share * modulator.chip_power
            unexplained = np.mean(surprise**2, axis=(1, 2)) + 1e-300
            by_guesses = np.sum(paths.weights**2, axis=(2, 3)) @ doubts
            noise = np.maximum(unexplained - by_guesses, _LEAST_NOISE_SHARE * unexplained)
            noise = np.maximum(noise, np.minimum(paths.doubt * modulator.chip_power, unexplained))
            heard = self._demodulator.detect_through(paths.response(), surprise, noise, prior)
            belief = believe(_at_unit_power(heard), self._frame.constellation)
            # A symbol with a cell to itself is not averaged with others, and its news is too wild.
            prior = belief.news if modulator.n_rows > 1 else belief.posterior
            n_idle = 0 if best is None or belief.noise < _PROGRESS * best.noise else n_idle + 1
            if best is None or belief.noise < best.noise:
                best = belief
            if n_idle >= _PATIENCE:
                break
        assert best is not None
        return best


def _at_unit_power(symbols: SoftSymbols) -> SoftSymbols:
    """Early on, the paths' scale and the symbols' would swing against each other."""
    noise = np.mean(np.minimum(symbols.variances, 1), axis=1, keepdims=True)
    power = np.mean(np.abs(symbols.values) ** 2 / (1 + symbols.variances), axis=1, keepdims=True)
    scale = np.where(noise > _ROUGH, np.sqrt(power + 1e-300), 1)
    return SoftSymbols(symbols.values / scale, symbols.variances)
