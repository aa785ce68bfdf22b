"""USB through the real pyvisa-py and pyusb, on fake endpoints."""

from contextlib import closing

import numpy as np
import pytest
from pyvisa.constants import InterfaceType
from pyvisa_py.sessions import Session, UnavailableSession

import testbed
from drivers.base.errors import InputError, InstrumentError
from drivers.visa import scpi
from drivers.visa.connection import VisaConnection
from drivers.visa.scpi import query_block_into
from sim_backend.instruments.bench import VirtualBench
from tests.drivers.fake_usb import Instrument, plug_in
from tests.links import assert_clean
from tests.virtual_benches import assert_safe_and_dark, one_led, watched

RIGOL = 0x1AB1


def echo(message):
    return message + b"\n"


@pytest.fixture
def link_to(monkeypatch):
    def link_to(instrument, timeout_s=2):
        plug_in(monkeypatch, instrument)
        link = VisaConnection(instrument.address, timeout_s, "py")
        link.open()
        return closing(link)

    return link_to


@pytest.mark.parametrize(
    ("n_bytes", "sizes"),
    [(1, [1]), (513, [513]), (259_681, [259_681]), (2 << 20, [1 << 20] * 2)],
)
def test_a_message_goes_whole_with_no_empty_transfer(link_to, n_bytes, sizes):
    heard, data = [], np.random.default_rng(0).bytes(n_bytes - 1)
    instrument = Instrument(heard.append)
    with link_to(instrument) as link:
        link.write_raw(data + b"\n")
    assert (heard, instrument.sizes) == ([data], sizes)


@pytest.mark.parametrize("most_bytes", [500, 1012, 4096, 1 << 30])
@pytest.mark.parametrize("n_bytes", [0, 494, 262_135, 262_136, 600_000])
def test_blocks_and_lines_keep_in_step(link_to, n_bytes, most_bytes):
    payload, room = np.random.default_rng(0).bytes(n_bytes), bytearray(n_bytes)
    replies = {b"B?": scpi.block(payload) + b"\n", b"LONG?": b"x" * 9000 + b"\n", b"BARE?": b"1"}
    with link_to(Instrument(replies.get, most_bytes=most_bytes)) as link:
        assert query_block_into(link, "B?", memoryview(room)) == n_bytes
        assert room == payload
        assert link.query("LONG?") == "x" * 9000
        assert link.query("BARE?") == "1"


def test_tags_wrap(link_to):
    with link_to(Instrument(echo)) as link:
        assert all(link.query(f"{n}?") == f"{n}?" for n in range(140))


def test_our_time_out_reaches_the_endpoint(link_to):
    instrument = Instrument(echo)
    with link_to(instrument, timeout_s=5) as link:
        instrument.busy_s = 3
        assert link.query("A?") == "A?"
        instrument.busy_s = 6
        with pytest.raises(InstrumentError, match="did not answer within 5 s"):
            link.write("B")


@pytest.mark.parametrize("vendor", [0x0957, RIGOL])
def test_a_read_that_timed_out_does_not_take_the_next_reply(link_to, vendor):
    with link_to(Instrument({b"A?": b"a\n"}.get, vendor), timeout_s=0.1) as link:
        with pytest.raises(InstrumentError, match="did not answer"):
            link.query("B?")
        link.timeout_s = 10
        link.open()
        assert link.query("A?") == "a"


def test_opening_drops_old_replies_and_half_a_message(link_to):
    instrument = Instrument(echo)
    instrument.replies.append(b"old\n")
    instrument.message = b"DATA #9"
    with link_to(instrument) as link:
        assert link.query("A?") == "A?"


def test_a_rigol_gets_no_device_clear_and_one_that_refuses_it_gets_no_second(link_to):
    for vendor, n_clears in ((RIGOL, 0), (0x0957, 1)):
        instrument = Instrument(echo, vendor)
        instrument.takes_clear = False
        with link_to(instrument) as link:
            link.open()
            assert link.query("A?") == "A?"
        assert instrument.requests.count(5) == n_clears


@pytest.mark.parametrize(
    ("interface", "address", "issue", "advice"),
    [
        ("usb", "USB0::1::2::3::INSTR", "Please install PyUSB", r'pip install "\.\[usb\]"'),
        ("usb", "USB0::1::2::3::INSTR", "PyUSB does not seem to be properly installed", "libusb"),
        ("gpib", "GPIB0::7::INSTR", "Please install linux-gpib", "linux-gpib.*vendor VISA"),
    ],
)
def test_a_missing_library_is_not_blamed_on_the_cable(
    monkeypatch, interface, address, issue, advice
):
    missing = type("Missing", (UnavailableSession,), {"session_issue": issue})
    monkeypatch.setitem(Session._session_classes, (InterfaceType[interface], "INSTR"), missing)
    with pytest.raises(InputError, match=advice) as refusal:
        VisaConnection(address, 1, "py").open()
    assert "cable" not in str(refusal.value)


@pytest.mark.parametrize(("generator", "scope"), [("33522B", "DSOX2024A"), ("DG1062Z", "DS1054Z")])
def test_a_whole_run(monkeypatch, generator, scope):
    bench = one_led("resistor", virtual={"generator": generator, "scope": scope})
    backend, on_bus = watched(bench), []
    for vendor, name in ((0x0957, "generator"), (RIGOL, "scope")):

        def answer(message, name=name):
            return backend.instruments.instruments[name].execute(message)

        on_bus.append(Instrument(answer, vendor))
    monkeypatch.setattr(VirtualBench, "generator_addresses", {1: on_bus[0].address})
    monkeypatch.setattr(VirtualBench, "scope_address", on_bus[1].address)
    plug_in(monkeypatch, *on_bus)
    assert_clean(testbed.run(bench, backend=backend), 2)
    assert max(on_bus[0].sizes) > 10_000
    assert on_bus[1].sizes
    assert_safe_and_dark(backend)
