"""The only code that switches an output: bias up before the signal, down after it, and everything
off when anything may have gone wrong."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from drivers.base.arrays import Samples
from drivers.base.errors import StillOnError
from drivers.base.units import format_quantity
from drivers.instruments.contracts import Generator, Instrument, Supply, SupplyReading
from drivers.instruments.lookup import reconnect
from drivers.safety.generators import Generators
from drivers.safety.led import OperatingPoint
from drivers.signals import Waveform

RAMP_STEPS = 4
_BIAS_TOLERANCE = 0.2
_METER_LAG_S = 2.0  # A supply's meter may show a step of the ramp for a second after it is over.
_METER_POLL_S = 0.1

STILL_ON = "The LED may still be on"
PATIENCE_S = 2.0  # For each reply, so that a dead instrument does not keep the others waiting.
_ATTEMPTS = 3

Source: TypeAlias = Generator | Supply


def _nothing() -> None:
    pass


class Outputs:
    """The LEDs' sources, switched in a safe order. It remembers what it has brought up.

    A generator takes a new waveform only with its output off. A bias that comes from the generator
    therefore goes down for each upload, while a supply's stays on. A waveform that is played again
    is not uploaded again.
    """

    def __init__(self, generators: Generators, ramp_s: float) -> None:
        self.generators, self._ramp_s = generators, ramp_s
        self._supplies: Mapping[int, Supply] = {}
        self._points: Sequence[OperatingPoint] = ()
        self._bias_a: dict[int, float] = {}
        self._playing: list[OperatingPoint] = []  # Those whose generator output is on.
        self._loaded: tuple[Samples, float] | None = None
        self._levels: dict[int, tuple[float, float]] = {}  # By LED: amplitude and shift.
        self._shifts_v: dict[int, float] = {}
        self._rates_hz: dict[str, float] = {}

    def start(
        self,
        points: Sequence[OperatingPoint],
        supplies: Mapping[int, Supply],
        waveform: Waveform,
        watch: Callable[[], None],
    ) -> dict[str, float]:
        """Check, upload, and bring the light up. ``watch`` is called at each step of a new bias.

        Returns:
            The settings that were read back.
        """
        if list(points) == list(self._points) and self._holds(waveform):
            self.check_supplies()
            return self._play(waveform.duration_s)
        uploads = self.generators.uploads(points, waveform)
        self._loaded = None
        if list(points) != list(self._points):
            self.wind_down()
            self._supplies = supplies
            self._prepare(points)
        else:
            self._stop_generator()
            watch = _nothing
        self._points = points

        readback = {}
        for point in points:
            generator, table = self.generators.of(point), uploads[point.number].table
            rate_hz = generator.load(point.channel, table, waveform.sample_rate_hz)
            readback[f"led{point.number}_rate_hz"] = generator.confirm(
                "its sample rate",
                wanted=waveform.sample_rate_hz,
                found=rate_hz,
                tolerance=1e-4 * waveform.sample_rate_hz,
            )
            self.generators.set_offset(point, self._offset_v(point, 0.0))
            self._shifts_v[point.number] = 0.0
            self.generators.set_amplitude(point, self.generators.least_vpp(point))
        for point in _biased_by("generator", points):
            self._switch_generator_on(point)
        self._ramp(points, up=True, watch=watch)
        self.check_supplies()
        self._loaded = waveform.samples.copy(), waveform.sample_rate_hz
        self._levels = {n: (upload.amplitude_vpp, upload.shift_v) for n, upload in uploads.items()}
        self._rates_hz = readback
        return self._play(waveform.duration_s)

    def _holds(self, waveform: Waveform) -> bool:
        if self._loaded is None:
            return False
        samples, rate_hz = self._loaded
        return rate_hz == waveform.sample_rate_hz and np.array_equal(samples, waveform.samples)

    def _play(self, turn_s: float) -> dict[str, float]:
        readback = dict(self._rates_hz)
        for point in self._points:
            if point not in self._playing:
                self._switch_generator_on(point)
            found_vpp = self._set_levels(point, *self._levels[point.number])
            readback[f"led{point.number}_amplitude_vpp"] = found_vpp
        self.generators.align(self._points, turn_s)
        return readback

    def _set_levels(self, point: OperatingPoint, amplitude_vpp: float, shift_v: float) -> float:
        """The offset falls before the amplitude changes, and rises after it. The state between
        the two commands then lies below one of the two that were checked."""
        before_v, offset_v = self._shifts_v[point.number], point.offset_v(point.bias_a) + shift_v
        if shift_v < before_v:
            self.generators.set_offset(point, offset_v)
        found_vpp = self.generators.set_amplitude(point, amplitude_vpp)
        self._shifts_v[point.number] = shift_v  # First, so that an interrupted rise is undone.
        if shift_v > before_v:
            self.generators.set_offset(point, offset_v)
        return found_vpp

    def steady_currents(
        self, top: OperatingPoint, supply: Supply, currents_a: Sequence[float]
    ) -> Iterator[Callable[[], SupplyReading]]:
        """One LED alone, with no signal, at each of these rising currents up to ``top``'s bias.

        It yields a way to measure each. It ends early if the supply leaves its mode, or if the
        measured current is past the LED's limits, or would be after the next step.
        """
        top.check()
        self.wind_down()
        led, limit_a, before_a = top.led, top.steady_limit_a, 0.0
        self._supplies, self._loaded, self._points = {top.number: supply}, None, (top,)
        self._bias_a.clear()
        supply.prepare(led.supply_channel)
        measure = partial(supply.measure, led.supply_channel)
        for current_a in currents_a:
            rise_a = current_a - self._bias_a.get(top.number, 0.0)
            if current_a > top.bias_a or before_a + rise_a > limit_a:
                return
            self._set_bias(top, current_a)
            time.sleep(self._ramp_s / RAMP_STEPS)
            end_s = time.monotonic() + _METER_LAG_S
            while (reading := measure()).current_a < before_a + rise_a / 2:
                if time.monotonic() > end_s or reading.regulation != led.supply_mode:
                    break
                supply.connection.pause(_METER_POLL_S)
            before_a = reading.current_a
            if not reading.is_on or reading.regulation != led.supply_mode or before_a > limit_a:
                return
            yield measure

    def pause(self) -> None:
        """Take the signal away, and leave the bias on."""
        for point in list(self._playing):
            if point.led.bias_source == "generator":
                self._set_levels(point, self.generators.least_vpp(point), 0.0)
            else:
                self._switch_generator_off(point)

    def wind_down(self) -> None:
        """The gentle way to darkness: signal, then bias. It stops at the first failure."""
        self.pause()
        self._ramp(self._points, up=False)
        for point in list(self._playing):
            self._switch_generator_off(point)
        self._points = ()

    def hurry_down(self) -> None:
        """``wind_down`` for the end of a run, when a connection may have been cut short."""
        for source in (*self.generators.drivers.values(), *self._supplies.values()):
            hurry(source)
        self.wind_down()

    def check_supplies(self) -> dict[str, float]:
        """Each supply must be on and regulating as it was told. Returns what they measure."""
        readback: dict[str, float] = {}
        for point in _biased_by("supply", self._points):
            measured_a, measured_v = self._check_supply(point)
            readback |= {
                f"led{point.number}_bias_a": measured_a,
                f"led{point.number}_supply_v": measured_v,
            }
        return readback

    def _prepare(self, points: Sequence[OperatingPoint]) -> None:
        self.generators.prepare(points)
        for point in _biased_by("supply", points):
            self._supplies[point.number].prepare(point.led.supply_channel)
        self._bias_a.clear()

    def _stop_generator(self) -> None:
        self._ramp(_biased_by("generator", self._points), up=False)
        for point in list(self._playing):
            self._switch_generator_off(point)

    def _switch_generator_on(self, point: OperatingPoint) -> None:
        self._playing.append(point)
        self.generators.of(point).switch(point.channel, True)

    def _switch_generator_off(self, point: OperatingPoint) -> None:
        self.generators.of(point).switch(point.channel, False)
        self._playing.remove(point)

    def _ramp(
        self, points: Sequence[OperatingPoint], *, up: bool, watch: Callable[[], None] = _nothing
    ) -> None:
        """All LEDs move together, from wherever they stand."""
        moves = [
            (point, self._bias_a.get(point.number, 0.0), point.bias_a if up else 0.0)
            for point in points
            if point.led.bias_source != "hand"
        ]
        moves = [move for move in moves if move[1] != move[2]]
        for step in range(1, RAMP_STEPS + 1) if moves else ():
            for point, start_a, end_a in moves:
                last = step == RAMP_STEPS
                self._set_bias(
                    point, end_a if last else start_a + (end_a - start_a) * step / RAMP_STEPS
                )
            time.sleep(self._ramp_s / RAMP_STEPS)
            watch()
        if not moves:
            watch()

    def _offset_v(self, point: OperatingPoint, bias_a: float) -> float:
        """On its way up and down. Around 0 V, even the least amplitude would reverse the LED."""
        floor_v = self.generators.least_vpp(point) if point.led.wiring == "resistor" else 0.0
        return max(point.offset_v(bias_a), min(floor_v, point.offset_v(point.bias_a)))

    def _set_bias(self, point: OperatingPoint, bias_a: float) -> None:
        was_dark = not self._bias_a.get(point.number)
        if point.led.bias_source == "generator":
            self.generators.set_offset(point, self._offset_v(point, bias_a))
        else:
            supply, channel = self._supplies[point.number], point.led.supply_channel
            voltage_v, current_a = point.supply_setting(bias_a)
            if not bias_a:
                supply.switch(channel, False)
            elif was_dark:  # On at 0 V, so that no charged output capacitor meets the LED.
                supply.switch(channel, True)
                supply.set_current(channel, current_a)
                supply.set_voltage(channel, voltage_v)
            elif point.led.supply_mode == "cv":
                supply.set_voltage(channel, voltage_v)
            else:
                supply.set_current(channel, current_a)
        self._bias_a[point.number] = bias_a

    def _check_supply(self, point: OperatingPoint) -> tuple[float, float]:
        """Too little current may be an old reading, so that alone is measured again."""
        supply, led = self._supplies[point.number], point.led
        if not point.bias_a:
            return 0.0, 0.0
        step_a = supply.limits(led.supply_channel).current_step_a
        slack_a = _BIAS_TOLERANCE * point.bias_a + 3 * step_a
        end_s = time.monotonic() + _METER_LAG_S
        while True:
            reading = supply.measure(led.supply_channel)
            is_regulating = reading.is_on and reading.regulation == led.supply_mode
            is_too_little = reading.current_a < point.bias_a - slack_a
            if not (is_regulating and is_too_little and time.monotonic() < end_s):
                break
            supply.connection.pause(_METER_POLL_S)

        state = f"{format_quantity(reading.current_a, 'A')} at {reading.voltage_v:.3g} V"
        advice = f"Check LED {point.number}'s wiring and polarity, its forward_v and its bias_ohm."
        if not reading.is_on:
            raise supply.connection.error("has switched its output off", advice)
        if not is_regulating:
            limit = "current" if reading.regulation == "cc" else "voltage"
            raise supply.connection.error(f"is in its {limit} limit, with {state}", advice)
        if is_too_little or reading.current_a > min(
            led.mean_current_a or 0, point.bias_a + slack_a
        ):
            raise supply.connection.error(
                f"gives {state}, not {format_quantity(point.bias_a, 'A')}", advice
            )
        return reading.current_a, reading.voltage_v


def _biased_by(source: str, points: Sequence[OperatingPoint]) -> list[OperatingPoint]:
    return [point for point in points if point.led.bias_source == source]


@dataclass(frozen=True)
class Output:
    """A channel to switch off. ``reach`` gives its instrument, and connects to it if need be."""

    name: str
    reach: Callable[[], Source]
    channel: int


def hurry(source: Instrument) -> None:
    """Wait less for this instrument from now on, and mend its connection if that is broken."""
    source.connection.timeout_s = min(source.connection.timeout_s, PATIENCE_S)
    if not source.connection.is_sound:
        reconnect(source)


def switch_off(outputs: Sequence[Output]) -> None:
    """Switch each off in turn and read it back, whatever becomes of the others.

    Raises:
        StillOnError: It starts by saying that the LED may still be on.
    """
    failures = [f"{output.name}: {cause}" for output in outputs if (cause := _try_off(output))]
    if failures:
        opening = f"{STILL_ON}: switch it off by hand. These did not read back as off:"
        raise StillOnError("\n".join([opening, *failures]))


def _try_off(output: Output) -> Exception | None:
    failure, source = None, None
    for _ in range(_ATTEMPTS):
        try:
            source = output.reach()
            if failure:
                source.connection.close()
            hurry(source)
            source.switch(output.channel, False)
            return None
        except Exception as error:  # noqa: BLE001  (not even a driver's bug may stop this)
            failure = error
    # One that no longer talks may still obey. With its identity unchecked, that confirms nothing.
    if source is not None and failure and isinstance(failure.__cause__, TimeoutError):
        with suppress(Exception), closing(source.connection):
            source.connection.open()
            source.switch(output.channel, False)
    return failure
