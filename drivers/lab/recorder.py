"""The scope's side of an exchange: it ranges, and takes no stale or short record for a good one."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from drivers.backend import Request
from drivers.base.errors import InstrumentError, NoTriggerError, SaturationError
from drivers.instruments.contracts import Record, Scope, Span, TriggerSource
from drivers.instruments.lookup import reconnect
from drivers.lab.planning import Detector
from drivers.signals import Capture

_log = logging.getLogger(__name__)

Result = TypeVar("Result")

_ATTEMPTS = 3
_RANGING_ROUNDS = 12  # Four find a range, and a burst that clips it may start them again.
_SYNC_LEVEL_V = 1.0
_GLANCE = (1e7, 1e-4)  # The rate and the length of a record that only reads the DC level.
_STEADY = (1e5, 0.1)  # The same, but over five cycles at 50 Hz and six at 60.
_LEVEL_ROOM = 3.5  # To each side, over the span of the levels so far.
_SATURATED = 0.95
_HEADROOM = 1.25  # The screen's height over the signal's, for the next record's peaks.
_ROUNDING = 1 / 128  # Of the screen: more than an 8-bit step, within which a peak may hide.
_SAME_WIDTH = 0.025  # Two ranges this near a third differ by under 0.5 dB in quantisation noise.


class _Ranging:
    """One channel's search for the range that fits its signal.

    The end depends on the signal alone. Where it starts only changes how many records it takes.
    """

    def __init__(self, widest: Span, start: Span) -> None:
        self.span = start
        self._widest, self._headroom = widest, _HEADROOM
        self._has_seen_signal = self._is_fitted = False

    def accepts(self, record: Record, width_v: float, show: Callable[[Span], float]) -> bool:
        """Whether a record on a screen of ``width_v`` will do. If not, ``span`` is the next try.

        ``show`` sets a span, and returns the width that the scope gives it.
        """
        low_v, high_v = float(record.volts.min()), float(record.volts.max())
        if low_v <= record.rails[0] or high_v >= record.rails[1]:
            if self.span == self._widest:
                return True
            if self._has_seen_signal:  # Its peaks come and go, so they need more room.
                self._headroom *= 2
            self.span, self._is_fitted = self._widest, False  # It may be anywhere.
            return False
        if self._is_fitted:
            return True
        self._has_seen_signal = True
        half_v = (self._headroom * (high_v - low_v) + _ROUNDING * width_v) / 2
        fit = (low_v + high_v) / 2 - half_v, (low_v + high_v) / 2 + half_v
        ratio = show(fit) / width_v
        self._is_fitted = ratio > 0.5  # A coarser record overstates the peaks.
        if abs(ratio - 1) <= _SAME_WIDTH:
            return True
        self.span = fit
        return False


class Recorder:
    """A scope that records the detectors, each on the range that fits its signal.

    A failure of the scope endangers no LED, so it is met by connecting again and retrying.
    """

    def __init__(
        self, scope: Scope, detectors: Sequence[Detector], trigger: TriggerSource | None
    ) -> None:
        self.detectors = detectors
        self._scope, self._trigger = scope, trigger
        self._is_prepared = False
        self._timing: tuple[TriggerSource | None, float, float] | None = None
        self._asked: dict[int, Span] = {}
        self._shown: dict[int, Span] = {}
        self._request: Request | None = None
        self._last_span: dict[int, Span] = {}
        self._levels_v: list[float] = []
        self._last_seen: dict[int, bytes] = {}

    def check_detectors(self) -> None:
        """A saturated detector need not clip the scope, so look at its DC level."""

        def glance() -> list[Record]:
            self._set_timing(None, *_GLANCE)
            for detector in self.detectors:
                self._set_range(detector.channel, _widest(detector))
            return self._take(_GLANCE[1])

        self._refuse_saturation(self._with_retries(glance))

    def level_v(self) -> float:
        """Its one detector's steady level, over whole cycles of the mains if the scope can.

        A range has room for levels to come, since each new one has its own offset error.
        """
        (detector,) = self.detectors
        channel, widest = detector.channel, _widest(detector)
        is_long = self._scope.longest_record_s([channel], _STEADY[0]) >= _STEADY[1]
        rate_hz, duration_s = _STEADY if is_long else _GLANCE

        def ranged() -> list[Record]:
            self._set_timing(None, rate_hz, duration_s)
            for _ in range(_RANGING_ROUNDS):
                span = self._last_span.setdefault(channel, widest)
                width_v, (record,) = self._set_range(channel, span), self._take(duration_s)
                ends_v = [float(record.volts.min()), float(record.volts.max())]
                if not record.rails[0] < ends_v[0] <= ends_v[1] < record.rails[1]:
                    if span == widest:
                        break
                    self._last_span[channel] = widest
                    continue
                low_v, high_v = min(ends_v + self._levels_v), max(ends_v + self._levels_v)
                room_v = _LEVEL_ROOM * (high_v - low_v) + _ROUNDING * width_v
                fit = max(low_v - room_v, widest[0]), min(high_v + room_v, widest[1])
                if self._set_range(channel, fit) > width_v / 2:
                    break
                self._last_span[channel] = fit
            return [record]

        records = self._with_retries(ranged)
        self._refuse_saturation(records)
        self._levels_v.append(float(records[0].volts.mean(dtype=float)))
        return self._levels_v[-1]

    def record(self, min_rate_hz: float, duration_s: float, request: Request) -> Capture:
        """A record that stays clipped on the widest range comes back marked by its rails.

        Ranging starts where it last ended if the request is the same, or else on the widest range.
        """
        if request != self._request:
            self._request = request
            self._last_span = {d.channel: _widest(d) for d in self.detectors}
        records, shown = self._with_retries(lambda: self._ranged(min_rate_hz, duration_s))
        self._refuse_saturation(records)
        readback: dict[str, str | float] = {"scope": self._scope.identity}
        for detector, (low_v, high_v) in zip(self.detectors, shown, strict=True):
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

    def _set_timing(
        self, trigger: TriggerSource | None, min_rate_hz: float, duration_s: float
    ) -> None:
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

    def _ranged(self, min_rate_hz: float, duration_s: float) -> tuple[list[Record], list[Span]]:
        """The records, and the spans that the screen showed for them."""
        self._set_timing(self._trigger, min_rate_hz, duration_s)
        searches = {
            d.channel: _Ranging(_widest(d), self._last_span[d.channel]) for d in self.detectors
        }
        for _ in range(_RANGING_ROUNDS):
            widths_v = [self._set_range(n, search.span) for n, search in searches.items()]
            shown = [self._shown[channel] for channel in searches]
            records = self._take(duration_s)
            accepted = [
                searches[channel].accepts(record, width_v, partial(self._set_range, channel))
                for channel, record, width_v in zip(searches, records, widths_v, strict=True)
            ]
            if all(accepted):
                break
        self._last_span = {channel: search.span for channel, search in searches.items()}
        return records, shown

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
