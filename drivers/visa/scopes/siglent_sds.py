"""Siglent SDS800X HD, SDS2000X Plus and HD, SDS3000X HD and SDS5000X.

Not all are known to have an error queue, so only read-backs are relied on.

Sources: scopehal, PyMeasure's SDS1000X HD, instro's SDS3034X HD, and the notes from an SDS824X HD
in scpi-instrument-control. Unconfirmed: which depths double, the SDS3000X HD's list of them, the
SDS5000X's 30 codes a division, and that an SDS2000X Plus stops after ``:TRIG:MODE FTRIG``.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

from drivers.base.arrays import Integers
from drivers.base.units import significant
from drivers.instruments.contracts import Timebase, TriggerSource
from drivers.visa.scopes.records import (
    ONE_TWO_FIVE,
    Preamble,
    TimebasePlan,
    allocate,
    depth_name,
    fixed_depth_plans,
    has_full_pair,
    steps,
)
from drivers.visa.scopes.scpi_scope import Phase, ScpiScope
from drivers.visa.scpi import block_reply, read_payload, reply_means

_PHASES: dict[str, Phase] = {
    "STOP": "stopped",
    "FSTOP": "stopped",
    "READY": "ready",
    "ARM": "busy",
    "AUTO": "busy",
    "TRIG'D": "busy",
    "ROLL": "busy",
}
_N_DIVISIONS = 10
_SPANS_S = [_N_DIVISIONS * scale_s for scale_s in steps(ONE_TWO_FIVE, 1e-7, 0.1)]
_DESCRIPTOR_BYTES = 346
_CODES_PER_DIVISION = {1: 30, 2: 7680}  # By the bytes in a sample.
_PROBE_POINTS = 100


@dataclass(frozen=True, kw_only=True)
class _Series:
    """Depths and rates with all channels on. Some double while no pair of channels is full."""

    depths: Sequence[int] = (10**4, 10**5, 10**6, 10**7)
    max_rate_hz: float = 1e9
    doubles: bool = False


_SERIES = {
    "SDS2": _Series(doubles=True),
    "SDS3": _Series(),
    "SDS5": _Series(
        depths=(125_000, 625_000, 1_250_000, 6_250_000, 12_500_000), max_rate_hz=2.5e9, doubles=True
    ),
}
_SDS800 = _Series(max_rate_hz=500e6)


class SiglentSds(ScpiScope):
    # The X-E, and the SDS2000X and 3000X with nothing after the X, have other dialects.
    identity_pattern = (
        r"^Siglent[^,]*,\s*SDS(2\d{3}X ?(Plus|\+)|(8|[23]\d)\d\dX ?HD|5\d{3}X(?! ?HD))"
    )
    _offset_sign = -1
    _stale_stop_s = 0.5
    _force_command = ":TRIG:MODE FTRIG"

    _header_counts_samples: bool | None = None  # Depends on the firmware; found on first use.

    @property
    def has_50_ohm_inputs(self) -> bool:
        return self._is_model("SDS[235]")

    @property
    def has_trigger_input(self) -> bool:
        return not self._is_model("SDS8")

    @property
    def _is_hd(self) -> bool:
        return self._is_model("HD")

    def _write(self, command: str) -> None:
        """It drops a command that comes while it works on the last, which has no reply."""
        super()._write(command)
        self.connection.pause(0.005 if self._is_hd else 0.05)

    def _set(self, header: str, value: str | float) -> None:
        """Asking first saves the pause after a setting that is right already."""
        if not reply_means(self.connection.query(f"{header}?"), value):
            super()._set(header, value)

    def _drain_errors(self) -> list[str]:
        return []

    def _plans(self, channels: Sequence[int]) -> list[TimebasePlan]:
        series = self._by_model(_SERIES, _SDS800)
        factor = 2 if series.doubles and not has_full_pair(channels) else 1
        depths = [factor * depth for depth in series.depths]
        return fixed_depth_plans(depths, _SPANS_S, factor * series.max_rate_hz)

    def _prepare_acquisition(self) -> None:
        self._header_counts_samples = None
        self._run()
        self._set(":ACQ:TYPE", "NORM")
        self._set(":ACQ:SEQ", "OFF")
        if self._is_model(r"Plus|\+"):
            self._set(":ACQ:RES", "8Bits")
        else:  # Never asked for, as a model may lack it. The depth is then a cap, which will do.
            self._write(":ACQ:MMAN FMDepth")
        if self._is_hd:
            self._write(":WAV:BYT LSB")  # The preamble reads it back.

    def _run(self) -> None:
        """Depth, rate and resolution do not change while it is stopped."""
        self._write(":TRIG:MODE AUTO")
        self._wait_until(lambda: self._phase() != "stopped", "did not start")

    def _switch_channel(self, channel: int, on: bool) -> None:
        self._set(f":CHAN{channel}:SWIT", "ON" if on else "OFF")

    def _prepare_channel(self, channel: int, is_50_ohm: bool) -> None:
        self._set(f":CHAN{channel}:COUP", "DC")
        if self.has_50_ohm_inputs:
            self._set(f":CHAN{channel}:IMP", "FIFTY" if is_50_ohm else "ONEMEG")
        self._write(f":CHAN{channel}:PROB VAL,1")
        self._expect(f":CHAN{channel}:PROB", 1)
        self._set(f":CHAN{channel}:INV", "OFF")
        self._set(f":CHAN{channel}:BWL", "FULL")

    def _set_edge(self, source: TriggerSource, level_v: float) -> float:
        self._set(":TRIG:TYPE", "EDGE")
        self._set(":TRIG:EDGE:SOUR", "EX" if source == "external" else f"C{source}")
        self._set(":TRIG:EDGE:SLOP", "RIS")
        return self._set_near(":TRIG:EDGE:LEV", level_v)

    def _apply(self, plan: TimebasePlan) -> Timebase:
        self._run()
        self._write(f":ACQ:MDEP {depth_name(plan.depth)}")
        if not reply_means(self.connection.query(":ACQ:MDEP?"), depth_name(plan.depth)):
            self._set(":ACQ:MDEP", depth_name(2 * plan.depth))  # Sources differ on which double.
        self._set(":TIM:SCAL", plan.span_s / _N_DIVISIONS)
        return Timebase(
            n_points=round(self.connection.query_number(":ACQ:POIN?")),  # The depth is only a cap.
            sample_rate_hz=self.connection.query_number(":ACQ:SRAT?"),
        )

    def _arm(self) -> bool:
        def stop() -> bool:  # A start that is still under way can undo the first one.
            self._write(":TRIG:STOP")
            return self._phase() == "stopped"

        self._wait_until(stop, "did not stop")
        self._write(":TRIG:MODE SINGLE")
        return False

    def _phase(self) -> Phase:
        return self._query_choice(":TRIG:STAT?", _PHASES)

    def _fetch(self, channel: int) -> tuple[Integers, Preamble]:
        n_points = self.connection.query_number(":ACQ:POIN?")
        codes = allocate(self.connection, n_points, "<i2" if self._is_hd else "i1")
        self._set(":WAV:SOUR", f"C{channel}")
        self._set(":WAV:WIDT", "WORD" if self._is_hd else "BYTE")
        self._set(":WAV:INT", 1)
        self._set(":WAV:STAR", 0)
        if self._is_hd and self._header_counts_samples is None:
            self._header_counts_samples = self._probe_header(min(len(codes), _PROBE_POINTS))
        self._set(":WAV:POIN", 0)  # As many as one block holds.
        preamble = self._preamble(codes.itemsize)
        room, n_read = codes.data.cast("B"), 0
        while n_read < len(room):
            if n_read:  # By what arrived, since some firmware sends less than :WAV:MAXP? says.
                self._set(":WAV:STAR", n_read // codes.itemsize)
            n_bytes = self._read_page(room[n_read:])
            n_read += n_bytes
            if n_bytes == 0 or n_bytes % codes.itemsize:
                self._check_whole(codes, n_read)
        return codes, preamble

    def _probe_header(self, n_points: int) -> bool:
        """Ask for a known number of words, and see whether the header counts them or bytes."""
        self._set(":WAV:POIN", n_points)
        room = memoryview(bytearray(2 * n_points))
        for _ in self._polls(self.connection.timeout_s):
            with block_reply(self.connection, ":WAV:DATA?") as count:
                n_bytes = len(room) if count == n_points else count
                read_payload(self.connection, room, n_bytes, n_line_feeds=2)
            if n_bytes == len(room):
                return count == n_points
        raise self.connection.error(f"keeps sending {count} bytes for {n_points} points")

    def _read_page(self, room: memoryview) -> int:
        for _ in self._polls(self.connection.timeout_s):
            with block_reply(self.connection, ":WAV:DATA?") as count:
                n_bytes = 2 * count if self._header_counts_samples else count
                read_payload(self.connection, room, n_bytes, n_line_feeds=2)
            if n_bytes:
                break
        return n_bytes

    def _preamble(self, sample_bytes: int) -> Preamble:
        """A second line feed may follow it. The next reply is a block, whose header skips that."""
        descriptor = memoryview(bytearray(2 * _DESCRIPTOR_BYTES))
        with block_reply(self.connection, ":WAV:PRE?") as n_bytes:
            read_payload(self.connection, descriptor, n_bytes, n_line_feeds=1)
            if n_bytes < _DESCRIPTOR_BYTES:
                raise self.connection.error(f"sent a preamble of only {n_bytes} bytes")
            if sample_bytes == 2 and struct.unpack_from("<h", descriptor, 34) != (0,):
                raise self.connection.error("sends the high byte first, though set to LSB")
            scale_v, offset_v, codes_per_division = struct.unpack_from("<3f", descriptor, 156)
            (interval_s,) = struct.unpack_from("<f", descriptor, 176)
            (probe,) = struct.unpack_from("<f", descriptor, 328)
            # It may describe the converter and not the transfer, so it only confirms the family.
            if codes_per_division not in _CODES_PER_DIVISION.values():
                raise self.connection.error(f"has {codes_per_division:g} codes in a division")
        return Preamble(
            interval_s=significant(interval_s, 6),  # Without float32's rounding.
            step_v=probe * scale_v / _CODES_PER_DIVISION[sample_bytes],
            zero_v=-probe * offset_v,
        )
