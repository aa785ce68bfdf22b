"""LeCroy's waveform descriptor, which opens a TRC file and answers ``WF? DESC``."""

import struct
from dataclasses import dataclass
from typing import Self

WAVEDESC_BYTES = 346


@dataclass(frozen=True, kw_only=True)
class Wavedesc:
    """The fields of the template LECROY_2_3 that we use. ``volts = code * gain - offset``.

    Attributes:
        dtype: Of a code, with its byte order.
        block_bytes: The lengths of all that comes before the codes, this descriptor first.
        valid: The points that hold data.
        is_whole: No point was left out for the transfer.
        screen_codes: At the grid's lower and upper edges.
    """

    dtype: str
    block_bytes: tuple[int, ...]
    n_bytes: int
    n_points: int
    valid: range
    is_whole: bool
    n_segments: int
    gain: float
    offset: float
    screen_codes: tuple[float, float]
    interval_s: float
    is_spectrum: bool

    @classmethod
    def parse(cls, data: bytes) -> Self | None:
        """``None`` if it is too short, or has another template than 2.x."""
        if len(data) < WAVEDESC_BYTES or (data[:8], data[16:24]) != (b"WAVEDESC", b"LECROY_2"):
            return None
        order = "<" if data[34] == 1 else ">"
        is_word, *block_bytes, n_bytes = struct.unpack_from(order + "h2x7i", data, 32)
        n_points, n_on_screen, first_valid, last_valid, first, sparsing, n_segments = (
            struct.unpack_from(order + "6i4xi", data, 116)
        )
        gain, offset, top, bottom, interval_s = struct.unpack_from(order + "4f4xf", data, 156)
        return cls(
            dtype=order + ("i2" if is_word else "i1"),
            block_bytes=tuple(block_bytes),
            n_bytes=n_bytes,
            n_points=n_points,
            valid=range(max(first_valid, 0), last_valid + 1),
            is_whole=first == 0 and sparsing <= 1 and n_points >= n_on_screen,
            n_segments=n_segments,
            gain=gain,
            offset=offset,
            screen_codes=(bottom, top),
            interval_s=interval_s,
            is_spectrum=data[244:292].partition(b"\0")[0].strip().lower() == b"hz",
        )
