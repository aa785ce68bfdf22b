"""The frame header: the same for every scheme, and sent by every LED."""

import binascii
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from drivers.base.arrays import Bits, Real
from testbed.phy.fec import convolutional
from testbed.phy.sequences import fixed_chips

AIR_VERSION = 1
# In order of sending. The version's place, the CRC and the code must never change.
FIELD_BITS = {"version": 4, "kind": 3, "closing": 1, "layout": 12, "number": 22, "total": 22}
_FIELD_BYTES = sum(FIELD_BITS.values()) // 8
HEADER_CHIPS = convolutional.coded_length(8 * _FIELD_BYTES + 16)


class PayloadKind(IntEnum):
    """What a frame carries."""

    KNOWN_BITS = 0
    FILE = 1


@dataclass(frozen=True, kw_only=True)
class Header:
    """What a sync field says about the frame behind it.

    Attributes:
        layout: The sender's ``FrameSettings.fingerprint``.
        number: From 0, counted across the bursts of a run.
        total: The frames in the whole run, so that losses at its end can be counted.
        closing: No frame follows: the sync field only ends the one before.
    """

    layout: int
    number: int
    total: int
    closing: bool = False
    kind: int = PayloadKind.KNOWN_BITS
    version: int = AIR_VERSION

    @property
    def is_supported(self) -> bool:
        return self.version == AIR_VERSION and self.kind in list(PayloadKind)


def header_chips(header: Header, n_leds: int) -> Real:
    """``(led, chip)`` of ±1. Each LED scrambles in its own way, so that two cannot cancel."""
    packed = 0
    for name, width in FIELD_BITS.items():
        value = int(getattr(header, name))
        if not 0 <= value < 1 << width:
            raise ValueError(f"the header's {name} is {value}, which does not fit in {width} bits")
        packed = packed << width | value
    fields = packed.to_bytes(_FIELD_BYTES)
    coded = convolutional.encode(np.unpackbits(np.frombuffer(fields + _crc(fields), np.uint8)))
    return (1.0 - 2.0 * coded) * fixed_chips("header", n_leds, HEADER_CHIPS)


def parse_headers(soft_chips: Real) -> list[Header | None]:
    """Decode equalised ``(header, led, chip)``; ``None`` where the CRC fails."""
    scrambling = fixed_chips("header", soft_chips.shape[1], HEADER_CHIPS)
    return [_parse(bits) for bits in convolutional.decode(np.sum(soft_chips * scrambling, axis=1))]


def _parse(bits: Bits) -> Header | None:
    data = np.packbits(bits).tobytes()
    if data[_FIELD_BYTES:] != _crc(data[:_FIELD_BYTES]):
        return None
    packed = int.from_bytes(data[:_FIELD_BYTES])
    values = {}
    for name, width in reversed(FIELD_BITS.items()):
        packed, values[name] = divmod(packed, 1 << width)
    return Header(closing=bool(values.pop("closing")), **values)


def _crc(data: bytes) -> bytes:
    return binascii.crc_hqx(data, 0xFFFF).to_bytes(2)
