"""The numbers behind a link's pictures."""

import numpy as np
import pytest

import testbed
from testbed.link import views


def test_the_map_finds_a_weak_moving_echo_beside_a_still_path():
    rng = np.random.default_rng(0)
    sent, n_taps = rng.standard_normal((1, 5007)), 8
    swing = np.cos(2 * np.pi * 4 * np.arange(5007) / 5000)
    received = np.roll(sent, 1) + 0.02 * swing * np.roll(sent, 5)  # Two lines, each at -40 dB.
    shifts, power = views.delay_doppler_map(sent, received, n_taps)
    power_db, at = 10 * np.log10(power), lambda cycles: np.abs(shifts * 5000 - cycles).argmin()
    assert power_db[at(0), 1] == pytest.approx(0, abs=0.1)
    assert power_db[[at(-4), at(4)], 5] == pytest.approx(-40, abs=1)
    assert np.delete(power_db, [1, 5], axis=1).max() < -55


def test_the_eye_passes_through_the_symbols_and_is_a_raised_cosine_between():
    symbols = np.random.default_rng(0).choice([-1.0, 1.0], 200)
    traces = views.eye_traces(symbols, 0.5, 4)
    assert traces[:, 4] == pytest.approx(symbols[17 : 17 + 2 * len(traces) : 2], abs=2e-3)
    times = 16.25 - np.arange(200)
    pulse = np.sinc(times) * np.cos(np.pi * 0.5 * times) / (1 - times**2)
    assert traces[0, 1] == pytest.approx(symbols @ pulse, abs=2e-3)


@pytest.mark.parametrize(("scheme", "n_marks"), [("ofdm", 0), ("otfs", 4), ("dft-s-ofdm", 4)])
def test_only_a_scheme_that_follows_the_loading_table_loses_its_marks(scheme, n_marks):
    frame = {"scheme": scheme, "modulation": "qpsk", "n_delay": 64, "subcarrier_bits": [4] * 31}
    assert len(views.ideal_points(testbed.load_bench("sim", {"frame": frame}).frame)) == n_marks
