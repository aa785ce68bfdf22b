"""What the scope drivers share: settings that are read back, ranges, timebases and acquisitions.

Unconfirmed on all: the highest rates and their steps, where a shortfall is an error; which models
have a 50-ohm or a trigger input; and that a fine scale changes the gain ahead of the converter.
"""

import re
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import ClassVar, Literal, TypeAlias, TypeVar

from drivers.base.arrays import Integers
from drivers.base.errors import InputError, InstrumentError, NoTriggerError
from drivers.base.units import significant
from drivers.instruments.connection import Connection
from drivers.instruments.contracts import Instrument, Record, Scope, Timebase, TriggerSource
from drivers.visa import scpi
from drivers.visa.scopes.records import (
    ONE_TWO_FIVE,
    Preamble,
    TimebasePlan,
    at_least,
    fingerprint,
    steps,
)

_T = TypeVar("_T")

_SLOWEST_POLL_S = 0.05
Phase: TypeAlias = Literal["stopped", "busy", "ready"]

_FINEST_SCALE_V = 0.002
_WIDEST_SCALES_V = {50.0: 1.0, 1e6: 5.0}  # By termination; every model has them.
_SPARE = 1.02  # A scope keeps three digits of a scale at most, and rounds its offset.
_TIMEBASE_TRIES = 5
_FORCE_AGAIN_S = 0.25  # Beyond the record's length. A scope may be deaf while it forces.


class _Dialogue(Instrument):
    """How every scope driver talks: read-backs, error queues and polling."""

    @property
    def _first_poll_s(self) -> float:
        return 0.002

    def _write(self, command: str) -> None:
        self.connection.write(command)

    def _set(self, header: str, value: str | float) -> None:
        self._write(f"{header} {value if isinstance(value, str) else scpi.number(value)}")
        self._expect(header, value)

    def _expect(self, header: str, value: str | float) -> None:
        self._compare(header, self.connection.query(f"{header}?"), value)

    def _bare(self, reply: str) -> str:
        """Without what a family puts behind a value."""
        return reply

    def _compare(self, header: str, reply: str, value: str | float) -> None:
        scpi.confirm_reply(self.connection, header, self._bare(reply), value)

    def _set_near(self, header: str, value: float) -> float:
        """Return what the scope made of a value that it may round or limit."""
        self._write(f"{header} {scpi.number(value)}")
        query = f"{header}?"
        return self.connection.as_number(query, self._bare(self.connection.query(query)))

    def _query_choice(self, query: str, meanings: Mapping[str, _T]) -> _T:
        reply = self.connection.query(query)
        if reply.upper() not in meanings:
            raise self.connection.error(f"answered {query} with {reply[:60]!r}")
        return meanings[reply.upper()]

    def _drain_errors(self) -> list[str]:
        return scpi.drain_errors(self.connection, ":SYST:ERR?")

    def _raise_errors(self) -> None:
        scpi.raise_errors(self.connection, self._drain_errors())

    def _polls(self, limit_s: float) -> Iterator[float]:
        """Yield the time waited so far: at once, then after growing pauses, until the limit."""
        start_s, paused_s, pause_s = time.monotonic(), 0.0, self._first_poll_s
        while True:
            waited_s = max(paused_s, time.monotonic() - start_s)
            yield waited_s
            if waited_s >= limit_s:
                return
            self.connection.pause(pause_s)
            paused_s += pause_s
            pause_s = max(min(2 * pause_s, _SLOWEST_POLL_S), pause_s)

    def _wait_until(self, is_done: Callable[[], object], otherwise: str) -> None:
        limit_s = self.connection.timeout_s
        if not any(is_done() for _ in self._polls(limit_s)):
            raise self.connection.error(f"{otherwise} for {limit_s:g} s")


class ScpiScope(_Dialogue, Scope):
    """A scope that takes commands as text.

    A family writes the abstract methods, and sets the class variables where it differs.
    """

    _channel_header: ClassVar[str] = ":CHAN{}"
    _scale_word: ClassVar[str] = "SCAL"
    _offset_word: ClassVar[str] = "OFFS"
    _offset_sign: ClassVar[int] = 1
    """The voltage at the screen's centre is the offset times this."""
    _stale_stop_s: ClassVar[float] = 0.0
    """For how long after arming it may still report the previous record's stop."""
    _force_command: ClassVar[str]

    def __init__(self, connection: Connection, identity: str) -> None:
        super().__init__(connection, identity)
        self._terminations_ohm: dict[int, float] = {}  # Of the channels that are on.
        self._is_forced = True
        self._min_rate_hz = self._min_duration_s = self._record_s = 0.0
        self._was_seen_armed = False
        self._fingerprints: dict[int, bytes | None] = {}
        self._earlier_fingerprints: dict[int, bytes | None] = {}

    @abstractmethod
    def _prepare_acquisition(self) -> None:
        """Clear the errors, and set whatever belongs to no channel."""

    @abstractmethod
    def _prepare_channel(self, channel: int, is_50_ohm: bool) -> None: ...

    @abstractmethod
    def _plans(self, channels: Sequence[int]) -> list[TimebasePlan]:
        """The timebases of the model's least equipped unit, with these channels on."""

    @abstractmethod
    def _apply(self, plan: TimebasePlan) -> Timebase:
        """Set a timebase, and return what was read back."""

    @abstractmethod
    def _set_edge(self, source: TriggerSource, level_v: float) -> float:
        """Trigger on a rising edge, and return the level read back."""

    @abstractmethod
    def _arm(self) -> bool:
        """Stop, and start a single acquisition. Return whether it was already seen armed."""

    @abstractmethod
    def _phase(self) -> Phase:
        """It is ``"ready"`` while it would take a forced trigger."""

    @abstractmethod
    def _fetch(self, channel: int) -> tuple[Integers, Preamble]: ...

    @property
    def _n_vertical_divisions(self) -> int:
        return 8

    def _switch_channel(self, channel: int, on: bool) -> None:
        self._set(f":CHAN{channel}:DISP", int(on))

    def _by_model(self, table: Mapping[str, _T], default: _T) -> _T:
        """The entry of the first pattern that is found in the model's name."""
        return next((entry for pattern, entry in table.items() if self._is_model(pattern)), default)

    def _is_model(self, pattern: str) -> bool:
        return re.search(pattern, self._model, re.IGNORECASE) is not None

    @property
    def _model(self) -> str:
        return self.identity.partition(",")[2].partition(",")[0].strip()

    @property
    def n_channels(self) -> int:
        """Most makers end the model's number with it, but for Rigol's MHO98."""
        found = re.search(r"\d+([2468])(?!\d)", re.sub(r"MHO98\b", "MHO984", self._model))
        return int(found[1]) if found else 2

    def longest_record_s(self, channels: Sequence[int], min_rate_hz: float) -> float:
        """``channels`` are all that will be on, a trigger channel among them."""
        plans = self._plans(channels)
        return max((p.span_s for p in plans if at_least(p.sure_rate_hz, min_rate_hz)), default=0.0)

    def prepare(self, terminations_ohm: dict[int, float]) -> None:
        for channel, termination_ohm in terminations_ohm.items():
            self._check_input(channel, termination_ohm)
        self._terminations_ohm, self._is_forced = {}, True
        self._min_rate_hz = self._min_duration_s = self._record_s = 0.0
        self._prepare_acquisition()
        for channel, termination_ohm in terminations_ohm.items():
            self._use_channel(channel, termination_ohm)
        for channel in range(1, self.n_channels + 1):
            if channel not in terminations_ohm:
                self._switch_channel(channel, False)
        self._raise_errors()

    def set_trigger(self, source: TriggerSource | None, level_v: float) -> None:
        self._is_forced = source is None
        if source is None:
            return
        if source == "external":
            if not self.has_trigger_input:
                raise InputError(
                    f"The {self._model} has no external trigger input. "
                    "Trigger on a spare channel, or use no trigger."
                )
        elif source not in self._terminations_ohm:
            termination_ohm = 1e6 if self.has_1_megohm_inputs else 50
            self._check_input(source, termination_ohm)
            self._use_channel(source, termination_ohm)
            self._raise_errors()
            reach_v = max(1.0, 2 * abs(level_v))  # A level off the screen is refused.
            self.set_range(source, level_v - reach_v, level_v + reach_v)
        found_v = self._set_edge(source, level_v)
        self._raise_errors()
        tolerance_v = 0.05 + 0.05 * abs(level_v)
        self.confirm("the trigger level", wanted=level_v, found=found_v, tolerance=tolerance_v)

    def set_timebase(self, min_rate_hz: float, min_duration_s: float) -> Timebase:
        plans = [
            plan
            for plan in self._plans(list(self._terminations_ohm))
            if at_least(plan.rate_hz, min_rate_hz) and at_least(plan.span_s, min_duration_s)
        ]
        outcome = "cannot record"
        for _ in range(_TIMEBASE_TRIES):
            if not plans:
                break
            plan = min(plans, key=lambda p: (p.depth, p.span_s))
            found = self._apply(plan)
            self._raise_errors()
            rate_hz = found.sample_rate_hz
            if not (rate_hz > 0 and at_least(rate_hz, min_rate_hz)):
                plans = [p for p in plans if not at_least(plan.rate_hz, p.rate_hz)]
            elif not at_least(found.n_points / rate_hz, min_duration_s):
                plans = [p for p in plans if not at_least(plan.span_s, p.span_s)]
            else:
                self._min_rate_hz, self._min_duration_s = min_rate_hz, min_duration_s
                self._record_s = found.n_points / rate_hz
                return found
            outcome = f"gave {found.n_points} points at {rate_hz:g} Sa/s, which is short of"
        raise self.connection.error(
            f"{outcome} {min_duration_s:g} s at {min_rate_hz:g} Sa/s",
            "Use a shorter frame, a lower rate or fewer channels.",
        )

    def set_range(self, channel: int, low_v: float, high_v: float) -> tuple[float, float]:
        """It tries the fine scale that just holds the span, and then wider ones.

        A scope may round or refuse a fine scale, and its offset's reach depends on the scale.
        """
        header = self._channel_header.format(channel)
        centre_v, half = (low_v + high_v) / 2, self._n_vertical_divisions / 2
        widest_v = _WIDEST_SCALES_V[self._terminations_ohm.get(channel, 1e6)]
        coarse_v = steps(ONE_TWO_FIVE, _FINEST_SCALE_V, widest_v)
        needed_v = min(max((high_v - low_v) / 2 / half, _FINEST_SCALE_V), widest_v)
        while True:
            step_v = next(each for each in coarse_v if at_least(each, needed_v))
            wanted_v = scale_v = min(significant(_SPARE * needed_v, 3), step_v)
            if wanted_v == step_v:
                self._set(f"{header}:{self._scale_word}", step_v)
            else:
                scale_v = self._set_near(f"{header}:{self._scale_word}", wanted_v)
                if not needed_v <= scale_v <= step_v:
                    self._drain_errors()
                    needed_v = step_v
                    continue
            offset_v = self._set_near(f"{header}:{self._offset_word}", self._offset_sign * centre_v)
            found_v = self._offset_sign * offset_v
            if abs(found_v - centre_v) <= 1e-6 * abs(centre_v):
                self._raise_errors()
            else:
                self._drain_errors()  # Some models complain of an offset that they limit.
            needed_v = max(high_v - found_v, found_v - low_v) / half
            if at_least(scale_v, needed_v) or scale_v == widest_v:
                return found_v - half * scale_v, found_v + half * scale_v
            # The offset may reach further on the next step, so none is left out.
            needed_v = min(next(each for each in coarse_v if each > scale_v), needed_v)

    def acquire(self) -> None:
        self._earlier_fingerprints |= self._fingerprints
        self._was_seen_armed = self._arm()
        limit_s, force_at_s = self.connection.timeout_s + self._record_s, 0.0
        for waited_s in self._polls(max(limit_s, self._stale_stop_s)):
            phase = self._phase()
            if phase != "stopped":
                self._was_seen_armed = True
            elif self._was_seen_armed or waited_s >= self._stale_stop_s:
                self._raise_errors()
                return
            if phase == "ready" and self._is_forced and waited_s >= force_at_s:
                self._write(self._force_command)
                force_at_s = waited_s + self._record_s + _FORCE_AGAIN_S
        advice = (
            "It ignored a forced trigger: check its front panel, or restart it."
            if self._is_forced
            else "Check the trigger cable and the trigger level, or use no trigger."
        )
        raise NoTriggerError(
            f"The scope at {self.connection.address} did not trigger in {limit_s:.3g} s. {advice}"
        )

    def read(self, channel: int) -> Record:
        codes, preamble = self._fetch(channel)
        self._raise_errors()
        if not preamble.is_usable:
            raise self.connection.error(f"gave channel {channel} a scale that cannot be right")
        mark = self._fingerprints[channel] = fingerprint(codes)
        if not self._was_seen_armed and mark and mark == self._earlier_fingerprints.get(channel):
            raise self.connection.error(f"sent the previous record of channel {channel} again")
        rate_hz, duration_s = 1 / preamble.interval_s, len(codes) * preamble.interval_s
        if not (
            at_least(rate_hz, self._min_rate_hz) and at_least(duration_s, self._min_duration_s)
        ):
            raise self.connection.error(
                f"recorded {duration_s:g} s at {rate_hz:g} Sa/s, which is short of "
                f"{self._min_duration_s:g} s at {self._min_rate_hz:g} Sa/s"
            )
        return preamble.record(codes)

    def _text_preamble(self) -> list[float]:
        """Keysight's and Rigol's first ten fields. Too soon, it is "+0" or has a time step of 0."""
        for _ in self._polls(self.connection.timeout_s):
            reply = self.connection.query(":WAV:PRE?")
            with suppress(ValueError):
                fields = [float(field) for field in reply.split(",")[:10]]
                if len(fields) == 10 and fields[4] > 0:
                    return fields
        raise self.connection.error(f"keeps answering :WAV:PRE? with {reply[:60]!r}")

    def _not_plain(self) -> InstrumentError:
        return self.connection.error(
            "holds a record that is not plain 16-bit samples",
            "Leave peak detect, averaging and segments off during a run.",
        )

    def _read_codes(self, query: str, codes: Integers, *, may_stream: bool = False) -> None:
        """Fill ``codes`` from one block."""
        room = codes.data.cast("B")
        n_bytes = scpi.query_block_into(self.connection, query, room, may_stream=may_stream)
        self._check_whole(codes, n_bytes)

    def _check_whole(self, codes: Integers, n_bytes: int) -> None:
        if n_bytes != codes.nbytes:
            raise self.connection.error(
                f"sent a short record: {n_bytes // codes.itemsize} of {len(codes)} points"
            )

    def _check_input(self, channel: int, termination_ohm: float) -> None:
        if not 1 <= channel <= self.n_channels:
            raise InputError(
                f"The {self._model} has no channel {channel}. Use 1 to {self.n_channels}."
            )
        if termination_ohm == 1e6 and not self.has_1_megohm_inputs:
            raise InputError(f"The {self._model} has only 50 ohm inputs. Use that termination.")
        if termination_ohm != 1e6 and not (termination_ohm == 50 and self.has_50_ohm_inputs):
            raise InputError(
                f"The {self._model} has no {termination_ohm:g} ohm input. "
                "Use its 1e6 ohm input, with a feed-through terminator if the detector needs one."
            )

    def _use_channel(self, channel: int, termination_ohm: float) -> None:
        self._switch_channel(channel, True)  # First: some models ignore a channel that is off.
        self._prepare_channel(channel, termination_ohm == 50)
        self._terminations_ohm[channel] = termination_ohm
