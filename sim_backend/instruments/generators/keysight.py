"""The Keysight 33500B and 33600A."""

import re

import numpy as np

from sim_backend.instruments.circuit import SINE, Table
from sim_backend.instruments.generators.generator import Generator, table_of
from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scpi import Call, ScpiError

_MODELS = {  # The vendor, the highest rate, and the fewest and most points.
    "33522B": ("Agilent", 250e6, 8, 1 << 20),
    "33622A": ("Keysight", 1e9, 32, 1 << 22),
}
_TOP_CODE = 32767
_PAGE_POINTS = 128  # Memory is given out in these.


class Keysight33000(Generator):
    amplitude_spans_data = True

    def __init__(self, model: str, rack: Rack) -> None:
        vendor, self.clock_hz, self._min_points, self._max_points = _MODELS[model]
        super().__init__(model, rack, f"{vendor} Technologies,{model},VIRTUAL,5.00-1.19-2.00-58-00")
        self._memory: dict[int, dict[str, Table]] = {1: {"OLD": SINE}, 2: {}}
        self._name = self.setting("EXP_RISE")
        self.add_standard_commands("LOAD")
        self.add_sample_rate(self.clock_hz)
        self.add_burst_count()
        self.add_sensed_reference()
        self.add_choice("TRIGger#:SOURce", "IMMediate|EXTernal|BUS", self.trigger_source)
        self._byte_order = self.add_choice("FORMat:BORDer", "NORMal|SWAPped")
        self._has_sync = self.add_flag("OUTPut:SYNC", self.setting(True))
        self._sync_source = self.add_choice("OUTPut:SYNC:SOURce", "CH1|CH2")
        self._couples_volts = self.add_flag("[SOURce#:]VOLTage:COUPle[:STATe]")
        self.add_flag("[SOURce#:]RATE:COUPle[:STATe]")
        self.add_choice("[SOURce#:]FUNCtion", "SINusoid|DC|ARBitrary", self.shape)
        arb = "[SOURce#:]FUNCtion:ARBitrary"
        self._filter = self.add_choice(f"{arb}:FILTer", "STEP|NORMal|OFF")
        self.add(arb, self._choose, lambda call: f'"{self._name[call.n]}"')
        self.add(f"{arb}:POINts", query=lambda call: f"{len(self.table[call.n].samples):+d}")
        self.add(f"{arb}:SYNChronize", self.align)
        self.add("[SOURce#:]APPLy:ARBitrary", self._apply)
        data = "[SOURce#:]DATA"
        self.add(f"{data}:ARBitrary", self._load_floats)
        self.add(f"{data}:ARBitrary:DAC", self._load_codes)
        self.add(f"{data}:VOLatile:CLEar", self._clear)
        self.add(f"{data}:VOLatile:FREE", query=lambda call: f"{self._n_free(call.n):+d}")
        self.add(f"{data}:ATTRibute:POINts", query=lambda c: f"{len(self._stored(c).samples):+d}")
        self.leave(
            "VOLT 5;:VOLT:OFFS 2;:OUTP1:POL INV;:OUTP:SYNC OFF",
            "FUNC:ARB:FILT OFF;:SOUR2:BURS:STAT ON;:VOLT:COUP ON",
        )

    def plays_every_point(self, n: int) -> bool:
        return self.shape[n] == "ARBitrary"

    def sync_channel(self) -> int | None:
        return int(self._sync_source[1][2]) if self._has_sync[1] else None

    def rate_limit_hz(self, n: int, max_rate_hz: float) -> float:
        return max_rate_hz / 4 if self._filter[n] == "OFF" else max_rate_hz

    def set_amplitude(self, call: Call, index: int = 0) -> None:
        super().set_amplitude(call, index)
        self._couple(call.n)

    def set_offset(self, call: Call, index: int = 0) -> None:
        super().set_offset(call, index)
        self._couple(call.n)

    def _couple(self, n: int) -> None:
        if any(self._couples_volts.values()):
            for volts in (self.amplitude_vpp, self.offset_v):
                volts[3 - n] = volts[n]

    def _apply(self, call: Call) -> None:
        self.shape[call.n] = "ARBitrary"
        if call.words:
            self.set_pace(self.rate_hz, call, self.rate_limit_hz(call.n, self.clock_hz))
        for index, apply in enumerate((self.set_amplitude, self.set_offset), start=1):
            if index < len(call.words):
                apply(call, index)
        self.is_on[call.n] = True

    def _n_free(self, n: int) -> int:
        pages = sum(-(-len(table.samples) // _PAGE_POINTS) for table in self._memory[n].values())
        return self._max_points - pages * _PAGE_POINTS

    def _clear(self, call: Call) -> None:
        self._memory[call.n].clear()
        self._name.pop(call.n, None)
        self.select(call.n, SINE, self.shape[call.n])

    def _stored(self, call: Call) -> Table:
        if not call.words:
            return self.table[call.n]
        if (table := self._memory[call.n].get(call.word().upper())) is None:
            raise ScpiError(785)
        return table

    def _choose(self, call: Call) -> None:
        name = call.word().upper()
        self.select(call.n, self._stored(call), self.shape[call.n])
        self._name[call.n] = name

    def _dtype(self, kind: str) -> str:
        return (">" if self._byte_order[1] == "NORMal" else "<") + kind

    def _load_codes(self, call: Call) -> None:
        codes = np.frombuffer(call.data(2), self._dtype("i2"))
        self._store(call, table_of(codes, -_TOP_CODE, _TOP_CODE))

    def _load_floats(self, call: Call) -> None:
        self._store(call, Table(np.frombuffer(call.data(4), self._dtype("f4")).astype(np.float32)))

    def _store(self, call: Call, table: Table) -> None:
        name, n_points = call.word().upper(), len(table.samples)
        if not re.fullmatch(r"[A-Z]\w{0,11}", name):
            raise ScpiError(-224)
        if name in self._memory[call.n]:
            raise ScpiError(786)
        if n_points > self._n_free(call.n):
            raise ScpiError(-223)
        if n_points < self._min_points or not np.all(np.abs(table.samples) <= 1):
            raise ScpiError(-222)
        self._memory[call.n][name] = table
        if self.is_on[call.n]:
            self.amplitude_vpp[call.n], self.offset_v[call.n] = self.max_amplitude_vpp, 0.0
