"""DD-DBL, the paper's Algorithm 2: detected data serve as further pilots."""

import math

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import TINY, Complex
from testbed.phy.estimation.contract import Estimate, Observation, SoftSymbols, for_batches
from testbed.phy.estimation.dd_pbl import Rounds, learn_from_pilots
from testbed.phy.estimation.evidence import Posterior
from testbed.phy.estimation.models import Equalised

_SAFETY = 6  # Standard deviations of a symbol's shift that must fit before its nearest boundary.


class _Decisions:
    """Hard decisions, and how far the channel's estimate may move before any could change.

    To the detector a change of the estimate is like more noise, and it knows what noise does to
    each symbol. Detecting again within that distance would give the same decisions.
    """

    def __init__(self, observation: Observation, coefficients: Complex, soft: SoftSymbols) -> None:
        self.symbols = observation.decide(soft)
        self._coefficients = coefficients
        amplitude = math.sqrt(observation.data_power)
        margins = observation.constellation.margins(soft.values * (1 / amplitude))
        leeway = np.min(margins**2 / (soft.variances + TINY), axis=(-3, -2, -1)) / _SAFETY**2
        self._allowed = leeway[..., None] * observation.noise_variance

    def stand_for(self, coefficients: Complex) -> NDArray[np.bool_]:
        moved = np.square(np.abs(coefficients - self._coefficients)).sum(axis=-1)
        return np.asarray((moved < self._allowed).all(axis=-1))


def learn_from_data(
    observation: Observation, start: Posterior
) -> tuple[Posterior, Equalised, list[float]]:
    """The last posterior, the detector's last output, and the hyperparameters' steps."""
    coefficients = observation.model.coefficients(start.gains)
    decisions = _Decisions(observation, coefficients, observation.detect(start.gains))
    symbols, gamma, rounds = decisions.symbols, start.next_gamma(), Rounds(observation)
    evidence = observation.evidence(symbols)
    while True:
        posterior = evidence.posterior(gamma)
        gamma = rounds.next_gamma(posterior)
        coefficients = observation.model.coefficients(posterior.gains)
        may_change = rounds.is_going & ~decisions.stand_for(coefficients)
        if rounds.is_going.any() and not may_change.any():
            continue
        covariance = posterior.covariance(1 / observation.noise_variance)
        equalised = observation.equalise(coefficients, covariance)
        if not rounds.is_going.any():
            return posterior, equalised, rounds.steps
        decisions = _Decisions(observation, coefficients, observation.unbiased(equalised))
        latest = np.where(rounds.is_going[..., None, None, None], decisions.symbols, symbols)
        if not np.array_equal(latest, symbols):
            symbols = latest
            evidence = observation.evidence(symbols)


@for_batches
def dd_dbl(observation: Observation) -> Estimate:
    posterior, equalised, steps = learn_from_data(observation, learn_from_pilots(observation)[0])
    return Estimate(
        gains=posterior.gains, symbols=observation.unbiased(equalised), convergence=tuple(steps)
    )
