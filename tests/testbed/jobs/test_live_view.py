"""The live view's job."""

from dataclasses import replace

import pytest

import testbed
from sim_backend.backend import SimBackend
from testbed.jobs.events import BenchClosed, BenchOpening, Job
from testbed.jobs.live_view.job import ChangeJudged, Controls, live
from testbed.jobs.live_view.picture import LivePicture
from tests.virtual_benches import ONE_LINK, SMALL, one_led


def watch(bench, *changes):
    """All events, with each change made after a picture. It ends one picture after the last."""
    controls, events, waiting = Controls(), [], list(changes)

    def on_event(event):
        events.append(event)
        if isinstance(event, LivePicture):
            if not waiting:
                raise KeyboardInterrupt
            controls.changes.put(testbed.load_bench(bench, waiting.pop(0)))

    with pytest.raises(KeyboardInterrupt), Job(on_event):
        live(bench, controls)
    return events


def of_kind(events, kind):
    return [event for event in events if isinstance(event, kind)]


def test_the_figures_follow_the_noise_the_swing_and_the_beam():
    drive = {"drive.bias_a": 0.1, "drive.swing_a": 0.1, "waveform.bias_db": 13}
    bench = testbed.load_bench("sim", SMALL | ONE_LINK | drive | {"frame.modulation": "qpsk"})
    changes = {"drive.swing_a": 0.05}, {"sim.snr_db": 6}, {"sim.adc_range_v": 0.03}
    events = watch(bench, *changes, {"sim.beam_blocked": True, "sim.noise_v_per_rthz": 1e-8})
    plain, halved, noisy, clipped, dark = of_kind(events, LivePicture)

    assert (plain.figures["ber"], plain.figures["bit_rate"]) == (0, bench.frame.net_bit_rate)
    (before,), (after,) = plain.photodiodes, halved.photodiodes
    assert before["level_db"] - after["level_db"] == pytest.approx(6.02, abs=0.4)
    assert (after["best_db"], after["clipped_share"]) == (before["level_db"], 0)
    run = testbed.run(testbed.load_bench(bench, changes[1]), frames=10)
    assert noisy.figures["snr_db"] == pytest.approx(run.snr_db, abs=1)
    assert noisy.figures["ber"] == pytest.approx(run.ber, rel=0.5)
    assert clipped.photodiodes[0]["clipped_share"] > 0.1
    assert (dark.figures["ber"], dark.figures["bit_rate"], dark.constellation) == (None, 0, None)
    assert "No frame" in dark.warnings[0]
    assert dark.history["clean_bit_rate"][0] > dark.history["clean_bit_rate"][2]


def test_a_fast_recorder_gives_the_same_level_and_a_whole_spectrum():
    bench = testbed.load_bench("sim", SMALL | ONE_LINK | {"frame.n_doppler": 32})
    usual, fast = of_kind(watch(bench, {"sim.sample_rate_hz": 1.5e9}), LivePicture)
    levels_db = [each.photodiodes[0]["level_db"] for each in (usual, fast)]
    assert levels_db[1] == pytest.approx(levels_db[0], abs=0.5)
    assert len(fast.spectrum["frequencies_hz"]) > 100


def test_a_stream_at_a_fixed_rate_plays_on_through_a_change():
    class Card(SimBackend):
        n_streams = 0

        def plan(self, request):
            return replace(super().plan(request), has_fixed_rate=True)

        def stream_blocks(self, plan, waveforms, seed):
            self.n_streams += 1
            yield from super().stream_blocks(plan, waveforms, seed)

    card = Card(testbed.load_bench("sim").sim)
    bench = testbed.load_bench("sim", SMALL | ONE_LINK | {"backend": card})
    events = watch(bench, {"waveform.bias_db": 19}, {"frame.modulation": "16qam"})
    before, quiet, denser = of_kind(events, LivePicture)
    assert card.n_streams == 1
    assert quiet.photodiodes[0]["level_db"] < before.photodiodes[0]["level_db"] - 1
    assert denser.figures["bit_rate"] == pytest.approx(4 * before.figures["bit_rate"])
    assert denser.figures["ber"] == 0


def test_bursts_keep_one_bench_open_through_changes_and_refusals():
    events = watch(one_led("tee, cc"), {"drive.bias_a": 0.2}, {"frame.scheme": "pam"})
    refused, taken = (event.refusal for event in of_kind(events, ChangeJudged))
    assert ("peak_current_a" in refused, taken) == (True, None)
    _, as_before, pam = of_kind(events, LivePicture)
    assert (as_before.eye, pam.constellation, len(pam.eye["leds"])) == (None, None, 1)
    assert len(of_kind(events, BenchOpening)) == 1
    assert of_kind(events, BenchClosed)[0].is_read_back
