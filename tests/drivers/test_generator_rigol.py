"""Every byte here is worked out from the makers' formats. None is recorded from a run."""

from dataclasses import astuple

import numpy as np
import pytest

from drivers.base.errors import InstrumentError
from drivers.visa.generators.rigol_dg1000z import RigolDg1000z
from tests.drivers.generator_steps import (
    DONE,
    OLD_ERROR,
    SAMPLES,
    generator,
    model,
    sent,
    until,
)

RIGOL = RigolDg1000z, "Rigol Technologies,DG1062Z,DG1,03.01.12"
# (1 + x) x 8191.5 = 8191.5, 10239.4, 6143.6 and 14335.1, low byte first.
RIGOL_CODES = bytes.fromhex("0000 ff3f 0020 ff27 0018 ff3f 0000 ff37")
RIGOL_CLEAN = (":SYST:ERR?", '0,"No error"')


def rigol_load(packets):
    steps = [(":OUTP2?", "OFF"), (":SOUR2:FUNC:ARB:MODE SRATE", None)]
    for packet in packets:
        steps += [(b":SOUR2:TRAC:DATA:DAC16 VOLATILE," + packet + b"\n", None), DONE]
    return [
        *steps,
        (":SOUR2:FUNC:ARB:SRAT 30720000", None),
        RIGOL_CLEAN,
        (":SOUR2:FUNC?", "USER"),
        (":SOUR2:FUNC:ARB:MODE?", "SRATE"),
        (":SOUR2:FUNC:ARB:SRAT?", "3.072000E+07"),
    ]


# The tests of every family, in test_generators.py, play these too.
LOAD = rigol_load([b"END,#216" + RIGOL_CODES])
PREPARE = [
    *[(":OUTP1 OFF", None), (":OUTP1?", "OFF"), (":OUTP2 OFF", None), (":OUTP2?", "OFF")],
    *[("*RST", None), ("*OPC?", "0"), DONE, (":SYST:ERR?", OLD_ERROR), RIGOL_CLEAN],
    *[(":OUTP2:LOAD INF", None), (":OUTP2:LOAD?", "9.900000E+37"), RIGOL_CLEAN],
]
AMPLITUDE = [(":SOUR2:VOLT 1.23456", None), RIGOL_CLEAN, (":SOUR2:VOLT?", "1.235000E+00")]
OFFSET = [(":SOUR2:VOLT:OFFS -0.5", None), RIGOL_CLEAN, (":SOUR2:VOLT:OFFS?", "-5.0E-01")]
ON = [(":OUTP2:LOAD?", "9.9E+37"), (":OUTP2 ON", None), RIGOL_CLEAN, (":OUTP2?", "ON")]
ALIGN = [*sent(":OUTP1:SYNC ON", ":SOUR1:PHAS:SYNC"), RIGOL_CLEAN]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("DG1022Z", (2, 60e6, 8, 2_000_000, 0.02, 20, 10)),
        ("DG1062Z", (2, 60e6, 8, 8_000_000, 0.02, 20, 10)),
    ],
)
def test_limits_follow_the_model(name, expected):
    with generator(model(RIGOL, name)) as awg:
        assert astuple(awg.limits()) == (*expected, None)


@pytest.mark.parametrize(
    ("query", "reply", "message"),
    [
        (":SOUR2:FUNC?", "SIN", "not to USER"),
        (":SOUR2:FUNC:ARB:MODE?", "FREQ", "not to SRATE"),
        (":SOUR2:FUNC:ARB:SRAT?", "2.000000E+07", "sample rate"),
    ],
)
def test_a_load_that_did_not_take_is_an_error(query, reply, message):
    with (
        generator(RIGOL, *until(LOAD, query, reply)) as awg,
        pytest.raises(InstrumentError, match=message),
    ):
        awg.load(2, SAMPLES, 30.72e6)


def test_a_generator_that_stays_busy_is_given_up():
    with generator(RIGOL, *PREPARE[:5], *[("*OPC?", "0")] * 20) as awg:
        with pytest.raises(InstrumentError, match="still busy after 1 s"):
            awg.prepare([2])
        assert awg.connection.paused_s == pytest.approx(1)


@pytest.mark.parametrize(
    ("n_points", "headers"),
    [
        (8192, [b"END,#516384"]),
        (8193, [b"CON,#516370", b"END,#216"]),
        (8199, [b"CON,#516382", b"END,#216"]),
        (8200, [b"CON,#516384", b"END,#216"]),
        (16384, [b"CON,#516384", b"END,#516384"]),
        (16387, [b"CON,#516384", b"CON,#516374", b"END,#216"]),
    ],
)
def test_rigol_packets_leave_no_tail_under_eight_points(n_points, headers):
    data, packets = RIGOL_CODES * 2049, []
    for header in headers:
        n_bytes = int(header[6:])
        packets.append(header + data[:n_bytes])
        data = data[n_bytes:]
    with generator(RIGOL, *rigol_load(packets)) as awg:
        assert awg.load(2, np.resize(SAMPLES, n_points), 30.72e6) == 30.72e6
