"""Which columns or variables hold time and which hold samples, in which units and at which rate.

Text tables and array files both end here. Headings are read first, then the time stamps.
"""

import logging
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from drivers.base.errors import InputError
from drivers.files.labels import (
    SECONDS,
    VOLTS,
    are_iq_parts,
    has_unknown_unit,
    names_index,
    names_iq,
    names_time,
    unit_scale,
)
from drivers.files.recording import (
    Choices,
    RawChannel,
    Recording,
    complex_error,
    first_overflow,
    middles,
    overflow_error,
    recording_of,
    spectrum_error,
)
from drivers.files.spool import extremes, first_where, transformed
from drivers.files.time_stamps import falls, is_even_ramp, is_ramp, probed_steps, time_step

_AGREEMENT = 0.01  # Of a stated rate with the stamps. Rounding to three digits errs by up to 0.5%.

_FEWEST_IN_RAMP = 32  # Fewer values in even steps may well be a signal's.
_NAMELESS = re.compile(r"(data|arr_\d+|column \d+)?", re.I)  # As NumPy's arrays are named here.
_EXTREME = re.compile(r"peak.?detect", re.I)

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True, eq=False)
class Columns:
    """A file's columns or variables, before time and channels are told apart.

    Attributes:
        place: Names the file and a row's line or number, for a message.
        stated_rate_hz: From the file's settings.
        volt_scales: From the file's settings, for channels whose headings have no unit.
        after_gap: The first row that follows an empty line or a remark.
        n_times: How many of the first traces are time stamps, if that is known.
    """

    path: Path
    format: str
    traces: Sequence[RawChannel]
    place: Callable[[int], str]
    stated_rate_hz: float | None
    volt_scales: Sequence[float] = ()
    after_gap: int | None = None
    n_times: int | None = None
    unit: Literal["V", "FS"] = "V"


def recording_from(columns: Columns, choices: Choices) -> Recording:
    if unit_scale(columns.traces[0].name, "(?i:hz)") is not None:
        raise spectrum_error(columns.path)
    times, channels = _without_extremes(columns.path, *_times_and_channels(columns))
    if not choices.channels and are_iq_parts([channel.name for channel in channels]):
        raise complex_error(columns.path, "If one part is the signal, choose it with --channels.")
    if not (choices.channels or choices.variables) and any(names_iq(t.name) for t in channels[:1]):
        raise complex_error(
            f"By its name, {channels[0].name} in {columns.path}", "If not, give --channels 1."
        )
    if len(channels) == 1 and not times:
        _check_lone_column(channels[0], columns, choices)
    if columns.after_gap and len(channels) == len(columns.traces):
        _log.warning(
            "%s follows a line without values. With no time column, a sample may be missing there.",
            columns.place(columns.after_gap),
        )
    for index in choices.pick(columns.path, len(channels)):
        _check_marks(channels[index], columns)
    rate_hz = _rate_hz(times, columns, choices) if times else columns.stated_rate_hz
    scaled = [
        replace(trace, gain=trace.gain * scale, offset=trace.offset * scale)
        for trace, scale in zip(channels, _volt_scales(channels, columns), strict=True)
    ]
    for trace in (*times, *channels):
        if has_unknown_unit(trace.name):
            _log.warning(
                "The unit of %r in %s is not understood, so none was applied.",
                trace.name,
                columns.path,
            )
    return recording_of(columns.path, columns.format, scaled, rate_hz, choices, unit=columns.unit)


def _volt_scales(channels: Sequence[RawChannel], columns: Columns) -> list[float]:
    """A heading's unit goes before a setting's."""
    own, stated = [unit_scale(trace.name, VOLTS) for trace in channels], list(columns.volt_scales)
    if len(stated) != len(channels):
        if len(set(stated)) > 1 and not all(own):
            _log.warning(
                "The settings of %s give %d units for %d channel(s), so none was applied.",
                *(columns.path, len(stated), len(channels)),
            )
        stated = [stated[0] if len(set(stated)) == 1 else 1.0] * len(channels)
    return [first or second for first, second in zip(own, stated, strict=True)]


def _times_and_channels(columns: Columns) -> tuple[Sequence[RawChannel], Sequence[RawChannel]]:
    if columns.n_times is not None:
        return columns.traces[: columns.n_times], columns.traces[columns.n_times :]
    traces = [trace for trace in columns.traces if not _EXTREME.search(trace.name)]
    traces = traces or list(columns.traces)
    if len(traces) > 1 and _is_index(traces[0]):
        _step(traces.pop(0), columns)  # A skipped number is a gap too.
    traces[1:] = [t for t in traces[1:] if not (names_index(t.name) and is_ramp(t.raw))]
    times = [trace for trace in traces if names_time(trace.name)]
    times = times[:1] + [trace for trace in times[1:] if is_ramp(trace.raw)]  # No channel "X".
    if not times and len(traces) > 1 and _is_unnamed_time(traces[0]):
        times = [t for t in traces if np.array_equal(t.raw[:100], traces[0].raw[:100])]
    return times, [trace for trace in traces if trace not in times]


def _without_extremes(
    path: Path, times: Sequence[RawChannel], channels: Sequence[RawChannel]
) -> tuple[Sequence[RawChannel], Sequence[RawChannel]]:
    """Peak detection writes a lowest and a highest row for each time. Take their middle."""
    stamps = times[0].raw if times else np.zeros(0)
    if len(stamps) < 40 or len(stamps) % 2:
        return times, channels
    if first_where(stamps.reshape(-1, 2), lambda pairs: pairs[:, 0] != pairs[:, 1]) is not None:
        return times, channels
    for channel in channels:
        spreads = transformed(
            lambda pairs: np.diff(pairs.astype(float)), channel.raw.reshape(-1, 2)
        )
        lowest, highest = extremes(spreads)
        if not (lowest >= 0 or highest <= 0):
            return times, channels
    _log.warning("%s holds a minimum and a maximum for each time. Their middle is used.", path)
    return (
        [replace(trace, raw=trace.raw[::2]) for trace in times],
        [replace(trace, raw=middles(trace.raw)) for trace in channels],
    )


def _is_index(trace: RawChannel) -> bool:
    """Whole numbers that count the rows. As a time, they would have no unit."""
    if names_index(trace.name) and is_ramp(trace.raw):
        return True
    has_unit = any(unit_scale(trace.name, unit) for unit in (SECONDS, VOLTS))
    steps = np.abs(probed_steps(trace.raw))
    counts = 2 * np.count_nonzero(steps == 1) > len(steps) and float(trace.raw[0]).is_integer()
    return bool(counts and not has_unit and is_ramp(trace.raw))


def _check_lone_column(trace: RawChannel, columns: Columns, choices: Choices) -> None:
    """An export that has lost its samples leaves their index or their times."""
    is_index = _is_index(trace)
    has_unit = columns.unit == "FS" or unit_scale(trace.name, VOLTS)
    if has_unit or not (is_index or is_even_ramp(trace.raw)):
        return
    what = "an index that counts its rows" if is_index else "an even ramp, as a time column is"
    rate_hz = choices.rate_hz or columns.stated_rate_hz
    is_time = _NAMELESS.fullmatch(trace.name) and (not rate_hz or _ticks_at(trace, rate_hz))
    is_likely = len(trace.raw) >= _FEWEST_IN_RAMP and (is_index or is_time)
    if (is_likely or names_index(trace.name)) and not (choices.channels or choices.variables):
        raise InputError(
            f"{columns.path} holds only {what}. Export the samples too. "
            "If that ramp is the signal, give --channels 1."
        )
    _log.warning("%s holds only %s. It is read as samples.", columns.path, what)


def _ticks_at(ramp: RawChannel, rate_hz: float) -> bool:
    """Whether it steps by a sample's time in s, ms, µs or ns. Any other may be a test ramp."""
    step = abs(float(ramp.raw[-1]) - float(ramp.raw[0])) / (len(ramp.raw) - 1)
    return any(math.isclose(step * rate_hz, 1000**n, rel_tol=0.2) for n in range(4))


def _is_unnamed_time(trace: RawChannel) -> bool:
    return unit_scale(trace.name, VOLTS) is None and is_ramp(trace.raw)


def _check_marks(trace: RawChannel, columns: Columns) -> None:
    if (row := first_overflow(trace.raw)) is not None:
        raise overflow_error(columns.place(row))


def _step(trace: RawChannel, columns: Columns) -> tuple[float, bool]:
    _check_marks(trace, columns)
    stamps = trace.raw
    if stamps.dtype != float:
        stamps = transformed(lambda window: window.astype(float), stamps)
    if falls(stamps):
        stamps = transformed(np.negative, stamps)
        _log.warning(
            "%s: the time or index counts down. The samples are taken in the file's order, as some "
            "scopes mean it. If the last row was the first in time, reverse the rows.",
            columns.place(0),
        )
    size, is_rounded = time_step(stamps, columns.place)
    return size * (unit_scale(trace.name, SECONDS) or 1), is_rounded


def _rate_hz(times: Sequence[RawChannel], columns: Columns, choices: Choices) -> float | None:
    (step_s, is_rounded), *others = (_step(trace, columns) for trace in times)
    if any(not math.isclose(step_s, other_s, rel_tol=1e-4) for other_s, _ in others):
        raise InputError(
            f"{columns.path} has {len(times)} time columns with different steps, so it is unclear "
            "which is the time. Save each record to its own file."
        )
    stated_hz = columns.stated_rate_hz
    if step_s <= 0:
        return stated_hz
    if stated_hz is None or choices.rate_hz:
        return 1 / step_s
    if abs(stated_hz * step_s - 1) <= _AGREEMENT:
        # A header may be rounded too, and then many stamps tell more.
        is_close = abs(stated_hz * step_s - 1) <= (1 / len(times[0].raw) if is_rounded else 1e-7)
        return stated_hz if is_close else 1 / step_s
    disagreement = (
        f"{columns.place(0)}: the time column gives {1 / step_s:.9g} Hz, but the file's settings "
        f"give {stated_hz:.9g} Hz."
    )
    if unit_scale(times[0].name, SECONDS) is None:
        raise InputError(f"{disagreement} Say which is right with --rate.")
    _log.warning("%s The time column is used; --rate overrides it.", disagreement)
    return 1 / step_s
