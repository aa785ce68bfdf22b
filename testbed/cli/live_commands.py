"""The streaming sides of ``transmit`` and ``receive``, and how a listener looks."""

import sys
from dataclasses import asdict
from typing import TextIO

from drivers.base.errors import BackendError
from drivers.base.units import format_quantity
from drivers.interrupts import Terminated
from testbed.bench.model import Bench
from testbed.cli.console import Call, print_line, progress_bar
from testbed.cli.summaries import broadcast_summary, result_summary
from testbed.jobs.events import Event, Job, warn
from testbed.jobs.live import Broadcaster, Listened, Listener
from testbed.link.listening import Reading
from testbed.link.result import Result

_QUIET_S = 2.0  # Of signal without a frame, between two lines that say so.
_SILENT_DB = -150.0


def play(call: Call, bench: Bench, sender: Broadcaster) -> None:
    try:
        with progress_bar("Playing"):
            sender.run()
    finally:
        if sent := sender.sent:
            call.show(asdict(sent), broadcast_summary(sent, bench.frame))
            warn(sent.warnings)


def listen(call: Call, listener: Listener, *, saves: bool) -> Result:
    """It ends once nobody reads its lines, unless a file is still to come."""
    lines = _Lines(sys.stderr if call.as_json else call.stdout)
    try:
        with Job(lines.on_event):
            listener.run(until=lambda: lines.is_unread and not saves)
    except (KeyboardInterrupt, Terminated, BackendError) as ending:
        if (heard := listener.heard) and (heard.frames_found or not isinstance(ending, Exception)):
            call.show(heard.to_dict(), result_summary(heard))
            warn(heard.warnings)
        raise
    assert listener.heard
    return listener.heard


class _Lines:
    """Prints a listener's readings: each that has new frames, and a few of the others."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._shown_s, self.is_unread = stream, 0.0, False

    def on_event(self, event: Event) -> None:
        if not isinstance(event, Listened):
            return
        reading = event.reading
        is_due = reading.level_db is not None and reading.time_s >= self._shown_s + _QUIET_S
        if reading.numbers or is_due:
            self._shown_s = reading.time_s
            self.is_unread |= not print_line(reading_line(reading), self._stream)


def reading_line(reading: Reading) -> str:
    numbers, level_db = reading.numbers, reading.level_db
    if numbers:
        first, last = numbers[0], numbers[-1]
        which = f"frames {first}-{last}" if last > first else f"frame {last}"
        if len(numbers) != last - first + 1:
            which = f"{len(numbers)} frames"
        latest = f"{which}, SNR {reading.snr_db:.1f} dB"
    elif level_db is None or level_db < _SILENT_DB:
        latest = "no frame, input silent"
    else:
        latest = f"no frame, input at {level_db:.0f} dB"
    totals = [f"{reading.frames_found:,} found", f"{reading.frames_lost:,} lost"]
    if reading.frames_failed:
        totals.append(f"{reading.frames_failed:,} failed")
    if reading.has_file:  # The summary counts each of its frames once.
        totals[-1] += " in all passes"
    if reading.bits:
        totals.append(f"BER {reading.bit_errors / reading.bits:.2g}")
    if reading.bytes is not None:
        totals.append(f"{reading.bytes_held:,} of {reading.bytes:,} bytes")
    if reading.dropped_s:
        totals.append(f"{format_quantity(reading.dropped_s, 's')} dropped")
    time = (
        f"{reading.time_s:.1f} s" if reading.time_s >= 1 else format_quantity(reading.time_s, "s")
    )
    return f"{time:>9}  {latest:<27}  {', '.join(totals)}"
