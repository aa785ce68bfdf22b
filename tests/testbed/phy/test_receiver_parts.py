"""The receiver's parts, against closed forms and brute force."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.phy.constellations import Constellation
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.receiver.ep import posterior_of
from testbed.phy.receiver.offsets import without_offsets
from testbed.phy.receiver.pipeline import _for_a_tail
from testbed.phy.receiver.removers import Branch
from testbed.phy.receiver.uneven_blocks import by_block
from testbed.phy.settings import FrameSettings


def noisy_symbols(constellation, n_symbols, variance, seed):
    rng = np.random.default_rng(seed)
    bits = rng.integers(2, size=n_symbols * constellation.bits_per_symbol, dtype=np.uint8)
    sent = constellation.modulate(bits)[None]
    noise = rng.normal(size=(1, n_symbols, 2)) @ [1, 1j]
    return sent, sent + noise * np.sqrt(variance / 2)


@given(st.integers(1, 10), st.floats(-35, 5), st.integers(0, 99))
def test_the_posterior_is_that_of_all_the_points(n_bits, noise_db, seed):
    constellation, variance = Constellation(n_bits), 10 ** (noise_db / 10)
    _, heard = noisy_symbols(constellation, 20, variance, seed)
    every = (np.arange(2**n_bits)[:, None] >> np.arange(n_bits) & 1).astype(np.uint8)
    points = constellation.modulate(every)
    distances = np.abs(heard[..., None] - points) ** 2 / variance
    odds = np.exp(distances.min(axis=-1, keepdims=True) - distances)
    means, _ = constellation.posterior(heard, np.full(heard.shape, variance))
    assert means == pytest.approx(odds @ points / odds.sum(axis=-1), abs=0.01 * variance**0.5)


@pytest.mark.parametrize(("n_bits", "variance"), [(2, 0.1), (6, 0.01), (12, 1e-4), (4, 0.5)])
def test_a_detector_that_claims_too_much_is_corrected(n_bits, variance):
    _, heard = noisy_symbols(Constellation(n_bits), 20_000, variance, 0)
    claimed = SoftSymbols(heard, np.full(heard.shape, variance / 10))
    assert posterior_of(claimed[None], Constellation(n_bits))[0].noise == pytest.approx(
        variance, rel=0.12
    )


def test_a_dead_led_does_not_hide_the_others_progress():
    def noise(*variances):
        heard = [noisy_symbols(Constellation(2), 2000, each, 0)[1] for each in variances]
        claimed = np.repeat(variances, 2000).reshape(2, -1)
        return posterior_of(SoftSymbols(np.vstack(heard), claimed)[None], Constellation(2))[0].noise

    assert noise(1e-4, 1e4) < noise(1e-3, 1e3) < 1
    assert noise(1e-3, 1e-3) == pytest.approx(1e-3, rel=0.05)


def test_the_extrinsic_message_errs_apart_from_the_detector():
    sent, heard = noisy_symbols(Constellation(4), 50_000, 0.05, 0)
    posterior = posterior_of(
        SoftSymbols(heard, np.full(heard.shape, 0.05))[None], Constellation(4)
    )[0]

    def shared(guess):
        return np.mean((guess - sent) * np.conj(heard - sent)).real / 0.05

    assert abs(shared(posterior.extrinsic.values)) < 0.02 < 0.2 < shared(posterior.means)


@given(st.sampled_from([2, 4, 8]), st.floats(0.1, 2.4), st.integers(0, 99))
def test_a_columns_offset_is_found_with_its_whole_steps(n_bits, steps, seed):
    constellation = Constellation(n_bits)
    _, heard = noisy_symbols(constellation, 256 * 12, (constellation.spacing / 8) ** 2, seed)
    offsets = np.random.default_rng(seed).uniform(-steps, steps, (12, 2)) @ [1, 1j]
    moved = heard + np.tile(offsets, 256) * constellation.spacing
    centred = without_offsets(moved, 256, constellation)
    assert np.abs(centred - heard).max() < constellation.spacing / 20


def test_an_offset_that_bends_along_a_column_is_followed():
    constellation = Constellation(8)
    _, heard = noisy_symbols(constellation, 512 * 6, (constellation.spacing / 8) ** 2, 0)
    bends = np.outer(np.linspace(-1, 1, 512), [0.9, -1.2j, 0, 0.7 + 0.7j, 0, 1]).ravel()
    centred = without_offsets(heard + bends * constellation.spacing, 512, constellation)
    assert np.array_equal(constellation.decide(centred), constellation.decide(heard))


@pytest.mark.parametrize(("fall_per_tap", "moved_to"), [(4e-4, -4), (1e-4, None), (-4e-4, None)])
def test_the_window_follows_a_tail_whose_first_step_gains_little(fall_per_tap, moved_to):
    @dataclass
    class Tail:
        first_tap: int = -37
        offset_weight: float = 1

        def energy(self, chips):
            return np.exp(-fall_per_tap * self.first_tap)

    assert _for_a_tail([Branch(np.zeros(1), None, Tail())], -37, 64) == moved_to


ONE_LED = {"n_leds": 1, "n_photodiodes": 1, "n_delay": 2048, "n_doppler": 16, "n_pilots": 1}
OFDM = FrameSettings(scheme="ofdm", modulation="4096qam", **ONE_LED).modem
VARIANCE = 0.12 * OFDM.constellation.spacing**2  # Near a code's threshold.


def ofdm_frame(seed):
    sent, heard = noisy_symbols(OFDM.constellation, OFDM.n_symbols, VARIANCE, seed)
    return sent.ravel(), heard.ravel(), OFDM.data_cells.blocks == 3


def evened(heard, seeks_clips=True):
    symbols = SoftSymbols(heard[None, None], np.full((1, 1, len(heard)), VARIANCE))
    return by_block(symbols, OFDM, seeks_clips=seeks_clips)[0][0]


@given(spacings=st.floats(0.6, 2.5), seed=st.integers(0, 99))
def test_a_clip_that_moves_all_symbols_past_their_neighbours_is_found(spacings, seed):
    sent, heard, is_hit = ofdm_frame(seed)
    impulse = is_hit * np.exp(-2j * np.pi * OFDM.data_cells.subcarriers * 700.3 / 2048)
    step = OFDM.constellation.spacing
    peak = step * np.round(6 * impulse)  # Whole levels, so the symbols stay on the grid.
    clipped = heard + peak - spacings * step * impulse
    error = evened(clipped).values - (sent + peak)
    assert np.mean(np.abs(error[is_hit]) ** 2) < 1.5 * VARIANCE
    assert np.array_equal(evened(clipped, seeks_clips=False).values, clipped)


@pytest.mark.parametrize("factor", [0.4, 1, 2])
def test_a_block_gets_the_variance_that_it_has(factor):
    sent, heard, is_own = ofdm_frame(1)
    heard = sent + (heard - sent) * np.where(is_own, factor**0.5, 1)
    found = evened(heard)
    assert np.array_equal(found.values, heard)
    assert found.variances[is_own] == pytest.approx(factor * VARIANCE, rel=0.2)
    assert np.all(found.variances[~is_own] == VARIANCE)


def test_subcarriers_of_one_bit_do_not_hide_a_noisy_block():
    table = [1] * 300 + [4] * 723
    modem = FrameSettings(scheme="ofdm", subcarrier_bits=table, **ONE_LED).modem
    rng = np.random.default_rng(0)
    sent = modem.constellation.modulate(rng.integers(2, size=modem.n_bits, dtype=np.uint8))
    variances = np.where(modem.data_cells.blocks == 3, 0.02, 0.001)
    heard = sent + rng.normal(size=(len(sent), 2)) @ [1, 1j] * np.sqrt(variances / 2)
    symbols = SoftSymbols(heard[None, None], np.full((1, 1, len(heard)), 0.001))
    found = by_block(symbols, modem, seeks_clips=True)
    assert found.variances[0, 0] == pytest.approx(variances, rel=0.15)


def test_no_clip_is_found_in_noise_that_falls_on_the_levels_by_chance():
    """With this seed, one of the shifts that are tried stands out by over 4.5 sigma."""
    keys = ONE_LED | {"n_delay": 1024, "n_doppler": 8}
    modem = FrameSettings(scheme="ofdm", modulation="4096qam", **keys).modem
    sent, heard = noisy_symbols(modem.constellation, modem.n_symbols, 1.3 * VARIANCE, seed=3472)
    heard = sent + (heard - sent) * np.where(modem.data_cells.blocks == 3, 2, 1)
    symbols = SoftSymbols(heard[None], np.full(heard[None].shape, VARIANCE))
    assert np.array_equal(by_block(symbols, modem, seeks_clips=True).values[0], heard)
