"""What is plotted and tabled, and how each figure is pooled from the repeats of a point.

The repeats' frames are one sample, unless they disagree. One more result key is one more line in
``QUANTITIES``. A lab's own waveform has ``PLAYED_QUANTITIES`` instead, and its scorer's.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc, stdtrit

from testbed.link.metrics import (
    FEC_LIMIT,
    Interval,
    error_rate,
    independent_bits,
    mean_in_db,
    no_error_bound,
)
from testbed.link.pair import SCORES
from testbed.report.formatting import error_rate_text
from testbed.report.names import name_and_unit

FLOOR_SHOWN_DB = 20  # A floor further below its curve adds under 1% to the NMSE.
FEC_LABEL = "7% HD-FEC limit"
_ERROR_RATE_NAME = re.compile(r"(?i)(^|[\W_])(ber|ser|fer|bler)($|[\W_])")


@dataclass(frozen=True, eq=False)
class Sample:
    """One repeat that has a result."""

    result: Mapping[str, Any]
    frames: Mapping[str, NDArray[Any]]
    iterated: bool  # Its estimator left a record of its rounds.
    clean_symbols: int = 0  # How many it scored, if none was wrong.


def mean(samples: Sequence[Sample], key: str) -> Interval | None:
    values, weights = _weighted(samples, key)
    return Interval(float(np.average(values, weights=weights))) if len(values) else None


def errors_per_symbol(samples: Sequence[Sample], key: str) -> Interval | None:
    """The store has no count for each frame, so only a bound has ends."""
    rate = mean(samples, key)
    if rate is None or rate.value:
        return rate
    n_symbols = sum(sample.clean_symbols for sample in samples)
    return no_error_bound(n_symbols) if n_symbols else None


def power_mean(samples: Sequence[Sample], key: str, sign: int = 1) -> Interval | None:
    """Of decibels. It has an interval if the store keeps the key for each frame."""
    values, weights = _weighted(samples, key)
    if not len(values):
        return None
    value = sign * 10 * float(np.log10(np.average(10 ** (sign * values / 10), weights=weights)))
    frames = _column(samples, key)
    if not len(frames):
        return Interval(value)
    spread = mean_in_db(_independent(samples, key, 10 ** (sign * frames / 10)))
    if spread.high is None:
        return Interval(value)
    # Its other end stops at the best frame, which a few frames often leave short of the truth.
    reach = spread.high - spread.value
    return Interval(value, value - reach, value + reach)


def noise_mean(samples: Sequence[Sample], key: str) -> Interval | None:
    """Of an SNR whose noise adds up over frames, as it does within a run."""
    return power_mean(samples, key, sign=-1)


def errors_per_bit(samples: Sequence[Sample], key: str) -> Interval | None:
    """Of ``ber`` or ``raw_ber``, from each frame's count."""
    column = key.replace("ber", "bit_errors")
    errors, rate = _column(samples, column), mean(samples, key)
    if rate is None:
        return None
    if not rate.value and key == "ber":
        return no_error_bound(sum(independent_bits(sample.result) for sample in samples))
    if not len(errors):
        return rate if rate.value else no_error_bound(total(samples, "bits"))
    # Before decoding, a coded frame has more bits than `bits` counts.
    bits = errors.sum() / rate.value if rate.value else total(samples, "bits")
    rates = _independent(samples, column, errors * len(errors) / bits)
    bits_in_each = max(round(bits / len(rates)), 1)
    return replace(error_rate(rates * bits_in_each, bits_in_each), value=rate.value)


def lost_share(samples: Sequence[Sample], key: str) -> Interval | None:
    sent = total(samples, "frames_sent")
    return Interval(total(samples, key) / sent) if sent else None


def tracked_share(samples: Sequence[Sample], key: str) -> Interval | None:
    tracked = total(samples, key)
    return Interval(tracked / total(samples, "frames_found")) if tracked else None


def over_repeats(samples: Sequence[Sample], key: str) -> Interval | None:
    """The mean, with Student's 95% interval if there are several."""
    values = np.array([s.result[key] for s in samples if s.result.get(key) is not None], float)
    if len(values) < 2:
        return Interval(float(values[0])) if len(values) else None
    centre = float(values.mean())
    reach = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5)
    return Interval(centre, centre - reach, centre + reach)


def rate_over_repeats(samples: Sequence[Sample], key: str) -> Interval | None:
    rate = over_repeats(samples, key)
    if rate is None or rate.low is None or not rate.value:
        return rate and Interval(rate.value)
    return Interval(rate.value, max(rate.low, 0), rate.high)


def ber_of_each_led(samples: Sequence[Sample]) -> list[Interval]:
    """Before decoding. The store has no count for each LED and frame, so only a bound has ends."""
    rates, weights = _weighted(samples, "ber_per_led")
    if not len(rates):
        return []
    bound = no_error_bound(total(samples, "bits") / rates.shape[1])
    return [Interval(r) if r else bound for r in np.average(rates, 0, weights).tolist()]


def is_coded(samples: Sequence[Sample]) -> bool:
    return any(sample.result.get("frames_failed") is not None for sample in samples)


def total(samples: Sequence[Sample], key: str) -> int:
    return sum(sample.result.get(key) or 0 for sample in samples)


def _weighted(samples: Sequence[Sample], key: str) -> tuple[NDArray[np.float64], list[int]]:
    """Repeats that found no frame count only where no repeat found one."""
    known = [sample.result for sample in samples if sample.result.get(key) not in (None, [])]
    known = [result for result in known if result["frames_found"]] or known
    return np.array([r[key] for r in known], float), [r["frames_found"] or 1 for r in known]


def _independent(samples: Sequence[Sample], key: str, frames: NDArray[Any]) -> NDArray[Any]:
    """The frames' values, or one for each repeat if an F-test finds that the repeats differ.

    Frames of one capture share its timing and the bench's state, so they can agree too well.
    """
    sizes = np.array([size for sample in samples if (size := len(sample.frames[key]))])
    n_between, n_within = len(sizes) - 1, len(frames) - len(sizes)
    if not n_between or not n_within:
        return frames
    offsets = frames - frames.mean()
    sums = np.add.reduceat(offsets, np.cumsum(sizes) - sizes)
    between = np.sum(sums**2 / sizes)
    within = np.sum((offsets - np.repeat(sums / sizes, sizes)) ** 2)
    least = 1e-20 * np.sum(frames**2) + 1e-200  # Rounding is no difference.
    if fdtrc(n_between, n_within, (between / n_between) / (within / n_within + least)) > 0.05:
        return frames
    repeats: NDArray[Any] = frames.mean() + sums / sizes.mean()  # A longer one weighs more.
    return repeats


def _column(samples: Sequence[Sample], key: str) -> NDArray[Any]:
    """Empty unless every repeat has it."""
    if samples and all(key in sample.frames for sample in samples):
        return np.concatenate([sample.frames[key] for sample in samples])
    return np.zeros(0)


@dataclass(frozen=True)
class Quantity:
    """A result that is plotted and tabled. One that no point has is left out.

    Attributes:
        key: In the result. It also names the figure's file.
        unit: With ``%``, the result holds a share.
        is_rate: On a log scale, where zero is drawn as its bound if ``pool`` gives one.
        fec: The FEC limit applies to it.
        leads: Drawn at the top and for every panel. The rest follow, for the best point's panel.
        factor: From the result's number to ``unit``, unless that is a share.
        ceiling: What it cannot exceed, so that its axis ends there.
        same_as: Left out while it equals this other key everywhere.
    """

    key: str
    name: str
    unit: str = ""
    pool: Callable[[Sequence[Sample], str], Interval | None] = mean
    is_rate: bool = False
    fec: bool = False
    leads: bool = False
    factor: float | None = None
    ceiling: float | None = None
    same_as: str | None = None
    note: str = ""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def scale(self) -> float:
        return self.factor or (100 if self.unit == "%" else 1)

    def text(self, interval: Interval | None) -> str:
        if interval is None:
            return ""
        if self.is_rate:
            if not interval.value and interval.high:
                return f"< {error_rate_text(interval.high)}"
            return error_rate_text(interval.value)
        value = interval.value * self.scale
        return f"{value:.1f}" if self.unit == "dB" else f"{value:.3g}"


BER = Quantity("ber", "BER", "", errors_per_bit, is_rate=True, fec=True, leads=True)
LOSS = Quantity("frames_lost", "Frames lost", "%", lost_share)
SNR = Quantity("snr_db", "Post-equalisation SNR", "dB", noise_mean, leads=True)
NMSE = Quantity(
    "nmse_db",
    "NMSE",
    "dB",
    power_mean,
    note="Of the channel matrix, as first estimated. Within 6 dB of the floor it is a bound. "
    f"A floor {FLOOR_SHOWN_DB} dB below its curve is not drawn.",
)
FLOOR = Quantity("nmse_floor_db", "NMSE floor of the reference", "dB", power_mean)
TRACKED = Quantity(
    "frames_tracked",
    "Frames tracked",
    "%",
    tracked_share,
    note="The channel moved in these, and the path tracker gave their symbols.",
)
OVERLOAD = Quantity(
    "overloaded_share",
    "Samples clipped by the recorder",
    "%",
    note="The worst channel of the last capture.",
)

QUANTITIES = [
    BER,
    LOSS,
    Quantity("raw_ber", "Pre-FEC BER", "", errors_per_bit, is_rate=True, fec=True, same_as="ber"),
    Quantity("ser", "SER", "", errors_per_symbol, is_rate=True, note="Before decoding."),
    SNR,
    Quantity("evm_percent", "EVM", "%", factor=1, note="RMS, against the symbols that were sent."),
    Quantity(
        "ngmi",
        "NGMI",
        ceiling=1,
        note="The rate that an ideal code would reach with the receiver's soft bits.",
    ),
    Quantity("input_snr_db", "Received SNR", "dB", power_mean),
    NMSE,
    FLOOR,
    Quantity(
        "condition_number",
        "MIMO condition number",
        note="1 separates the LEDs best. It is of the estimated channel, so a low SNR distorts it.",
    ),
    TRACKED,
    Quantity("papr_db", "PAPR at a CCDF of 1%", "dB", note="Of a block, before clipping."),
    Quantity("clipped_share", "Samples clipped when sent", "%", note="Of the waveform's samples."),
    OVERLOAD,
]
PLAYED_QUANTITIES = [
    Quantity(
        "sndr_db",
        "SNDR",
        "dB",
        over_repeats,
        leads=True,
        note="What a linear filter of the sent waveform explains, over the noise and distortion.",
    ),
    Quantity("clock_ppm", "Clock offset", "ppm", over_repeats),
    replace(OVERLOAD, pool=over_repeats, note=""),
]


def score_quantities(results: Iterable[Mapping[str, Any]]) -> dict[str, Quantity]:
    """The scorer's by their names. A key is safe in a file's name."""
    values: dict[str, list[float]] = {}
    for result in results:
        for name, value in result[SCORES].items():
            values.setdefault(name, []).extend([] if value is None else [value])
    found: dict[str, Quantity] = {}
    for name, seen in values.items():
        key = f"{SCORES}.{re.sub(r'[^A-Za-z0-9_]', '_', name)[:40]}"
        while key.lower() in {each.key.lower() for each in found.values()}:
            key += "_"
        rate = (
            _ERROR_RATE_NAME.search(name)
            if min(seen, default=0) >= 0 and 0 < max(seen, default=0) <= 1
            else None
        )
        words, unit = name_and_unit(re.sub(r"(?i)_db$", "_db", name))
        found[name] = Quantity(
            key,
            words,
            unit,
            rate_over_repeats if rate else over_repeats,
            is_rate=bool(rate),
            fec=bool(rate and rate[2].lower() == "ber"),
            leads=True,
            factor=1,
            note="From your scorer." + " Points at 0 are left out." * bool(rate and 0 in seen),
        )
    return found


def is_bound(rate: Interval | None) -> bool:
    return bool(rate and not rate.value and rate.high)


def is_under_limit(ber: Interval | None) -> bool:
    """No errors in too few bits shows nothing."""
    return ber is not None and (ber.value or ber.high or 1) < FEC_LIMIT


def with_lost_frames(ber: float, lost: float) -> float:
    """The BER if half of a lost frame's bits are wrong."""
    return ber * (1 - lost) + lost / 2
