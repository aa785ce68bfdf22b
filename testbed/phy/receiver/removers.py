"""What each impairment's remover is given: a stage in the front end, and a canceller in the loop.

A stage works on one photodiode's chips over a segment, and needs no decisions. A canceller works on
a batch of frames' blocks, and sees the error that the decisions leave.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from calibration.dsp.spectrum import cosines_of, from_cosines, slow_shares
from drivers.base.arrays import ROOT_OF_TINY, Complex, Integers, Real
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.receiver.ep import SymbolPosterior
from testbed.phy.schemes.blocks import BlockDemodulator, drop_prefixes
from testbed.phy.settings import FrameSettings

_WANDERING_SUBCARRIERS = 2.5
_SLOW_SHARE = 1 / 8  # Of the band.
_AS_BEFORE = 1.2  # A ratio of powers. A coupling that had changed would leave far more.
_FALSE_ALARMS = 1e-4  # For each width of band.


def payloads_of(chips: Real, frame: FrameSettings, first_tap: int) -> Real:
    """A writable ``(..., frame, chip)`` of whole frames that end with the next one's preamble.

    Args:
        first_tap: The delay, often negative, that becomes tap 0.
    """
    n_frames, start = chips.shape[-1] // frame.frame_chips, frame.sync_chips + first_tap
    shape = (*chips.shape[:-1], n_frames, frame.frame_chips - frame.sync_chips)
    assert 0 <= start <= chips.shape[-1] - n_frames * frame.frame_chips + frame.sync_chips
    strides = (*chips.strides[:-1], frame.frame_chips * chips.strides[-1], chips.strides[-1])
    return as_strided(chips[..., start:], shape, strides)


@dataclass(frozen=True, eq=False)
class Residual(ABC):
    """What a segment's chips hold beside all that was sent: noise and impairments.

    A stage is right when it leaves less there. Each view is linear, and takes ``(..., chip)``.

    Attributes:
        gain: What the chips are multiplied by first.
        offset_weight: How much the offsets count. Baseline wander gathers in those.
    """

    frame: FrameSettings
    _: KW_ONLY
    first_tap: int = 0
    gain: Real | None = None
    offset_weight: float = 1.0

    @abstractmethod
    def split(self, chips: Real) -> tuple[Real, Real]:
        """What offsets of whole blocks or preambles could explain, and the rest."""

    def values(self, chips: Real) -> Real:
        """All of it, as ``(..., value)``."""
        return self._joined(*self.split(chips))

    def _joined(self, offsets: Real, rest: Real) -> Real:
        return np.concatenate([offsets * self.offset_weight, rest], axis=-1)

    def energy(self, chips: Real) -> float:
        values = self.values(chips)
        return float(np.vdot(values, values))


class PreambleResidual(Residual):
    """The preambles less their best fit by one still channel. Every scheme has those."""

    def split(self, chips: Real) -> tuple[Real, Real]:
        frame, reach = self.frame, self.frame.reach_chips
        starts = np.arange(0, chips.shape[-1], frame.frame_chips)
        inner = chips[..., starts[:, None] + np.arange(reach, frame.preamble_length - reach)]
        # They are all alike, so their mean is the fit of a channel of any length.
        left = inner - inner.mean(axis=-2, keepdims=True)
        offsets = left.mean(axis=-1, keepdims=True)
        rest = (left - offsets).reshape(*chips.shape[:-1], -1)
        return offsets[..., 0] * math.sqrt(inner.shape[-1]), rest


@dataclass(frozen=True, eq=False)
class NullSpace(Residual):
    """The residual of a scheme of blocks: its null space, which reaches all through each frame."""

    demodulator: BlockDemodulator

    def split(self, chips: Real) -> tuple[Real, Real]:
        scaled = chips if self.gain is None else chips * self.gain
        offsets, rest = self._offsets_apart(self.demodulator.null_space(self._blocks(scaled)))
        return offsets.reshape(*chips.shape[:-1], -1), rest.reshape(*chips.shape[:-1], -1)

    def through_windows(self, chips: Real, windows: Real, first_blocks: Integers) -> Real:
        """``values`` of one frame times each ``(window, chip, block)``, which is 0 elsewhere."""
        own = first_blocks[:, None] + np.arange(windows.shape[-1])
        parts = self._blocks(chips)[0].T[own].swapaxes(1, 2) * windows
        return self._joined(*self._offsets_apart(self.demodulator.null_space_of(parts, own)))

    def _offsets_apart(self, values: Real) -> tuple[Real, Real]:
        offsets = values @ self.demodulator.offset_span.T
        values -= offsets @ self.demodulator.offset_span
        return offsets, values

    def project(self, chips: Real) -> Real:
        """The pilots' part of it, in its place among the chips. The operator is symmetric."""
        scaled = chips if self.gain is None else chips * self.gain
        blocks = self.demodulator.project(self._blocks(scaled), self.offset_weight)
        projected = np.zeros_like(chips)
        self._blocks(projected)[...] = blocks
        return projected if self.gain is None else projected * self.gain

    def whitened(self, chips: Real) -> Self:
        """With the offsets weighed by their own noise, so that wander misleads no other fit."""
        offsets, rest = self.split(chips)
        ratio = (np.mean(rest**2) + ROOT_OF_TINY) / (np.mean(offsets**2) + ROOT_OF_TINY)
        return replace(self, offset_weight=math.sqrt(min(ratio, 1)))

    def _blocks(self, chips: Real) -> Real:
        return drop_prefixes(payloads_of(chips, self.frame, self.first_tap), self.frame)


@dataclass(frozen=True, eq=False)
class Coupling:
    """An AC coupling's inverse: the weights of the chips and of their integrals.

    ``left`` is the power that remained behind the front end.
    """

    weights: Real
    left: float


View = TypeVar("View", bound=Residual, covariant=True)


class Branch(Generic[View]):
    """One photodiode in the front end. Each stage keeps its estimate here, and may run again.

    Attributes:
        recorded: The chips before any stage. ``between`` reads the same half a chip later.
        frequencies, amplitudes: Of the steady lines, in cycles a chip and as ``(line, term)``.
        lines: Their sum.
        chips: Without those, and with the coupling undone. ``null_space.gain`` steadies them.
        carried: The coupling of the recording's first frames, if it is to be tried here.
        weights: Those that were used. ``may_carry`` if the segment is long enough to show them.
        coupling_left: The null space's energy right after they were used.
    """

    def __init__(self, recorded: Real, between: Callable[[], Real], null_space: View) -> None:
        self.carried: Coupling | None = None
        self.weights: Real = np.ones(1)
        self.may_carry = False
        self.recorded, self.between, self.null_space = recorded, between, null_space
        self.frequencies: Real = np.zeros(0)
        self.amplitudes: Complex = np.zeros((0, 1), complex)
        self.lines: Real | float = 0.0
        self.chips, self.coupling_left = recorded, 0.0

    @property
    def was_misled(self) -> bool:
        """Whether the later stages took out more than they left."""
        return self.coupling_left > 2 * self.null_space.energy(self.chips)

    @property
    def has_changed(self) -> bool:
        """Whether the carried coupling leaves more or less than it did."""
        if not self.carried:
            return False
        most = _AS_BEFORE if self.null_space.gain is None else _AS_BEFORE**3  # A fit varies too.
        return not 1 / most < self._power / self.carried.left < most

    @property
    def coupling(self) -> Coupling | None:
        return self.carried or (Coupling(self.weights, self._power) if self.may_carry else None)

    def boost(self, frequencies: Real) -> Complex:
        """The response of the coupling's inverse, whose integrals follow the trapezoidal rule."""
        return np.asarray(np.polyval(self.weights[::-1], -0.5j / np.tan(np.pi * frequencies)))

    @property
    def corner(self) -> float:
        """The sum of the coupling's poles, in cycles a chip."""
        return float(self.weights[1:2].sum()) / (2 * math.pi)

    @property
    def _power(self) -> float:
        return float(np.mean(self.null_space.values(self.chips) ** 2) + ROOT_OF_TINY)

    @property
    def inverse_gain(self) -> Real:
        return np.ones_like(self.chips) if self.null_space.gain is None else self.null_space.gain


class Channel(Protocol):
    """A batch's channels, still or moving. Blocks are ``(frame, channel, chip, block)``."""

    response: Complex

    def __getitem__(self, frames: list[int]) -> "Channel": ...

    def through(self, sent: Real) -> Real: ...

    def detect(self, innovation: Real, noise_variance: Real, prior: SoftSymbols) -> SoftSymbols: ...


@dataclass(frozen=True, eq=False)
class Round:
    """What is believed so far of the frames that are still being worked on.

    Attributes:
        frames: Their indices in the batch.
        expected: The extrinsic guess through the channel. The posterior has absorbed some error.
        is_certain: For each: whether no decision can be wrong.
    """

    frames: Integers
    posterior: SymbolPosterior
    channel: Channel
    expected: Real
    is_certain: NDArray[np.bool_]


class Canceller(ABC):
    """The loop's one remover of an impairment. It serves one batch of frames."""

    def __init__(self, frame: FrameSettings) -> None:
        self.frame = frame

    @abstractmethod
    def estimate(self, error: Real, now: Round) -> Real | None:
        """Its impairment, if any, in the blocks less the guess and all the other impairments."""


def wander_top(frame: FrameSettings) -> float:
    """In cycles a chip. Taking out a broader band of the error would confirm wrong decisions.

    In OFDM that band is its subcarriers' own noise. In a spread scheme it is a run of rows that
    have all slipped to the next level.
    """
    return (1 if frame.modem.is_spread else _WANDERING_SUBCARRIERS) / frame.n_delay


def slow_part(records: Real, top: Real | float = 0.5) -> Real | None:
    """Of ``(record, channel, chip)``: the lowest cosines that stand above the floor, if any do.

    Args:
        top: The highest frequency, in cycles a chip, of all records or of each.
    """
    cosines = cosines_of(records)
    shares = slow_shares(cosines, _SLOW_SHARE, _FALSE_ALARMS)
    ends = np.ceil(2 * np.reshape(top, (-1, 1, 1)) * cosines.shape[-1])
    shares *= np.arange(shares.shape[-1]) < ends
    if not shares.any():
        return None
    kept = (cosines[..., : shares.shape[-1]] * shares).astype(records.dtype)
    return from_cosines(kept, records.shape[-1])


class SlowCanceller(Canceller):
    """For an impairment that fills only a frame's lowest cosines. ``shape`` is the batch's."""

    def __init__(self, frame: FrameSettings, shape: tuple[int, ...]) -> None:
        super().__init__(frame)
        self._in_time = np.zeros(
            (*shape[:2], frame.n_doppler, frame.prefix_chips + frame.n_delay), np.float32
        )

    def slow_part(self, blocks: Real, frames: Integers, top: Real | float = 0.5) -> Real | None:
        """The last round's result bridges the prefixes, moved as the blocks on both sides have."""
        in_time, prefix = self._in_time[frames], self.frame.prefix_chips
        moves = blocks.mean(axis=2) - in_time[..., prefix:].mean(axis=3)
        in_time[..., :prefix] += uniform_filter1d(moves, 2, mode="nearest")[..., None]
        in_time[..., prefix:] = blocks.swapaxes(2, 3)
        if (slow := slow_part(in_time.reshape(*blocks.shape[:2], -1), top)) is None:
            self._in_time[frames] = 0
            return None
        self._in_time[frames] = slow.reshape(in_time.shape)
        return slow.reshape(in_time.shape)[..., prefix:].swapaxes(2, 3)
