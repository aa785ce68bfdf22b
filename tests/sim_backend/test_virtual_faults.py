"""The faults that a virtual bench can be told to have."""

import time

import numpy as np
import pytest

from sim_backend.instruments.instrument import InjectedFault
from tests.sim_backend.sockets import TEE, OnSockets, capture, once, play


class TestFaults(OnSockets):
    @pytest.mark.parametrize(
        ("fault", "vpp", "error"),
        [
            (InjectedFault.NO_REPLY, 0.1, "+0"),
            (InjectedFault.QUEUED_ERROR, 0.1, "-200"),
            (InjectedFault.CLAMP, 1, "+0"),
        ],
    )
    def test_at_a_setting(self, start, fault, vpp, error):
        bench, generator, _ = start()
        once(bench, "VOLT 2", fault)
        assert float(generator.ask("*RST;*CLS", "VOLT 2", "VOLT?")) == vpp
        assert generator.ask("SYST:ERR?").startswith(error)
        assert bench.faults_applied == [fault]

    @pytest.mark.parametrize(
        "fault",
        [
            InjectedFault.LATE_REPLY,
            InjectedFault.SHORT_BLOCK,
            InjectedFault.CLAMP,
            InjectedFault.CURRENT_LIMIT,
        ],
    )
    def test_one_that_makes_no_sense_does_nothing(self, start, fault):
        bench, generator, _ = start()
        once(bench, "*RST", fault)
        assert float(generator.ask("*RST", "VOLT 2", "VOLT?")) == 2
        assert bench.faults_applied == []

    def test_a_late_reply_holds_up_only_its_own_connection(self, start, connect):
        bench, generator, _ = start()
        bench.late_reply_s = 0.2
        once(bench, "OUTP1?", InjectedFault.LATE_REPLY)
        began_s = time.monotonic()
        generator.send("OUTP1?")
        assert connect(bench.generator_addresses[1]).ask("*OPC?") == "1"
        assert generator.ask("*OPC?") == "0"
        assert time.monotonic() - began_s >= 0.2

    def test_a_dropped_or_unfinished_command_is_forgotten(self, start, connect):
        bench, generator, _ = start()
        once(bench, "OUTP1 ON", InjectedFault.DROP)
        assert generator.ask("OUTP1 ON") == ""
        unfinished = connect(bench.generator_addresses[1])
        unfinished.socket.sendall(b"DATA:ARB:DAC w,#3100abc")
        unfinished.close()
        assert connect(bench.generator_addresses[1]).ask("OUTP1?") == "0"

    def test_a_short_block(self, start):
        bench, _, scope = start()
        once(bench, "CURV?", InjectedFault.SHORT_BLOCK)
        scope.send("HEAD 0", "CURV?")
        assert scope.file.read(202).startswith(b"#3400")
        assert scope.ask("*OPC?") == "1"

    def test_in_the_next_acquisition(self, start):
        bench, generator, scope = start()
        play(generator)
        first = capture(scope)
        once(bench, "*IDN?", InjectedFault.STALE)
        assert np.array_equal(capture(scope), first)
        once(bench, "ACQ:STATE 1", InjectedFault.NO_TRIGGER)
        scope.do("ACQ:STATE 1", "*OPC?", "TRIG FORC", "*OPC?", "ACQ:STATE 0")
        once(bench, "*IDN?", InjectedFault.SATURATE)
        assert capture(scope, "CH1:SCA 2") == pytest.approx(5, abs=0.1)
        assert bench.faults_applied == [
            InjectedFault.STALE,
            InjectedFault.NO_TRIGGER,
            InjectedFault.SATURATE,
        ]

    def test_a_current_limit(self, start, connect):
        bench, _, _ = start(leds=[TEE], supplies=["DP832"])
        once(bench, ":OUTP CH1,ON", InjectedFault.CURRENT_LIMIT)
        supply = connect(bench.supply_addresses[0])
        assert (
            supply.ask("VOLT 4", ":OUTP CH1,ON", ":OUTP:CVCC? CH1;:MEAS:CURR? CH1") == "CC;0.0500"
        )

    def test_an_unplugged_generator_stays_on(self, start, connect):
        bench, generator, _ = start()
        play(generator)
        bench.unplug("generator")
        assert generator.file.read() == b""
        with pytest.raises(ConnectionRefusedError):
            connect(bench.generator_addresses[1])
        assert not bench.leds[0].is_dark
        bench.instruments["generator"].execute(b"OUTP1 OFF")
        assert bench.leds[0].is_dark
        assert ("generator", "SOUR1:DATA:ARB:DAC w,") in bench.log
