"""The colours and markers that all figures share."""

from typing import Any

Style = dict[str, Any]

# Okabe and Ito's colours, which colour-blind readers can tell apart; the markers serve in print.
ESTIMATOR_LOOKS: dict[str, Style] = {
    "lmmse": {"label": "LMMSE", "color": "#999999", "marker": "x"},
    "omp": {"label": "OMP", "color": "#E69F00", "marker": "s"},
    "focuss": {"label": "FOCUSS", "color": "#CC79A7", "marker": "D"},
    "dd-pbl": {"label": "DD-PBL", "color": "#56B4E9", "marker": "^"},
    "dd-dbl": {"label": "DD-DBL", "color": "#0072B2", "marker": "o"},
    "dd-soft": {"label": "dd-soft", "color": "#009E73", "marker": "*"},
}
OTHER_LOOKS = (("#D55E00", "P"), ("#6A3D9A", "X"), ("#8C564B", "h"), ("#BCBD22", "p"))
CURVE_LOOKS = (
    ("#0072B2", "o"),
    ("#E69F00", "s"),
    ("#009E73", "D"),
    ("#CC79A7", "^"),
    ("#56B4E9", "<"),
    *OTHER_LOOKS[:3],
)


def bound_look(colour: str) -> Style:
    """Of an upper bound, which stands where no error was seen. No line joins it."""
    return {"color": colour, "marker": "v", "markerfacecolor": "none", "markersize": 8, "ls": ""}
