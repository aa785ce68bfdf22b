"""The channel estimators on a user's own arrays, in the paper's notation."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from drivers.base.errors import InputError
from drivers.signals import MAX_LEDS
from testbed.bench.assemble import load_estimator
from testbed.link.workers import one_thread
from testbed.phy.estimation.contract import Estimate, Estimator, Observation, checked_estimate
from testbed.phy.estimation.dd_dbl import dd_dbl
from testbed.phy.estimation.dd_soft import dd_soft
from testbed.phy.estimation.doppler_model import channel_model
from testbed.phy.settings import FrameSettings, ReceiverSettings
from testbed.phy.windows import window_weights

_log = logging.getLogger(__name__)

_MOST_POINTS = 255
_MOST_UNKNOWNS = 2048  # The side of the largest matrix that is inverted.
_RAMP_DIMENSIONS = 16  # That one delay's Doppler points span, at the most.
_USUAL_GAINS = (0.03, 30)
_AXES = (
    "Index the LED or photodiode first: x[None] for a single one, np.moveaxis(x, -1, 0) for "
    "MATLAB's M x K x Nt, and x.reshape(Nt, M, -1) for the paper's stacked matrix."
)


def observe(
    pilots: ArrayLike,
    rx_pilots: ArrayLike,
    rx_data: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike,
    n_taps: int,
    doppler_grid: ArrayLike = (0,),
    n_doppler: int | None = None,
    modulation: str = "bpsk",
    data_power: float = 0.25,
    tx_window: str | Sequence[float] = "rectangular",
    rx_window: str | Sequence[float] = "rectangular",
    max_iterations: int = 50,
    tolerance: float = 1e-6,
) -> Observation:
    """One frame of the paper's model ``Y = Prx H Ptx S + Prx W``, for ``estimate``.

    Nothing is rescaled. The algorithms start from gains of the order of 1, as in the paper.

    Args:
        pilots: Sp, ``(Nt, M, K2)``.
        rx_pilots: ``Y P``, ``(Nr, M, K2)``.
        rx_data: ``Y D``, ``(Nr, M, K1)``. An estimator that uses only pilots does without.
        noise_variance: Of W, before Prx: one value, or one for each photodiode.
        n_taps: M tau. The delays are 0 to ``n_taps - 1`` chips.
        doppler_grid: The k_j, in Doppler bins. They may be fractional.
        n_doppler: N. Unless it is given, it is ``2 (K1 + K2 + 1)``.
        modulation: Of the data, as ``frame.modulation`` names it.
        data_power: The mean power of a data symbol.
        tx_window, rx_window: The diagonals of Ptx and Prx, or a window's name.
        max_iterations, tolerance: Of each learning loop.
    """
    sent, seen = _by_channel("pilots", pilots), _by_channel("rx_pilots", rx_pilots)
    n_leds, n_delay, n_pilots = sent.shape
    data = seen[..., :0] if rx_data is None else _by_channel("rx_data", rx_data)
    if seen.shape[1:] != sent.shape[1:] or data.shape[:2] != seen.shape[:2]:
        raise InputError(
            f"pilots {sent.shape}, rx_pilots {seen.shape} and rx_data {data.shape} must be "
            f"(Nt, M, K2), (Nr, M, K2) and (Nr, M, K1). {_AXES}"
        )
    if not sent.any(axis=(1, 2)).all():
        raise InputError("An LED's pilots are all zero, so its gains cannot be estimated.")
    noise = _positive("noise_variance", noise_variance, len(seen), "photodiode")
    (power,) = _positive("data_power", data_power, 1, "frame")
    tx, rx = _window("tx_window", tx_window, n_delay), _window("rx_window", rx_window, n_delay)
    # The bench file's own checks, so that a key means the same in both places.
    if "/" in str(modulation) or isinstance(modulation, list | tuple):
        raise InputError("On arrays, all LEDs share one modulation. Give only one.")
    constellation = FrameSettings.parse({"modulation": modulation}).constellation
    keys = {"n_taps": n_taps, "max_iterations": max_iterations, "tolerance": tolerance}
    limits = ReceiverSettings.parse({key: _plain(value) for key, value in keys.items()})
    bins = _numbers("doppler_grid", doppler_grid, float).ravel()
    if n_doppler is None and rx_data is None and bins.any():
        raise InputError(
            "A Doppler grid needs N. Give n_doppler, or rx_data, from which it follows."
        )
    n_blocks = 2 * (n_pilots + data.shape[2] + 1)
    if n_doppler is not None:
        (n_blocks,) = _positive("n_doppler", n_doppler, 1, "frame")
    _check_grid(bins, n_blocks)
    is_circulant = not bins.any() and bool(np.all(tx == 1))
    n_taps = limits.n_taps or 0
    _check_size(n_leds, n_delay, n_taps, len(bins), is_circulant)
    _warn_of_scale(sent * tx[:, None], seen / rx[:, None])
    return Observation(
        pilots=sent,
        rx_pilots=seen / rx[:, None],
        rx_data=data / rx[:, None],
        noise_variance=noise,
        data_power=float(power),
        constellation=constellation,
        model=channel_model(n_leds, n_taps, doppler_bins=bins, n_blocks=n_blocks, tx_window=tx),
        max_iterations=limits.max_iterations,
        tolerance=limits.tolerance,
    )


def estimate(observation: Observation, estimator: str | Estimator = "dd-dbl") -> Estimate:
    """Run an estimator, given as a function or named as in ``receiver.estimator``.

    If it does not detect the data itself, ``symbols`` are those of LMMSE through its gains. They
    are ``None`` only for an observation without data.
    """
    if not isinstance(observation, Observation):
        raise InputError(
            f"estimate takes an Observation, not a {type(observation).__name__}. Make one of your "
            "arrays with testbed.observe."
        )
    method = estimator if callable(estimator) else load_estimator(str(estimator), [Path.cwd()])
    has_data = bool(observation.rx_data.size)
    if not has_data and method in (dd_dbl, dd_soft):
        raise InputError(f"{estimator} learns from the data too. Give rx_data, or use dd-pbl.")
    with one_thread():
        found = checked_estimate(method, observation)
        if has_data and found.symbols is None:
            return replace(found, symbols=observation.detect(found.gains))
    return found


def _plain(value: object) -> object:
    """``loadmat`` gives a number as a matrix of one."""
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value


def _numbers(name: str, values: object, kind: type) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be an array of numbers, with rows of one length.") from error
    if array.dtype.kind not in ("iufc" if kind is complex else "iuf"):
        raise InputError(f"{name} must hold {'real ' * (kind is float)}numbers, not {array.dtype}.")
    if not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} is empty, or holds NaN or infinity. Give finite values.")
    return np.array(array, kind, order="C")


def _by_channel(name: str, values: ArrayLike) -> NDArray[Any]:
    array = _numbers(name, values, complex)
    if array.ndim != 3 or len(array) > MAX_LEDS:
        raise InputError(
            f"{name} must be (channel, M, K) with at most {MAX_LEDS} channels, and has the "
            f"shape {array.shape}. {_AXES}"
        )
    return array


def _positive(name: str, values: object, count: int, each: str) -> NDArray[Any]:
    array = _numbers(name, values, float).ravel()
    if len(array) not in (1, count) or not np.all(array > 0):
        several = f", or one for each {each} ({count})" * (count > 1)
        raise InputError(f"{name} must be one value above 0{several}.")
    return np.resize(array, count)


def _window(name: str, window: str | Sequence[float], n_delay: int) -> NDArray[Any]:
    if isinstance(window, str):
        return window_weights(FrameSettings.parse({name: window}).model_dump()[name], n_delay)
    return _positive(name, window, n_delay, "delay row")


def _check_grid(bins: NDArray[Any], n_blocks: int) -> None:
    if len(bins) > _MOST_POINTS or len(np.unique(bins)) < len(bins):
        raise InputError(f"doppler_grid must list at most {_MOST_POINTS} different points.")
    if np.abs(bins).max() > n_blocks / 2:
        raise InputError(
            f"doppler_grid reaches {np.abs(bins).max():g}, past half of n_doppler = {n_blocks:g}. "
            "Give it in Doppler bins around zero, not in hertz."
        )


def _check_size(n_leds: int, n_delay: int, n_taps: int, n_points: int, is_circulant: bool) -> None:
    if not 1 <= n_taps <= n_delay:
        raise InputError(f"n_taps = {n_taps} must lie from 1 to M, which is {n_delay}. {_AXES}")
    n_unknowns = n_leds * n_taps * min(n_points, _RAMP_DIMENSIONS)
    if n_unknowns > _MOST_UNKNOWNS:
        raise InputError(
            f"That makes {n_unknowns} unknowns for each photodiode, and the limit is "
            f"{_MOST_UNKNOWNS}. Lower n_taps, or shorten doppler_grid."
        )
    if not is_circulant and n_leds * n_delay > _MOST_UNKNOWNS:
        raise InputError(
            f"With a transmit window or a Doppler grid, Nt times M may be at most {_MOST_UNKNOWNS}."
        )


def _warn_of_scale(sent: NDArray[Any], seen: NDArray[Any]) -> None:
    gain = math.sqrt(np.mean(np.abs(seen) ** 2) / np.mean(np.abs(sent) ** 2))
    if not _USUAL_GAINS[0] < gain < _USUAL_GAINS[1]:
        _log.warning(
            "The gains are about %.2g, but the estimators' priors and tolerances suit gains near "
            "1. Divide the received arrays by that, and noise_variance by its square.",
            gain,
        )
