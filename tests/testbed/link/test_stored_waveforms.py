"""Files sent with version 1 of the frame, its codes and its packets must always arrive."""

import hashlib
from pathlib import Path

import pytest

import testbed

STORED = Path(__file__).parents[2] / "stored"
CONTENT = hashlib.shake_256(b"a stored file").digest(500)
SHORT = {"waveform": {"lead_in_s": 0, "tail_s": 0}}
FRAMES = {
    "file-v1-otfs.wav": {"modulation": "16qam", "code": "3/4"},
    "file-v1-ofdm.wav": {"modulation": "64qam", "code": "0.9", "scheme": "ofdm"},
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_stored_transmission_arrives(tmp_path, name):
    bench = testbed.load_bench("audio", SHORT | {"frame": FRAMES[name]})
    result = testbed.receive(bench, STORED / name, save=tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == CONTENT
    assert (result.complete, result.frames_failed, result.raw_ber) == (True, 0, 0)
