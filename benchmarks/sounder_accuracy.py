"""`calibrate`, its twin and `monitor` against the outside model, tests/tools/light-path.

python benchmarks/sounder_accuracy.py [calibrate] [twin] [monitor]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from tuned_link import ToolPath

import testbed

PRESETS = ("cable", "led", "far")


def via(preset, **changes):
    words = tuple(f"{key}={value}" for key, value in changes.items())
    return ToolPath("light-path", preset, words).via


def bandwidth_hz(rolloff_hz):
    """3 dB below the peak of the preset `led`, whose couplings are at 10 and 20 Hz."""
    grid = np.arange(1.0, 20e3)
    gain = 1 / np.hypot(1, grid / rolloff_hz) / np.hypot(1, 10 / grid) / np.hypot(1, 20 / grid)
    return grid[gain >= gain.max() / np.sqrt(2)][-1]


def calibrate(n_draws=12):
    rng, errors = np.random.default_rng(0), []
    for draw in range(n_draws):
        path = {
            "seed": draw,
            "clock_ppm": rng.uniform(-1000, 1000),
            "rolloff_hz": rng.uniform(3e3, 12e3),
            "gain": rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.03), np.log(0.6))),
            "crosstalk": rng.uniform(0.02, 0.6),
            "flicker": 0.02 * (draw % 3 > 0),
            "flicker_hz": rng.choice([100, 120]) + rng.uniform(-0.1, 0.1),
            "swing": 0.3 * (draw % 5 == 4),
            "swing_hz": 8,
        }
        n = 1 + draw % 2
        bench = testbed.load_bench("audio", {"frame.n_leds": n, "frame.n_photodiodes": n})
        found = testbed.calibrate(bench, via=via("led", **path))
        assert found.inverted == (path["gain"] < 0), path
        assert bool(found.flicker_hz) == bool(path["flicker"]), path
        errors.append(
            [
                found.clock_ppm - path["clock_ppm"],
                100 * (found.bandwidth_hz / bandwidth_hz(path["rolloff_hz"]) - 1),
                found.flicker_hz - path["flicker_hz"] if path["flicker"] else 0,
                found.crosstalk_db - 20 * np.log10(path["crosstalk"]) if n > 1 else 0,
            ]
        )
    words = "Worst: clock {:.2f} ppm, bandwidth {:.1f}%, flicker {:.3f} Hz, crosstalk {:.2f} dB"
    print(words.format(*np.abs(errors).max(axis=0)))


def twin():
    changes = [{}, {"waveform.bias_db": 7}, {"waveform.bias_db": 20}, {"frame.chip_rate_hz": 8e3}]
    for preset in PRESETS:
        with tempfile.TemporaryDirectory() as folder:
            file = str(Path(folder) / "path.json")
            testbed.calibrate("audio", via=via(preset)).save(file)
            for keys in changes:
                real = testbed.run(testbed.load_bench("audio", keys), frames=6, via=via(preset))
                copy = testbed.run(
                    testbed.load_bench("audio", keys | {"sim.calibration": file}), frames=6
                )
                print(f"{preset} {keys}: path {real.snr_db:.1f} dB, twin {copy.snr_db:.1f} dB")


def monitor():
    for preset in PRESETS:
        words = ["monitor", "audio", "--count", "1", "--json", "--via", via(preset)]
        printed = subprocess.check_output([sys.executable, "-m", "testbed", *words])
        snr_db = json.loads(printed)["photodiodes"][0]["snr_db"]
        run = testbed.run("audio", frames=6, via=via(preset))
        print(f"{preset}: monitor {snr_db:.1f} dB, run {run.input_snr_db:.1f} dB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calibrate, twin, monitor)}
    for name in sys.argv[1:] or parts:
        parts[name]()
