"""A calibration as a few lines of text, as JSON without its tables, and as one picture."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from calibration.record import Calibration, DriveTrial, Led, Link, Photodiode
from drivers.base.units import format_quantity
from testbed.report.formatting import aligned
from testbed.report.link_plot import finish_axes, link_style, picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADINGS = ("LED", "Photodiode", "Gain", "Delay", "Low corner", "Bandwidth")
_NOT_IN_JSON: Any = {
    "kind": True,
    "leds": {"__all__": {"curve", "liv"}},
    "photodiodes": {"__all__": {"noise": True, "links": {"__all__": {"impulse"}}}},
}


def calibration_values(found: Calibration) -> dict[str, Any]:
    best = found.best_drive
    return {
        "clock_ppm": found.clock_ppm,
        "bandwidth_hz": found.bandwidth_hz,
        "inverted": found.inverted,
        "flicker_hz": found.flicker_hz,
        "crosstalk_db": found.crosstalk_db,
        "best_drive": best and best.model_dump(mode="json"),
    } | found.model_dump(mode="json", exclude=_NOT_IN_JSON)


def calibration_summary(found: Calibration, *, in_vpp: bool = False) -> str:
    rows = [_HEADINGS] + [
        (str(led), str(number), *_cells(link, found))
        for number, photodiode in enumerate(found.photodiodes, 1)
        for led, link in enumerate(photodiode.links, 1)
    ]
    facts = [(f"LED {number}", _led(led)) for number, led in enumerate(found.leds, 1)]
    facts += [(f"L-I-V {number}", _liv(led)) for number, led in enumerate(found.leds, 1)]
    facts += [
        (f"Photodiode {n}", _photodiode(p, found)) for n, p in enumerate(found.photodiodes, 1)
    ]
    facts += [
        ("Clock", f"{found.clock_ppm:+.2f} ppm, give or take {found.clock_error_ppm:.2g}"),
        ("Flicker", _flicker(found)),
    ]
    if found.crosstalk_db is not None:
        facts.append(("Crosstalk", f"{found.crosstalk_db:.1f} dB at worst"))
    if best := found.best_drive:
        facts.append(("Best drive", _drive(best, found, in_vpp)))
    facts.append(("Probes", f"{format_quantity(found.signal_s, 's')}, up to {_hz(found.top_hz)}"))
    return "\n".join([*aligned(rows), "", *(f"{name:14}{text}" for name, text in facts)])


def _hz(frequency_hz: float) -> str:
    return format_quantity(frequency_hz, "Hz", 3)


def _cells(link: Link, found: Calibration) -> tuple[str, ...]:
    if not link.gain:
        return "none seen", "-", "-", "-"
    return (
        f"{link.gain:.3g} {found.unit}" + " (inverts)" * (link.gain < 0),
        format_quantity(link.delay_s or 0, "s", 2),
        _hz(link.low_corner_hz) if link.low_corner_hz else f"< {_hz(found.flicker_floor_hz / 2)}",
        _hz(link.bandwidth_hz) if link.bandwidth_hz else f"> {_hz(found.top_hz)}",
    )


def _led(led: Led) -> str:
    if led.distortion_db is None:
        return "no distortion seen"
    return f"distortion {led.distortion_db:.1f} dB at the bench's level"


def _liv(led: Led) -> str:
    if (liv := led.liv) is None:
        return f"not measured: {led.liv_note or 'the calibration is older than that'}"
    low, high = (format_quantity(liv.current_a[end], "A") for end in (0, -1))
    text = f"{len(liv.current_a)} currents from {low} to {high}, at {liv.voltage_v[0]:.3g} to "
    text += f"{liv.voltage_v[-1]:.3g} V"
    if liv.light:
        text += f", and up to {liv.light[-1]:.3g} {liv.light_unit} on {liv.light_from}"
    return "; ".join(filter(None, [text, led.liv_note]))


def _photodiode(photodiode: Photodiode, found: Calibration) -> str:
    density = np.median(photodiode.noise.at(np.linspace(0, found.top_hz)))
    parts = [f"noise {density:.3g} {found.unit}/rtHz"]
    if photodiode.gain_tones:
        tone = max(photodiode.gain_tones, key=lambda tone: tone.depth)
        parts.append(f"gain varies by {tone.depth:.1%} at {_hz(tone.frequency_hz)}")
    if photodiode.unexplained_db is not None:
        parts.append(f"{photodiode.unexplained_db:.0f} dB of the signal is unexplained")
    return ", ".join(parts)


def _flicker(found: Calibration) -> str:
    if found.flicker_hz is not None:
        return f"{found.flicker_hz:.2f} Hz"
    if found.flicker_floor_hz > 100:
        return f"the probe is too short to show any below {_hz(found.flicker_floor_hz)}"
    return "none seen"


def _drive(best: DriveTrial, found: Calibration, in_vpp: bool) -> str:
    trials, swing = found.drive_trials, ("swing_a", best.swing_a)
    if in_vpp:
        scales = [(led.swing_vpp or 0) / (led.swing_a or 1) for led in found.leds]
        swing = "swing_vpp", tuple(float(f"{v:.4g}") for v in np.multiply(scales, best.swing_a))
    if best is trials[0]:
        return f"the bench's own, of {len(trials)} tried: SNR {best.snr_db:.1f} dB"
    keys = (
        f"--set drive.{key}={amps[0]}" if len(set(amps)) == 1 else f'--set "drive.{key}={[*amps]}"'
        for key, amps in (("bias_a", best.bias_a), swing)
    )
    return f"{' '.join(keys)}: SNR {best.snr_db:.1f} dB, from {trials[0].snr_db:.1f} dB"


def plot_calibration(found: Calibration, path: Path) -> None:
    """Save the picture as PNG, PDF or SVG."""
    drawings = [_draw_responses, _draw_impulses, _draw_curves, _draw_noise]
    drawings += [_draw_drives] * (len(found.drive_trials) > 1)
    drawings += [_draw_light] * any(led.liv and bool(led.liv.light) for led in found.leds)
    drawings += [_draw_voltage] * any(led.liv for led in found.leds)
    n_columns = -(-len(drawings) // 2)
    title = f"Calibration of {found.measured_at[:16].replace('T', ' ')} UTC"
    with picture(path, title, (5.2 * n_columns, 7.6)) as figure:
        for number, draw in enumerate(drawings, 1):
            draw(figure.add_subplot(2, n_columns, number), found)


def _links(found: Calibration) -> dict[tuple[int, int], dict[str, Any]]:
    """The style of each link that carries anything, by photodiode and LED."""
    return {
        (photodiode, led): link_style(photodiode, led, len(found.leds))
        for photodiode, led in np.ndindex(len(found.photodiodes), len(found.leds))
        if found.photodiodes[photodiode].links[led].gain
    }


def _draw_responses(axes: "Axes", found: Calibration) -> None:
    frequencies_hz = np.geomspace(found.flicker_floor_hz, found.top_hz, 600)
    links = _links(found)
    for (photodiode, led), style in links.items():
        link = found.photodiodes[photodiode].links[led]
        corners_hz = np.array([*filter(None, (link.low_corner_hz, link.bandwidth_hz))])
        for hz, drawn in ((frequencies_hz, style), (corners_hz, {"marker": "o", "linestyle": ""})):
            sizes = np.maximum(np.abs(found.response(photodiode, led, hz)), 1e-3 * abs(link.gain))
            axes.semilogx(hz, 20 * np.log10(sizes), **{"color": style["color"], **drawn})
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
    for impulse, style in zip(impulses, links.values(), strict=True):
        axes.plot((np.arange(len(impulse)) - zero) * step, impulse, marker=".", **style)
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


def _draw_light(axes: "Axes", found: Calibration) -> None:
    units = set()
    for index, led in enumerate(found.leds):
        if led.liv and led.liv.light:
            units.add(led.liv.light_unit)
            label = f"LED {index + 1}, on {led.liv.light_from}"
            currents_ma = 1e3 * np.array(led.liv.current_a)
            axes.plot(currents_ma, led.liv.light, ".-", color=f"C{index}", label=label)
    axes.set(
        title="Light at steady currents", xlabel="Current (mA)", xlim=(0, None), ylim=(0, None)
    )
    axes.set_ylabel(f"Light above the dark reading ({', '.join(units)})", parse_math=False)
    finish_axes(axes, len(found.leds))


def _draw_voltage(axes: "Axes", found: Calibration) -> None:
    for index, led in enumerate(found.leds):
        if led.liv:
            currents_ma, label = 1e3 * np.array(led.liv.current_a), f"LED {index + 1}"
            axes.plot(currents_ma, led.liv.voltage_v, ".-", color=f"C{index}", label=label)
    axes.set(title="Voltage at steady currents", xlabel="Current (mA)", xlim=(0, None))
    axes.set(ylabel="Forward voltage (V)")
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
