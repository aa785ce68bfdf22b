"""Train an equaliser on the first symbols of a lab's own capture, and score it on the rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drivers.base.arrays import Integers, Real
from drivers.base.errors import InputError
from drivers.base.plugins import own_name
from testbed.bench.assemble import load_equaliser
from testbed.jobs.equalise.inputs import (
    MAX_SAMPLES,
    MAX_SYMBOLS,
    SentSymbols,
    paired,
    rows_of,
    sent_symbols,
)
from testbed.link.metrics import decibels, error_rate, no_error_bound
from testbed.phy.equalisers.contract import CheckedEqualiser, Equaliser, Training, nearest_level
from testbed.phy.equalisers.filters import Filter
from testbed.phy.equalisers.pairing import Pairing
from testbed.phy.settings import ReceiverSettings

_FEWEST_TRAINED = _FEWEST_SCORED = 16
_AHEAD = 256  # Symbols beyond the last, for a filter to look into.
_GUARD = 32  # If the recording ends with its symbols, so many of the last are not scored.
_N_PARTS = 20  # Of the scored symbols: the trials of the BER's interval.
_UNEVEN_DB = 3.0
_SMALLEST_PART = 200  # Its error's power is then good to 0.4 dB.


@dataclass(frozen=True, kw_only=True, eq=False)
class Equalisation:
    """How an equaliser did on the symbols that it was not trained on.

    Attributes:
        ber: Gray-coded. ``ber_low`` to ``ber_high`` is its 95% interval, which widens as far as
            the errors cluster. With no error, ``ber_bound`` is the upper end.
        snr_db: The symbols' power over the error's, once the output's gain is divided out.
        ideal_feedback: The feedback had the true symbols, so the figures are a bound.
        delay_samples: Where in the received array the first sent symbol is strongest.
        samples_per_symbol: As the equaliser got them.
        taps, feedback_taps, volterra_memory: A built-in equaliser's, as given or chosen.
        symbols, sent: ``(led, symbol)``, equalised and sent: the scored ones, in the sent scale.
        first_scored: The index in the sent array of the first of those.
    """

    equaliser: str
    level_count: int
    symbols_trained: int
    symbols_scored: int
    first_scored: int
    bits: int
    bit_errors: int
    ber: float
    ber_bound: float | None
    ber_low: float | None
    ber_high: float | None
    ser: float
    snr_db: float
    ideal_feedback: bool
    delay_samples: float
    clock_ppm: float
    samples_per_symbol: int
    taps: int | None
    feedback_taps: int | None
    volterra_memory: int | None
    warnings: tuple[str, ...]
    symbols: Real = field(repr=False)
    sent: Real = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """All but the arrays."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}


def equalise(
    sent: ArrayLike,
    received: ArrayLike,
    *,
    equaliser: str | Equaliser,
    train: int,
    samples_per_symbol: float = 1,
    taps: int | None = None,
    feedback_taps: int | None = None,
    volterra_memory: int | None = None,
    options: Mapping[str, Any] | None = None,
    ideal_feedback: bool = False,
) -> Equalisation:
    """Find the sent symbols in the received samples, train on the first, and score the rest.

    Args:
        sent: One PAM value a symbol, in any scale. A matrix has a row or column for each LED.
        received: At any delay, gain, offset and polarity. A matrix has one for each photodiode.
        equaliser: ``ffe``, ``dfe``, ``volterra``, ``volterra-dfe``, or a plug-in or its name.
        train: How many symbols to train on.
        taps, feedback_taps, volterra_memory: Left out, they are chosen from the training.
        options: A plug-in's ``Training.options``.
        ideal_feedback: Feed the true symbols back, which gives a bound and no receiver's figures.
    """
    sizes = {"equaliser_taps": taps, "feedback_taps": feedback_taps}
    keys = ReceiverSettings.parse(sizes | {"volterra_memory": volterra_memory}, "receiver")
    train = _checked_counts(train, samples_per_symbol)
    name = equaliser if isinstance(equaliser, str) else own_name(equaliser)
    method = load_equaliser(equaliser, [Path.cwd()])
    recording = rows_of(received, "received", MAX_SAMPLES)
    known = sent_symbols(rows_of(sent, "sent", MAX_SYMBOLS), recording)
    pairing = paired(known, recording, float(samples_per_symbol))

    used, n_scored, warnings = _split(pairing, train)
    samples, per_symbol = pairing.samples(used)
    head = samples[:, : train * per_symbol]
    samples = (samples - head.mean(axis=1, keepdims=True)) / (head.std(axis=1)[:, None] + 1e-30)
    indices = known.indices.take(used, axis=1, mode="wrap")
    training = Training(
        samples=samples[:, : train * per_symbol],
        symbols=known.levels[indices[:, :train]],
        samples_per_symbol=per_symbol,
        levels=known.levels,
        taps=keys.equaliser_taps,
        feedback_taps=keys.feedback_taps,
        volterra_memory=keys.volterra_memory,
        options=dict(options or {}),
    )
    checked = CheckedEqualiser(method, training)
    built_in = checked.trained if isinstance(checked.trained, Filter) else None
    if not ideal_feedback:
        output = checked(samples)
    elif built_in and built_in.has_feedback:
        output = built_in.fed_the_truth(samples, known.levels[indices])
    else:
        raise InputError(
            f"Ideal feedback is for dfe and volterra-dfe, and not for {name}. Leave it out."
        )

    scored = slice(train, train + n_scored)
    output, truth = output[:, scored], indices[:, scored]
    warnings += _repeats(indices[0], known.bits_per_symbol, scored)
    warnings += _unevenness(output - known.levels[truth])
    warnings += built_in.idle_keys if built_in else []
    return Equalisation(
        equaliser=name,
        level_count=len(known.levels),
        symbols_trained=train,
        symbols_scored=n_scored,
        first_scored=(used.start + train) % known.indices.shape[1],
        **_error_rates(known, output, truth),
        snr_db=_unbiased_snr_db(output, known.levels[truth]),
        ideal_feedback=ideal_feedback,
        delay_samples=round(pairing.delay, 2) + 0.0,
        clock_ppm=round(pairing.clock_ppm, 3),
        samples_per_symbol=per_symbol,
        taps=built_in.taps if built_in else None,
        feedback_taps=built_in.feedback_taps if built_in else None,
        volterra_memory=built_in.volterra_memory if built_in else None,
        warnings=tuple(warnings),
        symbols=known.in_own_scale(output),
        sent=known.values[truth],
    )


def _checked_counts(train: Any, samples_per_symbol: Any) -> int:
    if not (isinstance(samples_per_symbol, int | float | np.number) and samples_per_symbol >= 1):
        raise InputError(f"--samples-per-symbol must be 1 or more, not {samples_per_symbol!r}.")
    is_whole = isinstance(train, int | np.integer) or (
        isinstance(train, float) and train.is_integer()
    )
    if not is_whole or train < _FEWEST_TRAINED:
        raise InputError(
            f"--train is a count of symbols, at least {_FEWEST_TRAINED}, and not {train!r}."
        )
    return int(train)


def _split(pairing: Pairing, train: int) -> tuple[range, int, list[str]]:
    """The symbols that the equaliser gets samples of, how many are scored, and any warnings.

    Each sent symbol is used once, unless the pattern is too short even to train on.
    """
    n_sent, room, found = pairing.sent.shape[1], pairing.recorded, pairing.one_pass
    if is_short := train + _FEWEST_SCORED > n_sent:
        found = pairing.looped(room)
    elif len(found) < n_sent:
        found = pairing.looped(range(found.stop - n_sent, found.start + n_sent))[:n_sent]
    guard = min(_GUARD, len(found) // _N_PARTS)
    n_scored = min(found.stop, room.stop - guard) - found.start - train
    if n_scored < _FEWEST_SCORED:
        raise InputError(
            f"The recording holds {len(found):,} of the sent symbols, so training on {train:,} "
            "leaves too few to score. Lower --train, or record more."
        )
    warnings = []
    if len(found) < 0.99 * n_sent - _GUARD:
        warnings.append(f"The recording holds only {len(found):,} of the {n_sent:,} sent symbols.")
    elif is_short and len(found) < 0.9 * len(room):
        warnings.append(
            f"The pattern loops through only {len(found):,} of the recording's {len(room):,} "
            "symbols, and the others are not scored. If they are no silence, look for a dropout."
        )
    return range(found.start, min(found.stop + _AHEAD, room.stop)), n_scored, warnings


def _error_rates(known: SentSymbols, output: Real, truth: Integers) -> dict[str, Any]:
    gray = np.arange(len(known.levels)) ^ np.arange(len(known.levels)) >> 1
    differing = np.array([[int(a ^ b).bit_count() for b in gray] for a in gray])
    wrong = differing[nearest_level(known.levels, output), truth]
    n_bits, n_errors = wrong.size * known.bits_per_symbol, int(wrong.sum())
    parts = np.array([part.sum() for part in np.array_split(wrong, _N_PARTS, axis=1)])
    interval = (
        error_rate(parts, math.ceil(n_bits / _N_PARTS)) if n_errors else no_error_bound(n_bits)
    )
    return {
        "bits": n_bits,
        "bit_errors": n_errors,
        "ber": n_errors / n_bits,
        "ber_bound": None if n_errors else interval.high,
        "ber_low": interval.low,
        "ber_high": interval.high,
        "ser": np.count_nonzero(wrong) / wrong.size,
    }


def _unbiased_snr_db(output: Real, sent: Real) -> float:
    """Over several LEDs, from the mean of their errors' shares."""
    power = np.mean(sent**2, axis=1, keepdims=True)
    wanted = sent * np.mean(output * sent, axis=1, keepdims=True) / power
    errors, signals = np.sum((output - wanted) ** 2, axis=1), np.sum(wanted**2, axis=1)
    return -decibels(float(np.mean((errors + 1e-60) / (signals + 1e-100))))


def _repeats(indices: Integers, bits_per_symbol: int, scored: slice) -> list[str]:
    """By the runs of about 64 bits that occur on both sides, which chance never gives."""
    runs, length = indices[: scored.stop].astype(np.uint64), 1
    while 2 * length * bits_per_symbol <= 64:
        runs = runs[:-length] << np.uint64(length * bits_per_symbol) | runs[length:]
        length *= 2
    n_trained = max(scored.start - length + 1, 0)
    seen = np.isin(runs[n_trained:], runs[:n_trained])
    if not len(seen) or seen.mean() < 0.01:
        return []
    return [
        f"The sent pattern repeats: {seen.mean():.0%} of the scored symbols were in the training "
        "too. An equaliser that can learn a pattern, as a neural one can, then scores too well. "
        "Send random symbols that do not repeat."
    ]


def _unevenness(errors: Real) -> list[str]:
    n_parts = min(errors.shape[1] // _SMALLEST_PART, _N_PARTS)
    parts = np.array_split(errors, max(n_parts, 1), axis=1)
    powers = np.array([np.mean(part**2) for part in parts]) + 1e-4
    if (spread_db := decibels(powers.max() / powers.min())) < _UNEVEN_DB:
        return []
    worst = int(np.argmax(powers))
    return [
        f"The error is {spread_db:.0f} dB larger {worst / n_parts:.0%} of the way through the "
        "scored symbols than at its least. The equaliser is fixed once it is trained: look for a "
        "dropout, a changing gain or a wandering clock."
    ]
