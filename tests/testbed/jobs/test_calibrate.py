import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import testbed
from calibration.drive_search import search_drive
from drivers.base.errors import SaturationError
from drivers.lab.backend import LabBackend
from drivers.program import ProgramBackend
from sim_backend.backend import SimBackend
from sim_backend.twin import TwinBackend
from testbed.bench.assemble import choose_backend, real_backend, request_with_drive
from testbed.bench.differences import bench_differences
from testbed.jobs.calibrate import measure_bench
from testbed.jobs.events import Job
from testbed.report.calibration import calibration_summary
from tests.known_path import KnownPath
from tests.links import LONG_COMMANDS, python_via, set_options
from tests.loopback import loopback_command
from tests.virtual_benches import LIMITS, ONE_LINK, one_led

STORED = Path(__file__).parents[2] / "stored" / "calibration-v1.json"


def test_the_command_recovers_the_simulator_and_its_twin_agrees(cli):
    changes = {"sim.echo_share": 0, "sim.gain_v_per_a": -1, "sim.clock_ppm": -900}
    words = "calibrate", "sim", *set_options(changes), "--out", "bench.json", "--keep-drive"
    found = cli(*words, "--json").json
    assert (found["inverted"], found["flicker_hz"], found["best_drive"]) == (True, None, None)
    assert found["clock_ppm"] == pytest.approx(-900, abs=0.2)
    assert found["bandwidth_hz"] == pytest.approx(20e6, rel=0.03)
    assert found["crosstalk_db"] == pytest.approx(-10.46, abs=0.1)
    assert found["photodiodes"][0]["coupling_hz"] == pytest.approx(10e3, rel=0.05)
    assert Path("bench.png").read_bytes().startswith(b"\x89PNG")
    assert "Deviation from linearity (%)" in Path("bench-plot.csv").read_text("utf-8")

    other = {"frame.chip_rate_hz": 6e6, "drive.bias_a": 0.05, "drive.swing_a": 0.03, "frames": 1}
    real = cli("run", *set_options(changes | other), "--json").json
    twin = cli("run", *set_options(other | {"sim.calibration": "bench.json"}), "--json").json
    assert twin["snr_db"] == pytest.approx(real["snr_db"], abs=1)
    assert twin["clock_ppm"] == pytest.approx(-900, abs=20)

    for kept in ("bench.json", "bench.png", "bench-plot.csv"):
        assert f"{kept} exists already" in cli(*words).stderr
        Path(kept).unlink()


@pytest.mark.parametrize(("refine", "gain_db"), [(False, 3), (True, -3)])
def test_the_search_stays_under_the_peak_without_limits_and_frames_judge_its_advice(
    caplog, refine, gain_db
):
    """Less distortion helps the paper's receiver, and harms one that cancels it."""
    drives = []

    class Watched(SimBackend):
        def play_and_record(self, plan, waveform, seed):
            drives.append(plan.request.drive)
            return super().play_and_record(plan, waveform, seed)

    keys = {"sim.led_saturation_a": 0.1, "receiver.refine": refine, "frames": 3}
    bench = testbed.load_bench("sim", ONE_LINK | keys)
    found = testbed.calibrate(bench, backend=Watched(bench.sim))
    assert max(drive.bias_a[0] + drive.swing_a[0] for drive in drives) == pytest.approx(0.2)
    own, best = found.drive_trials[0], found.best_drive
    advised = {"drive.bias_a": best.bias_a, "drive.swing_a": best.swing_a}
    before, after = (testbed.run(testbed.load_bench(bench, x)).snr_db for x in ({}, advised))
    assert (after - before) / gain_db > 1
    assert [own.link_snr_db, best.link_snr_db] == pytest.approx([before, after], abs=1)
    assert ("Keep your own drive" in caplog.text) == refine
    assert ("Best drive    the bench's own" in calibration_summary(found)) == refine


def test_frames_that_cannot_be_decoded_do_not_cost_the_calibration():
    keys = {"sim.led_saturation_a": 0.1, "receiver.estimator": lambda observation: 1 / 0}
    found = testbed.calibrate(testbed.load_bench("sim", ONE_LINK | keys))
    assert found.best_drive.snr_db > found.drive_trials[0].snr_db
    assert found.best_drive.link_snr_db is None


class WatchingFrames(SimBackend):
    """Calls ``on_frames`` before each capture of frames, with their count."""

    def __init__(self, bench, on_frames):
        super().__init__(bench.sim)
        self.on_frames, self.drives = on_frames, []

    def play_and_record(self, plan, waveform, seed):
        if seed > 1 << 20:  # A probe's is small, and a burst's is a hash.
            self.drives.append(plan.request.drive)
            self.on_frames(len(self.drives))
        return super().play_and_record(plan, waveform, seed)


def test_a_drive_that_refuses_the_frames_is_not_advised_even_before_the_first_file(caplog):
    def saturate(count):
        if count == 2:
            raise SaturationError("Too bright.")

    keys = {"sim.led_saturation_a": 0.1, "waveform.calibration_file": "not-yet-made.json"}
    bench = testbed.load_bench("sim", ONE_LINK | keys | {"receiver.refine": False})
    found = testbed.calibrate(bench, backend=WatchingFrames(bench, saturate))
    assert "has the best SNDR, but gives no frame" in calibration_summary(found)
    assert "not-yet-made" not in caplog.text


def test_cancelling_stops_between_the_two_drives_that_frames_try():
    job, bench = Job(), testbed.load_bench("sim", ONE_LINK | {"sim.led_saturation_a": 0.1})
    backend = WatchingFrames(bench, lambda _: job.cancel())

    def work():
        with job, pytest.raises(KeyboardInterrupt):
            testbed.calibrate(bench, backend=backend)

    with ThreadPoolExecutor(1) as pool:  # No signal reaches this thread.
        pool.submit(work).result()
    assert len(backend.drives) == 1


def test_the_search_passes_a_saturating_drive_by_and_ends_on_any_other_failure():
    refused = []

    class Failing(SimBackend):
        def play_and_record(self, plan, waveform, seed):
            if plan.request.drive.swing_a != (0.1,):
                refused.append(plan.request.drive)
                if len(refused) == 1:
                    raise SaturationError("Too bright.")
                raise testbed.BackendError("The LED may still be on.")
            return super().play_and_record(plan, waveform, seed)

    bench = testbed.load_bench("sim", ONE_LINK)
    found = testbed.Calibration.load(STORED).model_copy(update={"top_hz": 20e6})
    with Failing(bench.sim) as backend, pytest.raises(testbed.BackendError, match="still be on"):
        search_drive(backend, request_with_drive(bench, backend), found, ceilings_a=(0.2,))
    assert len(refused) == 2


@pytest.mark.parametrize("wiring", ["tee, cc", "tee, by hand"])
@pytest.mark.sampled(every=2)
def test_virtual_instruments_are_driven_harder_but_inside_the_limits(wiring):
    weak = {"drive.swing_a": 0.003, "sim.gain_v_per_a": -20, "lab.max_points": 8000}
    bench = one_led(wiring, **weak)
    found = testbed.calibrate(bench)
    assert (found.inverted, found.latency_s, found.auto_range) == (True, None, True)
    assert abs(found.clock_ppm - 25) < 3 * found.clock_error_ppm < 20  # From 0.13 ms.
    assert found.best_drive.swing_a[0] > 0.005
    for trial in found.drive_trials:
        assert trial.bias_a[0] + 1.1 * trial.swing_a[0] <= LIMITS["peak_current_a"]
        assert trial.bias_a[0] == 0.02 or "hand" not in wiring

    assert bench_differences(found, bench, description=found.description) == []
    other = testbed.load_bench(bench, {"drive.bias_a": 0.01, "lab.timeout_s": 3})
    swapped = found.description.replace("3034T", "2024A")
    assert bench_differences(found, other, description=swapped) == [
        "drive.bias_a was [0.02] and is [0.01]",
        f"the scope was {found.instruments['scope']}",
    ]


def test_a_dead_path_leaves_no_file(tmp_path):
    with pytest.raises(testbed.LinkError, match="No signal"):
        testbed.calibrate("audio", backend=KnownPath(gains=((0,),)), out=tmp_path / "dead.json")
    assert not list(tmp_path.iterdir())


def test_a_twin_never_replaces_the_calibration_that_it_runs(cli):
    shutil.copy(STORED, "bench.json")
    twin = "calibrate", "audio", "--set", "sim.calibration=bench.json"
    done = cli(*twin, "--out", Path("bench.json").absolute(), "--force")
    assert (done.exit_code, "measures the calibrated" in done.stderr) == (2, True)
    assert Path("bench.json").read_bytes() == STORED.read_bytes()


@pytest.mark.parametrize("job", ["calibrate", "doctor", "tune"])
def test_a_job_refuses_a_name_in_place_of_a_backend(job):
    with pytest.raises(testbed.InputError, match="takes a Backend object"):
        getattr(testbed, job)("sim", backend="audio")


def test_via_goes_before_the_twin_and_off_reaches_the_instruments():
    change = {"backend": "lab", "lab.generator.address": "nowhere", "sim.calibration": "none.json"}
    bench = one_led("resistor", **change)
    assert type(choose_backend(bench, "program {tx} {rx}")) is ProgramBackend
    assert type(real_backend(bench)) is LabBackend
    with pytest.raises(testbed.InputError, match=r"sim\.calibration cannot be used"):
        choose_backend(bench)


@LONG_COMMANDS
def test_a_twin_sweeps_on_workers_wherever_its_file_lies(cli):
    snrs_db = []
    for folder, workers in (("here", 1), ("there", 2)):
        Path(folder).mkdir()
        shutil.copy(STORED, f"{folder}/{folder}.json")
        Path(folder, "bench.toml").write_text(
            f'backend = "audio"\nsim.calibration = "{folder}.json"\n'
            "frame = { n_leds = 1, n_photodiodes = 1, chip_rate_hz = 32e3 }"
        )
        words = "--vary", "sim.snr_db=10,15", "--frames", 1, "--workers", workers, "--json"
        points = cli("sweep", f"{folder}/bench.toml", "--out", f"{folder}/run", *words).json
        snrs_db.append([point["snr_db"] for point in points["points"]])
        (copy,) = Path(folder, "run", "files").glob("*/*.json")
        assert copy.read_bytes() == STORED.read_bytes()
    assert snrs_db[0] == pytest.approx(snrs_db[1])
    assert snrs_db[0][1] - snrs_db[0][0] == pytest.approx(5, abs=1.5)


def test_through_the_outside_model(tools):
    path = "far", "{tx}", "{rx}", "rolloff_hz=4300", "clock_ppm=-640", "flicker_hz=120.3"
    via = python_via(tools / "light-path", *path)
    bench = testbed.load_bench("audio", {"waveform.lead_in_s": 0.1, "waveform.tail_s": 0})
    with choose_backend(bench, via) as backend:
        found = measure_bench(bench, backend, via=via, duration_s=1.5).checked()
    assert (found.clock_ppm, found.flicker_hz) == pytest.approx((-640, 120.3), abs=0.2)
    assert found.bandwidth_hz == pytest.approx(4300, rel=0.1)
    other = testbed.load_bench(bench, {"waveform.bias_db": 9, "frame.chip_rate_hz": 24e3})
    real = testbed.run(other, frames=3, via=via)
    twin = testbed.run(other, frames=3, backend=TwinBackend(found))
    assert twin.snr_db == pytest.approx(real.snr_db, abs=1)


@LONG_COMMANDS
def test_through_portaudio():
    before, environment = loopback_command()
    words = [*before, sys.executable, "-m", "testbed", "calibrate", "audio", "--json"]
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=120)
    found = json.loads(done.stdout)
    assert found["photodiodes"][0]["links"][0]["gain"] == pytest.approx(1, abs=0.01)
    assert found["clock_ppm"] == pytest.approx(0, abs=0.1)
    assert found["instruments"]["input_device"] == "loopback"
    assert found["signal_s"] < 15
