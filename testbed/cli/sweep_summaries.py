"""A sweep's or a replay's points, as a table or for ``--json``."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from testbed.bench.keys import flattened
from testbed.cli.summaries import labelled_lines
from testbed.jobs.progress import figure_texts, label_of, played_figures, shown
from testbed.link.diagnosis import tracking_note
from testbed.link.metrics import independent_bits, no_error_bound
from testbed.link.pair import SCORES
from testbed.report.formatting import aligned, without_numbers
from testbed.store.reader import READINGS, StoredRun, blank_result

_MOST_ROWS = 100
_MOST_WARNINGS = 3
_EXTRAS = {
    "NMSE": "nmse_db",
    "NMSE floor": "nmse_floor_db",
    "channel": "emulated",
    "tracked": "frames_tracked",
}


def points_values(run: StoredRun, varied: Sequence[str]) -> dict[str, Any]:
    """The keys that a replay ``varied`` join each point's settings."""

    def settings(number: int) -> dict[str, Any]:
        changes = flattened(run.replays[number])
        return {k: v for k, v in changes if any(f"{k}.".startswith(f"{axis}.") for axis in varied)}

    numbers = {point.replay: settings(point.replay) for point in run.points}
    points = [
        {
            "settings": {**point.settings, **numbers[point.replay]},
            "repeat": point.repeat,
            "replay": point.replay,
            "error": point.error,
            READINGS: dict(point.readings),
            **blank_result(run),
            **(point.result or {}),
        }
        for point in run.points
    ]
    replays = {str(number): dict(run.replays[number]) for number in numbers if number}
    return {"folder": str(run.folder), "points": points, "replays": replays}


def points_summary(values: Mapping[str, Any], notes: Sequence[str] = ()) -> str:
    points = values["points"]
    keys = list(dict.fromkeys(key for point in points for key in point["settings"]))
    repeats = ["repeat"] * any(point["repeat"] for point in points)
    heads, *cells = (_played_table if SCORES in points[0] else _frames_table)(points[:_MOST_ROWS])
    meters = list(dict.fromkeys(name for point in points for name in point[READINGS]))
    rows = [[*keys, *repeats, *map(shown, meters), *heads]]
    for point, figures in zip(points, cells, strict=False):
        settings = [shown(point["settings"].get(key), key) for key in keys]
        settings += [str(point["repeat"] + 1) for _ in repeats]
        readings = figure_texts(point[READINGS])
        rows.append([*settings, *(readings.get(shown(name), "") for name in meters), *figures])
    lines = [line.rstrip() for line in aligned(rows)]
    if points[_MOST_ROWS:]:
        lines.append(f"... and {len(points) - _MOST_ROWS:,} more, which --json and `export` give.")
    warned: Counter[str] = Counter()
    firsts: dict[str, str] = {}
    for point in points:
        warned.update(firsts.setdefault(without_numbers(w), w) for w in point["warnings"] or ())
    lines += [f"At {n} point(s): {text}" for text, n in warned.most_common(_MOST_WARNINGS)]
    n_tracked = sum(bool(point.get("frames_tracked")) for point in points)
    if n_tracked and "receiver.estimator" in keys:
        lines.append(tracking_note(n_tracked))
    lines += [
        f"Replay {number}: {label_of(changes) if changes else 'nothing changed'}"
        for number, changes in values["replays"].items()
    ]
    return "\n".join([*lines, *notes, f"Stored in {values['folder']}. `report` draws it."])


def dry_sweep_summary(values: Mapping[str, Any]) -> str:
    rows = [("Points", "{point_count:,}, of which {stored_count:,} are stored".format(**values))]
    for key, each in values["axes"].items():
        texts = [shown(value, key) for value in each]
        texts = [*texts[:3], "...", texts[-1]] if texts[8:] else texts
        rows.append(("Axis", f"{key}: {', '.join(texts)}"))
    rows += [("Meter", name) for name in values["meters"]]
    return f"{labelled_lines(rows)}\nEvery point is within the limits. Nothing was changed."


def _frames_table(points: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    extras = [head for head, key in _EXTRAS.items() if any(point[key] for point in points)]
    cells = [[*_figures(p), *(_extra(p[_EXTRAS[head]]) for head in extras)] for p in points]
    return [["frames", "bit errors", "BER", "SNR", *extras], *cells]


def _played_table(points: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    figures = [{"SNDR": "failed"} if p["error"] else played_figures(p) for p in points]
    heads = list(dict.fromkeys(head for each in figures for head in each))
    return [heads, *([each.get(head, "") for head in heads] for each in figures)]


def _extra(value: float | bool | None) -> str:
    if isinstance(value, bool) or value is None:
        return "emulated" * bool(value)
    return f"{value:.1f} dB" if isinstance(value, float) else str(value)


def _figures(point: Mapping[str, Any]) -> list[str]:
    if point["error"] is not None:
        return ["failed", "", "", ""]
    frames = f"{point['frames_found']}/{point['frames_sent']}"
    if point["ber"] is None:
        return [frames, "", "", ""]
    bound = no_error_bound(independent_bits(point)).high
    ber = f"{point['ber']:.2e}" if point["bit_errors"] else f"< {bound:.1e}"
    return [frames, f"{point['bit_errors']:,}", ber, f"{point['snr_db']:.1f} dB"]
