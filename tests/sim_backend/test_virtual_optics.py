"""From a virtual generator's volts to a virtual scope's."""

import numpy as np
import pytest

from sim_backend.instruments.circuit import Detector, LedCircuit
from tests.sim_backend.sockets import DRIVER, OnSockets, capture, play


class TestOptics(OnSockets):
    @pytest.mark.parametrize(
        ("detector", "setup", "span_v"),
        [
            ({}, "CH1:TER 50", (0.05, 0.15)),
            ({"termination_ohm": 50}, "CH1:SCA 0.1", (0.2, 0.6)),
            ({"ambient_v": 0.05, "saturation_v": 0.25}, "", (0.15, 0.25)),
            ({"inverts": True}, "CH1:OFFS -0.2", (-0.3, -0.1)),
            ({}, "CH1:COUP AC;OFFS 0", (-0.1, 0.1)),
            ({}, "CH1:PRO:GAIN 0.5", (0.2, 0.6)),
        ],
    )
    def test_the_detector_and_the_input(self, start, detector, setup, span_v):
        _, generator, scope = start(detectors=[Detector(scope_channel=1, **detector)])
        play(generator)
        volts = capture(scope, setup)
        assert (volts.min(), volts.max()) == pytest.approx(span_v, abs=0.006)

    def test_a_delay_and_a_fast_clock(self, start):
        late = LedCircuit(generator_channel=1, delay_s=25e-6, **DRIVER)
        _, generator, scope = start(leds=[late], optics={"clock_ppm": 1e4}, trigger=2)
        play(generator)
        volts = capture(scope, "TRIG:A:EDGE:SOU CH2;:TRIG:A:LEV:CH2 2")
        expected = 0.2 + 0.1 * np.sin(2 * np.pi * np.arange(10_000) / 1010)
        assert np.abs(volts - expected).max() < 0.003

    @pytest.mark.parametrize(
        ("optics", "scale_s", "rms_v"),
        [
            ({"noise_v_per_rthz": 1e-5}, 1e-4, 1e-5 * 5e6**0.5),
            ({"noise_v_per_rthz": 2e-6}, 1e-6, 2e-6 * 1e8**0.5),
            ({"snr_db": 20}, 1e-4, 0.1 * 0.1 / 2**0.5 * 5**0.5),
        ],
    )
    def test_noise(self, start, optics, scale_s, rms_v):
        bench, generator, scope = start(optics=optics, trigger=2)
        bench.noise_bandwidth_hz = 1e6
        play(generator)
        setup = f"HOR:SCA {scale_s};:TRIG:A:EDGE:SOU CH2;:TRIG:A:LEV:CH2 2"
        difference = capture(scope, setup) - capture(scope, setup)
        assert difference.std() / 2**0.5 == pytest.approx(rms_v, rel=0.06)

    def test_a_seed_repeats_a_record(self, start):
        bench, generator, scope = start()
        play(generator)
        bench.reseed(5)
        first, *later = (capture(scope) for _ in range(4))
        bench.reseed(5)
        assert np.array_equal(capture(scope), first)
        assert np.abs(first - later).max() > 0.05  # Each starts elsewhere in the loop.
