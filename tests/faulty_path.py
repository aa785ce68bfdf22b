"""A light path with any fault that `doctor` names. It shares no code with the product.

    python faulty_path.py TX.wav RX.wav [gain=4] [seed=2] ... [-- PROGRAM WORDS WITH {in} {out}]

After ``--``, another program stands in for the optics, and only the recorder's faults are added.
"""

import subprocess
import sys

import numpy as np
from scipy import signal
from scipy.io import wavfile

RATE_HZ = 48_000
_FINE = 4


def optics(
    played,
    rng,
    *,
    gain=0.5,
    noise=3e-4,
    square=0.0,
    cube=0.0,
    rolloff_hz=1e5,
    crosstalk=0.0,
    swing=0.0,
    swing_hz=5.0,
    flicker=0.0,
    flicker_hz=100.0,
    clock_ppm=0.0,
):
    """``(sample, channel)`` in and out."""
    x = np.pad(played, ((int(rng.integers(2000, 5000)), 4000), (0, 0)))
    fine_hz, n = _FINE * RATE_HZ, len(x)
    x = signal.resample_poly(x, _FINE, 1, window=signal.firwin(257, 0.96 / _FINE, window="hann"))
    x = x - square * x**2 - cube * x**3
    x = x + crosstalk * x[:, ::-1]
    t = np.arange(len(x))[:, None] / fine_hz
    x = gain * (x + (1 + x) * swing * np.sin(2 * np.pi * swing_hz * t + rng.uniform(0, 7)))
    x += flicker * np.sin(2 * np.pi * flicker_hz * t + rng.uniform(0, 7))
    x = signal.lfilter(*signal.butter(1, 10, "high", fs=fine_hz), x, axis=0)
    hz = np.fft.rfftfreq(len(x), 1 / fine_hz)[:, None]
    spectrum = np.fft.rfft(x, axis=0) / (1 + 1j * hz / rolloff_hz) * (hz < 0.49 * RATE_HZ)
    x = np.fft.irfft(spectrum[: n // 2], n + round(n * clock_ppm * 1e-6), axis=0) / _FINE
    return x + rng.normal(0, noise, x.shape)


def recorder(
    x,
    rng,
    *,
    echo=0.0,
    echo_s=1e-3,
    swap=0,
    agc_s=0.0,
    suppress=0.0,
    limit=1.0,
    bits=16,
    dropouts_per_s=0.0,
    lost=200,
    zeros=0,
    speed=1.0,
):
    lag = round(echo_s * RATE_HZ)
    x = x + echo * np.pad(x, ((lag, 0), (0, 0)))[: len(x)]
    x = x[:, ::-1] if swap else x
    x = _controlled(x, agc_s) if agc_s else x
    x = _suppressed(x, suppress) if suppress else x
    x = signal.resample(x, round(len(x) / speed)) if speed != 1 else x
    steps = 2 ** (bits - 1)
    x = np.round(np.clip(x, -limit, min(limit, 1 - 1 / steps)) * steps) / steps
    if dropouts_per_s:
        spacing = RATE_HZ / dropouts_per_s
        starts = np.arange(0, len(x) - spacing - lost, spacing)
        starts += rng.uniform(0, spacing, len(starts))
        gone = (starts.astype(int)[:, None] + np.arange(int(lost))).ravel()
        x[gone] = 0
        x = x if zeros else np.delete(x, gone, axis=0)
    return x


def _controlled(x, memory_s):
    """Steers the level towards a tenth of full scale, with at most 20 dB of gain."""
    keep = np.exp(-1 / (memory_s * RATE_HZ))
    power = np.mean(x**2, axis=1, keepdims=True)
    level = signal.lfilter([1 - keep], [1, -keep], power, axis=0, zi=[[0.01]])[0] ** 0.5
    return x * 0.1 / np.maximum(level, 0.01)


def _suppressed(x, depth):
    """Takes what is steady in each band for noise, and subtracts that share of it."""
    spectra = signal.stft(x.T, nperseg=512)[2]
    size = np.abs(spectra) + 1e-12
    steady = signal.lfilter([0.02], [1, -0.98], size)
    kept = spectra * np.maximum(1 - depth * steady / size, 0.1)
    return signal.istft(kept, nperseg=512)[1].T[: len(x)]


def travel(played, *, seed=0, through=None, **faults):
    rng = np.random.default_rng(int(seed))
    late = {key: faults.pop(key) for key in recorder.__kwdefaults__.keys() & faults.keys()}
    return recorder(through(played) if through else optics(played, rng, **faults), rng, **late)


def _read(path):
    samples = wavfile.read(path)[1]
    scale = -float(np.iinfo(samples.dtype).min) if samples.dtype.kind == "i" else 1.0
    return samples.reshape(len(samples), -1) / scale


def main(source, target, *words):
    split = words.index("--") if "--" in words else len(words)
    faults = {key: float(value) for key, value in (word.split("=") for word in words[:split])}
    other = [word.replace("{in}", source).replace("{out}", target) for word in words[split + 1 :]]

    def through(_):
        subprocess.run(other, check=True)
        return _read(target)

    recorded = travel(_read(source), through=through if other else None, **faults)
    wavfile.write(target, RATE_HZ, np.round(recorded * 32768).astype(np.int16))


if __name__ == "__main__":
    main(*sys.argv[1:])
