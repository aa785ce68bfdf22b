"""The default receiver on the outside light path: its presets, steady lines and clock steps.

python benchmarks/receiver_paths.py [SEED]
"""

import logging
import sys

from tuned_link import ToolPath

import testbed

AS_THE_SIGNAL = 0.087  # Its RMS on the `led` preset.
ROWS = {
    **{preset: [preset] for preset in ("cable", "led", "far", "hand")},
    "led, with a dimmed lamp": [
        f"led pwm={rms} pwm_hz={hz}" for hz in (200, 977, 5000) for rms in (0.01, AS_THE_SIGNAL)
    ],
    "led, with a tone": [
        f"led tone={rms} tone_hz={hz}" for hz in (70, 6000, 15625) for rms in (0.003, AS_THE_SIGNAL)
    ],
    "led, with clock steps": [f"led step_ppm={ppm}" for ppm in (10, 45, -200)],
}


def main(seed=1):
    logging.disable(logging.WARNING)
    for name, paths in ROWS.items():
        results = []
        for preset, *changes in map(str.split, paths):
            path = ToolPath("light-path", preset, (*changes, f"seed={seed}"))
            results.append(testbed.run("audio", frames=20, via=path.via))
        snrs_db = [result.snr_db for result in results]
        print(
            f"{name:26} {min(snrs_db):5.1f} to {max(snrs_db):5.1f} dB, "
            f"{sum(result.bit_errors for result in results)} errors, "
            f"{sum(result.frames_lost for result in results)} frames lost"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
