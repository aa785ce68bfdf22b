import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import fft, signal, stats

from calibration.dsp.levels import overloaded_share
from calibration.dsp.long_fft import long_irfft, long_rfft
from calibration.dsp.regression import solve_normal
from calibration.dsp.resampling import BandLimited, decimated
from calibration.dsp.spectrum import LineModel, Periodogram, cosines_of, from_cosines, slow_shares
from calibration.dsp.sysid import FirFit
from calibration.dsp.timing import (
    ambiguity_peak,
    common_period,
    explained_share,
    prewhitened,
    sliding_dot,
    smoothed_times,
    straight_runs,
)
from calibration.dsp.trends import polynomials

N, LAGS = 2000, np.arange(-4, 12)
WINDOW = signal.windows.tukey(N, 0.3)
INPUT = signal.lfilter([1, 0.6], 1, np.random.default_rng(0).normal(size=N))


@given(st.floats(0.001, 0.39), st.floats(0, 6))
def test_a_pulse_of_any_tone_is_read_between_its_samples(frequency, phase):
    def pulse(t):
        return np.exp(-(((t - 1000) / 200) ** 2)) * np.cos(2 * np.pi * frequency * t + phase)

    positions = np.random.default_rng(0).uniform(0, 2000, 500)
    read = BandLimited.from_samples(pulse(np.arange(2000))[None], bandwidth=0.4, padding=50)
    assert np.abs(read.at(positions)[0] - pulse(positions)).max() < 3e-4


def test_sliding_dot_is_numpys_correlation():
    long, short = np.split(np.random.default_rng(0).normal(size=120), [101])
    np.testing.assert_allclose(sliding_dot(long, short), np.correlate(long, short), atol=1e-12)


@pytest.mark.parametrize("gain", [1e-25, -1, 1e25])
def test_a_sequence_explains_itself_at_any_level(gain):
    noise = np.random.default_rng(0).normal(size=(1, 3000))
    share = explained_share(gain * noise, noise[:, 700:900])
    assert share[700] == pytest.approx(1, abs=1e-4)
    assert np.delete(share, 700).max() < 0.15


def test_prewhitening_turns_down_a_tone_and_leaves_white_noise():
    noise = np.random.default_rng(0).normal(size=(1, 50_000))
    times = np.arange(1000.0, 49_000)
    plain, whistling = (
        BandLimited.from_samples(samples, bandwidth=0.4, padding=500)
        for samples in (noise, noise + 100 * np.sin(0.7 * np.arange(50_000)))
    )
    np.testing.assert_allclose(prewhitened(plain).at(times), plain.at(times))
    assert np.var(prewhitened(whistling).at(times) - plain.at(times)) < 0.1


@given(st.integers(8, 900), st.integers(0, 4))
def test_polynomials_fit_as_numpys_do(n_samples, degree):
    values = np.random.default_rng(n_samples).normal(size=n_samples).cumsum()
    x, basis = np.arange(n_samples), polynomials(n_samples, degree)
    expected = np.polynomial.Polynomial.fit(x, values, degree)(x)
    np.testing.assert_allclose(basis @ values @ basis, expected, atol=1e-7)


@given(st.integers(60, 3000), st.integers(1, 60))
def test_a_few_cosines_are_summed_as_scipy_transforms_them(n_samples, n_cosines):
    lowest = np.random.default_rng(n_samples).normal(size=(2, n_cosines))
    expected = fft.idct(lowest, n=fft.next_fast_len(n_samples, real=True), norm="ortho")
    np.testing.assert_allclose(from_cosines(lowest, n_samples), expected[:, :n_samples], atol=1e-9)


@given(st.floats(0.002, 0.1), st.floats(0, 1))
def test_decimating_keeps_the_band_and_stops_its_aliases(bandwidth, share):
    step = int(1 / (5 * bandwidth))
    times = np.arange(100 * step + 1)
    wanted, alias = (np.cos(2 * np.pi * f * times) for f in share * bandwidth + np.r_[0, 1 / step])
    kept, found = decimated((wanted + alias)[None].astype(np.float32), bandwidth)
    assert found == step
    np.testing.assert_allclose(
        kept[0, 10:90], wanted[::step][10:90] - np.mean(wanted + alias), atol=5e-5
    )


def test_period_ignores_jumps_and_strays():
    times = np.arange(12) * 1000.3
    times[5:] -= 1.1
    times = np.sort(np.r_[times, 2500, 3501.9])
    assert common_period(times, nominal=1000, spread=0.003, tolerance=0.2) == pytest.approx(1000.3)
    assert common_period(times, nominal=900, spread=0.003, tolerance=0.2) is None


def test_smoothing_follows_a_wandering_clock_and_lowers_the_jitter():
    counts = np.delete(np.arange(200.0), [40, 41, 150])
    true = 1000.1 * counts + 0.5 * np.sin(counts / 60)
    jittered = true + np.random.default_rng(0).normal(0, 0.05, len(counts))
    assert np.std(smoothed_times(counts, jittered, period=1000, memory=6) - true) < 0.02


@given(st.integers(3, 20), st.floats(0.1, 0.9), st.sampled_from([-1, 0.2, 1]), st.booleans())
def test_a_clock_is_split_where_its_rate_or_its_phase_steps(whole, fraction, step, is_slip):
    counts = np.arange(25.0)
    after = np.maximum(counts - whole - fraction, 0)
    times = 1000 * counts + step * (after > 0 if is_slip else after)
    times += np.random.default_rng(whole).normal(0, 0.001, len(counts))
    runs = straight_runs(counts, times, period=1000, jitter=0.001, widest_step=2)
    assert [run for run, _ in runs] == [slice(0, whole + 1), slice(whole + 1, 25)]
    assert runs[1][1] == pytest.approx(1000 + step * (not is_slip), abs=0.003)


@given(st.floats(0.01, 0.49), st.floats(0, 6))
def test_a_line_is_found_and_fitted_at_any_frequency(frequency, phase):
    noise = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=20_000))
    line = np.cos(2 * np.pi * frequency * np.arange(len(noise)) + phase)
    (found,) = Periodogram(noise + line).lines(1e-4)
    model = LineModel(np.array([found]), len(noise), n_terms=2)
    assert np.var(model.synthesise(model.fit(noise + line)) - line) < 5e-3


def test_noise_has_no_lines_and_no_slow_part():
    white = np.random.default_rng(0).normal(size=(100, 5003))
    noises = signal.lfilter([1], [1, -0.6], white)
    assert sum(len(Periodogram(noise).lines(1e-3)) for noise in noises) <= 2
    assert slow_shares(cosines_of(white), 1 / 8, 1e-4).any(axis=1).sum() <= 4


def test_a_faint_drift_is_found():
    drift = 0.3 * np.sin(0.004 * np.arange(5003))
    cosines = cosines_of(drift + np.random.default_rng(0).normal(size=5003))
    shares = slow_shares(cosines, 1 / 8, 1e-4)
    found = from_cosines(cosines[: len(shares)] * shares, 5003)
    assert np.var(found - drift) < np.var(drift) / 8


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(4000, 6000), st.floats(0.01, 1), st.sampled_from([(), (1,), (3, 2), (4,)]))
@example(4501, 1.0, ())
@example(4500, 1.0, (2,))
def test_long_transforms_agree_with_numpy_both_ways(n_quarter, share, rows):
    n_fft = 4 * n_quarter
    record = np.random.default_rng(n_fft).normal(size=(*rows, round(share * n_fft)))
    spectrum = long_rfft(record.astype(np.float32), n_fft)
    assert np.allclose(spectrum, np.fft.rfft(record, n_fft), rtol=0, atol=1e-3)
    part = spectrum[..., : round(share * spectrum.shape[-1])]
    back = long_irfft(part, n_fft)
    assert np.allclose(back, np.fft.irfft(part.astype(complex), n_fft), rtol=0, atol=1e-5)
    assert (spectrum.dtype, back.dtype) == (np.complex64, np.float32)


def wiener():
    return FirFit(WINDOW * INPUT[None], np.ones(N // 2 + 1), LAGS)


def test_refitting_the_residual_reaches_the_exact_least_squares():
    design = WINDOW * np.array([np.roll(INPUT, lag) for lag in LAGS])
    output = WINDOW * (signal.lfilter([0.5], [1, -0.7], INPUT) + 1e-3 * np.sin(np.arange(N)))
    taps = np.zeros(len(LAGS))
    for _ in range(4):
        taps += wiener().solve(output - taps @ design)[0]
    assert taps == pytest.approx(np.linalg.lstsq(design.T, output, rcond=None)[0], abs=1e-4)


def test_noise_alone_explains_as_much_as_chi_squared_says():
    rng, fit, none = np.random.default_rng(1), wiener(), np.zeros((1, len(LAGS)))
    draws = [fit.select(WINDOW * rng.normal(size=N), none, WINDOW)[1:] for _ in range(400)]
    with_one_tap = [explained[0] for explained, counts in draws if counts[0] == 1]
    assert len(with_one_tap) > 300
    assert stats.kstest(with_one_tap, stats.chi2(1).cdf).pvalue > 0.01


def test_an_empty_or_repeated_column_is_no_error():
    design = np.array([INPUT, INPUT, 0 * INPUT])
    assert solve_normal(design @ design.T, design @ INPUT) @ design == pytest.approx(INPUT)


def test_a_sequence_is_found_with_its_clock_15_db_below_the_noise():
    rng = np.random.default_rng(2)
    sequence = signal.resample(rng.normal(size=2000), 4000)
    replicas = np.array([signal.resample(sequence, 4000 + more)[:3900] for more in (-8, 0, 8)])
    heard = np.pad(-0.18 * replicas[2], (321, 700)) + rng.normal(size=4921)
    assert ambiguity_peak(heard[None], replicas[:, None].astype(np.float32)) == (2, 321)


@pytest.mark.parametrize(
    ("spoil", "share"),
    [
        (lambda x: x.clip(-1, 1), 2 * stats.norm.sf(2)),
        (lambda x: x.clip(-0.5, 9), stats.norm.sf(1) + stats.norm.sf(2)),  # An amplifier first.
        (lambda x: np.round(x) / 100, 0),  # A few steps.
        (lambda x: np.maximum(x, 0) / 10, 0),  # Digital silence.
    ],
)
def test_overload_is_at_the_rails_or_on_a_flat_top(spoil, share):
    samples = spoil(np.random.default_rng(3).normal(0, 0.5, 100_000))
    assert overloaded_share(samples, (-1, 1)) == pytest.approx(share, abs=0.003)
