"""Goodput of amodem and of this project, for one file over one path (`sound_card_path.py`).

    python benchmarks/amodem_comparison.py [PYTHON_WITH_AMODEM]

Without the argument, pip installs amodem into a temporary environment. A setting counts only if
the file arrives exactly in every try. Goodput is the file's bits over the whole waveform's length.
amodem gets each of its bit rates, fastest first, at each level; we get one `tune`.
"""

import os
import random
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np
import sound_card_path
import soundfile

import testbed

FILE_BYTES = 400_000
TRIES = 3
REQUIREMENTS = ("amodem==1.16.0", "numpy<2.3", "setuptools<80")
GAINS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.18)
LIST_RATES = "from amodem.config import bitrates as b\nfor k in b: print(k, int(b[k].Fs))"


def install_amodem(folder: Path) -> str:
    venv.create(folder, with_pip=True)
    python = str(folder / ("Scripts" if os.name == "nt" else "bin") / "python")
    subprocess.run([python, "-m", "pip", "install", "--quiet", *REQUIREMENTS], check=True)
    return python


def amodem_seconds(python: str, sent: Path, kbps: int, rate_hz: int, gain: float) -> float | None:
    """The waveform's length, if the file arrives."""
    raw, tx, rx, saved = (sent.with_name(name) for name in ("pcm", "tx.wav", "rx.wav", "saved"))

    def amodem(*words: object, check: bool) -> None:
        command = [python, "-m", "amodem", *map(str, words)]
        environment = os.environ | {"BITRATE": str(kbps)}
        subprocess.run(command, env=environment, capture_output=True, check=check)

    amodem("send", "--gain", gain, "-i", sent, "-o", raw, check=True)
    soundfile.write(tx, np.fromfile(raw, "<i2"), rate_hz)
    for seed in range(1, TRIES + 1):
        sound_card_path.travel(str(tx), str(rx), seed)
        recorded = sound_card_path.resample(soundfile.read(rx)[0], sound_card_path.RATE_HZ, rate_hz)
        np.round(recorded * 32767).astype("<i2").tofile(raw)
        saved.write_bytes(b"")
        amodem("recv", "-i", raw, "-o", saved, check=False)
        if saved.read_bytes() != sent.read_bytes():
            return None
    return soundfile.info(tx).duration


def best_of_amodem(python: str, sent: Path) -> tuple[str, float]:
    listing = subprocess.run([python, "-c", LIST_RATES], capture_output=True, check=True).stdout
    rates = sorted(tuple(map(int, line.split())) for line in listing.splitlines())
    for kbps, rate_hz in reversed(rates):
        for gain in GAINS:
            if seconds := amodem_seconds(python, sent, kbps, rate_hz, gain):
                return f"BITRATE={kbps}, gain {gain}", seconds
        print(f"amodem fails at {kbps} kbit/s", file=sys.stderr)
    sys.exit("amodem did not deliver the file at any rate.")


def ours(sent: Path) -> tuple[str, float]:
    tx, rx = sent.with_name("tx.wav"), sent.with_name("rx.wav")
    via = f'"{sys.executable}" "{sound_card_path.__file__}" {{tx}} {{rx}}'
    bench = testbed.tune("audio", via=via).bench
    seconds = testbed.transmit(bench, tx, send=sent).duration_s
    for seed in range(1, TRIES + 1):
        sound_card_path.travel(str(tx), str(rx), seed)
        saved = sent.with_name(f"saved-{seed}")
        testbed.receive(bench, rx, save=saved)
        if not saved.exists() or saved.read_bytes() != sent.read_bytes():
            sys.exit(f"The tuned bench did not deliver the file in try {seed}.")
    frame = bench.frame
    return f"{frame.modulation}, code {frame.code}, {frame.chip_rate_hz / 1e3:g} kchip/s", seconds


def main(python: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        sent = Path(folder, "sent")
        sent.write_bytes(random.Random(0).randbytes(FILE_BYTES))
        theirs = best_of_amodem(python or install_amodem(Path(folder, "environment")), sent)
        rows = {"amodem 1.16": theirs, "vlc-testbed": ours(sent)}
    for name, (setting, seconds) in rows.items():
        print(
            f"{name}: {setting}: {seconds:.1f} s, {8e-3 * FILE_BYTES / seconds:.1f} kbit/s, "
            f"{theirs[1] / seconds:.2f} times amodem"
        )


if __name__ == "__main__":
    main(*sys.argv[1:2])
