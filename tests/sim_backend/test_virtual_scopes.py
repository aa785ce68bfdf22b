"""Each virtual scope's dialect and traps."""

import struct
from contextlib import closing

import numpy as np
import pytest

from tests.sim_backend.sockets import Link, OnSockets, assert_tone, build, play


class TestScopes(OnSockets):
    @pytest.mark.parametrize("model", ["DSOX2024A", "DSOX3034T"])
    def test_keysight(self, start, model):
        _, generator, scope = start(scope=model, trigger="external")
        play(generator)
        scope.do(":CHAN1:COUP DC;PROB 1;SCAL 0.05;OFFS 0.2", ":TIM:RANG 1e-4", ":WAV:FORM WORD")
        assert scope.ask(":AER?") == "+1"  # From an old acquisition.
        scope.do(":TRIG:SOUR EXT;LEV 1.5")
        single = ":SING;:AER?;:AER?;:OPER:COND?;COND?"
        assert scope.ask(single) == "+0;+1;+8;+0"
        assert (scope.ask(":WAV:PRE?") == "+0") == (model == "DSOX2024A")
        _, kind, n, _, step_s, _, _, step_v, origin_v, zero = map(
            float, scope.ask(":WAV:PRE?").split(",")
        )
        assert (kind, n) == (1, 1000)
        assert_tone(
            (np.frombuffer(scope.block(":WAV:DATA?"), ">u2") - zero) * step_v + origin_v, step_s
        )

        scope.ask(":CHAN1:SCAL 0.002", ":WAV:POIN MAX;POIN:MODE RAW", single)
        codes = np.frombuffer(scope.block(":WAV:DATA?"), ">u2")
        assert (codes.min(), codes.max()) == (1, 0xFFFF)
        assert len(codes) == {"DSOX2024A": 50_000, "DSOX3034T": 250_000}[model]

    @pytest.mark.parametrize(
        ("model", "depth", "form", "dtype"),
        [
            ("DS1054Z", "30000", "BYTE", "u1"),
            ("MSO5074", "10k", "BYTE", "u1"),
            ("DHO814", "10k", "WORD", "<u2"),
        ],
    )
    def test_rigol(self, start, model, depth, form, dtype):
        _, generator, scope = start(scope=model, trigger=4)
        play(generator)
        assert scope.ask(f":ACQ:MDEP {depth}", ":ACQ:MDEP?") == "AUTO"  # It is stopped.
        scope.do(":RUN", f":ACQ:MDEP {depth}", ":TIM:SCAL 1e-5", ":STOP")
        scope.do(":CHAN1:COUP DC;PROB 1;SCAL 0.05;OFFS -0.2", ":TRIG:EDGE:SOUR CHAN4;LEV 2")
        scope.do(f":WAV:MODE RAW;FORM {form};STAR 1;STOP 30000")
        assert scope.ask(":SING;*WAI;:TRIG:STAT?;STAT?;STAT?") == "STOP;WAIT;STOP"
        *_, step_s, _, _, step_v, origin, zero = map(float, scope.ask(":WAV:PRE?").split(","))
        codes = np.frombuffer(scope.block(":WAV:DATA?"), dtype)
        assert len(codes) == float(scope.ask(":ACQ:MDEP?"))
        assert_tone((codes - origin - zero) * step_v, step_s)
        assert scope.block(":SING;:WAV:DATA?") == b""

    def test_a_ds1000z_pages_and_loses_a_trigger_forced_too_early(self, start):
        _, _, scope = start(scope="DS1054Z")
        scope.do(":RUN", ":ACQ:MDEP 300000", ":STOP", ":WAV:MODE RAW;STAR 1;STOP 250001")
        assert scope.ask(":SING;:TFOR;:TRIG:STAT?;STAT?;STAT?") == "STOP;WAIT;WAIT"
        assert scope.ask(":TFOR;:TRIG:STAT?") == "STOP"
        assert scope.ask(":WAV:PRE?").split(",")[2] == "1200"
        assert scope.block(":WAV:DATA?") == b""
        assert len(scope.block(":WAV:STAR 2;DATA?")) == 250_000

    def test_a_dho_has_its_own_habits(self, start):
        _, _, scope = start(scope="DHO814")
        assert scope.ask("*OPC?") == "0"
        assert float(scope.ask(":TIM:SCAL 1e-3;SCAL?")) == 1e-6
        assert float(scope.ask(":RUN;:TIM:SCAL 0.00019999999999999998;SCAL?")) < 2e-4
        assert scope.ask("*CLS", ":ACQ:MDEP 1.0000E+04", ":SYST:ERR?").startswith("-224")

    @pytest.mark.parametrize(
        ("model", "width", "dtype", "per_div"),
        [("SDS2104X-Plus", "BYTE", "i1", 30), ("SDS2104X-HD", "WORD", "<i2", 7680)],
    )
    def test_siglent(self, start, model, width, dtype, per_div):
        _, generator, scope = start(scope=model, trigger="external")
        play(generator)
        scope.do(":CHAN1:COUP DC;SCAL 0.5;OFFS -2", ":TIM:SCAL 1e-5", f":WAV:WIDT {width}")
        scope.do(":ACQ:SEQ OFF", ":WAV:BYT LSB")
        scope.do(":TRIG:EDGE:SOUR EX;LEV 1", ":SYST:ERR?")
        assert scope.ask(":TRIG:MODE SINGLE;STAT?;STAT?;STAT?") == "Stop;Ready;Stop"
        assert len(scope.block(":WAV:DATA?", n_line_feeds=2)) == 990 * np.dtype(dtype).itemsize
        preamble = scope.block(":WAV:STAR 0;INT 1;POIN 0;PRE?", n_line_feeds=1 + (width == "WORD"))
        scale_v, offset_v, found_per_div = struct.unpack_from("<3f", preamble, 156)
        (step_s,), (probe,) = (struct.unpack_from("<f", preamble, at) for at in (176, 328))
        assert (len(preamble), found_per_div, probe) == (346, per_div, 10)
        codes = np.frombuffer(scope.block(":WAV:DATA?", n_line_feeds=2), dtype)
        assert len(codes) == float(scope.ask(":ACQ:POIN?")) == 10_000
        assert_tone(codes * scale_v / per_div - offset_v, step_s)

    def test_a_siglent_plus_counts_words_in_its_header(self):
        scope = build(scope="SDS2104X-Plus").instruments["scope"]
        reply = scope.execute(b":WAV:WIDT WORD;POIN 4;DATA?")
        assert (reply[:16], len(reply)) == (b"DAT2,#9000000004", 16 + 8 + 2)

    def test_tektronix(self, start):
        _, generator, scope = start(scope="MSO44", trigger=3)
        play(generator)
        assert scope.ask("ACQ:MOD?") == ":ACQUIRE:MODE SAMPLE"
        scope.do("HEAD 0;VERB OFF", "CH1:COUP DC;PROBEF:EXTA 1;:CH1:SCA 0.05;OFFS 0.1")
        scope.do("HOR:MODE MAN;MODE:SAMPLER 12e6;RECO 2000", "ACQ:STOPA SEQ", "DAT:ENC SRI;STAR 1")
        scope.do("TRIG:A:MOD NORM;EDGE:SOU CH3;:TRIG:A:LEV:CH3 2", "WFMO:BYT_N 2")
        assert scope.ask("ACQ:STATE 1;:CURV?;:TRIG:STATE?;STATE?;STATE?") == "ARM;REA;SAV"
        assert scope.ask("WFMO:NR_PT?") == "500"
        step, zero, offset = map(float, scope.ask("WFMO:YMULT?;YZERO?;YOFF?").split(";"))
        codes = np.frombuffer(scope.block("DAT:STOP 2000", "CURV?"), "<i2")
        assert (len(codes), offset) == (2000, -12800)
        assert_tone((codes - offset) * step + zero, 1 / 12.5e6)


def playing(scope, **wiring):
    """The scope's instrument, with a tone at its first input."""
    with (
        build(scope=scope, **wiring) as bench,
        closing(Link(bench.generator_addresses[1])) as generator,
    ):
        play(generator)
    return bench.instruments["scope"].execute


def test_an_infiniium_heads_interpolates_shows_only_its_screen_and_streams():
    do = playing("DSO9404A", trigger="external")
    do(b":TRIG:EDGE:SOUR AUX;:TRIG:LEV AUX,1")
    assert do(b":ACQ:MODE?") == b":ACQUIRE:MODE PDETECT\n"
    do(b":SYST:HEAD 0;LONG 0;:CHAN1:INP DC;PROB 1;SCAL 0.05;OFFS 0.2;:ACQ:MODE RTIM")
    assert do(b":SYST:ERR?;ERR? STR") == b'-113;0,"No error"\n'
    assert float(do(b":ACQ:POIN 2000;SRAT 11e6;SRAT?")) == 20e6
    assert do(b":ADER?;:TIM:RANG 5e-5;:SING;:ADER?;ADER?;ADER?") == b"+1;+0;+0;+1\n"
    assert do(b":WAV:PRE?").startswith(b"0,6,16000,")
    do(b":ACQ:INT 0;:SING;:ADER?;ADER?;:WAV:FORM WORD;STR 1;VIEW ALL")
    n, _, step_s, _, _, step_v, origin_v = map(float, do(b":WAV:PRE?").split(b",")[2:9])
    reply = do(b":WAV:DATA?")
    assert (reply[:2], len(reply), n) == (b"#0", 2 + 4000 + 1, 2000)
    assert_tone(np.frombuffer(reply[2:-1], ">i2") * step_v + origin_v, step_s)


def test_a_lecroy_heads_thins_rounds_and_keeps_quiet_about_it():
    do = playing("HDO6104", trigger="external")
    assert do(b"*IDN?").startswith(b"*IDN LECROY,")
    assert do(b"C1:ATTN 1;VOLT_DIV 0.06;VDIV?") == b"C1:VDIV 5.0000E-02 V\n"
    assert do(b"CHDR OFF;CMR?;CMR?;SYST:ERR?;:CMR?") == b"1;0;1\n"
    do(b"C1:CPL D1M;OFST -0.2;TDIV 1e-5;CFMT DEF9,WORD,BIN;TRSE EDGE,SR,EX,HT,OFF")
    assert do(b"EX:TRLV 1;TRLV?;EXR?") == b"4.0000E-01 V;0\n"
    for line in ("Horizontal.Maximize=FixedSampleRate", "Horizontal.SampleRate=20e6"):
        do(f"VBS 'app.Acquisition.{line}'".encode())
    do(b"VBS 'app.Acquisition.C1.InterpolateType=\"Linear\"'")
    assert do(b"INR?;TRMD SINGLE;INR?;INR?;INR?;INR?") == b"8193;0;8192;1;0\n"
    assert do(b"C1:WF? DAT1")[:16] == b"DAT1,#9000000202"
    descriptor = do(b"WFSU SP,0,NP,0;C1:WF? DESC")[16:]
    gain, offset, step_s = struct.unpack_from(">2f12xf", descriptor, 156)
    codes = np.frombuffer(do(b"C1:WF? DAT1")[16:-1], ">i2")
    assert (len(codes), step_s) == (1002, pytest.approx(1e-7))
    assert_tone(codes * gain - offset, step_s)
