"""The paper's figures, measured: each is one cut through a sweep and its replays."""

from collections.abc import Iterator, Sequence

from testbed.report.run_report.axis import ADDED_NOISE, Axis, code_of
from testbed.report.run_report.curves import draw_curves
from testbed.report.run_report.layout import MOST_CURVES, MOST_PANELS, grouped
from testbed.report.run_report.overview import curves_of
from testbed.report.run_report.pictures import Picture, save
from testbed.report.run_report.pooling import total
from testbed.report.run_report.quantities import BER, LOSS, NMSE, SNR, Quantity, quantity_for
from testbed.report.run_report.table import Row, Table, settings_of

_PILOT_SNRS_DB = (10, 20)  # The paper's.
_NOISES = ADDED_NOISE, "sim.snr_db"
_CHANNELS = {
    "none": "The bench's own channel",
    "paper": "The paper's channel, emulated",
    "moving": "Emulated multipath",
}
_SER, _INPUT_SNR = quantity_for("ser"), quantity_for("input_snr_db")


def paper_views(table: Table) -> list[Picture]:
    """Those that the varied keys allow, for a run with a reference or with added noise."""
    axes = {axis.key: axis for axis in table.axes}
    if ADDED_NOISE not in axes and NMSE not in table.quantities():
        return []
    noise = next((axes[key] for key in _NOISES if key in axes), None)
    estimators = [axes[key] for key in ("receiver.estimator",) if key in axes]
    pictures: list[Picture] = []
    if noise:
        rows = _cut(table, table.rows, [noise, *estimators])
        for quantity, name in ((NMSE, "nmse"), (_SER, "ser")):
            pictures += _view(table, rows, quantity, noise, estimators, name, _INPUT_SNR)
    if pilots := axes.get("frame.n_pilots"):
        for name, some in _at_the_papers_snrs(table.rows, noise).items():
            rows = _cut(table, some, [pilots, *estimators])
            pictures += _view(table, rows, NMSE, pilots, estimators, f"pilots{name}")
    if noise and (schemes := axes.get("frame.scheme")):
        # Not against the input SNR, to which a moving channel is noise.
        levels = Axis(noise.key, [code for code in noise.codes if code != "null"])
        known = [row for row in table.rows if row.codes[noise.key] != "null"]
        channels = [axis for axis in table.axes if axis.key.startswith("emulator.")]
        for number, some in enumerate(grouped(known, channels)[:MOST_PANELS], 1):
            rows = _cut(table, some, [levels, schemes])
            for quantity in (BER, SNR):
                name = f"schemes-{quantity.key}-{number}"
                pictures += _view(table, rows, quantity, levels, [schemes], name)
    return pictures


def _at_the_papers_snrs(rows: list[Row], noise: Axis | None) -> dict[str, list[Row]]:
    if noise is None or not noise.is_ordered:
        return {"": rows}
    levels = [code for code in noise.codes if code != "null"]
    nearest = [min(levels, key=lambda code: abs(float(code) - db)) for db in _PILOT_SNRS_DB]
    return {
        f"-{number}": [row for row in rows if row.codes[noise.key] == code]
        for number, code in enumerate(dict.fromkeys(nearest), 1)
    }


def _cut(table: Table, rows: Sequence[Row], free: Sequence[Axis]) -> list[Row]:
    """The fullest set of rows that differ only in these keys, and nearest to the bench's own."""
    held = _held(table, free)
    own = settings_of(next(iter(table.runs.values())))

    def merit(cut: list[Row]) -> tuple[int, int]:
        return len(cut), sum(cut[0].codes[a.key] == code_of(own.get(a.key)) for a in held)

    return max(grouped(rows, held), key=merit)


def _held(table: Table, free: Sequence[Axis]) -> list[Axis]:
    return [axis for axis in table.axes if axis.key not in {each.key for each in free}]


def _view(
    table: Table,
    rows: list[Row],
    quantity: Quantity,
    along: Axis,
    families: list[Axis],
    name: str,
    measured_x: Quantity | None = None,
) -> Iterator[Picture]:
    if len(grouped(rows, [along])) < 2 or not any(row.get(quantity) for row in rows):
        return
    rows = sorted(rows, key=lambda row: along.ranks[row.codes[along.key]])
    x, cut = measured_x or along, grouped(rows, families)[:MOST_CURVES]
    held = _held(table, [along, *families])
    own = table.runs[rows[0].run].bench.emulator.channel
    title = [_CHANNELS[rows[0].points[0].settings.get("emulator.channel", own)]]
    title += [f"SNR {a.text(rows[0].codes[a.key])}" for a in held if a.key in _NOISES]
    figure = draw_curves(
        quantity, curves_of(table, families, cut, quantity, x), x, ", ".join(title)
    )
    notes = [f"{rows[0].name(held)}." if held else "", quantity.note]
    if quantity is _SER:
        notes.append("A point without errors is left out.")
    if lost := sum(total(row.samples, LOSS.key) for row in rows):
        notes.append(f"It covers the frames found: {lost:,} were lost.")
    yield save(figure, f"paper-{name}", f"{quantity.name} against {x.name}", " ".join(notes))
