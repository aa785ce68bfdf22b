"""Every byte here is worked out from the makers' formats. None is recorded from a run."""

import math
from dataclasses import astuple

import numpy as np
import pytest

from drivers.base.errors import InputError, InstrumentError
from drivers.visa.generators.common import without_line_feeds
from drivers.visa.generators.keysight_33000 import Keysight33000
from drivers.visa.generators.siglent_sdg import SiglentSdg
from tests.drivers import test_generator_rigol as rigol
from tests.drivers import test_generator_tektronix as tektronix
from tests.drivers.generator_steps import (
    CLEAN,
    DONE,
    OLD_ERROR,
    SAMPLES,
    generator,
    model,
    sent,
    until,
)

KEYSIGHT = Keysight33000, "Agilent Technologies,33522B,MY1,5.00-1.19-2.00-58-00"
RIGOL, TEKTRONIX = rigol.RIGOL, tektronix.TEKTRONIX
SIGLENT = SiglentSdg, "Siglent Technologies,SDG2042X,SDG1,2.01.01.23R7"

# 0.25 x 32767 = 8191.75 and 0.75 x 32767 = 24575.25, low byte first.
SIGNED = bytes.fromhex("0180 ff7f 0000 0020 00e0 ff7f 0180 ff5f")


def sdg_output(channel, state, load="HZ", polarity="NOR"):
    return f"C{channel}:OUTP?", f"C{channel}:OUTP {state},LOAD,{load},PLRT,{polarity}"


def sdg_wave(function="ARB", frequency="3840000", amplitude="2", offset="0"):
    return "C2:BSWV?", (
        f"C2:BSWV WVTP,{function},FRQ,{frequency}HZ,PERI,2.60417e-07S,AMP,{amplitude}V,"
        f"OFST,{offset}V,HLEV,1V,LLEV,-1V,PHSE,0"
    )


def sdg_load(data=SIGNED, frequency="3840000"):
    return [
        sdg_output(2, "OFF"),
        (b"C2:WVDT WVNM,vlc2,WAVEDATA," + data + b"\n", None),
        DONE,
        *sent("C2:ARWV NAME,vlc2", "C2:SRATE MODE,TARB,VALUE,30720000"),
        ("C2:ARWV?", "C2:ARWV NAME,vlc2.bin"),
        ("C2:SRATE?", "C2:SRATE MODE,TARB,VALUE,30720000Sa/s"),
        sdg_wave(frequency=frequency),
    ]


LOADS = {
    KEYSIGHT: [
        ("OUTP2?", "0"),
        ("SOUR2:DATA:VOL:CLE", None),
        ("SOUR2:DATA:VOL:FREE?", "+1048320"),
        (b"SOUR2:DATA:ARB:DAC VLC2,#216" + SIGNED + b"\n", None),
        DONE,
        *sent("SOUR2:FUNC:ARB VLC2", "SOUR2:FUNC ARB", "SOUR2:FUNC:ARB:FILT NORM"),
        ("SOUR2:FUNC:ARB:SRAT 30720000", None),
        CLEAN,
        ("SOUR2:FUNC?", "ARB"),
        ("SOUR2:FUNC:ARB?", '"VLC2"'),
        ("SOUR2:DATA:ATTR:POIN? VLC2", "+8"),
        ("SOUR2:FUNC:ARB:SRAT?", "+3.072000000000000E+07"),
    ],
    SIGLENT: sdg_load(),
    RIGOL: rigol.LOAD,
    TEKTRONIX: tektronix.LOAD,
}
PREPARES = {
    KEYSIGHT: [
        *[("OUTP1 OFF", None), ("OUTP1?", "0"), ("OUTP2 OFF", None), ("OUTP2?", "0")],
        *[("*RST", None), DONE, ("SYST:ERR?", OLD_ERROR), CLEAN],
        *sent("FORM:BORD SWAP", "OUTP2:LOAD INF"),
        ("OUTP2:LOAD?", "+9.9000000000000000E+37"),
        CLEAN,
    ],
    SIGLENT: [
        *[("C1:OUTP OFF", None), sdg_output(1, "OFF", "50", "INVT")],
        *[("C2:OUTP OFF", None), sdg_output(2, "OFF", "50", "INVT")],
        *[("*RST", None), DONE, ("C2:OUTP LOAD,HZ", None), sdg_output(2, "OFF")],
    ],
    RIGOL: rigol.PREPARE,
    TEKTRONIX: tektronix.PREPARE,
}
AMPLITUDES = {
    KEYSIGHT: [("SOUR2:VOLT 1.23456", None), CLEAN, ("SOUR2:VOLT?", "+1.235E+00")],
    SIGLENT: [("C2:BSWV AMP,1.23456", None), sdg_wave(amplitude="1.235")],
    RIGOL: rigol.AMPLITUDE,
    TEKTRONIX: tektronix.AMPLITUDE,
}
OFFSETS = {
    KEYSIGHT: [("SOUR2:VOLT:OFFS -0.5", None), CLEAN, ("SOUR2:VOLT:OFFS?", "-5.0E-01")],
    SIGLENT: [("C2:BSWV OFST,-0.5", None), sdg_wave(offset="-0.5")],
    RIGOL: rigol.OFFSET,
    TEKTRONIX: tektronix.OFFSET,
}
ONS = {
    KEYSIGHT: [("OUTP2:LOAD?", "+9.9E+37"), ("OUTP2 ON", None), CLEAN, ("OUTP2?", "1")],
    SIGLENT: [sdg_output(2, "OFF"), ("C2:OUTP ON", None), sdg_output(2, "ON")],
    RIGOL: rigol.ON,
    TEKTRONIX: tektronix.ON,
}
OFFS = {family: steps[2:4] for family, steps in PREPARES.items()}
ALIGNS = {
    KEYSIGHT: [*sent("OUTP:SYNC ON", "OUTP:SYNC:SOUR CH1", "SOUR1:FUNC:ARB:SYNC"), CLEAN],
    SIGLENT: [*sent("C1:SYNC ON,TYPE,CH1", "EQPHASE"), ("C1:SYNC?", "C1:SYNC ON,TYPE,CH1")],
    RIGOL: rigol.ALIGN,
    TEKTRONIX: tektronix.ALIGN,
}


@pytest.fixture(params=list(LOADS), ids=lambda family: family[0].__name__)
def family(request):
    return request.param


def test_a_whole_burst(family):
    parts = (PREPARES, LOADS, OFFSETS, AMPLITUDES, ONS, ALIGNS, OFFS)
    with generator(family, *(step for part in parts for step in part[family])) as awg:
        awg.prepare([2])
        assert awg.load(2, SAMPLES, 30.72e6) == 30.72e6
        assert awg.set_offset(2, -0.5) == -0.5
        assert awg.set_amplitude(2, 1.23456) == 1.235
        awg.switch(2, True)
        awg.align([1, 2])
        awg.switch(2, False)


def test_a_driver_recognises_only_its_family(family):
    others = [
        "KEYSIGHT TECHNOLOGIES,DSO-X 3034A,MY33522B,02.65",
        "Agilent Technologies,33220A,1,2",
        "Siglent Technologies,SDG1032X,1,1",
        "Rigol Technologies,DG972,1,1",
        "TEKTRONIX,AFG1022,1,1",
    ]
    identities = [identity for _, identity in LOADS] + others
    assert list(filter(family[0].recognises, identities)) == [family[1]]


@pytest.mark.parametrize(
    ("family", "name", "expected"),
    [
        (SIGLENT, "SDG2042X", (2, 75e6, 2, 8_000_000, 0.002, 20, 10)),
        (SIGLENT, "SDG6052X", (2, 300e6, 2, 20_000_000, 0.002, 20, 10)),
        (SIGLENT, "SDG6022X-E", (2, 300e6, 2, 8_000_000, 0.002, 20, 10)),
    ],
)
def test_limits_follow_the_model(family, name, expected):
    with generator(model(family, name)) as awg:
        assert astuple(awg.limits()) == (*expected, None)


@pytest.mark.parametrize(
    ("name", "free", "address", "expected"),
    [
        ("33511B", [1000], "TCPIP::h::INSTR", (1, 160e6, 8, 1_000_000)),
        ("33522B", [16_000_000, 15_000_000], "TCPIP::h::INSTR", (2, 250e6, 8, 15_000_000)),
        ("33612A", [0, 0], "TCPIP::h::INSTR", (2, 660e6, 32, 4_000_000)),
        ("33621A", [4_000_000], "USB0::1::2::3::INSTR", (1, 1e9, 32, 4_000_000)),
        ("unknown", [1000], "TCPIP::h::INSTR", (1, 160e6, 8, 1_000_000)),
    ],
)
def test_keysight_limits_follow_the_model_and_its_memory(name, free, address, expected):
    steps = [(f"SOUR{n}:DATA:VOL:FREE?", f"+{count}") for n, count in enumerate(free, 1)]
    with generator(model(KEYSIGHT, name), *steps, address=address) as awg:
        assert astuple(awg.limits())[:4] == expected


def test_a_one_channel_keysight_gets_no_command_for_two():
    with generator(model(KEYSIGHT, "33521B"), ("OUTP:SYNC ON", None), CLEAN) as awg:
        awg.align([1])
        with pytest.raises(InputError, match="no channel 2"):
            awg.prepare([1, 2])


@pytest.mark.parametrize(
    ("family", "query", "reply", "message"),
    [
        (KEYSIGHT, "OUTP2?", "1", "on before an upload"),
        (KEYSIGHT, "SOUR2:DATA:VOL:FREE?", "+7", "room for 7 points"),
        (KEYSIGHT, "SOUR2:FUNC?", "SIN", "function to 'SIN'"),
        (KEYSIGHT, "SOUR2:FUNC:ARB?", '"INT:\\BUILTIN\\EXP_RISE.ARB"', "not to VLC2"),
        (KEYSIGHT, "SOUR2:DATA:ATTR:POIN? VLC2", "+4", "holds 4 points"),
        (KEYSIGHT, "SOUR2:FUNC:ARB:SRAT?", "+3.07E+07", "sample rate"),
        (SIGLENT, "C2:OUTP?", "C1:OUTP OFF,LOAD,HZ,PLRT,NOR", "output 2"),
        (SIGLENT, "C2:ARWV?", "C2:ARWV INDEX,2,NAME,StairUp", "StairUp"),
        (SIGLENT, "C2:SRATE?", "C2:SRATE MODE,DDS", "not to TARB"),
        (SIGLENT, *sdg_wave(function="SINE"), "not to ARB"),
        (SIGLENT, *sdg_wave(frequency="4388571.429"), "holds 7 points"),
        (SIGLENT, *sdg_wave(frequency="0"), "not the 8"),
        (SIGLENT, *sdg_wave(frequency="nan"), "not a number"),
    ],
)
def test_a_load_that_did_not_take_is_an_error(family, query, reply, message):
    with (
        generator(family, *until(LOADS[family], query, reply)) as awg,
        pytest.raises(InstrumentError, match=message),
    ):
        awg.load(2, SAMPLES, 30.72e6)


def test_a_rate_that_the_siglent_clamps_is_an_error():
    steps = sdg_load(frequency="9375000")
    steps[4] = ("C2:SRATE MODE,TARB,VALUE,122880000", None)
    steps[6] = ("C2:SRATE?", "C2:SRATE MODE,TARB,VALUE,75000000Sa/s")
    with generator(SIGLENT, *steps) as awg, pytest.raises(InstrumentError, match=r"7\.5e\+07"):
        awg.load(2, SAMPLES, 122.88e6)


def test_a_clamped_amplitude_is_an_error(family):
    *steps, (query, reply) = AMPLITUDES[family]
    with (
        generator(family, *steps, (query, reply.replace("1.235", "1.23"))) as awg,
        pytest.raises(InstrumentError, match=r"amplitude of channel 2 to 1\.23, not to 1\.23456"),
    ):
        awg.set_amplitude(2, 1.23456)


@pytest.mark.parametrize("family", [KEYSIGHT, RIGOL, TEKTRONIX])
def test_a_queued_error_is_raised(family):
    *steps, clean, _ = OFFSETS[family]
    with (
        generator(family, *steps, (clean[0], '-222,"Data out of range"'), clean) as awg,
        pytest.raises(InstrumentError, match="Data out of range"),
    ):
        awg.set_offset(2, -0.5)


@pytest.mark.parametrize(
    ("family", "step", "message"),
    [
        (KEYSIGHT, ("OUTP2:LOAD?", "+5.0E+01"), "50 ohms"),
        (RIGOL, (":OUTP2:LOAD?", "1.000000E+04"), "10000 ohms"),
        (TEKTRONIX, ("OUTP2:IMP?", "50.0"), "50 ohms"),
        (SIGLENT, sdg_output(2, "OFF", load="50"), "50 ohms"),
        (SIGLENT, sdg_output(2, "OFF", polarity="INVT"), "polarity"),
    ],
)
def test_an_output_that_would_give_other_volts_is_not_switched_on(family, step, message):
    with generator(family, step) as awg, pytest.raises(InstrumentError, match=message):
        awg.switch(2, True)


def test_an_output_that_stays_on_is_an_error(family):
    with (
        generator(family, OFFS[family][0], ONS[family][-1]) as awg,
        pytest.raises(InstrumentError, match="left output 2 on"),
    ):
        awg.switch(2, False)


def test_an_output_that_stays_off_is_an_error(family):
    with (
        generator(family, *ONS[family][:-1], OFFS[family][-1]) as awg,
        pytest.raises(InstrumentError, match="left output 2 off"),
    ):
        awg.switch(2, True)


def test_what_is_not_finite_is_never_sent(family):
    with generator(family, LOADS[family][0]) as awg:
        with pytest.raises(InputError, match="NaN"):
            awg.load(2, np.float32([0, math.nan] * 4), 1e6)
        with pytest.raises(InputError, match="inf"):
            awg.set_offset(2, math.inf)


@pytest.mark.parametrize(
    ("address", "data"),
    [
        ("TCPIP::127.0.0.1::INSTR", "0a00 0aff 0a0a f00a"),
        ("TCPIP::127.0.0.1::5025::SOCKET", "0900 09ff ff09 000b"),
    ],
)
def test_a_siglent_upload_avoids_line_feeds_only_on_a_socket(address, data):
    steps = sdg_load(bytes.fromhex(data), frequency="7680000")
    with generator(SIGLENT, *steps, address=address) as awg:
        assert awg.load(2, np.float32([10, -246, 2570, 2800]) / 32767, 30.72e6) == 30.72e6


def test_every_code_moves_to_the_nearest_one_without_a_line_feed():
    codes = np.arange(-32767, 32768)
    moved = without_line_feeds(codes)
    assert b"\n" not in moved.astype("<i2").tobytes()
    free = np.array([c for c in codes.tolist() if 10 not in c.to_bytes(2, signed=True)])
    above = np.searchsorted(free, codes)
    nearest = np.minimum(free[above] - codes, abs(codes - free[above - 1]))
    np.testing.assert_array_equal(abs(moved - codes), nearest)


def armed(burst, *settings):
    """Each setting is a header, its word and its reply."""
    commands = [
        f"{burst} OFF",
        *(f"{header} {word}" for header, word, _ in settings),
        f"{burst} ON",
    ]
    clean = (":SYST:ERR?" if burst[0] == ":" else "SYST:ERR?", '0,"No error"')
    replies = [(f"{header}?", reply) for header, _, reply in settings]
    return [*sent(*commands), clean, *replies, (f"{burst}?", "1")]


ENDLESS = ("SOUR2:BURS:MODE", "TRIG", "TRIG"), ("SOUR2:BURS:NCYC", "INF", "+9.9E+37")
FOLLOWING = [
    (
        KEYSIGHT,
        [*sent("ROSC:SOUR EXT"), DONE, CLEAN, ("ROSC:SOUR:CURR?", "EXT")],
        armed("SOUR2:BURS:STAT", ("TRIG2:SOUR", "EXT", "EXT"), *ENDLESS),
    ),
    (
        rigol.RIGOL,
        [*sent(":ROSC:SOUR EXT"), DONE, rigol.RIGOL_CLEAN, (":ROSC:SOUR:CURR?", "EXT")],
        sent(":OUTP2:SYNC OFF")
        + armed(
            ":SOUR2:BURS",
            (":SOUR2:BURS:TRIG:SOUR", "EXT", "EXT"),
            (":SOUR2:BURS:MODE", "INF", "INF"),
        ),
    ),
]


@pytest.mark.parametrize(("family", "locking", "arming"), FOLLOWING)
def test_following_another_generator(family, locking, arming):
    with generator(family, *locking, *arming) as awg:
        awg.lock_to_reference()
        awg.arm([2])
    fallen_back = until(locking, locking[-1][0], "INT")
    with generator(family, *fallen_back) as awg, pytest.raises(InstrumentError, match="not lock"):
        awg.lock_to_reference()
