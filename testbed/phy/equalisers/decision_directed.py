"""What a receiver learns from its own decisions, over a frame that opens with its training."""

from dataclasses import replace

import numpy as np

from calibration.dsp.regression import solve_normal
from drivers.base.arrays import ROOT_OF_TINY, Real
from testbed.phy.constellations import Constellation
from testbed.phy.equalisers.contract import Training
from testbed.phy.equalisers.dfe import dfe
from testbed.phy.equalisers.filters import Filter
from testbed.phy.equalisers.terms import TermGroup, evaluate, sample_powers, signals_of
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.receiver.lines import lines_in
from testbed.phy.receiver.removers import slow_part
from testbed.phy.settings import ReceiverSettings

_REFITS = 3
_FEW_CHANGES = 0.005  # Of the decisions. Another fit would then give the same filter.
_EDGE = 24  # The first symbols of the training, whose past the equaliser never saw.
_LEAST_VARIANCE = 1e-9
_EARLIEST, _LATEST = 12, 24  # The path's model, in chips. A longer tail counts as wander.
_MODELLED = slice(_LATEST, -_EARLIEST)
_SURE = 1e-5  # The decisions' variance, below which they are kept.
_SETTLED = 0.01  # A correction's change, over the error's power.
_LEAST_GAIN = 0.1


def with_training_variances(values: Real, training: Training) -> SoftSymbols:
    """A frame's ``(led, symbol)``, with each LED's variance.

    The training shows the true error, with the runs that wrong decisions cause. The distances to
    the nearest levels can only show less, unless the equaliser has learnt its training by heart.
    """
    n_known = training.symbols.shape[1]
    edge = min(_EDGE, n_known // 4)
    in_training = np.mean((values[:, :n_known] - training.symbols)[:, edge:] ** 2, axis=1)
    in_data = np.mean((values - training.decide(values))[:, n_known:] ** 2, axis=1)
    variances = np.maximum(in_training, in_data) + _LEAST_VARIANCE
    return SoftSymbols(values, np.broadcast_to(variances[:, None], values.shape))


def refined(trained: Filter, samples: Real, n_symbols: int) -> Real:
    """The frame's symbols from a filter that is fitted again to all of it, by EM."""
    training = trained.training
    values = trained(samples)[:, :n_symbols]
    for _ in range(_REFITS):
        earlier, values = values, _refitted(trained, samples, *_posterior(values, training))
        if np.mean(training.decide(values) != training.decide(earlier)) < _FEW_CHANGES:
            break
    return values


def _refitted(trained: Filter, samples: Real, means: Real, variances: Real) -> Real:
    """Each symbol's pull on the fit is taken out of its own value, or it would confirm itself."""
    n_symbols, per_symbol = means.shape[1], trained.training.samples_per_symbol
    again = trained.refitted(samples[:, : n_symbols * per_symbol], means, variances)
    return (again(samples)[:, :n_symbols] - again.leverage * means) / (1 - again.leverage)


def _posterior(values: Real, training: Training) -> tuple[Real, Real]:
    """Each symbol's mean and variance. The training's are known."""
    n_known, noise = training.symbols.shape[1], with_training_variances(values, training).variances
    means, variances = np.empty((2, *values.shape))
    for led, levels in enumerate(training.led_levels or [training.levels] * len(values)):
        own = Constellation(len(levels).bit_length() - 1, is_real=True)
        means[led], variances[led] = own.posterior_along(0, values[led], noise[led])
    means[:, :n_known], variances[:, :n_known] = training.symbols, 0
    return means, variances


def steadied(samples: Real, training: Training, closing: Real, keys: ReceiverSettings) -> Real:
    """The samples without lines, with their baseline restored and their gain held still.

    A DFE's decisions go through a model of the path. The slow part of what they leave is wander,
    and the slow part of its product with the signal is a change of gain. The same DFE serves
    whichever equaliser follows, so that all of those get the same samples.

    Args:
        closing: ``(led, chip)``: the known chips with which the samples end.
    """
    per_symbol, n_trained = training.samples_per_symbol, training.samples.shape[1]
    phases = samples.reshape(len(samples), -1, per_symbol).swapaxes(1, 2)
    wander: Real = np.zeros(phases.shape)
    lines: Real = np.zeros(phases.shape)
    gain = np.ones((1, 1, 1))
    if keys.track_gain:  # The power shows a change that is too large for decisions to follow.
        powers = np.mean((phases - _slow_part(phases)) ** 2, axis=1, keepdims=True)
        powers /= powers.mean(axis=2, keepdims=True) + ROOT_OF_TINY
        gain = np.sqrt(np.maximum(1 + _slow_part(powers - 1), _LEAST_GAIN**2))
    steady, is_sure = phases / gain, False
    for _ in range(keys.refine_rounds):
        if not is_sure:  # A DFE that was trained on the wander would undo it a second time.
            samples = steady.swapaxes(1, 2).reshape(samples.shape)
            decider = dfe(replace(training, samples=samples[:, :n_trained]))
            means, unknown = _posterior(decider(samples)[:, : -closing.shape[1]], training)
            is_sure = unknown.mean() < _SURE
        expected = _through_the_path(np.hstack([means, closing]), steady)
        if keys.remove_wander:
            wander = _slow_part(_mirrored(phases - lines - gain * expected))
        if keys.remove_flicker:
            lines = lines_in(_mirrored(phases - wander - gain * expected), np.ones(phases.shape[2]))
        if keys.track_gain:
            along = np.mean((phases - wander - lines - gain * expected) * expected, axis=1)
            shares = along[:, None] / (
                np.mean(expected**2, axis=(1, 2), keepdims=True) + ROOT_OF_TINY
            )
            gain = np.maximum(1 + _slow_part(_mirrored(gain - 1 + shares)), _LEAST_GAIN)
        earlier, steady = steady, (phases - wander - lines) / gain
        left = np.mean((steady - expected)[..., _MODELLED] ** 2, axis=(1, 2))
        if np.all(np.mean((steady - earlier) ** 2, axis=(1, 2)) <= _SETTLED * left):
            break
    return steady.swapaxes(1, 2).reshape(samples.shape)


def _through_the_path(symbols: Real, phases: Real) -> Real:
    """What a least-squares filter of the symbols explains of ``(photodiode, phase, symbol)``."""
    terms = TermGroup.of(sample_powers(len(symbols), 1, range(-_LATEST, _EARLIEST + 1))).terms
    chunks = evaluate(terms, signals_of(symbols, 1), range(symbols.shape[1]))
    design = np.hstack([values for _, values in chunks])
    inner, rows = design[:, _MODELLED], np.concatenate(phases)[:, _MODELLED]
    return np.reshape(solve_normal(inner @ inner.T, inner @ rows.T).T @ design, phases.shape)


def _mirrored(error: Real) -> Real:
    """At both ends the model lacks the symbols beyond, so the error there is taken from within."""
    return np.pad(error[..., _MODELLED], ((0, 0), (0, 0), (_LATEST, _EARLIEST)), mode="reflect")


def _slow_part(values: Real) -> Real:
    slow = slow_part(values)
    return np.zeros_like(values) if slow is None else slow
