"""What a calibration notes of its bench, and how another bench differs from that."""

import json
from pathlib import Path

from calibration.record import Calibration
from testbed.bench.keys import flattened
from testbed.bench.load import with_files
from testbed.bench.model import Bench

_SECTIONS = {"audio": ("audio",), "lab": ("lab",), "virtual": ("lab", "virtual", "sim")}
# These change no level and no response. Identities stand in for addresses and device numbers.
_IDLE = (
    *("timeout_s", "ramp_s", "visa", "address", "max_points", "record_after_s", "max_delay_s"),
    *("peak_current_a", "mean_current_a", "reverse_voltage_v", "calibration"),
)


def path_settings(bench: Bench, via: str | None = None) -> dict[str, str]:
    """The keys that shape the path and are not at their defaults. A twin counts as its bench."""
    values = bench.model_dump(mode="json", exclude_defaults=True, warnings=False)
    sections = () if via is not None else ("drive", *_SECTIONS.get(bench.backend, ()))
    if via is None and bench.backend not in _SECTIONS:
        sections += ("sim" if bench.backend == "sim" else "plugins",)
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
    ]
    is_twin = via is None and bench.sim.calibration is not None
    if description is None or is_twin:
        return found
    return found + [
        f"the {role.replace('_', ' ')} was {identity}"
        for role, identity in calibration.instruments.items()
        if identity not in description
    ]
