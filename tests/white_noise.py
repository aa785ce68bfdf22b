"""Each scheme against its textbook BER. A symbol's energy is worked out here, from the keys."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

import testbed
from testbed.link.acquire import known_burst, whole_drive

RATE_HZ = 48_000
SYMBOL_SNRS_DB = {"bpsk": 5, "qpsk": 8, "16qam": 15, "64qam": 21, "256qam": 27}
_BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


def textbook_ber(bits, snr_db):
    """Of BPSK or Gray-coded square QAM, from the nearest neighbours. PAM is one axis of QAM."""
    snr = 10 ** (snr_db / 10)
    if bits == 1:
        return ndtr(-math.sqrt(2 * snr))
    return 4 / bits * (1 - 2 ** (-bits / 2)) * ndtr(-math.sqrt(3 * snr / (2**bits - 1)))


def symbol_energy(frame):
    """In chips of unit power. The pilots' share and the cells without data are counted."""
    if frame.scheme == "pam":
        return 1.0
    data_power = 0.5 - frame.pilot_power
    columns = frame.n_doppler // 2 - 1 - frame.n_pilots
    biased = frame.n_doppler / 2 / (columns + frame.n_pilots * frame.pilot_power / data_power)
    # ACO-OFDM has half the symbols, and the cut leaves half of each one's amplitude.
    return biased * 2 / 4 if frame.scheme == "aco-ofdm" else biased


def loss_db(scheme, modulation, frames, keys=None):
    if (scheme, modulation) == ("pam", "bpsk"):
        modulation = "qpsk"  # Both are OOK there.
    own = {"frame.scheme": scheme, "frame.modulation": modulation, "waveform.bias_db": 20}
    bench = testbed.load_bench("audio", own | {"frames": frames} | (keys or {}))
    frame, snr_db = bench.frame, SYMBOL_SNRS_DB[modulation]
    chip_snr = 10 ** (snr_db / 10) / symbol_energy(frame)
    noise_rms = bench.waveform.rms * math.sqrt(RATE_HZ / frame.chip_rate_hz / chip_snr)
    drive, _ = whole_drive(known_burst(bench, range(frames)), RATE_HZ)
    noisy = drive + np.random.default_rng(0).normal(0, noise_rms, drive.shape)
    result = testbed.receive(bench, testbed.Capture(samples=noisy, sample_rate_hz=RATE_HZ))
    result.check(max_lost_frames=0)
    ber = result.ber
    return snr_db - brentq(
        lambda db: textbook_ber(_BITS[modulation], db) - ber, snr_db - 9, snr_db + 9
    )
