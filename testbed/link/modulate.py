"""Bits to symbols, chips and the LEDs' drive, as arrays."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from drivers.backend import check_sample_rate
from drivers.base.arrays import Bits, Complex, Real, Samples
from drivers.base.errors import InputError
from testbed.bench.assemble import file_rate_hz
from testbed.bench.load import BenchSource, resolve
from testbed.bench.model import frames_on_air
from testbed.link.acquire import known_burst, whole_drive
from testbed.link.workers import one_thread
from testbed.phy.framing import coding_for
from testbed.phy.sequences import known_bits

_MOST_SAMPLES = 1 << 26  # For all LEDs together.


@dataclass(frozen=True, kw_only=True, eq=False)
class Modulated:
    """One burst at each step of the transmitter. A frame's index is its number on the air.

    Attributes:
        bits: The payload, before any code: ``(frame, bit)``.
        symbols: The data, of unit power: ``(frame, led, symbol)``.
        chips: The scheme's output with its pilots and prefixes: ``(frame, led, chip)``.
        samples: The drive, ``(led, sample)`` within ±1 and 0 at the bias: those chips with the
            sync fields, lead-in and tail, shaped and clipped.
        clipped_share: Of those samples.
    """

    bits: Bits
    symbols: Complex
    chips: Real
    samples: Samples
    sample_rate_hz: float
    clipped_share: float

    def __repr__(self) -> str:
        names = ("bits", "symbols", "chips", "samples")
        return f"<Modulated: {', '.join(f'{n} {getattr(self, n).shape}' for n in names)}>"


def modulate(
    bench: BenchSource,
    bits: ArrayLike | None = None,
    *,
    frames: int | None = None,
    seed: int | None = None,
) -> Modulated:
    """What ``transmit`` would write, at ``waveform.sample_rate_hz``, with the steps before it.

    Args:
        bits: Your own zeros and ones, for whole frames of ``bench.frame.payload_bits``: in one row,
            or a row for each frame. Without them, the test bits of ``frames`` and ``seed``.
    """
    bench = resolve(bench, frames=frames, seed=seed)
    frame, own = bench.frame, None
    if bits is not None:
        if frames is not None or seed is not None:
            raise InputError("frames and seed choose test bits. Leave them out with your own bits.")
        own = _in_frames(bits, frame.payload_bits)
        bench = resolve(bench, frames=len(own), reference=False)
    numbers, rate_hz = range(frames_on_air(bench)), file_rate_hz(bench)
    check_sample_rate(rate_hz, frame.bandwidth_hz, "waveform.sample_rate_hz")
    burst = known_burst(bench, numbers, None if own is None else own.__getitem__)
    if (size := frame.n_leds * burst.n_samples(rate_hz)) > _MOST_SAMPLES:
        raise InputError(
            f"{len(numbers):,} frames make {size:,} samples, and modulate holds at most "
            f"{_MOST_SAMPLES:,}. Modulate fewer at a time, or use run or transmit, which stream."
        )
    if own is None:
        own = np.array([known_bits(bench.seed, number, frame.payload_bits) for number in numbers])
    with one_thread():
        coding, modem = coding_for(frame), frame.modem
        symbols = np.array([modem.symbols_of(coding.encode(own[n], n)) for n in numbers])
        chips = np.array([modem.modulate(each) for each in symbols])
        samples, n_clipped = whole_drive(burst, rate_hz)
    return Modulated(
        bits=own,
        symbols=symbols,
        chips=chips,
        samples=samples,
        sample_rate_hz=rate_hz,
        clipped_share=n_clipped / size,
    )


def _in_frames(bits: ArrayLike, n_bits: int) -> Bits:
    try:
        array = np.asarray(bits)
    except ValueError as error:
        raise InputError(f"Give each frame's row {n_bits:,} bits, or all in one row.") from error
    if array.dtype.kind not in "biuf" or not np.all((array == 0) | (array == 1)):
        raise InputError(
            "bits must be an array of 0 and 1. For bytes, give "
            "np.unpackbits(np.frombuffer(data, np.uint8))."
        )
    if array.squeeze().ndim > 1 and array.shape[1:] != (n_bits,):
        raise InputError(f"bits has the shape {array.shape}. Give one row, or (frame, {n_bits}).")
    if not array.size or array.size % n_bits:
        raise InputError(
            f"A frame takes {n_bits:,} bits (bench.frame.payload_bits), and {array.size:,} do not "
            f"fill whole frames. Add {n_bits - array.size % n_bits:,} more, best random ones."
        )
    return array.astype(np.uint8).reshape(-1, n_bits)
