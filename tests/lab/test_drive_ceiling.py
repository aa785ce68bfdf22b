"""No job raises the drive far by itself, and limits that look mistyped are named."""

import logging
import math
from pathlib import Path

import pytest

import testbed
from sim_backend.backend import SimBackend
from testbed.bench.load import BUILT_IN
from testbed.link.preparation import warn_of_doubtful_limits
from tests.links import LONG_COMMANDS, set_options
from tests.paths import EXAMPLES
from tests.virtual_benches import ONE_LINK, SMALL, one_led, watched

BENCH_FILES = sorted(EXAMPLES.glob("*.toml"))
IN_AMPERES = {"lab.led.1.peak_current_a": 30, "lab.led.1.mean_current_a": 20}
# Noise alone limits this link, so that more current is always better.
DIM = {"drive.bias_a": 0.008, "drive.swing_a": 0.005, "lab.max_points": 8000}


class Played(SimBackend):
    """Notes each LED's highest current in every exchange, and what had been said by the first."""

    def __init__(self, settings, caplog, *, has_limits=True):
        super().__init__(settings)
        self.peaks_a, self.said, self._caplog, self._has_limits = [], None, caplog, has_limits

    def operating_points(self, request):
        return [{"led": 1}] if self._has_limits else []

    def play_and_record(self, plan, waveform, seed):
        self.said = self._caplog.text if self.said is None else self.said
        drive = plan.request.drive
        self.peaks_a.append(
            drive.bias_a + drive.swing_a * waveform.samples.max(axis=1).astype(float)
        )
        return super().play_and_record(plan, waveform, seed)


@LONG_COMMANDS
def test_limits_in_amperes_do_not_let_the_search_burn_the_led(caplog):
    caplog.set_level(logging.INFO)
    bench = one_led("resistor", **DIM | IN_AMPERES)
    said = []
    backend = watched(bench, lambda *_: said.append(list(caplog.messages)))
    found = testbed.calibrate(bench, backend=backend)
    assert "up to 19.5 mA on LED 1" in said[0][-1]
    assert 0.017 < max(t.bias_a[0] + t.swing_a[0] for t in found.drive_trials) <= 0.0195
    assert backend.instruments.leds[0].peak_a < 0.0195 * 1.1  # The generator's overshoot.
    assert "--search-factor widens" in caplog.text


@pytest.mark.parametrize(
    ("has_limits", "factor", "keys", "ceilings_a"),
    [
        (True, None, {}, (0.0195, 0.009)),
        (True, 3, {"lab.led.1.peak_current_a": 0.03}, (0.03, 0.018)),
        (False, 2.5, {}, (0.0325, 0.015)),
    ],
)
@pytest.mark.sampled(every=3)
def test_each_led_stays_under_the_current_that_was_announced(
    caplog, has_limits, factor, keys, ceilings_a
):
    caplog.set_level(logging.INFO)
    drive = {"drive.bias_a": [0.008, 0.003], "drive.swing_a": [0.005, 0.003]}
    bench = testbed.load_bench("sim", SMALL | drive | keys)
    backend = Played(bench.sim, caplog, has_limits=has_limits)
    testbed.calibrate(bench, backend=backend, search_factor=factor)
    first, second = (f"{1e3 * ceiling_a:g} mA" for ceiling_a in ceilings_a)
    assert f"up to {first} on LED 1, {second} on LED 2" in backend.said
    shares = [max(peaks_a / ceilings_a) for peaks_a in backend.peaks_a]
    assert 0.8 < max(shares) <= 1 + 1e-9


@pytest.mark.parametrize("job", ["doctor", "tune"])
@pytest.mark.sampled(every=2)
def test_other_jobs_keep_to_the_benchs_own_drive(caplog, monkeypatch, job):
    monkeypatch.setattr("testbed.jobs.tune.trials.BUDGET_CAPTURES", 6)
    monkeypatch.setattr("testbed.jobs.tune.trials.CAPTURE_CHIPS", 20_000)
    caplog.set_level(logging.INFO)
    keys = {"backend": "sim", "drive.bias_a": 0.008, "drive.swing_a": 0.005}
    bench = testbed.load_bench("sim" if job == "doctor" else "audio", SMALL | ONE_LINK | keys)
    backend = Played(bench.sim, caplog)
    getattr(testbed, job)(bench, backend=backend)
    assert max(backend.peaks_a) <= 0.013 + 1e-12
    assert ("up to 13 mA on LED 1" in backend.said) == (job == "tune")


@pytest.mark.parametrize(
    "options",
    [{"search_factor": x} for x in (0.5, -2, math.nan, math.inf)]
    + [{"search_factor": 2, "search": False}],
)
def test_a_factor_that_makes_no_sense_is_refused(options):
    with pytest.raises(testbed.InputError, match="--search-factor"):
        testbed.calibrate("sim", **options)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"peak_current_a": 30}, ["peak_current_a"]),
        ({"mean_current_a": 20}, ["mean_current_a"] * 2),
        ({"peak_current_a": 3, "mean_current_a": 2}, ["peak_current_a", "mean_current_a"]),
        ({"peak_current_a": 0.02, "mean_current_a": 0.03}, ["mean_current_a"]),
        ({"reverse_voltage_v": 500}, ["reverse_voltage_v"]),
        ({"peak_current_a": 1, "mean_current_a": 1, "reverse_voltage_v": 12}, []),
    ],
)
def test_a_doubtful_limit_is_named(caplog, keys, named):
    warn_of_doubtful_limits([one_led("resistor", **DIM, **{"lab.led.1": keys})])
    assert [text.split()[0] for text in caplog.messages] == [f"lab.led.1.{key}" for key in named]


@pytest.mark.parametrize(("bias_a", "n_warnings"), [(2, 2), (10, 0)])
def test_tens_of_amperes_are_doubted_unless_the_drive_is_near_them(caplog, bias_a, n_warnings):
    warn_of_doubtful_limits([one_led("tee, cc", **IN_AMPERES, **{"drive.bias_a": bias_a})])
    assert len(caplog.messages) == n_warnings


def test_many_benches_are_judged_once_by_their_highest_drive(caplog):
    def grid(**keys):
        drives = ({"drive.bias_a": amps, "drive.swing_a": amps} for amps in (0, 0.01, 1e-5))
        return [one_led("resistor", **keys, **drive) for drive in drives]

    warn_of_doubtful_limits(grid())
    warn_of_doubtful_limits(grid(**{"lab.led.1.peak_current_a": 30}))
    (warning,) = caplog.messages
    assert "peak_current_a is 30 A, far above the peak drive of 20 mA" in warning
    assert 'write "30 mA"' in warning


def test_a_sweep_names_a_doubtful_limit_once_before_it_plays(caplog, tmp_path):
    def stop(question):
        raise KeyboardInterrupt

    bench = one_led("resistor", **DIM, **{"lab.led.1.peak_current_a": 30})
    axes = {"vary": {"drive.bias_a": [0.008, 0.01]}, "manual": {"distance_m": [1]}}
    with pytest.raises(KeyboardInterrupt):
        testbed.sweep(bench, tmp_path / "run", ask=stop, **axes)
    assert caplog.text.count("far above") == 1
    assert "30 A, far above the peak drive of 15 mA" in caplog.text


@pytest.mark.parametrize("source", [*BUILT_IN, *BENCH_FILES], ids=lambda source: Path(source).name)
def test_our_own_benches_raise_no_doubt(caplog, source):
    warn_of_doubtful_limits([testbed.load_bench(source)])
    assert not caplog.messages


@pytest.mark.parametrize(
    "words",
    [
        ["run", "--dry-run"],
        ["doctor", "--set", "backend=sim"],
        ["run"],
        ["calibrate", "--keep-drive"],
        ["loading", "--set", "backend=sim"],
        ["monitor", "--duration", "0.1"],
    ],
    ids=" ".join,
)
@pytest.mark.sampled(every=4)
def test_each_command_warns_once(cli, words):
    keys = SMALL | ONE_LINK | {"lab.max_points": 8000, "lab.led.1.peak_current_a": 150}
    done = cli(words[0], "virtual", *words[1:], *set_options(keys))
    assert done.stderr.count("Warning: lab.led.1.peak_current_a is 150 A") == 1
