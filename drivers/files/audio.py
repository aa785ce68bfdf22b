"""WAV, read by window and written as a stream, and FLAC.

soundfile reads only FLAC. In a WAV file, libsndfile takes one that was cut short for a whole one,
stops where an unfinished header says, and believes a damaged channel count.
"""

import io
import logging
import math
import re
import struct
import wave
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from drivers.base.arrays import Samples
from drivers.base.errors import BackendError, InputError
from drivers.files.atomic import replacing
from drivers.files.recording import (
    Choices,
    Interleaved,
    RawChannel,
    Recording,
    pcm_rails,
    recording_of,
)
from drivers.files.source import (
    HEAD_BYTES,
    SECTOR_BYTES,
    SourceFile,
    check_count,
    looks_like,
    opened,
)
from drivers.files.spool import spooled
from drivers.signals import MAX_CHANNELS, Capture

WAV_MARKS = (b"RIFF", b"RIFX", b"RF64", b"BW64")
FLAC_MARK = b"fLaC"
AUDIO_MARKS = (*WAV_MARKS, FLAC_MARK)
MAX_DATA_BYTES = 2**32 - 1 - 36  # RIFF's 32-bit size also counts 36 bytes of header.

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE  # Format tags.
_WIDTHS = {_PCM: (1, 2, 3, 4), _FLOAT: (4, 8)}  # Bytes a sample.
# Sizes that GStreamer, sox, arecord and ffmpeg write while they do not know the length.
_PLACEHOLDERS = (0x7FFF0000, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF, 2**63 - 1, 2**64 - 1)
_MOST_CHUNKS = 1000  # Ends the walk through a header of zeros, where every chunk is empty.
_MOST_ALIKE = 4  # Chunks of one name within a sector. With more, it is a signal's pattern.
_PADDING = re.compile(rb"(?s)\0+|\r?\n|(.)\1{15,}")  # What a copy or a disk adds to a file.
_TAIL_BYTES = 1 << 20  # Searched for closing chunks and tags, which may hold a picture.
_CHUNK = re.compile(rb"(?s)[A-Za-z_](?=([\w ]{3})(...\0)(?!WAVE))")  # A further file is none.
_USUAL = re.compile(rb"LIST|id3 |ID3 |cue |bext|iXML|smpl|_PMX|JUNK|junk|PAD |fact|PEAK|afsp")
_FILE_STARTS = (  # Each opens with plain letters, which are found quickly.
    re.compile(rb"(?s)WAVE(?<=(?:%b)....WAVE)" % b"|".join(WAV_MARKS)),
    re.compile(rb"fLaC[\0\x80]\0\0\x22"),
)
_START_BYTES = 12
# A recorder that cannot seek may write its header once more, behind the samples.
_LAST_HEADER = re.compile(rb"(?s)RIFF....WAVEfmt .{20,100}data....\Z")
_ID3V1 = re.compile(rb"(?s)TAG.{125}\Z")
_ID3 = re.compile(rb"(?s)ID3[\x02-\x04]\x00(.)([\x00-\x7f]{4})")  # Flags, and 7-bit digits.
_EXPORT = "Record or export it again as a PCM or float WAV."

_MOST_MISSING = 0.01  # Of the length: a recorder's last buffer. With more, a copy was cut short.
_FLAC_COUNT = slice(18, 26)  # The header's bytes whose last 36 bits count the samples.
_FEWEST_READ = 1024  # FLAC samples at a time.

_log = logging.getLogger(__name__)


class _Format(NamedTuple):
    """What a WAV file's ``fmt`` chunk says."""

    encoding: str
    n_channels: int
    frame_bytes: int
    sample_rate_hz: float
    rails: tuple[float, float] | None


def _tag_bytes(tag: re.Match[bytes]) -> int:
    around = 20 if tag[1][0] & 0x10 else 10  # The header, and perhaps a footer.
    return around + sum(byte << 7 * place for place, byte in enumerate(reversed(tag[2])))


def after_tags(source: SourceFile) -> int:
    """Where a recording begins, behind the ID3 tags that a tagging program has put before it."""
    start = 0
    for _ in range(_MOST_CHUNKS):
        source.file.seek(start)
        if not (tag := _ID3.match(source.file.read(10))):
            break
        start += _tag_bytes(tag)
        source.check_holds(start, 0)
        source.file.seek(start)
        padded = source.file.read(HEAD_BYTES)  # Some leave their padding out of the size.
        start += len(padded) - len(padded.lstrip(b"\0"))
    return start


def read_wav(path: Path, choices: Choices | None = None) -> Capture:
    """Open a WAV file, whatever its name. The samples stay on disk until they are read."""
    choices = choices or Choices()
    with opened(path) as source:
        file = source.file
        file.seek(after_tags(source))
        form, claimed = _find_samples(file, path)
        offset = file.tell()
        n_samples = _data_bytes(file, path, claimed, form.frame_bytes) // form.frame_bytes
    if not n_samples:
        raise InputError(f"{path} holds no samples. Check the recorder's input and record again.")
    kept, rate_hz = choices.pick(path, form.n_channels), choices.rate(path, form.sample_rate_hz)
    samples = Interleaved(path.absolute(), offset, form.encoding, form.n_channels, n_samples, kept)
    return Capture(samples=samples, sample_rate_hz=rate_hz, rails=form.rails)


def _damaged(path: Path, fault: str) -> InputError:
    return InputError(f"{path} has a damaged WAV header: {fault}. {_EXPORT}")


def _find_samples(file: BinaryIO, path: Path) -> tuple[_Format, int]:
    """Move to the first sample; return the format and the bytes that the header claims."""
    head = file.read(12)
    if head[:4] not in WAV_MARKS or not b"WAVE".startswith(head[8:]):
        raise InputError(f"{path} is not a WAV file: it looks like {looks_like(head)}. {_EXPORT}")
    order = ">" if head.startswith(b"RIFX") else "<"
    form, long_size = None, None
    for _ in range(_MOST_CHUNKS):
        if len(label := file.read(8)) < 8:
            raise InputError(f"{path} is cut short or damaged before its first sample. {_EXPORT}")
        name, size = struct.unpack(f"{order}4sI", label)
        if name == b"data":
            if form is None:
                raise _damaged(path, "no format stands before the samples")
            return form, size if long_size is None or 0 < size < 0xFFFFFFFF else long_size
        body = file.read(min(size, 40))
        if name == b"fmt " and len(body) == min(size, 40):
            form = _parse_format(body, order, path)
        elif name == b"auxi":
            _log.warning("%s comes from a radio program. Its channels may be I and Q.", path)
        elif name == b"ds64":
            long_size = int.from_bytes(body[8:16], "little")
        file.seek(size - len(body), io.SEEK_CUR)
        if size % 2 and file.read(1).isalpha():  # Some writers leave out the pad byte.
            file.seek(-1, io.SEEK_CUR)
    raise _damaged(path, "it leads to no samples")


def _parse_format(body: bytes, order: str, path: Path) -> _Format:
    if len(body) < 16:
        raise _damaged(path, "its format is incomplete")
    tag, n_channels, rate_hz, byte_rate, frame_bytes, bits = struct.unpack_from(
        f"{order}HHIIHH", body
    )
    width = math.ceil(bits / 8)
    if tag == _EXTENSIBLE and len(body) == 40:
        valid_bits, _, tag = struct.unpack_from(f"{order}HIH", body, 18)
        bits = valid_bits if 8 <= valid_bits < bits else bits
    if tag not in _WIDTHS:
        raise InputError(f"{path} is a compressed or unknown WAV (format {tag:#06x}). {_EXPORT}")
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise _damaged(path, f"it claims {n_channels} channels, and 1 to {MAX_CHANNELS} are read")
    if width not in _WIDTHS[tag] or frame_bytes != n_channels * width:
        raise _damaged(path, f"it claims {n_channels} x {bits} bits in {frame_bytes} bytes")
    # Careless writers leave the channels or the width out of the byte rate, or all of it.
    likely = {rate_hz * factor for factor in (frame_bytes, width, n_channels, 0)}
    if not rate_hz or byte_rate not in likely:
        raise _damaged(path, f"it claims {rate_hz} samples but {byte_rate} bytes a second")
    kind = "f" if tag == _FLOAT else "u" if width == 1 else "i"
    rails = pcm_rails(bits) if tag == _PCM else None
    return _Format(f"{order}{kind}{width}", n_channels, frame_bytes, float(rate_hz), rails)


def _data_bytes(file: BinaryIO, path: Path, claimed: int, frame_bytes: int) -> int:
    """How many bytes from the file's position on are samples."""
    offset = file.tell()
    end = _before_metadata(file, offset, claimed)
    present, to_end = end - offset, file.seek(0, io.SEEK_END) - offset - claimed
    if claimed == present:
        return claimed
    file.seek(min(offset + claimed, end))
    after = file.read(SECTOR_BYTES)
    ends_in_metadata = 0 < claimed < present and any(
        _is_metadata(label, to_end) for label in (after, after[claimed % 2 :])
    )
    if _holds_file(file, offset + claimed * ends_in_metadata, end):
        raise InputError(f"{path} holds several sound files end to end. Give them one by one.")
    if ends_in_metadata:
        return claimed
    file.seek(end - 2)
    before, last = file.read(2)
    is_padded = not present % 2 and not last
    if frame_bytes == 1 and present and is_padded and (before or present == claimed + 1):
        present -= 1  # The pad byte after an odd length. Several zeros are a signal that clips.
    slack = frame_bytes + offset  # Some writers take the header off their placeholder.
    if not claimed or any(0 <= size - claimed <= slack for size in _PLACEHOLDERS):
        return present
    spare = present - claimed
    if 0 < spare <= SECTOR_BYTES and _PADDING.fullmatch(after[:spare]):
        if spare >= frame_bytes:
            _log.warning(
                "%s goes on for %d bytes past the end that its header gives. They are taken for "
                "padding, and not read.",
                *(path, spare),
            )
        return claimed
    # Some recorders count the header among the samples.
    _check_length(path, *(size // frame_bytes for size in (claimed, present, offset + 8)))
    return present


def _holds_file(file: BinaryIO, start: int, end: int) -> bool:
    """Whether another sound file begins between two places."""
    for place in range(start, end, _TAIL_BYTES):
        file.seek(place)
        block = file.read(min(_TAIL_BYTES + _START_BYTES, end - place))
        if any(pattern.search(block) for pattern in _FILE_STARTS):
            return True
    return False


def _before_metadata(file: BinaryIO, offset: int, claimed: int = 0) -> int:
    """Where the closing chunks and tags begin, which a wrong length would make samples of.

    A chunk's size leads to the file's end, or to another that does. A tone or a keyed signal often
    spells one, so an unusual name counts only if it stands once, and not against a right header.
    """
    start = file.seek(max(file.seek(0, io.SEEK_END) - _TAIL_BYTES, offset))
    tail = file.read()
    spans = [found.span() for last in (_ID3V1, _LAST_HEADER) for found in last.finditer(tail)]
    spans += [(tag.start(), tag.start() + _tag_bytes(tag)) for tag in _ID3.finditer(tail)]
    counts = Counter(chunk[0] + chunk[1] for chunk in _CHUNK.finditer(tail))
    for chunk in _CHUNK.finditer(tail):
        name, size = chunk[0] + chunk[1], int.from_bytes(chunk[2], "little")
        if _USUAL.match(name) or (size and counts[name] == 1):  # Silence spells a size of 0.
            spans += [(chunk.start(), chunk.start() + 8 + size + pad) for pad in (0, size % 2)]
    bounds, stated = {len(tail)}, {offset + claimed + pad - start for pad in (0, claimed % 2)}
    for first, stop in sorted(spans, reverse=True):
        if stop in bounds and (_USUAL.match(tail, first) or bounds.isdisjoint(stated)):
            bounds.add(first)
    return start + min(bounds)


def _check_length(path: Path, claimed: int, held: int, slack: int) -> None:
    """In samples. A header that is a little wrong costs a warning.

    Half a copy, read as if whole, would be scored as a link that loses frames.
    """
    if claimed - held > max(slack, _MOST_MISSING * claimed):
        raise InputError(
            f"{path} is cut short: its header claims {claimed} samples, but it holds {held}. "
            "If it is a copy, copy it again. If the recorder was cut off, save what is there as a "
            "new file, as in `sox cut.wav whole.wav`, and give that."
        )
    if claimed != held:
        _log.warning(
            "The header of %s claims %d samples, but it holds %d. Those are read.",
            *(path, claimed, held),
        )


def _is_metadata(label: bytes, spare: int) -> bool:
    if _ID3.match(label):
        return True
    size = min(int.from_bytes(label[4:8], "little"), int.from_bytes(label[4:8], "big"))
    is_name = re.match(rb"\w{3}[\w ]", label) and label.count(label[:4]) <= _MOST_ALIKE
    return bool(is_name or _USUAL.match(label)) and size + 8 <= spare


def check_wav_fits(*, n_channels: int, n_samples: int, sample_rate_hz: float) -> None:
    """Refuse what a 16-bit WAV file cannot hold."""
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise InputError(f"A WAV file takes 1 to {MAX_CHANNELS} channels, not {n_channels}.")
    highest_hz = (2**32 - 1) // (2 * n_channels)
    if not 1 <= sample_rate_hz <= highest_hz:
        raise InputError(
            f"A WAV file of {n_channels} channel(s) holds rates from 1 to {highest_hz} Hz, not "
            f"{sample_rate_hz:.12g} Hz. Choose a sample rate in that range."
        )
    if not math.isclose(sample_rate_hz, round(sample_rate_hz), rel_tol=1e-12):
        raise InputError(
            f"A WAV file's rate is a whole number, and {sample_rate_hz:.13g} Hz is not. "
            "Choose a whole sample rate."
        )
    if 2 * n_channels * n_samples > MAX_DATA_BYTES:
        raise InputError(
            f"The waveform takes {2 * n_channels * n_samples / 2**30:.3g} GB, and a WAV file holds "
            "4 GB. Send fewer frames or lower the sample rate."
        )


def write_wav(
    path: Path, chunks: Iterable[Samples], *, n_channels: int, n_samples: int, sample_rate_hz: float
) -> None:
    """Write 16-bit PCM, whole or not at all. Each chunk is ``(channel, sample)`` within ±1."""
    check_wav_fits(n_channels=n_channels, n_samples=n_samples, sample_rate_hz=sample_rate_hz)
    # Not soundfile, which would call a full disk only a "System error".
    with replacing(path) as scratch, scratch.open("wb") as file, wave.open(file, "wb") as wav:
        wav.setparams((n_channels, 2, round(sample_rate_hz), n_samples, "NONE", ""))
        written = 0
        for chunk in chunks:
            if chunk.ndim != 2 or len(chunk) != n_channels or not np.all(np.abs(chunk) <= 1):
                raise ValueError(f"need ({n_channels}, sample) within ±1, got shape {chunk.shape}")
            wav.writeframesraw(np.minimum(np.rint(chunk.T * 32768), 32767).astype("i2").tobytes())
            written += chunk.shape[1]
        if written != n_samples:
            raise ValueError(f"the chunks hold {written} samples, but {n_samples=}")


class _WithoutLength(io.FileIO):
    """The FLAC stream from ``start`` to ``end``.

    libsndfile stops where its header says, so it is told that the length is unknown.
    """

    def __init__(self, path: Path, start: int, end: int, count_field: bytes) -> None:
        super().__init__(path)
        self._start, self.size, self._count_field = start, end - start, count_field
        self.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = (0, self.tell(), self.size)[whence]
        return super().seek(self._start + origin + offset) - self._start

    def tell(self) -> int:
        return super().tell() - self._start

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(memoryview(buffer)[: max(self.size - start, 0)]) or 0
        for place, byte in enumerate(self._count_field, _FLAC_COUNT.start - start):
            if 0 <= place < count:
                memoryview(buffer)[place] = byte
        return count


def read_flac(source: SourceFile, choices: Choices) -> Recording:
    try:
        import soundfile
    except OSError as error:
        raise BackendError(
            "FLAC needs libsndfile. On Debian or Ubuntu: sudo apt install libsndfile1"
        ) from error

    class Unseekable(soundfile.SoundFile):  # type: ignore[misc]
        """soundfile seeks after each read, which fails at the end of an unknown length."""

        def seekable(self) -> bool:
            return False

    start = after_tags(source)
    block_samples, packed = source.fields(start, ">10xH6xQ")
    claimed, rails = packed & (2**36 - 1), pcm_rails((packed >> 36 & 31) + 1)
    end = _before_metadata(source.file, start)
    stream = _WithoutLength(source.path, start, end, (packed - claimed).to_bytes(8))
    n_samples, step = 0, max(block_samples, _FEWEST_READ)

    def step_at(done: int) -> int:
        """A read that fails is lost, so each takes one block, and one ends at the claimed end."""
        return int(min(step, claimed - done) if claimed > done else step)

    def blocks(file: Any) -> Iterator[Samples]:
        nonlocal n_samples
        try:
            while len(block := file.read(step_at(n_samples), "float32", always_2d=True)):
                n_samples += len(block)
                check_count(source.path, n_samples * file.channels)
                yield block
        except soundfile.SoundFileError:
            if 0 < claimed == n_samples:
                _log.warning("%s goes on past its FLAC stream; the rest is not read.", source.path)
                return
            # A recorder that was stopped leaves half a block.
            if not n_samples or stream.tell() < stream.size:
                raise
            if not claimed:
                _log.warning(
                    "%s breaks off after %d samples. Those are read.", source.path, n_samples
                )

    try:
        with stream, Unseekable(stream) as file:
            rate_hz = file.samplerate
            rows = spooled(blocks(file), np.float32).reshape(-1, file.channels)
    except soundfile.SoundFileError as error:
        raise source.damaged("its FLAC stream is cut short or corrupt") from error
    if not n_samples:
        raise source.damaged("its FLAC stream is cut short before its first sample")
    _check_length(source.path, claimed or n_samples, n_samples, slack=0)
    traces = [RawChannel("", column) for column in rows.T]
    return recording_of(source.path, "FLAC", traces, rate_hz, choices, unit="FS", rails=rails)
