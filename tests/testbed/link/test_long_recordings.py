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
from tests.links import RATE_HZ, played, sample_of_frame, with_noise

BENCH = testbed.load_bench("audio", {"frames": 45, "waveform.lead_in_s": 0.05})


@pytest.fixture(autouse=True)
def _short_pieces(monkeypatch):
    monkeypatch.setattr(stream, "_PIECE_CHIPS", 16 * BENCH.frame.frame_chips)


def through(square=0.1, corner_hz=30):
    sent = played(BENCH)
    fine = signal.resample_poly(sent, 4, 1, axis=1, window=("kaiser", 12))
    bend = signal.resample_poly(fine**2, 1, 4, axis=1, window=("kaiser", 12))
    high_pass = signal.butter(1, corner_hz, "high", fs=RATE_HZ)
    return with_noise(signal.lfilter(*high_pass, sent - square * bend))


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


def test_a_count_of_workers_is_checked():
    with pytest.raises(testbed.InputError, match="--workers 0 is out of range"):
        testbed.receive(BENCH, captured(np.zeros((1, 9000))), workers=0)
