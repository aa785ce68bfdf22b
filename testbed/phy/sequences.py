"""Every pseudo-random sequence on the air.

They come from SHAKE-256 because a library's random streams may change between versions, and a
recording must stay readable. Each is a prefix of every longer one with the same label.
"""

import hashlib
from functools import lru_cache

import numpy as np

from drivers.base.arrays import Bits, Real


def fixed_bits(label: str, n_bits: int) -> Bits:
    """The first bits, most significant first, of SHAKE-256 of ``vlc-testbed <label>``."""
    digest = hashlib.shake_256(f"vlc-testbed {label}".encode("ascii")).digest(-(-n_bits // 8))
    return np.unpackbits(np.frombuffer(digest, dtype=np.uint8), count=n_bits)


@lru_cache(maxsize=16)
def fixed_chips(label: str, n_leds: int, n_chips: int) -> Real:
    """``(led, chip)`` of ±1, different for each LED. A 0 bit is +1."""
    chips = 1.0 - 2.0 * np.stack([fixed_bits(f"{label} {led}", n_chips) for led in range(n_leds)])
    chips.flags.writeable = False
    return chips


def known_bits(seed: int, frame_number: int, n_bits: int) -> Bits:
    """The payload of a test frame."""
    return fixed_bits(f"payload {seed} {frame_number}", n_bits)
