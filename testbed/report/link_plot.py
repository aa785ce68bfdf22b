"""One picture of a link: constellation, channel and spectrum."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from drivers.base.arrays import Complex, Real
from drivers.base.errors import InputError
from drivers.files.atomic import check_writable, replacing
from testbed.link.result import Result, Traces
from testbed.link.views import around_the_band, channel_response, ideal_points, symbols_edge
from testbed.phy.settings import FrameSettings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from testbed.store.reader import StoredRun

_PARTS = ("constellation", "channel", "spectrum")
_FORMATS = (".png", ".pdf", ".svg")
_MOST_IN_A_LEGEND = 9
_LEVEL_BINS = 200


def check_plot_path(path: Path) -> None:
    """Refuse a bad name before the run, not after it."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"End the plot's name {str(path)!r} in one of {', '.join(_FORMATS)}.")
    check_writable(path)


@contextmanager
def picture(path: Path, title: str, size_in: tuple[float, float]) -> Iterator["Figure"]:
    """A figure that is saved, as PNG, PDF or SVG, when the block ends."""
    check_plot_path(path)
    figure = _titled(title, size_in)
    yield figure
    save_figure(figure, path)


def save_figure(figure: "Figure", path: Path, dpi: int = 110) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=dpi)


def _titled(title: str, size_in: tuple[float, float]) -> "Figure":
    from testbed.report.style import InlineFigure

    figure = InlineFigure(figsize=size_in, layout="constrained")
    if title:
        figure.suptitle(title)
    return figure


def link_style(photodiode: int, led: int, n_leds: int) -> dict[str, Any]:
    """How a link's curve looks in every picture. Both count from 0."""
    return {
        "label": f"LED {led + 1} to photodiode {photodiode + 1}",
        "linestyle": "-" if led == photodiode else "--",
        "color": f"C{photodiode * n_leds + led}",
    }


def plot(
    result: "Result | StoredRun",
    path: str | os.PathLike[str] | None = None,
    *,
    what: str | None = None,
    x: str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """A result's picture, or a stored run's curves, as a Matplotlib figure that pyplot never sees.

    Without a frame, a result still shows its spectrum.

    Args:
        path: Also save it, as PNG, PDF or SVG.
        what: Of a result: only its ``constellation``, ``channel`` or ``spectrum``. Of a stored
            run: a key of the results, in place of ``ber``.
        x: Of a stored run: a varied key, or a key of the results, for the x axis.
        ax: Your own Axes, on which to draw that one part of a result.
    """
    from testbed.store.reader import StoredRun

    if path is not None:
        if not isinstance(path, str | os.PathLike):
            raise InputError("plot's second argument is a file's name. Give an Axes as ax=.")
        check_plot_path(Path(path))
    if isinstance(result, StoredRun):
        from testbed.report.run_plot import run_figure

        if ax is not None:
            raise InputError("A run's curves take a whole figure. For your own Axes, use rows().")
        return run_figure(result, what or "ber", x, None if path is None else Path(path))
    if not isinstance(result, Result):
        raise InputError(f"plot takes a Result or a StoredRun, not a {type(result).__name__}.")
    if x is not None:
        raise InputError("x is for a stored run's curves. Leave it out for a Result.")
    figure = _link_figure(result, what, ax)
    if path is not None:
        save_figure(figure, Path(path))
    return figure


def _link_figure(result: Result, what: str | None, ax: "Axes | None") -> "Figure":
    from matplotlib.axes import Axes

    if what not in _PARTS and not (what is None and ax is None):
        raise InputError(f"Give what= as one of {', '.join(_PARTS)}, not {what!r}.")
    if ax is not None:
        if not isinstance(ax, Axes):
            raise InputError(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}.")
        figure, panels = ax.figure.figure, [ax]  # Of a subfigure too.
    elif what:
        figure = _titled("", (5.2, 4))
        panels = [figure.subplots()]
    else:
        figure = _titled(_title(result, result._traces.bench.frame), (13, 4.4))
        panels = figure.subplots(1, 3, width_ratios=(1, 1.2, 1.2))
    for axes, part in zip(panels, [what] if what else _PARTS, strict=True):
        _draw_part(axes, part, result._traces)
    return figure


def _draw_part(axes: "Axes", part: str, traces: Traces) -> None:
    frame, levels = traces.bench.frame, traces.levels
    if part == "spectrum":
        if levels is not None:
            density_db = 10 * np.log10(levels.density + (1e-12 * levels.density.max() or 1e-20))
            draw_spectrum(axes, levels.frequencies_hz, density_db, levels.unit, frame)
    elif traces.symbols is None or traces.gains is None:
        axes.text(0.5, 0.5, "no frame", ha="center", color="grey", transform=axes.transAxes)
        axes.set_axis_off()
    elif part == "channel":
        draw_channel(axes, traces.gains, frame)
    else:
        draw_constellation(axes, traces.symbols, frame)


def _title(result: Result, frame: FrameSettings) -> str:
    modulation = frame.modem.modulation
    symbols = frame.modem.title.replace(modulation, modulation.upper()).replace("loaded", "Loaded")
    link = f"{symbols}, {frame.n_leds} x {frame.n_photodiodes}"
    link += ", emulated channel" * result.emulated
    if not result.frames_found:
        return f"{link}: no frame found"
    if result.bit_errors is None:
        return f"{link}: {result.frames_failed} of {result.frames_found} frames failed their CRC"
    return (
        f"{link}: {result.frames_found} of {result.frames_sent} frames, "
        f"{result.bit_errors:,} errors in {result.bits:,} bits, SNR {result.snr_db:.1f} dB"
    )


def draw_constellation(axes: "Axes", symbols: Complex, frame: FrameSettings) -> None:
    if frame.constellation.is_real:
        _draw_levels(axes, symbols, frame)
        return
    for led, row in enumerate(symbols, 1):
        sent = row[row != 0]  # A loading table may leave an LED silent.
        axes.plot(
            sent.real,
            sent.imag,
            ".",
            markersize=2,
            alpha=0.35,
            markeredgewidth=0,
            label=f"LED {led}",
            rasterized=True,
        )
    if (marks := ideal_points(frame)).size:
        axes.plot(marks.real, marks.imag, "k+", markersize=5, markeredgewidth=0.6)
    edge = symbols_edge(symbols, frame)
    axes.set(title="Equalised symbols", xlabel="In phase", ylabel="Quadrature", aspect="equal")
    axes.set(xlim=(-edge, edge), ylim=(-edge, edge))
    finish_axes(axes, len(symbols), markerscale=5)


def _draw_levels(axes: "Axes", symbols: Complex, frame: FrameSettings) -> None:
    """PAM's symbols would all lie on one line, so they get a histogram."""
    edge = symbols_edge(symbols.real.astype(complex), frame)
    for led, row in enumerate(symbols.real, 1):
        axes.stairs(*np.histogram(row, _LEVEL_BINS, (-edge, edge)), label=f"LED {led}")
    for level in ideal_points(frame).real:
        axes.axvline(level, color="black", linestyle=":", linewidth=0.6)
    axes.set(title="Equalised symbols", xlabel="Level", ylabel="Count", xlim=(-edge, edge))
    finish_axes(axes, len(symbols))


def draw_channel(axes: "Axes", gains: Complex, frame: FrameSettings) -> None:
    frequencies_hz, levels_db = channel_response(gains, frame)
    scale, unit = frequency_unit(frame)
    frequencies = frequencies_hz / scale
    for photodiode, led in np.ndindex(*gains.shape[:2]):
        style = link_style(photodiode, led, gains.shape[1])
        axes.plot(frequencies, levels_db[photodiode, led], **style)
    axes.set(title="Estimated channel, last frame", xlabel=f"Frequency ({unit})")
    axes.set(ylabel="Gain (dB from the peak)", xlim=(0, frequencies[-1]))
    axes.set_ylim(min(float(levels_db.min()) - 3, -6), 1)
    finish_axes(axes, gains.shape[0] * gains.shape[1])


def draw_spectrum(
    axes: "Axes", frequencies_hz: Real, density_db: Real, level_unit: str, frame: FrameSettings
) -> None:
    scale, unit = frequency_unit(frame)
    shown = around_the_band(frequencies_hz, frame)
    for channel, curve in enumerate(density_db, 1):
        axes.plot(
            frequencies_hz[shown] / scale, curve[shown], linewidth=1, label=f"Channel {channel}"
        )
    axes.axvline(frame.bandwidth_hz / scale, color="grey", linestyle=":", label="Band edge")
    axes.set(title="Recorded spectrum", xlabel=f"Frequency ({unit})")
    axes.set(ylabel=f"Density (dB{level_unit}/Hz)", xlim=(0, None))
    finish_axes(axes, len(density_db) + 1)


def frequency_unit(frame: FrameSettings) -> tuple[float, str]:
    return (1e6, "MHz") if frame.chip_rate_hz >= 2e6 else (1e3, "kHz")


def finish_axes(axes: "Axes", n_lines: int, markerscale: float = 1) -> None:
    axes.grid(alpha=0.3)
    if 1 < n_lines <= _MOST_IN_A_LEGEND:
        axes.legend(fontsize="small", markerscale=markerscale)
