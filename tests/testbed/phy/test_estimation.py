"""The fast algebra against plain matrices, and the detector against its definition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.phy.estimation.dd_dbl import dd_dbl
from testbed.phy.estimation.dd_pbl import dd_pbl
from testbed.phy.estimation.doppler_model import DopplerModel
from testbed.phy.estimation.models import CirculantModel
from testbed.phy.settings import FrameSettings, ReceiverSettings


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@given(st.integers(1, 3), st.integers(1, 3), st.integers(2, 9), st.integers(1, 9), st.booleans())
def test_models_agree_with_dense_matrices(n_leds, n_photodiodes, n_delay, n_taps, circulant):
    rng, n_taps = np.random.default_rng(0), min(n_taps, n_delay)
    window = np.ones(n_delay) if circulant else rng.uniform(0.5, 1, n_delay)
    model = (
        CirculantModel(n_leds, n_delay, n_taps)
        if circulant
        else DopplerModel(n_leds, n_taps, doppler_bins=np.zeros(1), n_blocks=8, tx_window=window)
    )
    atoms = np.array(
        [
            np.kron(np.eye(n_leds)[led], np.roll(np.eye(n_delay), tap, axis=0) * window)
            for led in range(n_leds)
            for tap in range(n_taps)
        ]
    )
    sent, seen = gaussian(rng, n_leds, n_delay, 4), gaussian(rng, n_photodiodes, n_delay, 4)
    gains = gaussian(rng, n_photodiodes, n_leds, n_taps, 1)
    dictionary = (atoms @ sent.reshape(-1, 4)).reshape(len(atoms), -1).T
    coefficients, sign = model.coefficients(gains), model.atoms[0, 0, 0].conj()
    np.testing.assert_allclose(model.gram(sent), dictionary.conj().T @ dictionary, atol=1e-9)
    np.testing.assert_allclose(
        model.correlate(sent, seen) * sign,
        seen.reshape(len(seen), -1) @ dictionary.conj(),
        atol=1e-9,
    )

    matrix = np.tensordot(gains.reshape(len(gains), -1), atoms, 1).reshape(-1, n_leds * n_delay)
    np.testing.assert_allclose(
        model.apply(coefficients, sent).ravel(), (matrix @ sent.reshape(-1, 4)).ravel(), atol=1e-9
    )
    root = gaussian(rng, len(atoms), len(atoms))
    errors = np.tensordot(root.T, atoms, 1).reshape(-1, n_leds * n_delay)
    normal = matrix.conj().T @ matrix + errors.conj().T @ errors + 4 * np.eye(n_leds * n_delay)
    weights = np.linalg.solve(normal, matrix.conj().T)
    equalised = model.equalise(
        coefficients, seen, symbol_power=0.25, covariance=root @ root.conj().T
    )
    np.testing.assert_allclose(
        equalised.symbols.reshape(-1, 4), weights @ seen.reshape(-1, 4), atol=1e-9
    )
    gain = np.broadcast_to(equalised.gain, (n_leds, n_delay, 1)).ravel()
    np.testing.assert_allclose(gain, np.diag(weights @ matrix).real, atol=1e-9)


def frames_through_taps(estimator, noise_rms, scales=(1, 1), modulation="16qam"):
    rng = np.random.default_rng(0)
    frame = FrameSettings(modulation=modulation)
    demodulator = frame.modem.demodulator(ReceiverSettings(), {})
    gains = np.zeros((2, 2, 16, 1))
    gains[:, :, 3:6, 0] = np.array([[1, 0.3], [0.3, -1]])[..., None] * [0.8, 0.4, -0.1]
    for _ in range(4):
        bits = rng.integers(0, 2, frame.bits_per_frame, dtype=np.uint8)
        symbols = frame.constellation.modulate(bits).reshape(2, -1)
        blocks = demodulator.model.apply(
            gains.reshape(2, -1), demodulator.grid.modulate(symbols)
        ).real
        blocks = (blocks + rng.normal(0, noise_rms, blocks.shape)) * np.reshape(scales, (2, 1, 1))
        yield symbols, gains, demodulator.estimate(blocks, estimator)[0]


def test_symbols_are_unbiased_and_know_their_variance():
    for symbols, _, found in frames_through_taps(dd_dbl, 0.15, modulation="qpsk"):
        assert np.mean(found.symbols.values * symbols.conj()).real == pytest.approx(1, abs=0.02)
        error = np.mean(np.abs(found.symbols.values - symbols) ** 2)
        assert found.symbols.variances.mean() == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("scales", [(1, 1), (1e-9, -1e6)])
def test_noise_and_gains_are_learnt_at_any_level(scales):
    frames = list(frames_through_taps(dd_pbl, 0.01, scales))
    noise = np.mean([found.noise_variance for _, _, found in frames], axis=0)
    np.testing.assert_allclose(noise / np.square(scales), 1e-4, rtol=0.08)
    _, gains, found = frames[0]
    np.testing.assert_allclose(found.gains / np.reshape(scales, (2, 1, 1, 1)), gains, atol=5e-3)


def test_the_data_sharpen_the_estimate():
    pilots_only, with_data = (
        sum(
            np.sum(np.abs(found.gains - gains) ** 2)
            for _, gains, found in frames_through_taps(e, 0.02)
        )
        for e in (dd_pbl, dd_dbl)
    )
    assert pilots_only / with_data > 4  # The energy grows by 31 / 4.


def test_the_null_space_is_blind_to_every_frame_and_channel():
    frame, rng = FrameSettings(tx_window="hamming"), np.random.default_rng(0)
    demodulator = frame.modem.demodulator(ReceiverSettings(), {})
    sent = demodulator.grid.modulate(gaussian(rng, 2, 64 * 27))
    blocks = sent[0] - 0.4 * np.roll(sent[1], 15, axis=0) + 3
    assert np.abs(demodulator.null_space(blocks)).max() < 1e-12
    noise = demodulator.project(rng.normal(size=blocks.shape))
    np.testing.assert_allclose(demodulator.project(noise), noise, atol=1e-12)
    assert np.sum(noise**2) == pytest.approx(2 * (256 - 32), rel=0.2)
