"""Cables in the LEDs' place: what may safely be played into them, and the backend that does."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Self

import numpy as np

from drivers.backend import Request
from drivers.base.errors import InputError
from drivers.instruments.contracts import GeneratorLimits, Record, Span
from drivers.lab.backend import LabBackend
from drivers.lab.planning import Detector, Layout, lay_out, plan_timing
from drivers.lab.settings import LabSettings
from drivers.safety.led import FORWARD_SAG, OVERSHOOT, OperatingPoint, Stress
from drivers.safety.outputs import Outputs
from drivers.signals import Waveform

_log = logging.getLogger(__name__)

LOAD_FAULT = 2.0  # A generator that expects 50 ohms doubles its amplitude and its offset.
GAIN_FAULT = 4 / 3  # A margin for any other error in the amplitude.
_SPAN = 3 / 4  # The share of the amplitude that the test signal, from -1 to 0.5, takes.
# Ample for a scope. Even a faulty generator then stays under the 5 V that a 50-ohm input bears.
_MOST_PEAK_V = 0.8
_LEAST_PEAK_V = 0.02  # Below it, the instruments' own millivolts hide any fault.
_SHRINK = 0.9
# Offsets, over the peak. With the first the waveform dips below 0 V, which light cannot do. With
# the second not even an enlarged one does.
_DIPPING, _RIDING = 0.7, 1.5


@dataclass(frozen=True)
class CablePoint(OperatingPoint):
    """An offset and an amplitude from the generator alone, with every supply off.

    Its worst case is that of a generator that doubles its volts, enlarges the waveform, plays any
    code in place of any other, and inverts. ``bias_a`` and ``swing_a`` are its volts times
    ``amps_per_volt``, with no allowance for the LED's knee.

    Attributes:
        hand_bias_a: A bias that no command can switch off.
        may_invert_offset: Whether the worst case includes that.
    """

    hand_bias_a: float = 0.0
    may_invert_offset: bool = True

    @classmethod
    def within(cls, point: OperatingPoint, limits: GeneratorLimits) -> Self:
        """The largest that is safe, and that lights the LED no more than ``point`` if all is sound.

        Raises:
            InputError: If that is too small for the generator, or to measure.
        """
        led = point.led.model_copy(update={"bias_from": "generator"})
        hand_bias_a = point.bias_a if point.led.bias_source == "hand" else 0.0
        most_a = LOAD_FAULT * (point.bias_a + point.swing_a)
        span = _SPAN if limits.max_offset_v is None else 1
        least_v = max(_LEAST_PEAK_V, limits.min_amplitude_vpp / span / 2)
        offsets = [_DIPPING, _RIDING] if led.wiring == "resistor" else [_DIPPING]
        offsets = [0.0] if limits.max_offset_v == 0 else offsets
        for offset in offsets:
            peak_v = min(_MOST_PEAK_V, limits.max_amplitude_vpp / 2)
            while peak_v >= least_v:
                swing_a = peak_v * point.amps_per_volt
                found = cls(
                    point.number, led, offset * swing_a, swing_a, hand_bias_a, offset != _RIDING
                )
                if found.is_safe() and found.stress().peak_a <= most_a:
                    found._warn_if_uncovered()
                    return found
                peak_v = max(peak_v * _SHRINK, least_v) if peak_v > least_v else 0
        least_a = least_v * point.amps_per_volt
        raise _no_room(cls(point.number, led, offsets[0] * least_a, least_a, hand_bias_a))

    @property
    def peak_v(self) -> float:
        return self.amplitude_vpp / 2

    @property
    def faulty_span_v(self) -> tuple[float, float]:
        """The lowest and highest volts of a faulty generator, but for an inverted offset."""
        offset_v, reach_v = self.offset_v(self.bias_a), GAIN_FAULT * OVERSHOOT * self.peak_v
        return LOAD_FAULT * min(offset_v - reach_v, 0), LOAD_FAULT * (offset_v + reach_v)

    def offset_v(self, bias_a: float) -> float:
        return bias_a / self.amps_per_volt

    def stress(self, waveform_mean: float = 0.0) -> Stress:
        """Whatever the waveform's mean, since a wrong byte order changes it."""
        led, loop_ohm = self.led, self._loop_ohm
        low_a, high_a = (volts * self.amps_per_volt for volts in self.faulty_span_v)
        knee_a = (1 - FORWARD_SAG) * self._forward_v / loop_ohm
        if led.wiring == "driver":
            peak_a = mean_a = self.hand_bias_a + high_a
            reverse_a = 0.0
        elif led.wiring == "resistor":
            peak_a = mean_a = max(high_a - knee_a, 0)
            reverse_a = high_a if self.may_invert_offset else -low_a
        else:  # The tee's capacitor may rest at either end, and it passes a step in the offset.
            span_a = high_a - low_a
            is_biased = self.hand_bias_a > 0
            # With no bias the LED's voltage must first climb to its knee, though a bias that has
            # only just gone may have left it there.
            peak_a = self.hand_bias_a + (span_a if is_biased else max(span_a - knee_a, span_a / 2))
            mean_a = peak_a if led.protection_diode else self.hand_bias_a
            reverse_a = max(span_a - knee_a, 0) if is_biased else span_a
        reverse_v = 0.0 if led.protection_diode else reverse_a * loop_ohm
        return Stress(peak_a=peak_a, mean_a=mean_a, reverse_v=reverse_v)

    def _warn_if_uncovered(self) -> None:
        if not self.may_invert_offset:
            _log.warning(
                "LED %d allows too little reverse voltage for a generator that inverts its offset. "
                "Be sure that it is disconnected.",
                self.number,
            )


def _no_room(least: CablePoint) -> InputError:
    stress, led = least.stress(), least.led
    key, unit, worst = next(
        (
            (f"lab.led.{least.number}.{key}", unit, worst)
            for key, unit, worst in (
                ("reverse_voltage_v", "V", stress.reverse_v),
                ("peak_current_a", "A", stress.peak_a),
                ("mean_current_a", "A", stress.mean_a),
            )
            if worst > getattr(led, key)
        ),
        ("drive.swing_a", "A", stress.peak_a),
    )
    return InputError(
        f"The least signal that can be measured, {least.amplitude_vpp:.2g} Vpp, could give LED "
        f"{least.number} {worst:.2g} {unit} if it were still connected and the generator faulty. "
        f"That is too much for {key}. Disconnect the LED first, and only then raise that key for "
        "this one command, with --set."
    )


def cabling(settings: LabSettings) -> dict[int, int]:
    """Each LED's scope channel, by its number: that of its photodiode, or else a spare one."""
    own = {int(n): settings.scope_channel_of(int(n)) for n in settings.photodiode}
    channels: dict[int, int] = {}
    for number in sorted(map(int, settings.led)):
        taken = {settings.trigger, *channels.values()}
        if number in own and own[number] not in taken:
            channels[number] = own[number]
        else:
            channels[number] = next(n for n in count(1) if n not in {*taken, *own.values()})
    return channels


@dataclass(frozen=True)
class Cable:
    """From a generator's output to a scope's input, and what is played into it."""

    point: CablePoint
    scope_channel: int

    def __str__(self) -> str:
        return f"{self.point.output} to scope channel {self.scope_channel}"


@dataclass(frozen=True, kw_only=True)
class CablePlan:
    """What the instruments can do through the cables, at the rate at which the bench runs."""

    cables: tuple[Cable, ...]
    rate_hz: float
    max_samples: int
    scope_rate_hz: float
    longest_record_s: float
    description: str


@dataclass(frozen=True, eq=False)
class View:
    """A record, with the span of volts that the screen showed."""

    record: Record
    shown: Span


class CableBackend(LabBackend):
    """The lab backend for ``verify``, with a cable from each generator output to the scope.

    Unlike a run, it tries nothing twice: whatever goes wrong is what the user came to learn.
    """

    def plan_cables(self, request: Request) -> CablePlan:
        """Only queries the instruments."""
        description = self.plan(request).description
        layout, channels = lay_out(self.settings, request), cabling(self.settings)
        generators, scope, points = self._generators(layout), self._scope, layout.points
        cables = tuple(
            Cable(CablePoint.within(p, generators.limits[p.led.generator]), channels[p.number])
            for p in points
        )
        inputs = [cable.scope_channel for cable in cables]
        if max(inputs) > scope.n_channels:
            raise InputError(
                f"The scope has {scope.n_channels} channels, and none is left for the cable of "
                "each LED. Add --set lab.trigger=none: verify needs no trigger."
            )
        layout = Layout(points, tuple(Detector(n, n, self._input_ohm, 0.0) for n in inputs))
        untriggered = self.settings.model_copy(update={"trigger": "none"})
        timing = plan_timing(request, layout, untriggered, generators, scope)
        return CablePlan(
            cables=cables,
            rate_hz=timing.generator_rate_hz,
            max_samples=timing.max_samples,
            scope_rate_hz=timing.scope_rate_hz,
            longest_record_s=scope.longest_record_s(inputs, timing.scope_rate_hz),
            description=description,
        )

    @property
    def _input_ohm(self) -> float:
        """Whatever the photodiodes want, since 1 megohm cannot burn and loads nothing."""
        return 1e6 if self._scope.has_1_megohm_inputs else 50.0

    def prepare_scope(self, plan: CablePlan) -> None:
        self._scope.prepare({cable.scope_channel: self._input_ohm for cable in plan.cables})
        self._scope.set_trigger(None, 0.0)

    def play(self, plan: CablePlan, waveform: Waveform) -> dict[str, float]:
        """Loop it until ``off``. Returns the settings that were read back."""
        self._check_hold()
        points = tuple(cable.point for cable in plan.cables)
        self._outputs = Outputs(self._generators(Layout(points, ())), self.settings.ramp_s)
        return self._outputs.start(points, {}, waveform, lambda: None)

    def set_timebase(self, min_rate_hz: float, duration_s: float) -> None:
        self._scope.set_timebase(min_rate_hz, duration_s)

    def acquire(self, plan: CablePlan, spans: Sequence[Span], duration_s: float) -> list[View]:
        """One acquisition, with each cable on its own span of volts."""
        scope, channels = self._scope, [cable.scope_channel for cable in plan.cables]
        gain = 2 if self._input_ohm == 50 else 1  # Back to the generator's open-circuit volts.
        shown = [
            _times(gain, scope.set_range(n, *_times(1 / gain, span)))
            for n, span in zip(channels, spans, strict=True)
        ]
        scope.acquire()
        return [
            View(_first(scope.read(n), duration_s, gain), span)
            for n, span in zip(channels, shown, strict=True)
        ]


def _times(gain: float, span: Span) -> Span:
    return gain * span[0], gain * span[1]


def _first(record: Record, duration_s: float, gain: int) -> Record:
    return replace(
        record,
        volts=record.volts[: int(duration_s * record.sample_rate_hz)] * np.float32(gain),
        rails=_times(gain, record.rails),
        code_span=record.code_span and _times(gain, record.code_span),
    )
