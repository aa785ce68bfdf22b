"""``dd-soft``, our own estimator. It adds these things to DD-DBL.

- Light has real path gains, so it fits half as many unknowns.
- The links see the same reflectors, so they share the profile of delays and Dopplers.
- MacKay's update replaces EM's, and settles in far fewer rounds.
- Data count as pilots only as far as they deserve (see ``virtual_pilots``), and an estimate that
  the true pilots contradict is turned down.

Its gains can be worse than DD-PBL's below 10 dB. So can its matrix if paths move and the grid has
one Doppler point, since a real gain cannot hold their mean phase.
"""

import math

import numpy as np

from drivers.base.arrays import TINY, Complex, Real
from testbed.phy.constellations import Constellation
from testbed.phy.estimation.contract import Estimate, Observation, SoftSymbols
from testbed.phy.estimation.evidence import Evidence, Posterior
from testbed.phy.symbol_sets import SymbolSets

_DATA_ROUNDS = 3
_SETTLED = 0.1  # Of the first round's squared step. The next would be as much smaller again.
_ALIKE = 2.0  # Variances within this ratio are pooled. A window makes several such groups.
_PULL = 3.0  # Standard deviations by which doubtful data may pull an estimate from the pilots.
_NEGLIGIBLE_VARIANCE = 0.05
_RANK_TOLERANCE = 1e-6
_FAINTEST = 1e-18
_REVIVAL = 0.1  # Of the variance that the last evidence could just have seen in a tap.


class _RealGains:
    """The model's coefficients as a linear map of the real ones that real gains can reach."""

    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        self.n_parts = 1 if observation.model.is_real else 2  # The noise splits between them.
        atoms = observation.model.atoms
        vectors, strengths, rows = np.linalg.svd(
            np.hstack([atoms.real, atoms.imag]), full_matrices=False
        )
        rank = int(np.sum(strengths > _RANK_TOLERANCE * strengths[:, :1], axis=1).max())
        self._atoms = (strengths[..., None] * rows)[:, :rank]
        real, imaginary = np.split(vectors[..., :rank], 2, axis=1)
        blocks = np.tile(real + 1j * imaginary, (observation.model.n_leds, 1, 1))
        spread = blocks[:, :, None] * np.eye(len(blocks))[:, None, :, None]
        self._to_complex = spread.reshape(len(blocks) * blocks.shape[1], -1)

    def evidence(self, gram: Complex, correlation: Complex) -> Evidence:
        basis = self._to_complex
        real_gram = np.ascontiguousarray((basis.conj().T @ gram @ basis).real)
        noise_variance = self._observation.noise_variance / self.n_parts
        return Evidence(self._atoms, real_gram, (correlation @ basis.conj()).real, noise_variance)

    def detect(self, posterior: Posterior) -> SoftSymbols:
        observation, basis = self._observation, self._to_complex
        covariance = basis @ posterior.covariance(1 / observation.noise_variance) @ basis.conj().T
        coefficients = observation.model.coefficients(posterior.gains)
        return observation.unbiased(observation.equalise(coefficients, covariance))


def dd_soft(observation: Observation) -> Estimate:
    real_gains, model = _RealGains(observation), observation.model
    gram, correlation = observation.statistics()
    flat = np.full(observation.gains_shape, 1 / model.n_points)
    posterior, steps = _learn(observation, real_gains.evidence(gram, correlation), flat)

    def misfit(candidate: Posterior) -> float:
        """Of the pilots: chi-square, up to a constant."""
        coefficients = model.coefficients(candidate.gains)
        energy = np.sum(coefficients.conj() * (coefficients @ gram.T - 2 * correlation), axis=1)
        return float(real_gains.n_parts * np.sum(energy.real / observation.noise_variance))

    # The pilots' own fit also fits their noise, so even the truth misses them by a chi-square.
    n_fitted = float(np.sum(posterior.gamma * posterior.stiffness))
    worst_misfit = misfit(posterior) + n_fitted + _PULL * math.sqrt(2 * n_fitted + 2)
    trust = 1.0
    moves: list[float] = []
    for _ in range(_DATA_ROUNDS):
        soft = real_gains.detect(posterior)
        symbols, weight, doubt = _stand_ins(observation, soft, posterior.gains)
        evidence = real_gains.evidence(
            gram + trust * weight * model.gram(symbols),
            correlation + trust * weight * model.correlate(symbols, observation.rx_data),
        )
        candidate, candidate_steps = _learn(observation, evidence, _revived(posterior))
        if not (doubt < _NEGLIGIBLE_VARIANCE or misfit(candidate) <= worst_misfit):
            trust /= 4
            continue
        moved = model.coefficients(candidate.gains - posterior.gains)
        moves.append(float(np.vdot(moved, moved @ gram.T).real))
        posterior, steps = candidate, candidate_steps
        if moves[-1] < _SETTLED * moves[0]:
            break
    return Estimate(
        gains=posterior.gains, symbols=real_gains.detect(posterior), convergence=tuple(steps)
    )


def _revived(posterior: Posterior) -> Real:
    """New evidence may show a path that had been given up."""
    stiffness = posterior.stiffness.sum(axis=-1, keepdims=True).max(axis=(0, 1), keepdims=True)
    return np.asarray(posterior.gamma + _REVIVAL / stiffness)


def _learn(
    observation: Observation, evidence: Evidence, gamma: Real
) -> tuple[Posterior, list[float]]:
    steps: list[float] = []
    while True:
        posterior = evidence.posterior(gamma)
        gamma = _shared_update(posterior)
        steps.append(float(np.linalg.norm(gamma - posterior.gamma)))
        if observation.has_settled(steps):
            return posterior, steps


def _shared_update(posterior: Posterior) -> Real:
    """MacKay's update, on variances that are one profile times a power for each link."""
    gamma = posterior.gamma
    demand, supply = gamma * posterior.pull**2, gamma * posterior.stiffness

    def ratio(*axes: int) -> Real:
        return np.asarray(
            demand.sum(axes, keepdims=True) / (supply.sum(axes, keepdims=True) + TINY)
        )

    # Both factors answer to the overall level. Half a step in one keeps them from overshooting.
    return np.maximum(gamma * ratio(0, 1) * np.sqrt(ratio(2, 3)), _FAINTEST)


def _stand_ins(
    observation: Observation, soft: SoftSymbols, gains: Real
) -> tuple[Complex, float, float]:
    """Virtual pilots, their weight against true ones, and the share of the data that they miss."""
    model, power = observation.model, observation.data_power
    symbols, unexplained = virtual_pilots(
        soft.values / math.sqrt(power), soft.variances / power, observation.constellation
    )
    # What they miss is more noise. Any white signal of its power leaks as much.
    # The pilots' phases make one.
    missed = np.sqrt(power * unexplained[..., :1]) * np.exp(1j * np.angle(observation.pilots))
    leak = np.mean(np.abs(model.apply(model.coefficients(gains), missed)) ** 2, axis=(1, 2))
    weight = 1 / (1 + float(np.mean(leak / observation.noise_variance)))
    return symbols * math.sqrt(power), weight, float(unexplained.mean())


def virtual_pilots(
    values: Complex, variances: Real, constellation: Constellation
) -> tuple[Complex, Real]:
    """Soft decisions made fit to serve as pilots, from unbiased ``(led, delay, column)``.

    A soft decision shares the noise that it would be compared with, and so confirms itself. Taking
    away the part that follows that noise linearly (Stein's lemma) leaves a stand-in that is close
    to the symbol where decisions are sure, and close to nothing where they are guesses.

    Returns:
        The stand-ins, and for each the power of the symbol that it leaves unexplained.
    """
    shape, n_leds = values.shape, len(values)
    values, variances = values.reshape(n_leds, -1), variances.reshape(n_leds, -1) + 1e-12
    groups = SymbolSets.of(variances, constellation, _ALIKE)

    def among_its_like(samples: Real) -> Real:
        return groups.each(groups.mean(samples))

    noise, is_bpsk = variances / 2, constellation.bit_counts == 1
    if is_bpsk.any():  # Its echoes and crosstalk fall on the real axis.
        along = np.maximum(noise, variances - among_its_like(values.imag**2))
        noise = np.where(is_bpsk.reshape(values.shape) if is_bpsk.ndim else True, along, noise)
    axes, unexplained = [], np.zeros(values.shape)
    for axis, value in enumerate((values.real, values.imag)):
        mean, variance = constellation.posterior_along(axis, value, noise)
        honest = mean - among_its_like(variance / noise) * value
        along = np.maximum(groups.mean(mean * honest), 0) / (groups.mean(honest**2) + TINY)
        axes.append(honest := honest * groups.each(along))
        unexplained += (mean - honest) ** 2 + variance
    return (axes[0] + 1j * axes[1]).reshape(shape), among_its_like(unexplained).reshape(shape)
