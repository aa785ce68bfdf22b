"""From the bench file to a plan: what is on which channel, which needs no instrument to check,
then a rate and a length that both instruments can do, and levels that the sources can give."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from drivers.backend import Request
from drivers.base.errors import InputError
from drivers.base.units import format_quantity, significant
from drivers.instruments.contracts import Generator, GeneratorLimits, Scope, Supply
from drivers.lab.settings import LabSettings, PhotodiodeSettings, generator_table
from drivers.safety.generators import Generators
from drivers.safety.led import LedSettings, OperatingPoint

# The generator's rate over the bandwidth, best first. Less saves memory, and costs some droop.
OVERSAMPLING = (6.4, 4.8, 3.2, 2.4)
_LEAST_OVERSAMPLING = 2.2  # Where a generator's highest rate, or its rounding, gives less.
_FASTEST_SUGGESTED_HZ = 1e6  # Any LED follows this. Above it, a shorter frame is the better advice.
_RECORD_MARGIN = 1.002  # For the clocks' offset.
_LEAST_OVERLAP = 0.05  # Of a turn: room to join its two parts.


@dataclass(frozen=True)
class Detector:
    """A photodiode, and the scope's channel that it feeds."""

    number: int
    channel: int
    termination_ohm: float
    saturation_v: float


@dataclass(frozen=True)
class Layout:
    """The LEDs and the photodiodes that a request uses."""

    points: tuple[OperatingPoint, ...]
    detectors: tuple[Detector, ...]

    @property
    def generators(self) -> list[int]:
        """The numbers of those in use."""
        return sorted({point.led.generator for point in self.points})


def declared_points(
    settings: LabSettings, request: Request
) -> tuple[list[OperatingPoint], list[str]]:
    """Each LED's operating point, not yet checked; or none, and the keys that are missing."""
    leds = _leds(settings, request)
    missing = [] if request.drive else ["drive.bias_a", "drive.swing_a"]
    for number, led in leds.items():
        missing += [
            f"lab.led.{number}.{key}" for key in led.missing_limits() + led.missing_wiring()
        ]
    if missing or request.drive is None:
        return [], missing
    currents = zip(leds.items(), request.drive.bias_a, request.drive.swing_a, strict=True)
    return [OperatingPoint(n, led, bias_a, swing_a) for (n, led), bias_a, swing_a in currents], []


def lay_out(settings: LabSettings, request: Request) -> Layout:
    """Raises ``InputError`` unless all is declared, consistent and inside the LEDs' limits."""
    points, missing_for_leds = declared_points(settings, request)
    leds = _leds(settings, request)
    supplied = {n: led for n, led in leds.items() if led.bias_source == "supply"}
    photodiodes = {
        n: settings.photodiode.get(str(n), PhotodiodeSettings())
        for n in range(1, request.n_photodiodes + 1)
    }
    numbers = sorted({led.generator for led in leds.values()})
    places = {generator_table(n): settings.generator_at(n) for n in numbers}
    places["lab.scope"] = settings.scope
    missing = [f"{table}.address" for table, where in places.items() if not where.address]
    missing += missing_for_leds
    missing += [
        f"lab.led.{n}.supply.address" for n, led in supplied.items() if not led.supply.address
    ]
    for number, photodiode in photodiodes.items():
        keys = [key for key in ("termination_ohm", "saturation_v") if not getattr(photodiode, key)]
        missing += [f"lab.photodiode.{number}.{key}" for key in keys]
    if missing:
        raise InputError(
            f"A real bench needs these keys: {', '.join(missing)}. "
            "`vlc-testbed init lab --all` explains them."
        )

    layout = Layout(
        tuple(points),
        tuple(
            Detector(
                number,
                settings.scope_channel_of(number),
                p.termination_ohm or 0,
                p.saturation_v or 0,
            )
            for number, p in photodiodes.items()
        ),
    )
    check_distinct("generator_channel", (point.output for point in layout.points))
    check_distinct(
        "supply_channel", ((led.supply.address, led.supply_channel) for led in supplied.values())
    )
    check_distinct(
        "scope_channel (or lab.trigger)", [settings.trigger, *(d.channel for d in layout.detectors)]
    )
    for point in layout.points:
        point.check()
    return layout


def _leds(settings: LabSettings, request: Request) -> dict[int, LedSettings]:
    return {n: settings.wired_led(n) for n in range(1, request.n_leds + 1)}


def check_distinct(key: str, channels: Iterable[object]) -> None:
    listed = list(channels)
    if len(set(listed)) < len(listed):
        raise InputError(f"Two things share one {key}. Give each its own.")


@dataclass(frozen=True)
class Timing:
    """The generators' and the scope's rates, and the longest waveform that both can take.

    The generator loops, so a record holds one turn and ``overlap_s`` more: every frame whole.
    """

    generator_rate_hz: float
    scope_rate_hz: float
    max_samples: int
    overlap_s: float

    def record_s(self, loop_s: float) -> float:
        return (loop_s + self.overlap_s) * _RECORD_MARGIN


def plan_timing(
    request: Request, layout: Layout, settings: LabSettings, generators: Generators, scope: Scope
) -> Timing:
    """The best that holds a frame; or else the longest, so that the refusal can say what fits."""
    channels = _scope_channels(layout, settings, scope)
    max_rate_hz = min(limits.max_rate_hz for limits in generators.limits.values())
    max_points = min(limits.max_points for limits in generators.limits.values())
    max_points = min(max_points, settings.max_points or max_points)
    if request.sample_rate_hz:
        rate_hz = _nearest_rate_hz(generators, request.sample_rate_hz, max_rate_hz)
        return _timing_at(rate_hz, request, max_points, partial(scope.longest_record_s, channels))

    def playable(speed: float) -> list[Timing]:
        """At this multiple of the chip rate, best first."""
        bandwidth_hz, frame_s = request.bandwidth_hz * speed, request.min_duration_s / speed
        found = []
        for oversampling in OVERSAMPLING:
            rate_hz = _common_rate_hz(generators, oversampling * bandwidth_hz, max_rate_hz)
            # A scope has no anti-alias filter, so it must outrun the generator's first image.
            scope_rate_hz = rate_hz + 2 * bandwidth_hz
            longest_s = scope.longest_record_s(channels, scope_rate_hz) / _RECORD_MARGIN
            loop_s = max(longest_s - frame_s, longest_s / 2)
            if longest_s and rate_hz >= _LEAST_OVERSAMPLING * bandwidth_hz:
                n_samples = min(int(loop_s * rate_hz), max_points)
                found.append(Timing(rate_hz, scope_rate_hz, n_samples, frame_s))
        return found

    def holding_a_frame(speed: float) -> list[Timing]:
        return [t for t in playable(speed) if t.max_samples > t.overlap_s * t.generator_rate_hz + 1]

    if fitting := holding_a_frame(1):
        return fitting[0]
    if timings := playable(1):  # Too slow for the scope's longest timebase, or for the memory.
        speeds, works = [2.0**step for step in range(1, 16)], holding_a_frame
    else:  # Too fast for either instrument.
        speeds, works = [0.9**step for step in range(1, 200)], playable
    chip_rate_hz = 2 * (request.noise_bandwidth_hz or request.bandwidth_hz)
    rates_hz = [_rounded_down(speed * chip_rate_hz) for speed in speeds]
    working_hz = next((hz for hz in rates_hz if works(hz / chip_rate_hz)), None)
    if timings and (working_hz is None or working_hz > _FASTEST_SUGGESTED_HZ):
        return max(timings, key=lambda timing: timing.max_samples / timing.generator_rate_hz)
    advice = (
        f"--set frame.chip_rate_hz={working_hz:.0f} would work."
        if working_hz
        else "Use fewer channels."
    )
    raise InputError(
        f"The instruments cannot carry the frame at {format_quantity(chip_rate_hz, 'Bd')}. "
        + advice
    )


def _common_rate_hz(generators: Generators, wanted_hz: float, most_hz: float) -> float:
    """One that they all play. One's rounding may pass another's highest rate."""
    drivers = generators.drivers.values()
    for step in range(100):
        rate_hz = min(wanted_hz, most_hz) * 0.98**step
        for driver in drivers:
            rate_hz = driver.playback_rate_hz(rate_hz)
        if len(drivers) == 1 or (
            rate_hz <= most_hz
            and all(math.isclose(each.playback_rate_hz(rate_hz), rate_hz) for each in drivers)
        ):
            return rate_hz
    raise InputError(
        f"The generators have no sample rate in common near {format_quantity(wanted_hz, 'Sa/s')}. "
        "Change frame.chip_rate_hz, or use generators of one family."
    )


def _nearest_rate_hz(generators: Generators, wished_hz: float, most_hz: float) -> float:
    """The wish, or else a rate just above it, which loses none of the band."""
    rates_hz = [_common_rate_hz(generators, wished_hz * n, most_hz) for n in (1, 1.2, 1.5, 2)]
    return next((hz for hz in rates_hz if hz >= wished_hz * (1 - 1e-12)), rates_hz[-1])


def _timing_at(
    rate_hz: float, request: Request, max_points: int, longest_record_s: Callable[[float], float]
) -> Timing:
    """For a waveform that exists already. Two turns hold one in a piece, and one turn must do."""
    loop_s, band_hz = request.min_duration_s, min(request.bandwidth_hz, rate_hz / 2)
    timings = []
    for scope_rate_hz in (2 * rate_hz, rate_hz + band_hz, rate_hz, 2 * band_hz):
        if longest_s := longest_record_s(scope_rate_hz) / _RECORD_MARGIN:
            n_samples = min(int(longest_s / (1 + _LEAST_OVERLAP) * rate_hz), max_points)
            overlap_s = min(loop_s, longest_s * (1 - 1e-9) - loop_s)
            timings.append(Timing(rate_hz, scope_rate_hz, n_samples, overlap_s))
    if not timings:
        raise InputError(
            f"The waveform reaches {format_quantity(band_hz, 'Hz')}, and the scope cannot record "
            "that. Play it at a lower rate, or use fewer channels."
        )
    needed = min(round(loop_s * rate_hz), max(timing.max_samples for timing in timings))
    return next(timing for timing in timings if timing.max_samples >= needed)


def check_sources(layout: Layout, generators: Generators, supplies: Mapping[int, Supply]) -> None:
    for number, follower in generators.followers.items():
        driver = generators.drivers[number]
        can_lock = type(driver).lock_to_reference is not Generator.lock_to_reference
        if type(driver).arm is Generator.arm or (follower.reference == "shared" and not can_lock):
            raise InputError(
                f"Generator {number} is a {driver.identity}, whose driver cannot make it follow "
                "another's trigger and reference. Any model can lead: make it [lab.generator]."
            )
    for point in layout.points:
        _check_generator(point, generators.limits[point.led.generator])
        if point.led.bias_source == "supply":
            _check_supply(point, supplies[point.number])


def _scope_channels(layout: Layout, settings: LabSettings, scope: Scope) -> list[int]:
    channels = [detector.channel for detector in layout.detectors]
    channels += [settings.trigger] if isinstance(settings.trigger, int) else []
    if max(channels) > scope.n_channels:
        raise InputError(
            f"The scope has {scope.n_channels} channels, and the bench uses channel "
            f"{max(channels)}. Change scope_channel, lab.trigger or frame.n_photodiodes."
        )
    if settings.trigger == "external" and not scope.has_trigger_input:
        raise InputError(
            'This scope has no trigger input. Set lab.trigger to a spare channel or "none".'
        )
    for detector in layout.detectors:
        if detector.termination_ohm == 50 and not scope.has_50_ohm_inputs:
            raise InputError(
                "This scope has no 50-ohm input. Fit a feed-through terminator, and set "
                f"lab.photodiode.{detector.number}.termination_ohm = 1e6."
            )
        if detector.termination_ohm != 50 and not scope.has_1_megohm_inputs:
            raise InputError(
                "This scope has only 50-ohm inputs. If the detector can drive that, set "
                f"lab.photodiode.{detector.number}.termination_ohm = 50."
            )
    return channels


def _check_generator(point: OperatingPoint, limits: GeneratorLimits) -> None:
    if point.channel > limits.n_channels:
        raise InputError(
            f"The generator has {limits.n_channels} channel(s), and LED {point.number} is on "
            f"channel {point.channel}. Change its generator_channel, put it on a further "
            f"generator with lab.led.{point.number}.generator, or lower frame.n_leds."
        )
    # Rounded, since volts at the very end of its range come back through amperes.
    offset_v, amplitude_vpp = point.offset_v(point.bias_a), significant(point.amplitude_vpp, 9)
    most_vpp = min(limits.max_amplitude_vpp, 2 * (limits.max_level_v - offset_v))
    if offset_v and limits.max_offset_v == 0:
        raise InputError(
            f"LED {point.number}'s bias needs an offset, and its generator has none. Use a bias "
            'tee, or a driver with bias_from = "hand".'
        )
    reach_v = limits.max_offset_v or limits.max_level_v
    if most_vpp < limits.min_amplitude_vpp or offset_v > reach_v:
        raise InputError(
            f"LED {point.number}'s bias needs an offset of {offset_v:.3g} V, and the generator "
            f"reaches {reach_v:g} V. Lower drive.bias_a or series_ohm, or use a tee."
        )
    if not limits.min_amplitude_vpp <= amplitude_vpp <= most_vpp:
        nearest_vpp = min(max(amplitude_vpp, 1.1 * limits.min_amplitude_vpp), most_vpp)
        swing_a = _rounded_down(nearest_vpp * point.amps_per_volt / 2)
        advice = f"--set drive.swing_a={swing_a:g} would work."
        if not replace(point, swing_a=swing_a).is_safe():
            advice = "Fit an attenuator or a larger resistor, and declare it."
        raise InputError(
            f"LED {point.number}'s signal needs {amplitude_vpp:.3g} Vpp, and at this offset the "
            f"generator gives {limits.min_amplitude_vpp:g} to {most_vpp:.3g} Vpp, into an open "
            f"circuit. {advice}"
        )


def _check_supply(point: OperatingPoint, supply: Supply) -> None:
    limits = supply.limits(point.led.supply_channel)
    voltage_v, current_a = point.supply_setting(point.bias_a)
    if (
        voltage_v > limits.max_voltage_v
        or current_a > limits.max_current_a
        or 0 < current_a < limits.current_step_a
    ):
        raise InputError(
            f"LED {point.number}'s bias needs {voltage_v:.3g} V and {current_a:.3g} A. Its supply "
            f"gives up to {limits.max_voltage_v:g} V, and {limits.current_step_a:g} to "
            f"{limits.max_current_a:g} A. Change drive.bias_a, or use another supply_channel."
        )


def _rounded_down(value: float) -> float:
    """To three digits.

    >>> _rounded_down(12_389_000)
    12300000.0
    """
    step = math.pow(10, math.floor(math.log10(value)) - 2) if value else 1
    return math.floor(value / step) * step
