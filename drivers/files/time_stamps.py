"""A column of time stamps: whether it is one, its step, and its gaps."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Real
from drivers.base.errors import InputError
from drivers.files.spool import extremes, first_where, thinned, transformed, windows

_PROBED_ROWS = 10_000  # Enough to tell whether a column rises or counts.
_JITTER = 0.25  # Of a step. One lost row moves some stamp by at least 0.5 from the fitted line.
# At most, so that the fit of a long record costs little beside its parsing.
_FITTED_POINTS = 200_000
_RARE = 0.02  # Odd steps in a smaller share than this are lost rows. Rounding makes more.
_FEWEST_ROUNDING_STEPS = 3  # With fewer, a long step is more likely a gap than a rounding.


def probed_steps(values: NDArray[Any]) -> NDArray[np.float64]:
    with np.errstate(all="ignore"):
        return np.diff(values[:_PROBED_ROWS].astype(float))


def rises(values: NDArray[Any]) -> bool:
    """Nearly always, so that a faulty time column is reported and not taken for a channel."""
    steps = probed_steps(thinned(values, _PROBED_ROWS)[0])
    n_down, n_up = np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)
    return bool(n_up > 0 and n_down <= n_up // 8)


def falls(values: NDArray[Any]) -> bool:
    """In even steps, which tells a time that counts down from a signal that decays."""
    steps = probed_steps(thinned(values, 16)[0])
    is_even = len(steps) > 1 and steps.max() < 0 and steps.min() > (1 + _JITTER) * steps.max()
    return bool(is_even and rises(values[::-1]))


def is_ramp(values: NDArray[Any]) -> bool:
    return rises(values) or falls(values)


def is_even_ramp(values: NDArray[Any]) -> bool:
    """In spite of rounding and of a few gaps. A step response or a decay is none."""
    steps = probed_steps(thinned(values, 16)[0])
    if len(steps) < 2 or not (np.isfinite(steps).all() and is_ramp(values)):
        return False
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) < _JITTER * abs(usual)) >= 3 / 4)


def time_step(stamps: Real, place: Callable[[int], str]) -> tuple[float, bool]:
    """The time between samples in the stamps' unit, and whether the stamps are rounded.

    It is 0 if they change too seldom to tell. A gap is an error, whose row ``place`` names.
    """
    if len(stamps) < 2:
        return 0.0, True
    some, spacing = thinned(stamps, _FITTED_POINTS)
    size, start = _fit(spacing * np.arange(len(some)), some)
    # A line through a few stamps bends to a gap, so their steps are compared too.
    is_even = len(stamps) > 20 or np.ptp(np.diff(stamps)) <= 2 * _JITTER * size
    if size > 0 and is_even and _max_residual(stamps, size, start) <= _JITTER * size:
        return size, False

    steps = transformed(np.diff, stamps, overlap=1)
    if (back := first_where(steps, lambda window: window < 0)) is not None:
        raise InputError(
            f"{place(back + 1)}: the time goes backwards. "
            "Export one record, or one segment, to a file."
        )
    resolution, (shortest, longest) = _resolution(some), extremes(steps)
    typical = float(np.median(steps[:_FITTED_POINTS]))
    if not shortest:
        rows, middles = _changes(stamps, _count(steps, lambda window: window > 0))
        if len(rows) < 2:
            return 0.0, True
        size, start = _fit(rows, middles)
    n_odd = _count(steps, lambda window: np.abs(window - typical) > _JITTER * typical)
    is_rounding = n_odd >= _FEWEST_ROUNDING_STEPS or not typical
    # Stamps that never repeat and now and then skip one step are exact, and have lost rows.
    is_exact = shortest > 0 and math.isclose(float(f"{typical:.2e}"), typical, rel_tol=1e-6)
    is_rounding &= not is_exact or n_odd > _RARE * len(steps)
    is_rounding |= longest < 1.75 * typical  # No whole sample is missing.
    if is_rounding and _max_residual(stamps, size, start) <= 0.6 * resolution + _JITTER * size:
        return size, True
    usual = typical or float(np.median(thinned(transformed(_positive, steps), _FITTED_POINTS)[0]))
    odd = shortest if longest < (1 + _JITTER) * usual and typical else longest
    row = first_where(steps, lambda window: window == odd) or 0
    raise InputError(
        f"{place(row + 1)}: there is a gap in time, or the samples are unevenly spaced. The time "
        f"steps by {odd:.6g} here and usually by {usual:.6g}. Export one unbroken record."
    )


def _positive(steps: Real) -> Real:
    return steps[steps > 0]


def _count(steps: Real, holds: Callable[[Real], NDArray[np.bool_]]) -> int:
    return sum(int(np.count_nonzero(holds(window))) for window in windows(steps))


def _changes(stamps: Real, n_changes: int) -> tuple[Real, Real]:
    """Rows and times. A stamp changes as the true time crosses the middle between two values."""
    rows, middles, first = [], [], 0
    for window in windows(stamps, overlap=1):
        changes = np.flatnonzero(np.diff(window))[:: max(n_changes // _FITTED_POINTS, 1)]
        rows.append(first + changes + 0.5)
        middles.append((window[changes] + window[changes + 1]) / 2)
        first += len(window) - 1
    return np.concatenate(rows), np.concatenate(middles)


def _fit(rows: Real | np.ndarray, times: Real) -> tuple[float, float]:
    """The least-squares line's slope, and its value at row 0."""
    centred = rows - rows.mean()
    slope = float(np.sum(centred * (times - times[0])) / np.sum(centred**2))
    return slope, float(times[0] + np.mean(times - times[0]) - slope * rows.mean())


def _max_residual(stamps: Real, size: float, start: float) -> float:
    worst, first = 0.0, 0
    for window in windows(stamps):
        residuals = window - (start + size * first) - size * np.arange(len(window))
        worst, first = max(worst, float(np.abs(residuals).max())), first + len(window)
    return worst


def _resolution(stamps: Real) -> float:
    """The rounding of the largest stamps, which is the coarsest: decimal, or that of a float."""
    sizes = np.abs(stamps)
    top = float(sizes.max())
    if top < 1e-30:
        return 0.0
    exponent = math.floor(math.log10(top))
    if np.ptp(sizes[sizes >= 10.0**exponent * (1 - 1e-9)]) == 0:
        exponent -= 1  # One value, such as a last stamp of 1.0, shows no rounding.
    large = sizes[sizes >= 10.0**exponent * (1 - 1e-9)]
    decimal = 0.0
    for digits in range(13):
        scaled = large / 10.0 ** (exponent - digits)
        if np.abs(scaled - np.rint(scaled)).max() < 1e-3:
            decimal = 10.0 ** (exponent - digits)
            break
    is_single = np.abs(large - large.astype(np.float32)).max() <= max(decimal, 1e-15 * top)
    return decimal + float(np.spacing(np.float32(top)) if is_single else np.spacing(top))
