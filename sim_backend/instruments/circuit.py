"""The real wiring and what the sources really put out, whatever is declared or displayed; the
LED's current that follows; and an LED that remembers the worst of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from drivers.base.arrays import Real

SOURCE_OHM = 50.0
SYNC_V = 3.3

_FAR_V = 1e4  # Beyond any source, to extend a table of straight lines.
_DARK_A = 1e-9


@dataclass(frozen=True, kw_only=True)
class LedCircuit:
    """An LED and all between it and its generator channel, which has 50 ohms.

    The LED conducts ``(v - forward_v) / dynamic_ohm`` above ``forward_v``, and nothing below.

    Attributes:
        generator: The number of the one that drives it.
        wiring: ``resistor``: the source drives ``series_ohm`` and the LED. ``bias-tee``: it does
            so through an ideal capacitor, while the bias comes through an ideal coil and
            ``bias_ohm``. ``driver``: the current is ``driver_a_per_v`` times the driver's input
            voltage, plus ``hand_bias_a``, and never negative.
        input_ohm: The input of the driver or of the amplifier, whichever the generator sees.
        amplifier_gain: Input volts to output volts into 50 ohms, behind ``amplifier_output_ohm``.
            Not with a driver.
        supply: The supply's index and channel, for a bias tee.
        hand_bias_a: A bias that no instrument controls, and that is always on.
        delay_s: By which this LED's light is late.
    """

    generator: int = 1
    generator_channel: int
    wiring: Literal["resistor", "bias-tee", "driver"]
    forward_v: float = 3.0
    dynamic_ohm: float = 2.0
    series_ohm: float = 0.0
    bias_ohm: float = 0.0
    driver_a_per_v: float = 0.0
    input_ohm: float = 50.0
    amplifier_gain: float | None = None
    amplifier_output_ohm: float = 50.0
    supply: tuple[int, int] | None = None
    hand_bias_a: float = 0.0
    delay_s: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Detector:
    """A DC-coupled photodiode amplifier with a 50-ohm output.

    Attributes:
        termination_ohm: The load into which it gives the optics' volts. Another load scales them.
        saturation_v: Into that load, its output stops at plus and minus this.
        ambient_v: What the room's light adds.
    """

    scope_channel: int
    termination_ohm: float = 1e6
    saturation_v: float = 5.0
    ambient_v: float = 0.0
    inverts: bool = False


@dataclass(frozen=True, eq=False)
class Table:
    """A waveform in memory, where ±1 is the whole amplitude."""

    samples: Real

    @cached_property
    def histogram(self) -> tuple[Real, Real]:
        """The levels, and the share of the time at each: all that a circuit's means depend on."""
        levels, counts = np.unique(self.samples, return_counts=True)
        return levels.astype(np.float64), counts / len(self.samples)

    @cached_property
    def held(self) -> "Table":
        """Its first sample, for good."""
        return Table(self.samples[[0, 0]])


FLAT = Table(np.zeros(2))
SINE = Table(np.sin(2 * np.pi * np.arange(64) / 64))


@dataclass(frozen=True, kw_only=True)
class Signal:
    """A generator channel's voltage into an open circuit, looping for ever.

    Attributes:
        peak_v: What a sample of 1 adds to the offset. Negative inverts.
        clock_hz: The fixed clock on which direct digital synthesis reads the table, if it does.
        lag_turns: The share of a loop by which the channel is late.
    """

    table: Table
    rate_hz: float
    peak_v: float
    offset_v: float
    clock_hz: float | None = None
    lag_turns: float = 0.0

    @property
    def period_s(self) -> float:
        return len(self.table.samples) / self.rate_hz


@dataclass(frozen=True, kw_only=True)
class Bias:
    """The settings of a supply's output that is on.

    Attributes:
        is_faulty: It regulates in the other mode, at half the current.
    """

    voltage_v: float
    current_a: float
    is_faulty: bool = False


@dataclass(frozen=True)
class Reading:
    """The volts and amperes at a supply's terminals, and which of the two it regulates."""

    voltage_v: float = 0.0
    current_a: float = 0.0
    limits_current: bool = False


@dataclass(frozen=True, kw_only=True)
class OperatingPoint:
    """An LED's steady state. At a sample ``x``, its current is ``max(0, rest_a + slope_a * x)``."""

    signal: Signal | None
    rest_a: float
    slope_a: float
    reverse_v: float = 0.0
    supply: Reading = Reading()

    def current_a(self, samples: Real) -> Real:
        current_a: Real = np.maximum(self.rest_a + self.slope_a * samples, 0)
        return current_a


def divider(load_ohm: float) -> float:
    """The share of a 50-ohm source's open-circuit volts that a load gets."""
    return load_ohm / (load_ohm + SOURCE_OHM)


def solve(led: LedCircuit, signal: Signal | None, bias: Bias | None) -> OperatingPoint:
    """The steady state. A source that is ``None`` is an open circuit."""
    offset_v, peak_v = (signal.offset_v, signal.peak_v) if signal else (0.0, 0.0)
    loaded = divider(led.input_ohm)
    if led.wiring == "driver":
        a_per_v = led.driver_a_per_v * loaded
        return OperatingPoint(
            signal=signal, rest_a=led.hand_bias_a + a_per_v * offset_v, slope_a=a_per_v * peak_v
        )

    gain, feed_ohm = 1.0, SOURCE_OHM + led.series_ohm
    if led.amplifier_gain is not None:
        gain = loaded * led.amplifier_gain * (1 + led.amplifier_output_ohm / SOURCE_OHM)
        feed_ohm = led.amplifier_output_ohm + led.series_ohm
    levels, shares = (signal.table if signal else FLAT).histogram
    swings_v = gain * peak_v * levels
    if led.wiring == "resistor":
        rest_v, reading = gain * offset_v, Reading()
    else:
        rest_v, reading = _BiasTee(led, swings_v, shares, feed_ohm).settle(bias)
    loop_ohm = feed_ohm + led.dynamic_ohm
    return OperatingPoint(
        signal=signal,
        rest_a=(rest_v - led.forward_v) / loop_ohm,
        slope_a=gain * peak_v / loop_ohm,
        reverse_v=max(0.0, -rest_v - float(swings_v.min())),
        supply=reading,
    )


class _BiasTee:
    """A bias tee, through which the LED sees ``rest_v`` plus the swing, behind ``feed_ohm``.

    The capacitor charges until the LED's mean current is the coil's. That current and the supply's
    voltage both rise with ``rest_v`` in straight lines, which bend where one more level conducts.
    """

    def __init__(self, led: LedCircuit, swings_v: Real, shares: Real, feed_ohm: float) -> None:
        self._hand_bias_a = led.hand_bias_a
        self._mean_swing_v = float(swings_v @ shares)
        order = np.argsort(-swings_v)
        bends_v = led.forward_v - swings_v[order]
        self._rests_v = np.append(bends_v, _FAR_V)
        rises_v = np.cumsum(shares[order]) * np.diff(self._rests_v)
        self._means_a = np.append(0, np.cumsum(rises_v)) / (feed_ohm + led.dynamic_ohm)
        self._drop_ohm = led.bias_ohm - feed_ohm

    def settle(self, bias: Bias | None) -> tuple[float, Reading]:
        # With no path for direct current, the LED charges the capacitor until it stays dark.
        unfed_v = self._rest_at(self._hand_bias_a)
        if not self._hand_bias_a:
            unfed_v = min(unfed_v, -self._mean_swing_v)
        if bias is None:
            return unfed_v, Reading()

        limited_v = self._rest_at(self._hand_bias_a + bias.current_a)
        supplies_v = self._rests_v + self._mean_swing_v + self._drop_ohm * self._means_a
        regulated_v = float(np.interp(bias.voltage_v, supplies_v, self._rests_v))
        regulated_v -= max(float(supplies_v[0]) - bias.voltage_v, 0)
        limits_current = limited_v < regulated_v
        rest_v = max(min(limited_v, regulated_v), unfed_v)
        mean_a = float(np.interp(rest_v, self._rests_v, self._means_a))
        if bias.is_faulty and mean_a > self._hand_bias_a:
            mean_a = (mean_a + self._hand_bias_a) / 2
            rest_v, limits_current = self._rest_at(mean_a), not limits_current
        voltage_v = rest_v + self._mean_swing_v + self._drop_ohm * mean_a
        return rest_v, Reading(max(voltage_v, 0), mean_a - self._hand_bias_a, limits_current)

    def _rest_at(self, mean_a: float) -> float:
        return float(np.interp(mean_a, self._means_a, self._rests_v))


class RecordingLed:
    """A virtual LED that remembers what it was put through.

    Attributes:
        peak_a, max_mean_a, reverse_v: The worst that it ever saw.
        history: Its mean current and half its peak-to-peak, at first and after each change.
    """

    def __init__(self, circuit: LedCircuit) -> None:
        self.circuit = circuit
        self.peak_a = self.max_mean_a = self.reverse_v = 0.0
        self.history: list[tuple[float, float]] = []
        self._sources: tuple[Signal | None, Bias | None] = (None, None)
        self._operate()

    @property
    def is_dark(self) -> bool:
        return self.history[-1] == (0, 0)

    def connect(self, signal: Signal | None, bias: Bias | None) -> None:
        if (signal, bias) != self._sources:
            self._sources = signal, bias
            self._operate()

    def _operate(self) -> None:
        self.point = solve(self.circuit, *self._sources)
        levels, shares = (self.point.signal.table if self.point.signal else FLAT).histogram
        currents_a = self.point.current_a(levels)
        peak_a, mean_a = float(currents_a.max()), float(currents_a @ shares)
        self.peak_a = max(self.peak_a, peak_a)
        self.max_mean_a = max(self.max_mean_a, mean_a)
        self.reverse_v = max(self.reverse_v, self.point.reverse_v)
        state = (mean_a, float(np.ptp(currents_a)) / 2) if peak_a > _DARK_A else (0.0, 0.0)
        if not self.history or not np.allclose(state, self.history[-1], rtol=0, atol=_DARK_A):
            self.history.append(state)
