"""What is scored is what was asked for, and a figure means what a reader takes it for."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc

import testbed
from testbed.link.metrics import Counts, gray_ber
from testbed.phy import settings
from testbed.phy.constellations import Constellation, soft_bits
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.estimation.dd_dbl import dd_dbl
from tests.links import LINEAR, LONG_COMMANDS, assert_clean, set_options
from tests.virtual_benches import ONE_LINK

QAM = {"frames": 2, "frame.modulation": "16qam"}
MOVING = QAM | ONE_LINK | {"emulator.channel": "moving", "waveform.bias_db": 13}
DISAGREE = "the BER before decoding is that of"


def run(keys, **arguments):
    return testbed.run(testbed.load_bench("sim", keys), **arguments)


def random_gains(observation):
    return testbed.Estimate(
        gains=np.random.default_rng(0).normal(size=observation.gains_shape) + 0j
    )


@pytest.mark.parametrize("scheme", ["otfs", "ofdm"])
@pytest.mark.parametrize("modulation", ["bpsk", "16qam"])
@pytest.mark.sampled(every=3)
def test_nothing_stands_in_for_random_gains_on_a_still_channel(scheme, modulation):
    keys = {"frames": 2, "frame.scheme": scheme, "frame.modulation": modulation}
    result = run(keys, estimator=random_gains)
    assert (result.frames_tracked, result.ber > 0.3, result.snr_db < 0) == (0, True, True)


@pytest.mark.parametrize("keys", [QAM, MOVING], ids=["still", "moving"])
def test_a_plug_ins_own_symbols_are_the_ones_scored(keys, tmp_path):
    returned = []

    def shuffled(observation):
        found = dd_dbl(observation)
        values = np.random.default_rng(0).permuted(found.symbols.values, axis=1)
        returned.append(values.ravel() / math.sqrt(observation.data_power))
        return testbed.Estimate(
            gains=found.gains, symbols=SoftSymbols(values, found.symbols.variances)
        )

    result = run(keys | {"frames": 1}, estimator=shuffled, out=tmp_path / "run")
    assert (result.frames_tracked, result.ber > 0.4) == (0, True)
    (point,) = testbed.open_run(tmp_path / "run").points
    assert point.symbols().ravel() == pytest.approx(returned[-1], abs=1e-5)


def test_a_plug_in_that_detects_still_has_its_clipping_cancelled():
    assert run(QAM, estimator=lambda observation: dd_dbl(observation)).snr_db > 30


@LONG_COMMANDS
def test_tracking_is_told_and_a_comparison_of_estimators_warns(cli, tmp_path):
    sets = set_options(MOVING | {"frames": 1})
    alone = cli("run", *sets)
    assert "1 frame(s) moved" in alone.stdout
    assert "estimators" not in alone.output
    compared = cli(
        "sweep", *sets, "--vary", "receiver.estimator=dd-dbl,omp", "--workers", 1, "--out", "a"
    )
    assert "At 2 point(s) the channel moved" in compared.stdout
    first, second = (point.result for point in testbed.open_run("a").points)
    assert (first["frames_tracked"], first["warnings"]) == (1, [])
    assert "in place of the estimator" in second["warnings"][0]
    assert cli("report", "a").exit_code == 0
    (page,) = tmp_path.glob("a/**/*.html")
    assert "At 2 point(s) the channel moved" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sim.crosstalk": 0.8, "sim.snr_db": 14, "frames": 8}, "long tails"),
        (
            QAM
            | ONE_LINK
            | {
                "frame.scheme": "ofdm",
                "sim.led_bandwidth_hz": 1e6,
                "sim.snr_db": 24,
                "frames": 8,
                "waveform.bias_db": 13,
            },
            "subcarriers",
        ),
    ],
    ids=["crosstalk", "slow LED"],
)
def test_an_snr_that_the_ber_belies_comes_with_the_cause(keys, cause):
    (warning,) = (text for text in run(keys).warnings if DISAGREE in text)
    assert cause in warning


def test_on_white_noise_all_the_figures_are_the_textbooks():
    result = run(
        LINEAR | {"frames": 6, "frame.modulation": "qpsk", "sim.snr_db": 6, "sim.crosstalk": 0}
    )
    snr = 10 ** (result.snr_db / 10)
    soft = np.random.default_rng(0).normal(2 * snr, 2 * math.sqrt(snr), 200_000)
    assert result.warnings == ()
    assert result.ber == pytest.approx(erfc(math.sqrt(snr / 2)) / 2, rel=0.1)
    assert result.evm_percent == pytest.approx(100 / math.sqrt(snr), rel=0.02)
    assert result.ngmi == pytest.approx(1 - np.mean(np.log2(1 + np.exp(-soft))), abs=0.006)
    assert result.gross_bit_rate == 2 * 2 * 15.36e6 / 2


def test_otfs_sees_the_same_snr_on_each_subcarrier_as_ofdm():
    keys = LINEAR | ONE_LINK | {"frames": 6, "sim.led_bandwidth_hz": 2e6, "sim.snr_db": 25}
    otfs, ofdm = (
        np.array(run(keys | {"frame.scheme": scheme})._traces.curves()["subcarriers"]["snr_db"][0])
        for scheme in ("otfs", "ofdm")
    )
    assert otfs[2] > otfs[24] + 7
    assert np.abs(otfs[2:-1] - ofdm[1:]).mean() < 1


@given(st.integers(1, 8), st.floats(0, 12), st.integers(0, 99))
def test_counts_add_and_agree_with_the_closed_form(n_bits, margin_db, seed):
    frame = settings.FrameSettings(
        modulation=["bpsk", "qpsk", *(f"{2**n}qam" for n in range(3, 9))][n_bits - 1]
    )
    rng, variance = np.random.default_rng(seed), 10 ** ((margin_db - 3 * n_bits) / 10)
    total = None
    for _ in range(2):
        bits = rng.integers(2, size=frame.bits_per_frame, dtype=np.uint8)
        sent = frame.modem.symbols_of(bits)
        heard = sent + rng.normal(0, math.sqrt(variance / 2), (*sent.shape, 2)) @ [1, 1j]
        variances = np.full(sent.shape, variance)
        soft = soft_bits(frame.constellation, heard, variances)
        total = Counts.of(frame, SoftSymbols(heard, variances), soft, bits) + total
    expected = gray_ber(Constellation(n_bits), 1 / variance)
    assert total.ber == pytest.approx(expected, abs=5 * math.sqrt(expected / total.n_bits))
    assert total.snr_db_at(expected) == pytest.approx(-10 * math.log10(variance), abs=0.01)
    assert total.evm_percent == pytest.approx(100 * math.sqrt(variance), rel=0.03)


class Repetition(testbed.Scheme):
    """Each BPSK symbol lasts eight chips, with a sign that alternates. It has no blocks."""

    n_symbols, payload_chips, pulse = 256, 2048, np.array([1.0, 1, -1, -1, 1, 1, -1, -1])

    def modulate(self, symbols):
        return np.kron(symbols.real, self.pulse)

    def demodulate(self, received):
        return received.equalised.reshape(1, -1, 8) @ self.pulse / 8


def test_a_scheme_without_blocks_gets_sync_coding_and_figures():
    result = run(
        ONE_LINK
        | {"frames": 2, "frame.scheme": Repetition, "frame.code": "crc", "receiver.n_taps": 1}
    )
    assert_clean(result, 2)
    assert (result.bits, result.frames_failed) == (2 * (256 - 32), 0)
    assert result.ngmi > 0.99
