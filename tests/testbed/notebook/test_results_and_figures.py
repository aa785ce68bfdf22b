"""What a cell does with a result: its arrays, its figures and its few lines of text."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import testbed

SMALL = {"frame.n_doppler": 16, "frame.modulation": "qpsk", "sim.snr_db": 9}
BENCH = testbed.load_bench("sim", SMALL)


@pytest.fixture(scope="module")
def result():
    return testbed.run(BENCH, frames=5)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    vary = {"sim.snr_db": [2, 6], "receiver.estimator": ["omp", "dd-pbl"]}
    return testbed.sweep(BENCH, tmp_path_factory.mktemp("run") / "snr", vary=vary, frames=1)


@pytest.mark.parametrize("keys", [{}, {"frame.scheme": "ofdm", "frame.code": "1/2"}])
@pytest.mark.sampled(every=2)
def test_a_result_has_a_stored_points_arrays(keys, tmp_path):
    bench = testbed.load_bench(BENCH, keys)
    testbed.run(bench, frames=3, out=tmp_path / "run")
    (point,) = testbed.open_run(tmp_path / "run").points
    for result in (testbed.run(bench, frames=3), testbed.receive(bench, *point.captures())):
        np.testing.assert_equal(result.frames(), point.frames())
        for name in ("symbols", "sent_symbols", "gains"):
            for frames in (slice(None), slice(-1, 0, -1)):
                ours, theirs = (getattr(each, name)(frames) for each in (result, point))
                np.testing.assert_allclose(ours, theirs, atol=1e-5, strict=True)


def test_the_symbols_give_the_results_errors(result):
    found, sent = result.symbols(), result.sent_symbols()
    wrong = np.sum(found.view(np.float32) * sent.view(np.float32) < 0)
    assert wrong == result.bit_errors == result.frames()["bit_errors"].sum() > 0


def test_past_the_limit_no_part_passes_for_the_whole(result, monkeypatch):
    two_frames = result.symbols(slice(2)).nbytes + result.gains(slice(2)).nbytes
    monkeypatch.setattr("testbed.link.score.KEPT_BYTES", two_frames)
    long = testbed.run(BENCH, frames=5)
    assert len(long.frames()["snr_db"]) == 5
    for name in ("symbols", "sent_symbols", "gains"):
        np.testing.assert_equal(getattr(long, name)(slice(2)), getattr(result, name)()[:2])
        for frames in (slice(None), slice(3), slice(None, None, -1)):
            with pytest.raises(testbed.InputError, match=r"first 2 of 5 frames.*slice\(2\)"):
                getattr(long, name)(frames)
        np.testing.assert_equal(getattr(long, name)(1), getattr(result, name)()[1])


def test_without_a_frame_the_arrays_are_empty_and_the_text_says_why():
    result = testbed.receive(
        BENCH, testbed.Capture(samples=np.zeros((2, 9000)), sample_rate_hz=6e7)
    )
    assert result.symbols().shape == result.sent_symbols().shape == (0, 0, 0)
    assert result.gains().shape == (0,) * 5
    assert "No frame was found" in repr(result)
    assert testbed.plot(result, what="channel").axes[0].texts[0].get_text() == "no frame"


def test_a_files_symbols_have_no_truth(tmp_path):
    (tmp_path / "sent").write_bytes(b"light")
    testbed.transmit("sim", tmp_path / "tx.wav", send=tmp_path / "sent")
    result = testbed.receive("sim", tmp_path / "tx.wav")
    assert len(result.symbols()) == len(result.frames()["number"]) == result.frames_found == 1
    assert repr(result).startswith("<FileResult: 1 of 1 frames")
    with pytest.raises(testbed.InputError, match="carry a file"):
        result.sent_symbols()


def test_a_plot_without_a_path_is_a_figure(result):
    figure = testbed.plot(result)
    assert isinstance(figure, Figure)
    assert len(figure.axes) == 3
    assert figure.canvas.manager is None  # pyplot does not hold it.


def test_a_part_goes_on_the_users_axes(result):
    figure = Figure()
    ours, other = figure.subfigures(1, 2)[0].subplots(2)
    assert testbed.plot(result, what="constellation", ax=ours) is figure
    np.testing.assert_allclose(
        ours.lines[1].get_xdata(), result.symbols()[:, 1].real.ravel(), atol=1e-6
    )
    assert not other.lines


def test_pam_gets_a_histogram():
    keys = {"frame.scheme": "pam", "frame.modulation": "4pam", "sim.snr_db": 30}
    result = testbed.run(testbed.load_bench(BENCH, keys), frames=1)
    counts, edges, _ = testbed.plot(result, what="constellation").axes[0].patches[0].get_data()
    assert counts.sum() == result.symbols().shape[2]
    assert not counts[np.abs(edges[1:]) < 0.2].any()


@pytest.mark.parametrize("key", ["ber", "snr_db"])
@pytest.mark.sampled(every=2)
def test_a_runs_curves_hold_its_figures(key, stored, tmp_path):
    figure = testbed.plot(stored, tmp_path / "curve.pdf", what=key)
    drawn = [list(line.get_ydata()) for line in figure.axes[0].lines]
    rows = [row for row in stored.rows() if row["receiver.estimator"] == "omp"]
    assert pytest.approx([row[key] for row in rows]) in drawn
    assert (tmp_path / "curve.pdf").read_bytes().startswith(b"%PDF")


def test_a_plot_that_cannot_be_drawn_says_so(result, stored):
    axes = Figure().subplots()
    for arguments, options, message in [
        ([result], {"what": "pie"}, "constellation, eye, channel"),
        ([result], {"ax": axes}, "Give what="),
        ([result, axes], {}, "as ax="),
        ([result], {"what": "channel", "ax": [axes]}, "one Matplotlib Axes"),
        ([result], {"x": "seed"}, "stored run"),
        ([stored], {"what": "nmse_db"}, "one of: .*snr_db"),
        ([stored], {"ax": axes, "style": "ggplot"}, "keep their style"),
        ([stored.bench.frame], {}, "not this FrameSettings"),
        ([stored.bench], {"what": "power_map"}, "impulse_response, frequency_response"),
        ([stored.folder], {}, "give testbed.open_run"),
        ([__file__], {"what": "1a"}, "not as `paper` wrote it"),
    ]:
        with pytest.raises(testbed.InputError, match=message):
            testbed.plot(*arguments, **options)


def test_a_cell_shows_a_few_lines(result, stored):
    assert repr(result).startswith(f"<Result: 5 of 5 frames, BER {result.ber:.3g} (")
    assert repr(BENCH).splitlines() == [
        "<Bench: sim",
        "  [frame] modulation = 'qpsk', n_doppler = 16",
        "  [sim] snr_db = 9.0>",
    ]
    assert ": 4 point(s)\n  sim.snr_db: [2" in repr(stored)
    assert "receiver.estimator = 'omp'" in repr(stored.points[0])
    assert len(repr(stored.points[0])) < 120
