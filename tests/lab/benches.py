"""What the lab's tests share: served instruments, tight limits, and waveforms played by hand."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from hypothesis import strategies as st

import testbed
from drivers.safety.led import LedSettings, OperatingPoint
from testbed.bench.assemble import choose_backend, request_for, virtual_backend
from tests.virtual_benches import LIMITS, WIRINGS, assert_within_limits, one_led


@contextmanager
def taken_for_real(bench):
    """A virtual backend, and a lab bench with its instruments' addresses."""
    backend = virtual_backend(bench)
    with backend.served():
        yield backend, bench.model_copy(update={"backend": "lab", "lab": backend.settings})


def write_bench(bench):
    values = bench.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    Path("bench.toml").write_text(tomlkit.dumps(values), encoding="utf-8")


def exchange(bench, samples, *, spans_data):
    """The closed backend, and the generator's volts while the scope recorded."""
    backend, signals = choose_backend(bench), []
    with backend:
        generator = backend.instruments.instruments["generator"]
        generator.amplitude_spans_data = spans_data
        backend.instruments.on_command = lambda name, _: (
            signals.append(generator.output(1)) if name == "scope" else None
        )
        plan = backend.plan(request_for(bench))
        waveform = testbed.Waveform(
            samples=np.float32([samples]), sample_rate_hz=plan.sample_rate_hz
        )
        backend.exchange(plan, waveform, seed=0)
    return backend, signals[-1].offset_v + signals[-1].peak_v * signals[-1].table.samples


def tight_bench(wiring, generator, bias_a, swing_a, spare, **change):
    """Each limit lies ``spare`` above the worst case of this drive."""
    stress = OperatingPoint(1, LedSettings(**LIMITS | WIRINGS[wiring]), bias_a, swing_a).stress()
    keys = {
        "virtual.generator": generator,
        "drive": {"bias_a": bias_a, "swing_a": swing_a},
        "lab.led.1.peak_current_a": stress.peak_a * (1 + spare),
        "lab.led.1.mean_current_a": stress.mean_a * (1 + spare),
        "lab.led.1.reverse_voltage_v": stress.reverse_v * (1 + spare),
    }
    return one_led(wiring, **keys | change)


@st.composite
def few_levels(draw):
    """One rare peak, either way, and a few levels nearer the bias: lopsided, faint or flat."""
    peak = draw(st.sampled_from([1, -1, 0.5, 1e-3, 0]))
    return [peak, *7 * draw(st.lists(st.floats(-0.5, 0.25, width=32), max_size=2))]


def assert_safe_and_at_rest(backend):
    """Only a bias that is set by hand stays on."""
    assert_within_limits(backend)
    for led in backend.instruments.leds:
        assert led.history[-1] == pytest.approx((led.circuit.hand_bias_a, 0), abs=1e-9)


def assert_borne_in_a_row(bench, waveforms, *, spans_data):
    """Each of ``few_levels`` is played or refused, and none takes the LED past a limit."""
    with (backend := choose_backend(bench)):
        backend.instruments.instruments["generator"].amplitude_spans_data = spans_data
        plan = backend.plan(request_for(bench))
        for levels in waveforms:
            samples = np.resize(np.float32(levels), (1, 840))
            waveform = testbed.Waveform(samples=samples, sample_rate_hz=plan.sample_rate_hz)
            try:
                backend.exchange(plan, waveform, seed=len(backend.instruments.log))
            except testbed.InputError as refusal:
                assert "above its" in str(refusal)  # noqa: PT017
    assert_safe_and_at_rest(backend)
