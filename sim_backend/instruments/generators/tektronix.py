"""The Tektronix AFG3000 and AFG31000, which read every waveform on a fixed clock."""

import numpy as np

from sim_backend.instruments.circuit import SINE, Table
from sim_backend.instruments.generators.generator import Generator, table_of
from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scpi import Call, ScpiError

_TOP_CODE = 16382
_POINTS = range(2, 131072 + 1)
_EDIT = "EMEMory[1]"
_USERS = "USER[1]|USER2|USER3|USER4"


class TektronixAfg(Generator):
    """An AFG31000 here takes only the upload of Tektronix's examples, which use no USER slot."""

    clock_hz = 250e6
    max_amplitude_vpp = 10.0
    max_level_v = 5.0
    number_format = ".10E"
    no_error = '0,"No error"'

    def __init__(self, model: str, rack: Rack) -> None:
        super().__init__(model, rack, f"TEKTRONIX,{model},VIRTUAL,SCPI:99.0 FV:3.2.4")
        self._is_newer = model == "AFG31252"
        self.counts_blocks = not self._is_newer
        self.min_amplitude_vpp = 0.002 if self._is_newer else 0.1
        self._edits = f"{_EDIT}|EMEMory2" if self._is_newer else _EDIT
        self._slots = self._edits if self._is_newer else f"{_EDIT}|{_USERS}"
        self._memory = dict.fromkeys(self._slots.split("|"), SINE)
        self.add_standard_commands("IMPedance")
        self.add_burst_count()
        self.add_choice("[SOURce:]ROSCillator:SOURce", "INTernal|EXTernal", self.reference)
        self._source = self.add_choice("TRIGger[:SEQuence]:SOURce", "TIMer|EXTernal")
        self.add_choice("OUTPut:TRIGger:MODE", "TRIGger|SYNC")
        self.add("[SOURce#:]PHASe:INITiate", self.align)
        self.add("[SOURce#:]FUNCtion[:SHAPe]", self._choose, self._chosen)
        data = "(?:DATA|TRACe)"
        self.add(f"{data}[:DATA]", self._load)
        if not self._is_newer:
            self.add(f"{data}:DEFine", self._define)
            self.add(f"{data}:COPY", self._copy)
            self.add(f"{data}:POINts", query=self._count)
        self.leave(
            *(f"OUTP{n}:POL INV;:SOUR{n}:VOLT 2.5;VOLT:OFFS 1" for n in (1, 2)),
            "SOUR2:BURS:STAT ON",
        )

    def plays_every_point(self, n: int) -> bool:
        return False

    def listens(self, n: int) -> bool:
        return self._source[1] == "EXTernal" and self.is_endless[n]

    def sync_channel(self) -> int | None:
        return 1

    def _choose(self, call: Call) -> None:
        slots = self._edits.split("|")[call.n - 1] if self._is_newer else self._slots
        shape = call.choice(f"SINusoid|DC|{slots}")
        self.select(call.n, self._memory.get(shape, SINE), shape)

    def _chosen(self, call: Call) -> str:
        shape = self.shape[call.n]
        return {"USER[1]": "USER1", "EMEMory2": "EMEM"}.get(shape, self.spell(shape))

    def _count(self, call: Call) -> int:
        return len(self._memory[call.choice(self._edits)].samples)

    def _write(self, slot: str, table: Table) -> None:
        self._memory[slot] = table
        for n in (1, 2):
            if self.shape[n] == slot:
                self.select(n, table, slot)

    def _define(self, call: Call) -> None:
        slot = call.choice(self._edits)
        n_points = round(call.number(1)) if len(call.words) > 1 else 1000
        if n_points not in _POINTS:
            raise ScpiError(-222)
        self._write(slot, Table(np.zeros(n_points)))

    def _load(self, call: Call) -> None:
        codes = np.frombuffer(call.data(2), ">u2")
        if len(codes) not in _POINTS or codes.max() > _TOP_CODE:
            raise ScpiError(-222)
        self._write(call.choice(self._edits), table_of(codes, 0, _TOP_CODE))

    def _copy(self, call: Call) -> None:
        self._write(call.choice(self._slots), self._memory[call.choice(self._slots, 1)])
