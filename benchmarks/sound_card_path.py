"""The simulator's sound card and LED, from WAV to WAV, for any modem.

    python benchmarks/sound_card_path.py IN.wav OUT.wav [SEED]

The path is the `[sim]` section of the built-in bench `audio`, between two 16-bit converters.
Full scale is the LED's whole range. The recording is at 48 kHz, and its level does not adapt.
"""

import sys

import numpy as np
import soundfile
from scipy import signal

import testbed
from testbed.bench.assemble import choose_backend

RATE_HZ = 48_000
OVERSAMPLING = 4  # So that the LED's harmonics do not fold back.
RANGE_V = 0.4  # Twice the LED's whole swing at the photodiode.


def resample(samples: np.ndarray, from_hz: int, to_hz: int) -> np.ndarray:
    """With a converter's filter, which is 6 dB down at 0.46 of the lower rate."""
    common = np.gcd(from_hz, to_hz)
    up, down = to_hz // common, from_hz // common
    taps = signal.firwin(128 * max(up, down) + 1, 0.92 / max(up, down), window=("kaiser", 9))
    return signal.resample_poly(samples, up, down, window=taps, axis=-1)


def travel(source: str, target: str, seed: int = 0) -> None:
    played, rate_hz = soundfile.read(source, always_2d=True)
    fine_hz, n_leds = OVERSAMPLING * RATE_HZ, played.shape[1]
    drive = np.clip(resample(played.T, rate_hz, fine_hz), -1, 1).astype(np.float32)
    keys = {"backend": "sim", "sim.sample_rate_hz": fine_hz, "sim.adc_range_v": RANGE_V}
    request = testbed.Request(
        n_leds=n_leds, n_photodiodes=n_leds, bandwidth_hz=RATE_HZ / 2, min_duration_s=0
    )
    with choose_backend(testbed.load_bench("audio", keys | {"sim.dac_bits": 16})) as backend:
        waveform = testbed.Waveform(samples=drive, sample_rate_hz=fine_hz)
        capture = backend.exchange(backend.plan(request), waveform, seed=seed)
    volts = resample(capture.read(0, capture.shape[1]), fine_hz, RATE_HZ)
    soundfile.write(target, volts.T / RANGE_V, RATE_HZ, subtype="PCM_16")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    travel(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:]))
