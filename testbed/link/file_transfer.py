"""From a file's frames, in any order and state, to the file and its result.

Nothing is known of the file, so frames that pass their CRC stand in for the truth.
"""

from dataclasses import dataclass, replace

import numpy as np

from drivers.base.errors import LinkError
from testbed.bench.model import Bench
from testbed.link.partial_file import UNNAMED, Pieces, SoftSums, Target, read_partial, write_partial
from testbed.link.result import Result
from testbed.link.score import Reception
from testbed.phy.fec.packets import Label, PacketLayout
from testbed.phy.framing import coding_for
from testbed.phy.header import PayloadKind
from testbed.phy.receiver.pipeline import DecodedFrame
from testbed.phy.settings import FrameSettings

_OTHER_FILE = (
    "The recordings hold frames of another file too. Only the first file was taken. For a later "
    "one, give its recording first, or cut off what comes before it."
)
_UNLABELLED = (
    "The frames were too damaged to tell their file, and were taken for the one that is kept. "
    "If they are of another, save it under its own name."
)
_NEWER = "The recording holds a file from a newer vlc-testbed. Install that to decode it."
_WRONG_DIGEST = "Every piece passed its CRC, yet the file's SHA-256 is wrong. None of it is kept."

_RANGES_SHOWN = 8
_MORE_LIGHT = "Record again with more light, or send with a lower frame.code or frame.modulation."


class Collector:
    """Gathers the first file whose label it can read.

    Attributes:
        pieces: ``None`` until then.
    """

    def __init__(self, frame: FrameSettings, target: Target | None) -> None:
        self._frame, self._target = frame, target
        self.coding = coding_for(frame, PayloadKind.FILE)
        self._layout = PacketLayout(self.coding.payload_bits)
        self.pieces: Pieces | None = None
        self.warnings: dict[str, None] = {}
        self._sums, self._is_whole = SoftSums(), False
        self._untried: set[tuple[int, int]] = set()  # Sums from before the label was known.
        if target and (path := target.partial_path(UNNAMED)).exists():
            self._sums = read_partial(path, frame)[1]

    @property
    def n_frames(self) -> int | None:
        return self._layout.n_frames(self.pieces.label) if self.pieces else None

    def add(self, decoded: DecodedFrame) -> bool:
        """False if the frame is another file's."""
        key = (decoded.header.total, decoded.header.number)
        if not self._take(key, decoded.payload):
            return False
        if self._has_gaps(key):
            is_repeat = key in self._sums.frames
            self._sums.add(key, decoded.soft_bits)
            if is_repeat:
                self._try_sum(key)
        return True

    def finish(self) -> bool:
        """Save the file or what there is of it, and say whether it is complete."""
        target = self._target
        is_unlabelled = self.pieces is None and bool(self._untried)
        if self.pieces is None and target and len(paths := target.partial_paths()) == 1:
            self._resume(*read_partial(paths[0], self._frame))
        is_whole = self.settle()
        if is_unlabelled and self.pieces and self.pieces.missing:
            self.warnings[_UNLABELLED] = None
        if target:
            self._save(target)
        return is_whole

    def settle(self) -> bool:
        """Use the frames that came before the label, and say whether the file is complete."""
        if self.pieces is None:
            return False
        for key in sorted(self._untried & self._sums.frames.keys()):
            self._try_sum(key)
        self._untried.clear()
        if not self._is_whole and self.pieces.holds(0, self.pieces.label.length):
            self._is_whole = self.pieces.has_right_digest()
            if not self._is_whole:
                self.warnings[_WRONG_DIGEST] = None
                self.pieces = Pieces(self.pieces.label)
        return self._is_whole

    def is_of_another(self, decoded: DecodedFrame) -> bool:
        """Whether the frame shows that it belongs to another file."""
        return self._differs(decoded.header.total, self._label_in(decoded.payload))

    def _label_in(self, data: bytes) -> Label | None:
        return Label.read(data) if self._layout.data_bytes > 0 else None

    def _differs(self, total: int, label: Label | None) -> bool:
        if self.pieces is None:
            return False
        return total != self.n_frames or label not in (None, self.pieces.label)

    def _save(self, target: Target) -> None:
        unnamed = target.partial_path(UNNAMED)
        wanted = SoftSums(
            {key: soft for key, soft in self._sums.frames.items() if self._has_gaps(key)}
        )
        if self.pieces is None:
            if wanted.frames:
                write_partial(unnamed, Pieces(UNNAMED), wanted, self._frame)
            return
        if self.pieces.missing:
            write_partial(target.partial_path(self.pieces.label), self.pieces, wanted, self._frame)
        else:
            target.write(self.pieces)
        unnamed.unlink(missing_ok=True)

    def _take(self, key: tuple[int, int], data: bytes) -> bool:
        """Keep the good pieces. False if the frame is another file's."""
        total, number = key
        label = self._label_in(data)
        if label and not label.is_supported:
            self.warnings[_NEWER] = None
            return False
        if label and self.pieces is None:
            self._begin(label)
        if self.pieces is None:
            self._untried.add(key)
            return True
        if self._differs(total, label):
            self.warnings[_OTHER_FILE] = None
            return False
        for place, piece in self._layout.unpack(self.pieces.label, number, data):
            self.pieces.put(place, piece)
        if not self._has_gaps(key):
            self._sums.frames.pop(key, None)
        return True

    def _try_sum(self, key: tuple[int, int]) -> None:
        self._take(key, np.packbits(self.coding.decode(self._sums.get(key), key[1]).bits).tobytes())

    def _has_gaps(self, key: tuple[int, int]) -> bool:
        return not (
            self.pieces and self.pieces.holds(*self._layout.span(self.pieces.label, key[1]))
        )

    def _begin(self, label: Label) -> None:
        if self._target:
            self._target.check_free_for(label)
            if (path := self._target.partial_path(label)).exists():
                pieces, sums = read_partial(path, self._frame)
                if pieces.label == label:
                    self._resume(pieces, sums)
        self.pieces = self.pieces or Pieces(label)

    def _resume(self, pieces: Pieces, sums: SoftSums) -> None:
        self.pieces = pieces
        for key in sums.frames:
            self._sums.add(key, sums.get(key))


@dataclass(frozen=True, kw_only=True, repr=False)
class FileResult(Result):
    """The result of a recording that carries a file, or was meant to.

    ``bit_errors`` and ``ber`` are 0 if every frame found passed its CRC, and otherwise ``None``.
    ``snr_db``, ``raw_ber`` and ``ser`` are of the frames that passed.

    Attributes:
        bytes: The whole file's length. ``None`` if no frame told it, as is ``sha256``.
        complete: Every byte is there, and their SHA-256 is the sender's.
        missing: Ranges of bytes ``(start, stop)``, from 0 and without the byte at ``stop``.
        warnings: For an incomplete file, the first says what is missing.
    """

    bytes: int | None
    sha256: str | None
    complete: bool
    missing: tuple[tuple[int, int], ...]

    def check(self, *, max_ber: float | None = None, max_lost_frames: int | None = None) -> None:
        """Also raise ``LinkError`` if the file is incomplete."""
        if not self.complete:
            raise LinkError(self.warnings[0])
        super().check(max_ber=max_ber, max_lost_frames=max_lost_frames)


class FileScore:
    """A file's frames as a result. Every copy helps the file, and the figures count each once."""

    def __init__(self, bench: Bench, target: Target | None) -> None:
        self.reception, self._target = Reception(bench), target
        self._failed: set[int] = set()
        self.collector = Collector(bench.frame, target)
        self.has_frames = False

    def finish(self, test_frames: Result) -> FileResult:
        """Save the file. ``test_frames`` gives the figures if there was nothing else."""
        complete, pieces = self.collector.finish(), self.collector.pieces
        result = self._result() if self.has_frames else test_frames
        notes = list(self.collector.warnings)
        if not complete:
            notes.insert(0, self._why_incomplete(result))
        elif pieces and not self._target:
            notes.append(
                f"The recording holds a file of {pieces.label.length:,} bytes. --save keeps it."
            )
        if self.has_frames and test_frames.frames_found:
            notes.append("The recording holds test frames too, which do not count.")
        others = [w for w in result.warnings if complete or w not in notes[0]]
        return FileResult(
            **vars(replace(result, warnings=(*notes, *others))),
            bytes=pieces.label.length if pieces else None,
            sha256=pieces.label.sha256.hex() if pieces else None,
            complete=complete,
            missing=tuple(pieces.missing) if pieces else (),
        )

    def add(self, decoded: DecodedFrame) -> None:
        self.has_frames, number = True, decoded.header.number
        if not self.collector.add(decoded):
            return
        if number not in self.reception.numbers:
            self.reception.numbers.add(number)
            self.reception.note_frame(decoded)
            self._failed.add(number)
        if decoded.is_intact and number in self._failed:
            self._failed.remove(number)
            self.reception.compare(decoded, self.collector.coding.encode(decoded.bits, number))

    def _result(self) -> Result:
        sent = self.collector.n_frames or self.reception.announced or None
        errors = 0 if self.reception.numbers and not self._failed else None
        figures = self.reception.figures(sent, self.collector.coding.payload_bits, errors)
        return Result(**figures, frames_failed=len(self._failed), clipped_share=None)

    def _why_incomplete(self, result: Result) -> str:
        pieces, target, sentences = self.collector.pieces, self._target, []
        if not result.frames_found:
            sentences += [*self.collector.warnings, *result.warnings][:1]
        elif not self.has_frames:
            sentences.append("The recording holds test frames and no file: transmit had no --send.")
        elif pieces is None:
            sentences.append("The recording holds a file, but too damaged to tell which.")
            sentences.append(_MORE_LIGHT)
            sentences.append("Recordings add up if they are received with the same --save.")
        if pieces:
            missing = pieces.missing
            shown = ", ".join(f"{start}-{stop - 1}" for start, stop in missing[:_RANGES_SHOWN])
            more = f" and {len(missing) - _RANGES_SHOWN} more" * (len(missing) > _RANGES_SHOWN)
            sentences.append(
                f"The file is incomplete: {sum(stop - start for start, stop in missing):,} of "
                f"{pieces.label.length:,} bytes are missing ({shown}{more})."
            )
            sentences.append(
                f"The rest is kept in {target.partial_path(pieces.label)}. Receive another "
                "recording with the same --save to fill the gaps."
                if target
                else "Give --save to keep the rest, and another recording to fill the gaps."
            )
        if target and target.path.exists():
            sentences.append(f"{target.path} is as it was before.")
        return " ".join(sentences)
