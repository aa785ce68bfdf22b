"""The contract between the link and whatever plays and records it."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from types import TracebackType
from typing import ClassVar, Self, final

from pydantic import Field

from drivers.base.errors import BackendError, InputError, VlcError, note_led_may_be_on
from drivers.base.settings import Settings
from drivers.base.units import Amperes, format_quantity
from drivers.interrupts import interrupts_held
from drivers.signals import Capture, Waveform

_log = logging.getLogger(__name__)

SWING_KEYS = "drive.swing_a (or swing_vpp)"  # For advice: a bench file may hold only one of them.


class LedLimits(Settings):
    """What an LED's data sheet allows. Leave room in it for your own driver's overshoot."""

    peak_current_a: Amperes = Field(gt=0, le=1e3)
    """The most that may flow at any instant."""
    mean_current_a: Amperes = Field(gt=0, le=1e3)
    """The most that may flow for long."""


@dataclass(frozen=True, kw_only=True)
class Drive:
    """Each LED's currents.

    Attributes:
        bias_a: The bias current, at a waveform value of 0.
        swing_a: The peak modulation current: the change at ±1.
        swing_vpp: The generator's drive voltage for that, where the bench says how it is wired.
            It is only passed on into the results.
    """

    bias_a: tuple[float, ...]
    swing_a: tuple[float, ...]
    swing_vpp: tuple[float, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        currents_a = (*self.bias_a, *self.swing_a)
        if len(self.bias_a) != len(self.swing_a) or not all(0 <= a < math.inf for a in currents_a):
            raise InputError(
                "A Drive needs a bias_a and a swing_a for each LED, finite and not negative. "
                f"It has {self.bias_a} and {self.swing_a}."
            )


def swings_vpp_in(readback: Mapping[str, str | float]) -> tuple[float, ...]:
    """Those that ``Backend.exchange`` noted, in the LEDs' order."""
    return tuple(float(vpp) for key, vpp in readback.items() if key.endswith("_swing_vpp"))


@dataclass(frozen=True, kw_only=True)
class Request:
    """What an experiment needs.

    Attributes:
        bandwidth_hz: The highest frequency in the waveform.
        min_duration_s: The shortest waveform that is of use; it must fit in one exchange.
        noise_bandwidth_hz: The band in which an SNR counts the noise, if not ``bandwidth_hz``.
        drive: ``None`` leaves the LEDs' currents as the backend has them.
        sample_rate_hz: The rate of a waveform that exists already, and lasts ``min_duration_s``.
            Play at it if you can. At any other rate, the waveform is resampled.
        guard_s: The cyclic prefix, which the LEDs' skew and the echoes must share.
        plays, records: A stream may do just one, and the other's device need not exist.
        ahead_s: How much of a stream to keep ready for the output. Less follows a change sooner.
    """

    n_leds: int
    n_photodiodes: int
    bandwidth_hz: float
    min_duration_s: float
    noise_bandwidth_hz: float | None = None
    drive: Drive | None = None
    sample_rate_hz: float | None = None
    guard_s: float = 0.0
    plays: bool = True
    records: bool = True
    ahead_s: float | None = None

    @property
    def essential_band_hz(self) -> float:
        """What a backend must carry or else refuse. Whoever resamples judges what that loses."""
        return 0.0 if self.sample_rate_hz else self.bandwidth_hz


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a backend can really do for a request.

    Attributes:
        sample_rate_hz: The rate at which it plays. It may record at another.
        max_samples: The longest waveform of one exchange.
        loops: Whether the waveform repeats, so that a capture may begin anywhere in it.
        description: The devices in use, shown to the user before anything plays.
        has_fixed_rate: The rate is the device's own, and does not follow the request's band.
        via: The outside program that plays, if there is one.
        waits: A stream's recorder waits for its reader, as a pipe does. Otherwise a reader that
            falls behind drops samples.
    """

    request: Request
    sample_rate_hz: float
    max_samples: int
    loops: bool = False
    description: str = ""
    has_fixed_rate: bool = False
    via: str | None = None
    waits: bool = False


class Backend(ABC):
    """Plays a waveform through the LEDs and records the photodiodes.

    A subclass writes ``plan``, ``play_and_record`` and ``off``, and ``open`` and ``close`` if it
    holds a connection. It does no I/O before ``open``. When named in a bench file, it is built
    from one argument: its section, parsed by ``settings_type``. One that can play and record
    without end also writes ``stream_blocks``.

    Attributes:
        sets_drive: It applies ``Request.drive``.
        holds_bias: A bias current that it sets stays on between exchanges.
        has_hardware: There is something real, which a person can plug in or block.
        is_simulation: It is mere arithmetic, so that copies may run anywhere and at the same time.
    """

    settings_type: ClassVar[type[Settings]] = Settings
    sets_drive: ClassVar[bool] = False
    holds_bias: ClassVar[bool] = True
    has_hardware: ClassVar[bool] = True
    is_simulation: ClassVar[bool] = False
    _is_open = False

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = self.settings_type() if settings is None else settings

    def check(self, request: Request) -> None:
        """Refuse, without any I/O, a request past the limits or for a control that is lacking."""
        if request.drive is not None and not self.sets_drive:
            raise InputError(
                "This backend cannot set an LED's bias and modulation currents. "
                "Remove the [drive] section and set them on the LED's driver."
            )
        check_limits(self.led_limits(), request.drive)

    def open(self) -> None:  # noqa: B027
        """Connect to the devices, and change nothing on them."""

    @abstractmethod
    def plan(self, request: Request) -> Plan:
        """Say how the request will be met. Only queries the devices."""

    @abstractmethod
    def play_and_record(self, plan: Plan, waveform: Waveform, seed: int) -> Capture:
        """The subclass's part of ``exchange``. All that it draws at random comes from ``seed``."""

    @abstractmethod
    def off(self) -> None:
        """Switch every output off. Idempotent, and works if ``open`` failed or never ran."""

    def close(self) -> None:  # noqa: B027
        """Release the devices. Follows ``off``, also if ``open`` failed."""

    def stream_blocks(
        self, plan: Plan, waveforms: Iterator[Waveform], seed: int
    ) -> Generator[Capture | None, None, None]:
        """The subclass's part of ``stream``: a generator, which may run in a thread of its own.

        It takes the next waveform when it has room, and plays them without a gap. It yields what
        was recorded since the last time, or else ``None``, about ten times a second or more, so
        that it can be closed. It returns once the last waveform has been played and recorded, or,
        if it only records, when its input ends. However it ends, it leaves the output at rest.
        """
        raise NotImplementedError

    @property
    def can_stream(self) -> bool:
        return type(self).stream_blocks is not Backend.stream_blocks

    def operating_points(self, request: Request) -> list[dict[str, str | float]]:
        """Each LED's voltages and currents, for a dry run. No I/O."""
        return []

    def led_limits(self) -> Sequence[LedLimits]:
        """If it gives each LED's, no drive and no waveform past them reaches it. No I/O."""
        return ()

    def assumed_drive(self, request: Request) -> Drive | None:
        """The currents that it uses for a request without any, if it knows them."""
        return None

    def with_beam_blocked(self) -> "Backend | None":
        """A copy that sees none of its LEDs' light. ``None`` if a person must block the beam."""
        return None

    def state_when_off(self) -> tuple[str, str]:
        """What to say after ``off``: a warning that comes first, and a note that ends an error."""
        return "", ""

    @final
    def preview(self, request: Request) -> Plan:
        """Check and plan, but leave the devices exactly as they are: not even switched off."""
        self.check(request)
        try:
            self.open()
            self._is_open = True
            return self.plan(request)
        finally:
            self._is_open = False
            self.close()

    @final
    def exchange(self, plan: Plan, waveform: Waveform, *, seed: int) -> Capture:
        """Play a waveform that fits the plan, and return what the photodiodes saw."""
        self._check_ready(plan)
        capture = self.play_and_record(plan, self._checked(plan, waveform), seed)
        capture = self._checked_capture(plan, capture, "play_and_record must return")
        swings_vpp = plan.request.drive.swing_vpp if plan.request.drive else ()
        noted = {f"led{n}_swing_vpp": vpp for n, vpp in enumerate(swings_vpp, 1)}
        return replace(capture, readback={**capture.readback, **noted}) if noted else capture

    @final
    def stream(
        self, plan: Plan, waveforms: Iterable[Waveform] = (), *, seed: int = 0
    ) -> Generator[Capture | None, None, None]:
        """Play waveforms end to end, and yield the consecutive blocks of one recording.

        ``None`` stands for nothing new. Keep reading, or the output runs dry; close it to stop.
        """
        check_can_stream(self)
        self._check_ready(plan)
        checked = (self._checked(plan, waveform) for waveform in waveforms)
        with closing(self.stream_blocks(plan, checked, seed)) as blocks:
            for block in blocks:
                if block is None or not plan.request.records:
                    yield None
                else:
                    yield self._checked_capture(plan, block, "stream_blocks must yield")

    def _check_ready(self, plan: Plan) -> None:
        if not self._is_open:
            raise BackendError("The backend is not open. Use it inside a `with` block.")
        self.check(plan.request)

    def _checked(self, plan: Plan, waveform: Waveform) -> Waveform:
        _check_fit(plan, waveform)
        check_limits(self.led_limits(), plan.request.drive, waveform)
        return waveform

    def _checked_capture(self, plan: Plan, capture: object, duty: str) -> Capture:
        if not isinstance(capture, Capture):
            raise BackendError(
                f"{type(self).__name__}.{duty} a Capture, not {type(capture).__name__}."
            )
        if capture.shape[0] < plan.request.n_photodiodes:
            raise BackendError(
                f"The recording has {capture.shape[0]} channel(s), but frame.n_photodiodes is "
                f"{plan.request.n_photodiodes}. Record more channels or lower that key."
            )
        return capture

    @final
    def __enter__(self) -> Self:
        try:
            self.open()
        except BaseException as error:
            self._shut_down(error)
            raise
        self._is_open = True
        return self

    @final
    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._shut_down(error)

    def _shut_down(self, error: BaseException | None) -> None:
        self._is_open = False
        try:
            with interrupts_held():
                self._switch_off_and_say_so(error)
        finally:
            self.close()

    def _switch_off_and_say_so(self, error: BaseException | None) -> None:
        """What the user reads first is whether an LED may still be on."""
        try:
            self.off()
        except VlcError as failure:
            note_led_may_be_on(failure)
            if isinstance(error, Exception):
                failure.args = (f"{failure}\nThe run had stopped because: {error}",)
            raise
        warning, note = self.state_when_off()
        if isinstance(error, VlcError):
            error.args = (" ".join(filter(None, [warning, str(error), note])),)
            if warning:
                note_led_may_be_on(error)
        elif warning:
            _log.warning("%s", warning)


def check_can_stream(backend: Backend) -> None:
    if not backend.can_stream:
        raise InputError(
            "This bench's backend cannot stream: it plays and records one burst at a time. "
            "Use `run`, or `transmit` to a file and `receive` from a recording. "
            "The benches `audio`, `gnuradio` and `sim` can stream."
        )


def check_sample_rate(sample_rate_hz: float, bandwidth_hz: float, owner: str) -> None:
    """Refuse a rate that cannot hold the signal. ``owner`` says whose rate it is."""
    if not sample_rate_hz >= 2 * bandwidth_hz:
        raise InputError(
            f"The signal reaches {format_quantity(bandwidth_hz, 'Hz')} and needs at least "
            f"{format_quantity(2 * bandwidth_hz, 'Sa/s')}, but {owner} has "
            f"{format_quantity(sample_rate_hz, 'Sa/s')}. Raise that rate or lower "
            "frame.chip_rate_hz; the built-in bench `audio` suits a sound card."
        )


def check_limits(
    limits: Sequence[LedLimits], drive: Drive | None, waveform: Waveform | None = None
) -> None:
    """Refuse a drive, or a waveform's mean at that drive, past any of the LEDs' limits."""
    if not limits:
        return
    if drive is None:
        raise InputError(
            "The LEDs' limits need their currents. Add drive.bias_a and drive.swing_a."
        )
    leds = list(zip(drive.bias_a, drive.swing_a, strict=True))
    means_a = drive.bias_a
    if waveform is not None:  # An LED passes no reverse current, so overdriving raises the mean.
        means_a = tuple(
            float((bias_a + swing_a * row.astype(float)).clip(0).mean())
            for (bias_a, swing_a), row in zip(leds, waveform.samples, strict=True)
        )
    _check_currents(limits, [bias_a + swing_a for bias_a, swing_a in leds], means_a)


def _check_currents(
    limits: Sequence[LedLimits], peaks_a: Sequence[float], means_a: Sequence[float]
) -> None:
    """Raise ``InputError`` unless every LED has limits, and its currents are inside them."""
    if len(limits) < len(peaks_a):
        raise InputError(
            f"The backend knows the limits of {len(limits)} LED(s), and frame.n_leds is "
            f"{len(peaks_a)}. Lower that key, or give the backend the other limits."
        )
    for key, currents_a in ("peak_current_a", peaks_a), ("mean_current_a", means_a):
        for number, (led, current_a) in enumerate(zip(limits, currents_a, strict=False), 1):
            if not current_a <= (limit_a := getattr(led, key)) * (1 + 1e-9):  # Rounding of a sum.
                raise InputError(
                    f"LED {number} would see {format_quantity(current_a, 'A')}, above its {key} "
                    f"of {format_quantity(limit_a, 'A')}. Lower {SWING_KEYS} or drive.bias_a."
                )


def _check_fit(plan: Plan, waveform: Waveform) -> None:
    n_leds, n_samples = waveform.samples.shape
    if n_leds != plan.request.n_leds:
        raise InputError(f"The waveform has {n_leds} LED(s), the plan {plan.request.n_leds}.")
    if waveform.sample_rate_hz != plan.sample_rate_hz:
        raise InputError(
            f"The waveform is at {waveform.sample_rate_hz:g} Hz. "
            f"Build it at the plan's {plan.sample_rate_hz:g} Hz."
        )
    if n_samples > plan.max_samples:
        raise InputError(
            f"The waveform has {n_samples} samples. Split it into parts of {plan.max_samples}."
        )
