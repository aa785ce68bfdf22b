"""How well `play` aligns a million samples."""

import testbed
from tests.exact_path import MILLION, ExactPath, hard_waveform

NAMES = ("white", "ofdm", "shaped pam", "ook", "prbs", "tone", "narrow band", "chirp")
PATHS = [(200, 0), (-200, 0), (200, 1.05), (-200, 1.05)]  # In ppm, and a loop's recorded turns.

if __name__ == "__main__":
    for name in NAMES:
        for ppm, turns in PATHS:
            path, label = ExactPath(ppm, turns), f"{ppm:+} ppm, {'looped' if turns else 'once'}"
            pair = testbed.play("sim", hard_waveform(name, MILLION), rate_hz=1e6, backend=path)
            print(
                f"{name:12} {label:17} worst of 100 parts: {max(path.misses(pair, 100)):.3f} "
                f"samples, {pair.clock_ppm:+.3f} ppm",
                *pair.warnings,
            )
