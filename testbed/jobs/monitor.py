"""Readings of level, SNR and clipping, one after another, for aiming the optics by hand.

The probe is Gaussian and clipped as OTFS is, whatever the scheme, and has no pre-emphasis. A gain
that changes within it, or a response of over 96 symbol periods, counts as noise. Interfering tones
and the lowest 40th of the band do not. An SNR above 80 dB may read too low.
"""

import hashlib
import itertools
import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

from calibration.probe import make_probe
from calibration.quick import QuickSounder, quick_sections
from drivers.backend import Backend, Plan, check_sample_rate
from drivers.base.errors import BackendError, InputError
from drivers.base.units import format_quantity
from drivers.signals import Capture, Waveform
from testbed.bench.assemble import request_for
from testbed.bench.load import load_bench
from testbed.bench.model import Bench
from testbed.jobs.events import Event, emit
from testbed.jobs.session import Session
from testbed.phy.drive import bias_and_clip
from testbed.phy.sync import MAX_CLOCK_OFFSET

KEPT_READINGS = 1000
_SHORTEST_INTERVAL_S = 0.1  # No eye follows more.
_LISTEN_S = 0.17  # Eight cycles of the slowest mains, and still several readings a second.
_LISTEN_CHIPS = (1280, 11_000)  # Enough for a fit, and few enough to keep up on one core.
_FEWEST_CHIPS_PER_LED = 320
_FEWEST_FILLER_CHIPS = 192  # On each side, for the echoes of the probe's ends to die.
_UNCLIPPED_PEAK = 8.0  # In deviations. The bench's own clipping comes after, and counts as noise.
_QUICK_FILLER_S = 0.02
_QUICK_RECORD_AFTER_S = 0.05
_MAX_CAPTURE_SAMPLES = 1 << 25  # For all channels together.


@dataclass(frozen=True, kw_only=True)
class Light:
    """What one photodiode sees. Levels are RMS, in dB over 1 V or over full scale.

    Attributes:
        level_db: Of the probe alone. ``None``, as ``snr_db`` is, if it was not found.
        noise_db: Of noise and distortion, in the signal's band.
        clipped_share: Of the recorded samples: those at the input's limits.
        led_shares: Each LED's share of the probe's power. 0 for one that was not found.
    """

    level_db: float | None
    snr_db: float | None
    noise_db: float | None
    clipped_share: float
    led_shares: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class MonitorReading(Event):
    """What the photodiodes saw of one probe."""

    time_s: float
    unit: str
    photodiodes: tuple[Light, ...]


class LevelMeter:
    """Takes readings through an open backend."""

    def __init__(self, bench: Bench, backend: Backend, plan: Plan) -> None:
        check_sample_rate(plan.sample_rate_hz, bench.frame.bandwidth_hz, "the backend")
        longest_s = plan.max_samples / plan.sample_rate_hz
        lasting_s = _sections_s(bench, longest_s)
        self._duration_s = sum(lasting_s)
        if self._duration_s > longest_s:
            raise InputError(
                f"The shortest probe lasts {format_quantity(self._duration_s, 's')}, but "
                f"the backend plays at most {format_quantity(longest_s, 's')}. Raise "
                "frame.chip_rate_hz, or lower waveform.lead_in_s and waveform.tail_s."
            )
        self._backend, self._plan, self._seed = backend, plan, bench.seed
        rate_hz, self._listen_s = plan.sample_rate_hz, lasting_s[0]
        lengths = quick_sections(*(int(each * rate_hz) for each in lasting_s))
        probe = make_probe(
            plan.request, rate_hz, lengths, level=1 / _UNCLIPPED_PEAK, peak=_UNCLIPPED_PEAK
        )
        drive = bias_and_clip(probe.samples, bench.waveform)
        self._waveform = Waveform(samples=drive, sample_rate_hz=rate_hz)
        self._sounder = QuickSounder(probe, spread=MAX_CLOCK_OFFSET)
        self._n_taken, self._started_s = 0, time.monotonic()

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._started_s

    def read(self) -> MonitorReading:
        digest = hashlib.shake_256(f"monitor {self._seed} {self._n_taken}".encode()).digest(7)
        self._n_taken += 1
        capture = self._backend.exchange(self._plan, self._waveform, seed=int.from_bytes(digest))
        lights = self._lights(capture)
        return MonitorReading(time_s=self.elapsed_s, unit=f"dB{capture.unit}", photodiodes=lights)

    def _lights(self, capture: Capture) -> tuple[Light, ...]:
        self._check(capture)
        powers = self._sounder.measure(capture)
        columns = powers.signal, powers.noise, powers.overloaded_share
        return tuple(map(_light, *(column.tolist() for column in columns)))

    def _check(self, capture: Capture) -> None:
        n_channels, n_samples = capture.shape
        check_sample_rate(capture.sample_rate_hz, self._plan.request.bandwidth_hz, "the recording")
        lasts_s = n_samples / capture.sample_rate_hz
        lengths = (
            f"The recording lasts {format_quantity(lasts_s, 's')}, and the probe "
            f"{format_quantity(self._duration_s, 's')}."
        )
        if lasts_s <= self._listen_s:
            raise BackendError(f"{lengths} Record all that is played, or try --patient.")
        if n_channels * n_samples > _MAX_CAPTURE_SAMPLES:
            raise BackendError(
                f"{lengths} That is over {_MAX_CAPTURE_SAMPLES} samples, too many for a live "
                "reading. Record for less long, or at a lower rate."
            )


@contextmanager
def metering(
    bench: Bench, *, via: str | None = None, patient: bool = False
) -> Iterator[LevelMeter]:
    """One open backend for all readings. However the block ends, the LEDs are switched off.

    Args:
        patient: Keep the bench's waits around each probe. An outside program always gets them.
    """
    if not patient and via is None:
        bench = _hurried(bench)
    request = replace(request_for(bench, via), min_duration_s=sum(_sections_s(bench)))
    session = Session.checked(bench, via)
    with session.open():
        yield LevelMeter(bench, session.backend, session.plan(request))


def monitor(
    bench: Bench,
    *,
    via: str | None = None,
    patient: bool = False,
    count: int | None = None,
    duration_s: float | None = None,
) -> None:
    """Emit each reading, until ``count`` or ``duration_s`` is reached or it is cancelled."""
    if count is not None and count < 1:
        raise InputError(f"--count {count} would take no reading. Give 1 or more.")
    if duration_s is not None and not duration_s > 0:
        raise InputError(f"--duration {duration_s} is no length of time. Give seconds above 0.")
    with metering(bench, via=via, patient=patient) as meter:
        for n_taken in itertools.count(1):
            next_s = meter.elapsed_s + _SHORTEST_INTERVAL_S
            emit(meter.read())
            if n_taken == count or max(next_s, meter.elapsed_s) >= (duration_s or math.inf):
                break
            time.sleep(max(next_s - meter.elapsed_s, 0))


class Watch:
    """The latest readings, and each photodiode's best of all."""

    def __init__(self) -> None:
        self.n_readings = 0
        self.readings: deque[MonitorReading] = deque(maxlen=KEPT_READINGS)
        self.best_level_db: dict[int, float] = {}
        self.best_snr_db: dict[int, float] = {}

    def add(self, reading: MonitorReading) -> None:
        for index, light in enumerate(reading.photodiodes):
            for best, now in (self.best_level_db, light.level_db), (self.best_snr_db, light.snr_db):
                if now is not None:
                    best[index] = max(now, best.get(index, now))
        self.readings.append(reading)
        self.n_readings += 1

    def to_dict(self) -> dict[str, Any]:
        last = self.readings[-1] if self.readings else None
        return {
            "reading_count": self.n_readings,
            "duration_s": last.time_s if last else 0.0,
            "unit": last.unit if last else None,
            "photodiodes": [
                asdict(light)
                | {
                    "best_level_db": self.best_level_db.get(index),
                    "best_snr_db": self.best_snr_db.get(index),
                }
                for index, light in enumerate(last.photodiodes if last else ())
            ],
            "readings": [asdict(reading) for reading in self.readings],
        }


def _hurried(bench: Bench) -> Bench:
    """A path that is played again and again has no time to fall asleep."""
    waits_s = {
        "waveform.lead_in_s": min(bench.waveform.lead_in_s, _QUICK_FILLER_S),
        "waveform.tail_s": min(bench.waveform.tail_s, _QUICK_FILLER_S),
        "audio.record_after_s": min(bench.audio.record_after_s, _QUICK_RECORD_AFTER_S),
    }
    return load_bench(bench, waits_s)


def _sections_s(bench: Bench, longest_s: float = math.inf) -> tuple[float, float, float]:
    """How long to listen, and the filler before and after. As usual, or shorter to fit."""
    chip_s = 1 / bench.frame.chip_rate_hz
    waits_s = bench.waveform.lead_in_s, bench.waveform.tail_s
    lead_s, tail_s = (max(wait_s, _FEWEST_FILLER_CHIPS * chip_s) for wait_s in waits_s)
    listen_s = min(_LISTEN_S, _LISTEN_CHIPS[1] * chip_s, longest_s - lead_s - tail_s - chip_s)
    fewest_chips = max(_LISTEN_CHIPS[0], _FEWEST_CHIPS_PER_LED * bench.frame.n_leds)
    return max(listen_s, fewest_chips * chip_s), lead_s, tail_s


def _light(by_led: list[float], noise: float, clipped_share: float) -> Light:
    signal = sum(by_led)
    return Light(
        level_db=_level_db(signal),
        snr_db=_level_db(signal and signal / noise),
        noise_db=_level_db(noise),
        clipped_share=clipped_share,
        led_shares=tuple(power and power / signal for power in by_led),
    )


def _level_db(power: float) -> float | None:
    return 10 * math.log10(power) if power else None
