"""The figures that compare points."""

import math
from collections.abc import Iterator, Sequence

from testbed.experiments.intervals import Interval, error_rate
from testbed.report.looks import CURVE_LOOKS, ESTIMATOR_LOOKS, Style
from testbed.report.run_report.axis import Axis, code_of
from testbed.report.run_report.curves import Curve, draw_curves, span_of
from testbed.report.run_report.layout import MOST_CURVES, Layout, Panel, grouped
from testbed.report.run_report.maps import draw_map
from testbed.report.run_report.pictures import Picture, save
from testbed.report.run_report.pooling import ber_of_each_led, is_coded
from testbed.report.run_report.quantities import (
    BER,
    FLOOR,
    FLOOR_SHOWN_DB,
    LOSS,
    NMSE,
    SNR,
    Quantity,
)
from testbed.report.run_report.table import Row, Table

_LED_TITLE = "BER for each LED"
_MOST_FRAMES = 2000
_FLOOR_LOOK: Style = {"color": "black", "linestyle": ":", "marker": "_"}


def overview(table: Table, layout: Layout | None) -> tuple[list[Picture], list[Picture]]:
    """The leading figures, and the further ones."""
    if layout is None:
        return [picture for row in table.ranked for picture in _single(row)], []
    leading: list[Picture] = []
    further = list(_each_led(table, layout))
    best = next(iter(table.ranked), None)
    home = next((panel for panel in layout.panels if best in panel.rows), layout.panels[0])
    for quantity in dict.fromkeys([BER, *table.quantities()]):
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
    table: Table,
    layout: Layout,
    panel: Panel,
    quantity: Quantity,
    span: tuple[float, float],
    name: str,
) -> Picture:
    # Frames that were all lost have no place on a measured x, so the varied key serves.
    x = layout.along if quantity is LOSS else layout.measured_x or layout.along
    if layout.up:
        best = next(iter(table.ranked), None)
        figure = draw_map(quantity, panel, layout.along, layout.up, span, best)
    else:
        curves = curves_of(table, layout.families, layout.curves(panel.rows), quantity, x)
        figure = draw_curves(quantity, curves, x, panel.title, span)
    title = ": ".join(filter(None, [quantity.name, panel.title]))
    return save(figure, name, title, quantity.note)


def curves_of(
    table: Table, families: list[Axis], cut: list[list[Row]], quantity: Quantity, x: Axis | Quantity
) -> list[Curve]:
    """One for each list of rows. The NMSE also gets the floor that lies highest."""
    curves = [
        Curve(
            label=rows[0].name(families),
            look=look,
            places=_places(rows, x),
            values=[row.get(quantity) for row in rows],
            losses=[row.get(LOSS) for row in rows] if quantity is BER else (),
        )
        for rows, look in zip(cut, _looks(table, families, cut), strict=True)
    ]
    if quantity is NMSE:
        floors = [_near_floors(rows) for rows in cut]
        heights = [sum(10 ** (floor.value / 10) for floor in each if floor) for each in floors]
        if any(heights):
            rank = heights.index(max(heights))
            places = _places(cut[rank], x)
            curves.append(
                Curve(label=FLOOR.name, look=_FLOOR_LOOK, places=places, values=floors[rank])
            )
    return curves


def _near_floors(rows: Sequence[Row]) -> list[Interval | None]:
    """One far below would only squash the curves."""
    lowest = min((nmse.value for row in rows if (nmse := row.get(NMSE))), default=0)
    floors = (row.get(FLOOR) for row in rows)
    return [floor if floor and floor.value > lowest - FLOOR_SHOWN_DB else None for floor in floors]


def _places(rows: Sequence[Row], x: Axis | Quantity) -> list[float]:
    if isinstance(x, Axis):
        return [x.places[row.codes[x.key]] for row in rows]
    return [(row.get(x) or Interval(math.nan)).value * x.scale for row in rows]


def _looks(table: Table, families: list[Axis], curves: list[list[Row]]) -> list[Style]:
    """A curve looks the same in every panel, and an estimator as in the paper's figures."""
    every = [rows[0].on(families) for rows in grouped(table.rows, families)]
    here = [rows[0].on(families) for rows in curves]
    known: dict[tuple[str, ...], Style] = {(code_of(n),): s for n, s in ESTIMATOR_LOOKS.items()}
    if all(codes in known for codes in every):
        return [{key: known[codes][key] for key in ("color", "marker")} for codes in here]
    order = every if len(every) <= MOST_CURVES else here
    return [_look(order.index(codes)) for codes in here]


def _look(rank: int) -> Style:
    colour, marker = CURVE_LOOKS[rank % MOST_CURVES]
    return {"color": colour, "marker": marker}


def _each_led(table: Table, layout: Layout) -> Iterator[Picture]:
    """Along the curve through the best point that has several LEDs."""
    best = next((row for row in table.ranked if len(ber_of_each_led(row.samples)) > 1), None)
    if best is None:
        return
    fixed = layout.fixed
    rows = [row for row in table.rows if row.on(fixed) == best.on(fixed)]
    rows.sort(key=lambda row: layout.along.ranks[row.codes[layout.along.key]])
    rates, x = [ber_of_each_led(row.samples) for row in rows], layout.measured_x or layout.along
    curves = [
        Curve(
            label=f"LED {led + 1}",
            look=_look(led),
            places=_places(rows, x),
            values=[each[led] if led < len(each) else None for each in rates],
        )
        for led in range(max(map(len, rates)))
    ]
    figure = draw_curves(BER, curves, x, best.name(fixed))
    note = "Before decoding. " * any(is_coded(row.samples) for row in rows)
    yield save(figure, "ber_per_led", _LED_TITLE, f"{note}Without intervals.")


def _single(row: Row) -> Iterator[Picture]:
    """With nothing varied, the LEDs and the frames are what can be compared."""
    leds = ber_of_each_led(row.samples)
    leds = leds if len(leds) > 1 else []
    names = Axis("LED", map(code_of, ["all", *range(1, len(leds) + 1)]))
    curve = Curve(
        label="", look=_look(0), places=range(len(leds) + 1), values=[row.get(BER), *leds]
    )
    note = "Each LED's is before decoding." * bool(leds and is_coded(row.samples))
    yield save(draw_curves(BER, [curve], names), BER.key, "BER, in all and for each LED", note)

    sample = next((each for each in row.samples if len(each.frames.get("number", ()))), None)
    if sample is None:
        return
    frames = {key: column[:_MOST_FRAMES] for key, column in sample.frames.items()}
    bits = sample.result["bits"] // sample.result["frames_found"]
    numbers = frames["number"].tolist()
    axis = Axis("Frame", map(code_of, numbers))
    columns = {
        BER: [error_rate(count, bits) for count in frames["bit_errors"][:, None]],
        SNR: [Interval(snr_db) for snr_db in frames["snr_db"].tolist()],
    }
    note = "Of the first repeat. " * (len(row.samples) > 1)
    note += f"The first {_MOST_FRAMES:,}." * (sample.result["frames_found"] > _MOST_FRAMES)
    for quantity, values in columns.items():
        curve = Curve(label="", look=_look(0) | {"linestyle": ""}, places=numbers, values=values)
        figure = draw_curves(quantity, [curve], axis)
        yield save(figure, f"{quantity.key}_per_frame", f"{quantity.name}, frame by frame", note)
