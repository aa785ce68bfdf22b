"""All formats: a capture's content chooses its reader, a waveform's name its writer."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers.base.arrays import Real, Samples
from drivers.base.errors import InputError
from drivers.base.plugins import import_extra
from drivers.files import raw, sigmf
from drivers.files.array_readers import array_reader
from drivers.files.arrays import FORMAT_KEY, FORMAT_VERSION, array_recording
from drivers.files.atomic import check_free, replacing
from drivers.files.audio import (
    AUDIO_MARKS,
    FLAC_MARK,
    WAV_MARKS,
    after_tags,
    read_flac,
    read_wav,
    write_wav,
)
from drivers.files.csv.capture import read_text_capture
from drivers.files.mat import write_variables
from drivers.files.recording import Choices, Recording
from drivers.files.scope_binaries import scope_reader
from drivers.files.source import HEAD_BYTES, MAX_VALUES, encoding_of, looks_like, opened
from drivers.signals import Capture


def read_recording(path: Path, choices: Choices | None = None) -> Recording:
    """Open a capture file of any known format, whatever its name, or a raw one."""
    choices = choices or Choices()
    with opened(path) as source:
        head, start = source.head(), after_tags(source)
        untagged = source.bytes_at(start, min(source.size - start, HEAD_BYTES))
        if untagged.startswith(AUDIO_MARKS):
            head = untagged
        if raw.is_raw(path, choices.part) and not (_is_marked(head) or choices.variables):
            return raw.read_raw(source, choices)
        if choices.part is not None:
            raise InputError(
                f"--part is for GNU Radio's raw files, which have no header and no variables. "
                f"Leave it out for {path}."
            )
        if path.suffix != sigmf.DATA and (read_variables := array_reader(head)):
            return array_recording(path, read_variables(source), choices)
        if choices.variables:
            raise InputError(
                f"--variable is for MAT, NumPy and HDF5 files, and {path} is none. Use --channels."
            )
        if sigmf.is_pair(path, head):
            return sigmf.read_pair(path, choices)
        if head.startswith(WAV_MARKS):
            return Recording("WAV", read_wav(path, choices))
        if head.startswith(FLAC_MARK):
            return read_flac(source, choices)
        if sigmf.is_archive(head):
            return sigmf.read_archive(source, choices)
        if read_scope := scope_reader(head):
            return read_scope(source, choices)
    if encoding_of(head) and not re.match(rb"\s*<\?xml", head):
        return read_text_capture(path, choices)
    raise InputError(
        f"{path} is in no format that is read here: it looks like {looks_like(head[:12])}. "
        f"Export it as CSV, WAV or MAT. For a raw file of GNU Radio, give {raw.PART_ADVICE}."
    )


def _is_marked(head: bytes) -> bool:
    """Whether a file begins as one with a header does, or as text."""
    return bool(
        array_reader(head)
        or scope_reader(head)
        or head.startswith(AUDIO_MARKS)
        or sigmf.is_archive(head)
        or (b"\n" in head and encoding_of(head))
    )


@dataclass(frozen=True)
class _Stack:
    """One-channel records side by side, as long as the shortest."""

    channels: tuple[Capture, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.channels), min(channel.shape[1] for channel in self.channels)

    def read(self, start: int, stop: int) -> Samples:
        return np.concatenate([channel.read(start, stop) for channel in self.channels])


def open_captures(
    paths: Sequence[Path], n_channels: int, choices: Choices | None = None
) -> list[Capture]:
    """Open recordings of ``n_channels`` photodiodes.

    A file with that many channels or more is one capture. One-channel files group, in order,
    into captures of ``n_channels``.
    """
    if not paths:
        raise InputError("There is no recording to read. Name at least one file.")
    captures = []
    group: list[tuple[Path, Capture]] = []
    for path in paths:
        capture = read_recording(path, choices).capture
        if capture.shape[0] >= n_channels:
            if group:
                raise _incomplete(group, n_channels)
            captures.append(capture)
        elif capture.shape[0] == 1:
            group.append((path, capture))
            if len(group) == n_channels:
                captures.append(_stack(group))
                group = []
        else:
            raise InputError(
                f"{path} has {capture.shape[0]} channels, but frame.n_photodiodes is {n_channels}. "
                "Give one file with every channel or one file for each, or lower that key."
            )
    if group:
        raise _incomplete(group, n_channels)
    return captures


def _incomplete(group: list[tuple[Path, Capture]], n_channels: int) -> InputError:
    names = ", ".join(str(path) for path, _ in group)
    return InputError(
        f"Only {len(group)} channel(s) in {names}, but frame.n_photodiodes is {n_channels}. "
        f"Give one-channel files in groups of {n_channels}, or lower that key."
    )


def _stack(group: list[tuple[Path, Capture]]) -> Capture:
    first_path, first = group[0]
    for path, capture in group:
        if not math.isclose(capture.sample_rate_hz, first.sample_rate_hz, rel_tol=1e-6):
            raise InputError(
                f"{first_path} is at {first.sample_rate_hz:.12g} Hz and {path} at "
                f"{capture.sample_rate_hz:.12g} Hz, so they are not channels of one recording. "
                "Check the order of the files, or export them at one rate."
            )
    channels = tuple(capture for _, capture in group)
    spans = [np.ravel(channel.rails or (-np.inf, np.inf)) for channel in channels]
    known = any(channel.rails for channel in channels)
    rails = tuple((float(low), float(high)) for low, high in spans) if known else None
    return Capture(
        samples=_Stack(channels), sample_rate_hz=first.sample_rate_hz, unit=first.unit, rails=rails
    )


def write_waveform(
    path: Path,
    chunks: Iterable[Samples],
    *,
    n_channels: int,
    n_samples: int,
    sample_rate_hz: float,
    part: str | None = None,
) -> None:
    """Each chunk is ``(channel, sample)`` within ±1. ``part`` is as in ``Choices``."""
    writer = _WRITERS.get(path.suffix.lower())
    if writer is None and raw.is_raw(path, part):
        raw.write_raw(path, chunks, n_channels=n_channels, part=part)
        return
    if writer is None:
        raise InputError(
            f"The name {str(path)!r} does not say a format. End it in one of "
            f"{', '.join(_WRITERS)}; or, for GNU Radio, in .f32, or in .cfile with --part."
        )
    if part is not None:
        raise InputError(f"--part is for GNU Radio's raw files. Leave it out for {path}.")
    n_values = (n_channels + (writer is _write_csv)) * n_samples
    if writer is not write_wav and n_values > MAX_VALUES:
        raise InputError(
            f"The waveform has {n_values} values, and a {path.suffix} file is read back only up to "
            f"{MAX_VALUES}. Send fewer frames, lower the sample rate, or write a WAV file."
        )
    writer(path, chunks, n_channels=n_channels, n_samples=n_samples, sample_rate_hz=sample_rate_hz)


def _write_csv(
    path: Path, chunks: Iterable[Samples], *, n_channels: int, n_samples: int, sample_rate_hz: float
) -> None:
    """One row of headings and nothing else, since importers take no comments."""
    headings = ["Time (s)", *(f"LED {n + 1} (FS)" for n in range(n_channels))]
    row = "%.12e" + ",%.6f" * n_channels + "\r\n"
    with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(headings) + "\r\n")
        start = 0
        for chunk in chunks:
            times_s = (start + np.arange(chunk.shape[1])) / sample_rate_hz
            file.write(row * len(times_s) % tuple(np.vstack([times_s, chunk]).T.ravel().tolist()))
            start += len(times_s)


def _write_npy(
    path: Path, chunks: Iterable[Samples], *, n_channels: int, n_samples: int, sample_rate_hz: float
) -> None:
    """``numpy.load`` gives the samples. A second array after them holds the rate."""
    header = {"descr": "<f4", "fortran_order": False, "shape": (n_samples, n_channels)}
    fields = [("sample_rate_hz", "<f8"), (FORMAT_KEY, "<i4")]
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for chunk in chunks:
            file.write(chunk.T.astype("<f4").tobytes())
        np.save(file, np.array((sample_rate_hz, FORMAT_VERSION), fields), allow_pickle=False)


def _write_mat(
    path: Path, chunks: Iterable[Samples], *, n_channels: int, n_samples: int, sample_rate_hz: float
) -> None:
    numbers = {"Fs": sample_rate_hz, FORMAT_KEY: FORMAT_VERSION}
    variables = {name: np.array(value, float) for name, value in numbers.items()}
    with replacing(path) as scratch, scratch.open("wb") as file:
        write_variables(file, {"samples": np.hstack(list(chunks)).T, **variables})


_WRITERS: dict[str, Callable[..., None]] = {
    ".wav": write_wav,
    ".csv": _write_csv,
    ".mat": _write_mat,
    ".npy": _write_npy,
    sigmf.ARCHIVE: sigmf.write_sigmf,
    sigmf.META: sigmf.write_sigmf,
    sigmf.DATA: sigmf.write_sigmf,
}


def check_arrays_path(path: Path, *, force: bool) -> None:
    """Refuse, before anything is measured, what ``write_arrays`` could not write."""
    if path.suffix.lower() not in (".npz", ".mat", ".h5", ".hdf5"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .npz, .mat or .h5.")
    check_free(path, force=force)
    if path.suffix.lower() in (".h5", ".hdf5"):
        import_extra("h5py", "files")


def write_arrays(path: Path, values: Mapping[str, Real | float | str]) -> None:
    """Named arrays, numbers and texts, in the format that the name's ending says."""
    plain = {k: v if isinstance(v, str) else np.asarray(v, float) for k, v in values.items()}
    with replacing(path) as scratch, scratch.open("w+b") as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **plain)  # type: ignore[arg-type]
        elif path.suffix.lower() == ".mat":
            write_variables(file, plain)
        else:
            with import_extra("h5py", "files").File(file, "w") as root:
                root.update(plain)
