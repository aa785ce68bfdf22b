"""The estimators on arrays that the product did not make."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io

import testbed
from tests.dense_oracle import channel_matrix, dense_atoms, dense_dd_dbl
from tests.golden_frames import NAMES, assert_matches, load_golden
from tests.virtual_benches import ONE_LINK


def arguments_of(golden):
    return {
        "pilots": golden.pilots,
        "rx_pilots": golden.rx_pilots,
        "rx_data": golden.rx_data,
        "noise_variance": golden.noise_variance,
        "n_taps": golden.gains.shape[2],
        "doppler_grid": golden.doppler_grid,
        "data_power": golden.data_power,
        "tx_window": golden.tx_pulse,
        "rx_window": golden.rx_pulse,
        "max_iterations": 20,
        "tolerance": 0,
    }


def observed(golden, **changes):
    return testbed.observe(**arguments_of(golden) | {"modulation": "qpsk"} | changes)


@pytest.fixture(scope="module", params=NAMES)
def golden(request):
    return load_golden(request.param)


def test_the_golden_estimates(golden):
    seen = observed(golden)
    assert_matches(testbed.estimate(seen, "lmmse").gains, golden.lmmse_gains)
    assert_matches(testbed.estimate(seen, "dd-pbl").gains, golden.pbl_gains)
    atoms = dense_atoms(4, golden.doppler_grid, golden.tx_blocks.shape[2], golden.tx_pulse)
    found = testbed.estimate(seen)
    assert_matches(found.gains.ravel(), dense_dd_dbl(seen, atoms)[1].ravel())
    assert_matches(seen.channel_matrix(found.gains), channel_matrix(atoms, found.gains))


def test_pilots_alone_serve_dd_pbl_and_no_more(golden):
    seen = observed(golden, rx_data=None, n_doppler=golden.tx_blocks.shape[2])
    found = testbed.estimate(seen, "dd-pbl")
    assert_matches(found.gains, golden.pbl_gains)
    assert found.symbols is None
    with pytest.raises(testbed.InputError, match="Give rx_data"):
        testbed.estimate(seen, "dd-dbl")


def test_what_matlab_saved_gives_the_same(golden, tmp_path):
    io.savemat(tmp_path / "frame.mat", arguments_of(golden))
    loaded = {k: v for k, v in io.loadmat(tmp_path / "frame.mat").items() if k[0] != "_"}
    assert_matches(testbed.estimate(testbed.observe(**loaded), "dd-pbl").gains, golden.pbl_gains)


@settings(max_examples=12)
@given(
    st.integers(1, 2),
    st.integers(0, 1),
    st.integers(6, 11),
    st.sampled_from([(0,), (1.5,), (-1, 0, 1), (-0.7, 0.2, 2.5)]),
    st.integers(0, 99),
)
def test_any_pilots_and_grid_give_the_dense_algorithms(n_leds, spare, n_delay, bins, seed):
    rng, n_photodiodes = np.random.default_rng(seed), n_leds + spare

    def gaussian(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5

    atoms = dense_atoms(3, bins, 20, np.ones(n_delay))
    matrix = channel_matrix(atoms, gaussian(n_photodiodes, n_leds, 3, len(bins)))
    sent = np.dstack([gaussian(n_leds, n_delay, 3), rng.choice([-1, 1], (n_leds, n_delay, 6))])
    received = (matrix @ sent.reshape(-1, 9)).reshape(-1, n_delay, 9)
    received += 0.1 * gaussian(*received.shape)
    seen = testbed.observe(
        sent[..., :3],
        received[..., :3],
        received[..., 3:],
        noise_variance=0.01,
        n_taps=3,
        doppler_grid=bins,
        data_power=1,
        max_iterations=8,
    )
    for name, dense in zip(("dd-pbl", "dd-dbl"), dense_dd_dbl(seen, atoms), strict=True):
        found = seen.channel_matrix(testbed.estimate(seen, name).gains)
        assert_matches(found, channel_matrix(atoms, dense), 1e-5)


@pytest.mark.parametrize("name", ["lmmse", "omp", "focuss", "dd-pbl", "dd-dbl", "dd-soft"])
def test_every_estimator_gives_the_data(name):
    golden = load_golden("rect_2x2")
    seen = observed(golden)
    decided = seen.decide(testbed.estimate(seen, name).symbols)
    assert np.mean(np.isclose(decided, golden.data)) > 0.85


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pilots": np.ones((32, 2))}, r"x.reshape\(Nt, M, -1\)"),
        ({"rx_data": np.ones((16, 5, 2))}, "moveaxis"),
        ({"rx_pilots": np.full((2, 16, 2), np.nan)}, "NaN"),
        ({"pilots": np.zeros((2, 16, 2))}, "all zero"),
        ({"pilots": [[[1], [1, 2]]]}, "one length"),
        ({"noise_variance": 0}, "above 0"),
        ({"noise_variance": [1, 1, 1]}, "each photodiode"),
        ({"noise_variance": 1j}, "real numbers"),
        ({"n_taps": 17}, "from 1 to M"),
        ({"n_taps": 2.5}, "n_taps"),
        ({"doppler_grid": [-500, 500]}, "not in hertz"),
        ({"doppler_grid": [0, 0]}, "different"),
        ({"rx_data": None}, "needs N"),
        ({"n_doppler": 0}, "n_doppler"),
        ({"modulation": "psk"}, "choose from"),
        ({"rx_window": np.eye(16)}, "each delay row"),
        ({"tx_window": "square"}, "choose from"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    with pytest.raises(testbed.InputError, match=message):
        observed(load_golden("rect_2x2"), **changes)


def test_millivolts_get_a_warning(caplog):
    golden = load_golden("rect_2x2")
    observed(golden)
    assert not caplog.text
    observed(golden, rx_pilots=golden.rx_pilots * 1e-3)
    assert "Divide the received arrays" in caplog.text


def test_every_job_takes_a_rate_as_text_and_a_channel_without_a_list(tmp_path):
    bench = testbed.load_bench("sim", ONE_LINK | {"frames": 1})
    testbed.transmit(bench, path := tmp_path / "sent.wav")
    assert testbed.receive(bench, path, channels=1, rate_hz="61.44MSa/s").bit_errors == 0
    assert len(testbed.demodulate(bench, path, rate_hz="61.44 MHz").numbers) == 1
    for bad in {"channels": 1.5}, {"channels": [[1]]}, {"variables": 1}, {"rate_hz": 1j}:
        for job in testbed.receive, testbed.play:
            with pytest.raises(testbed.InputError, match=next(iter(bad))):
                job(bench, path, **bad)
