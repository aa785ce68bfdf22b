import os
import select
import sys
import threading
import time
from contextlib import closing, contextmanager

import pytest

from drivers.base.errors import InputError, InstrumentError
from drivers.instruments.contracts import Supply
from drivers.instruments.lookup import InstrumentSettings, connect
from drivers.serial.connection import SerialConnection, port_of
from drivers.serial.korad import KoradSupply
from tests.processes import posix

pytestmark = posix


@contextmanager
def device(replies, terminator=b"", timeout_s=0.3):
    """A connection to a unit that acts only on whole commands, and all the bytes that it heard."""
    master, slave = os.openpty()
    heard, finished = bytearray(), threading.Event()

    def serve():
        pending = b""
        while not finished.is_set():
            if not select.select([master], [], [], 0.01)[0]:
                continue
            data = os.read(master, 1000)
            heard.extend(data)
            commands = [data]
            if terminator:
                *commands, pending = (pending + data).split(terminator)
            for command in commands:
                os.write(master, replies.get(command, b""))

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        with closing(SerialConnection(os.ttyname(slave), timeout_s)) as link:
            link.open()
            yield link, heard
    finally:
        finished.set()
        thread.join()
        os.close(master)
        os.close(slave)


@pytest.mark.parametrize("terminator", [b"", b"\n", b"\\n"])
def test_the_driver_uses_the_terminator_that_worked(terminator):
    replies = {b"*IDN?": b"KORADKA3005PV2.0\xbc", b"ISET1?": b"0.020K", b"STATUS?": b"\n"}
    with device(replies, terminator) as (link, heard):
        supply = KoradSupply(link, link.identify())
        assert supply.identity == "KORADKA3005PV2.0"
        heard.clear()
        assert supply.set_current(1, 0.02) == 0.02
        link.open()
        assert link.identify() == supply.identity
        supply.switch(1, False)
        commands = [b"ISET1:0.020", b"ISET1?", b"*IDN?", b"OUT0", b"STATUS?", b""]
        assert heard == terminator.join(commands)


def supply_at(address, driver=None):
    settings = InstrumentSettings(address=address, driver=driver)
    return connect(Supply, settings, timeout_s=0.3, library="py")


@pytest.mark.parametrize("driver", [None, "korad-ka"])
@pytest.mark.parametrize("form", ["ASRL{}::INSTR", "asrl{}"])
def test_a_korad_at_a_visa_address(form, driver):
    with device({b"*IDN?": b"TENMA 72-2705 V2.0"}) as (link, heard):
        link.close()
        supply = supply_at(form.format(link.address), driver)
        supply.connection.close()
        assert (type(supply), heard) == (KoradSupply, b"*IDN?")


def test_a_numbered_port_is_a_com_port_on_windows_alone(monkeypatch):
    with pytest.raises(InputError, match="/dev/ttyACM0"):
        port_of("ASRL3::INSTR")
    monkeypatch.setattr(sys, "platform", "win32")
    assert port_of("ASRL3::INSTR") == port_of("ASRLCOM3::INSTR") == "COM3"


@pytest.mark.parametrize(
    ("identity", "driver"),
    [(b"QJE3005PV1.0", None), (b"QJE3005PV1.0", "korad-ka"), (b"VELLEMANLABPS3005DN", None)],
)
def test_a_korads_lookalike_is_refused_and_not_sent_to_that_driver(identity, driver):
    with device({b"*IDN?": identity + b"\n"}, b"\\n") as (link, heard):
        link.close()
        with pytest.raises(
            InputError,
            match=r"one of keithley-2400, keysight-e36300, rigol-dp800\. .*Adding a driver",
        ):
            supply_at(link.address, driver)
        assert b"OUT" not in heard


@pytest.mark.parametrize("status", [b"010\n", b"110\n", b"000"])
def test_a_status_in_digits_never_confirms_off(status):
    with device({b"STATUS?": status}) as (link, _), pytest.raises(InstrumentError, match="by hand"):
        KoradSupply(link, "unknown").switch(1, False)


def test_a_status_byte_that_is_a_digit_does():
    with device({b"STATUS?": b"1"}) as (link, heard):
        KoradSupply(link, "unknown").switch(1, False)
        assert heard == b"OUT0STATUS?"


def test_commands_stay_80_ms_apart():
    with device({}) as (link, _):
        start_s = time.monotonic()
        for _ in range(4):
            link.write("OUT0")
        assert time.monotonic() - start_s > 3 * 0.08


def test_a_stray_byte_does_not_answer_the_next_query():
    with device({b"STATUS?": b"\x41\n", b"VOUT1?": b"03.00"}) as (link, _):
        link.write("STATUS?")
        assert link.read_bytes(1) == b"\x41"
        link.write("VOUT1?")
        assert link.read_bytes(5) == b"03.00"


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda link: link.identify(), r"did not answer \*IDN\?"),
        (lambda link: link.query("VOUT1?"), r"did not answer within 0\.1 s at 'VOUT1\?'"),
        (lambda link: link.read_bytes(1), "did not answer within"),
    ],
)
def test_silence_ends_in_time(action, message):
    with device({}, timeout_s=0.1) as (link, _):
        with pytest.raises(InstrumentError, match=message):
            action(link)
        assert not link.is_sound


def test_a_pulled_cable_is_an_error():
    master, slave = os.openpty()
    with closing(SerialConnection(os.ttyname(slave), 0.1)) as link:
        link.open()
        os.close(master)
        os.close(slave)
        with pytest.raises(InstrumentError, match="cannot be reached"):
            link.query("VOUT1?")


def test_a_port_is_not_shared():
    with device({}) as (link, _), pytest.raises(InstrumentError, match="lock"):
        SerialConnection(link.address, 0.1).open()


@pytest.mark.parametrize("exists", [False, True])
def test_what_is_no_port_is_an_error(tmp_path, exists):
    if exists:
        (tmp_path / "port").touch()
    with pytest.raises(InstrumentError, match="cannot be reached"):
        SerialConnection(str(tmp_path / "port"), 0.1).open()


@pytest.mark.parametrize("address", ["loop://", "", "COM\0"])
def test_only_a_plain_name_is_taken(address):
    with pytest.raises(InputError, match="not the name of a serial port"):
        SerialConnection(address, 1)
