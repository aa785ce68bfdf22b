"""Scores a live recording: every copy of a test frame, and the file that is on the air now."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from drivers.base.errors import InputError
from drivers.base.units import format_quantity
from drivers.signals import Capture
from testbed.bench.assemble import build_receiver, file_rate_hz
from testbed.bench.model import Bench
from testbed.link.decode import checked_piece
from testbed.link.diagnosis import CLEAN_SNR_DB, HALF_WRONG, foreign_warning
from testbed.link.file_transfer import FileResult, FileScore
from testbed.link.live_decoding import LiveDecoding, Losses
from testbed.link.metrics import decibels
from testbed.link.partial_file import Target
from testbed.link.pump import Backlog
from testbed.link.result import Result
from testbed.link.score import Score, ScoredFrame
from testbed.phy.header import PayloadKind
from testbed.phy.receiver.ep import pooled_variance
from testbed.phy.receiver.pipeline import DecodedFrame

_log = logging.getLogger(__name__)

_KEPT_FRAMES = 100
_SEARCH_S = 0.25  # Between two searches, since each costs a pass of the front end.
_WAIT_S = 0.05  # Between two looks at whether a long frame has ended.
_BACKLOG_S = 5.0
_BACKLOG_SAMPLES = 1 << 24  # For all channels together.
_CLEAN_NOISE = 10 ** (-CLEAN_SNR_DB / 10)
_NOT_SAVED = "These frames carry a file. To keep it, listen with --save FILE."
_NOTHING_TO_SAVE = "These are test frames, and --save waits for a file. Give the sender --send."
_SPEED_UP = "Close other programs, lower frame.chip_rate_hz, or set receiver.refine = false."


@dataclass(frozen=True, kw_only=True, repr=False)
class LiveResult(Result):
    """What ``listen`` heard. Of a file it is a ``FileResult`` too.

    Every copy of a test frame counts, and ``frames_sent`` is those that were due while it listened.
    ``frames()`` and the arrays are of the first 100.

    Attributes:
        duration_s: Of the signal, with ``dropped_s``.
        dropped_s: Thrown away unread, because the receiver fell behind.
    """

    duration_s: float
    dropped_s: float


@dataclass(frozen=True, kw_only=True, repr=False)
class _LiveFileResult(FileResult, LiveResult):
    pass


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The state of a listener. The counts are from its start, and the rest is what is new.

    Attributes:
        time_s: How much signal there has been.
        numbers: Of the frames that have just been decoded.
        snr_db: Theirs. For a file it is the receiver's own estimate.
        level_db: The strongest channel's power, against full scale or 1 V. ``None`` without input.
        frames_found, frames_lost: Every copy counts, where a file's result counts each frame once.
        has_file: Some of those frames carry a file.
        bits, bit_errors: Of test frames.
        bytes_held, bytes: Of the file that is on the air, if its length is known.
    """

    time_s: float
    numbers: tuple[int, ...]
    snr_db: float | None
    level_db: float | None
    frames_found: int
    frames_lost: int
    frames_failed: int
    has_file: bool
    bits: int
    bit_errors: int
    bytes_held: int | None
    bytes: int | None
    dropped_s: float


class Listening:
    """A live recording's receiver and scores: ``take`` each backlog, and then ``finish``.

    Attributes:
        is_done: The file to save is whole.
    """

    def __init__(self, bench: Bench, target: Target | None = None) -> None:
        if bench.receiver.added_noise_snr_db is not None:
            raise InputError(
                "receiver.added_noise_snr_db needs a whole recording. Leave it unset to listen."
            )
        self.bench = bench = bench.model_copy(update={"reference": False})
        self._receiver, self._target = build_receiver(bench), target
        self._score = Score(bench, most_kept=_KEPT_FRAMES)
        self._file = FileScore(bench, target)
        self._losses, self._test_losses = Losses(bench), Losses(bench)
        self._decoding: LiveDecoding | None = None
        self._n_found = self._n_failed = self._n_other_files = 0
        self._said: set[str] = set()
        self.is_done = False

    @property
    def pause_s(self) -> float:
        """From the start of the last ``take`` to the next."""
        return _SEARCH_S if self._decoding and self._decoding.has_searched else _WAIT_S

    def room(self, first: Capture) -> int:
        """The samples that may wait to be decoded."""
        wanted = min(_BACKLOG_S * first.sample_rate_hz, _BACKLOG_SAMPLES / first.shape[0])
        return max(checked_piece(first, self.bench.frame, is_endless=True), int(wanted))

    def take(self, backlog: Backlog) -> tuple[Reading, list[ScoredFrame]]:
        """Decode it. The list holds its test frames."""
        numbers, noises, scored = [], [], []
        for decoded, end_s in self._frames(backlog):
            numbers.append(decoded.header.number)
            self._n_found += 1
            self._n_failed += decoded.is_intact is False
            self._losses.note(decoded.header, end_s, decoded.clock_ppm)
            if decoded.header.kind == PayloadKind.FILE:
                noises.append(_own_noise(decoded))
                self._add_to_file(decoded)
            else:
                self._test_losses.note(decoded.header, end_s, decoded.clock_ppm)
                scored.append(self._add_to_score(decoded))
                noises.append(10 ** (-scored[-1].snr_db / 10))
            if self.is_done:
                break
        decoding, capture, pieces = self._decoding, backlog.capture, self._file.collector.pieces
        if decoding:
            self._say_once(foreign_warning(decoding))
        reading = Reading(
            time_s=decoding.duration_s if decoding else 0.0,
            numbers=tuple(numbers),
            snr_db=-decibels(float(np.mean(noises))) if noises else None,
            level_db=_level_db(capture) if capture else None,
            frames_found=self._n_found,
            frames_lost=self._losses.count(),
            frames_failed=self._n_failed,
            has_file=self._file.has_frames,
            bits=self._n_bits,
            bit_errors=self._score.bit_errors,
            bytes_held=sum(stop - start for start, stop in pieces.held) if pieces else None,
            bytes=pieces.label.length if pieces else None,
            dropped_s=decoding.dropped_s if decoding else 0.0,
        )
        return reading, scored

    def finish(self) -> LiveResult:
        """Save the file, or what there is of it. Call it once."""
        decoding = self._decoding or LiveDecoding(self._receiver, self._nothing())
        decoding.measure_levels()
        for reception in (self._score.reception, self._file.reception):
            reception.note_capture(decoding)
        n_found = self._score.reception.n_found
        result = self._score.result(n_found + self._test_losses.count(decoding.duration_s))
        if is_file := self._target or self._file.has_frames:
            result = self._file.finish(result)
        result = replace(result, warnings=(*result.warnings, *self._notes(decoding)))
        kind = _LiveFileResult if is_file else LiveResult
        return kind(**vars(result), duration_s=decoding.duration_s, dropped_s=decoding.dropped_s)

    @property
    def _n_bits(self) -> int:
        return self._score.reception.n_found * self.bench.frame.payload_bits

    def _frames(self, backlog: Backlog) -> Iterator[tuple[DecodedFrame, float]]:
        if backlog.n_dropped:
            self._say_once(f"The receiver has fallen behind, and drops signal. {_SPEED_UP}")
        if backlog.capture:
            self._decoding = self._decoding or LiveDecoding(self._receiver, backlog.capture)
            yield from self._decoding.push(backlog.capture, backlog.n_dropped)
        if self._decoding and backlog.is_last:
            yield from self._decoding.close()
        elif self._decoding and not backlog.is_full:
            yield from self._decoding.flush()

    def _add_to_score(self, decoded: DecodedFrame) -> ScoredFrame:
        scored = self._score.count(decoded)
        if self._target:
            self._say_once(_NOTHING_TO_SAVE)
        if (
            self._score.bit_errors > HALF_WRONG * self._n_bits
            and _own_noise(decoded) < _CLEAN_NOISE
        ):
            self._say_once(f"These are not the frames of seed {self.bench.seed}. Check --seed.")
        return scored

    def _add_to_file(self, decoded: DecodedFrame) -> None:
        if not self._target:
            self._say_once(_NOT_SAVED)
        if self._file.collector.is_of_another(decoded):
            _log.info("The sender has changed to another file.")
            self._file.collector.finish()
            self._file = FileScore(self.bench, self._target)
            self._n_other_files += 1
        self._file.add(decoded)
        self.is_done = self._file.collector.settle() and self._target is not None

    def _notes(self, decoding: LiveDecoding) -> Iterator[str]:
        if decoding.dropped_s:
            frame = self.bench.frame
            yield (
                f"The receiver fell behind, and dropped {format_quantity(decoding.dropped_s, 's')} "
                f"of {format_quantity(decoding.duration_s, 's')}: the time of "
                f"{decoding.dropped_s * frame.chip_rate_hz / frame.frame_chips:,.0f} frames. "
                + _SPEED_UP
            )
        if self._n_other_files:
            kept = " What came of any other is kept in a .partial file." * bool(self._target)
            yield (
                f"The sender changed its file {self._n_other_files} time(s), and the figures are "
                f"of the last.{kept}"
            )

    def _nothing(self) -> Capture:
        samples = np.zeros((self.bench.frame.n_photodiodes, 0))
        return Capture(samples=samples, sample_rate_hz=file_rate_hz(self.bench))

    def _say_once(self, warning: str | None) -> None:
        if warning and warning not in self._said:
            self._said.add(warning)
            _log.warning("%s", warning)


def _level_db(capture: Capture) -> float:
    return decibels(float(np.var(capture.read(0, capture.shape[1]), axis=1, dtype=float).max()))


def _own_noise(decoded: DecodedFrame) -> float:
    """Against the signal, by the variances that the receiver gives its symbols."""
    return float(pooled_variance(decoded.detection.symbols.variances).mean())
