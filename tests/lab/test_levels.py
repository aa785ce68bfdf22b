"""What the virtual LED gets, under either meaning of a generator's amplitude."""

from dataclasses import replace

import numpy as np
import pytest

import testbed
from drivers.visa.generators.keysight_33000 import Keysight33000
from drivers.visa.supplies.rigol_dp800 import RigolDp800
from testbed.bench.assemble import choose_backend, virtual_backend
from tests.lab.benches import exchange
from tests.virtual_benches import GENERATORS, assert_safe_and_dark, one_led


@pytest.mark.parametrize(
    ("codes", "amplitude_vpp", "span_v"),
    [([0, 32767], 0.9, (0, 0.9)), ([-7110, 32767], 6.085, (-1.085, 5)), ([0, 0], 1, (0, 0))],
)
def test_a_virtual_keysight_plays_what_its_manual_and_an_owner_report(codes, amplitude_vpp, span_v):
    """Data with no negative values, the built-in sinc at its limit, and a flat table."""
    generator = virtual_backend(one_led("resistor"))._build().instruments["generator"]
    data = np.resize(codes, 32).astype(">i2").tobytes()
    for command in (
        b"*RST;:OUTP1:LOAD INF",
        b"DATA:ARB:DAC A,#264" + data,
        f"FUNC:ARB A;:FUNC ARB;:VOLT {amplitude_vpp};:OUTP1 ON".encode(),
    ):
        generator.execute(command)
    signal = generator.output(1)
    assert signal.peak_v * signal.table.histogram[0][[0, -1]] == pytest.approx(span_v, abs=1e-3)


@pytest.mark.sampled(every=11)
@pytest.mark.parametrize(
    "span", [(-1, 1), (-1 / 3, 1), (-1, 0.5), (0.2, 0.6), (-0.4, -0.4), (0, 0)]
)
@pytest.mark.parametrize("spans_data", [True, False])
@pytest.mark.parametrize("generator", GENERATORS)
def test_every_sample_has_its_planned_level(generator, spans_data, span):
    samples = np.resize(np.linspace(*span, 64), 4096)
    bench = one_led("driver, high impedance", **{"virtual.generator": generator})
    backend, volts = exchange(bench, samples, spans_data=spans_data)
    # 1 V of bias and 0.75 V of swing. An AFG31000's socket costs up to 0.8 % of the amplitude.
    assert volts == pytest.approx(1 + 0.75 * samples, abs=0.014)
    assert_safe_and_dark(backend)


def test_a_lopsided_run_on_a_keysight_stays_below_its_bias_and_swing():
    change = {"waveform.headroom": 3, "waveform.bias_db": 4, "lab.led.1.peak_current_a": 0.03}
    bench = one_led("driver, 50 ohms", drive={"bias_a": 0.008, "swing_a": 0.018}, **change)
    backend = choose_backend(bench)
    testbed.run(bench, backend=backend)
    assert 0.02 < backend.instruments.leds[0].peak_a <= 0.008 + 0.018


@pytest.mark.parametrize("sign", [1, -1])
def test_the_mean_holds_while_amplitude_and_offset_change_one_by_one(sign):
    """Rare peaks one way put the table's middle, and so the offset, far from the mean."""
    samples = np.resize([sign] + [0.0] * 63, 4096)
    bench = one_led("driver, 50 ohms", drive={"bias_a": 0.029, "swing_a": 0.015})
    assert_safe_and_dark(exchange(bench, samples, spans_data=True)[0])


def test_a_signal_below_the_least_amplitude_is_warned_of_and_checked_as_enlarged(caplog):
    faint = np.resize([0.9, 1.0], 4096)
    change = {"lab.led.1.driver_a_per_v": 1, "lab.led.1.mean_current_a": 0.05}
    exchange(one_led("driver, high impedance", **change), faint, spans_data=True)
    assert "may play 13.3 times too large" in caplog.text  # 20 mVpp for 1.5.
    tight = one_led("driver, high impedance", **change, **{"lab.led.1.peak_current_a": 0.04})
    with pytest.raises(testbed.InputError, match="peak_current_a"):
        exchange(tight, faint, spans_data=True)


def test_only_keysights_generators_are_taken_for_one():
    def is_known(model):
        return Keysight33000.recognises(f"Agilent Technologies,{model},MY1,1")

    assert all(map(is_known, ["33509B", "33512B", "33519B", "33521A", "33522B", "33611A"]))
    assert not any(map(is_known, ["33502A", "33503A", "33699B"]))


@pytest.mark.parametrize(("n_old", "fails"), [(3, False), (10**6, True)])
def test_a_supplys_meter_may_lag_behind_the_ramp(n_old, fails, monkeypatch):
    sound, old = RigolDp800.measure, iter(range(n_old))

    def lagging(*args):
        reading = sound(*args)
        return reading if next(old, None) is None else replace(reading, current_a=0.01)

    monkeypatch.setattr(RigolDp800, "measure", lagging)
    monkeypatch.setattr("drivers.safety.outputs._METER_LAG_S", 0.2 if fails else 60)
    if fails:
        with pytest.raises(testbed.InstrumentError, match=r"gives 10 mA .* not 20 mA"):
            testbed.run(one_led("tee, cc"))
    else:
        assert testbed.run(one_led("tee, cc")).ber == 0
