"""What an estimator is given and what it returns, and how the receiver calls it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from drivers.base.arrays import Complex, Integers, Real
from drivers.base.errors import InputError, VlcError
from drivers.base.plugins import failure_text, own_name
from testbed.phy.constellations import Constellation
from testbed.phy.estimation.evidence import Evidence
from testbed.phy.estimation.models import ChannelModel, Equalised

_LEAST_GAIN = 1e-9  # A dark LED has none, and its symbols must still be numbers.

_LARGEST = 1e30  # An estimator's gains and symbols are of the order of 1.
_MOST_MATRIX_ENTRIES = 1 << 24


@dataclass(frozen=True, eq=False)
class SoftSymbols:
    """Unbiased symbols, and the variance of each one's error in an array of the same shape."""

    values: Complex
    variances: Real

    def __getitem__(self, index: int | slice | Integers | None) -> "SoftSymbols":
        return SoftSymbols(self.values[index], self.variances[index])


@dataclass(frozen=True, kw_only=True, eq=False)
class Observation:
    """One frame, separated into pilots and data: ``Y = H S + W`` with white ``W``.

    The receive window is already divided out. On a bench, each photodiode is scaled so that its
    squared gains add up to about 1. A result's gains have the capture's own scale again.

    Attributes:
        pilots: Sp as sent, ``(led, delay, K2)``.
        rx_pilots: ``(photodiode, delay, K2)``.
        rx_data: ``(photodiode, delay, K1)``.
        noise_variance: For each photodiode.
        data_power: The mean power of a data symbol.
        max_iterations: ``receiver.max_iterations``.
        tolerance: ``receiver.tolerance``.
        options: The estimator's own ``[plugins.NAME]`` table.
    """

    pilots: Complex
    rx_pilots: Complex
    rx_data: Complex
    noise_variance: Real
    data_power: float
    constellation: Constellation
    model: ChannelModel
    max_iterations: int = 50
    tolerance: float = 1e-6
    options: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        names = ("pilots", "rx_pilots", "rx_data")
        shapes = ", ".join(f"{name} {getattr(self, name).shape}" for name in names)
        return f"<Observation: {shapes}, for gains {self.gains_shape}>"

    @property
    def gains_shape(self) -> tuple[int, ...]:
        """``(photodiode, led, tap, Doppler point)``."""
        return *self.rx_data.shape[:-2], *self.model.link_shape

    def normal_equations(self, data: Complex | None = None) -> tuple[Complex, Complex]:
        """The paper's ``Omega^H Omega`` and ``Omega^H y``, over one photodiode's flattened gains.

        Args:
            data: Symbols, ``(led, delay, K1)``, to use as further pilots.

        Returns:
            The Gram matrix ``(gain, gain)`` and the correlations ``(photodiode, gain)``.
        """
        gram, correlation = self.statistics(data)
        model = self.model
        atoms = np.tile(model.atoms, (model.n_leds, 1, 1))

        def to_gains(rows: Complex) -> Complex:
            by_tap = rows.reshape(len(rows), -1, model.rank).swapaxes(0, 1)
            return np.reshape((by_tap @ atoms.conj()).swapaxes(0, 1), (len(rows), -1))

        return to_gains(to_gains(gram.T).T.conj()).conj(), to_gains(correlation)

    def channel_matrix(self, gains: Complex) -> Complex:
        """``H``, stacked as in the paper: ``(photodiode and delay, led and delay)``.

        Within a block, a delay's Doppler points look nearly alike. So compare estimates by this.
        """
        _check("The gains", gains, self.gains_shape)
        n_leds, n_delay, _ = self.pilots.shape
        if len(gains) * n_leds * n_delay**2 > _MOST_MATRIX_ENTRIES:
            raise InputError(
                f"H would pass {_MOST_MATRIX_ENTRIES:,} entries. Work with the gains themselves."
            )
        identity = np.eye(n_leds * n_delay).reshape(n_leds, n_delay, -1)
        columns = self.model.apply(self.model.coefficients(gains), identity)
        return columns.reshape(-1, n_leds * n_delay)

    def statistics(self, data: Complex | None = None) -> tuple[Complex, Complex]:
        """``normal_equations`` over the model's coefficients, which are fewer."""
        sent, received = self.pilots, self.rx_pilots
        if data is not None:
            sent = np.broadcast_to(sent, (*data.shape[:-1], sent.shape[-1]))
            sent = np.concatenate([sent, data], axis=-1)
            received = np.concatenate([received, self.rx_data], axis=-1)
        return self.model.statistics(sent, received)

    def evidence(self, data: Complex | None = None) -> Evidence:
        return Evidence(self.model.atoms, *self.statistics(data), self.noise_variance)

    def has_settled(self, steps: Sequence[float]) -> bool:
        """The paper's stopping rule, on how far the hyperparameters moved in each round."""
        return steps[-1] <= self.tolerance or len(steps) >= self.max_iterations

    def detect(self, gains: Complex) -> SoftSymbols:
        """The data by unbiased LMMSE, taking ``gains`` for the truth."""
        return self.unbiased(self.equalise(self.model.coefficients(gains)))

    def decide(self, symbols: SoftSymbols) -> Complex:
        """The nearest constellation points, at ``data_power``."""
        amplitude = math.sqrt(self.data_power)
        return self.constellation.decide(symbols.values * (1 / amplitude)) * amplitude

    def equalise(self, coefficients: Complex, covariance: Complex | None = None) -> Equalised:
        """The biased detector. ``covariance`` sums each photodiode's over its noise variance."""
        weights = 1 / np.sqrt(self.noise_variance)
        return self.model.equalise(
            coefficients * weights[..., None],
            self.rx_data * weights[..., None, None],
            symbol_power=self.data_power,
            covariance=covariance,
        )

    def unbiased(self, equalised: Equalised) -> SoftSymbols:
        gain = np.clip(equalised.gain, _LEAST_GAIN, 1)
        variances = np.broadcast_to(self.data_power * (1 - gain) / gain, equalised.symbols.shape)
        return SoftSymbols(equalised.symbols * (1 / gain), variances)


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """An estimator's answer.

    Attributes:
        gains: Of ``Observation.gains_shape``.
        symbols: The data, ``(led, delay, K1)``, if the estimator detects it too. Otherwise the
            receiver calls ``Observation.detect``.
        convergence: How far an iterative estimator moved in each round.
    """

    gains: Complex
    symbols: SoftSymbols | None = None
    convergence: tuple[float, ...] = ()

    def __repr__(self) -> str:
        parts = [f"gains {np.shape(self.gains)}"]
        if self.symbols is not None:
            parts.append(f"symbols {np.shape(self.symbols.values)}")
        if self.convergence:
            parts.append(f"{len(self.convergence)} round(s)")
        return f"<Estimate: {', '.join(parts)}>"


Estimator: TypeAlias = Callable[[Observation], Estimate]

_FOR_BATCHES: list[Estimator] = []


def for_batches(estimator: Estimator) -> Estimator:
    """Marks one of ours whose arrays may lead with an axis of frames. A plug-in gets one frame."""
    _FOR_BATCHES.append(estimator)
    return estimator


def takes_batches(estimator: Estimator) -> bool:
    return any(estimator is each for each in _FOR_BATCHES)


def run_estimator(estimator: Estimator, observation: Observation) -> tuple[Estimate, SoftSymbols]:
    """Its estimate, and the data as it or the receiver's own detector finds them."""
    estimate = checked_estimate(estimator, observation)
    return estimate, estimate.symbols or observation.detect(estimate.gains)


def checked_estimate(estimator: Estimator, observation: Observation) -> Estimate:
    who = f"The estimator {own_name(estimator)}"
    try:
        estimate: object = estimator(observation)
    except (Exception, SystemExit) as error:
        raise VlcError(failure_text(who, error, estimator)) from error
    if not isinstance(estimate, Estimate):
        raise InputError(f"{who} must return an Estimate, not {type(estimate).__name__}.")
    _check(f"{who}'s gains", estimate.gains, observation.gains_shape)
    if estimate.symbols is None:
        return estimate
    if not isinstance(estimate.symbols, SoftSymbols):
        raise InputError(f"{who}'s symbols must be SoftSymbols, or be left out.")
    shape = (
        *observation.rx_data.shape[:-3],
        observation.model.n_leds,
        *observation.rx_data.shape[-2:],
    )
    _check(f"{who}'s symbols", estimate.symbols.values, shape)
    _check(f"{who}'s variances", estimate.symbols.variances, shape)
    return estimate


def _check(what: str, values: object, shape: tuple[int, ...]) -> None:
    if not isinstance(values, np.ndarray) or values.shape != shape:
        found = getattr(values, "shape", type(values).__name__)
        raise InputError(f"{what} must be an array of shape {shape}, not {found}.")
    if not np.all(np.abs(values) < _LARGEST):
        raise InputError(f"{what} hold NaN, or have diverged. Return finite values.")
