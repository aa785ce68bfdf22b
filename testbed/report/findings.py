"""The report in words.

Its answer is what is under the FEC limit, which point is best, and where curves cross the limit.
Its warnings are what is missing, what failed and what is damaged. A run's provenance is its bench,
its instruments and its versions.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

from drivers.base.errors import InputError
from testbed.link.diagnosis import tracking_note
from testbed.report.formatting import counted, listed, rate_text, value_text, without_numbers
from testbed.report.layout import PlotLayout, grouped
from testbed.report.names import link_name, scheme_name
from testbed.report.quantities import (
    BER,
    FEC_LIMIT,
    LOSS,
    SNR,
    TRACKED,
    is_under_limit,
    total,
)
from testbed.report.sweep_axis import RUN, code_of
from testbed.report.table import ResultRow, ResultTable, settings_of
from testbed.store.reader import StoredPoint, StoredRun, capture_entries, is_played, open_entry
from testbed.store.schema import ORIGINAL, POINTS

_LIMIT = f"the FEC limit of {rate_text(FEC_LIMIT)}"
_LINK_KEYS = "frame.scheme", "frame.modulation", "frame.subcarrier_bits"
_MOST_CURVES = 24  # Lines in the table of crossings. With more it is no summary.

FAILED, NO_FRAME, DAMAGED, WARNING = _KINDS = "Failed", "No frame", "Damaged", "Warning"
_MOST_VERIFIED_BYTES = 1 << 31  # Some seconds of hashing.
Facts = list[tuple[str, str]]

_ORIGINS = {
    "sim": "Simulated",
    "virtual": "Simulated, behind virtual instruments",
    "audio": "Through a sound card",
    "gnuradio": "Through a GNU Radio flowgraph",
    "lab": "Measured with instruments",
}
_SECTIONS_USED = {
    "sim": {"sim"},
    "virtual": {"sim", "lab", "virtual"},
    "gnuradio": {"gnuradio", "lab"},
}
_BACKEND_SECTIONS = {"sim", "audio", "lab", "virtual", "gnuradio", "via"}


def answer(table: ResultTable) -> list[str]:
    """The first sentence is the headline."""
    if table.played:
        return _extremes(table)
    if (best := table.best) is None:
        measured = any(row.samples for row in table.rows)
        return ["No frame was found, so there is no BER." if measured else "There is no result."]
    if len(table.rows) == 1:
        ber = best.get(BER)
        verdict = f"The BER is {'under' if is_under_limit(ber) else 'not under'} {_LIMIT}"
        if ber and not ber.value and not is_under_limit(ber):
            verdict = f"No errors, but too few bits to show a BER under {_LIMIT}"
        elif _is_unsure(best):
            verdict += ", but its 95% interval holds the limit"
        lost = total(best.samples, LOSS.key)
        return [verdict + f", with {counted(lost, 'frame')} lost" * bool(lost) + ".", figures(best)]
    passing = [row for row in table.ranked if row.passes]
    sentences = [
        f"{len(passing):,} of {counted(len(table.rows), 'point')} "
        f"{'is' if len(passing) == 1 else 'are'} under {_LIMIT} with no frame lost.",
        f"Best: {table.name(best)}. {figures(best)}",
    ]
    if table.is_over_rate and passing:
        sentences[1] = sentences[1].replace("Best:", "Best, as the fastest under the limit:", 1)
    if (lowest := table.ranked[0]) is not best:
        sentences.append(f"Lowest BER: {table.name(lowest)}. {figures(lowest)}")
    if unsure := sum(map(_is_unsure, table.ranked)):
        sentences.append(
            f"At {counted(unsure, 'point')} the limit lies within the BER's 95% interval or under "
            "its bound. More frames may settle it."
        )
    return sentences


def _extremes(table: ResultTable) -> list[str]:
    """Only the user knows which end of a score is the better."""
    sentences = []
    for quantity in (each for each in table.quantities() if each.leads):
        values = {row: value for row in table.rows if (value := row.get(quantity))}
        ends = dict.fromkeys(pick(values, key=lambda row: values[row].value) for pick in (min, max))
        texts = [
            f"{quantity.text(values[row])} {quantity.unit}".strip()
            + f" ({table.name(row)})" * (len(ends) > 1)
            for row in ends
        ]
        sentences.append(f"{quantity.name}: {'from ' * (len(ends) > 1)}{' to '.join(texts)}.")
    return sentences or ["There is no result."]


def _is_unsure(row: ResultRow) -> bool:
    ber = row.get(BER)
    return bool(ber and ber.high and (ber.low or 0) <= FEC_LIMIT <= ber.high)


def figures(row: ResultRow) -> str:
    found, sent = (total(row.samples, key) for key in ("frames_found", "frames_sent"))
    frames = f"{found:,} of {counted(sent, 'frame')} found"
    if not found:
        return f"{frames}."
    errors = counted(total(row.samples, "bit_errors"), "error")
    rate = row.bit_rate
    speed = f"{rate / 1e6:.3g} Mbit/s" if rate >= 1e6 else f"{rate / 1e3:.3g} kbit/s"
    return (
        f"BER {BER.text(row.get(BER))} ({errors} in {total(row.samples, 'bits'):,} bits), "
        f"SNR {SNR.text(row.get(SNR))} dB, {frames}, {speed} net."
    )


def crossings(table: ResultTable, layout: PlotLayout | None) -> list[tuple[str, str, str]]:
    """For each curve: its name, where it is under the limit, and where it crosses it."""
    if layout is None or layout.up or not layout.along.is_numeric or not table.ranked:
        return []
    curves, along = grouped(table.rows, layout.fixed), layout.along
    if len(curves) > _MOST_CURVES:
        return []
    lines = []
    for rows in curves:
        rows.sort(key=along.rank_of)
        stretches = []
        for group in (
            list(group) for holds, group in groupby(rows, lambda row: row.passes) if holds
        ):
            ends = dict.fromkeys(along.text(row.codes[along.key]) for row in (group[0], group[-1]))
            stretches.append(" to ".join(ends))
        name = rows[0].name(layout.fixed)
        crossed = list(_crossed([row for row in rows if row.samples], layout))
        lines.append((name or "All", listed(stretches) or "nowhere", listed(crossed)))
    return lines


def _crossed(rows: Sequence[ResultRow], layout: PlotLayout) -> Iterator[str]:
    """Linear in log BER. Next to a bound or a lost frame, only the two neighbours can be named."""
    along, measured = layout.along, layout.measured_x
    for pair in pairwise(rows):
        places = [along.places[row.codes[along.key]] for row in pair]
        if measured:
            places = [x.value * measured.scale for row in pair if (x := row.get(measured))]
        if len(places) < 2 or pair[0].passes == pair[1].passes:
            continue
        rates = [ber.value for row in pair if (ber := row.get(BER)) and ber.value]
        text = f"between {min(places):.4g} and {max(places):.4g}"
        if len(rates) == 2 and not any(total(row.samples, LOSS.key) for row in pair):
            share = math.log(FEC_LIMIT / rates[0]) / math.log(rates[1] / rates[0])
            place = places[0] + share * (places[1] - places[0])
            if along.is_logarithmic and not measured:
                place = places[0] * (places[1] / places[0]) ** share
            text = f"{place:.3g}"
        yield f"{text} {(measured or along).unit}".strip()


@dataclass(frozen=True)
class RunWarning:
    """One warning and where it arose. Of those that differ only in numbers, it is the first."""

    kind: str
    text: str
    places: list[str]


class RunWarnings:
    """Every failure, damaged file and warning in a report's runs.

    Attributes:
        n_unverified: The captures that were left unread, to save time.
    """

    def __init__(self, table: ResultTable) -> None:
        self.n_unverified = self._verified_bytes = 0
        self._counts: Counter[str] = Counter()
        self._table = table
        found: dict[tuple[str, str], RunWarning] = {}
        for row in table.rows:
            messages = list(self._messages(row))
            self._counts.update({kind for kind, _, _ in messages})
            for kind, text, repeat in messages:
                likeness = text if kind == DAMAGED else without_numbers(text)
                warning = found.setdefault((kind, likeness), RunWarning(kind, text, []))
                place = table.name(row) + f", repeat {repeat + 1}" * (len(row.points) > 1)
                if place not in warning.places[-1:]:
                    warning.places.append(place)
        self.entries = sorted(found.values(), key=lambda warning: _KINDS.index(warning.kind))

    def alerts(self) -> list[str]:
        """What a reader must know before trusting the figures."""
        runs = self._table.runs
        gaps = [
            f"{name}: " * (len(runs) > 1) + gap for name, run in runs.items() for gap in _gaps(run)
        ]
        words = {FAILED: "A failure", NO_FRAME: "No frame found", DAMAGED: "Damaged files"}
        repeated = any(len(row.points) > 1 for row in self._table.rows)
        end = ", in one repeat or more." if repeated else "."
        if n_tracked := sum(bool(row.get(TRACKED)) for row in self._table.rows):
            gaps.append(tracking_note(n_tracked))
        return gaps + [
            f"{text} at {counted(self._counts[kind], 'point')}{end}"
            for kind, text in words.items()
            if self._counts[kind]
        ]

    def _messages(self, row: ResultRow) -> Iterator[tuple[str, str, int]]:
        yield from ((DAMAGED, text, repeat) for text, repeat in row.damage)
        for point in row.points:
            warnings = list((point.result or {}).get("warnings", ()))
            if point.result is None:
                yield FAILED, point.error or "No cause was stored.", point.repeat
            elif point.result.get("frames_found") == 0:
                yield NO_FRAME, warnings.pop(0) if warnings else "", point.repeat
            yield from ((WARNING, text, point.repeat) for text in warnings)
            yield from ((DAMAGED, text, point.repeat) for text in self._damage(row, point))

    def _damage(self, row: ResultRow, point: StoredPoint) -> Iterator[str]:
        for read in (point.symbols, point.gains):
            try:
                read(slice(0))
            except InputError as error:
                yield str(error)
        folder = self._table.runs[row.run].folder / POINTS / point.name
        try:
            for entry in capture_entries(point) if point.replay == ORIGINAL else ():
                if entry.file and self._verified_bytes > _MOST_VERIFIED_BYTES:
                    self.n_unverified += 1
                elif entry.file:
                    self._verified_bytes += 4 * math.prod(open_entry(folder, entry).shape)
        except InputError as error:
            yield str(error)


def _gaps(run: StoredRun) -> Iterator[str]:
    originals = [point for point in run.points if point.replay == ORIGINAL]
    grid = {key: set(map(code_of, values)) for key, values in run.axes.items()}
    planned = [launch["sweep"].get("repeats", 1) for launch in run.launches if "sweep" in launch]
    n_repeats = planned[-1] if planned else max((p.repeat + 1 for p in originals), default=1)
    n_planned = math.prod(map(len, grid.values())) * n_repeats
    n_done = sum(
        point.repeat < n_repeats and all(code_of(point.settings.get(k)) in grid[k] for k in grid)
        for point in originals
    )
    if n_done < n_planned:
        yield (
            f"The {'sweep' if run.axes else 'run'} is incomplete: {n_done:,} of "
            f"{counted(n_planned, 'measurement')} made. Run its command again to go on."
        )
    n_sound = sum(point.result is not None for point in originals)
    counts = Counter(point.replay for point in run.points)
    for number in run.replays:
        if number != ORIGINAL and counts[number] < n_sound:
            yield f"Replay {number} is incomplete: {counts[number]:,} of {n_sound:,} decoded."


@dataclass(frozen=True)
class Provenance:
    """How one run was made, as text for the page."""

    name: str
    origin: str
    link: str
    facts: Facts
    labels: Facts
    readback: Facts
    settings: Facts


def provenance_of(name: str, run: StoredRun) -> Provenance:
    shared = settings_of(run)
    shown = {key: value_text(value) for key, value in shared.items()}
    shown |= {key: f"varied: {listed([*map(value_text, v)], 12)}" for key, v in run.axes.items()}
    used = {"via"} if run.via else _SECTIONS_USED.get(run.bench.backend, {run.bench.backend})
    idle = set() if "backend" in run.axes else _BACKEND_SECTIONS - used
    idle |= {"frames", "reference", "emulator", "receiver"} if is_played(run) else {"play"}
    labels = [(k.removeprefix("labels."), v) for k, v in shown.items() if k.startswith("labels.")]
    return Provenance(
        name=name,
        origin=origin_of(run) + _emulation(run),
        link=_link(run),
        facts=_facts(run),
        labels=labels,
        readback=_readback(run),
        settings=[(key, text) for key, text in shown.items() if key.split(".")[0] not in idle],
    )


def origin_of(run: StoredRun) -> str:
    if run.via:
        return "Through an outside program (--via)"
    if run.bench.sim.calibration or "sim.calibration" in run.axes:
        return "Simulated, on a bench's calibrated model"
    backends = run.axes.get("backend", [run.bench.backend])
    if backends == ["lab"] and any("VIRTUAL" in point.devices for point in run.points):
        backends = ["virtual"]  # Those that `virtual-bench` serves say so in their identity.
    return "; ".join(_ORIGINS.get(name, f"Through the backend {name}") for name in backends)


def _emulation(run: StoredRun) -> str:
    channels = run.axes.get("emulator.channel", [run.bench.emulator.channel])
    if not (emulated := [name for name in channels if name != "none"]):
        return ""
    return f", {'partly ' * (len(emulated) < len(channels))}with an emulated channel"


def differences(table: ResultTable) -> list[list[str]]:
    """The keys in which overlaid runs differ, each followed by the runs' values."""
    settings = [
        {key: value_text(value) for key, value in settings_of(run).items()}
        | dict.fromkeys(run.axes, "varied")
        for run in table.runs.values()
    ]
    keys = dict.fromkeys(key for each in settings for key in each)
    lines = [[key, *(each.get(key, "unset") for each in settings)] for key in keys]
    named = [["In the figures", *map(a.tick, a.codes)] for a in table.axes if a.key == RUN]
    return named + [line for line in lines if len(set(line[1:])) > 1]


def _link(run: StoredRun) -> str:
    if is_played(run):
        play = run.bench.play
        name = Path(play.waveform_file).name if play.waveform_file else "Several waveforms"
        return name + f", scored by {play.scorer}" * bool(play.scorer)
    frame, changed = run.bench.frame, {*run.axes, *(k for c in run.replays.values() for k in c)}
    parts = {
        _LINK_KEYS: link_name(frame),
        ("frame.scheme",): scheme_name(frame.scheme) * (not changed.isdisjoint(_LINK_KEYS)),
        ("frame.code",): "" if frame.code == "none" else f"code {frame.code}",
        ("frame.n_leds", "frame.n_photodiodes"): f"{frame.n_leds} x {frame.n_photodiodes}",
        ("receiver.estimator",): run.bench.receiver.estimator,
    }
    return ", ".join(text for keys, text in parts.items() if text and changed.isdisjoint(keys))


def _facts(run: StoredRun) -> Facts:
    facts = [("Origin", origin_of(run))] + [("Program", run.via or "")] * bool(run.via)
    if times := sorted(_when(point.started_utc) for point in run.points):
        facts.append(("Measured", " to ".join(dict.fromkeys([times[0], times[-1]]))))
    devices = dict.fromkeys(line for point in run.points for line in point.devices.splitlines())
    facts += [("Instruments", "\n".join(devices))] * bool(devices)
    plans = [launch["sweep"] for launch in run.launches if "sweep" in launch]
    facts += [("Sweep", _pairs(plan, " = ")) for plan in plans[-1:]]
    for number, changes in run.replays.items():
        if number != ORIGINAL:
            facts.append((f"Replay {number}", _pairs(changes, " = ") or "no change"))
    starts: dict[str, list[str]] = {}
    for launch in run.launches:
        start = f"{launch.get('command', 'started')} at {_when(launch['started_utc'])}"
        starts.setdefault(_pairs(launch["versions"], " "), []).append(start)
    return facts + [("Versions", f"{text}\n{listed(when)}") for text, when in starts.items()]


def _readback(run: StoredRun) -> Facts:
    """What the instruments reported, over all captures."""
    seen: dict[str, dict[str | float, None]] = {}
    for point in run.points:
        with suppress(InputError):  # It is listed with the failures.
            for entry in capture_entries(point) if point.replay == ORIGINAL else ():
                for key, value in entry.readback.items():
                    seen.setdefault(key, {})[value] = None
    facts = []
    for key, values in seen.items():
        numbers = [value for value in values if isinstance(value, int | float)]
        ends = [f"{pick(numbers):.8g}" for pick in (min, max) if numbers]
        words = [str(value) for value in values if not isinstance(value, int | float)]
        facts.append((key, listed([" to ".join(dict.fromkeys(ends))] * bool(ends) + words)))
    return facts


def _pairs(values: Any, between: str) -> str:
    return ", ".join(f"{key}{between}{value_text(value)}" for key, value in values.items())


def _when(time_utc: str) -> str:
    return f"{time_utc[:16].replace('T', ' ')} UTC"
