"""Measuring a path: ``monitor``, ``calibrate``, ``channel``, ``tune``, ``loading``, ``doctor``."""

import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from drivers.base.errors import InputError
from drivers.files.atomic import check_free
from drivers.interrupts import Terminated
from testbed.cli import options
from testbed.cli.console import (
    DRAWING,
    ON_A_BENCH,
    WITH_DEVICES,
    Call,
    command,
    paragraph,
    progress_bar,
)
from testbed.cli.options import option
from testbed.jobs.events import warn

if TYPE_CHECKING:
    from testbed.jobs.doctor.job import Checkup

_log = logging.getLogger(__name__)

_SCRIPT_COUNT = 10  # A script that reads the JSON cannot press Ctrl-C.


@command(*WITH_DEVICES)
def monitor(
    call: Call,
    bench: options.BenchName,
    count: Annotated[
        int | None,
        option(
            "--count",
            "N",
            "Stop after N readings. With --json into a pipe or a file and no limit: "
            f"{_SCRIPT_COUNT}.",
        ),
    ] = None,
    duration_s: Annotated[float | None, option("--duration", "S", "Stop after S seconds.")] = None,
    patient: Annotated[
        bool,
        typer.Option("--patient", help="Keep the bench's waits, for a sound path that lags."),
    ] = False,
) -> None:
    """Show each photodiode's level, SNR and clipping live, to aim the optics. Ctrl-C ends it."""
    from testbed.bench.load import resolve
    from testbed.cli.monitor_view import best_summary, showing
    from testbed.jobs.monitor import Watch, monitor

    if call.as_json and count is None and duration_s is None and not call.stdout.isatty():
        count = _SCRIPT_COUNT
    stream = sys.stderr if call.as_json else call.stdout
    loaded, watch = resolve(call.bench(bench), seed=call.seed), Watch()
    try:
        with showing(watch, stream):
            monitor(loaded, via=call.via, patient=patient, count=count, duration_s=duration_s)
    except (KeyboardInterrupt, Terminated):  # The usual way out. The LEDs are off by now.
        call.show(watch.to_dict(), best_summary(watch))
        raise
    call.show(watch.to_dict(), best_summary(watch))


@command(*DRAWING, *WITH_DEVICES)
def calibrate(
    call: Call,
    bench: options.BenchName,
    out: Annotated[
        Path | None, option("--out", "FILE", "Write it as JSON, with a PNG beside it.")
    ] = None,
    force: options.Force = False,
    keep_drive: Annotated[
        bool, typer.Option("--keep-drive", help="Try no other LED currents than the bench's.")
    ] = False,
    search_factor: Annotated[
        float | None,
        option(
            "--search-factor",
            "X",
            "Let the search reach X times the bench's peak current, in place of 1.5.",
        ),
    ] = None,
    meter: Annotated[
        str | None, option("--meter", "NAME", "Read the LEDs' steady light from this meter.")
    ] = None,
) -> None:
    """Measure a bench's gains, responses, nonlinearity, noise, flicker and clock."""
    from testbed.jobs.calibrate import calibrate, tables_of
    from testbed.report.calibration import calibration_summary, calibration_values, plot_calibration
    from testbed.report.plot import plot_paths

    loaded, picture, look = call.bench(bench), None, call.look_if(out, "Add --out FILE.")
    if out:
        check_free(out, force=force)
        if out.suffix.lower() == ".png":
            raise InputError(f"{out} is the picture's name. End the file's own in .json.")
        picture, numbers = plot_paths(out)
        for path in (picture, numbers):
            check_free(path, force=force)
    found = calibrate(
        loaded,
        seed=call.seed,
        via=call.via,
        search=not keep_drive,
        search_factor=search_factor,
        meter=meter,
        out=out,
        force=force,
    )
    if out and look:
        plot_calibration(found, out, look)
        warn(look.warnings())
    files = {"file": out and str(out), "plot": picture and str(picture)}
    kept = f"Wrote {out}, {picture} and {numbers}." if out else "Add --out FILE to keep it."
    tables = tables_of(found, out) if out else {}
    for number, path in tables.items():
        kept += f"\nWrote {path}, which the simulator takes as sim.led.{number}.curve_file."
    values = calibration_values(found) | files | {"tables": [*map(str, tables.values())]}
    summary = calibration_summary(found, in_vpp=bool(loaded.drive and loaded.drive.swing_vpp))
    call.show(values, f"{summary}\n\n{kept}")


@command(*DRAWING, *ON_A_BENCH)
def channel(
    call: Call,
    bench: options.BenchName = "sim",
    plot: Annotated[
        Path | None, option("--plot", "FILE", "Draw the responses and the map of power.")
    ] = None,
) -> None:
    """Print the simulated channel's gains, bandwidth, delay spread and powers."""
    from testbed.bench.load import resolve
    from testbed.jobs.channel import ChannelSurvey
    from testbed.link.workers import one_thread
    from testbed.report.channel import channel_summary, plot_channel
    from testbed.report.plot import check_plot_path

    loaded = resolve(call.bench(bench), seed=call.seed)
    look = call.look_if(plot, "Add --plot FILE.")
    if plot:
        check_plot_path(plot)
    options.warn_of_idle_via(call.via, "channel")
    if loaded.sim.calibration:
        _log.warning("This is the model in [sim], not the calibrated one. `calibrate` plots that.")
    elif loaded.backend not in ("sim", "virtual"):
        _log.warning("This is the model in [sim]. Nothing is measured on %r.", loaded.backend)
    with one_thread():
        found = ChannelSurvey(loaded)
    call.show(found.to_dict(), channel_summary(found))
    if plot and look:
        plot_channel(found, plot, look)
        warn(look.warnings())


@command(*WITH_DEVICES)
def tune(
    call: Call,
    bench: options.BenchName,
    out: Annotated[Path, option("--out", "FILE", "The bench file to write.")],
    max_ber: Annotated[
        float | None, option("--max-ber", "X", "Send no code, and stay under this BER.")
    ] = None,
    fec_overhead: Annotated[
        float | None,
        option("--fec-overhead", "PERCENT", "For that limit. Default: 7 up to 3.8e-3, else 20."),
    ] = None,
    force: options.Force = False,
) -> None:
    """Find the scheme's highest rate, free of errors or under a BER, and write that bench."""
    from testbed.jobs.tune.job import tune

    loaded = call.bench(bench)
    with progress_bar("Tuning"):
        tuning = tune(
            loaded,
            seed=call.seed,
            via=call.via,
            out=out,
            force=force,
            max_ber=max_ber,
            fec_overhead_percent=fec_overhead,
        )
    warn(tuning.warnings)
    chosen = {key: value for key, value in tuning.settings.items() if value is not None}
    table = "\n".join(
        f"  {key:<26} {'a list, in the file' if isinstance(value, list) else value}"
        for key, value in chosen.items()
    )
    call.show(tuning.to_dict() | {"file": str(out)}, f"{tuning}\n\n{table}\n\nWrote {out}.")


@command(*WITH_DEVICES)
def loading(
    call: Call,
    bench: options.BenchName,
    out: Annotated[Path | None, option("--out", "FILE", "Write the bench with its table.")] = None,
    mean_bits: Annotated[
        float | None, option("--mean-bits", "X", "For each symbol. Default: as modulation.")
    ] = None,
    force: options.Force = False,
) -> None:
    """Share OFDM's bits and power out among its subcarriers, by their measured SNR."""
    from testbed.cli.summaries import loading_summary
    from testbed.jobs.loading import measure_loading

    given = call.bench(bench)
    with progress_bar("Measuring"):
        found = measure_loading(
            given, mean_bits=mean_bits, seed=call.seed, via=call.via, out=out, force=force
        )
    warn(dict.fromkeys(found.plain.warnings + found.loaded.warnings))
    summary = loading_summary(found.plain, found.loaded, found.bench.frame)
    kept = f"Wrote {out}." if out else "Add --out FILE to keep it."
    call.show(found.to_dict() | {"file": out and str(out)}, f"{summary}\n\n{kept}")


@command(*WITH_DEVICES)
def doctor(
    call: Call,
    bench: options.BenchName = "sim",
    block_beam: Annotated[
        bool,
        typer.Option("--block-beam", help="Have the beam blocked, and measure electrical leakage."),
    ] = False,
) -> None:
    """Name what is wrong with the bench, what each fault costs, and what to do."""
    from testbed.jobs.doctor.job import doctor

    loaded = call.bench(bench)
    checkup = doctor(loaded, seed=call.seed, via=call.via, block_beam=block_beam)
    call.show(checkup.to_dict(), _checkup_summary(checkup, block_beam))


def _checkup_summary(checkup: "Checkup", block_beam: bool) -> str:
    from testbed.report.checkup import checkup_paragraphs

    return "\n\n".join(
        "\n".join([paragraph(opening), *(paragraph(text, "   ") for text in details)])
        for opening, *details in checkup_paragraphs(checkup, block_beam)
    )
