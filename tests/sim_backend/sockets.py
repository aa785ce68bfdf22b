"""A virtual bench, and bare sockets through which tests talk to it without any driver."""

import socket
from contextlib import ExitStack

import numpy as np
import pytest

from sim_backend.instruments.bench import VirtualBench
from sim_backend.instruments.circuit import Detector, LedCircuit
from sim_backend.settings import SimSettings

# 0.1 A for each open-circuit volt, and then 2 V for each ampere.
DRIVER = {"wiring": "driver", "driver_a_per_v": 0.2}
TEE = LedCircuit(generator_channel=1, wiring="bias-tee", supply=(0, 1), bias_ohm=8)
CLEAR = {
    "led_saturation_a": 1e12,
    "led_bandwidth_hz": 1e12,
    "echo_share": 0,
    "crosstalk": 0,
    "noise_v_per_rthz": 0,
    "clock_ppm": 0,
}
TONE = np.cos(2 * np.pi * np.arange(100) / 100)


class Link:
    def __init__(self, address):
        _, host, port, _ = address.split("::")
        self.socket = socket.create_connection((host, int(port)), timeout=10)
        self.file = self.socket.makefile("rb")

    def close(self):
        self.file.close()
        self.socket.close()

    def send(self, *commands):
        for command in commands:
            self.socket.sendall((command.encode() if isinstance(command, str) else command) + b"\n")

    def do(self, *commands):
        """Also shows that none of them was answered."""
        assert "VIRTUAL" in self.ask(*commands, "*IDN?")

    def ask(self, *commands):
        self.send(*commands)
        return self.file.readline().decode().removesuffix("\n")

    def block(self, *commands, n_line_feeds=1):
        self.send(*commands)
        while self.file.read(1) not in b"#":
            pass
        data = self.file.read(int(self.file.read(int(self.file.read(1)))))
        assert self.file.read(n_line_feeds) == b"\n" * n_line_feeds
        return data


def block(values, dtype):
    data = np.asarray(values).astype(dtype).tobytes()
    return b"#8%08d" % len(data) + data


def build(generator="33522B", scope="MDO3014", optics=None, **wiring):
    wiring.setdefault("leds", [LedCircuit(generator_channel=1, **DRIVER)])
    wiring.setdefault("detectors", [Detector(scope_channel=1)])
    settings = SimSettings(**CLEAR | (optics or {}))
    return VirtualBench(settings, generator=generator, scope=scope, **wiring)


class OnSockets:
    """The fixtures that open a bench and connect to it."""

    @pytest.fixture
    def stack(self):
        with ExitStack() as stack:
            yield stack

    @pytest.fixture
    def connect(self, stack):
        def connect(address):
            link = Link(address)
            stack.callback(link.close)
            return link

        return connect

    @pytest.fixture
    def start(self, stack, connect):
        def start(*args, **kwargs):
            bench = stack.enter_context(build(*args, **kwargs))
            return bench, connect(bench.generator_addresses[1]), connect(bench.scope_address)

        return start


def play(generator, samples=TONE, vpp=1, offset_v=1, channels=(1,)):
    """On a Keysight at 1 MSa/s. By default a detector gives 0.2 V and a cosine of 0.1 V."""
    generator.do("*RST;*CLS")
    for n in channels:
        generator.do(
            f"OUTP{n}:LOAD INF;:SOUR{n}:DATA:VOL:CLE",
            b"SOUR%d:DATA:ARB:DAC w," % n + block(np.round(np.array(samples) * 32767), ">i2"),
            f"SOUR{n}:FUNC:ARB w;ARB:SRAT 1e6;:SOUR{n}:FUNC ARB;VOLT {vpp};VOLT:OFFS {offset_v}",
            f"OUTP{n} ON",
        )
    assert generator.ask("SYST:ERR?") == '+0,"No error"'


def capture(scope, *setup, channel=1):
    """On an MDO3000: 10000 points at 10 MSa/s."""
    scope.do(
        f"HEAD 0;:CH{channel}:COUP DC;INV 0;POS 0;PRO:GAIN 1;:CH{channel}:SCA 0.05;OFFS 0.2",
        f"HOR:SCA 1e-4;:DAT:SOU CH{channel};STAR 1;STOP 10000;:ACQ:STOPA SEQ",
        *setup,
    )
    assert scope.ask("ACQ:STATE 1", "*OPC?") == "1"
    return read_curve(scope)


def read_curve(scope):
    step, zero, offset = map(float, scope.ask("WFMO:YMULT?;YZERO?;YOFF?").split(";"))
    return (np.frombuffer(scope.block("CURV?"), "i1") - offset) * step + zero


def assert_tone(volts, interval_s):
    """The default one, from the start of a turn."""
    expected = 0.2 + 0.1 * np.cos(2 * np.pi * 1e4 * interval_s * np.arange(len(volts)))
    assert np.abs(volts - expected).max() < 0.004


def once(bench, text, fault):
    due = [fault]
    bench.on_command = lambda _, command: due.pop() if due and command == text else None
