"""``sweep``, ``replay``, ``report`` and ``export``: run folders."""

import logging
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from drivers.base.errors import InputError, VlcError
from testbed.cli import options
from testbed.cli.console import DRAWING, WITH_DEVICES, Call, command, progress_bar
from testbed.cli.options import option
from testbed.jobs.events import warn

if TYPE_CHECKING:
    from testbed.store.reader import StoredRun

_log = logging.getLogger(__name__)

_Vary = Annotated[
    list[str] | None,
    option(
        "--vary",
        "KEY=V1,V2,...",
        "Try each of these values of a bench key. Also START:STEP:STOP, or START:xFACTOR:STOP. "
        "Repeat it for a grid.",
    ),
]
_Scheduler = Annotated[
    str | None, option("--scheduler", "ADDRESS", "Use a Dask cluster, as tcp://host:8786.")
]


@command(*WITH_DEVICES)
def sweep(
    call: Call,
    out: Annotated[Path, option("--out", "DIR", "The run folder. The same command resumes it.")],
    bench: options.BenchName = "sim",
    vary: _Vary = None,
    manual: Annotated[
        list[str] | None, option("--manual", "NAME=V1,V2,...", "What you set by hand. May repeat.")
    ] = None,
    frames: options.Frames = None,
    reference: options.Reference = None,
    stop_errors: Annotated[
        int | None, option("--stop-errors", "N", "End a point once it has N bit errors.")
    ] = None,
    repeats: Annotated[int | None, option("--repeats", "N", "Go round the grid N times.")] = None,
    shuffle: Annotated[
        bool | None, typer.Option("--shuffle/--no-shuffle", help="Take points in a random order.")
    ] = None,
    warm_up: Annotated[
        str | None, option("--warm-up", "SECONDS", "Let the LEDs shine before the first point.")
    ] = None,
    settle: Annotated[
        str | None,
        option("--settle", "SECONDS", "Wait at each point's bias current before measuring."),
    ] = None,
    workers: options.Workers = None,
    scheduler: _Scheduler = None,
    play: Annotated[
        Path | None, option("--play", "WAVEFORM", "Play your own samples in place of frames.")
    ] = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    variable: options.Variable = None,
    scale: options.Scale = False,
    scorer: Annotated[
        str | None, option("--scorer", "MODULE:NAME", "Your function that scores each capture.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check every point. Move and change nothing.")
    ] = False,
) -> None:
    """Measure a grid of settings into a folder, and resume it."""
    from testbed.bench.load import load_sweep
    from testbed.cli.sweep_summaries import dry_sweep_summary
    from testbed.jobs.sweep.job import dry_sweep, run_sweep

    choices = options.choices_from(rate, channels, variable)
    given = {
        "frames": frames,
        "seed": call.seed,
        "reference": reference,
        "sweep.stop_errors": stop_errors,
        "sweep.repeats": repeats,
        "sweep.shuffle": shuffle,
        "sweep.warm_up_s": warm_up,
        "sweep.settle_s": settle,
        "play.waveform_file": play and str(play),
        "play.rate_hz": choices.rate_hz,
        "play.channels": choices.channels or None,
        "play.variables": choices.variables or None,
        "play.scale": scale or None,
        "play.scorer": scorer,
    }
    overrides = options.overrides(call.assignments)
    overrides |= {key: value for key, value in given.items() if value is not None}
    loaded = load_sweep(
        bench, overrides, vary=_axes("--vary", vary), manual=_axes("--manual", manual)
    )
    _note_overruled(overrides, loaded.sweep.vary)
    if dry_run:
        planned = dry_sweep(loaded, out, call.via)
        call.show(planned, dry_sweep_summary(planned))
        return
    with progress_bar("Sweeping"):
        run = run_sweep(loaded, out, call.via, workers, scheduler)
    _deliver(run, (), call)


@command("as_json")
def replay(
    call: Call,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    assignments: Annotated[
        list[str] | None, option("--set", "KEY=VALUE", "Change receiver.* or plugins.*.")
    ] = None,
    vary: _Vary = None,
    workers: options.Workers = None,
    scheduler: _Scheduler = None,
) -> None:
    """Decode a run folder's captures again, with other receiver settings."""
    from testbed.jobs.replay import run_replay

    overrides, axes = options.overrides(assignments), _axes("--vary", vary)
    _note_overruled(overrides, axes)
    with progress_bar("Replaying"):
        run = run_replay(folder, overrides, axes, workers, scheduler)
    _deliver(run, list(axes), call)


def _axes(flag: str, texts: list[str] | None) -> dict[str, str]:
    axes: dict[str, str] = {}
    for text in texts or ():
        key, _, values = (part.strip() for part in text.partition("="))
        if not (key and values):
            raise InputError(f"{flag} {text!r} is not KEY=V1,V2,... Give a key and its values.")
        if key in axes:
            raise InputError(f"{flag} names {key} twice. Give all its values in one list.")
        axes[key] = values
    return axes


def _note_overruled(overrides: Iterable[str], axes: Iterable[str]) -> None:
    for key in sorted(set(overrides) & set(axes)):
        _log.warning("%s is varied, so the single value given for it is not used.", key)


def _deliver(run: "StoredRun", varied: Sequence[str], call: Call) -> None:
    from testbed.cli.sweep_summaries import points_summary, points_values
    from testbed.report.comparison import SchemeComparison
    from testbed.report.table import build_table

    values = points_values(run, varied)
    rivals = (
        SchemeComparison(build_table({"": run})).summary() if "frame.scheme" in run.axes else []
    )
    call.show(values, points_summary(values, rivals))
    if failed := [point for point in run.points if point.error is not None]:
        raise VlcError(
            f"{len(failed)} of {len(run.points)} points failed, and the same command tries them "
            f"again. The first: {failed[0].error}"
        )


@command(*DRAWING, "as_json")
def report(
    call: Call,
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="A run folder. Further ones are overlaid."),
    ],
    x: Annotated[
        str | None,
        option("--x", "KEY", "The x axis: a varied key, or a result such as input_snr_db."),
    ] = None,
    kind: Annotated[
        str | None, option("--kind", "curves|map", "Without it, the varied keys decide.")
    ] = None,
    out: Annotated[
        Path | None, option("--out", "FOLDER", "Write there, and not into the first DIR.")
    ] = None,
    curves: Annotated[
        list[str] | None,
        option("--curve", "[FIGURE=]FILE", "Add a CSV's curves to ber, or to FIGURE. May repeat."),
    ] = None,
    calibration: Annotated[
        Path | None, option("--calibration", "FILE", "Add its L-I curve and frequency response.")
    ] = None,
) -> None:
    """Write DIR/report.html, which works offline, and each figure's PDF and CSV in DIR/figures."""
    from testbed.report.formatting import counted
    from testbed.report.write import make_report

    files: dict[str, list[str]] = {}
    for curve in curves or ():
        name, _, file = curve.partition("=")
        name, file = (name, file) if file and not os.path.isfile(curve) else ("ber", curve)  # noqa: PTH113
        files.setdefault(name, []).append(file)
    look = call.look(files)
    written = make_report(folders, x=x, kind=kind, out=out, look=look, calibration=calibration)
    warn(written.warnings)
    values = {
        "report": str(written.page),
        "figures": [str(path) for path in written.figures],
        "tables": [str(path) for path in written.tables],
        "summary": written.summary,
        "warnings": written.warnings,
    }
    wrote = f"Wrote {written.page}"
    if written.figures:
        count = counted(len(written.figures), "figure")
        wrote += f", and {count} as PDF and CSV in {written.figures[0].parent}"
    call.show(values, "\n".join([*written.summary, wrote]))


@command("as_json")
def export(
    call: Call,
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder that sweep or run --out wrote.")
    ],
    out: Annotated[Path, option("--out", "FILE", "Ends in .csv, .mat, .h5 or .hdf5.")],
    force: options.Force = False,
    waveforms: Annotated[
        bool, typer.Option("--waveforms", help="Add each sent waveform and its aligned capture.")
    ] = False,
) -> None:
    """Write a run's results as CSV, or with symbols and channel estimates as MAT or HDF5."""
    from testbed.jobs.export import export
    from testbed.report.formatting import counted

    with progress_bar("Exporting"):
        done = export(folder, out, force=force, waveforms=waveforms)
    call.show(done, f"Wrote {counted(done['row_count'], 'row')} to {out}.")
