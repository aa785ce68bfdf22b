"""Counting off a sweep's or a replay's points, and the words in which a user reads of them."""

import json
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from testbed.bench.keys import with_unit
from testbed.jobs.events import Event, Progressed, current_job, report_progress
from testbed.link.pair import SCORES
from testbed.store.schema import PointResult

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PointStored(Event):
    """A point is in the run folder, with either ``run``'s result keys or an error."""

    label: str
    result: Mapping[str, Any] | None
    error: str | None
    readings: Mapping[str, float | None] = field(default_factory=dict)


class PointProgress:
    """The count of finished points, which it reports as events and as lines with the time left."""

    def __init__(self, n_points: int, n_to_do: int) -> None:
        self._n_points, self._n_to_do, self._n_done = n_points, n_to_do, 0
        self._started_s = time.monotonic()
        if n_to_do < n_points:
            _log.info("%d of %d points are stored already.", n_points - n_to_do, n_points)

    def within_point(self, share: float) -> None:
        report_progress((self._n_done + share) / self._n_to_do)

    def count(
        self, label: str, decoded: PointResult, readings: Mapping[str, float | None] | None = None
    ) -> None:
        """It does not act on cancelling, since the caller may have worse news to raise."""
        self._n_done += 1
        n_left = self._n_to_do - self._n_done
        left_s = n_left * (time.monotonic() - self._started_s) / self._n_done
        place = f"{self._n_points - n_left}/{self._n_points}"
        left = f" About {duration_text(left_s)} left." if n_left else ""
        if decoded.result is None:
            _log.warning("%s %s failed: %s%s", place, label, decoded.error, left)
        else:
            read = "".join(f", {key} {text}" for key, text in figure_texts(readings or {}).items())
            _log.info("%s %s: %s%s.%s", place, label, _outcome(decoded.result), read, left)
        current_job().on_event(PointStored(label, decoded.result, decoded.error, readings or {}))
        current_job().on_event(Progressed(self._n_done / self._n_to_do))

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Time that says nothing of the points to come."""
        start_s = time.monotonic()
        yield
        self._started_s += time.monotonic() - start_s

    @contextmanager
    def saying_how_to_resume(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            n_left = self._n_to_do - self._n_done
            _log.info("Stopped with %d point(s) to go. The same command resumes.", n_left)
            raise


def label_of(settings: Mapping[str, Any], repeat: int = 0) -> str:
    """
    >>> label_of({"sim.snr_db": 5.0, "filter": "blue"}, repeat=1)
    'sim.snr_db = 5 dB, filter = blue, repeat 2'
    """
    parts = [f"{key} = {shown(value, key)}" for key, value in settings.items()]
    return ", ".join([*parts, f"repeat {repeat + 1}"] if repeat else parts) or "the run"


def shown(value: Any, key: str = "") -> str:
    """For a person, and with the unit of the ``key`` that it is a value of."""
    if quantity := with_unit(key, value):
        return quantity
    if isinstance(value, float):
        return f"{value:.12g}"
    is_plain = isinstance(value, str) and value.isprintable()
    return str(value) if is_plain else json.dumps(value, default=str)


def duration_text(seconds: float) -> str:
    """
    >>> duration_text(0.2), duration_text(200), duration_text(9000)
    ('1 s', '3 min', '2.5 h')
    """
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def figure_texts(figures: Mapping[str, float | None]) -> dict[str, str]:
    return {shown(key): "none" if v is None else f"{v:.4g}" for key, v in figures.items()}


def played_figures(result: Mapping[str, Any]) -> dict[str, str]:
    """Of a lab's own waveform: the scorer's and the SNDR, as text."""
    sndr = "unknown" if result["sndr_db"] is None else f"{result['sndr_db']:.1f} dB"
    scores = figure_texts(result[SCORES])
    return scores | {"SNDR": scores.get("SNDR", sndr)}


def _outcome(result: Mapping[str, Any]) -> str:
    if SCORES in result:
        return ", ".join(f"{key} {value}" for key, value in played_figures(result).items())
    if not result["frames_found"]:
        return "no frame found"
    lost = f", {result['frames_lost']} frame(s) lost" if result["frames_lost"] else ""
    errors = result["bit_errors"]
    return f"{errors:,} error{'s' * (errors != 1)} in {result['bits']:,} bits{lost}"
