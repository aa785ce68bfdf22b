"""What each LDPC code needs on white noise, beside what `needed_ngmi` says.

    python benchmarks/code_thresholds.py [--code long-0.9]... [--frame-bits 60000]...
        [--modulation qpsk]... [--bits 6e7] [--fit]

It sets the SNR at which the NGMI is `needed_ngmi`, counts failed words, and times decoding 1 dB
above that. `--fit` measures the waterfall instead, as a normal distribution over the SNR in dB.
The modulation `mixed` is equal numbers of symbols of 2, 4 ... 14 bits, 6 dB apart.
"""

import argparse
import itertools
import time

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import log_ndtr, ndtri

from testbed.phy.constellations import Constellation, soft_bits
from testbed.phy.fec.coding import (
    LDPC_CODES,
    code_named,
    full_word_bits,
    needed_ngmi,
    words_in,
)

ENOUGH_FAILURES = 30
BATCH_BITS = 250_000
STREAM_BIT_RATE = 240e3
TARGET = 1e-4
LONG_CODES = ("long-0.5", "long-0.665", "long-0.8", "long-0.9", "long-0.95")


class Link:
    def __init__(self, name, frame_bits, modulation):
        self.code, self.rng = words_in(name, frame_bits).code, np.random.default_rng(1)
        self.rate = self.code.n_message / self.code.n_bits
        self.batch = max(BATCH_BITS // self.code.n_bits, 1)
        self.parts = (
            [Constellation(bits) for bits in range(2, 15, 2)]
            if modulation == "mixed"
            else [Constellation.named(modulation)]
        )

    def soft(self, bits, snr_db, rng):
        """Of a row of bits, which go on the air in a random order. The SNR is the first part's."""
        widths = [part.bits_per_symbol for part in self.parts]
        order = rng.permutation(len(bits))
        spare = rng.integers(0, 2, -len(bits) % sum(widths), dtype=np.uint8)
        groups = np.append(bits[order], spare).reshape(-1, sum(widths))
        softs = []
        for part, own in zip(self.parts, np.hsplit(groups, np.cumsum(widths)), strict=False):
            sent = part.modulate(own.ravel())
            variance = 10 ** (-snr_db / 10) * (part.spacing / self.parts[0].spacing) ** 2
            noise = rng.normal(0, (variance / 2) ** 0.5, 2 * len(sent)).view(complex)
            soft = soft_bits(part, sent + noise, np.full(len(sent), variance))
            softs.append(soft.reshape(own.shape))
        soft = np.empty(len(bits), np.float32)
        soft[order] = np.hstack(softs).ravel()[: len(bits)]
        return soft

    def ngmi(self, snr_db, n_bits=2_000_000):
        rng = np.random.default_rng(2)
        bits = rng.integers(0, 2, n_bits, dtype=np.uint8)
        towards = self.soft(bits, snr_db, rng) * (1 - 2.0 * bits)
        return 1 - np.mean(np.log1p(np.exp(-towards))) / np.log(2)

    def rough_snr_db(self, ngmi):
        return brentq(lambda db: self.ngmi(db, 40_000) - ngmi, -10, 55, xtol=0.01)

    def snr_db(self, ngmi):
        rough_db = self.rough_snr_db(ngmi)
        below, above = self.ngmi(rough_db - 0.1), self.ngmi(rough_db + 0.1)
        return rough_db - 0.1 + 0.2 * (ngmi - below) / (above - below)

    def failures(self, snr_db, n_words):
        """How many fail, and the CPU seconds of decoding."""
        messages = self.rng.integers(0, 2, (n_words, self.code.n_message), dtype=np.uint8)
        soft = self.soft(self.code.encode(messages).ravel(), snr_db, self.rng)
        start = time.process_time()
        decoded = self.code.decode(soft.reshape(n_words, -1))[0][:, : self.code.n_message] < 0
        return np.any(decoded != messages, axis=1).sum(), time.process_time() - start


def count(link, ngmi, n_bits):
    snr_db, failed, words = link.snr_db(ngmi), 0, 0
    while failed < ENOUGH_FAILURES and words * link.code.n_bits < n_bits:
        failed, words = failed + link.failures(snr_db, link.batch)[0], words + link.batch
    cpu_s = link.failures(snr_db + 1, 4 * link.batch)[1]
    cost = cpu_s * STREAM_BIT_RATE / (4 * link.batch * link.code.n_message)
    return f"{snr_db:5.2f} dB: {failed} of {words} failed; {cost:.3f} CPU s/s at +1 dB"


def fit(link, n_bits):
    """A staircase that stays near three failures in ten, and then the likeliest normal curve."""
    snr_db = link.rough_snr_db(link.rate + 0.15 * (1 - link.rate))
    step_db = link.rough_snr_db(link.rate + (1 - link.rate) * 5 / link.code.n_parity**0.5)
    step_db -= link.rough_snr_db(link.rate)
    n_words, points = max(link.batch // 4, 1), []
    for turn in range(round(n_bits / n_words / link.code.n_bits)):
        tried_db = snr_db + step_db * (0.3 if turn % 2 else -0.3)
        points.append((tried_db, link.failures(tried_db, n_words)[0] / n_words))
        snr_db += step_db * (points[-1][1] - 0.3) * max(0.2, 2 / (1 + turn))
    tried_db, shares = np.array(points).T

    def negative_log_likelihood(guess):
        above = ((tried_db - snr_db) / step_db - guess[0]) / np.exp(guess[1])
        return -np.sum(shares * log_ndtr(-above) + (1 - shares) * log_ndtr(above))

    middle, log_spread = minimize(negative_log_likelihood, [0, -1], method="Nelder-Mead").x
    half_db = snr_db + step_db * middle
    target_db = half_db - ndtri(TARGET) * step_db * np.exp(log_spread)
    return f"half fail at {link.ngmi(half_db):.4f}, and {TARGET:g} at {link.ngmi(target_db):.4f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--code", action="append", type=code_named)
    parser.add_argument("--frame-bits", action="append", type=int, help="or one full word")
    parser.add_argument("--modulation", action="append")
    parser.add_argument("--bits", type=float, default=6e7, help="for each line")
    parser.add_argument("--ngmi", type=float, help="count at this in place of the needed one")
    parser.add_argument("--fit", action="store_true")
    options = parser.parse_args()
    print("code       word bits   rate modulation   NGMI")
    for name, frame_bits, modulation in itertools.product(
        options.code or [*LDPC_CODES, *LONG_CODES],
        options.frame_bits or [None],
        options.modulation or ["qpsk"],
    ):
        n_bits = frame_bits or full_word_bits(name)
        link, ngmi = Link(name, n_bits, modulation), options.ngmi or needed_ngmi(name, n_bits)
        found = fit(link, options.bits) if options.fit else count(link, ngmi, options.bits)
        size = f"{link.code.n_bits:9} {link.rate:.4f}"
        print(f"{name:10} {size} {modulation:10} {ngmi:.4f}  {found}", flush=True)


if __name__ == "__main__":
    main()
