"""DD-PBL and DD-DBL on set A: against the dense oracle, on a finer grid, and on two workers.

python benchmarks/paper_speed.py [SNR_DB ...]    default: 10 20 30
"""

import subprocess
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

from testbed.jobs.paper.setups import OperatingPoint
from testbed.jobs.paper.trial import demodulator_of, draw_trial, score_trial
from testbed.phy.estimation.dd_dbl import dd_dbl
from testbed.phy.estimation.doppler_model import doppler_grid
from tests.dense_oracle import channel_matrix, dense_atoms, dense_dd_dbl

TRIALS = 10


def seconds_a_trial(point: OperatingPoint, numbers: range) -> float:
    """As `paper --estimator dd-dbl` runs it: the frame, both algorithms and the scoring."""
    start = time.perf_counter()
    for number in numbers:
        score_trial(point, draw_trial(point, 0, number), {"dd-dbl": dd_dbl})
    return (time.perf_counter() - start) / len(numbers)


def against_dense(point: OperatingPoint) -> None:
    demodulator = demodulator_of(point)
    seen = demodulator.observe(draw_trial(point, 0, 0).blocks, np.full(2, point.noise_variance))
    atoms = dense_atoms(16, doppler_grid(15, 15), 64, demodulator.grid.tx_window)
    start = time.perf_counter()
    _, dense_gains = dense_dd_dbl(seen, atoms)
    dense_s = time.perf_counter() - start
    ours, dense = (channel_matrix(atoms, gains) for gains in (dd_dbl(seen).gains, dense_gains))
    fast_s = seconds_a_trial(point, range(TRIALS))
    finer_s = seconds_a_trial(point.model_copy(update={"doppler_points": 32}), range(TRIALS))
    print(
        f"{point.snr_db:.0f} dB: dense {dense_s:.1f} s, ours {fast_s:.3f} s, "
        f"{dense_s / fast_s:.0f} times as fast; the matrices differ by "
        f"{np.linalg.norm(ours - dense) / np.linalg.norm(dense):.0e}; "
        f"32 Doppler points cost {finer_s / fast_s:.2f} times 15"
    )


def command_seconds(workers: int) -> float:
    words = f"paper --setup A --snr-db 20 --estimator dd-dbl --trials 200 --workers {workers}"
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "testbed", *words.split()], check=True, capture_output=True
    )
    return time.perf_counter() - start


if __name__ == "__main__":
    with threadpool_limits(limits=1):
        for snr_db in sys.argv[1:] or (10, 20, 30):
            against_dense(OperatingPoint(snr_db=snr_db))
    print(f"Two workers are {command_seconds(1) / command_seconds(2):.2f} times as fast as one")
