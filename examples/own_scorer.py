"""Your own waveform and your own scoring, swept: OOK against the peak modulation current.

Run this file, or name its scorer:  vlc-testbed sweep ... --scorer own_scorer:score
"""

import numpy as np

import testbed

SAMPLES_PER_BIT = 8


def score(pair):
    """Integrate each bit, and decide at the mean."""
    bits = pair.sent[0, ::SAMPLES_PER_BIT] > 0
    sums = pair.received[0].reshape(-1, SAMPLES_PER_BIT).sum(axis=1)
    sums = -sums if pair.inverted[0] else sums
    ones, zeros = sums[bits], sums[~bits]
    q = (ones.mean() - zeros.mean()) / (ones.std() + zeros.std())
    return {"ber": np.mean((sums > sums.mean()) != bits), "q_db": 20 * np.log10(q)}


if __name__ == "__main__":
    ook = np.repeat(np.random.default_rng(0).choice([-1, 1], 10_000), SAMPLES_PER_BIT)
    bench = testbed.load_bench("sim", {"drive.bias_a": 0.1, "drive.swing_a": 0.1})
    currents = {"drive.swing_a": [0.001, 0.0015, 0.002, 0.003]}
    run = testbed.sweep(bench, "ook", play=ook, rate_hz=80e6, scorer=score, vary=currents)
    for row in run.rows():
        print(f"{row['drive.swing_a']} A: BER {row['scores.ber']:.2g}")
    print(testbed.write_report("ook"))
