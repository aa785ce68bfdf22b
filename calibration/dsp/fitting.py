"""Least squares that keeps only the terms which the data call for."""

import math

import numpy as np

from drivers.base.arrays import Real

_ROUNDS = 6
_SIGMAS = 3.0


def sparse_fit(design: Real, target: Real) -> Real | None:
    """Weights for ``(term, value)``, or ``None`` if noise alone would fit as well.

    Each weight's variance is learnt (MacKay's rule), so that needless terms fade away.

    >>> rng = np.random.default_rng(0)
    >>> design, noise = rng.normal(size=(3, 500)), rng.normal(size=500)
    >>> sparse_fit(design, 2 * design[0] + noise).round(0) + 0, sparse_fit(design, noise)
    (array([2., 0., 0.]), None)
    """
    gram, energy = design @ design.T, float(target @ target)
    sizes = np.sqrt(np.diag(gram))
    used = sizes > 1e-9 * sizes.max()
    n_used = int(used.sum())
    if not (n_used and energy and len(target) > 2 * n_used):
        return None
    gram = gram[np.ix_(used, used)] / np.outer(sizes[used], sizes[used])
    correlations = (design @ target)[used] / sizes[used]
    explained = correlations @ np.linalg.solve(gram + 1e-9 * np.eye(n_used), correlations)
    noise = max(energy - explained, 1e-9 * energy) / (len(target) - n_used)
    if explained / noise < n_used + _SIGMAS * math.sqrt(2 * n_used):
        return None
    variances = np.full(n_used, explained)
    for _ in range(_ROUNDS):
        scale = np.sqrt(np.outer(variances, variances))
        inverse = np.linalg.inv(gram * scale + noise * np.eye(n_used))
        fitted = (inverse * scale) @ correlations
        variances = fitted**2 / np.maximum(1 - noise * np.diag(inverse), 1e-9)
    weights = np.zeros(len(design))
    weights[used] = fitted / sizes[used]
    return weights
