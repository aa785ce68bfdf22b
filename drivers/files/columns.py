"""Which columns or variables hold time and which hold samples, in which units and at which rate.

Text tables and array files both end here. Headings are read first, then the time stamps.
"""

import logging
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from drivers.base.errors import InputError
from drivers.files.recording import (
    Choices,
    RawChannel,
    Recording,
    complex_error,
    first_overflow,
    middles,
    overflow_error,
    recording_of,
)
from drivers.files.spool import extremes, first_where, transformed
from drivers.files.time_stamps import falls, is_even_ramp, is_ramp, probed_steps, time_step

_AGREEMENT = 0.01  # Of a stated rate with the stamps. Rounding to three digits errs by up to 0.5%.

_SI_PREFIXES = {
    **{"p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0},
    **{"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "nano": 1e-9, "micro": 1e-6, "milli": 1e-3},
}
_PREFIX = "((?i:nano|micro|milli)|[pnuµμmkKMG]?)"
SECONDS = r"(?i:s|secs?|se[ckg][ou]nd\w*)|[сС]|秒"  # noqa: RUF001
VOLTS = r"(?i:v|volt(?:s|ios?)?)|В"  # noqa: RUF001
_HERTZ = r"(?i:hz|sa?/s|sps|samples/s)"
RATE_UNIT = re.compile(f"{_PREFIX}(?:{_HERTZ}|{SECONDS})")
_SPELLINGS = {"毫": "m", "微": "u", "纳": "n", "伏": "V", "Vdc": "V", "VDC": "V"}
_CYRILLIC = {"мк": "u", "м": "m", "н": "n"}
_TIME = re.compile(
    r"(?<![^\W_])(times?|timestamps?|zeit|temps|tiempo|tempo|tijd|tid|czas|čas|aika|время)"
    r"(?![^\W_])|时间|時間|시간|^(t|x|x.axis|x.value)(\[\d\])?$",
    re.I,
)
_INDEX = re.compile(r"\b(sequence|index|idx)\b|^(n|no\.?|nr\.?|#|samples?|points?)$", re.I)
_IN_PHASE = re.compile(r"(i|re|real|inphase)(data|part|values?|samples?)?")
_QUADRATURE = re.compile(r"(q|im|imag(inary)?|quadrature)(data|part|values?|samples?)?")
_IQ_KEY = re.compile(r"iq(cent(er|re)frequency|span|rbw|fftlength|samplerate)")
_IQ_FLAG = re.compile(r"(is|has)?(iq|complex)(data|samples|signal|mode|flag)?|inputzoom")
_KIND_KEY = re.compile(  # Of the samples, not of the modulation or the channel.
    r"d?type|format|fmt|layout|encoding|representation|"
    r"(waveform|wfm|data|samples?|signal|acq|acquisition|capture|record|file|storage|y)"
    r"(data)?(type|format|fmt|mode|kind|domain|layout|encoding|representation)"
)
_IQ_WORD = re.compile(
    r"(?<![a-z])(?<!no )(?<!not )(?<!non-)(i ?[-/&,+_]? ?q(?:data|pairs|samples)?|i and q|complex|"
    r"interleavediq|c[fi](8|16|32|64)|[fs]c(16|32)|re(al)?[-/,_ ]+im(ag(inary)?)?)(?![a-z])",
    re.I,
)
_FEWEST_IN_RAMP = 32  # Fewer values in even steps may well be a signal's.
_NAMELESS = re.compile(r"(data|arr_\d+|column \d+)?", re.I)  # As NumPy's arrays are named here.
_SAMPLES = re.compile(r"(vertical|v|y|yaxis|volt(age|s)?|amplitude|data|signal|samples?|values?)?")

# A unit that goes with a value is that value's: "range=500(mV)", "500 mV", "CH1 (20 mV/div)".
_NUMBER = r"[+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?"
_SCALED = r"[pnuµμmkMG]?[sSvV](?![^\W_])(?:/div)?"
_QUANTITY = re.compile(
    rf"[=:]\s*{_NUMBER}\s*[(\[]\s*{_SCALED}[)\]]|(?<![\w.,]){_NUMBER}\s*{_SCALED}"
)
_NUMBERED_CHANNEL = re.compile(
    r"(^|\b(ch|chan|channel|[ck]anal|input|trace|math|pd|led|photodiode) )\d\d?(?= )", re.I
)
_KNOB = re.compile(
    r"(time|volt)base|\w*(div|scale|range|offset|delay|holdoff)|trigger\w*|auto|on|off"
)
_NO_COLUMN = re.compile(r"(?i)=|div|range|holdoff|voltbase|vertical|^(auto|on|off)$")
_EXTREME = re.compile(r"peak.?detect", re.I)

_RATE_KEY = re.compile(r"(core)?(fs|sr|srate|rate|sampl(e|ing)(rate|freq(uency)?))(hz)?")
_INTERVAL_KEY = re.compile(
    r"(dt|ts|delta[xt]|[xt]?inc(r|rement)?|[ht]resolution|(t|time|sampl(e|ing))?interval|"
    r"sampl(e|ing)(period|time)|timestep|wfincrement|horiz(ontal)?interval|"
    r"(x|t|time|sample|horizontal)?spacing|[xt](delta|interval|step)|time(delta|inc(rement)?))s?"
)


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
        raise InputError(f"{columns.path} holds a spectrum. Export the samples against time.")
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
        if _has_unknown_unit(trace.name):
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
    is_likely = len(trace.raw) >= _FEWEST_IN_RAMP and (is_index or _NAMELESS.fullmatch(trace.name))
    if (is_likely or names_index(trace.name)) and not (choices.channels or choices.variables):
        raise InputError(
            f"{columns.path} holds only {what}. Export the samples too. "
            "If that ramp is the signal, give --channels 1."
        )
    _log.warning("%s holds only %s. It is read as samples.", columns.path, what)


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


def unit_scale(heading: str, unit: str) -> float | None:
    """The factor to the plain unit, if the heading ends in that unit or has it in brackets.

    >>> [unit_scale(text, SECONDS) for text in ("Zeit [ms]", "in s", "t_us", "Channels")]
    [0.001, 1.0, 1e-06, None]
    >>> [unit_scale(text, VOLTS) for text in ("Channel 1 mV", "CH1 500mV", "range=5(mV)")]
    [0.001, None, None]
    """
    heading = without_quantities(unicodedata.normalize("NFKC", heading))
    for written, plain in _SPELLINGS.items():
        heading = heading.replace(written, plain)
    heading = re.sub(r"(?<=\d)(?=[mu]V$)|(?<=[a-z])(?=[MU][sv]$)", " ", heading)  # CH1mV, TimeMs
    heading = re.sub(r"(?<=[(\[][pnuμmM]) (?=[sSvV][)\]])", "", heading)  # (m V)
    if _TIME.search(heading):  # Elsewhere, PS may be a power supply.
        heading = re.sub(r"(?<![^\W_])[UNP][Ss](?![^\W_])", lambda unit: unit[0].lower(), heading)
    for prefix, latin in _CYRILLIC.items():
        heading = re.sub(rf"\b{prefix}(?=\w\b)", latin, heading)
    match = re.search(rf"(?:^|[\s(\[{{/_:,]){_PREFIX}(?:{unit})\s*(?:[)\]}}]|$)", heading)
    if match is None:
        return None
    # In capitals, "MS" and "MV" are milli: nothing here is measured in megaseconds or megavolts.
    return _SI_PREFIXES[match[1].lower() if match[1] != "G" else "G"]


def without_quantities(text: str) -> str:
    """Less each value that has a unit of time or voltage. A channel's number is no value."""
    return _QUANTITY.sub("", _NUMBERED_CHANNEL.sub(r"\g<0>_", text)).rstrip(" ,;")


def means_samples(owner: str) -> bool:
    """Whether a setting ``OWNER units`` is that of the samples, and not of a trigger or a range."""
    return bool(_SAMPLES.fullmatch(plain_key(owner)))


def names_index(heading: str) -> bool:
    return bool(_INDEX.search(heading))


def are_iq_parts(names: Sequence[str]) -> bool:
    """Whether two names differ only as the parts of a complex signal do.

    >>> [are_iq_parts(names.split()) for names in ("Re Im", "rx_I rx_Q", "I1 Q1", "I_led Q_cell")]
    [True, True, True, False]
    """

    def rests(part: re.Pattern[str]) -> Iterator[list[str]]:
        for name in names:
            if part.fullmatch(plain_key(name)):
                yield []
            words = re.findall(r"[a-z]+|\d+", name.lower())
            places = (n for n, word in enumerate(words) if part.fullmatch(word))
            yield from (words[:n] + words[n + 1 :] for n in places)

    return any(rest in rests(_QUADRATURE) for rest in rests(_IN_PHASE))


def names_iq(name: str) -> bool:
    """Whether one array's name says that it holds both parts."""
    word = r"(rx|tx|raw|ch|data|samples|pairs|sig(nal)?s?|waveform|capture|interleaved|\d)"
    return bool(re.fullmatch(f"{word}*iq{word}*", plain_key(name)))


def is_setting(headings: Sequence[str]) -> bool:
    """Whether a capture's supposed headings are a name with its unit, and then its value.

    >>> [is_setting(row.split(",")) for row in ("Holdoff (ns),100", "Time (ms),650", "dt (ms),1")]
    [True, False, False]
    """
    if any(re.search(rf"[(\[]{_SCALED}[)\]] *{_NUMBER}$", text) for text in headings[:1]):
        return True
    if len(headings) < 2 or _TIME.fullmatch(plain_key(headings[0]) or "t"):
        return False
    has_unit = unit_scale(headings[0], f"{SECONDS}|{VOLTS}") not in (None, 1)
    if has_unit and all(_KNOB.fullmatch(plain_key(text.split("=")[0])) for text in headings):
        return any(map(_NO_COLUMN.search, headings))  # A delay or a trigger may be a column.
    is_channel = bool(re.fullmatch("[1-8]", headings[1])) and names_time(headings[0])
    return has_unit and bool(re.fullmatch(_NUMBER, headings[1])) and not is_channel


def states_iq(name: str, value: str = "") -> bool:
    """Whether a setting says that the samples are I/Q pairs, as Tektronix's and Keysight's do.

    >>> states_iq("AcqMode", "interleaved I/Q"), states_iq("isComplex", "0")
    (True, False)
    """
    key = plain_key(name)
    if _KIND_KEY.fullmatch(key):
        return mentions_iq(value) and not re.match(r"(?i)real(?!.*im)", value)
    is_set = plain_key(value) in ("true", "yes", "on", "1")
    is_tuned = _IQ_KEY.fullmatch(key) and re.search(r"\d", value)
    return bool(is_tuned or (is_set and _IQ_FLAG.fullmatch(key)))


def mentions_iq(text: str) -> bool:
    return bool(_IQ_WORD.search(text))


def check_real(path: Path, stated: Sequence[str], remarks: Iterable[str], choices: Choices) -> None:
    """Refuse on a setting that states I/Q pairs. A remark may be about anything, and only warns."""
    if stated and not choices.channels:
        remedy = "If they are real, name their channels, as in --channels 1."
        raise complex_error(f"By {stated[0]!r:.60}, {path}", remedy)
    for text in [*stated, *filter(mentions_iq, remarks)][:1]:
        _log.warning("%s says %.60r, but is read as real samples, not as I/Q pairs.", path, text)


def names_time(heading: str) -> bool:
    has_time_unit = unit_scale(heading, SECONDS) is not None
    return has_time_unit or (bool(_TIME.search(heading)) and unit_scale(heading, VOLTS) is None)


def _has_unknown_unit(heading: str) -> bool:
    """Whether it ends in brackets of another unit than ours, or has only a value's unit."""
    is_known = unit_scale(heading, f"{SECONDS}|{VOLTS}|FS") is not None
    has_one = re.search(r"[(\[][^\d()\[\]]+[)\]]$", heading) or _QUANTITY.search(heading)
    return not is_known and bool(has_one)


def plain_key(name: str) -> str:
    """
    >>> plain_key("#Sample rate (Hz)")
    'samplerate'
    """
    return re.sub(r"[(\[].*?[)\]]|[\W_]", "", name).lower()


def stated_rate_hz(name: str, value: float, unit: str = "") -> float | None:
    """The rate that a setting or a variable gives, if its name is that of a rate or an interval."""
    bracketed = re.search(r"[(\[](.*?)[)\]]", name)
    unit = unit or (bracketed[1] if bracketed else "")
    stem, _, ending = name.rpartition("_")
    if stem and not unit and RATE_UNIT.fullmatch(ending):
        name, unit = stem, ending
    is_rate = bool(_RATE_KEY.fullmatch(plain_key(name)))
    if not (is_rate or _INTERVAL_KEY.fullmatch(plain_key(name))) or not 0 < value < math.inf:
        return None
    match = re.fullmatch(f"{_PREFIX}(?:{_HERTZ if is_rate else SECONDS})?", unit)
    if match is None:
        return None
    value *= _SI_PREFIXES.get(match[1]) or _SI_PREFIXES[match[1].lower()]
    return value if is_rate else 1 / max(value, 1e-300)
