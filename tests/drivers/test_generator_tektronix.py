"""Every byte here is worked out from the makers' formats. None is recorded from a run."""

from dataclasses import astuple

import numpy as np
import pytest

from drivers.base.errors import InstrumentError
from drivers.visa.generators.tektronix_afg import TektronixAfg
from tests.drivers.generator_steps import (
    CLEAN,
    DONE,
    SAMPLES,
    generator,
    model,
    sent,
    until,
)
from tests.transcripts import Transcript

TEKTRONIX = TektronixAfg, "TEKTRONIX,AFG3252,C1,SCPI:99.0 FV:3.2.4"
# (1 + x) x 8191 = 8191, 10238.75, 6143.25 and 14334.25, high byte first.
TEKTRONIX_CODES = bytes.fromhex("0000 3ffe 1fff 27ff 17ff 3ffe 0000 37fe")
TEKTRONIX_CLEAN = [("*ESR?", "0"), ("SYST:ERR?", '0,"No error"')]


# The tests of every family, in test_generators.py, play these too.
LOAD = [
    ("OUTP2:STAT?", "0"),
    *sent("DATA:DEF EMEM,8", b"DATA:DATA EMEM,#216" + TEKTRONIX_CODES + b"\n"),
    *sent("DATA:COPY USER2,EMEM", "SOUR2:FUNC:SHAP USER2", "SOUR2:FREQ 3840000"),
    *TEKTRONIX_CLEAN,
    ("SOUR2:FUNC:SHAP?", "USER2"),
    ("DATA:POIN? EMEM", "8"),
    ("SOUR2:FREQ?", "3.8400000000E+6"),
]
PREPARE = [
    *[("OUTP1:STAT OFF", None), ("OUTP1:STAT?", "0")],
    *[("OUTP2:STAT OFF", None), ("OUTP2:STAT?", "0")],
    *[("*RST", None), DONE, ("*ESR?", "128"), ("SYST:ERR?", '-500,"Power on"'), CLEAN],
    *[("OUTP2:IMP INF", None), ("OUTP2:IMP?", "99.0E+36"), *TEKTRONIX_CLEAN],
]
AMPLITUDE = [("SOUR2:VOLT 1.23456", None), *TEKTRONIX_CLEAN, ("SOUR2:VOLT?", "1.235")]
OFFSET = [("SOUR2:VOLT:OFFS -0.5", None), *TEKTRONIX_CLEAN, ("SOUR2:VOLT:OFFS?", "-0.5")]
ON = [
    *[("OUTP2:IMP?", "9.9E+37"), ("OUTP2:STAT ON", None)],
    *[*TEKTRONIX_CLEAN, ("OUTP2:STAT?", "1")],
]
ALIGN = [("SOUR1:PHAS:INIT", None), *TEKTRONIX_CLEAN]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("AFG3022", (2, 250e6, 2, 65536, 0.02, 20, 10)),
        ("AFG3101C", (1, 250e6, 2, 131072, 0.04, 20, 10)),
        ("AFG3152C", (2, 250e6, 2, 131072, 0.04, 20, 10)),
        ("AFG3252", (2, 250e6, 2, 131072, 0.1, 10, 5)),
        ("AFG31021", (1, 250e6, 2, 131072, 0.02, 20, 10)),
        ("AFG31152", (2, 250e6, 2, 131072, 0.04, 10, 5)),
        ("unknown", (1, 250e6, 2, 65536, 0.1, 10, 5)),
    ],
)
def test_limits_follow_the_model(name, expected):
    with generator(model(TEKTRONIX, name)) as awg:
        assert astuple(awg.limits()) == (*expected, None)


@pytest.mark.parametrize(
    ("query", "reply", "message"),
    [
        ("SOUR2:FUNC:SHAP?", "USER", "not to USER2"),
        ("DATA:POIN? EMEM", "1000", "holds 1000 points"),
        ("SOUR2:FREQ?", "1.0E+6", "sample rate"),
    ],
)
def test_a_load_that_did_not_take_is_an_error(query, reply, message):
    with (
        generator(TEKTRONIX, *until(LOAD, query, reply)) as awg,
        pytest.raises(InstrumentError, match=message),
    ):
        awg.load(2, SAMPLES, 30.72e6)


@pytest.mark.parametrize(
    ("wanted_hz", "rate_hz"),
    [(2e6, 2e6), (30.72e6, 31.25e6), (61.44e6, 62.5e6), (122.88e6, 125e6), (250e6, 250e6)],
)
def test_the_tektronix_plays_at_a_division_of_its_clock(wanted_hz, rate_hz):
    awg = TektronixAfg(Transcript([], "unused"), TEKTRONIX[1])
    assert awg.playback_rate_hz(wanted_hz) == rate_hz


def afg31000_load(channel, data, reply):
    return [
        (f"OUTP{channel}:STAT?", "0"),
        (b"DATA:DATA EMEM%d,#216" % channel + data + b"\n", None),
        *sent(f"SOUR{channel}:FUNC:SHAP EMEM{channel}", f"SOUR{channel}:FREQ 3840000"),
        *TEKTRONIX_CLEAN,
        (f"SOUR{channel}:FUNC:SHAP?", reply),
        (f"SOUR{channel}:FREQ?", "3.8400000000E+6"),
    ]


@pytest.mark.parametrize("name", ["AFG31102", "AFG31022", "AFG31252"])
@pytest.mark.parametrize(("channel", "reply"), [(1, "EMEM"), (2, "EMEM"), (2, "EMEM2")])
def test_an_afg31000_plays_each_channels_own_edit_memory(name, channel, reply):
    with generator(model(TEKTRONIX, name), *afg31000_load(channel, TEKTRONIX_CODES, reply)) as awg:
        assert awg.load(channel, SAMPLES, 30.72e6) == 30.72e6


@pytest.mark.parametrize("reply", ["SIN", "EMEM1"])
def test_an_afg31000_that_plays_something_else_is_an_error(reply):
    with (
        generator(
            model(TEKTRONIX, "AFG31102"), *afg31000_load(2, TEKTRONIX_CODES, reply)[:-1]
        ) as awg,
        pytest.raises(InstrumentError, match="not to EMEM2"),
    ):
        awg.load(2, SAMPLES, 30.72e6)


@pytest.mark.parametrize("name", ["AFG3102", "AFG3102C", "AFG3152C", "AFG3022B"])
def test_an_afg3000_whose_number_begins_alike_keeps_the_user_slots(name):
    with generator(model(TEKTRONIX, name), *LOAD) as awg:
        assert awg.load(2, SAMPLES, 30.72e6) == 30.72e6


@pytest.mark.parametrize(
    ("address", "data"),
    [
        ("TCPIP::127.0.0.1::INSTR", "000a 200a 0a0a 0af0"),
        ("TCPIP::127.0.0.1::5025::SOCKET", "0009 2009 09ff 0b00"),
    ],
)
def test_an_afg31000_upload_avoids_line_feeds_only_on_a_socket(address, data):
    steps = afg31000_load(1, bytes.fromhex(data) * 2, "EMEM")
    with generator(model(TEKTRONIX, "AFG31102"), *steps, address=address) as awg:
        awg.load(1, np.float32([0x000A, 0x200A, 0x0A0A, 0x0AF0] * 2) / 8191 - 1, 30.72e6)
