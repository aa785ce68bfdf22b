"""The page's forms, from the settings models. Only the choice of the first keys is made here."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from drivers.base.plugins import plugin_names
from drivers.base.settings import Settings, section_type
from testbed.bench.keys import unit_of
from testbed.bench.model import Bench
from testbed.bench.plugins import PLUGIN_KINDS
from testbed.bench.render import summary_of
from testbed.panel.draft import Draft, typed
from testbed.phy.constellations import MODULATIONS, PAM_MODULATIONS
from testbed.phy.schemes.blocks import BlockScheme
from testbed.phy.schemes.pam import Pam
from testbed.report.names import KEY_NAMES

Field = dict[str, Any]

_LED = [
    f"lab.led.*.{key}"
    for key in ("*_current_a", "reverse_voltage_v", "wiring", "forward_v", "series_ohm")
]
_OPTICS = [*_LED, "lab.photodiode.*.termination_ohm", "lab.photodiode.*.saturation_v", "drive.*"]
_FIRST = {  # By backend. Any other shows its own section whole.
    "sim": ["sim.snr_db", "sim.led_bandwidth_hz", "sim.calibration", "sim.*.position_m"],
    "audio": ["audio.*_device", "audio.volume"],
    "lab": ["lab.*.address", *_OPTICS],
    "virtual": ["virtual.generator", "virtual.scope", "virtual.supply", *_OPTICS],
}
_LINK = ["scheme", "modulation", "chip_rate_hz", "code", "n_leds", "n_photodiodes"]
_LABELS = {  # By key, or by a key's last part. They overrule the figures' names.
    "peak_current_a": "Peak current limit",
    "mean_current_a": "Mean current limit",
    "reverse_voltage_v": "Reverse voltage limit",
    "forward_v": "Forward voltage",
    "series_ohm": "Series resistor (ohm)",
    "saturation_v": "Saturation voltage",
    "frame.n_leds": "LEDs",
    "frame.n_photodiodes": "Photodiodes",
    "sim.snr_db": "Noise, as SNR (dB)",
    "sim.ambient.irradiance_w_per_m2": "Ambient light (W/m²)",
}
_TITLES = {"": "General", "gnuradio": "GNU Radio", "via": "Your program"}
_CAPITALS = re.compile(r"\b(led|snr|adc|dac|ber|fec|visa|tx|rx)\b", re.IGNORECASE)
_CODES = ["none", "crc", "1/2", "2/3", "3/4", "5/6", "0.9", "0.95"]


def fields_of(model: type[Settings], settings: Settings | None, prefix: str = "") -> list[Field]:
    """A section's own keys. Without ``settings`` it is not in the bench, and they are empty."""
    return [
        _field(prefix + name, info, None if settings is None else getattr(settings, name))
        for name, info in model.model_fields.items()
        if not section_type(info.annotation) and get_origin(info.annotation) is not dict
    ]


def bench_forms(draft: Draft) -> dict[str, Any]:
    """Every section, those of their keys that come first, and the live view's knobs."""
    bench = draft.bench
    sections = list(_sections(Bench, bench, "", bench))
    labels = [_field(f"labels.{key}", FieldInfo(), value) for key, value in bench.labels.items()]
    sections.append(_section("labels", "Your own notes on the set-up.", labels, bool(labels)))
    fields = {field["key"]: field for section in sections for field in section["fields"]}
    named = set(re.findall(r"\w+(?:\.\w+)+", draft.problem or ""))
    for key, field in fields.items():
        field["is_edited"], field["is_needed"] = key in draft.edits, key in named
    return {
        "sections": [section for section in sections if section["fields"]],
        "first": _first(draft, sections),
        "knobs": _knobs(draft, fields),
    }


def _sections(
    model: type[Settings], settings: Settings | None, name: str, bench: Bench
) -> Iterator[dict[str, Any]]:
    prefix = f"{name}." if name else ""
    is_used = settings is not None or name == "drive" or _is_wired(name, bench)
    yield _section(
        name,
        summary_of(model) if name else "The backend, and what a run sends.",
        fields_of(model, settings, prefix),
        is_used,
    )
    for key, info in model.model_fields.items():
        if (inner := section_type(info.annotation)) is None:
            continue
        value = None if settings is None else getattr(settings, key)
        if get_origin(info.annotation) is not dict:
            yield from _sections(inner, value, prefix + key, bench)
            continue
        tables = dict(value or {})
        if info.metadata:  # Numbered. Those that the frame needs are offered, or else the next.
            wired = [str(n) for n in range(1, 33) if _is_wired(f"{prefix}{key}.{n}", bench)]
            last = max(map(int, tables), default=int(key == "generators"))  # These start at 2.
            tables = dict.fromkeys(wired or [*tables, str(last + 1)]) | tables
        for number, table in tables.items():
            yield from _sections(inner, table, f"{prefix}{key}.{number}", bench)


def _is_wired(name: str, bench: Bench) -> bool:
    match = re.match(r"lab\.(led|photodiode)\.(\d+)", name)
    return bool(match and int(match[2]) <= getattr(bench.frame, f"n_{match[1]}s"))


def _section(name: str, summary: str, fields: list[Field], is_used: bool) -> dict[str, Any]:
    title = _TITLES.get(name) or _words(name.removeprefix("lab.").replace(".", " "))
    return {"key": name, "title": title, "summary": summary, "fields": fields, "is_used": is_used}


def _first(draft: Draft, sections: list[dict[str, Any]]) -> list[dict[str, Any]]:
    bench, backend = draft.bench, draft.backend_name
    patterns = _FIRST.get(backend, [f"{backend}.*"])
    groups = []
    for section in sections:
        chosen = [
            field
            for field in section["fields"]
            if any(fnmatchcase(field["key"], pattern) for pattern in patterns)
            or (section["key"].startswith("lab.") and (field["is_needed"] or field["is_edited"]))
        ]
        number = re.fullmatch(r"lab\.led\.(\d+)\.supply", section["key"])
        led = number and bench.lab.led.get(number[1])
        is_idle = number and not (led and led.bias_source == "supply")
        is_used = section["is_used"] or any(field["is_needed"] for field in chosen)
        if chosen and is_used and not is_idle:
            groups.append(section | {"fields": chosen})
    frame = next(section for section in sections if section["key"] == "frame")
    link = [field for key in _LINK for field in frame["fields"] if field["key"] == f"frame.{key}"]
    groups.sort(key=lambda group: (group["key"] != backend, group["key"] == "drive"))
    return [*groups, frame | {"title": "Link", "fields": link}]


def _knobs(draft: Draft, fields: dict[str, Field]) -> list[Field]:
    """What may change while the link runs. Only what has an effect on this bench is offered."""
    bench, backend, drive = draft.bench, draft.backend, draft.drive
    keys = list(drive) if backend and backend.sets_drive else []
    keys += ["audio.volume"] * (draft.backend_name == "audio")
    keys += ["waveform.bias_db", "frame.scheme", "frame.modulation", "frame.chip_rate_hz"]
    keys += ["receiver.estimator"] * isinstance(bench.frame.modem, BlockScheme)
    keys += ["receiver.equaliser"] * isinstance(bench.frame.modem, Pam)
    if backend and not backend.has_hardware:
        keys.append("sim.snr_db")
        if bench.sim.model == "geometry" and not bench.sim.calibration:
            keys += [f"sim.photodiode.{number}.position_m" for number in bench.sim.photodiode]
            keys.append("sim.ambient.irradiance_w_per_m2")
    knobs = [fields[key] | ({"value": drive[key]} if key in drive else {}) for key in keys]
    for knob in knobs:
        if place := re.fullmatch(r"sim\.photodiode\.(\d+)\.position_m", knob["key"]):
            knob |= {"label": f"Photodiode {place[1]} at (m)", "parts": ["x", "y", "z"]}
    return knobs


def _field(key: str, info: FieldInfo, value: Any) -> Field:
    name = key.rpartition(".")[2]
    default = None if info.is_required() else info.get_default(call_default_factory=True)
    return {
        "key": key,
        "label": _LABELS.get(key) or _LABELS.get(name) or info.title or _label(key),
        "help": " ".join((info.description or "").split()).replace("`", ""),
        "value": typed(name, value),
        "default": typed(name, default),
        "unit": unit_of(name),
        "is_switch": info.annotation is bool and value is not None,
        "choices": _choices(key, info.annotation),
        "suggestions": _CODES if key == "frame.code" else None,
    }


def _choices(key: str, annotation: Any) -> list[str] | None:
    """An empty one stands for unset."""
    if key in PLUGIN_KINDS and (names := plugin_names(PLUGIN_KINDS[key])):
        return names
    if key == "frame.modulation":
        return [*MODULATIONS, *PAM_MODULATIONS]
    if key in ("virtual.generator", "virtual.scope", "virtual.supply"):
        from sim_backend.instruments.bench import GENERATORS, SCOPES, SUPPLIES

        models = {"generator": [*GENERATORS], "scope": [*SCOPES], "supply": [*SUPPLIES]}
        return [typed("", model) for model in models[key.removeprefix("virtual.")]]
    choices: list[str] = []
    for kind in (
        get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    ):
        if get_origin(kind) is Literal:
            choices += [typed("", each) for each in get_args(kind)]
        elif kind in (bool, NoneType):
            choices += ["true", "false"] if kind is bool else [""]
        else:
            return None
    return choices if any(choices) else None


def _label(key: str) -> str:
    """A unit that the value's text does not carry stays in the label.

    >>> _label("waveform.bias_db"), _label("sim.led_bandwidth_hz")
    ('DC bias ratio (dB)', 'LED bandwidth')
    """
    unit = unit_of(name := key.rpartition(".")[2])
    words = KEY_NAMES.get(key) or _words(name.rpartition("_")[0] if unit else name)
    return f"{words} ({unit})" if unit in ("dB", "ppm", "m", "ohm", "Vpp") else words


def _words(name: str) -> str:
    return _CAPITALS.sub(lambda word: word[0].upper(), name.replace("_", " ").capitalize())
