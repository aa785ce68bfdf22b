"""A comparison of schemes says what is held equal, and shows whichever wins."""

import pytest

import testbed
from testbed.report.comparison import SchemeComparison
from testbed.report.table import build_table
from tests.links import set_options

SMALL = {"frame.n_leds": 1, "frame.n_photodiodes": 1, "frame.n_doppler": 24, "frames": 4}
ON_SMALL = set_options(SMALL)


def compared(folder, keys, vary):
    run = testbed.sweep(testbed.load_bench("sim", SMALL | keys), folder, vary=vary)
    return SchemeComparison(build_table({"run": run}))


@pytest.mark.parametrize(
    ("keys", "winner"),
    [
        (
            {"sim.led_bandwidth_hz": 1e6, "sim.snr_db": 13, "waveform.bias_db": 12, "frames": 8},
            "OTFS",
        ),
        ({"sim.snr_db": 9, "frame.pilot_power": 0.45}, "PAM"),
    ],
)
def test_the_winner_is_the_scheme_with_fewer_errors(tmp_path, keys, winner):
    rival = {"OTFS": "ofdm", "PAM": "pam"}[winner]
    comparison = compared(
        tmp_path, keys | {"frame.modulation": "qpsk"}, {"frame.scheme": ["otfs", rival]}
    )
    held, outcome, noise = comparison.summary()
    assert "equal net rate, bandwidth, mean light and limit on the peak drive" in held
    assert outcome == f"Of 1 comparison: {winner} wins 1."
    assert "electrical SNR" in noise
    assert [line[-1] for line in comparison.lines()] == ["wins", ""]


def test_a_scheme_meets_only_rivals_of_its_own_rate(tmp_path):
    keys = {"waveform.unipolar_hold": "peak", "drive.bias_a": 0.05, "drive.swing_a": 0.05}
    vary = {"frame.scheme": ["ofdm", "aco-ofdm"], "frame.modulation": ["bpsk", "qpsk"]}
    comparison = compared(tmp_path, keys | {"frames": 2}, vary)
    assert comparison.summary()[0].endswith("Not equal: mean light.")
    assert comparison.summary()[1].startswith("No scheme wins in 1 comparison")
    by_name = {line[1]: line for line in comparison.lines()}
    assert {name: line[-1] for name, line in by_name.items()} == {
        "BPSK ACO-OFDM": "alone",
        "QPSK ACO-OFDM": "tie",
        "BPSK DCO-OFDM": "tie",
        "QPSK DCO-OFDM": "alone",
    }
    # A half Gaussian's mean is 0.39 of its RMS here, and the upper clip lies 2 RMS above that.
    mean_ma = float(by_name["QPSK ACO-OFDM"][4].removesuffix(" mA"))
    assert mean_ma == pytest.approx(100 * 0.396 / 2.4, abs=0.3)
    assert by_name["BPSK DCO-OFDM"][4:6] == ["50 mA", "100 mA"]


def test_half_the_rate_is_not_compared_and_idle_light_is_named(cli):
    swept = cli(
        "sweep", *ON_SMALL, "--workers=1", "--vary", "frame.scheme=otfs,aco-ofdm", "--out", "a"
    )
    assert "wins" not in swept.stdout
    assert "for want of another scheme at its net rate" in swept.stdout
    assert "ACO-OFDM never reaches the lower clip" in swept.stdout


def test_a_scheme_left_out_is_told_the_rate_to_meet_and_a_fault_is_said_once(cli):
    grid = ["--vary", "frame.scheme=otfs,ofdm,aco-ofdm", "--vary", "sim.snr_db=-30,-20,20"]
    said = cli("sweep", *ON_SMALL, "--workers=1", "--frames=1", *grid, "--out", "a").stdout
    mbit = testbed.load_bench("sim", SMALL).frame.net_bit_rate / 1e6
    assert f"The others meet at {mbit:.3g} Mbit/s" in said
    assert said.count("No frame was found") == said.count("At 6 point(s): No frame") == 1


def test_two_runs_of_different_schemes_meet_in_one_report(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.report.write.chosen_rows", lambda _: {})  # Each takes seconds.
    for scheme in "otfs", "dft-s-ofdm":
        keys = SMALL | {"frame.scheme": scheme, "frames": 1}
        testbed.run(testbed.load_bench("sim", keys), out=tmp_path / scheme)
    page = testbed.write_report(tmp_path / "otfs", tmp_path / "dft-s-ofdm").read_text("utf-8")
    assert "Schemes are compared at equal net rate" in page
    assert "<td>tie</td>" in page
