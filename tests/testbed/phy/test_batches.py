"""Work that is done for many frames or constellations at once gives what each gives alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.phy.constellations import Constellation, LoadedConstellation
from testbed.phy.estimation.dd_dbl import dd_dbl
from testbed.phy.estimation.dd_pbl import dd_pbl
from testbed.phy.receiver.gain import _splines
from testbed.phy.receiver.removers import NullSpace
from testbed.phy.settings import FrameSettings, ReceiverSettings

SCHEMES = ["otfs", "ofdm", "dft-s-ofdm"]


def frame_of(scheme, n_leds=1):
    sizes = {"n_delay": 64, "n_doppler": 16, "n_pilots": 2, "prefix_chips": 6}
    return FrameSettings(
        scheme=scheme, modulation="16qam", n_leds=n_leds, n_photodiodes=n_leds, **sizes
    )


@pytest.mark.parametrize("estimator", [dd_pbl, dd_dbl])
@pytest.mark.parametrize("n_leds", [1, 2])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_frame_of_a_batch_is_estimated_as_it_is_alone(scheme, n_leds, estimator):
    frame, rng = frame_of(scheme, n_leds), np.random.default_rng(1)
    modem, noises = frame.modem, np.array([0.003, 0.03, 0.2])[:, None, None, None]
    demodulator = modem.demodulator(ReceiverSettings(), {})
    symbols = [modem.symbols_of(rng.integers(0, 2, modem.n_bits, np.uint8)) for _ in noises]
    gains = rng.normal(0, 0.2, (3, n_leds, n_leds, 3, 1)) + np.eye(n_leds)[..., None, None]
    blocks = demodulator.channel(gains).through(modem.to_blocks(np.array(symbols)))
    blocks += noises * rng.normal(size=blocks.shape)

    together = demodulator.estimate_each(blocks, estimator)[0]
    for own, found in zip(blocks, together, strict=True):
        alone = demodulator.estimate(own, estimator)[0]
        np.testing.assert_allclose(found.gains, alone.gains, atol=1e-8)
        np.testing.assert_allclose(found.symbols.values, alone.symbols.values, atol=1e-6)
        np.testing.assert_allclose(found.convergence, alone.convergence, atol=1e-8)
    assert len({len(found.convergence) for found in together}) > 1


@given(st.lists(st.integers(0, 10), min_size=1, max_size=30), st.integers(0, 99))
def test_the_posterior_of_a_loaded_frame_is_bayes_over_all_points(counts, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=len(counts)) + 1j * rng.normal(size=len(counts))
    variances = 10 ** rng.uniform(-4, 1, len(counts))
    loaded = LoadedConstellation(Constellation(2), np.array(counts))
    for mean, left, value, variance, n_bits in zip(
        *loaded.posterior(values, variances), values, variances, counts, strict=True
    ):
        labels = (np.arange(1 << n_bits)[:, None] >> np.arange(n_bits) & 1).astype(np.uint8)
        points = Constellation(n_bits).modulate(labels) if n_bits else np.zeros(1)
        distances = np.abs(points - value) ** 2
        weights = np.exp((distances.min() - distances) / variance)
        expected = np.average(points, weights=weights)
        assert abs(mean - expected) < 3e-3 * variance**0.5 + 1e-6
        spread = np.average(np.abs(points - expected) ** 2, weights=weights)
        assert abs(left - spread) < 1e-2 * variance + 1e-9


@pytest.mark.parametrize("modulation", ["bpsk", "8qam", "16qam"])
def test_an_estimator_asks_for_an_axis_by_its_bits(modulation):
    points, values = Constellation.named(modulation), np.linspace(-2, 2, 9)
    for n_bits in points.axis_bits:
        levels = points.levels(n_bits)
        weights = np.exp(-((values[:, None] - levels) ** 2) / (2 * 0.2))
        means, _ = points.axis_posterior(values, np.full(9, 0.2), n_bits)
        np.testing.assert_allclose(means, weights @ levels / weights.sum(axis=1), atol=2e-3)


@pytest.mark.parametrize("n_intervals", [1, 8, 32])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_spline_over_its_own_blocks_leaves_what_it_does_over_the_frame(scheme, n_intervals):
    frame = frame_of(scheme)
    demodulator = frame.modem.demodulator(ReceiverSettings(), {})
    view = NullSpace(frame, demodulator, first_tap=-2, offset_weight=0.5)
    chips = np.random.default_rng(0).normal(size=frame.frame_chips + frame.preamble_length)
    basis, *windows = _splines(frame, view.first_tap, n_intervals)
    expected = view.values(basis.toarray() * chips)
    np.testing.assert_allclose(view.through_windows(chips, *windows), expected, atol=1e-10)
