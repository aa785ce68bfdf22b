"""The path tracker: the loop's estimation step for frames in which the channel is seen to move.

Movement smears the data into the pilots, so no part of the frame stays free of data. The first
estimate takes the data for noise. After that, the symbols and the paths improve one another.

While paths change, a dropout shorter than half the prefix passes unseen, and a few frames give the
clock only to a few ppm. Paths that cancel at one frequency for a whole frame can lock the detector
onto wrong symbols. ``input_snr_db`` stays the steady estimator's, for which movement is noise.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import chdtri

from drivers.base.arrays import ROOT_OF_TINY, Integers, Real
from testbed.phy.estimation.bem import BasisExpansion, n_shapes_for, slow_shapes
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.schemes.blocks import BlockDemodulator, power_of
from testbed.phy.settings import FrameSettings
from testbed.phy.small_matrices import row_products, small_product, small_solve

_MOST_WEIGHTS = 2048
_MOST_VALUES = 1 << 26  # Shapes times the chips of all photodiodes.
_FALSE_ALARMS = 1e-9  # For each tap, in Gaussian noise. Real errors have longer tails.
_WORTH_TRACKING = 0.15  # The share of the error that movement must explain: 0.7 dB.
_LEAST_MOVEMENT = 1e-4  # Of the signal. The clock's own error can come near this.
_LEAST_NOISE_SHARE = 0.05  # Of the innovation. The rest may be put down to wrong guesses.
_ROUGH = 0.002  # With less noise, the decisions fix the scale better than their power does.


def can_track(demodulator: BlockDemodulator) -> bool:
    """A frame must hold many more chips than there are weights to learn."""
    frame, n_shapes = demodulator.frame, n_shapes_for(demodulator.receiver.max_cycles)
    n_weights = frame.n_leds * demodulator.receiver.taps_for(frame) * n_shapes
    n_chips = frame.n_delay * frame.n_doppler
    return (
        n_weights <= min(n_chips / 4, _MOST_WEIGHTS)
        and 2 * n_shapes <= frame.n_doppler
        and n_shapes * n_chips * frame.n_photodiodes <= _MOST_VALUES
    )


def is_moving(demodulator: BlockDemodulator, blocks: Real, sent: Real) -> NDArray[np.bool_]:
    """For each frame: whether slow changes of the taps explain what no still channel can.

    The best still channel is fitted here, on each subcarrier, so a poor estimator is not taken for
    movement. Each tap's correlation with what that leaves is then tested, block by block, for slow
    shapes. Its fast ones show what chance can do, clipped peaks included.
    """
    frame, receiver = demodulator.frame, demodulator.receiver
    received, guess = (fft.rfft(x, axis=2, norm="ortho").swapaxes(1, 2) for x in (blocks, sent))
    gram = row_products(guess, guess)
    gram += (1e-12 * np.abs(gram).max() + ROOT_OF_TINY) * np.eye(frame.n_leds)
    left = received - small_product(row_products(received, guess), small_solve(gram, guess))
    left[:, 0] = 0  # Wander gathers there.
    powers = np.mean(np.abs(left) ** 2, axis=3, keepdims=True)
    weights = 1 / (powers + powers.mean(axis=1, keepdims=True) + ROOT_OF_TINY)

    products = (left * weights)[:, :, :, None] * guess[:, :, None].conj()
    by_block = fft.irfft(products, frame.n_delay, axis=1)[:, : receiver.taps_for(frame)]
    shapes = _changes(frame.n_doppler, receiver.max_cycles)
    slow = (by_block @ shapes.T) ** 2 / frame.n_doppler  # (frame, tap, photodiode, led, shape)
    n_fast = frame.n_doppler - len(shapes) - 1
    fast = (np.sum(by_block**2, axis=-1) - slow.sum(axis=-1)) / n_fast
    guessed = np.mean(np.abs(guess) ** 2, axis=3)[:, :, None]
    by_chance = np.mean(powers * weights**2 * guessed, axis=1, keepdims=True) / frame.n_delay
    by_chance = np.maximum(by_chance, fast) + ROOT_OF_TINY
    is_sure = slow.max(axis=-1) > by_chance * chdtri(1, _FALSE_ALARMS / len(shapes))
    is_sure |= slow.sum(axis=-1) > by_chance * chdtri(len(shapes), _FALSE_ALARMS)

    # The energy that those taps explain. What the guesses leave out moves just as much.
    excess = np.sum((slow.sum(axis=-1) - len(shapes) * by_chance) * is_sure, axis=1)
    seen = np.mean(weights * guessed, axis=1) + ROOT_OF_TINY
    moving = np.sum(excess / seen**2, axis=-1) / frame.n_doppler * demodulator.chip_power
    least = np.maximum(
        _WORTH_TRACKING * powers.mean(axis=(1, 3)), _LEAST_MOVEMENT * power_of(blocks)
    )
    return np.asarray(np.any(moving > least, axis=1))


class MovingChannel:
    """A batch of frames' moving channels. The detector takes each as still within a block."""

    def __init__(self, demodulator: BlockDemodulator, paths: Sequence[BasisExpansion]) -> None:
        self._demodulator, self._paths = demodulator, paths
        self.response = np.array([each.response() for each in paths])

    def __getitem__(self, frames: list[int]) -> "MovingChannel":
        return MovingChannel(self._demodulator, [self._paths[index] for index in frames])

    def through(self, sent: Real) -> Real:
        """One frame's serves for many."""
        n_frames = len(self._paths)
        return np.array([self._paths[i % n_frames].through(own) for i, own in enumerate(sent)])

    def detect(self, innovation: Real, noise_variance: Real, prior: SoftSymbols) -> SoftSymbols:
        """Early on, the paths' scale and the symbols' would swing against each other."""
        found = self._demodulator.detect(self.response, innovation, noise_variance, prior)
        noise = np.mean(np.minimum(found.variances, 1), axis=-1, keepdims=True)
        power = np.mean(np.abs(found.values) ** 2 / (1 + found.variances), axis=-1, keepdims=True)
        power *= found.values.shape[-1] / self._demodulator.scheme.groups.symbols_per_led[:, None]
        scale = np.where(noise > _ROUGH, np.sqrt(power + ROOT_OF_TINY), 1)
        return SoftSymbols(found.values / scale, found.variances)


class PathTracker:
    """Decision-directed estimation of a moving channel, by a basis expansion model.

    It starts from the pilots alone, and learns from each round's guesses.
    """

    def __init__(self, demodulator: BlockDemodulator, blocks: Real) -> None:
        frame, receiver, scheme = demodulator.frame, demodulator.receiver, demodulator.scheme
        self._demodulator = demodulator
        shapes, n_taps = _shapes(frame, receiver.max_cycles), receiver.taps_for(frame)
        self._paths = [BasisExpansion(shapes, len(own), frame.n_leds, n_taps) for own in blocks]
        pilots = scheme.to_blocks(np.zeros((frame.n_leds, scheme.n_symbols), complex))
        self._data_power = scheme.chip_power - np.mean(pilots**2)
        for paths, own in zip(self._paths, blocks, strict=True):
            paths.learn(pilots, own)

    def channel(self, frames: Integers) -> MovingChannel:
        return MovingChannel(self._demodulator, [self._paths[index] for index in frames])

    def taps(self, frame: int) -> Real:
        return self._paths[frame].taps()

    def update(
        self, frames: Integers, cleaned: Real, sent: Real, innovation: Real
    ) -> NDArray[np.bool_]:
        for index, guess, left in zip(frames, sent, innovation, strict=True):
            self._paths[index].learn(guess, left)
        return np.ones(len(frames), bool)

    def noise_variance(self, frames: Integers, innovation: Real, prior: SoftSymbols) -> Real:
        """The innovation's power, less what wrong guesses put there."""
        paths = [self._paths[i] for i in frames]
        power = np.mean(innovation**2, axis=(2, 3)) + ROOT_OF_TINY
        energies = np.array([np.sum(each.weights**2, axis=(2, 3)) for each in paths])
        by_guesses = np.einsum("fpl,fl->fp", energies, prior.variances.mean(axis=-1))
        noise = np.maximum(power - by_guesses * self._data_power, _LEAST_NOISE_SHARE * power)
        by_paths = np.array([each.error_variance for each in paths]) * self._demodulator.chip_power
        return np.asarray(np.maximum(noise, np.minimum(by_paths, power)))


@lru_cache(maxsize=2)
def _changes(n_blocks: int, max_cycles: float) -> Real:
    """``(shape, block)``, without the constant."""
    return slow_shapes((np.arange(n_blocks) + 0.5) / n_blocks, max_cycles)[1:]


@lru_cache(maxsize=1)
def _shapes(frame: FrameSettings, max_cycles: float) -> Real:
    """``(shape, chip, block)``."""
    starts = np.arange(frame.n_doppler) * (frame.n_delay + frame.prefix_chips)
    chips = np.add.outer(np.arange(frame.n_delay), starts)
    return slow_shapes(chips / chips.max(), max_cycles)
