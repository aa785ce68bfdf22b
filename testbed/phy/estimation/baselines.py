"""The three estimators that the paper compares itself with, with its parameters. Pilots only."""

import numpy as np

from drivers.base.arrays import Complex
from testbed.phy.estimation.contract import Estimate, Observation
from testbed.phy.estimation.evidence import Evidence

_OMP_LEAST_GAIN = 0.1  # The paper's xi: of the residual's energy, for one more atom.
_FOCUSS_NORM = 0.8
_FOCUSS_TOLERANCE = 1e-5
_FOCUSS_ROUNDS = 800
_DEAD = 1e-40  # A smaller weight never recovers, and would soon be a slow denormal number.


def lmmse(observation: Observation) -> Estimate:
    """Linear MMSE with an identity prior."""
    return Estimate(gains=observation.evidence().mean(np.ones(observation.gains_shape)))


def omp(observation: Observation) -> Estimate:
    """Orthogonal matching pursuit, for each photodiode."""
    gram, correlations = observation.normal_equations()
    n_equations = observation.rx_pilots[0].size
    gains = np.array([_pursue(gram, correlation, n_equations) for correlation in correlations])
    return Estimate(gains=gains.reshape(observation.gains_shape))


def _pursue(gram: Complex, correlation: Complex, n_equations: int) -> Complex:
    energies = gram.diagonal().real
    support: list[int] = []
    fitted, explained = np.zeros(0, dtype=complex), 0.0
    while len(support) < min(len(gram), n_equations):
        match = np.abs(correlation - gram[:, support] @ fitted) ** 2 / energies
        match[support] = -1
        support.append(int(np.argmax(match)))
        among_chosen = gram[np.ix_(support, support)]
        fitted = np.linalg.lstsq(among_chosen, correlation[support], rcond=None)[0]
        earlier, explained = explained, float(np.vdot(fitted, correlation[support]).real)
        if explained - earlier < _OMP_LEAST_GAIN:
            break
    gains = np.zeros_like(correlation)
    gains[support] = fitted
    return gains


def focuss(observation: Observation) -> Estimate:
    """Regularised FOCUSS, for each photodiode: from ones, with weights ``|h|^(2 - p)``."""
    gram, correlations = observation.statistics()
    pairs = zip(correlations, observation.noise_variance, strict=True)
    return Estimate(gains=np.array([_focus(observation, gram, *pair) for pair in pairs]))


def _focus(observation: Observation, gram: Complex, correlation: Complex, noise: float) -> Complex:
    """Taps that have died leave the equations, which shrink to a fraction within a few rounds."""
    model = observation.model
    atoms = np.tile(model.atoms, (model.n_leds, 1, 1))
    gains = np.ones((len(atoms), model.n_points), dtype=complex)
    alive = np.zeros(0, dtype=np.intp)
    for _ in range(_FOCUSS_ROUNDS):
        weights = np.abs(gains) ** (2 - _FOCUSS_NORM)
        weights[weights < _DEAD] = 0
        earlier, alive = alive, np.flatnonzero(weights.any(axis=1))
        if not len(alive):
            break
        if len(alive) != len(earlier):
            kept = (alive[:, None] * model.rank + np.arange(model.rank)).ravel()
            evidence = Evidence(
                atoms[alive], gram[np.ix_(kept, kept)], correlation[None, kept], np.array([noise])
            )
        previous, gains = gains, np.zeros_like(gains)
        gains[alive] = evidence.mean(weights[None, None, alive])[0, 0]
        if np.linalg.norm(gains - previous) < _FOCUSS_TOLERANCE:
            break
    return gains.reshape(model.link_shape)
