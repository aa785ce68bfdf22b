"""The Siglent SDS800X HD to SDS5000X, with their binary preamble."""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass

from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scene import Scene
from sim_backend.instruments.scopes.record import ByteOrder, Converter, as_bytes
from sim_backend.instruments.scopes.scope import (
    ONE_TWO_FIVE,
    FrontEnd,
    Scope,
    State,
    nearest_step,
    step_below,
)
from sim_backend.instruments.scpi import Call, as_block


@dataclass(frozen=True)
class _Model:
    """One model's limits. Pairs are for channels with a converter each, and with a shared one."""

    firmware: str
    offsets_v: tuple[tuple[float, float], ...]
    max_rates_hz: tuple[float, float] = (2e9, 1e9)
    depths: tuple[str, str] = ("20k 200k 2M 20M 200M", "10k 100k 1M 10M 100M")


_OFFSETS_V = ((0.1, 2.0), (1.0, 20.0), (math.inf, 200.0))
_HD_OFFSETS_V = ((0.005, 1.6), (0.01, 4.0), (0.02, 8.0), (0.1, 16.0), (math.inf, 80.0))
_MODELS = {
    "SDS824X-HD": _Model(
        "3.8.12.1.1.3.6", _HD_OFFSETS_V, depths=("10k 100k 1M 10M 50M", "10k 100k 1M 10M 25M")
    ),
    "SDS2104X-Plus": _Model("1.3.9R6", _OFFSETS_V),
    "SDS2104X-HD": _Model("1.2.3.1", _HD_OFFSETS_V),
    "SDS3034X-HD": _Model("4.8.9.1.0.3.9", _HD_OFFSETS_V, (4e9, 2e9)),
    "SDS5034X": _Model(
        "0.9.7R2",
        _OFFSETS_V,
        (5e9, 2.5e9),
        ("250k 1.25M 2.5M 12.5M 25M", "125k 625k 1.25M 6.25M 12.5M"),
    ),
}
_RATES = (1.0, 1.25, 2.0, 2.5, 5.0)
_PREAMBLE_BYTES = 346
_STATUS = {State.STOPPED: "Stop", State.ARMING: "Stop", State.READY: "Ready", State.RUNNING: "Auto"}


class SiglentSds(Scope):
    reports_clamping = False
    flag_words = ("OFF", "ON")
    number_format = ".2E"

    def __init__(self, model: str, rack: Rack, look: Callable[[], Scene]) -> None:
        self._model, self._is_hd = _MODELS[model], model.endswith("HD")
        self._is_plus, is_800 = model.endswith("Plus"), model.startswith("SDS8")
        front = FrontEnd(
            converter=Converter(12, 480.0) if self._is_hd else Converter(8, 30.0),
            offsets_v=self._model.offsets_v,
            scales_v=(500e-6, 10.0),
            trigger_div=4.1,
            has_50_ohm=not is_800,
            has_trigger_input=not is_800,
        )
        identity = f"Siglent Technologies,{model.replace('-', ' ')},VIRTUAL,{self._model.firmware}"
        super().__init__(model, rack, look, identity, front)
        self._max_points = 5_000_000 if self._is_hd else 1_000_000
        self._depth = self.setting(0)  # A place in the list of depths.
        self._scale_s = self.setting(1e-6)
        self._mode = self.setting("SINGle")
        self._n_forcing_polls = 0
        self.add("SYSTem:ERRor[:NEXT]")
        self.add_channel_commands("CHANnel#")
        self.add_flag("CHANnel#:SWITch", self.is_shown)
        self.add_probe("CHANnel#:PROBe", index=1)
        self.add_impedance("CHANnel#:IMPedance", "FIFTy", "ONEMeg")
        self.add_choice("CHANnel#:BWLimit", "FULL|20M|200M")
        self.add("TIMebase:SCALe", self._set_time_scale, lambda _: self._scale_s[1])
        self._delay_s = self.add_number("TIMebase:DELay", (-500, 500), 0.0)
        self.add_choice("ACQuire:TYPE", "NORMal|PEAK|AVERage|ERES")
        self._is_segmented = self.add_flag("ACQuire:SEQuence")
        self._management = self.setting("AUTO")
        if self._is_plus:
            self.add_running_choice("ACQuire:RESolution", "8BITS|10BITS", "10BITS")
        elif not is_800:  # One is reported to ignore it.
            self.add_choice("ACQuire:MMANagement", "AUTO|FSRate|FMDepth", self._management)
            self._management[1] = "FSRate"
        self.add("ACQuire:MDEPth", self._set_depth, lambda _: self._depths[self._depth[1]])
        self.add("ACQuire:SRATe", query=lambda _: self.acquired()[0])
        self.add("ACQuire:POINts", query=lambda _: float(self.acquired()[1]))
        self.add_choice("TRIGger:TYPE", "EDGE|PULSe|SLOPe|VIDeo")
        self.add_choice("TRIGger:EDGE:SLOPe", "RISing|FALLing|ALTernate")
        self.add_trigger_source("TRIGger:EDGE:SOURce", "C", "EX")
        self.add_trigger_level("TRIGger:EDGE:LEVel")
        self.add("TRIGger:MODE", self._set_mode, lambda _: self._mode[1])
        self.add("TRIGger:STATus", query=self._status)
        self.add("TRIGger:RUN", lambda _: self._start())
        self.add("TRIGger:STOP", lambda _: self.stop())
        self.add_read_source("WAVeform:SOURce", "C")
        self._width = self.add_choice("WAVeform:WIDTh", "BYTE|WORD")
        self._byte_order = self.add_choice("WAVeform:BYTeorder", "LSB|MSB")
        self._first = self.add_number("WAVeform:STARt", (0, 200e6), 0)
        self._interval = self.add_number("WAVeform:INTerval", (1, 200e6), 1)
        self._n_wanted = self.add_number("WAVeform:POINt", (0, 200e6), 0)
        self.add("WAVeform:MAXPoint", query=lambda _: self._max_points)
        self.add("WAVeform:PREamble", query=self._preamble)
        self.add("WAVeform:DATA", query=self._data)
        self.leave("CHAN1:COUP AC;:CHAN2:INV ON;:ACQ:SEQ ON;:WAV:STAR 100;INT 10;POIN 1000;BYT MSB")

    def spell(self, word: str) -> str:
        return word

    @property
    def _depths(self) -> list[str]:
        return self._model.depths[self.shares_a_converter].split()

    def timebase(self) -> tuple[float, int]:
        name = self._depths[0 if self._management[1] == "FSRate" else self._depth[1]]
        depth, span_s = float(name.replace("k", "e3").replace("M", "e6")), 10 * self._scale_s[1]
        rate_hz = min(
            self._model.max_rates_hz[self.shares_a_converter], step_below(depth / span_s, _RATES)
        )
        return rate_hz, round(rate_hz * span_s)

    def _set_time_scale(self, call: Call) -> None:
        self._scale_s[1] = nearest_step(self.within(call, (1e-9, 1e3)), ONE_TWO_FIVE)

    def _set_depth(self, call: Call) -> None:
        depth = self._depths.index(call.choice("|".join(self._depths).upper()).replace("K", "k"))
        if self.state is not State.STOPPED:
            self._depth[1] = depth

    def _set_mode(self, call: Call) -> None:
        self._mode[1] = call.choice("AUTO|NORMal|SINGle|FTRIG")
        self._start()

    def _start(self) -> None:
        if self._mode[1] in ("AUTO", "NORMal"):
            self.run()
            return
        self.arm()
        self._never_triggers |= self._is_segmented[1]  # It waits for the other segments.
        self._n_forcing_polls = 2 * (self._mode[1] == "FTRIG")

    def _status(self, _: Call) -> str:
        """Forcing takes it a while, and starts over if it is forced again."""
        if self._n_forcing_polls == 1:
            self.force(waits=True)
        self._n_forcing_polls = max(self._n_forcing_polls - 1, 0)
        state = self.poll()
        return "FStop" if state is State.STOPPED and self._mode[1] == "FTRIG" else _STATUS[state]

    @property
    def _n_bits(self) -> int:
        return 16 if self._width[1] == "WORD" else 8

    def _points(self) -> range:
        most = self._max_points // 2 if self._is_hd else self._max_points  # Less than it claims.
        points = range(int(self._first[1]), self.record.n_points, int(self._interval[1]))
        return points[: min(int(self._n_wanted[1]) or most, most)]

    def _preamble(self, _: Call) -> bytes:
        record, n = self.readable(), self.read_channel()
        view, preamble = record.views[n], bytearray(_PREAMBLE_BYTES)
        for place, form, value in (
            (0, "8s", b"WAVEDESC"),
            (16, "7s", b"WAVEACE"),
            (32, "h", self._n_bits // 16),
            (34, "h", self._byte_order[1] == "MSB"),
            (36, "i", _PREAMBLE_BYTES),
            (60, "i", record.n_points * self._n_bits // 8),
            (116, "i", record.n_points),
            (132, "i", self._first[1]),
            (136, "i", self._interval[1]),
            (156, "f", view.scale_v),
            (160, "f", -view.centre_v),
            (164, "f", record.codes_per_div(16 if self._is_hd else 8)),  # Whatever the width.
            (172, "h", record.converter.n_bits),
            (176, "f", 1 / record.rate_hz),
            (180, "d", self._delay_s[1]),
            (328, "f", view.probe),
            (344, "h", n - 1),
        ):
            struct.pack_into(f"<{form}", preamble, place, value)
        return self._framed(b"DESC,", bytes(preamble)) + b"\n" * self._is_hd

    def _data(self, _: Call) -> bytes:
        record, points, data = self.readable(), self._points(), b""
        if self.read[1] in record.views and points:
            codes = record.codes(self.read[1], points, self._n_bits)
            order: ByteOrder = "<" if self._byte_order[1] == "LSB" else ">"
            data = as_bytes(codes, self._n_bits, signed=True, order=order)
        # The Plus counts samples in the header, where bytes belong.
        count = len(data) * 8 // self._n_bits if self._is_plus else len(data)
        return self._framed(b"DAT2,", data, count) + b"\n"

    def _framed(self, title: bytes, data: bytes, count: int | None = None) -> bytes:
        return (b"" if self._is_hd else title) + as_block(data, n_digits=9, count=count)
