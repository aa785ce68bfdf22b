"""``broadcast`` and ``listen``, on plug-ins, pipes and the simulator."""

import io
import os
import shlex
import signal as signals
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import soundfile

import testbed
from drivers.interrupts import Terminated
from testbed.jobs.events import FrameScored, Job
from testbed.jobs.live import Listener
from tests.streams import BENCH, FRAME_S, RATE_HZ, SET_SMALL, Source, block, noisy, signal

SIM = testbed.load_bench(BENCH, {"backend": "sim", "sim.snr_db": 35})
SUBTYPES = {"u8": "PCM_U8", "s16le": "PCM_16", "s24le": "PCM_24", "s32le": "PCM_32"}
SUBTYPES["f32le"] = "FLOAT"


def quiet():
    while True:
        yield time.sleep(0.01)


class Trickle(io.BytesIO):
    """Gives a few bytes at first, and never whole samples."""

    def read(self, size=-1):
        return super().read(1 if self.tell() < 9 else 10_007)


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("name", SUBTYPES)
def test_raw_samples_are_laid_out_as_libsndfile_has_them(name):
    pcm, pipe = testbed.Pcm(format=name, rate_hz=44100, channel_count=2), io.BytesIO()
    sent = testbed.broadcast(BENCH, frames=2, pipe=pipe, pcm=pcm)
    layout = {"format": "RAW", "subtype": SUBTYPES[name], "endian": "LITTLE", "samplerate": 44100}
    samples, _ = soundfile.read(io.BytesIO(pipe.getvalue()), channels=2, **layout)
    assert (len(samples), samples[:, 1].any()) == (sent.sample_count, False)
    assert samples.max() == pytest.approx(sent.highest[0], abs=0.01)
    soundfile.write(swapped := io.BytesIO(), samples[:, ::-1], **layout)
    heard = testbed.listen(BENCH, pipe=Trickle(swapped.getvalue()), pcm=pcm, channels=[2])
    assert (heard.frames_found, heard.bit_errors, heard.duration_s) == (2, 0, sent.duration_s)


def test_a_plug_in_gets_the_waveform_of_a_file_in_parts_that_fit_its_plan(tmp_path):
    played = []
    backend = Source(lambda waveforms: (played.append(each.samples[0]) for each in waveforms))
    sent, written = (
        testbed.broadcast(BENCH, backend=backend),
        testbed.transmit(BENCH, tmp_path / "a.npy"),
    )
    assert np.hstack(played) == pytest.approx(np.load(tmp_path / "a.npy")[:, 0], abs=1e-3)
    assert (sent.frames_sent, sent.sample_count) == (6, written.sample_count)
    assert backend.events == ["closed", "off"]


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("waits", [False, True])
def test_a_listener_that_falls_behind_counts_what_it_drops_unless_the_source_waits(waits, caplog):
    samples = noisy(signal(bench=testbed.load_bench(BENCH, {"frames": 130})))
    is_busy, has_ended = threading.Event(), threading.Event()

    def blocks(_):
        for part in np.array_split(samples, 100):
            yield block(part)
            is_busy.wait(30)
        has_ended.set()

    def busy(_):
        """A source that does not wait says all that it has meanwhile."""
        is_busy.set()
        has_ended.wait(0.1 if waits else 30)

    heard = testbed.listen(BENCH, backend=Source(blocks, waits=waits), on_reading=busy)
    assert (heard.frames_sent, heard.bit_errors) == (130, 0)
    assert heard.duration_s == pytest.approx(len(samples) / RATE_HZ)
    assert ("fallen behind" in caplog.text, heard.dropped_s > 0) == (not waits, not waits)
    assert heard.frames_lost * FRAME_S == pytest.approx(heard.dropped_s, abs=0.5 * (not waits))
    assert any("dropped" in warning for warning in heard.warnings) != waits


@pytest.mark.parametrize(
    ("number", "ending"), [(signals.SIGINT, KeyboardInterrupt), (signals.SIGTERM, Terminated)]
)
@pytest.mark.usefixtures("ctrl_c")
def test_an_ending_closes_the_stream_and_loses_nothing_that_was_recorded(tmp_path, number, ending):
    content = bytes(range(140)) * 4
    samples, cut = noisy(signal(content)), round((0.3 + 6.5 * FRAME_S) * RATE_HZ)

    def blocks(_):
        yield block(samples[:cut])
        signals.raise_signal(number)
        yield from quiet()

    backend = Source(blocks)
    listener = Listener(testbed.load_bench(BENCH, {"backend": backend}), save=tmp_path / "got")
    with pytest.raises(ending):
        listener.run()
    assert (listener.heard.frames_found, backend.events) == (6, ["closed", "off"])
    rest = block(samples[cut - round(0.6 * FRAME_S * RATE_HZ) :])
    assert testbed.receive(BENCH, rest, save=tmp_path / "got").frames_found == 6
    assert (tmp_path / "got").read_bytes() == content


def test_a_device_that_fails_leaves_what_came_before(tmp_path):
    def blocks(_):
        yield block(noisy(signal(bytes(2000)))[: RATE_HZ // 2])
        raise testbed.BackendError("Unplugged.")

    with pytest.raises(testbed.BackendError, match="Unplugged"):
        testbed.listen(BENCH, backend=Source(blocks), save=tmp_path / "got")
    assert len(list(tmp_path.glob("got.*.partial"))) == 1


def test_a_stream_may_not_change_its_format():
    first = block(np.zeros(10))
    backend = Source(lambda _: [first, replace(first, sample_rate_hz=96e3)])
    with pytest.raises(testbed.BackendError, match=r"48000 Sa/s to 1 channel.* 96000"):
        testbed.listen(BENCH, backend=backend)


def test_a_pipe_that_stays_open_and_empty_does_not_outlast_the_duration(monkeypatch):
    monkeypatch.setattr("testbed.link.pump._LEAST_PATIENCE_S", 0.1)
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as pipe, os.fdopen(writing, "wb"):
        heard = testbed.listen(BENCH, pipe=pipe, duration_s=0.1)
    assert (heard.frames_found, heard.duration_s) == (0, 0)


def test_a_listener_in_another_thread_tells_each_frame_and_can_be_cancelled():
    listener, numbers = Listener(SIM), []

    def on_event(event):
        if isinstance(event, FrameScored):
            numbers.append(event.frame.number)
            job.cancel()

    def work():
        with job, pytest.raises(KeyboardInterrupt):
            listener.run()

    job = Job(on_event)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(work).result(60)
    assert numbers == listener.heard.frames()["number"].tolist()
    assert (numbers[0], listener.heard.frames_lost, listener.heard.bit_errors) == (0, 0, 0)


def test_the_commands_on_the_simulator(cli):
    on_sim = ["audio", *SET_SMALL, "--set", "backend=sim", "--set", "sim.max_delay_s=0", "--json"]
    done = cli("receive", *on_sim, "--listen", "--duration", 0.8, "--max-ber", 0)
    assert (done.exit_code, done.json["duration_s"], done.json["frames_found"]) == (0, 0.8, 8)
    assert "8 found, 0 lost, BER 0" in done.stderr
    assert cli("transmit", *on_sim, "--play", "--frames", 3).json["frames_sent"] == 3


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("transmit audio", "either --out FILE"),
        ("transmit audio --play --out a.wav", "either --out FILE"),
        ("transmit audio --repeat --out a.wav", "written once"),
        ("transmit audio --play --rate 44100", "audio.input_rate_hz"),
        ("transmit virtual --play", "cannot stream"),
        ("transmit audio --out - --pcm s17", "s16le"),
        ("transmit audio --out - --rate 8000", "needs at least 40 kSa/s"),
        ("transmit sim --out - --channel-count 1", "frame.n_leds is 2"),
        ("receive audio", "Give one of these"),
        ("receive audio a.wav --listen", "Give one of these"),
        ("receive audio a.wav --duration 1", "not files"),
        ("receive audio --listen --duration nan", "no time"),
        ("receive audio --listen --via 'x {tx} {rx}'", "cannot stream"),
        ("receive sim --listen --save got", "No file can reach"),
        ("receive sim --listen --set receiver.added_noise_snr_db=9", "whole recording"),
        ("receive audio - --channel-count 2 --channels 3", "the pipe has 2"),
        ("receive audio - --channel-count 0", "1 to 64"),
    ],
)
def test_a_wrong_call_is_refused_with_the_next_step(cli, line, said):
    done = cli(*shlex.split(line))
    assert (done.exit_code, done.stdout, said in done.stderr) == (2, "", True)


def test_what_is_not_raw_pcm_of_the_named_format_is_refused(tmp_path):
    testbed.transmit(BENCH, tmp_path / "a.wav")
    data = (tmp_path / "a.wav").read_bytes()
    with pytest.raises(testbed.InputError, match="with a header"):
        testbed.listen(BENCH, pipe=Trickle(data))
    with pytest.raises(testbed.InputError, match="no f32le samples"):
        testbed.listen(BENCH, pipe=io.BytesIO(data[44:]), pcm=testbed.Pcm(format="FLOAT_LE"))
    heard = testbed.listen(BENCH, pipe=io.BytesIO(data[44:]), pcm=testbed.Pcm(format="u8"))
    assert (heard.frames_found, "Check --pcm" in heard.warnings[-1]) == (0, True)


@pytest.mark.parametrize("pipe", [io.StringIO(), "samples.raw"], ids=["text", "name"])
def test_a_pipe_is_an_open_binary_file(pipe):
    with pytest.raises(testbed.InputError, match="open binary file"):
        testbed.listen(BENCH, pipe=pipe)
