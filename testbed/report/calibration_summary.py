"""A calibration as a few lines of text, and as JSON without its tables."""

from typing import Any

import numpy as np

from calibration.record import Calibration, DriveTrial, Led, Link, Photodiode
from drivers.base.units import format_quantity

_HEADINGS = ("LED", "Photodiode", "Gain", "Delay", "Low corner", "Bandwidth")
_TABLES: Any = {
    "kind": True,
    "leds": {"__all__": {"curve"}},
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
    } | found.model_dump(mode="json", exclude=_TABLES)


def calibration_summary(found: Calibration) -> str:
    rows = [_HEADINGS] + [
        (str(led), str(number), *_cells(link, found))
        for number, photodiode in enumerate(found.photodiodes, 1)
        for led, link in enumerate(photodiode.links, 1)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    facts = [(f"LED {number}", _led(led)) for number, led in enumerate(found.leds, 1)]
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
        facts.append(("Best drive", _drive(best, found.drive_trials)))
    facts.append(("Probes", f"{format_quantity(found.signal_s, 's')}, up to {_hz(found.top_hz)}"))
    table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([*table, "", *(f"{name:14}{text}" for name, text in facts)])


def _hz(frequency_hz: float) -> str:
    return format_quantity(float(f"{frequency_hz:.3g}"), "Hz")


def _cells(link: Link, found: Calibration) -> tuple[str, ...]:
    if not link.gain:
        return "none seen", "-", "-", "-"
    return (
        f"{link.gain:.3g} {found.unit}" + " (inverts)" * (link.gain < 0),
        format_quantity(float(f"{link.delay_s or 0:.2g}"), "s"),
        _hz(link.low_corner_hz) if link.low_corner_hz else f"< {_hz(found.flicker_floor_hz / 2)}",
        _hz(link.bandwidth_hz) if link.bandwidth_hz else f"> {_hz(found.top_hz)}",
    )


def _led(led: Led) -> str:
    if led.distortion_db is None:
        return "no distortion seen"
    return f"distortion {led.distortion_db:.1f} dB at the bench's level"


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


def _drive(best: DriveTrial, trials: tuple[DriveTrial, ...]) -> str:
    if best is trials[0]:
        return f"the bench's own, of {len(trials)} tried: SNR {best.snr_db:.1f} dB"
    keys = (
        f"--set drive.{key}={amps[0]}" if len(set(amps)) == 1 else f'--set "drive.{key}={[*amps]}"'
        for key, amps in (("bias_a", best.bias_a), ("swing_a", best.swing_a))
    )
    return f"{' '.join(keys)}: SNR {best.snr_db:.1f} dB, from {trials[0].snr_db:.1f} dB"
