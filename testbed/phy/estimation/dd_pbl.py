"""DD-PBL, the paper's Algorithm 1: sparse Bayesian learning from the pilots alone."""

import numpy as np

from drivers.base.arrays import Real
from testbed.phy.estimation.contract import Estimate, Observation, for_batches
from testbed.phy.estimation.evidence import Posterior


class Rounds:
    """The paper's M-step and stopping rule. A batch's frames each stop in their own round.

    Attributes:
        steps: How far the hyperparameters moved in each round. NaN once a frame has stopped.
    """

    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        self.steps: list[float] = []
        self.is_going = np.ones(observation.gains_shape[:-4], bool)

    def next_gamma(self, posterior: Posterior) -> Real:
        """A frame that has stopped keeps its own, and so its posterior."""
        gamma = posterior.next_gamma()
        self.note(np.where(self.is_going, step_size(posterior.gamma, gamma), np.nan))
        return np.where(self.is_going[..., None, None, None, None], gamma, posterior.gamma)

    def note(self, steps: Real) -> None:
        seen = self._observation
        self.steps.append(steps.tolist())
        self.is_going &= (steps > seen.tolerance) & (len(self.steps) < seen.max_iterations)


def step_size(gamma: Real, next_gamma: Real) -> Real:
    return np.asarray(np.sqrt(np.square(next_gamma - gamma).sum(axis=(-4, -3, -2, -1))))


def learn_from_pilots(observation: Observation) -> tuple[Posterior, list[float]]:
    """The last posterior, and how far the hyperparameters moved in each round."""
    evidence, rounds = observation.evidence(), Rounds(observation)
    gamma: Real = np.ones(observation.gains_shape)
    while rounds.is_going.all():
        posterior = evidence.posterior(gamma)
        gamma = rounds.next_gamma(posterior)
    if not rounds.is_going.any():
        return posterior, rounds.steps
    while (going := rounds.is_going.copy()).any():  # Some of a batch need many more than most.
        later = evidence[going].posterior(gamma[going]).next_gamma()
        steps = np.full(len(going), np.nan)
        steps[going] = step_size(gamma[going], later)
        rounds.note(steps)
        gamma[rounds.is_going] = later[rounds.is_going[going]]
    return evidence.posterior(gamma), rounds.steps


@for_batches
def dd_pbl(observation: Observation) -> Estimate:
    posterior, steps = learn_from_pilots(observation)
    return Estimate(gains=posterior.gains, convergence=tuple(steps))
