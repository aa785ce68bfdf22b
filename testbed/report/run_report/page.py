"""The HTML page. The template escapes all text."""

from importlib.resources import files
from typing import Any

import jinja2

from testbed.report.run_report import findings, set_up, words
from testbed.report.run_report.axis import REPLAY
from testbed.report.run_report.layout import Layout
from testbed.report.run_report.own_files import BLANK_SEAL, FIGURES
from testbed.report.run_report.pooling import total
from testbed.report.run_report.quantities import BER, LOSS
from testbed.report.run_report.table import Row, Table
from testbed.store.snapshot import versions


def render(table: Table, layout: Layout | None, **parts: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"listed": words.listed, "counted": words.counted}
    template = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
    quantities = [q for q in table.quantities() if q not in (BER, LOSS)]
    axes = [axis for axis in table.axes if axis.key != REPLAY]
    counts = ["Repeats", "Frames found", "Frames lost", "Bit errors", "Bits"]
    replayed = any(len(run.replays) > 1 for run in table.runs.values())
    page = environment.from_string(template).render(
        seal=BLANK_SEAL,
        folder=FIGURES,
        version=versions()["vlc-testbed"],
        table=table,
        layout=layout,
        figures_of=findings.figures,
        crossings=findings.crossings(table, layout),
        set_ups=[set_up.set_up_of(name, run) for name, run in table.runs.items()],
        differences=set_up.differences(table),
        columns=[axis.label for axis in axes]
        + ["Replay"] * replayed
        + ["BER", "95% interval", *counts]
        + [quantity.label for quantity in quantities],
        lines=[
            (
                findings.passes(row),
                [axis.tick(row.codes[axis.key]) for axis in axes]
                + [str(row.points[0].replay or "")] * replayed
                + _counts(row)
                + [quantity.text(row.get(quantity)) for quantity in quantities],
            )
            for row in table.rows
        ],
        **parts,
    )
    return words.printable(page)


def _counts(row: Row) -> list[str]:
    ber, interval = row.get(BER), ""
    if ber and ber.value and ber.low is not None and ber.high is not None:
        interval = f"{words.rate_text(ber.low)} to {words.rate_text(ber.high)}"
    repeats = f"{len(row.samples)}" + f" of {len(row.points)}" * (
        len(row.samples) < len(row.points)
    )
    keys = ("frames_found", "frames_lost", "bit_errors", "bits")
    counts = [f"{total(row.samples, key):,}" if row.samples else "" for key in keys]
    return [BER.text(ber) or ("no frame" if row.samples else "failed"), interval, repeats, *counts]
