"""What was played for each stored capture: rebuilt from the bench, or kept where it cannot be."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from calibration.record import Calibration
from drivers.base.errors import InputError
from drivers.files import sigmf
from drivers.lab.planning import OVERSAMPLING
from drivers.signals import Capture, Waveform
from testbed.bench.assemble import file_rate_hz
from testbed.bench.correction import correction_for
from testbed.bench.model import Bench
from testbed.bench.plugins import plugins_of
from testbed.link.acquire import known_burst, whole_drive
from testbed.link.own_waveform import OwnWaveform, waveform_of_bench
from testbed.link.pair import AlignedPair
from testbed.link.playback import aligned_pair
from testbed.store.captures import read_capture, write_recording
from testbed.store.schema import CaptureEntry

PLAYED_RATE = "played_rate_hz"  # Among a capture's read-back values.
_TEXT = "The LEDs' drive, one channel each: 0 is the bias, and 1 the modulation amplitude."
_CLIP_SLACK = 0.01  # Another version of NumPy may round a sample to the other side of the clip.


def can_be_rebuilt(bench: Bench) -> bool:
    """A correction is calculated, so another version may calculate another."""
    return not (_is_foreign(bench) or bench.waveform.calibration_file)


def _is_foreign(bench: Bench) -> bool:
    return bool(bench.play.waveform_file) or "frame.scheme" in plugins_of(bench)


def write_sent(
    folder: Path, first_frame: int, waveform: Waveform, markers: tuple[slice, ...] = ()
) -> None:
    drive = Capture(samples=waveform.samples, sample_rate_hz=waveform.sample_rate_hz)
    layout = {"span": waveform.span, "markers": [[each.start, each.stop] for each in markers]}
    write_recording(_path(folder, first_frame), drive, _TEXT, layout)


def sent_waveform(bench: Bench, folder: Path, entry: CaptureEntry) -> Waveform:
    """All that the backend was given, with any markers."""
    is_older = PLAYED_RATE not in entry.readback
    if _is_foreign(bench) or not (is_older or can_be_rebuilt(bench)):
        return _kept(folder, entry)[0]
    return _rebuilt(bench, folder, entry)


def stored_pair(bench: Bench, folder: Path, entry: CaptureEntry, capture: Capture) -> AlignedPair:
    if bench.play.waveform_file:
        own, (played, markers) = waveform_of_bench(bench), _kept(folder, entry)
        n_photodiodes = own.request(bench, None).n_photodiodes
        return aligned_pair(
            own, played, capture, n_photodiodes=n_photodiodes, loops=entry.loops, markers=markers
        )
    played = sent_waveform(bench, folder, entry)
    rate_hz, shape = played.sample_rate_hz, bench.waveform
    # A path may swallow the lead-in and the tail, whose filler also repeats.
    first, last = round(shape.lead_in_s * rate_hz), round(shape.tail_s * rate_hz)
    return aligned_pair(
        OwnWaveform(samples=played.samples.astype(float), sample_rate_hz=rate_hz),
        played,
        capture,
        n_photodiodes=bench.frame.n_photodiodes,
        loops=entry.loops,
        distinct=slice(first, played.samples.shape[1] - last),
    )


def _path(folder: Path, first_frame: int) -> Path:
    return folder / f"sent-{first_frame:07}{sigmf.META}"


def _kept(folder: Path, entry: CaptureEntry) -> tuple[Waveform, tuple[slice, ...]]:
    path = _path(folder, entry.first_frame)
    if not path.exists():
        cause = "store.captures was false" if entry.file is None else f"{path} is missing"
        raise InputError(
            f"The sent waveform is not there, since {cause}. A run folder cannot rebuild what a "
            "plug-in scheme or `play` sent, or a calibration corrected. Restore it from a copy, "
            "or measure again."
        )
    drive = read_capture(path)
    try:
        layout = json.loads(path.read_bytes())["global"]
        span = layout["vlc_testbed:span"]
        markers = tuple(slice(int(a), int(b)) for a, b in layout["vlc_testbed:markers"])
        span = None if span is None else (int(span[0]), int(span[1]))
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged. Restore it from a copy.") from error
    samples = drive.read(0, drive.shape[1])
    return Waveform(samples=samples, sample_rate_hz=drive.sample_rate_hz, span=span), markers


def _rebuilt(bench: Bench, folder: Path, entry: CaptureEntry) -> Waveform:
    """The counts of its samples, and of those that were clipped, show that it is the same."""
    numbers = range(entry.first_frame, entry.first_frame + entry.n_frames)
    burst = known_burst(bench, numbers, correction=correction_for(bench, is_linear=True))
    for rate_hz in _possible_rates_hz(bench, folder, entry):
        if bench.frame.n_leds * burst.n_samples(rate_hz) == entry.n_samples_sent:
            samples, n_clipped = whole_drive(burst, rate_hz)
            if math.isclose(n_clipped, entry.n_clipped, rel_tol=_CLIP_SLACK, abs_tol=1):
                return Waveform(samples=samples, sample_rate_hz=rate_hz)
    raise InputError(
        f"The waveform of point {folder.name} cannot be rebuilt: the folder does not tell the rate "
        "at which it was played, or this vlc-testbed shapes it otherwise. The captures and "
        "symbols still open. For a pair, measure again."
    )


def _possible_rates_hz(bench: Bench, folder: Path, entry: CaptureEntry) -> Iterator[float]:
    """Older folders do not state the rate. These are all that a built-in backend would choose."""
    stated = {key: hz for key, hz in entry.readback.items() if isinstance(hz, int | float)}
    if PLAYED_RATE in stated:
        yield stated[PLAYED_RATE]
        return
    yield from (factor * bench.frame.bandwidth_hz for factor in OVERSAMPLING)
    yield from filter(None, map(stated.get, ("led1_rate_hz", "output_rate_hz")))
    yield bench.sim.sample_rate_hz or file_rate_hz(bench)
    yield file_rate_hz(bench)
    with suppress(InputError):
        if bench.sim.calibration:
            yield Calibration.load(Path(bench.sim.calibration)).sample_rate_hz
        yield read_capture(folder / Path(entry.file or "").name).sample_rate_hz
