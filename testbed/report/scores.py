"""The figures of a swept waveform of a lab's own: its scorer's, and those of the alignment."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from testbed.link.metrics import Interval
from testbed.link.pair import SCORES
from testbed.report.names import name_and_unit
from testbed.report.quantities import Quantity, Sample

_RATE = re.compile(r"(?i)(^|[\W_])(ber|ser|fer|bler)($|[\W_])")


def over_repeats(samples: Sequence[Sample], key: str) -> Interval | None:
    """The mean, with Student's 95% interval if there are several."""
    values = np.array([s.result[key] for s in samples if s.result.get(key) is not None], float)
    if len(values) < 2:
        return Interval(float(values[0])) if len(values) else None
    mean = float(values.mean())
    reach = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5)
    return Interval(mean, mean - reach, mean + reach)


def rate_over_repeats(samples: Sequence[Sample], key: str) -> Interval | None:
    rate = over_repeats(samples, key)
    if rate is None or rate.low is None or not rate.value:
        return rate and Interval(rate.value)
    return Interval(rate.value, max(rate.low, 0), rate.high)


_BUILT_IN = [
    Quantity(
        "sndr_db",
        "SNDR",
        "dB",
        over_repeats,
        leads=True,
        note="What a linear filter of the sent waveform explains, over the noise and distortion.",
    ),
    Quantity("clock_ppm", "Clock offset", "ppm", over_repeats),
    Quantity("overloaded_share", "Samples clipped by the recorder", "%", over_repeats),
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
            _RATE.search(name)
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


def with_built_in(scores: Iterable[Quantity]) -> list[Quantity]:
    return [*scores, *_BUILT_IN]
