"""What an equaliser is given and what it returns, and how it is called."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from drivers.base.arrays import Integers, Real
from drivers.base.errors import InputError, VlcError
from drivers.base.plugins import failure_text, own_name

_LARGEST = 1e30  # Symbols are of the order of 1.


@dataclass(frozen=True, kw_only=True, eq=False)
class Training:
    """Known PAM symbols, and the samples that they gave. None of these symbols is scored.

    Attributes:
        samples: ``(photodiode, sample)``, each of about zero mean and unit power. Symbol n is
            strongest near sample ``n * samples_per_symbol``.
        symbols: ``(led, symbol)``, each one of ``levels``.
        levels: Ascending, of zero mean and unit power.
        led_levels: Each LED's, if they differ. ``levels`` are then the densest of them.
        taps: ``receiver.equaliser_taps``.
        feedback_taps: ``receiver.feedback_taps``.
        volterra_memory: ``receiver.volterra_memory``.
        options: The equaliser's own ``[plugins.NAME]`` table.
    """

    samples: Real
    symbols: Real
    samples_per_symbol: int
    levels: Real
    led_levels: tuple[Real, ...] = ()
    taps: int | None = None
    feedback_taps: int | None = None
    volterra_memory: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def decide(self, symbols: Real) -> Real:
        """The nearest level to each. With ``led_levels``, the first axis is the LED's."""
        if not self.led_levels:
            return self.levels[nearest_level(self.levels, symbols)]
        rows = zip(self.led_levels, symbols, strict=True)
        return np.array([levels[nearest_level(levels, own)] for levels, own in rows])


Trained: TypeAlias = Callable[[Real], Real]  # From (photodiode, sample) to (led, symbol).
Equaliser: TypeAlias = Callable[[Training], Trained]


def nearest_level(levels: Real, symbols: Real) -> Integers:
    """The index of each symbol's nearest level.

    >>> nearest_level(np.array([-1.0, 0.5, 1.0]), np.array([-9, 0, 0.8]))
    array([0, 1, 2])
    """
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, symbols)


class CheckedEqualiser:
    """An equaliser once it is trained, with its failures and what it returns put into words.

    It gets copies, so that it can neither change the caller's arrays nor reach beyond its own.
    """

    def __init__(self, equaliser: Equaliser, training: Training) -> None:
        self._who, self._training = f"The equaliser {own_name(equaliser)}", training
        arrays = {key: getattr(training, key).copy() for key in ("samples", "symbols", "levels")}
        arrays["led_levels"] = tuple(levels.copy() for levels in training.led_levels)
        self.trained = self._call(equaliser, replace(training, **arrays))
        if not callable(self.trained):
            raise InputError(
                f"{self._who} must return a function from samples to symbols, not "
                f"{type(self.trained).__name__}."
            )

    def __call__(self, samples: Real) -> Real:
        """``(led, symbol)``. For one LED, the equaliser may leave that axis out."""
        symbols = self._call(self.trained, samples.copy())
        shape = len(self._training.symbols), samples.shape[1] // self._training.samples_per_symbol
        if not isinstance(symbols, np.ndarray) or np.atleast_2d(symbols).shape != shape:
            found = getattr(symbols, "shape", type(symbols).__name__)
            raise InputError(
                f"{self._who}'s symbols must be an array of shape {shape}, not {found}. Give one "
                f"for every {self._training.samples_per_symbol} sample(s), and pad the ends."
            )
        if symbols.dtype.kind not in "iuf":
            raise InputError(f"{self._who}'s symbols must be real numbers, not {symbols.dtype}.")
        if not np.all(np.abs(symbols := symbols.astype(float)) < _LARGEST):
            raise InputError(
                f"{self._who}'s symbols hold NaN, or have diverged. Return finite values."
            )
        return np.reshape(symbols, shape)

    def _call(self, function: Callable[[Any], Any], argument: object) -> Any:
        try:
            return function(argument)
        except (VlcError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise VlcError(failure_text(self._who, error, function)) from error
