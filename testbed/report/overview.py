"""The figures that compare points, and the paper's figures as cuts through a measured sweep."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from testbed.bench.plugins import SCHEME
from testbed.link.metrics import Interval, error_rate
from testbed.report.chart import Chart, Sheet
from testbed.report.layout import (
    MOST_CURVES,
    MOST_PANELS,
    Facet,
    PlotLayout,
    choose_layout,
    grouped,
    mean_range,
)
from testbed.report.names import ADDED_NOISE, scheme_name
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
    total,
)
from testbed.report.style import ESTIMATOR_STYLES, Style, curve_style, has_own_colours
from testbed.report.sweep_axis import RUN, SweepAxis, code_of
from testbed.report.sweep_plots import Series, draw_curves, draw_map, span_of
from testbed.report.table import DISTANCE, RATE, VPP, ResultRow, ResultTable, settings_of

_MOST_FRAMES = 2000  # Drawn one by one: about two for each dot across a printed column.
_FLOOR_STYLE: Style = {"color": "black", "linestyle": ":", "marker": "_"}

_PILOT_SNRS_DB = (10, 20)  # The paper's.
_NOISES = ADDED_NOISE, "sim.snr_db"
_CHANNELS = {
    "none": "",
    "paper": "emulated doubly selective channel",
    "moving": "emulated time-varying multipath",
}


def overview(table: ResultTable, layout: PlotLayout | None) -> tuple[list[Chart], list[Chart]]:
    """The leading figures, and the further ones."""
    if layout is None:
        return [chart for row in table.ranked for chart in _single(row)], []
    leading: list[Chart] = []
    further = list(_each_led(table, layout))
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
            if leads or panel is layout.home:
                shared = values if leads or quantity is NMSE else None
                name = quantity.key + (f"-{number}" if len(layout.panels) > 1 else "")
                chart = facet_chart(table, layout, panel, quantity, shared)
                (leading if leads else further).append(replace(chart, name=name))
    return leading, further


def against_the_usual(table: ResultTable) -> Iterator[Chart]:
    """BER against each of the rate, the drive voltage and the distance that varies."""
    axes, numbers = table.axes, table.numbers() if table.ranked else []

    def moved(key: str, by: Sequence[SweepAxis]) -> list[str]:
        quantity = table.quantity(key)
        return [key] * (key in numbers and any(mean_range(table, a, quantity) > 1e-9 for a in by))

    rates = [axis for axis in axes if axis.key not in (SCHEME, RUN)] * table.is_over_rate
    distances = [axis.key for axis in axes if "distance" in axis.key.lower() and axis.is_numeric]
    distances += [
        q.key for q in table.readings if "distance" in q.key.lower() and moved(q.key, axes)
    ]
    candidates = {
        "rate": moved(RATE, rates),
        "vpp": [a.key for a in axes if a.key == "drive.swing_vpp"] or moved(VPP, axes),
        "distance": distances or moved(DISTANCE, axes),
    }
    for name, keys in candidates.items():
        if keys and numbers and (layout := choose_layout(table, keys[0], "curves")):
            chart = facet_chart(table, layout, layout.home, BER)
            title = f"BER against {(layout.measured_x or layout.along).name.lower()}"
            note = f"The best point's panel, of {layout.n_panels}." * (layout.n_panels > 1)
            yield replace(chart, name=f"ber_vs_{name}", title=title, caption=note)


def facet_chart(
    table: ResultTable,
    layout: PlotLayout,
    panel: Facet,
    quantity: Quantity,
    values: Sequence[Interval] | None = None,
) -> Chart:
    """``values`` are those that its scale must hold, in place of its own."""
    values = values or [value for row in panel.rows if (value := row.get(quantity))]
    # Frames that were all lost have no place on a measured x, so the varied key serves.
    x = layout.along if quantity is LOSS else layout.measured_x or layout.along
    if x is quantity and quantity in table.readings:
        x = layout.along

    def draw(sheet: Sheet) -> None:
        if layout.up:  # A map has no bars to make room for.
            span = span_of(quantity, [Interval(i.value) if i.value else i for i in values])
            sheet.heading = _heading(table, panel.rows, [panel.title])
            draw_map(sheet, quantity, panel, layout.along, layout.up, span, table.best)
            return
        curves = _series_of(table, layout.families, layout.curves(panel.rows), quantity, x)
        sheet.heading = _heading(table, panel.rows, [panel.title], curves)
        if not curves[0].label:
            curves[0], sheet.heading = replace(curves[0], label=sheet.heading), ""
        draw_curves(sheet, quantity, curves, x, span_of(quantity, values))

    title = ": ".join(filter(None, [quantity.name, panel.title]))
    return Chart(quantity.key, title, draw, quantity.note)


def _heading(
    table: ResultTable,
    rows: Sequence[ResultRow],
    parts: Sequence[str],
    curves: Sequence[Series] = (),
) -> str:
    """The link or the scheme that all rows share, unless it is named already, and these parts."""
    names = ({row.link for row in rows}, {scheme_name(row.frame.scheme) for row in rows})
    shared = next((each.pop() for each in names if len(each) == 1 and not table.played), "")
    is_named = any(shared in text for text in (*parts, *(curve.label for curve in curves)))
    return ", ".join(filter(None, [shared * (not is_named), *parts]))


def _series_of(
    table: ResultTable,
    families: list[SweepAxis],
    cut: list[list[ResultRow]],
    quantity: Quantity,
    x: SweepAxis | Quantity,
) -> list[Series]:
    """One for each list of rows. The NMSE also gets the floor that lies highest."""
    if isinstance(x, Quantity) and x.key == RATE:  # Modulations and codes come in any order.
        cut = [sorted(rows, key=lambda row: row.bit_rate) for rows in cut]
    names = [rows[0].name(families) for rows in cut]
    curves = [
        Series(
            label=name + f" ({names[:n].count(name) + 1})" * (names.count(name) > 1),
            style=style,
            places=_places(rows, x),
            values=[row.get(quantity) for row in rows],
            losses=[row.get(LOSS) for row in rows] if quantity is BER else (),
        )
        for n, (rows, name, style) in enumerate(
            zip(cut, names, _styles(table, families, cut), strict=True)
        )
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
    if all(codes in known for codes in every) and has_own_colours():
        return [
            curve_style(0) | {key: known[codes][key] for key in ("color", "marker")}
            for codes in here
        ]
    order = every if len(every) <= MOST_CURVES else here
    return [curve_style(order.index(codes)) for codes in here]


def _each_led(table: ResultTable, layout: PlotLayout) -> Iterator[Chart]:
    """Along the curve through the best point that has several LEDs."""
    ranked = filter(None, [table.best, *table.ranked])
    best = next((row for row in ranked if len(ber_of_each_led(row.samples)) > 1), None)
    if best is None:
        return
    fixed = layout.fixed
    rows = [row for row in table.rows if row.on(fixed) == best.on(fixed)]
    rows.sort(key=layout.along.rank_of)
    rates, x = [ber_of_each_led(row.samples) for row in rows], layout.measured_x or layout.along

    def draw(sheet: Sheet) -> None:
        curves = [
            Series(
                label=f"LED {led + 1}",
                style=curve_style(led),
                places=_places(rows, x),
                values=[each[led] if led < len(each) else None for each in rates],
            )
            for led in range(max(map(len, rates)))
        ]
        sheet.heading = _heading(table, rows, [best.name(fixed)])
        draw_curves(sheet, BER, curves, x)

    note = "Before decoding. " * any(is_coded(row.samples) for row in rows)
    yield Chart("ber_per_led", "BER for each LED", draw, f"{note}Without intervals.")


def _single(row: ResultRow) -> Iterator[Chart]:
    """With nothing varied, the LEDs and the frames are what can be compared."""

    def dots(
        quantity: Quantity, axis: SweepAxis, values: Sequence[Interval | None]
    ) -> Callable[[Sheet], None]:
        def draw(sheet: Sheet) -> None:
            style, places = curve_style(0) | {"linestyle": ""}, [*axis.places.values()]
            curve = Series(label=row.link, style=style, places=places, values=values)
            draw_curves(sheet, quantity, [curve], axis)

        return draw

    leds = ber_of_each_led(row.samples)
    leds = leds if len(leds) > 1 else []
    names = SweepAxis("LED", map(code_of, ["All", *range(1, len(leds) + 1)]))
    note = "Each LED's is before decoding." * bool(leds and is_coded(row.samples))
    yield Chart(
        BER.key, "BER, in all and for each LED", dots(BER, names, [row.get(BER), *leds]), note
    )

    sample = next((each for each in row.samples if len(each.frames.get("number", ()))), None)
    if sample is None:
        return
    frames = {key: column[:_MOST_FRAMES] for key, column in sample.frames.items()}
    bits = sample.result["bits"] // sample.result["frames_found"]
    axis = SweepAxis("Frame", map(code_of, frames["number"].tolist()))
    columns = {
        BER: [error_rate(count, bits) for count in frames["bit_errors"][:, None]],
        SNR: [Interval(snr_db) for snr_db in frames["snr_db"].tolist()],
    }
    note = "Of the first repeat. " * (len(row.samples) > 1)
    note += f"The first {_MOST_FRAMES:,}." * (sample.result["frames_found"] > _MOST_FRAMES)
    for quantity, values in columns.items():
        title = f"{quantity.name}, frame by frame"
        yield Chart(f"{quantity.key}_per_frame", title, dots(quantity, axis, values), note)


def paper_views(table: ResultTable) -> list[Chart]:
    """Those that the varied keys allow, for a run with a reference or with added noise."""
    axes = {axis.key: axis for axis in table.axes}
    if ADDED_NOISE not in axes and NMSE not in table.quantities():
        return []
    noise = next((axes[key] for key in _NOISES if key in axes), None)
    estimators = [axes[key] for key in ("receiver.estimator",) if key in axes]
    charts: list[Chart] = []
    if noise:
        rows = _slice_along(table, table.rows, [noise, *estimators])
        for quantity, name in ((NMSE, "nmse"), (table.quantity("ser"), "ser")):
            x = table.quantity("input_snr_db")
            charts += _paper_figure(table, rows, quantity, noise, estimators, name, x)
    if pilots := axes.get("frame.n_pilots"):
        for name, some in _at_the_papers_snrs(table.rows, noise).items():
            rows = _slice_along(table, some, [pilots, *estimators])
            charts += _paper_figure(table, rows, NMSE, pilots, estimators, f"pilots{name}")
    if noise and (schemes := axes.get(SCHEME)):
        # Not against the input SNR, to which a moving channel is noise.
        levels = SweepAxis(noise.key, [code for code in noise.codes if code != "null"])
        known = [row for row in table.rows if row.codes[noise.key] != "null"]
        channels = [axis for axis in table.axes if axis.key.startswith("emulator.")]
        for number, some in enumerate(grouped(known, channels)[:MOST_PANELS], 1):
            rows = _slice_along(table, some, [levels, schemes])
            for quantity in (BER, SNR):
                name = f"schemes-{quantity.key}-{number}"
                charts += _paper_figure(table, rows, quantity, levels, [schemes], name)
    return charts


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
) -> Iterator[Chart]:
    if len(grouped(rows, [along])) < 2 or not any(row.get(quantity) for row in rows):
        return
    rows = sorted(rows, key=along.rank_of)
    x, cut = measured_x or along, grouped(rows, families)[:MOST_CURVES]
    held = _fixed_axes(table, [along, *families])
    own = table.runs[rows[0].run].bench.emulator.channel
    title = [_CHANNELS[rows[0].points[0].settings.get("emulator.channel", own)]]
    title += [f"SNR {a.text(rows[0].codes[a.key])}" for a in held if a.key in _NOISES]

    def draw(sheet: Sheet) -> None:
        curves = _series_of(table, families, cut, quantity, x)
        sheet.heading = _heading(table, rows, title, curves)
        sheet.heading = sheet.heading[:1].upper() + sheet.heading[1:]
        draw_curves(sheet, quantity, curves, x)

    notes = [f"{rows[0].name(held)}." if held else "", quantity.note]
    if lost := sum(total(row.samples, LOSS.key) for row in rows):
        notes.append(f"It covers the frames found: {lost:,} were lost.")
    yield Chart(f"paper-{name}", f"{quantity.name} against {x.name}", draw, " ".join(notes))
