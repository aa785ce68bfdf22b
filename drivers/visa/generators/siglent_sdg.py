"""Siglent SDG2000X and SDG6000X. They clamp without an error, so only a read-back tells.

It selects TrueArb, since DDS resamples. No source shows a triggered start in that mode, so it
cannot follow another generator. Source: pjaako/siglent-sdg-openhtf, measured on an SDG2042X.
Unconfirmed: the SDG6000X's 300 MSa/s, that 0x0A ends an upload on a socket, and that a reset
clears coupling and summing.
"""

import math
import re
from collections.abc import Sequence

from drivers.base.arrays import Samples
from drivers.instruments.contracts import GeneratorLimits
from drivers.visa import scpi
from drivers.visa.generators.common import ScpiGenerator, to_codes, without_line_feeds

_NUMBER = re.compile(r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)(?:V|HZ|Sa/s)?", re.IGNORECASE)


class SiglentSdg(ScpiGenerator):
    identity_pattern = r"Siglent[^,]*,\s*SDG[26]\d{3}X"
    output_command = "C{n}:OUTP"
    high_impedance_command = "C{n}:OUTP LOAD,HZ"
    amplitude_command = "C{n}:BSWV AMP"
    offset_command = "C{n}:BSWV OFST"

    def _model_limits(self) -> GeneratorLimits:
        sdg6000 = re.search(r"SDG6\d{3}X(-E)?", self.identity, re.IGNORECASE)
        return GeneratorLimits(
            n_channels=2,
            max_rate_hz=300e6 if sdg6000 else 75e6,
            min_points=2,
            max_points=20_000_000 if sdg6000 and not sdg6000[1] else 8_000_000,
            min_amplitude_vpp=0.002,
            max_amplitude_vpp=20,
            max_level_v=10,
        )

    def align(self, channels: Sequence[int]) -> None:
        first = min(channels)
        self.connection.write(f"C{first}:SYNC ON,TYPE,CH{first}")
        if len(channels) > 1:
            self.connection.write("EQPHASE")
        self._confirm_word("its sync output", self._ask(f"C{first}:SYNC?", "STATE")[0], "ON")

    def _set_up(self, channels: Sequence[int]) -> None:
        if len(channels) > 1:
            self.connection.write("MODE PHASELOCKED")

    def _play(self, channel: int, samples: Samples, rate_hz: float) -> float:
        # Nothing can delete a file remotely, so each channel keeps to one name.
        link, source, name = self.connection, f"C{channel}", f"vlc{channel}"
        codes = to_codes(samples, -32767, 32767)
        if self._is_on_a_socket:  # The upload states no length.
            codes = without_line_feeds(codes)
        data = codes.astype("<i2").tobytes()
        link.write_raw(f"{source}:WVDT WVNM,{name},WAVEDATA,".encode() + data + b"\n")
        self._wait_until_done()
        link.write(f"{source}:ARWV NAME,{name}")  # Until then, the old data of this name plays.
        link.write(f"{source}:SRATE MODE,TARB,VALUE,{scpi.number(rate_hz, 12)}")

        (selected,) = self._ask(f"{source}:ARWV?", "NAME")
        self._confirm_word("its waveform", selected, f"{name}.bin", name)
        mode, rate = self._ask(f"{source}:SRATE?", "MODE", "VALUE")
        self._confirm_word("its playback", mode, "TARB")
        function, frequency = self._ask(f"{source}:BSWV?", "WVTP", "FRQ")
        self._confirm_word("its function", function, "ARB")
        found_hz, loop_hz = self._number("VALUE", rate), self._number("FRQ", frequency)
        # The length shows only in the loop's frequency, which is rounded.
        loop_hz = max(loop_hz, 1e-6)
        tolerance = 0.5 + len(samples) * (1e-7 + 1e-6 * len(samples) / rate_hz)
        self._confirm_points(channel, len(samples), found_hz / loop_hz, tolerance)
        return found_hz

    def _is_on(self, channel: int) -> bool:
        (state,) = self._ask(f"C{channel}:OUTP?", "STATE")
        self._confirm_word(f"output {channel}", state, "OFF", "ON")
        return state.upper() == "ON"

    def _declared_load_ohm(self, channel: int) -> float:
        load, polarity = self._ask(f"C{channel}:OUTP?", "LOAD", "PLRT")
        # The same reply shows an inversion, which would reverse the bias too.
        self._confirm_word(f"the polarity of channel {channel}", polarity, "NOR")
        return math.inf if load.upper() == "HZ" else self._number("LOAD", load)

    def _exchange_level(self, command: str, level: str) -> float:
        header, key = command.split()
        self.connection.write(f"{command},{level}")
        return self._number(key, self._ask(f"{header}?", key)[0])

    def _take_errors(self, *, are_old: bool = False) -> None:
        """Its queue never holds a clamped level, and on older firmware nothing at all."""

    def _ask(self, query: str, *keys: str) -> list[str]:
        """Values from a reply of ``KEY,value`` pairs; empty if missing. ``STATE`` is the lone
        word that leads some replies, as in ``C1:OUTP ON,LOAD,HZ``."""
        reply = self.connection.query(query)
        body = reply.removeprefix(query.removesuffix("?"))
        words = [word.strip() for word in body.split(",")]
        if "STATE" in keys or len(words) % 2:
            words.insert(0, "STATE")
        fields = dict(zip(words[::2], words[1::2], strict=False))
        return [fields.get(key, "") for key in keys]

    def _number(self, key: str, text: str) -> float:
        if not (match := _NUMBER.fullmatch(text)):
            raise self.connection.error(f"gave {text[:60]!r} for {key}, which is not a number")
        return float(match[1])
