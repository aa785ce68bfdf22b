"""Our LDPC decoder against an independent one, on the same noisy BPSK words.

    pip install ldpc
    python benchmarks/code_waterfall.py [--code 3/4]... [--words 1000]

The other is the `ldpc` package's sum-product decoder, with 50 rounds. Each waterfall is placed
where one word in a hundred fails.
"""

import argparse
import itertools

import numpy as np
from ldpc import BpDecoder
from scipy.sparse import csr_matrix
from scipy.special import expit

from testbed.phy.fec.coding import LDPC_CODES, full_word_bits, words_in

START_DB = {"1/2": 1.2, "2/3": 2.0, "3/4": 2.5, "5/6": 3.2, "0.9": 3.8, "0.95": 4.8}
START_DB |= {"0.97": 5.4, "0.985": 6.0}
TARGET = 1e-2


def their_failures(code, soft, messages):
    reads = [bits for layer in code.layers for bits in layer.T]
    starts = np.cumsum([0, *map(len, reads)])
    matrix = csr_matrix((np.ones(starts[-1], np.uint8), np.concatenate(reads), starts))
    matrix = matrix[:, np.r_[: code.n_message, matrix.shape[1] - code.n_parity : matrix.shape[1]]]
    decoder = BpDecoder(
        matrix, error_rate=0.1, max_iter=50, bp_method="product_sum", input_vector_type="syndrome"
    )
    failed = 0
    for word, message in zip(soft, messages, strict=True):
        hard = (word < 0).astype(np.uint8)
        decoder.update_channel_probs(expit(-np.abs(word.astype(float))))
        mended = hard ^ decoder.decode(matrix @ hard % 2)
        failed += bool(np.any(mended[: code.n_message] != message))
    return failed


def crossing_db(points):
    (low_db, above), (high_db, below) = next(
        pair for pair in itertools.pairwise(points) if pair[1][1] <= TARGET
    )
    return low_db + (high_db - low_db) * np.log(above / TARGET) / np.log(above / below)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--code", action="append", choices=LDPC_CODES)
    parser.add_argument("--words", type=int, default=1000, help="the most at one Eb/N0")
    options = parser.parse_args()
    rng = np.random.default_rng(1)
    for name in options.code or LDPC_CODES[:4]:
        code, ebn0_db = words_in(name, full_word_bits(name)).code, START_DB[name]
        ours, theirs = [], []
        while not ours or max(ours[-1][1], theirs[-1][1]) > TARGET:
            variance = code.n_bits / code.n_message / 2 / 10 ** (ebn0_db / 10)
            failed, n_words = np.zeros(2), 0
            while n_words < options.words and failed.min() < 30:
                messages = rng.integers(0, 2, (50, code.n_message), dtype=np.uint8)
                received = rng.normal(1 - 2.0 * code.encode(messages), variance**0.5)
                soft = (2 * received / variance).astype(np.float32)
                decoded = code.decode(soft)[0][:, : code.n_message] < 0
                failed[0] += np.any(decoded != messages, axis=1).sum()
                failed[1] += their_failures(code, soft, messages)
                n_words += len(messages)
            print(f"  {ebn0_db:.2f} dB: {failed[0]:.0f} and {failed[1]:.0f} of {n_words} failed")
            for points, count in zip((ours, theirs), failed, strict=True):
                points.append((ebn0_db, max(count, 0.5) / n_words))
            ebn0_db += 0.2 if code.n_bits < 2000 else 0.1
        print(f"{name}: Eb/N0 {crossing_db(ours):.2f} dB, against {crossing_db(theirs):.2f} dB")


if __name__ == "__main__":
    main()
