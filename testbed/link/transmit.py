"""The waveform, as chunks for a stream or as a file for anything to play."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from drivers.backend import check_sample_rate
from drivers.base.arrays import Bits, Samples
from drivers.base.errors import InputError
from drivers.base.progress import OnProgress
from drivers.files.formats import write_waveform
from drivers.lab.planning import declared_points
from drivers.safety.led import OperatingPoint
from testbed.bench.assemble import file_rate_hz, request_for
from testbed.bench.correction import correction_for
from testbed.bench.differences import correction_warnings
from testbed.bench.load import BenchSource, resolve
from testbed.bench.model import MAX_FRAMES, Bench, frames_on_air
from testbed.link.acquire import known_burst
from testbed.link.workers import one_thread
from testbed.phy.emulator import emulator_for
from testbed.phy.fec.packets import LEAST_PAYLOAD_BYTES, MAX_FILE_BYTES, Label, PacketLayout
from testbed.phy.framing import coding_for, scored_before
from testbed.phy.header import PayloadKind
from testbed.phy.papr import papr_db
from testbed.phy.transmitter import Burst


@dataclass(frozen=True, kw_only=True)
class Transmission:
    """What ``transmit`` wrote, or ``broadcast`` played.

    ``duration_s`` counts the lead-in and the tail too.

    Attributes:
        lowest, highest: Each channel's extreme samples, where ±1 is the swing.
        leds: Each LED's generator settings and worst case, as in a dry run. Empty if the bench
            lacks ``missing_keys``.
        bytes: Of the file that it carries. ``None`` for test frames.
    """

    duration_s: float
    sample_rate_hz: float
    channel_count: int
    frames_sent: int
    bits: int
    net_bit_rate: float
    clipped_share: float
    sample_count: int
    lowest: tuple[float, ...]
    highest: tuple[float, ...]
    leds: tuple[dict[str, str | float], ...]
    missing_keys: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    bytes: int | None = None
    papr_db: float | None = None


class Sending:
    """The bench's test frames or a file's, and the sums of what has been handed out.

    Args:
        repeats: Burst follows burst without end, with the least filler between them.
    """

    def __init__(self, bench: Bench, content: bytes | None = None, *, repeats: bool = False):
        self.bench, self.repeats, self._content = bench, repeats, content
        self.burst = self._burst_with(**({"tail_s": 0.0} if repeats else {}))
        self.duration_s, self.n_samples = 0.0, 0
        self._rate_hz, self._n_frames, self._n_clipped = 0.0, 0, 0
        self._lowest, self._highest, self._sums = np.zeros((3, bench.frame.n_leds))

    @property
    def share(self) -> float | None:
        """Of the whole, if there is an end."""
        if self.repeats or not self.n_samples:
            return None
        return self.n_samples / self.burst.n_samples(self._rate_hz)

    def chunks(self, rate_hz: float, size: int | None = None) -> Iterator[Samples]:
        self._rate_hz = rate_hz
        later = repeat(self._burst_with(lead_in_s=0.0, tail_s=0.0)) if self.repeats else ()
        for burst in chain([self.burst], later):
            n_before, start_s = self._n_frames, self.duration_s
            for drive, n_clipped in burst.drive(rate_hz, size):
                np.minimum(self._lowest, drive.min(axis=1), out=self._lowest)
                np.maximum(self._highest, drive.max(axis=1), out=self._highest)
                self._sums += drive.sum(axis=1, dtype=float)
                self._n_clipped += n_clipped
                self.n_samples += drive.shape[1]
                self.duration_s = self.n_samples / rate_hz
                n_whole = burst.frames_within(self.duration_s - start_s)
                if self.bench.reference and self._content is None:
                    n_whole = scored_before(n_whole, burst.n_frames)
                self._n_frames = n_before + n_whole
                yield drive

    def check_means(self, points: Sequence[OperatingPoint]) -> None:
        for point in points:
            point.check(float(self._sums[point.number - 1]) / self.n_samples)

    def transmission(
        self,
        points: Sequence[OperatingPoint],
        missing_keys: Sequence[str],
        warnings: tuple[str, ...],
    ) -> Transmission:
        frame, payload_bits = self.bench.frame, self.burst.payload_bits
        return Transmission(
            duration_s=self.duration_s,
            sample_rate_hz=self._rate_hz,
            channel_count=frame.n_leds,
            frames_sent=self._n_frames,
            bits=self._n_frames * payload_bits,
            net_bit_rate=payload_bits * frame.chip_rate_hz / frame.frame_chips,
            clipped_share=self._n_clipped / max(self.n_samples * frame.n_leds, 1),
            papr_db=papr_db(frame, correction_for(self.bench)),
            sample_count=self.n_samples,
            lowest=tuple(self._lowest.tolist()),
            highest=tuple(self._highest.tolist()),
            leds=tuple(point.report() for point in points),
            missing_keys=tuple(missing_keys),
            warnings=warnings,
            bytes=None if self._content is None else len(self._content),
        )

    def _burst_with(self, **filler_s: float) -> Burst:
        waveform = self.bench.waveform.model_copy(update=filler_s)
        bench = self.bench.model_copy(update={"waveform": waveform})
        if self._content is None:
            return known_burst(bench, range(frames_on_air(bench)))
        return file_burst(bench, self._content)


def transmit(
    bench: BenchSource,
    path: str | os.PathLike[str],
    *,
    frames: int | None = None,
    seed: int | None = None,
    progress: OnProgress | None = None,
    send: str | os.PathLike[str] | None = None,
    scheme: object = None,
    part: str | None = None,
) -> Transmission:
    """Write the known frames, or the file ``send``, as one burst with a channel for each LED.

    The name's ending chooses WAV, CSV, MAT, NPY, SigMF or one of GNU Radio's raw files. ``part``
    is as for ``receive``, and ``scheme`` as for ``run``.
    """
    bench = resolve(bench, frames=frames, seed=seed, scheme=scheme)
    frame, rate_hz = bench.frame, file_rate_hz(bench)
    check_sample_rate(rate_hz, frame.bandwidth_hz, "the file (waveform.sample_rate_hz)")
    sending = Sending(bench, read_to_send(send, frames, Path(path)))
    n_samples = sending.burst.n_samples(rate_hz)
    points, missing_keys = operating_points(bench)

    def chunks() -> Iterator[Samples]:
        for drive in sending.chunks(rate_hz):
            yield drive
            if progress:
                progress(sending.n_samples / n_samples)
        sending.check_means(points)  # Still inside the write, so that a refusal leaves no file.

    with one_thread():
        write_waveform(
            Path(path),
            chunks(),
            n_channels=frame.n_leds,
            n_samples=n_samples,
            sample_rate_hz=rate_hz,
            part=part,
        )
    return sending.transmission(points, missing_keys, correction_warnings(bench, None))


def operating_points(bench: Bench) -> tuple[list[OperatingPoint], list[str]]:
    """Each LED's checked operating point; or none, and the keys that the bench lacks for them."""
    points, missing = declared_points(bench.lab, request_for(bench))
    for point in points:
        point.check()
        point.warn_if_unterminated()
    return points, missing


def read_to_send(
    send: str | os.PathLike[str] | None, frames: int | None, out: Path | None = None
) -> bytes | None:
    if send is None:
        return None
    if frames is not None:
        raise InputError("The file to send decides how many frames there are. Leave --frames out.")
    path = Path(send)
    try:
        if out and out.exists() and out.samefile(path):
            raise InputError(f"The waveform would replace {path} itself. Give it another name.")
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a file to send.") from error
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} is past the limit of {MAX_FILE_BYTES:,} bytes. Send it in parts.")
    return content


def file_burst(bench: Bench, content: bytes) -> Burst:
    payload_bits = coding_for(bench.frame, PayloadKind.FILE).payload_bits
    layout, label = PacketLayout(payload_bits), Label.of(content)
    if layout.data_bytes < 1:
        raise InputError(
            f"A frame holds {payload_bits // 8} bytes, and a file needs {LEAST_PAYLOAD_BYTES}. "
            f"Raise {bench.frame.size_keys}."
        )
    total = layout.n_frames(label)
    if total > MAX_FRAMES:
        raise InputError(
            f"The file would take {total:,} frames, and the limit is {MAX_FRAMES:,}. "
            f"Raise {bench.frame.size_keys}."
        )

    def payload(number: int) -> Bits:
        return np.unpackbits(np.frombuffer(layout.pack(label, number, content), np.uint8))

    return Burst(
        bench.frame,
        bench.waveform,
        numbers=range(total),
        total=total,
        payload=payload,
        kind=PayloadKind.FILE,
        correction=correction_for(bench),
        emulator=emulator_for(bench.emulator, bench.frame),
    )
