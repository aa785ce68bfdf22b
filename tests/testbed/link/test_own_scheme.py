"""Plug-in schemes on the air, sound and faulty."""

import json
import math
import re
import runpy
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

import testbed
from testbed.phy.constellations import Constellation, soft_bits
from testbed.phy.drive import drive_map
from testbed.phy.schemes.plugin import _as_symbols
from tests.links import (
    LONG_COMMANDS,
    RATE_HZ,
    assert_clean,
    played,
    python_via,
    received,
    with_noise,
)
from tests.loopback import loopback_command
from tests.own_schemes import CAP_FILE, Cap, Ppm
from tests.virtual_benches import ONE_LINK


def test_the_example_runs_and_imports_nothing_internal(capsys):
    runpy.run_path(str(CAP_FILE), run_name="__main__")
    assert "Cap: 36.4 Mbit/s" in capsys.readouterr().out
    lines = CAP_FILE.read_text().splitlines()
    assert len(lines) < 60
    assert {line for line in lines if "import " in line} == {"import numpy as np", "import testbed"}


def on_white_noise(keys, chip_snr):
    bench = testbed.load_bench("audio", {"waveform.bias_db": 20, "frames": 20} | keys)
    chip = drive_map(bench.frame, bench.waveform).scale
    return received(bench, with_noise(played(bench), chip * math.sqrt(RATE_HZ / 32e3 / chip_snr)))


def test_cap_is_within_half_a_decibel_of_qam():
    def ber(snr_db):
        return 7 / 12 * norm.sf(math.sqrt(10 ** (snr_db / 10) / 21))

    # A symbol has three chips' energy, and N0 is twice a real chip's noise.
    result = on_white_noise({"frame.scheme": Cap, "frame.modulation": "64qam"}, 10**2.1 / 1.5)
    assert ber(21.2) < result.ber < ber(20.5)


def test_the_preambles_are_not_taken_for_lines_where_the_payload_leaves_the_band_empty():
    assert on_white_noise({"frame.scheme": Cap, "frames": 8}, 1e6).snr_db > 55


@pytest.mark.parametrize("path", ["sim", "virtual", "blue"])
@pytest.mark.parametrize("scheme", [Cap, Ppm])
@pytest.mark.sampled(every=2)
def test_no_errors(scheme, path, tools):
    keys = {"frames": 2, "frame.modulation": "16qam", "frame.scheme": scheme}
    if path == "blue":
        via = python_via(tools / "lab-path", "blue", "{tx}", "{rx}")
        assert_clean(testbed.run(testbed.load_bench("sim", keys | ONE_LINK), via=via), 2)
    else:
        assert_clean(testbed.run(testbed.load_bench(path, keys)), 2)


@LONG_COMMANDS
def test_the_example_through_a_real_portaudio_device():
    prefix, environment = loopback_command(48_000)
    keys = "--set=frame.scheme=own_scheme:Cap", "--set=frame.code=3/4"
    command = [*prefix, sys.executable, "-m", "testbed", "run", "audio", "--frames=3", "--json"]
    done = subprocess.run(
        [*command, *keys], env=environment, cwd=CAP_FILE.parent, capture_output=True, timeout=100
    )
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["frames_found"], result["raw_ber"], result["frames_failed"]) == (3, 0, 0)


def test_a_scheme_that_maps_bits_meets_its_closed_form_and_feeds_the_code():
    class Biased(Ppm):
        """Dark would cut off the pulses' undershoot, which the closed form leaves out."""

        is_unipolar = False

        def modulate(self, bits):
            return (super().modulate(bits) - 0.5) / math.sqrt(0.75)

    def ber(chip_snr):
        pulse = 2 * math.sqrt(chip_snr / 0.75)
        return 2 / 3 * (1 - quad(lambda x: norm.pdf(x - pulse) * norm.cdf(x) ** 3, -9, 20)[0])

    plain = on_white_noise({"frame.scheme": Biased}, 10**0.3)
    assert ber(10**0.32) < plain.ber < ber(10**0.26)
    assert 0.85 < plain.ngmi < 0.95
    coded = on_white_noise({"frame.scheme": Ppm, "frame.code": "3/4"}, 10**0.55)
    assert coded.raw_ber > 0.005
    assert_clean(coded, 20)


def test_a_file_goes_through(tmp_path):
    content = np.random.default_rng(0).bytes(1000)
    (tmp_path / "in").write_bytes(content)
    testbed.transmit("audio", tmp_path / "a.wav", send=tmp_path / "in", scheme=Cap)
    testbed.receive("audio", tmp_path / "a.wav", save=tmp_path / "out", scheme=Cap).check()
    assert (tmp_path / "out").read_bytes() == content
    other = testbed.load_bench("audio", {"plugins.Cap.rolloff": 0.5})
    assert not testbed.receive(other, tmp_path / "a.wav", scheme=Cap).frames_found


def test_a_class_a_function_and_an_instance_give_the_same():
    bench = testbed.load_bench("sim", ONE_LINK | {"frames": 1})
    ready, options = Cap(bench.frame, {"rolloff": 0.5}), {"plugins.Cap.rolloff": 0.5}
    expected = testbed.run(testbed.load_bench(bench, options), scheme=Cap).snr_db
    for same in (ready, lambda frame, _: Cap(frame, {"rolloff": 0.5})):
        assert testbed.run(bench, scheme=same).snr_db == expected
    assert testbed.run(bench, scheme=partial(Cap)).snr_db != expected
    with pytest.raises(testbed.InputError, match=r"another frame\.n_leds"):
        testbed.run("sim", scheme=ready)


def test_a_class_that_is_given_again_is_built_again():
    class Growing(Cap):
        def __init__(self, frame, options):
            super().__init__(frame, {"n_symbols": size})

    for size in (100, 200):
        assert testbed.load_bench("sim", {"frame.scheme": Growing}).frame.bits_per_frame == 2 * size


def test_a_misspelt_setting_is_named_and_a_consumed_one_still_counts():
    keys = ONE_LINK | {"frames": 1, "plugins.Cap": {"rollof": 0.3, "n_symbols": 200}}
    (warning,) = testbed.run(testbed.load_bench("sim", keys), scheme=Cap).warnings
    assert "never read plugins.Cap.rollof" in warning

    class Popping(Cap):
        def __init__(self, frame, options):
            super().__init__(frame, {})
            self.pulse = self.pulse * options.pop("sign")

    benches = ({"frame.scheme": Popping, "plugins.Popping.sign": sign} for sign in (1, -1))
    assert len({testbed.load_bench("sim", keys).frame.fingerprint for keys in benches}) == 2


@given(st.lists(st.floats(0.01, 20) | st.floats(-20, -0.01), min_size=1, max_size=50))
def test_a_schemes_soft_bits_reach_the_code_unchanged(values):
    symbols = _as_symbols(np.array([values]))
    again = soft_bits(Constellation.named("ook"), symbols.values, symbols.variances)
    assert again == pytest.approx(values, rel=1e-5)


SOUND = """import numpy as np, testbed
class Mine(testbed.Scheme):
    n_symbols = payload_chips = 512
    def modulate(self, symbols):
        return symbols.real
    def demodulate(self, received):
        return received.equalised
"""
SENT, HEARD, SIZES = "symbols.real", "received.equalised", "n_symbols = payload_chips = 512"
INIT = f"{SIZES}\n    def __init__(self, frame, options):\n        "
LATER = "symbols.real * next(GAINS)"


class Lamp(testbed.Backend):
    is_on, highest = False, 0.0

    def plan(self, request):
        rate_hz = 4 * request.bandwidth_hz
        return testbed.Plan(request=request, sample_rate_hz=rate_hz, max_samples=10**6)

    def play_and_record(self, plan, waveform, seed):
        self.is_on, self.highest = True, np.abs(waveform.samples).max()
        return testbed.Capture(samples=waveform.samples, sample_rate_hz=plan.sample_rate_hz)

    def off(self):
        self.is_on = False


def run_file(folder, source, lamp):
    """Each folder has a file of the same name."""
    (folder / "mine.py").write_text(f"{source}GAINS = iter([1, np.nan])\n")
    (folder / "bench.toml").write_text('frames = 1\nframe.scheme = "mine:Mine"')
    return testbed.run(folder / "bench.toml", backend=lamp)


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        (SENT, "np.stack([])", 5, "raised ValueError"),
        (SENT, "exit(0)", 5, "raised SystemExit"),
        (SENT, "symbols.real[0]", 4, r"shape \(512,\). Return \(2, 512\)"),
        (SENT, "symbols", 4, "complex samples"),
        (SENT, "None", 4, "not NoneType"),
        (SENT, "symbols.real * np.inf", 4, "infinite"),
        (SENT, LATER, 4, "NaN"),
        (SENT, "symbols.real * 1e3", 4, "mean power of 1e.06"),
        (SENT, "symbols.imag", 4, "mean power of 0"),
        (HEARD, "received.equalized", 7, "raised AttributeError"),
        (HEARD, f"{HEARD}.T", 6, r"shape \(512, 2\)"),
        (HEARD, f"{HEARD} * np.nan", 6, "NaN"),
        (HEARD, f"testbed.SoftSymbols({HEARD}, -1)", 6, "negative variance"),
        ("(testbed.Scheme)", "", 2, "no testbed.Scheme"),
        ("def demodulate", "def demod", 2, "must define demodulate"),
        (SIZES, "n_symbols = 512", 2, "must set payload_chips"),
        (SIZES, "n_symbols = payload_chips = 51.2", 2, "n_symbols = 51.2"),
        (SIZES, f"{SIZES}; modulation = 'ppm'", 2, "modulation = 'ppm'"),
        (SIZES, f"{SIZES}; symbols_of = None", 2, "maps_bits"),
        (SIZES, f"{INIT}pass", 2, r"must call super"),
        (SIZES, f"{INIT}frame.constellation", 5, "use self's"),
        (SIZES, f"{INIT}raise ValueError('too fast')", 5, "too fast"),
        (SIZES, "n_symbols = 1 // 0", 3, "ZeroDivisionError"),
        (SIZES, "n_symbols = = 1", 3, "SyntaxError"),
    ],
)
def test_a_fault_is_placed_and_leaves_the_led_off(tmp_path, old, new, line, message):
    lamp = Lamp()
    with pytest.raises(testbed.InputError, match=message) as caught:
        run_file(tmp_path, SOUND.replace(old, new), lamp)
    assert f"mine.py, line {line})" in str(caught.value)
    assert not lamp.is_on
    assert lamp.highest <= 1 if old == HEARD else lamp.highest == 0


def test_peaks_far_past_the_swing_are_clipped_before_the_backend(tmp_path):
    lamp, spikes = Lamp(), f"{SENT} * np.where(np.arange(512) % 64, 0.5, 30)"
    result = run_file(tmp_path, SOUND.replace(SENT, spikes), lamp)
    assert (lamp.highest, lamp.is_on) == (1, False)
    assert result.clipped_share > 0.01


def test_wrong_bits_in_a_clean_signal_are_laid_to_the_scheme_and_not_to_the_seed(tmp_path):
    (warning,) = run_file(tmp_path, SOUND.replace(HEARD, f"-{HEARD}"), Lamp()).warnings
    assert warning.endswith("Check that the scheme's demodulate undoes its modulate.")


def test_chips_of_another_power_or_with_a_mean_get_a_warning(tmp_path):
    result = run_file(tmp_path, SOUND.replace(SENT, f"{SENT} + 1"), Lamp())
    assert re.search(r"mean power of (2|1\.9)", " ".join(result.warnings))
    assert "is_unipolar" in " ".join(result.warnings)
