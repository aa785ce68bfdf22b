"""The lab backend, on virtual instruments that it starts itself."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from drivers.backend import Plan
from drivers.base.errors import InputError
from drivers.base.settings import Numbered, Settings
from drivers.base.units import Count, Ppm, Seconds
from drivers.instruments.lookup import InstrumentSettings
from drivers.lab.backend import LabBackend
from drivers.lab.cable_backend import cabling
from drivers.lab.settings import LabSettings
from drivers.safety.generators import FollowerSettings
from drivers.safety.led import LedSettings
from drivers.signals import Capture, Waveform
from sim_backend.instruments.circuit import Detector, LedCircuit
from sim_backend.settings import SimSettings

if TYPE_CHECKING:
    from sim_backend.instruments.bench import VirtualBench

_log = logging.getLogger(__name__)

_DYNAMIC_OHM = 0.5  # The slope of a virtual LED's voltage against its current.


def _model_named(name: str, kind: str) -> str:
    from sim_backend.instruments.bench import GENERATORS, SCOPES, SUPPLIES

    models = {"generator": [*GENERATORS], "scope": [*SCOPES], "supply": [*SUPPLIES]}[kind]
    for model in models:
        if model.lower() == name.lower():
            return model
    raise ValueError(f"choose from {', '.join(models)}")


class VirtualFollower(Settings):
    """A further virtual generator, numbered from 2. One that an LED names needs no table."""

    model: str | None = None
    """Unset: that of virtual.generator."""
    trigger_delay_s: Seconds = Field(100e-9, ge=0, le=1)
    """From the first generator's sync edge to this one's start."""
    clock_ppm: Ppm = Field(5.0, ge=-1000, le=1000)
    """By which its own crystal is faster than the first one's. A shared reference overrules it."""
    reference_cable: bool = True
    """The first generator's 10 MHz reaches it."""
    trigger_cable: bool = True
    """The first generator's sync output reaches it."""

    @field_validator("model")
    @classmethod
    def _known_model(cls, name: str | None) -> str | None:
        return name and _model_named(name, "generator")


class VirtualSettings(Settings):
    """The virtual instruments. They are wired as ``[lab]`` says, around the optics of ``[sim]``."""

    generator: str = "33622A"
    """Such as 33622A, SDG2042X, DG1062Z, AFG31252 or AWG70002A. A wrong name gets the list."""
    scope: str = "DSOX3034T"
    """Such as DSOX3034T, DS1054Z, MSO44 or SDS2104X-HD. A wrong name gets the whole list."""
    supply: str = "DP832"
    """DP832, E36312A, 2400 or KA3005P (not on Windows)."""
    transport: Literal["socket", "vxi11"] = "socket"
    """How they are reached: socket, or vxi11. A LeCroy's socket is VICP, a Korad is serial."""
    skew_s: Seconds = Field(0.0, ge=0, le=1)
    """By which each LED is later than the one before."""
    inverted_photodiode: Count | None = Field(None, ge=1)
    """The number of a photodiode whose amplifier inverts."""
    cable: bool | None = None
    """Cables lead from the generator to the scope, in the LEDs' place. Unset: only for verify."""
    generators: Numbered[VirtualFollower] = Field(default_factory=dict)

    @field_validator("supply", mode="before")
    @classmethod
    def _number_as_name(cls, name: object) -> object:
        return str(name) if type(name) is int else name  # As in --set virtual.supply=2400.

    @field_validator("generator", "scope", "supply")
    @classmethod
    def _known_model(cls, name: str, info: ValidationInfo) -> str:
        return _model_named(name, info.field_name or "")


class VirtualBackend(LabBackend):
    """Real addresses and driver names in ``lab`` are replaced, so no real instrument is reached.

    Args:
        hand_bias_a: Each LED's bias, for those that are biased by hand.

    Attributes:
        instruments: The virtual bench, which serves between ``open`` and ``close``.
    """

    has_hardware = False

    def __init__(
        self,
        virtual: VirtualSettings,
        lab: LabSettings,
        optics: SimSettings,
        hand_bias_a: Sequence[float] = (),
    ) -> None:
        self._declared = lab
        # LEDs share a virtual supply if they share a real one.
        owners = {
            n: led.supply.address or n for n, led in lab.led.items() if led.bias_source == "supply"
        }
        distinct = list(dict.fromkeys(owners.values()))
        self._supply_of = {number: distinct.index(owner) for number, owner in owners.items()}
        self._virtual, self._optics, self._hand_bias_a = virtual, optics, hand_bias_a
        self._serving, self._is_serving = ExitStack(), False
        self.instruments: VirtualBench | None = None
        self._followers = sorted({led.generator for led in lab.led.values()} - {1})
        generators = dict.fromkeys([1, *self._followers], "virtual")
        super().__init__(
            self._addressed(generators, "virtual", [str(n) for n in range(len(distinct))])
        )

    @contextmanager
    def served(self, seed: int = 0) -> Iterator[None]:
        """Let the instruments listen, at the addresses in ``settings``, for any backend to use."""
        with self._build() as bench:
            bench.reseed(seed)
            self.instruments = bench
            self.settings = self._addressed(
                bench.generator_addresses, bench.scope_address, bench.supply_addresses
            )
            yield

    def with_beam_blocked(self) -> LabBackend:
        optics = self._optics.model_copy(update={"beam_blocked": True})
        return VirtualBackend(self._virtual, self._declared, optics, self._hand_bias_a)

    def open(self) -> None:
        self._serving.enter_context(self.served())
        self._is_serving = True
        super().open()

    def _take_instruments(self) -> None:
        """They are its own. Those that it serves to other commands are held by these."""

    def play_and_record(self, plan: Plan, waveform: Waveform, seed: int) -> Capture:
        assert self.instruments is not None
        self.instruments.reseed(seed)
        self.instruments.noise_bandwidth_hz = (
            plan.request.noise_bandwidth_hz or plan.request.bandwidth_hz
        )
        return super().play_and_record(plan, waveform, seed)

    def off(self) -> None:
        if self._is_serving:
            super().off()

    def close(self) -> None:
        self._is_serving = False
        with self._serving:
            super().close()

    def _addressed(
        self, generators: Mapping[int, str], scope: str, supplies: Sequence[str]
    ) -> LabSettings:
        def supply_of(number: str) -> InstrumentSettings:
            index = self._supply_of.get(number)
            return InstrumentSettings(address=None if index is None else supplies[index])

        leds = {
            n: led.model_copy(update={"supply": supply_of(n)})
            for n, led in self._declared.led.items()
        }
        places = {
            "generator": InstrumentSettings(address=generators[1]),
            "generators": {
                str(n): self._declared.generators.get(str(n), FollowerSettings()).model_copy(
                    update={"address": generators[n], "driver": None}
                )
                for n in self._followers
            },
            "scope": InstrumentSettings(address=scope),
        }
        return self._declared.model_copy(update={**places, "led": leds, "visa": "py"})

    def _build(self) -> "VirtualBench":
        from sim_backend.instruments.bench import VirtualBench
        from sim_backend.instruments.generators.generator import Follower
        from sim_backend.optics.optics import steady_optics

        lab, virtual = self._declared, self._virtual
        if not (lab.led and lab.photodiode):
            raise InputError(
                "A virtual bench needs [lab.led.1] and [lab.photodiode.1]. See `init virtual`."
            )
        steady_optics(self._optics, len(lab.led), len(lab.photodiode))  # Refuses early.
        if (inverted := virtual.inverted_photodiode) and str(inverted) not in lab.photodiode:
            _log.warning(
                "virtual.inverted_photodiode has no effect, since there is no [lab.photodiode.%d]. "
                "Give one of %s.",
                *(inverted, ", ".join(lab.photodiode)),
            )
        detectors = [
            Detector(
                scope_channel=lab.scope_channel_of(int(number)),
                termination_ohm=photodiode.termination_ohm or 1e6,
                saturation_v=photodiode.saturation_v or 5.0,
                inverts=int(number) == virtual.inverted_photodiode,
            )
            for number, photodiode in _in_order(lab.photodiode)
        ]
        circuits = {int(n): self._circuit(n, lab.wired_led(int(n))) for n, _ in _in_order(lab.led)}
        cables = {
            (circuits[n].generator, circuits[n].generator_channel): end
            for n, end in cabling(lab).items()
        }
        if idle := sorted(set(map(int, virtual.generators)) - set(self._followers)):
            raise InputError(
                f"[virtual.generators.{idle[0]}] has no effect. The first generator is "
                "virtual.generator, and a further one needs an LED with its number as `generator`."
            )
        tables = {n: virtual.generators.get(str(n), VirtualFollower()) for n in self._followers}
        followers = {
            n: Follower(
                model=each.model or virtual.generator,
                has_reference=each.reference_cable,
                has_trigger=each.trigger_cable,
                trigger_delay_s=each.trigger_delay_s,
                clock_ppm=each.clock_ppm,
            )
            for n, each in tables.items()
        }
        return VirtualBench(
            self._optics,
            generator=virtual.generator,
            followers=followers,
            scope=virtual.scope,
            supplies=[virtual.supply] * len(set(self._supply_of.values())),
            leds=list(circuits.values()),
            detectors=detectors,
            cables=cables if virtual.cable else None,
            trigger=None if lab.trigger == "none" else lab.trigger,
            transport=virtual.transport,
        )

    def _circuit(self, number: str, led: LedSettings) -> LedCircuit:
        if led.wiring is None or led.missing_wiring():
            raise InputError(
                f"A virtual LED needs its wiring. Add lab.led.{number}.{led.missing_wiring()[0]}."
            )
        index = int(number) - 1
        is_by_hand = led.bias_source == "hand" and index < len(self._hand_bias_a)
        same = {
            "generator",
            "forward_v",
            "series_ohm",
            "bias_ohm",
            "driver_a_per_v",
            "input_ohm",
            "amplifier_gain",
            "amplifier_output_ohm",
        }
        return LedCircuit(
            generator_channel=led.generator_channel or int(number),
            wiring=led.wiring,
            dynamic_ohm=_DYNAMIC_OHM,
            supply=(self._supply_of[number], led.supply_channel)
            if number in self._supply_of
            else None,
            hand_bias_a=self._hand_bias_a[index] if is_by_hand else 0.0,
            delay_s=index * self._virtual.skew_s,
            **led.model_dump(include=same, exclude_none=True),
        )


def _in_order(tables: dict[str, Any]) -> list[tuple[str, Any]]:
    return sorted(tables.items(), key=lambda item: int(item[0]))
