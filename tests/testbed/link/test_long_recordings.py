"""What the first frames teach the later ones, and pieces that are decoded in other processes."""

import os
import signal as signals

import numpy as np
import psutil
import pytest
from scipy import signal

import testbed
from testbed.bench.assemble import build_receiver
from testbed.link import workers
from testbed.link.decode import Decoding
from testbed.phy.receiver import baseline, stream
from testbed.phy.receiver.distortion import DistortionCanceller
from testbed.phy.receiver.led_memory import LedMemory
from testbed.phy.receiver.pipeline import Learnt
from testbed.phy.receiver.removers import Coupling
from testbed.phy.receiver.segments import find_frames
from tests.links import RATE_HZ, played, sample_of_frame, with_noise

BENCH = testbed.load_bench("audio", {"frames": 45, "waveform.lead_in_s": 0.05})


@pytest.fixture(autouse=True)
def _short_pieces(monkeypatch):
    monkeypatch.setattr(stream, "_PIECE_CHIPS", 16 * BENCH.frame.frame_chips)


def through(square=0.1, corner_hz=30, rms=1e-3):
    sent = played(BENCH)
    fine = signal.resample_poly(sent, 4, 1, axis=1, window=("kaiser", 12))
    bend = signal.resample_poly(fine**2, 1, 4, axis=1, window=("kaiser", 12))
    high_pass = signal.butter(1, corner_hz, "high", fs=RATE_HZ)
    return with_noise(signal.lfilter(*high_pass, sent - square * bend), rms)


def captured(samples):
    return testbed.Capture(samples=samples, sample_rate_hz=RATE_HZ)


def calls_of(monkeypatch, owner, name):
    calls, own = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(1) or own(*given))
    return calls


def test_a_path_that_stands_is_fitted_in_few_frames_and_loses_nothing_by_it(monkeypatch):
    couplings = calls_of(monkeypatch, baseline, "_uncoupled")
    curves = calls_of(monkeypatch, DistortionCanceller, "_fit")
    carried = testbed.receive(BENCH, captured(through()))
    assert len(couplings) <= 2
    assert len(curves) < 15
    monkeypatch.setattr("testbed.phy.receiver.removers._AS_BEFORE", 1)
    monkeypatch.setattr("testbed.phy.receiver.led_memory._ENOUGH_VALUES", np.inf)
    assert carried.snr_db > testbed.receive(BENCH, captured(through())).snr_db - 0.1


@pytest.mark.parametrize("change", [{"square": -0.1}, {"square": 0}, {"corner_hz": 120}])
def test_a_path_that_changes_is_fitted_again(change):
    at, after = sample_of_frame(BENCH, 12), through(**change)
    changed = testbed.receive(BENCH, captured(np.hstack([through()[:, :at], after[:, at:]])))
    always = testbed.receive(BENCH, captured(after))
    late, wanted = (np.mean(each.frames()["snr_db"][30:]) for each in (changed, always))
    assert late > wanted - 0.2


def test_noisy_first_frames_do_not_limit_the_clean_ones_behind_them():
    clean = through(rms=1e-4)[:, : sample_of_frame(BENCH, 14.5)]
    spoilt, end = clean.copy(), sample_of_frame(BENCH, 6)
    spoilt[:, :end] = with_noise(clean[:, :end], 0.01, seed=1)
    got, wanted = (
        np.mean(testbed.receive(BENCH, captured(each)).frames()["snr_db"][7:])
        for each in (spoilt, clean)
    )
    assert got > wanted - 2


def test_a_coupling_that_no_longer_holds_does_not_move_the_window():
    samples = through(corner_hz=120)[:, sample_of_frame(BENCH, 27.5) :]
    (segment,) = find_frames(samples, RATE_HZ / BENCH.frame.chip_rate_hz, BENCH.frame).segments
    fresh, misled = (
        build_receiver(BENCH).clean(segment, Learnt(LedMemory(True), (0,), couplings))
        for couplings in ([], [Coupling(np.array([1.0, 0, 0, 0]), left=0.01)])
    )
    assert misled.first_tap == fresh.first_tap


def test_workers_change_no_result_even_if_one_dies(monkeypatch, caplog):
    capture, receiver = captured(through()), build_receiver(BENCH)
    alone = [frame.soft_bits for frame in Decoding(capture, receiver).frames()]
    with workers.SegmentWorkers(receiver, 2, 0) as pool:
        ((executor, (ready, _)),) = pool._queues.items()
        ready.result()
        here = calls_of(monkeypatch, receiver, "clean")
        shared = [frame.soft_bits for frame in Decoding(capture, receiver, workers=pool).frames()]
        assert len(here) < 3
        worker = executor.submit(os.getpid).result()
        frames = Decoding(capture, receiver, workers=pool).frames()
        psutil.Process(worker).suspend()
        submit = pool.submit
        monkeypatch.setattr(pool, "submit", lambda task: (submit(task), kill(worker))[0])
        bereft = [frame.soft_bits for frame in frames]
    np.testing.assert_array_equal(shared, alone)
    np.testing.assert_array_equal(bereft, alone)
    assert "A worker process died" in caplog.text


def kill(pid):
    if psutil.pid_exists(pid):
        os.kill(pid, getattr(signals, "SIGKILL", signals.SIGTERM))


def test_a_plug_in_sees_every_frame_in_this_process():
    seen = []

    def estimator(observation):
        seen.append(observation.rx_data.shape)
        return testbed.estimate(observation, "lmmse")

    bench = testbed.load_bench(BENCH, {"receiver.refine": False})
    result = testbed.receive(bench, captured(through()), estimator=estimator, workers=2)
    assert seen == [(1, 128, 13)] * result.frames_found == [(1, 128, 13)] * 45


@pytest.mark.parametrize("count", [0, 1.5, "2"])
def test_a_count_of_workers_is_checked(count):
    with pytest.raises(testbed.InputError, match=f"--workers {count!r} is out of range"):
        testbed.receive(BENCH, captured(np.zeros((1, 9000))), workers=count)
