"""One fault at a time, in paths that `doctor` knows nothing of."""

import json
import re
import subprocess
import sys
from unittest.mock import Mock

import pytest

import testbed
from benchmarks.doctor_costs import CASES, ONE, QAM, TWO, OutsidePath, compare
from drivers.base.errors import InputError
from testbed.bench.assemble import choose_backend
from testbed.jobs.doctor import job
from tests.links import LONG_COMMANDS, python_via
from tests.loopback import loopback_command

# The rounding hides what the dropouts do to the frames that arrive.
ROUGH = "dropouts_per_s=1 bits=7"
ADVICE = {
    "overload": "Lower the input's gain",
    "nonlinearity": "calibration_file",
    "clipping": "waveform.bias_db",
    "flicker": "shade the photodiode",
    "tone": "switching supplies",
    "bandwidth": "frame.chip_rate_hz",
    "short-prefix": "frame.prefix_chips",
    "ac-coupling": "coupling capacitor",
    "crosstalk": "a lens or a tube",
    "quantisation": "more bits",
    "gain-varies": "Clamp the LED",
    "gain-control": "automatic gain control",
    "noise-suppression": "noise suppression",
    "dropouts": "Close other programs",
    "clock-steps": "sound server",
}


def checked(preset="cable", keys=None, **faults):
    return testbed.doctor(testbed.load_bench("audio", keys), backend=OutsidePath(preset, **faults))


def codes(checkup):
    return [finding.code for finding in checkup.findings]


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.sampled(every=len(CASES))
def test_a_fault_is_named_with_what_run_would_gain(case):
    checkup, losses_db = compare(case, seed=0)
    found = {finding.code: finding for finding in checkup.findings[::-1]}
    for code, loss_db in losses_db.items():
        tolerance_db = 6 if code == "quantisation" and ROUGH in str(case) else 3
        if code in found or loss_db > 3:
            assert found[code].cost_db == pytest.approx(loss_db, abs=tolerance_db)
            assert ADVICE[code] in found[code].advice
    if max(losses_db.values()) > 6:
        # The white LED's own roll-off may cost a flat frame more than what was planted.
        assert checkup.findings[0].code in [*losses_db, *["bandwidth"] * ("white" in str(case))]


@pytest.mark.parametrize(
    ("preset", "fault", "code", "words"),
    [
        ("led", {"pwm": 0.025}, "flicker", "a dimmed lamp or a screen that is switched at 977 Hz"),
        ("led", {"tone": 0.025}, "tone", "a steady tone at 15.62"),
        ("led", {"step_ppm": 45}, "clock-steps", "steps in rate by about 4[2-8] ppm"),
        ("led", {"step_ppm": 120, "step_s": 0.7, "seed": 3}, "clock-steps", "about 1[12]. ppm"),
        ("led", {"echo": 0.3, "echo_s": 4e-3}, "short-prefix", "frame.prefix_chips = 1[345]"),
        ("cable", {"coupling_hz": 1500}, "ac-coupling", r"below 1\.[3-7]\d* kHz"),
        ("led", {"pwm": 0.05, "pwm_hz": 200}, "flicker", "switched at 200 Hz"),
        ("cable", {"swing": 0.2, "swing_hz": 330}, "gain-varies", "330 Hz"),
        ("cable", {"gain": 0, "flicker": 0.1}, "no-signal", "faces the photodiode"),
        ("cable", {"gain": 0, "noise_dbfs": -200}, "no-signal", "microphone permission"),
        ("cable", {"speed": 48 / 44.1}, "no-sync", "about 44100 Hz"),
        ("cable", {"limit": 0.15}, "overload", "by 14 dB"),
        ("cable", {"dropouts_per_s": 25, "lost": 3}, "dropouts", "Close other programs"),
        ("cable", {"dropouts_per_s": 60, "lost": 1}, "dropouts", "Close other programs"),
        ("cable", {"dropouts_per_s": 25}, "dropouts", "Close other programs"),
    ],
)
@pytest.mark.sampled(every=30)
def test_a_fault_that_could_pose_as_another(preset, fault, code, words):
    findings = checked(preset, **fault).findings
    said = {each.measured + each.advice: each for each in findings}
    (own,) = (each for text, each in said.items() if re.search(words, text))
    assert own.code == code
    assert {each.code for each in findings} <= {code, "flicker", "bandwidth"}  # `led` has those.
    assert all(each.cost_db < 2 for each in findings if each is not own)
    assert "mains" not in own.measured + own.advice
    if code in ("dropouts", "no-sync", "no-signal"):
        assert own.cost_db > 10


@pytest.mark.parametrize(
    ("keys", "faults", "named"),
    [
        (None, {"noise_dbfs": -70}, []),
        (None, {"noise_dbfs": -30}, []),
        (TWO, {"noise_dbfs": -40, "swap": 1, "flicker": 0.1}, ["flicker", "swapped-channels"]),
    ],
)
@LONG_COMMANDS
def test_noise_is_no_finding_but_what_the_receiver_copes_with_is(keys, faults, named):
    checkup = checked(keys=keys, **faults)
    assert (checkup.run.bit_errors > 0) == (faults["noise_dbfs"] == -30)
    assert sorted(codes(checkup)) == named
    assert all(each.cost_db < 3 for each in checkup.findings)
    assert any("the mains at 100.1 Hz" in each.measured for each in checkup.findings) == bool(named)


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("method", ["cure", "twin"])
def test_a_longer_prefix_is_tried_on_the_bench_or_else_on_its_twin(method, monkeypatch):
    bench = testbed.load_bench("sim", ONE | QAM | {"frame.prefix_chips": 1})
    backend = choose_backend(bench)

    if method == "twin":
        monkeypatch.setattr(job, "snr_db_with", Mock(side_effect=InputError("Too long.")))
    checkup = testbed.doctor(bench, backend=backend)
    worst = checkup.findings[0]
    assert (worst.code, worst.cost_method) == ("short-prefix", method)
    keys = {key: int(value) for key, value in re.findall(r"(\S+) = (\d+)", worst.advice)}
    gain_db = testbed.run(testbed.load_bench(bench, keys)).snr_db - checkup.run.snr_db
    assert worst.cost_db == pytest.approx(gain_db, abs=1)


def test_a_corner_that_the_fit_leaves_to_the_taps_is_still_a_coupling():
    bench = testbed.load_bench("sim", ONE | QAM | {"sim.coupling_hz": 400e3})
    (finding,) = testbed.doctor(bench, seed=1).findings
    assert finding.code == "ac-coupling"
    assert re.search("below (3[89]|4[01])\\d kHz", finding.measured)


@pytest.mark.parametrize("options", [[], ["--json"]])
@LONG_COMMANDS
def test_a_dead_path_is_a_result(tools, cli, options):
    via = python_via(tools / "light-path", "cable {tx} {rx} gain=0")
    result = cli("doctor", "audio", "--via", via, *options)
    assert result.exit_code == 0
    assert ('"code": "no-signal"' if options else "1. no-signal") in result.stdout


def test_the_simulator_blocks_its_own_beam():
    bench = testbed.load_bench("sim", ONE | {"sim.echo_share": 0, "sim.leakage_v_per_a": 0.1})
    checkup = testbed.doctor(bench, block_beam=True, ask=pytest.fail)
    assert codes(checkup) == ["electrical-leakage"]
    assert checkup.leakage_db == pytest.approx(-25.8, abs=0.7)  # 0.1 against 1.85 + 0.1.


@pytest.mark.parametrize("leak", [0, 0.45])
@LONG_COMMANDS
def test_the_user_blocks_the_beam(leak):
    path = OutsidePath("cable")
    checkup = testbed.doctor(
        "audio", backend=path, block_beam=True, ask=lambda _: path.keys.update(gain=leak)
    )
    if leak:
        assert checkup.leakage_db == pytest.approx(-0.9, abs=0.1)
        assert "not optical" in checkup.findings[0].measured
    else:
        assert (checkup.findings, checkup.leakage_db) == ((), None)
        assert checkup.leakage_below_db == pytest.approx(-52, abs=1.5)


def test_a_saturated_photodiode_is_an_overload_and_the_leds_end_dark():
    bench = testbed.load_bench("virtual", {"sim.gain_v_per_a": 200})
    backend = choose_backend(bench)
    assert codes(testbed.doctor(bench, backend=backend)) == ["overload"]
    assert all(led.is_dark and 0 < led.peak_a <= 0.15 for led in backend.instruments.leds)


def test_another_failure_is_no_finding(cli):
    result = cli("doctor", "audio", "--via", python_via("-c", "'exit(3)' {tx} {rx}"))
    assert result.exit_code == 1
    assert "exit status 3" in result.stderr


@LONG_COMMANDS
def test_a_real_portaudio_loop_is_sound():
    prefix, environment = loopback_command()
    script = "from testbed.cli.app import main; main()"
    command = [*prefix, sys.executable, "-c", script, "doctor", "audio", "--json"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["findings"] == []
