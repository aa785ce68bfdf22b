"""The Rigol DG1000Z, which takes a waveform in packets."""

import math

import numpy as np

from drivers.base.arrays import Integers
from sim_backend.instruments.generators.generator import Generator, table_of
from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scpi import Call, ScpiError

_TOP_CODE = 0x3FFF
_PACKET_POINTS = range(8, 16384 + 1)
_MAX_POINTS = 8 << 20
_EDITOR_POINTS = 8  # What DATA:POINts? gives, by the manual. It says nothing of an upload.


class RigolDg1000z(Generator):
    clock_hz = 200e6
    default_load_ohm = math.inf
    flag_words = ("OFF", "ON")
    number_format = ".6E"
    no_error = '0,"No error"'

    def __init__(self, model: str, rack: Rack) -> None:
        super().__init__(model, rack, f"Rigol Technologies,{model},DG1ZVIRTUAL,03.01.12")
        self._packets: dict[int, tuple[Integers, ...]] = self.setting(())
        self.add_standard_commands("(?:LOAD|IMPedance)")
        self.add_sample_rate(60e6)
        self.add_sensed_reference()
        self._burst = self.add_choice("[SOURce#:]BURSt:MODE", "TRIGgered|INFinity|GATed")
        self._source = self.add_choice("[SOURce#:]BURSt:TRIGger:SOURce", "INTernal|EXTernal|MANual")
        self._has_sync = self.add_flag("OUTPut#:SYNC[:STATe]")
        self._mode = self.add_choice("[SOURce#:]FUNCtion:ARBitrary:MODE", "FREQ|SRATE")
        self.add_choice("[SOURce#:]FUNCtion[:SHAPe]", "SINusoid|DC|USER", self.shape)
        self.add("[SOURce#:]PHASe:(?:SYNChronize|INITiate)", self.align)
        data = "[SOURce#:][TRACe:]DATA"
        self.add(f"{data}:DAC16", self._take_packet)
        self.add(f"{data}:POINts", query=lambda _: _EDITOR_POINTS)
        self.leave(
            *(f"OUTP{n}:LOAD 50;POL INV;:SOUR{n}:VOLT 5;VOLT:OFFS 2" for n in (1, 2)),
            "SOUR2:BURS ON",
        )

    def plays_every_point(self, n: int) -> bool:
        return self._mode[n] == "SRATE" and self.shape[n] == "USER"

    def listens(self, n: int) -> bool:
        """One connector is a channel's trigger input and its sync output."""
        is_armed = self._source[n] == "EXTernal" and self._burst[n] == "INFinity"
        return is_armed and not self._has_sync[n]

    def sync_channel(self) -> int | None:
        return next((n for n in (1, 2) if self._has_sync[n]), None)

    def _take_packet(self, call: Call) -> None:
        call.choice("VOLATILE")
        is_last = call.choice("CON|END", 1) == "END"
        codes = np.frombuffer(call.data(2), "<u2")
        if len(codes) not in _PACKET_POINTS or codes.max() > _TOP_CODE:
            raise ScpiError(-222)
        packets = (*self._packets.pop(call.n, ()), codes)
        if sum(map(len, packets)) > _MAX_POINTS:
            raise ScpiError(-223)
        if is_last:
            self.select(call.n, table_of(np.concatenate(packets), 0, _TOP_CODE), "USER")
        else:
            self._packets[call.n] = packets
