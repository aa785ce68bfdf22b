"""What a listener makes of a signal that comes as it is recorded."""

import gc
import random
import sys
from types import FunctionType, ModuleType

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.bench.model import MAX_FRAMES
from testbed.cli.live_commands import reading_line
from testbed.cli.summaries import result_summary
from testbed.link.acquire import known_burst, whole_drive
from testbed.link.listening import Listening
from testbed.link.live_decoding import Losses
from testbed.link.partial_file import Target
from testbed.phy.header import Header
from testbed.phy.transmitter import burst_chips
from tests.streams import BENCH, FRAME_S, RATE_HZ, block, hear, noisy, signal

FILE, OTHER = random.Random(1).randbytes(560), random.Random(2).randbytes(560)
SILENCE = np.zeros(RATE_HZ)
SYNC_S = BENCH.frame.sync_chips / BENCH.frame.chip_rate_hz
GAPLESS = testbed.load_bench(BENCH, {"waveform.lead_in_s": 0, "waveform.tail_s": 0})
SEAM_S = burst_chips(BENCH.frame, GAPLESS.waveform, 0) / BENCH.frame.chip_rate_hz


def saving(path):
    return Listening(BENCH, Target(path, force=False, recordings=()))


def test_each_frame_comes_with_the_sync_field_behind_it_and_is_as_good_as_from_a_file():
    samples = noisy(signal(bench=GAPLESS))  # It stops dead, and no more samples come.
    listening, readings = hear(samples, step_s=0.03)
    times_s = {number: each.time_s for each in readings for number in each.numbers}
    assert list(times_s) == list(range(6))
    assert all(0 < time_s - (n + 1) * FRAME_S < SYNC_S + 0.04 for n, time_s in times_s.items())
    whole = testbed.receive(BENCH, block(samples))
    assert listening.finish().snr_db == pytest.approx(whole.snr_db, abs=0.3)


def test_a_late_listener_counts_every_round_and_no_loss():
    result = hear(noisy(signal(repeat_s=1.9)[round(0.45 * RATE_HZ) :]))[0].finish()
    assert result.frames()["number"].tolist()[:5] == [3, 4, 5, 0, 1]
    assert (result.frames_found, result.frames_lost, result.bit_errors) == (22, 0, 0)
    assert (result.dropouts, result.warnings) == (0, ())


def test_a_beam_that_is_blocked_for_several_rounds_costs_exactly_their_frames():
    samples = signal(repeat_s=2.5)
    clear = hear(noisy(samples), step_s=3)[0].finish()
    samples[round(0.7 * RATE_HZ) : round(2.0 * RATE_HZ)] = 0
    blocked = hear(noisy(samples))[0].finish()
    assert blocked.frames_lost > 18
    assert (blocked.frames_sent, blocked.bit_errors) == (clear.frames_found, 0)


def test_the_count_wraps_from_the_headers_highest_number():
    bench = testbed.load_bench(GAPLESS, {"frames": MAX_FRAMES})
    bursts = (known_burst(bench, n) for n in (range(MAX_FRAMES - 4, MAX_FRAMES), range(4)))
    samples = np.hstack([whole_drive(burst, RATE_HZ)[0][0] for burst in bursts])
    samples[round(2.5 * FRAME_S * RATE_HZ) : round(5.8 * FRAME_S * RATE_HZ)] = 0
    result = hear(noisy(samples))[0].finish()
    assert result.frames()["number"].tolist() == [MAX_FRAMES - 4, MAX_FRAMES - 3, 2, 3]
    assert (result.frames_lost, result.bit_errors) == (4, 0)


@given(
    total=st.sampled_from([1, 2, 20, MAX_FRAMES]),
    steps=st.lists(st.integers(1, 500), min_size=1, max_size=20),
    ppm=st.floats(-300, 300),
)
def test_losses_of_a_loop_are_exact_whatever_is_missed(total, steps, ppm):
    losses, first = Losses(BENCH), max(total - 100, 0)
    for index in np.cumsum([first, *steps]).tolist():
        n_rounds, number = divmod(index, total)
        end_s = ((index - first + 1) * FRAME_S + n_rounds * SEAM_S) * (1 + ppm * 1e-6)
        losses.note(Header(layout=0, number=number, total=total), end_s, ppm)
    assert losses.count() == sum(steps) - len(steps)


def test_a_sender_that_starts_again_loses_only_the_frames_that_were_due():
    cut = signal()[: round((0.3 + 2.5 * FRAME_S) * RATE_HZ)]
    result = hear(noisy(cut, SILENCE, signal(), SILENCE, signal()))[0].finish()
    assert (result.frames_found, result.frames_lost, result.bit_errors) == (14, 4, 0)


def size_of(root):
    """The bytes of all the data that it can reach."""
    seen, left, size = set(), [root], 0
    while left:
        thing = left.pop()
        if id(thing) not in seen and not isinstance(thing, type | ModuleType | FunctionType):
            seen.add(id(thing))
            size += sys.getsizeof(thing)
            left += [thing.base] if isinstance(thing, np.ndarray) else gc.get_referents(thing)
    return size


def test_nothing_that_a_listener_keeps_grows_with_the_frames():
    bench = testbed.load_bench(BENCH, {"frames": 1000})
    samples, sizes = noisy(signal(bench=bench, repeat_s=13)), []
    listening = Listening(bench)
    for part in np.split(samples, [round(6.5 * RATE_HZ)]):
        hear(part, listening, step_s=3)
        sizes.append(size_of(listening) - size_of(listening._decoding._stream._held))
    assert listening.finish().frames_found > 210
    assert sizes[1] - sizes[0] < 700  # Less than one number for each further frame.


def test_a_file_is_saved_with_its_last_missing_frame_though_the_listener_joined_halfway(tmp_path):
    samples = noisy(signal(FILE, repeat_s=3)[round(0.55 * RATE_HZ) :])
    listening, readings = hear(samples, saving(tmp_path / "got"), step_s=0.1)
    result = listening.finish()
    assert (tmp_path / "got").read_bytes() == FILE
    assert isinstance(result, testbed.FileResult)
    assert readings[-1].frames_found == result.frames_sent == 12
    assert (readings[3].bytes_held < 560, readings[-1].bytes_held) == (True, 560)


def test_a_files_progress_and_its_summary_each_say_what_they_count(tmp_path):
    samples = signal(FILE, repeat_s=3)
    samples[round(0.3 * RATE_HZ) : round(0.4 * RATE_HZ)] = 0
    listening, readings = hear(noisy(samples), saving(tmp_path / "got"))
    assert (n_lost := readings[-1].frames_lost)
    assert f"{n_lost} lost in all passes" in reading_line(readings[-1])
    summary = result_summary(listening.finish())
    assert "12 of 12 found, 0 lost, counting each once" in summary


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("other", [OTHER, OTHER[:300]], ids=["as long", "shorter"])
def test_the_listener_follows_a_sender_to_another_file_and_keeps_the_first_ones_part(
    tmp_path, other
):
    first = signal(FILE)
    half = len(first) // 2
    result = hear(noisy(first[:half], signal(other)), saving(tmp_path / "got"))[0].finish()
    assert (tmp_path / "got").read_bytes() == other
    assert "changed its file 1 time" in result.warnings[-1]
    rest = block(noisy(first[half - RATE_HZ // 10 :]))
    assert testbed.receive(BENCH, rest, save=tmp_path / "got", force=True).complete
    assert (tmp_path / "got").read_bytes() == FILE


def test_frames_of_other_settings_are_named_at_once(caplog):
    hear(noisy(signal(bench=testbed.load_bench(BENCH, {"frame.modulation": "qpsk"}))))
    assert caplog.text.count("other [frame] settings") == 1


def test_a_forgotten_option_is_named_at_once(caplog, tmp_path):
    def said(samples, listening=None):
        caplog.clear()
        hear(noisy(samples), listening, step_s=3)
        return caplog.messages

    assert said(signal()) == []
    for samples, listening, option in (
        (signal(), saving(tmp_path / "got"), "--send"),
        (signal(FILE[:50]), None, "--save"),
        (signal(), Listening(testbed.load_bench(BENCH, {"seed": 5})), "--seed"),
    ):
        assert [option in message for message in said(samples, listening)] == [True]
