"""The field's figures against what was sent, and a user's style, labels and curves on them."""

import csv
import io
import re
import shutil
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

import testbed
from testbed.jobs.paper.setups import OperatingPoint
from testbed.phy.emulator import emulator_for
from testbed.report.chart import drawn
from testbed.report.look import Look
from testbed.report.paper_figures import panel_chart
from testbed.report.style import settings_for

STORED = Path(__file__).parents[2] / "stored"
ONE = {"frames": 1, "frame.n_leds": 1, "frame.n_photodiodes": 1, "sim.snr_db": 35}
BITS, POWERS_DB = [6] * 10 + [4] * 10 + [2] * 9 + [0] * 2, [3] * 10 + [0] * 21


def stored(folder, keys):
    testbed.run(testbed.load_bench("sim", ONE | keys), out=folder)
    return testbed.open_run(folder)


@pytest.fixture
def numbers(tmp_path):
    """A figure's CSV, as columns."""

    def read(source, what, **options):
        testbed.plot(source, tmp_path / "numbers.csv", what=what, **options)
        with (tmp_path / "numbers.csv").open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        return {
            key: np.array([row[key] or "nan" for row in rows], str if key == "curve" else float)
            for key in rows[0]
        }

    return read


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    keys = {"frame.scheme": "ofdm", "frame.modulation": "16qam", "waveform.bias_db": 13}
    keys |= {"frame.subcarrier_bits": BITS, "frame.subcarrier_power_db": POWERS_DB}
    return stored(tmp_path_factory.mktemp("loaded"), keys)


def texts(figure):
    return {text.get_text() for text in figure.findobj(mpl.text.Text)}


def test_loaded_ofdm_has_a_constellation_for_each_order(loaded):
    figure = testbed.plot(loaded, what="constellation")
    assert [axes.get_title() for axes in figure.axes] == ["QPSK", "16-QAM", "64-QAM"]
    assert "Bit-loaded DCO-OFDM" in texts(figure)
    for axes, n_points in zip(figure.axes, (4, 16, 64), strict=True):
        dots, marks = (line.get_xydata() @ (1, 1j) for line in axes.lines)
        assert len(marks) == n_points
        assert np.abs(dots[:, None] - marks).min(axis=1).mean() < 0.05


def test_each_subcarrier_has_its_bits_power_and_snr(loaded, numbers):
    table = numbers(loaded.points[0], "subcarriers")
    has_bits = np.isfinite(table["Bits per symbol"])
    assert table["Bits per symbol"][has_bits].tolist() == BITS
    assert table["Subcarrier frequency (MHz)"][has_bits] == pytest.approx(0.24 * np.arange(1, 32))
    assert np.diff(table["Power (dB)"][has_bits])[9] == pytest.approx(-3, abs=1e-4)
    assert len(has_bits) == 31
    assert np.isfinite(table["SNR (dB)"]).tolist() == [bits > 0 for bits in BITS]


def test_the_ccdf_is_near_that_of_gaussian_blocks(loaded, numbers):
    """Rice's count of crossings, for 80 samples of a band that ends at 29/64 of their rate."""
    table = numbers(loaded, "papr_ccdf")
    crossings = (
        2 * 64 * 29 / 64 / np.sqrt(3) * np.exp(-(10 ** (table["PAPR threshold (dB)"] / 10)) / 2)
    )
    middle = (table["CCDF"] > 0.02) & (table["CCDF"] < 0.5)
    assert table["CCDF"][middle] == pytest.approx(1 - np.exp(-crossings[middle]), rel=0.4)
    at_one_percent = np.interp(2, -np.log10(table["CCDF"]), table["PAPR threshold (dB)"])
    assert at_one_percent == pytest.approx(loaded.points[0].result["papr_db"], abs=0.1)


def test_the_eye_is_open_at_the_levels(numbers):
    keys = {"frame.scheme": "pam", "frame.modulation": "4pam", "frame.n_doppler": 16}
    table = numbers(testbed.run(testbed.load_bench("sim", ONE | keys)), "eye")
    centre = table["Normalised amplitude"][table["Time (symbol periods)"] == 0] * np.sqrt(5)
    assert set(np.round(centre)) == {-3, -1, 1, 3}
    assert np.std(centre - np.round(centre)) < 0.1


def test_the_tracked_paths_are_the_emulators(tmp_path, numbers):
    run = stored(
        tmp_path / "run", {"frames": 2, "emulator.channel": "moving", "emulator.n_paths": 3}
    )
    frame, table = run.bench.frame, numbers(run, "delay_doppler")
    truth = emulator_for(run.bench.emulator, frame).paths(0)
    shifts_khz = truth.cycles[0] * frame.chip_rate_hz / frame.frame_chips / 1e3
    marked = table["curve"] == "Tracked paths"
    taps = np.round(table["Delay (ns)"] * frame.chip_rate_hz / 1e9)
    power_db, found_khz = table["Normalised power (dB)"], table["Doppler shift (kHz)"]
    fastest = shifts_khz.argmax()
    for rows, slack_khz in ((marked, 0.4), (~marked, 1.6)):
        own = rows & (taps == fastest)
        peak_khz = abs(found_khz[own][power_db[own].argmax()])
        assert peak_khz == pytest.approx(shifts_khz[fastest], abs=slack_khz)


def test_the_l_i_curve_is_the_calibrations(numbers):
    found = testbed.Calibration.load(STORED / "calibration-v2.json")
    table, liv = numbers(found, "light_current"), found.leds[0].liv
    own = table["curve"] == "LED 1"
    assert table["Forward current (mA)"][own] == pytest.approx(1e3 * np.array(liv.current_a))
    light = table[list(table)[2]][own]
    assert light / light[-1] == pytest.approx(np.divide(liv.light, liv.light[-1]), rel=1e-5)


def test_a_folder_of_the_first_release_gives_the_new_figures(tmp_path, numbers):
    run = testbed.open_run(shutil.copytree(STORED / "run-v1", tmp_path / "run"))
    assert numbers(run, "papr_ccdf")["CCDF"].min() < 0.01
    assert numbers(run, "delay_doppler")["Normalised power (dB)"].max() == 0


def test_a_style_and_labels_reach_the_figure_and_nothing_else(loaded, tmp_path):
    (style := tmp_path / "mine.mplstyle").write_text(
        "figure.figsize: 5, 2\ntext.usetex: True\naxes.prop_cycle: cycler(color=['r'])\n"
    )
    before, words = (
        mpl.rcParams.find_all("^(font|axes|text)"),
        ["$\\frac$ \\input{x}", "_mine $a$", "<b>10⁻³$"],
    )
    labels = {"x": words[0], "Bit-loaded DCO-OFDM": words[1], "title": words[2], "CCDF": "Pr"}
    figure = testbed.plot(loaded, what="papr_ccdf", style=["ggplot", style], labels=labels)
    figure.savefig(svg := io.StringIO(), format="svg")
    assert all(f">{word}<" in svg.getvalue() for word in [*words[:2], "&lt;b&gt;10⁻³$", "Pr"])
    assert (figure.get_figwidth(), figure.axes[0].lines[0].get_color()) == (5, "r")
    assert mpl.colors.same_color(figure.axes[0].get_facecolor(), "#E5E5E5")
    assert mpl.rcParams.find_all("^(font|axes|text)") == before


def test_a_label_reaches_a_colour_bar_on_the_users_own_axes(loaded):
    axes, labels = Figure().subplots(), {"Normalised power": "Power"}
    assert "Power (dB)" in texts(testbed.plot(loaded, what="delay_doppler", ax=axes, labels=labels))


def test_a_long_impulse_response_has_a_unit_that_suits_it():
    bench = testbed.load_bench("sim", ONE | {"sim.echo_delay_s": 5e-6})
    (axes,) = testbed.plot(bench, what="impulse_response").axes
    assert axes.get_xlabel() == "Delay (µs)"
    assert re.fullmatch(r"Relative gain in each \d+ ns", axes.get_ylabel())


def test_the_papers_legend_names_a_plug_in_without_its_module():
    point = OperatingPoint(snr_db=10).resolved() | {"trials": 1}
    point |= {"ser": 0.1, "ser_low": 0.05, "ser_high": 0.2}
    rows = [point | {"estimator": name} for name in ("lab.mine:fit", "a:ls", "b:ls")]
    assert {"fit", "a:ls", "b:ls"} <= texts(drawn(panel_chart("1b", rows), Look()).figure)


def test_an_own_curve_joins_in_the_figures_units(loaded, tmp_path, numbers):
    (path := tmp_path / "theirs.csv").write_text(
        "f [kHz];=VNA (dB);Fit (RC)\n500;-1;0\n9000;-30;-2\n"
    )
    table = numbers(loaded, "channel", curves=path)
    assert table["curve"][-4:].tolist() == ["'=VNA"] * 2 + ["Fit (RC)"] * 2
    assert table["Frequency (MHz)"][-2:].tolist() == [0.5, 9]
    axes = Figure().subplots()
    testbed.plot(loaded, what="channel", curves=[path], ax=axes)
    assert axes.get_xlim()[1] > 9
    assert axes.get_ylim()[0] < -30


def test_an_own_curve_keeps_clear_of_a_log_axis_end(loaded, tmp_path):
    (path := tmp_path / "theirs.csv").write_text("PAPR (dB),Theory\n8,0.1\n12,1e-4\n")
    low, high = testbed.plot(loaded, what="papr_ccdf", curves=path).axes[0].get_ylim()
    assert np.log(1e-4 / low) / np.log(high / low) > 0.02  # Half a marker.


@pytest.mark.parametrize(
    ("content", "what", "message"),
    [
        ("t (ms),a\n1,2\n3,4\n", "channel", "does not fit the axis"),
        ("F (KHZ),a\n1,2\n3,4\n", "channel", "unit of .* is not known"),
        ("a\n1\n2\n", "channel", "no table of curves"),
        ("curve,x,y\nA,1,2\nA,3,4\n", "channel", "no table of curves"),
        ("x,a,b\n1,2,3\n2,3,4\n3,4,\n", "channel", "empty cell"),
        ("x,y\n1,2\n3,4\n", "ber", "not numbers"),
    ],
)
def test_a_curve_that_would_mislead_is_refused(loaded, tmp_path, content, what, message):
    (path := tmp_path / "theirs.csv").write_text(content)
    with pytest.raises(testbed.InputError, match=message):
        testbed.plot(loaded, what=what, curves=path)


def test_the_command_takes_them_all(loaded, cli, monkeypatch):
    monkeypatch.setattr("testbed.report.write.overview", lambda *_: ([], []))
    monkeypatch.setattr("testbed.report.write.chosen_rows", lambda _: {})
    Path("sheet.csv").write_text("I (A),Data sheet\n0.01,1\n0.02,2\n")
    words = ["report", loaded.folder, "--out=o", "--calibration", STORED / "calibration-v2.json"]
    assert "light_current, frequency" in cli(*words, "--curve", "sheet.csv").stderr
    words += ["--curve=light_current=sheet.csv", "--label=light_current.x=I=i", "--label=Bre=a"]
    done = cli(*words, "--style=grayscale", "--json")
    assert ["Bre" in warning for warning in done.json["warnings"]] == [True]
    lines = Path(done.json["tables"][0]).read_text("utf-8").splitlines()
    assert (lines[0][:10], lines[-1]) == ("curve,I=i,", "Data sheet,20.0,2.0,")


def test_a_folders_label_names_its_curve_and_no_other_word(loaded, tmp_path):
    other = testbed.open_run(shutil.copytree(loaded.folder, tmp_path / "loaded"))
    figure = testbed.plot([loaded, other], labels={"loaded": "Blue"})
    assert {"Run 1", "Blue", "Bit-loaded DCO-OFDM"} <= texts(figure)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_style_is_read_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "own.mplstyle").write_text("font.size: 11  # Größe\n", encoding=encoding)
    assert settings_for(tmp_path / "own.mplstyle")["font.size"] == 11


def test_a_fast_scope_still_resolves_the_band():
    bench = testbed.load_bench("sim", ONE | {"frame.n_doppler": 32, "sim.sample_rate_hz": 1.5e9})
    mhz, density_db = testbed.plot(testbed.run(bench), what="spectrum").axes[0].lines[0].get_data()
    edge = bench.frame.bandwidth_hz / 1e6
    assert np.count_nonzero(mhz < edge) > 40
    assert density_db[mhz < 0.6 * edge].min() > density_db[mhz > 1.05 * edge].max() + 10


def test_an_ser_without_errors_is_drawn_as_its_bound(tmp_path):
    bench = testbed.load_bench("sim", ONE | {"frame.modulation": "16qam", "frame.n_doppler": 16})
    run = testbed.sweep(bench, tmp_path / "run", vary={"sim.snr_db": [10, 35]}, frames=2, workers=1)
    testbed.plot(run, tmp_path / "ser.csv", what="ser")
    noisy, clean = csv.DictReader((tmp_path / "ser.csv").read_text(encoding="utf-8").splitlines())
    assert float(noisy["SER"]) > float(clean["SER"]) == 0
    n_symbols = run.points[1].symbols().size
    assert float(clean["SER, 95% high"]) == pytest.approx(3 / n_symbols, rel=0.01)


def test_a_result_has_no_delay_doppler_map_and_says_how_to_get_one():
    result = testbed.run(testbed.load_bench("sim", {"frame.n_doppler": 16}), frames=1)
    with pytest.raises(testbed.InputError, match="Give run out="):
        testbed.plot(result, what="delay_doppler")
