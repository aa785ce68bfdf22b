"""A user's own curves from a table: x in the first column, and a curve in each further one."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from drivers.base.arrays import Real
from drivers.base.errors import InputError
from drivers.files.csv.table import read_table

_MOST_CURVES, _MOST_POINTS = 8, 100_000
_UNIT = re.compile(r"\s*(?:[(\[]([^()\[\]]*)[)\]]|(?:_| in |/ ?)([^\s_]+))$")
_SCALED = re.compile(r"([nuμmckMG]?)(bit/s|b/s|bps|Bd|baud|Hz|Vpp|V|A|W|m|s)")
_FACTORS = {"n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3, "M": 1e6, "G": 1e9}
_SAME = {"b/s": "bit/s", "bps": "bit/s", "baud": "Hz", "Bd": "Hz", "Vpp": "V", "deg": "°"}
_UNSCALED = ("dB", "dBm", "%", "°", "lux", "ppm")


@dataclass(frozen=True, eq=False)
class OwnCurve:
    """One column of a user's table against its first, with their headings."""

    path: Path
    headings: tuple[str, str]
    x: Real
    y: Real

    @property
    def label(self) -> str:
        """Brackets that hold no unit are part of the name, as in "Theory (AWGN)"."""
        heading = self.headings[1]
        return (_UNIT.sub("", heading) if _unit_of(heading) else heading) or self.path.stem

    def in_units_of(self, x_label: str, y_label: str) -> tuple[Real, Real]:
        """A column without a unit is in its axis's."""
        own, wanted = (_UNIT.search(text) for text in (self.headings[0], x_label))
        if own and own[1] and not _unit_of(self.headings[0]) and own[1] != (wanted and wanted[1]):
            raise InputError(
                f"{self.path}: the unit of {self.headings[0]!r} is not known. Write it as in "
                f"{x_label!r}, with the SI prefix in its own case."
            )
        x, y = (self._factor(*pair) for pair in zip(self.headings, (x_label, y_label), strict=True))
        return self.x * x, self.y * y

    def _factor(self, heading: str, label: str) -> float:
        own, wanted = _unit_of(heading), _unit_of(label) or (1.0, "")
        if own and own[1] != wanted[1]:
            raise InputError(
                f"{self.path}: the column {heading!r} does not fit the axis {label!r}. Convert it, "
                "or join it to another figure."
            )
        return own[0] / wanted[0] if own else 1.0


def _unit_of(heading: str) -> tuple[float, str] | None:
    """
    >>> _unit_of("Rate [Gb/s]"), _unit_of("distance_m"), _unit_of("Theory (AWGN)")
    ((1000000000.0, 'bit/s'), (1.0, 'm'), None)
    """
    found = _UNIT.search(unicodedata.normalize("NFKC", heading))
    text = (found[1] or found[2] or "").strip() if found else ""
    if scaled := _SCALED.fullmatch(text):
        return _FACTORS.get(scaled[1], 1.0), _SAME.get(scaled[2], scaled[2])
    return (1.0, unit) if (unit := _SAME.get(text, text)) in _UNSCALED else None


def read_curves(path: Path) -> list[OwnCurve]:
    table = read_table(path)
    n_points, n_columns = table.values.shape
    if n_columns < 2 or table.dialect.columns != tuple(range(n_columns)):
        raise InputError(
            f"{path} is no table of curves. Give x in the first column and a curve in each further "
            "one, all as numbers, below one row of headings."
        )
    if n_columns > _MOST_CURVES + 1 or n_points > _MOST_POINTS:
        raise InputError(
            f"{path} has {n_columns - 1} curve(s) of {n_points:,} points, and the limit is "
            f"{_MOST_CURVES} of {_MOST_POINTS:,}. Thin it out."
        )
    if table.n_incomplete:
        raise InputError(
            f"{path} has {table.n_incomplete} row(s) with an empty cell. Give curves of different "
            "lengths a file each."
        )
    if len(table.dialect.notes) > 1 and not all(_UNIT.sub("", text) for text in table.headings):
        raise InputError(
            f"{path} has several rows of headings. Give one, as in Distance (m),Theory."
        )
    x, *columns = table.values.T
    return [
        OwnCurve(path, (table.headings[0], heading), x, y)
        for heading, y in zip(table.headings[1:], columns, strict=True)
    ]
