"""The figures that compare points, and the paper's figures as cuts through a measured sweep."""

import math
from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from testbed.link.metrics import Interval, error_rate
from testbed.report.layout import MOST_CURVES, MOST_PANELS, Facet, PlotLayout, grouped
from testbed.report.plots import Series, draw_curves, draw_map, span_of
from testbed.report.quantities import (
    BER,
    FLOOR,
    FLOOR_SHOWN_DB,
    LOSS,
    NMSE,
    SNR,
    Quantity,
    ber_of_each_led,
    is_coded,
    quantity_for,
    total,
)
from testbed.report.style import CURVE_STYLES, ESTIMATOR_STYLES, Picture, Style, save
from testbed.report.table import (
    ADDED_NOISE,
    ResultRow,
    ResultTable,
    SweepAxis,
    code_of,
    settings_of,
)

_LED_TITLE = "BER for each LED"
_MOST_FRAMES = 2000  # Drawn one by one: about two for each dot across a printed column.
_FLOOR_STYLE: Style = {"color": "black", "linestyle": ":", "marker": "_"}

_PILOT_SNRS_DB = (10, 20)  # The paper's.
_NOISES = ADDED_NOISE, "sim.snr_db"
_CHANNELS = {
    "none": "The bench's own channel",
    "paper": "The paper's channel, emulated",
    "moving": "Emulated multipath",
}
_SER, _INPUT_SNR = quantity_for("ser"), quantity_for("input_snr_db")


def overview(table: ResultTable, layout: PlotLayout | None) -> tuple[list[Picture], list[Picture]]:
    """The leading figures, and the further ones."""
    if layout is None:
        return [picture for row in table.ranked for picture in _single(row)], []
    leading: list[Picture] = []
    further = list(_each_led(table, layout))
    best = next(iter(table.ranked), None)
    home = next((panel for panel in layout.panels if best in panel.rows), layout.panels[0])
    for quantity in dict.fromkeys([BER] * (not table.played) + table.quantities()):
        values = [value for row in table.rows if (value := row.get(quantity))]
        if quantity is LOSS and not layout.up and not layout.measured_x:
            continue  # It is the strip below the BER.
        if quantity is FLOOR and not layout.up:
            continue  # It is a line below the NMSE.
        if quantity is NMSE and not layout.up:
            values += [floor for floor in _near_floors(table.rows) if floor]
        if quantity.unit == "%" and not any(value.value for value in values):
            continue  # The table shows the zeros.
        leads = quantity.leads or (quantity is LOSS and layout.up is not None)
        for number, panel in enumerate(layout.panels, 1):
            if leads or panel is home:
                is_shared = leads or quantity is NMSE
                own = values if is_shared else [v for row in panel.rows if (v := row.get(quantity))]
                if layout.up:  # A map has no bars to make room for.
                    own = [Interval(value.value) if value.value else value for value in own]
                name = quantity.key + (f"-{number}" if len(layout.panels) > 1 else "")
                picture = _picture(table, layout, panel, quantity, span_of(quantity, own), name)
                (leading if leads else further).append(picture)
    return leading, further


def _picture(
    table: ResultTable,
    layout: PlotLayout,
    panel: Facet,
    quantity: Quantity,
    span: tuple[float, float],
    name: str,
) -> Picture:
    title = ": ".join(filter(None, [quantity.name, panel.title]))
    return save(draw_facet(table, layout, panel, quantity, span), name, title, quantity.note)


def draw_facet(
    table: ResultTable,
    layout: PlotLayout,
    panel: Facet,
    quantity: Quantity,
    span: tuple[float, float],
) -> Figure:
    # Frames that were all lost have no place on a measured x, so the varied key serves.
    x = layout.along if quantity is LOSS else layout.measured_x or layout.along
    if x is quantity and quantity in table.readings:
        x = layout.along
    if layout.up:
        best = next(iter(table.ranked), None)
        return draw_map(quantity, panel, layout.along, layout.up, span, best)
    curves = curves_of(table, layout.families, layout.curves(panel.rows), quantity, x)
    return draw_curves(quantity, curves, x, panel.title, span)


def curves_of(
    table: ResultTable,
    families: list[SweepAxis],
    cut: list[list[ResultRow]],
    quantity: Quantity,
    x: SweepAxis | Quantity,
) -> list[Series]:
    """One for each list of rows. The NMSE also gets the floor that lies highest."""
    curves = [
        Series(
            label=rows[0].name(families),
            style=style,
            places=_places(rows, x),
            values=[row.get(quantity) for row in rows],
            losses=[row.get(LOSS) for row in rows] if quantity is BER else (),
        )
        for rows, style in zip(cut, _styles(table, families, cut), strict=True)
    ]
    if quantity is NMSE:
        floors = [_near_floors(rows) for rows in cut]
        heights = [sum(10 ** (floor.value / 10) for floor in each if floor) for each in floors]
        if any(heights):
            rank = heights.index(max(heights))
            places = _places(cut[rank], x)
            curves.append(
                Series(label=FLOOR.name, style=_FLOOR_STYLE, places=places, values=floors[rank])
            )
    return curves


def _near_floors(rows: Sequence[ResultRow]) -> list[Interval | None]:
    """One far below would only squash the curves."""
    lowest = min((nmse.value for row in rows if (nmse := row.get(NMSE))), default=0)
    floors = (row.get(FLOOR) for row in rows)
    return [floor if floor and floor.value > lowest - FLOOR_SHOWN_DB else None for floor in floors]


def _places(rows: Sequence[ResultRow], x: SweepAxis | Quantity) -> list[float]:
    if isinstance(x, SweepAxis):
        return [x.places[row.codes[x.key]] for row in rows]
    return [(row.get(x) or Interval(math.nan)).value * x.scale for row in rows]


def _styles(
    table: ResultTable, families: list[SweepAxis], curves: list[list[ResultRow]]
) -> list[Style]:
    """A curve looks the same in every panel, and an estimator as in the paper's figures."""
    every = [rows[0].on(families) for rows in grouped(table.rows, families)]
    here = [rows[0].on(families) for rows in curves]
    known: dict[tuple[str, ...], Style] = {(code_of(n),): s for n, s in ESTIMATOR_STYLES.items()}
    if all(codes in known for codes in every):
        return [{key: known[codes][key] for key in ("color", "marker")} for codes in here]
    order = every if len(every) <= MOST_CURVES else here
    return [_style(order.index(codes)) for codes in here]


def _style(rank: int) -> Style:
    colour, marker = CURVE_STYLES[rank % MOST_CURVES]
    return {"color": colour, "marker": marker}


def _each_led(table: ResultTable, layout: PlotLayout) -> Iterator[Picture]:
    """Along the curve through the best point that has several LEDs."""
    best = next((row for row in table.ranked if len(ber_of_each_led(row.samples)) > 1), None)
    if best is None:
        return
    fixed = layout.fixed
    rows = [row for row in table.rows if row.on(fixed) == best.on(fixed)]
    rows.sort(key=layout.along.rank_of)
    rates, x = [ber_of_each_led(row.samples) for row in rows], layout.measured_x or layout.along
    curves = [
        Series(
            label=f"LED {led + 1}",
            style=_style(led),
            places=_places(rows, x),
            values=[each[led] if led < len(each) else None for each in rates],
        )
        for led in range(max(map(len, rates)))
    ]
    figure = draw_curves(BER, curves, x, best.name(fixed))
    note = "Before decoding. " * any(is_coded(row.samples) for row in rows)
    yield save(figure, "ber_per_led", _LED_TITLE, f"{note}Without intervals.")


def _single(row: ResultRow) -> Iterator[Picture]:
    """With nothing varied, the LEDs and the frames are what can be compared."""
    leds = ber_of_each_led(row.samples)
    leds = leds if len(leds) > 1 else []
    names = SweepAxis("LED", map(code_of, ["all", *range(1, len(leds) + 1)]))
    curve = Series(
        label="", style=_style(0), places=range(len(leds) + 1), values=[row.get(BER), *leds]
    )
    note = "Each LED's is before decoding." * bool(leds and is_coded(row.samples))
    yield save(draw_curves(BER, [curve], names), BER.key, "BER, in all and for each LED", note)

    sample = next((each for each in row.samples if len(each.frames.get("number", ()))), None)
    if sample is None:
        return
    frames = {key: column[:_MOST_FRAMES] for key, column in sample.frames.items()}
    bits = sample.result["bits"] // sample.result["frames_found"]
    numbers = frames["number"].tolist()
    axis = SweepAxis("Frame", map(code_of, numbers))
    columns = {
        BER: [error_rate(count, bits) for count in frames["bit_errors"][:, None]],
        SNR: [Interval(snr_db) for snr_db in frames["snr_db"].tolist()],
    }
    note = "Of the first repeat. " * (len(row.samples) > 1)
    note += f"The first {_MOST_FRAMES:,}." * (sample.result["frames_found"] > _MOST_FRAMES)
    for quantity, values in columns.items():
        curve = Series(label="", style=_style(0) | {"linestyle": ""}, places=numbers, values=values)
        figure = draw_curves(quantity, [curve], axis)
        yield save(figure, f"{quantity.key}_per_frame", f"{quantity.name}, frame by frame", note)


def paper_views(table: ResultTable) -> list[Picture]:
    """Those that the varied keys allow, for a run with a reference or with added noise."""
    axes = {axis.key: axis for axis in table.axes}
    if ADDED_NOISE not in axes and NMSE not in table.quantities():
        return []
    noise = next((axes[key] for key in _NOISES if key in axes), None)
    estimators = [axes[key] for key in ("receiver.estimator",) if key in axes]
    pictures: list[Picture] = []
    if noise:
        rows = _slice_along(table, table.rows, [noise, *estimators])
        for quantity, name in ((NMSE, "nmse"), (_SER, "ser")):
            pictures += _paper_figure(table, rows, quantity, noise, estimators, name, _INPUT_SNR)
    if pilots := axes.get("frame.n_pilots"):
        for name, some in _at_the_papers_snrs(table.rows, noise).items():
            rows = _slice_along(table, some, [pilots, *estimators])
            pictures += _paper_figure(table, rows, NMSE, pilots, estimators, f"pilots{name}")
    if noise and (schemes := axes.get("frame.scheme")):
        # Not against the input SNR, to which a moving channel is noise.
        levels = SweepAxis(noise.key, [code for code in noise.codes if code != "null"])
        known = [row for row in table.rows if row.codes[noise.key] != "null"]
        channels = [axis for axis in table.axes if axis.key.startswith("emulator.")]
        for number, some in enumerate(grouped(known, channels)[:MOST_PANELS], 1):
            rows = _slice_along(table, some, [levels, schemes])
            for quantity in (BER, SNR):
                name = f"schemes-{quantity.key}-{number}"
                pictures += _paper_figure(table, rows, quantity, levels, [schemes], name)
    return pictures


def _at_the_papers_snrs(
    rows: list[ResultRow], noise: SweepAxis | None
) -> dict[str, list[ResultRow]]:
    if noise is None or not noise.is_ordered:
        return {"": rows}
    levels = [code for code in noise.codes if code != "null"]
    nearest = [min(levels, key=lambda code: abs(float(code) - db)) for db in _PILOT_SNRS_DB]
    return {
        f"-{number}": [row for row in rows if row.codes[noise.key] == code]
        for number, code in enumerate(dict.fromkeys(nearest), 1)
    }


def _slice_along(
    table: ResultTable, rows: Sequence[ResultRow], free: Sequence[SweepAxis]
) -> list[ResultRow]:
    """The fullest set of rows that differ only in these keys, and nearest to the bench's own."""
    held = _fixed_axes(table, free)
    own = settings_of(next(iter(table.runs.values())))

    def score(cut: list[ResultRow]) -> tuple[int, int]:
        return len(cut), sum(cut[0].codes[a.key] == code_of(own.get(a.key)) for a in held)

    return max(grouped(rows, held), key=score)


def _fixed_axes(table: ResultTable, free: Sequence[SweepAxis]) -> list[SweepAxis]:
    return [axis for axis in table.axes if axis.key not in {each.key for each in free}]


def _paper_figure(
    table: ResultTable,
    rows: list[ResultRow],
    quantity: Quantity,
    along: SweepAxis,
    families: list[SweepAxis],
    name: str,
    measured_x: Quantity | None = None,
) -> Iterator[Picture]:
    if len(grouped(rows, [along])) < 2 or not any(row.get(quantity) for row in rows):
        return
    rows = sorted(rows, key=along.rank_of)
    x, cut = measured_x or along, grouped(rows, families)[:MOST_CURVES]
    held = _fixed_axes(table, [along, *families])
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
