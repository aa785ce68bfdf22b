"""VXI-11: our server against pyvisa-py's client, and the drivers' recovery through both."""

import socket
import struct
import time
from contextlib import closing

import numpy as np
import pytest
from pyvisa_py.tcpip import Vxi11CoreClient

import testbed
from drivers.base.errors import InputError, InstrumentError
from drivers.instruments.lookup import InstrumentSettings, connect, reconnect
from drivers.safety.outputs import Output, switch_off
from drivers.visa import connection as visa
from drivers.visa import scpi
from drivers.visa.connection import VisaConnection
from drivers.visa.scpi import query_block_into
from sim_backend.instruments.server import Response
from sim_backend.instruments.vxi11 import MAX_RECV_BYTES, Vxi11Server
from tests.sim_backend.sockets import build

END, TERM_CHAR = 8, 128


def port_of(server):
    return int(server.address.split("::")[1].split(",")[1])


@pytest.fixture
def server():
    with closing(Vxi11Server(lambda message: Response(message + b"\n"))) as server:
        yield server
    assert server.crash is None


@pytest.fixture
def client(server):
    with closing(Vxi11CoreClient("127.0.0.1", port_of(server))) as client:
        assert client.create_link(7, 0, 0, "inst0") == (0, 1, 0, 1024)
        yield client


def test_a_read_ends_at_its_count_its_character_or_the_end(client):
    assert client.device_write(1, 100, 0, 0, b"ab\nc") == (0, 4)
    assert client.device_write(1, 100, 0, END, b"d" * 1024) == (0, 1024)
    assert client.device_read(1, 1, 100, 0, 0, 0) == (0, 1, b"a")
    assert client.device_read(1, 99, 100, 0, TERM_CHAR, 10) == (0, 2, b"b\n")
    assert client.device_read(1, 9999, 100, 0, 0, 0) == (0, 0, b"c" + b"d" * 1023)
    assert client.device_read(1, 9999, 100, 0, 0, 0) == (0, 4, b"d\n")


def test_it_is_strict(client):
    assert client.device_write(1, 0, 0, END, b"A?") == (15, 0)
    assert client.device_write(1, 100, 0, END, bytes(1025)) == (5, 0)
    assert client.device_write(2, 100, 0, END, b"A?") == (4, 0)
    assert client.device_read(1, 99, 10, 0, 0, 0) == (15, 0, b"")
    client.device_write(1, 100, 0, END, b"A?")
    assert client.device_read(1, 99, 0, 0, 0, 0) == (15, 0, b"")
    assert client.device_read(1, 99, 1, 0, 0, 0) == (0, 4, b"A?\n")


def test_a_reply_outlives_its_link_until_a_device_clear(client):
    client.device_write(1, 100, 0, END, b"A?")
    client.destroy_link(1)
    client.create_link(7, 0, 0, "inst0")
    assert client.device_read(1, 1, 100, 0, 0, 0) == (0, 1, b"A")
    assert client.device_clear(1, 0, 0, 100) == 0
    assert client.device_read(1, 1, 10, 0, 0, 0)[0] == 15


@pytest.mark.parametrize("data", [b"*IDN?\n" * 999, struct.pack(">II", 1 << 31 | 4, 1)])
def test_it_hangs_up_on_what_is_no_call(server, client, data):
    with socket.create_connection(("127.0.0.1", port_of(server)), timeout=10) as stranger:
        stranger.sendall(data)
        assert stranger.recv(1) == b""
    assert client.device_write(1, 100, 0, END, b"A") == (0, 1)


def test_a_slow_block_is_asked_for_with_the_whole_time_out_each_time(server, monkeypatch):
    timeouts_ms, read = [], Vxi11CoreClient.device_read

    def slowly(self, link, count, timeout_ms, *rest):
        timeouts_ms.append(timeout_ms)
        time.sleep(0.002)
        return read(self, link, count, timeout_ms, *rest)

    monkeypatch.setattr(Vxi11CoreClient, "device_read", slowly)
    payload, room = np.random.default_rng(0).bytes(300_000), bytearray(300_000)
    with closing(VisaConnection(server.address, 5, "py")) as link:
        link.open()
        link.write_raw(scpi.block(payload) + b"\n")
        assert query_block_into(link, "next", memoryview(room)) == len(payload)
        assert (room, link.read_line()) == (payload, "next")
    assert min(timeouts_ms) > 4000


@pytest.mark.parametrize("n_bytes", [MAX_RECV_BYTES + n for n in (-2, -1, 0, 1)])
def test_a_reply_that_fills_a_call_keeps_in_step(server, n_bytes):
    with closing(VisaConnection(server.address, 5, "py")) as link:
        link.open()
        assert [link.query("x" * n_bytes), link.query("y")] == ["x" * n_bytes, "y"]


def test_a_cut_link_is_noticed_without_waiting():
    with (
        closing(Vxi11Server(lambda message: Response(hangs_up=True))) as server,
        closing(VisaConnection(server.address, 60, "py")) as link,
    ):
        link.open()
        with pytest.raises(InstrumentError, match="closed the connection"):
            link.query("A?")


@pytest.fixture(params=["clears", "ignores a clear", "fails a clear"])
def bench(request, monkeypatch):
    def clear(self, timeout_s):
        if request.param == "fails a clear":
            raise OSError("not supported")

    if request.param != "clears":
        monkeypatch.setattr(visa._Visa, "clear", clear)
    with build(transport="vxi11") as bench:
        yield bench


def generator_at(address, driver=None):
    settings = InstrumentSettings(address=address, driver=driver)
    return connect(testbed.Generator, settings, timeout_s=5, library="py")


def abandon(link, *queries):
    for query in queries:
        link.write(query)
    link.close()


@pytest.mark.parametrize("queries", [["OUTP2?"], ["*IDN?"], ["OUTP2?", "*OPC?", "OUTP2?"]])
def test_off_goes_out_past_replies_that_were_never_read(bench, queries):
    generator = generator_at(bench.generator_addresses[1])
    with closing(generator.connection):
        abandon(generator.connection, "OUTP1 ON", *queries)
        switch_off([Output("LED 1", lambda: generator, 1)])
        assert bench.instruments["generator"].execute(b"OUTP1?") == b"0\n"
        assert generator.connection.query("*OPC?") == "1"


@pytest.mark.parametrize("driver", [None, "keysight-33000"])
def test_an_earlier_programs_reply_is_not_taken_for_the_identity(bench, driver):
    abandon(generator_at(bench.generator_addresses[1]).connection, "OUTP2?")
    generator = generator_at(bench.generator_addresses[1], driver)
    with closing(generator.connection):
        assert "33522B" in generator.identity
        assert generator.connection.query("*OPC?") == "1"


def test_another_instrument_is_still_told_apart():
    with build(transport="vxi11") as bench:
        with pytest.raises(InputError, match=r"no generator driver knows.*Adding a driver"):
            generator_at(bench.scope_address)
        generator = generator_at(bench.generator_addresses[1])
        generator.identity += "1"
        with pytest.raises(InstrumentError, match="as another instrument would"):
            reconnect(generator)
