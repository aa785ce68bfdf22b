"""A backend's stream in a thread of its own, so that decoding never keeps a device waiting."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from drivers.base.errors import BackendError
from drivers.signals import Capture

_POLL_S = 0.05
_STOP_S = 3.0  # For the stream to close. Switching off follows in any case.
_LEAST_PATIENCE_S = 5.0  # For a sender to start.


@dataclass(frozen=True, kw_only=True)
class Backlog:
    """What was recorded since the last one.

    Attributes:
        n_dropped: The samples that were thrown away just before ``capture``.
        is_full: More is waiting, so there is no point in hurrying a frame out.
    """

    capture: Capture | None
    n_dropped: int
    is_full: bool
    is_last: bool


class Pump:
    """Runs the stream while its ``with`` block lasts, and raises the stream's error at the end.

    Args:
        room: From the first block, how many samples may wait. With more, it holds the recorder up
            if that ``waits``, and otherwise drops the oldest.
        duration_s: It ends after so much signal, or once none has come for as long.
    """

    def __init__(
        self,
        blocks: Generator[Capture | None, None, None],
        room: Callable[[Capture], int],
        *,
        waits: bool,
        duration_s: float = math.inf,
    ) -> None:
        self._blocks, self._room_for, self._waits = blocks, room, waits
        self._duration_s = duration_s
        self._held: deque[Capture] = deque()
        self._first: Capture | None = None
        self._room = self._n_held = self._n_dropped = self._n_recorded = 0
        self._is_stopped = self._has_ended = False
        self._error: BaseException | None = None
        self._change = threading.Condition()
        self._thread = threading.Thread(target=self._run, name="stream", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.stop()
        self._thread.join(_STOP_S)
        if self._error and kind is None:
            raise self._error

    def stop(self) -> None:
        """What is recorded by then can still be taken. A signal handler may call it."""
        if not self._is_stopped:
            self._stopped_s, self._is_stopped = time.monotonic(), True

    def take(self, timeout_s: float) -> Backlog:
        """Waits so long for the room to fill."""
        with self._change:
            self._change.wait_for(lambda: self._has_ended or self._is_full, timeout_s)
            is_stuck = self._is_stopped and time.monotonic() > self._stopped_s + _STOP_S
            backlog = Backlog(
                capture=_joined(list(self._held)) if self._held else None,
                n_dropped=self._n_dropped,
                is_full=self._is_full,
                is_last=self._has_ended or is_stuck,
            )
            self._held.clear()
            self._n_held = self._n_dropped = 0
            self._change.notify_all()
        return backlog

    @property
    def _is_full(self) -> bool:
        return bool(self._n_dropped) or self._n_held >= self._room > 0

    def _run(self) -> None:
        patience_s, last_block_s = max(self._duration_s, _LEAST_PATIENCE_S), time.monotonic()
        try:
            with closing(self._blocks):
                for block in self._blocks:
                    if block and block.shape[1]:
                        self._put(block)
                        last_block_s = time.monotonic()
                    if self._is_stopped or time.monotonic() - last_block_s > patience_s:
                        break
        except BaseException as error:  # noqa: BLE001
            self._error = error
        with self._change:
            self._has_ended = True
            self._change.notify_all()

    def _put(self, block: Capture) -> None:
        if self._first is None:
            self._first, self._room = block, self._room_for(block)
        if _format_of(block) != _format_of(self._first):
            raise BackendError(
                f"The stream changed from {_format_of(self._first)} to {_format_of(block)}. "
                "Keep the recorder's format fixed."
            )
        left = self._duration_s * block.sample_rate_hz - self._n_recorded
        samples = block.read(0, math.ceil(min(left, block.shape[1]))).copy()
        self._n_recorded += samples.shape[1]
        with self._change:
            self._held.append(replace(block, samples=samples))
            self._n_held += samples.shape[1]
            while not self._waits and self._n_held - self._held[0].shape[1] >= self._room:
                n_oldest = self._held.popleft().shape[1]
                self._n_held, self._n_dropped = self._n_held - n_oldest, self._n_dropped + n_oldest
            if left <= block.shape[1]:
                self.stop()
            if self._is_full:
                self._change.notify_all()
            while self._waits and self._is_full and not self._is_stopped:
                self._change.wait(_POLL_S)


def _format_of(block: Capture) -> str:
    return f"{block.shape[0]} channel(s) at {block.sample_rate_hz:.12g} Sa/s"


def _joined(blocks: list[Capture]) -> Capture:
    starts = np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist()
    places = zip(starts, blocks, strict=False)
    return replace(
        blocks[-1],
        samples=np.hstack([block.read(0, block.shape[1]) for block in blocks]),
        dropouts=tuple(start + place for start, block in places for place in block.dropouts),
    )
