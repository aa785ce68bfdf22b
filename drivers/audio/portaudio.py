"""PortAudio in a process of its own: ``serve`` runs there, and ``PortAudio`` is our side of it.

When a device vanishes, PortAudio may hang or crash in any call, also at exit, and its host APIs
write to standard error. Only a process can be abandoned safely. There the callbacks also never
wait for the receiver to release the GIL. It ends when its standard input closes, so the sound
stops even if the testbed is killed.
"""

import json
import os
import queue
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

from drivers.audio.exchange import Exchange, Message, stream_options
from drivers.base.errors import BackendError
from drivers.process import OutputTail, start_server, take_pipes

_LAST_CHANCE_S = 1.0  # For the streams to close, before the process ends without them.
_START_S = 20.0  # Windows may take many seconds to look through its devices.
_ANSWER_S = 5.0
_STOP_S = 1.0
_POLL_S = 0.05


def send(pipe: IO[bytes], message: Message) -> None:
    pipe.write(json.dumps([message.kind, message.fields, len(message.samples)]).encode() + b"\n")
    pipe.write(message.samples)
    pipe.flush()


def receive(pipe: IO[bytes]) -> Message | None:
    """The next message, or ``None`` once the other side has gone."""
    try:
        kind, fields, size = json.loads(pipe.readline())
        samples = pipe.read(size)
    except (OSError, ValueError):
        return None
    return Message(kind, fields, samples) if len(samples) == size else None


def serve() -> None:
    """Answer requests until standard input closes."""
    incoming, outgoing = take_pipes()
    requests: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
    stopping = threading.Event()
    threading.Thread(target=_listen, args=(incoming, requests, stopping), daemon=True).start()
    try:
        import sounddevice
    except Exception as error:  # noqa: BLE001
        missing = isinstance(error, ImportError | OSError)
        send(outgoing, Message("missing" if missing else "failed", {"reason": str(error)}))
        return
    send(outgoing, Message("ready", {}))
    while request := requests.get():
        try:
            for reply in _answer(sounddevice, request, requests, stopping):
                send(outgoing, reply)
        except Exception as error:  # noqa: BLE001
            send(outgoing, Message("failed", {"reason": _reason(error)}))


def _listen(
    pipe: IO[bytes], requests: queue.SimpleQueue[Message | None], stopping: threading.Event
) -> None:
    while request := receive(pipe):
        requests.put(request)
    stopping.set()
    requests.put(None)
    time.sleep(_LAST_CHANCE_S)
    os._exit(1)


def _answer(
    sounddevice: Any,
    request: Message,
    later: queue.SimpleQueue[Message | None],
    stopping: threading.Event,
) -> Iterator[Message]:
    if request.kind == "devices":
        yield Message("devices", {"devices": _devices(sounddevice)})
    elif request.kind in ("probe", "set rate"):
        check = getattr(sounddevice, f"check_{request.fields['direction']}_settings")
        options = stream_options(sounddevice, request.fields["format"])
        if request.kind == "set rate":  # Core Audio's check opens the device, which keeps the rate.
            options["extra_settings"] = sounddevice.CoreAudioSettings(
                change_device_parameters=True, fail_if_conversion_required=True
            )
        try:
            check(**options)
        except sounddevice.PortAudioError as error:
            yield Message("refused", {"reason": _reason(error)})
        else:
            yield Message("accepted", {})
    else:
        yield from Exchange(request, later, stopping).run(sounddevice)


def _devices(sounddevice: Any) -> list[dict[str, Any]]:
    host_apis = sounddevice.query_hostapis()
    default_input, default_output = sounddevice.default.device
    return [
        {
            "index": index,
            "name": " ".join(device["name"].split()),  # Bluetooth names may hold line breaks.
            "host_api": host_apis[device["hostapi"]]["name"],
            "input_channels": device["max_input_channels"],
            "output_channels": device["max_output_channels"],
            "default_rate_hz": device["default_samplerate"],
            "is_default_input": index == default_input,
            "is_default_output": index == default_output,
        }
        for index, device in enumerate(sounddevice.query_devices())
    ]


def _reason(error: Exception) -> str:
    return str(error) or type(error).__name__


class PortAudio:
    """Our side of the process. No call waits for ever, and none leaves it playing."""

    def __init__(self) -> None:
        try:
            self._process = start_server(__name__, stderr=subprocess.PIPE)
        except OSError as error:
            raise BackendError(
                f"The sound card's process did not start: {error}. Check the Python installation."
            ) from error
        self._requests: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self.closed = False
        try:
            assert self._process.stderr is not None
            self._chatter = OutputTail(self._process.stderr)
            # Threads, because Windows cannot put a time limit on a pipe.
            threading.Thread(target=self._write, args=(self._process.stdin,), daemon=True).start()
            threading.Thread(target=self._read, args=(self._process.stdout,), daemon=True).start()
            greeting = self.reply(_START_S)
            if greeting.kind == "missing":
                raise BackendError(
                    f"The sound card needs PortAudio, which did not load: "
                    f"{greeting.fields['reason']}. On Debian or Ubuntu, run `sudo apt install "
                    "libportaudio2`; on Windows or macOS, reinstall the package sounddevice."
                )
        except BaseException:
            self.close()
            raise

    def ask(self, request: Message) -> Message:
        """Send a request and return its first reply."""
        self.tell(request)
        return self.reply()

    def tell(self, message: Message) -> None:
        self._requests.put(message)

    def reply(self, timeout_s: float = _ANSWER_S) -> Message:
        """The next reply. Any failure or interruption ends the process."""
        try:
            return self._next(timeout_s)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Stop the sound and end the process. Idempotent."""
        self.closed = True
        try:
            self._requests.put(None)
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_STOP_S)
        finally:
            self._process.kill()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_STOP_S)

    def _next(self, timeout_s: float) -> Message:
        # Short waits let Ctrl-C through on Windows, and time spent suspended does not count.
        for _ in range(round(timeout_s / _POLL_S)):
            try:
                message = self._replies.get(timeout=_POLL_S)
            except queue.Empty:
                continue
            if self.closed:
                raise BackendError("The sound card was switched off in mid-run. Run again.")
            if message is None:
                last_words = "".join(f" ({line})" for line in self._chatter.last_lines()[-1:])
                raise _failure(f"PortAudio ended unexpectedly{last_words}")
            if message.kind == "failed":
                raise _failure(message.fields["reason"])
            return message
        raise _failure(f"it did not answer for {timeout_s:g} s")

    def _write(self, pipe: IO[bytes]) -> None:
        with suppress(OSError), pipe:  # The reader reports a process that has gone.
            while request := self._requests.get():
                send(pipe, request)

    def _read(self, pipe: IO[bytes]) -> None:
        with pipe:
            while message := receive(pipe):
                self._replies.put(message)
        self._replies.put(None)


def _failure(reason: str) -> BackendError:
    return BackendError(
        f"The sound card failed: {reason.rstrip('.')}. Nothing is playing now. Check that it is "
        "plugged in and that no other program holds it; `vlc-testbed devices` lists what is there."
    )
