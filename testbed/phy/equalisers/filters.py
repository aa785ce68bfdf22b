"""The least-squares filter behind ``ffe``, ``dfe`` and ``volterra``.

``symbol[n] = offset + taps . samples + kernels . products + feedback . earlier symbols``, scaled
so that it is unbiased. The training alone chooses every size that the user leaves open.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from calibration.dsp.regression import NormalEquations
from drivers.base.arrays import ROOT_OF_TINY, Integers, Real
from drivers.base.errors import InputError
from testbed.phy.equalisers.contract import Training
from testbed.phy.equalisers.feedback import with_own_decisions
from testbed.phy.equalisers.terms import TermGroup, evaluate, products, sample_powers, signals_of

MAX_TERMS = 2048
_MOST_CHOSEN_TERMS = 1100
_SPANS = 12, 96  # The first and the longest that is tried, in symbols to each side.
_SYMBOLS_FOR_A_SPAN = 40
_LONGEST_MEMORIES = 15, 7  # Of the second and third order.
_SYMBOLS_FOR_A_TERM = 2
_LEAST_GAIN = 1e-3  # A dark LED has none, and its symbols must still be numbers.
_FEEDBACK_PENALTIES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
_JUDGED_SYMBOLS = 50_000
_MOST_COST = 1.5  # In error power. Where noise hides the levels, no curve can put them in place.


@dataclass(frozen=True, kw_only=True, eq=False)
class Filter:
    """A trained equaliser, which is called on ``(photodiode, sample)``.

    Attributes:
        terms: See ``terms.py``. The feedback's come last, by delay and then by LED.
        weights: ``(led, term)``.
        ideal_weights: The same, with no allowance for wrong decisions.
        linear: The FFE whose output a Volterra filter multiplies.
        span: How many symbols to each side its sizes were chosen from.
        leverage: The share of a training symbol's error that the fit took up.
    """

    training: Training
    terms: Integers
    weights: Real
    ideal_weights: Real
    linear: "Filter | None"
    has_feedback: bool
    taps: int
    feedback_taps: int
    volterra_memory: int
    span: int
    leverage: float

    def __call__(self, samples: Real) -> Real:
        n_leds, n_forward = len(self.weights), self._n_forward
        forward = _weigh(self.terms[:n_forward], self.weights[:, :n_forward], self._rows(samples))
        if not self.feedback_taps:
            return forward
        feedback = self.weights[:, n_forward:].reshape(n_leds, -1, n_leds)
        return with_own_decisions(forward, feedback, self.training.decide)

    def fed_the_truth(self, samples: Real, symbols: Real) -> Real:
        """The output if no decision were ever wrong: a bound, which no receiver reaches."""
        return _weigh(self.terms, self.ideal_weights, np.vstack([self._rows(samples), symbols]))

    def refitted(self, samples: Real, means: Real, variances: Real) -> "Filter":
        """The same kind of filter from a whole frame, with its symbols' posteriors for targets."""
        training = replace(self.training, samples=samples, symbols=self.training.decide(means))
        linear = self.linear and self.linear.refitted(samples, means, variances)
        spans = self.span, self.span
        return _fit(training, self.has_feedback, linear, spans, (means, variances))[0]

    @property
    def idle_keys(self) -> list[str]:
        """Warnings about sizes that were given, and that this kind of filter does not have."""
        warnings = []
        if self.training.feedback_taps and not self.has_feedback:
            warnings.append("ffe has no feedback taps, so none were used. Choose dfe.")
        if self.training.volterra_memory and not self.linear:
            warnings.append("ffe and dfe have no Volterra memory, so none was used.")
        return warnings

    @property
    def inside(self) -> slice:
        """Of any record: the symbols whose terms all lie in it."""
        return slice(-self.terms[..., 1].min(), -1 - self.terms[..., 1].max())

    @property
    def _n_forward(self) -> int:
        return len(self.terms) - self.feedback_taps * len(self.weights)

    def _rows(self, samples: Real) -> Real:
        equalised = [self.linear(samples)] if self.linear else []
        return signals_of(samples, self.training.samples_per_symbol, *equalised)


def _weigh(terms: Integers, weights: Real, signals: Real) -> Real:
    chunks = evaluate(terms, signals, range(signals.shape[1]))
    return np.hstack([weights @ values for _, values in chunks])


def fit_filter(training: Training, *, has_feedback: bool, has_products: bool) -> Filter:
    """Try ever longer filters, until the best one ends well inside what was tried."""
    linear = fit_filter(training, has_feedback=False, has_products=False) if has_products else None
    longest = int(np.clip(training.symbols.shape[1] // _SYMBOLS_FOR_A_SPAN, *_SPANS))
    spans = (linear.span if linear else _SPANS[0]), longest
    fitted, sums = _fit(training, has_feedback, linear, spans, (training.symbols, 0.0))
    return _restrained(fitted, sums) if fitted.feedback_taps else fitted


def _fit(
    training: Training,
    has_feedback: bool,
    linear: Filter | None,
    spans: tuple[int, int],
    posterior: tuple[Real, Real | float],
) -> tuple[Filter, NormalEquations]:
    equalised, has_products = [linear(training.samples)] if linear else [], linear is not None
    signals = signals_of(
        training.samples, training.samples_per_symbol, *equalised, training.symbols
    )
    (span, longest), tried = spans, 0
    while tried < longest:
        span, groups = _affordable(training, span, has_feedback, has_products)
        if span <= tried:
            break
        terms, tried = np.concatenate([group.terms for group in groups.values()]), span
        sums = _normal_equations(terms, signals, *posterior)
        ends = np.cumsum([len(group.terms) for group in groups.values()])
        columns = np.split(np.arange(len(terms)), ends[:-1])
        sizes = sums.best_sizes(columns, [group.sizes for group in groups.values()])
        kept = np.concatenate([own[:size] for own, size in zip(columns, sizes, strict=True)])
        ranks = {
            name: int(group.ranks[size - 1]) if size else 0
            for (name, group), size in zip(groups.items(), sizes, strict=True)
        }
        if 2 * np.abs(terms[kept, 0, 1]).max() <= span:
            break
        span = min(2 * span, longest) if 3 * span < longest else longest
    sums = sums.of(kept)
    weights, leverage = _unbiased(sums)
    fitted = Filter(
        training=training,
        terms=terms[kept],
        weights=weights,
        ideal_weights=weights,
        linear=linear,
        has_feedback=has_feedback,
        taps=ranks["earlier"] + 1 + ranks["later"],
        feedback_taps=ranks.get("feedback", 0),
        volterra_memory=max(ranks.get("second", 0), ranks.get("third", 0)),
        span=tried,
        leverage=leverage,
    )
    fitted = _on_its_levels(fitted)
    return replace(fitted, ideal_weights=fitted.weights), sums


def _affordable(
    training: Training, span: int, has_feedback: bool, has_products: bool
) -> tuple[int, dict[str, TermGroup]]:
    """The longest span up to this one that the training can pay for, with its terms."""
    n_symbols = training.symbols.shape[1]
    while True:
        groups = _groups(training, span, has_feedback, has_products)
        leads = np.concatenate([group.terms for group in groups.values()])[..., 1]
        wanted = _SYMBOLS_FOR_A_TERM * len(leads) + int(np.ptp(leads))
        if wanted <= n_symbols and len(leads) <= (_MOST_CHOSEN_TERMS if span > 4 else MAX_TERMS):
            return span, groups
        if span > 1:
            span = span * 3 // 4
        elif len(leads) > MAX_TERMS:
            raise InputError(
                f"This equaliser would have {len(leads)} terms, and the limit is {MAX_TERMS}. "
                "Ask for fewer taps or a shorter memory."
            )
        else:
            raise InputError(
                f"This equaliser has {len(leads)} terms, which take {wanted} training symbols, "
                f"and there are {n_symbols}. Train on more, or ask for fewer taps."
            )


def _groups(
    training: Training, span: int, has_feedback: bool, has_products: bool
) -> dict[str, TermGroup]:
    """A size that the user gave is kept whole."""
    n_inputs, n_leds = len(training.samples), len(training.symbols)
    per_symbol, taps = training.samples_per_symbol, training.taps

    def samples(offsets: range, least_rank: float, power: int = 1) -> TermGroup:
        return TermGroup.of(sample_powers(n_inputs, per_symbol, offsets, power), least_rank)

    before, after = ((taps - 1) // 2, taps // 2) if taps else (span * per_symbol,) * 2
    groups = {
        "offset": TermGroup.of([(0, [])], 0),
        "earlier": samples(range(-before, 1), math.inf if taps else 0),
        "later": samples(range(1, after + 1), math.inf if taps else 0),
    }
    first_row = 1 + n_inputs * per_symbol
    if has_products:
        given, rows = training.volterra_memory, range(first_row, first_row + n_leds)
        memories = [given or min(longest, span) for longest in _LONGEST_MEMORIES]
        second = products(rows, memories[0], 2)
        third = products(rows, min(memories[1], _LONGEST_MEMORIES[1]), 3)
        is_binary = len(training.levels) == 2
        if is_binary:  # A symbol's own cube would only squash it: a better SNR, and the same BER.
            third = [(rank, factors) for rank, factors in third if rank > 1]
        groups["second"] = TermGroup.of(second, math.inf if given else 1)
        groups["third"] = TermGroup.of(third, 1)
        # A curve behind the path's filters, such as an amplifier's, bends the samples themselves.
        reach = (memories[0] - 1) // 2 * per_symbol
        groups["squares"] = samples(range(-reach, reach + 1), -1, 2)
        groups["cubes"] = samples(range(0) if is_binary else range(-reach, reach + 1), -1, 3)
        first_row += n_leds
    if has_feedback:
        given = training.feedback_taps
        delays = range(1, 1 + (span if given is None else given))
        earlier = [(k, [(first_row + led, -k)]) for k in delays for led in range(n_leds)]
        groups["feedback"] = TermGroup.of(earlier, 0 if given is None else math.inf)
    return groups


def _normal_equations(
    terms: Integers, signals: Real, targets: Real, unknown: Real | float
) -> NormalEquations:
    """Over the symbols whose terms all lie inside the training."""
    inside = range(-terms[..., 1].min(), signals.shape[1] - terms[..., 1].max())
    gram, moments = np.zeros((len(terms), len(terms))), np.zeros((len(terms), len(targets)))
    for run, values in evaluate(terms, signals, inside):
        gram += values @ values.T
        moments += values @ targets[:, run].T
    energies = np.sum((targets**2 + unknown)[:, inside.start : inside.stop], axis=1)
    return NormalEquations(gram, moments, energies + ROOT_OF_TINY, len(inside))


def _unbiased(sums: NormalEquations, penalties: Real | float = 0.0) -> tuple[Real, float]:
    """Least squares shrinks its output. On the training it seems to less, by the noise it fits."""
    weights, degrees = sums.ridge_fit(penalties)
    leverage = degrees / sums.n_rows
    shortfalls = 1 - np.sum(weights * sums.moments.T, axis=1) / sums.energies
    gains = np.maximum(1 - shortfalls / (1 - leverage), _LEAST_GAIN)
    return weights / gains[:, None], leverage


def _on_its_levels(fitted: Filter) -> Filter:
    """Unbiased at each level: the error is made orthogonal to the sent symbol's powers up to 3.

    Least squares also bends a symbol's own cube to squash its noise. That improves the SNR, but it
    moves the levels away from their thresholds, and costs 4-PAM 0.8 dB.
    """
    training, terms, weights = fitted.training, fitted.terms, fitted.weights.copy()
    if not fitted.linear or len(training.levels) == 2:
        return fitted
    samples = training.samples[:, : _JUDGED_SYMBOLS * training.samples_per_symbol]
    symbols, inside = training.symbols[:, :_JUDGED_SYMBOLS], fitted.inside
    signals = np.vstack([fitted._rows(samples), symbols])
    outputs = _weigh(terms, weights, signals)[:, inside]
    for led, (output, sent) in enumerate(zip(outputs, symbols[:, inside], strict=True)):
        if training.led_levels and len(training.led_levels[led]) == 2:
            continue
        row = len(signals) - 2 * len(symbols) + led
        own = TermGroup.of([(0, [(row, 0)] * power) for power in (0, 2, 3)]).terms
        places = [np.argmax(np.all(terms == term, axis=(1, 2))) for term in own]
        shapes = np.vstack([output, signals[row, inside] ** np.array([[0], [2], [3]])])
        powers = np.vander(sent, 4).T
        scale, *steps = np.linalg.lstsq(powers @ shapes.T, powers @ sent, rcond=1e-9)[0]
        if np.var(np.array([scale, *steps]) @ shapes - sent) < _MOST_COST * np.var(output - sent):
            weights[led] *= scale
            weights[led, places] += steps
    return replace(fitted, weights=weights)


def _restrained(fitted: Filter, sums: NormalEquations) -> Filter:
    """Weaker feedback, if on its own decisions that clearly makes fewer errors in the training.

    Least squares takes every decision for right, and large feedback turns one error into a run.
    """
    training = fitted.training
    samples = training.samples[:, : _JUDGED_SYMBOLS * training.samples_per_symbol]

    def n_errors(candidate: Filter) -> int:
        wrong = training.decide(candidate(samples)) != training.symbols[:, :_JUDGED_SYMBOLS]
        return int(np.count_nonzero(wrong[:, fitted.inside]))

    best, at_first = fitted, n_errors(fitted)
    fewest = at_first - 2 * math.sqrt(at_first)
    is_feedback = np.arange(len(fitted.terms)) >= fitted._n_forward
    for penalty in _FEEDBACK_PENALTIES if fewest > 0 else ():
        weights, _ = _unbiased(sums, penalty * is_feedback)
        candidate = _on_its_levels(replace(fitted, weights=weights))
        if (count := n_errors(candidate)) < fewest:
            best, fewest = candidate, count
        elif count > at_first + 2 * math.sqrt(at_first):
            break
    return best
