"""Sweeps on virtual instruments and through an outside program."""

import itertools
import logging
import pickle
import sys
import time
from pathlib import Path

import pytest

import testbed
from drivers.base.errors import StillOnError, led_may_be_on
from sim_backend.backend import SimBackend
from sim_backend.instruments.instrument import InjectedFault
from testbed.bench.assemble import virtual_backend
from testbed.jobs.sweep import rig
from tests.links import python_via
from tests.sweeps import SET_TINY
from tests.virtual_benches import assert_safe_and_dark, one_led

LEVELS = {"waveform.bias_db": [8, 10, 12]}


@pytest.fixture
def served():
    """A ``lab`` bench, and the virtual backend whose instruments it names."""
    bench = one_led("tee, cc", **{"receiver.estimator": "lmmse", "frames": 1})
    with virtual_backend(bench) as backend:
        lab = backend.settings.model_dump(exclude_none=True) | {"timeout_s": 5}
        yield testbed.load_bench(bench, {"backend": "lab", "lab": lab}), backend


def is_lit(backend):
    return not backend.instruments.leds[0].is_dark


def test_bias_against_swing(tmp_path):
    vary = {"drive.bias_a": "15mA,20mA", "drive.swing_a": "2mA,10mA"}
    run = testbed.sweep(one_led("resistor", frames=1), tmp_path, vary=vary)
    snrs_db = [point.result["snr_db"] for point in run.points]
    assert snrs_db[1] > snrs_db[0] + 3
    assert snrs_db[3] > snrs_db[2] + 3
    assert "33622A" in run.points[0].devices
    assert [p.result for p in testbed.replay(tmp_path).points] == [p.result for p in run.points]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"drive.bias_a": [0.02, 0.045]}, "bias_a = 45 mA"),
        ({"frame.chip_rate_hz": [1e6, 5e9]}, "cannot carry"),
    ],
)
def test_one_impossible_point_stops_all_before_anything_is_set(served, tmp_path, vary, message):
    bench, backend = served
    with pytest.raises(testbed.InputError, match=message):
        testbed.sweep(bench, tmp_path / "run", vary=vary)
    assert not (tmp_path / "run").exists()
    assert backend.instruments.leds[0].peak_a == 0


def test_the_led_is_lit_while_waiting_and_between_points_and_dark_at_prompts(
    served, tmp_path, monkeypatch
):
    bench, backend = served
    lit, lit_in_waits, prompts, sleep = [], [], [], time.sleep
    backend.instruments.on_command = lambda *_: lit.append(is_lit(backend))

    class Clock:
        monotonic = staticmethod(time.monotonic)

        @staticmethod
        def sleep(seconds):
            lit_in_waits.append(is_lit(backend))
            sleep(seconds)

    monkeypatch.setattr(rig, "time", Clock)
    bench = testbed.load_bench(bench, {"sweep": {"warm_up_s": 0.02, "settle_s": 0.01}})
    run = testbed.sweep(
        bench,
        tmp_path,
        vary={"waveform.bias_db": [8, 10]},
        manual={"distance_m": [1, 2]},
        ask=lambda question: prompts.append((question, is_lit(backend))),
    )
    assert prompts == [
        (f"The outputs are off. Now set distance_m = {m} m, then Enter", False) for m in (1, 2)
    ]
    assert len(lit_in_waits) >= 6
    assert all(lit_in_waits)
    assert [state for state, _ in itertools.groupby(lit)].count(True) == 2
    assert [point.result["frames_found"] for point in run.points] == [1] * 4
    assert_safe_and_dark(backend)


def test_the_instruments_are_named_once_whatever_their_rates(served, tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        run = testbed.sweep(served[0], tmp_path, vary={"frame.chip_rate_hz": [2e5, 4e6]})
    assert caplog.text.count("33622A") == 1
    assert run.points[0].devices != run.points[1].devices


def test_a_saturated_detector_fails_its_points_and_the_sweep_goes_on(served, tmp_path):
    bench, backend = served
    backend.instruments.on_command = lambda *_: InjectedFault.SATURATE
    run = testbed.sweep(bench, tmp_path, vary={"waveform.bias_db": [8, 10]})
    assert ["saturates" in point.error for point in run.points] == [True, True]
    assert_safe_and_dark(backend)


@pytest.mark.parametrize(
    ("lost", "message"), [("scope", "outputs are off"), ("supply1", "may still be on")]
)
def test_a_lost_instrument_stops_the_sweep(served, tmp_path, lost, message):
    bench, backend = served

    def unplug_after_one_point(share):
        if share >= 1 / 3:
            backend.instruments.on_command = lambda name, _: (
                InjectedFault.DROP if name == lost else None
            )

    bench = testbed.load_bench(bench, {"lab.timeout_s": 0.5})
    with pytest.raises(testbed.BackendError, match=message):
        testbed.sweep(bench, tmp_path, vary=LEVELS, progress=unplug_after_one_point)
    assert [point.error is None for point in testbed.open_run(tmp_path).points] == [True, False]
    backend.instruments.on_command = None
    assert all(point.result for point in testbed.sweep(bench, tmp_path, vary=LEVELS).points)
    assert_safe_and_dark(backend)


def test_a_failing_program_loses_one_point_and_replay_never_runs_it(cli):
    Path("wire.py").write_text(
        "import os, shutil, sys\nopen('calls', 'a').write('x')\n"
        "sys.exit(3) if os.path.getsize('calls') == 1 else shutil.copy(*sys.argv[1:])\n"
    )
    via = f'"{sys.executable}" -S wire.py {{tx}} {{rx}}'
    words = "--vary waveform.bias_db=9,12 --out run --workers 2 --json"
    result = cli("sweep", *SET_TINY, "--via", via, *words.split())
    failed, sound = result.json["points"]
    assert "exit status 3" in failed["error"]
    assert (sound["frames_found"], sound["bit_errors"]) == (2, 0)
    replayed = cli("replay", "run", "--workers", 1, "--json").json["points"]
    assert "not measured" in replayed[0]["error"]
    assert replayed[1] == sound | {"replay": 1}
    assert Path("calls").read_text() == "xx"


@pytest.mark.parametrize(
    ("axis", "is_idle"),
    [("sim.snr_db=9", True), ("audio.volume=0.1", True), ("audio.output_rate_hz=96000", False)],
)
def test_a_varied_key_that_never_reaches_the_program_is_named(cli, axis, is_idle):
    via = python_via("wire.py", "{tx} {rx}")
    checked = cli("sweep", "audio", "--via", via, "--vary", axis, "--out=run", "--dry-run")
    assert (checked.exit_code, "changes nothing" in checked.stderr) == (0, is_idle)


def test_another_program_is_refused_and_a_moved_one_is_not(cli):
    def sweep(script, more=""):
        Path(script).parent.mkdir(exist_ok=True)
        Path(script).write_text("import shutil, sys\nshutil.copy(*sys.argv[1:3])\n")
        via = f'"{sys.executable}" -S {script} {{tx}} {{rx}} {more}'
        return cli("sweep", *SET_TINY, "--via", via, "--vary=seed=1", "--out=run", "--workers=1")

    assert sweep("old/wire.py").exit_code == 0
    for other in sweep("old/wire.py", "gain=2"), sweep("old/lens.py"):
        assert other.exit_code == 2
        assert "--via: stored" in other.stderr
    moved = sweep("new/wire.py")
    assert moved.exit_code == 0
    assert "another folder" in moved.stderr


def test_a_program_that_hangs_may_have_left_the_led_on(tmp_path):
    via = f'"{sys.executable}" -S -c "import time; time.sleep(9)" {{tx}} {{rx}}'
    with pytest.raises(testbed.BackendError, match="may still be on"):
        testbed.sweep(
            testbed.load_bench("sim", {"via.timeout_s": 0.2, "frames": 1}),
            tmp_path,
            vary=LEVELS,
            via=via,
        )
    assert len(testbed.open_run(tmp_path).points) == 1


def test_a_program_that_only_prints_those_words_stops_no_sweep(tmp_path):
    via = f'"{sys.executable}" -c "exit(\'The LED may still be on\')" {{tx}} {{rx}}'
    run = testbed.sweep(testbed.load_bench("sim", {"frames": 1}), tmp_path, vary=LEVELS, via=via)
    assert ["may still be on" in point.error for point in run.points] == [True] * 3


def test_a_plug_in_whose_error_opens_with_those_words_stops_the_sweep(tmp_path):
    class Stuck(SimBackend):
        is_simulation = False

        def play_and_record(self, plan, waveform, seed):
            raise testbed.BackendError("The LED may still be on: its relay did not answer.")

    bench = testbed.load_bench("sim", {"frames": 1})
    with pytest.raises(testbed.BackendError, match="its relay"):
        testbed.sweep(bench, tmp_path, vary=LEVELS, backend=Stuck(bench.sim))
    assert len(testbed.open_run(tmp_path).points) == 1


def test_an_error_keeps_its_news_of_the_leds_between_processes():
    class BiasedByHand(SimBackend):
        def state_when_off(self):
            return "It shines.", ""

    with pytest.raises(testbed.InputError) as caught, BiasedByHand():
        raise testbed.InputError("No.")
    errors = caught.value, StillOnError("No."), testbed.InputError("No.")
    assert [led_may_be_on(pickle.loads(pickle.dumps(e))) for e in errors] == [True, True, False]
