"""An LED at steady currents from its supply, for its light-current-voltage (L-I-V) curves.

The top is the lowest of the search's bound, 0.9 of ``mean_current_a``, and what the supply gives.
The LED warms at each step, which a fast signal does not let it do, so the calibrated model keeps
to the probe's curve. The light is relative, since a detector catches an unknown share of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drivers.base.errors import SaturationError
from drivers.base.units import format_quantity
from drivers.instruments.contracts import Supply, SupplyLimits
from drivers.safety.led import OperatingPoint
from drivers.safety.outputs import Outputs

FEWEST_STEPS = 4
_MOST_STEPS = 16
_OF_LIMIT = 0.9  # A supply may give more than it is set to, and the meter tells only afterwards.
_SHRINK = 0.99
_NO_READING = "the meter gave no reading"

ReadLight = Callable[[], float | None]  # None: a meter gave no reading.


@dataclass(frozen=True, kw_only=True)
class SteadyReadings:
    """The current, voltage and light of one LED, at rising currents.

    Attributes:
        voltages_v: The supply's, less the drop across ``bias_ohm``.
        darks: The light with the LED off, before and after.
        note: Why there are no readings, or why they end early.
    """

    currents_a: tuple[float, ...] = ()
    voltages_v: tuple[float, ...] = ()
    lights: tuple[float, ...] = ()
    darks: tuple[float, ...] = ()
    note: str = ""


def highest_steady(point: OperatingPoint, ceiling_a: float, limits: SupplyLimits) -> OperatingPoint:
    """The highest current, without a signal, that the LED bears for long and the supply gives."""
    most_a = min(ceiling_a, _OF_LIMIT * point.steady_limit_a)
    top = replace(point, bias_a=most_a, swing_a=0.0)
    while top.bias_a >= limits.current_step_a:
        voltage_v, current_a = top.supply_setting(top.bias_a)
        is_given = voltage_v <= limits.max_voltage_v and current_a <= limits.max_current_a
        if is_given and top.stress().peak_a <= most_a:
            break
        top = replace(top, bias_a=_SHRINK * top.bias_a)
    return top


def step_through(
    outputs: Outputs,
    point: OperatingPoint,
    supply: Supply,
    ceiling_a: float,
    read_light: ReadLight,
) -> SteadyReadings:
    """With every output off before, and this one off again after."""
    limits = supply.limits(point.led.supply_channel)
    top, step_a = highest_steady(point, ceiling_a, limits), limits.current_step_a
    n_resolved = math.floor(top.bias_a / step_a + 1e-9)
    if n_resolved < FEWEST_STEPS:
        step, most = (format_quantity(amps, "A") for amps in (step_a, top.bias_a))
        return SteadyReadings(note=f"its supply's steps of {step} are too coarse for {most}")
    n_steps = min(n_resolved, _MOST_STEPS)
    wanted_a = np.minimum(np.arange(1, n_steps + 1) * n_resolved // n_steps * step_a, top.bias_a)
    rows, note = [], "its supply met a limit, or gave more than it was set to"
    if (dark := read_light()) is None:
        return SteadyReadings(note=_NO_READING)
    steps = outputs.steady_currents(top, supply, wanted_a.tolist())
    try:
        for measure in steps:
            if (light := read_light()) is None:
                note = _NO_READING
                break
            reading = measure()
            drop_v = reading.current_a * point.led.bias_ohm
            rows.append((reading.current_a, reading.voltage_v - drop_v, light))
    except SaturationError:
        note = "a photodiode saturated"
    outputs.wind_down()
    return SteadyReadings(
        currents_a=tuple(row[0] for row in rows),
        voltages_v=tuple(row[1] for row in rows),
        lights=tuple(row[2] for row in rows),
        darks=tuple(each for each in (dark, read_light()) if each is not None),
        note=note if len(rows) < n_steps else "",
    )
