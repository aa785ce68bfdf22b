"""One of a stored run's report figures, for a caller who wants the figure and not the page."""

import logging
from pathlib import Path

from matplotlib.figure import Figure

from drivers.base.errors import InputError
from testbed.link.metrics import Interval
from testbed.link.pair import SCORES
from testbed.report.layout import choose_layout
from testbed.report.link_plot import save_figure
from testbed.report.overview import draw_facet
from testbed.report.plots import span_of
from testbed.report.quantities import Quantity, quantity_for
from testbed.report.scores import over_repeats
from testbed.report.style import drawing
from testbed.report.table import ResultTable, build_table
from testbed.store.reader import StoredRun

_log = logging.getLogger(__name__)

_SCREEN_DPI = 150  # A journal's column is small on a screen.


def run_figure(run: StoredRun, key: str, x: str | None, path: Path | None) -> Figure:
    """Where the report has several panels, it is the one with the best point."""
    table = build_table({run.folder.name: run}, also=x)
    quantity = table.reading(key) or (
        _played_quantity(table, key) if table.played else quantity_for(key)
    )
    key, results = quantity.key, (sample.result for row in table.rows for sample in row.samples)
    numbers = {k for result in results for k, v in result.items() if isinstance(v, int | float)}
    if key not in numbers:
        raise InputError(
            f"No point of {run.folder} has a figure for {key!r}. "
            f"Give what= as one of: {', '.join(sorted(numbers)) or 'nothing, as all failed'}."
        )
    layout = choose_layout(table, x, None)
    if layout is None:
        raise InputError(f"Nothing varies in {run.folder}, so it has no curve. Use write_report.")
    best = next(iter(table.ranked), None)
    panel = next((each for each in layout.panels if best in each.rows), layout.panels[0])
    if layout.n_panels > 1:
        _log.warning(
            "This is one of %d panels: the best point's. See write_report.", layout.n_panels
        )
    values = [value for row in panel.rows if (value := row.get(quantity))]
    if layout.up:  # A map has no bars to make room for.
        values = [Interval(value.value) if value.value else value for value in values]
    with drawing("".join(axis.phrase(code) for axis in table.axes for code in axis.codes)):
        figure = draw_facet(table, layout, panel, quantity, span_of(quantity, values))
        figure.set_dpi(_SCREEN_DPI)
        figure.draw_without_rendering()  # Ticks are made on drawing, and take the style then.
        if path:
            save_figure(figure, path, dpi=300)
    return figure


def _played_quantity(table: ResultTable, key: str) -> Quantity:
    """Where there is no BER, which is the default, the first figure stands in."""
    named = [each for each in table.played if each.key in (key, f"{SCORES}.{key}")]
    return [*named, *table.played[: key == "ber"], Quantity(key, key, pool=over_repeats)][0]
