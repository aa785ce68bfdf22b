"""A running GNU Radio flowgraph as a backend: a USRP, or whatever else it reaches."""

import logging
import math
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from drivers.backend import Backend, Plan, Request, check_sample_rate
from drivers.base.arrays import Samples
from drivers.base.errors import BackendError, InputError, StillOnError
from drivers.base.units import format_quantity
from drivers.files.recording import pcm_rails
from drivers.gnuradio.levels import OutputLevels
from drivers.gnuradio.ports import FlowgraphSilentError, PlayerPort, RecorderPort, Status, lock_keys
from drivers.gnuradio.settings import GnuRadioSettings
from drivers.interrupts import interrupts_held, on_console_close
from drivers.lab.settings import LabSettings
from drivers.safety.hold import Hold, Takeover, current_hold
from drivers.safety.outputs import STILL_ON
from drivers.signals import Capture, Waveform

_log = logging.getLogger(__name__)

_MAX_SAMPLES = 2**24
_RAILS = pcm_rails(16)  # A USRP's samples cross the wire as 16 bits.
_ATTEMPTS = 3
_STEP_S = 0.02
_QUEUED_S = 1.0  # Of a stream, kept ready in the flowgraph in case this process is held up.
_IN_THE_DEVICE_S = 0.1  # The Player runs so far ahead of the clock.
_LAST_CALL_S = 0.5  # For a flowgraph that has let its time-out pass already.
_SLOWER = "Close other programs, or lower the rate in the flowgraph and the bench."


class GnuRadioBackend(Backend):
    """Plays through a flowgraph's Player block, and records from its Recorder block."""

    settings_type = GnuRadioSettings
    settings: GnuRadioSettings
    sets_drive = True
    holds_bias = False

    def __init__(
        self, settings: GnuRadioSettings | None = None, lab: LabSettings | None = None
    ) -> None:
        super().__init__(settings)
        self._lab = lab or LabSettings()
        self._guards = ExitStack()
        self._hold: Hold | None = None
        self._player: PlayerPort | None = None
        self._may_be_playing = self._is_silent = self._is_unconfirmed = False

    def check(self, request: Request) -> None:
        rate_hz = self.settings.sample_rate_hz
        check_sample_rate(rate_hz, request.essential_band_hz, "gnuradio.sample_rate_hz")
        if request.plays:
            self._levels(request)

    def operating_points(self, request: Request) -> list[dict[str, str | float]]:
        return [point.report() for point in self._levels(request).points]

    def open(self) -> None:
        self._hold = current_hold(self._guards)
        self._guards.enter_context(on_console_close(threading.Event()))
        self._may_be_playing = self._is_silent = self._is_unconfirmed = False
        if isinstance(self._hold, Takeover):  # Any other waits for ``plan``: it may only listen.
            self._held_player()
            self._may_be_playing = True

    def close(self) -> None:
        self._hold = self._player = None
        self._guards.close()

    def plan(self, request: Request) -> Plan:
        self.check(request)
        rate, lines = format_quantity(self.settings.sample_rate_hz, "Sa/s"), []
        if request.plays:
            status = self._held_player().status()
            self._check_player(status, request)
            for point in self._levels(request).points:
                point.warn_if_unterminated()
            lines.append(f"Playing on {status.device}, at {rate}")
        if request.records:
            with closing(self._recorder(request, was_running=False)) as recorder:
                lines.append(f"Recording on {recorder.header.device}, at {rate}")
        return Plan(
            request=request,
            sample_rate_hz=self.settings.sample_rate_hz,
            max_samples=_MAX_SAMPLES,
            description="\n".join("".join(filter(str.isprintable, line)) for line in lines),
            has_fixed_rate=True,
        )

    def play_and_record(self, plan: Plan, waveform: Waveform, seed: int) -> Capture:
        """A burst that lost samples is played again, and never returned."""
        for attempt in range(1, _ATTEMPTS + 1):
            blocks: list[Capture] = []
            with closing(self.stream_blocks(plan, iter([waveform]), seed)) as stream:
                for block in filter(None, stream):
                    if block.dropouts:
                        break
                    blocks.append(block)
                else:
                    samples = np.hstack([block.read(0, block.shape[1]) for block in blocks])
                    return replace(blocks[0], samples=samples)
            if attempt < _ATTEMPTS:
                _log.warning("The flowgraph lost samples, so the burst is played again.")
        raise BackendError(
            f"The flowgraph lost samples (an overflow or an underflow) in each of {_ATTEMPTS} "
            f"tries at {format_quantity(plan.sample_rate_hz, 'Sa/s')}. {_SLOWER}"
        )

    def stream_blocks(
        self, plan: Plan, waveforms: Iterator[Waveform], seed: int
    ) -> Generator[Capture | None, None, None]:
        try:
            if plan.request.plays:
                yield from self._play(plan.request, waveforms)
                return
            with closing(self._recorder(plan.request)) as recorder:
                while True:
                    time.sleep(_STEP_S)
                    yield _block(recorder, *recorder.read(_MAX_SAMPLES), None)
        except FlowgraphSilentError:
            self._is_silent = True
            raise
        finally:
            self.off()

    def off(self) -> None:
        """Bring the output to 0 V. A bias from anywhere else stays on."""
        if self._player is None or not self._may_be_playing:
            return
        try:
            with interrupts_held():
                self._player.rest(_LAST_CALL_S if self._is_silent else None)
            self._may_be_playing = self._is_unconfirmed = False
        except BackendError as error:
            self._is_unconfirmed = self._is_silent = True
            if isinstance(self._hold, Takeover):  # Any other command adds this to its own message.
                raise StillOnError(f"{STILL_ON}. {error}") from error

    def state_when_off(self) -> tuple[str, str]:
        if self._is_unconfirmed:
            address = self.settings.play_address
            return f"{STILL_ON}: no flowgraph at {address} confirmed that it is at rest.", ""
        for number, led in self._lab.led.items():
            if led.bias_source == "hand":
                return f"{STILL_ON}: the bias of LED {number} is set by hand.", ""
        return "", ""

    def _play(
        self, request: Request, waveforms: Iterator[Waveform]
    ) -> Generator[Capture | None, None, None]:
        player, rate_hz = self._held_player(), self.settings.sample_rate_hz
        self._may_be_playing, self._is_silent, self._is_unconfirmed = True, False, False
        start = player.rest()  # A command that was killed may have left samples queued.
        self._check_player(start, request)
        steps = self._feed(start, self._levels(request), waveforms)
        if not request.records:
            has_warned = False
            for has_gap, has_ended in steps:
                if has_gap and not has_warned:
                    has_warned = True
                    _log.warning("The output ran dry, which costs a frame. %s", _SLOWER)
                if has_ended:
                    time.sleep(_IN_THE_DEVICE_S)
                    return
                yield None
        owed = round((_IN_THE_DEVICE_S + self.settings.record_after_s) * rate_hz)
        with closing(self._recorder(request)) as recorder:
            stale = owed - (start.rested_s or 0) * rate_hz  # Earlier light, still on its way.
            while stale > 0:
                stale -= recorder.read(_MAX_SAMPLES)[0].shape[1]
            had_ended = False
            for has_gap, has_ended in steps:
                samples, losses = recorder.read(_MAX_SAMPLES)
                while has_gap and not samples.size:  # A dropout needs a block to stand in.
                    samples, losses = recorder.read(_MAX_SAMPLES)
                yield _block(recorder, samples, [0] * has_gap + losses, start)
                # What was waiting when the end was reported is older than the end.
                owed, had_ended = owed - had_ended * samples.shape[1], has_ended
                if had_ended and owed <= 0:
                    return

    def _feed(
        self, start: Status, levels: OutputLevels, waveforms: Iterator[Waveform]
    ) -> Iterator[tuple[bool, bool]]:
        """Keep the Player's queue filled. Each step says if it ran dry, and if all is played."""
        status, has_more = start, True
        wanted = min(_QUEUED_S * self.settings.sample_rate_hz, _MAX_SAMPLES)
        while True:
            due: list[Samples] = []
            room = wanted - status.queued
            # Once it plays, what is ready cannot wait for the rest.
            send_s = math.inf if status is start else time.monotonic() + 5 * _STEP_S
            while has_more and room > 0 and time.monotonic() < send_s:
                waveform = next(waveforms, None)
                has_more = waveform is not None
                if waveform is not None:
                    due.append(levels.samples(waveform, start.channels))
                    room -= len(due[-1])
            player, n_gaps = self._held_player(), status.gaps
            status = player.play(start.turn, due) if due else player.status()
            if status.turn != start.turn:
                raise BackendError(
                    "The flowgraph stopped in mid-run, or a command on another computer took it. "
                    "See what it printed, and run again."
                )
            time.sleep(_STEP_S)
            yield status.gaps > n_gaps, not has_more and status.rested_s is not None

    def _levels(self, request: Request) -> OutputLevels:
        return OutputLevels.checked(self.settings, self._lab, request)

    def _held_player(self) -> PlayerPort:
        if self._hold is None:
            raise BackendError("The flowgraph is not open. Use it inside a `with` block.")
        if self._player is None:
            address = self.settings.play_address
            self._hold.take(dict.fromkeys(lock_keys(address), f"flowgraph at {address}"))
            self._player = self._guards.enter_context(closing(PlayerPort(self.settings)))
        if not isinstance(self._hold, Takeover):
            self._hold.check()
        return self._player

    def _check_player(self, status: Status, request: Request) -> None:
        levels = self._levels(request)
        self._held_player().check(status, levels.n_channels, "frame.n_leds")
        if not (status.is_model or levels.points or self.settings.amplitude):
            raise InputError(
                "This flowgraph drives a real output, and the bench declares no LED. Add [drive], "
                "[lab.led.1] and gnuradio.full_scale_v. For a cable, or a driver that limits the "
                "current itself, set gnuradio.amplitude instead."
            )

    def _recorder(self, request: Request, *, was_running: bool = True) -> RecorderPort:
        recorder = RecorderPort(self.settings, was_running=was_running)
        try:
            recorder.check(recorder.header, request.n_photodiodes, "frame.n_photodiodes")
        except BackendError:
            recorder.close()
            raise
        return recorder


def _block(
    recorder: RecorderPort, samples: Samples, losses: list[int], player: Status | None
) -> Capture | None:
    if not samples.size:
        return None
    played = {"output_device": player.device} if player else {}
    return Capture(
        samples=samples,
        sample_rate_hz=recorder.header.rate_hz,
        rails=_RAILS,
        dropouts=tuple(sorted(set(losses))),
        readback={**played, "input_device": recorder.header.device},
    )
