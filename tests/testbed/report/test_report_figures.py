"""The report's choices, numbers and curves, on made-up tables."""

import itertools
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgba
from scipy import stats

import testbed
from testbed.report import details, findings, overview, quantities
from testbed.report import table as tables
from testbed.report.chart import drawn
from testbed.report.layout import MOST_CURVES, MOST_PANELS, choose_layout
from testbed.report.look import Look
from testbed.report.quantities import BER, LOSS, SNR, Quantity, Sample
from testbed.report.sweep_axis import SweepAxis, code_of
from tests.paths import EXAMPLES

BITS = 10_000
BENCH = testbed.load_bench("sim")
SNR_KEY, ESTIMATOR, BIAS, SWING = (
    "sim.snr_db",
    "receiver.estimator",
    "drive.bias_a",
    "drive.swing_a",
)


@pytest.fixture(autouse=True)
def _no_traces(monkeypatch):
    monkeypatch.setattr(tables, "traces_of", lambda _: {})


def point(settings, errors=(5, 7), *, lost=0, snr_db=10.0, replay=0, **more):
    found, counts = len(errors), np.array(errors, int)
    ber = sum(errors) / (BITS * found) if found else None
    result = {"frames_sent": found + lost, "frames_found": found, "frames_lost": lost}
    result |= {"bits": BITS * found, "bit_errors": sum(errors), "ber": ber, "raw_ber": ber}
    result |= {"snr_db": snr_db if found else None, "net_bit_rate": 1e6, **more}
    frames = {"number": np.arange(found), "bit_errors": counts, "raw_bit_errors": counts}
    frames["snr_db"] = np.full(found, snr_db)
    return SimpleNamespace(settings=settings, replay=replay, result=result, frames=lambda: frames)


def run(points, replays=(), bench=BENCH):
    axes = {key: [p.settings[key] for p in points] for key in points[0].settings}
    replays = dict(enumerate([{}, *replays]))
    return SimpleNamespace(bench=bench, axes=axes, replays=replays, points=points)


def table_of(points, replays=()):
    return tables.build_table({"a": run(points, replays)})


def grid(axes):
    combinations = itertools.product(*axes.values())
    return table_of([point(dict(zip(axes, values, strict=True))) for values in combinations])


class Figures(dict):
    """A table's charts by name, each drawn when it is asked for."""

    def sheet(self, name, look=None):
        return drawn(super().__getitem__(name), look or Look())

    def __getitem__(self, name):
        return self.sheet(name).figure


def figures(table, x=None, kind=None):
    leading, further = overview.overview(table, choose_layout(table, x, kind))
    return Figures({c.name: c for c in [*leading, *further, *overview.against_the_usual(table)]})


def legend_of(figure):
    legend = figure.axes[0].get_legend() or figure.legends[0]
    return [text.get_text() for text in legend.get_texts()]


def lines(axes, marker):
    return [line.get_xydata() for line in axes.lines if line.get_marker() == marker]


@pytest.mark.parametrize(
    ("axes", "along", "up", "families", "n_panels"),
    [
        ({ESTIMATOR: ["omp", "lmmse", "dd-pbl"], SNR_KEY: [0, 5]}, SNR_KEY, None, [ESTIMATOR], 1),
        ({ESTIMATOR: ["omp", "lmmse", "a"], "lens": ["x", "y"]}, "lens", None, [ESTIMATOR], 1),
        ({SWING: [[1], [2], [3], [4]], BIAS: [[1], [2], [3]]}, BIAS, SWING, [], 1),
        ({"d_m": range(6), SNR_KEY: range(5)}, SNR_KEY, None, ["d_m"], 1),
        ({"d_m": range(6), "a_deg": range(5), ESTIMATOR: "ab"}, "d_m", "a_deg", [], 2),
        ({"d_m": range(6), "lens": "xyz", ESTIMATOR: "abc"}, "d_m", None, [ESTIMATOR], 3),
        ({"d_m": range(3), "lens": "x"}, "d_m", None, [], 1),
        ({"run": range(3), "replay": "xy"}, "manual run", None, ["manual replay"], 1),
    ],
)
def test_the_default_layout(axes, along, up, families, n_panels):
    layout = choose_layout(grid(axes), None, None)
    assert (layout.along.key, layout.up and layout.up.key) == (along, up)
    assert ([axis.key for axis in layout.families], layout.n_panels) == (families, n_panels)


@given(st.lists(st.integers(2, 9), min_size=1, max_size=3), st.sampled_from([None, "curves"]))
def test_no_point_hides_another_and_the_best_is_drawn(sizes, kind):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "traces_of", lambda _: {})
        table = grid({f"k{n}": range(size) for n, size in enumerate(sizes)})
    table.ranked.insert(0, table.rows[len(table.rows) // 3])
    layout = choose_layout(table, None, kind)
    assert len(layout.panels) <= MOST_PANELS
    assert any(table.ranked[0] in panel.rows for panel in layout.panels)
    shown = [layout.along, *layout.families, *filter(None, [layout.up])]
    for panel in layout.panels:
        assert len({row.on(shown) for row in panel.rows}) == len(panel.rows)
        assert len(layout.curves(panel.rows)) <= MOST_CURVES
    if len(layout.panels) == layout.n_panels:
        assert sum(len(panel.rows) for panel in layout.panels) == len(table.rows)


@pytest.mark.parametrize(
    ("key", "values", "label", "ticks", "is_log"),
    [
        (BIAS, [[0.08], [0.02], [0.05]], "Bias current (mA)", ["20", "50", "80"], False),
        ("frame.chip_rate_hz", [1e6, 1e7, 1e5], "Symbol rate (MBd)", ["0.1", "1", "10"], True),
        ("labels.distance_m", [1, 5, 9.0], "Distance (m)", ["1", "5", "9"], False),
        ("at_m", [[0, 2, 1], [0, 1, 1]], "At, entry 2 (m)", ["1", "2"], False),
        ("sim.led.2.position_m", [[0, 0, 2], [0, 0, 1]], "LED 2 position z (m)", ["1", "2"], False),
        ("receiver.tolerance", [1e-8, 2e-4], "Tolerance", ["10⁻⁸", "2 \xd7 10⁻⁴"], False),
        ("sim.calibration", ["files/1f/a.json", None], "Calibration", ["a", "default"], False),
        ("n", [8, None, 4], "n", ["default", "4", "8"], False),
        ("on", [True, False], "On", ["on", "off"], False),
    ],
)
def test_an_axis_reads_its_values(key, values, label, ticks, is_log):
    axis = SweepAxis(key, map(code_of, values))
    assert (axis.label, [*map(axis.tick, axis.codes)], axis.is_logarithmic) == (
        label,
        ticks,
        is_log,
    )


def test_repeats_pool_their_frames():
    (row,) = table_of([point({}, (4, 4, 4), snr_db=10), point({}, (4,), lost=1, snr_db=0)]).rows
    exact = stats.binomtest(16, 4 * BITS).proportion_ci()
    assert (row.get(BER).low, row.get(BER).high) == pytest.approx(exact)
    assert row.get(SNR).value == pytest.approx(-10 * np.log10((3 * 0.1 + 1) / 4))
    assert row.get(SNR).low < row.get(SNR).value < row.get(SNR).high
    assert row.get(LOSS).value == 1 / 5


def test_repeats_that_disagree_give_students_interval_over_the_repeats():
    levels = [400, 500, 600, 700]
    repeats = [point({}, [n - 1, n + 1] * 10, snr_db=10 - n / 1000) for n in levels]
    (row,) = table_of(repeats).rows
    rates = stats.ttest_1samp(np.divide(levels, BITS), 0).confidence_interval()
    assert (row.get(BER).low, row.get(BER).high) == pytest.approx(rates, rel=0.1)
    snrs_db = stats.ttest_1samp([10 - n / 1000 for n in levels], 0).confidence_interval()
    assert (row.get(SNR).low, row.get(SNR).high) == pytest.approx(snrs_db, abs=0.01)


def test_errors_in_one_frame_widen_the_interval():
    even, bunched = table_of([point({"k": 1}, [10] * 10), point({"k": 2}, [100] + [0] * 9)]).rows
    assert even.get(BER).value == bunched.get(BER).value
    assert bunched.get(BER).high > 3 * even.get(BER).high


def test_no_errors_is_a_bound_that_no_line_joins():
    counts = {0: (900, 900), 5: (0, 0), 10: (3, 3), 15: ()}
    table = table_of([point({SNR_KEY: x}, errors, lost=x // 7) for x, errors in counts.items()])
    main, strip = figures(table)["ber"].axes
    np.testing.assert_allclose(lines(main, "o")[0][:, 1], [0.09, np.nan, 3e-4, np.nan])
    np.testing.assert_allclose(lines(main, "v")[0], [[5, 3 / (2 * BITS)]], rtol=1e-3)
    np.testing.assert_allclose(lines(strip, "o")[0][:, 1], [0, 0, 100 / 3, 100])
    assert [line.get_ydata()[0] for line in main.lines if line.get_linestyle() == "--"] == [3.8e-3]


def test_the_answer_counts_lost_frames_and_interpolates_the_crossing():
    counts = {0: (380, 380), 10: (4, 4, 4, 4, 3), 20: (0, 0)}  # Ten times the limit, and a tenth.
    table = table_of([point({SNR_KEY: x}, errors, lost=x // 20) for x, errors in counts.items()])
    headline, best = findings.answer(table)
    assert headline.startswith("1 of 3 points is under")
    assert best.startswith("Best: SNR 10 dB. BER 3.8e-4 (19 errors in 50,000 bits)")
    crossings = findings.crossings(table, choose_layout(table, None, None))
    assert crossings == [("All", "10 dB", "5 dB; between 10 and 20 dB")]


def test_equal_bounds_keep_their_place_on_a_numeric_axis():
    cells = itertools.product([0, 5], ["omp", "lmmse"])
    table = table_of([point({SNR_KEY: x, ESTIMATOR: e}, (0, 0)) for x, e in cells])
    axes = figures(table)["ber"].axes[0]
    bounds = [line for line in axes.lines if line.get_marker() == "v"]
    assert len({line.get_markersize() for line in bounds}) == 2
    for line in bounds:
        drawn = line.get_transform().transform(line.get_xydata())
        np.testing.assert_allclose(
            axes.transData.inverted().transform(drawn)[:, 0], [0, 5], atol=1e-9
        )


def test_the_scale_holds_the_bars():
    table = table_of([point({"k": k}, (14, 18)) for k in (1, 2)])
    low, high = figures(table)["ber"].axes[0].get_ylim()
    assert low <= table.rows[0].get(BER).low < table.rows[0].get(BER).high <= high


@pytest.mark.parametrize("n_frames", [2, 4])
def test_the_snrs_interval_holds_the_truth_95_times_in_100(n_frames):
    held = []
    for noise in np.random.default_rng(1).normal(0.1, 0.003, (500, n_frames)):
        measured = point({}, [1] * n_frames, snr_db=float(-10 * np.log10(noise.mean())))
        measured.frames()["snr_db"] = -10 * np.log10(noise)
        interval = SNR.pool([Sample(measured.result, measured.frames(), False)], SNR.key)
        held.append(interval.low < 10 < interval.high)
    assert np.mean(held) == pytest.approx(0.95, abs=0.03)


def test_a_limit_within_the_interval_is_said():
    close, clear = point({"k": 1}, (36, 36)), point({"k": 2}, (4, 4))
    assert findings.answer(table_of([close]))[0].endswith("its 95% interval holds the limit.")
    assert findings.answer(table_of([clear]))[0].endswith("3.8e-3.")
    assert findings.answer(table_of([close, clear]))[-1].startswith("At 1 point the limit lies")


def test_convergence_is_shown_if_any_point_has_it(monkeypatch):
    points = [point({"k": k}, (k, k)) for k in range(1, 6)]
    monkeypatch.setattr(tables, "traces_of", lambda p: {"convergence": [0.1] * (p is points[1])})
    assert points[1] in [row.points[0] for row in details.chosen_rows(table_of(points)).values()]


@pytest.mark.parametrize(
    ("replays", "names"),
    [
        ([{}], ["original", "replay 1"]),
        ([{ESTIMATOR: "omp"}, {}], ["original or changed", "replay 2"]),
    ],
)
def test_no_replay_is_called_the_original(replays, names):
    axis = table_of([point({}, replay=n) for n in range(len(replays) + 1)], replays).axes[-1]
    assert [*map(axis.tick, axis.codes)] == names


def test_too_few_bits_do_not_pass():
    few = point({}, (0,))
    few.result["bits"] = 100
    assert "too few bits" in findings.answer(table_of([few]))[0]


def test_the_map_parts_the_cells_at_the_limit_and_frames_the_best():
    cells = itertools.product([1, 2, 3], [1, 2, 3])
    points = [point({BIAS: b, SWING: s}, [500 if s == 3 else 9 - b - s] * 2) for b, s in cells]
    axes = figures(table_of(points))["ber"].axes[0]
    mesh, _, border = axes.collections
    np.testing.assert_allclose(mesh.get_array()[:, 0], [7e-4, 6e-4, 0.05])
    assert (mesh.norm.vmin, mesh.norm.vmax) == pytest.approx((1e-4, 0.1))
    assert {y for segment in border.get_segments() for _, y in segment} == {1.5}
    assert axes.patches[-1].get_center().tolist() == [2, 1]


def test_replays_are_axes_and_a_result_can_be_x():
    replays = [{ESTIMATOR: e, "plugins.p.noise": n} for e in ("omp", "lmmse") for n in (1, 2)]
    points = [point({}, input_snr_db=30.0)] + [
        point({}, (n, n), replay=n, input_snr_db=20.0 - changes["plugins.p.noise"])
        for n, changes in enumerate(replays, 1)
    ]
    figure = figures(table_of(points, replays), x="input_snr_db")["ber"]
    assert legend_of(figure)[:3] == ["DD-DBL", "OMP", "LMMSE"]
    np.testing.assert_allclose(lines(figure.axes[0], "s")[0], [[19, 1e-4], [18, 2e-4]])
    assert figure.axes[0].get_xlabel() == "Received SNR (dB)"


def test_replays_that_repeat_a_setting_are_never_pooled():
    swept = [point({ESTIMATOR: e}, replay=n) for n in range(3) for e in ("omp", "lmmse")]
    table = table_of(swept, [{}, {ESTIMATOR: "omp"}])
    ends = ["", ", replay 1", ", replayed with OMP"]
    assert [*map(table.name, table.rows)] == [e + end for end in ends for e in ("OMP", "LMMSE")]


def test_single_runs_join_along_a_key_of_their_benches():
    benches = {f"r{d}": testbed.load_bench(BENCH, {"labels.d_m": d}) for d in (2, 1, 3)}
    runs = {name: run([point({})], bench=bench) for name, bench in benches.items()}
    axes = figures(tables.build_table(runs, "labels.d_m"), x="labels.d_m")["ber"].axes[0]
    assert [line[:, 0].tolist() for line in lines(axes, "o")] == [[1, 2, 3]]


def test_overlaid_runs_keep_their_own_curves():
    runs = {n: run([point({SNR_KEY: x + i}) for x in (0, 10)]) for i, n in enumerate("ab")}
    axes = figures(tables.build_table(runs))["ber"].axes[0]
    curves = [line for line in axes.lines if line.get_marker() in "os"]
    assert [line.get_xdata().tolist() for line in curves] == [[0, 10], [1, 11]]
    assert len({to_rgba(line.get_color()) for line in curves}) == 2


def test_one_more_quantity_is_one_line(monkeypatch):
    more = [*quantities.QUANTITIES, Quantity("margin_db", "Margin", "dB")]
    monkeypatch.setattr(tables, "QUANTITIES", more)
    points = [point({"k": k}, margin_db=9.0 + k, raw_ber=6e-4) for k in (1, 2)]
    drawn = figures(table_of(points))
    assert lines(drawn["margin_db"].axes[0], "o")[0].tolist() == [[1, 10], [2, 11]]
    assert "raw_ber" not in drawn


def test_a_code_shows_the_ber_before_decoding_too():
    coded = point({}, (0, 0), raw_ber=0.01)
    coded.frames()["raw_bit_errors"] = np.array([200, 200])
    table = table_of([coded])
    (raw,) = [quantity for quantity in table.quantities() if quantity.key == "raw_ber"]
    assert table.rows[0].get(raw).value == pytest.approx(0.01)


def test_the_strip_is_drawn_only_if_a_frame_was_lost():
    for lost in (0, 1):
        sheet = figures(table_of([point({"k": 1}), point({"k": 2}, lost=lost)])).sheet("ber")
        assert len(sheet.figure.axes) == 1 + lost
        assert [row.get("Frames lost (%)") for row in sheet.rows()] == [
            [None, None],
            [0, pytest.approx(100 / 3)],
        ][lost]


def test_each_scheme_has_a_close_look_at_its_own_best_point():
    cases = [("otfs", 9, 1), ("ofdm", 9, 20), ("pam", 6, 90), ("pam", 9, 30), ("ofdm", 6, 99)]
    points = [point({"frame.scheme": s, SNR_KEY: db}, (n, n)) for s, db, n in cases]
    for each in points:
        each.bench = partial(testbed.load_bench, "sim", each.settings)
    chosen = details.chosen_rows(table_of(points))
    errors = {role: row.points[0].result["bit_errors"] for role, row in chosen.items()}
    assert {role: n for role, n in errors.items() if role.startswith("best")} == {
        "best": 2,
        "best of DCO-OTFS": 2,
        "best of DCO-OFDM": 40,
        "best of PAM": 60,
    }


def test_over_rate_each_scheme_is_shown_at_its_fastest_under_the_limit():
    cases = {"otfs": (0, 1, 9), "ofdm": (0, 9, 90), "pam": (50, 60, 70)}
    points = [
        point({"frame.scheme": scheme, "frame.chip_rate_hz": hz}, (n, n), net_bit_rate=hz)
        for scheme, errors in cases.items()
        for hz, n in zip((1e6, 2e6, 3e6), errors, strict=True)
    ]
    for each in points:
        each.bench = partial(testbed.load_bench, "sim", each.settings)
    chosen = details.chosen_rows(table_of(points))
    rates = [chosen[f"best of {name}"].bit_rate for name in ("DCO-OTFS", "DCO-OFDM", "PAM")]
    assert rates == [3e6, 2e6, 1e6]


def test_the_axis_of_the_ngmi_has_no_tick_above_one():
    table = table_of([point({SNR_KEY: 9}, ngmi=0.97), point({SNR_KEY: 12}, ngmi=1.0)])
    low, high = figures(table).sheet("ngmi").figure.axes[0].get_ylim()
    assert low < 0.97 < 1 < high < 1.01


def test_over_rate_the_best_is_the_fastest_under_the_limit():
    cases = {1e8: ((0, 0), 0), 2e8: ((9, 9), 0), 3e8: ((9, 9), 1), 4e8: ((90, 90), 0)}
    table = table_of(
        [
            point({"frame.chip_rate_hz": hz}, errors, lost=lost, net_bit_rate=3 * hz)
            for hz, (errors, lost) in cases.items()
        ]
    )
    assert details.chosen_rows(table)["best"] is table.rows[1]
    best, lowest = findings.answer(table)[1:3]
    assert best.startswith("Best, as the fastest under the limit: Symbol rate 200 MBd.")
    assert lowest.startswith("Lowest BER: Symbol rate 100 MBd.")
    rows = figures(table).sheet("ber_vs_rate").rows()
    assert [row["Net data rate (Gbit/s)"] for row in rows] == [0.3, 0.6, 0.9, 1.2]
    assert [row["BER"] for row in rows] == [0, 9e-4, 9e-4, 9e-3]
    assert rows[0]["BER, 95% high"] == pytest.approx(3 / (2 * BITS), rel=1e-2)


def test_a_rate_in_gigabits_is_written_out():
    assert findings.answer(table_of([point({}, net_bit_rate=1.2e9)]))[1].endswith("1.2 Gbit/s net.")


def test_the_ber_is_drawn_against_volts_and_distance_whichever_key_moves_them():
    bench = testbed.load_bench(
        EXAMPLES / "four_lamp_room.toml", {"sim.led.1.position_m": [0, 0, 3]}
    )
    points = [
        point({SWING: [a], "sim.photodiode.1.position_m": [x, 0, 0]}, swing_vpp=[50 * a, 150 * a])
        for a, x in itertools.product([0.01, 0.02], [0, 4])
    ]
    drawn = figures(tables.build_table({"a": run(points, bench=bench)}))
    assert {row["Drive voltage (Vpp)"] for row in drawn.sheet("ber_vs_vpp").rows()} == {1, 2}
    assert {row["Link distance (m)"] for row in drawn.sheet("ber_vs_distance").rows()} == {3, 5}
    assert "ber_vs_rate" not in drawn


@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        ({"labels.lens": "none"}, {"labels.lens": "f50", "seed": 1}, ["Lens: none", "Lens: f50"]),
        ({}, {}, ["Run 1", "Run 2"]),
        (
            {"frame.scheme": "pam", "frame.modulation": "16qam"},
            {
                "frame.scheme": "ofdm",
                "frame.modulation": "16qam",
                "frame.subcarrier_bits": [2] * 31,
            },
            ["PAM-4", "Bit-loaded DCO-OFDM"],
        ),
    ],
)
def test_runs_are_named_by_how_they_differ(first, second, names):
    runs = {
        name: run([point({SNR_KEY: x}) for x in (0, 9)], bench=testbed.load_bench(BENCH, keys))
        for name, keys in (("monday", first), ("tuesday", second))
    }
    assert legend_of(figures(tables.build_table(runs))["ber"])[:2] == names


def test_a_maps_csv_holds_its_cells():
    points = [point({BIAS: b, SWING: s}, [b * s] * 2) for b in (1, 2, 3) for s in (4, 5, 6)]
    rows = figures(table_of(points)).sheet("ber").rows()
    assert len(rows) == 9
    for row in rows:
        product = row["Bias current (A)"] * row["Peak modulation current (A)"]
        assert row["BER"] == pytest.approx(product / BITS)


def test_a_large_number_is_written_as_in_print():
    figure = figures(table_of([point({"k": k}) for k in (1e8, 2e8)]))["ber"]
    assert figure.axes[0].xaxis.get_offset_text().get_text() == "\xd710$^{8}$"
