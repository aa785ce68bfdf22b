"""What the scopes share: channels, a trigger, and acquisitions that take their time."""

import math
import time
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from drivers.base.units import significant
from sim_backend.instruments.instrument import InjectedFault, Rack
from sim_backend.instruments.scene import Input, Scene
from sim_backend.instruments.scopes.record import Converter, Record, View
from sim_backend.instruments.scpi import Bounds, Call, ScpiError, ScpiInstrument

ONE_TWO_FIVE = (1.0, 2.0, 5.0)
HIGH_OHM = 1e6
_ARMING_S = 0.2


def _around(value: float, mantissas: Sequence[float]) -> list[float]:
    decade = math.floor(math.log10(value))
    return [float(f"{m}e{power}") for power in range(decade - 1, decade + 2) for m in mantissas]


def step_below(value: float, mantissas: Sequence[float]) -> float:
    """The highest step that is not above the value.

    >>> step_below(4.9e6, ONE_TWO_FIVE)
    2000000.0
    """
    return max(step for step in _around(value, mantissas) if step <= value * (1 + 1e-9))


def nearest_step(value: float, mantissas: Sequence[float]) -> float:
    """Nearest by ratio.

    >>> nearest_step(0.04, ONE_TWO_FIVE)
    0.05
    """
    return min(_around(value, mantissas), key=lambda step: abs(math.log(step / value)))


class State(Enum):
    """How far a scope's acquisition has come."""

    STOPPED = auto()
    RUNNING = auto()
    ARMING = auto()
    """Asked for one acquisition, but still deaf to triggers, even forced ones."""
    READY = auto()


@dataclass(frozen=True, kw_only=True)
class FrontEnd:
    """A scope model's analogue input and its limits.

    Attributes:
        offsets_v: Pairs of a scale, and how far the offset reaches up to that scale.
        trigger_div: How far from the screen's centre the trigger level reaches.
    """

    converter: Converter
    offsets_v: tuple[tuple[float, float], ...]
    scales_v: Bounds = (1e-3, 10.0)
    trigger_div: float = 5.0
    has_50_ohm: bool = False
    has_trigger_input: bool = False


class Scope(ScpiInstrument):
    """A virtual oscilloscope.

    An acquisition moves on one state each time that it is polled, or all the way in 0.2 s.
    So a careful driver never waits, and one that does not poll is caught however slow the machine.
    """

    n_channels = 4
    offset_sign = -1  # The screen's centre, for each volt of offset.

    def __init__(
        self, model: str, rack: Rack, look: Callable[[], Scene], identity: str, front: FrontEnd
    ) -> None:
        super().__init__(model, rack, identity)
        self.front, self._look = front, look
        self.is_shown = self.setting(True)
        self.scale_v = self.setting(0.1)
        self.offset_v = self.setting(0.0)
        self.position_div = self.setting(0.0)
        self.probe = self.setting(10.0)
        self.load_ohm = self.setting(HIGH_OHM)
        self.coupling = self.setting("DC")
        self.inverts = self.setting(False)
        self.source: dict[int, Input | None] = self.setting(1)  # None is the mains.
        self.level_v = self.setting(0.0)
        self.read = self.setting(1)
        self.state = State.STOPPED
        self._armed_s = 0.0
        self._is_forced = self._never_triggers = False
        self.reseed(0)

    @abstractmethod
    def timebase(self) -> tuple[float, int]:
        """The rate and the points that the next acquisition will have."""

    def acquired(self) -> tuple[float, int]:
        """The same, but of the old record while it is stopped."""
        if self.state is State.STOPPED:
            return self.record.rate_hz, self.record.n_points
        return self.timebase()

    def triggers_itself(self) -> bool:
        return False

    def trigger_level_v(self) -> float:
        return self.level_v[1]

    def power_on(self) -> None:
        """It starts stopped, on a record from before the bench was wired."""
        self.record = self._last_single = self._capture()

    def reseed(self, seed: int) -> None:
        self._seed = seed
        self._n_taken: Counter[tuple[int, int]] = Counter()

    @property
    def shown(self) -> list[int]:
        return [n for n in range(1, self.n_channels + 1) if self.is_shown[n]]

    @property
    def shares_a_converter(self) -> bool:
        return any(self.is_shown[n] and self.is_shown[n + 1] for n in (1, 3))

    def carry_out(self, command: bytes) -> bytes | None:
        if time.monotonic() - self._armed_s > _ARMING_S:
            self.finish()
        return super().carry_out(command)

    def run(self) -> None:
        self.state = State.RUNNING

    def stop(self) -> None:
        self.readable()
        self.state = State.STOPPED

    def arm(self) -> None:
        if self.state is not State.READY:
            self.state, self._armed_s = State.ARMING, time.monotonic()
            self._is_forced = False
            self._never_triggers = self.faults.take(InjectedFault.NO_TRIGGER)

    def force(self, *, waits: bool = False) -> None:
        """Unless it ``waits``, a trigger that is forced too early is lost."""
        if self.state is State.READY or waits:
            self._is_forced = True
        if self.state is State.READY:
            self.poll()

    def become_ready(self) -> None:
        self.state = State.READY

    def poll(self) -> State:
        """The state, which then moves on if it can."""
        state = self.state
        if state is State.ARMING:
            self.become_ready()
        elif state is State.READY and not self._never_triggers and self._is_triggered():
            if not self.faults.take(InjectedFault.STALE):
                self._last_single = self._capture()
            self.record, self.state = self._last_single, State.STOPPED
        return state

    def finish(self) -> bool:
        """Let the acquisition go as far as it can. Returns whether none is left waiting."""
        self.poll()
        self.poll()
        return self.state is not State.READY

    def readable(self) -> Record:
        """While it runs, each look gets another record."""
        if self.state is State.RUNNING:
            self.record = self._capture()
        return self.record

    def read_channel(self) -> int:
        """The one that is chosen for reading. It must have been on for the record."""
        if self.read[1] not in self.record.views:
            raise ScpiError(-230)
        return self.read[1]

    def _sees_an_edge(self) -> bool:
        source = self.source[1]
        if source is None:
            return True
        load_ohm, probe = HIGH_OHM, 1.0
        if isinstance(source, int):
            load_ohm, probe = self.load_ohm[source], self.probe[source]
        low_v, high_v = self._look().span_v(source, load_ohm)
        return low_v < self.trigger_level_v() / probe < high_v

    def _is_triggered(self) -> bool:
        return self._is_forced or self.triggers_itself() or self._sees_an_edge()

    def _capture(self) -> Record:
        """Each kind of record has its own draws, so that a glance changes no later record."""
        scene, (rate_hz, n_points) = self._look(), self.timebase()
        kind = self.state.value, n_points
        self._n_taken[kind] += 1
        rng = np.random.default_rng([self._seed, *kind, self._n_taken[kind]])
        start_s = rng.random() * scene.longest_period_s
        is_cabled = self.source[1] is not None and self.source[1] == scene.sync_input
        if scene.sync and is_cabled and self._sees_an_edge():
            start_s = scene.sync.lag_turns * scene.sync.period_s
        return Record(
            scene=scene,
            converter=self.front.converter,
            views={n: self._view(n) for n in self.shown},
            rate_hz=rate_hz,
            n_points=n_points,
            start_s=start_s,
            seed=int(rng.integers(1 << 62)),
        )

    def _view(self, n: int) -> View:
        return View(
            scale_v=self.scale_v[n],
            centre_v=self._centre_v(n),
            position_div=self.position_div[n],
            probe=self.probe[n],
            load_ohm=self.load_ohm[n],
            coupling=self.coupling[n],
            inverts=self.inverts[n],
        )

    def _centre_v(self, n: int) -> float:
        return self.offset_sign * self.offset_v[n] - self.position_div[n] * self.scale_v[n]

    def add_channel_commands(self, channel: str, *, scale: str = "SCALe") -> None:
        for name, write, volts in (
            (scale, self._set_scale, self.scale_v),
            ("OFFSet", self._set_offset, self.offset_v),
        ):
            self.add(f"{channel}:{name}", write, self._displayed(volts))
        self.add_choice(f"{channel}:COUPling", "DC|AC|GND", self.coupling)
        self.add_flag(f"{channel}:INVert", self.inverts)

    def add_running_choice(self, spelling: str, options: str, left: str) -> dict[int, str]:
        """A setting that the last user ``left``, and that is silently kept while it is stopped."""
        chosen = self.add_choice(spelling, options)
        chosen[1] = left

        def write(call: Call) -> None:
            choice = call.choice(options)
            if self.state is not State.STOPPED:
                chosen[1] = choice

        self.add(spelling, write, lambda _: self.spell(chosen[1]))
        return chosen

    def add_probe(self, spelling: str, index: int = 0) -> None:
        self.add(
            spelling,
            lambda call: self.probe.update({call.n: self.within(call, (1e-3, 1e4), index)}),
            lambda call: self.probe[call.n],
        )

    def add_impedance(self, spelling: str, low: str, high: str) -> None:
        self.add(
            spelling,
            lambda call: self.terminate(call.n, call.choice(f"{low}|{high}") == low),
            lambda call: self.spell(high if self.load_ohm[call.n] == HIGH_OHM else low),
        )

    def add_trigger_source(self, spelling: str, channel: str, external: str) -> None:
        sources: dict[str, Input | None] = {f"{channel}{n}": n for n in range(1, 5)}
        sources["LINE"] = None
        if self.front.has_trigger_input:
            sources[external] = "external"
        replies = {source: self.spell(word) for word, source in sources.items()}
        replies.update({n: f"{self.spell(channel)}{n}" for n in range(1, 5)})
        self.add(
            spelling,
            lambda call: self.source.update({1: sources[call.choice("|".join(sources))]}),
            lambda _: replies[self.source[1]],
        )

    def add_read_source(self, spelling: str, channel: str) -> None:
        options = "|".join(f"{channel}{n}" for n in range(1, 5))
        self.add(
            spelling,
            lambda call: self.read.update({1: int(call.choice(options)[-1])}),
            lambda _: f"{self.spell(channel)}{self.read[1]}",
        )

    def add_run_commands(self) -> None:
        self.add("RUN", lambda _: self.run())
        self.add("STOP", lambda _: self.stop())
        self.add("SINGle", lambda _: self.arm())

    def add_trigger_level(self, spelling: str) -> None:
        self.add(spelling, self._set_level, lambda _: self.level_v[1])

    def terminate(self, n: int, is_low: bool) -> None:
        if is_low and not self.front.has_50_ohm:
            raise ScpiError(-224)
        self.load_ohm[n] = 50.0 if is_low else HIGH_OHM
        self.scale_v[n] = min(self.scale_v[n], self._max_scale_v(n))

    def round_scale(self, n: int, scale_v: float) -> float:
        return significant(scale_v, 3)

    def _displayed(self, volts: dict[int, float]) -> Callable[[Call], float]:
        return lambda call: volts[call.n] * self.probe[call.n]

    def _max_scale_v(self, n: int) -> float:
        return self.front.scales_v[1] if self.load_ohm[n] == HIGH_OHM else 1.0

    def _reach_v(self, n: int) -> float:
        return next(v for scale_v, v in self.front.offsets_v if self.scale_v[n] <= scale_v)

    def _set_scale(self, call: Call) -> None:
        n, probe = call.n, self.probe[call.n]
        scale_v = self.within(call, (self.front.scales_v[0] * probe, self._max_scale_v(n) * probe))
        self.scale_v[n] = self.round_scale(n, scale_v) / probe
        self.offset_v[n] = min(max(self.offset_v[n], -self._reach_v(n)), self._reach_v(n))

    def _set_offset(self, call: Call) -> None:
        reach_v = self._reach_v(call.n) * self.probe[call.n]
        self.offset_v[call.n] = self.within(call, (-reach_v, reach_v)) / self.probe[call.n]

    def _set_level(self, call: Call) -> None:
        centre_v, reach_v, n = 0.0, 8.0, self.source[1]
        if isinstance(n, int):
            centre_v = self._centre_v(n) * self.probe[n]
            reach_v = self.front.trigger_div * self.scale_v[n] * self.probe[n]
        self.level_v[1] = self.within(call, (centre_v - reach_v, centre_v + reach_v))
