"""An LED's light-current-voltage (L-I-V) curves, from steady readings, and their table."""

from pathlib import Path

import numpy as np

from calibration.record import LED_TABLE_FORMAT, Led, Liv
from drivers.files.atomic import replacing
from drivers.lab.steady import FEWEST_STEPS, SteadyReadings

_LEAST_CORRELATION = 0.8  # Of light with current. A curve that droops to a flat top has 0.9.
_OVER_DRIFT = 10  # The light at the top, over the change between the two dark readings.
_LEAST_V = 2e-3  # A scope's own offset moves by so much from range to range.


def with_curves(led: Led, readings: SteadyReadings, source: str, meter_unit: str | None) -> Led:
    """With ``liv``, or ``liv_note``, or both. ``meter_unit`` is unset for a photodiode."""
    if len(readings.currents_a) < FEWEST_STEPS:
        return led.model_copy(update={"liv_note": readings.note})
    currents_a, meter = np.array(readings.currents_a), meter_unit is not None
    light = np.array(readings.lights) - np.mean(readings.darks)
    light *= 1 if meter else np.sign(light[-1])  # Its amplifier may invert.
    floor = max(_OVER_DRIFT * float(np.ptp(readings.darks)), 0 if meter else _LEAST_V)
    is_seen = bool(
        light[-1] > floor
        and light.std()
        and currents_a.std()
        and np.corrcoef(currents_a, light)[0, 1] > _LEAST_CORRELATION
    )
    unit = "V" if meter_unit is None else meter_unit
    liv = Liv(
        current_a=readings.currents_a,
        voltage_v=tuple(round(volts, 6) for volts in readings.voltages_v),
        light=tuple(light.tolist()) if is_seen else None,
        light_unit=unit if is_seen else "",
        light_from=source if is_seen else "",
    )
    unseen = f"{source} did not follow the current, or the room's light changed" + (
        "" if meter else ". If it is AC coupled, read a power meter with --meter"
    )
    notes = [readings.note and f"they end early, as {readings.note}", unseen * (not is_seen)]
    return led.model_copy(update={"liv": liv, "liv_note": "; ".join(filter(None, notes))})


def table_path(calibration: Path, number: int) -> Path:
    return calibration.with_name(f"{calibration.stem}-led{number}.csv")


def write_table(led: Led, path: Path) -> None:
    """As ``curve_file`` reads it. A detector catches an unknown share, so the light is relative."""
    liv = led.liv
    assert liv is not None
    assert liv.light is not None
    lines = [
        f"# vlc-testbed LED curves, format {LED_TABLE_FORMAT}",
        "current (A),voltage (V),light (relative)",
        *(
            f"{current_a:.9g},{voltage_v:.9g},{light / liv.light[-1]:.9g}"
            for current_a, voltage_v, light in zip(
                liv.current_a, liv.voltage_v, liv.light, strict=True
            )
        ),
    ]
    with replacing(path) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")
