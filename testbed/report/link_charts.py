"""The figures of one run or stored point: symbols, channel, subcarriers, spectrum and more."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from drivers.base.arrays import Complex
from testbed.bench.model import Bench
from testbed.link import views
from testbed.phy.constellations import MODULATIONS
from testbed.phy.schemes.ofdm import Ofdm
from testbed.phy.settings import FrameSettings
from testbed.report.chart import Chart, Sheet
from testbed.report.names import link_name, modulation_name, prefixed
from testbed.report.style import Style, as_decades, curve_style

MOST_SYMBOLS = 20_000  # In a constellation. More only fill it in, and take longer to draw.
_LEVEL_BINS = 120
_EYE_SYMBOLS, _EYE_SAMPLES, _MOST_EYES = 1200, 12, 4  # Symbols in all, and samples of each.
_MAP_RANGE_DB = 40
_STALE = "An older release stored the detector's error here. Replay for the channel's."


@dataclass(frozen=True, kw_only=True, eq=False)
class LinkData:
    """What the figures show. Each part is read only when it is drawn, and may be missing.

    Attributes:
        curves: As ``Traces.curves`` gives them.
        symbols: ``(led, symbol)``, from a frame's start.
        gains: The last frame's.
    """

    bench: Bench
    curves: Callable[[], Mapping[str, Any]]
    symbols: Callable[[], Complex | None]
    gains: Callable[[], Complex | None]
    delay_doppler: Callable[[], views.DelayDoppler | None]
    is_of_format_1: bool = False


def link_charts(data: LinkData) -> dict[str, Chart]:
    frame = data.bench.frame
    is_stale = data.is_of_format_1 and frame.modem.is_spread
    loading = "Bits, power and SNR" if frame.modem.is_loaded else "SNR"
    table: dict[str, tuple[str, Callable[[Sheet, LinkData], None], str]] = {
        "constellation": ("Constellation", _constellation, ""),
        "eye": ("Eye diagram", _eye, "The equalised symbols, joined by the link's pulse."),
        "channel": ("Channel response", _channel, "As estimated in the last frame."),
        "subcarriers": (f"{loading} for each subcarrier", _subcarriers, _STALE * is_stale),
        "spectrum": ("Received spectrum", _spectrum, "Of the last capture."),
        "delay_doppler": (
            "Delay-Doppler map",
            _delay_doppler,
            "One frame's cross-ambiguity with what was sent, under a Hann window, over all links. "
            "Light is real, so a moving path shows at both signs of its shift.",
        ),
        "convergence": ("EM convergence", _convergence, "In the last frame."),
    }

    def headed(sheet: Sheet, draw: Callable[[Sheet, LinkData], None]) -> None:
        sheet.heading = link_name(frame)
        draw(sheet, data)

    return {
        name: Chart(name, title, partial(headed, draw=draw), caption)
        for name, (title, draw, caption) in table.items()
    }


def link_style(photodiode: int, led: int, n_leds: int) -> Style:
    """How a link's curve looks in every figure. Both count from 0."""
    return {
        "label": f"LED {led + 1} to PD {photodiode + 1}",
        "linestyle": "-" if led == photodiode else "--",
        "color": curve_style(photodiode * n_leds + led)["color"],
    }


def _numbered(name: str, index: int, count: int) -> str:
    """One alone needs no name."""
    return f"{name} {index + 1}" * (count > 1)


def _frequency_axis(axes: Axes, frame: FrameSettings, name: str = "Frequency") -> float:
    size, unit = prefixed("Hz", [frame.chip_rate_hz / 2])
    axes.set_xlabel(f"{name} ({unit})")
    return size


def _grid(sheet: Sheet, count: int, shape: float, x: str, y: str) -> list[Axes]:
    """Panes that are ``shape`` times as high as wide, with these labels along the edges."""
    columns = 1 if count == 1 else 2 if count in (2, 4) else 3
    rows = -(-count // columns)
    height = min(0.25 + 1.15 * shape * rows / columns, 1.1 if count == 1 else 3)
    panes, sheet.is_full = sheet.panes(rows, columns, height), True
    for place, axes in enumerate(panes):
        axes.set(xlabel=x * (place + columns >= count), ylabel=y * (not place % columns))
        axes.set_visible(place < count)
        axes.grid(visible=False)
    return panes[:count]


def _constellation(sheet: Sheet, data: LinkData) -> None:
    """A pane for each order."""
    frame, symbols = data.bench.frame, data.symbols()
    if symbols is None:
        return
    if frame.constellation.is_real:
        _levels(sheet, symbols, frame)
        return
    counts = frame.modem.groups.bit_counts
    counts = counts[:, np.arange(symbols.shape[1]) % counts.shape[1]]
    orders = np.unique(counts[counts > 0]).tolist()
    panes = _grid(sheet, len(orders), 1, "In-phase", "Quadrature")
    for axes, bits in zip(panes, orders, strict=True):
        order = modulation_name(MODULATIONS[bits - 1]) * bool(orders[1:] or frame.modem.is_loaded)
        edge = views.symbols_edge(symbols[counts == bits], frame)
        n_dots = np.count_nonzero(counts == bits)
        stride, size = -(-n_dots // MOST_SYMBOLS), 2.4 if len(orders) == 1 else 1.8
        for led in np.flatnonzero(np.any(counts == bits, axis=1)).tolist():
            dots = symbols[led, counts[led] == bits][::stride]
            name = _numbered("LED", led, len(symbols))
            style: Style = {"color": curve_style(led)["color"], "marker": ".", "ls": "", "mew": 0}
            alpha = min(max(1500 / n_dots, 0.35), 0.9)
            axes.plot(dots.real, dots.imag, markersize=size, alpha=alpha, rasterized=True, **style)
            sheet.note(axes, dots.real, dots.imag, ", ".join(filter(None, [order, name])))
            sheet.name(style | {"markersize": 7}, name)
        marks = views.marked_points(frame.modem.nominal.with_bits(bits))
        axes.plot(marks.real, marks.imag, "k+", markersize=1.3 * size, markeredgewidth=0.4)
        axes.set(title=order, xlim=(-edge, edge), ylim=(-edge, edge), aspect="equal")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True))


def _levels(sheet: Sheet, symbols: Complex, frame: FrameSettings) -> None:
    """PAM's symbols would all lie on one line, so they get a histogram."""
    (axes,), edge = sheet.panes(), views.symbols_edge(symbols.real.astype(complex), frame)
    for led, row in enumerate(symbols.real):
        counts, edges = np.histogram(row, _LEVEL_BINS, (-edge, edge))
        name = _numbered("LED", led, len(symbols))
        sheet.name(axes.stairs(counts, edges, color=curve_style(led)["color"], lw=0.8), name)
        sheet.note(axes, (edges[1:] + edges[:-1]) / 2, counts, name)
    for level in views.ideal_points(frame).real:
        axes.axvline(level, color="black", linestyle=":", linewidth=0.6)
    axes.set(xlabel="Normalised amplitude", ylabel="Symbol count", xlim=(-edge, edge))


def _eye(sheet: Sheet, data: LinkData) -> None:
    """Of QAM, it is the in-phase part's."""
    frame, symbols = data.bench.frame, data.symbols()
    if symbols is None or symbols.shape[1] < 64:
        return
    rows, times = symbols.real[:_MOST_EYES], np.linspace(-1, 1, 2 * _EYE_SAMPLES + 1)
    panes = _grid(sheet, len(rows), 0.65, "Time (symbol periods)", "Normalised amplitude")
    edge = 1.35 * views.symbols_edge(symbols, frame)
    for led, (axes, row) in enumerate(zip(panes, rows, strict=True)):
        traces = views.eye_traces(row[:_EYE_SYMBOLS], frame.rolloff, _EYE_SAMPLES)
        lines = np.stack(np.broadcast_arrays(times, traces), axis=-1)
        style: Style = {"color": curve_style(led)["color"], "alpha": 0.25, "linewidth": 0.3}
        axes.add_collection(LineCollection(list(lines), rasterized=True, **style))
        name, numbers = _numbered("LED", led, len(symbols)), np.indices(traces.shape)[0] + 1
        sheet.note(axes, lines[..., 0], traces, name, {"Trace": numbers})
        axes.set(title=name, xlim=(-1, 1), ylim=(-edge, edge), xticks=(-1, -0.5, 0, 0.5, 1))


def _channel(sheet: Sheet, data: LinkData) -> None:
    frame, gains = data.bench.frame, data.gains()
    if gains is None:
        return
    (axes,), (frequencies_hz, levels_db) = sheet.panes(), views.channel_response(gains, frame)
    frequencies = frequencies_hz / _frequency_axis(axes, frame)
    for photodiode, led in np.ndindex(*gains.shape[:2]):
        style = link_style(photodiode, led, gains.shape[1])
        style["label"] *= levels_db[..., 0].size > 1
        sheet.plot(axes, frequencies, levels_db[photodiode, led], **style)
    axes.set(ylabel="Normalised channel gain (dB)", xlim=(0, frequencies[-1]))
    axes.set_ylim(min(float(levels_db.min()) - 3, -6), 1)


def _subcarriers(sheet: Sheet, data: LinkData) -> None:
    frame, curves = data.bench.frame, data.curves().get("subcarriers")
    if not curves:
        return
    modem, n_leds = frame.modem, len(curves["snr_db"])
    loaded = modem if isinstance(modem, Ofdm) and modem.is_loaded else None
    panes = sheet.panes(3, height=1.4, sharex=True) if loaded else sheet.panes()
    size = _frequency_axis(panes[-1], frame, "Subcarrier frequency")
    measured = np.divide(curves["frequencies_hz"], size)
    for led, snrs_db in enumerate(np.array(curves["snr_db"], float)):
        name = _numbered("LED", led, n_leds)
        style = curve_style(led) | {"markersize": 2.5 * (len(snrs_db) <= 64)}
        if not loaded:
            sheet.plot(panes[0], measured, snrs_db, name, **style)
            continue
        every = np.arange(1, loaded.n_subcarriers + 1) * frame.chip_rate_hz / frame.n_delay / size
        if len(snrs_db) == loaded.is_used.sum():
            with_gaps = np.full(len(every), np.nan)
            with_gaps[loaded.is_used] = snrs_db
            sheet.plot(panes[0], every, with_gaps, name, **style)
        else:  # Neighbours were averaged.
            sheet.plot(panes[0], measured, snrs_db, name, **style)
        powers_db = 10 * np.log10(np.where(loaded.powers[led], loaded.powers[led], np.nan))
        steps = curve_style(led, dashed=True) | {"drawstyle": "steps-mid"}
        sheet.plot(panes[1], every, loaded.bit_counts[led], name, **steps)
        sheet.plot(panes[2], every, powers_db, name, **style)
    panes[0].set(ylabel="SNR (dB)", xlim=(0, frame.chip_rate_hz / 2 / size))
    if loaded:
        sheet.is_full = True
        panes[1].set(ylabel="Bits per symbol", ylim=(0, loaded.groups.bits_per_symbol.max() + 1))
        panes[1].yaxis.set_major_locator(MaxNLocator(4, integer=True))
        panes[2].set_ylabel("Power (dB)")
        sheet.figure.align_ylabels(panes)


def _spectrum(sheet: Sheet, data: LinkData) -> None:
    frame, curves = data.bench.frame, data.curves().get("spectrum")
    if not curves:
        return
    (axes,), frequencies_hz = sheet.panes(), np.array(curves["frequencies_hz"])
    size, shown = _frequency_axis(axes, frame), views.around_the_band(frequencies_hz, frame)
    for index, curve in enumerate(densities_db := np.array(curves["density_db"])):
        name, style = _numbered("PD", index, len(densities_db)), curve_style(index, dashed=True)
        sheet.plot(axes, frequencies_hz[shown] / size, curve[shown], name, **style)
    sheet.name(axes.axvline(frame.bandwidth_hz / size, color="grey", ls=":"), "Band edge")
    axes.set(ylabel=f"Power spectral density (dB{curves['unit']}/Hz)", xlim=(0, None))


def _delay_doppler(sheet: Sheet, data: LinkData) -> None:
    if (found := data.delay_doppler()) is None:
        return
    (axes,), label = sheet.panes(), "Normalised power (dB)"
    second, time_unit = prefixed("s", found.delays_s)
    hertz, unit = prefixed("Hz", found.dopplers_hz)
    delays, dopplers = np.meshgrid(found.delays_s / second, found.dopplers_hz / hertz)
    mesh = axes.pcolormesh(delays, dopplers, found.power_db, vmin=-_MAP_RANGE_DB, rasterized=True)
    sheet.colour_bar(axes, mesh, label)
    sheet.note(axes, delays, dopplers, "Map", {label: found.power_db})
    axes.set(xlabel=f"Delay ({time_unit})", ylabel=f"Doppler shift ({unit})")
    axes.grid(visible=False)
    if len(found.paths):
        x, y, power_db = (found.paths / (second, hertz, 1)).T
        (marks,) = axes.plot(x, y, "o", color="#C1121F", mfc="none", markersize=4, mew=0.8)
        sheet.name(marks, "Tracked paths")
        sheet.note(axes, x, y, "Tracked paths", {label: power_db})


def _convergence(sheet: Sheet, data: LinkData) -> None:
    steps, tolerance = np.array(data.curves().get("convergence", ())), data.bench.receiver.tolerance
    if not (moved := steps[steps > 0]).size:
        return
    (axes,), ends = sheet.panes(), [*moved, tolerance or moved.min()]
    sheet.plot(axes, np.flatnonzero(steps > 0) + 1, moved, **curve_style(0))
    if tolerance:
        sheet.name(axes.axhline(tolerance, color="grey", linestyle=":"), "Tolerance")
    axes.set(xlabel="EM iteration", ylabel="Change in hyperparameters", yscale="log")
    axes.set(xlim=(0, len(steps) + 1), ylim=(min(ends) / 4, max(ends) * 4))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    as_decades(axes.yaxis)
