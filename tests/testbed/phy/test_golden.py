"""Every array of the two frames that were worked through the paper with dense matrices."""

from dataclasses import replace

import numpy as np
import pytest

from testbed.jobs.paper.trial import Truth
from testbed.phy.estimation.baselines import lmmse
from testbed.phy.estimation.dd_dbl import learn_from_data
from testbed.phy.estimation.dd_pbl import learn_from_pilots
from testbed.phy.estimation.doppler_model import doppler_grid
from tests.dense_oracle import dense_atoms, dense_dd_dbl
from tests.golden_frames import NAMES, assert_matches, load_golden


@pytest.fixture(scope="module", params=NAMES)
def golden(request):
    return load_golden(request.param)


def test_doppler_grid(golden):
    bins = golden.doppler_grid
    assert_matches(doppler_grid(int(2 * bins[-1] + 1), len(bins)), bins)


def test_transmitted_blocks(golden):
    assert_matches(
        golden.grid.modulate(
            golden.data.reshape(len(golden.data), -1) / np.sqrt(golden.data_power)
        ),
        golden.tx_blocks,
    )


def test_channel(golden):
    model = golden.demodulator.model
    unwindowed = golden.tx_blocks / golden.tx_pulse[:, None]
    received = model.apply(model.coefficients(golden.gains), unwindowed) + golden.noise
    assert_matches(received, golden.rx_blocks)


def test_separation_of_data_and_pilots(golden):
    rx_data, rx_pilots = golden.grid.separate(golden.rx_blocks)
    assert_matches(rx_data, golden.rx_data)
    assert_matches(rx_pilots, golden.rx_pilots)


def test_normal_equations_give_the_lmmse_gains(golden):
    gram, correlation = golden.observation.normal_equations()
    gains = np.linalg.solve(gram + golden.noise_variance * np.eye(len(gram)), correlation.T).T
    assert_matches(gains.reshape(golden.gains.shape), golden.lmmse_gains)


def test_dd_pbl(golden):
    posterior, steps = learn_from_pilots(golden.observation)
    assert len(steps) == 20
    assert_matches(posterior.gains, golden.pbl_gains)
    assert_matches(posterior.next_gamma(), golden.pbl_gamma)
    coefficients = golden.demodulator.model.coefficients(posterior.gains)
    assert_matches(golden.observation.equalise(coefficients).symbols, golden.pbl_soft)


def test_dd_dbl(golden):
    start, _ = learn_from_pilots(golden.observation)
    observation = replace(golden.observation, max_iterations=5)
    posterior, equalised, _ = learn_from_data(observation, start)
    assert_matches(posterior.gains, golden.dbl_gains)
    assert_matches(posterior.next_gamma(), golden.dbl_gamma)
    xi = observation.model.expected_normal(posterior.covariance(1 / observation.noise_variance))
    assert_matches(xi, golden.dbl_xi)
    assert_matches(equalised.symbols, golden.dbl_soft)
    assert_matches(observation.decide(observation.unbiased(equalised)), golden.dbl_symbols)


def test_lmmse(golden):
    assert_matches(lmmse(golden.observation).gains, golden.lmmse_gains)


def test_bounds(golden):
    truth = Truth(golden.grid, golden.gains, golden.doppler_grid)
    of_gains, of_matrix = truth.bounds(golden.observation, golden.data)
    assert_matches(of_gains, golden.bcrlb_gains)
    assert_matches(of_matrix, golden.bcrlb_matrix)


def test_the_dense_oracle(golden):
    atoms = dense_atoms(
        golden.gains.shape[2], golden.doppler_grid, golden.grid.n_blocks, golden.tx_pulse
    )
    from_pilots, from_data = dense_dd_dbl(golden.observation, atoms, dbl_rounds=5)
    assert_matches(from_pilots.ravel(), golden.pbl_gains.ravel())
    assert_matches(from_data.ravel(), golden.dbl_gains.ravel())
