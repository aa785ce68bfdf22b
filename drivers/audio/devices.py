"""The sound devices that there are, and the device, rate and channels that the settings mean."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from drivers.audio.exchange import Message, StreamFormat
from drivers.audio.portaudio import PortAudio
from drivers.audio.settings import DEFAULT_RATE_HZ, AudioSettings
from drivers.backend import Request, check_sample_rate
from drivers.base.errors import BackendError, InputError
from drivers.base.units import format_quantity
from drivers.signals import MAX_CHANNELS

Direction: TypeAlias = Literal["input", "output"]
_LOWEST_WISH_HZ = 8e3
_HIGHEST_RATE_HZ = 384_000.0  # Of a fast sound card.


@dataclass(frozen=True, kw_only=True)
class Device:
    """A sound device as one host API offers it. Its index may change when another is plugged in."""

    index: int
    name: str
    host_api: str
    input_channels: int
    output_channels: int
    default_rate_hz: float
    is_default_input: bool
    is_default_output: bool

    @property
    def label(self) -> str:
        return f"{self.name} ({self.host_api})"

    @property
    def may_resample(self) -> bool:
        """Whether a mixer stands before the converter, and takes rates that the converter lacks."""
        is_direct = any(name in self.host_api for name in ("ASIO", "JACK", "WDM-KS"))
        return not (is_direct or "(hw:" in self.name)

    def channels(self, direction: Direction) -> int:
        return self.input_channels if direction == "input" else self.output_channels

    def is_default(self, direction: Direction) -> bool:
        return self.is_default_input if direction == "input" else self.is_default_output


def list_devices() -> list[Device]:
    """Every device that PortAudio sees now; none on a computer without a sound card."""
    with closing(PortAudio()) as portaudio:
        return query_devices(portaudio)


def query_devices(portaudio: PortAudio) -> list[Device]:
    return [Device(**fields) for fields in portaudio.ask(Message("devices", {})).fields["devices"]]


def choose_device(
    devices: Sequence[Device], choice: int | str | None, direction: Direction
) -> Device:
    """The device that an index or the words of a name mean, or the default for ``None``."""
    key = f"audio.{direction}_device"
    usable = [device for device in devices if device.channels(direction)]
    if not usable:
        raise BackendError(
            f"There is no sound {direction} device. Plug in a sound card and enable it in the "
            "system's settings, or try the simulator with `vlc-testbed run`."
        )
    if choice is None:
        matches = [device for device in usable if device.is_default(direction)]
    elif isinstance(choice, int):
        matches = [device for device in usable if device.index == choice]
    else:
        matches = _named(usable, choice)
    if not matches:
        fault = "is the system's default" if choice is None else f"matches {choice!r}"
        raise BackendError(
            f"No sound {direction} {fault}. Set {key} to one of these:{_listing(usable)}"
        )
    if len(matches) > 1:
        raise InputError(
            f"{key} = {choice!r} matches {len(matches)} devices. Give the index, more of the "
            f"name, or the host API too:{_listing(matches)}"
        )
    return matches[0]


def _named(devices: Sequence[Device], choice: str) -> list[Device]:
    """The closest kind of match that there is, so that "default" is not also "sysdefault"."""
    wanted = _words(choice)
    whole = [d for d in devices if wanted in (_words(d.name), _words(d.label))]
    phrase = [d for d in devices if " ".join(wanted) in " ".join(_words(d.label))]
    scattered = [d for d in devices if all(word in d.label.casefold() for word in wanted)]
    return whole or phrase or scattered


def _words(text: str) -> list[str]:
    return text.casefold().translate(str.maketrans("(),", "   ")).split()


def _listing(devices: Sequence[Device]) -> str:
    return "".join(f"\n  {device.index}: {device.label}" for device in devices)


@dataclass(frozen=True, kw_only=True)
class Port:
    """One direction of a device, in a format that it takes.

    Attributes:
        n_padding: Of the channels, those opened only to keep the system from mixing a pair.
        is_above_own_rate: Whether the system may resample it down, to the signal's harm.
    """

    direction: Direction
    device: Device
    rate_hz: float
    n_channels: int
    exclusive: bool
    n_padding: int = 0
    is_above_own_rate: bool = False

    @property
    def format(self) -> StreamFormat:
        return {
            "device": self.device.index,
            "rate_hz": self.rate_hz,
            "n_channels": self.n_channels,
            "exclusive": self.exclusive,
            "is_jack_duplex": "JACK" in self.device.host_api and self.device.input_channels > 0,
        }

    @property
    def description(self) -> str:
        channels = "1 channel" if self.n_channels == 1 else f"{self.n_channels} channels"
        mode = ", exclusive" if self.exclusive else ""
        mode += ", changing the device's own rate" if self._sets_rate else ""
        return f"{self.device.label} at {format_quantity(self.rate_hz, 'Hz')}, {channels}{mode}"

    @property
    def _sets_rate(self) -> bool:
        return self.is_above_own_rate and self.device.host_api == "Core Audio"

    def warnings(self) -> list[str]:
        """What the system may do to the signal unseen."""
        found = []
        if self.is_above_own_rate and not self._sets_rate:
            rate, own = self.rate_hz, self.device.default_rate_hz
            found.append(
                f"The {self.direction} {self.device.label} takes {format_quantity(rate, 'Hz')}, "
                f"but gives {format_quantity(own, 'Hz')} as its own rate. The system may resample, "
                f"which cuts all above {format_quantity(own / 2, 'Hz')}. Set the device's rate in "
                "the system's settings, or bypass the mixer: audio.exclusive with WASAPI on "
                "Windows, a hw: device on Linux."
            )
        if self.direction == "output" and self.has_half_a_pair:
            found.append(
                f"The system may copy output {self.n_channels} of {self.device.label} to output "
                f"{self.n_channels + 1}. Unplug any LED there, or set audio.output_channels to an "
                "even number."
            )
        return found

    @property
    def has_half_a_pair(self) -> bool:
        return self.n_channels % 2 == 1 and self.n_channels < self.device.channels(self.direction)

    def refusal(self, portaudio: PortAudio, kind: str = "probe") -> str | None:
        """Why the device does not take this format, if it does not. Nothing plays."""
        reply = portaudio.ask(Message(kind, {"direction": self.direction, "format": self.format}))
        return None if reply.kind == "accepted" else str(reply.fields["reason"])

    def set_device_rate(self, portaudio: PortAudio) -> None:
        """Bring the converter itself to this rate, where the host API can."""
        if self._sets_rate and (reason := self.refusal(portaudio, "set rate")):
            raise InputError(
                f"The {self.direction} {self.device.label} cannot run at "
                f"{format_quantity(self.rate_hz, 'Hz')}: {reason}. Set "
                f"audio.{self.direction}_rate_hz to a rate that Audio MIDI Setup lists for it."
            )


def port_requests(settings: AudioSettings, request: Request) -> dict[Direction, "PortRequest"]:
    """For the directions that are in use."""
    is_used: dict[Direction, bool] = {"output": request.plays, "input": request.records}
    return {way: PortRequest(way, settings, request) for way in is_used if is_used[way]}


def settle_ports(
    portaudio: PortAudio, settings: AudioSettings, request: Request
) -> dict[Direction, Port]:
    """The output first. Nothing plays, and no device is changed."""
    devices, wanted = query_devices(portaudio), port_requests(settings, request)
    ports = {direction: each.settle(portaudio, devices) for direction, each in wanted.items()}
    if [port.device.host_api for port in ports.values()] == ["ASIO", "ASIO"]:
        player, recorder = ports.values()
        raise InputError(
            f"{player.device.label} cannot play while {recorder.device.label} records: PortAudio "
            "opens one ASIO stream at a time. Choose the card's WASAPI entries in "
            "audio.output_device and audio.input_device, with audio.exclusive=true."
        )
    return ports


class PortRequest:
    """What the settings and the experiment ask of one direction."""

    def __init__(self, direction: Direction, settings: AudioSettings, request: Request) -> None:
        self._direction: Direction = direction
        self._exclusive = settings.exclusive
        self._bandwidth_hz = request.essential_band_hz
        self._wished_hz = request.sample_rate_hz
        if direction == "output":
            self._choice, self._rate_hz = settings.output_device, settings.output_rate_hz
            self._n_channels = settings.output_channels
            self._needed, self._needed_key = request.n_leds, "frame.n_leds"
        else:
            self._choice, self._rate_hz = settings.input_device, settings.input_rate_hz
            self._n_channels = settings.input_channels
            self._needed, self._needed_key = request.n_photodiodes, "frame.n_photodiodes"
        self._rate_key = f"audio.{direction}_rate_hz"
        self._channels_key = f"audio.{direction}_channels"

    def check(self) -> None:
        """Refuse what no device could do."""
        if self._rate_hz is None:
            check_sample_rate(_HIGHEST_RATE_HZ, self._bandwidth_hz, "even a fast sound card")
        else:
            check_sample_rate(self._rate_hz, self._bandwidth_hz, self._rate_key)
        if self._n_channels is not None and self._n_channels < self._needed:
            raise InputError(
                f"{self._channels_key} is {self._n_channels}, but {self._needed_key} is "
                f"{self._needed}. Raise the first or leave it unset."
            )

    def settle(self, portaudio: PortAudio, devices: Sequence[Device]) -> Port:
        """The first format that the device takes. Nothing plays."""
        device = choose_device(devices, self._choice, self._direction)
        if self._exclusive and "WASAPI" not in device.host_api:
            raise InputError(
                f"audio.exclusive needs a WASAPI device (Windows), and the {self._direction} is "
                f"{device.label}. Add WASAPI to the name in audio.{self._direction}_device, or set "
                "audio.exclusive=false."
            )
        most = device.channels(self._direction)
        if (self._n_channels or self._needed) > most:
            key = self._channels_key if self._n_channels else self._needed_key
            raise InputError(
                f"{key} is {self._n_channels or self._needed}, but {device.label} has {most} "
                f"{self._direction} channel(s). Lower it or set audio.{self._direction}_device."
            )
        any_rate = list(dict.fromkeys([DEFAULT_RATE_HZ, device.default_rate_hz]))
        any_count = range(self._needed, max(self._needed, min(most, MAX_CHANNELS)) + 1)
        rates = [self._rate_hz] if self._rate_hz else [*self._wished_rates(device), *any_rate]
        counts = [self._n_channels] if self._n_channels else any_count
        port = self._first_taken(portaudio, device, rates, counts)
        if isinstance(port, Port):
            owner = f"{device.label}, with {self._rate_key} unset,"
            check_sample_rate(port.rate_hz, self._bandwidth_hz, owner)
            return self._padded(portaudio, port)
        # A device that takes another format is not broken: the settings are at fault.
        other = self._first_taken(portaudio, device, [*rates, *any_rate], any_count)
        if isinstance(other, Port):
            raise InputError(
                f"The {self._direction} does not take {self._wishes()}: {port}. It can be "
                f"{other.description}. Change that setting or leave it unset."
            )
        raise BackendError(
            f"The {self._direction} {device.label} cannot be opened: {port}. Close other programs "
            f"that use it, or set {self._rate_key} or audio.{self._direction}_device."
        )

    def _wished_rates(self, device: Device) -> list[float]:
        """Where the system would resample it unseen, a waveform's rate is not worth having."""
        wished_hz = self._wished_hz
        if not wished_hz or wished_hz % 1 or not _LOWEST_WISH_HZ <= wished_hz <= _HIGHEST_RATE_HZ:
            return []
        is_resampled = device.may_resample and not self._exclusive
        return [] if is_resampled and wished_hz != device.default_rate_hz else [wished_hz]

    def _padded(self, portaudio: PortAudio, port: Port) -> Port:
        """Systems copy a lone output to both of its pair, and may mix a pair into a lone input."""
        if self._n_channels or not port.has_half_a_pair:
            return port
        padded = replace(port, n_channels=port.n_channels + 1, n_padding=1)
        return port if padded.refusal(portaudio) else padded

    def _is_above_own_rate(self, device: Device, rate_hz: float) -> bool:
        # MME and DirectSound give 44.1 kHz for nearly any device, so 48 kHz alone means nothing.
        own_hz = device.default_rate_hz
        matters = rate_hz > DEFAULT_RATE_HZ or 2 * self._bandwidth_hz > own_hz
        return device.may_resample and not self._exclusive and rate_hz > own_hz and matters

    def _wishes(self) -> str:
        wishes = {self._rate_key: self._rate_hz, self._channels_key: self._n_channels}
        return " with ".join(f"{key} = {value:g}" for key, value in wishes.items() if value)

    def _first_taken(
        self, portaudio: PortAudio, device: Device, rates: Sequence[float], counts: Sequence[int]
    ) -> Port | str:
        """A port that the device takes, or else why it refused the first."""
        reasons: list[str] = []
        for rate_hz in rates:
            for count in counts:
                port = Port(
                    direction=self._direction,
                    device=device,
                    rate_hz=rate_hz,
                    n_channels=count,
                    exclusive=self._exclusive,
                    is_above_own_rate=self._is_above_own_rate(device, rate_hz),
                )
                if (reason := port.refusal(portaudio)) is None:
                    return port
                reasons.append(reason)
        return reasons[0]
