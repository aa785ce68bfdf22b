"""The time and the size of a report on 100 and on 1,000 points, as a map and as curves."""

import tempfile
import time
from pathlib import Path

import testbed

SMALL_FRAME = {"frames": 2, "frame.n_delay": 32, "frame.n_doppler": 16, "frame.n_pilots": 2}
LINK = {"frame.modulation": "16qam", "frame.prefix_chips": 8, "receiver.estimator": "dd-pbl"}
GRIDS = {100: ("5:2.5:27.5", "5:1:14"), 1000: ("5:0.5:24.5", "4:0.5:16")}


def main() -> None:
    bench = testbed.load_bench("sim", SMALL_FRAME | LINK)
    with tempfile.TemporaryDirectory() as scratch:
        for n_points, (snrs_db, biases_db) in GRIDS.items():
            folder = Path(scratch) / str(n_points)
            vary = {"sim.snr_db": snrs_db, "waveform.bias_db": biases_db}
            run = testbed.sweep(bench, vary=vary, out=folder)
            for kind in ("map", "curves"):
                start_s, start_cpu_s = time.perf_counter(), time.process_time()
                page = testbed.write_report(folder, kind=kind)
                wall_s, cpu_s = time.perf_counter() - start_s, time.process_time() - start_cpu_s
                figures = [path.stat().st_size for path in (folder / "figures").glob("*.pdf")]
                print(
                    f"{len(run.points)} points, {kind}: {wall_s:.1f} s ({cpu_s:.1f} s of CPU), "
                    f"page {page.stat().st_size / 1e6:.1f} MB, "
                    f"{len(figures)} PDFs {sum(figures) / 1e6:.1f} MB"
                )


if __name__ == "__main__":
    main()
