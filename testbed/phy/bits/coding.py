"""A frame's payload to its bits on the air, and back: CRC, code, interleaver and scrambling."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drivers.base.arrays import Bits, Integers, Samples
from testbed.phy.bits.codes import CRC_BITS, LDPC_CODES, payload_bits, words_in
from testbed.phy.bits.interleaver import word_places
from testbed.phy.bits.sequences import fixed_bits


@dataclass(frozen=True, eq=False)
class Payload:
    """``is_intact`` is the CRC's verdict, and ``None`` without one."""

    bits: Bits
    is_intact: bool | None


class FrameCoding:
    """Args:
    name: A value of ``frame.code``.
    shape: Of the frame's bits, as for ``word_places``.
    """

    def __init__(self, name: str, shape: tuple[int, int, int]) -> None:
        self._shape, self._is_plain = shape, name == "none"
        self.n_bits = shape[0] * shape[1] * shape[2]
        self.payload_bits = payload_bits(name, self.n_bits)
        self.words = words_in(name, self.n_bits) if name in LDPC_CODES else None

    def encode(self, payload: Bits, number: int) -> Bits:
        if self._is_plain:
            return payload
        bits = np.zeros(self.n_bits, np.uint8)
        bits[: self.payload_bits + CRC_BITS] = np.concatenate([payload, _crc(payload)])
        if self.words:
            messages = bits[: self.words.message_bits].reshape(self.words.count, -1)
            bits = np.zeros_like(bits)
            bits[self._places] = self.words.code.encode(messages)
        return bits ^ self._scrambling(number)

    def decode(self, soft: Samples, number: int) -> Payload:
        """From each bit's ``log(P(0) / P(1))``."""
        if self._is_plain:
            return Payload((soft < 0).view(np.uint8), None)
        soft = soft * (1 - 2 * self._scrambling(number).view(np.int8))
        if self.words:
            bits = self.words.code.decode(soft.take(self._places))[0].ravel()
        else:
            bits = (soft < 0).view(np.uint8)
        payload, crc = bits[: self.payload_bits], bits[self.payload_bits :][:CRC_BITS]
        return Payload(payload, np.array_equal(crc, _crc(payload)))

    def _scrambling(self, number: int) -> Bits:
        return fixed_bits(f"scrambling {number}", self.n_bits)

    @cached_property
    def _places(self) -> Integers:
        assert self.words
        return word_places(self._shape, self.words.count, self.words.code.n_bits)


def _crc(payload: Bits) -> Bits:
    crc = zlib.crc32(np.packbits(payload).tobytes()).to_bytes(CRC_BITS // 8, "little")
    return np.unpackbits(np.frombuffer(crc, np.uint8))
