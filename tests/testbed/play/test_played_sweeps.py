"""Sweeps of a lab's own waveform, and the aligned pairs of any run folder."""

import runpy
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.special import erfc

import testbed
from testbed.report.look import Look
from testbed.report.write import make_report
from tests.exact_path import hard_waveform, peak_lags
from tests.links import ON_OUTSIDE_PATHS
from tests.paths import EXAMPLES, ROOT
from tests.virtual_benches import SMALL, one_led

OOK = hard_waveform("ook", 16_000)
score = runpy.run_path(str(EXAMPLES / "own_scorer.py"))["score"]


def test_a_scorers_ber_follows_the_closed_form_into_rows_and_report(tmp_path):
    flat = {"sim.echo_share": 0, "sim.led_bandwidth_hz": 1e12, "sim.coupling_hz": 0}
    bench = testbed.load_bench("sim", flat | {"sweep.repeats": 2})
    options = {"play": OOK, "rate_hz": 1e7, "scorer": score, "vary": {"sim.snr_db": [-7, -4]}}
    run = testbed.sweep(bench, tmp_path, **options)
    for row in run.rows():
        expected = erfc(np.sqrt(8 * 10 ** (row["sim.snr_db"] / 10) / 2)) / 2
        assert row["scores.ber"] == pytest.approx(expected, abs=4 * np.sqrt(expected / 2000))
    assert len({row["scores.q_db"] for row in run.rows()}) == 4
    assert score(run.points[0].aligned_pairs()[0]) == pytest.approx(run.points[0].result["scores"])

    report = make_report([tmp_path], x=None, kind=None, out=None, look=Look())
    assert report.summary[0].startswith("BER: from ")
    assert {"scores.ber.pdf", "scores.q_db.pdf", "sndr_db.pdf"} <= {p.name for p in report.figures}
    assert (
        "frame" not in report.page.read_text("utf-8").partition('id="set-up"')[0].split("<main>")[1]
    )

    assert testbed.sweep(bench, tmp_path, **options).rows() == run.rows()
    with pytest.raises(testbed.InputError, match=r"play\.waveform_file"):
        testbed.sweep(bench, tmp_path, **options | {"play": -OOK})
    with pytest.raises(testbed.InputError, match="no frames to decode"):
        testbed.replay(tmp_path)


@ON_OUTSIDE_PATHS
def test_the_command_on_virtual_instruments(cli):
    shutil.copy(EXAMPLES / "own_scorer.py", ".")
    np.save("ook.npy", 0.7 * OOK)
    words = ["sweep", "virtual", "--play", "ook.npy", "--rate", "20MHz", "--out", "run"]
    words += ["--scorer", "own_scorer:score", "--vary", "drive.swing_a=0.005,0.01"]
    assert "peak_current_a" in cli(*words[:-1], "drive.swing_a=0.01,0.1").stderr
    assert not Path("run").exists()
    weak, strong = cli(*words, "--json").json["points"]
    assert strong["sndr_db"] - weak["sndr_db"] == pytest.approx(6, abs=0.7)
    assert "q_db" in cli(*words).stdout

    Path("ook.npy").unlink()
    cli("export", "run", "--out", "run.mat", "--waveforms")
    found = loadmat("run.mat", simplify_cells=True)
    assert found["rows"]["scores_q_db"][1] == strong["scores"]["q_db"]
    pair = found["points"][1]["pairs"]
    assert np.abs(peak_lags(pair["sent"], pair["received"])).max() < 0.1


@pytest.mark.parametrize(
    ("scorer", "words"),
    [(lambda pair: 1 / 0, "ZeroDivisionError"), (lambda pair: pair.sent, "must return a real")],
)
def test_a_faulty_scorer_fails_its_point_and_keeps_the_capture(tmp_path, scorer, words):
    options = {"play": OOK[:999], "rate_hz": 1e7, "scorer": scorer, "vary": {"seed": [1]}}
    (point,) = testbed.sweep("sim", tmp_path, **options).points
    assert words in point.error
    assert point.aligned_pairs()[0].received.shape == (1, 999)


def test_a_scores_name_stays_text(tmp_path):
    def odd(pair):
        return {"../<b>$x^$": np.float32(pair.sndr_db), "none": np.nan}

    options = {"play": OOK[:999], "rate_hz": 1e7, "scorer": odd, "ask": lambda _: None}
    run = testbed.sweep("sim", tmp_path, manual={"distance_m": [1, 2]}, **options)
    assert "no finite none" in run.rows()[0]["warnings"]
    assert "../&lt;b&gt;$x^$" in testbed.write_report(tmp_path).read_text("utf-8")
    assert (tmp_path / "figures" / "scores.____b__x__.pdf").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"play": OOK, "rate_hz": 1e7, "vary": {"frame.modulation": ["qpsk"]}}, "changes nothing"),
        ({"scorer": score, "vary": {"seed": [1]}}, "no waveform"),
    ],
)
def test_sweeps_that_would_mislead_are_refused(tmp_path, options, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.sweep("sim", tmp_path / "run", **options)


def test_the_released_folder_gives_its_pairs():
    point = testbed.open_run(ROOT / "tests" / "stored" / "run-v1").points[1]
    (pair,), (sent,) = point.aligned_pairs(), point.sent_waveforms()
    assert np.array_equal(pair.sent, sent.samples)
    # The SNR is that of a chip, and there are four samples in one.
    assert pair.sndr_db == pytest.approx(point.settings["sim.snr_db"] - 6, abs=1)


@pytest.mark.sampled(every=5)
@pytest.mark.parametrize("scheme", ["otfs", "ofdm", "pam", "dft-s-ofdm", "aco-ofdm"])
def test_each_schemes_frames_are_rebuilt(tmp_path, scheme):
    change = {"frame.scheme": scheme, "frame.modulation": "4pam" if scheme == "pam" else "qpsk"}
    bench = one_led("tee, cc", **change, **{"sim.clock_ppm": 200, "sim.snr_db": 30})
    testbed.run(bench, out=tmp_path)
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as database, database:
        database.execute("UPDATE captures SET readback = json_remove(readback, '$.played_rate_hz')")
    (pair,) = testbed.open_run(tmp_path).points[0].aligned_pairs()
    assert (pair.sndr_db > 20, pair.warnings) == (True, ())
    assert pair.clock_ppm == pytest.approx(200, abs=10)
    assert not list(tmp_path.rglob("sent-*"))


def test_a_plug_in_schemes_waveform_is_kept(cli, monkeypatch):
    shutil.copy(EXAMPLES / "own_scheme.py", "kept_scheme.py")
    one_link = {"frame.n_leds": 1, "frame.n_photodiodes": 1, "frame.modulation": "qpsk"}
    bench = testbed.load_bench("sim", SMALL | one_link | {"frame.scheme": "kept_scheme:Cap"})
    testbed.run(bench, out="run")
    monkeypatch.setattr("importlib.import_module", pytest.fail)
    point = testbed.open_run("run").points[0]
    (pair,) = point.aligned_pairs()
    monkeypatch.undo()
    assert np.abs(peak_lags(pair.sent[0], pair.received[0], 1)).max() < 0.1
    next(point._folder.rglob("sent-*-meta")).unlink()
    with pytest.raises(testbed.InputError, match="cannot rebuild"):
        point.sent_waveforms()


def test_export_leaves_out_a_pair_that_cannot_be_rebuilt(tmp_path):
    h5py = pytest.importorskip("h5py")
    shutil.copytree(ROOT / "tests" / "stored" / "run-v1", tmp_path / "run")
    name = testbed.open_run(tmp_path / "run").points[0].name
    with closing(sqlite3.connect(tmp_path / "run" / "run.sqlite")) as database, database:
        database.execute("UPDATE captures SET n_clipped = 0 WHERE point = ?", [name])
    done = testbed.export(tmp_path / "run", tmp_path / "run.h5", waveforms=True)
    assert "cannot be rebuilt" in done["warnings"][0]
    with h5py.File(tmp_path / "run.h5") as file:
        assert ["pairs" in point for point in file["points"].values()] == [
            False,
            True,
            False,
            False,
        ]
        assert file["points/1/pairs/0/received"].shape == file["points/1/pairs/0/sent"].shape
