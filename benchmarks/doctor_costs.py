"""Plants faults in light paths, and prints `doctor`'s cost_db beside the loss that `run` measures.

    python benchmarks/doctor_costs.py [--seed N] [WORD ...]

Only the cases whose name holds one of the words are run. The loss is the SNR of `run` without the
fault, less that with it. Lost frames count as in `doctor`. Of several faults, each is taken
out in turn. The paths are tests/tools/light-path with the recorder of tests/faulty_recorder.py,
tests/tools/lab-path, and the simulator.
"""

import argparse
import math
from dataclasses import dataclass, field, replace

import numpy as np
from tuned_link import load_tool

import testbed
from tests.faulty_recorder import recorder

LIGHT, LAB = (load_tool(name) for name in ("light-path", "lab-path"))
SOUND_RUNS = {}  # Many cases share one.
LOSE_FRAMES = ("dropouts", "clock-steps")


class OutsidePath(testbed.Backend):
    """A preset of light-path or lab-path with some keys changed, without starting a program."""

    def __init__(self, preset, **keys):
        super().__init__()
        self.preset, self.keys = preset, keys
        self.is_lab = preset in LAB["PRESETS"]

    def plan(self, request):
        rate_hz = 125e6 if self.is_lab else 48e3
        return testbed.Plan(request=request, sample_rate_hz=rate_hz, max_samples=1 << 22)

    def play_and_record(self, plan, waveform, seed):
        tool, played = LAB if self.is_lab else LIGHT, waveform.samples.T.astype(float)
        late = self.keys.keys() & recorder.__kwdefaults__.keys()
        if self.is_lab:
            played, late = played[:, 0], set()
        own = {key: value for key, value in self.keys.items() if key not in late}
        path = replace(tool["PRESETS"][self.preset], **own)
        heard = tool["travel"](played, round(plan.sample_rate_hz), path)
        if self.is_lab:
            return testbed.Capture(
                samples=heard[None], sample_rate_hz=LAB["RATE_HZ"], rails=(-1, 127 / 128)
            )
        heard = recorder(heard, np.random.default_rng(path.seed), **{k: self.keys[k] for k in late})
        return testbed.Capture(samples=heard.T, sample_rate_hz=48e3, rails=(-1, 1 - 2**-15))

    def off(self):
        pass


@dataclass(frozen=True)
class Case:
    """A sound path, and the keys that plant each fault in it. A dotted key is the bench's."""

    path: str
    faults: dict
    sound: dict = field(default_factory=dict)

    def __str__(self):
        keys = self.keys()
        return " ".join([*self.faults, self.path, *(f"{key}={keys[key]}" for key in keys)])

    def keys(self, without=None):
        planted = (keys for code, keys in self.faults.items() if code != without)
        return self.sound | {key: value for keys in planted for key, value in keys.items()}

    def setup(self, seed, without=None):
        """The arguments of `run` and `doctor`."""
        keys = self.keys(without)
        dotted = {key: keys.pop(key) for key in list(keys) if "." in key} | {"seed": seed}
        if self.path == "sim":
            return {"bench": testbed.load_bench("sim", dotted)}
        backend = OutsidePath(self.path, seed=seed, **keys)
        bench = testbed.load_bench(
            *(("sim", ONE | dotted) if backend.is_lab else ("audio", dotted))
        )
        return {"bench": bench, "backend": backend}


def one(code, path, sound=None, **fault):
    return Case(path, {code: fault}, sound or {})


def simulated(code, fault, sound=None):
    return Case("sim", {code: fault}, QAM | (sound or {}))


ONE = {"frame.n_leds": 1, "frame.n_photodiodes": 1}
TWO = {"frame.n_leds": 2, "frame.n_photodiodes": 2}
QAM = {"frame.modulation": "16qam", "waveform.bias_db": 12}
SET_SNR = ONE | {"sim.snr_db": 40, "sim.adc_bits": 14}
STRAIGHT = QAM | {"leak": 0.0, "droop": 0.0}
CASES = [
    one("overload", "cable", limit=0.1),
    one("overload", "led", limit=0.15),
    simulated("overload", {"sim.adc_range_v": 0.04}),
    one("nonlinearity", "cable", square=0.2, cube=0.1),
    one("nonlinearity", "cable", square=0.45, cube=0.35),
    one("nonlinearity", "led", {"square": 0, "cube": 0}, square=0.3, cube=0.6),
    simulated("nonlinearity", {"sim.led_saturation_a": 0.1}, {"sim.led_saturation_a": 1e6}),
    simulated("nonlinearity", {"sim.led_saturation_a": 0.02}, ONE | {"sim.led_saturation_a": 1e6}),
    simulated(
        "nonlinearity", {"sim.led_saturation_a": 0.05}, SET_SNR | {"sim.led_saturation_a": 1e6}
    ),
    one("nonlinearity", "blue", STRAIGHT, leak=0.05, droop=0.9),
    simulated("clipping", {"waveform.bias_db": 1}, {"waveform.bias_db": 10}),
    one("flicker", "cable", flicker=0.3),
    one("flicker", "led", {"flicker": 0}, flicker=0.1, flicker_hz=119.9),
    one("flicker", "led", pwm=0.025),
    one("flicker", "cable", pwm=0.08, pwm_hz=240),
    one("tone", "led", tone=0.025),
    one("tone", "blue", QAM, tone=0.05),
    one("bandwidth", "cable", rolloff_hz=700),
    one("bandwidth", "led", {"rolloff_hz": 1e5}, rolloff_hz=3000),
    one("bandwidth", "blue", QAM | {"led_hz": 60e6}, led_hz=2e6),
    simulated("bandwidth", {"sim.led_bandwidth_hz": 2e6}, {"sim.led_bandwidth_hz": 1e9}),
    one("bandwidth", "white", QAM | {"phosphor": 0, "led_hz": 60e6}, phosphor=0.9),
    one("short-prefix", "cable", echo=0.12, echo_s=7e-4),
    one("short-prefix", "cable", echo=0.5, echo_s=1.4e-3),
    one("short-prefix", "led", echo=0.3, echo_s=4e-3),
    one("short-prefix", "blue", QAM | {"echo": 0}, echo=0.3, echo_s=2e-6),
    simulated("short-prefix", {"frame.prefix_chips": 2}, {"sim.echo_delay_s": 150e-9}),
    one("short-prefix", "led", {"frame.scheme": "ofdm"}, echo=0.2, echo_s=9e-4),
    one("short-prefix", "white", QAM, **{"frame.prefix_chips": 3}),
    one("ac-coupling", "cable", coupling_hz=300),
    one("ac-coupling", "cable", coupling_hz=1500),
    simulated("ac-coupling", {"sim.coupling_hz": 400e3}),
    one("crosstalk", "led", TWO | {"crosstalk": 0}, crosstalk=0.9),
    simulated("crosstalk", {"sim.crosstalk": 0.7}, {"sim.crosstalk": 0}),
    one("quantisation", "cable", bits=5),
    one("quantisation", "cable", bits=8),
    one("quantisation", "led", bits=6),
    one("quantisation", "cable", {"gain": 0.001, "noise_dbfs": -115, "bits": 24}, bits=16),
    simulated(
        "quantisation", {"sim.adc_bits": 4}, {"sim.noise_v_per_rthz": 50e-9, "sim.adc_bits": 16}
    ),
    simulated("quantisation", {"sim.adc_range_v": 10}, ONE | {"sim.adc_range_v": 0.3}),
    simulated("quantisation", {"sim.adc_bits": 3}, ONE | {"sim.adc_bits": 16}),
    one("gain-varies", "cable", swing=0.5, swing_hz=25),
    one("gain-varies", "led", swing=0.3, swing_hz=8),
    one("gain-control", "cable", agc_s=0.005),
    one("gain-control", "cable", agc_s=0.2),
    one("gain-control", "led", agc_s=0.02),
    one("noise-suppression", "cable", suppress=0.5),
    one("noise-suppression", "cable", suppress=1.1),
    one("noise-suppression", "led", suppress=0.8),
    one("dropouts", "cable", dropouts_per_s=1.5),
    one("dropouts", "led", dropouts_per_s=4, lost=8, zeros=1),
    one("clock-steps", "led", step_ppm=45),
    one("clock-steps", "cable", step_ppm=200, step_s=0.9),
    Case("cable", {"bandwidth": {"rolloff_hz": 2000}, "quantisation": {"bits": 8}}),
    Case("cable", {"short-prefix": {"echo": 0.2}, "nonlinearity": {"square": 0.4, "cube": 0.3}}),
    Case("cable", {"gain-control": {"agc_s": 0.1}, "short-prefix": {"echo": 0.1}}),
    Case("led", {"overload": {"limit": 0.17}, "tone": {"tone": 0.02}}),
    Case("cable", {"dropouts": {"dropouts_per_s": 1}, "quantisation": {"bits": 7}}),
]


def delivered_snr_db(result):
    """The SNR at which a link that loses no frame has the same capacity."""
    share = result.frames_found / result.frames_sent
    return 10 * math.log10((1 + 10 ** (result.snr_db / 10)) ** share - 1)


def compare(case, seed):
    """The checkup, and each planted fault's measured loss."""
    checkup = testbed.doctor(**case.setup(seed))
    frames = checkup.run.frames_sent
    losses_db = {}
    for code in case.faults:
        snr_db = delivered_snr_db if code in LOSE_FRAMES else lambda result: result.snr_db
        key = repr((case.path, case.keys(code), seed))
        if key not in SOUND_RUNS:
            SOUND_RUNS[key] = testbed.run(**case.setup(seed, code), frames=frames)
        without = SOUND_RUNS[key]
        losses_db[code] = snr_db(without) - snr_db(checkup.run)
    return checkup, losses_db


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("  loss   cost  error")
    for case in CASES:
        if not any(word in str(case) for word in options.words):
            continue
        checkup, losses_db = compare(case, options.seed)
        costs_db = {each.code: each.cost_db for each in checkup.findings[::-1]}  # The worst.
        for code, loss_db in losses_db.items():
            cost_db = costs_db.pop(code, math.nan)
            print(f"{loss_db:6.1f} {cost_db:6.1f} {cost_db - loss_db:+6.1f}  {code}")
        others = "".join(f"; also {code} {cost_db}" for code, cost_db in costs_db.items())
        print(f"{'':22}in {case}: SNR {checkup.run.snr_db:.1f} dB{others}", flush=True)


if __name__ == "__main__":
    main()
