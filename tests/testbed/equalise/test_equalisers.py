"""The equalisers against closed forms, and the checks of what a plug-in returns."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import testbed
from testbed.phy.equalisers.contract import nearest_level
from testbed.phy.equalisers.feedback import with_own_decisions


def pam(n_levels, n_symbols, seed=0):
    return np.random.default_rng(seed).choice(np.arange(1 - n_levels, n_levels, 2), n_symbols)


def through(sent, taps, noise_rms):
    clean = np.convolve(sent, taps)
    return clean + np.random.default_rng(99).normal(0, noise_rms, len(clean))


def test_one_plus_point_nine_d_gives_the_textbook_snrs():
    sent = pam(2, 150_000)
    received = through(sent, [1, 0.9], math.sqrt(1.81 / 10))
    snr = 1 + np.abs(np.fft.fft([1, 0.9], 4096)) ** 2 / 0.181
    linear_db, ideal_db = 10 * np.log10([1 / np.mean(1 / snr) - 1, np.exp(np.log(snr).mean()) - 1])
    assert (round(linear_db, 1), round(ideal_db, 1)) == (5.7, 8.4)

    ffe, own, ideal = (
        testbed.equalise(sent, received, equaliser=name, train=20_000, ideal_feedback=is_ideal)
        for name, is_ideal in (("ffe", False), ("dfe", False), ("dfe", True))
    )
    assert (ffe.snr_db, ideal.snr_db) == pytest.approx((linear_db, ideal_db), abs=0.07)
    assert ideal.ber < 0.7 * own.ber < 0.4 * ffe.ber  # Its own errors cost the DFE something.
    assert (ideal.ideal_feedback, own.ideal_feedback) == (True, False)


@pytest.mark.parametrize("equaliser", ["ffe", "dfe", "volterra", "volterra-dfe"])
def test_white_noise_gives_the_closed_form_at_every_level(equaliser):
    sent, noise_rms = pam(4, 60_000), 0.42
    result = testbed.equalise(sent, through(sent, [1], noise_rms), equaliser=equaliser, train=5000)
    assert result.ber == pytest.approx(0.75 * ndtr(-1 / noise_rms), rel=0.12)
    assert result.ber_low < result.ber < result.ber_high
    assert result.snr_db == pytest.approx(10 * math.log10(5 / noise_rms**2), abs=0.08)
    for level in (-3, -1, 1, 3):
        assert result.symbols[result.sent == level].mean() == pytest.approx(level, abs=0.04)


@pytest.mark.parametrize("where", ["before the filter", "behind it"])
def test_volterra_straightens_a_curve(where):
    sent = pam(8, 12_000)

    def bent(x):
        return x - 0.015 * x**2 - 0.002 * x**3

    taps = [0.7, 0.3, 0.1]
    is_before = where == "before the filter"
    light = np.convolve(bent(sent), taps) if is_before else bent(np.convolve(sent, taps))
    ffe, volterra = (
        testbed.equalise(sent, through(light, [1], 0.05), equaliser=name, train=3000)
        for name in ("ffe", "volterra")
    )
    assert volterra.snr_db > ffe.snr_db + 8


def test_two_leds_are_separated():
    one, two = pam(4, 6000), pam(4, 6000, seed=1)
    mixed = [
        through(one, [1, 0.4, 0], 0.05) + np.convolve(two, [0, 0.6, 0.2]),
        np.convolve(one, [0.5, 0.3, 0]) - through(two, [0, 1, 0.4], 0.05),
    ]
    result = testbed.equalise(np.c_[one, two], mixed, equaliser="dfe", train=1500)
    assert (result.bit_errors, result.bits) == (0, 4 * result.symbols_scored)
    assert result.snr_db > 28


def test_given_sizes_are_kept_and_idle_ones_are_named():
    sent = pam(4, 4000)
    sizes = {"train": 2000, "taps": 10, "feedback_taps": 3, "volterra_memory": 4}
    result = testbed.equalise(sent, through(sent, [1], 0.1), equaliser="volterra", **sizes)
    assert (result.taps, result.feedback_taps, result.volterra_memory) == (10, 3, 4)
    assert result.warnings == ()
    assert len(testbed.equalise(sent, sent + 0.5, equaliser="ffe", **sizes).warnings) == 2


@settings(max_examples=30)
@given(st.integers(1, 300), st.integers(1, 12), st.integers(1, 2), st.integers(0, 99))
def test_feedback_is_that_of_one_symbol_after_another(n_symbols, depth, n_leds, seed):
    rng, levels = np.random.default_rng(seed), np.array([-3.0, -1, 1, 3])
    forward = rng.normal(0, 2, (n_leds, n_symbols))
    weights = rng.normal(0, 0.6, (n_leds, depth, n_leds))
    expected, past = forward.copy(), np.zeros((depth, n_leds))
    for value in expected.T:
        value += np.tensordot(weights, past)
        past = np.vstack([levels[np.abs(value[:, None] - levels).argmin(axis=1)], past[:-1]])
    found = with_own_decisions(forward, weights, lambda y: levels[nearest_level(levels, y)])
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_plug_in_sees_only_its_training_and_its_own_symbols_are_scored():
    sent, seen = pam(4, 3000), []

    def inverted(training):
        seen.append(training)
        return lambda samples: -samples[0]

    result = testbed.equalise(sent, sent * 0.1, equaliser=inverted, train=500, options={"a": 1})
    (training,) = seen
    np.testing.assert_allclose(training.symbols, [sent[:500] / math.sqrt(5)])
    assert (training.symbols.base, training.samples.shape) == (None, (1, 500))
    assert training.options == {"a": 1}
    assert (result.ser, result.ber, result.first_scored, result.taps) == (1, 0.5, 500, None)


@pytest.mark.parametrize(
    ("plug_in", "words"),
    [
        (lambda training: None, "must return a function"),
        (lambda training: 1 / 0, r"test_equalisers.py, line \d+\) raised ZeroDivisionError"),
        (lambda training: np.stack([]), r"test_equalisers.py, line \d+\) raised ValueError"),
        (lambda training: lambda samples: samples[:, 1:], r"shape \(1, 3000\), not \(1, 2999\)"),
        (lambda training: lambda samples: samples * np.nan, "hold NaN"),
        (lambda training: lambda samples: samples * 1j, "real numbers"),
        (lambda training: lambda samples: samples[5], "raised IndexError"),
        (5, "must be a function"),
        ("mlse", "Choose from dfe, ffe, volterra"),
    ],
)
def test_a_faulty_plug_in_is_named(plug_in, words):
    sent = pam(2, 3000)
    with pytest.raises(testbed.VlcError, match=words):
        testbed.equalise(sent, sent * 0.1, equaliser=plug_in, train=500)
