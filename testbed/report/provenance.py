"""How a run was made: its bench, its instruments and its versions, as text for the page."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drivers.base.errors import InputError
from testbed.bench.plugins import SCHEME
from testbed.report.formatting import listed, range_text, time_text, value_text
from testbed.report.names import LINK_KEYS, link_name, scheme_name
from testbed.report.sweep_axis import RUN
from testbed.report.table import ResultTable, settings_of
from testbed.store.reader import StoredRun, capture_entries, is_played
from testbed.store.schema import ORIGINAL

Facts = list[tuple[str, str]]

_ORIGINS = {
    "sim": "Simulated",
    "virtual": "Simulated, behind virtual instruments",
    "audio": "Through a sound card",
    "gnuradio": "Through a GNU Radio flowgraph",
    "lab": "Measured with instruments",
}
_SECTIONS_USED = {
    "sim": {"sim"},
    "virtual": {"sim", "lab", "virtual"},
    "gnuradio": {"gnuradio", "lab"},
}
_BACKEND_SECTIONS = {"sim", "audio", "lab", "virtual", "gnuradio", "via"}


@dataclass(frozen=True)
class Provenance:
    """How one run was made, as text for the page."""

    name: str
    origin: str
    link: str
    facts: Facts
    labels: Facts
    readback: Facts
    settings: Facts


def provenance_of(name: str, run: StoredRun) -> Provenance:
    shared = settings_of(run)
    shown = {key: value_text(value) for key, value in shared.items()}
    shown |= {key: f"varied: {listed([*map(value_text, v)], 12)}" for key, v in run.axes.items()}
    used = {"via"} if run.via else _SECTIONS_USED.get(run.bench.backend, {run.bench.backend})
    idle = set() if "backend" in run.axes else _BACKEND_SECTIONS - used
    idle |= {"frames", "reference", "emulator", "receiver"} if is_played(run) else {"play"}
    labels = [(k.removeprefix("labels."), v) for k, v in shown.items() if k.startswith("labels.")]
    return Provenance(
        name=name,
        origin=_origin(run) + _emulation(run),
        link=_link(run),
        facts=_facts(run),
        labels=labels,
        readback=_readback(run),
        settings=[(key, text) for key, text in shown.items() if key.split(".")[0] not in idle],
    )


def _origin(run: StoredRun) -> str:
    if run.via:
        return "Through an outside program (--via)"
    if run.bench.sim.calibration or "sim.calibration" in run.axes:
        return "Simulated, on a bench's calibrated model"
    backends = run.axes.get("backend", [run.bench.backend])
    if backends == ["lab"] and any("VIRTUAL" in point.devices for point in run.points):
        backends = ["virtual"]  # Those that `virtual-bench` serves say so in their identity.
    return "; ".join(_ORIGINS.get(name, f"Through the backend {name}") for name in backends)


def _emulation(run: StoredRun) -> str:
    channels = run.axes.get("emulator.channel", [run.bench.emulator.channel])
    if not (emulated := [name for name in channels if name != "none"]):
        return ""
    return f", {'partly ' * (len(emulated) < len(channels))}with an emulated channel"


def differences(table: ResultTable) -> list[list[str]]:
    """The keys in which overlaid runs differ, each followed by the runs' values."""
    settings = [
        {key: value_text(value) for key, value in settings_of(run).items()}
        | dict.fromkeys(run.axes, "varied")
        for run in table.runs.values()
    ]
    keys = dict.fromkeys(key for each in settings for key in each)
    lines = [[key, *(each.get(key, "unset") for each in settings)] for key in keys]
    named = [["In the figures", *map(a.tick, a.codes)] for a in table.axes if a.key == RUN]
    return named + [line for line in lines if len(set(line[1:])) > 1]


def _link(run: StoredRun) -> str:
    if is_played(run):
        play = run.bench.play
        name = Path(play.waveform_file).name if play.waveform_file else "Several waveforms"
        return name + f", scored by {play.scorer}" * bool(play.scorer)
    frame, changed = run.bench.frame, {*run.axes, *(k for c in run.replays.values() for k in c)}
    parts = {
        LINK_KEYS: link_name(frame),
        (SCHEME,): scheme_name(frame.scheme) * (not changed.isdisjoint(LINK_KEYS)),
        ("frame.code",): "" if frame.code == "none" else f"code {frame.code}",
        ("frame.n_leds", "frame.n_photodiodes"): f"{frame.n_leds} x {frame.n_photodiodes}",
        ("receiver.estimator",): run.bench.receiver.estimator,
    }
    return ", ".join(text for keys, text in parts.items() if text and changed.isdisjoint(keys))


def _facts(run: StoredRun) -> Facts:
    facts = [("Origin", _origin(run))] + [("Program", run.via or "")] * bool(run.via)
    if times := sorted(time_text(point.started_utc) for point in run.points):
        facts.append(("Measured", range_text(times[0], times[-1])))
    devices = dict.fromkeys(line for point in run.points for line in point.devices.splitlines())
    facts += [("Instruments", "\n".join(devices))] * bool(devices)
    plans = [launch["sweep"] for launch in run.launches if "sweep" in launch]
    facts += [("Sweep", _pairs(plan, " = ")) for plan in plans[-1:]]
    for number, changes in run.replays.items():
        if number != ORIGINAL:
            facts.append((f"Replay {number}", _pairs(changes, " = ") or "no change"))
    starts: dict[str, list[str]] = {}
    for launch in run.launches:
        start = f"{launch.get('command', 'started')} at {time_text(launch['started_utc'])}"
        starts.setdefault(_pairs(launch["versions"], " "), []).append(start)
    return facts + [("Versions", f"{text}\n{listed(when)}") for text, when in starts.items()]


def _readback(run: StoredRun) -> Facts:
    """What the instruments reported, over all captures."""
    seen: dict[str, dict[str | float, None]] = {}
    for point in run.points:
        with suppress(InputError):  # It is listed with the failures.
            for entry in capture_entries(point) if point.replay == ORIGINAL else ():
                for key, value in entry.readback.items():
                    seen.setdefault(key, {})[value] = None
    facts = []
    for key, values in seen.items():
        numbers = [value for value in values if isinstance(value, int | float)]
        ends = [f"{pick(numbers):.8g}" for pick in (min, max) if numbers]
        words = [str(value) for value in values if not isinstance(value, int | float)]
        facts.append((key, listed([range_text(*ends), *words] if ends else words)))
    return facts


def _pairs(values: Any, between: str) -> str:
    return ", ".join(f"{key}{between}{value_text(value)}" for key, value in values.items())
