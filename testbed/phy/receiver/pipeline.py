"""The receiver's block diagram. It is blind: it is given only the samples and the settings.

samples -> sync, clock -> front-end stages -> one loop (cancel, estimate, detect) -> FEC -> frames
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import ROOT_OF_TINY, Bits, Real, Samples
from testbed.phy.equalisers.contract import Equaliser
from testbed.phy.estimation.contract import Estimator, SoftSymbols
from testbed.phy.fec.coding import FrameDecoding
from testbed.phy.framing import Sounding, coding_for, sound
from testbed.phy.header import Header
from testbed.phy.receiver.baseline import undo_coupling
from testbed.phy.receiver.distortion_terms import Sender
from testbed.phy.receiver.ep import tempered_soft_bits, with_variances
from testbed.phy.receiver.gain import acquire_gain
from testbed.phy.receiver.led_memory import LedMemory
from testbed.phy.receiver.lines import Interferer, acquire_lines, interferers, refit_lines
from testbed.phy.receiver.loop import Loop
from testbed.phy.receiver.removers import (
    Branch,
    Coupling,
    NullSpace,
    PreambleResidual,
    Residual,
    payloads_of,
)
from testbed.phy.receiver.segments import Segment
from testbed.phy.schemes.blocks import BlockDemodulator, BlockScheme, drop_prefixes
from testbed.phy.schemes.contract import Detection, Scheme
from testbed.phy.schemes.naming import SchemeName
from testbed.phy.schemes.received import Received
from testbed.phy.settings import FrameSettings, ReceiverSettings

Stage = Callable[[Branch[Any]], None]
# In their order, each with the keys of [receiver] that it needs. The blocks' window is placed
# between the two lists, since strong lines would mislead that too.
_BEFORE_THE_WINDOW: dict[Stage, list[str]] = {acquire_lines: ["remove_flicker"]}
_IN_THE_PREAMBLES: dict[Stage, list[str]] = {undo_coupling: ["undo_highpass"]}
_IN_THE_NULL_SPACE: dict[Stage, list[str]] = {
    **_IN_THE_PREAMBLES,
    acquire_gain: ["refine", "track_gain"],
    refit_lines: ["remove_flicker"],
}
_PRECURSOR_PARTS = (4, 8, 16)  # Of the taps, one of which lies before the strongest path.
_CLEARLY_LESS = 0.01  # Of the energy, as a logarithm.
_MOST_PASSES, _SETTLED = 6, 0.1  # Of the front end, and of each of a coupling's weights.
_BATCH_CHIPS = 1 << 17  # Of all photodiodes. Fewer cost more calls, and more leave the cache.


@dataclass(frozen=True, kw_only=True, eq=False)
class DecodedFrame:
    """One frame, as far as the receiver can know it.

    Attributes:
        bits: The payload. ``is_intact`` is its CRC's verdict, and ``None`` without one.
        soft_bits: ``log(P(0) / P(1))`` of each bit on the air, before any turbo rounds.
        detection: The symbols, their channel, and which method gave them.
        clock_ppm: How much faster the recorder's clock ran than the player's.
        kurtosis: Of each photodiode's chips, behind the front end.
        has_changed: Whether the preambles at its ends show different channels.
        chips: The payload's, before the front end and behind it, if ``Receiver.keeps_chips``.
    """

    header: Header
    bits: Bits
    is_intact: bool | None
    soft_bits: Samples
    detection: Detection
    clock_ppm: float
    kurtosis: Real
    has_changed: bool
    chips: tuple[Real, Real] | None = None

    @property
    def payload(self) -> bytes:
        """An uncoded frame's last byte is filled up with zeros."""
        return np.packbits(self.bits).tobytes()


@dataclass(frozen=True, kw_only=True, eq=False)
class Cleaned:
    """A segment behind the front end. The arrays are ``(photodiode, chip)``.

    Attributes:
        channels: The recording's that serve as photodiodes, from 0.
        chips: With their gain left as it was. ``inverse_gain`` steadies them.
        between: The same half a chip later. Empty unless the scheme asks for them.
        first_tap: The delay at which the estimator's taps begin.
        has_changed: For each frame: whether the preambles at its ends show different channels.
    """

    segment: Segment
    channels: tuple[int, ...]
    recorded: Real
    chips: Real
    between: Real
    inverse_gain: Real
    first_tap: int
    has_changed: NDArray[np.bool_]
    interferers: list[Interferer]


@dataclass(eq=False)
class Learnt:
    """What a recording's first frames have shown of the path. The later ones start from it.

    Attributes:
        channels: The recording's that serve as photodiodes, from 0. At first, the clearest do.
    """

    distortion: LedMemory
    channels: tuple[int, ...] = ()
    couplings: Sequence[Coupling | None] = ()


class Receiver:
    """The front end (``clean``), and detection and FEC (``decode``), for one segment at a time.

    It keeps nothing of a recording. ``stream.Stream`` takes one through it piece by piece.
    """

    keeps_chips = False

    def __init__(
        self,
        frame: FrameSettings,
        sender: Sender,
        settings: ReceiverSettings,
        estimator: Estimator,
        options: Mapping[str, Any] | None,
        equaliser: Equaliser,
        equaliser_options: Mapping[str, Any],
    ) -> None:
        self._equaliser, self._equaliser_options = equaliser, equaliser_options
        self.frame, self.settings, self.estimator = frame, settings, estimator
        self._sender, self._demodulator = sender, None
        self._residual: Residual = PreambleResidual(frame)
        self._stages = _IN_THE_PREAMBLES
        if isinstance(modem := frame.modem, BlockScheme):
            self._demodulator = demodulator = modem.demodulator(settings, options or {})
            self._residual, self._stages = NullSpace(frame, demodulator), _IN_THE_NULL_SPACE

    @property
    def block_demodulator(self) -> BlockDemodulator | None:
        return self._demodulator

    @property
    def is_built_in(self) -> bool:
        """A plug-in stays in its process, where it may keep what it is shown."""
        parts = (self.estimator, self._equaliser)
        is_ours = all(getattr(each, "__module__", "").startswith("testbed.phy.") for each in parts)
        return is_ours and not isinstance(self.frame.scheme, SchemeName)

    def clean(self, segment: Segment, learnt: Learnt) -> Cleaned:
        """The front end. It adds to ``learnt``, as ``decode`` does."""
        recorded, channels = segment.chips(), learnt.channels
        if not channels:
            by_snr = np.argsort(-self._sound(recorded).snr, kind="stable")
            channels = tuple(sorted(by_snr[: self.frame.n_photodiodes].tolist()))
        recorded, n_channels = recorded[list(channels)], len(channels)
        branches = [
            Branch(own, partial(segment.between, channel), self._residual)
            for own, channel in zip(recorded, channels, strict=True)
        ]
        if self.frame.modem.samples_per_chip == 2:  # Those between are a photodiode of their own.
            branches += [
                Branch(each.between(), partial(np.roll, each.recorded, -1), self._residual)
                for each in branches
            ]
        for branch, coupling in zip(branches, learnt.couplings, strict=False):
            branch.carried = coupling
        self._through(_BEFORE_THE_WINDOW, branches)
        sounding = self._sound(np.array([branch.chips for branch in branches[:n_channels]]))
        n_taps = self.settings.taps_for(self.frame)
        first_tap = sounded = sounding.first_tap(n_taps, is_cut=self.frame.modem.is_unipolar)
        self._through(self._stages, _with_window(branches, first_tap))
        # Weak lines and a moving gain show only behind the coupling's fit, yet mislead it.
        again = [branch for branch in branches if branch.was_misled]
        is_still = self._demodulator and not sounding.changes.any()
        if is_still and (later := _for_a_tail(branches, sounded, n_taps)) is not None:
            first_tap, again = later, _with_window(branches, later)
        self._settle(again)
        changed = [branch for branch in branches if branch.has_changed]
        for branch in changed:
            branch.carried = None
        self._settle(changed)
        if changed and first_tap != sounded and first_tap != _for_a_tail(branches, sounded, n_taps):
            learnt.couplings = ()  # The tail was that of a coupling which no longer holds.
            return self.clean(segment, learnt)
        learnt.channels, learnt.couplings = channels, [branch.coupling for branch in branches]
        chips = np.array([branch.chips for branch in branches])
        return Cleaned(
            segment=segment,
            channels=channels,
            recorded=recorded,
            chips=chips[:n_channels],
            between=chips[n_channels:],
            inverse_gain=np.array([branch.inverse_gain for branch in branches[:n_channels]]),
            first_tap=first_tap,
            has_changed=sounding.changes,
            interferers=interferers(branches[:n_channels]),
        )

    def decode(
        self, cleaned: Cleaned, indices: Sequence[int], learnt: Learnt
    ) -> Iterator[DecodedFrame]:
        """These of the segment's frames. The others have only helped the front end."""
        frame, segment, loop = self.frame, cleaned.segment, None
        if self._demodulator and self.settings.refine:
            loop = Loop(self._demodulator, self._sender, self.estimator, learnt.distortion)
        clocks_ppm = (np.diff(segment.times) / frame.frame_chips - 1) * 1e6
        size = -(-_BATCH_CHIPS // (frame.frame_chips * len(cleaned.channels)))
        for first in range(0, len(indices), size):
            batch = list(indices[first : first + size])
            headers = [segment.headers[index] for index in batch]
            payloads, gain = (
                payloads_of(chips, frame, cleaned.first_tap).swapaxes(0, 1)[batch]
                for chips in (cleaned.chips, cleaned.inverse_gain)
            )
            if loop:
                blocks, steadying = (drop_prefixes(each, frame) for each in (payloads, gain))
                detections = loop.detect(blocks, steadying, headers, cleaned.has_changed[batch])
            elif self._demodulator:
                detections = self._demodulator.demodulate(payloads, self.estimator)
            else:
                detections = [_demodulated(self._received(cleaned, index)) for index in batch]
            kurtoses = _kurtosis(payloads * gain)
            for row, (header, detection) in enumerate(zip(headers, detections, strict=True)):
                soft = tempered_soft_bits(detection.symbols, detection.linear, frame.constellation)
                decoding = FrameDecoding(coding_for(frame, header.kind), header.number, soft)
                if loop and decoding.may_improve:
                    loop.turbo(blocks[row] * steadying[row], header, detection, decoding)
                payload = decoding.payload()
                yield DecodedFrame(
                    header=header,
                    bits=payload.bits,
                    is_intact=payload.is_intact,
                    soft_bits=soft,
                    detection=detection,
                    clock_ppm=float(clocks_ppm[batch[row]]),
                    kurtosis=kurtoses[row],
                    has_changed=bool(cleaned.has_changed[batch[row]]),
                    chips=self._chips_of(cleaned, batch[row]) if self.keeps_chips else None,
                )

    def _chips_of(self, cleaned: Cleaned, index: int) -> tuple[Real, Real]:
        recorded, chips, gain = (
            payloads_of(each, self.frame, cleaned.first_tap)[:, index]
            for each in (cleaned.recorded, cleaned.chips, cleaned.inverse_gain)
        )
        return recorded.copy(), chips * gain

    def _received(self, cleaned: Cleaned, index: int) -> Received:
        frame = self.frame
        own = slice(
            index * frame.frame_chips, (index + 1) * frame.frame_chips + frame.preamble_length
        )
        phases = [each[:, own] for each in (cleaned.chips, cleaned.between) if len(each)]
        sounding = self._sound(phases[0]).pooled()
        return Received(
            samples=np.stack(phases, axis=-1).reshape(len(cleaned.channels), -1),
            sounded=sounding.clear_taps[:, 0] / frame.modem.sync_amplitude,
            first_tap=cleaned.first_tap,
            noise_variance=sounding.noise_variance[:, 0],
            frame=frame,
            settings=self.settings,
            equaliser=self._equaliser,
            equaliser_options=self._equaliser_options,
        )

    def _through(
        self, stages: Mapping[Stage, list[str]], branches: Sequence[Branch[Residual]]
    ) -> None:
        for stage, keys in stages.items():
            for branch in branches if all(getattr(self.settings, key) for key in keys) else ():
                stage(branch)

    def _settle(self, branches: Sequence[Branch[Residual]]) -> None:
        """Each stage's fit improves the others', so they take turns until the coupling's stays."""
        for _ in range(_MOST_PASSES):
            before = {branch: branch.weights for branch in branches}
            self._through(self._stages, branches)
            branches = [
                branch
                for branch, weights in before.items()
                if not np.allclose(branch.weights, weights, rtol=_SETTLED, atol=0)
            ]

    def _sound(self, chips: Real) -> Sounding:
        starts = np.arange(0, chips.shape[1], self.frame.frame_chips)
        return sound(chips[:, starts[:, None] + np.arange(self.frame.preamble_length)], self.frame)


def _with_window(branches: list[Branch[Residual]], first_tap: int) -> list[Branch[Residual]]:
    for branch in branches:
        branch.null_space = replace(branch.null_space, first_tap=first_tap)
    return branches


def _for_a_tail(branches: list[Branch[Residual]], own: int, n_taps: int) -> int | None:
    """A first tap after ``own`` that leaves clearly less in the null space, if there is one.

    A preamble cannot tell a slow tail, such as a phosphor's, from flicker. The pilots can.
    """

    def left(first_tap: int) -> float:
        views = (
            replace(each.null_space, first_tap=first_tap, offset_weight=0) for each in branches
        )
        energies = [view.energy(each.chips) for view, each in zip(views, branches, strict=True)]
        return float(np.log(np.add(energies, ROOT_OF_TINY)).mean())

    least = at_first = left(best := own)
    for later in (-(n_taps // parts) for parts in _PRECURSOR_PARTS):
        if later > own:
            if (energy := left(later)) >= least:
                break
            least, best = energy, later
    return best if least < at_first - _CLEARLY_LESS else None


def _demodulated(received: Received) -> Detection:
    scheme = received.frame.modem
    assert isinstance(scheme, Scheme)
    symbols = scheme.demodulate(received)
    if isinstance(symbols, Detection):
        return symbols
    if not isinstance(symbols, SoftSymbols):
        symbols = with_variances(np.asarray(symbols, complex), scheme.constellation)
    gains, noise = received.taps[..., None].astype(complex), received.noise_variance + ROOT_OF_TINY
    return Detection(
        symbols=symbols,
        gains=gains,
        first_gains=gains,
        signal_power=np.maximum(np.var(received.chips, axis=1) - noise, 0),
        noise_variance=noise,
    )


def _kurtosis(chips: Real) -> Real:
    """A channel that holds nothing counts as Gaussian."""
    squares = np.square(chips - chips.mean(axis=-1, keepdims=True))
    power = squares.mean(axis=-1, keepdims=True)
    squares *= 1 / (power + ROOT_OF_TINY)
    fourth = np.einsum("...n,...n", squares, squares) / chips.shape[-1]
    return np.where(power[..., 0] > 0, fourth, 3)
