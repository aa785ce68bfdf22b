"""What the generators have in common: a 50-ohm source, and a display that assumes a load."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drivers.base.arrays import Integers
from sim_backend.instruments.circuit import FLAT, SINE, SOURCE_OHM, Signal, Table
from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scpi import Call, ScpiInstrument

_INFINITY = 9.9e37  # As SCPI writes it.
_STRAY_TURNS = 0.382  # Any lag would do that is not a simple fraction.
_LEVEL = "[:LEVel][:IMMediate]"
_SINCE_TRIGGER_S = 0.05  # When a record is taken. Unlocked clocks have drifted for so long.


@dataclass(frozen=True, kw_only=True)
class Follower:
    """How a further generator stands to the first.

    Attributes:
        clock_ppm: By which its own crystal is faster.
    """

    model: str
    has_reference: bool = True
    has_trigger: bool = True
    trigger_delay_s: float = 0.0
    clock_ppm: float = 0.0


@dataclass(frozen=True)
class Edges:
    """The pulses at a sync output. ``epoch`` changes whenever the loop starts anew."""

    epoch: int
    period_s: float
    lag_turns: float

    def divide(self, period_s: float) -> bool:
        return math.isclose(round(period_s / self.period_s) * self.period_s, period_s)


class Generator(ScpiInstrument):
    """A virtual generator. Amplitudes and offsets are kept as volts into an open circuit.

    Attributes:
        amplitude_spans_data: The amplitude is the table's own peak-to-peak, and not that of all
            codes. The offset lies at code 0 either way. A test may change it on any model.
        follower: Unset for the bench's first generator.
    """

    min_amplitude_vpp = 0.002
    max_amplitude_vpp = 20.0
    max_level_v = 10.0
    default_load_ohm = SOURCE_OHM
    inverts_offset = False
    amplitude_spans_data = False
    clock_hz: float
    follower: Follower | None = None

    def __init__(self, model: str, rack: Rack, identity: str) -> None:
        super().__init__(model, rack, identity)
        self.is_on = self.setting(False)
        self.load_ohm = self.setting(self.default_load_ohm)
        self.amplitude_vpp = self.setting(0.2)
        self.offset_v = self.setting(0.0)
        self.polarity = self.setting("NORMal")
        self.frequency_hz = self.setting(1e3)
        self.rate_hz = self.setting(40e3)
        self.shape = self.setting("SINusoid")
        self.table = self.setting(SINE)
        self.reference = self.setting("INTernal")
        self.trigger_source = self.setting("IMMediate")
        self.is_endless = self.setting(False)
        self.is_bursting = self.setting(False)
        self.started_by: dict[int, Edges | None] = self.setting(None)
        self._edges: Edges | None = None
        self._epoch = 0
        self._is_aligned = self.setting(False)

    @abstractmethod
    def plays_every_point(self, n: int) -> bool:
        """Whether the table plays at ``rate_hz``, and not at ``frequency_hz`` on the clock."""

    @abstractmethod
    def sync_channel(self) -> int | None:
        """The channel whose turns the sync output marks."""

    def output(self, n: int) -> Signal | None:
        return self._signal(n) if self.is_on[n] else None

    def sync(self) -> Signal | None:
        n = self.sync_channel()
        return None if n is None else self._signal(n)

    def edges(self) -> Edges | None:
        sync = self.sync()
        return Edges(self._epoch, sync.period_s, sync.lag_turns) if sync else None

    def hear(self, edges: Edges | None) -> None:
        """What its trigger input gets now."""
        self._edges = edges
        for n in range(1, self.n_channels + 1):
            if self.is_bursting[n] and self.listens(n):
                self.started_by[n] = self.started_by[n] or edges

    def listens(self, n: int) -> bool:
        """Whether an edge at its trigger input would start an endless loop."""
        return self.trigger_source[n] == "EXTernal" and self.is_endless[n]

    @property
    def is_locked(self) -> bool:
        return bool(self.follower and self.follower.has_reference and self.reference[1][0] == "E")

    def waiting(self, table: Table) -> Table:
        """What it puts out until a trigger comes."""
        return table.held

    def _signal(self, n: int) -> Signal:
        signal = self._free_running(n)
        if self.is_bursting[n] and not self.started_by[n]:
            return replace(signal, table=self.waiting(signal.table))
        if self.follower is None:
            return signal
        drift = 0.0 if self.is_locked else 1e-6 * self.follower.clock_ppm
        lag_turns, edges = signal.lag_turns + _STRAY_TURNS / 2, self.started_by[n]
        if edges and edges == self._edges and edges.divide(signal.period_s):
            lag_s = self.follower.trigger_delay_s - drift * _SINCE_TRIGGER_S
            lag_turns = (edges.lag_turns * edges.period_s + lag_s) / signal.period_s
        return replace(
            signal,
            rate_hz=signal.rate_hz * (1 + drift),
            clock_hz=signal.clock_hz and signal.clock_hz * (1 + drift),
            lag_turns=lag_turns,
        )

    def _free_running(self, n: int) -> Signal:
        table = SINE if self.shape[n] == "SINusoid" else self.table[n]
        if self.shape[n] == "DC":
            table = FLAT
        is_exact = table is self.table[n] and self.plays_every_point(n)
        sign = 1 if self.polarity[n] == "NORMal" else -1
        span = float(np.ptp(table.histogram[0])) if self.amplitude_spans_data else 0.0
        return Signal(
            table=table,
            rate_hz=self.rate_hz[n] if is_exact else self.frequency_hz[n] * len(table.samples),
            peak_v=sign * self.amplitude_vpp[n] / (span or 2),  # A flat table has no span to scale.
            offset_v=self.offset_v[n] * (sign if self.inverts_offset else 1),
            clock_hz=None if is_exact else self.clock_hz,
            lag_turns=0.0 if self._is_aligned[1] else _STRAY_TURNS * (n - 1),
        )

    def align(self, _: Call) -> None:
        self._restart(is_aligned=True)

    def _restart(self, *, is_aligned: bool) -> None:
        self._is_aligned[1] = is_aligned
        self._epoch += 1
        self.started_by.clear()

    def select(self, n: int, table: Table, shape: str) -> None:
        self.table[n], self.shape[n] = table, shape
        self._restart(is_aligned=False)

    def set_pace(self, paces_hz: dict[int, float], call: Call, most_hz: float, at: int = 0) -> None:
        paces_hz[call.n] = self.within(call, (1e-6, most_hz), at)
        self._restart(is_aligned=False)

    def shown(self, n: int) -> float:
        """The displayed volts for each volt into an open circuit."""
        return 1 / (1 + SOURCE_OHM / self.load_ohm[n])

    def set_amplitude(self, call: Call, index: int = 0) -> None:
        shown, room_v = self.shown(call.n), self.max_level_v - abs(self.offset_v[call.n])
        bounds = self.min_amplitude_vpp * shown, min(self.max_amplitude_vpp, 2 * room_v) * shown
        self.amplitude_vpp[call.n] = self.within(call, bounds, index) / shown

    def set_offset(self, call: Call, index: int = 0) -> None:
        shown, room_v = self.shown(call.n), self.max_level_v - self.amplitude_vpp[call.n] / 2
        self.offset_v[call.n] = self.within(call, (-room_v * shown, room_v * shown), index) / shown

    def add_standard_commands(self, load: str) -> None:
        """Those that all but Siglent spell alike."""
        self.add_flag("OUTPut#[:STATe]", self.is_on)
        self.add(f"OUTPut#:{load}", self._set_load, lambda c: min(self.load_ohm[c.n], _INFINITY))
        self.add_choice("OUTPut#:POLarity", "NORMal|INVerted", self.polarity)
        self.add(
            "[SOURce#:]BURSt[:STATe]",
            self._set_burst,
            lambda call: self.flag_words[self.is_bursting[call.n]],
        )
        self.add_choice("[SOURce#:]VOLTage:UNIT", "VPP")
        self.add(
            f"[SOURce#:]VOLTage{_LEVEL}[:AMPLitude]",
            self.set_amplitude,
            self._displayed(self.amplitude_vpp),
        )
        self.add(
            f"[SOURce#:]VOLTage{_LEVEL}:OFFSet", self.set_offset, self._displayed(self.offset_v)
        )
        self.add(
            "[SOURce#:]FREQuency[:FIXed]",
            lambda call: self.set_pace(self.frequency_hz, call, self.clock_hz / 2),
            lambda call: self.frequency_hz[call.n],
        )

    def add_burst_count(self) -> None:
        self.add_choice("[SOURce#:]BURSt:MODE", "TRIGgered")
        self.add(
            "[SOURce#:]BURSt:NCYCles",
            lambda call: self.is_endless.update({call.n: call.says("INFinity")}),
            lambda call: _INFINITY if self.is_endless[call.n] else 1.0,
        )

    def add_sensed_reference(self) -> None:
        """Without a signal it falls back to its own crystal, which only one query shows."""
        self.add_choice("ROSCillator:SOURce", "INTernal|EXTernal", self.reference)
        self.add("ROSCillator:SOURce:CURRent", query=lambda _: "EXT" if self.is_locked else "INT")

    def _set_burst(self, call: Call) -> None:
        self.is_bursting[call.n] = call.flag()
        if not self.is_bursting[call.n]:
            self.started_by[call.n] = None

    def add_sample_rate(self, max_rate_hz: float) -> None:
        self.add(
            "[SOURce#:]FUNCtion:ARBitrary:SRATe",
            lambda call: self.set_pace(self.rate_hz, call, self.rate_limit_hz(call.n, max_rate_hz)),
            lambda call: self.rate_hz[call.n],
        )

    def rate_limit_hz(self, n: int, max_rate_hz: float) -> float:
        return max_rate_hz

    def _displayed(self, volts: dict[int, float]) -> Callable[[Call], float]:
        return lambda call: volts[call.n] * self.shown(call.n)

    def _set_load(self, call: Call) -> None:
        is_open = call.says("INFinity")
        self.load_ohm[call.n] = math.inf if is_open else self.within(call, (1.0, 1e4))


def table_of(codes: Integers, low: int, high: int) -> Table:
    """From codes, of which ``low`` and ``high`` are the ends of the amplitude.

    >>> table_of(np.array([0, 1, 4]), 0, 4).samples
    array([-1. , -0.5,  1. ], dtype=float32)
    """
    return Table((codes.astype(np.float32) - (high + low) / 2) / np.float32((high - low) / 2))
