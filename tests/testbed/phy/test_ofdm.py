"""DCO-OFDM at its blocks, against closed forms and dense algebra."""

import hashlib
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.base.errors import InputError
from testbed.phy.constellations import Constellation, soft_bits
from testbed.phy.estimation.baselines import focuss, lmmse, omp
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.estimation.dd_dbl import dd_dbl
from testbed.phy.estimation.dd_pbl import dd_pbl
from testbed.phy.estimation.dd_soft import dd_soft
from testbed.phy.loading import best_loading
from testbed.phy.receiver.ep import posterior_of
from testbed.phy.schemes.lmmse import lmmse_filters
from testbed.phy.settings import FrameSettings, ReceiverSettings

TAPS = np.array([[[1, 0.5, 0.2], [0.3, -0.2, 0.1]], [[0.2, 0.3, 0], [0.9, -0.4, 0.1]]])
TABLE = {
    "subcarrier_bits": [4] * 9 + [3, 0, 1] + [2] * 19,
    "subcarrier_power_db": [4.0] * 10 + [0.0] * 21,
}
OWN_TABLES = {
    "subcarrier_bits": [TABLE["subcarrier_bits"], [1, 2] + [6] * 8 + [0] * 18 + [2, 0, 3]],
    "subcarrier_power_db": [TABLE["subcarrier_power_db"], [-9.0] * 2 + [3.0] * 29],
}


def ofdm(**keys):
    return FrameSettings.parse({"scheme": "ofdm", "modulation": "qpsk"} | keys)


def passed(frame, taps, noise_rms=0.0):
    """Bits, their symbols, and the blocks after a cyclic convolution."""
    rng = np.random.default_rng(1)
    bits = rng.integers(0, 2, frame.bits_per_frame, np.uint8)
    symbols = frame.modem.symbols_of(bits)
    sent = frame.modem.to_blocks(symbols)
    late = np.stack([np.roll(sent, tap, axis=1) for tap in range(taps.shape[2])])
    blocks = np.einsum("rtl,ltmn->rmn", taps, late)
    return bits, symbols, blocks + rng.normal(0, noise_rms, blocks.shape)


def unknown(symbols):
    return SoftSymbols(np.zeros_like(symbols), np.ones(symbols.shape))


@given(st.integers(8, 70), st.integers(5, 24), st.integers(1, 3), st.integers(1, 2))
def test_any_grid_has_the_power_of_otfs_and_returns_its_bits(n_delay, half, n_pilots, n_leds):
    keys = {"n_delay": n_delay, "n_doppler": 2 * half, "n_pilots": n_pilots, "n_leds": n_leds}
    frame, rival = (ofdm(**keys, prefix_chips=2, scheme=scheme) for scheme in ("ofdm", "otfs"))
    bits, _, blocks = passed(frame, np.eye(n_leds)[..., None])
    assert np.mean(blocks**2) == pytest.approx(frame.modem.chip_power)
    spectra = np.fft.fft(blocks, axis=1)
    assert np.abs(spectra[:, [0] if n_delay % 2 else [0, n_delay // 2]]).max() < 1e-12
    if n_delay % 2 == 0 and 2 * half <= n_delay + n_pilots * (n_delay // 2 + 1):
        assert frame.net_bit_rate == rival.net_bit_rate
        assert frame.modem.chip_power == pytest.approx(rival.modem.chip_power)
    heard = frame.modem.demodulator(ReceiverSettings(), {}).estimate(blocks, dd_dbl)[0].symbols
    assert np.array_equal(frame.constellation.demodulate(heard.values), bits)


def test_the_pilots_cover_time_and_frequency_and_stay_where_they_are():
    frame = ofdm(n_leds=1)
    pilots = frame.modem.to_blocks(np.zeros((1, 64 * frame.modem.n_data), complex))
    spectra = np.fft.rfft(pilots[0], axis=0)[1:-1]
    is_pilot = np.abs(spectra) > 1e-9
    assert set(is_pilot.sum(axis=1)) == {8, 9}
    assert is_pilot.any(axis=0).all()
    signs = np.packbits([is_pilot, spectra.real > 1e-9, spectra.imag > 1e-9])
    assert hashlib.sha256(signs.tobytes()).hexdigest()[:16] == "402f23f58c269d34"


@pytest.mark.parametrize("keys", [{}, TABLE])
def test_the_null_space_holds_noise_and_no_signal(keys):
    frame = ofdm(**keys)
    demodulator = frame.modem.demodulator(ReceiverSettings(), {})
    assert np.abs(demodulator.null_space(passed(frame, TAPS)[2] + 3)).max() < 1e-12
    noise = np.random.default_rng(0).normal(0, 2, (50, 64, 64))
    energy = np.sum(demodulator.null_space(noise) ** 2) / 50
    assert energy / demodulator.null_dimensions == pytest.approx(4, rel=0.03)
    assert demodulator.noise_variance(noise).mean() == pytest.approx(4, rel=0.03)
    isolated = demodulator.project(noise)
    assert np.allclose(demodulator.project(isolated), isolated)
    assert np.vdot(isolated, noise - isolated) == pytest.approx(0, abs=1e-6)
    offsets, span = demodulator.null_space(noise[:, :1].repeat(64, axis=1)), demodulator.offset_span
    assert np.allclose(offsets @ span.T @ span, offsets)


@pytest.mark.parametrize("keys", [{}, TABLE])
def test_every_estimator_finds_the_taps_and_data_help(keys):
    frame = ofdm(**keys)
    demodulator, blocks = (
        frame.modem.demodulator(ReceiverSettings(), {}),
        passed(frame, TAPS, 0.05)[2],
    )
    truth = np.pad(TAPS, ((0, 0), (0, 0), (0, 13)))[..., None]
    error = {
        estimator: np.sum(np.abs(demodulator.estimate(blocks, estimator)[0].gains - truth) ** 2)
        for estimator in (lmmse, omp, focuss, dd_pbl, dd_dbl, dd_soft)
    }
    least_squares = truth.size * 0.05**2 / (2 * 64 * frame.n_pilots * frame.pilot_power)
    assert error[lmmse] == pytest.approx(least_squares, rel=0.45)
    assert max(error.values()) < 1.5 * least_squares
    assert max(error[dd_dbl], error[dd_soft]) < error[dd_pbl] / 2.5


@pytest.mark.parametrize("keys", [{}, TABLE])
def test_variances_are_true_for_each_symbol_even_under_a_tone(keys):
    frame = ofdm(**keys)
    demodulator = frame.modem.demodulator(ReceiverSettings(), {})
    bits, symbols, blocks = passed(frame, TAPS, 0.02)
    phases = np.random.default_rng(2).uniform(0, 2 * np.pi, (2, 1, 64))
    blocks = blocks + 0.04 * np.cos(2 * np.pi * 5 * np.arange(64)[:, None] / 64 + phases)
    first = demodulator.estimate(blocks, dd_dbl)[0]
    channel, prior = demodulator.channel(first.gains[None]), unknown(symbols[None])
    innovation = blocks - channel.through(frame.modem.to_blocks(prior.values))
    again = channel.detect(innovation, first.noise_variance[None], prior)[0]
    for heard in (first.symbols, again):
        assert heard.variances.max() > 30 * heard.variances.min()
        ratios = np.abs(heard.values - symbols) ** 2 / heard.variances
        is_poor = heard.variances > 10 * np.median(heard.variances)
        assert ratios.mean() == pytest.approx(1, rel=0.15)
        assert ratios[is_poor].mean() == pytest.approx(1, rel=0.4)
        soft = soft_bits(frame.constellation, heard.values, heard.variances)
        assert np.array_equal(soft < 0, frame.constellation.demodulate(heard.values))
        assert np.mean((soft < 0) != bits) < 0.01


def test_each_cell_is_detected_as_dense_lmmse_would():
    rng = np.random.default_rng(3)
    matrix, noise, priors = rng.normal(size=(3, 4)).view(complex), [0.1, 0.2, 0.4], [0.3, 0.9]
    dense = np.linalg.solve((matrix * priors) @ matrix.conj().T + np.diag(noise), matrix).conj().T
    gain = np.diag(dense @ matrix).real
    filters, variances = lmmse_filters(matrix, np.array(noise), np.array(priors))
    assert np.allclose(filters, dense / gain[:, None])
    assert np.allclose(variances, 1 / gain - priors)


def test_a_lost_subcarrier_does_not_spoil_the_posterior_of_the_others():
    rng, qpsk = np.random.default_rng(4), Constellation(2)
    sent = qpsk.modulate(rng.integers(0, 2, 4000, np.uint8))[None]
    variances = np.where(np.arange(2000) < 100, 1e6, 0.02)[None]
    noise = rng.normal(size=(1, 4000)).view(complex) * np.sqrt(variances / 2)
    posterior = posterior_of(SoftSymbols(sent + noise, variances)[None], qpsk)[0]
    assert np.allclose(posterior.equalised.variances[:, 100:], 0.02, rtol=0.1)
    assert np.abs(posterior.extrinsic.values - sent)[:, 100:].max() < 1e-3
    assert posterior.noise == pytest.approx(1 / (51**0.95 - 1), rel=0.05)


@settings(max_examples=20)
@given(st.lists(st.floats(1e-3, 1), min_size=3, max_size=3), st.integers(1, 12))
def test_no_other_loading_needs_less_power(noise, n_bits):
    def energy(bits):
        return sum(n / Constellation(b).spacing ** 2 for n, b in zip(noise, bits, strict=True) if b)

    bits, powers = best_loading(np.array(noise), np.ones(3, int), n_bits)
    others = (each for each in itertools.product(range(13), repeat=3) if sum(each) == n_bits)
    assert (bits.sum(), powers.mean()) == (n_bits, pytest.approx(1))
    assert energy(bits.tolist()) == pytest.approx(min(map(energy, others)))


def test_the_table_keeps_the_power_and_is_in_the_fingerprint_of_ofdm_alone():
    frame = ofdm(**TABLE)
    blocks = passed(frame, np.eye(2)[..., None])[2]
    assert np.mean(blocks**2) == pytest.approx(ofdm().modem.chip_power, rel=0.03)
    frames = [ofdm(), frame, ofdm(subcarrier_bits=TABLE["subcarrier_bits"]), ofdm(scheme="otfs")]
    assert len({each.fingerprint for each in frames}) == 4
    assert ofdm(scheme="otfs", **TABLE).fingerprint == frames[-1].fingerprint


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"tx_window": "hann"}, "leak into one another"),
        ({"n_delay": 4, "prefix_chips": 1}, "too few subcarriers"),
        ({"subcarrier_bits": [2, 2]}, "gives 31 subcarriers"),
        ({"subcarrier_bits": [0] * 31}, "carries no bits"),
        ({"subcarrier_bits": []}, "lists 0 value"),
        ({"subcarrier_bits": [[2] * 31, [2] * 30]}, "lists 30 value"),
        ({"subcarrier_bits": [[2] * 31] * 3}, "3 lists, but frame.n_leds = 2"),
        ({"subcarrier_bits": [[2] * 31, [0] * 31]}, "LED 2 no bits"),
        ({"subcarrier_bits": [[2] * 31, [17] * 31]}, "^subcarrier_bits = 17 .* equal to 16"),
        ({"subcarrier_bits": [17] * 31}, "less than or equal to 16"),
        ({"subcarrier_power_db": [0] * 31}, "Give frame.subcarrier_bits"),
    ],
)
def test_what_cannot_be_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        ofdm(**keys)


LEAN = {"n_delay": 512, "n_doppler": 10, "pilot_spacing": 24, "prefix_chips": 4}


@pytest.mark.parametrize("estimator", [lmmse, dd_dbl, dd_soft])
def test_sparse_pilots_leave_all_other_cells_to_the_data(estimator):
    frame = ofdm(**LEAN)
    bits, _, blocks = passed(frame, TAPS, 0.02)
    is_pilot = frame.modem.is_pilot
    assert is_pilot.sum() == 2550 // 24
    assert frame.bits_per_frame == 2 * 2 * (2550 - 2550 // 24)
    assert np.ptp(is_pilot.sum(axis=0)) <= 3
    assert is_pilot[:6].mean() == 0.25
    assert np.ptp(np.diff(np.flatnonzero(is_pilot[6:].any(axis=1)))) == 1
    sent = np.fft.rfft(frame.modem.to_blocks(frame.modem.symbols_of(bits)), axis=1, norm="ortho")
    assert np.abs(sent[:, 1:-1]) == pytest.approx(0.5)
    heard = frame.modem.demodulator(ReceiverSettings(), {}).estimate(blocks, estimator)[0].symbols
    assert np.array_equal(frame.constellation.demodulate(heard.values), bits)


def test_a_tone_between_sparse_pilots_is_seen_in_the_data():
    frame = ofdm(**LEAN, n_leds=1, n_photodiodes=1)
    _, symbols, blocks = passed(frame, np.ones((1, 1, 1)), 0.02)
    hit = int(np.flatnonzero(frame.modem.pilot_counts == 0)[30]) + 1
    blocks += 0.01 * np.cos(2 * np.pi * hit * np.arange(512) / 512)[:, None]
    demodulator, prior = frame.modem.demodulator(ReceiverSettings(), {}), unknown(symbols[None])
    channel = demodulator.channel(np.ones((1, 1, 1, 1, 1)))
    innovation = blocks[None] - frame.modem.to_blocks(prior.values)
    variances = channel.detect(innovation, np.full((1, 1), 0.02**2), prior).variances[0, 0]
    is_hit = frame.modem.data_cells.subcarriers == hit
    assert variances[is_hit] == pytest.approx((0.02**2 + 0.01**2 * 128) / 0.25, rel=0.4)
    assert np.median(variances[~is_hit]) == pytest.approx(0.02**2 / 0.25, rel=0.25)


def test_the_header_shows_the_pilots_spacing_and_too_wide_a_one_is_refused():
    frames = [ofdm(**LEAN | {"pilot_spacing": n}, n_pilots=1) for n in (None, 24, 25)]
    assert len({frame.fingerprint for frame in frames}) == 3
    assert ofdm(**LEAN, n_pilots=3).fingerprint == frames[1].fingerprint
    with pytest.raises(ValueError, match=r"106 pilot.*need 128. Use 19 or less"):
        ReceiverSettings(n_taps=32).check_against(frames[1])
    ReceiverSettings(n_taps=32).check_against(ofdm(**LEAN | {"pilot_spacing": 19}))


def test_each_led_follows_its_own_table_at_the_same_power():
    frame = ofdm(**OWN_TABLES)
    modem, blocks = frame.modem, passed(frame, np.eye(2)[..., None])[2]
    assert modem.bit_counts.tolist() == OWN_TABLES["subcarrier_bits"]
    assert frame.bits_per_frame == np.sum(modem.bit_counts * modem.cell_counts)
    assert np.mean(blocks**2, axis=(1, 2)) == pytest.approx(ofdm().modem.chip_power, rel=0.05)
    cells = np.abs(np.fft.rfft(blocks, axis=1, norm="ortho")[:, 1:-1]) ** 2 * ~modem.is_pilot
    powers = cells.sum(axis=2) / modem.cell_counts / modem.data_power
    assert powers == pytest.approx(modem.powers, rel=0.3)
    assert powers[1, 28] / powers[1, 1] == pytest.approx(10**1.2)
    assert np.array_equal(powers > 1e-12, modem.bit_counts > 0)


@pytest.mark.parametrize("estimator", [lmmse, dd_dbl, dd_soft])
def test_a_silent_led_leaves_its_subcarriers_to_the_other(estimator):
    """One photodiode cannot separate two LEDs, unless they take turns."""
    frame = ofdm(subcarrier_bits=[[4] * 15 + [0] * 16, [0] * 15 + [2] * 16], n_photodiodes=1)
    bits, symbols, blocks = passed(frame, np.array([[[1, 0.3], [0.8, -0.2]]]), 0.02)
    demodulator, prior = frame.modem.demodulator(ReceiverSettings(), {}), unknown(symbols[None])
    first = demodulator.estimate(blocks, estimator)[0]
    channel = demodulator.channel(first.gains[None])
    innovation = blocks - channel.through(frame.modem.to_blocks(prior.values))
    for heard in first.symbols, channel.detect(innovation, first.noise_variance[None], prior)[0]:
        assert np.array_equal(frame.constellation.demodulate(heard.values), bits)
        assert np.array_equal(heard.values == 0, symbols == 0)
        errors = np.abs(heard.values - symbols) ** 2
        assert errors.sum(axis=1) == pytest.approx(heard.variances.sum(axis=1), rel=0.25)


def test_alike_lists_for_each_led_are_the_shared_table():
    shared, twice = ofdm(**TABLE), ofdm(**{key: np.array([x, x]) for key, x in TABLE.items()})
    assert np.array_equal(passed(shared, TAPS)[2], passed(twice, TAPS)[2])
    assert shared.fingerprint == twice.fingerprint != ofdm(**OWN_TABLES).fingerprint


def test_bits_go_to_the_led_that_has_power_to_spare():
    noise = np.array([[1e-4] * 4, [16e-4] * 4])  # 12 dB are four bits.
    bits, powers = best_loading(noise, np.ones(4, int), 48)
    assert bits.tolist() == [[8] * 4, [4] * 4]
    assert powers == pytest.approx(1)
