"""How a bench differs from the one that was calibrated."""

import json
from pathlib import Path

from calibration.record import Calibration
from drivers.backend import Plan
from drivers.base.plugins import is_object
from drivers.base.units import format_quantity
from testbed.bench.assemble import device_rate_hz, file_rate_hz
from testbed.bench.correction import CALIBRATE_AGAIN, cached_calibration, calibrated_correction
from testbed.bench.keys import flattened
from testbed.bench.load import with_files
from testbed.bench.model import Bench
from testbed.phy.drive import NO_CORRECTION

_SECTIONS = {
    "audio": ("audio",),
    "gnuradio": ("gnuradio", "lab"),
    "lab": ("lab",),
    "sim": ("sim",),
    "virtual": ("lab", "virtual", "sim"),
}
# These change no level and no response. Identities stand in for addresses and device numbers.
_IDLE = (
    *("timeout_s", "ramp_s", "visa", "address", "max_points", "record_after_s", "max_delay_s"),
    *("play_address", "record_address"),
    *("peak_current_a", "mean_current_a", "reverse_voltage_v", "calibration", "max_skew_s"),
)


def correction_warnings(bench: Bench, plan: Plan | None) -> tuple[str, ...]:
    """What to say if the calibration in use was made on another bench.

    Args:
        plan: ``None`` for a waveform that goes to a file, whose player is not known.
    """
    name = bench.waveform.calibration_file
    if name is None or calibrated_correction(bench) is NO_CORRECTION:
        return ()
    calibration = cached_calibration(name)
    if plan is None:
        via, description, rate_hz = calibration.settings.get("--via"), None, file_rate_hz(bench)
        has_fixed_rate = via is not None or bool(
            device_rate_hz(bench) and not bench.sim.calibration
        )
    else:
        via, description, rate_hz = plan.via, plan.description, plan.sample_rate_hz
        has_fixed_rate = plan.has_fixed_rate
    differences = bench_differences(calibration, bench, via, description)
    # An instrument's rate follows the band, which a calibration takes wider than the signal's.
    if has_fixed_rate and rate_hz != calibration.sample_rate_hz:
        was, now = (format_quantity(hz, "Sa/s") for hz in (calibration.sample_rate_hz, rate_hz))
        differences.append(f"the waveform's rate was {was} and is {now}")
    if calibration.top_hz < bench.frame.chip_rate_hz / 2:
        top = format_quantity(calibration.top_hz, "Hz")
        differences.append(f"it ends at {top}, below half of frame.chip_rate_hz")
    if not differences:
        return ()
    return (
        f"The calibration {Path(name).name} was made on another bench: {'; '.join(differences)}. "
        f"It was applied, but may do harm. {CALIBRATE_AGAIN}.",
    )


def path_settings(bench: Bench, via: str | None = None) -> dict[str, str]:
    """The keys that shape the path and are not at their defaults. A twin counts as its bench."""
    values = bench.model_dump(mode="json", exclude_defaults=True, warnings=False)
    sections = () if via is not None else ("drive", *_SECTIONS.get(bench.backend, ("plugins",)))
    shaping = {name: values[name] for name in sections if values.get(name)}
    return {
        **({"backend": bench.backend} if via is None else {"--via": via}),
        "frame.n_leds": str(bench.frame.n_leds),
        "frame.n_photodiodes": str(bench.frame.n_photodiodes),
        **{
            key: json.dumps(value)
            for key, value in flattened(with_files(shaping, lambda name: Path(name).name))
            if key.rpartition(".")[2] not in _IDLE and value != {}
        },
    }


def bench_differences(
    calibration: Calibration, bench: Bench, via: str | None = None, description: str | None = None
) -> list[str]:
    """A phrase for each way in which a bench is not the one that was calibrated.

    Args:
        description: Of the backend's plan. With it, the instruments are compared too.
    """
    was, now = calibration.settings, path_settings(bench, via)
    found = [
        f"{key} was {was.get(key, 'unset')} and is {now.get(key, 'unset')}"
        for key in sorted({*was, *now})
        if was.get(key) != now.get(key)
        # An object's settings are its own, and the bench does not show them.
        if not is_object(bench.backend) or key.startswith(("frame.", "drive."))
    ]
    is_twin = via is None and bench.sim.calibration is not None
    if description is None or is_twin:
        return found
    return found + [
        f"the {role.replace('_', ' ')} was {identity}"
        for role, identity in calibration.instruments.items()
        if identity not in description
    ]
