"""A simulated channel as a few lines of text, and as one picture."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drivers.base.units import format_quantity
from testbed.jobs.channel import ChannelSurvey, LinkFigures, PhotodiodeFigures, PowerMap
from testbed.report.chart import Chart, Sheet, poster, save
from testbed.report.formatting import aligned
from testbed.report.link_charts import link_style
from testbed.report.look import Look
from testbed.report.names import prefixed
from testbed.report.style import SCREEN_DPI

_MODEL_TITLES = {
    "echoes": "A line of sight and four echoes for each link",
    "geometry": "Paths from the parts' positions",
    "impulses": "Paths from impulse-response files",
}
_HEADINGS = ("LED", "Photodiode", "Optical gain", "V/A", "Bandwidth", "Paths alone", "Delay spread")

_MOST_BINS = 120  # Of the impulse response: about three pixels each.
_MAP_RANGE_DB = 40  # Below the peak, so that dark corners do not use up the colours.


def channel_summary(channel: ChannelSurvey) -> str:
    settings = channel.optics.settings
    rows = [_HEADINGS, *(_cells(link, channel.frequencies_hz[-1]) for link in channel.links)]
    when = ", at the start of the run and with no shadow" if settings.changing_key else ""
    lines = [_MODEL_TITLES[settings.model] + when, "", *aligned(rows)]
    lines += ["", *map(_reception, channel.photodiodes)]
    if power_map := channel.power_map:
        lines.append(
            f"Anywhere at its height, photodiode 1 would get {_watts(power_map.power_w.min())} "
            f"to {_watts(power_map.power_w.max())}."
        )
    if settings.snr_db is not None:
        lines.append("In a run, sim.snr_db replaces this noise.")
    return "\n".join(lines)


def _cells(link: LinkFigures, searched_hz: float) -> tuple[str, ...]:
    ends = str(link.led), str(link.photodiode)
    if link.delay_spread_s is None:
        return *ends, "no light", "0", "-", "-", "-"
    bandwidths = [
        format_quantity(hz, "Hz") if hz else f"> {format_quantity(searched_hz, 'Hz')}"
        for hz in (link.bandwidth_hz, link.paths_bandwidth_hz)
    ]
    gain = "-" if link.optical_gain is None else f"{link.optical_gain:.3e}"
    spread = format_quantity(round(link.delay_spread_s, 15), "s")
    return *ends, gain, f"{link.gain_v_per_a:.4g}", *bandwidths, spread


def _reception(got: PhotodiodeFigures) -> str:
    parts = [] if got.power_w is None else [f"{_watts(got.power_w)} from the LEDs"]
    if got.ambient_w:
        parts.append(f"{format_quantity(got.ambient_w, 'W')} ambient")
    parts.append(f"noise {format_quantity(got.noise_v_per_rthz, 'V')}/rtHz")
    text = f"Photodiode {got.photodiode}: {', '.join(parts)}"
    if len(powers_w := got.power_by_reflection_w or []) > 1:
        direct, *reflected = (format_quantity(power_w, "W") for power_w in powers_w)
        text += f"\n  direct {direct}; by each reflection {', '.join(reflected)}"
    return text


def _watts(power_w: float) -> str:
    level = f" ({10 * math.log10(power_w) + 30:.1f} dBm)" if power_w > 0 else ""
    return format_quantity(power_w, "W") + level


def plot_channel(channel: ChannelSurvey, path: Path, look: Look) -> None:
    save(channel_poster(channel, look), path, SCREEN_DPI)


def channel_poster(channel: ChannelSurvey, look: Look) -> list[Sheet]:
    title = _MODEL_TITLES[channel.optics.settings.model]
    return poster([*channel_charts(channel).values()], look, title)


def channel_charts(channel: ChannelSurvey) -> dict[str, Chart]:
    """Only parts with positions have a map."""
    charts = [
        Chart("impulse_response", "Impulse response", partial(_draw_impulses, channel=channel)),
        Chart(
            "frequency_response", "Frequency response", partial(_draw_responses, channel=channel)
        ),
    ]
    if power_map := channel.power_map:
        title = f"Power for photodiode 1 at z = {channel.optics.positions_m(0)[0, 2]:g} m"
        charts.append(Chart("power_map", title, lambda sheet: _draw_map(sheet, channel, power_map)))
    return {chart.name: chart for chart in charts}


def _style(channel: ChannelSurvey, link: LinkFigures) -> dict[str, Any]:
    style = link_style(link.photodiode - 1, link.led - 1, channel.links[-1].led)
    return style if channel.links[1:] else style | {"label": ""}


def _draw_impulses(sheet: Sheet, channel: ChannelSurvey) -> None:
    peak = max(gains.max() for _, gains in channel.impulses)
    (axes,) = sheet.panes()
    if peak <= 0:
        axes.text(0.5, 0.5, "no light", ha="center", color="grey")
        axes.set_axis_off()
        return
    last_s = max(
        delays[gains > 1e-5 * peak].max(initial=1e-9) for delays, gains in channel.impulses
    )
    # A whole number of the responses' own bins, or the sums would ripple.
    own_s = float(np.median(np.abs(np.diff(channel.impulses[0][0], prepend=0))))
    step_s = 1.05 * last_s / _MOST_BINS
    if len(channel.impulses[0][0]) > _MOST_BINS / 4 and own_s > step_s / 100:
        step_s = own_s * np.ceil(step_s / own_s)
    edges_s = (np.arange(int(1.05 * last_s / step_s) + 3) - 0.499) * step_s
    size, unit = prefixed("s", [last_s])
    for link, (delays_s, gains) in zip(channel.links, channel.impulses, strict=True):
        sums, _ = np.histogram(delays_s, edges_s, weights=gains)
        sheet.plot(axes, edges_s[:-1] / size, sums, drawstyle="steps-post", **_style(channel, link))
    kind = "Optical" if channel.optics.detectors else "Relative"
    step = format_quantity(step_s, "s", 2).replace("us", "µs")
    axes.set(xlabel=f"Delay ({unit})", yscale="log")
    axes.set(ylabel=f"{kind} gain in each {step}", ylim=(1e-5 * peak, None))


def _draw_responses(sheet: Sheet, channel: ChannelSurvey) -> None:
    (axes,), (size, unit) = sheet.panes(), prefixed("Hz", [channel.band_hz])
    frequencies = channel.frequencies_hz[1:] / size
    for link, response in zip(channel.links, channel.responses, strict=True):
        if response.any():
            levels_db = 20 * np.log10(np.maximum(response[1:], 1e-4 * response.max()))
            sheet.plot(axes, frequencies, levels_db, **_style(channel, link))
    sheet.name(axes.axvline(channel.band_hz / size, color="grey", ls=":"), "Band edge")
    axes.set(xlabel=f"Frequency ({unit})")
    axes.set(ylabel="Gain (dB re 1 V/A)", xlim=(0, frequencies[-1]))


def _draw_map(sheet: Sheet, channel: ChannelSurvey, power_map: PowerMap) -> None:
    (axes,) = sheet.panes()
    floor_w = max(power_map.power_w.max() * 10 ** (-_MAP_RANGE_DB / 10), 1e-18)
    levels_dbm = 10 * np.log10(np.maximum(power_map.power_w, floor_w)) + 30
    mesh = axes.pcolormesh(power_map.x_m, power_map.y_m, levels_dbm, rasterized=True)
    is_cut = power_map.power_w.min() < floor_w
    label = "Received power (dBm)"
    sheet.colour_bar(axes, mesh, label, extend="min" if is_cut else "neither")
    sheet.note(axes, *np.meshgrid(power_map.x_m, power_map.y_m), "Map", {label: levels_dbm})
    axes.grid(visible=False)
    lamps_m = np.array([lamp.settings.position_m for lamp in channel.optics.lamps])
    detectors_m = channel.optics.positions_m(0)
    sheet.plot(axes, lamps_m[:, 0], lamps_m[:, 1], "LED", marker="*", c="w", mec="k", ms=9, ls="")
    sheet.plot(axes, detectors_m[:, 0], detectors_m[:, 1], "PD", marker="o", c="r", mec="k", ls="")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
