"""The Keithley 2400 and the Keysight E36300: their transcripts, and their virtual twins."""

from contextlib import closing, contextmanager

import pytest

import testbed
from drivers.base.errors import InputError, InstrumentError
from drivers.instruments.contracts import Supply, SupplyReading
from drivers.instruments.lookup import InstrumentSettings, connect
from drivers.visa.supplies.keithley_2400 import Keithley2400
from drivers.visa.supplies.keysight_e36300 import KeysightE36300
from sim_backend.instruments.server import Response, TerminalServer
from tests.drivers.scope_steps import Direct, sets
from tests.links import assert_clean
from tests.processes import posix
from tests.sim_backend.sockets import TEE, build
from tests.transcripts import transcript
from tests.virtual_benches import SMALL, assert_safe_and_dark, one_led, watched

CLEAN = (":SYST:ERR?", '+0,"No error"')
SLOW = pytest.mark.sampled(every=2, pool="slow supplies")


@contextmanager
def keithley(*steps):
    with transcript(*steps) as link:
        yield Keithley2400(link, "KEITHLEY INSTRUMENTS INC.,MODEL 2400,1,C32")


@contextmanager
def e36300(*steps, model="E36312A"):
    with transcript(*steps) as link:
        yield KeysightE36300(link, f"Keysight Technologies,{model},MY1,2.1.0")


def level(header, value, reply=None, to=""):
    asked = (f"{header}? {to}".strip(), reply or value)
    return [(f"{header} {value},{to}".rstrip(","), None), CLEAN, asked]


def mode(header, value, reply=None):
    return [(f"{header} {value},(@2)", None), (f"{header}? (@2)", reply or value)]


def virtual(model):
    bench = build(leds=[TEE], supplies=[model])
    return bench.leds[0], Direct(bench.instruments["supply1"])


def test_a_keithley_from_start_to_end():
    with keithley(
        *[(":OUTP OFF", None), (":ROUT:TERM?", "REAR"), ("*RST", None), CLEAN],
        *sets(":ROUT:TERM REAR", ":SOUR:FUNC CURR", ":SOUR:CURR:MODE FIX"),
        *sets((":SOUR:CURR:RANG:AUTO ON", "1"), (":SOUR:CLE:AUTO OFF", "0")),
        *sets(":OUTP:SMOD NORM", (":SYST:RSEN OFF", "0")),
        *[(':SENS:FUNC "VOLT","CURR"', None), (":FORM:ELEM VOLT,CURR", None)],
        *level(":SOUR:CURR", "0"),
        *level(":SENS:VOLT:PROT", "0.03"),
        *level(":SENS:VOLT:RANG", "0.03", "0.21"),
        *[(":OUTP OFF", None), (":OUTP?", "0"), (":OUTP?", "0")],
        *[(":OUTP ON", None), CLEAN, (":OUTP?", "1")],
        *level(":SOUR:CURR", "0.02005", "+2.005000E-02"),
        *level(":SENS:VOLT:PROT", "4.56"),
        *level(":SENS:VOLT:RANG", "4.56", "21.00"),
        *[(":OUTP?", "1"), (":READ?", "+2.987100E+00,+2.004900E-02")],
        (":SENS:VOLT:PROT:TRIP?", "0"),
    ) as supply:
        supply.prepare(1)
        assert not supply.measure(1).is_on
        supply.switch(1, True)
        assert supply.set_current(1, 0.02009) == 0.02005
        assert supply.set_voltage(1, 4.567) == 4.56
        assert supply.measure(1) == SupplyReading(
            is_on=True, regulation="cc", voltage_v=2.9871, current_a=0.020049
        )


def test_a_keithley_that_stays_on_a_low_range_is_an_error():
    steps = *level(":SENS:VOLT:PROT", "4"), *level(":SENS:VOLT:RANG", "4", "2.1")
    with keithley(*steps) as supply, pytest.raises(InstrumentError, match=r"its 2\.1 V range"):
        supply.set_voltage(1, 4)


@pytest.mark.parametrize("reply", ["+9.910000E+37,+2E-02", "3,0.02,9.91E37,1.2,21508", "nan,0", ""])
def test_a_keithleys_reading_must_be_two_numbers(reply):
    with (
        keithley((":OUTP?", "1"), (":READ?", reply)) as supply,
        pytest.raises(InstrumentError, match="not with volts and amperes"),
    ):
        supply.measure(1)


def test_an_e36312a_from_start_to_end():
    with e36300(
        (":OUTP:DEL:FALL 0,(@2)", None),
        *[(":OUTP OFF,(@2)", None), (":ABOR (@2)", None), CLEAN, (":OUTP:PAIR?", "OFF")],
        *[(":OUTP:COUP:CHAN?", "CH2,CH3"), *sets(":OUTP:COUP:CHAN NONE")],
        *mode(":OUTP:DEL:FALL", "0", "+0.00000000E+00"),
        *mode(":OUTP:DEL:RISE", "0", "+0.00000000E+00"),
        *[*mode(":VOLT:MODE", "FIX"), *mode(":CURR:MODE", "FIX"), *mode(":VOLT:SENS", "INT")],
        *[*mode(":CURR:PROT:STAT", "OFF", "0"), *sets((":OUTP:TRAC OFF", "0"))],
        *level(":VOLT", "0", to="(@2)"),
        *level(":CURR", "MIN", "+1.00000000E-03", "(@2)"),
        *[(":OUTP:PROT:CLE (@2)", None), (":OUTP:DEL:FALL 0,(@2)", None)],
        *[*mode(":OUTP", "OFF", "0"), CLEAN],
        *[(":OUTP ON,(@2)", None), CLEAN, (":OUTP? (@2)", "1")],
        *level(":CURR", "0.02", to="(@2)"),
        *[(":OUTP? (@2)", "1"), (":STAT:QUES:INST:ISUM2:COND?", "+1")],
        *[(":MEAS:VOLT? (@2)", "+2.98710000E+00"), (":MEAS:CURR? (@2)", "+1.99000000E-02")],
    ) as supply:
        supply.prepare(2)
        supply.switch(2, True)
        assert supply.set_current(2, 0.0209) == 0.02
        assert supply.measure(2) == SupplyReading(
            is_on=True, regulation="cc", voltage_v=2.9871, current_a=0.0199
        )


def test_joined_outputs_are_refused():
    steps = (":OUTP OFF,(@3)", None), (":ABOR (@3)", None), CLEAN, (":OUTP:PAIR?", "SER")
    with (
        e36300((":OUTP:DEL:FALL 0,(@3)", None), *steps) as supply,
        pytest.raises(InstrumentError, match="2 and 3 joined"),
    ):
        supply.prepare(3)


def test_a_least_current_that_was_not_taken_is_an_error():
    with (
        e36300(*level(":CURR", "MIN", "1.0", "(@1)")) as supply,
        pytest.raises(InstrumentError, match="to 1, not to 0"),
    ):
        supply.set_current(1, 0.001)


@pytest.mark.parametrize(("make", "channel"), [(keithley, 2), (e36300, 4)])
def test_what_a_supply_cannot_give_is_never_sent(make, channel):
    with make() as supply:
        with pytest.raises(InputError, match=f"channel {channel}"):
            supply.prepare(channel)
        with pytest.raises(InputError, match="not 40 V"):
            supply.set_voltage(1, 40)
        with pytest.raises(InputError, match="not -1 V"):
            supply.set_voltage(1, -1)


def test_an_e36311a_has_no_third_channel_and_is_asked_nothing_that_it_may_lack():
    _, link = virtual("E36312A")
    supply = KeysightE36300(link, "Keysight Technologies,E36311A,MY1,2.1.0")
    supply.prepare(2)
    asked = {command.split()[0] for command in link.sent if "?" in command}
    assert asked == {":SYST:ERR?", ":VOLT?", ":CURR?", ":OUTP?"}
    with pytest.raises(InputError, match="no positive channel 3"):
        supply.limits(3)


def test_a_virtual_keithley_has_its_ranges_its_compliance_and_its_off_states():
    led, link = virtual("2400")
    link.write("*CLS;:SOUR:CLE:AUTO 0;:SOUR:FUNC CURR;CURR 0.02")
    assert link.query(":SYST:ERR?").startswith("-222")  # Beyond the source's fixed range.
    link.write(':SOUR:CURR:RANG 0.1;:SOUR:CURR 0.02;:SENS:FUNC "VOLT"')
    assert len(link.query(":READ?").split(",")) == 5  # The off state ZERO still measures.
    assert link.query(":OUTP:SMOD NORM;:READ?;:SYST:ERR?").startswith("+803")
    assert link.query(":MEAS?;:OUTP?").endswith(";1")
    volts, *_, status = map(float, link.query(":READ?").split(","))
    assert (volts, status, led.is_dark) == (pytest.approx(0.21), 1 << 16, True)
    assert link.query(":SENS:VOLT:PROT 2;RANG 20;:SYST:ERR?").startswith("+824")
    assert link.query(":SENS:VOLT:RANG 2;PROT:TRIP?") == "1"
    link.write(":SENS:VOLT:PROT 5;RANG 5")
    assert led.history[-1][0] == pytest.approx(0.02)
    link.write("*RST;:SOUR:VOLT 5;:OUTP ON")
    assert led.is_dark  # It is on the rear terminals.


def test_a_virtual_e36312a_is_coupled_trips_and_goes_off_late():
    led, link = virtual("E36312A")
    assert link.query("*CLS;CURR 0,(@1);:SYST:ERR?").startswith("-222")
    link.write("CURR 0.02,(@1);:OUTP ON,(@3)")
    assert (led.peak_a, link.query("OUTP? (@1,2,3)")) == (pytest.approx(0.02), "0,1,1")
    link.write("CURR:PROT:STAT OFF,(@1);:OUTP ON,(@1)")
    assert link.query("STAT:QUES:INST:ISUM1:COND?") == "+1"
    assert (link.query("OUTP OFF,(@1);OUTP? (@1)"), led.is_dark) == ("0", False)


def test_an_e36312a_that_was_never_prepared_goes_off_without_its_delay():
    led, link = virtual("E36312A")
    link.write("CURR:PROT:STAT OFF,(@1);:CURR 0.02,(@1);:OUTP ON,(@1)")
    assert not led.is_dark
    KeysightE36300(link, link.identify()).switch(1, False)  # All that `off` does.
    assert led.is_dark


@pytest.mark.sampled(every=2)  # One for each supply.
@pytest.mark.parametrize("wiring", ["tee, cc", "tee, cv"])
@pytest.mark.parametrize("supply", [2400, "E36312A"])
def test_a_run_is_clean_and_ends_dark(supply, wiring):
    backend = watched(bench := one_led(wiring, **{"virtual.supply": supply, "frames": 1}))
    assert_clean(testbed.run(bench, backend=backend), 1)
    assert_safe_and_dark(backend)


@SLOW
def test_two_leds_share_an_e36312a_whose_outputs_were_left_coupled_and_tracking():
    keys = {f"lab.led.{n}": {"supply.address": "one", "supply_channel": n + 1} for n in (1, 2)}
    keys |= {"virtual.supply": "E36312A", "drive.bias_a": [0.06, 0.08], "frames": 1}
    backend = watched(bench := testbed.load_bench("virtual", SMALL | keys))
    assert_clean(testbed.run(bench, backend=backend), 1)
    assert [led.max_mean_a for led in backend.instruments.leds] == pytest.approx([0.06, 0.08])
    assert_safe_and_dark(backend)


@SLOW
@posix
def test_a_keithley_on_rs232_that_wants_carriage_returns():
    instrument, heard = build(supplies=["2400"]).instruments["supply1"], bytearray()

    def hear(data, *_):
        *commands, heard[:] = (heard + data).split(b"\r")
        return list(map(bytes, commands))

    def respond(command):
        return Response((instrument.execute(command) or b"").replace(b"\n", b"\r"))

    with closing(TerminalServer(respond, hear)) as server:
        where = InstrumentSettings(address=server.address)
        supply = connect(Supply, where, timeout_s=0.5, library="py")
        with closing(supply.connection):
            supply.connection.timeout_s = 10
            supply.switch(1, False)
    assert isinstance(supply, Keithley2400)
