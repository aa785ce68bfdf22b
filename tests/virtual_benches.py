"""Small virtual benches, and what must hold of their LEDs."""

import testbed
from sim_backend.instruments import bench as families
from testbed.bench.assemble import choose_backend

AWGS = tuple(name for name in families.GENERATORS if name.startswith("AWG"))  # A volt or so.
GENERATORS = tuple(name for name in families.GENERATORS if name not in AWGS)
SCOPES = tuple(families.SCOPES)
SMALL = {
    "frames": 2,
    "frame.n_delay": 32,
    "frame.n_doppler": 12,
    "frame.n_pilots": 2,
    "frame.prefix_chips": 12,
}
ONE_LINK = {"frame.n_leds": 1, "frame.n_photodiodes": 1}
SHORT_RECORDS = {"virtual.scope": "DHO814"}  # The default scope fills its memory every time.
LIMITS = {"peak_current_a": 0.05, "mean_current_a": 0.03, "reverse_voltage_v": 5}
PHOTODIODE = {"termination_ohm": 1e6, "saturation_v": 5}
TEE = {"wiring": "bias-tee", "forward_v": 3, "series_ohm": 0}
WIRINGS = {
    "resistor": {"wiring": "resistor", "forward_v": 2, "series_ohm": 47},
    "resistor, amplifier": {
        "wiring": "resistor",
        "forward_v": 9,
        "series_ohm": 220,
        "amplifier_gain": 5,
        "amplifier_output_ohm": 2,
        "input_ohm": 1e6,
    },
    "tee, cc": TEE,
    "tee, cv": TEE | {"supply_mode": "cv", "bias_ohm": 100},
    "tee, amplifier": TEE | {"amplifier_gain": 10, "input_ohm": 50},
    "tee, by hand": TEE | {"bias_from": "hand"},
    "driver, 50 ohms": {"wiring": "driver", "driver_a_per_v": 0.02, "input_ohm": 50},
    "driver, high impedance": {"wiring": "driver", "driver_a_per_v": 0.02, "input_ohm": 1e5},
}


def one_led(wiring, **change):
    """A bench with one LED at 20 mA, swinging by 15."""
    base = {
        "backend": "virtual",
        "drive": {"bias_a": 0.02, "swing_a": 0.015},
        "lab": {
            "ramp_s": 0,
            "led": {"1": LIMITS | WIRINGS[wiring]},
            "photodiode": {"1": PHOTODIODE},
        },
        "sim.gain_v_per_a": 20,
    }
    return testbed.load_bench("sim", base | SMALL | ONE_LINK | change)


def several_leds(generators, wiring="tee, cc", **change):
    """An LED and a photodiode for each entry, which is the number of that LED's generator."""
    n = len(generators)
    lab = {
        "ramp_s": 0,
        "led": {
            str(led): LIMITS | WIRINGS[wiring] | {"generator": generator}
            for led, generator in enumerate(generators, 1)
        },
        "photodiode": {str(number): PHOTODIODE for number in range(1, n + 1)},
    }
    return one_led(wiring, **{"lab": lab, "frame.n_leds": n, "frame.n_photodiodes": n} | change)


def watched(bench, on_command=None):
    """The bench's backend, whose instruments tell ``on_command`` of each command."""
    backend = choose_backend(bench)
    start = backend.open

    def start_and_watch():
        start()
        backend.instruments.on_command = on_command

    backend.open = start_and_watch
    return backend


def assert_within_limits(backend):
    for led, declared in zip(backend.instruments.leds, backend.settings.led.values(), strict=True):
        assert led.peak_a <= declared.peak_current_a
        assert led.max_mean_a <= declared.mean_current_a
        assert led.reverse_v <= declared.reverse_voltage_v


def assert_safe_and_dark(backend):
    assert_within_limits(backend)
    assert all(led.is_dark for led in backend.instruments.leds)
