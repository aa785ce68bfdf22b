"""Schemes against one another: what is held equal between them, and which wins.

Schemes meet where the conditions, the net rate and the bandwidth are the same. Each is there at its
best among the settings that are a scheme's own to choose, such as its modulation or its clipping.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import fmean

from drivers.base.errors import InputError
from drivers.base.units import format_quantity
from testbed.bench.model import Bench, drive_of
from testbed.bench.plugins import SCHEME
from testbed.report.formatting import bit_rate_text, counted, listed
from testbed.report.layout import grouped
from testbed.report.names import ADDED_NOISE, short_scheme_name
from testbed.report.quantities import BER, LOSS, SNR, mean, with_lost_frames
from testbed.report.sweep_axis import REPLAYED, RUN, SweepAxis
from testbed.report.table import RATE, ResultRow, ResultTable

_CHOICES = ("frame.", "waveform.", "receiver.", "plugins.")
_CONDITIONS = ("frame.n_leds", "frame.n_photodiodes", ADDED_NOISE)
_ALIKE = 0.04  # Whole blocks of DFT-s-OFDM come this near to OTFS's rate. It is worth 0.17 dB.
_MOST_LINES = 200
_DARK = 0.05  # Of the way from the lower clip to the bias.

HEADS = [
    "Conditions",
    "Scheme",
    "Net rate",
    "Bandwidth",
    "Mean drive",
    "Peak drive",
    "BER",
    "SNR",
    "",
]


@dataclass(frozen=True, eq=False)
class Entrant:
    """One row of the table, with the figures that a comparison may hold equal.

    Attributes:
        mean, peak, limit: The drive, and the most that it may be: in amperes, as the LEDs' mean,
            or else in swings from the bias.
    """

    row: ResultRow
    bench: Bench
    name: str
    net_bit_rate: float
    mean: float
    peak: float
    limit: float

    @property
    def scheme(self) -> str:
        return self.bench.frame.scheme

    @property
    def label(self) -> str:
        return short_scheme_name(self.scheme)

    def drive_text(self, level: float) -> str:
        if self.bench.drive:
            return format_quantity(level, "A", 3)
        return (
            f"bias {'+-'[level < 0]} {abs(level):.0%} of full scale"
            if abs(level) > 0.005
            else "bias"
        )

    def meets(self, other: "Entrant") -> bool:
        bandwidths_hz = self.bench.frame.bandwidth_hz, other.bench.frame.bandwidth_hz
        return _are_alike((self.net_bit_rate, other.net_bit_rate)) and _are_alike(bandwidths_hz)

    @property
    def ber_range(self) -> tuple[float, float]:
        """Lost frames included. One frame gives no interval, and so no range."""
        ber, loss = self.row.get(BER), self.row.get(LOSS)
        lost = loss.value if loss else 0
        ends = (ber.low or 0, 1 if ber.high is None else ber.high) if ber else (0, 0)
        return with_lost_frames(ends[0], lost), with_lost_frames(ends[1], lost)


@dataclass(frozen=True, eq=False)
class Contest:
    """Each scheme's best at one net rate, bandwidth and set of conditions, best first."""

    conditions: str
    entrants: list[Entrant]

    @property
    def leaders(self) -> list[Entrant]:
        """Those whose BER cannot be told from the best."""
        reach = self.entrants[0].ber_range[1]
        return [each for each in self.entrants if each.ber_range[0] <= reach]

    def verdict(self, entrant: Entrant) -> str:
        if len(self.entrants) == 1:
            return "alone"
        return ("tie" if self.leaders[1:] else "wins") * (entrant in self.leaders)


class SchemeComparison:
    """It is empty unless the table holds several schemes."""

    def __init__(self, table: ResultTable) -> None:
        named = {run.bench.frame.scheme for run in table.runs.values()}
        has_several = len(named) > 1 or any(axis.key == SCHEME for axis in table.axes)
        self._all = list(_contests(table, len(named) > 1)) if has_several else []
        self._contests = [contest for contest in self._all if contest.entrants[1:]]

    def lines(self) -> list[list[str]]:
        """Under ``HEADS``."""
        lines = [
            [
                contest.conditions * (each is contest.entrants[0]),
                each.name,
                bit_rate_text(each.net_bit_rate),
                format_quantity(each.bench.frame.bandwidth_hz, "Hz"),
                each.drive_text(each.mean),
                each.drive_text(each.peak),
                BER.text(each.row.get(BER)) or "no frame",
                f"{snr} dB" if (snr := SNR.text(each.row.get(SNR))) else "",
                contest.verdict(each),
            ]
            for contest in self._all
            for each in contest.entrants
        ]
        more = [[f"{len(lines) - _MOST_LINES:,} more are among all points below."]]
        return lines[:_MOST_LINES] + more * (len(lines) > _MOST_LINES)

    def summary(self) -> list[str]:
        if len({each.scheme for contest in self._all for each in contest.entrants}) < 2:
            return []
        sentences = [self._held_equal(), self._outcome()] if self._contests else []
        return [*sentences, *self._caveats()]

    def _held_equal(self) -> str:
        def is_equal(figure: str) -> bool:
            spans = ([getattr(each, figure) for each in c.entrants] for c in self._contests)
            least = 0.0 if self._contests[0].entrants[0].bench.drive else _ALIKE
            return all(_are_alike(span, least) for span in spans)

        drives = {"mean light": is_equal("mean"), "limit on the peak drive": is_equal("limit")}
        equal = ["net rate", "bandwidth", *(name for name, holds in drives.items() if holds)]
        unequal = [name for name, holds in drives.items() if not holds]
        return (
            f"Schemes are compared at equal {_joined(equal)}, within "
            f"{_ALIKE:.0%}." + f" Not equal: {_joined(unequal)}." * bool(unequal)
        )

    def _outcome(self) -> str:
        outcomes = Counter(
            _joined(sorted(each.label for each in contest.leaders))
            if len(contest.leaders) < len(contest.entrants)
            else ""
            for contest in self._contests
        )
        n_open = outcomes.pop("", 0)
        if not outcomes:
            return (
                f"No scheme wins in {counted(n_open, 'comparison')}, since the BERs' 95% intervals "
                "overlap. Send more frames, or make the link harder."
            )
        parts = [
            f"{names} {'tie for first in' if ' and ' in names else 'wins'} {count}"
            for names, count in outcomes.most_common()
        ]
        parts += [f"in {n_open} the BERs' 95% intervals overlap"] * bool(n_open)
        return f"Of {counted(len(self._contests), 'comparison')}: {listed(parts, 6)}."

    def _caveats(self) -> Iterator[str]:
        entrants = [each for contest in self._all for each in contest.entrants]
        compared = {each.scheme for contest in self._contests for each in contest.entrants}
        alone = {
            f"{each.label} at {bit_rate_text(each.net_bit_rate)}": None
            for each in entrants
            if each.scheme not in compared
        }
        if alone:
            rates = sorted(c.entrants[0].net_bit_rate for c in self._contests)
            met = listed([*dict.fromkeys(map(bit_rate_text, rates))])
            yield (
                f"Not compared, for want of another scheme at its net rate and bandwidth: "
                f"{listed(list(alone))}. {f'The others meet at {met}. ' * bool(met)}"
                "Vary frame.modulation or frame.code too."
            )
        if any(_noise_follows_signal(each.bench) for each in entrants):
            yield (
                "The noise is set against each scheme's received power, so it is the electrical "
                "SNR that is equal, and a scheme gains nothing from using its light better."
            )
        for name in dict.fromkeys(each.label for each in entrants if _is_never_dark(each)):
            yield (
                f"{name} never reaches the lower clip, so it saves none of the light that it "
                'could. Set waveform.unipolar_hold = "peak", or raise waveform.headroom and the '
                "modulation amplitude."
            )


def _contests(table: ResultTable, runs_differ: bool) -> Iterator[Contest]:
    def is_choice(axis: SweepAxis) -> bool:
        key = axis.key.removeprefix(REPLAYED)
        return runs_differ if key == RUN else key.startswith(_CHOICES) and key not in _CONDITIONS

    choices = [axis for axis in table.axes if is_choice(axis) and axis.key != SCHEME]
    conditions = [axis for axis in table.axes if not is_choice(axis)]
    ranks = {row: rank for rank, row in enumerate(table.ranked)}
    for rows in grouped([row for row in table.rows if row.samples], conditions):
        classes: list[dict[str, Entrant]] = []
        for row in sorted(rows, key=lambda row: ranks.get(row, math.inf)):
            with suppress(InputError):  # A damaged point is listed with the failures.
                entrant = _entrant(row, choices)
                own = next((c for c in classes if all(map(entrant.meets, c.values()))), None)
                if own is None:
                    classes.append(own := {})
                own.setdefault(entrant.scheme, entrant)
        contests = (Contest(rows[0].name(conditions) or "All", [*c.values()]) for c in classes)
        yield from sorted(contests, key=lambda contest: contest.entrants[0].net_bit_rate)


def _entrant(row: ResultRow, choices: Sequence[SweepAxis]) -> Entrant:
    bench = row.points[0].bench()
    limit = bench.waveform.clip_levels[1]

    def figure(key: str, otherwise: float) -> float:
        return pooled.value if (pooled := mean(row.samples, key)) else otherwise

    # Format 1 knew only schemes that swing about the bias and reach their clips.
    levels = [figure("mean_drive", 0), figure("peak_drive", limit), limit]
    if drive := drive_of(bench, bench.frame.n_leds):
        levels = [fmean(drive.bias_a) + fmean(drive.swing_a) * level for level in levels]
    name = row.name(choices, with_link=True)
    return Entrant(row, bench, name, figure(RATE, 0), *levels)


def _is_never_dark(entrant: Entrant) -> bool:
    lowest = mean(entrant.row.samples, "dark_drive")
    return bool(lowest and lowest.value > (1 - _DARK) * entrant.bench.waveform.clip_levels[0])


def _noise_follows_signal(bench: Bench) -> bool:
    is_simulated = bench.backend in ("sim", "virtual") or bench.sim.calibration is not None
    is_tied = is_simulated and bench.sim.snr_db is not None
    return is_tied or bench.receiver.added_noise_snr_db is not None


def _are_alike(values: Sequence[float], least: float = 0.0) -> bool:
    return math.isclose(min(values), max(values), rel_tol=_ALIKE, abs_tol=least)


def _joined(names: Sequence[str]) -> str:
    """
    >>> _joined("a"), _joined("ab"), _joined("abc")
    ('a', 'a and b', 'a, b and c')
    """
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
