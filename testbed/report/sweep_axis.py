"""A key that differs between points, as an axis of a figure."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.bench.keys import is_number
from testbed.bench.plugins import SCHEME
from testbed.report.names import ADDED_NOISE, MODULATION, name_and_unit, prefixed, setting_text
from testbed.report.style import ESTIMATOR_STYLES

if TYPE_CHECKING:
    from testbed.report.table import ResultRow

RUN, REPLAY = "run", "replay"
# What a replay that repeats earlier settings is set against: without and with other replays.
FIRSTS = "original", "original or changed"
REPLAYED = "replayed "  # Before a key that was swept, and that a replay then changed.
_SELF_EVIDENT = (MODULATION, SCHEME, "receiver.estimator", RUN, REPLAY)
_LONGEST_LIST = 4  # That is shown. A longer one is a table, and gets a number.


def code_of(value: Any) -> str:
    """A value's identity. One current for all LEDs is that number, and 10 is 10.0.

    >>> code_of([0.06]), code_of(10.0), code_of(True)
    ('0.06', '10', 'true')
    """
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    return json.dumps(int(value) if isinstance(value, float) and value.is_integer() else value)


class SweepAxis:
    """A key that differs between points: its name, its unit and its values' places.

    Attributes:
        codes: Its values, rising if they are numbers and otherwise in the order given.
        names: The words for those that their value does not name well.
        places: Where each stands: its number in ``unit``, or else its rank.
        is_numeric: Every value is a number, or a list of which only one entry changes.
        is_ordered: A line may join neighbours: all are numbers, but perhaps for "unset".
    """

    def __init__(self, key: str, codes: Iterable[str]) -> None:
        self.key = key
        self.is_replayed = key.startswith(REPLAYED)
        self._plain_key = key = key.removeprefix(REPLAYED)
        self._values = {code: json.loads(code) for code in codes}
        self.name, self.unit = ("Decoding", "") if key == REPLAY else name_and_unit(key)
        numbers = {code: v for code, v in self._values.items() if is_number(v)}
        if (entry := _changing_entry(list(self._values.values()))) is not None:
            numbers = {code: value[entry] for code, value in self._values.items()}
            is_place = key.endswith(("position_m", "size_m", "_m_per_s", ".aim")) and entry < 3
            self.name += f" {'xyz'[entry]}" if is_place else f", entry {entry + 1}"
        self.is_numeric = len(numbers) == len(self._values)
        self.is_ordered = bool(numbers) and self._values.keys() - numbers.keys() <= {"null"}
        scale, self.unit = prefixed(self.unit, numbers.values() if self.is_ordered else ())
        self._numbers = {code: number / scale for code, number in numbers.items()}
        self.codes = list(self._values)
        if self.is_ordered:
            unset = np.inf if key == ADDED_NOISE else -np.inf
            self.codes.sort(key=lambda code: self._numbers.get(code, unset))
        tables = [code for code, value in self._values.items() if _is_table(value)]
        self.names = {code: f"table {n}" for n, code in enumerate(tables, 1) if entry is None}
        self.ranks = {code: rank for rank, code in enumerate(self.codes)}
        self.places: dict[str, float] = self._numbers if self.is_numeric else dict(self.ranks)

    @property
    def label(self) -> str:
        name = self.name + " in the replay" * self.is_replayed
        return f"{name} ({self.unit})" if self.unit else name

    @property
    def is_logarithmic(self) -> bool:
        """The values span a decade, and are spaced more evenly by ratio than by difference."""
        places = np.array([self.places[code] for code in self.codes])
        if self.unit == "dB" or len(places) < 3 or places[0] <= 0 or places[-1] < 8 * places[0]:
            return False
        steps, ratios = np.diff(places), np.diff(np.log(places))
        return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())

    def rank_of(self, row: "ResultRow") -> int:
        return self.ranks[row.codes[self.key]]

    def tick(self, code: str) -> str:
        if self.is_replayed and code == "null":
            return "as swept"
        value = self._numbers.get(code, self._values[code])
        text = self.names.get(code, setting_text(self._plain_key, value))
        if self._plain_key == "receiver.estimator" and text in ESTIMATOR_STYLES:
            return str(ESTIMATOR_STYLES[text]["label"])
        return text

    def text(self, code: str) -> str:
        has_unit = code != "null" and code not in self.names
        return f"{self.tick(code)} {self.unit * has_unit}".strip().replace(" °", "°")

    def phrase(self, code: str) -> str:
        """
        >>> SweepAxis("drive.bias_a", ["0.06", "0.08"]).phrase("0.06")
        'Bias current 60 mA'
        """
        is_evident = self._plain_key in _SELF_EVIDENT
        colon = ":" * (not is_number(self._values[code]) and code not in self._numbers)
        text = self.tick(code) if is_evident else f"{self.name}{colon} {self.text(code)}"
        return f"replayed with {text}" if self.is_replayed and code != "null" else text

    def is_informative(self, code: str) -> bool:
        """That no replay was at work goes without saying."""
        if self.key == REPLAY:
            return self._values[code] not in FIRSTS
        return not self.is_replayed or code != "null"


def _is_table(value: Any) -> bool:
    is_list = isinstance(value, list)
    return is_list and (len(value) > _LONGEST_LIST or any(isinstance(v, list) for v in value))


def _changing_entry(values: list[Any]) -> int | None:
    """As for positions along a rail."""
    if not all(isinstance(v, list) and all(map(is_number, v)) for v in values):
        return None
    if len({len(value) for value in values}) != 1:
        return None
    changing = [n for n, column in enumerate(zip(*values, strict=True)) if len(set(column)) > 1]
    return changing[0] if len(changing) == 1 else None
