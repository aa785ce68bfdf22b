"""Keysight (Agilent) InfiniiVision 1000 X to 6000 X.

Source: PyMeasure's DSOX1102G. Unconfirmed, and an error if wrong: the depths.
"""

from collections.abc import Sequence

from drivers.base.arrays import Integers
from drivers.instruments.contracts import Timebase, TriggerSource
from drivers.visa.scopes.records import Preamble, TimebasePlan, allocate, has_full_pair, steps
from drivers.visa.scopes.scpi_scope import Phase, ScpiScope

_RANGES_S = steps((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8), 1e-6, 10)
_FILLED = 0.99  # A record may end a few points before the screen does.
_MAX_RATE_HZ = 500e6  # Every model reaches it on every channel.
_RUN_BIT = 8
_WORD_FORMAT, _NORMAL_TYPE = 1, 0


class KeysightInfiniiVision(ScpiScope):
    # Infiniium has the same maker, another dialect, and numbers that start with 9.
    identity_pattern = r"^(AGILENT|KEYSIGHT)[^,]*,\s*(DSO|MSO|EDU)-?X ?[1-6]\d{3}(?!\d)"
    _force_command = ":TRIG:FORC"

    @property
    def has_50_ohm_inputs(self) -> bool:
        return self._is_model(r"X ?[346]\d{3}")

    @property
    def _first_poll_s(self) -> float:
        """Firmware from Agilent's days may halt if it is polled faster."""
        return 0.1 if self.identity.upper().startswith("AGILENT") else super()._first_poll_s

    def _plans(self, channels: Sequence[int]) -> list[TimebasePlan]:
        depth = 100_000
        if self._is_model(r"X ?(3\d{3}[TG]|[46]\d{3})"):
            depth = 4_000_000
        elif self._is_model(r"X ?3\d{3}"):
            depth = 2_000_000
        if has_full_pair(channels):
            depth //= 2
        return [
            TimebasePlan(round(_FILLED * depth), _FILLED * range_s, _MAX_RATE_HZ)
            for range_s in _RANGES_S
        ]

    def _prepare_acquisition(self) -> None:
        self._write("*CLS")
        self._set(":TIM:MODE", "MAIN")
        self._set(":ACQ:TYPE", "NORM")
        self._set(":ACQ:MODE", "RTIM")
        self._set(":TRIG:SWE", "NORM")
        self._set(":WAV:FORM", "WORD")
        self._set(":WAV:BYT", "LSBF")
        self._set(":WAV:UNS", 1)

    def _prepare_channel(self, channel: int, is_50_ohm: bool) -> None:
        self._set(f":CHAN{channel}:COUP", "DC")
        if self.has_50_ohm_inputs:
            self._set(f":CHAN{channel}:IMP", "FIFT" if is_50_ohm else "ONEM")
        self._set(f":CHAN{channel}:PROB", 1)
        self._set(f":CHAN{channel}:INV", 0)
        self._set(f":CHAN{channel}:BWL", 0)

    def _set_edge(self, source: TriggerSource, level_v: float) -> float:
        self._set(":TRIG:MODE", "EDGE")
        self._set(":TRIG:SOUR", "EXT" if source == "external" else f"CHAN{source}")
        self._set(":TRIG:SLOP", "POS")
        return self._set_near(":TRIG:LEV", level_v)

    def _apply(self, plan: TimebasePlan) -> Timebase:
        """There is no depth to set: it takes the highest rate that its memory allows."""
        self._write(":RUN")  # A stopped scope may name its old record's rate.
        range_s = self._set_near(":TIM:RANG", plan.span_s / _FILLED)
        rate_hz = self.connection.query_number(":ACQ:SRAT?")
        return Timebase(sample_rate_hz=rate_hz, n_points=round(rate_hz * range_s))

    def _arm(self) -> bool:
        """Not with :DIG, which blocks until a device clear if nothing triggers."""
        self._write(":STOP")
        self.connection.query("*OPC?")
        self.connection.query(":AER?")  # Reading clears it.
        self._write(":SING")
        self._wait_until(lambda: self.connection.query_number(":AER?"), "did not arm")
        return True

    def _phase(self) -> Phase:
        is_running = int(self.connection.query_number(":OPER:COND?")) & _RUN_BIT
        return "ready" if is_running else "stopped"

    def _fetch(self, channel: int) -> tuple[Integers, Preamble]:
        self._set(":WAV:SOUR", f"CHAN{channel}")
        self._set(":WAV:POIN:MODE", "RAW")
        self._write(":WAV:POIN MAX")
        fields = self._text_preamble()
        form, kind, n_points, _, interval_s, _, _, step_v, origin_v, reference = fields
        if (form, kind) != (_WORD_FORMAT, _NORMAL_TYPE):
            raise self._not_plain()
        codes = allocate(self.connection, n_points, "<u2")
        self._read_codes(":WAV:DATA?", codes)
        if codes.min() == 0:
            raise self.connection.error(f"has no data for part of channel {channel}'s record")
        zero_v = origin_v - reference * step_v
        return codes, Preamble(interval_s=interval_s, step_v=step_v, zero_v=zero_v)
