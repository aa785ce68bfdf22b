import numpy as np
import pytest

import testbed
from calibration.record import Calibration, Curve, GainTone, Led, Line, Link, Noise, Photodiode
from calibration.sounder import measure
from sim_backend.twin import TwinBackend
from tests.virtual_benches import one_led


def written(led=None, **photodiode):
    """A calibration that no measurement made."""
    noise = Noise(frequencies_hz=(0, 24e3), per_rthz=(2e-6, 2e-6), error_db=(0, 0))
    link = Link(gain=0.5, impulse=(0, 0.5))
    return Calibration(
        sample_rate_hz=48e3,
        recorder_rate_hz=44.1e3,
        top_hz=20e3,
        level=0.2,
        clock_ppm=-300,
        leds=(led or Led(),),
        photodiodes=(Photodiode(**{"noise": noise, "links": (link,), **photodiode}),),
    )


def request(**change):
    usual = {"n_leds": 1, "n_photodiodes": 1, "bandwidth_hz": 16e3, "min_duration_s": 0.1}
    return testbed.Request(**usual | change)


def test_measuring_a_twin_gives_its_calibration_back():
    curve = Curve(drive=(-1, 0.5, 1), light=(-1, 0.5, 0.7), light_error=(0, 0, 0))
    twin = TwinBackend(
        written(
            Led(coupling_hz=40, curve=curve),
            coupling_hz=15,
            lines=(Line(frequency_hz=100.3, amplitude=0.03),),
            gain_tones=(GainTone(frequency_hz=5, depth=0.1),),
            step=2**-12,
            rails=(-1, 1),
        )
    )
    with twin:
        found = measure(twin, request(), level=0.25, duration_s=2).checked()
    led, photodiode = found.leds[0], found.photodiodes[0]
    assert (found.recorder_rate_hz, photodiode.step) == (44.1e3, 2**-12)
    assert (found.clock_ppm, found.flicker_hz) == pytest.approx((-300, 100.27), abs=0.05)
    assert (led.coupling_hz, photodiode.coupling_hz) == pytest.approx((40, 15), rel=0.05)
    assert led.curve.at(np.array([-0.9, 0.9])) == pytest.approx([-0.9, 0.66], abs=0.005)
    assert photodiode.gain_tones[0].depth == pytest.approx(0.1, rel=0.05)
    assert photodiode.noise.at(np.array([8e3])) == pytest.approx(2e-6, rel=0.1)


def test_its_snr_is_that_of_the_closed_form():
    bench = testbed.load_bench("audio", {"frame.chip_rate_hz": 24e3, "waveform.bias_db": 20})
    signal, noise = (0.5 * bench.waveform.rms) ** 2, 2e-6**2 * 12e3
    result = testbed.run(bench, frames=2, backend=TwinBackend(written()))
    assert result.snr_db == pytest.approx(10 * np.log10(signal / noise), abs=1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"n_leds": 2}, "has 1 LED"),
        ({"bandwidth_hz": 30e3}, "44.1 kSa/s"),
        ({"bandwidth_hz": 21e3}, "ends at 20 kHz"),
        ({"drive": testbed.Drive(bias_a=(0.04,), swing_a=(0.01,))}, "from 10 mA to 30 mA"),
    ],
)
def test_it_refuses_what_lies_far_outside_the_measurement(change, words):
    with pytest.raises(testbed.InputError, match=words):
        TwinBackend(written(Led(bias_a=0.02, swing_a=0.01))).check(request(**change))


def test_it_warns_of_a_drive_that_it_must_guess_at(caplog):
    wider = request(drive=testbed.Drive(bias_a=(0.02,), swing_a=(0.012,)))
    TwinBackend(written(Led(bias_a=0.02, swing_a=0.01))).check(wider)
    assert "its nonlinearity is a guess" in caplog.text
    TwinBackend(written()).check(wider)
    assert "[drive] is not applied" in caplog.text


def test_it_keeps_the_limits_of_the_lab():
    twin = TwinBackend(written(Led(bias_a=0.03, swing_a=0.03)), one_led("tee, cc").lab)
    with pytest.raises(testbed.InputError, match="peak_current_a"):
        twin.check(request(drive=testbed.Drive(bias_a=(0.03,), swing_a=(0.025,))))
