"""A calibration as a few lines of text, as JSON without its tables, and as one picture."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calibration.record import Calibration, DriveTrial, Led, Link, Photodiode, is_own_drive_better
from drivers.base.units import format_quantity, significant
from testbed.report.chart import Chart, Sheet, poster, save
from testbed.report.formatting import aligned, time_text
from testbed.report.link_charts import link_style
from testbed.report.look import Look
from testbed.report.names import prefixed
from testbed.report.plot import plot_paths
from testbed.report.style import SCREEN_DPI, curve_style

_HEADINGS = ("LED", "Photodiode", "Gain", "Delay", "Low cut-off", "Bandwidth")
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
        swing = "swing_vpp", tuple(significant(v, 4) for v in np.multiply(scales, best.swing_a))
    if best is trials[0]:
        return f"the bench's own, of {len(trials)} tried: SNDR {best.snr_db:.1f} dB"
    keys = (
        f"--set drive.{key}={amps[0]}" if len(set(amps)) == 1 else f'--set "drive.{key}={[*amps]}"'
        for key, amps in (("bias_a", best.bias_a), swing)
    )
    options, own = " ".join(keys), trials[0]
    if is_own_drive_better(found):
        there = "no frame" if best.link_snr_db is None else f"{best.link_snr_db:.1f} dB"
        return (
            f"the bench's own, with an SNR of {own.link_snr_db:.1f} dB behind the receiver. "
            f"{options} has the best SNDR, but gives {there}"
        )
    advice = f"{options}: SNDR {best.snr_db:.1f} dB, from {own.snr_db:.1f} dB"
    if best.link_snr_db is None:
        return advice
    before = "no frame" if own.link_snr_db is None else f"{own.link_snr_db:.1f} dB"
    return f"{advice}. Behind the receiver {best.link_snr_db:.1f} dB, from {before}"


def plot_calibration(found: Calibration, out: Path, look: Look | None = None) -> None:
    sheets = calibration_poster(found, look or Look())
    for path in plot_paths(out):
        save(sheets, path, SCREEN_DPI)


def calibration_poster(found: Calibration, look: Look) -> list[Sheet]:
    title = f"Calibration of {time_text(found.measured_at)}"
    return poster([*calibration_charts(found).values()], look, title, n_rows=2)


def calibration_charts(found: Calibration) -> dict[str, Chart]:
    """Those for which it holds data."""
    livs = [led.liv for led in found.leds if led.liv]
    table = {
        "frequency_response": ("Frequency response", _draw_responses, True),
        "impulse_response": ("Impulse response, without AC coupling", _draw_impulses, True),
        "nonlinearity": ("LED nonlinearity, with two standard deviations", _draw_curves, True),
        "noise": ("Noise spectrum, with its interfering tones", _draw_noise, True),
        "drives": ("Operating points tried", _draw_drives, len(found.drive_trials) > 1),
        "light_current": ("L-I curve", _draw_light, any(liv.light for liv in livs)),
        "voltage_current": ("V-I curve", _draw_voltage, bool(livs)),
    }
    return {
        name: Chart(name, title, partial(draw, found=found))
        for name, (title, draw, is_known) in table.items()
        if is_known
    }


def _links(found: Calibration) -> dict[tuple[int, int], dict[str, Any]]:
    """The style of each link that carries anything, by photodiode and LED."""
    return {
        (photodiode, led): link_style(photodiode, led, len(found.leds))
        for photodiode, led in np.ndindex(len(found.photodiodes), len(found.leds))
        if found.photodiodes[photodiode].links[led].gain
    }


def _draw_responses(sheet: Sheet, found: Calibration) -> None:
    (axes,), (size, unit) = sheet.panes(), prefixed("Hz", [found.top_hz])
    frequencies_hz = np.geomspace(found.flicker_floor_hz, found.top_hz, 600)
    for (photodiode, led), style in _links(found).items():
        link = found.photodiodes[photodiode].links[led]
        corners_hz = [*filter(None, (link.low_corner_hz, link.bandwidth_hz))]
        hz = np.append(frequencies_hz, corners_hz)
        gains = np.maximum(np.abs(found.response(photodiode, led, hz)), 1e-3 * abs(link.gain))
        curve, corners = np.split(np.array([hz / size, 20 * np.log10(gains)]), [600], axis=1)
        sheet.plot(axes, curve[0], curve[1], **style)
        axes.plot(*corners, "o", color=style["color"])
        if corners_hz:
            sheet.name({"marker": "o", "ls": "", "color": "black"}, "3 dB cut-off")
    low_db, high_db = axes.get_ylim()
    axes.set(xlabel=f"Frequency ({unit})", xscale="log")
    axes.set(ylabel=f"Gain (dB re 1 {found.unit})", ylim=(min(low_db, high_db - 6), high_db + 1))


def _draw_impulses(sheet: Sheet, found: Calibration) -> None:
    (axes,), links = sheet.panes(), _links(found)
    impulses = [np.array(found.photodiodes[p].links[led].impulse) for p, led in links]
    peak = max(np.abs(impulse).max() for impulse in impulses)
    zero = next(np.argmax(np.abs(each)) for each in impulses if np.abs(each).max() == peak)
    seen = np.concatenate([np.flatnonzero(np.abs(each) >= 0.01 * peak) for each in impulses])
    size, unit = prefixed("s", [10 / found.sample_rate_hz])
    step = 1 / found.sample_rate_hz / size
    for impulse, style in zip(impulses, links.values(), strict=True):
        sheet.plot(axes, (np.arange(len(impulse)) - zero) * step, impulse, marker=".", **style)
    axes.set(xlabel=f"Delay ({unit})", ylabel=f"Amplitude ({found.unit})")
    axes.set_xlim((seen.min() - zero - 4) * step, (seen.max() - zero + 4) * step)


def _draw_curves(sheet: Sheet, found: Calibration) -> None:
    (axes,), drive = sheet.panes(), np.linspace(-found.peak, found.peak, 201)
    for index, led in enumerate(found.leds):
        bend, style = 100 * (led.curve.at(drive) - drive), curve_style(index, dashed=True)
        error = 200 * np.interp(drive, led.curve.drive, led.curve.light_error)
        sheet.plot(axes, drive, bend, f"LED {index + 1}", **style)
        axes.fill_between(drive, bend - error, bend + error, color=style["color"], alpha=0.25, lw=0)
    axes.set(xlabel="Normalised drive", ylabel="Deviation from linearity (%)")


def _draw_light(sheet: Sheet, found: Calibration) -> None:
    """A photodiode catches an unknown share, so its volts are not given as a power."""
    lit = {n: led.liv for n, led in enumerate(found.leds) if led.liv and led.liv.light}
    (axes,), own_unit = sheet.panes(), next(iter(lit.values())).light_unit
    size, unit = prefixed(own_unit, [max(liv.light or ()) for liv in lit.values()])
    for index, liv in lit.items():
        x, y = np.multiply(liv.current_a, 1e3), np.divide(liv.light or (), size)
        sheet.plot(axes, x, y, f"LED {index + 1}", **curve_style(index))
    name = {"V": "Photodiode output", "lux": "Illuminance"}.get(own_unit, "Optical power")
    axes.set(xlabel="Forward current (mA)", xlim=(0, None), ylim=(0, None))
    axes.set_ylabel(f"{name} ({unit or 'a.u.'})")


def _draw_voltage(sheet: Sheet, found: Calibration) -> None:
    (axes,) = sheet.panes()
    for index, led in enumerate(found.leds):
        if led.liv:
            currents_ma, label = np.multiply(led.liv.current_a, 1e3), f"LED {index + 1}"
            sheet.plot(axes, currents_ma, led.liv.voltage_v, label, **curve_style(index))
    axes.set(xlabel="Forward current (mA)", ylabel="Forward voltage (V)", xlim=(0, None))


def _draw_noise(sheet: Sheet, found: Calibration) -> None:
    """A tone is drawn as the density that would hold its power in 1 Hz."""
    (axes,) = sheet.panes()
    for index, photodiode in enumerate(found.photodiodes):
        noise, colour, name = photodiode.noise, curve_style(index)["color"], f"PD {index + 1}"
        levels_db = 20 * np.log10(np.maximum(noise.per_rthz, 1e-15))
        low_db, high_db = levels_db + np.outer((-2, 2), noise.error_db)
        sheet.plot(axes, noise.frequencies_hz, levels_db, name, color=colour)
        axes.fill_between(noise.frequencies_hz, low_db, high_db, color=colour, alpha=0.25, lw=0)
        if photodiode.lines:
            hz = np.array([line.frequency_hz for line in photodiode.lines])
            tops_db = 10 * np.log10([line.amplitude**2 / 2 for line in photodiode.lines])
            axes.vlines(hz, np.interp(hz, noise.frequencies_hz, levels_db), tops_db, color=colour)
            sheet.plot(axes, hz, tops_db, f"{name}, tones", color=colour, marker="o", linestyle="")
    axes.set(xlabel="Frequency (Hz)", ylabel=f"Noise density (dB{found.unit}/Hz)", xscale="log")


def _draw_drives(sheet: Sheet, found: Calibration) -> None:
    (axes,), trials, best = sheet.panes(), found.drive_trials, found.best_drive
    assert best is not None
    places_ma = 1e3 * np.array([(each.bias_a[0], each.swing_a[0]) for each in (*trials, best)])
    (bias_ma, swing_ma), snrs_db = places_ma[:-1].T, [trial.snr_db for trial in trials]
    sheet.colour_bar(axes, axes.scatter(bias_ma, swing_ma, c=snrs_db, s=30), "SNDR (dB)")
    sheet.note(axes, bias_ma, swing_ma, "Tried", {"SNDR (dB)": snrs_db})
    for place, marker, label in ((0, "s", "Start"), (-1, "o", "Best SNDR")):
        x, y = places_ma[place]
        sheet.plot(axes, [x], [y], label, marker=marker, ls="", ms=9, mfc="none", mec="black")
    axes.set(xlabel="Bias current of LED 1 (mA)", ylabel="Peak modulation current (mA)")
    axes.margins(0.12)
