"""What Tektronix's AWG70000 and AWG5200 share: a list of waveforms in floats, one clock, a run
state, markers in place of a sync output, and volts that are always those into 50 ohms.

Sources: tm_devices 3.7.0 and QCoDeS 0.58, and no data sheet. Unconfirmed: that the volts are
single-ended into 50 ohms, which is the case that gives the LED more; the marker's bit; and that a
missing reference queues an error.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from drivers.base.arrays import Samples
from drivers.instruments.contracts import GeneratorLimits
from drivers.visa import scpi
from drivers.visa.generators.common import ScpiGenerator, within_full_scale

MOST_POINTS = 150_000_000  # One transfer holds 650 MB.
_MARKERS_HIGH = 0xC0  # Marker 1 is one of these two bits.
_MARKER_V = 1.4  # Into 50 ohms. A TTL input gets twice that.
_CHECKED_POINTS = 64
_STOPPED, _WAITING, _PLAYING = 0, 1, 2
_STATE_POLLS, _STATE_POLL_S = 50, 0.1


class TektronixAwg(ScpiGenerator):
    """A Tektronix AWG. A family gives its direct output path, its DAC's bits and its limits."""

    stated_load_ohm = 50.0
    output_command = "OUTP{n}:STAT"
    path: ClassVar[str]
    n_bits: ClassVar[int]

    def limits(self) -> GeneratorLimits:
        """A loop that is too short, or of an odd length, is uploaded several times over."""
        options = re.findall(r"\w+", self.connection.query("*OPT?").upper())
        most = min(self._length_rule("LMAX"), MOST_POINTS) // self._length_rule("GRAN")
        return replace(self._with_options(self._model_limits(), options), max_points=most)

    def switch(self, channel: int, on: bool) -> None:
        super().switch(channel, on)
        if on and self._state() == _STOPPED:  # A stopped one need not give its offset.
            self._run(_WAITING, _PLAYING)

    def align(self, channels: Sequence[int]) -> None:
        """The channels start together. Marker 1 of each marks the turns."""
        self._stop()
        self._run(_PLAYING)

    def lock_to_reference(self) -> None:
        self._select_reference("CLOC:SOUR", "CLOC:SOUR?", "EFIX")

    def arm(self, channels: Sequence[int]) -> None:
        self._stop()
        self._set_word("TRIG:IMP", "1000")  # 50 ohms would halve a sync output.
        for n in channels:
            self._set_word(f"SOUR{n}:TINP", "ATR")
            self._set_word(f"SOUR{n}:RMOD", "TCON")
        self._run(_WAITING, _PLAYING)

    def _with_options(self, limits: GeneratorLimits, options: list[str]) -> GeneratorLimits:
        return limits

    def _set_up(self, channels: Sequence[int]) -> None:
        self._set_word("INST:MODE", "AWG")
        # It would round the rate, which is read back. The AWG5200's list has no query for it.
        self.connection.write("CLOC:JITT 0")
        self._set_word("OUTP:OFF", "0")
        for n in channels:
            self._set_word(f"SOUR{n}:DAC:RES", str(self.n_bits - 1))  # The marker takes a bit.
            self.connection.write(f"SOUR{n}:MARK1:VOLT:HIGH {_MARKER_V}")

    def _confirm_scaling(self, channel: int) -> None:
        """Any other path has an amplifier, whose gain is not in the LED's wiring."""
        self._confirm_reply(f"the path of channel {channel}", f"OUTP{channel}:PATH?", self.path)

    def _play(self, channel: int, samples: Samples, rate_hz: float) -> float:
        link, name = self.connection, f'"vlc{channel}"'
        turn = within_full_scale(samples).astype("<f4")
        step = math.lcm(len(turn), self._length_rule("GRAN"))
        n_points = step * math.ceil(self._length_rule("LMIN") / step)
        table = np.resize(turn, n_points)
        markers = np.resize(np.repeat(np.array([_MARKERS_HIGH, 0], "u1"), _halves(turn)), n_points)
        self._stop()
        link.write(f"WLIS:WAV:DEL {name}")
        self._wait_until_done()
        self._take_errors(are_old=True)  # There was none to delete. If it stayed, NEW fails.
        link.write(f"WLIS:WAV:NEW {name},{n_points}")
        for header, values in ("DATA", table), ("MARK:DATA", markers):
            start = f"WLIS:WAV:{header} {name},0,{n_points},".encode()
            link.write_raw(start + scpi.block(values.tobytes()) + b"\n")
        link.write(f"CLOC:SRAT {scpi.number(rate_hz, 12)}")
        self._wait_until_done()  # The clock changes while later commands already run.
        link.write(f"SOUR{channel}:CASS:WAV {name}")
        self._wait_until_done()
        self._take_errors()
        self._confirm_reply("its waveform", f"SOUR{channel}:CASS?", name.strip('"'))
        self._confirm_points(channel, n_points, link.query_number(f"WLIS:WAV:LENG? {name}"))
        self._confirm_data(name, table)
        return link.query_number("CLOC:SRAT?")

    def _confirm_data(self, name: str, table: Samples) -> None:
        """Around its peak, since a waveform has its length before any data has come."""
        start = max(min(int(np.abs(table).argmax()), len(table) - _CHECKED_POINTS), 0)
        wanted = table[start : start + _CHECKED_POINTS]
        found, query = np.full(len(wanted), np.nan, "<f4"), f"WLIS:WAV:DATA? {name}"
        room = found.data.cast("B")
        scpi.query_block_into(self.connection, f"{query},{start},{len(wanted)}", room)
        if not np.allclose(found, wanted, rtol=0, atol=2.0 ** (2 - self.n_bits)):
            raise self.connection.error(f"holds other samples in {name} than were sent")

    def _length_rule(self, name: str) -> int:
        points = self.connection.query_number(f"WLIS:WAV:{name}?")
        if points < 1:
            raise self.connection.error(f"answered WLIS:WAV:{name}? with {points:g}")
        return int(points)

    def _set_word(self, header: str, word: str) -> None:
        self.connection.write(f"{header} {word}")
        if word.isdigit():
            found = self.connection.query_number(f"{header}?")
            self.confirm(header, wanted=int(word), found=found, tolerance=0)
        else:
            self._confirm_reply(header, f"{header}?", word)

    def _state(self) -> float:
        return self.connection.query_number("AWGC:RST?")

    def _stop(self) -> None:
        self._change_state("AWGC:STOP", [_STOPPED])

    def _run(self, *states: int) -> None:
        self._change_state("AWGC:RUN", states)

    def _change_state(self, command: str, states: Sequence[int]) -> None:
        """Both commands overlap later ones, so the state may take a while to follow."""
        self.connection.write(command)
        self._wait_until_done()
        self._take_errors()
        for _ in range(_STATE_POLLS):
            if (state := self._state()) in states:
                return
            self.connection.pause(_STATE_POLL_S)
        raise self.connection.error(f"is in run state {state:g} after {command}")


def _halves(turn: Samples) -> tuple[int, int]:
    return (len(turn) + 1) // 2, len(turn) // 2
