"""The virtual LEDs and supplies, against currents worked out on paper."""

import os
import select
import time

import pytest

from sim_backend.instruments.circuit import LedCircuit
from tests.processes import posix
from tests.sim_backend.sockets import TEE, OnSockets, build, play


class TestCircuit(OnSockets):
    SQUARE = (1, -1) * 4

    @pytest.mark.parametrize(
        ("circuit", "peak_a", "mean_a", "reverse_v"),
        [
            ({}, 0.04, 0.02, 1),  # 7 V and -1 V, less 3 V, through 100 ohms.
            ({"amplifier_gain": 2}, 0.11, 0.055, 2),  # 14 V and -2 V.
        ],
    )
    def test_through_a_resistor(self, start, circuit, peak_a, mean_a, reverse_v):
        led = LedCircuit(generator_channel=1, wiring="resistor", series_ohm=48, **circuit)
        bench, generator, _ = start(leds=[led])
        play(generator, self.SQUARE, vpp=8, offset_v=3)
        generator.do("OUTP1 OFF")
        (led,) = bench.leds
        assert (led.peak_a, led.max_mean_a, led.reverse_v) == pytest.approx(
            (peak_a, mean_a, reverse_v)
        )
        assert led.is_dark

    def test_a_bias_tee_on_a_supply(self, start, connect):
        bench, generator, _ = start(leds=[TEE], supplies=["DP832"])
        supply, (led,) = connect(bench.supply_addresses[0]), bench.leds
        measure = ":OUTP:CVCC? CH1;:MEAS:VOLT? CH1;:MEAS:CURR? CH1"
        supply.do(":SOUR1:VOLT 4", ":SOUR1:CURR 0.2", ":OUTP CH1,ON")
        assert supply.ask(measure) == "CV;4.0000;0.1000"
        assert supply.ask(":SOUR1:VOLT 9", measure) == "CC;5.0000;0.2000"
        play(generator, self.SQUARE, vpp=10.4, offset_v=3)
        assert led.history[-1] == pytest.approx((0.2, 0.1))
        assert led.reverse_v == 0

        # Too little bias: 0.04 A flows half the time, from a top of 3 + 0.04 * 52 V.
        supply.do(":SOUR1:CURR 0.02")
        assert led.history[-1] == pytest.approx((0.02, 0.02))
        assert led.reverse_v == pytest.approx(10.4 - 5.08)
        supply.do(":OUTP CH1,OFF")
        assert (led.is_dark, led.reverse_v) == (True, pytest.approx(10.4 - 3))

    def test_a_trip_comes_too_late_and_holds(self, start, connect):
        bench, _, _ = start(leds=[TEE], supplies=["DP832"])
        supply = connect(bench.supply_addresses[0])
        supply.do(
            ":SOUR1:CURR:PROT 0.1;PROT:STAT ON", ":OUTP CH1,ON", ":SOUR1:VOLT 1", ":OUTP CH1,ON"
        )
        assert supply.ask(":OUTP? CH1;:SOUR1:CURR:PROT:TRIP?") == "OFF;YES"
        assert bench.leds[0].peak_a == pytest.approx(0.9)
        assert supply.ask(":SOUR1:CURR:PROT:CLE;:OUTP CH1,ON;:OUTP? CH1") == "ON"

    def test_a_bias_by_hand_is_always_on(self):
        (led,) = build(
            leds=[LedCircuit(generator_channel=1, wiring="bias-tee", hand_bias_a=0.3)]
        ).leds
        assert (led.history, led.is_dark) == ([pytest.approx((0.3, 0))], False)

    @posix
    def test_korad(self, start, stack):
        bench, _, _ = start(leds=[TEE], supplies=["KA3005P"])
        port = os.open(bench.supply_addresses[0], os.O_RDWR | os.O_NOCTTY)
        stack.callback(os.close, port)

        def ask(*commands):
            for command in commands:
                time.sleep(0.02)
                os.write(port, command)
            assert select.select([port], [], [], 10)[0]
            return os.read(port, 99)

        assert ask(b"*IDN?") == b"KORADKA3005PV2.0"
        assert ask(b"ISET1:0.050", b"ISET1:9.000", b"ISET1?") == b"0.050K"
        assert ask(b"OUT1", b"STATUS?") == b"\x21"  # Its protection was left on.
        assert ask(b"OCP0", b"OUT1", b"STATUS?") == b"\x40"
        assert ask(b"VOUT1?") == b"03.50"

    def test_korad_loses_a_command_only_if_surely_too_early(self):
        korad = build(supplies=["KA3005P"]).instruments["supply1"]
        assert korad.hear(b"VSET1:05.00OUT1", 1, 1.001) == [b"VSET1:05.00"]
        assert korad.hear(b"VSET1:05.00OUT1", 2, 2.1) == [b"VSET1:05.00", b"OUT1"]
