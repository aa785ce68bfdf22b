"""Plays a WAV on the default sound card, and writes what its input hears meanwhile.

python examples/play_and_record.py tx.wav rx.wav
"""

import sys
from pathlib import Path

import numpy as np
import sounddevice
import soundfile

tx_path, rx_path = sys.argv[1:]
if Path(rx_path).exists():
    sys.exit(f"{rx_path} exists. Give the recording another name.")
played, rate_hz = soundfile.read(tx_path, dtype="float32", always_2d=True)
played = np.pad(played, ((0, rate_hz), (0, 0)))  # A second more, for the card's latency.
recorded = sounddevice.playrec(played, rate_hz, channels=played.shape[1], blocking=True)
soundfile.write(rx_path, recorded, rate_hz, subtype="PCM_24")
