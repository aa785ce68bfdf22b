"""Samples to bits and symbols as arrays, with the signals between the receiver's steps."""

import logging
import operator
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from drivers.backend import check_sample_rate
from drivers.base.arrays import Bits, Complex, Integers, Real, Samples
from drivers.base.errors import InputError, LinkError
from drivers.files.formats import open_captures
from drivers.files.recording import Choices, rate_in_hz
from drivers.signals import Capture
from testbed.bench.assemble import build_receiver
from testbed.bench.load import BenchSource, resolve
from testbed.bench.model import Bench
from testbed.link.decode import Decoding
from testbed.link.score import Reception
from testbed.link.workers import one_thread
from testbed.phy.estimation.contract import Estimator, Observation
from testbed.phy.receiver.pipeline import DecodedFrame, Receiver
from testbed.phy.schemes.blocks import BlockDemodulator, drop_prefixes
from testbed.store.reader import StoredPoint, capture_entries

_log = logging.getLogger(__name__)

_MOST_CHIPS = 1 << 23  # For all photodiodes together.


@dataclass(frozen=True, kw_only=True, eq=False)
class Demodulated:
    """Every frame that was found, in the order of arrival. One that repeats is here each time.

    Attributes:
        numbers: Each frame's, from its header. A lost frame's is missing.
        bits: The payload, after any code: ``(frame, bit)``.
        intact: Whether each frame passed its CRC. ``None`` where frames have none.
        soft_bits: ``log(P(0) / P(1))`` of each bit on the air, before any code.
        symbols: As equalised, against a constellation of unit power: ``(frame, led, symbol)``.
        gains: The channel estimates: ``(frame, photodiode, led, tap, Doppler point)``.
        after_sync: ``(frame, photodiode, symbol period)`` in the capture's unit, without its mean:
            behind the matched filter, on the sender's clock, and with the first tap at delay 0.
        after_front_end: The same without interfering tones, AC coupling and a changing gain, as
            far as ``[receiver]`` asks for that and the scheme allows it.
        warnings: As a ``Result``'s.
    """

    numbers: Integers
    bits: Bits
    intact: NDArray[np.bool_] | None
    soft_bits: Samples
    symbols: Complex
    gains: Complex
    after_sync: Real
    after_front_end: Real
    warnings: tuple[str, ...]
    _receiver: Receiver = field(repr=False)

    def __repr__(self) -> str:
        names = ("bits", "symbols", "after_sync")
        shapes = ", ".join(f"{name} {getattr(self, name).shape}" for name in names)
        return "\n  ".join([f"<Demodulated: {shapes}", *self.warnings]) + ">"

    @property
    def after_cp_removal(self) -> Real:
        """The paper's R, from ``after_front_end``: ``(frame, photodiode, M, N)``."""
        frame = self._of_blocks("has no blocks behind cyclic prefixes").frame
        return drop_prefixes(self.after_front_end, frame)

    @property
    def after_sfft(self) -> Complex:
        """The paper's ``Y = Prx R F_N``: ``(frame, photodiode, delay, Doppler bin)``."""
        sfft = getattr(self._receiver.frame.modem, "sfft", None)
        if sfft is None:
            raise self._lacking("has no SFFT")
        grids: Complex = sfft(self.after_cp_removal)
        return grids

    def observation(self, index: int) -> Observation:
        """What the estimator was first given of one frame, for ``estimate``."""
        demodulator = self._of_blocks("does not use the estimators")
        return demodulator.levelled(self.after_cp_removal[operator.index(index)])[0]

    def _of_blocks(self, otherwise: str) -> BlockDemodulator:
        if (demodulator := self._receiver.block_demodulator) is None:
            raise self._lacking(otherwise)
        return demodulator

    def _lacking(self, what: str) -> InputError:
        last = "after_cp_removal" if self._receiver.block_demodulator else "after_front_end"
        return InputError(f"The scheme {self._receiver.frame.scheme} {what}. Begin from {last}.")


def demodulate(
    bench: BenchSource,
    samples: ArrayLike | Capture | StoredPoint | str | os.PathLike[str],
    *,
    rate_hz: float | None = None,
    estimator: str | Estimator | None = None,
) -> Demodulated:
    """Take samples through the receiver, whatever bits they carry. Nothing is scored.

    It raises ``LinkError`` if it finds no frame.

    Args:
        samples: An array ``(channel, sample)``, a ``Capture``, a recording's path, or a stored
            point, of which all captures count.
        rate_hz: An array's sample rate, or a file's in place of its own.
        estimator: A function or a name, in place of ``receiver.estimator``.
    """
    bench = resolve(bench, estimator=estimator)
    captures = _captures(bench, samples, rate_in_hz(rate_hz))
    for capture, _ in captures:
        check_sample_rate(capture.sample_rate_hz, bench.frame.bandwidth_hz, "the recording")
    duration_s = sum(capture.shape[1] / capture.sample_rate_hz for capture, _ in captures)
    n_chips = round(duration_s * bench.frame.chip_rate_hz) * bench.frame.n_photodiodes
    if n_chips > _MOST_CHIPS:
        raise InputError(
            f"That is {n_chips:,} symbol periods over all photodiodes. demodulate holds at most "
            f"{_MOST_CHIPS:,}. Give a part at a time, or use receive, which streams."
        )
    receiver, reception = build_receiver(bench), Reception(bench, keeps_arrays=False)
    receiver.keeps_chips = True
    frames: list[DecodedFrame] = []
    with one_thread():
        for capture, noise_seed in captures:
            decoding = Decoding(capture, receiver, noise_seed)
            for decoded in decoding.frames():
                frames.append(decoded)
                if decoded.header.number not in reception.numbers:
                    reception.numbers.add(decoded.header.number)
                    reception.note_frame(decoded)
            reception.note_capture(decoding)
    figures = reception.figures(reception.announced or None, bench.frame.payload_bits, None)
    if not frames:
        raise LinkError(figures["warnings"][0])
    if figures["frames_lost"]:
        _log.warning(
            "%(frames_lost)d of %(frames_sent)d frames are missing. `numbers` lists those found.",
            figures,
        )
    return _gathered(frames, receiver, figures["warnings"])


def _captures(bench: Bench, samples: object, rate_hz: float | None) -> list[tuple[Capture, int]]:
    """Each with the seed of ``receiver.added_noise_snr_db``, as its own command would take it."""
    if isinstance(samples, Capture | StoredPoint) and rate_hz is not None:
        raise InputError("A capture knows its own rate. Leave rate_hz out.")
    if isinstance(samples, StoredPoint):
        seeds = [entry.noise_seed for entry in capture_entries(samples)]
        return list(zip(samples.captures(), seeds, strict=True))
    if isinstance(samples, Capture):
        captures = [samples]
    elif isinstance(samples, str | os.PathLike):
        choices = Choices(rate_hz=rate_hz)
        captures = open_captures([Path(samples)], bench.frame.n_photodiodes, choices)
    else:
        captures = [_capture_of(samples, rate_hz)]
    return [(capture, bench.seed + index) for index, capture in enumerate(captures)]


def _capture_of(samples: object, rate_hz: float | None) -> Capture:
    try:
        array = np.atleast_2d(np.asarray(samples))
    except ValueError as error:
        raise InputError("Give every channel the same number of samples.") from error
    if array.dtype.kind not in "iufc" or not array.size:
        raise InputError(
            f"This {type(samples).__name__} is no array of samples. Give (channel, sample) with "
            "rate_hz, or one Capture."
        )
    if array.ndim > 2:
        raise InputError(
            f"Samples are (channel, sample), not of shape {array.shape}. Bare `chips` have "
            "no sync fields: send modulate's samples through your channel."
        )
    if rate_hz is None:
        raise InputError("An array does not know its sample rate. Give rate_hz.")
    return Capture(samples=array, sample_rate_hz=rate_hz)


def _gathered(
    frames: Sequence[DecodedFrame], receiver: Receiver, warnings: tuple[str, ...]
) -> Demodulated:
    if len({each.header.kind for each in frames}) > 1:
        raise InputError("The samples hold both test frames and a file. Give each part by itself.")
    chips = [each.chips for each in frames if each.chips]
    verdicts = [each.is_intact for each in frames]
    return Demodulated(
        numbers=np.array([each.header.number for each in frames]),
        bits=np.array([each.bits for each in frames]),
        intact=None if verdicts[0] is None else np.array(verdicts),
        soft_bits=np.array([each.soft_bits for each in frames]),
        symbols=np.array([each.detection.symbols.values for each in frames]),
        gains=np.array([each.detection.gains for each in frames]),
        after_sync=np.array([synced for synced, _ in chips]),
        after_front_end=np.array([steady for _, steady in chips]),
        warnings=warnings,
        _receiver=receiver,
    )
