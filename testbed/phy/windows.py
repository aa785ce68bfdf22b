"""The transmit and receive windows, by name or as a list of weights."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
from pydantic import PlainValidator

from drivers.base.arrays import Real

# The paper's pulses Ptx and Prx, sampled at the chips' centres, so that no delay row is lost.
WINDOWS: dict[str, Callable[[Real], Real]] = {
    "rectangular": np.ones_like,
    "tukey": lambda t: np.sin(np.pi / 2 * np.minimum(1, 8 * np.minimum(t, 1 - t))) ** 2,
    "sine": lambda t: np.sin(np.pi * t),
    "hamming": lambda t: 0.54 - 0.46 * np.cos(2 * np.pi * t),
    "hann": lambda t: np.sin(np.pi * t) ** 2,
}


def window_weights(window: str | tuple[float, ...], n_chips: int) -> Real:
    """The weights of a named window, or of one given as a list.

    >>> window_weights("hann", 2).round(3)
    array([0.5, 0.5])
    """
    if isinstance(window, str):
        return WINDOWS[window]((np.arange(n_chips) + 0.5) / n_chips)
    return np.array(window, dtype=float)


def _parse_window(window: object) -> str | tuple[float, ...]:
    if isinstance(window, str) and window.lower() in WINDOWS:
        return window.lower()
    if isinstance(window, list | tuple) and all(
        isinstance(weight, int | float) and 1e-6 <= weight <= 1e6 for weight in window
    ):
        return tuple(float(weight) for weight in window)
    raise ValueError(f"choose from {', '.join(WINDOWS)}, or list M positive weights")


Window = Annotated[str | tuple[float, ...], PlainValidator(_parse_window)]
