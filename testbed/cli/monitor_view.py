"""How ``monitor`` looks: a live table on a terminal, and else a line for each reading."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TextIO

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from testbed.cli.console import print_line
from testbed.jobs.events import Event, Job, Planned
from testbed.jobs.monitor import Light, MonitorReading, Watch

_BAR_DB = 30  # One cell for each. ASCII, so that any console shows it.
_WIDTH_WITH_BAR = 79
_CLIPPING = 1e-3  # The least share that the table's one decimal of a percent shows.
_NEAR_BEST_DB = 1.0
_DARK = "No probe is seen. Check the aim, the cables and the input; if sound lags, try --patient."


class _ReaderGoneError(Exception):
    """The reader, such as `head`, has all that it wants."""


@contextmanager
def showing(watch: Watch, stream: TextIO) -> Iterator[None]:
    """Run a job, and keep and show its readings. It ends quietly once nobody reads them."""
    console = Console(file=stream, highlight=False)
    is_live = stream.isatty() and not console.is_dumb_terminal
    waiting = Text("Taking the first reading.")
    live = Live(waiting, console=console, auto_refresh=False, redirect_stdout=False)

    def on_event(event: Event) -> None:
        if is_live and isinstance(event, Planned):  # The devices' names stay above the table.
            stack.enter_context(live).refresh()
        elif isinstance(event, MonitorReading):
            watch.add(event)
            if is_live:
                live.update(live_view(watch, console.width), refresh=True)
            else:
                _print_line(watch, stream)

    with suppress(_ReaderGoneError), ExitStack() as stack, Job(on_event):
        yield


def live_view(watch: Watch, width: int) -> Group:
    reading = watch.readings[-1]
    table = Table(box=None, pad_edge=False, padding=(0, 1))
    for title in ("PD", f"Level {reading.unit}", "best", "SNR dB", "best", "Clipped"):
        table.add_column(title, justify="right", overflow="fold")
    has_bar = width >= _WIDTH_WITH_BAR
    if has_bar:
        table.add_column(f"Level: the {_BAR_DB} dB up to the best", no_wrap=True)
    notes = []
    for index, light in enumerate(reading.photodiodes):
        is_clipping = light.clipped_share > _CLIPPING
        table.add_row(
            str(index + 1),
            Text(_figure(light.level_db), "bold"),
            _figure(watch.best_level_db.get(index)),
            Text(_figure(light.snr_db), "bold"),
            _figure(watch.best_snr_db.get(index)),
            Text(f"{light.clipped_share:.1%}", "bold red" if is_clipping else ""),
            *[_bar(light.level_db, watch.best_level_db.get(index))] * has_bar,
        )
        if is_clipping:
            notes.append(Text(f"PD {index + 1} clips: lower its gain or the light.", "bold red"))
    shares = [
        Text(f"PD {number} sees {_shares(light)}")
        for number, light in enumerate(reading.photodiodes, 1)
        if len(light.led_shares) > 1 and light.level_db is not None
    ]
    if all(light.level_db is None for light in reading.photodiodes):
        notes.append(Text(_DARK, "yellow"))
    status = f"Reading {watch.n_readings}, at {reading.time_s:.1f} s. Ctrl-C ends."
    return Group(table, *shares, *notes, Text(status, "dim"))


def best_summary(watch: Watch) -> str:
    if not watch.readings:
        return "No reading was taken."
    if not watch.best_level_db:
        return _DARK
    last = watch.readings[-1]
    return "\n".join(
        f"Photodiode {index + 1}: at best {watch.best_level_db[index]:.1f} {last.unit}, "
        f"and an SNR of {watch.best_snr_db[index]:.1f} dB."
        if index in watch.best_level_db
        else f"Photodiode {index + 1} never saw the probe."
        for index in range(len(last.photodiodes))
    )


def _print_line(watch: Watch, stream: TextIO) -> None:
    reading, parts = watch.readings[-1], []
    for index, light in enumerate(reading.photodiodes):
        words = ["no probe"]
        if light.level_db is not None:
            words = [
                f"{light.level_db:.1f} {reading.unit} (best {watch.best_level_db[index]:.1f})",
                f"SNR {light.snr_db:.1f} dB (best {watch.best_snr_db[index]:.1f})",
                *([_shares(light)] if len(light.led_shares) > 1 else []),
            ]
        parts.append(f"PD {index + 1}: {', '.join(words)}, clipped {light.clipped_share:.1%}")
    if not print_line(f"{reading.time_s:6.1f} s  {' | '.join(parts)}", stream):
        raise _ReaderGoneError


def _shares(light: Light) -> str:
    return ", ".join(f"LED {n} {share:.1%}" for n, share in enumerate(light.led_shares, 1))


def _figure(decibels: float | None) -> str:
    return "-" if decibels is None else f"{decibels:.1f}"


def _bar(level_db: float | None, best_db: float | None) -> Text:
    below_db = _BAR_DB if level_db is None or best_db is None else best_db - level_db
    filled = "#" * max(_BAR_DB - round(below_db), level_db is not None)
    colour = "green" if below_db < _NEAR_BEST_DB else "yellow"
    return Text.assemble((filled, colour), ("." * (_BAR_DB - len(filled)), "dim"), "|")
