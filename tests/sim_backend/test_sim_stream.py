"""The simulator's stream, and the contract's checks around any stream."""

from dataclasses import replace

import numpy as np
import pytest

from sim_backend.backend import SimBackend
from sim_backend.settings import SimSettings
from testbed import Backend, BackendError, Drive, InputError, LedLimits, Request, Waveform

REQUEST = Request(n_leds=2, n_photodiodes=2, bandwidth_hz=7500.0, min_duration_s=0.1)
QUIET = {"snr_db": 150, "adc_bits": 24, "sample_rate_hz": 48e3, "clock_ppm": 300}


def waveforms(samples, size):
    for start in range(0, samples.shape[1], size):
        yield Waveform(samples=samples[:, start : start + size], sample_rate_hz=48e3)


@pytest.mark.parametrize("size", [700, 20_000, 60_000])
def test_the_blocks_of_a_stream_join_into_the_capture_of_one_exchange(size):
    samples = np.random.default_rng(1).uniform(-0.5, 0.5, (2, 60_000)).astype(np.float32)
    settings = SimSettings(**QUIET, coupling_hz=30, max_delay_s=0.01)
    with SimBackend(settings) as backend:
        plan = backend.plan(REQUEST)
        whole = backend.exchange(plan, next(waveforms(samples, 60_000)), seed=3).samples
        blocks = [block.samples for block in backend.stream(plan, waveforms(samples, size), seed=3)]
    assert len(blocks) > 1
    assert np.std(np.hstack(blocks) - whole) < 1e-3 * np.std(whole)


def test_a_stream_that_only_plays_records_nothing():
    with SimBackend(SimSettings(**QUIET)) as backend:
        plan = backend.plan(replace(REQUEST, records=False))
        assert set(backend.stream(plan, waveforms(np.zeros((2, 30_000)), 5000))) == {None}


def test_a_backend_without_a_stream_says_what_to_do():
    class Bursts(SimBackend):
        stream_blocks = Backend.stream_blocks

    with Bursts() as backend, pytest.raises(InputError, match=r"cannot stream.*Use `run`"):
        next(backend.stream(backend.plan(REQUEST)))


def test_no_waveform_past_the_limits_reaches_a_stream_which_is_then_closed():
    seen = []

    class Limited(SimBackend):
        def led_limits(self):
            return [LedLimits(peak_current_a=0.2, mean_current_a=0.12)] * 2

        def stream_blocks(self, plan, waveforms, seed):
            try:
                for waveform in waveforms:
                    yield seen.append(waveform.samples.max())
            finally:
                seen.append("at rest")

    request = replace(REQUEST, drive=Drive(bias_a=(0.1, 0.1), swing_a=(0.1, 0.1)))
    steps = np.repeat([[0.0, 1.0]] * 2, 100, axis=1)
    with Limited(SimSettings(**QUIET)) as backend, pytest.raises(InputError, match="mean_current"):
        list(backend.stream(backend.plan(request), waveforms(steps, 100)))
    assert seen == [0, "at rest"]


def test_a_block_must_be_a_capture():
    class Arrays(SimBackend):
        def stream_blocks(self, plan, waveforms, seed):
            yield np.zeros((2, 10))

    with Arrays() as backend, pytest.raises(BackendError, match="must yield a Capture"):
        next(backend.stream(backend.plan(REQUEST)))


def test_echoes_that_a_stream_would_forget_are_refused():
    with SimBackend(SimSettings(echo_delay_s=1, sample_rate_hz=1e6)) as backend:
        stream = backend.stream(backend.plan(REQUEST))
        with pytest.raises(InputError, match=r"Lower sim\.echo_delay_s"):
            next(stream)


def test_a_late_tap_in_an_impulse_file_is_not_blamed_on_a_key_that_is_refused_there(tmp_path):
    (path := tmp_path / "taps.csv").write_text("t (s),h\n0,1e-5\n0.5,1e-6\n", encoding="utf-8")
    settings = SimSettings(sample_rate_hz=1e6, photodiode={"1": {"impulse_files": [str(path)]}})
    with SimBackend(settings) as backend:
        stream = backend.stream(backend.plan(replace(REQUEST, n_leds=1, n_photodiodes=1)))
        with pytest.raises(InputError, match=r"500 ms late.*Shorten the longest path"):
            next(stream)
