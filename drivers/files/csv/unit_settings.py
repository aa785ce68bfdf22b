"""Settings that do nothing but state a unit, such as ``units='mV'`` or ``Vertical Units,mV``.

One is a column's unit only if its key means that column, the samples or the time. That of a trigger
or a range is not. Nor is ``Horizontal Units``: Siglent writes "us" there, above times in seconds.
No list of such settings is whole, so any unit that scales a column is named in a warning.
"""

import logging
import re
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from pathlib import Path

from drivers.files.csv.table import TextTable
from drivers.files.labels import SECONDS, VOLTS, means_samples, names_time, plain_key, unit_scale
from drivers.files.time_stamps import is_ramp

# The word before "unit" is its owner, unless that word is the value of an earlier setting.
_KEY = re.compile(
    r"(?:(?<![\w=.+-])([a-z]\w{0,30}(?: \d+)?)[ .-]?)?(?<!\()units?(?:[ _]?label)?\b", re.I
)
_HAS_OWN_UNIT = re.compile(
    r"range|trig|offset|level|scale|div|thresh|hyster|base|delay|cursor|"
    r"(vpp|bias|noise|amplitude)\W+\d",
    re.I,
)
_VALUE_END = re.compile(r"\d[^\d,;]*[,;]")  # A setting ends with its number. "Trigger," goes on.
_MOST_KEYS = 100  # Of one line, which is searched anew for each.
_WORD = re.compile(r"""[^\s,=:;|"'()\[\]{}]+""")
_FILLER = re.compile(r"ch\d+|in", re.I)  # As in "CH1:V" and "in mV".
_PREFIXED = re.compile(r"(?<![^\W_])(?:[pnuµμmkM] ?[sVAW]|(?:milli|micro|nano)\w+)(?![^\W_])")

_log = logging.getLogger(__name__)


def apply_unit_settings(
    path: Path, table: TextTable, headings: Sequence[str], *, has_rate: bool
) -> tuple[list[str], list[float]]:
    """The headings, each with a unit that is stated for it; and the scales of the channels."""
    headings, volt_scales, applied, unused = list(headings), [], [], []
    times = [n for n, heading in enumerate(headings) if names_time(heading)]
    if not times and len(headings) > 1 and is_ramp(table.values[:, 0]):
        times = [0]
    lacks_volts = sum(not unit_scale(heading, VOLTS) for heading in headings) > len(times)
    for line, owner, value in _settings(table):
        words = (word for word in _WORD.findall(value) if not _FILLER.fullmatch(word))
        units = list(takewhile(_is_unit, words))
        in_volts = [scale for unit in units if (scale := unit_scale(unit, VOLTS))]
        in_seconds = [unit for unit in units if unit_scale(unit, SECONDS)]
        named = [n for n, heading in enumerate(headings) if owner and plain_key(heading) == owner]
        if owner is not None and means_samples(owner) and in_volts and not named:
            volt_scales += in_volts
            applied += [line] * (lacks_volts and set(in_volts) != {1})
            named, units = times if in_seconds else [], in_seconds  # As in "units: ms, mV".
        elif owner in ("time", "t", "x") and in_seconds and times:
            named = times
        elif not (named and units):
            unused += [
                (line, unit) for unit in (_PREFIXED.findall(value) or _PREFIXED.findall(line))[:1]
            ]
            continue
        for n in named:
            if not unit_scale(headings[n], f"{SECONDS}|{VOLTS}"):
                headings[n] = f"{headings[n]} ({units[0]})".strip()
                applied += [line] * (unit_scale(units[0], f"{SECONDS}|{VOLTS}") != 1)
    for line in dict.fromkeys(applied):
        _log.warning(
            "%s says %.60r, which is read as a column's unit. If it is a setting's, put the "
            "columns' own in their headings, as in 'Time (s),CH1 (V)'.",
            *(path, line),
        )
    knows_time = has_rate or any(unit_scale(heading, SECONDS) for heading in headings)
    knows_volts = volt_scales or any(unit_scale(heading, VOLTS) for heading in headings)
    for line, unit in dict.fromkeys(unused):
        if not (knows_time if unit_scale(unit, SECONDS) else knows_volts):
            _log.warning(
                "%s says %.60r, which is not applied. If that unit is a column's, put it in the "
                "heading, as in 'Time (ms),CH1 (mV)'.",
                *(path, line),
            )
    return headings, volt_scales


def _is_unit(word: str) -> bool:
    return word.isalpha() and unit_scale(word, f"{SECONDS}|{VOLTS}") is not None


def _settings(table: TextTable) -> Iterator[tuple[str, str | None, str]]:
    """Each one's line, its owner's plain name, and all that follows its key.

    The owner is "" for a bare ``units``, and ``None`` if a setting before it may be meant.
    """
    separator = "," if table.dialect.separator else " "
    for line in (separator.join(filter(None, row)) for row in table.dialect.notes):
        for key in islice(_KEY.finditer(line), _MOST_KEYS):
            owner, before = plain_key(key[1] or ""), line[: key.start()]
            phrase = _VALUE_END.split(before)[-1] if owner else before
            yield line, None if _HAS_OWN_UNIT.search(phrase) else owner, line[key.end() :]
