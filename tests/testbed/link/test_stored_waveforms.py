"""Files sent with version 1 of the frame, its schemes, codes and packets must always arrive."""

import hashlib
import shutil
from pathlib import Path

import pytest
from scipy.io import wavfile

import testbed
from tests.links import assert_clean, with_noise

STORED = Path(__file__).parents[2] / "stored"
CONTENT = hashlib.shake_256(b"a stored file").digest(500)
SHORT = {"waveform": {"lead_in_s": 0, "tail_s": 0}}
SMALL = {"n_delay": 64, "n_doppler": 16}
LOADED = {
    "pilot_spacing": 8,
    "subcarrier_bits": [16 - n % 17 for n in range(31)],
    "subcarrier_power_db": [8 - n % 17 for n in range(31)],
}
FRAMES = {
    "file-v1-otfs.wav": {"modulation": "16qam", "code": "3/4"},
    "file-v1-ofdm.wav": {"modulation": "64qam", "code": "0.9", "scheme": "ofdm"},
    "file-v1-pam.wav": SMALL | {"modulation": "8pam", "code": "5/6", "scheme": "pam"},
    "file-v1-aco-ofdm.wav": SMALL | {"modulation": "256qam", "scheme": "aco-ofdm"},
    "file-v1-dft-s-ofdm.wav": {"modulation": "32qam", "code": "long-0.6", "scheme": "dft-s-ofdm"},
    "file-v1-loaded-ofdm.wav": SMALL | LOADED | {"code": "long-0.9", "scheme": "ofdm"},
    "file-v1-two-leds.wav": SMALL | {"modulation": "1024qam/qpsk", "n_leds": 2, "n_photodiodes": 2},
}


def bench_of(name):
    return testbed.load_bench("audio", SHORT | {"frame": FRAMES[name]})


@pytest.mark.parametrize("name", FRAMES)
def test_a_stored_transmission_arrives(tmp_path, name):
    result = testbed.receive(bench_of(name), STORED / name, save=tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == CONTENT
    assert (result.complete, result.frames_failed, result.raw_ber) == (True, 0, 0)


def test_a_stored_partial_file_is_completed(tmp_path):
    """It holds what the first two thirds of that recording gave."""
    (partial,) = STORED.glob("file-v1.*.partial")
    shutil.copy(partial, tmp_path)
    rate_hz, samples = wavfile.read(STORED / (name := "file-v1-aco-ofdm.wav"))
    rest = testbed.Capture(
        samples=samples[None, len(samples) // 3 :] / 2**15, sample_rate_hz=rate_hz
    )
    assert not testbed.receive(bench_of(name), rest, save=tmp_path / "alone").complete
    assert testbed.receive(bench_of(name), rest, save=tmp_path / "file-v1").complete
    assert (tmp_path / "file-v1").read_bytes() == CONTENT


def test_stored_soft_bits_add_up_with_a_later_copy(tmp_path):
    """They are those of another copy that was as noisy, and did not even give its label."""
    shutil.copy(STORED / "soft-v1.000000000000.partial", tmp_path)
    rate_hz, samples = wavfile.read(STORED / (name := "file-v1-otfs.wav"))
    noisy = with_noise(samples[None] / 2**15, rms=0.105, seed=2)
    capture = testbed.Capture(samples=noisy, sample_rate_hz=rate_hz)
    assert not testbed.receive(bench_of(name), capture).complete
    assert testbed.receive(bench_of(name), capture, save=tmp_path / "soft-v1").complete
    assert (tmp_path / "soft-v1").read_bytes() == CONTENT


def test_stored_reference_frames_keep_their_places():
    frame = {"n_delay": 32, "n_doppler": 12, "prefix_chips": 4, "modulation": "qpsk"}
    bench = testbed.load_bench("audio", SHORT | {"reference": True, "frame": frame})
    result = testbed.receive(bench, STORED / "frames-v1-reference.wav")
    assert_clean(result, 2)
    assert result.frames()["number"].tolist() == [4, 13]
    assert result.nmse_db < -40
