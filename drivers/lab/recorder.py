"""The scope's side of an exchange: it ranges, and takes no stale or short record for a good one."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, TypeVar

import numpy as np

from drivers.base.errors import InstrumentError, NoTriggerError, SaturationError
from drivers.instruments.contracts import Record, Scope
from drivers.instruments.lookup import reconnect
from drivers.lab.layout import Detector
from drivers.signals import Capture

_log = logging.getLogger(__name__)

Result = TypeVar("Result")
Span = tuple[float, float]
Trigger = int | Literal["external"] | None

_ATTEMPTS = 3
_RANGING_ROUNDS = 8
_SYNC_LEVEL_V = 1.0
_GLANCE = (1e7, 1e-4)  # The rate and the length of a record that only reads the DC level.
_SATURATED = 0.95
_LEAST_FILL = 0.3  # Of the screen. Less is worth another record.
_HEADROOM = 1.4


class Recorder:
    """A failure of the scope endangers no LED, so it is met by connecting again and retrying."""

    def __init__(self, scope: Scope, detectors: Sequence[Detector], trigger: Trigger) -> None:
        self.detectors = detectors
        self._scope, self._trigger = scope, trigger
        self._is_prepared = False
        self._timing: tuple[Trigger, float, float] | None = None
        self._asked: dict[int, Span] = {}
        self._shown: dict[int, Span] = {}
        self._best = {detector.channel: _widest(detector) for detector in detectors}
        self._last_seen: dict[int, bytes] = {}

    def check_detectors(self) -> None:
        """A saturated detector need not clip the scope, so look at its DC level."""

        def glance() -> list[Record]:
            self._set_timing(None, *_GLANCE)
            for detector in self.detectors:
                self._set_range(detector.channel, _widest(detector))
            return self._take(_GLANCE[1])

        self._refuse_saturation(self._with_retries(glance))

    def record(self, min_rate_hz: float, duration_s: float) -> Capture:
        """A record that stays clipped on the widest range comes back marked by its rails."""
        records = self._with_retries(lambda: self._ranged(min_rate_hz, duration_s))
        self._refuse_saturation(records)
        readback: dict[str, str | float] = {"scope": self._scope.identity}
        for detector in self.detectors:
            low_v, high_v = self._shown[detector.channel]
            name = f"photodiode{detector.number}"
            readback |= {f"{name}_low_v": low_v, f"{name}_high_v": high_v}
        return Capture(
            samples=np.stack([record.volts for record in records]),
            sample_rate_hz=records[0].sample_rate_hz,
            unit="V",
            rails=tuple(map(_rails, self.detectors, records)),
            readback=readback,
        )

    def _with_retries(self, work: Callable[[], Result]) -> Result:
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._prepared(work)
            except InstrumentError as error:
                self._is_prepared = False
                self._scope.connection.close()
                if isinstance(error, NoTriggerError) and self._timing and self._timing[0]:
                    self._trigger = None
                    _log.warning(
                        "No trigger came, so the run goes on without. Check lab.trigger's cable."
                    )
                else:
                    _log.warning("%s Trying again.", str(error).rpartition(". ")[0] + ".")
        return self._prepared(work)

    def _prepared(self, work: Callable[[], Result]) -> Result:
        if not self._is_prepared:
            if not self._scope.connection.is_sound:
                reconnect(self._scope)
            self._scope.prepare({d.channel: d.termination_ohm for d in self.detectors})
            self._is_prepared, self._timing = True, None
            self._asked.clear()
        return work()

    def _set_timing(self, trigger: Trigger, min_rate_hz: float, duration_s: float) -> None:
        if self._timing != (trigger, min_rate_hz, duration_s):
            self._scope.set_trigger(trigger, _SYNC_LEVEL_V)
            self._scope.set_timebase(min_rate_hz, duration_s)
            self._timing = trigger, min_rate_hz, duration_s

    def _set_range(self, channel: int, span: Span) -> float:
        """Returns the width shown, in volts."""
        if self._asked.get(channel) != span:
            self._shown[channel] = self._scope.set_range(channel, *span)
            self._asked[channel] = span
        return self._shown[channel][1] - self._shown[channel][0]

    def _ranged(self, min_rate_hz: float, duration_s: float) -> list[Record]:
        self._set_timing(self._trigger, min_rate_hz, duration_s)
        for channel, span in self._best.items():
            self._set_range(channel, span)
        has_clipped: set[int] = set()
        for _ in range(_RANGING_ROUNDS):
            records = self._take(duration_s)
            pairs = zip(self.detectors, records, strict=True)
            improved = [self._improve_range(*pair, has_clipped) for pair in pairs]
            if not any(improved):
                return records
        return self._take(duration_s)

    def _improve_range(self, detector: Detector, record: Record, has_clipped: set[int]) -> bool:
        """Whether the channel now has a range that is worth another record."""
        channel, earlier = detector.channel, self._best[detector.channel]
        low_v, high_v = float(record.volts.min()), float(record.volts.max())
        width_v = self._set_range(channel, earlier)
        is_clipped = low_v <= record.rails[0] or high_v >= record.rails[1]
        if is_clipped:
            has_clipped.add(channel)
            # Pinned on one rail, the signal may be anywhere.
            wanted = (
                _around(low_v, high_v, 2 * width_v)
                if high_v - low_v > width_v / 4
                else _widest(detector)
            )
            improves = self._set_range(channel, wanted) > 1.05 * width_v
        elif high_v - low_v < _LEAST_FILL * width_v and channel not in has_clipped:
            wanted = _around(low_v, high_v, _HEADROOM * (high_v - low_v) + width_v / 64)
            improves = self._set_range(channel, wanted) < 0.7 * width_v
        else:
            return False
        self._best[channel] = wanted if improves else earlier
        self._set_range(channel, self._best[channel])
        return improves

    def _take(self, duration_s: float) -> list[Record]:
        """One new record of each channel, cut to the length that was asked for."""
        self._scope.acquire()
        records = [self._scope.read(detector.channel) for detector in self.detectors]
        rate_hz, error = records[0].sample_rate_hz, self._scope.connection.error
        n_points = int(duration_s * rate_hz) - 1
        if (
            any(len(r.volts) < n_points or r.sample_rate_hz != rate_hz for r in records)
            or n_points < 1
        ):
            raise error("gave a shorter record than it was set to")
        for detector, record in zip(self.detectors, records, strict=True):
            # Noise never repeats. Its signs stay the same if an old record is only scaled anew.
            signs = np.sign(np.diff(record.volts[:4096]))
            if (
                np.count_nonzero(signs) > 64
                and self._last_seen.get(detector.channel) == signs.tobytes()
            ):
                raise error("gave the same record twice")
            self._last_seen[detector.channel] = signs.tobytes()
        return [replace(record, volts=record.volts[:n_points]) for record in records]

    def _refuse_saturation(self, records: Sequence[Record]) -> None:
        for detector, record in zip(self.detectors, records, strict=True):
            level_v = float(record.volts.mean(dtype=float))
            # Beyond the scope's widest range, the level cannot be known to be lower.
            low_v, high_v = _rails(detector, record)
            if not low_v < level_v < high_v:
                raise SaturationError(
                    f"Photodiode {detector.number} stands at {level_v:.3g} V, where it or the "
                    "scope's input saturates. Shade it from the room's light, move it back, or "
                    "lower its gain or drive.bias_a."
                )


def _rails(detector: Detector, record: Record) -> Span:
    """Where the scope or the detector stops following, whichever comes first."""
    limit_v = _SATURATED * detector.saturation_v
    return max(record.rails[0], -limit_v), min(record.rails[1], limit_v)


def _widest(detector: Detector) -> Span:
    return -1.1 * detector.saturation_v, 1.1 * detector.saturation_v


def _around(low_v: float, high_v: float, width_v: float) -> Span:
    return (low_v + high_v - width_v) / 2, (low_v + high_v + width_v) / 2
