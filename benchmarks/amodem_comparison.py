"""The goodput of `tune` beside that of amodem at its best, through tests/tools/light-path.

    python benchmarks/amodem_comparison.py [cable|led|far|hand] [--part P] [key=value ...]

Goodput is the bits of a file of 400,000 random bytes over its whole waveform. The parts:
  amodem  The rival, freed from its presets: it runs at the card's 48 kHz, with little silence,
          and its symbol time, gain, band and QAM are searched. It has no code, and is spared
          most of the test: a setting counts if a tenth of the file arrives exactly, once. pip
          installs it into a temporary folder, unless it is already installed.
  file    Tunes each scheme on the bench `audio`, and sends the file with other noise.
"""

import importlib.util
import io
import logging
import math
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tuned_link
from scipy.io import wavfile

REQUIREMENT = "amodem==1.16.0"
RATE_HZ, TOP_HZ, NARROWEST_HZ = 48_000, 22_000, 10_000
BAUDS = (2000, 1000, 500)  # Also the carriers' spacing. Its presets all have 1000.
GAINS = (0.5, 0.7, 1.0, 1.2)  # Above 1 the card clips its training.
SILENCE = {"silence_start": 0.1, "silence_stop": 0.05}  # Its own 0.5 s each are not needed.
TRAINING_SYMBOLS = 550
# From a point to its decision boundary, by the training's SNR. The file needs about 6, but data is
# softer than training and so meets less distortion. This only spares the hopeless a trial.
LEAST_SIGMAS = 2.8
TRIED_BYTES = (2_000, 40_000)
WORSE_THAN_A_FAILURE = 0.95  # In those sigmas. Such a setting is not tried.


@dataclass(frozen=True)
class Setting:
    baud: int
    first_hz: int
    last_hz: int
    gain: float = 1.0
    bits: int = 2

    def __str__(self):
        return (
            f"{2**self.bits} points on carriers from {self.first_hz / 1e3:g} to "
            f"{self.last_hz / 1e3:g} kHz, {self.baud} baud, gain {self.gain}"
        )

    @property
    def rough_duration_s(self):
        bit_rate = self.bits * (self.last_hz - self.first_hz + self.baud)
        return 8 * tuned_link.FILE_BYTES / bit_rate + TRAINING_SYMBOLS / self.baud

    def sigmas(self, snr_db):
        """Its QAM is a rectangle whose corners have the training symbols' power."""
        n_columns, n_rows = 2 ** (self.bits // 2), 2 ** ((self.bits + 1) // 2)
        return 2**0.5 * 10 ** (snr_db / 20) / math.hypot(n_columns - 1, n_rows - 1)


class Amodem(logging.Handler):
    """amodem as a library, since its command offers only the presets. It tells SNRs in its log."""

    def __init__(self, path, folder):
        super().__init__()
        if not importlib.util.find_spec("amodem"):
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
            subprocess.run([*pip, Path(folder, "packages"), REQUIREMENT], check=True)
            sys.path.append(str(Path(folder, "packages")))
        from amodem import common, config, main

        # Its own calls `tostring`, which NumPy 2.3 dropped.
        common.dumps = lambda samples: (samples.real * common.scaling).astype(np.int16).tobytes()
        log = logging.getLogger("amodem")
        log.setLevel(logging.DEBUG)
        log.addHandler(self)
        self._main, self._configuration, self._path = main, config.Configuration, path
        self._tx, self._rx = Path(folder, "tx.wav"), Path(folder, "rx.wav")
        self._snrs_db = []

    def emit(self, record):
        if record.exc_info and not isinstance(record.exc_info[1], Exception):
            raise record.exc_info[1]  # Its receiver swallows even Ctrl-C.
        if "kHz: SNR" in record.msg:
            self._snrs_db.append(record.args[1])

    def snrs_db(self, setting):
        """Of each carrier, in training. Empty if it finds no signal."""
        self._snrs_db = []
        self._send(setting, b"")
        self._receive(setting, seed=0)
        return self._snrs_db

    def goodput(self, setting):
        """Of the whole file, from the lengths of two parts. ``None`` unless both arrive exactly."""
        durations_s = []
        for n_bytes in TRIED_BYTES:
            content = tuned_link.random_file()[:n_bytes]
            durations_s.append(self._send(setting, content))
            if self._receive(setting, seed=1) != content:
                print(f"amodem loses {n_bytes} bytes: {setting}", file=sys.stderr)
                return None
        whole_s = np.polyval(np.polyfit(TRIED_BYTES, durations_s, 1), tuned_link.FILE_BYTES)
        return 8 * tuned_link.FILE_BYTES / whole_s

    def _send(self, setting, content):
        samples = np.frombuffer(self._run(self._main.send, setting, content), np.int16)
        wavfile.write(self._tx, RATE_HZ, np.clip(samples / 32768 * setting.gain, -1, 1))
        return len(samples) / RATE_HZ

    def _receive(self, setting, seed):
        self._path.travel(self._tx, self._rx, seed)
        return self._run(self._main.recv, setting, wavfile.read(self._rx)[1].tobytes())

    def _run(self, function, setting, data):
        config = self._configuration(
            Fs=RATE_HZ,
            Tsym=1 / setting.baud,
            Npoints=2**setting.bits,
            frequencies=[setting.first_hz, setting.last_hz],
            **SILENCE,
        )
        function(config, io.BytesIO(data), output := io.BytesIO())
        return output.getvalue()


def hopeful_settings(amodem, baud):
    """At the best gain, drop the worse edge carrier again and again, and offer each band's QAMs."""
    middle = (Setting(baud, 4_000, 18_000, gain) for gain in GAINS)
    gain = max(middle, key=lambda setting: min(amodem.snrs_db(setting), default=-math.inf)).gain
    band = Setting(baud, max(baud, 1_000), TOP_HZ, gain)
    while band.last_hz - band.first_hz >= NARROWEST_HZ:
        snrs_db = amodem.snrs_db(band)
        for qam in (replace(band, bits=bits) for bits in range(1, 13) if snrs_db):
            if (sigmas := qam.sigmas(min(snrs_db))) >= LEAST_SIGMAS:
                yield qam, sigmas
        if snrs_db and snrs_db[-1] < snrs_db[0]:
            band = replace(band, last_hz=band.last_hz - baud)
        else:  # The lowest carrier is also the one that it must detect.
            band = replace(band, first_hz=band.first_hz + baud)


def best_of_amodem(path):
    """Prints the fastest setting that holds, and gives its goodput."""
    with tempfile.TemporaryDirectory() as folder:
        amodem, failed = Amodem(path, folder), dict.fromkeys(BAUDS, 0)
        sigmas = dict(pair for baud in BAUDS for pair in hopeful_settings(amodem, baud))
        for setting in sorted(sigmas, key=lambda setting: setting.rough_duration_s):
            if sigmas[setting] < WORSE_THAN_A_FAILURE * failed[setting.baud]:
                continue
            if goodput := amodem.goodput(setting):
                print(f"amodem 1.16: goodput {tuned_link.rate_text(goodput)}; {setting}")
                return goodput
            failed[setting.baud] = max(failed[setting.baud], sigmas[setting])
    print("amodem 1.16: no setting of those searched delivers the file")
    return None


def main():
    options = tuned_link.parse_options(__doc__, "light-path", "led", ("amodem", "file"))
    print(options.path)
    rival = best_of_amodem(options.path) if "amodem" in options.part else None
    if "file" in options.part:
        tuned_link.compare_goodput(options, "audio", rival)


if __name__ == "__main__":
    main()
