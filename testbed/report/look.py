"""A user's style, labels and curves."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from drivers.base.errors import InputError
from testbed.report.own_curves import read_curves
from testbed.report.style import settings_for

if TYPE_CHECKING:
    from testbed.report.chart import Chart

_PARTS = ("x", "y", "title")  # Of a figure, which a label can name.


class Look:
    """What the user asks of the figures. Bad input is refused here, before any drawing.

    Args:
        labels: New words for old ones, or for a part, as ``x``, or one figure's, as ``ber.x``.
        curves: The files that join each figure, by its name.
    """

    def __init__(
        self,
        style: Any = None,
        labels: Mapping[str, str] | None = None,
        curves: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(labels or {}, Mapping) or not all(
            old and isinstance(old, str) and isinstance(new, str)
            for old, new in (labels or {}).items()
        ):
            raise InputError('Give each label as text for text, as in {"BER": "Bit error ratio"}.')
        self.settings, self.labels = settings_for(style), dict(labels or {})
        self.curves = {
            name: [curve for path in _listed(paths) for curve in read_curves(Path(path))]
            for name, paths in (curves or {}).items()
        }
        self.missing_letters: set[str] = set()
        self._unused = dict.fromkeys(self.labels)
        self._meant = {old: old for old in self.labels if old not in _PARTS}

    def take(self, old: str) -> str:
        """A label that is used once, and replaces no words elsewhere."""
        self._unused.pop(old, None)
        self._meant.pop(old, None)
        return self.labels.pop(old)

    def read_as(self, shown: Mapping[str, str]) -> None:
        """Let a label name a bench key, in place of the words that show it."""
        self._meant |= {shown[old]: old for old in self.labels if old in shown}

    def worded(self, text: str) -> str:
        """Whole words are replaced, the longest first, and nothing twice."""

        def new(match: re.Match[str]) -> str:
            self._unused.pop(old := self._meant[match[0]], None)
            return self.labels[old]

        olds = "|".join(map(re.escape, sorted(self._meant, key=len, reverse=True)))
        return re.sub(rf"(?<!\w)({olds})(?!\w)", new, text).strip(" ,") if olds else text

    def part(self, chart: "Chart", part: str) -> str | None:
        for old in sorted(self.labels, key=len, reverse=True):
            name, _, last = old.rpartition(".")
            if last == part and (not name or chart.answers_to(name)):
                self._unused.pop(old, None)
                return self.labels[old]
        return None

    def warnings(self) -> Iterator[str]:
        """Once all is drawn."""
        for old in self._unused:
            yield f"No figure shows {old!r}, so its label was not used. Copy it from a figure."
        if self.missing_letters:
            yield (
                f"No installed font has {''.join(sorted(self.missing_letters)[:12])}, so the PDFs "
                "show boxes there. Install one that does, such as Noto Sans, and clear "
                "matplotlib's font cache."
            )


def _listed(paths: Any) -> Sequence[Any]:
    listed = paths if isinstance(paths, list | tuple) else [paths]
    if not all(isinstance(path, str | os.PathLike) for path in listed):
        raise InputError("Give a curve as the name of its CSV file.")
    return listed
