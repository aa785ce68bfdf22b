"""``paper``: the paper's panels, or single points."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from drivers.base.errors import InputError
from testbed.cli import options
from testbed.cli.console import DRAWING, Call, command, progress_bar
from testbed.cli.options import option
from testbed.jobs.events import warn

if TYPE_CHECKING:
    from testbed.jobs.paper.job import Comparison, Row
    from testbed.link.metrics import Interval


_DEFAULT_FOLDER = Path("paper-figures")


@command(*DRAWING, "as_json")
def paper(
    call: Call,
    panels: Annotated[
        list[str] | None, option("--panel", "P", "1a, 1b ... 4b. May repeat. Default: all.")
    ] = None,
    out: Annotated[
        Path | None, option("--out", "DIR", f"The folder to write. For panels: {_DEFAULT_FOLDER}.")
    ] = None,
    setup: Annotated[str | None, option("--setup", "A|B", "A point's parameter set.")] = None,
    snrs_db: Annotated[
        list[float] | None, option("--snr-db", "X", "Run this point, not panels. May repeat.")
    ] = None,
    estimators: Annotated[
        list[str] | None,
        option(
            "--estimator",
            "E",
            "Score this channel estimator, by name or as module:name. May repeat. Default: all.",
        ),
    ] = None,
    crosstalk: Annotated[float, option("--crosstalk", "C", "The cross links' gain.")] = 0.3,
    modulation: Annotated[str | None, option("--modulation", "M", "Default: bpsk.")] = None,
    pilots: Annotated[int | None, option("--pilots", "K2", "Pilot columns.")] = None,
    fractional: Annotated[bool, typer.Option("--fractional", help="Doppler off the grid.")] = False,
    doppler_points: Annotated[
        int | None, option("--doppler-points", "G", "Default: the span, or 32 if fractional.")
    ] = None,
    max_iterations: Annotated[int, option("--max-iterations", "N", "Of each EM loop.")] = 50,
    tx_window: Annotated[str | None, option("--tx-window", "W", "As frame.tx_window.")] = None,
    rx_window: Annotated[str | None, option("--rx-window", "W", "As frame.rx_window.")] = None,
    bias_db: Annotated[
        float | None, option("--bias-db", "X", "Clip at this DC bias ratio. The paper's is 7.")
    ] = None,
    trials: Annotated[int, option("--trials", "N", "Frames for each point.")] = 30,
    workers: options.Workers = None,
    seed: Annotated[int, option("--seed", "N", "Chooses channels, data and noise.")] = 0,
) -> None:
    """Reproduce the paper's figures, or measure single points."""
    from drivers.files.atomic import make_folder
    from drivers.files.csv.table import write_csv
    from testbed.jobs.paper.job import measure

    given = {
        "setup": setup and setup.upper(),
        "crosstalk": crosstalk,
        "modulation": modulation,
        "n_pilots": pilots,
        "fractional": fractional,
        "doppler_points": doppler_points,
        "max_iterations": max_iterations,
        "tx_window": _window(tx_window),
        "rx_window": _window(rx_window),
        "bias_db": bias_db,
    }
    settings = {key: value for key, value in given.items() if value is not None}
    comparisons = _comparisons(panels, snrs_db, settings, estimators or [])
    look = call.look_if(not snrs_db, "Give --panel in place of --snr-db.")
    folder = out or (None if snrs_db else _DEFAULT_FOLDER)
    if folder:
        make_folder(folder)
    with progress_bar("Trials"):
        measured = measure(
            [comparison for group in comparisons.values() for comparison in group],
            trials=trials,
            seed=seed,
            workers=workers,
        )
    rows = {
        name: [row for comparison in group for row in measured[comparison]]
        for name, group in comparisons.items()
    }
    listed = [{"panel": name} | row.to_dict() for name in rows for row in rows[name]]
    files: list[Path] = []
    for name in rows:
        if folder and name and look:
            from testbed.report.paper_figures import save_panel

            files += save_panel(name, rows[name], folder, look)
        elif folder:
            files.append(folder / "points.csv")
            write_csv(files[-1], [row.to_dict() for row in rows[name]])
    warn(look.warnings() if look else ())
    summary = _points_summary(rows[None]) if snrs_db else _panels_summary(files)
    call.show({"rows": listed, "files": [str(file) for file in files]}, summary)


def _window(text: str | None) -> object:
    """A name, or a list of weights as TOML."""
    from testbed.bench.load import parse_assignment

    return text and parse_assignment(f"window={text}")[1]


def _comparisons(
    panels: list[str] | None,
    snrs_db: list[float] | None,
    settings: dict[str, Any],
    estimators: list[str],
) -> dict[str | None, list["Comparison"]]:
    """By panel; single points stand under ``None``."""
    from testbed.jobs.paper.job import estimators_to_run, panel_comparisons
    from testbed.jobs.paper.setups import PANELS, OperatingPoint

    if snrs_db and panels:
        raise InputError("A panel has its own SNRs. Give either --panel or --snr-db.")
    if snrs_db:
        names = estimators_to_run(estimators)
        return {
            None: [(OperatingPoint.parse(settings | {"snr_db": snr}), names) for snr in snrs_db]
        }
    if "setup" in settings:
        raise InputError("--setup is for a single point. Add --snr-db, or leave it out for panels.")
    return {
        name: panel_comparisons(name, settings, estimators)
        for name in map(str.lower, panels or PANELS)
    }


def _panels_summary(files: Sequence[Path]) -> str:
    names = ", ".join(dict.fromkeys(file.stem for file in files))
    return f"Wrote {names} to {files[0].parent}, each as PNG, PDF and CSV."


def _points_summary(rows: Sequence["Row"]) -> str:
    width = max(len("Estimator"), *(len(row.estimator) for row in rows)) + 2
    tables = []
    for point, members in groupby(rows, lambda row: row.point):
        lines = [
            f"Set {point.setup}, {point.frame.modulation}, SNR {point.snr_db:g} dB, crosstalk "
            f"{point.crosstalk:g}: {rows[0].trials} frame(s), 95% confidence",
            f"{'Estimator':{width}}{'NMSE of gains, dB':26}{'NMSE of matrix, dB':26}SER",
        ]
        lines += [
            f"{row.estimator:{width}}{_db(row.nmse_gains_db):26}{_db(row.nmse_matrix_db):26}"
            f"{_rate(row.ser)}"
            for row in members
        ]
        tables.append("\n".join(lines))
    return "\n\n".join(tables)


def _db(interval: "Interval | None") -> str:
    if interval is None:
        return "-"
    ends = "" if interval.high is None else f" ({interval.low:.1f} to {interval.high:.1f})"
    return f"{interval.value:5.1f}{ends}"


def _rate(interval: "Interval | None") -> str:
    if interval is None:
        return "-"
    if not interval.value:
        return f"no errors, below {interval.high:.1e}"
    ends = "" if interval.high is None else f" ({interval.low:.1e} to {interval.high:.1e})"
    return f"{interval.value:.2e}{ends}"
