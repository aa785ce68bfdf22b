"""A close look at a few stored points, and the PAPR of each waveform that was sent."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from drivers.base.arrays import Complex
from drivers.base.errors import InputError
from testbed.bench.assemble import build_receiver
from testbed.bench.plugins import SCHEME, plugins_of
from testbed.link import views
from testbed.link.decode import Decoding
from testbed.link.metrics import FEC_LIMIT
from testbed.link.workers import one_thread
from testbed.phy.settings import ReceiverSettings
from testbed.phy.transmitter import burst_chips
from testbed.report.chart import Chart, Sheet
from testbed.report.layout import MOST_CURVES, grouped, spread
from testbed.report.link_charts import MOST_SYMBOLS, LinkData, link_charts
from testbed.report.names import scheme_name
from testbed.report.quantities import BER, TRACKED
from testbed.report.style import as_decades, curve_style
from testbed.report.table import ResultRow, ResultTable
from testbed.store.reader import StoredPoint, capture_entries, open_entry, traces_of

_ITERATING = "best with an iterating estimator"
_MOVING = "best with a moving channel"
_OF_A_SCHEME = "best of "
_OWN_TO_A_SCHEME = ("constellation", "eye", "subcarriers", "delay_doppler")
_STEMS = {
    "nearest the FEC limit": "near_limit",
    "no frame": "no_frame",
    _ITERATING: "iterating",
    _MOVING: "tracked",
}
# Besides the link, what changes a waveform's peaks.
_SHAPING = ("frame.n_delay", "frame.rolloff", "frame.tx_window", "waveform.pre_emphasis")
# Frames from a capture's start. Each stretch is decoded only if the one before held none.
_SEARCHED_FRAMES = (2, 8, 32)


def chosen_rows(table: ResultTable) -> dict[str, ResultRow]:
    """By the reason for showing each."""
    chosen: dict[str, ResultRow] = {}
    if table.played:
        return chosen
    if best := table.best:
        chosen["best"], ranked = best, [best, *(row for row in table.ranked if row is not best)]
        between = ranked[1:-1]
        if erring := {r: ber.value for r in between if (ber := r.get(BER)) and ber.value}:
            nearest = min(erring, key=lambda row: abs(np.log(erring[row] / FEC_LIMIT)))
            chosen["nearest the FEC limit"] = nearest
        elif between:
            chosen["median"] = spread(ranked, 3)[1]
        if len(ranked) > 1:
            chosen["worst"] = ranked[-1]
        iterating = [row for row in ranked if any(sample.iterated for sample in row.samples)]
        if iterating and set(iterating).isdisjoint(chosen.values()):
            chosen[_ITERATING] = iterating[0]
        if not best.get(TRACKED) and (moving := [row for row in ranked if row.get(TRACKED)]):
            chosen[_MOVING] = moving[0]
        if len(schemes := dict.fromkeys(map(_scheme_of, ranked))) > 1:
            for scheme in schemes:  # The winner too, so that a file's name is sure.
                own = [row for row in table.ranked if _scheme_of(row) == scheme]
                chosen[_OF_A_SCHEME + scheme] = table.best_among(own)
    if dark := [row for row in table.rows if row.samples and not row.get(BER)]:
        chosen["no frame"] = dark[0]
    return chosen


def _scheme_of(row: ResultRow) -> str:
    return "bit-loaded " * row.frame.modem.is_loaded + scheme_name(row.frame.scheme)


def detail_charts(role: str, row: ResultRow, *, every: bool = False) -> list[Chart]:
    """Of the repeat that found most frames. Unless ``every``, those that suit the point."""
    point = max(row.points, key=lambda p: p.result["frames_found"] if p.result else -1)
    charts = point_charts(point)
    if not every and role == _MOVING:
        charts = {name: charts[name] for name in ("constellation", "delay_doppler")}
    elif not every:
        if not row.frame.constellation.is_real:
            del charts["eye"]
        if role.startswith(_OF_A_SCHEME):
            charts = {name: chart for name, chart in charts.items() if name in _OWN_TO_A_SCHEME}
        elif role != "best":
            del charts["delay_doppler"]  # It takes a decoding.
    stem = _STEMS.get(role) or re.sub(r"\W+", "_", role.lower())
    return [replace(chart, name=f"{stem}-{name}") for name, chart in charts.items()]


def point_charts(point: StoredPoint) -> dict[str, Chart]:
    def symbols() -> Complex | None:
        if not (first := point.symbols(slice(1)).size):
            return None
        return _finite(np.hstack(list(point.symbols(slice(max(MOST_SYMBOLS // first, 1))))))

    return link_charts(
        LinkData(
            bench=point.bench(),
            curves=partial(traces_of, point),
            symbols=symbols,
            gains=lambda: next(map(_finite, point.gains(slice(-1, None))), None),
            delay_doppler=partial(_delay_doppler, point),
            is_of_format_1="ngmi" not in (point.result or {}),
        )
    )


def _finite(values: np.ndarray) -> Complex:
    if not np.isfinite(values).all():
        raise InputError("The stored array holds values that are not numbers.")
    return values.astype(complex)


def _delay_doppler(point: StoredPoint) -> views.DelayDoppler | None:
    """The start of the first capture is decoded again, and with no code that the folder names."""
    bench, numbers = point.bench(), set(point.frames()["number"].tolist())
    plugins, entries = plugins_of(bench), capture_entries(point)
    if SCHEME in plugins:
        raise InputError(
            "A plug-in scheme has no delay-Doppler map, since a stored run never loads its code."
        )
    entry = next((e for e in entries if e.first_frame + e.n_frames > min(numbers, default=0)), None)
    if not (numbers and entry and entry.file):
        return None
    own = [name for name in ("estimator", "equaliser") if f"receiver.{name}" in plugins]
    defaults = {name: getattr(ReceiverSettings(), name) for name in own}
    bench = bench.model_copy(update={"receiver": bench.receiver.model_copy(update=defaults)})
    capture, receiver = open_entry(point._place, entry), build_receiver(bench)
    receiver.keeps_chips = True
    per_chip = capture.sample_rate_hz / bench.frame.chip_rate_hz
    wants_paths, found = bool((point.result or {}).get(TRACKED.key)), None
    for n_frames in _SEARCHED_FRAMES:
        stop = round(burst_chips(bench.frame, bench.waveform, n_frames) * per_chip)
        stop = capture.shape[1] if n_frames == _SEARCHED_FRAMES[-1] and not found else stop
        start = replace(capture, samples=capture.read(0, stop), dropouts=())
        with one_thread():
            for decoded in Decoding(start, receiver, entry.noise_seed).frames():
                if decoded.header.number in numbers:
                    found = decoded
                    if decoded.detection.is_tracked or not wants_paths:
                        return views.delay_doppler_of(decoded, bench)
        if stop >= capture.shape[1]:
            break
    return views.delay_doppler_of(found, bench) if found else None


def papr_chart(table: ResultTable) -> Iterator[Chart]:
    """A curve for each link, and for each varied key that shapes its peaks."""
    if not table.ranked:
        return
    axes = [axis for axis in table.axes if axis.key in (*table.rows[0].link_keys, *_SHAPING)]
    rows = spread([group[0] for group in grouped(table.ranked, axes)], MOST_CURVES)

    def draw(sheet: Sheet) -> None:
        curves = {}
        for row in rows:
            point = next(point for point in row.points if point.result)
            with suppress(InputError):  # A damaged point is listed with the failures.
                if ccdf := traces_of(point).get("papr_ccdf") or views.papr_ccdf(point.bench()):
                    curves[row.name(axes, with_link=True)] = ccdf
        if not curves:
            return
        (pane,) = sheet.panes()
        for rank, (name, ccdf) in enumerate(curves.items()):
            style = curve_style(rank) | {"markevery": (rank % 3, 3)}
            sheet.plot(pane, ccdf["papr_db"], ccdf["share"], name, **style)
        pane.set(xlabel="PAPR threshold (dB)", ylabel="CCDF", yscale="log", ylim=(1e-3, 1.2))
        as_decades(pane.yaxis)

    note = (
        "The share of blocks whose peak passes the threshold: after pulse shaping, before clipping."
    )
    yield Chart("papr_ccdf", "CCDF of the PAPR", draw, note)
