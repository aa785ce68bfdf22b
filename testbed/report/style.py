"""How figures look: one column of an IEEE journal, under any Matplotlib style of the user's."""

import io
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import matplotlib as mpl
import matplotlib.style
from matplotlib import font_manager, rcsetup
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.ticker import NullFormatter

from drivers.base.errors import InputError
from drivers.files.source import read_text
from testbed.report.formatting import raised, typeset

Style = dict[str, Any]
UserStyle: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any]"

# Okabe and Ito's colours, which colour-blind readers can tell apart; the markers serve in print.
ESTIMATOR_STYLES: dict[str, Style] = {
    "lmmse": {"label": "LMMSE", "color": "#999999", "marker": "x"},
    "omp": {"label": "OMP", "color": "#E69F00", "marker": "s"},
    "focuss": {"label": "FOCUSS", "color": "#CC79A7", "marker": "D"},
    "dd-pbl": {"label": "DD-PBL", "color": "#56B4E9", "marker": "^"},
    "dd-dbl": {"label": "DD-DBL", "color": "#0072B2", "marker": "o"},
    "dd-soft": {"label": "DD-soft", "color": "#009E73", "marker": "*"},
}
OTHER_STYLES: list[Style] = [
    {"color": colour, "marker": marker}
    for colour, marker in (("#D55E00", "P"), ("#6A3D9A", "X"), ("#8C564B", "h"), ("#BCBD22", "p"))
]
MARKERS = "osD^<PXh"
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6A3D9A", "#8C564B"]
_DASHES = ("-", (0, (5, 1.5)), "-.", (0, (1, 1)))

FONT = "STIXGeneral"  # Like Times. It ships with Matplotlib, as does the next.
_SPARE_FONT = "DejaVu Sans"
_JOURNAL: Style = {
    "figure.figsize": (3.5, 2.55),
    "figure.dpi": 150,
    "figure.titlesize": "medium",
    "font.family": FONT,
    "font.size": 9,
    "mathtext.fontset": "stix",
    "mathtext.default": "regular",
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "axes.labelpad": 2.5,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": rcsetup.cycler(color=_COLOURS),
    "grid.color": "0.88",
    "grid.linewidth": 0.4,
    "legend.fontsize": 8,
    "legend.title_fontsize": 8,
    "legend.fancybox": False,
    "legend.edgecolor": "0.7",
    "legend.framealpha": 1,
    "legend.labelspacing": 0.25,
    "legend.borderpad": 0.35,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.2,
    "lines.linewidth": 1.0,
    "lines.markersize": 4.2,
    "lines.markeredgewidth": 0.8,
    "patch.linewidth": 0.5,
    "xtick.top": True,
    "ytick.right": True,
    **{
        f"{axis}tick.{key}": value
        for axis in "xy"
        for key, value in {"labelsize": 8, "direction": "in", "major.width": 0.6}.items()
    },
    "pdf.fonttype": 42,  # TrueType. Publishers refuse Type 3.
    "svg.fonttype": "none",  # The browser has fonts for more scripts than we do.
    "svg.hashsalt": "report",
    "savefig.dpi": 600,
}
SCREEN_DPI = 150  # A journal's column is small on a screen.
_MAX_STYLE_BYTES = 1 << 20
_GENERIC = ("serif", "sans-serif", "monospace", "cursive", "fantasy")


def curve_style(rank: int, *, dashed: bool = False) -> Style:
    """In the colours of the style at work. Markers, or else dashes, tell curves apart in print."""
    cycle = list(mpl.rcParams["axes.prop_cycle"])
    # Open markers let a curve show through another that lies on it.
    marked: Style = {"marker": MARKERS[rank % len(MARKERS)], "markerfacecolor": "none"}
    marked["markeredgewidth"] = mpl.rcParams["lines.markeredgewidth"] or 0.8
    own = {"linestyle": _DASHES[rank % len(_DASHES)]} if dashed else marked
    return {"color": "black", **own, **cycle[rank % len(cycle)]}


def has_own_colours() -> bool:
    """Whether the style at work leaves the colours to us."""
    return bool(mpl.rcParams["axes.prop_cycle"] == _JOURNAL["axes.prop_cycle"])


def bound_style(colour: str, growth: float = 0) -> Style:
    """Of an upper bound, which stands where no error was seen. No line joins it."""
    marker = {"marker": "v", "markerfacecolor": "none", "markersize": 5.5 + growth}
    return {**marker, "color": colour, "markeredgewidth": 0.7, "ls": "", "zorder": 2.5}


def as_decades(axis: Axis) -> None:
    """Label a log scale at its powers of ten alone."""
    axis.set_major_formatter(lambda value, _: typeset(f"10{raised(round(math.log10(value)))}"))
    axis.set_minor_formatter(NullFormatter())


def settings_for(styles: "UserStyle | Sequence[UserStyle] | None") -> Style:
    """Matplotlib's settings: ours, and each of the user's styles on top."""
    listed = [styles] if isinstance(styles, str | os.PathLike | Mapping) else styles or []
    with matplotlib.style.context(["default", _JOURNAL]):
        for style in listed:
            _use(style)
        settings: Style = {key: mpl.rcParams[key] for key in mpl.rcParams if key != "backend"}
    # A generic family would be looked up on drawing, when the style may be gone.
    installed = set(font_manager.fontManager.get_font_names())
    families = [
        next((name for name in settings[f"font.{family}"] if name in installed), _SPARE_FONT)
        if family in _GENERIC
        else family
        for family in settings["font.family"]
    ]
    # LaTeX would run a label as code. Our own powers of ten need mathtext.
    fixed: Style = {"text.usetex": False, "text.parse_math": True}
    fixed |= {"figure.autolayout": False, "figure.constrained_layout.use": False}
    return settings | fixed | {"font.family": [*dict.fromkeys([*families, _SPARE_FONT])]}


def _use(style: Any) -> None:
    known = ["default", *(name for name in matplotlib.style.available if name[0] != "_")]
    if not isinstance(style, Mapping) and style not in known:
        if not (isinstance(style, str | os.PathLike) and os.path.isfile(style)):  # noqa: PTH113
            raise InputError(
                f"The style {str(style)!r:.80} is neither a file nor one of Matplotlib's. "
                f"Give an .mplstyle file, or one of: {', '.join(known)}."
            )
        # Matplotlib reads only plain UTF-8, and takes a byte-order mark for part of the first key.
        with TemporaryDirectory() as folder:
            plain = Path(folder, Path(style).name)
            plain.write_text(read_text(Path(style), max_bytes=_MAX_STYLE_BYTES), encoding="utf-8")
            style = mpl.rc_params_from_file(plain, use_default_template=False)
    try:
        matplotlib.style.use(style)
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"The style cannot be used: {error}. Correct it.") from error


def fonts_for(text: str, families: Sequence[str]) -> tuple[list[str], set[str]]:
    """These families and more, for this text; and the letters that no installed font has."""
    found, missing = list(families), {c for c in text if ord(c) > 0xFF and c.isprintable()}
    fonts = font_manager.fontManager.ttflist if missing else []
    for font in sorted(fonts, key=lambda font: (font.name not in families, font.name)):
        plain = font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
        if missing and plain and font.fname.lower().endswith((".ttf", ".ttc")):
            with suppress(OSError, RuntimeError):
                face = FT2Font(font.fname)
                if held := {letter for letter in missing if face.get_char_index(ord(letter))}:
                    found.append(font.name)
                    missing -= held
    return [*dict.fromkeys(found)], missing


@contextmanager
def styled(settings: Any) -> Iterator[None]:
    with mpl.rc_context(), warnings.catch_warnings():
        dict.update(mpl.rcParams, settings)  # They are checked already, and that is slow.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class StyledFigure(Figure):
    """A figure that is saved in the style it was drawn in, and that Jupyter shows by itself."""

    def __init__(self, settings: Style, scale: tuple[float, float] = (1, 1)) -> None:
        width_in, height_in = settings["figure.figsize"]
        super().__init__((scale[0] * width_in, scale[1] * height_in), layout="constrained")
        FigureCanvasAgg(self)
        self._settings = settings

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled(self._settings):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png", dpi="figure")
        return png.getvalue()
