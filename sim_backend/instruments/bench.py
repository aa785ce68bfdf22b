"""Generators, a scope and supplies on local ports, joined by LEDs and the simulator's optics."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Literal, Self, TypeVar

from drivers.base.errors import InputError
from sim_backend.instruments.circuit import Detector, LedCircuit, RecordingLed, Signal
from sim_backend.instruments.generators.generator import Follower, Generator
from sim_backend.instruments.generators.keysight import Keysight33000
from sim_backend.instruments.generators.rigol import RigolDg1000z
from sim_backend.instruments.generators.siglent import SiglentSdg
from sim_backend.instruments.generators.tektronix import TektronixAfg
from sim_backend.instruments.generators.tektronix_awg import TektronixAwg
from sim_backend.instruments.instrument import InjectedFault, Instrument, Rack, text_of
from sim_backend.instruments.scene import Input, Scene
from sim_backend.instruments.scopes.infiniium import Infiniium
from sim_backend.instruments.scopes.keysight import InfiniiVision
from sim_backend.instruments.scopes.lecroy import LecroyHdo
from sim_backend.instruments.scopes.rigol import RigolScope
from sim_backend.instruments.scopes.scope import Scope
from sim_backend.instruments.scopes.siglent import SiglentSds
from sim_backend.instruments.scopes.tektronix import TektronixMdo, TektronixMso
from sim_backend.instruments.scpi import ScpiInstrument
from sim_backend.instruments.server import Response, Server, SocketServer, TerminalServer
from sim_backend.instruments.supplies.keithley import Keithley2400
from sim_backend.instruments.supplies.keysight import KeysightE36300
from sim_backend.instruments.supplies.korad import Korad
from sim_backend.instruments.supplies.rigol import RigolDp800
from sim_backend.instruments.supplies.supply import Supply
from sim_backend.instruments.vicp import VicpServer
from sim_backend.instruments.vxi11 import Vxi11Server
from sim_backend.settings import SimSettings

GENERATORS: dict[str, Callable[[str, Rack], Generator]] = {
    "33522B": Keysight33000,
    "33622A": Keysight33000,
    "SDG2042X": SiglentSdg,
    "SDG6052X": SiglentSdg,
    "DG1062Z": RigolDg1000z,
    "AFG3252": TektronixAfg,
    "AFG31252": TektronixAfg,
    "AWG70001A": TektronixAwg,
    "AWG70002A": TektronixAwg,
    "AWG5202": TektronixAwg,
    "AWG5204": TektronixAwg,
}
SCOPES: dict[str, Callable[[str, Rack, Callable[[], Scene]], Scope]] = {
    "DSOX2024A": InfiniiVision,
    "DSOX3034T": InfiniiVision,
    "DS1054Z": RigolScope,
    "MSO5074": RigolScope,
    "DHO814": RigolScope,
    "MHO934": RigolScope,
    "SDS824X-HD": SiglentSds,
    "SDS2104X-Plus": SiglentSds,
    "SDS2104X-HD": SiglentSds,
    "SDS3034X-HD": SiglentSds,
    "SDS5034X": SiglentSds,
    "MSO24": TektronixMso,
    "MSO44": TektronixMso,
    "MSO64": TektronixMso,
    "MDO34": TektronixMdo,
    "MDO3014": TektronixMdo,
    "MDO4104C": TektronixMdo,
    "DSO9404A": Infiniium,
    "HDO6104": LecroyHdo,
}
SUPPLIES: dict[str, Callable[[str, Rack], Supply]] = {
    "KA3005P": Korad,
    "DP832": RigolDp800,
    "E36312A": KeysightE36300,
    "2400": Keithley2400,
}

T = TypeVar("T")


class VirtualBench:
    """A whole bench of virtual instruments, which listen while it is open as a context manager.

    Args:
        followers: By their numbers, the generators after the first.
        trigger: The scope input to which the generator's sync output is cabled.
        cables: By generator and channel, the scope channel to which it leads in its LED's place.

    Attributes:
        instruments: By name: ``generator``, ``generator2``, ``scope``, ``supply1`` and so on.
        log: The instrument's name and the text of every command that arrived.
        late_reply_s: The delay of ``InjectedFault.LATE_REPLY``.
        on_command: Called with those two before each command. It may return a fault for it.
        noise_bandwidth_hz: The band in which the optics' ``snr_db`` holds. Unset: all the noise's.
    """

    def __init__(
        self,
        optics: SimSettings,
        *,
        generator: str,
        followers: Mapping[int, Follower] | None = None,
        scope: str,
        supplies: Sequence[str] = (),
        leds: Sequence[LedCircuit],
        detectors: Sequence[Detector],
        trigger: Input | None = None,
        cables: Mapping[tuple[int, int], int] | None = None,
        transport: Literal["socket", "vxi11"] = "socket",
    ) -> None:
        self.leds = [RecordingLed(circuit) for circuit in leds]
        self.cables = dict(cables or {})
        self.log: list[tuple[str, str]] = []
        self.on_command: Callable[[str, str], InjectedFault | None] | None = None
        self.late_reply_s = 1.0
        self.noise_bandwidth_hz: float | None = None
        self._optics, self._detectors, self._trigger = optics, tuple(detectors), trigger
        self._transport = transport
        self._is_dazzled = False
        self._scene: Scene | None = None
        self._servers: dict[str, Server] = {}
        self._unplugged: set[str] = set()
        self._open = ExitStack()

        self._rack = rack = Rack(after_command=self._settle)
        self.faults_applied = rack.faults.applied
        self._generator = _pick(GENERATORS, generator, "generator")(generator, rack)
        self._generators = {1: self._generator}
        for number, follower in (followers or {}).items():
            made = _pick(GENERATORS, follower.model, "generator")(follower.model, rack)
            self._generators[number], made.follower = made, follower
        self._supplies = [_pick(SUPPLIES, name, "supply")(name, rack) for name in supplies]
        self._scope = _pick(SCOPES, scope, "scope")(scope, rack, self._look)
        self._supply_names = [f"supply{index + 1}" for index in range(len(supplies))]
        self.instruments: dict[str, Instrument] = {
            **{_generator_name(n): each for n, each in self._generators.items()},
            "scope": self._scope,
            **dict(zip(self._supply_names, self._supplies, strict=True)),
        }
        self._check_wiring()
        self._scope.power_on()
        self.reseed(0)  # So that the record from before the wiring uses up no draw.

    def __enter__(self) -> Self:
        self._unplugged.clear()
        with ExitStack() as stack:
            for name in self.instruments:
                self._servers[name] = self._serve(name)
                stack.callback(self._servers[name].close)
            self._open = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()
        for server in self._servers.values():
            if server.crash:
                raise server.crash

    @property
    def generator_addresses(self) -> dict[int, str]:
        return {n: self._servers[_generator_name(n)].address for n in self._generators}

    @property
    def scope_address(self) -> str:
        return self._servers["scope"].address

    @property
    def supply_addresses(self) -> list[str]:
        return [self._servers[name].address for name in self._supply_names]

    def reseed(self, seed: int) -> None:
        """The noise and the start times of later records derive from this."""
        with self._rack.lock:
            self._scope.reseed(seed)

    def unplug(self, instrument: str) -> None:
        """Cut its connections for good. Its outputs stay as they are."""
        self._unplugged.add(instrument)
        self._servers[instrument].unplug()

    def _check_wiring(self) -> None:
        circuits = [led.circuit for led in self.leds]
        cabled = [self._trigger] if isinstance(self._trigger, int) else []
        _check_ends(
            "generator", [*{circuit.generator for circuit in circuits}], [*self._generators]
        )
        for number, generator in self._generators.items():
            _check_ends(
                f"{generator.model} output",
                [circuit.generator_channel for circuit in circuits if circuit.generator == number],
                range(1, generator.n_channels + 1),
            )
        _check_ends(
            f"{self._scope.model} input",
            [detector.scope_channel for detector in self._detectors] + cabled,
            range(1, self._scope.n_channels + 1),
        )
        _check_ends(
            "supply output",
            [circuit.supply for circuit in circuits if circuit.supply],
            [(index, n) for index, each in enumerate(self._supplies) for n in each.outputs],
        )

    def _serve(self, name: str) -> Server:
        instrument, respond = self.instruments[name], partial(self._respond, name)
        if isinstance(instrument, ScpiInstrument):
            if self._transport == "vxi11":
                return Vxi11Server(respond)
            if isinstance(instrument, LecroyHdo):  # It has no bare socket.
                return VicpServer(respond)
            return SocketServer(respond, instrument.message_end)
        assert isinstance(instrument, Korad)
        return TerminalServer(respond, instrument.hear)

    def _respond(self, name: str, command: bytes) -> Response:
        text = text_of(command)
        self.log.append((name, text))
        fault = self.on_command(name, text) if self.on_command else None
        faults = self._rack.faults
        with self._rack.lock:
            faults.offer(fault)
            try:
                if name in self._unplugged or faults.take(InjectedFault.DROP):
                    return Response(hangs_up=True)
                if faults.take(InjectedFault.NO_REPLY):
                    return Response()
                self._is_dazzled |= faults.take(InjectedFault.SATURATE)
                if name in self._supply_names and faults.take(InjectedFault.CURRENT_LIMIT):
                    for output in self._supplies[self._supply_names.index(name)].outputs.values():
                        output.is_faulty = True
                reply = self.instruments[name].execute(command)
                is_late = reply is not None and faults.take(InjectedFault.LATE_REPLY)
                return Response(reply, self.late_reply_s if is_late else 0.0)
            finally:
                faults.end_command()

    def _settle(self) -> None:
        for generator in self._generators.values():
            if generator.follower:
                generator.hear(self._generator.edges() if generator.follower.has_trigger else None)
        for led in self.leds:
            source = led.circuit.generator, led.circuit.generator_channel
            signal = None if source in self.cables else self._output(*source)
            if led.circuit.supply is None:
                led.connect(signal, None)
                continue
            index, channel = led.circuit.supply
            output = self._supplies[index].outputs[channel]
            led.connect(signal, output.bias)
            output.load = led.point.supply
            output.protect()  # Only now, as a trip is too slow to spare the LED.
            led.connect(signal, output.bias)

    def _output(self, generator: int, channel: int) -> Signal | None:
        return self._generators[generator].output(channel)

    def _look(self) -> Scene:
        scene = Scene(
            cabled={end: self._output(*start) for start, end in self.cables.items()},
            optics=self._optics,
            points=[led.point for led in self.leds],
            delays_s=[led.circuit.delay_s for led in self.leds],
            detectors=self._detectors,
            sync=self._generator.sync(),
            sync_input=self._trigger,
            is_dazzled=self._is_dazzled,
            noise_bandwidth_hz=self.noise_bandwidth_hz,
        )
        if self._scene is None or scene != self._scene:  # The old one has its light worked out.
            self._scene = scene
        return self._scene


def _generator_name(number: int) -> str:
    return "generator" if number == 1 else f"generator{number}"


def _pick(families: dict[str, T], model: str, kind: str) -> T:
    if model not in families:
        raise InputError(
            f"There is no virtual {kind} {model!r}. Choose from {', '.join(families)}."
        )
    return families[model]


def _check_ends(kind: str, used: Sequence[object], present: Sequence[object]) -> None:
    for end in used:
        if end not in present:
            raise InputError(f"The virtual bench has no {kind} {end}. It has {list(present)}.")
        if used.count(end) > 1:
            raise InputError(f"Two cables go to the virtual {kind} {end}. Give each its own.")
