"""The axes and meters during a sweep. They stay in this process, and open until it ends."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from drivers.interrupts import endings_raised
from testbed.bench.auxiliary import BenchAxis, BenchMeter
from testbed.jobs.events import current_job

_log = logging.getLogger(__name__)


class Auxiliaries:
    """The axes that a sweep varies, and all of its bench's meters."""

    def __init__(self, axes: Mapping[str, BenchAxis], meters: Mapping[str, BenchMeter]) -> None:
        self._axes, self._meters = axes, meters
        self._positions: dict[str, Any] = {}

    @contextmanager
    def open(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._axes or self._meters:
                stack.enter_context(endings_raised())  # So that SIGTERM, too, stops a move.
            for axis in self._axes.values():
                stack.enter_context(axis)
            for meter in self._meters.values():
                stack.enter_context(meter)
            yield

    def forget_positions(self) -> None:
        """Hands have been on the bench."""
        self._positions.clear()

    def move_to(self, settings: Mapping[str, Any]) -> None:
        """Move those that are elsewhere, one after another, and wait until all have settled."""
        settled_s = 0.0
        for name, axis in self._axes.items():
            if self._positions.pop(name, None) != settings[name]:
                axis.move_to(settings[name])
                settled_s = max(settled_s, time.monotonic() + axis.settle_s)
            self._positions[name] = settings[name]
        while (left_s := settled_s - time.monotonic()) > 0:
            current_job().check_cancelled()
            time.sleep(min(left_s, 0.2))

    def read(self) -> dict[str, float | None]:
        readings = {name: meter.read() for name, meter in self._meters.items()}
        for name in (name for name, reading in readings.items() if reading is None):
            _log.warning("The meter %s gave no finite reading, so this point has none.", name)
        return readings
