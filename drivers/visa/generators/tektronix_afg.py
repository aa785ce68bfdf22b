"""Tektronix AFG3000 and AFG31000. They step through a table at a fixed clock.

The loop's frequency is rounded, so now and then a sample lasts one tick more or less. Sources: the
AFG31000 examples in tektronix/keithley, tm_devices 3.7.0 (AFG3000 only), Qcodes_contrib_drivers.
Unconfirmed: that playback repeats or drops samples at other rates; and on an AFG31000, that 0x0A
ends an upload on a socket, and that the first query after an upload is answered over VXI-11.
"""

import re
from collections.abc import Sequence

from drivers.base.arrays import Integers, Samples
from drivers.instruments.contracts import GeneratorLimits
from drivers.visa import scpi
from drivers.visa.generators.common import ScpiGenerator, to_codes, without_line_feeds

_CLOCK_HZ = 250e6
_MODEL = re.compile(r"AFG3(?P<new>1?)(?P<band>\d\d)(?P<channels>[12])", re.IGNORECASE)
_MIN_AMPLITUDE_VPP = {"01": 0.04, "02": 0.02, "05": 0.02, "10": 0.04, "15": 0.04}


class TektronixAfg(ScpiGenerator):
    identity_pattern = r"Tektronix[^,]*,\s*AFG31?\d\d[12]"
    output_command = "OUTP{n}:STAT"
    high_impedance_command = "OUTP{n}:IMP INF"
    level_step_v = 0.002

    def _model_limits(self) -> GeneratorLimits:
        model = _MODEL.search(self.identity)
        is_new, band, n_channels = model.groups() if model else ("", "", "1")
        is_weak = band in ("", "25") or (is_new and band == "15")
        return GeneratorLimits(
            n_channels=int(n_channels),
            max_rate_hz=_CLOCK_HZ,
            min_points=2,
            max_points=65536 if band in ("", "02") and not is_new else 131072,
            min_amplitude_vpp=_MIN_AMPLITUDE_VPP.get(band, 0.1),
            max_amplitude_vpp=10 if is_weak else 20,
            max_level_v=5 if is_weak else 10,
        )

    def playback_rate_hz(self, wanted_hz: float) -> float:
        """At any other rate, samples last unequal numbers of ticks, which is 4 ns of jitter."""
        return _CLOCK_HZ / max(1, round(_CLOCK_HZ / wanted_hz))

    def align(self, channels: Sequence[int]) -> None:
        """The trigger output needs no command: it always follows channel 1."""
        if len(channels) > 1:
            self.connection.write("SOUR1:PHAS:INIT")
            self._take_errors()

    def lock_to_reference(self) -> None:
        """The reply is only the setting. No query tells whether a signal is there."""
        self._select_reference("SOUR:ROSC:SOUR", "SOUR:ROSC:SOUR?")

    def arm(self, channels: Sequence[int]) -> None:
        for n in channels:
            burst = f"SOUR{n}:BURS"
            settings = "TRIG:SEQ:SOUR EXT", f"{burst}:MODE TRIG", f"{burst}:NCYC INF"
            self._arm_bursts(n, f"{burst}:STAT", *settings)

    def _play(self, channel: int, samples: Samples, rate_hz: float) -> float:
        link, source = self.connection, f"SOUR{channel}"
        model = _MODEL.search(self.identity)
        is_afg31000 = bool(model and model["new"])
        upload = self._upload_to_edit_memory if is_afg31000 else self._upload_to_user_slot
        slot = upload(channel, to_codes(samples, 0, 16382))
        link.write(f"{source}:FUNC:SHAP {slot}")
        link.write(f"{source}:FREQ {scpi.number(rate_hz / len(samples), 12)}")
        self._take_errors()
        # An AFG31000 answers EMEM for either memory. No source shows it counting their points.
        short = "EMEM" if is_afg31000 else slot.removesuffix("1")
        self._confirm_reply("its function", f"{source}:FUNC:SHAP?", slot, short)
        if not is_afg31000:
            self._confirm_points(channel, len(samples), link.query_number("DATA:POIN? EMEM"))
        return link.query_number(f"{source}:FREQ?") * len(samples)

    def _upload_to_edit_memory(self, channel: int, codes: Integers) -> str:
        """The AFG31000 has one for each channel, which takes its length from the data."""
        if self._is_on_a_socket:
            codes = without_line_feeds(codes)  # There, one ends the message even inside a block.
        self._send(f"EMEM{channel}", codes)
        return f"EMEM{channel}"

    def _upload_to_user_slot(self, channel: int, codes: Integers) -> str:
        """An AFG3000's channels may share one edit memory. This works with one or with two."""
        self.connection.write(f"DATA:DEF EMEM,{len(codes)}")
        self._send("EMEM", codes)
        self.connection.write(f"DATA:COPY USER{channel},EMEM")
        return f"USER{channel}"

    def _send(self, memory: str, codes: Integers) -> None:
        data = scpi.block(codes.astype(">u2").tobytes())
        self.connection.write_raw(f"DATA:DATA {memory},".encode() + data + b"\n")

    def _take_errors(self, *, are_old: bool = False) -> None:
        self.connection.query_number("*ESR?")  # Events reach the queue's readable part only now.
        super()._take_errors(are_old=are_old)
