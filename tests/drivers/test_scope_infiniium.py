import numpy as np
import pytest

from drivers.base.errors import InputError, InstrumentError, NoTriggerError
from drivers.instruments.contracts import Timebase
from drivers.visa.scopes.keysight_infiniium import KeysightInfiniium
from tests.drivers.scope_steps import sets
from tests.transcripts import transcript

CLEAN = (":SYST:ERR? STR", '0,"No error"')
UNKNOWN = (":SYST:ERR? STR", '-113,"Undefined header"')
CODES = np.array([0x0A0A, -256, 10, 31_744], "<i2")  # The last stands for clipping.


def scope(link, model="DSO9404A"):
    return KeysightInfiniium(link, f"KEYSIGHT TECHNOLOGIES,{model},MY1,06.20")


def arm(sweep):
    return [(":STOP", None), *sets(sweep), ("*OPC?", "1"), (":ADER?", "+1"), (":SING", None)]


def reading(data=None, form=2, kind=1):
    preamble = (
        f"{form},{kind},4,1,4.0E-09,-8.0E-09,0,1.0E-04,1.5E+00,0,1,1.6E-08,-8.0E-09,8.0E+00,"
        '1.5E+00,"27 MAR 2020","10:41:30:00","DSO9404A:MY1",0,100,2,1,4.0E+09,0.0E+00'
    )
    steps = [*sets(":WAV:SOUR CHAN2", ":WAV:VIEW ALL"), (":WAV:PRE?", preamble)]
    return [*steps, (":WAV:DATA?", data)] if data else steps


def test_prepare_on_firmware_that_lacks_some_commands():
    with transcript(
        ("*CLS", None),
        *sets(":SYST:HEAD 0", ":SYST:LONG 0", ":ACQ:MODE RTIM", ":ACQ:AVER 0", ":ACQ:INT 0"),
        *sets(":WAV:FORM WORD", ":WAV:BYT LSBF", ":WAV:STR 1"),
        *[(":TIM:ROLL:ENAB 0", None), UNKNOWN, CLEAN, (":ACQ:BAND AUTO", None), CLEAN],
        *sets(":CHAN1:DISP 1", ":CHAN1:INP DC50", (":CHAN1:PROB 1", "1.0E+00,RAT")),
        *[(":CHAN1:INV 0", None), UNKNOWN, CLEAN, (":CHAN1:BWL 0", None), CLEAN],
        *sets(":CHAN2:DISP 0", ":CHAN3:DISP 0", ":CHAN4:DISP 0"),
        CLEAN,
    ) as link:
        scope(link).prepare({1: 50})


@pytest.mark.parametrize("model", ["DSO91304A", "DSAX92004A", "DSOV084A", "DSAZ634A", "UXR0334A"])
def test_the_fastest_have_only_50_ohms(model):
    with transcript() as link, pytest.raises(InputError, match="only 50 ohm"):
        scope(link, model).prepare({1: 1e6})


def test_the_depth_follows_a_rate_that_was_rounded_up():
    steps = sets(":TIM:RANG 0.001", (":ACQ:SRAT 250000000", "4.0E+08"), ":ACQ:POIN 400000")
    with transcript(*steps, CLEAN) as link:
        found = scope(link, "MXR254A").set_timebase(230e6, 1e-3)
    assert found == Timebase(sample_rate_hz=400e6, n_points=400_000)


def test_without_a_trigger_it_sweeps_by_itself():
    with transcript(*arm(":TRIG:SWE AUTO"), (":ADER?", "+0"), (":ADER?", "+1"), CLEAN) as link:
        scope(link).acquire()


def test_an_old_acquisition_is_not_taken_for_a_trigger():
    with transcript(
        *sets(":TRIG:MODE EDGE", ":TRIG:EDGE:SOUR AUX", ":TRIG:EDGE:SLOP POS"),
        *[(":TRIG:LEV AUX,1", None), (":TRIG:LEV? AUX", "1.0E+00"), CLEAN],
        *arm(":TRIG:SWE TRIG"),
        (":ADER?", "+0"),
    ) as link:
        driver, link.timeout_s = scope(link), 0
        driver.set_trigger("external", 1)
        with pytest.raises(NoTriggerError, match="trigger cable"):
            driver.acquire()


@pytest.mark.parametrize("header", [b"#0", b"#18"])
def test_a_streamed_record_takes_its_length_from_the_preamble(header):
    with transcript(*reading(header + CODES.tobytes() + b"\n"), CLEAN) as link:
        record = scope(link).read(2)
    assert record.volts == pytest.approx(1.5 + 1e-4 * CODES)
    assert record.sample_rate_hz == 250e6
    assert record.volts[:3].max() < record.rails[1] < record.volts[3]


@pytest.mark.parametrize(("n_bytes", "message"), [(6, "did not answer"), (9, "does not end where")])
def test_a_stream_of_another_length_is_an_error(n_bytes, message):
    with transcript(*reading(b"#0" + bytes(n_bytes))) as link:
        with pytest.raises(InstrumentError, match=message):
            scope(link).read(2)
        assert not link.is_sound


@pytest.mark.parametrize("odd", [{"form": 0}, {"form": 1}, {"kind": 2}, {"kind": 10}])
def test_text_bytes_averages_and_peaks_are_refused(odd):
    with transcript(*reading(**odd)) as link, pytest.raises(InstrumentError, match="not plain"):
        scope(link).read(2)
