"""One picture of a calibration: responses, curves, noise and the search for a drive."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from calibration.record import Calibration
from drivers.files.atomic import replacing
from testbed.report.link_plot import check_plot_path, finish_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(found: Calibration, path: Path) -> None:
    """Save the picture as PNG, PDF or SVG."""
    from matplotlib.figure import Figure

    check_plot_path(path)
    drawings = [_draw_responses, _draw_impulses, _draw_curves, _draw_noise]
    drawings += [_draw_drives] * (len(found.drive_trials) > 1)
    n_columns = -(-len(drawings) // 2)
    figure = Figure(figsize=(5.2 * n_columns, 7.6), layout="constrained")
    figure.suptitle(f"Calibration of {found.measured_at[:16].replace('T', ' ')} UTC")
    for number, draw in enumerate(drawings, 1):
        draw(figure.add_subplot(2, n_columns, number), found)
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=110)


def _links(found: Calibration) -> dict[tuple[int, int], dict[str, Any]]:
    """The look of each link that carries anything, by photodiode and LED."""
    return {
        (photodiode, led): {
            "label": f"LED {led + 1} to photodiode {photodiode + 1}",
            "linestyle": "-" if led == photodiode else "--",
            "color": f"C{photodiode * len(found.leds) + led}",
        }
        for photodiode, led in np.ndindex(len(found.photodiodes), len(found.leds))
        if found.photodiodes[photodiode].links[led].gain
    }


def _draw_responses(axes: "Axes", found: Calibration) -> None:
    frequencies_hz = np.geomspace(found.flicker_floor_hz, found.top_hz, 600)
    links = _links(found)
    for (photodiode, led), look in links.items():
        link = found.photodiodes[photodiode].links[led]
        corners_hz = np.array([*filter(None, (link.low_corner_hz, link.bandwidth_hz))])
        for hz, style in ((frequencies_hz, look), (corners_hz, {"marker": "o", "linestyle": ""})):
            sizes = np.maximum(np.abs(found.response(photodiode, led, hz)), 1e-3 * abs(link.gain))
            axes.semilogx(hz, 20 * np.log10(sizes), **{"color": look["color"], **style})
    low_db, high_db = axes.get_ylim()
    axes.set(title="Frequency response, with its 3 dB corners", xlabel="Frequency (Hz)")
    axes.set(ylabel=f"Gain (dB from 1 {found.unit})", ylim=(min(low_db, high_db - 6), high_db + 1))
    finish_axes(axes, len(links))


def _draw_impulses(axes: "Axes", found: Calibration) -> None:
    links = _links(found)
    impulses = [np.array(found.photodiodes[p].links[led].impulse) for p, led in links]
    peak = max(np.abs(impulse).max() for impulse in impulses)
    zero = next(np.argmax(np.abs(each)) for each in impulses if np.abs(each).max() == peak)
    seen = np.concatenate([np.flatnonzero(np.abs(each) >= 0.01 * peak) for each in impulses])
    scale, unit = (1e9, "ns") if found.sample_rate_hz > 1e7 else (1e6, "\N{MICRO SIGN}s")
    step = scale / found.sample_rate_hz
    for impulse, look in zip(impulses, links.values(), strict=True):
        axes.plot((np.arange(len(impulse)) - zero) * step, impulse, marker=".", **look)
    axes.set(title="Impulse response, without the couplings", ylabel=f"Tap ({found.unit})")
    axes.set(xlabel=f"Time from the strongest tap ({unit})")
    axes.set_xlim((seen.min() - zero - 4) * step, (seen.max() - zero + 4) * step)
    finish_axes(axes, len(links))


def _draw_curves(axes: "Axes", found: Calibration) -> None:
    drive = np.linspace(-found.peak, found.peak, 201)
    for number, led in enumerate(found.leds, 1):
        bend = 100 * (led.curve.at(drive) - drive)
        error = 200 * np.interp(drive, led.curve.drive, led.curve.light_error)
        axes.plot(drive, bend, label=f"LED {number}")
        axes.fill_between(drive, bend - error, bend + error, alpha=0.25)
    axes.set(title="Curve, with two standard deviations", xlabel="Drive (of full scale)")
    axes.set(ylabel="Light less its tangent (% of full scale)")
    finish_axes(axes, len(found.leds))


def _draw_noise(axes: "Axes", found: Calibration) -> None:
    """A line is drawn as the density that would hold its power in 1 Hz."""
    for index, photodiode in enumerate(found.photodiodes):
        noise, colour = photodiode.noise, f"C{index}"
        levels_db = 20 * np.log10(np.maximum(noise.per_rthz, 1e-15))
        spread_db = 2 * np.array(noise.error_db)
        axes.semilogx(
            noise.frequencies_hz, levels_db, color=colour, label=f"Photodiode {index + 1}"
        )
        axes.fill_between(
            noise.frequencies_hz, levels_db - spread_db, levels_db + spread_db, alpha=0.25
        )
        hz = np.array([line.frequency_hz for line in photodiode.lines])
        tops_db = 10 * np.log10([line.amplitude**2 / 2 for line in photodiode.lines])
        axes.vlines(hz, np.interp(hz, noise.frequencies_hz, levels_db), tops_db, color=colour)
        axes.plot(hz, tops_db, "o", color=colour, markersize=4)
    axes.set(title="Noise at rest, and its lines", xlabel="Frequency (Hz)")
    axes.set(ylabel=f"Power in 1 Hz (dB from 1 {found.unit}\N{SUPERSCRIPT TWO})")
    finish_axes(axes, len(found.photodiodes))


def _draw_drives(axes: "Axes", found: Calibration) -> None:
    trials, best = found.drive_trials, found.best_drive
    assert best is not None
    places_ma = 1e3 * np.array([(each.bias_a[0], each.swing_a[0]) for each in (*trials, best)])
    bias_ma, swing_ma = places_ma[:-1].T
    dots = axes.scatter(bias_ma, swing_ma, c=[trial.snr_db for trial in trials], s=70)
    axes.figure.colorbar(dots, ax=axes, label="SNR (dB)")
    for place, marker, label in ((0, "s", "The bench's"), (-1, "o", "Best")):
        axes.plot(*places_ma[place], marker, ms=14, mfc="none", mec="black", label=label)
    axes.set(title="Drives tried", xlabel="Bias of LED 1 (mA)", ylabel="Swing of LED 1 (mA)")
    axes.margins(0.12)
    finish_axes(axes, 2, markerscale=0.6)
