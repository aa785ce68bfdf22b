"""Your own estimator: least squares on the pilots.

Run this file, or name it:  vlc-testbed run --set receiver.estimator=own_estimator:least_squares
"""

import numpy as np

import testbed


def least_squares(observation: testbed.Observation) -> testbed.Estimate:
    gram, correlation = observation.normal_equations()
    ridge = observation.options.get("ridge", 1e-6)  # From [plugins.least_squares].
    gains = np.linalg.solve(gram + ridge * np.eye(len(gram)), correlation.T).T
    return testbed.Estimate(gains=gains.reshape(observation.gains_shape))


if __name__ == "__main__":
    # The plain receiver, so that each estimator is judged on its own symbols.
    bench = testbed.load_bench("sim", {"receiver.refine": False})
    print(f"least squares: {testbed.run(bench, estimator=least_squares).snr_db:.1f} dB")
    print(f"DD-DBL:        {testbed.run(bench).snr_db:.1f} dB")
