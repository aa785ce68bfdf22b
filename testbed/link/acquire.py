"""Step one: send a run as self-contained bursts, and yield what was recorded."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from drivers.backend import Backend, Plan, check_sample_rate
from drivers.base.arrays import Bits, Complex, Integers, Samples
from drivers.base.errors import InputError
from drivers.base.units import format_quantity
from drivers.signals import Capture, Waveform
from testbed.bench.assemble import shortest_burst
from testbed.bench.correction import correction_for
from testbed.bench.differences import correction_warnings
from testbed.bench.load import load_bench, with_files
from testbed.bench.model import Bench, frames_on_air
from testbed.phy.drive import Correction
from testbed.phy.emulator import emulator_for
from testbed.phy.framing import FEWEST_REFERENCES, coding_for, is_reference
from testbed.phy.schemes.naming import SchemeName
from testbed.phy.sequences import known_bits
from testbed.phy.transmitter import Burst, burst_chips

# A burst stays within both unless one frame is longer, so memory is flat and progress shows.
_BURST_SAMPLES = 1 << 21  # For all channels together.
_BURST_S = 30.0
_COARSEST_SIZE_STEP = 4  # ACO-OFDM's block is a multiple of this.
_FIRST_FRAMES = 4  # Fewer would show too little spread for an interval.


@dataclass(frozen=True, kw_only=True, eq=False)
class Acquired:
    """One burst's capture, and what the sender knows about it. Only the capture is decoded."""

    capture: Capture
    numbers: range
    noise_seed: int
    n_samples: int
    n_clipped: int
    loops: bool
    warnings: tuple[str, ...] = ()
    waveform: Waveform | None = None


def known_burst(
    bench: Bench,
    numbers: range,
    payload: Callable[[int], Bits] | None = None,
    correction: Correction | None = None,
) -> Burst:
    """Those of the bench's test frames that have these numbers, or such frames of other bits."""
    payload = payload or partial(known_bits, bench.seed, n_bits=bench.frame.payload_bits)
    return Burst(
        bench.frame,
        bench.waveform,
        numbers=numbers,
        total=frames_on_air(bench),
        payload=payload,
        correction=correction or correction_for(bench),
        emulator=emulator_for(bench.emulator, bench.frame),
    )


def whole_drive(burst: Burst, rate_hz: float) -> tuple[Samples, int]:
    """``(led, sample)`` in one piece, and how many of those samples were clipped."""
    chunks, clipped = zip(*burst.drive(rate_hz), strict=True)
    return np.hstack(chunks), sum(clipped)


def sent_symbols(bench: Bench, number: int) -> Complex:
    """Of one of the bench's test frames: ``(led, symbol)``."""
    payload = known_bits(bench.seed, number, bench.frame.payload_bits)
    return bench.frame.modem.symbols_of(coding_for(bench.frame).encode(payload, number))


def sent_frames(bench: Bench, numbers: Integers) -> NDArray[np.complex64]:
    """``sent_symbols`` of each of these, as ``(*numbers.shape, led, symbol)``."""
    sent = np.array([sent_symbols(bench, int(n)) for n in np.ravel(numbers)], np.complex64)
    return sent.reshape(*np.shape(numbers), *sent.shape[1:])


def acquire(
    bench: Bench, backend: Backend, plan: Plan, *, repeat: int = 0, growing: bool = False
) -> Iterator[Acquired]:
    """Exchange the bench's frames with an open backend.

    Args:
        repeat: Each repeat meets other simulated noise.
        growing: Begin with a short burst and double it, for a caller that may stop early.
    """
    warnings = correction_warnings(bench, plan)
    for numbers in burst_numbers(bench, plan, growing=growing):
        samples, n_clipped = whole_drive(known_burst(bench, numbers), plan.sample_rate_hz)
        waveform = Waveform(samples=samples, sample_rate_hz=plan.sample_rate_hz)
        seed = noise_seed_for(bench, numbers.start, repeat)
        yield Acquired(
            capture=backend.exchange(plan, waveform, seed=seed),
            numbers=numbers,
            noise_seed=seed,
            n_samples=waveform.samples.size,
            n_clipped=n_clipped,
            loops=plan.loops,
            warnings=warnings,
            waveform=waveform,
        )


def burst_numbers(bench: Bench, plan: Plan, *, growing: bool = False) -> Iterator[range]:
    """With a reference, a burst begins and ends on one. Two bursts may then share a frame."""
    longest, total, first = frames_per_burst(bench, plan), frames_on_air(bench), 0
    opening = 2 * FEWEST_REFERENCES - 1 if bench.reference else _FIRST_FRAMES
    while first < total:
        stop = min(first + (min(longest, max(first, opening)) if growing else longest), total)
        if bench.reference:
            # One frame alone gives no clock, so it would be no reference.
            first -= not is_reference(first, total) or first == total - 1
            stop = min(stop, first + longest)
            stop -= not is_reference(stop - 1, total)
        yield range(first, stop)
        first = stop


def frames_per_burst(bench: Bench, plan: Plan) -> int:
    """Raises ``InputError`` if the plan is too slow or too short for the bench's frame."""
    frame = bench.frame
    check_sample_rate(plan.sample_rate_hz, frame.bandwidth_hz, "the backend")
    samples_per_chip = plan.sample_rate_hz / frame.chip_rate_hz

    def frames_within(n_samples: float) -> int:
        room = math.floor(n_samples / samples_per_chip) - burst_chips(frame, bench.waveform, 0)
        return room // frame.frame_chips

    if frames_within(plan.max_samples) < shortest_burst(bench):
        between = "two references, " * bench.reference
        raise InputError(
            f"One frame with {between}its lead-in and tail lasts "
            f"{format_quantity(plan.request.min_duration_s, 's')}, but the backend plays at most "
            f"{format_quantity(plan.max_samples / plan.sample_rate_hz, 's')}. "
            + _shorter_frame(bench, plan.max_samples / samples_per_chip)
        )
    n_channels = max(frame.n_leds, frame.n_photodiodes)
    wanted = min(_BURST_SAMPLES / n_channels, _BURST_S * plan.sample_rate_hz, plan.max_samples)
    return max(frames_within(wanted), shortest_burst(bench))


def _shorter_frame(bench: Bench, room_chips: float) -> str:
    frame = bench.frame
    frame_chips = (int(room_chips) - burst_chips(frame, bench.waveform, 0)) // shortest_burst(bench)
    payload_chips = frame_chips - frame.sync_chips
    largest = {
        "frame.n_doppler": payload_chips // (frame.prefix_chips + frame.n_delay) // 2 * 2,
        "frame.n_delay": payload_chips // frame.n_doppler - frame.prefix_chips,
    }
    for key, most in largest.items():
        for value in range(most, most - _COARSEST_SIZE_STEP, -1):
            with suppress(InputError):  # Each scheme has its own rules, and may ignore the key.
                if load_bench(bench, {key: value}).frame.frame_chips <= frame_chips:
                    return f"--set {key}={value} would work."
    return f"Lower {frame.size_keys}, or waveform.lead_in_s or waveform.tail_s."


def noise_seed_for(bench: Bench, first_frame: int, repeat: int) -> int:
    """From the seed, the settings that shape the capture, and the burst.

    The receiver's settings stay out, so that two estimators meet the same noise. Defaults stay out,
    so that a key added later changes nothing, and so do the names of files, which may lie anywhere.
    """
    unnamed = bench.waveform.model_copy(update={"calibration_file": None})
    bench = bench.model_copy(update={"waveform": unnamed})
    shaping = bench.model_dump(
        include={"frame", "waveform", "emulator", "drive", "sim"}, exclude_defaults=True
    )
    if isinstance(bench.frame.scheme, SchemeName):
        shaping["frame"]["scheme"] = bench.frame.modem.fingerprint
    parts = [bench.seed, first_frame, with_files(shaping, lambda _: "")]
    text = json.dumps([*parts, repeat] if repeat else parts, sort_keys=True)
    return int.from_bytes(hashlib.shake_256(text.encode()).digest(8)) >> 1
