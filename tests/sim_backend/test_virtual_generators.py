"""Each virtual generator's dialect and traps."""

import numpy as np
import pytest

from sim_backend.instruments.circuit import Detector, LedCircuit
from tests.sim_backend.sockets import (
    DRIVER,
    OnSockets,
    block,
    capture,
    play,
    read_curve,
)


class TestGenerators(OnSockets):
    def test_a_declared_load_of_50_ohms_doubles_the_voltage(self, start):
        bench, generator, _ = start()
        generator.do("*RST", "source1:voltage 1", ":VOLT:OFFS 1", "OUTPut1:STATe on")
        assert bench.leds[0].history == [(0, 0), pytest.approx((0.2, 0.1))]
        assert float(generator.ask("OUTP1:LOAD INF", "VOLT?")) == 2

    def test_bad_commands_are_queued_and_not_answered(self, start):
        _, generator, _ = start()
        generator.do("*CLS", "VOLTA?", "SOUR3:VOLT 1", "VOLT one", "VOLT 99", "VOLT")
        codes = [int(generator.ask("SYST:ERR?").split(",")[0]) for _ in range(6)]
        assert codes == [-113, -114, -104, -222, -109, 0]

    def test_keysight_refuses_a_name_twice_and_jumps_if_loaded_while_on(self, start):
        bench, generator, _ = start()
        play(generator)
        data = block([0x0A0A] * 8, ">i2")
        assert generator.ask(b"DATA:ARB:DAC w," + data, "SYST:ERR?").startswith("+786")
        assert bench.leds[0].peak_a == pytest.approx(0.15)
        generator.do(b"DATA:ARB:DAC other," + data)
        assert bench.leds[0].peak_a == pytest.approx(1.0)

    def test_keysight_without_its_filter_is_slower(self, start):
        _, generator, _ = start()
        assert float(generator.ask("FUNC:ARB:SRAT 1e8", "FUNC:ARB:SRAT?")) == 62.5e6
        assert float(generator.ask("FUNC:ARB:FILT NORM;SRAT 1e8;SRAT?")) == 1e8

    def test_siglent_ends_an_upload_at_a_line_feed_and_clamps_silently(self, start):
        _, generator, _ = start("SDG2042X")
        assert generator.ask("C1:SRATE?") == "C1:SRATE MODE,DDS"
        codes = np.array([1, 2, 3, 4, 10, 6, 7, 8], "<i2")
        generator.do(b"C1:WVDT WVNM,w,WAVEDATA," + codes.tobytes(), "C1:ARWV NAME,w.bin")
        assert generator.ask("C1:ARWV?") == "C1:ARWV NAME,old.bin"
        generator.do("C1:ARWV NAME,w", "C1:SRATE MODE,TARB,VALUE,1e8")
        assert generator.ask("C1:SRATE?") == "C1:SRATE MODE,TARB,VALUE,75000000Sa/s"
        assert "FRQ,18750000HZ" in generator.ask("C1:BSWV?")  # Four points.
        assert generator.ask("SYST:ERR?") == "+0, No error"

    def test_siglent_plays_the_old_upload_until_told_and_inverts_its_offset(self, start):
        bench, generator, _ = start("SDG6052X")
        upload = b"C1:WVDT WVNM,w,WAVEDATA,"
        generator.do(upload + b"\xff\x7f" * 4, "C1:ARWV NAME,w", "C1:OUTP LOAD,HZ")
        generator.do("C1:BSWV AMP,1,OFST,-2", "C1:OUTP ON", upload + b"\x00\x80" * 4)
        generator.do("C1:ARWV NAME,w")
        assert np.allclose(bench.leds[0].history, [(0, 0), (0.15, 0), (0.25, 0)])

    def test_rigol_joins_packets_and_refuses_a_short_or_wide_one(self, start):
        bench, generator, _ = start("DG1062Z")
        packet = b":SOUR1:TRAC:DATA:DAC16 VOLATILE,"
        generator.do("*RST;*CLS", packet + b"CON," + block([0x3FFF] * 24, "<u2"))
        for bad in ([0] * 7, [0x4000] * 8):
            assert generator.ask(packet + b"END," + block(bad, "<u2"), "SYST:ERR?")[:4] == "-222"
        generator.do(packet + b"END," + block([0] * 8, "<u2"), "VOLT 2;VOLT:OFFS 1;:OUTP1 ON")
        assert generator.ask(":SOUR1:DATA:POIN? VOLATILE") == "8"  # The editor's, not the 32.
        assert bench.leds[0].history[-1] == pytest.approx((0.15, 0.1))

    @pytest.mark.parametrize("model", ["AFG3252", "AFG31252"])
    def test_tektronix_takes_big_endian_codes(self, start, model):
        bench, generator, _ = start(model)
        upload, codes = b"DATA:DATA EMEM,", [16382, 8191, 8191, 8191]
        assert generator.ask("*RST;*CLS", upload + block(codes, "<u2"), "*ESR?") == "16"
        generator.do(upload + block(codes, ">u2"), "FUNC:SHAP EMEM")
        generator.do("OUTP1:IMP INF", "VOLT 2", "VOLT:OFFS 9", "OUTP1:STAT ON")
        assert bench.leds[0].history[-1] == pytest.approx((0.425, 0.05))  # The offset stops at 4 V.

    def test_the_afg31000_has_an_edit_memory_a_channel_and_no_user_slots(self, start):
        _, generator, _ = start("AFG31252")
        for command in "DATA:DEF EMEM,8", "DATA:COPY USER1,EMEM", "FUNC USER1", "SOUR1:FUNC EMEM2":
            assert generator.ask("*CLS", command, "*ESR?") != "0"
        assert generator.ask("*CLS", "SOUR2:FUNC EMEM2", "SOUR2:FUNC?;*ESR?") == "EMEM;0"

    def test_the_afg31000s_socket_cuts_a_block_at_a_line_feed(self, start):
        _, generator, _ = start("AFG31252")
        for code, is_taken in (9, True), (10, False):
            upload = b"DATA:DATA EMEM1," + block([0, code, 0, 0], ">u2")
            assert (generator.ask("*CLS", upload, "*ESR?") == "0") == is_taken

    def test_channels_are_apart_until_aligned(self, start):
        _, generator, scope = start(
            leds=[LedCircuit(generator_channel=n, **DRIVER) for n in (1, 2)],
            detectors=[Detector(scope_channel=n) for n in (1, 2)],
        )
        play(generator, channels=(1, 2))

        def difference_v():
            capture(scope, channel=2)
            first = capture(scope)
            scope.do("DAT:SOU CH2")
            return np.abs(first - read_curve(scope)).max()

        assert difference_v() > 0.1
        generator.do("FUNC:ARB:SYNC")
        assert difference_v() < 0.005
