"""The Tektronix AWG70000 and AWG5200. They always assume 50 ohms, and play only while they run."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sim_backend.instruments.circuit import FLAT, Signal, Table
from sim_backend.instruments.generators.generator import Generator
from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scpi import Call, ScpiError, as_block

_LEVEL = "[SOURce#:]VOLTage[:LEVel][:IMMediate]"
_MOST_POINTS = 2_000_000_000


@dataclass(frozen=True)
class _Model:
    """One model's limits. Volts are into 50 ohms."""

    n_channels: int
    options: str
    rate_hz: float
    granularity: int = 1
    bits: tuple[int, int] = (8, 10)
    amplitudes_vpp: tuple[float, float] = (0.25, 0.5)
    offset_v: float = 0.0
    paths: str = "DIRect"


_5200 = _Model(2, "25", 2.5e9, 1, (12, 16), (0.025, 0.75), 2.0, "DCHB|ACDirect")
_MODELS = {
    "AWG70001A": _Model(1, "150", 50e9, granularity=2),
    "AWG70002A": _Model(2, "225", 25e9),
    "AWG5202": _5200,
    "AWG5204": replace(
        _5200, n_channels=4, options="50,DC", rate_hz=5e9, amplitudes_vpp=(0.025, 1.5)
    ),
}


@dataclass(frozen=True)
class _Waveform:
    samples: NDArray[np.float32]
    markers: NDArray[np.uint8]


class TektronixAwg(Generator):
    """A new sample rate takes effect only once it has been waited for."""

    number_format = ".10E"
    no_error = '0,"No error"'

    def __init__(self, model: str, rack: Rack) -> None:
        self._model = facts = _MODELS[model]
        self.n_channels, self.clock_hz = facts.n_channels, facts.rate_hz
        super().__init__(model, rack, f"TEKTRONIX,{model},VIRTUAL,FV:6.1.0054.0")
        self.amplitude_vpp = self.setting(2 * facts.amplitudes_vpp[1])
        self.rate_hz = self.setting(facts.rate_hz)
        self._next_rate_hz = self.setting(facts.rate_hz)
        self._is_running = self.setting(False)
        self._assigned = self.setting("")
        self._turn = self.setting(0)  # Samples from one rise of the marker to the next.
        self._blanks: dict[int, Table] = {}  # Kept, since a new table is a new scene.
        self._list: dict[str, _Waveform] = {}
        self.add("*OPT", query=lambda _: facts.options)
        self.add("*OPC", lambda _: None, self._finish)
        self._mode = self.add_choice("INSTrument:MODE", "AWG|FGEN")
        self._add_outputs()
        self._add_clock_and_trigger()
        self._add_waveform_list()
        self.leave('WLIS:WAV:NEW "vlc1",4800', "OUTP:OFF ON;:INST:MODE FGEN;:SOUR1:RMOD TCON")

    def _add_outputs(self) -> None:
        self.add("OUTPut#[:STATe]", self._switch, lambda c: self.flag_words[self.is_on[c.n]])
        self._all_off = self.add_flag("OUTPut:OFF")
        self.add_choice("OUTPut#:PATH", self._model.paths)
        self.add(f"{_LEVEL}[:AMPLitude]", self.set_amplitude, self._displayed(self.amplitude_vpp))
        self.add(f"{_LEVEL}:OFFSet", self.set_offset, self._displayed(self.offset_v))
        self._bits = self.add_number(
            "[SOURce#:]DAC:RESolution", self._model.bits, self._model.bits[1]
        )
        self.add_number("[SOURce#:]MARKer1:VOLTage[:LEVel][:IMMediate]:HIGH", (-1.4, 1.4), 1.0)

    def _add_clock_and_trigger(self) -> None:
        self.add("CLOCk:SRATe", self._set_rate, lambda _: self._next_rate_hz[1])
        self.add_flag("CLOCk:JITTer")
        self.add_choice("CLOCk:SOURce", "INTernal|EFIXed", self.reference)
        self.add_number("TRIGger:IMPedance", (50, 1000), 50)
        self._input = self.add_choice("[SOURce#:]TINPut", "ATRigger|BTRigger|ITRigger")
        self._run_mode = self.add_choice("[SOURce#:]RMODe", "CONTinuous|TCONtinuous")
        self.add("AWGControl:RUN[:IMMediate]", self._run)
        self.add("AWGControl:STOP[:IMMediate]", lambda _: self._is_running.clear())
        self.add("AWGControl:RSTate", query=self._state)

    def _add_waveform_list(self) -> None:
        wave, step = "WLISt:WAVeform", self._model.granularity
        self.add(f"{wave}:NEW", self._new)
        self.add(f"{wave}:DELete", self._delete)
        self.add(f"{wave}:DATA", lambda c: self._fill(c, self._named(c).samples), self._read)
        self.add(f"{wave}:MARKer:DATA", lambda call: self._fill(call, self._named(call).markers))
        self.add(f"{wave}:LENGth", query=lambda call: len(self._named(call).samples))
        self.add(f"{wave}:GRANularity", query=lambda _: step)
        self.add(f"{wave}:LMINimum", query=lambda _: 2400 * step)
        self.add(f"{wave}:LMAXimum", query=lambda _: _MOST_POINTS)
        self.add("[SOURce#:]CASSet", query=lambda call: f'"{self._assigned[call.n]}"')
        self.add("[SOURce#:]CASSet:WAVeform", self._assign)

    def plays_every_point(self, n: int) -> bool:
        return True

    def output(self, n: int) -> Signal | None:
        signal = None if self._all_off[1] else super().output(n)
        is_playing = self._is_running[1] and self._mode[1] == "AWG"
        return signal if is_playing or not signal else replace(signal, table=FLAT, offset_v=0.0)

    def sync_channel(self) -> int | None:
        """A marker needs a bit of the converter, and goes off with its channel."""
        marked = (n for n, turn in sorted(self._turn.items()) if turn and self.is_on[n])
        channels = [n for n in marked if self._bits[n] < self._model.bits[1]]
        return channels[0] if channels and self._is_running[1] else None

    def sync(self) -> Signal | None:
        if (signal := super().sync()) is None:
            return None
        turn = self._turn[self.sync_channel() or 1]
        if turn not in self._blanks:
            self._blanks = {turn: Table(np.zeros(turn))}
        return replace(signal, table=self._blanks[turn])

    def listens(self, n: int) -> bool:
        return self._is_running[1] and self._input[n] == "ATRigger"

    def waiting(self, table: Table) -> Table:
        return FLAT

    def set_amplitude(self, call: Call, index: int = 0) -> None:
        self.amplitude_vpp[call.n] = 2 * self.within(call, self._model.amplitudes_vpp)

    def set_offset(self, call: Call, index: int = 0) -> None:
        if not (reach_v := self._model.offset_v):
            raise ScpiError(-221)
        self.offset_v[call.n] = 2 * self.within(call, (-reach_v, reach_v))

    def _switch(self, call: Call) -> None:
        if call.flag() and not self._assigned[call.n]:
            raise ScpiError(-221)
        self.is_on[call.n] = call.flag()

    def _set_rate(self, call: Call) -> None:
        self._next_rate_hz[1] = self.within(call, (1.49e3, self.clock_hz))

    def _finish(self, _: Call) -> str:
        self.rate_hz.update(dict.fromkeys(range(1, self.n_channels + 1), self._next_rate_hz[1]))
        return "1"

    def _run(self, call: Call) -> None:
        if not any(self._assigned.values()):
            raise ScpiError(-221)
        if not self._is_running[1]:
            self._is_running[1] = True
            self.is_bursting.update({n: self._run_mode[n][0] == "T" for n in self._assigned})
            self.align(call)

    def _state(self, _: Call) -> int:
        waits = any(waits and not self.started_by[n] for n, waits in self.is_bursting.items())
        return self._is_running[1] * (1 if waits else 2)

    def _named(self, call: Call) -> _Waveform:
        if call.word() not in self._list:
            raise ScpiError(785)
        return self._list[call.word()]

    def _new(self, call: Call) -> None:
        if call.word() in self._list:
            raise ScpiError(786)
        if not 1 <= (n := int(call.number(1))) <= _MOST_POINTS:
            raise ScpiError(-222)
        self._list[call.word()] = _Waveform(np.zeros(n, "<f4"), np.zeros(n, np.uint8))

    def _delete(self, call: Call) -> None:
        """One that is in use takes its channel off with it, and stops the instrument."""
        self._named(call)
        del self._list[call.word()]
        for n in [n for n, name in self._assigned.items() if name == call.word()]:
            self._assigned[n], self.is_on[n], self._is_running[1] = "", False, False

    def _fill(self, call: Call, values: NDArray[np.generic]) -> None:
        part, data = _part(call, values), np.frombuffer(call.data(values.itemsize), values.dtype)
        if len(data) != len(part):
            raise ScpiError(-161)
        part[:] = data

    def _read(self, call: Call) -> bytes:
        return as_block(_part(call, self._named(call).samples).tobytes())

    def _assign(self, call: Call) -> None:
        waveform, step = self._named(call), self._model.granularity
        n_points, top = len(waveform.samples), 2 ** (self._bits[call.n] - 1) - 1
        if n_points < 2400 * step or n_points % step or not np.all(np.abs(waveform.samples) <= 1):
            raise ScpiError(-222)
        is_high = waveform.markers >= 0x40
        n_rises = np.count_nonzero(is_high & ~np.roll(is_high, 1))
        self._turn[call.n] = n_points // int(n_rises) if n_rises else 0
        self._assigned[call.n] = call.word()
        self.select(call.n, Table(np.rint(waveform.samples * top) / top), "ARBitrary")


def _part(call: Call, values: NDArray[np.generic]) -> NDArray[np.generic]:
    start, size = int(call.number(1)), int(call.number(2))
    if not 0 <= start < start + size <= len(values):
        raise ScpiError(-222)
    return values[start : start + size]
