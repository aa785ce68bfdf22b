"""Every byte here is worked out from the maker's formats. None is recorded from a run."""

from dataclasses import astuple

import numpy as np
import pytest

from drivers.base.errors import InputError, InstrumentError
from drivers.visa.generators.tektronix_awg5200 import TektronixAwg5200
from drivers.visa.generators.tektronix_awg70000 import TektronixAwg70000
from tests.drivers.generator_steps import DONE, OLD_ERROR, generator, model, sent, until

AWG70000 = TektronixAwg70000, "TEKTRONIX,AWG70002A,B010001,FV:6.1.0054.0"
AWG5200 = TektronixAwg5200, "TEKTRONIX,AWG5204,B010001,FV:6.3.0080.0"
CLEAN = ("SYST:ERR?", '0,"No error"')
SAMPLES = np.float32([-1, 0.5, 7])
TABLE = bytes.fromhex("000080bf 0000003f 0000803f") * 4  # IEEE 754, low byte first.


def state_after(command, state):
    return [(command, None), DONE, CLEAN, ("AWGC:RST?", state)]


def told(header, word, reply=None):
    return [(f"{header} {word}", None), (f"{header}?", reply or word)]


# Three samples, where at least 7 are due and in twos: four turns.
LOAD = [
    *[("OUTP2:STAT?", "0"), ("WLIS:WAV:GRAN?", "2"), ("WLIS:WAV:LMIN?", "7")],
    *state_after("AWGC:STOP", "0"),
    *[('WLIS:WAV:DEL "vlc2"', None), DONE, ("SYST:ERR?", OLD_ERROR), CLEAN],
    ('WLIS:WAV:NEW "vlc2",12', None),
    (b'WLIS:WAV:DATA "vlc2",0,12,#248' + TABLE + b"\n", None),
    (b'WLIS:WAV:MARK:DATA "vlc2",0,12,#212' + b"\xc0\xc0\x00" * 4 + b"\n", None),
    *[("CLOC:SRAT 2000000000", None), DONE, ('SOUR2:CASS:WAV "vlc2"', None), DONE, CLEAN],
    *[("SOUR2:CASS?", '"vlc2"'), ('WLIS:WAV:LENG? "vlc2"', "12")],
    ('WLIS:WAV:DATA? "vlc2",0,12', b"#248" + TABLE + b"\n"),
    ("CLOC:SRAT?", "2.0000000000E+9"),
]
ON = [("OUTP2:PATH?", "DIR"), ("OUTP2:STAT ON", None), CLEAN, ("OUTP2:STAT?", "1")]


@pytest.mark.parametrize(
    ("family", "options", "granularity", "expected"),
    [
        (AWG70000, "216,01", "1", (2, 16e9, 1, 150e6, 0.25, 0.5, 0.25, 0)),
        (model(AWG70000, "AWG70001B"), "150", "2", (1, 50e9, 1, 75e6, 0.25, 0.5, 0.25, 0)),
        (model(AWG70000, "unknown"), "0", "1", (1, 8e9, 1, 150e6, 0.25, 0.5, 0.25, 0)),
        (AWG5200, "50,SEQ", "1", (4, 5e9, 1, 150e6, 0.025, 0.75, 2.375, 2)),
        (model(AWG5200, "AWG5208"), "825,8DC", "1", (8, 2.5e9, 1, 150e6, 0.025, 1.5, 2.75, 2)),
    ],
)
def test_limits_follow_the_model_and_its_options(family, options, granularity, expected):
    rules = [("WLIS:WAV:LMAX?", "2000000000"), ("WLIS:WAV:GRAN?", granularity)]
    with generator(family, ("*OPT?", options), *rules) as awg:
        assert astuple(awg.limits()) == expected


def test_the_older_awgs_are_not_taken_for_these():
    for name in ("AWG7122C", "AWG7002", "AWG5014C", "AWG520"):
        identity = f"TEKTRONIX,{name},B0,1"
        assert not TektronixAwg70000.recognises(identity)
        assert not TektronixAwg5200.recognises(identity)


@pytest.mark.parametrize(
    ("family", "n_channels", "bits", "path"),
    [(AWG70000, 2, "9", "DIR"), (AWG5200, 4, "15", "DCHB")],
)
def test_prepare(family, n_channels, bits, path):
    steps = [
        *(s for n in range(1, n_channels + 1) for s in told(f"OUTP{n}:STAT", "OFF", "0")),
        *[("*RST", None), DONE, ("SYST:ERR?", OLD_ERROR), CLEAN],
        *told("INST:MODE", "AWG"),
        *sent("CLOC:JITT 0"),
        *told("OUTP:OFF", "0"),
        *told("SOUR2:DAC:RES", bits),
        *[*sent("SOUR2:MARK1:VOLT:HIGH 1.4"), ("OUTP2:PATH?", path), CLEAN],
    ]
    with generator(family, *steps) as awg:
        awg.prepare([2])


def test_a_short_loop_is_repeated_and_marked():
    with generator(AWG70000, *LOAD) as awg:
        assert awg.load(2, SAMPLES, 2e9) == 2e9


@pytest.mark.parametrize(
    ("query", "reply", "words"),
    [
        ("WLIS:WAV:GRAN?", "0", "GRAN"),
        ("SOUR2:CASS?", '"old"', "its waveform"),
        ('WLIS:WAV:LENG? "vlc2"', "6", "holds 6 points"),
        ('WLIS:WAV:DATA? "vlc2",0,12', b"#248" + bytes(48) + b"\n", "other samples"),
        ('WLIS:WAV:DATA? "vlc2",0,12', b"#14" + TABLE[:4] + b"\n", "other samples"),
        ("CLOC:SRAT?", "2.01E+9", "sample rate"),
    ],
)
def test_an_upload_that_went_wrong(query, reply, words):
    steps = until(LOAD, query, reply)
    with generator(AWG70000, *steps) as awg, pytest.raises(InstrumentError, match=words):
        awg.load(2, SAMPLES, 2e9)


def test_a_run_state_is_waited_for_but_not_for_ever():
    still = state_after("AWGC:STOP", "2")
    steps = [*still, ("AWGC:RST?", "0"), *state_after("AWGC:RUN", "0"), ("AWGC:RST?", "2")]
    with generator(AWG70000, *steps, *still, *[("AWGC:RST?", "2")] * 49) as awg:
        awg.align([1])
        with pytest.raises(InstrumentError, match="run state 2 after AWGC:STOP"):
            awg.align([1])


def test_nan_is_not_uploaded():
    with generator(AWG70000, LOAD[0]) as awg, pytest.raises(InputError, match="NaN"):
        awg.load(2, np.float32([0, np.nan]), 2e9)


def test_switching_on_starts_it_and_off_needs_nothing_else():
    steps = [*ON, ("AWGC:RST?", "0"), *state_after("AWGC:RUN", "2")]
    with generator(AWG70000, *steps, *told("OUTP2:STAT", "OFF", "0")) as awg:
        awg.switch(2, True)
        awg.switch(2, False)


def test_an_amplified_path_stays_off():
    steps = until(ON, "OUTP2:PATH?", "AC")
    with generator(AWG70000, *steps) as awg, pytest.raises(InstrumentError, match="path"):
        awg.switch(2, True)


def test_following():
    steps = [
        *[("CLOC:SOUR EFIX", None), DONE, CLEAN, ("CLOC:SOUR?", "EFIX")],
        *state_after("AWGC:STOP", "0"),
        *told("TRIG:IMP", "1000", "1.0000000000E+3"),
        *told("SOUR3:TINP", "ATR"),
        *told("SOUR3:RMOD", "TCON"),
        *state_after("AWGC:RUN", "1"),
    ]
    with generator(AWG5200, *steps) as awg:
        awg.lock_to_reference()
        awg.arm([3])
