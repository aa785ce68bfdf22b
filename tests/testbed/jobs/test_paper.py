import csv
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import testbed
from drivers.files.csv.table import write_csv
from testbed.jobs.paper.job import measure, panel_comparisons
from testbed.jobs.paper.setups import PANELS, OperatingPoint
from testbed.jobs.paper.trial import Truth, demodulator_of, draw_trial
from testbed.link.metrics import error_rate, mean_in_db
from testbed.phy.constellations import Constellation
from testbed.phy.estimation import dd_soft
from testbed.phy.estimation.baselines import focuss, omp
from testbed.phy.estimation.dd_dbl import dd_dbl
from testbed.phy.estimation.dd_soft import virtual_pilots
from testbed.phy.estimation.doppler_model import doppler_grid
from testbed.report.paper_figures import panel_chart
from tests.dense_oracle import channel_matrix, dense_atoms, dense_dd_dbl, dictionary
from tests.golden_frames import assert_matches, load_golden
from tests.links import LONG_COMMANDS
from tests.paths import EXAMPLES

# Set B's matrix NMSE in dB, from NumPy models written apart from the product, over 100 frames.
ESTIMATORS = ("lmmse", "omp", "focuss", "dd-pbl", "dd-dbl", "bcrlb")
REFERENCE = {
    (0.3, 10): (-8.8, -11.8, -11.0, -13.0, -14.0, -23.4),
    (0.3, 20): (-18.3, -22.7, -19.5, -22.2, -30.0, -32.6),
    (0.3, 30): (-27.8, -26.5, -28.5, -31.3, -39.6, -42.2),
    (1, 20): (-21.0, -24.2, -22.1, -24.6, -11.6, -35.1),
}


def rows_at(names, trials, **settings):
    comparison = OperatingPoint(setup="B", **settings), tuple(names)
    rows = measure([comparison], trials=trials, seed=0, workers=1)[comparison]
    return {row.estimator: row for row in rows}


def nmse_at(names, trials, **settings):
    rows = rows_at(names, trials, **settings).items()
    return {name: row.nmse_matrix_db.value for name, row in rows if row.nmse_matrix_db}


def observed(point):
    blocks = draw_trial(point, 0, 0).blocks
    return demodulator_of(point).observe(blocks, np.full(2, point.noise_variance))


@pytest.mark.parametrize(("crosstalk", "snr_db"), REFERENCE)
@LONG_COMMANDS
def test_the_reference_figures(crosstalk, snr_db):
    measured = nmse_at(ESTIMATORS[:-1], 100, crosstalk=crosstalk, snr_db=snr_db)
    for name, expected in zip(ESTIMATORS, REFERENCE[crosstalk, snr_db], strict=True):
        loose = name in ("omp", "focuss") or (name, crosstalk) == ("dd-dbl", 1)
        assert measured[name] == pytest.approx(expected, abs=1.5 if loose else 0.7), name


@pytest.mark.parametrize("crosstalk", [0.3, 1])
@pytest.mark.parametrize("snr_db", [0, 5, 10, 20, 30])
@pytest.mark.sampled(every=6)
def test_dd_soft_is_better_and_never_worse(crosstalk, snr_db):
    nmse = nmse_at(["dd-pbl", "dd-dbl", "dd-soft"], 12, crosstalk=crosstalk, snr_db=snr_db)
    assert nmse["dd-soft"] < nmse["dd-pbl"]
    assert nmse["dd-soft"] < nmse["dd-dbl"] - 2


def test_turning_down_doubtful_estimates_pays(monkeypatch):
    guarded = nmse_at(["dd-soft"], 12, crosstalk=1, snr_db=20)["dd-soft"]
    monkeypatch.setattr(dd_soft, "_PULL", 1e9)
    assert guarded < nmse_at(["dd-soft"], 12, crosstalk=1, snr_db=20)["dd-soft"] - 0.7


@pytest.mark.parametrize(
    "settings",
    [
        {"snr_db": 10},
        {"snr_db": 25, "modulation": "16qam", "tx_window": "hamming", "rx_window": "sine"},
        {"snr_db": 20, "n_pilots": 1, "fractional": True, "doppler_points": 9},
    ],
)
def test_the_fast_algorithms_are_the_dense_ones(settings):
    point = OperatingPoint(setup="B", **settings)
    seen = replace(observed(point), max_iterations=25)
    bins = doppler_grid(7, seen.model.n_points)
    atoms = dense_atoms(8, bins, 64, demodulator_of(point).grid.tx_window)
    expected = channel_matrix(atoms, dense_dd_dbl(seen, atoms)[1])
    assert_matches(channel_matrix(atoms, dd_dbl(seen).gains), expected, 1e-4)


def test_omp_and_focuss_are_their_textbook_forms():
    golden = load_golden("rect_2x2")
    seen = golden.observation
    omega = dictionary(dense_atoms(4, golden.doppler_grid, 16, golden.tx_pulse), seen.pilots)
    for y, pursued, focused in zip(
        seen.rx_pilots.reshape(2, -1), omp(seen).gains, focuss(seen).gains, strict=True
    ):
        support, left, energy = [], y, np.inf
        while energy - np.vdot(left, left).real >= 0.1:
            energy = np.vdot(left, left).real
            support.append(np.argmax(np.abs(left.conj() @ omega)))
            fitted = np.linalg.lstsq(omega[:, support], y, rcond=None)[0]
            left = y - omega[:, support] @ fitted
        assert_matches(pursued.ravel()[support], fitted)
        assert np.count_nonzero(pursued) == len(support)

        gains = np.ones(omega.shape[1])
        for _ in range(800):
            weighted = omega.conj().T * np.abs(gains[:, None]) ** 1.2
            gains = weighted @ np.linalg.solve(
                omega @ weighted + golden.noise_variance * np.eye(len(y)), y
            )
        assert_matches(focused.ravel(), gains, 1e-3)


def test_errors_are_those_of_the_full_matrices_with_windows_and_off_grid_paths():
    golden = load_golden("shaped_fractional_2x3")
    true_bins, gains = np.array([0.1, -1.9]), np.random.default_rng(0).random((3, 2, 2, 2))

    def matrix(gains, bins):
        atoms = dense_atoms(gains.shape[2], bins, 20, golden.tx_pulse)
        return channel_matrix(golden.rx_pulse[:, None] * atoms, gains)

    truth = Truth(golden.grid, gains, true_bins)
    of_gains, of_matrix = truth.errors(golden.pbl_gains, golden.doppler_grid)
    nearest = np.zeros_like(golden.gains)
    nearest[:, :, :2, [3, 0]] = gains
    difference = matrix(golden.pbl_gains, golden.doppler_grid) - matrix(gains, true_bins)
    assert of_gains == pytest.approx(np.sum(np.abs(golden.pbl_gains - nearest) ** 2))
    assert of_matrix == pytest.approx(np.sum(np.abs(difference) ** 2))
    assert truth.matrix_energy == pytest.approx(np.sum(np.abs(matrix(gains, true_bins)) ** 2))


def test_perfect_csi_makes_no_error_without_noise_off_the_grid_too():
    rows = rows_at(
        ["lmmse"], 2, snr_db=80, fractional=True, modulation="4096qam", tx_window="hamming"
    )
    assert rows["perfect"].ser.value == 0


def test_the_bias_itself_is_harmless_and_its_clipping_is_not():
    plain, high, low = (
        nmse_at(["lmmse"], 4, snr_db=50, bias_db=bias)["lmmse"] for bias in (None, 20, 7)
    )
    assert high == pytest.approx(plain, abs=0.01)
    assert low > plain + 10


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "16qam"])
def test_virtual_pilots_do_not_share_the_noise(modulation):
    rng, constellation = np.random.default_rng(0), Constellation.named(modulation)
    bits = rng.integers(0, 2, 100_000 * constellation.bits_per_symbol, dtype=np.uint8)
    sent = constellation.modulate(bits).reshape(1, 100, -1)
    variance = constellation.spacing**2 / 4
    noise = rng.normal(0, np.sqrt(variance / 2), (*sent.shape, 2)) @ [1, 1j]
    stand_ins, unexplained = virtual_pilots(
        sent + noise, np.full(sent.shape, variance), constellation
    )

    def gain_seen(pilots):
        return np.vdot(pilots, noise).real / np.vdot(pilots, pilots).real

    assert abs(gain_seen(stand_ins)) < 0.1 * gain_seen(constellation.decide(sent + noise))
    assert np.vdot(stand_ins, sent).real == pytest.approx(
        np.vdot(stand_ins, stand_ins).real, rel=0.02
    )
    assert unexplained.mean() == pytest.approx(np.mean(np.abs(sent - stand_ins) ** 2), rel=0.05)


@given(st.integers(1, 12), st.complex_numbers(max_magnitude=2))
def test_a_decision_stands_within_its_margin_and_no_further(bits, symbol):
    constellation = Constellation(bits)
    margin = constellation.margins(np.array([symbol]))[0]
    steps = np.array([1, -1, 1j, -1j])
    if margin > 1e-6:
        assert len(set(constellation.decide(symbol + 0.999 * margin * steps))) == 1
        assert len(set(constellation.decide(symbol + 1.001 * margin * steps))) > 1


def test_intervals_cover_the_truth_when_errors_cluster():
    rng = np.random.default_rng(0)
    rates = [error_rate(rng.binomial(3000, rng.gamma(1, 0.01, 30)), 3000) for _ in range(400)]
    means = [mean_in_db(rng.gamma(3, 0.1 / 3, 30)) for _ in range(400)]
    assert 0.92 < np.mean([rate.low < 0.01 < rate.high for rate in rates]) < 0.99
    assert 0.92 < np.mean([mean.low < -10 < mean.high for mean in means]) < 0.99
    exact = stats.binomtest(6, 3000).proportion_ci()
    even = error_rate(np.array([2, 2, 2]), 1000)
    assert (even.low, even.high) == pytest.approx((exact.low, exact.high))


def test_one_wild_frame_gives_no_firm_lower_end():
    assert mean_in_db(np.r_[np.ones(29), 1e4]).low == pytest.approx(0, abs=1e-9)


def test_no_errors_is_drawn_as_a_bound_and_a_plug_in_by_name(tmp_path):
    comparisons = panel_comparisons("3b", {}, ["lmmse"])
    measured = measure(comparisons, trials=2, seed=0, workers=1)
    rows = [row for comparison in comparisons for row in measured[comparison]]
    rows = [replace(row, estimator=row.estimator.replace("lmmse", "mine:_$x$")) for row in rows]
    write_csv(tmp_path / "3b.csv", [row.to_dict() for row in rows])
    figure = testbed.plot(tmp_path / "3b.csv", labels={"SER": "Symbol errors"})
    assert figure.axes[0].get_ylabel() == "Symbol errors"
    heading = " ".join(figure.legends[0].get_title().get_text().split())
    assert "Set B, BPSK DCO-OTFS, crosstalk 0.3, 2 frames a point" in heading
    lines = figure.axes[0].get_lines()
    assert all(np.all(np.asarray(line.get_ydata()) > 0) for line in lines)
    bounds = [line.get_ydata()[-1] for line in lines if line.get_marker() == "v"]
    assert bounds == pytest.approx([3 / 3200] * 2, rel=0.01)
    assert figure.legends[0].get_texts()[0].get_text() == "_$x$"


def test_a_panels_table_has_a_format_and_a_newer_one_is_refused(cli):
    cli("paper", "--panel=3a", "--estimator=lmmse", "--trials=1", "--workers=1")
    text = (path := Path("paper-figures", "3a.csv")).read_text()
    assert text.partition("\n")[0].endswith(",vlc-testbed-paper-1")
    assert testbed.plot(path).axes[0].lines
    path.write_text(text.replace("paper-1", "paper-2"))
    with pytest.raises(testbed.InputError, match="format 2"):
        testbed.plot(path)


def test_a_heading_names_each_changed_setting_in_words():
    changes = {"modulation": "16qam", "n_pilots": 2, "fractional": True, "max_iterations": 9}
    point = OperatingPoint(snr_db=0, tx_window="hann", rx_window="hann", bias_db=7, **changes)
    assert panel_chart("1b", [point.resolved() | {"trials": 1, "ser": 0.5}]).title == (
        "Set A, fractional Doppler, 16-QAM DCO-OTFS, crosstalk 0.3, Pilot columns K2: 2, "
        "Doppler points: 32, Estimator iterations: 9, Transmit window: hann, Receive window: hann, "
        "DC bias ratio: 7 dB, 1 frame a point, 95% bands"
    )


@LONG_COMMANDS
def test_all_eight_panels(cli):
    result = cli("paper", "--estimator", "lmmse", "--trials", 1, "--workers", 1, "--json")
    assert sorted(map(Path, result.json["files"])) == sorted(Path("paper-figures").iterdir())
    assert len(result.json["files"]) == 3 * len(PANELS) == 24
    for name in PANELS:
        with Path("paper-figures", f"{name}.csv").open(newline="") as file:
            saved = [row["ser"] for row in csv.DictReader(file)]
        listed = [row["ser"] for row in result.json["rows"] if row["panel"] == name]
        assert [float(ser) if ser else None for ser in saved] == listed


@LONG_COMMANDS
def test_workers_and_company_change_no_result(cli):
    shutil.copy(EXAMPLES / "own_estimator.py", ".")
    point = "paper", "--setup=B", "--snr-db=10", "--trials=9", "--json", "--estimator=dd-dbl"
    mine = ["--estimator", "own_estimator:least_squares"]
    one, three = (cli(*point, *mine, "--workers", n).json["rows"] for n in (1, 3))
    assert one == three
    assert [row["estimator"] for row in one] == ["dd-dbl", mine[1], "bcrlb", "perfect"]
    assert cli(*point, "--workers", 1).json["rows"][0] == one[0]
    assert cli(*point, "--workers", 1, "--seed", 1).json["rows"][0]["ser"] != one[0]["ser"]


@LONG_COMMANDS
def test_a_worker_that_dies_is_one_message(cli):
    Path("dying.py").write_text(
        "import multiprocessing, os\nfrom testbed.phy.estimation.baselines import lmmse\n"
        "def estimate(seen):\n"
        "    return os._exit(9) if multiprocessing.parent_process() else lmmse(seen)\n"
    )
    result = cli(
        "paper", "--snr-db", 5, "--trials", 6, "--workers", 2, "--estimator", "dying:estimate"
    )
    assert result.exit_code == 1
    assert "worker process died" in result.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--panel 5a", "Choose from 1a"),
        ("--setup C --snr-db 1", "'A' or 'B'"),
        ("--setup A", "Add --snr-db"),
        ("--panel 1a --snr-db 3", "either"),
        ("--snr-db nan", "snr_db"),
        ("--snr-db 1 --trials 0", "--trials 0"),
        ("--snr-db 1 --workers 0", "--workers 0"),
        ("--snr-db 1 --pilots 31", "no room for data"),
        ("--snr-db 1 --tx-window [1,2]", "lists 2 weights"),
        ("--estimator nobody", "no estimator named"),
        ("--out taken", "Cannot make the folder"),
    ],
)
def test_bad_options_are_refused_at_once(cli, words, message):
    Path("taken").touch()
    result = cli("paper", *words.split())
    assert result.exit_code == 2
    assert message in result.stderr
