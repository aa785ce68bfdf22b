"""Parts of the optics that are read from files: LED curves, S21 sweeps and impulse responses."""

import io
import logging
import math
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

import numpy as np

from calibration.record import LED_TABLE_FORMAT
from drivers.base.arrays import Complex, Real
from drivers.base.errors import InputError
from drivers.base.plugins import import_extra
from drivers.files.arrays import check_version, read_arrays
from drivers.files.csv.table import TextTable, read_table
from drivers.files.source import read_text

_LIGHT = re.compile(
    r"light|optical|lumin|flux|intens|radian|(?<![a-z])(?:lm|lx|lux|m?cd|dbm)(?![a-z])", re.I
)

_MAX_FILE_BYTES = 32 << 20  # Room for a two-port sweep of 100,001 points.
_STANDS_FOR_DC = 0.01  # A first point below this share of the second.

_ARRAY_SUFFIXES = (".mat", ".npy", ".npz", ".h5", ".hdf5")
_TGBB_GAINS, _TGBB_BINS, _TGBB_STEP_S = "averun2", "averun1", 1e-9  # IEEE 802.11bb's files.
_MAX_BINS = 1 << 14  # 16 µs in bins of 1 ns, far beyond any room's echoes.

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_WORDS = {
    "milli": "m",
    "micro": "u",
    "mikro": "u",
    "nano": "n",
    "pico": "p",
    "\N{GREEK SMALL LETTER MU}": "u",
    r"amp(?:[eè]re)?s?": "a",
    "watts?": "w",
    "sec(?:ond)?s?": "s",
}

_log = logging.getLogger(__name__)


class LedCurve:
    """An LED's light against its current: a monotone cubic (PCHIP) through a table's points.

    Rows may come in any order. Readings at one current are averaged, light that falls is kept
    as measured, and the LED is dark at 0 A.

    Attributes:
        top_a: The highest current in the table.
        w_per_a: Light over current there, if the table is in watts.
    """

    def __init__(
        self, path: Path, current_column: int | str | None, light_column: int | str | None
    ) -> None:
        from scipy.interpolate import PchipInterpolator

        currents_a, lights, is_in_watts = _read_curve(path, current_column, light_column)
        forward = currents_a > 0
        knots_a, groups = np.unique(currents_a[forward], return_inverse=True)
        means = np.maximum(np.bincount(groups, lights[forward]) / np.bincount(groups), 0)
        if len(knots_a) < 2 or not means[-1] > means[0]:
            raise InputError(
                f"{path} is no L-I curve: it needs two currents above 0, and more light at the "
                "highest than at the lowest. Check it, or set current_column and light_column."
            )
        self.top_a = float(knots_a[-1])
        self.w_per_a = float(means[-1] / self.top_a) if is_in_watts else None
        self._curve = PchipInterpolator(np.r_[0, knots_a], np.r_[0, means / means[-1] * self.top_a])

    def light(self, current_a: Real) -> Real:
        """As the current that would give it at the efficiency of the table's top."""
        return np.asarray(self._curve(np.clip(current_a, 0, self.top_a)), dtype=float)


def _read_curve(
    path: Path, current_column: int | str | None, light_column: int | str | None
) -> tuple[Real, Real, bool]:
    table = read_table(path)
    title = " ".join(cell for row in table.dialect.notes[:1] for cell in row)
    if ours := re.match(r"# vlc-testbed LED curves\W+format (\d{1,9})", title):
        check_version(path, int(ours[1]), LED_TABLE_FORMAT)
    if table.n_incomplete:
        _log.warning("%s: %d row(s) with an empty cell are left out.", path, table.n_incomplete)
    current = _column(path, table, "current", current_column, _is_current)
    light = _column(path, table, "light", light_column, _is_light)
    to_amperes = si_factor(table.headings[current], "A")
    if to_amperes is None:
        raise InputError(
            f"{path}: the heading {table.headings[current]!r} names no unit of current. "
            'Write it as "current (mA)" or "current (A)".'
        )
    if current == light:
        raise InputError(f"{path}: current_column and light_column are one column. Change one.")
    currents_a, lights = table.values[:, current] * to_amperes, table.values[:, light]
    if unit_text(table.headings[light]).lower() == "dbm":
        return currents_a, 1e-3 * 10 ** (np.minimum(lights, 300) / 10), True
    if unit_text(table.headings[light]).lower().startswith("db"):
        raise InputError(f"{path}: {table.headings[light]!r} is in dB. Give dBm or a linear unit.")
    to_watts = si_factor(table.headings[light], "W")
    return currents_a, lights * (to_watts or 1), to_watts is not None


def _is_current(heading: str) -> bool:
    return si_factor(heading, "A") is not None


def _is_light(heading: str) -> bool:
    if re.search("ele[ck]tr", heading, re.I):
        return False
    return si_factor(heading, "W") is not None or bool(_LIGHT.search(heading))


def _column(
    path: Path, table: TextTable, role: str, chosen: int | str | None, suits: Callable[[str], bool]
) -> int:
    headings = list(enumerate(table.headings))
    if chosen is None:
        found = [n for n, text in headings if suits(text)]
    else:
        wanted = str(chosen).strip().lower()
        found = [n for n, text in headings if wanted in (str(n + 1), text.strip().lower())]
    if len(found) == 1:
        return found[0]
    what = f"reads as the {role}" if chosen is None else f"is {chosen!r}"
    raise InputError(
        f"{path}: {'more than one' if found else 'no'} column {what}. The headings are "
        f'{list(table.headings)}. Give them units, as in "current (mA)" and "light (mW)", or set '
        f"the LED's {role}_column to a heading or a column's number."
    )


class MeasuredResponse:
    """S21 at any frequency, scaled to a peak of 1.

    Cables turn the phase far between two points of a coarse sweep, where a straight line would
    cut the corner and lose gain. So the bulk delay is taken out, and put back after interpolating.

    Attributes:
        top_hz: The last frequency measured. The gain holds beyond it.
        tail_s: About how long the impulse response can last.
    """

    def __init__(self, path: Path) -> None:
        from scipy.interpolate import CubicSpline

        frequencies_hz, s21 = _read_s21(path)
        at_dc = None
        if frequencies_hz[0] < _STANDS_FOR_DC * frequencies_hz[1]:
            at_dc, frequencies_hz, s21 = s21[0].real, frequencies_hz[1:], s21[1:]
        if not (peak := np.abs(s21).max()):
            raise InputError(f"S21 is zero throughout {path}. Measure from port 1 to port 2.")
        self._delay_s = _bulk_delay_s(frequencies_hz, s21 / peak)
        slow = s21 * np.exp(2j * math.pi * frequencies_hz * self._delay_s)
        if at_dc is None:
            at_dc = math.copysign(abs(slow[0]), slow[0].real)
        # Mirrored, as the spectrum of a real response is.
        self._slow = CubicSpline(
            np.r_[-frequencies_hz[::-1], 0, frequencies_hz],
            np.r_[slow[::-1].conj(), at_dc, slow] / peak,
        )
        self.top_hz = float(frequencies_hz[-1])
        self.tail_s = abs(self._delay_s) + 4 / float(np.diff(frequencies_hz).min())

    def at(self, frequencies_hz: Real) -> Complex:
        slow = self._slow(np.minimum(frequencies_hz, self.top_hz))
        response: Complex = slow * np.exp(-2j * math.pi * frequencies_hz * self._delay_s)
        return response


def _bulk_delay_s(frequencies_hz: Real, s21: Complex) -> float:
    """The median of the group delay, weighted by power. A step lags by up to 3/4 of a turn."""
    steps = s21[1:] * s21[:-1].conj()
    turns = (0.25 - np.angle(steps) / (2 * math.pi)) % 1 - 0.25
    delays_s = turns / np.diff(frequencies_hz)
    order = np.argsort(delays_s)
    weights = np.cumsum((np.abs(steps) * np.diff(frequencies_hz))[order])
    return float(delays_s[order][np.searchsorted(weights, weights[-1] / 2)])


def _read_s21(path: Path) -> tuple[Real, Complex]:
    # The parser alone: skrf.Network would first try to unpickle the file.
    parser = import_extra("skrf.io.touchstone", "files").Touchstone
    text = read_text(path, max_bytes=_MAX_FILE_BYTES)
    advice = "Export the sweep as a two-port Touchstone file (.s2p)."
    if not re.search(r"^[ \t]*#", text, re.M):
        raise InputError(f"{path} has no line such as '# HZ S RI R 50' to give its units. {advice}")
    ports = re.search(r"^[ \t]*\[number of ports\]\s*(\d+)", text, re.M | re.I)
    named = ports or re.fullmatch(r"\.s(\d+)p", path.suffix, re.I)
    if named and named[1] != "2":
        raise InputError(f"{path} has {named[1]} port(s), not 2. {advice}")
    file = io.StringIO(text)
    file.name = "sweep.s2p"  # It counts the ports by the name.
    try:
        with np.errstate(all="ignore"):
            parsed = parser(file)
            frequencies_hz, matrices = parsed.get_sparameter_arrays()
            s21 = matrices[:, 1, 0]
    except Exception as error:
        raise InputError(f"{path} does not read as Touchstone: {error}. {advice}") from error
    is_sound = len(s21) >= 3 and np.all(np.abs(s21) < 1e30) and np.isfinite(frequencies_hz).all()
    if not (is_sound and frequencies_hz[0] >= 0 and np.all(np.diff(frequencies_hz) > 0)):
        raise InputError(f"{path} needs 3 or more finite points, at rising frequencies. {advice}")
    return frequencies_hz, s21


def read_impulse(path: Path, variable: str | None, step_s: float | None) -> tuple[Real, Real]:
    """Gains and their delays."""
    is_array = path.suffix.lower() in _ARRAY_SUFFIXES
    gains, delays_s = _from_arrays(path, variable) if is_array else _from_table(path, variable)
    if delays_s is None:
        if step_s is None:
            raise InputError(f"{path} gives no times. Set the photodiode's impulse_step_s.")
        delays_s = np.arange(len(gains)) * step_s
    elif step_s is not None:
        raise InputError(f"{path} gives its own times. Remove the photodiode's impulse_step_s.")
    if not 0 < len(gains) <= _MAX_BINS or len(gains) != len(delays_s):
        raise InputError(f"{path} must hold 1 to {_MAX_BINS} gains, each with a time. Check it.")
    if not np.all((delays_s >= 0) & (delays_s <= 1)):
        raise InputError(f"{path} has delays outside 0 to 1 s. Check its times and their unit.")
    if not (np.all(np.abs(gains) <= 1) and 0 <= gains.sum() <= 1 + 1e-9):
        raise InputError(
            f"The gains in {path} are no shares of the light: they must be finite and add up to "
            "between 0 and 1. If they are per second, multiply them by the time step."
        )
    return gains, delays_s


def _from_arrays(path: Path, variable: str | None) -> tuple[Real, Real | None]:
    vectors = {
        name: array.astype(float).ravel()
        for name, array in read_arrays(path).items()
        if array.dtype.kind in "fiu" and array.size == max(array.shape, default=0)
    }
    if variable in (None, _TGBB_GAINS) and {_TGBB_GAINS, _TGBB_BINS} <= vectors.keys():
        return vectors[_TGBB_GAINS], (vectors[_TGBB_BINS] - 1) * _TGBB_STEP_S
    return _chosen(path, vectors, variable), None


def _from_table(path: Path, variable: str | None) -> tuple[Real, Real | None]:
    table = read_table(path)
    if len(table.headings) == 1 and "," in table.headings[0]:
        raise InputError(
            f"{path} reads as one column with decimal commas, but its heading has a comma too. "
            "Write the numbers with decimal points, or separate the columns by semicolons."
        )
    to_seconds = si_factor(table.headings[0], "s") if table.values.shape[1] > 1 else None
    columns = list(zip(table.headings, table.values.T, strict=True))
    if to_seconds is None:
        return _chosen(path, dict(columns), variable), None
    return _chosen(path, dict(columns[1:]), variable), table.values[:, 0] * to_seconds


def _chosen(path: Path, vectors: dict[str, Real], variable: str | None) -> Real:
    if variable is None and len(vectors) == 1:
        return next(iter(vectors.values()))
    if variable is None or variable not in vectors:
        raise InputError(
            f"{path} holds the real vectors {list(vectors)}. Set the photodiode's "
            'impulse_variable to that of the gains. A table\'s times come first, as "time (ns)".'
        )
    return vectors[variable]


def unit_text(heading: str) -> str:
    """What stands in the last brackets, or else the last word, with any factor before it.

    >>> [unit_text(text) for text in ("I (mA) set", "power_uW", "Light/a.u.", "I x10 mA")]
    ['mA', 'uW', 'a.u.', 'x10 mA']
    """
    heading = unicodedata.normalize("NFKC", heading).removesuffix("(-)").strip()
    if bracketed := re.findall(r"[(\[{<]([^)\]}>]*)[)\]}>]", heading):
        return str(bracketed[-1]).strip()
    factor = r"(?:[x*\N{MULTIPLICATION SIGN}]\s*\d+|\b10+|\d[eE^]-?\d+|\b0\.\d+)[\s_]*"
    last = re.search(rf"(?:{factor})?(?:[^\W\d_]|[.%])+$", heading[-80:])
    return last[0] if last else ""


def si_factor(heading: str, unit: str) -> float | None:
    """The factor to ``unit`` (A, W or s), if the heading is in it. No LED has mega of them.

    >>> si_factor("Current [milliamps]", "A"), si_factor("P/MW", "W"), si_factor("U (V)", "A")
    (0.001, 0.001, None)
    """
    text = unit_text(heading).lower().removeprefix("in ").replace(" ", "")
    for word, short in _WORDS.items():
        text = re.sub(word, short, text)
    return _PREFIXES.get(text[:-1]) if text.endswith(unit.lower()) else None
