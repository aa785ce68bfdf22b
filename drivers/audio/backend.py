"""The sound card as a backend: its output drives the LEDs, its input records the photodiodes."""

import logging
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from drivers.audio.devices import (
    Direction,
    Port,
    choose_device,
    port_requests,
    query_devices,
    settle_ports,
)
from drivers.audio.exchange import SAMPLE_BYTES, Message
from drivers.audio.portaudio import PortAudio
from drivers.audio.settings import AudioSettings
from drivers.backend import Backend, Plan, Request
from drivers.base.errors import BackendError, VlcError
from drivers.files.recording import pcm_rails
from drivers.safety.device_keys import sound_key
from drivers.safety.hold import Hold, Takeover, current_hold
from drivers.signals import Capture, Waveform

_log = logging.getLogger(__name__)

_MAX_SAMPLES = 2**24
# PortAudio hides the converter's width. Wider converters pass a 16-bit one's top when they clip.
_RAILS = pcm_rails(16)
_ONE_DROPOUT_S = 0.1
_AHEAD_S = 1.0  # Of a stream, kept ready for the output in case this process is held up.
_DOES: dict[Direction, str] = {"output": "Playing", "input": "Recording"}


class AudioBackend(Backend):
    """Records on one device while it plays on another, or on the same."""

    settings_type = AudioSettings
    settings: AudioSettings

    def __init__(self, settings: AudioSettings | None = None) -> None:
        super().__init__(settings)
        self._portaudio: PortAudio | None = None
        self._ports: dict[Request, dict[Direction, Port]] = {}
        self._warned: set[str] = set()
        self._guards = ExitStack()
        self._hold: Hold | None = None

    def check(self, request: Request) -> None:
        super().check(request)
        for wanted in port_requests(self.settings, request).values():
            wanted.check()

    def open(self) -> None:
        self._hold = current_hold(self._guards)
        self._connect()
        if isinstance(self._hold, Takeover):  # Any other waits for ``plan``: it may only listen.
            self._hold_output()

    def close(self) -> None:
        self._hold = None
        self._guards.close()

    def plan(self, request: Request) -> Plan:
        self.check(request)
        if not self._is_open:
            raise BackendError("The sound card is not open. Use it inside a `with` block.")
        if request.plays:
            self._hold_output()
        ports = self._settle(request)
        for warning in (warning for port in ports.values() for warning in port.warnings()):
            self._warn_once(warning)  # A search plans many times.
        return Plan(
            request=request,
            sample_rate_hz=next(iter(ports.values())).rate_hz,
            max_samples=_MAX_SAMPLES,
            description="\n".join(f"{_DOES[way]} on {ports[way].description}" for way in ports),
            has_fixed_rate=True,
        )

    def play_and_record(self, plan: Plan, waveform: Waveform, seed: int) -> Capture:
        ports = self._settle(plan.request)
        recorded, dropouts = bytearray(), []
        try:
            for reply in self._exchange(plan, ports, iter([waveform])):
                recorded += reply.samples
                dropouts += reply.fields["dropouts"]
        except BaseException:
            self.off()
            raise
        readback = {
            **_readback(ports["output"]),
            **_readback(ports["input"]),
            **reply.fields["latencies"],
            "mode": "exclusive" if self.settings.exclusive else "shared",
            "volume": self.settings.volume,
        }
        return replace(_capture(ports["input"], recorded, dropouts), readback=readback)

    def stream_blocks(
        self, plan: Plan, waveforms: Iterator[Waveform], seed: int
    ) -> Generator[Capture | None, None, None]:
        ports, n_recorded = self._settle(plan.request), 0
        try:
            for reply in self._exchange(plan, ports, waveforms):
                places = [max(place - n_recorded, 0) for place in reply.fields["dropouts"]]
                if "input" in ports:
                    block = _capture(ports["input"], reply.samples, places)
                    n_recorded += block.shape[1]
                    yield block
                    continue
                if places:
                    self._warn_once(
                        "The output ran dry, which costs the frame that was playing. "
                        "Close other programs."
                    )
                yield None
        except BaseException:
            self.off()
            raise

    def _exchange(
        self, plan: Plan, ports: dict[Direction, Port], waveforms: Iterator[Waveform]
    ) -> Iterator[Message]:
        """The process's replies. It is given the waveforms as it plays them."""
        player, portaudio = ports.get("output"), self._connect()
        if player and player.rate_hz != plan.sample_rate_hz:
            raise BackendError(f"The output is now {player.description}. Plan and run again.")
        n_channels = player.n_channels if player else 0
        ahead_s = plan.request.ahead_s or _AHEAD_S
        ahead = ahead_s * plan.sample_rate_hz * n_channels * SAMPLE_BYTES
        n_given, has_more = 0, player is not None

        def wanted(n_played: int) -> bytes:
            nonlocal n_given, has_more
            parts = []
            while has_more and n_given - n_played < ahead:
                waveform = next(waveforms, None)
                has_more = waveform is not None
                parts.append(self._interleave(waveform, n_channels) if waveform else b"")
                n_given += len(parts[-1])
            return b"".join(parts)

        if self._hold:
            self._hold.check()
        first = wanted(0)
        fields: dict[str, object] = {
            way: ports[way].format if way in ports else None for way in _DOES
        }
        fields |= {"record_after_s": self.settings.record_after_s, "more": has_more}
        # Before either stream opens, and the faster last, since the two may share one clock.
        for port in sorted(ports.values(), key=lambda port: port.rate_hz):
            port.set_device_rate(portaudio)
        yield (reply := portaudio.ask(Message("exchange", fields, first)))
        while reply.kind != "done":
            if has_more and ((samples := wanted(reply.fields["played_bytes"])) or not has_more):
                portaudio.tell(Message("samples", {"more": has_more}, samples))
            yield (reply := portaudio.reply())

    def off(self) -> None:
        """Stop the sound. The bias comes from the LED driver's own supply, and stays on."""
        if self._portaudio is not None:
            self._portaudio.close()

    def _hold_output(self) -> None:
        """The system would add two commands' signals together."""
        devices, outputs = query_devices(self._connect()), {}
        with suppress(VlcError):  # ``plan`` says what is wrong, and ``off`` needs no device.
            device = choose_device(devices, self.settings.output_device, "output")
            outputs[sound_key(device.name, device.host_api)] = f"sound output {device.label}"
        if self._hold:
            self._hold.take(outputs)

    def _warn_once(self, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            _log.warning("%s", warning)

    def _connect(self) -> PortAudio:
        if self._portaudio is None or self._portaudio.closed:
            self._ports.clear()  # A new start may number the devices differently.
            self._portaudio = PortAudio()
        return self._portaudio

    def _settle(self, request: Request) -> dict[Direction, Port]:
        portaudio = self._connect()
        if request not in self._ports:
            self._ports[request] = settle_ports(portaudio, self.settings, request)
        return self._ports[request]

    def _interleave(self, waveform: Waveform, n_channels: int) -> bytes:
        n_leds, n_samples = waveform.samples.shape
        frames = np.zeros((n_samples, n_channels), np.float32)
        np.multiply(waveform.samples.T, self.settings.volume, out=frames[:, :n_leds])
        return frames.tobytes()


def _capture(recorder: Port, recorded: bytes | bytearray, dropouts: Iterable[int]) -> Capture:
    channels = np.frombuffer(recorded, np.float32).reshape(-1, recorder.n_channels).T
    return Capture(
        samples=channels[: recorder.n_channels - recorder.n_padding],
        sample_rate_hz=recorder.rate_hz,
        rails=_RAILS,
        dropouts=_merge(sorted(dropouts), _ONE_DROPOUT_S * recorder.rate_hz),
    )


def _readback(port: Port) -> dict[str, str | float]:
    direction = port.direction
    return {
        f"{direction}_device": port.device.name,
        f"{direction}_host_api": port.device.host_api,
        f"{direction}_rate_hz": port.rate_hz,
        f"{direction}_default_rate_hz": port.device.default_rate_hz,
        f"{direction}_channels": port.n_channels,
    }


def _merge(positions: Iterable[int], gap: float) -> tuple[int, ...]:
    """One position for each glitch, which both streams may report.

    >>> _merge([100, 100, 104, 900], gap=10)
    (100, 900)
    """
    merged: list[int] = []
    for position in positions:
        if not merged or position - merged[-1] > gap:
            merged.append(position)
    return tuple(merged)
