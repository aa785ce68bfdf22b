"""The backend for a real bench: it connects, plans, and orders the steps of an exchange."""

import atexit
import logging
import math
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from drivers.backend import Backend, Plan, Request
from drivers.base.errors import BackendError, InputError, VlcError
from drivers.base.units import format_quantity
from drivers.instruments.contracts import Generator, Instrument, Scope, Supply
from drivers.instruments.lookup import InstrumentSettings, connect
from drivers.interrupts import endings_raised, interrupts_held, on_console_close
from drivers.lab.planning import Layout, Timing, check_distinct, check_sources, lay_out, plan_timing
from drivers.lab.recorder import Recorder
from drivers.lab.settings import LabSettings, generator_table
from drivers.lab.skew import WARNING, judged, measure_skews
from drivers.lab.steady import ReadLight, SteadyReadings, step_through
from drivers.safety.device_keys import address_keys, identity_keys, unit_keys
from drivers.safety.generators import Generators
from drivers.safety.hold import DeviceHeldError, Hold, current_hold
from drivers.safety.led import generator_name, output_name
from drivers.safety.outputs import PATIENCE_S, STILL_ON, Output, Outputs, switch_off
from drivers.signals import Capture, Waveform

_log = logging.getLogger(__name__)

Kind = TypeVar("Kind", bound=Instrument)


class LabBackend(Backend):
    """Generators, a scope and bias supplies, which it holds against other commands while open.

    Attributes:
        driver_folders: Where a driver named as ``module:name`` may lie.
    """

    settings_type = LabSettings
    settings: LabSettings
    sets_drive = True
    driver_folders: Sequence[Path] = ()

    def __init__(self, settings: LabSettings | None = None) -> None:
        super().__init__(settings)
        self._instruments: dict[tuple[type, str | None], Any] = {}
        self._never_reached: set[tuple[type, str | None]] = set()
        self._timings: dict[Request, Timing] = {}
        self._outputs: Outputs | None = None
        self._recorder: Recorder | None = None
        self._is_in_order = True
        self._guards = ExitStack()
        self._hold: Hold | None = None
        self._is_refused = False
        self._told_of_skew: set[bool] = set()  # Whether it was with a warning.

    def check(self, request: Request) -> None:
        lay_out(self.settings, request)

    def operating_points(self, request: Request) -> list[dict[str, str | float]]:
        return [point.report() for point in lay_out(self.settings, request).points]

    def served(self, seed: int = 0) -> AbstractContextManager[None]:
        """While the instruments listen at the addresses in ``settings``. Real ones always do."""
        return nullcontext()

    def open(self) -> None:
        atexit.register(self.off)  # The last resort, should nothing reach `close`.
        self._guards.callback(atexit.unregister, self.off)
        self._guards.enter_context(endings_raised())
        self._guards.enter_context(on_console_close(threading.Event()))
        self._is_refused = True  # Until all is ours, not even ``off`` may reach an instrument.
        self._take_instruments()
        self._is_refused = False

    def _take_instruments(self) -> None:
        self._hold = current_hold(self._guards)
        self._hold.take(
            {
                key: f"{role} at {where.address}"
                for role, where in (*self.settings.sources, ("scope", self.settings.scope))
                if where.address
                for key in address_keys(where.address)
            }
        )

    def _check_hold(self) -> None:
        if self._hold:
            self._hold.check()

    def plan(self, request: Request) -> Plan:
        layout = lay_out(self.settings, request)
        generators, scope, supplies = self._generators(layout), self._scope, self._supplies(layout)
        check_sources(layout, generators, supplies)
        timing = self._timings[request] = plan_timing(
            request, layout, self.settings, generators, scope
        )
        for point in layout.points:
            point.warn_if_unterminated()
        playing, recording = (
            format_quantity(hz, "Sa/s") for hz in (timing.generator_rate_hz, timing.scope_rate_hz)
        )
        lines = [
            *(_described(generators, number, playing) for number in generators.drivers),
            f"Scope: {scope.identity}, at {recording} or more",
            *(f"Supply of LED {number}: {supply.identity}" for number, supply in supplies.items()),
        ]
        return Plan(
            request=request,
            sample_rate_hz=timing.generator_rate_hz,
            max_samples=timing.max_samples,
            loops=True,
            description="\n".join(lines),
        )

    def play_and_record(self, plan: Plan, waveform: Waveform, seed: int) -> Capture:
        self._check_hold()
        request = plan.request
        if request not in self._timings:
            self.plan(request)
        if not self._is_in_order:  # After a failure, nothing that we remember can be trusted.
            self.off()
        layout = lay_out(self.settings, request)
        if self._recorder is None or self._recorder.detectors != layout.detectors:
            trigger = self.settings.trigger
            self._recorder = Recorder(
                self._scope, layout.detectors, None if trigger == "none" else trigger
            )
        if self._outputs and [*self._outputs.generators.drivers] != layout.generators:
            self.off()
        outputs = self._outputs or Outputs(self._generators(layout), self.settings.ramp_s)
        self._outputs, generators = outputs, outputs.generators

        self._is_in_order = False
        readback = outputs.start(
            layout.points, self._supplies(layout), waveform, self._recorder.check_detectors
        )
        timing = self._timings[request]
        duration_s = timing.record_s(waveform.duration_s)
        capture = self._recorder.record(timing.scope_rate_hz, duration_s, request)
        readback |= outputs.check_supplies()
        outputs.pause()
        self._is_in_order = True
        identities = {
            generator_name(number).replace(" ", "_"): driver.identity
            for number, driver in generators.drivers.items()
        }
        skews = self._skews(generators, layout, request, waveform, capture)
        return replace(capture, readback={**identities, **readback, **skews, **capture.readback})

    def _skews(
        self,
        generators: Generators,
        layout: Layout,
        request: Request,
        waveform: Waveform,
        capture: Capture,
    ) -> dict[str, str | float]:
        """Of every capture, since each has its own trigger. A flat waveform has no timing."""
        of_leds = [point.led.generator for point in layout.points]
        moving = {n for n, row in zip(of_leds, waveform.samples, strict=True) if row.std()}
        if len(moving) < 2:
            return {}
        skews = measure_skews(waveform, capture, of_leds, request.bandwidth_hz)
        readback = judged(skews, generators.followers, request, self.settings.max_skew_s)
        if (is_doubtful := WARNING in readback) not in self._told_of_skew:
            self._told_of_skew.add(is_doubtful)
            found = " ".join(f"Generator {n} is {s or 'not timed'}." for n, s in skews.items())
            if is_doubtful:  # The advice goes with the result.
                _log.warning("%s The generators may be out of step.", found)
            else:
                _log.info("%s", found)
        return readback

    def steady_readings(
        self,
        request: Request,
        ceilings_a: Sequence[float],
        lights: Sequence[ReadLight | int],
        check_cancelled: Callable[[], None],
    ) -> list[SteadyReadings]:
        """Of each LED in turn, up to its ceiling, lighting a meter or a photodiode by number."""

        def read(light: ReadLight) -> float | None:
            check_cancelled()
            self._check_hold()
            return light()

        layout = lay_out(self.settings, request)
        supplies, found = self._supplies(layout), []
        for point, ceiling_a, light in zip(layout.points, ceilings_a, lights, strict=True):
            if point.number not in supplies:
                source = "is set by hand" if point.led.bias_source == "hand" else "is a generator's"
                note = f"its bias {source}, so nothing reads its current and voltage back"
                found.append(SteadyReadings(note=note))
                continue
            self.off()
            self._recorder, self._is_in_order = None, False
            self._outputs = Outputs(self._generators(layout), self.settings.ramp_s)
            if isinstance(light, int):
                light = Recorder(self._scope, [layout.detectors[light - 1]], None).level_v
            supply, read_light = supplies[point.number], partial(read, light)
            found.append(step_through(self._outputs, point, supply, ceiling_a, read_light))
            self._is_in_order = True
        return found

    def off(self) -> None:
        """Every LED in the bench file, in use or not: all signals first, and then the supplies."""
        if self._is_refused:
            return
        with interrupts_held():
            outputs, self._outputs = self._outputs, None
            try:
                if outputs is not None:
                    with suppress(VlcError):  # The plain switching below does not depend on it.
                        outputs.hurry_down()
            finally:
                self._is_in_order = True
                try:
                    switch_off(self._declared_outputs())
                finally:
                    for instrument in self._instruments.values():
                        instrument.connection.timeout_s = self.settings.timeout_s

    def close(self) -> None:
        for instrument in self._instruments.values():
            instrument.connection.close()
        self._instruments.clear()
        self._never_reached.clear()
        self._timings.clear()
        self._told_of_skew.clear()
        self._recorder = self._hold = None
        self._guards.close()

    def state_when_off(self) -> tuple[str, str]:
        if self._is_refused:
            return "", ""
        for number, led in self.settings.led.items():
            if led.bias_source == "hand":
                return f"{STILL_ON}: the bias of LED {number} is set by hand.", ""
            if not self.settings.generator_at(led.generator).address or (
                led.bias_source == "supply" and not led.supply.address
            ):
                return (
                    f"{STILL_ON}: the bench file lacks the address of a source of LED {number}.",
                    "",
                )
        return "", "" if self._never_reached else "The outputs are off."

    def _generators(self, layout: Layout) -> Generators:
        drivers: dict[int, Generator] = {}
        owners: dict[str, int] = {}
        for number in layout.generators:
            where = self.settings.generator_at(number)
            address = where.address or ""
            _claim(owners, address_keys(address), number)  # Some take only one connection.
            drivers[number] = self._reach(Generator, where)  # type: ignore[type-abstract]
            _claim(owners, identity_keys(address, drivers[number].identity), number)
        return Generators(drivers, self.settings.generators)

    @property
    def _scope(self) -> Scope:
        return self._reach(Scope, self.settings.scope)  # type: ignore[type-abstract]

    def _supplies(self, layout: Layout) -> dict[int, Supply]:
        """By LED. One output under two addresses would give one LED the other's bias."""
        supplies, outputs = {}, []
        for point in layout.points:
            if (led := point.led).bias_source == "supply":
                supply = supplies[point.number] = self._reach(Supply, led.supply)  # type: ignore[type-abstract]
                keys = unit_keys(supply.connection.address, supply.identity)
                outputs += [(key, led.supply_channel) for key in keys]
        check_distinct("supply_channel", outputs)
        return supplies

    def _reach(
        self, kind: type[Kind], where: InstrumentSettings, timeout_s: float | None = None
    ) -> Kind:
        key = kind, where.address
        if key not in self._instruments:
            try:
                found = connect(
                    kind,
                    where,
                    timeout_s=min(timeout_s or self.settings.timeout_s, self.settings.timeout_s),
                    library=self.settings.visa,
                    folders=self.driver_folders,
                )
            except (BackendError, InputError):
                if timeout_s is None:
                    self._never_reached.add(key)
                raise
            self._never_reached.discard(key)
            self._take_unit(kind, found)
            self._instruments[key] = found
        instrument: Kind = self._instruments[key]
        return instrument

    def _take_unit(self, kind: type[Kind], instrument: Kind) -> None:
        """By its serial number too, since another command may know it by a different address."""
        address = instrument.connection.address
        keys = identity_keys(address, instrument.identity)
        try:
            if self._hold:
                self._hold.take(dict.fromkeys(keys, f"{kind.__name__.lower()} at {address}"))
        except DeviceHeldError:
            instrument.connection.close()
            self._is_refused = self._outputs is None
            raise

    def _declared_outputs(self) -> list[Output]:
        """A source that this run failed to reach was never switched on by it, and is left out."""
        leds = {n: self.settings.wired_led(int(n)) for n in self.settings.led}
        places: list[tuple[Any, InstrumentSettings, int, str]] = []
        for n, led in leds.items():
            where, channel = self.settings.generator_at(led.generator), led.generator_channel or 0
            name = f"{output_name(led.generator, channel).capitalize()}, of LED {n}"
            places.append((Generator, where, channel, name))
        for n, led in leds.items():
            name = f"Supply channel {led.supply_channel}, of LED {n}"
            places.append((Supply, led.supply, led.supply_channel, name))
        return [
            Output(name, partial(self._reach, kind, where, PATIENCE_S), channel)
            for kind, where, channel, name in places
            if where.address and (kind, where.address) not in self._never_reached
        ]


def _claim(owners: dict[str, int], keys: set[str], number: int) -> None:
    """One unit under two numbers would reset itself, and give one LED the other's levels."""
    for key in keys:
        if owners.setdefault(key, number) != number:
            raise InputError(
                f"{generator_table(owners[key])} and {generator_table(number)} are one instrument. "
                "Give its LEDs the same `generator`, and each its own generator_channel."
            )


def _described(generators: Generators, number: int, rate: str) -> str:
    driver = generators.drivers[number]
    text = f"{generator_name(number).capitalize()}: {driver.identity}, at {rate}"
    if math.isfinite(driver.stated_load_ohm):
        text += f". It shows its volts into {driver.stated_load_ohm:g} ohms, not an open circuit"
    if follower := generators.followers.get(number):
        clock = "and 10 MHz reference" if follower.reference == "shared" else "alone"
        text += f". It follows generator {generators.leader}'s sync output {clock}"
    return text
